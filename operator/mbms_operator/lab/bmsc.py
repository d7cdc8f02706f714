"""Running a lab BM-SC: Diameter, the user plane and the control API together."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass

from mbms_operator.diameter.tls import Credentials
from mbms_operator.diameter.transport import Endpoint, Transport, listen
from mbms_operator.lab.control import Control
from mbms_operator.lab.core import Core, NoMedia
from mbms_operator.lab.media import UdpMedia
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.settings import LabSettings
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.http import serve

ANY_LOOPBACK_PORT = Address("127.0.0.1", 0)


@dataclass(frozen=True)
class Lab:
    server: LabServer
    address: Address
    control: Address

    @property
    def core(self) -> Core:
        return self.server.core


@contextlib.asynccontextmanager
async def run_lab(
    settings: LabSettings,
    address: Address = ANY_LOOPBACK_PORT,
    control: Address = ANY_LOOPBACK_PORT,
    *,
    transport: Transport = Transport.TCP,
    credentials: Credentials | None = None,
    media: bool = True,
) -> AsyncIterator[Lab]:
    """`credentials` serve TLS, if that is the transport, and DTLS on secured bearers."""
    tls = credentials.context(server=True) if credentials and transport is Transport.TLS else None
    if transport is Transport.TLS and not tls:
        raise ValueError("TLS needs credentials")
    # A new process has lost its state, so its counter must be higher than that of any before it (5.6.2).
    counter = int(clock.wall()) - 1_700_000_000
    server = LabServer(Core(settings, UdpMedia(address.host, credentials) if media else NoMedia(), counter))
    try:
        listener = await listen(Endpoint(address, transport), tls, server.accept)
    except OSError as error:
        raise OSError(f"cannot listen on {address}: {error.strerror or error}") from None
    try:
        async with serve(Control(server).application(), control) as bound:
            yield Lab(server, Address(*listener.sockets[0].getsockname()[:2]), bound)
    finally:
        listener.close()
        server.close()
        server.core.restart()  # closes the media ports
