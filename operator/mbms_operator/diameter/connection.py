"""One Diameter connection on asyncio: it moves a `Peer`'s octets, runs its timers, and pairs answers with requests.

The operator's link, the probe, the lab's BM-SC and the lab's SGmb endpoints all use it, each as a `ConnectionOwner`.
Results come by callback and not by future, so that the owner sees answers and requests in one definite order.
"""

import asyncio
import contextlib
import math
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
from mbms_operator.support.udp import set_dscp

_MOST_UNSENT_OCTETS = 8 << 20
"""The connection is aborted when more octets than this wait to be sent, because the peer has stopped reading."""
_DRAIN_POLL_SECONDS = 0.02
_PEER_TIMER = "peer"
"""This is the key of the timer for the peer's deadline. The other keys are the Hop-by-Hop Identifiers of requests."""


@dataclass(frozen=True, slots=True)
class NoAnswer:
    """A request has ended without a usable answer. It may or may not have been carried out."""

    reason: str


OnAnswer = Callable[[Message | NoAnswer], None]


class TrafficTap(Protocol):
    """A tap sees a connection's octets in the clear, even under TLS. `diameter.pcap` writes them to a trace."""

    def __call__(self, data: bytes, *, sent: bool) -> None: ...


class ConnectionOwner(Protocol):
    """The owner sets up a connection's state machine, and handles what the peer does."""

    def make_peer(self, connection: "Connection") -> Peer:
        """Return the state machine for a connection whose transport has just been established."""

    def state_changed(self, connection: "Connection", state: PeerState) -> None: ...

    def request_received(self, connection: "Connection", request: Message) -> None:
        """Handle a request of the application. The owner answers it with `Connection.answer`."""


@dataclass(frozen=True, slots=True)
class _PendingRequest:
    """What is kept of a request, so that its answer can be checked, ranked and delivered."""

    header: Header
    session: str | None
    priority: int
    on_answer: OnAnswer


