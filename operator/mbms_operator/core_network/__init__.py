"""The lab's network behind the BM-SC: gateway, MME, MCEs and handsets. The operator imports none of it."""
