"""MB2 (3GPP TS 29.468): its values and messages, the link to one BM-SC, and the user plane."""
