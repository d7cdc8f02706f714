"""The whole chain behind a lab BM-SC. Its nodes share a process, and speak to each other only through sockets."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

from aiohttp import web

from mbms_operator.chain import m3
from mbms_operator.chain.bmsc_side import BmscSide
from mbms_operator.chain.control import Control
from mbms_operator.chain.gateway import Gateway
from mbms_operator.chain.mme import Mme
from mbms_operator.chain.radio_network import RadioNetwork
from mbms_operator.chain.site import PATIENCE, Site
from mbms_operator.chain.wire.session import Session, Tunnel
from mbms_operator.chain.wire.sgmb import GMB, SGMB
from mbms_operator.diameter.transport import Endpoint, listen
from mbms_operator.lab.media import UdpMedia
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.results import Diagnostic
from mbms_operator.mb2.values import Area
from mbms_operator.support.address import Address


class Network:
    """The lab's `Downstream`."""

    def __init__(self, bmsc: BmscSide, gateway: Gateway, mme: Mme, radio: RadioNetwork, control: Control) -> None:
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
            tunnel = Tunnel(local.multicast_addresses[0], local.source_addresses[0], local.tunnel_id)
        self.radio.take_on(codes)
        self.bmsc.put(flow, Session(flow.lease.tmgi, flow.id, flow.qos, Area(codes, flow.area.cells), tunnel))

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
async def run_network(server: LabServer, m3_address: Address | None = None) -> AsyncIterator[Network]:
    """Yields when every hop is connected."""
    site, has_media = Site(server.core, server.trace), isinstance(server.core.media, UdpMedia)
    interface = GMB if site.settings.gateway_interface == GMB.name else SGMB
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(site.close)
        mme = stack.enter_context(contextlib.closing(Mme(site)))
        listener = await m3.listen(m3_address or Address(mme.host, 0), mme.power.guarding(mme.accept))
        m3_address = _bound(stack, listener)
        radio = stack.enter_context(contextlib.closing(RadioNetwork(site, _reachable(m3_address))))
        gateway = Gateway(site, interface, mme.sm.address, radio.base_stations if has_media else None, radio.is_served)
        stack.callback(gateway.close)
        listener = await listen(Endpoint(Address(gateway.host, 0)), None, gateway.power.guarding(gateway.accept))
        sgmb_address = _bound(stack, listener)
        bmsc = BmscSide(site, server, interface, sgmb_address, mme.host, radio.announced)
        stack.callback(bmsc.close)
        network = Network(bmsc, gateway, mme, radio, Control(bmsc, gateway, mme, radio, sgmb_address, m3_address))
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
