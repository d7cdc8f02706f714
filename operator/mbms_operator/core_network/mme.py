"""This module is the lab's MME, which `run_network` puts between the gateway and the MCEs.

The MME accepts sessions from the gateway on Sm, and offers each to every MCE that serves one of its service areas. It
has one `MmeM3Endpoint` for each MCE that connects. The MME carries no media.
"""

import itertools
import logging
from dataclasses import dataclass, field
from functools import partial

from mbms_operator.api.model import Json
from mbms_operator.core_network.m3_association import M3Association
from mbms_operator.core_network.mme_m3 import MmeM3Endpoint
from mbms_operator.core_network.node_context import MME_OCTET, NodeContext, NodePowerSwitch, loopback_host
from mbms_operator.core_network.sm_transport import Respond, SmTransport
from mbms_operator.core_network.wire import sm
from mbms_operator.core_network.wire.m3ap_ies import MAX_BITRATE
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.sm import Cause, FTeid, Message, MessageType
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _MmeSession:
    """This is a session, with the gateway that started it and that gateway's TEID for it."""

    gateway: Address
    gateway_teid: int
    session: MbmsSession
    is_reestablishment: bool
    respond_to_start: Respond | None = field(default=None, compare=False)
    """This answers the gateway's latest start, and is None once that is answered."""


