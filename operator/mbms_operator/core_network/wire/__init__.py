"""This package encodes and decodes the protocols behind the BM-SC. Nothing in it does I/O.

`sgmb` serves the hop from the BM-SC to the gateway, and `sm` the hop from the gateway to the MME. The `m3ap` modules
serve the hop from the MME to an MCE, on top of the ASN.1 encoding in the `per` modules. `user_plane` wraps the media.
Every hop converts its messages to and from the one `MbmsSession` in `session`.
"""
