"""The asyncio shell around a `Peer`: it moves octets, runs timers, and pairs answers with requests.

Results come by callback, not by future, so answers and requests are seen in one definite order.
"""

import asyncio
import contextlib
import math
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, cast

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.message import Command, Header, Message
from mbms_operator.diameter.peer import (
    CloseCause,
    Event,
    Peer,
    PeerState,
    StateChanged,
    UnreadableAnswer,
    UnreadableRequest,
)
from mbms_operator.diameter.sctp import local_addresses
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.text import describe

_MOST_UNSENT_OCTETS = 8 << 20


@dataclass(frozen=True, slots=True)
class NoAnswer:
    """The request may or may not have been carried out."""

    reason: str


OnAnswer = Callable[[Message | NoAnswer], None]


class TrafficTap(Protocol):
    """Sees a connection's octets in the clear."""

    def __call__(self, data: bytes, *, sent: bool) -> None: ...


class ConnectionOwner(Protocol):
    def make_peer(self, connection: "Connection") -> Peer: ...
    def state_changed(self, connection: "Connection", state: PeerState) -> None: ...
    def request_received(self, connection: "Connection", request: Message) -> None: ...


@dataclass(frozen=True, slots=True)
class _PendingRequest:
    header: Header
    session: str | None
    priority: int
    on_answer: OnAnswer


