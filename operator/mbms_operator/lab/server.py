"""The lab BM-SC on Diameter connections: answers, notifications, heartbeats and restarts."""

import asyncio
import logging
from collections import Counter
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

_NOTICES_PER_REQUEST = 500
_PATIENCE = 5.0


class LabServer:
    def __init__(self, core: BmscModel, trace: PcapTrace | None = None) -> None:
        self.core = core
        self.trace = trace
        self.node = LocalNode(
            core.settings.host, core.settings.realm, avps.MB2C, core.restart_counter, "mbms-operator lab"
        )
        self.connections: dict[Connection, None] = {}
        self.requests: Counter[str] = Counter()
        """How many of each request have come, counting each bearer request by itself."""
        self._routes: dict[GcsAsClient, dict[Connection, None]] = {}
        self._timers = DeadlineTimers()
        self._working_until = 0.0
        self._broken: set[str] = set()
        self._leaving: dict[Connection, bool] = {}
        self._reopening: dict[Connection, float] = {}

    def accept(self) -> asyncio.Protocol:
        return Connection(self)

    def close(self) -> None:
        self._timers.close()
        self.disconnect()

    def disconnect(self, cause: DisconnectCause | None = None) -> None:
        """With a cause, by a DPR."""
        for connection in list(self.connections):
            if cause is None:
                connection.abort("the lab dropped the connection")
            else:
                self._leaving[connection] = True
                connection.disconnect(cause)

    def restart(self, *, keep_connections: bool = False, keep_state: bool = False, host: str | None = None) -> None:
        """Keeping the connections is how a restart looks from behind an agent. With `host`, a mate takes over."""
        known = [client for client in self.core.clients.values() if self._connection_to(client)]
        keep_connections |= self.core.settings.front is not None
        if keep_state:
            self.core.restart_counter += 1
        else:
            self.core.restart()
            self._working_until = 0.0
        settings = self.core.settings
        if host := host or settings.mate:
            self.node.host = host
            self.core.settings = settings.model_copy(update={"host": host, "mate": settings.mate and settings.host})
        self.node.state_id = self.core.restart_counter
        log.info("Restarted, with Restart-Counter %d", self.core.restart_counter)
        routes, self._routes = self._routes, self._routes if keep_state else {}
        if not keep_connections:
            self.disconnect()
            self._broken.clear()
        for client in known if keep_connections else ():
            if self._has_heartbeat(client):
                self._send(next(reversed(routes[client])), client, GcsNotificationRequest())

    def flush(self) -> None:
        """Send what the core has to tell. What cannot be sent now is lost, as at a real BM-SC."""
        for client in self.core.clients.values():
            expired, notices, client.expired, client.notices = client.expired, client.notices, [], []
            for start in range(0, max(len(expired), len(notices)), _NOTICES_PER_REQUEST):
                part = slice(start, start + _NOTICES_PER_REQUEST)
                if connection := self._connection_to(client):
                    self._send(connection, client, GcsNotificationRequest(tuple(expired[part]), tuple(notices[part])))
        self._timers.set_if_sooner("core", self.core.deadline, self._advance)

    def make_peer(self, connection: Connection) -> Peer:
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
        check_peer_name(connection.transport, remote.host)
        rule = self.core.settings.second_connection
        earlier = [it for it in self.connections if it.peer.remote and same_name(it.peer.remote.host, remote.host)]
        if earlier and rule == "Refuse":  # RFC 6733 5.6
            raise DiameterError(ResultCode.ELECTION_LOST, f"{remote.host} is connected already")
        for other in earlier if rule == "Replace" else ():
            other.abort("a newer connection from that host took its place")

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        remote = connection.peer.remote
        if state is PeerState.CLOSED:
            del self.connections[connection]
            self._reopening.pop(connection, None)
            left = self._leaving.pop(connection, False)
            if remote and self.core.settings.reopen and connection.peer.disconnect_cause is None and not left:
                self._broken.add(remote.host)
            who = remote.host if remote else (connection.transport.get_extra_info("peername") or ["nowhere"])[0]
            # A TCP probe connects and leaves without a word.
            level = logging.INFO if connection.has_received else logging.DEBUG
            log.log(level, "Connection from %s ended: %s", who, connection.peer.close_reason)
            for client, connections in self._routes.items():
                if connections.pop(connection, False) is None:
                    client.last_heard = clock.now()
        elif state is PeerState.OKAY and remote:
            if remote.host in self._broken:
                self._broken.remove(remote.host)
                self._reopening[connection] = clock.now() + self.core.settings.reopen
            if known := self.core.clients.get(remote.host.lower()):
                self._routes.setdefault(known, {})[connection] = None

    def request_received(self, connection: Connection, request: Message) -> None:
        fields, core, settings = request.fields, self.core, self.core.settings
        if self._is_reopening(connection):
            self.requests["discarded"] += 1
            return
        if code := self._protocol_error(request):
            is_agents = settings.front and (settings.front_error or code != ResultCode.TOO_BUSY)
            connection.answer(request, code, (agent_of(settings) if is_agents else self.node).origin())
            return
        now = clock.now()
        core.advance(now)
        # 5.2.1: behind agents, the first Route-Record names the application server.
        client = core.client(
            fields.get(base.ROUTE_RECORD, [fields[base.ORIGIN_HOST]])[0], fields[base.ORIGIN_REALM], now
        )
        client.features = read_features(fields) or NO_FEATURES
        routes = self._routes.setdefault(client, {})
        routes.pop(connection, None)
        routes[connection] = None
        counter = fields.get(avps.RESTART_COUNTER) if self._has_heartbeat(client) else None
        core.note_counters(client, counter, fields.get(base.ORIGIN_STATE_ID))
        action = GcsActionRequest.from_fields(fields)
        self.requests.update(_kinds_of(action))
        if action.release_all and settings.release_all_error:
            refusal = self._about_us(client) | feature_fields(settings.features())
            connection.answer(request, settings.release_all_error, refusal)
            return
        reply = GarProcessor(core, client, now, clock.wall()).carry_out(
            action, allocates=avps.ALLOCATION_REQUEST in fields
        )
        answer = self._about_us(client) | feature_fields(settings.features()) | reply.to_fields()
        request, answer = as_answered(settings, request, answer)
        send = partial(connection.answer, request, ResultCode.SUCCESS, answer)
        starts = sum(it.indication == StartStopIndication.START for it in action.bearers)
        # The least step keeps answers that wait together in order.
        self._working_until = (
            max(now, self._working_until and self._working_until + 1e-9) + starts * settings.start_delay
        )
        if (due := self._working_until + settings.answer_delay) > now + 1e-6:
            self._timers.set(object(), due, send)
        else:
            send()
        self._timers.set_if_sooner(
            client, now + min(settings.heartbeat, settings.path_failure), partial(self._check, client)
        )
        self.flush()

    def _is_reopening(self, connection: Connection) -> bool:
        return clock.now() < self._reopening.get(connection, 0.0)

    def _protocol_error(self, request: Message) -> int | None:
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
        return Feature.HEARTBEAT in self.core.settings.features() & client.features

    def _about_us(self, client: GcsAsClient) -> Fields:
        fields = self.node.origin()
        fields[avps.RESTART_COUNTER] = self.core.restart_counter if self._has_heartbeat(client) else None
        if (percent := self.core.settings.load_percent) is not None:
            headroom = base.IDLE_LOAD * (100 - percent) // 100
            fields[base.LOAD] = [{base.LOAD_TYPE: 0, base.LOAD_VALUE: headroom, base.SOURCE_ID: self.node.host}]
        return fields

    def _connection_to(self, client: GcsAsClient) -> Connection | None:
        connections = () if self.core.settings.front_error else reversed(self._routes.get(client, {}))
        return next((it for it in connections if it.is_open and not self._is_reopening(it)), None)

    def _send(self, connection: Connection, client: GcsAsClient, notification: GcsNotificationRequest) -> None:
        def answered(answer: Message | NoAnswer) -> None:
            if isinstance(answer, Message) and same_name(answer.fields[base.ORIGIN_HOST], client.host):
                client.last_heard = clock.now()
                self.core.note_counters(client, answer.fields.get(avps.RESTART_COUNTER), None)

        fields = envelope(self.node, client.realm, client.host) | self._about_us(client) | notification.to_fields()
        connection.request(*as_notified(self.core.settings, fields), _PATIENCE, answered)

    def _advance(self) -> None:
        self.core.advance(clock.now())
        self.flush()

    def _check(self, client: GcsAsClient) -> None:
        """5.6.4 and 5.6.8: a heartbeat after silence, and the end of everything after a lasting failure."""
        settings, now = self.core.settings, clock.now()
        if self.core.clients.get(client.host.lower()) is not client:
            return
        connection = self._connection_to(client)
        if connection and not self._has_heartbeat(client):
            client.last_heard = now
        if now >= client.last_heard + settings.path_failure:
            log.warning("The path to %s has failed: dropping its %d TMGIs", client.host, len(client.leases))
            self.core.drop_all(client)
            return
        next_beat = client.last_heard + settings.heartbeat
        if now >= next_beat:
            next_beat = now + settings.heartbeat
            if connection:
                self._send(connection, client, GcsNotificationRequest())
        self._timers.set(
            client, min(next_beat, client.last_heard + settings.path_failure), partial(self._check, client)
        )


def _kinds_of(action: GcsActionRequest) -> list[str]:
    names = {indication.value: indication.name.lower() for indication in StartStopIndication}
    return [names.get(request.indication, "other") for request in action.bearers] or [action.procedure]
