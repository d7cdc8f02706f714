"""This module builds the nodes behind a lab BM-SC, connects them, and presents them to the lab as one network.

`lab --core` and the demo pass `run_network` to the lab. The nodes share a process, but sessions and media go from one
to the next only through sockets, so that a trace shows the protocols of a real network.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

from aiohttp import web

from mbms_operator.core_network import m3_association
from mbms_operator.core_network.bmsc_sgmb import BmscSgmbEndpoint
from mbms_operator.core_network.control_api import CoreNetworkControlApi
from mbms_operator.core_network.gateway import MbmsGateway
from mbms_operator.core_network.mme import Mme
from mbms_operator.core_network.node_context import ANSWER_TIMEOUT, NodeContext
from mbms_operator.core_network.radio.network import RadioNetwork
from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.core_network.wire.sgmb import GMB, SGMB
from mbms_operator.diameter.transport import Endpoint, listen
from mbms_operator.lab.media import UdpMediaPorts
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.results import Diagnostic
from mbms_operator.mb2.values import Area
from mbms_operator.support.address import Address

_STARTUP_TIMEOUT = 4 * ANSWER_TIMEOUT
_STARTUP_POLL_SECONDS = 0.005
_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class CoreNetwork:
    """Implement the lab's `DownstreamNetwork`, by passing each of its calls to the node that it concerns."""

    def __init__(
        self,
        bmsc: BmscSgmbEndpoint,
        gateway: MbmsGateway,
        mme: Mme,
        radio: RadioNetwork,
        control: CoreNetworkControlApi,
    ) -> None:
        self.bmsc = bmsc
        self.gateway = gateway
        self.mme = mme
        self.radio = radio
        self.control = control

    @property
    def is_up(self) -> bool:
        """Return whether every hop is connected."""
        mces_are_set_up = all(endpoint.is_set_up for endpoint in self.radio.endpoints.values())
        return mces_are_set_up and self.bmsc.sync.is_running and self.gateway.sm.sync.is_running

    def service_areas_of(self, area: Area) -> tuple[int, ...]:
        return self.radio.service_areas_of(area)

    def carry(self, flow: LabFlow) -> None:
        """Start or update the session of a flow that has become active or has changed."""
        service_areas = self.service_areas_of(flow.area)
        if not service_areas:
            # The flow's cells were removed from the settings while the flow waited for its start.
            self.bmsc.fail_activation(flow, Diagnostic.GATEWAY_NOT_ESTABLISHED)
            return
        self.radio.extend_default_mce(service_areas)
        area = Area(service_areas, flow.area.cells)
        self.bmsc.set_session(flow, MbmsSession(flow.lease.tmgi, flow.id, flow.qos, area, _local_tunnel(flow)))

    def drop(self, flow: LabFlow) -> None:
        """Stop the session of a flow that has ended."""
        self.bmsc.set_session(flow, None)

    def forward(self, flow: LabFlow, packet: bytes) -> None:
        self.bmsc.forward(flow, packet)

    def bmsc_restarted(self) -> None:
        self.bmsc.restart()

    def settings_changed(self) -> None:
        self.radio.apply_settings()
        self.bmsc.settings_changed()
        self.gateway.sm.settings_changed()
        for endpoint in self.mme.m3_endpoints:
            endpoint.schedule_retry_of_refused()

    def routes(self) -> Iterable[web.RouteDef]:
        return self.control.routes()


def _local_tunnel(flow: LabFlow) -> M1Tunnel | None:
    """Return the tunnel that the application server has named for a local user plane, if it has named all of it."""
    local = flow.request.local
    if local and local.multicast_addresses and local.source_addresses and local.tunnel_id is not None:
        return M1Tunnel(local.multicast_addresses[0], local.source_addresses[0], local.tunnel_id)
    return None


@contextlib.asynccontextmanager
async def run_network(server: LabServer, m3_address: Address | None = None) -> AsyncIterator[CoreNetwork]:
    """Start the nodes behind the server's BM-SC, and yield them once every hop is connected.

    The MME listens for MCEs on `m3_address`, or on a free port of loopback.
    """
    context = NodeContext(server.core, server.trace)
    has_media = isinstance(server.core.media, UdpMediaPorts)
    interface = GMB if context.settings.gateway_interface == GMB.name else SGMB
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(context.close)

        # The MME comes first, because the MCEs and the gateway need its addresses.
        mme = Mme(context)
        stack.callback(mme.close)
        m3_listener = await m3_association.listen(m3_address or Address(mme.host, 0), mme.power.guard(mme.accept))
        stack.callback(m3_listener.close)
        m3_address = _address_of(m3_listener)

        radio = RadioNetwork(context, _dialable(m3_address))
        stack.callback(radio.close)

        gateway = MbmsGateway(context, interface, mme.sm.address, radio, has_media=has_media)
        stack.callback(gateway.close)
        sgmb_listener = await listen(Endpoint(Address(gateway.host, 0)), None, gateway.power.guard(gateway.accept))
        stack.callback(sgmb_listener.close)
        sgmb_address = _address_of(sgmb_listener)

        bmsc = BmscSgmbEndpoint(context, server, interface, sgmb_address, mme.host, radio.wait_until_mme_knows_areas)
        stack.callback(bmsc.close)

        control = CoreNetworkControlApi(bmsc, gateway, mme, radio, sgmb_address, m3_address)
        network = CoreNetwork(bmsc, gateway, mme, radio, control)
        await _wait_until_up(network)
        yield network


async def _wait_until_up(network: CoreNetwork) -> None:
    try:
        async with asyncio.timeout(_STARTUP_TIMEOUT):
            while not network.is_up:
                await asyncio.sleep(_STARTUP_POLL_SECONDS)
    except TimeoutError:
        raise OSError("the nodes behind the BM-SC cannot reach each other on loopback") from None


def _address_of(listener: asyncio.Server) -> Address:
    return Address(*listener.sockets[0].getsockname()[:2])


def _dialable(address: Address) -> Address:
    """Return the address at which a listener can be dialled, which is loopback if it listens on every address."""
    return address._replace(host=_LOOPBACK_FOR_WILDCARD.get(address.host, address.host))
