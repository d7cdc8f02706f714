"""This module is the lab BM-SC's end of its interfaces to the MBMS gateway.

`CoreNetwork` hands it every flow that becomes active, changes or ends on MB2. It signals the flow's session on SGmb or
Gmb, and sends the flow's media on SGi-mb. The BM-SC has already answered on MB2 by then, so a failure at the gateway
reaches the application server as a notification that ends the bearer.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

from mbms_operator.api.model import Json
from mbms_operator.core_network.next_hop_sync import NextHopSync, NextHopUnreachableError
from mbms_operator.core_network.node_context import (
    ANSWER_TIMEOUT,
    BMSC_OCTET,
    DELAYED_START_TIMEOUT,
    REDIAL_SECONDS,
    NodeContext,
    UdpPort,
    loopback_host,
)
from mbms_operator.core_network.wire import sgmb
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.sgmb import GMB, SGMB, GatewayInterface, StartStopIndication
from mbms_operator.core_network.wire.user_plane import SYNC_TICKS_PER_SECOND, SyncFrame
from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode, result_code
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import Connection, NoAnswer
from mbms_operator.diameter.errors import ResultCode, is_success, result_name
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.peer import Peer, PeerState
from mbms_operator.diameter.transport import Endpoint, dial
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2 import dictionary as mb2
from mbms_operator.mb2.results import BearerEvent, Diagnostic
from mbms_operator.support import clock
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)

_HEARTBEAT_TIMER = "SGmb heartbeat"
_PATH_FAILURE_TIMER = "SGmb failure"


@dataclass(slots=True)
class _SgmbSession:
    """This is the Diameter session that carries one flow to the gateway."""

    session_id: str
    confirmed: MbmsSession | None = None
    """The gateway has confirmed these values. They are None while a start or a stop is unanswered."""
    media_address: Address | None = None
    """The gateway receives the flow's media here, if it has opened a port."""
    packets: int = 0
    octets: int = 0
    unsent: int = 0
    """The kernel has refused this many frames."""
    earlier_overruns: int = 0
    """The flow's port had dropped this many datagrams before the session began."""


