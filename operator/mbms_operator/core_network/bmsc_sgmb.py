"""The BM-SC's end of SGmb or Gmb, and of SGi-mb."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

from mbms_operator.api.model import Json
from mbms_operator.core_network.next_hop_sync import NextHopSync, NextHopUnreachableError
from mbms_operator.core_network.node_context import PATIENCE, NodeContext, UdpPort, loopback
from mbms_operator.core_network.wire import sgmb
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.sgmb import GMB, SGMB, GatewayInterface, StartStopIndication
from mbms_operator.core_network.wire.user_plane import SyncFrame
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

_REDIAL = 0.1


@dataclass(slots=True)
class _SgmbSession:
    session_id: str
    session: MbmsSession | None = None
    """None until the gateway has confirmed it."""
    intake: Address | None = None
    packets: int = 0
    octets: int = 0


class BmscSgmbEndpoint:
    def __init__(
        self,
        site: NodeContext,
        server: LabServer,
        interface: GatewayInterface,
        gateway: Address,
        mme_host: str,
        await_coverage: Callable[[], Awaitable[None]],
    ) -> None:
        self.courier = NextHopSync[LabFlow, _SgmbSession](
            site.tasks, self._deliver, partial(self._hang_up, "no answer came")
        )
        self._site = site
        self._server = server
        self._interface = interface
        self._gateway = gateway
        self._mme_host = mme_host
        self._await_coverage = await_coverage
        self._port = UdpPort(loopback(2))
        self._node = LocalNode(server.node.host, server.node.realm, interface.application, server.core.restart_counter)
        self._connection: Connection | None = None
        self._their_counter: int | None = None
        self._has_failed = False
        site.tasks.spawn(f"{interface.name} connection", self._keep_connected())

    def close(self) -> None:
        self._hang_up("the lab is ending")
        self._port.close()

    def put(self, flow: LabFlow, session: MbmsSession | None) -> None:
        self.courier.put(flow, session)
        if session and self._has_failed:
            self.refuse(flow, Diagnostic.SGMB_LASTING_FAILURE)

    def refuse(self, flow: LabFlow, why: Diagnostic) -> None:
        """After the START has been answered."""
        self._site.timers.soon(partial(self._end, [flow], why, BearerEvent.ACTIVATION_FAILED))

    def forward(self, flow: LabFlow, packet: bytes) -> None:
        if (leg := self.courier.legs.get(flow)) and leg.intake:
            frame = SyncFrame(int(100 * clock.wall()), leg.packets, leg.octets, packet).encode()
            leg.packets, leg.octets = leg.packets + 1, leg.octets + len(packet)
            if self._port.send(frame, leg.intake):
                self._site.record("sync", frame, self._port.address, leg.intake, "UDP")

    def restart(self) -> None:
        """It says nothing of what it held. The gateway sees the higher counter."""
        self.courier.forget()
        self._node.state_id = (self._node.state_id or 0) + 1
        self._their_counter = None
        self._hang_up("the BM-SC restarted")

    def settings_changed(self) -> None:
        self._site.timers.set_if_sooner(self, clock.now() + self._site.settings.gateway_heartbeat, self._beat)

    def to_json(self) -> Json:
        return {
            "interface": self._interface.name,
            "connected": self.courier.is_running,
            "sessions": [
                leg.session.to_json() | {"sessionId": leg.session_id, "packets": leg.packets}
                for leg in self.courier.legs.values()
                if leg.session
            ],
        }

    # What its connection asks

    def make_peer(self, connection: Connection) -> Peer:
        self._connection, self._node.host = connection, self._server.node.host
        return Peer(self._node, connection.local_address, clock.now(), initiator=True)

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        timers = self._site.timers
        if state is PeerState.OKAY and connection.peer.remote:
            timers.cancel("SGmb failure")
            self._has_failed = False
            self._note_counter(connection.peer.remote.fields)
            self._beat()
            self.courier.resume()
        elif state is not PeerState.OKAY:
            self.courier.pause()
            timers.set_if_sooner("SGmb failure", clock.now() + self._site.settings.path_failure, self._path_failed)

    def request_received(self, connection: Connection, request: Message) -> None:
        fields, ours = request.fields, sgmb.counter_fields(self._node)
        if request.command is self._interface.termination:
            self._terminated(connection, request)
        elif fields.get(mb2.INDICATION) == StartStopIndication.HEARTBEAT and self._interface is SGMB:
            connection.answer(request, ResultCode.SUCCESS, ours | {mb2.INDICATION: StartStopIndication.HEARTBEAT})
        else:
            connection.answer(request, ResultCode.UNABLE_TO_COMPLY, {base.ERROR_MESSAGE: "only a BM-SC may ask that"})
        self._note_counter(fields)

    def _terminated(self, connection: Connection, request: Message) -> None:
        """TS 29.468 5.3.5: of all that happens behind it, this is what a BM-SC tells the application server."""
        legs, fields = self.courier.legs, request.fields
        if flow := next((it for it, leg in legs.items() if leg.session_id == fields[base.SESSION_ID]), None):
            del legs[flow]
            connection.answer(request, ResultCode.SUCCESS, sgmb.counter_fields(self._node))
            is_media = fields.get(sgmb.DIAGNOSTIC_INFO, 0) & sgmb.USER_PLANE_FAILURE
            self._end([flow], Diagnostic.GATEWAY_USER_PLANE_FAILURE if is_media else Diagnostic.GATEWAY_PERMANENT_ERROR)
        else:
            code = sgmb.GmbResult.UNKNOWN_BEARER_SERVICE if self._interface is GMB else sgmb.UNKNOWN_SESSION_ID
            connection.answer(request, code, sgmb.result_fields(code))

    async def _keep_connected(self) -> None:
        endpoint = Endpoint(self._gateway, source=self._port.address._replace(port=0))
        while True:
            self._connection = None
            with contextlib.suppress(OSError):
                await dial(endpoint, None, lambda: Connection(self))
            if connection := self._connection:
                await connection.closed.wait()
            await asyncio.sleep(0 if connection and connection.peer.remote else _REDIAL)

    def _hang_up(self, reason: str) -> None:
        if self._connection:
            self._connection.abort(reason)

    def _beat(self) -> None:
        self._site.timers.set(self, clock.now() + self._site.settings.gateway_heartbeat, self._beat)
        if self._interface is SGMB and self._connection and self._connection.is_open:
            self._send(self._node.new_session(), {mb2.INDICATION: StartStopIndication.HEARTBEAT}, lambda _: None)

    def _note_counter(self, fields: Fields) -> None:
        known, seen = self._their_counter, sgmb.restart_counter(fields)
        self._their_counter = max(known or 0, seen or 0) or None
        if known and seen and seen > known:
            lost = self.courier.note_loss()
            log.info("BM-SC: the gateway has restarted, and lost %d sessions", len(lost))
            if not self._site.settings.reestablish:
                self._end(lost, Diagnostic.GATEWAY_TRANSIENT_ERROR)
            self.courier.resume()

    def _path_failed(self) -> None:
        log.warning("BM-SC: the path to the gateway has failed: ending %d bearers", len(self.courier.wanted))
        self._has_failed = True
        self._end(list(self.courier.wanted), Diagnostic.SGMB_LASTING_FAILURE)

    def _end(self, flows: Iterable[LabFlow], why: Diagnostic, event: int = BearerEvent.TERMINATED) -> None:
        for flow in flows:
            if flow.lease.flows.get(flow.id) is flow:
                self._server.core.terminate(flow, why, event)
        self._server.flush()

    async def _deliver(self, flow: LabFlow, session: MbmsSession | None) -> None:
        leg = self.courier.legs.get(flow)
        if leg and session and leg.session == session:
            return
        if session:
            await self._await_coverage()
        if leg and leg.session and session and self._interface is SGMB:
            answer = await self._ask(leg, sgmb.session_fields(StartStopIndication.UPDATE, session))
            if is_success(result_code(answer) or 0):
                leg.session = session
                return
        if leg and (leg.session or not session):  # Gmb has no update, so there a change is a stop and a start.
            leg.session, identity = None, {mb2.TMGI: flow.lease.tmgi, mb2.FLOW_ID: flow.id}
            await self._ask(leg, identity | {mb2.INDICATION: StartStopIndication.STOP})
            self.courier.legs.pop(flow, None)
        if session and flow in self.courier.wanted:
            await self._start(flow, session)

    async def _start(self, flow: LabFlow, session: MbmsSession) -> None:
        # One that got no answer is repeated under its Session-Id, which makes it the same session.
        leg = self.courier.legs.setdefault(flow, _SgmbSession(self._node.new_session()))
        fields = sgmb.session_fields(StartStopIndication.START, session)
        fields |= {sgmb.MME_ADDRESS: [self._mme_host], sgmb.PORT_INDICATOR: sgmb.PORT_REQUIRED}
        if self._interface is GMB:
            fields[sgmb.SERVICE_TYPE] = sgmb.BROADCAST
        else:
            fields[sgmb.ACCESS_INDICATOR] = sgmb.E_UTRAN
            fields[sgmb.FLAGS] = sgmb.REESTABLISHMENT if flow in self.courier.started_before else None
        answer = await self._ask(leg, fields)
        self.courier.started_before.discard(flow)
        if is_success(code := result_code(answer) or 0):
            host, port = answer.get(sgmb.GATEWAY_ADDRESS), answer.get(sgmb.GATEWAY_PORT)
            leg.session, leg.intake = session, Address(host, port) if host and port else None
            return
        log.info("BM-SC: the gateway refused %s with %s", session, result_name(code))
        self.courier.legs.pop(flow, None)
        is_full = code == ResultCode.RESOURCES_EXCEEDED
        why = Diagnostic.GATEWAY_NOT_ESTABLISHED if is_full else Diagnostic.GATEWAY_PERMANENT_ERROR
        self._end([flow], why, BearerEvent.ACTIVATION_FAILED)

    async def _ask(self, leg: _SgmbSession, fields: Fields) -> Fields:
        answer: asyncio.Future[Fields] = asyncio.Future()
        self._send(leg.session_id, fields, lambda it: None if answer.done() else answer.set_result(it))
        return await answer

    def _send(self, session_id: str, fields: Fields, on_answer: Callable[[Fields], None]) -> None:
        connection = self._connection
        if not (connection and connection.is_open and (remote := connection.peer.remote)):
            raise NextHopUnreachableError

        def answered(answer: Message | NoAnswer) -> None:
            if isinstance(answer, NoAnswer):
                connection.abort(answer.reason)  # That pauses the courier, and so ends its wait.
            else:
                self._note_counter(answer.fields)
                on_answer(answer.fields)

        envelope = sgmb.addressed(self._node, session_id, remote.host, remote.realm)
        connection.request(self._interface.re_auth, envelope | fields, PATIENCE, answered)
