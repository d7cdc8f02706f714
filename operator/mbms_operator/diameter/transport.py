"""Opening and accepting connections over TCP, TLS and SCTP."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import aiohappyeyeballs

from mbms_operator.diameter.sctp import sctp_socket
from mbms_operator.support.address import Address
from mbms_operator.support.resolver import resolve

ANY_SOURCE = Address("", 0)
_LONGEST_LABEL = 63
_CONNECTION_ATTEMPT_DELAY = 0.25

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
    host_ip_addresses: tuple[str, ...] = ()
    """What our CER gives as Host-IP-Address, in place of the connection's own addresses."""


async def dial(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> None:
    is_secure = endpoint.transport is Transport.TLS
    if is_secure and tls is None:
        raise OSError("there are no usable TLS credentials")
    context, name = (tls, server_name(endpoint)) if is_secure else (None, None)
    sock = await connect_socket(endpoint)
    await asyncio.get_running_loop().create_connection(factory, sock=sock, ssl=context, server_hostname=name)


def server_name(endpoint: Endpoint) -> str:
    """Return the name for TLS's SNI, which has no final dot (RFC 6066 3). It is empty if there is no valid one.

    Python's `ssl` leaves an IP address out by itself.
    """
    for name in filter(None, (endpoint.host, endpoint.address.host.removesuffix("."))):
        if all(0 < len(label) <= _LONGEST_LABEL for label in name.split(".")):
            return name
    return ""


async def listen(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> asyncio.Server:
    loop = asyncio.get_running_loop()
    if endpoint.transport is not Transport.SCTP:
        return await loop.create_server(factory, *endpoint.address, ssl=tls)
    family, *_, address = (await loop.getaddrinfo(*endpoint.address, type=socket.SOCK_STREAM))[0]
    sock = sctp_socket(family)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(address)
    return await loop.create_server(factory, sock=sock)


async def connect_socket(endpoint: Endpoint) -> socket.socket:
    """Connect from the endpoint's source. A silent address does not hold up the name's others (RFC 8305)."""
    source = endpoint.source
    candidates = await resolve(endpoint.address)
    if source.host:
        wanted = socket.AF_INET6 if ":" in source.host else socket.AF_INET
        candidates = [it for it in candidates if it[0] == wanted]
    if not candidates:
        raise OSError(f"{endpoint.address.host} has no address of the same IP version as the source {source.host}")

    def bound_socket(candidate: aiohappyeyeballs.AddrInfoType) -> socket.socket:
        family = candidate[0]
        sock = sctp_socket(family) if endpoint.transport is Transport.SCTP else _tcp_socket(family)
        try:
            _bind(sock, source)
        except OSError:
            sock.close()
            raise
        return sock

    return await aiohappyeyeballs.start_connection(
        candidates, happy_eyeballs_delay=_CONNECTION_ATTEMPT_DELAY, socket_factory=bound_socket
    )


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
