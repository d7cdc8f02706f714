"""One entry of the peer table (RFC 6733 2.6): it keeps a configured peer connected, and records its health and load.

`PeerTable` creates a `PeerEntry` for each of a Bmsc's `spec.peers`, and runs its dialling loop as a task. The entry
reports every change to the link. The runner's `ConnectionHandover` makes it leave the peer free for another replica.
The probe shares `admit` and `host_ip_addresses`, so that it judges and greets a peer as the operator does.
"""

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
from mbms_operator.diameter.handshake import is_date_error, presented_chain, verified_chain
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.diameter.peer import Capabilities, CertificateNameError, Peer, PeerState
from mbms_operator.diameter.tls import check_peer_name
from mbms_operator.diameter.transport import Endpoint, ProtocolFactory, Transport
from mbms_operator.diameter.validity import Validity
from mbms_operator.mb2.link.connect_problems import close_problem, dial_problem
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import LogExtra, about_bmsc
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)

_LONGEST_RECONNECT = 8
"""The pause between two attempts to connect grows to this multiple of `timers.reconnect`."""
_STAY_AWAY: dict[int | None, int] = {DisconnectCause.BUSY: 1, DisconnectCause.DO_NOT_WANT_TO_TALK_TO_YOU: 2}
"""After a DPR with one of these causes, the peer is left alone for this many periods (RFC 6733 5.4.3)."""
_SHORTEST_STAY_AWAY_PERIOD = 4
_LONGEST_STAY_AWAY_PERIOD = 30
"""Such a period is a quarter of `timers.pathFailure`, but stays between these two multiples of `timers.reconnect`."""
_FAILURES_AFTER_STAY_AWAY_DPR = 3
"""Such a DPR backs off like at least this many failures. Not even an expiring TMGI shortens that part of the pause."""
_LOAD_REPORT_LIFE = 60.0
"""A peer's load report counts for this many seconds."""
_HEAVY_LOAD_PERCENT = 80
"""From this load on, other peers are preferred."""
_EAGER_PAUSE = 1.0
"""A new leader dials again after this many seconds, so that it gets in while its predecessor leaves the peer free."""


class DuplicateConnectionSign(Enum):
    """The ways in which a peer shows that it may have another connection from our Origin-Host (RFC 6733 5.6)."""

    REFUSED = auto()
    """The peer's CEA refused us."""
    DROPPED = auto()
    """The peer accepted us, and ended the connection just afterwards."""


@dataclass(frozen=True)
class PeerDialer:
    """The dialer opens the link's connections, and may trace them. The simulation replaces `dial` with its own."""

    dial: Callable[[Endpoint, ssl.SSLContext | None, ProtocolFactory], Awaitable[None]] = transport.dial
    trace: PcapTrace | None = None


class PeerEntryOwner(Protocol):
    """This is the part of the link that its entries see. They read the attributes anew each time, as those change."""

    node: LocalNode
    settings: LinkSettings
    network: PeerDialer
    tls: ssl.SSLContext | None

    def route_changed(self, route: "PeerEntry", *, was_open: bool) -> None:
        """Handle a change in the state of the entry's connection, or a failed attempt to connect."""

    def request_received(self, connection: Connection, request: Message) -> None:
        """Answer a request that a peer has sent."""


