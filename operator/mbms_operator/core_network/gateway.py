"""The MBMS gateway: sessions come from the BM-SC and go to the MME, and media goes to the base stations."""

import itertools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.core_network.gateway_sm import GatewaySmEndpoint
from mbms_operator.core_network.node_context import PATIENCE, NodeContext, NodePowerSwitch, UdpPort, loopback
from mbms_operator.core_network.wire import sgmb
from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.core_network.wire.sgmb import GMB, GatewayInterface, GmbResult, StartStopIndication
from mbms_operator.core_network.wire.user_plane import M1_PORT, tunnelled
from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import Connection
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.peer import Peer, PeerState
from mbms_operator.mb2 import dictionary as mb2
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support import clock
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)

Answer = Callable[[int, Fields], None]


@dataclass(slots=True)
class _GatewaySession:
    teid: int
    session: MbmsSession
    port: UdpPort | None = None
    packets: int = 0
    is_confirmed: bool = False


class MbmsGateway:
    def __init__(
        self,
        site: NodeContext,
        interface: GatewayInterface,
        mme: Address,
        base_stations: Callable[[], Iterable[Address]] | None,
        is_served: Callable[[int], bool],
    ) -> None:
        """Without `base_stations` it opens no port for media."""
        self.host = loopback(3)
        self.power = NodePowerSwitch(site)
        self.sm = GatewaySmEndpoint(site, self.host, mme, self._refused)
        self._site = site
        self._interface = interface
        self._base_stations = base_stations
        self._is_served = is_served
        realm = site.settings.realm
        self._node = LocalNode(f"mbms-gw.{realm}", realm, interface.application, int(clock.wall()) % 2**31)
        self._m1 = UdpPort(self.host)
        self._connections: dict[Connection, None] = {}
        self._bmsc_counter = 0
        self._sessions: dict[str, _GatewaySession] = {}
        self._teids = itertools.count(1)

    def accept(self) -> Connection:
        return Connection(self)

    def close(self) -> None:
        self._lose_everything()
        self._m1.close()
        self.sm.close()

    def restart(self, down_for: float) -> None:
        log.info("Gateway: restarting")
        self._lose_everything()
        self._node.state_id = (self._node.state_id or 0) + 1
        self.power.cycle(down_for, self.sm.switch_on)

    def terminate(self, tmgi: Tmgi, flow_id: int) -> bool:
        """As when its user plane fails. False if it has no such session, or no way to tell the BM-SC."""
        found = (key for key, it in self._sessions.items() if it.session[:2] == (tmgi, flow_id))
        return self._terminate(next(found, None), None if self._interface is GMB else sgmb.USER_PLANE_FAILURE)

    def to_json(self) -> Json:
        sessions = [
            it.session.to_json()
            | without_empty({"port": it.port and it.port.address.port, "packets": it.packets})
            | {"atMme": self.sm.is_held(it.teid)}
            for it in self._sessions.values()
        ]
        return {"up": self.power.is_on, "restartCounter": self._node.state_id, "sessions": sessions}

    # What its connections ask

    def make_peer(self, connection: Connection) -> Peer:
        self._connections[connection] = None
        connection.tap = self._site.trace.tap(connection.transport) if self._site.trace else None
        return Peer(self._node, connection.local_address, clock.now(), initiator=False)

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        if state is PeerState.CLOSED:
            del self._connections[connection]
        elif state is PeerState.OKAY and connection.peer.remote:
            self._note_counter(connection.peer.remote.fields)

    def request_received(self, connection: Connection, request: Message) -> None:
        def answer(code: int, more: Fields) -> None:
            echoed = {mb2.INDICATION: indication} | sgmb.counter_fields(self._node)
            connection.answer(request, code, echoed | sgmb.result_fields(code) | more)

        fields, is_gmb = request.fields, self._interface is GMB
        self._note_counter(fields)
        indication, held = fields.get(mb2.INDICATION), self._sessions.get(fields[base.SESSION_ID])
        is_abort = request.command is self._interface.abort
        if request.command is self._interface.termination:
            answer(ResultCode.UNABLE_TO_COMPLY, {base.ERROR_MESSAGE: "only a gateway may ask that"})
        elif indication is None and not is_abort:
            answer(ResultCode.MISSING_AVP, {base.FAILED_AVP: [mb2.INDICATION.example()]})
        elif not is_abort and indication not in (
            (StartStopIndication.START, StartStopIndication.STOP) if is_gmb else tuple(StartStopIndication)
        ):
            answer(ResultCode.INVALID_AVP_VALUE, {base.FAILED_AVP: [mb2.INDICATION.encode(indication)]})
        elif not sgmb.has_usable_qos(fields):
            answer(ResultCode.INVALID_AVP_VALUE, {base.ERROR_MESSAGE: "the QCI or the priority is out of range"})
        elif indication == StartStopIndication.HEARTBEAT:
            answer(ResultCode.SUCCESS, {})
        elif indication == StartStopIndication.START:
            self._start(fields, answer)
        elif not held:
            answer(GmbResult.STOP_INDICATION if is_gmb and not is_abort else sgmb.UNKNOWN_SESSION_ID, {})
        elif indication == StartStopIndication.UPDATE:
            held.session = sgmb.read_session(fields, held.session)
            answer(ResultCode.SUCCESS, {})
            self.sm.courier.put(held.teid, held.session)
        else:
            answer(ResultCode.SUCCESS, {})
            self._release(fields[base.SESSION_ID])

    def _refusal(self, fields: Fields) -> tuple[int, Fields] | None:
        is_gmb = self._interface is GMB
        if missing := [it.example() for it in (mb2.TMGI, mb2.SERVICE_AREA, mb2.QOS_INFORMATION) if it not in fields]:
            return GmbResult.START_INDICATION if is_gmb else ResultCode.MISSING_AVP, {base.FAILED_AVP: missing}
        if fields.get(sgmb.SERVICE_TYPE, sgmb.BROADCAST) != sgmb.BROADCAST:
            return ResultCode.UNABLE_TO_COMPLY, {base.ERROR_MESSAGE: "LTE has no multicast mode"}
        if is_gmb and not any(map(self._is_served, fields[mb2.SERVICE_AREA])):
            return GmbResult.SERVICE_AREA, {}
        return None

    def _start(self, fields: Fields, answer: Answer) -> None:
        if refusal := self._refusal(fields):
            answer(*refusal)
            return
        session_id, session, teid = fields[base.SESSION_ID], sgmb.read_session(fields), next(self._teids)
        self._release(session_id)
        group = ".".join(map(str, (232, *teid.to_bytes(4)[1:])))
        tunnel = session.tunnel or M1Tunnel(group, self.host, teid)
        held = _GatewaySession(teid, session._replace(tunnel=tunnel))
        if self._base_stations and not session.tunnel:  # A local entity feeds the tunnel that it named.
            try:
                held.port = UdpPort(self.host, partial(self._distribute, held, tunnel))
            except OSError as error:
                answer(ResultCode.RESOURCES_EXCEEDED, {base.ERROR_MESSAGE: f"there is no port: {error.strerror}"})
                return
        self._sessions[session_id] = held

        def conclude() -> None:
            if self.sm.was_refused(teid):
                self._release(session_id)
                answer(ResultCode.RESOURCES_EXCEEDED, {base.ERROR_MESSAGE: "no MCE has admitted it"})
            else:
                held.is_confirmed, port = True, held.port and held.port.address.port
                answer(ResultCode.SUCCESS, {sgmb.GATEWAY_ADDRESS: self.host, sgmb.GATEWAY_PORT: port})

        if not (waits := self._site.settings.delayed_response):
            conclude()
        is_again = bool(fields.get(sgmb.FLAGS, 0) & sgmb.REESTABLISHMENT)
        self.sm.courier.put(teid, held.session, conclude if waits else None, is_again=is_again)

    def _distribute(self, held: _GatewaySession, tunnel: M1Tunnel, frame: bytes, _: Address) -> None:
        """Loopback need not have multicast, so each base station gets a copy."""
        assert self._base_stations
        datagram = tunnelled(tunnel.teid, frame)
        if [it for it in self._base_stations() if self._m1.send(datagram, it)]:
            held.packets += 1
            self._site.record("gtp", datagram, self._m1.address, Address(tunnel.group, M1_PORT), "UDP")

    def _refused(self, teid: int) -> None:
        """Once the BM-SC has its answer, as when the MME has restarted, only a termination can tell it."""
        found = (key for key, it in self._sessions.items() if it.teid == teid and it.is_confirmed)
        self._terminate(next(found, None), None)

    def _terminate(self, session_id: str | None, diagnostic: int | None) -> bool:
        connection = next((it for it in self._connections if it.is_open), None)
        if not (session_id and connection and (remote := connection.peer.remote)):
            return False
        self._release(session_id)
        fields = sgmb.addressed(self._node, session_id, remote.host, remote.realm)
        fields |= {sgmb.TERMINATION_CAUSE: sgmb.ADMINISTRATIVE, sgmb.DIAGNOSTIC_INFO: diagnostic}
        connection.request(self._interface.termination, fields, PATIENCE, lambda _: None)
        return True

    def _release(self, session_id: str) -> None:
        if held := self._sessions.pop(session_id, None):
            if held.port:
                held.port.close()
            self.sm.courier.put(held.teid, None)

    def _note_counter(self, fields: Fields) -> None:
        """It serves one BM-SC, whose mate may take over under another name."""
        known, seen = self._bmsc_counter, sgmb.restart_counter(fields) or 0
        self._bmsc_counter = max(known, seen)
        if known and seen > known:
            log.info("Gateway: the BM-SC has restarted: stopping its %d sessions", len(self._sessions))
            for session_id in list(self._sessions):
                self._release(session_id)

    def _lose_everything(self) -> None:
        self.sm.switch_off()
        for connection in list(self._connections):
            connection.abort("the gateway restarted")
        for session_id in list(self._sessions):
            self._release(session_id)
        self._bmsc_counter = 0
