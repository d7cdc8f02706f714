"""This package is the LTE network behind the lab's BM-SC: an MBMS gateway, an MME, MCEs and handsets.

It shows what happens to a bearer after the BM-SC has answered on MB2, such as a pre-emption that only handsets notice.
Only `lab --core`, `listen` and the demo load it. The operator imports none of it.

A session passes from node to node, and each hop has its own protocol:

    BM-SC --SGmb--> gateway --Sm--> MME --M3AP--> MCE

The media bypasses the MME. It goes from the BM-SC to the gateway, on to each MCE's base station, and from there to the
handsets. Start reading at `network`, which builds the nodes. The MCEs and handsets are in `radio`, and the codecs are
in `wire`.
"""
