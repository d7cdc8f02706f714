"""This module runs a lab with its core network, and plays the application server and the handsets around it.

The tests in this folder get a rig from the fixture `start_rig`, and the SCTP checks call `running`.
"""

import asyncio
import contextlib
import socket

import aiohttp

from mbms_operator.core_network.network import run_network
from mbms_operator.core_network.radio.air_interface import HandsetLocation, ReceptionState
from mbms_operator.core_network.radio.handset import Handset, ReceivedDatagram
from mbms_operator.core_network.wire import sgmb
from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.diameter.transport import Endpoint
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.messages import BearerRequest, GcsActionRequest
from mbms_operator.mb2.settings import LinkSettings, Timers
from mbms_operator.mb2.userplane.packets import Encapsulator, default_source
from mbms_operator.mb2.values import Area, Arp, Qos, StartStopIndication
from mbms_operator.support.address import Address
from tests.tools import tshark_fields, until

GROUP = Address("233.252.0.1", 5004)
EMERGENCY = (1, True, False)
"""This ARP has the highest priority, may pre-empt, and cannot be pre-empted."""


class Listener:
    """Collect the events of one handset."""

    def __init__(self, handset):
        self.handset = handset
        self.events = []

    @property
    def payloads(self):
        return [event.payload for event in self.events if isinstance(event, ReceivedDatagram)]

    @property
    def receptions(self):
        return [event for event in self.events if isinstance(event, ReceptionState)]

    async def wait_for(self, reception):
        await until(lambda: self.handset.reception is reception, lambda: f"{reception}, after {self.receptions}")


class CoreNetworkRig:
    """Ask for bearers on MB2, send their media, and observe each node behind the BM-SC."""

    def __init__(self, stack, lab, capture):
        self.stack = stack
        self.lab = lab
        self.capture = capture
        self.network = lab.core.downstream
        self.notifications = []
        settings = LinkSettings("gcs.example", "example", "epc.example.net", None, (Endpoint(lab.address),), Timers())
        self.link = Link(settings, 1, KnownBmsc(), self, PeerDialer())
        self.link.configure(settings)
        stack.push_async_callback(self.link.close)

    # These methods make the rig the owner of its MB2 link.

    def notified(self, notification):
        self.notifications += [(bearer.tmgi, bearer.event, bearer.diagnostic) for bearer in notification.bearers]

    def failed(self, error):
        raise error

    def link_changed(self, *_):
        pass

    gap_ended = bmsc_restarted = request_ended = link_changed

    async def ask(self, *requests):
        """Send bearer requests in one GAR, and return their results. A request without a TMGI gets a new one first."""
        count = sum(not request.tmgi for request in requests)
        allocated = (await self._send(GcsActionRequest(allocate=count))).allocation.tmgis if count else ()
        fresh = iter(allocated)
        requests = tuple(request._replace(tmgi=request.tmgi or next(fresh)) for request in requests)
        return (await self._send(GcsActionRequest(bearers=requests))).bearers

    async def _send(self, action):
        await until(lambda: self.link.is_up)
        outcome = asyncio.Future()
        self.link.send(action, outcome.set_result)
        return await outcome

    async def start(self, *areas, rate=64_000, arp=(5,), cells=(), **more):
        qos = Qos(65, rate, rate, Arp(*arp))
        (bearer,) = await self.ask(BearerRequest(StartStopIndication.START, qos=qos, area=Area(areas, cells), **more))
        return bearer

    async def update(self, bearer, *areas, rate=64_000, arp=(5,)):
        qos = Qos(65, rate, rate, Arp(*arp))
        request = BearerRequest(StartStopIndication.UPDATE, bearer.tmgi, bearer.flow_id, qos, Area(areas))
        assert (await self.ask(request))[0].succeeded

    async def stop(self, bearer):
        assert (await self.ask(BearerRequest(StartStopIndication.STOP, bearer.tmgi, bearer.flow_id)))[0].succeeded

    def send_media(self, bearer, payload, group=GROUP):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(Encapsulator(default_source(group), group).wrap(payload), ("127.0.0.1", bearer.port))

    async def wait_until_heard(self, bearer, listener):
        """Send packets on the bearer until the listener receives one."""
        count = len(listener.payloads)

        def send_and_check():
            self.send_media(bearer, b"hello")
            return len(listener.payloads) > count

        await until(send_and_check)

    async def listen(self, bearer, area, cell=None):
        """Tune a new handset to the bearer's TMGI, and return its listener once that has its first event."""
        listener = Listener(Handset(self.lab.control, HandsetLocation(area, cell)))

        async def keep_listening():
            async for event in listener.handset.listen(bearer.tmgi):
                listener.events.append(event)

        task = asyncio.create_task(keep_listening())
        self.stack.push_async_callback(asyncio.wait, [task])
        self.stack.callback(task.cancel)
        await until(lambda: listener.events)
        return listener

    async def call(self, method, path, **options):
        """Call the lab's control API, and return the status and the body."""
        async with aiohttp.request(method, f"http://{self.lab.control}{path}", **options) as response:
            return response.status, await response.json()

    async def post(self, path):
        assert await self.call("POST", path) == (200, {})

    async def configure(self, **settings):
        assert (await self.call("PATCH", "/settings", json=settings))[0] == 200

    @property
    def state(self):
        return self.network.control.state_json()

    def mce_sessions(self):
        """Map each MCE's name and TMGI to the areas where that session is on air, and those where it is suspended."""
        mces = self.state["mces"]
        return {
            (mce["name"], session["tmgi"]): (session["onAir"], session["suspended"])
            for mce in mces
            for session in mce["sessions"]
        }

    async def reaches(self, **expected):
        """Wait until the MCEs hold exactly these sessions. Each MCE has a list of (bearer, on air, suspended)."""
        wanted = {
            (name.replace("_", "-"), bearer.tmgi): (on_air, suspended)
            for name, sessions in expected.items()
            for bearer, on_air, suspended in sessions
        }
        await until(lambda: self.mce_sessions() == wanted, lambda: f"{wanted}, but {self.state}")

    async def wait_for_mme_state(self, bearer, state):
        """Wait until the MME shows this state of the bearer's session, by the name of each MCE."""

        def found():
            return [session["mces"] for session in self.state["mme"]["sessions"] if session["tmgi"] == bearer.tmgi]

        await until(lambda: found() == [state], lambda: f"{state}, but {found()}")

    async def wait_for_heartbeats(self):
        """Let several heartbeats pass, to show that nothing else happens. This needs a short `gatewayHeartbeat`."""

        def count():
            return self.capture.read_bytes().count(avps.INDICATION.encode(sgmb.StartStopIndication.HEARTBEAT))

        before = count()
        await until(lambda: count() >= before + 8)

    def traced(self, where, *fields):
        """Return the given fields, as tshark prints them, of each traced message that matches the filter."""
        return [
            tuple(",".join(values) for values in row.values()) for row in tshark_fields(self.capture, where, *fields)
        ]


@contextlib.asynccontextmanager
async def running(capture=None, **settings):
    """Yield a rig around a lab with these settings. With `capture`, the lab writes its trace to that file."""
    async with contextlib.AsyncExitStack() as stack:
        trace = stack.enter_context(contextlib.closing(PcapTrace(capture, 1 << 26))) if capture else None
        lab = run_lab(LabSettings.model_validate(settings), trace=trace, behind=run_network)
        yield CoreNetworkRig(stack, await stack.enter_async_context(lab), capture)
