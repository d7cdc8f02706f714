"""The MB2-C link to one BM-SC: its peers, the requests in flight, and what is known about the BM-SC."""

from mbms_operator.mb2.link.link import Link, LinkOwner

__all__ = ["Link", "LinkOwner"]
