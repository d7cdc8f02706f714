"""One configured peer: keeping a connection to it, and what we know of its health and load."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from mbms_operator.diameter import transport
from mbms_operator.diameter.application import LocalNode, same_name
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.connection import Connection
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.diameter.peer import Capabilities, CertificateNameError, CloseCause, Peer, PeerState
from mbms_operator.diameter.sctp import SctpUnavailableError
from mbms_operator.diameter.tls import check_peer_name
from mbms_operator.diameter.transport import Endpoint, ProtocolFactory, Transport
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.tasks import wait_for_event
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

_LONGEST_RECONNECT = 8  # times timers.reconnect
_STAY_AWAY: dict[int | None, int] = {DisconnectCause.BUSY: 1, DisconnectCause.DO_NOT_WANT_TO_TALK_TO_YOU: 2}
_LOAD_REPORT_LIFE = 60.0
_HEAVY_LOAD_PERCENT = 80
_TLS_HANDSHAKE_ADVICE = "check that this is the peer's TLS port, and that the peer trusts our certificate"
_EAGER_PAUSE = 1.0

_REASON_BY_CLOSE_CAUSE = {
    CloseCause.LOCAL: Reason.CONNECTION_LOST,
    CloseCause.DISCONNECT_REQUESTED: Reason.CONNECTION_LOST,
    CloseCause.WATCHDOG_EXPIRED: Reason.CONNECTION_LOST,
    CloseCause.TLS_ERROR: Reason.TLS_FAILED,
    CloseCause.CLOSED_AFTER_TLS_HANDSHAKE: Reason.TLS_FAILED,
    CloseCause.WRONG_CERTIFICATE_NAME: Reason.TLS_FAILED,
    CloseCause.PEER_BUSY: Reason.BMSC_BUSY,
    CloseCause.REFUSED_BY_PEER: Reason.CAPABILITIES_REJECTED,
    CloseCause.PEER_NOT_ADMITTED: Reason.CAPABILITIES_REJECTED,
    CloseCause.PROTOCOL_ERROR: Reason.CAPABILITIES_REJECTED,
    # RFC 6733 5.3 lets a peer discard the CER of a host that it does not know, and close the connection.
    CloseCause.CAPABILITIES_TIMEOUT: Reason.CAPABILITIES_REJECTED,
    CloseCause.TRANSPORT_CLOSED: Reason.CAPABILITIES_REJECTED,
}
"""The reason for a connection that closes before the capabilities exchange has succeeded.

After that exchange every close is `ConnectionLost`, because both sides have accepted each other.
"""


class DuplicateConnectionSign(Enum):
    """The ways in which a peer shows that it may have another connection from our Origin-Host (RFC 6733 5.6)."""

    REFUSED = auto()  # Its CEA refused us.
    DROPPED = auto()  # It accepted us, and ended the connection just afterwards.


@dataclass(frozen=True)
class PeerDialer:
    """The link's way to the outside."""

    dial: Callable[[Endpoint, ssl.SSLContext | None, ProtocolFactory], Awaitable[None]] = transport.dial
    trace: PcapTrace | None = None


class PeerEntryOwner(Protocol):
    node: LocalNode
    settings: LinkSettings
    network: PeerDialer
    tls: ssl.SSLContext | None

    def route_changed(self, route: "PeerEntry", *, was_open: bool) -> None: ...
    def request_received(self, connection: Connection, request: Message) -> None: ...


