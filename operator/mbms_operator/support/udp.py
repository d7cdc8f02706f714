"""UDP sockets that listen."""

import contextlib
import functools
import resource
import socket
import struct
import sys

from mbms_operator.support.address import Address

_SO_MEMINFO = 55
_MOST_FILES = 65536
_MEMINFO = struct.Struct("9I")
_has_dual_stack = functools.cache(socket.has_dualstack_ipv6)


def bind_udp(address: Address) -> socket.socket:
    """No host means every address of both families, as it does for TCP. The socket does not block."""
    both = not address.host and _has_dual_stack()
    sock = socket.socket(socket.AF_INET6 if both or ":" in address.host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        if both:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    return sock


def overruns(sock: socket.socket) -> int:
    """How many datagrams the kernel dropped before we could read them. Only Linux tells."""
    try:
        said = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size) if sys.platform == "linux" else b""
        return int(_MEMINFO.unpack(said)[-1])
    except (OSError, struct.error):
        return 0


def allow_many_sockets() -> None:
    """The usual limit of 1,024 is too low where each bearer takes one."""
    usual, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (max(usual, min(most, _MOST_FILES) if most > 0 else _MOST_FILES), most)
        )
