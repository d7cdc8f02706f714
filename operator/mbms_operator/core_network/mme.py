"""The MME: sessions come from the gateway, and go to each MCE that serves one of their areas."""

import itertools
import logging
from dataclasses import dataclass
from functools import partial

from mbms_operator.api.model import Json
from mbms_operator.core_network.m3_association import M3Association
from mbms_operator.core_network.mme_m3 import MmeM3Endpoint
from mbms_operator.core_network.node_context import NodeContext, NodePowerSwitch, loopback
from mbms_operator.core_network.sm_transport import Respond, SmTransport
from mbms_operator.core_network.wire import sm
from mbms_operator.core_network.wire.m3ap_ies import MAX_BITRATE
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.sm import Cause, FTeid, Message, MessageType
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _MmeSession:
    gateway: Address
    gateway_teid: int
    session: MbmsSession


class Mme:
    def __init__(self, site: NodeContext) -> None:
        self.host = loopback(4)
        self.power = NodePowerSwitch(site)
        self.sm = SmTransport(site, self.host, self._gateway_restarted, self._requested)
        self.links: dict[MmeM3Endpoint, None] = {}
        self._site = site
        self._contexts: dict[int, _MmeSession] = {}
        self._by_name: dict[tuple[str, int | None], int] = {}
        self._teids = itertools.count(1)

    def accept(self) -> M3Association:
        link = MmeM3Endpoint(self._site, self._sessions, self._set_up, lambda: self.links.pop(link, None))
        self.links[link] = None
        return link.association

    def close(self) -> None:
        self._lose_everything()
        self.sm.close()

    def restart(self, down_for: float, gateway: Address) -> None:
        def come_back() -> None:
            self.sm.is_on = True
            self.sm.greet(gateway)

        log.info("MME: restarting")
        self._lose_everything()
        self.power.cycle(down_for, come_back)

    def to_json(self) -> Json:
        links = [link for link in self.links if link.identity]
        sessions = [
            it.session.to_json() | {"mces": {link.name: state for link in links if (state := link.state_of(teid))}}
            for teid, it in self._contexts.items()
        ]
        return {"up": self.power.is_on, "mces": [link.name for link in links], "sessions": sessions}

    def _sessions(self) -> dict[int, MbmsSession]:
        return {teid: it.session for teid, it in self._contexts.items()}

    def _set_up(self, link: MmeM3Endpoint) -> None:
        """An MCE that restarted may be back before its old association is seen to be dead."""
        for other in [it for it in self.links if it is not link and it.identity == link.identity]:
            other.association.close()

    def _lose_everything(self) -> None:
        self.sm.switch_off()
        self._contexts, self._by_name = {}, {}
        for link in list(self.links):
            link.courier.forget()
            link.association.close()

    def _requested(self, request: Message, gateway: Address, respond: Respond) -> None:
        ies, context = request.ies, self._contexts.get(request.teid)
        if sm.QOS in ies and max(ies[sm.QOS].max_bitrate, ies[sm.QOS].guaranteed_bitrate) > MAX_BITRATE:
            respond(ies[sm.SENDER].teid if sm.SENDER in ies else 0, {sm.CAUSE: Cause.MANDATORY_IE_INCORRECT})
        elif request.kind is MessageType.START_REQUEST:
            self._start(_MmeSession(gateway, ies[sm.SENDER].teid, sm.read_session(ies)), ies.get(sm.FLAGS, 0), respond)
        elif not context:
            respond(0, {sm.CAUSE: Cause.CONTEXT_NOT_FOUND})
        else:
            respond(context.gateway_teid, {sm.CAUSE: Cause.ACCEPTED})
            if request.kind is MessageType.STOP_REQUEST:
                self._stop(request.teid)
            else:
                context.session = sm.read_session(ies, context.session)
                for link in self.links:
                    link.put(request.teid, context.session)

    def _start(self, context: _MmeSession, flags: int, respond: Respond) -> None:
        session, teid = context.session, next(self._teids)
        self._stop(self._by_name.get(session[:2], 0))
        self._contexts[teid], self._by_name[session[:2]] = context, teid
        ours = {sm.SENDER: FTeid(sm.MME_INTERFACE, teid, self.host)}

        def conclude(is_accepted: bool) -> None:
            respond(context.gateway_teid, ours | {sm.CAUSE: Cause.ACCEPTED if is_accepted else Cause.NO_RESOURCES})
            if not is_accepted:
                self._stop(teid)

        def heard(link: MmeM3Endpoint) -> None:
            """One MCE's yes is enough."""
            if link in awaited:
                awaited.remove(link)
                if (may_carry := link.may_carry(teid)) or not awaited:
                    awaited.clear()
                    conclude(may_carry)

        links = [link for link in self.links if link.identity]
        # With no MCE there, as just after our restart, the session is accepted and waits for them.
        awaited = set(links if self._site.settings.delayed_response else ())
        if not awaited:
            conclude(True)
        for link in links:
            link.put(teid, session, partial(heard, link), is_again=bool(flags & sm.REESTABLISHMENT))

    def _stop(self, teid: int) -> None:
        if context := self._contexts.pop(teid, None):
            del self._by_name[context.session[:2]]
            for link in self.links:
                link.put(teid, None)

    def _gateway_restarted(self, gateway: Address) -> None:
        lost = [teid for teid, it in self._contexts.items() if it.gateway == gateway]
        log.info("MME: the gateway has restarted: ending its %d sessions", len(lost))
        for link in self.links if lost and len(lost) == len(self._contexts) else ():
            link.reset()
        for teid in lost:
            self._stop(teid)
