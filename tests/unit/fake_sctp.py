"""This module lets a test see what the code asks of SCTP, on a kernel that need not have it.

`make sctp` checks the same on a real kernel.
"""

import socket

_IPPROTO_SCTP = 132
_SCTP_DEFAULT_SNDINFO = 34


def payload_protocols(monkeypatch):
    """Make each new SCTP socket a TCP socket, and return a list that gets the payload protocol set on each."""
    asked = []

    class StandIn(socket.socket):
        def __init__(self, family=-1, type=-1, proto=-1, fileno=None):
            super().__init__(family, type, socket.IPPROTO_TCP if proto == _IPPROTO_SCTP else proto, fileno)

        def setsockopt(self, level, option, value):
            if level != _IPPROTO_SCTP:
                super().setsockopt(level, option, value)
            elif option == _SCTP_DEFAULT_SNDINFO:
                # In `struct sctp_sndinfo`, these four octets go on the wire as they are (RFC 6458 5.3.4).
                asked.append(int.from_bytes(value[4:8], "big"))

    monkeypatch.setattr(socket, "socket", StandIn)
    return asked
