"""This module opens and accepts connections over TCP, TLS and SCTP.

The operator's link and `probe` call `dial`, and the lab calls `listen`. Both hand the connection to an asyncio
protocol, which is normally a `Connection`, so the code above is the same for all three transports.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import aiohappyeyeballs

from mbms_operator.diameter.handshake import connect_tls
from mbms_operator.diameter.sctp import sctp_socket
from mbms_operator.support.address import Address
from mbms_operator.support.resolver import resolve

ANY_SOURCE = Address("", 0)
"""With this source, the kernel chooses our address and port."""
_MAX_DNS_LABEL_LENGTH = 63
_CONNECTION_ATTEMPT_DELAY = 0.25
"""A name's next address is tried after this many seconds, as RFC 8305 recommends."""

ProtocolFactory = Callable[[], asyncio.Protocol]


class Transport(StrEnum):
    """A peer is reached over one of these transports. `TLS` means TLS over TCP."""

    TLS = "TLS"
    TCP = "TCP"
    SCTP = "SCTP"

    @property
    def default_port(self) -> int:
        return 5868 if self is Transport.TLS else 3868


@dataclass(frozen=True, slots=True)
class Endpoint:
    """An endpoint says where and how to reach a peer, or where to listen."""

    address: Address
    transport: Transport = Transport.TCP
    host: str | None = None
    """If set, the peer must have this Origin-Host."""
    source: Address = ANY_SOURCE
    """We connect from this address. The kernel chooses the host if it is empty, and the port if it is 0."""
    host_ip_addresses: tuple[str, ...] = ()
    """If set, our CER gives these as Host-IP-Address, in place of the connection's own addresses."""


async def dial(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> None:
    """Connect to the endpoint, and hand the connection to a protocol from `factory`.

    `tls` is used only if the endpoint's transport is TLS. Raises OSError if the connection fails.
    """
    if endpoint.transport is not Transport.TLS:
        await asyncio.get_running_loop().create_connection(factory, sock=await connect_socket(endpoint))
    elif tls is None:
        raise OSError("there are no usable TLS credentials")
    else:
        await connect_tls(factory, await connect_socket(endpoint), tls, server_name(endpoint))


def server_name(endpoint: Endpoint) -> str:
    """Return the name for TLS's SNI, which has no final dot (RFC 6066 3). It is empty if there is no valid one.

    Python's `ssl` leaves an IP address out by itself.
    """
    for name in filter(None, (endpoint.host, endpoint.address.host.removesuffix("."))):
        if all(0 < len(label) <= _MAX_DNS_LABEL_LENGTH for label in name.split(".")):
            return name
    return ""


async def listen(endpoint: Endpoint, tls: ssl.SSLContext | None, factory: ProtocolFactory) -> asyncio.Server:
    """Accept connections at the endpoint, and hand each to a protocol from `factory`. SCTP does not use `tls`."""
    loop = asyncio.get_running_loop()
    if endpoint.transport is not Transport.SCTP:
        return await loop.create_server(factory, *endpoint.address, ssl=tls)
    family, *_, address = (await loop.getaddrinfo(*endpoint.address, type=socket.SOCK_STREAM))[0]
    sock = sctp_socket(family)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(address)
    return await loop.create_server(factory, sock=sock)


async def connect_socket(endpoint: Endpoint) -> socket.socket:
    """Return a socket that is connected to the endpoint from its source address.

    The attempts for a name's addresses overlap, so that a silent address does not delay the others (RFC 8305).
    """
    source = endpoint.source
    candidates = await resolve(endpoint.address)
    if source.host:
        source_family = socket.AF_INET6 if ":" in source.host else socket.AF_INET
        candidates = [candidate for candidate in candidates if candidate[0] == source_family]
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
