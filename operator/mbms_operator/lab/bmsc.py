"""Running a lab BM-SC: Diameter, the user plane and the control API together."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial

from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.diameter.transport import Endpoint, Transport, listen
from mbms_operator.lab.bmsc_model import BmscModel, NullMediaPorts
from mbms_operator.lab.control_api import LabControlApi
from mbms_operator.lab.downstream import DownstreamNetwork
from mbms_operator.lab.media import UdpMediaPorts
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.settings import LabSettings
from mbms_operator.lab.state import LabFlow
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.http import serve

ANY_LOOPBACK_PORT = Address("127.0.0.1", 0)

Behind = Callable[[LabServer], contextlib.AbstractAsyncContextManager[DownstreamNetwork]]
"""Runs the network behind a BM-SC."""


@dataclass(frozen=True)
class Lab:
    server: LabServer
    address: Address
    control: Address

    @property
    def core(self) -> BmscModel:
        return self.server.core


@contextlib.asynccontextmanager
async def run_lab(
    settings: LabSettings,
    address: Address = ANY_LOOPBACK_PORT,
    control: Address = ANY_LOOPBACK_PORT,
    *,
    transport: Transport = Transport.TCP,
    credentials: TlsCredentials | None = None,
    media: bool = True,
    trace: PcapTrace | None = None,
    behind: Behind | None = None,
) -> AsyncIterator[Lab]:
    """`credentials` serve TLS, if that is the transport, and DTLS on secured bearers."""
    tls = credentials.context(server=True) if credentials and transport is Transport.TLS else None
    if transport is Transport.TLS and not tls:
        raise ValueError("TLS needs credentials")
    # A new process has lost its state, so its counter must be higher than that of any before it (5.6.2).
    counter = int(clock.wall()) - 1_700_000_000
    ports = UdpMediaPorts(address.host, credentials) if media else None
    server = LabServer(BmscModel(settings, ports or NullMediaPorts(), counter), trace)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(server.core.restart)  # closes the media ports
        stack.callback(server.close)
        if ports and trace:
            ports.receivers.append(partial(_trace_media, server.core, trace))
        if behind:
            downstream = server.core.downstream = await stack.enter_async_context(behind(server))
            stack.callback(setattr, server.core, "downstream", None)
            if ports:
                ports.receivers.append(lambda flow, packet, _: downstream.forward(flow, packet))
        try:
            listener = await listen(Endpoint(address, transport), tls, server.accept)
        except OSError as error:
            raise OSError(f"cannot listen on {address}: {error.strerror or error}") from None
        stack.callback(listener.close)
        bound = await stack.enter_async_context(serve(LabControlApi(server).application(), control))
        yield Lab(server, Address(*listener.sockets[0].getsockname()[:2]), bound)


def _trace_media(core: BmscModel, trace: PcapTrace, flow: LabFlow, packet: bytes, sender: Address) -> None:
    trace.record("ip", packet, sender, (core.settings.advertised_addresses[0], flow.port), "UDP")
