"""The whole chain behind a lab BM-SC. Its nodes share a process, and speak to each other only through sockets."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

from aiohttp import web

from mbms_operator.core_network import m3_association
from mbms_operator.core_network.bmsc_sgmb import BmscSgmbEndpoint
from mbms_operator.core_network.control_api import CoreNetworkControlApi
from mbms_operator.core_network.gateway import MbmsGateway
from mbms_operator.core_network.mme import Mme
from mbms_operator.core_network.node_context import PATIENCE, NodeContext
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


class CoreNetwork:
    """The lab's `Downstream`."""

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
        are_set_up = all(link.is_set_up for link in self.radio.links.values())
        return are_set_up and self.bmsc.courier.is_running and self.gateway.sm.courier.is_running

    def service_areas_of(self, area: Area) -> tuple[int, ...]:
        return self.radio.service_areas_of(area)

    def carry(self, flow: LabFlow) -> None:
        if not (codes := self.service_areas_of(flow.area)):  # Its cells have left the map while it waited to start.
            self.bmsc.refuse(flow, Diagnostic.GATEWAY_NOT_ESTABLISHED)
            return
        local, tunnel = flow.request.local, None
        if local and local.multicast_addresses and local.source_addresses and local.tunnel_id is not None:
            tunnel = M1Tunnel(local.multicast_addresses[0], local.source_addresses[0], local.tunnel_id)
        self.radio.take_on(codes)
        self.bmsc.put(flow, MbmsSession(flow.lease.tmgi, flow.id, flow.qos, Area(codes, flow.area.cells), tunnel))

    def drop(self, flow: LabFlow) -> None:
        self.bmsc.put(flow, None)

    def forward(self, flow: LabFlow, packet: bytes) -> None:
        self.bmsc.forward(flow, packet)

    def bmsc_restarted(self) -> None:
        self.bmsc.restart()

    def settings_changed(self) -> None:
        self.radio.configure()
        self.bmsc.settings_changed()
        self.gateway.sm.settings_changed()
        for link in self.mme.links:
            link.offer_refused_again()

    def routes(self) -> Iterable[web.RouteDef]:
        return self.control.routes()


@contextlib.asynccontextmanager
async def run_network(server: LabServer, m3_address: Address | None = None) -> AsyncIterator[CoreNetwork]:
    """Yields when every hop is connected."""
    site, has_media = NodeContext(server.core, server.trace), isinstance(server.core.media, UdpMediaPorts)
    interface = GMB if site.settings.gateway_interface == GMB.name else SGMB
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(site.close)
        mme = stack.enter_context(contextlib.closing(Mme(site)))
        listener = await m3_association.listen(m3_address or Address(mme.host, 0), mme.power.guarding(mme.accept))
        m3_address = _bound(stack, listener)
        radio = stack.enter_context(contextlib.closing(RadioNetwork(site, _reachable(m3_address))))
        gateway = MbmsGateway(
            site, interface, mme.sm.address, radio.base_stations if has_media else None, radio.is_served
        )
        stack.callback(gateway.close)
        listener = await listen(Endpoint(Address(gateway.host, 0)), None, gateway.power.guarding(gateway.accept))
        sgmb_address = _bound(stack, listener)
        bmsc = BmscSgmbEndpoint(site, server, interface, sgmb_address, mme.host, radio.announced)
        stack.callback(bmsc.close)
        network = CoreNetwork(
            bmsc, gateway, mme, radio, CoreNetworkControlApi(bmsc, gateway, mme, radio, sgmb_address, m3_address)
        )
        try:
            async with asyncio.timeout(4 * PATIENCE):
                while not network.is_up:
                    await asyncio.sleep(0.005)
        except TimeoutError:
            raise OSError("the nodes behind the BM-SC cannot reach each other on loopback") from None
        yield network


def _bound(stack: contextlib.AsyncExitStack, listener: asyncio.Server) -> Address:
    stack.callback(listener.close)
    return Address(*listener.sockets[0].getsockname()[:2])


def _reachable(address: Address) -> Address:
    return address._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host))
