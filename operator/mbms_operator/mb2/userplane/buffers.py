"""This module sizes the kernel's socket buffers, so that a burst such as a key frame of video fits into them."""

import socket

from mbms_operator.support.udp import granted_buffer

BURST_DATAGRAMS = 300
BURST_BUFFER = 400 << 10
"""Linux doubles this, and charges about 2.3 KiB for a datagram of up to 1,500 bytes, so a burst fits with room."""
_TOTAL_BUFFER = 16 << 20
_MIN_BUFFER = 32 << 10
_MAX_BUFFER = 4 << 20
_SYSCTLS = {socket.SO_RCVBUF: "net.core.rmem_max", socket.SO_SNDBUF: "net.core.wmem_max"}


def fair_share(port_count: int) -> int:
    """Return a port's share of the buffer memory in bytes, which changes only when the count passes a power of two."""
    return min(max(_TOTAL_BUFFER >> port_count.bit_length(), _MIN_BUFFER), _MAX_BUFFER)


def kernel_limit(option: int, wanted: int = BURST_BUFFER) -> str | None:
    """Return a sentence that names the limit which denies the wanted SO_RCVBUF or SO_SNDBUF, if there is one."""
    granted = granted_buffer(option, wanted)
    if granted >= wanted:
        return None
    need = f"a burst of {BURST_DATAGRAMS} datagrams needs {wanted}"
    return f"The node's {_SYSCTLS[option]} allows a socket only {granted} bytes, and {need}"
