"""Everything between the pods and the lab BM-SC: agents or a plain wire, which lose, delay and repeat.

The lab's own `front` and `reopen` act on its connections. Here it has only one, so we play them for each peer.
"""

import asyncio
import contextvars
from dataclasses import dataclass, field

from mbms_operator.diameter import base
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import ERROR_BIT, REQUEST_BIT, Header
from mbms_operator.lab.habits import agent_of
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import Action
from mbms_operator.support import clock
from tests.sim.loop import POD

RELAY = {base.ORIGIN_HOST: "relay.example.net", base.ORIGIN_REALM: "example.net"}
CAPABILITIES = avps.MB2C.capabilities_exchange


@dataclass
class Faults:
    """The chances that a call or a message meets with one."""

    wire: float = 0.0
    api: float = 0.0
    api_latency: float = 0.02
    longest_delay: float = 0.0
    in_order: bool = False
    """Whether messages that meet no fault arrive as they were sent, as on a single connection."""
    outside: contextvars.Context = field(default_factory=contextvars.Context)


class Pipe(asyncio.Transport):
    """One end's transport. Each write is one whole message."""

    def __init__(self, protocol, on_frame, on_close):
        super().__init__({"sockname": ("127.0.0.1", 0)})
        self.protocol = protocol
        self.owner = POD.get()
        self.closing = self.said_goodbye = False
        self.discards_until = 0.0
        self._context = contextvars.copy_context()
        self._on_frame = on_frame
        self._on_close = on_close

    def deliver(self, frame):
        self._call(lambda: self.closing or self.protocol.data_received(frame))

    def sever(self):
        self._call(lambda: self.protocol.connection_lost(None))

    def write(self, data):
        self._on_frame(self, data)

    def close(self):
        self.closing = True
        self._on_close(self)

    abort = close

    def is_closing(self):
        return self.closing

    def get_write_buffer_size(self):
        return 0

    def _call(self, action):
        asyncio.get_running_loop().call_soon(action, context=self._context)