class PeerEntry:
    def __init__(self, endpoint: Endpoint, link: PeerEntryOwner) -> None:
        self.endpoint = endpoint
        self.connection: Connection | None = None
        self.remote: Capabilities | None = None
        self.is_open = False
        self.passes = False
        """Whether requests are known to get through it to the BM-SC."""
        self.misses = 0
        self.problem: Problem | None = None
        self.shunned_until = 0.0
        """Other routes are preferred until then, because this one failed a request or was too busy."""
        self.load_percent: int | None = None
        self.rebuff: DuplicateConnectionSign | None = None
        self.rebuffs = 0
        """How many connections in a row have ended in a rebuff."""
        self.refusal: tuple[int, str] | None = None
        """The result code and the Origin-Host of the CEA that refused the last connection."""
        self._is_eager = False
        self._is_away = False
        self._back = asyncio.Event()
        self._load_reported_at = 0.0
        self._link = link
        self._failures = 0
        self._was_ever_open = False
        self._socket_connected = False
        self._hurry = asyncio.Event()
        self._is_needed = asyncio.Event()

    @property
    def is_usable(self) -> bool:
        return self.is_open and self.passes

    def note_trials(self, *, passes: bool, misses: int) -> None:
        if misses > self.misses:
            self.shunned_until = clock.now() + self._link.settings.timers.heartbeat
        if passes and self.is_open and self.problem:
            log.info("The BM-SC answers through %s again", self.endpoint.address)
            self.problem, self.shunned_until = None, 0.0
        self.passes, self.misses = passes, misses

    def note_impasse(self, problem: Problem) -> None:
        if not self.problem:
            log.warning("Peer %s gets no requests for now. %s", self.endpoint.address, problem.message)
            self.problem = problem

    def note_load(self, percent: int) -> None:
        self.load_percent, self._load_reported_at = percent, clock.now()

    def burden(self, now: float) -> tuple[float, int]:
        """Lower is better. Light load counts as none, so the order of spec.peers decides."""
        load = (self.load_percent or 0) if now < self._load_reported_at + _LOAD_REPORT_LIFE else 0
        return max(self.shunned_until, now), load if load >= _HEAVY_LOAD_PERCENT else 0

    def retry_now(self) -> None:
        self._hurry.set()
        self._is_needed.set()

    def stay_away_no_longer(self) -> None:
        self._is_needed.set()

    def dial_eagerly(self, is_eager: bool) -> None:
        """Choose whether to dial each second while the peer turns us away, in place of backing off."""
        self._is_eager = is_eager

    def leave(self) -> None:
        """End the connection with a DPR, and dial no more until `come_back` is called."""
        self._is_away = True
        self._back.clear()
        if self.connection and not self.connection.closed.is_set():
            self.connection.disconnect()

    def come_back(self) -> None:
        if self._is_away:
            self._is_away = False
            self._failures = 0
            self._back.set()
            self.retry_now()

    async def maintain(self) -> None:
        try:
            while True:
                await self._connect_and_serve()
                self._failures += 1
                await self._pause()
                while self._is_away:
                    await self._back.wait()
                    self._hurry.clear()
        finally:
            if self.connection:
                self.connection.abort("we closed the connection")

    async def disconnect(self) -> None:
        if connection := self.connection:
            connection.disconnect()
            await connection.closed.wait()

    async def drained(self) -> None:
        if self.connection:
            await self.connection.drained(self._link.settings.timers.request)

    async def reconnect(self) -> None:
        """Leave in good order, once the answers that are due have come, and come straight back."""
        await self.drained()
        self.retry_now()
        await self.disconnect()

    async def _pause(self) -> None:
        timers, cause = self._link.settings.timers, self.connection.peer.disconnect_cause if self.connection else None
        # RFC 6733 5.4.3: a peer that wants no connection is left alone, as long as bearers allow.
        unwanted = _STAY_AWAY.get(cause, 0) * max(
            4 * timers.reconnect, min(30 * timers.reconnect, timers.path_failure / 4)
        )
        if unwanted:
            log.info("Leaving %s alone for %gs, unless a TMGI is about to expire", self.endpoint.address, unwanted)
            self._failures = max(self._failures, 3)
        self._is_needed.clear()
        until, pause = (
            clock.now() + unwanted,
            backoff(self._failures, timers.reconnect, _LONGEST_RECONNECT * timers.reconnect),
        )
        # A connection shows that the peer is there. It may be waiting for our predecessor to leave.
        if self._is_eager and self.connection:
            pause = min(pause, _EAGER_PAUSE)
        if not await wait_for_event(self._hurry, pause) and unwanted:
            await wait_for_event(self._is_needed, until - clock.now())
        self._hurry.clear()

    async def _connect_and_serve(self) -> None:
        link = self._link
        self.connection = None
        self._socket_connected = False
        try:
            async with asyncio.timeout(link.settings.timers.request):
                await link.network.dial(self.endpoint, link.tls, self._new_connection)
        except SctpUnavailableError as error:
            self._note(Reason.SCTP_UNAVAILABLE, str(error))
        except ssl.SSLError as error:
            self._note(Reason.TLS_FAILED, f"TLS failed: {getattr(error, 'verify_message', None) or describe(error)}")
        except (OSError, UnicodeError) as error:
            if self._socket_connected and self.endpoint.transport is Transport.TLS:
                self._note(Reason.TLS_FAILED, f"TLS failed: {describe(error)}; {_TLS_HANDSHAKE_ADVICE}")
            else:
                self._note(Reason.CONNECTION_FAILED, f"cannot connect: {describe(error)}")
        else:
            await self._serve()
            return
        self.refusal = None
        self.rebuffs = 0
        link.route_changed(self, was_open=False)

    def _new_connection(self) -> Connection:
        """Create the protocol object. asyncio asks for it once the socket is connected, before any TLS handshake."""
        self._socket_connected = True
        return Connection(self)

    async def _serve(self) -> None:
        assert self.connection
        began, peer = clock.now(), self.connection.peer
        if self._is_away:  # We were told to leave while we dialled.
            self.connection.disconnect()
        await self.connection.closed.wait()
        lasted, reconnect = clock.now() - began, self._link.settings.timers.reconnect
        # A peer that accepts and then drops us at once must not be hammered.
        if lasted > 2 * reconnect and peer.remote:
            self._failures = 0
        # Where the newer connection wins, ours lasts until the other replica has paused and dialled again.
        was_dropped = peer.remote and not self._is_away and lasted < 2 * max(reconnect, _EAGER_PAUSE)
        self.rebuff = (
            DuplicateConnectionSign.REFUSED
            if peer.refusal
            else DuplicateConnectionSign.DROPPED
            if was_dropped
            else None
        )
        self.rebuffs = self.rebuffs + 1 if self.rebuff else 0
        self._link.route_changed(self, was_open=False)

    def make_peer(self, connection: Connection) -> Peer:
        self.connection = connection
        if trace := self._link.network.trace:
            connection.tap = trace.tap(connection.transport)
        timers = self._link.settings.timers
        address, *other_addresses = host_ip_addresses(self.endpoint, connection)
        return Peer(
            self._link.node,
            address,
            clock.now(),
            initiator=True,
            watchdog=timers.watchdog,
            patience=timers.request,
            after_failure=self._was_ever_open,
            admit=lambda remote: admit(self.endpoint, connection, remote),
            other_addresses=other_addresses,
        )

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        was_open, self.is_open = self.is_open, state is PeerState.OKAY
        self.refusal = connection.peer.refusal
        if self.is_open:
            self.remote, self.problem, self._was_ever_open = connection.peer.remote, None, True
            self.shunned_until = 0.0
            log.info("Connected to %s at %s", self.remote and self.remote.host, self.endpoint.address)
        elif self._is_away:
            self.problem = Problem.of(Reason.CONNECTING, f"{self.endpoint.address}: left free for another replica")
        elif state is PeerState.SUSPECT:
            self._note(Reason.CONNECTION_LOST, "the peer does not answer the watchdog")
        elif state is PeerState.DRAINING:
            self._note(Reason.CONNECTION_LOST, connection.peer.farewell)
        elif state is PeerState.CLOSED:
            self._note_close(connection.peer)
        self._link.route_changed(self, was_open=was_open)

    def _note_close(self, peer: Peer) -> None:
        assert peer.close_cause
        reason = Reason.CONNECTION_LOST if peer.remote else _REASON_BY_CLOSE_CAUSE[peer.close_cause]
        advice = "; check both sides' certificates" if reason is Reason.TLS_FAILED else ""
        self._note(reason, peer.close_reason + advice)

    def request_received(self, connection: Connection, request: Message) -> None:
        self._link.request_received(connection, request)

    def _note(self, reason: Reason, text: str) -> None:
        problem = Problem.of(reason, f"{self.endpoint.address}: {text}")
        if problem != self.problem:
            log.warning("Peer %s", problem.message)
        self.problem = problem


def host_ip_addresses(endpoint: Endpoint, connection: Connection) -> tuple[str, ...]:
    """Return the addresses that our CER lists (RFC 6733 5.3.1)."""
    return endpoint.host_ip_addresses or (connection.local_address, *connection.other_addresses)


def admit(endpoint: Endpoint, connection: Connection, remote: Capabilities) -> None:
    if endpoint.host and not same_name(endpoint.host, remote.host):
        raise DiameterError(ResultCode.UNKNOWN_PEER, f"its capabilities name {remote.host}, not {endpoint.host}")
    try:
        check_peer_name(connection.transport, remote.host)
    except DiameterError as error:
        raise CertificateNameError(error.code, str(error)) from None
