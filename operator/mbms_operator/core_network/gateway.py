"""This module is the lab's MBMS gateway, which `run_network` puts between the BM-SC and the MME.

The gateway accepts sessions from the BM-SC on SGmb or Gmb, chooses an M1 tunnel for each, and passes them to the MME
through `GatewaySmEndpoint`. It also opens a UDP port for each session's media, and copies that media to the base
stations. It answers the BM-SC before it asks the MME, unless the setting `delayedResponse` is on (TS 23.246 8.3.2).
"""

import itertools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.core_network.gateway_sm import GatewaySmEndpoint
from mbms_operator.core_network.node_context import (
    ANSWER_TIMEOUT,
    GATEWAY_OCTET,
    NodeContext,
    NodePowerSwitch,
    UdpPort,
    loopback_host,
)
from mbms_operator.core_network.wire import sgmb
from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.core_network.wire.sgmb import GMB, GatewayInterface, GmbResult, StartStopIndication
from mbms_operator.core_network.wire.user_plane import M1_PORT, encode_gtpu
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

_SGMB_INDICATIONS = tuple(StartStopIndication)
_GMB_INDICATIONS = (StartStopIndication.START, StartStopIndication.STOP)
_REQUIRED_IN_A_START = (mb2.TMGI, mb2.SERVICE_AREA, mb2.QOS_INFORMATION)

SendAnswer = Callable[[int, Fields], None]
"""This function answers one request. It takes the result code and any further AVPs."""


class RadioCoverage(Protocol):
    """The gateway knows this much about the radio network."""

    def base_stations(self) -> Iterable[Address]: ...
    def is_served(self, area: int) -> bool: ...


class _Refusal(NamedTuple):
    """This is the result code of a refused request, with the AVPs that explain it."""

    code: int
    fields: Fields


@dataclass(slots=True)
class _GatewaySession:
    """This is the gateway's state for one session."""

    teid: int
    """The TEID identifies the session on Sm, and also on M1 if the gateway has chosen the tunnel."""
    session: MbmsSession
    media_port: UdpPort | None = None
    packets: int = 0
    unsent: int = 0
    """The kernel has refused this many copies for base stations."""
    is_confirmed: bool = False
    """This becomes true when the BM-SC is told that the start has succeeded."""

    @property
    def port_number(self) -> int | None:
        return self.media_port.address.port if self.media_port else None


