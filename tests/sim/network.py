"""Everything between the pods and the lab BM-SC: agents or a plain wire, which lose, delay and repeat.

The lab's own `front` and `reopen` act on its connections. Here it has only one, so we play them for each peer.
"""

import asyncio
import contextvars
from dataclasses import dataclass, field
from functools import partial

from mbms_operator.diameter import base
from mbms_operator.diameter.errors import ResultCode, is_protocol_error
from mbms_operator.diameter.message import ERROR_BIT, REQUEST_BIT, Header
from mbms_operator.lab.quirks import agent_of
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.support import clock
from tests.sim.loop import POD

RELAY = {base.ORIGIN_HOST: "relay.example.net", base.ORIGIN_REALM: "example.net"}
CAPABILITIES = avps.MB2C.capabilities_exchange
_SURELY_IN_TIME = 2.0
"""An answer that is later than timers.request may be given up, as when the BM-SC shows a restart."""


@dataclass
class Faults:
    """The chances that a call or a message meets with one."""

    wire: float = 0.0
    api: float = 0.0
    api_latency: float = 0.02
    longest_delay: float = 0.0
    beyond_quarantine: float = 0.0
    """The chance that a late message is later than the quarantine allows for."""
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


@dataclass(eq=False)
class Passage:
    """What became of one GAR."""

    action: GcsActionRequest
    sent_at: float
    fault: str | None = None
    is_settled: bool = False
    """The BM-SC's own answer has reached the pod that asked, whole and in time."""


