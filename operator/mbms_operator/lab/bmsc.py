"""This module runs a whole lab BM-SC: Diameter, the user plane, the control API and, if given, a core network.

`run_lab` is the entry point for the `lab` command, the demo, the tests and users' own Python code.
"""

import contextlib
import ssl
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

_RESTART_COUNTER_EPOCH = 1_700_000_000
"""The first Restart-Counter is the number of seconds since this Unix time."""

Behind = Callable[[LabServer], contextlib.AbstractAsyncContextManager[DownstreamNetwork]]
"""Such a function runs a core network behind the given BM-SC, for as long as its context is open."""


@dataclass(frozen=True)
class Lab:
    """This is the handle of a running lab. `address` is bound for Diameter, and `control` for the control API."""

    server: LabServer
    address: Address
    control: Address
    media: UdpMediaPorts | None = None
    """These are the MB2-U ports, if the lab listens on any."""

    @property
    def core(self) -> BmscModel:
        """Return the BM-SC's state. This is not the core network."""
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
    """Run a lab BM-SC while the block runs. It takes Diameter at `address`, and serves its control API at `control`.

    `credentials` serve TLS, if that is the transport, and DTLS on secured bearers. Without `media`, flows get port
    numbers on which nothing listens. `behind` starts the core network.
    """
    tls = _tls_context(transport, credentials)
    # A new process has lost its state, so its counter must be higher than that of any process before it (5.6.2).
    restart_counter = int(clock.wall()) - _RESTART_COUNTER_EPOCH
    ports = UdpMediaPorts(address.host, credentials) if media else None
    model = BmscModel(settings, ports or NullMediaPorts(), restart_counter)
    server = LabServer(model, trace)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(model.restart)  # A restart ends every flow, which closes the media ports.
        stack.callback(server.close)
        if ports and trace:
            ports.receivers.append(partial(_trace_media, model, trace))
        if behind:
            downstream = await stack.enter_async_context(behind(server))
            model.downstream = downstream
            stack.callback(setattr, model, "downstream", None)  # The last restart must not call a stopped network.
            if ports:
                ports.receivers.append(lambda flow, packet, _: downstream.forward(flow, packet))
        try:
            listener = await listen(Endpoint(address, transport), tls, server.accept)
        except OSError as error:
            raise OSError(f"cannot listen on {address}: {error.strerror or error}") from None
        stack.callback(listener.close)
        control_address = await stack.enter_async_context(serve(LabControlApi(server).application(), control))
        diameter_address = Address(*listener.sockets[0].getsockname()[:2])
        yield Lab(server, diameter_address, control_address, ports)


def _tls_context(transport: Transport, credentials: TlsCredentials | None) -> ssl.SSLContext | None:
    if transport is not Transport.TLS:
        return None
    if not credentials:
        raise ValueError("TLS needs credentials")
    return credentials.context(server=True)


def _trace_media(model: BmscModel, trace: PcapTrace, flow: LabFlow, packet: bytes, sender: Address) -> None:
    trace.record("ip", packet, sender, (model.settings.advertised_addresses[0], flow.port), "UDP")
