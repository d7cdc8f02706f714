"""Opening and accepting connections over TCP, TLS and SCTP."""

import asyncio
import errno
import socket
import ssl
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from mbms_operator.diameter.message import MAX_MESSAGE_SIZE
from mbms_operator.support.address import Address

_SCTP = 132
_SCTP_NODELAY = 3
_SCTP_DEFAULT_SNDINFO = 34
_DIAMETER_PPID = 46  # RFC 6733 2.1.1

ProtocolFactory = Callable[[], asyncio.Protocol]


class Transport(StrEnum):
    TLS = "TLS"
    TCP = "TCP"
    SCTP = "SCTP"

    @property
    def default_port(self) -> int:
        return 5868 if self is Transport.TLS else 3868


@dataclass(frozen=True, slots=True)
class Endpoint:
    address: Address
    transport: Transport = Transport.TCP
    host: str | None = None
    """The Origin-Host that the peer must have, if any."""


class SctpUnavailableError(OSError):
    pass


async def dial(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> None:
    loop = asyncio.get_running_loop()
    host, port = endpoint.address
    if endpoint.transport is Transport.SCTP:
        await loop.create_connection(factory, sock=await _connect_sctp(endpoint.address))
    elif endpoint.transport is Transport.TCP:
        await loop.create_connection(factory, host, port, happy_eyeballs_delay=0.25)
    elif tls is None:
        raise OSError("there are no usable TLS credentials")
    else:
        name = endpoint.host or host
        await loop.create_connection(factory, host, port, ssl=tls, server_hostname=name, happy_eyeballs_delay=0.25)


async def listen(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> asyncio.Server:
    loop = asyncio.get_running_loop()
    if endpoint.transport is not Transport.SCTP:
        return await loop.create_server(factory, *endpoint.address, ssl=tls)
    family, *_, address = (await loop.getaddrinfo(*endpoint.address, type=socket.SOCK_STREAM))[0]
    sock = _sctp_socket(family)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(address)
    return await loop.create_server(factory, sock=sock)


async def _connect_sctp(target: Address) -> socket.socket:
    loop = asyncio.get_running_loop()
    failure = OSError(f"{target.host} has no address")
    for family, *_, address in await loop.getaddrinfo(*target, type=socket.SOCK_STREAM):
        sock = _sctp_socket(family)
        try:
            await loop.sock_connect(sock, address)
        except BaseException as error:
            sock.close()
            if not isinstance(error, OSError):
                raise
            failure = error
        else:
            return sock
    raise failure


def _sctp_socket(family: int) -> socket.socket:
    try:
        sock = socket.socket(family, socket.SOCK_STREAM, _SCTP)
    except OSError as error:
        if error.errno in (errno.EPROTONOSUPPORT, errno.ESOCKTNOSUPPORT, errno.EINVAL):
            raise SctpUnavailableError("this node's kernel has no SCTP: load its sctp module, or use TLS") from None
        raise
    sock.setblocking(False)
    sock.setsockopt(_SCTP, _SCTP_NODELAY, 1)
    # SCTP refuses a single write that is larger than the send buffer.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_MESSAGE_SIZE)
    sock.setsockopt(_SCTP, _SCTP_DEFAULT_SNDINFO, struct.pack("HHIIi", 0, 0, socket.htonl(_DIAMETER_PPID), 0, 0))
    return sock