class MbmsGateway:
    """Serve the BM-SC's requests, and distribute each session's media. Without `has_media` it opens no media port."""

    def __init__(
        self, context: NodeContext, interface: GatewayInterface, mme: Address, radio: RadioCoverage, *, has_media: bool
    ) -> None:
        self.host = loopback_host(GATEWAY_OCTET)
        self.power = NodePowerSwitch(context)
        self.sm = GatewaySmEndpoint(context, self.host, mme, self._mme_refused)
        self._context = context
        self._interface = interface
        self._radio = radio
        self._has_media = has_media
        realm = context.settings.realm
        restart_counter = int(clock.wall()) % 2**31
        self._node = LocalNode(f"mbms-gw.{realm}", realm, interface.application, restart_counter)
        self._m1_port = UdpPort(self.host)
        self._connections: dict[Connection, None] = {}
        """The dict serves as an ordered set."""
        self._bmsc_counter = 0
        """This is the highest restart counter that the BM-SC has sent, or 0 before the first."""
        self._sessions: dict[str, _GatewaySession] = {}
        """The key is the Diameter Session-Id."""
        self._teids = itertools.count(1)

    def accept(self) -> Connection:
        """Return the protocol for a new connection from a BM-SC."""
        return Connection(self)

    def close(self) -> None:
        self._drop_all_state()
        self._m1_port.close()
        self.sm.close()

    def restart(self, down_for: float) -> None:
        """Lose all sessions, and come back after `down_for` seconds with a higher restart counter."""
        log.info("Gateway: restarting")
        self._drop_all_state()
        self._node.state_id = (self._node.state_id or 0) + 1
        self.power.switch_off_for(down_for, self.sm.switch_on)

    def terminate(self, tmgi: Tmgi, flow_id: int) -> bool:
        """End a session as if its user plane had failed, and tell the BM-SC.

        Return False, and do nothing, if there is no such session or no connection to the BM-SC.
        """
        diagnostic = None if self._interface is GMB else sgmb.USER_PLANE_FAILURE
        for session_id, state in self._sessions.items():
            if state.session.flow_key == (tmgi, flow_id):
                return self._terminate(session_id, diagnostic)
        return False

    def to_json(self) -> Json:
        sessions = [
            state.session.to_json()
            | without_empty({"port": state.port_number, "packets": state.packets})
            | {"overruns": state.media_port.overruns if state.media_port else 0, "unsent": state.unsent}
            | {"atMme": self.sm.was_accepted(state.teid)}
            for state in self._sessions.values()
        ]
        return {"up": self.power.is_on, "restartCounter": self._node.state_id, "sessions": sessions}

    # These methods implement ConnectionOwner.

    def make_peer(self, connection: Connection) -> Peer:
        self._connections[connection] = None
        connection.tap = self._context.trace.tap(connection.transport) if self._context.trace else None
        return Peer(self._node, connection.local_address, clock.now(), initiator=False)

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        if state is PeerState.CLOSED:
            del self._connections[connection]
        elif state is PeerState.OKAY and connection.peer.remote:
            self._check_restart_counter(connection.peer.remote.fields)

    def request_received(self, connection: Connection, request: Message) -> None:
        fields = request.fields
        self._check_restart_counter(fields)
        send_answer = partial(self._send_answer, connection, request)
        indication = fields.get(mb2.INDICATION)
        if refusal := self._check_request(request):
            send_answer(refusal.code, refusal.fields)
        elif indication == StartStopIndication.HEARTBEAT:
            send_answer(ResultCode.SUCCESS, {})
        elif indication == StartStopIndication.START:
            self._start(fields, send_answer)
        else:
            self._update_or_stop(request, send_answer)

    # These methods carry out the BM-SC's requests.

    def _send_answer(self, connection: Connection, request: Message, code: int, fields: Fields) -> None:
        common_fields = {mb2.INDICATION: request.fields.get(mb2.INDICATION)} | sgmb.counter_fields(self._node)
        connection.answer(request, code, common_fields | sgmb.result_fields(code) | fields)

    def _check_request(self, request: Message) -> _Refusal | None:
        """Return why a request of any kind must be refused, or None."""
        if request.command is self._interface.termination:
            return _Refusal(ResultCode.UNABLE_TO_COMPLY, {base.ERROR_MESSAGE: "only a gateway may ask that"})
        if request.command is not self._interface.abort:
            indication = request.fields.get(mb2.INDICATION)
            if indication is None:
                return _Refusal(ResultCode.MISSING_AVP, {base.FAILED_AVP: [mb2.INDICATION.example()]})
            supported = _GMB_INDICATIONS if self._interface is GMB else _SGMB_INDICATIONS
            if indication not in supported:
                return _Refusal(ResultCode.INVALID_AVP_VALUE, {base.FAILED_AVP: [mb2.INDICATION.encode(indication)]})
        if not sgmb.has_usable_qos(request.fields):
            explanation = "the QCI or the priority is out of range"
            return _Refusal(ResultCode.INVALID_AVP_VALUE, {base.ERROR_MESSAGE: explanation})
        return None

    def _check_start(self, fields: Fields) -> _Refusal | None:
        """Return why a start must be refused, or None."""
        is_gmb = self._interface is GMB
        missing = [avp.example() for avp in _REQUIRED_IN_A_START if avp not in fields]
        if missing:
            code = GmbResult.START_INDICATION if is_gmb else ResultCode.MISSING_AVP
            return _Refusal(code, {base.FAILED_AVP: missing})
        if fields.get(sgmb.SERVICE_TYPE, sgmb.BROADCAST) != sgmb.BROADCAST:
            return _Refusal(ResultCode.UNABLE_TO_COMPLY, {base.ERROR_MESSAGE: "LTE has no multicast mode"})
        if is_gmb and not any(map(self._radio.is_served, fields[mb2.SERVICE_AREA])):
            return _Refusal(GmbResult.SERVICE_AREA, {})
        return None

    def _start(self, fields: Fields, send_answer: SendAnswer) -> None:
        if refusal := self._check_start(fields):
            send_answer(refusal.code, refusal.fields)
            return
        session_id = fields[base.SESSION_ID]
        session = sgmb.read_session(fields)
        self._release(session_id)  # A repeated start replaces the earlier session.
        try:
            state = self._new_session(session)
        except OSError as error:
            send_answer(ResultCode.RESOURCES_EXCEEDED, {base.ERROR_MESSAGE: f"there is no port: {error.strerror}"})
            return
        self._sessions[session_id] = state
        answer_start = partial(self._answer_start, session_id, state, send_answer)
        is_reestablishment = bool(fields.get(sgmb.FLAGS, 0) & sgmb.REESTABLISHMENT)
        if self._context.settings.delayed_response:
            self.sm.sync.set_session(state.teid, state.session, answer_start, is_reestablishment=is_reestablishment)
        else:
            answer_start()
            self.sm.sync.set_session(state.teid, state.session, is_reestablishment=is_reestablishment)

    def _new_session(self, session: MbmsSession) -> _GatewaySession:
        """Give a session its TEID, its tunnel and its media port. Raise OSError if no port can be opened."""
        teid = next(self._teids)
        if session.tunnel:
            # The application server has named the tunnel, and a local entity feeds it in place of the gateway.
            return _GatewaySession(teid, session)
        tunnel = M1Tunnel(_multicast_group(teid), self.host, teid)
        state = _GatewaySession(teid, session._replace(tunnel=tunnel))
        if self._has_media:
            state.media_port = UdpPort(self.host, partial(self._distribute, state, tunnel))
        return state

    def _answer_start(self, session_id: str, state: _GatewaySession, send_answer: SendAnswer) -> None:
        """Answer a start with success, unless the MME has already refused the session."""
        if self.sm.was_refused(state.teid):
            self._release(session_id)
            send_answer(ResultCode.RESOURCES_EXCEEDED, {base.ERROR_MESSAGE: "no MCE has admitted it"})
        else:
            state.is_confirmed = True
            send_answer(ResultCode.SUCCESS, {sgmb.GATEWAY_ADDRESS: self.host, sgmb.GATEWAY_PORT: state.port_number})

    def _update_or_stop(self, request: Message, send_answer: SendAnswer) -> None:
        """Carry out an update, a stop or an abort, which all name an existing session."""
        session_id = request.fields[base.SESSION_ID]
        state = self._sessions.get(session_id)
        if not state:
            is_gmb_stop = self._interface is GMB and request.command is not self._interface.abort
            send_answer(GmbResult.STOP_INDICATION if is_gmb_stop else sgmb.UNKNOWN_SESSION_ID, {})
        elif request.fields.get(mb2.INDICATION) == StartStopIndication.UPDATE:
            state.session = sgmb.read_session(request.fields, state.session)
            send_answer(ResultCode.SUCCESS, {})
            self.sm.sync.set_session(state.teid, state.session)
        else:
            send_answer(ResultCode.SUCCESS, {})
            self._release(session_id)

    def _distribute(self, state: _GatewaySession, tunnel: M1Tunnel, frame: bytes, _: Address) -> None:
        """Send a SYNC frame to the base stations on M1.

        Loopback need not support multicast, so each base station gets a unicast copy. The trace shows one datagram to
        the multicast group.
        """
        datagram = encode_gtpu(tunnel.teid, frame)
        was_sent = False
        for base_station in self._radio.base_stations():
            has_left = self._m1_port.send(datagram, base_station)
            state.unsent += not has_left
            was_sent |= has_left
        if was_sent:
            state.packets += 1
            self._context.record("gtp", datagram, self._m1_port.address, Address(tunnel.group, M1_PORT), "UDP")

    # These methods end sessions.

    def _mme_refused(self, teid: int) -> None:
        """Terminate a refused session whose start has already been answered, as after a restart of the MME.

        The BM-SC cannot learn of that refusal in any other way.
        """
        for session_id, state in self._sessions.items():
            if state.teid == teid and state.is_confirmed:
                self._terminate(session_id, None)
                return

    def _terminate(self, session_id: str, diagnostic: int | None) -> bool:
        """Release a session and send a Session-Termination-Request. Without a connection, only return False."""
        connection = next((connection for connection in self._connections if connection.is_open), None)
        if not session_id or not connection or not connection.peer.remote:
            return False
        bmsc = connection.peer.remote
        self._release(session_id)
        fields = sgmb.request_fields(self._node, session_id, bmsc.host, bmsc.realm)
        fields |= {sgmb.TERMINATION_CAUSE: sgmb.ADMINISTRATIVE, sgmb.DIAGNOSTIC_INFO: diagnostic}
        connection.request(self._interface.termination, fields, ANSWER_TIMEOUT, lambda _: None)
        return True

    def _release(self, session_id: str) -> None:
        """Forget the session if it exists, close its port, and stop it at the MME."""
        state = self._sessions.pop(session_id, None)
        if not state:
            return
        if state.media_port:
            state.media_port.close()
        self.sm.sync.set_session(state.teid, None)

    def _release_all(self) -> None:
        for session_id in list(self._sessions):
            self._release(session_id)

    def _check_restart_counter(self, fields: Fields) -> None:
        """Store the BM-SC's restart counter, and stop every session if it has risen.

        The gateway keeps one counter for all peers. It serves one BM-SC, whose standby can have another name.
        """
        known = self._bmsc_counter
        seen = sgmb.restart_counter(fields) or 0
        self._bmsc_counter = max(known, seen)
        if known and seen > known:
            log.info("Gateway: the BM-SC has restarted: stopping its %d sessions", len(self._sessions))
            self._release_all()

    def _drop_all_state(self) -> None:
        # Sm goes off first, so that the MME gets no stop for the sessions that are lost.
        self.sm.switch_off()
        for connection in list(self._connections):
            connection.abort("the gateway restarted")
        self._release_all()
        self._bmsc_counter = 0


def _multicast_group(teid: int) -> str:
    """Return the address in 232.0.0.0/8, the range of source-specific multicast, that ends like the TEID."""
    _, second, third, fourth = teid.to_bytes(4)
    return f"232.{second}.{third}.{fourth}"
