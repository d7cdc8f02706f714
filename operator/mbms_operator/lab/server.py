"""This module puts the lab BM-SC on Diameter connections: it answers GARs, and sends notifications and heartbeats.

`run_lab` gives `LabServer.accept` to a listening socket, and the simulation connects it to a simulated network instead.
The rules for TMGIs and bearers are in `BmscModel` and `GarProcessor`. This module adds what depends on connections and
timing, including the agents, delays and faults that the settings ask for.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from functools import partial

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.connection import Connection, NoAnswer
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.diameter.peer import Capabilities, Peer, PeerState
from mbms_operator.diameter.tls import check_peer_name
from mbms_operator.lab.bmsc_model import BmscModel
from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.lab.quirks import agent_of, as_answered, as_notified
from mbms_operator.lab.state import GcsAsClient
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest, GcsNotificationRequest, envelope, feature_fields, read_features
from mbms_operator.mb2.values import NO_FEATURES, Feature, StartStopIndication
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

log = logging.getLogger(__name__)

_MAX_EVENTS_PER_NOTIFICATION = 500
"""One GCS-Notification-Request (GNR) lists at most this many expired TMGIs, and as many bearer events."""
_NOTIFICATION_TIMEOUT = 5.0
"""The lab waits this many seconds for the answer to a GNR."""
_ANSWER_SPACING = 1e-9
"""Delayed answers are due at least this many seconds apart, so that their timers fire in order."""
_NEGLIGIBLE_DELAY = 1e-6
"""An answer that is due within this many seconds is sent at once."""
_HOST_LOAD = 0
"""This Load-Type says that a report describes the host that made the message (RFC 8583)."""
_INDICATION_NAMES = {indication.value: indication.name.lower() for indication in StartStopIndication}


class LabServer:
    """The server owns the lab BM-SC's Diameter connections, and implements `ConnectionOwner` for them.

    A client is not the same as a connection. Behind an agent, several clients share one connection, and one client may
    be reachable through several.
    """

    def __init__(self, core: BmscModel, trace: PcapTrace | None = None) -> None:
        self.core = core
        self.trace = trace
        self.node = LocalNode(
            core.settings.host, core.settings.realm, avps.MB2C, core.restart_counter, "mbms-operator lab"
        )
        self.connections: dict[Connection, None] = {}
        self.requests: Counter[str] = Counter()
        """This counts the requests of each kind. Each bearer request in a GAR counts by itself."""
        self._connections_by_client: dict[GcsAsClient, dict[Connection, None]] = {}
        """Each inner dict serves as an ordered set, in which the connection that was used last comes last."""
        self._timers = DeadlineTimers()
        self._working_until = 0.0
        """The STARTs so far keep the BM-SC working until this time, if the setting `startDelay` makes them slow."""
        self._disconnecting: set[Connection] = set()
        """We have sent a DPR on these connections, so their end is no failure."""
        self._hosts_with_broken_connection: set[str] = set()
        """With the setting `reopen`, the next connection from each of these hosts begins in RFC 3539's REOPEN."""
        self._reopening_until: dict[Connection, float] = {}
        """Requests on each of these connections are discarded until the given time."""

    def accept(self) -> asyncio.Protocol:
        """Return the protocol for a new incoming connection."""
        return Connection(self)

    def close(self) -> None:
        self._timers.close()
        self.disconnect()

    def disconnect(self, cause: DisconnectCause | None = None) -> None:
        """End every connection. With a `cause` that is done by a DPR, and without one the connections are dropped."""
        for connection in list(self.connections):
            if cause is None:
                connection.abort("the lab dropped the connection")
            else:
                self._disconnecting.add(connection)
                connection.disconnect(cause)

    def restart(self, *, keep_connections: bool = False, keep_state: bool = False, host: str | None = None) -> None:
        """Restart the BM-SC, which raises its Restart-Counter and loses its state and its connections.

        With `keep_connections`, the restart looks as it does from behind an agent, and a heartbeat tells each client.
        With `keep_state`, TMGIs and flows survive. With `host`, another BM-SC of that name takes over.
        """
        model = self.core
        reachable_clients = [client for client in model.clients.values() if self._connection_to(client)]
        connections_by_client = self._connections_by_client
        if keep_state:
            model.restart_counter += 1
        else:
            model.restart()
            self._working_until = 0.0
            self._connections_by_client = {}
        self._change_host(host)
        self.node.state_id = model.restart_counter
        log.info("Restarted, with Restart-Counter %d", model.restart_counter)
        is_behind_agent = model.settings.front is not None
        if keep_connections or is_behind_agent:
            for client in filter(self._has_heartbeat, reachable_clients):
                last_used = next(reversed(connections_by_client[client]))
                self._notify(last_used, client, GcsNotificationRequest())
        else:
            self.disconnect()
            self._hosts_with_broken_connection.clear()

    def _change_host(self, host: str | None) -> None:
        """Take on the Origin-Host `host`, or else the mate's. If there is a mate, the former host becomes the mate."""
        settings = self.core.settings
        new_host = host or settings.mate
        if new_host:
            new_mate = settings.host if settings.mate else None
            self.node.host = new_host
            self.core.settings = settings.model_copy(update={"host": new_host, "mate": new_mate})

    def flush(self) -> None:
        """Send the notifications that the model has queued, and set the timer for its next deadline.

        Call this after every change to the model. What cannot be sent now is lost, as at a real BM-SC.
        """
        for client in self.core.clients.values():
            expired = client.expired
            events = client.notices
            client.expired = []
            client.notices = []
            for start in range(0, max(len(expired), len(events)), _MAX_EVENTS_PER_NOTIFICATION):
                batch = slice(start, start + _MAX_EVENTS_PER_NOTIFICATION)
                if connection := self._connection_to(client):
                    notification = GcsNotificationRequest(tuple(expired[batch]), tuple(events[batch]))
                    self._notify(connection, client, notification)
        self._timers.set_if_sooner("model", self.core.deadline, self._advance_model)

    def make_peer(self, connection: Connection) -> Peer:
        """Register a new connection, and return its state machine. With `front`, the CEA describes the agent."""
        self.connections[connection] = None
        connection.tap = self.trace.tap(connection.transport) if self.trace else None
        return Peer(
            agent_of(self.core.settings) if self.core.settings.front else self.node,
            connection.local_address,
            clock.now(),
            initiator=False,
            admit=partial(self._admit, connection),
            other_addresses=connection.other_addresses,
        )

    def _admit(self, connection: Connection, remote: Capabilities) -> None:
        """Check a CER against the peer's certificate and the setting `secondConnection`. Raises DiameterError."""
        check_peer_name(connection.transport, remote.host)
        rule = self.core.settings.second_connection
        from_same_host = [
            other for other in self.connections if other.peer.remote and same_name(other.peer.remote.host, remote.host)
        ]
        if from_same_host and rule == "Refuse":  # RFC 6733 5.6
            raise DiameterError(ResultCode.ELECTION_LOST, f"{remote.host} is connected already")
        if rule == "Replace":
            for other in from_same_host:
                other.abort("a newer connection from that host took its place")

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        remote = connection.peer.remote
        if state is PeerState.CLOSED:
            self._on_closed(connection)
        elif state is PeerState.OKAY and remote:
            self._on_open(connection, remote.host)

    def _on_open(self, connection: Connection, host: str) -> None:
        if host in self._hosts_with_broken_connection:
            self._hosts_with_broken_connection.remove(host)
            self._reopening_until[connection] = clock.now() + self.core.settings.reopen
        # A client that returns can be notified before it has sent a request.
        if client := self.core.clients.get(host.lower()):
            self._connections_by_client.setdefault(client, {})[connection] = None

    def _on_closed(self, connection: Connection) -> None:
        remote = connection.peer.remote
        ended_by_dpr = connection in self._disconnecting or connection.peer.disconnect_cause is not None
        del self.connections[connection]
        self._reopening_until.pop(connection, None)
        self._disconnecting.discard(connection)
        if remote and self.core.settings.reopen and not ended_by_dpr:
            self._hosts_with_broken_connection.add(remote.host)
        # A TCP probe connects and leaves without sending anything, which is not worth an info line.
        level = logging.INFO if connection.has_received else logging.DEBUG
        log.log(level, "Connection from %s ended: %s", _peer_name(connection), connection.peer.close_reason)
        for client, connections in self._connections_by_client.items():
            if connection in connections:
                del connections[connection]
                client.last_heard = clock.now()  # The time until a path failure counts from here.

    def request_received(self, connection: Connection, request: Message) -> None:
        """Carry out a request at once, and answer it when the configured delays have passed."""
        model = self.core
        settings = model.settings
        if self._is_reopening(connection):
            self.requests["discarded"] += 1
            return
        if code := self._protocol_error(request):
            self._answer_with_error(connection, request, code)
            return
        now = clock.now()
        model.advance(now)
        client = self._record_sender(connection, request.fields, now)
        action = GcsActionRequest.from_fields(request.fields)
        self.requests.update(_request_kinds(action))
        if action.release_all and settings.release_all_error:
            refusal = self._origin_fields(client) | feature_fields(settings.features())
            connection.answer(request, settings.release_all_error, refusal)
            return
        processor = GarProcessor(model, client, now, clock.wall())
        reply = processor.carry_out(action, allocates=avps.ALLOCATION_REQUEST in request.fields)
        answer = self._origin_fields(client) | feature_fields(settings.features()) | reply.to_fields()
        request, answer = as_answered(settings, request, answer)
        self._send_after_delay(partial(connection.answer, request, ResultCode.SUCCESS, answer), action, now)
        next_check = now + min(settings.heartbeat, settings.path_failure)
        self._timers.set_if_sooner(client, next_check, partial(self._check_path, client))
        self.flush()

    def _answer_with_error(self, connection: Connection, request: Message, code: int) -> None:
        """Answer under the agent's name if there is an agent, unless the error is that the BM-SC itself is busy."""
        settings = self.core.settings
        is_bmsc_busy = code == ResultCode.TOO_BUSY and not settings.front_error
        author = agent_of(settings) if settings.front and not is_bmsc_busy else self.node
        connection.answer(request, code, author.origin())

    def _record_sender(self, connection: Connection, fields: Fields, now: float) -> GcsAsClient:
        """Return the client that sent a GAR, after recording its features, its connection and its counters."""
        # Behind agents, the first Route-Record names the application server (5.2.1).
        host = fields.get(base.ROUTE_RECORD, [fields[base.ORIGIN_HOST]])[0]
        client = self.core.client(host, fields[base.ORIGIN_REALM], now)
        client.features = read_features(fields) or NO_FEATURES
        connections = self._connections_by_client.setdefault(client, {})
        connections.pop(connection, None)  # The connection moves to the end, where notifications look first.
        connections[connection] = None
        counter = fields.get(avps.RESTART_COUNTER) if self._has_heartbeat(client) else None
        self.core.note_counters(client, counter, fields.get(base.ORIGIN_STATE_ID))
        return client

    def _send_after_delay(self, send: Callable[[], object], action: GcsActionRequest, now: float) -> None:
        """Send an answer once this GAR's STARTs and all earlier ones have taken their time, plus `answerDelay`."""
        settings = self.core.settings
        start_count = sum(request.indication == StartStopIndication.START for request in action.bearers)
        idle_at = self._working_until + _ANSWER_SPACING if self._working_until else 0.0
        self._working_until = max(now, idle_at) + start_count * settings.start_delay
        due = self._working_until + settings.answer_delay
        if due > now + _NEGLIGIBLE_DELAY:
            self._timers.set(object(), due, send)  # Each answer has a key of its own, so that none replaces another.
        else:
            send()

    def _is_reopening(self, connection: Connection) -> bool:
        return clock.now() < self._reopening_until.get(connection, 0.0)

    def _protocol_error(self, request: Message) -> int | None:
        """Return the result code with which to refuse the whole request, or None if the BM-SC serves it."""
        if self.core.settings.front_error:
            return self.core.settings.front_error
        if request.command is not avps.GCS_ACTION:
            return ResultCode.COMMAND_UNSUPPORTED
        if not same_name(request.fields[base.DESTINATION_REALM], self.node.realm):
            return ResultCode.REALM_NOT_SERVED
        if not same_name(request.fields.get(base.DESTINATION_HOST, self.node.host), self.node.host):
            return ResultCode.UNABLE_TO_DELIVER
        if self.core.settings.busy:
            self.requests["busy"] += 1
            return ResultCode.TOO_BUSY
        return None

    def _has_heartbeat(self, client: GcsAsClient) -> bool:
        """Return whether both ends have the Heartbeat feature, without which no Restart-Counter is exchanged."""
        return Feature.HEARTBEAT in self.core.settings.features() & client.features

    def _origin_fields(self, client: GcsAsClient) -> Fields:
        """Return the AVPs with which the BM-SC describes itself: its origin, Restart-Counter and load."""
        fields = self.node.origin()
        fields[avps.RESTART_COUNTER] = self.core.restart_counter if self._has_heartbeat(client) else None
        load_percent = self.core.settings.load_percent
        if load_percent is not None:
            value = base.IDLE_LOAD * (100 - load_percent) // 100
            fields[base.LOAD] = [{base.LOAD_TYPE: _HOST_LOAD, base.LOAD_VALUE: value, base.SOURCE_ID: self.node.host}]
        return fields

    def _connection_to(self, client: GcsAsClient) -> Connection | None:
        """Return the most recently used connection through which the client can be notified, if there is one."""
        if self.core.settings.front_error:  # The agent has lost the BM-SC, so nothing passes.
            return None
        for connection in reversed(self._connections_by_client.get(client, {})):
            if connection.is_open and not self._is_reopening(connection):
                return connection
        return None

    def _notify(self, connection: Connection, client: GcsAsClient, notification: GcsNotificationRequest) -> None:
        """Send a GNR once, without a retry. An empty notification is a heartbeat."""

        def on_answer(answer: Message | NoAnswer) -> None:
            # An answer that an agent made does not show that the client is alive.
            if isinstance(answer, Message) and same_name(answer.fields[base.ORIGIN_HOST], client.host):
                client.last_heard = clock.now()
                self.core.note_counters(client, answer.fields.get(avps.RESTART_COUNTER), None)

        fields = envelope(self.node, client.realm, client.host) | self._origin_fields(client) | notification.to_fields()
        command, fields = as_notified(self.core.settings, fields)
        connection.request(command, fields, _NOTIFICATION_TIMEOUT, on_answer)

    def _advance_model(self) -> None:
        self.core.advance(clock.now())
        self.flush()

    def _check_path(self, client: GcsAsClient) -> None:
        """Send a silent client a heartbeat (5.6.4), and drop all that it holds after a lasting failure (5.6.8)."""
        settings = self.core.settings
        now = clock.now()
        if self.core.clients.get(client.host.lower()) is not client:  # A restart has forgotten this client.
            return
        connection = self._connection_to(client)
        if connection and not self._has_heartbeat(client):  # Without heartbeats, an open connection counts as contact.
            client.last_heard = now
        if now >= client.last_heard + settings.path_failure:
            log.warning("The path to %s has failed: dropping its %d TMGIs", client.host, len(client.leases))
            self.core.drop_all(client)
            return
        next_heartbeat = client.last_heard + settings.heartbeat
        if now >= next_heartbeat:
            next_heartbeat = now + settings.heartbeat
            if connection:
                self._notify(connection, client, GcsNotificationRequest())
        next_check = min(next_heartbeat, client.last_heard + settings.path_failure)
        self._timers.set(client, next_check, partial(self._check_path, client))


def _peer_name(connection: Connection) -> str:
    """Return the peer's Origin-Host for the log, or its IP address if the capabilities exchange did not finish."""
    if remote := connection.peer.remote:
        return remote.host
    address = connection.transport.get_extra_info("peername")
    return address[0] if address else "nowhere"


def _request_kinds(action: GcsActionRequest) -> list[str]:
    """Return the keys under which a GAR is counted: one for each bearer request, or else the GAR's procedure."""
    kinds = [_INDICATION_NAMES.get(request.indication, "other") for request in action.bearers]
    return kinds or [action.procedure]
