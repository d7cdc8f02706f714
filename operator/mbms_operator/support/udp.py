"""This module opens and inspects UDP sockets, for the sidecar's streams and the lab's media."""

import contextlib
import errno
import functools
import ipaddress
import random
import resource
import socket
import struct
import sys

from mbms_operator.support.address import Address

_SO_MEMINFO = 55
"""Python's `socket` module has no name for this Linux socket option."""
_MEMINFO = struct.Struct("9I")
"""SO_MEMINFO gives nine counters, of which the last counts dropped datagrams."""
_IP_MTU = 14
_IPV6_MTU = 24
"""Nor has it names for these two, which give the MTU of a connected socket's path."""
_ECN_BITS = 2
"""The DSCP stands above these bits in the IP header's octet for the traffic class."""
_UNPRIVILEGED_PORTS = range(1024, 65536)
_MOST_PORT_ATTEMPTS = 200
_WANTED_OPEN_FILES = 1 << 17
"""This is enough for a socket on every UDP port, and two for each bearer."""
_has_dual_stack = functools.cache(socket.has_dualstack_ipv6)


def bind_udp(address: Address) -> socket.socket:
    """Return a bound, non-blocking socket. An empty host means every address of both families, as it does for TCP.

    If the host is a multicast group, the socket joins it, and shares its port with other receivers of that group.
    """
    is_dual_stack = not address.host and _has_dual_stack()
    family = socket.AF_INET6 if is_dual_stack or ":" in address.host else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        if is_dual_stack:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        if _is_multicast(address.host):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        host, _, interface = address.host.partition("%")
        sock.bind((host, address.port, 0, _interface_index(interface)) if interface else address)
        bound_host = sock.getsockname()[0].partition("%")[0]
        if _is_multicast(bound_host):
            _join(sock, bound_host)
    except BaseException:
        sock.close()
        raise
    return sock


@functools.lru_cache(16)
def _is_multicast(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False


def _interface_index(name: str) -> int:
    return int(name) if name.isdecimal() else socket.if_nametoindex(name)


def _join(sock: socket.socket, group: str) -> None:
    """Join the group on every interface, because a pod may get multicast on a second network or on loopback."""
    packed = socket.inet_pton(sock.family, group)
    errors = []
    by_route = 0
    indexes = [by_route, *(index for index, _ in socket.if_nameindex())]
    for index in indexes:
        try:
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", packed, index))
            else:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xi", packed, index))
        except OSError as error:
            errors.append(error)
    if len(errors) == len(indexes):
        raise OSError(errors[-1].errno, f"no interface can join the group: {errors[-1].strerror}")


def open_sender(family: socket.AddressFamily, send_buffer: int, dscp: int) -> socket.socket:
    """Return a non-blocking socket on some free port, which marks its packets with `dscp`."""
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, send_buffer)
        set_dscp(sock, dscp)
        _bind_any_port(sock)
    except BaseException:
        sock.close()
        raise
    return sock


def set_dscp(sock: socket.socket, dscp: int) -> None:
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << _ECN_BITS)
    else:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << _ECN_BITS)


def _bind_any_port(sock: socket.socket) -> None:
    """Let the kernel choose a port. If listening sockets have taken its whole range, look outside that range."""
    port = 0
    for _ in range(_MOST_PORT_ATTEMPTS):
        try:
            sock.bind(("", port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            port = random.choice(_UNPRIVILEGED_PORTS)
        else:
            return
    raise OSError(errno.EADDRINUSE, "no UDP port is free to send from")


def path_mtu(host: str) -> int | None:
    """Return the MTU that the kernel knows for the path to an IP address, or None. This sends nothing."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    option = (socket.IPPROTO_IPV6, _IPV6_MTU) if family == socket.AF_INET6 else (socket.IPPROTO_IP, _IP_MTU)
    if sys.platform != "linux":
        return None
    try:
        socket.inet_pton(family, host)  # This refuses a host name, which would be looked up.
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            _bind_any_port(sock)
            sock.connect((host, _UNPRIVILEGED_PORTS[0]))
            return sock.getsockopt(*option)
    except OSError:
        return None


def granted_buffer(option: int, wanted: int) -> int:
    """Return how many of the wanted bytes the kernel gives a socket for SO_RCVBUF or SO_SNDBUF."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        with contextlib.suppress(OSError):  # Linux gives what it can, and other kernels refuse.
            sock.setsockopt(socket.SOL_SOCKET, option, wanted)
        reported = sock.getsockopt(socket.SOL_SOCKET, option)
    return reported // 2 if sys.platform == "linux" else reported  # Linux doubles the value for its book-keeping.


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


def open_file_limit() -> int:
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return soft_limit if soft_limit > 0 else _WANTED_OPEN_FILES