class Middle:
    def __init__(self, lab, faults, rng):
        self.down = self.delay_next_notice = self.loses_notices = False
        self.is_mute = False
        """Its connections stay open, and nothing passes, not even a watchdog."""
        self.refuses_cers = None
        """A result code."""
        self.unreachable = set()
        """The labs that the agent has lost."""
        self.passages = []
        self.passing = None
        """The passage that a BM-SC is working on."""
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
        self._ends = {}
        self._notifying = {}
        self.attach(lab)

    def attach(self, lab):
        """Put another BM-SC of the realm behind the agent."""
        end = self._ends[lab] = Pipe(lab.accept(), self._from_bmsc, lambda _: None)
        end.protocol.connection_made(end)
        offer = RELAY | {base.AUTH_APPLICATION_ID: [base.RELAY_APPLICATION]}
        end.deliver(Header(REQUEST_BIT, CAPABILITIES.code, 0, 0, 0).pack(CAPABILITIES.request.encode(offer)))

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
        port = endpoint.address.port
        is_second = port in self.pipes and self._settings.second_connection == "Refuse"
        if code := self.refuses_cers or (is_second and ResultCode.ELECTION_LOST):
            refused = Pipe(factory(), partial(self._refuse_cer, code), lambda _: None)
            refused.protocol.connection_made(refused)
            return
        self.drop(port)  # One connection for each identity, as RFC 6733 has it.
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

    def restart_bmsc(self, lab=None, **how):
        (lab or self._lab).restart(keep_connections=True, **how)
        if not self._relayed:
            self.drop()
            self._broken.clear()

    def _refuse_cer(self, code, pipe, frame):
        request = avps.MB2C.decode(frame)
        pipe.deliver(self._error(request, self._peer(), code, is_protocol_error(code)))

    def _error(self, request, node, code, has_error_bit=True, more=None):
        grammar = base.ERROR_ANSWER if has_error_bit else request.command.answer
        fields = node | {base.SESSION_ID: request.fields.get(base.SESSION_ID), base.RESULT_CODE: code} | (more or {})
        return request.header.answering(error=has_error_bit).pack(grammar.encode(fields))

    def _lab_for(self, fields):
        """The BM-SC that the request names, or else the first that can be reached."""
        named = [lab for lab in self._ends if lab.node.host == fields.get(base.DESTINATION_HOST)]
        return next((lab for lab in named or self._ends if lab not in self.unreachable), None)

    def _closed(self, pipe):
        for port in [port for port, its in self.pipes.items() if its is pipe]:
            del self.pipes[port]
            self._broken |= set() if pipe.said_goodbye else {port}

    def _peer(self):
        return (agent_of(self._settings) if self._relayed else self._lab.node).origin()

    def _notify(self, frame):
        """It is lost only while no pod is connected, or in a peer that discards, unless a history asks for more."""
        if self.loses_notices or self.is_mute:
            return
        if self.pipes and (pipe := self._rng.choice(list(self.pipes.values()))).discards_until <= clock.now():
            pipe.deliver(frame)

    def _later(self, action, late=False):
        longest = self._faults.longest_delay
        delay = (
            self._rng.uniform(longest / 2 if late == "very late" else 0, longest)
            if late
            else self._rng.uniform(0.001, 0.02)
        )
        if late and self._faults.beyond_quarantine and self._rng.random() < self._faults.beyond_quarantine:
            delay += longest
        loop = asyncio.get_running_loop()
        when = loop.time() + delay
        if self._faults.in_order and not late:
            when = self._clear_at = max(when, self._clear_at)
        loop.call_at(when, action, context=self._faults.outside)

    def _fault(self, *kinds):
        return self._rng.choice(kinds) if self._rng.random() < self._faults.wire else None

    def _to_pod(self, pipe, frame, late=False, answers=None, settles=None):
        def arrive():
            if pipe in self.pipes.values() and not self.is_mute:
                self.unanswered.pop(answers, None)
                pipe.deliver(frame)
                is_awake = not pipe.owner or pipe.owner.held is None
                if settles and is_awake and not pipe.closing and clock.now() < settles.sent_at + _SURELY_IN_TIME:
                    settles.is_settled = True

        self._later(arrive, late)

    def _answer_base(self, message, node):
        fields = node | {base.RESULT_CODE: ResultCode.SUCCESS}
        return message.header.answering(error=False).pack(message.command.answer.encode(fields))

    def _from_pod(self, pipe, frame):
        if pipe not in self.pipes.values():
            return
        message = avps.MB2C.decode(frame)
        if message.command is avps.GCS_ACTION:
            self.passages.append(Passage(GcsActionRequest.from_fields(message.fields), clock.now()))
        if self.is_mute:
            return
        pipe.said_goodbye |= message.command is base.DISCONNECT_PEER
        if not message.header.is_request:
            if message.command is avps.GCS_NOTIFICATION:
                if end := self._notifying.get(message.header.hop_by_hop):
                    self._later(lambda: end.deliver(frame))
            elif pipe.said_goodbye:
                pipe.sever()
                self._closed(pipe)
        elif message.command is avps.GCS_ACTION and clock.now() < pipe.discards_until:
            self.discarded.append(GcsActionRequest.from_fields(message.fields))
        elif message.command is avps.GCS_ACTION:
            self._forward(pipe, message, frame)
        else:
            offered = base.RELAY_APPLICATION if self._settings.front == "Relay" else avps.APPLICATION_ID
            self._to_pod(pipe, self._answer_base(message, self._peer() | {base.AUTH_APPLICATION_ID: [offered]}))

    def _forward(self, pipe, message, frame):
        self.sent.append(message.fields)
        passage = (
            self.passages[-1] if self.passages else Passage(GcsActionRequest.from_fields(message.fields), clock.now())
        )
        errors = ("relay error", "relay error and late") if self._relayed else ()
        others = ("unable to comply", *(("redirect",) if self._relayed else ()))
        fault = self._fault("lost", "late", "answer lost", "answer late", "answer twice", "answer short", *errors)
        fault = self._rng.choice(others) if fault and self._rng.random() < 0.15 else fault
        fault = (self.intercept and self.intercept(message.fields)) or fault
        if self.rejects and any(map(self.rejects, GcsActionRequest.from_fields(message.fields).bearers)):
            fault = "relay error" if self._relayed else "lost"
        lab = self._lab_for(message.fields)
        passage.fault = fault = fault if lab else "relay error"
        self._asked[message.header.hop_by_hop] = pipe, fault, passage
        self.unanswered[message.header.hop_by_hop] = message.fields
        self.most_in_flight = max(self.most_in_flight, len(self.unanswered))
        if fault == "redirect":
            target = {base.REDIRECT_HOST: [f"aaa://{self._peer()[base.ORIGIN_HOST]}"]}
            redirect = self._error(message, self._peer(), ResultCode.REDIRECT_INDICATION, more=target)
            self._to_pod(pipe, redirect, answers=message.header.hop_by_hop, settles=passage)
        elif fault == "unable to comply":
            refusal = self._error(message, lab.node.origin(), ResultCode.UNABLE_TO_COMPLY, has_error_bit=False)
            self._to_pod(pipe, refusal, answers=message.header.hop_by_hop, settles=passage)
        elif fault in errors:
            code = self._rng.choice([ResultCode.UNABLE_TO_DELIVER, ResultCode.UNABLE_TO_COMPLY])
            self._to_pod(pipe, self._error(message, self._peer(), code))
        if fault not in ("lost", "relay error", *others):
            late = fault in ("late", "very late", "relay error and late") and fault
            self._later(lambda: self._to_bmsc(self._ends[lab], frame, passage), late=late)

    def _to_bmsc(self, end, frame, passage):
        self.passing = passage
        end.protocol.data_received(frame)
        self.passing = None

    def _from_bmsc(self, end, frame):
        lab = next((lab for lab, its in self._ends.items() if its is end), None)
        header = Header.unpack(frame)
        if header.code == avps.GCS_NOTIFICATION.code:
            if lab not in self.unreachable:
                self._notifying[header.hop_by_hop] = end
                self._pass_on_notification(frame)
        elif (message := avps.MB2C.decode(frame, tolerant=True)).header.is_request:
            end.deliver(self._answer_base(message, RELAY))
        elif message.command is avps.GCS_ACTION:
            self._pass_on_answer(lab, message, frame)

    def _pass_on_notification(self, frame):
        fault = "late" if self.delay_next_notice else self._fault("late", "late", "twice")
        # Where a denial does not tell either, a second copy cannot be told from news: a stated limit.
        fault = None if fault == "twice" and "denies waiting flows" in self._lab.core.habits else fault
        self.delay_next_notice = False
        self._later(lambda: self._notify(frame), late=fault == "late")
        if fault == "twice":
            self._later(lambda: self._notify(frame), late=True)

    def _pass_on_answer(self, lab, message, frame):
        pipe, fault, passage = self._asked.pop(message.header.hop_by_hop)
        if fault == "answer short" and not message.header.flags & ERROR_BIT and not message.flaws:
            message.fields.get(avps.BEARER_RESPONSE, [None]).pop()
            frame = message.header.pack(message.command.answer.encode(message.fields))
        is_whole = message.fields[base.ORIGIN_HOST] == lab.node.host and fault in (None, "answer twice", "answer late")
        if fault != "answer lost":
            late = fault in ("answer late", "answer very late") and fault.removeprefix("answer ")
            self._to_pod(pipe, frame, late, message.header.hop_by_hop, passage if is_whole else None)
        if fault == "answer twice":
            self._to_pod(pipe, frame, late=True)