class BmscSgmbEndpoint:
    """Keep a connection to the gateway, and keep the gateway's sessions in line with the BM-SC's flows.

    Before it starts or updates a session, the endpoint awaits `wait_for_coverage`. An MCE may just have taken on the
    session's service area, and the MME offers a session only to the MCEs that it knows to serve that area.
    """

    def __init__(
        self,
        context: NodeContext,
        server: LabServer,
        interface: GatewayInterface,
        gateway: Address,
        mme_host: str,
        wait_for_coverage: Callable[[], Awaitable[None]],
    ) -> None:
        self.sync: NextHopSync[LabFlow, _SgmbSession] = NextHopSync(context.tasks, self)
        self._context = context
        self._server = server
        self._interface = interface
        self._gateway = gateway
        self._mme_host = mme_host
        self._wait_for_coverage = wait_for_coverage
        self._media_port = UdpPort(loopback_host(BMSC_OCTET))
        self._node = LocalNode(server.node.host, server.node.realm, interface.application, server.core.restart_counter)
        self._connection: Connection | None = None
        self._gateway_counter: int | None = None
        """This is the highest restart counter that the gateway has sent."""
        self._has_path_failed = False
        context.tasks.spawn(f"{interface.name} connection", self._keep_connected())

    def close(self) -> None:
        self._disconnect("the lab is ending")
        self._media_port.close()

    def set_session(self, flow: LabFlow, session: MbmsSession | None) -> None:
        """Start or update the flow's session, or stop it if `session` is None."""
        self.sync.set_session(flow, session)
        if session and self._has_path_failed:
            self.fail_activation(flow, Diagnostic.SGMB_LASTING_FAILURE)

    def fail_activation(self, flow: LabFlow, diagnostic: Diagnostic) -> None:
        """End the flow in the next turn of the event loop, so that the answer to its START leaves first."""
        self._context.timers.soon(partial(self._end_flows, [flow], diagnostic, BearerEvent.ACTIVATION_FAILED))

    def forward(self, flow: LabFlow, packet: bytes) -> None:
        """Send a media packet to the gateway in a SYNC frame, or drop it if the gateway has no port for the flow."""
        sgmb_session = self.sync.remote.get(flow)
        if not sgmb_session or not sgmb_session.media_address:
            return
        ticks = int(SYNC_TICKS_PER_SECOND * clock.wall())
        # What the kernel dropped on MB2-U takes up packet numbers too, so that a handset counts it as missed.
        number = sgmb_session.packets + flow.overruns - sgmb_session.earlier_overruns
        frame = SyncFrame(ticks, number, sgmb_session.octets, packet).encode()
        sgmb_session.packets += 1
        sgmb_session.octets += len(packet)
        was_sent = self._media_port.send(frame, sgmb_session.media_address)
        if was_sent:
            self._context.record("sync", frame, self._media_port.address, sgmb_session.media_address, "UDP")
        else:
            sgmb_session.unsent += 1

    def restart(self) -> None:
        """Forget all sessions without stopping them. The gateway stops them when it sees the higher restart counter."""
        self.sync.clear()
        self._node.state_id = (self._node.state_id or 0) + 1
        self._gateway_counter = None
        self._disconnect("the BM-SC restarted")

    def settings_changed(self) -> None:
        """Bring the next heartbeat forward if the interval has become shorter."""
        due = clock.now() + self._context.settings.gateway_heartbeat
        self._context.timers.set_if_sooner(_HEARTBEAT_TIMER, due, self._send_heartbeat)

    def to_json(self) -> Json:
        sessions = [
            sgmb_session.confirmed.to_json()
            | {"sessionId": sgmb_session.session_id, "packets": sgmb_session.packets, "unsent": sgmb_session.unsent}
            for sgmb_session in self.sync.remote.values()
            if sgmb_session.confirmed
        ]
        return {"interface": self._interface.name, "connected": self.sync.is_running, "sessions": sessions}

    # These methods implement ConnectionOwner.

    def make_peer(self, connection: Connection) -> Peer:
        self._connection = connection
        self._node.host = self._server.node.host
        return Peer(self._node, connection.local_address, clock.now(), initiator=True)

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        timers = self._context.timers
        if state is not PeerState.OKAY:
            self.sync.pause()
            deadline = clock.now() + self._context.settings.path_failure
            timers.set_if_sooner(_PATH_FAILURE_TIMER, deadline, self._path_failed)
        elif connection.peer.remote:
            timers.cancel(_PATH_FAILURE_TIMER)
            self._has_path_failed = False
            self._check_restart_counter(connection.peer.remote.fields)
            self._send_heartbeat()
            self.sync.resume()

    def request_received(self, connection: Connection, request: Message) -> None:
        fields = request.fields
        if request.command is self._interface.termination:
            self._handle_termination(connection, request)
        elif fields.get(mb2.INDICATION) == StartStopIndication.HEARTBEAT and self._interface is SGMB:
            heartbeat = sgmb.counter_fields(self._node) | {mb2.INDICATION: StartStopIndication.HEARTBEAT}
            connection.answer(request, ResultCode.SUCCESS, heartbeat)
        else:
            connection.answer(request, ResultCode.UNABLE_TO_COMPLY, {base.ERROR_MESSAGE: "only a BM-SC may ask that"})
        self._check_restart_counter(fields)

    # These methods implement NextHopSyncOwner.

    async def deliver(self, flow: LabFlow, session: MbmsSession | None) -> None:
        """Bring one session at the gateway up to date.

        A change becomes a stop and a start on Gmb, which has no update, and also if the gateway refuses the update.
        """
        sgmb_session = self.sync.remote.get(flow)
        if not session:
            if sgmb_session:
                await self._stop(flow, sgmb_session)
            return
        if sgmb_session and sgmb_session.confirmed == session:
            return
        await self._wait_for_coverage()
        if sgmb_session and sgmb_session.confirmed:
            if self._interface is SGMB:
                answer = await self._ask(sgmb_session, sgmb.session_fields(StartStopIndication.UPDATE, session))
                if is_success(result_code(answer) or 0):
                    sgmb_session.confirmed = session
                    return
            await self._stop(flow, sgmb_session)
        # The flow may have ended during one of the waits above.
        if flow in self.sync.desired:
            await self._start(flow, session)

    def next_hop_unreachable(self) -> None:
        self._disconnect("no answer came")

    # These methods send requests.

    async def _start(self, flow: LabFlow, session: MbmsSession) -> None:
        # A start that got no answer is repeated under its Session-Id, so that the gateway sees the same session.
        new_session = _SgmbSession(self._node.new_session(), earlier_overruns=flow.overruns)
        sgmb_session = self.sync.remote.setdefault(flow, new_session)
        timeout = DELAYED_START_TIMEOUT if self._context.settings.delayed_response else ANSWER_TIMEOUT
        answer = await self._ask(sgmb_session, self._start_fields(flow, session), timeout)
        self.sync.to_reestablish.discard(flow)
        code = result_code(answer) or 0
        if is_success(code):
            host = answer.get(sgmb.GATEWAY_ADDRESS)
            port = answer.get(sgmb.GATEWAY_PORT)
            sgmb_session.confirmed = session
            sgmb_session.media_address = Address(host, port) if host and port else None
            if flow.awaits_gateway and flow in self.sync.desired:
                self._server.core.announce_activation(flow)
                self._server.flush()
            return
        log.info("BM-SC: the gateway refused %s with %s", session, result_name(code))
        self.sync.remote.pop(flow, None)
        lacks_resources = code == ResultCode.RESOURCES_EXCEEDED
        diagnostic = Diagnostic.GATEWAY_NOT_ESTABLISHED if lacks_resources else Diagnostic.GATEWAY_PERMANENT_ERROR
        self._end_flows([flow], diagnostic, BearerEvent.ACTIVATION_FAILED)

    def _start_fields(self, flow: LabFlow, session: MbmsSession) -> Fields:
        fields = sgmb.session_fields(StartStopIndication.START, session)
        fields |= {sgmb.MME_ADDRESS: [self._mme_host], sgmb.PORT_INDICATOR: sgmb.PORT_REQUIRED}
        if self._interface is GMB:
            fields[sgmb.SERVICE_TYPE] = sgmb.BROADCAST
        else:
            fields[sgmb.ACCESS_INDICATOR] = sgmb.E_UTRAN
            fields[sgmb.FLAGS] = sgmb.REESTABLISHMENT if flow in self.sync.to_reestablish else None
        return fields

    async def _stop(self, flow: LabFlow, sgmb_session: _SgmbSession) -> None:
        sgmb_session.confirmed = None
        fields = {mb2.TMGI: flow.lease.tmgi, mb2.FLOW_ID: flow.id, mb2.INDICATION: StartStopIndication.STOP}
        await self._ask(sgmb_session, fields)
        self.sync.remote.pop(flow, None)

    def _send_heartbeat(self) -> None:
        """Schedule the next heartbeat, and send one if the connection is open. Gmb has no heartbeat."""
        due = clock.now() + self._context.settings.gateway_heartbeat
        self._context.timers.set(_HEARTBEAT_TIMER, due, self._send_heartbeat)
        if self._interface is SGMB and self._connection and self._connection.is_open:
            self._send(self._node.new_session(), {mb2.INDICATION: StartStopIndication.HEARTBEAT}, lambda _: None)

    async def _ask(self, sgmb_session: _SgmbSession, fields: Fields, timeout: float = ANSWER_TIMEOUT) -> Fields:
        """Send a Re-Auth-Request and return its answer. If no answer comes, the calling task is cancelled."""
        answer: asyncio.Future[Fields] = asyncio.Future()

        def resolve(answer_fields: Fields) -> None:
            if not answer.done():
                answer.set_result(answer_fields)

        self._send(sgmb_session.session_id, fields, resolve, timeout)
        return await answer

    def _send(
        self, session_id: str, fields: Fields, on_answer: Callable[[Fields], None], timeout: float = ANSWER_TIMEOUT
    ) -> None:
        """Send a Re-Auth-Request, or raise NextHopUnreachableError if the connection is not open."""
        connection = self._connection
        if not connection or not connection.is_open or not connection.peer.remote:
            raise NextHopUnreachableError
        gateway = connection.peer.remote

        def handle_answer(answer: Message | NoAnswer) -> None:
            if isinstance(answer, NoAnswer):
                # The end of the connection pauses the sync, which cancels the delivery that awaits this answer.
                connection.abort(answer.reason)
            else:
                self._check_restart_counter(answer.fields)
                on_answer(answer.fields)

        common_fields = sgmb.request_fields(self._node, session_id, gateway.host, gateway.realm)
        connection.request(self._interface.re_auth, common_fields | fields, timeout, handle_answer)

    # These methods keep the connection, and handle the gateway's failures.

    async def _keep_connected(self) -> None:
        endpoint = Endpoint(self._gateway, source=self._media_port.address._replace(port=0))
        while True:
            self._connection = None
            with contextlib.suppress(OSError):
                await dial(endpoint, None, lambda: Connection(self))
            connection = self._connection  # `make_peer` has set it if the dialling succeeded.
            if connection:
                await connection.closed.wait()
            was_established = connection and connection.peer.remote
            if connection and was_established:
                log.info("BM-SC: the connection to the gateway is closed: %s", connection.peer.close_reason)
            await asyncio.sleep(0 if was_established else REDIAL_SECONDS)

    def _disconnect(self, reason: str) -> None:
        if self._connection:
            self._connection.abort(reason)

    def _handle_termination(self, connection: Connection, request: Message) -> None:
        """End the bearer whose session the gateway has terminated.

        Of the events behind the BM-SC, this is the one that it reports to the application server (TS 29.468 5.3.5).
        """
        flow = self._flow_of(request.fields[base.SESSION_ID])
        if not flow:
            code = sgmb.GmbResult.UNKNOWN_BEARER_SERVICE if self._interface is GMB else sgmb.UNKNOWN_SESSION_ID
            connection.answer(request, code, sgmb.result_fields(code))
            return
        del self.sync.remote[flow]
        connection.answer(request, ResultCode.SUCCESS, sgmb.counter_fields(self._node))
        if request.fields.get(sgmb.DIAGNOSTIC_INFO, 0) & sgmb.USER_PLANE_FAILURE:
            self._end_flows([flow], Diagnostic.GATEWAY_USER_PLANE_FAILURE)
        else:
            self._end_flows([flow], Diagnostic.GATEWAY_PERMANENT_ERROR)

    def _flow_of(self, session_id: str) -> LabFlow | None:
        for flow, sgmb_session in self.sync.remote.items():
            if sgmb_session.session_id == session_id:
                return flow
        return None

    def _check_restart_counter(self, fields: Fields) -> None:
        """Store the gateway's restart counter. If it has risen, start the lost sessions again or end their bearers."""
        known = self._gateway_counter
        seen = sgmb.restart_counter(fields)
        self._gateway_counter = max(known or 0, seen or 0) or None
        if known and seen and seen > known:
            lost = self.sync.next_hop_restarted()
            log.info("BM-SC: the gateway has restarted, and lost %d sessions", len(lost))
            if not self._context.settings.reestablish:
                self._end_flows(lost, Diagnostic.GATEWAY_TRANSIENT_ERROR)
            self.sync.resume()

    def _path_failed(self) -> None:
        """End all bearers, because the gateway has been unreachable for the `pathFailure` time."""
        log.warning("BM-SC: the path to the gateway has failed: ending %d bearers", len(self.sync.desired))
        self._has_path_failed = True
        self._end_flows(list(self.sync.desired), Diagnostic.SGMB_LASTING_FAILURE)

    def _end_flows(self, flows: Iterable[LabFlow], diagnostic: Diagnostic, event: int = BearerEvent.TERMINATED) -> None:
        """End those of the flows that still exist, and notify their application servers."""
        for flow in flows:
            still_exists = flow.lease.flows.get(flow.id) is flow
            if still_exists:
                self._server.core.terminate(flow, diagnostic, event)
        self._server.flush()