class Connection(asyncio.Protocol):
    """Drive a `Peer` over an asyncio transport, and end each request with its answer or with `NoAnswer`."""

    transport: asyncio.Transport
    peer: Peer

    def __init__(self, owner: ConnectionOwner) -> None:
        self.closed = asyncio.Event()
        self.tap: TrafficTap | None = None
        self.on_unreadable: Callable[[UnreadableRequest], None] | None = None
        """This callback gets each request of an admitted peer that could not be decoded."""
        self._owner = owner
        self._pending: dict[int, _PendingRequest] = {}
        """The unanswered requests are kept by their Hop-by-Hop Identifier."""
        self._overdue: dict[int, None] = {}
        """These are the identifiers of the pending requests whose timeout has passed, in that order."""
        self._last_received_at = -math.inf
        self._timers = DeadlineTimers()
        self._dscp = 0
        self._is_delivering = False
        self._is_tls_1_3 = False

    @property
    def is_open(self) -> bool:
        return self.peer.state is PeerState.OKAY

    @property
    def has_received(self) -> bool:
        """Return whether the peer has sent any octet, apart from a TLS handshake."""
        return self._last_received_at > -math.inf

    @property
    def local_address(self) -> str:
        """Return our IP address on this connection, without an IPv6 zone."""
        return str(self.transport.get_extra_info("sockname")[0]).partition("%")[0]

    @property
    def other_addresses(self) -> list[str]:
        """Return the local addresses of an SCTP association, because a CER must list them all (RFC 6733 5.3.1)."""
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
        """Send a request. `on_answer` is called exactly once, and never before this method returns.

        The request ends with `NoAnswer` after `timeout` seconds, unless `patience` is longer. In that case the request
        becomes overdue: the peer gets a DWR, and `on_overdue` is called. If the peer then shows that it is alive, a
        late answer is awaited until `patience` seconds after the request was sent.
        """
        header = self.peer.request(command, fields)
        priority = _priority(fields, base.DEFAULT_DRMP)
        self._pending[header.hop_by_hop] = _PendingRequest(header, fields.get(base.SESSION_ID), priority, on_answer)
        self.peer.awaits_answers = True
        on_timeout = partial(self._request_timed_out, header.hop_by_hop, timeout, patience, on_overdue)
        self._timers.set(header.hop_by_hop, clock.now() + timeout, on_timeout)
        self._flush(dscp)

    def give_up_overdue(self, reason: str) -> None:
        """End every overdue request with `NoAnswer`."""
        for hop_by_hop in list(self._overdue):
            self._end_request(hop_by_hop, NoAnswer(reason))

    def answer(self, request: Message, code: int, fields: Fields | None = None, dscp: int = 0) -> None:
        self.peer.answer(request, code, fields)
        self._flush(dscp)

    async def drained(self, patience: float) -> None:
        """Wait until no request awaits its answer, for `patience` seconds at most."""
        give_up_at = clock.now() + patience
        while self._pending and clock.now() < give_up_at:
            await asyncio.sleep(_DRAIN_POLL_SECONDS)

    def disconnect(self, cause: DisconnectCause = DisconnectCause.REBOOTING) -> None:
        """Begin an orderly disconnection with a DPR. `closed` is set when it is over."""
        self.peer.disconnect(cause, clock.now())
        self._process_peer_output()

    def abort(self, reason: str, cause: CloseCause = CloseCause.LOCAL) -> None:
        """Close at once, without a DPR."""
        self.peer.close(reason, cause)
        self._process_peer_output()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        tls_session = transport.get_extra_info("ssl_object")
        self._is_tls_1_3 = tls_session is not None and tls_session.version() == "TLSv1.3"
        self.peer = self._owner.make_peer(self)
        self._process_peer_output()

    def data_received(self, data: bytes) -> None:
        self._last_received_at = clock.now()
        if self.tap:
            self.tap(data, sent=False)
        self.peer.receive(data, clock.now())
        self._process_peer_output()

    def connection_lost(self, exc: Exception | None) -> None:
        reason = f"the connection broke: {describe(exc)}" if exc else "the peer closed the connection"
        self.abort(self.peer.dpr_description or reason, self._cause_of_loss(exc))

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

    def _peer_timer_expired(self) -> None:
        self.peer.expire(clock.now())
        self._process_peer_output()

    def _process_peer_output(self) -> None:
        """Send the state machine's messages, deliver its events, and set the timer for its deadline."""
        self._flush(self._dscp)
        # A callback may lead back here. The outer call then delivers the new events, which keeps them in order.
        if self._is_delivering:
            return
        self._is_delivering = True
        try:
            while self.peer.events:
                events = self.peer.events
                self.peer.events = []
                # RFC 7944: of the messages that wait together, the urgent ones go first.
                if not any(isinstance(event, StateChanged) for event in events):
                    events.sort(key=self._event_priority)
                for event in events:
                    self._deliver(event)
        finally:
            self._is_delivering = False
        self._timers.set_if_sooner(_PEER_TIMER, self.peer.deadline, self._peer_timer_expired)

    def _event_priority(self, event: Event) -> int:
        """Return the event's DRMP, in which 0 is the most urgent. An answer without a DRMP has that of its request."""
        if not isinstance(event, Message):
            return base.DEFAULT_DRMP
        request = None if event.header.is_request else self._pending.get(event.header.hop_by_hop)
        return _priority(event.fields, request.priority if request else base.DEFAULT_DRMP)

    def _deliver(self, event: Event) -> None:
        match event:
            case StateChanged(state):
                self._owner.state_changed(self, state)
                if state is PeerState.CLOSED:
                    self._close_transport()
                elif state is PeerState.SUSPECT:
                    self._fail_pending("the peer did not answer the watchdog")
            case UnreadableAnswer(header, error):
                self._end_request(header.hop_by_hop, NoAnswer(f"the answer was malformed: {error}"))
            case UnreadableRequest() if self.on_unreadable and self.peer.remote:
                self.on_unreadable(event)
            case Message(header) if header.is_request:
                self._owner.request_received(self, event)
            case Message(header, _, fields) if request := self._pending.get(header.hop_by_hop):
                expected = (request.header.code, request.header.end_to_end, request.session)
                received = (header.code, header.end_to_end, fields.get(base.SESSION_ID, request.session))
                mismatch = NoAnswer("the answer's identifiers were not those of the request")
                self._end_request(header.hop_by_hop, event if received == expected else mismatch)

    def _request_timed_out(
        self, hop_by_hop: int, timeout: float, patience: float, on_overdue: Callable[[], None] | None
    ) -> None:
        """End the request, or mark it as overdue and test with a DWR whether a late answer is worth waiting for."""
        timed_out_at = clock.now()

        def give_up(seconds: float) -> None:
            self._end_request(hop_by_hop, NoAnswer(f"no answer came within {seconds:g}s"))

        def wait_on_if_peer_is_alive() -> None:
            if self._last_received_at < timed_out_at:
                give_up(min(2 * timeout, patience))
            else:
                self._timers.set(hop_by_hop, timed_out_at + patience - timeout, partial(give_up, patience))

        if patience <= timeout:
            give_up(timeout)
            return
        self._overdue[hop_by_hop] = None
        self._timers.set(hop_by_hop, timed_out_at + min(timeout, patience - timeout), wait_on_if_peer_is_alive)
        self.peer.probe()
        self._flush(self._dscp)
        if on_overdue:
            on_overdue()

    def _end_request(self, hop_by_hop: int, result: Message | NoAnswer) -> None:
        """Give the result to the request's callback, unless the request has ended already."""
        self._overdue.pop(hop_by_hop, None)
        request = self._pending.pop(hop_by_hop, None)
        if request is None:
            return
        self._timers.cancel(hop_by_hop)
        request.on_answer(result)
        if not self._pending:
            self.peer.answers_are_in()
            self._process_peer_output()

    def _fail_pending(self, reason: str) -> None:
        for hop_by_hop in list(self._pending):
            self._end_request(hop_by_hop, NoAnswer(reason))

    def _close_transport(self) -> None:
        self._timers.close()
        # A plain close would keep pushing queued requests at the peer, long after we gave up on them.
        if self.transport.get_write_buffer_size():
            self.transport.abort()
        else:
            self.transport.close()
        self._fail_pending(self.peer.close_reason)
        self.closed.set()

    def _flush(self, dscp: int) -> None:
        """Write the state machine's queued messages to the transport, marked with this DSCP."""
        frames = self.peer.outgoing
        self.peer.outgoing = []
        if not frames or self.transport.is_closing():
            return
        self._set_dscp(dscp)
        for frame in frames:
            if self.tap:
                self.tap(frame, sent=True)
            self.transport.write(frame)
        if self.transport.get_write_buffer_size() > _MOST_UNSENT_OCTETS:
            self.transport.abort()

    def _set_dscp(self, dscp: int) -> None:
        if dscp == self._dscp:
            return
        self._dscp = dscp
        if sock := self.transport.get_extra_info("socket"):
            with contextlib.suppress(OSError):  # The socket has just broken, and the next read will report that.
                set_dscp(sock, dscp)


def _priority(fields: Fields, default: int) -> int:
    priority: int | None = fields.get(base.DRMP)
    return default if priority is None else priority