class Connection(asyncio.Protocol):
    transport: asyncio.Transport
    peer: Peer

    def __init__(self, owner: ConnectionOwner) -> None:
        self.closed = asyncio.Event()
        self.tap: TrafficTap | None = None
        self.on_unreadable: Callable[[UnreadableRequest], None] | None = None
        self._owner = owner
        self._pending: dict[int, _PendingRequest] = {}
        self._overdue: dict[int, None] = {}
        self._received_at = -math.inf
        self._timers = DeadlineTimers()
        self._dscp = 0
        self._delivering = False
        self._is_tls_1_3 = False

    @property
    def is_open(self) -> bool:
        return self.peer.state is PeerState.OKAY

    @property
    def has_received(self) -> bool:
        return self._received_at > -math.inf

    @property
    def local_address(self) -> str:
        return str(self.transport.get_extra_info("sockname")[0]).partition("%")[0]

    @property
    def other_addresses(self) -> list[str]:
        """An SCTP association may use several, and a CER must list them all (RFC 6733 5.3.1)."""
        return local_addresses(self.transport.get_extra_info("socket"))

    def request(
        self,
        command: Command,
        fields: Fields,
        timeout: float,
        on_answer: OnAnswer,
        dscp: int = 0,
        *,
        patience: float = 0.0,
        on_overdue: Callable[[], None] | None = None,
    ) -> None:
        """`on_answer` is called exactly once, and never before this returns.

        After `timeout`, a late answer is awaited up to `patience` from now, if the peer answers a watchdog.
        """
        header = self.peer.request(command, fields)
        priority = _priority(fields, base.DEFAULT_DRMP)
        self._pending[header.hop_by_hop] = _PendingRequest(header, fields.get(base.SESSION_ID), priority, on_answer)
        self.peer.awaits_answers = True
        overdue = partial(self._wait_on, header.hop_by_hop, timeout, patience, on_overdue)
        self._timers.set(header.hop_by_hop, clock.now() + timeout, overdue)
        self._write(dscp)

    def give_up_overdue(self, reason: str) -> None:
        for hop_by_hop in list(self._overdue):
            self._settle(hop_by_hop, NoAnswer(reason))

    def answer(self, request: Message, code: int, fields: Fields | None = None, dscp: int = 0) -> None:
        self.peer.answer(request, code, fields)
        self._write(dscp)

    async def drained(self, patience: float) -> None:
        give_up = clock.now() + patience
        while self._pending and clock.now() < give_up:
            await asyncio.sleep(0.02)

    def disconnect(self, cause: DisconnectCause = DisconnectCause.REBOOTING) -> None:
        self.peer.disconnect(cause, clock.now())
        self._advance()

    def abort(self, reason: str, cause: CloseCause = CloseCause.LOCAL) -> None:
        self.peer.close(reason, cause)
        self._advance()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        tls_session = transport.get_extra_info("ssl_object")
        self._is_tls_1_3 = tls_session is not None and tls_session.version() == "TLSv1.3"
        self.peer = self._owner.make_peer(self)
        self._advance()

    def data_received(self, data: bytes) -> None:
        self._received_at = clock.now()
        if self.tap:
            self.tap(data, sent=False)
        self.peer.receive(data, clock.now())
        self._advance()

    def connection_lost(self, exc: Exception | None) -> None:
        reason = f"the connection broke: {describe(exc)}" if exc else "the peer closed the connection"
        self.abort(self.peer.farewell or reason, self._cause_of_loss(exc))

    def _cause_of_loss(self, error: Exception | None) -> CloseCause:
        if self.peer.disconnect_cause is not None:
            return CloseCause.DISCONNECT_REQUESTED
        if isinstance(error, ssl.SSLError):
            return CloseCause.TLS_ERROR
        # TLS 1.3 lets a client finish its handshake before the server has judged the client's certificate, and some
        # servers then hang up without an alert. Any octet from the peer shows that it has accepted the certificate.
        if self._is_tls_1_3 and self.peer.state is PeerState.AWAITING_CEA and not self.has_received:
            return CloseCause.CLOSED_AFTER_TLS_HANDSHAKE
        return CloseCause.TRANSPORT_CLOSED

    def _expire(self) -> None:
        self.peer.expire(clock.now())
        self._advance()

    def _advance(self) -> None:
        self._write(self._dscp)
        if self._delivering:
            return
        self._delivering = True
        try:
            while self.peer.events:
                events, self.peer.events = self.peer.events, []
                # RFC 7944: of the messages that wait together, the urgent ones go first.
                if not any(isinstance(event, StateChanged) for event in events):
                    events.sort(key=self._urgency)
                for event in events:
                    self._deliver(event)
        finally:
            self._delivering = False
        self._timers.set_if_sooner("peer", self.peer.deadline, self._expire)

    def _urgency(self, event: Event) -> int:
        if not isinstance(event, Message):
            return base.DEFAULT_DRMP
        asked = None if event.header.is_request else self._pending.get(event.header.hop_by_hop)
        return _priority(event.fields, asked.priority if asked else base.DEFAULT_DRMP)

    def _deliver(self, event: Event) -> None:
        match event:
            case StateChanged(state):
                self._owner.state_changed(self, state)
                if state is PeerState.CLOSED:
                    self._finish()
                elif state is PeerState.SUSPECT:
                    self._fail_pending("the peer did not answer the watchdog")
            case UnreadableAnswer(header, error):
                self._settle(header.hop_by_hop, NoAnswer(f"the answer was malformed: {error}"))
            case UnreadableRequest() if self.on_unreadable and self.peer.remote:
                self.on_unreadable(event)
            case Message(header) if header.is_request:
                self._owner.request_received(self, event)
            case Message(header, _, fields) if asked := self._pending.get(header.hop_by_hop):
                ours = (asked.header.code, asked.header.end_to_end, asked.session)
                theirs = (header.code, header.end_to_end, fields.get(base.SESSION_ID, asked.session))
                mismatch = NoAnswer("the answer's identifiers were not those of the request")
                self._settle(header.hop_by_hop, event if ours == theirs else mismatch)

    def _wait_on(self, hop_by_hop: int, timeout: float, patience: float, on_overdue: Callable[[], None] | None) -> None:
        probed_at = clock.now()

        def give_up(seconds: float) -> None:
            self._settle(hop_by_hop, NoAnswer(f"no answer came within {seconds:g}s"))

        def check() -> None:
            if self._received_at < probed_at:
                give_up(min(2 * timeout, patience))
            else:
                self._timers.set(hop_by_hop, probed_at + patience - timeout, partial(give_up, patience))

        if patience <= timeout:
            give_up(timeout)
            return
        self._overdue[hop_by_hop] = None
        self._timers.set(hop_by_hop, probed_at + min(timeout, patience - timeout), check)
        self.peer.probe()
        self._write(self._dscp)
        if on_overdue:
            on_overdue()

    def _settle(self, hop_by_hop: int, result: Message | NoAnswer) -> None:
        self._overdue.pop(hop_by_hop, None)
        if asked := self._pending.pop(hop_by_hop, None):
            self._timers.cancel(hop_by_hop)
            asked.on_answer(result)
            if not self._pending:
                self.peer.answers_are_in()
                self._advance()

    def _fail_pending(self, reason: str) -> None:
        for hop_by_hop in list(self._pending):
            self._settle(hop_by_hop, NoAnswer(reason))

    def _finish(self) -> None:
        self._timers.close()
        # A plain close would keep pushing queued requests at the peer, long after we gave up on them.
        if self.transport.get_write_buffer_size():
            self.transport.abort()
        else:
            self.transport.close()
        self._fail_pending(self.peer.close_reason)
        self.closed.set()

    def _write(self, dscp: int) -> None:
        frames, self.peer.outgoing = self.peer.outgoing, []
        if not frames or self.transport.is_closing():
            return
        self._mark(dscp)
        for frame in frames:
            if self.tap:
                self.tap(frame, sent=True)
            self.transport.write(frame)
        if self.transport.get_write_buffer_size() > _MOST_UNSENT_OCTETS:
            self.transport.abort()

    def _mark(self, dscp: int) -> None:
        if dscp == self._dscp:
            return
        self._dscp = dscp
        if sock := self.transport.get_extra_info("socket"):
            is_v6 = sock.family == socket.AF_INET6
            option = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if is_v6 else (socket.IPPROTO_IP, socket.IP_TOS)
            with contextlib.suppress(OSError):  # The socket has just broken, which reading will report.
                sock.setsockopt(*option, dscp << 2)


def _priority(fields: Fields, default: int) -> int:
    priority: int | None = fields.get(base.DRMP)
    return default if priority is None else priority
