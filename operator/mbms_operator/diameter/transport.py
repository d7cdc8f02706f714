"""Opening and accepting connections over TCP, TLS and SCTP."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from mbms_operator.diameter.sctp import SctpUnavailableError as SctpUnavailableError
from mbms_operator.diameter.sctp import sctp_socket
from mbms_operator.support.address import Address

ANY_SOURCE = Address("", 0)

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
    source: Address = ANY_SOURCE
    """Our end. The kernel chooses what is left empty."""


async def dial(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> None:
    loop = asyncio.get_running_loop()
    (host, port), is_secure = endpoint.address, endpoint.transport is Transport.TLS
    if is_secure and tls is None:
        raise OSError("there are no usable TLS credentials")
    context, name = (tls, endpoint.host or host) if is_secure else (None, None)
    if endpoint.transport is Transport.SCTP or endpoint.source != ANY_SOURCE:
        await loop.create_connection(factory, sock=await _connect(endpoint), ssl=context, server_hostname=name)
    else:
        await loop.create_connection(factory, host, port, ssl=context, server_hostname=name, happy_eyeballs_delay=0.25)


async def listen(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> asyncio.Server:
    loop = asyncio.get_running_loop()
    if endpoint.transport is not Transport.SCTP:
        return await loop.create_server(factory, *endpoint.address, ssl=tls)
    family, *_, address = (await loop.getaddrinfo(*endpoint.address, type=socket.SOCK_STREAM))[0]
    sock = sctp_socket(family)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(address)
    return await loop.create_server(factory, sock=sock)


async def _connect(endpoint: Endpoint) -> socket.socket:
    loop, source = asyncio.get_running_loop(), endpoint.source
    wanted = socket.AF_UNSPEC if not source.host else socket.AF_INET6 if ":" in source.host else socket.AF_INET
    failure = OSError(f"{endpoint.address.host} has no address of the same IP version as the source {source.host}")
    for family, *_, address in await loop.getaddrinfo(*endpoint.address, type=socket.SOCK_STREAM):
        if wanted not in (socket.AF_UNSPEC, family):
            continue
        sock = None
        try:
            sock = sctp_socket(family) if endpoint.transport is Transport.SCTP else _tcp_socket(family)
            _bind(sock, source)
            await loop.sock_connect(sock, address)
        except BaseException as error:
            if sock:
                sock.close()
            if not isinstance(error, OSError):
                raise
            failure = error
        else:
            return sock
    raise failure


def _tcp_socket(family: int) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    sock.setblocking(False)
    return sock


def _bind(sock: socket.socket, source: Address) -> None:
    if source != ANY_SOURCE:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # The last connection may be in TIME-WAIT.
        try:
            sock.bind(source)
        except OSError as error:
            raise OSError(f"the source {source} cannot be used here: {error.strerror}") from None