class Mme:
    """Hold the gateway's sessions, and pass them on to the MCEs. The key of a session is the MME's own TEID for it."""

    def __init__(self, context: NodeContext) -> None:
        self.host = loopback_host(MME_OCTET)
        self.power = NodePowerSwitch(context)
        self.sm = SmTransport(context, self.host, self, accepts_requests=True)
        self.m3_endpoints: dict[MmeM3Endpoint, None] = {}
        """The dict serves as an ordered set. It includes MCEs that have not sent their M3 Setup yet."""
        self._context = context
        self._sessions: dict[int, _MmeSession] = {}
        self._teid_by_flow: dict[tuple[Tmgi, int | None], int] = {}
        self._teids = itertools.count(1)

    def accept(self) -> M3Association:
        """Return the protocol for a new association from an MCE."""
        endpoint = MmeM3Endpoint(self._context, self)
        self.m3_endpoints[endpoint] = None
        return endpoint.association

    def close(self) -> None:
        self._drop_all_state()
        self.sm.close()

    def restart(self, down_for: float, gateway: Address) -> None:
        """Lose all sessions and associations, and tell the gateway of the restart after `down_for` seconds."""

        def come_back_up() -> None:
            self.sm.is_on = True
            self.sm.announce_restart(gateway)

        log.info("MME: restarting")
        self._drop_all_state()
        self.power.switch_off_for(down_for, come_back_up)

    def to_json(self) -> Json:
        endpoints = self._set_up_endpoints()
        sessions = []
        for teid, state in self._sessions.items():
            state_by_mce = {endpoint.name: text for endpoint in endpoints if (text := endpoint.describe_state(teid))}
            sessions.append(state.session.to_json() | {"mces": state_by_mce})
        return {"up": self.power.is_on, "mces": [endpoint.name for endpoint in endpoints], "sessions": sessions}

    # These methods implement MmeM3EndpointOwner.

    def sessions_by_teid(self) -> dict[int, MbmsSession]:
        return {teid: state.session for teid, state in self._sessions.items()}

    def mce_set_up(self, endpoint: MmeM3Endpoint) -> None:
        """Close any older association of the same MCE, which may be back from a restart before that one has failed."""
        stale = [other for other in self.m3_endpoints if other is not endpoint and other.identity == endpoint.identity]
        for other in stale:
            other.association.close("the same MCE has set up a new association")

    def mce_lost(self, endpoint: MmeM3Endpoint) -> None:
        self.m3_endpoints.pop(endpoint, None)

    # These methods implement SmTransportOwner.

    def peer_restarted(self, peer: Address) -> None:
        """Stop the sessions of a restarted gateway. If the MME has no others, one Reset for each MCE stops them all."""
        lost = [teid for teid, state in self._sessions.items() if state.gateway == peer]
        log.info("MME: the gateway has restarted: ending its %d sessions", len(lost))
        if lost and len(lost) == len(self._sessions):
            for endpoint in self.m3_endpoints:
                endpoint.reset()
        for teid in lost:
            self._stop(teid)

    def request_received(self, request: Message, peer: Address, respond: Respond) -> None:
        ies = request.ies
        state = self._sessions.get(request.teid)
        if _exceeds_m3ap_bitrate(ies):
            gateway_teid = ies[sm.SENDER].teid if sm.SENDER in ies else 0
            respond(gateway_teid, {sm.CAUSE: Cause.MANDATORY_IE_INCORRECT})
        elif request.kind is MessageType.START_REQUEST:
            is_reestablishment = bool(ies.get(sm.FLAGS, 0) & sm.REESTABLISHMENT)
            self._start(_MmeSession(peer, ies[sm.SENDER].teid, sm.read_session(ies), is_reestablishment), respond)
        elif not state:
            respond(0, {sm.CAUSE: Cause.CONTEXT_NOT_FOUND})
        elif request.kind is MessageType.STOP_REQUEST:
            respond(state.gateway_teid, {sm.CAUSE: Cause.ACCEPTED})
            self._stop(request.teid)
        else:
            respond(state.gateway_teid, {sm.CAUSE: Cause.ACCEPTED})
            state.session = sm.read_session(ies, state.session)
            for endpoint in self.m3_endpoints:
                endpoint.set_session(request.teid, state.session)

    def _start(self, state: _MmeSession, respond: Respond) -> None:
        """Store a session in place of any earlier one of its flow, respond, and offer the session to the MCEs.

        With the setting `delayedResponse`, the response waits until one MCE has accepted or all have refused.
        """
        session = state.session
        if earlier_teid := self._teid_by_flow.get(session.flow_key):
            earlier = self._sessions[earlier_teid]
            if earlier == state:  # The gateway has given up waiting and asks again. The MCEs need not hear of that.
                is_answered = not earlier.respond_to_start
                earlier.respond_to_start = respond
                if is_answered:
                    self._respond_to_start(earlier_teid, earlier, is_accepted=True)
                return
            self._stop(earlier_teid)
        state.respond_to_start = respond
        teid = next(self._teids)
        self._sessions[teid] = state
        self._teid_by_flow[session.flow_key] = teid
        endpoints = self._set_up_endpoints()
        awaited = set(endpoints) if self._context.settings.delayed_response else set()

        def offer_ended(endpoint: MmeM3Endpoint) -> None:
            if endpoint not in awaited:
                return
            awaited.remove(endpoint)
            may_carry = endpoint.may_carry(teid)
            if may_carry or not awaited:
                awaited.clear()
                self._respond_to_start(teid, state, is_accepted=may_carry)

        # If no MCE is connected, as just after a restart of the MME, the session is accepted and waits for one.
        if not awaited:
            self._respond_to_start(teid, state, is_accepted=True)
        for endpoint in endpoints:
            endpoint.set_session(
                teid, session, partial(offer_ended, endpoint), is_reestablishment=state.is_reestablishment
            )

    def _respond_to_start(self, teid: int, state: _MmeSession, *, is_accepted: bool) -> None:
        respond = state.respond_to_start
        assert respond
        state.respond_to_start = None
        cause = Cause.ACCEPTED if is_accepted else Cause.NO_RESOURCES
        respond(state.gateway_teid, {sm.SENDER: FTeid(sm.MME_INTERFACE, teid, self.host), sm.CAUSE: cause})
        if not is_accepted:
            self._stop(teid)

    def _stop(self, teid: int) -> None:
        state = self._sessions.pop(teid, None)
        if state:
            del self._teid_by_flow[state.session.flow_key]
            for endpoint in self.m3_endpoints:
                endpoint.set_session(teid, None)

    def _set_up_endpoints(self) -> list[MmeM3Endpoint]:
        """Return the endpoints whose MCE has sent its M3 Setup."""
        return [endpoint for endpoint in self.m3_endpoints if endpoint.identity]

    def _drop_all_state(self) -> None:
        self.sm.switch_off()
        self._sessions = {}
        self._teid_by_flow = {}
        for endpoint in list(self.m3_endpoints):
            endpoint.sync.clear()
            endpoint.association.close("the MME is going down")


def _exceeds_m3ap_bitrate(ies: sm.Ies) -> bool:
    """Return whether a request has a rate that Sm can express and M3AP cannot."""
    qos = ies.get(sm.QOS)
    return qos is not None and max(qos.max_bitrate, qos.guaranteed_bitrate) > MAX_BITRATE