class Middle:
    def __init__(self, lab, faults, rng):
        self.down = self.delay_next_notice = False
        self.sent = []
        """Every GAR that a pod has sent."""
        self.intercept = None
        """Given a GAR's fields, may name the fault that it meets."""
        self.rejects = None
        """Given a bearer request, whether every GAR with it fails."""
        self.unanswered = {}
        """GARs whose answer no pod has got."""
        self.most_in_flight = 0
        self._clear_at = 0.0
        self._lab = lab
        self._faults = faults
        self._rng = rng
        self.pipes = {}
        """By the peer's port."""
        self.dials, self.discarded = [], []
        self._broken = set()
        self._asked = {}
        self._bmsc = Pipe(lab.accept(), self._from_bmsc, lambda _: None)
        self._bmsc.protocol.connection_made(self._bmsc)
        offer = RELAY | {base.AUTH_APPLICATION_ID: [base.RELAY_APPLICATION]}
        self._bmsc.deliver(Header(REQUEST_BIT, CAPABILITIES.code, 0, 0, 0).pack(CAPABILITIES.request.encode(offer)))

    @property
    def _settings(self):
        return self._lab.core.settings

    @property
    def _relayed(self):
        return self._settings.front is not None

    async def dial(self, endpoint, tls, factory):
        self.dials.append(clock.now())
        await asyncio.sleep(0.002)
        if self.down:
            raise ConnectionRefusedError("down")
        self.drop(port := endpoint.address.port)  # One connection for each identity, as RFC 6733 has it.
        pipe = self.pipes[port] = Pipe(factory(), self._from_pod, self._closed)
        if port in self._broken:
            self._broken.remove(port)
            pipe.discards_until = clock.now() + self._settings.reopen
        pipe.protocol.connection_made(pipe)

    def drop(self, port=None):
        for pipe in [pipe for its, pipe in self.pipes.items() if port in (None, its)]:
            pipe.sever()
            self._closed(pipe)

    def disconnect(self, cause, port=None):
        """By a DPR. The peer hangs up when that is answered."""
        request = base.DISCONNECT_PEER.request.encode(self._peer() | {base.DISCONNECT_CAUSE: cause})
        for pipe in [pipe for its, pipe in self.pipes.items() if port in (None, its)]:
            pipe.deliver(Header(REQUEST_BIT, base.DISCONNECT_PEER.code, 0, 7, 7).pack(request))

    def pod_died(self, pod):
        for pipe in [pipe for pipe in self.pipes.values() if pipe.owner is pod]:
            self._closed(pipe)

    def restart_bmsc(self, **how):
        self._lab.restart(keep_connections=True, **how)
        if not self._relayed:
            self.drop()
            self._broken.clear()

    def _closed(self, pipe):
        for port in [port for port, its in self.pipes.items() if its is pipe]:
            del self.pipes[port]
            self._broken |= set() if pipe.said_goodbye else {port}

    def _peer(self):
        return (agent_of(self._settings) if self._relayed else self._lab.node).origin()

    def _notify(self, frame):
        """It is lost only while no pod is connected, or in a peer that discards: any other loss is a stated limit."""
        if self.pipes and (pipe := self._rng.choice(list(self.pipes.values()))).discards_until <= clock.now():
            pipe.deliver(frame)

    def _later(self, action, late=False):
        longest = self._faults.longest_delay
        delay = (
            self._rng.uniform(longest / 2 if late == "very late" else 0, longest)
            if late
            else self._rng.uniform(0.001, 0.02)
        )
        loop = asyncio.get_running_loop()
        when = loop.time() + delay
        if self._faults.in_order and not late:
            when = self._clear_at = max(when, self._clear_at)
        loop.call_at(when, action, context=self._faults.outside)

    def _fault(self, *kinds):
        return self._rng.choice(kinds) if self._rng.random() < self._faults.wire else None

    def _to_pod(self, pipe, frame, late=False, answers=None):
        def arrive():
            if pipe in self.pipes.values():
                self.unanswered.pop(answers, None)
                pipe.deliver(frame)

        self._later(arrive, late)

    def _answer_base(self, message, node):
        fields = node | {base.RESULT_CODE: ResultCode.SUCCESS}
        return message.header.answering(error=False).pack(message.command.answer.encode(fields))

    def _from_pod(self, pipe, frame):
        if pipe not in self.pipes.values():
            return
        message = avps.MB2C.decode(frame)
        pipe.said_goodbye |= message.command is base.DISCONNECT_PEER
        if not message.header.is_request:
            if message.command is avps.GCS_NOTIFICATION:
                self._later(lambda: self._bmsc.deliver(frame))
            elif pipe.said_goodbye:
                pipe.sever()
                self._closed(pipe)
        elif message.command is avps.GCS_ACTION and clock.now() < pipe.discards_until:
            self.discarded.append(Action.from_fields(message.fields))
        elif message.command is avps.GCS_ACTION:
            self._forward(pipe, message, frame)
        else:
            offered = base.RELAY_APPLICATION if self._settings.front == "Relay" else avps.APPLICATION_ID
            self._to_pod(pipe, self._answer_base(message, self._peer() | {base.AUTH_APPLICATION_ID: [offered]}))

    def _forward(self, pipe, message, frame):
        self.sent.append(message.fields)
        errors = ("relay error", "relay error and late") if self._relayed else ()
        fault = self._fault("lost", "late", "answer lost", "answer late", "answer twice", "answer short", *errors)
        fault = (self.intercept and self.intercept(message.fields)) or fault
        if self.rejects and any(map(self.rejects, Action.from_fields(message.fields).bearers)):
            fault = "relay error" if self._relayed else "lost"
        self._asked[message.header.hop_by_hop] = pipe, fault
        self.unanswered[message.header.hop_by_hop] = message.fields
        self.most_in_flight = max(self.most_in_flight, len(self.unanswered))
        if fault in errors:
            code = self._rng.choice([ResultCode.UNABLE_TO_DELIVER, ResultCode.UNABLE_TO_COMPLY])
            fields = self._peer() | {base.RESULT_CODE: code}
            self._to_pod(pipe, message.header.answering(error=True).pack(base.ERROR_ANSWER.encode(fields)))
        if fault not in ("lost", "relay error"):
            self._later(
                lambda: self._bmsc.deliver(frame), late=fault in ("late", "very late", "relay error and late") and fault
            )

    def _from_bmsc(self, _, frame):
        if Header.unpack(frame).code == avps.GCS_NOTIFICATION.code:
            fault = "late" if self.delay_next_notice else self._fault("late", "late", "twice")
            # Where a denial does not tell either, a second copy cannot be told from news: a stated limit.
            fault = None if fault == "twice" and "denies waiting flows" in self._lab.core.habits else fault
            self.delay_next_notice = False
            self._later(lambda: self._notify(frame), late=fault == "late")
            if fault == "twice":
                self._later(lambda: self._notify(frame), late=True)
        elif (message := avps.MB2C.decode(frame, tolerant=True)).header.is_request:
            self._bmsc.deliver(self._answer_base(message, RELAY))
        elif message.command is avps.GCS_ACTION:
            pipe, fault = self._asked.pop(message.header.hop_by_hop)
            if fault == "answer short" and not message.header.flags & ERROR_BIT and not message.flaws:
                message.fields.get(avps.BEARER_RESPONSE, [None]).pop()
                frame = message.header.pack(message.command.answer.encode(message.fields))
            if fault != "answer lost":
                self._to_pod(
                    pipe,
                    frame,
                    late=(fault or "").removeprefix("answer ")
                    if fault in ("answer late", "answer very late")
                    else False,
                    answers=message.header.hop_by_hop,
                )
            if fault == "answer twice":
                self._to_pod(pipe, frame, late=True)
