"""Linux's SCTP sockets, of which Python's socket module knows nothing (RFC 6458)."""

import ctypes
import errno
import socket
import struct

from mbms_operator.diameter.message import MAX_MESSAGE_SIZE

_SCTP = 132
_NODELAY, _DEFAULT_SNDINFO, _GET_LOCAL_ADDRS = 3, 34, 109
_DIAMETER_PPID = 46  # RFC 6733 2.1.1
_ADDRESS_LIST = struct.Struct("iI")
_LAYOUTS: dict[int, tuple[int, slice]] = {socket.AF_INET: (16, slice(4, 8)), socket.AF_INET6: (28, slice(8, 24))}
"""The size of a sockaddr, and where its address lies."""


class SctpUnavailableError(OSError):
    pass


def sctp_socket(family: int, payload_protocol: int = _DIAMETER_PPID) -> socket.socket:
    try:
        sock = socket.socket(family, socket.SOCK_STREAM, _SCTP)
    except OSError as error:
        if error.errno in (errno.EPROTONOSUPPORT, errno.ESOCKTNOSUPPORT, errno.EINVAL):
            raise SctpUnavailableError("this node's kernel has no SCTP: load its sctp module, or use TLS") from None
        raise
    sock.setblocking(False)
    sock.setsockopt(_SCTP, _NODELAY, 1)
    # SCTP refuses a single write that is larger than the send buffer.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_MESSAGE_SIZE)
    sock.setsockopt(_SCTP, _DEFAULT_SNDINFO, struct.pack("HHIIi", 0, 0, socket.htonl(payload_protocol), 0, 0))
    return sock


def local_addresses(sock: socket.socket | None) -> list[str]:
    """Those of its association. None for a socket of another protocol, or one that has just broken."""
    if not sock or sock.proto != _SCTP:
        return []
    # This option reads its buffer first, which Python's getsockopt cannot fill. Any id but 0 names the association.
    buffer = ctypes.create_string_buffer(_ADDRESS_LIST.pack(1, 0), 1 << 16)
    size = ctypes.c_uint(len(buffer))
    if ctypes.CDLL(None).getsockopt(sock.fileno(), _SCTP, _GET_LOCAL_ADDRS, buffer, ctypes.byref(size)):
        return []
    addresses, rest = [], buffer.raw[_ADDRESS_LIST.size :]
    for _ in range(_ADDRESS_LIST.unpack_from(buffer)[1]):
        (family,) = struct.unpack_from("H", rest)
        length, place = _LAYOUTS[family]
        text = socket.inet_ntop(family, rest[place])
        addresses.append(text.removeprefix("::ffff:") if "." in text else text)
        rest = rest[length:]
    return addresses
