"""This module creates and inspects Linux's SCTP sockets (RFC 6458).

Python's `socket` module knows none of SCTP's options, so their numbers and layouts are spelled out here. A one-to-one
SCTP socket then works with asyncio as a TCP socket does. `transport` uses it for Diameter, and the lab's core network
for M3.
"""

import ctypes
import errno
import socket
import struct

from mbms_operator.diameter.message import MAX_MESSAGE_SIZE

_IPPROTO_SCTP = 132

# These socket options and structures are those of <linux/sctp.h>.
_SCTP_NODELAY = 3
_SCTP_DEFAULT_SNDINFO = 34
_SCTP_GET_LOCAL_ADDRS = 109
_SNDINFO = struct.Struct("HHIIi")
"""`sctp_sndinfo` holds the stream, the flags, the payload protocol, a context and the association's id."""
_GETADDRS = struct.Struct("iI")
"""`sctp_getaddrs` holds the association's id and a count. That many `sockaddr` structures follow."""
_GETADDRS_BUFFER_SIZE = 1 << 16
_SOCKADDR_LAYOUTS: dict[int, tuple[int, slice]] = {
    socket.AF_INET: (16, slice(4, 8)),
    socket.AF_INET6: (28, slice(8, 24)),
}
"""For each family, this gives the size of a `sockaddr` and the position of the address in it."""

_DIAMETER_PPID = 46
"""This payload protocol identifier marks Diameter in clear text (RFC 6733 2.1.1)."""


class SctpUnavailableError(OSError):
    """The kernel does not support SCTP."""


def sctp_socket(family: int, payload_protocol: int = _DIAMETER_PPID) -> socket.socket:
    """Return a non-blocking SCTP socket that marks all that it sends with `payload_protocol`."""
    try:
        sock = socket.socket(family, socket.SOCK_STREAM, _IPPROTO_SCTP)
    except OSError as error:
        if error.errno in (errno.EPROTONOSUPPORT, errno.ESOCKTNOSUPPORT, errno.EINVAL):
            raise SctpUnavailableError("this node's kernel has no SCTP: load its sctp module, or use TLS") from None
        raise
    sock.setblocking(False)
    sock.setsockopt(_IPPROTO_SCTP, _SCTP_NODELAY, 1)
    # SCTP refuses a single write that is larger than the send buffer.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_MESSAGE_SIZE)
    send_info = _SNDINFO.pack(0, 0, socket.htonl(payload_protocol), 0, 0)
    sock.setsockopt(_IPPROTO_SCTP, _SCTP_DEFAULT_SNDINFO, send_info)
    return sock


def local_addresses(sock: socket.socket | None) -> list[str]:
    """Return all local addresses of the socket's association, which may be multi-homed.

    The list is empty for a socket of another protocol, and for a socket that has just broken.
    """
    if not sock or sock.proto != _IPPROTO_SCTP:
        return []
    # This option reads the association's id from the buffer, which Python's getsockopt cannot fill, so we call libc.
    # On a one-to-one socket, any id but 0 names the association.
    buffer = ctypes.create_string_buffer(_GETADDRS.pack(1, 0), _GETADDRS_BUFFER_SIZE)
    size = ctypes.c_uint(len(buffer))
    libc = ctypes.CDLL(None)
    failed = libc.getsockopt(sock.fileno(), _IPPROTO_SCTP, _SCTP_GET_LOCAL_ADDRS, buffer, ctypes.byref(size))
    if failed:
        return []
    _, count = _GETADDRS.unpack_from(buffer)
    rest = buffer.raw[_GETADDRS.size :]
    addresses = []
    for _ in range(count):
        (family,) = struct.unpack_from("H", rest)
        length, position = _SOCKADDR_LAYOUTS[family]
        text = socket.inet_ntop(family, rest[position])
        # An IPv6 socket shows an IPv4 address in its mapped form.
        addresses.append(text.removeprefix("::ffff:") if "." in text else text)
        rest = rest[length:]
    return addresses