class PeerEntry:
    """Keep one configured peer connected, and record what the peer table needs in order to choose among peers.

    The entry outlives its connections. It is the `ConnectionOwner` of each, and turns each failure into a `Problem`
    for the Bmsc's status.
    """

    def __init__(self, endpoint: Endpoint, link: PeerEntryOwner) -> None:
        self.endpoint = endpoint
        self.connection: Connection | None = None
        """This is the connection of the latest attempt, which may have closed. It is None if dialling has failed."""
        self.remote: Capabilities | None = None
        """These are the peer's capabilities on the last connection that opened."""
        self.certificates: tuple[Validity, ...] = ()
        """These are the dates of the peer's chain in the last handshake that succeeded, or that failed by a date."""
        self.is_open = False
        self.passes = False
        """This is true while requests are known to get through this peer to the BM-SC."""
        self.misses = 0
        """This many path checks in a row have failed through this peer."""
        self.problem: Problem | None = None
        self.avoided_until = 0.0
        """Other peers are preferred until this time, because this peer failed a request or was too busy."""
        self.load_percent: int | None = None
        self.duplicate_sign: DuplicateConnectionSign | None = None
        """This is the sign of a duplicate connection with which the last connection ended, if it had any."""
        self.duplicate_sign_count = 0
        """This many connections in a row have ended with a sign of a duplicate connection."""
        self.refusal: tuple[int, str] | None = None
        """These are the result code and the Origin-Host of the CEA that refused the last connection."""
        self._link = link
        self._load_reported_at = 0.0
        self._failures = 0
        self._was_ever_open = False
        self._socket_connected = False
        self._dials_eagerly = False
        self._is_suspended = False
        """The entry does not dial while it leaves the peer free for another replica."""
        self._resumed = asyncio.Event()
        self._retry_requested = asyncio.Event()
        """This event ends the back-off before the next attempt."""
        self._connection_needed = asyncio.Event()
        """This event ends the longer pause that the cause of a DPR has asked for."""

    @property
    def is_usable(self) -> bool:
        """Return whether requests may be sent through this peer."""
        return self.is_open and self.passes

    @property
    def log_extra(self) -> LogExtra:
        reason = self.problem.reason if self.problem else None
        return about_bmsc(self._link.settings.name, peer=str(self.endpoint.address), reason=reason)

    def note_path_checks(self, *, passes: bool, misses: int) -> None:
        """Record what the path checks have shown: whether requests get through, and how many checks have failed."""
        if misses > self.misses:
            self.avoided_until = clock.now() + self._link.settings.timers.heartbeat
        if passes and self.is_open and self.problem:
            self.problem = None
            log.info("The BM-SC answers through %s again", self.endpoint.address, extra=self.log_extra)
            self.avoided_until = 0.0
        self.passes = passes
        self.misses = misses

    def note_path_problem(self, problem: Problem) -> None:
        """Record why requests do not get through this peer. An earlier problem stands until the peer recovers."""
        if not self.problem:
            self.problem = problem
            log.warning(
                "Peer %s gets no requests for now. %s", self.endpoint.address, problem.message, extra=self.log_extra
            )

    def note_load(self, percent: int) -> None:
        self.load_percent = percent
        self._load_reported_at = clock.now()

    def rank(self, now: float) -> tuple[float, int]:
        """Return the key by which peers are ranked. The peer with the lowest key gets the next request.

        A recent failure weighs most, and then a heavy load. Light load counts as none, so that the order of
        `spec.peers` decides among healthy peers.
        """
        report_is_fresh = now < self._load_reported_at + _LOAD_REPORT_LIFE
        load = (self.load_percent or 0) if report_is_fresh else 0
        heavy_load = load if load >= _HEAVY_LOAD_PERCENT else 0
        return max(self.avoided_until, now), heavy_load

    def retry_now(self) -> None:
        """Skip the current or the next pause before dialling."""
        self._retry_requested.set()
        self._connection_needed.set()

    def end_reconnect_delay(self) -> None:
        """End the pause that the peer's DPR has asked for, because a TMGI is about to expire. The back-off stays."""
        self._connection_needed.set()

    def dial_eagerly(self, is_eager: bool) -> None:
        """Choose whether to dial each second while the peer refuses us, in place of backing off."""
        self._dials_eagerly = is_eager

    def leave(self) -> None:
        """End the connection with a DPR and suspend dialling, so that another replica can connect."""
        self._is_suspended = True
        self._resumed.clear()
        if self.connection and not self.connection.closed.is_set():
            self.connection.disconnect()

    def come_back(self) -> None:
        """Resume dialling at once, if it is suspended."""
        if self._is_suspended:
            self._is_suspended = False
            self._failures = 0
            self._resumed.set()
            self.retry_now()

    async def maintain(self) -> None:
        """Connect to the peer, and do so again whenever the connection ends, until the task is cancelled."""
        try:
            while True:
                await self._connect_and_serve()
                self._failures += 1
                await self._pause_before_dialling()
                while self._is_suspended:
                    await self._resumed.wait()
                    self._retry_requested.clear()
        finally:
            if self.connection:
                self.connection.abort("we closed the connection")

    async def disconnect(self) -> None:
        """Send a DPR, and wait until the connection has closed."""
        if connection := self.connection:
            connection.disconnect()
            await connection.closed.wait()

    async def drained(self) -> None:
        """Wait for the answers that are due, for `timers.request` at most."""
        if self.connection:
            await self.connection.drained(self._link.settings.timers.request)

    async def reconnect(self) -> None:
        """Wait for the answers that are due, disconnect with a DPR, and have the next connection dialled at once."""
        await self.drained()
        self.retry_now()
        await self.disconnect()

    async def _pause_before_dialling(self) -> None:
        """Back off, and then wait out the rest of any pause that the peer's DPR has asked for."""
        stay_away = self._stay_away_seconds()
        if stay_away:
            log.info(
                "Leaving %s alone for %gs, unless a TMGI is about to expire",
                self.endpoint.address,
                stay_away,
                extra=self.log_extra,
            )
            self._failures = max(self._failures, _FAILURES_AFTER_STAY_AWAY_DPR)
        self._connection_needed.clear()
        stay_away_until = clock.now() + stay_away
        reconnect = self._link.settings.timers.reconnect
        pause = backoff(self._failures, reconnect, _LONGEST_RECONNECT * reconnect)
        # A connection shows that the peer is there. The peer may be waiting for our predecessor to leave.
        if self._dials_eagerly and self.connection:
            pause = min(pause, _EAGER_PAUSE)
        retry_was_requested = await wait_for_event(self._retry_requested, pause)
        if stay_away and not retry_was_requested:
            await wait_for_event(self._connection_needed, stay_away_until - clock.now())
        self._retry_requested.clear()

    def _stay_away_seconds(self) -> float:
        """Return how long to leave a peer alone whose DPR has said that it wants no connection, or else 0.

        RFC 6733 5.4.3 asks us not to reconnect. Bearers end without a connection, so the pause is bounded.
        """
        timers = self._link.settings.timers
        cause = self.connection.peer.disconnect_cause if self.connection else None
        period = min(_LONGEST_STAY_AWAY_PERIOD * timers.reconnect, timers.path_failure / 4)
        period = max(_SHORTEST_STAY_AWAY_PERIOD * timers.reconnect, period)
        return _STAY_AWAY.get(cause, 0) * period

    async def _connect_and_serve(self) -> None:
        """Dial once, and return when dialling has failed or the connection has closed."""
        link = self._link
        self.connection = None
        self._socket_connected = False
        try:
            async with asyncio.timeout(link.settings.timers.request):
                await link.network.dial(self.endpoint, link.tls, self._new_connection)
        except (OSError, UnicodeError) as error:
            if is_date_error(error):
                self.certificates = presented_chain(error)
            began_handshake = self._socket_connected and self._tls is not None
            self._set_problem(*dial_problem(error, self._tls, began_handshake=began_handshake))
        else:
            await self._serve()
            return
        self.refusal = None
        self.duplicate_sign_count = 0
        link.route_changed(self, was_open=False)

    def _new_connection(self) -> Connection:
        """Create the protocol object. asyncio asks for it once the socket is connected, before any TLS handshake."""
        self._socket_connected = True
        return Connection(self)

    async def _serve(self) -> None:
        """Wait until the connection has closed, and then record how it ended."""
        assert self.connection
        connected_at = clock.now()
        peer = self.connection.peer
        if self._is_suspended:  # Dialling was suspended while this attempt was under way.
            self.connection.disconnect()
        await self.connection.closed.wait()
        lasted = clock.now() - connected_at
        # Only a connection that lasted ends the back-off. A peer that accepts us and drops us must not be hammered.
        if lasted > 2 * self._link.settings.timers.reconnect and peer.remote:
            self._failures = 0
        self.duplicate_sign = self._duplicate_connection_sign(peer, lasted)
        self.duplicate_sign_count = self.duplicate_sign_count + 1 if self.duplicate_sign else 0
        self._link.route_changed(self, was_open=False)

    def _duplicate_connection_sign(self, peer: Peer, lasted: float) -> DuplicateConnectionSign | None:
        if peer.refusal:
            return DuplicateConnectionSign.REFUSED
        # Where the newer connection wins, ours lasts until the other replica has paused and dialled again.
        was_brief = lasted < 2 * max(self._link.settings.timers.reconnect, _EAGER_PAUSE)
        if peer.remote and was_brief and not self._is_suspended:
            return DuplicateConnectionSign.DROPPED
        return None

    def make_peer(self, connection: Connection) -> Peer:
        """Adopt the new connection, and return its state machine."""
        self.connection = connection
        self.certificates = verified_chain(connection.transport)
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
        """Record the connection's new state and any problem that it shows, and tell the link."""
        was_open = self.is_open
        self.is_open = state is PeerState.OKAY
        self.refusal = connection.peer.refusal
        if self.is_open:
            self.remote = connection.peer.remote
            self.problem = None
            self.avoided_until = 0.0
            self._was_ever_open = True
            log.info(
                "Connected to %s at %s", self.remote and self.remote.host, self.endpoint.address, extra=self.log_extra
            )
        elif self._is_suspended:
            self.problem = Problem.of(Reason.CONNECTING, f"{self.endpoint.address}: left free for another replica")
        elif state is PeerState.SUSPECT:
            self._set_problem(Reason.CONNECTION_LOST, "the peer does not answer the watchdog")
        elif state is PeerState.DRAINING:
            self._set_problem(Reason.CONNECTION_LOST, connection.peer.dpr_description)
        elif state is PeerState.CLOSED:
            self._set_problem(*close_problem(connection.peer, self._tls))
        self._link.route_changed(self, was_open=was_open)

    def request_received(self, connection: Connection, request: Message) -> None:
        self._link.request_received(connection, request)

    @property
    def _tls(self) -> ssl.SSLContext | None:
        return self._link.tls if self.endpoint.transport is Transport.TLS else None

    def _set_problem(self, reason: Reason, text: str) -> None:
        """Set the entry's problem. A problem that repeats with each attempt is logged only once."""
        problem = Problem.of(reason, f"{self.endpoint.address}: {text}")
        if problem != self.problem:
            self.problem = problem
            log.warning("Peer %s", problem.message, extra=self.log_extra)


def host_ip_addresses(endpoint: Endpoint, connection: Connection) -> tuple[str, ...]:
    """Return the addresses that our CER lists (RFC 6733 5.3.1)."""
    return endpoint.host_ip_addresses or (connection.local_address, *connection.other_addresses)


def admit(endpoint: Endpoint, connection: Connection, remote: Capabilities) -> None:
    """Raise DiameterError unless the peer has any pinned Origin-Host and, under TLS, a certificate for its name."""
    if endpoint.host and not same_name(endpoint.host, remote.host):
        raise DiameterError(ResultCode.UNKNOWN_PEER, f"its capabilities name {remote.host}, not {endpoint.host}")
    try:
        check_peer_name(connection.transport, remote.host)
    except DiameterError as error:
        raise CertificateNameError(error.code, str(error)) from None
