"""This package implements the Diameter base protocol (RFC 6733), and knows nothing of MB2-C.

The codec (`formats`, `avp`, `message`, `base`, `application`) and the peer state machine (`peer`) do no I/O, so tests
can drive them with plain octets and times. `connection` and `transport` attach them to asyncio. The `mb2` package, the
lab BM-SC and the SGmb interface of the lab's core network are built on top.

A clause number without a document refers to RFC 6733.
"""
