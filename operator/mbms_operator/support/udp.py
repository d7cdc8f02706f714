"""This module opens and inspects listening UDP sockets, for the sidecar's streams and the lab's MB2-U ports."""

import contextlib
import functools
import resource
import socket
import struct
import sys

from mbms_operator.support.address import Address

_SO_MEMINFO = 55
"""Python's `socket` module has no name for this Linux socket option."""
_MEMINFO = struct.Struct("9I")
"""SO_MEMINFO gives nine counters, of which the last counts dropped datagrams."""
_WANTED_OPEN_FILES = 65536
_has_dual_stack = functools.cache(socket.has_dualstack_ipv6)


def bind_udp(address: Address) -> socket.socket:
    """Return a bound, non-blocking socket. An empty host means every address of both families, as it does for TCP."""
    is_dual_stack = not address.host and _has_dual_stack()
    family = socket.AF_INET6 if is_dual_stack or ":" in address.host else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        if is_dual_stack:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    return sock


def overruns(sock: socket.socket) -> int:
    """Return how many datagrams the kernel dropped before we could read them. Only Linux tells, so elsewhere 0."""
    if sys.platform != "linux":
        return 0
    try:
        counters = _MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))
    except (OSError, struct.error):
        return 0
    return int(counters[-1])


def allow_many_sockets() -> None:
    """Raise the limit on open files if we may, because the usual 1,024 is too low when each bearer takes a socket."""
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    has_hard_limit = hard_limit > 0  # RLIM_INFINITY can be negative.
    wanted = min(hard_limit, _WANTED_OPEN_FILES) if has_hard_limit else _WANTED_OPEN_FILES
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft_limit, wanted), hard_limit))
