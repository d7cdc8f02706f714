"""A lab with its network, an application server on MB2, and handsets."""

import asyncio
import contextlib
import socket

import aiohttp

from mbms_operator.core_network.network import run_network
from mbms_operator.core_network.radio.air_interface import HandsetLocation, ReceptionState
from mbms_operator.core_network.radio.handset import Handset, ReceivedDatagram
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


class Ear:
    def __init__(self, handset):
        self.handset = handset
        self.events = []

    @property
    def payloads(self):
        return [it.payload for it in self.events if isinstance(it, ReceivedDatagram)]

    @property
    def receptions(self):
        return [it for it in self.events if isinstance(it, ReceptionState)]

    async def finds(self, reception):
        await until(lambda: self.handset.reception is reception, lambda: f"{reception}, after {self.receptions}")


class Chain:
    def __init__(self, stack, lab, capture):
        self.stack = stack
        self.lab = lab
        self.capture = capture
        self.network = lab.core.downstream
        self.notices = []
        settings = LinkSettings("gcs.example", "example", "epc.example.net", None, (Endpoint(lab.address),), Timers())
        self.link = Link(settings, 1, KnownBmsc(), self, PeerDialer())
        self.link.configure(settings)
        stack.push_async_callback(self.link.close)

    def notified(self, notification):
        self.notices += [(it.tmgi, it.event, it.diagnostic) for it in notification.bearers]

    def failed(self, error):
        raise error

    def link_changed(self, *_):
        pass

    gap_ended = bmsc_restarted = request_ended = link_changed

    async def ask(self, *requests):
        """One without a TMGI gets a new one first."""
        count = sum(not it.tmgi for it in requests)
        fresh = iter((await self._send(GcsActionRequest(allocate=count))).allocation.tmgis if count else ())
        requests = tuple(it._replace(tmgi=it.tmgi or next(fresh)) for it in requests)
        return (await self._send(GcsActionRequest(bearers=requests))).bearers

    async def _send(self, action):
        await until(lambda: self.link.is_up)
        self.link.send(action, (outcome := asyncio.Future()).set_result)
        return await outcome

    async def start(self, *areas, rate=64_000, arp=(5,), cells=(), **more):
        qos = Qos(65, rate, rate, Arp(*arp))
        return (await self.ask(BearerRequest(StartStopIndication.START, qos=qos, area=Area(areas, cells), **more)))[0]

    async def update(self, bearer, *areas, rate=64_000, arp=(5,)):
        qos = Qos(65, rate, rate, Arp(*arp))
        request = BearerRequest(StartStopIndication.UPDATE, bearer.tmgi, bearer.flow_id, qos, Area(areas))
        assert (await self.ask(request))[0].succeeded

    async def stop(self, bearer):
        assert (await self.ask(BearerRequest(StartStopIndication.STOP, bearer.tmgi, bearer.flow_id)))[0].succeeded

    def speak(self, bearer, payload, group=GROUP):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(Encapsulator(default_source(group), group).wrap(payload), ("127.0.0.1", bearer.port))

    async def is_heard(self, bearer, ear):
        count = len(ear.payloads)
        await until(lambda: self.speak(bearer, b"hello") or ear.payloads[count:])

    async def listen(self, bearer, area, cell=None):
        ear = Ear(Handset(self.lab.control, HandsetLocation(area, cell)))

        async def keep_listening():
            async for event in ear.handset.listen(bearer.tmgi):
                ear.events.append(event)

        task = asyncio.create_task(keep_listening())
        self.stack.push_async_callback(asyncio.wait, [task])
        self.stack.callback(task.cancel)
        await until(lambda: ear.events)
        return ear

    async def call(self, method, path, **options):
        async with aiohttp.request(method, f"http://{self.lab.control}{path}", **options) as response:
            return response.status, await response.json()

    async def do(self, path):
        assert await self.call("POST", path) == (200, {})

    async def configure(self, **settings):
        assert (await self.call("PATCH", "/settings", json=settings))[0] == 200

    @property
    def state(self):
        return self.network.control.state_json()

    def at_the_mces(self):
        """By MCE and TMGI, where each is on air and where suspended."""
        mces = self.state["mces"]
        return {(mce["name"], it["tmgi"]): (it["onAir"], it["suspended"]) for mce in mces for it in mce["sessions"]}

    async def reaches(self, **expected):
        """`expected` has a list of (bearer, on air, suspended) for each MCE."""
        wanted = {
            (name.replace("_", "-"), bearer.tmgi): (on_air, suspended)
            for name, sessions in expected.items()
            for bearer, on_air, suspended in sessions
        }
        await until(lambda: self.at_the_mces() == wanted, lambda: f"{wanted}, but {self.state}")

    async def at_the_mme(self, bearer, state):
        def found():
            return [it["mces"] for it in self.state["mme"]["sessions"] if it["tmgi"] == bearer.tmgi]

        await until(lambda: found() == [state], lambda: f"{state}, but {found()}")

    async def several_heartbeats(self):
        """For showing that nothing happens. It needs a short `gatewayHeartbeat`."""

        def count():
            return self.capture.read_bytes().count(avps.INDICATION.encode(3))

        before = count()
        await until(lambda: count() >= before + 8)

    def traced(self, where, *fields):
        return [tuple(",".join(it) for it in row.values()) for row in tshark_fields(self.capture, where, *fields)]


@contextlib.asynccontextmanager
async def running(capture=None, **settings):
    async with contextlib.AsyncExitStack() as stack:
        trace = stack.enter_context(contextlib.closing(PcapTrace(capture, 1 << 26))) if capture else None
        lab = run_lab(LabSettings.model_validate(settings), trace=trace, behind=run_network)
        yield Chain(stack, await stack.enter_async_context(lab), capture)
