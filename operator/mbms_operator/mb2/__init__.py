"""MB2 (3GPP TS 29.468), the interface over which an application server gets broadcast bearers from a BM-SC.

The modules directly in this folder do no I/O. They define the values, AVPs and messages of MB2-C, the control plane.
`link` keeps the connections to one BM-SC, `userplane` sends media over MB2-U, and `probe` tests a BM-SC. A clause
number without a document, such as 5.3.4, refers to TS 29.468.
"""
