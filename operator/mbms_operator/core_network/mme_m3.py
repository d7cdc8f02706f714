"""The MME's end of M3, toward one MCE (TS 36.444 8)."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from mbms_operator.core_network.m3_association import M3Association, free_id, is_named
from mbms_operator.core_network.next_hop_sync import NextHopSync
from mbms_operator.core_network.node_context import NodeContext
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import RESPONSE, Pdu
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import NO_ROOM, OUT_OF_IDS, WRONG_STATE
from mbms_operator.core_network.wire.m3ap_ies import Cause, GlobalMceId
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.support import clock

log = logging.getLogger(__name__)

_GATEWAY_LOST = Cause("transport", "transport-resource-unavailable")
_RETRY_AFTER = 0.1


class _M3Session(NamedTuple):
    session: MbmsSession
    mme_id: int
    mce_id: int | None = None
    """None if the MCE refused it."""
    cause: Cause | None = None


class MmeM3Endpoint:
    def __init__(
        self,
        site: NodeContext,
        sessions: Callable[[], dict[int, MbmsSession]],
        on_set_up: Callable[["MmeM3Endpoint"], None],
        on_lost: Callable[[], object],
    ) -> None:
        """Sessions go by the MME's TEID for them."""
        self.association = M3Association(site, self, records=True)
        self.courier = NextHopSync[int, _M3Session](site.tasks, self._deliver, self.association.close)
        self.identity: GlobalMceId | None = None
        self.name = ""
        self._site = site
        self._sessions = sessions
        self._on_set_up = on_set_up
        self._on_lost = on_lost
        self._areas: frozenset[int] = frozenset()
        self._ids: set[int] = set()
        self._last_id = 0

    def put(
        self, teid: int, session: MbmsSession | None, then: Callable[[], None] | None = None, *, is_again: bool = False
    ) -> None:
        if session and not self._areas.isdisjoint(session.area.service_areas):
            self.courier.put(teid, session, then, is_again=is_again)
        elif teid in self.courier.wanted:
            self.courier.put(teid, None, then)
        elif then:
            then()

    def state_of(self, teid: int) -> str | None:
        if teid not in self.courier.wanted:
            return None
        if not (leg := self.courier.legs.get(teid)):
            return "Pending"
        return "Started" if leg.mce_id is not None else f"Refused: {leg.cause.name if leg.cause else 'no cause'}"

    def may_carry(self, teid: int) -> bool:
        leg = self.courier.legs.get(teid)
        return teid in self.courier.wanted and (not leg or leg.mce_id is not None)

    def reset(self) -> None:
        """8.5.2.1."""
        if self.identity:
            self._abort_everything()
            ies = {ie.CAUSE: _GATEWAY_LOST, ie.RESET_TYPE: ie.ALL}
            self.association.request(m3ap.RESET, ies, lambda _: self.courier.resume())

    def offer_refused_again(self) -> None:
        """No clause asks this of an MME (4.1)."""
        if self._site.settings.retry_refused:
            self._site.timers.set_if_sooner(self, clock.now() + _RETRY_AFTER, self._offer_refused)

    # What its association asks

    def requested(self, request: Pdu) -> Ies | Cause:
        procedure, ies = request.procedure, request.ies
        if procedure is m3ap.SETUP or (procedure is m3ap.CONFIGURATION_UPDATE and self.identity):
            self.identity = ies.get(ie.GLOBAL_MCE_ID, self.identity)
            unnamed = "{}-{}".format(*ies[ie.GLOBAL_MCE_ID]) if procedure is m3ap.SETUP else self.name
            self.name, self._areas = ies.get(ie.MCE_NAME, unnamed), frozenset(ies.get(ie.SERVED_AREAS, self._areas))
            return {}
        if procedure is m3ap.RESET and self.identity:
            return {ie.CONNECTIONS: ies[ie.RESET_TYPE] or None}  # 8.5.2.2: in their order, unknown ones too.
        return WRONG_STATE

    def answered(self, request: Pdu) -> None:
        """After a setup or a reset the MCE holds nothing (8.7.1), and we start its sessions again."""
        if request.procedure is m3ap.CONFIGURATION_UPDATE:
            self._take_up(self._sessions())
        elif named := request.ies.get(ie.RESET_TYPE):
            for teid in [teid for teid, it in self.courier.legs.items() if is_named(named, it.mme_id, it.mce_id)]:
                self._forget(teid)
                self.put(teid, self.courier.wanted.get(teid), is_again=True)
        else:
            self._abort_everything()
            if request.procedure is m3ap.SETUP:
                log.info("MME: %s is set up, with %d service areas", self.name, len(self._areas))
                self._on_set_up(self)
                self._take_up(self._sessions())
            self.courier.started_before = set(self.courier.wanted)
            self.courier.resume()

    def lost(self) -> None:
        self.courier.pause()
        self._site.timers.cancel(self)
        self._on_lost()

    def _take_up(self, sessions: dict[int, MbmsSession]) -> None:
        for teid, session in sessions.items():
            if self._areas.isdisjoint(session.area.service_areas) == (teid in self.courier.wanted):
                self.put(teid, session)

    def _abort_everything(self) -> None:
        """8.5.2: a reset ends the procedures that are under way."""
        self.courier.pause()
        self.association.abandon(m3ap.START, m3ap.UPDATE, m3ap.STOP)
        self.courier.legs, self._ids = {}, set()

    def _offer_refused(self) -> None:
        refused = [(teid, leg) for teid, leg in self.courier.legs.items() if leg.cause == NO_ROOM]
        for teid, _ in sorted(refused, key=lambda it: it[1].session.qos.arp.priority):
            if session := self.courier.wanted.get(teid):
                self._forget(teid)
                self.courier.put(teid, session)

    def _forget(self, teid: int) -> None:
        if (leg := self.courier.legs.pop(teid, None)) and leg.mce_id is not None:
            self._ids.discard(leg.mme_id)

    async def _deliver(self, teid: int, session: MbmsSession | None) -> None:
        leg = self.courier.legs.get(teid)
        if leg and leg.session == session:
            return
        if leg and leg.mce_id is not None:
            await self._change(teid, leg, session)
            self.offer_refused_again()
        elif session:
            await self._start(teid, session)
        else:
            self._forget(teid)

    async def _start(self, teid: int, session: MbmsSession) -> None:
        if (mme_id := free_id(self._last_id, self._ids)) is None:
            self.courier.legs[teid] = _M3Session(session, 0, cause=OUT_OF_IDS)
            return
        self._last_id = mme_id
        ies = {
            ie.MME_ID: mme_id,
            ie.TNL: session.tunnel,
            ie.REESTABLISHMENT: teid in self.courier.started_before or None,
        }
        answer = await self.association.ask(m3ap.START, ies | _describe(session))
        mce_id = answer.ies.get(ie.MCE_ID) if answer.outcome == RESPONSE else None
        self.courier.legs[teid] = _M3Session(session, mme_id, mce_id, answer.ies.get(ie.CAUSE))
        self.courier.started_before.discard(teid)
        if mce_id is not None:
            self._ids.add(mme_id)

    async def _change(self, teid: int, leg: _M3Session, session: MbmsSession | None) -> None:
        """One that cannot be updated is stopped, lest it stay on air where it is no longer wanted."""
        ids, cause = {ie.MME_ID: leg.mme_id, ie.MCE_ID: leg.mce_id}, None
        if session:
            answer = await self.association.ask(m3ap.UPDATE, ids | _describe(session))
            if self.courier.legs.get(teid) is not leg:  # A reset has named it meanwhile.
                return
            if answer.outcome == RESPONSE:
                self.courier.legs[teid] = leg._replace(session=session)
                return
            cause = answer.ies.get(ie.CAUSE)
        await self.association.ask(m3ap.STOP, ids)
        self._forget(teid)
        if session:
            self.courier.legs[teid] = _M3Session(session, leg.mme_id, cause=cause)


def _describe(session: MbmsSession) -> Ies:
    return {
        ie.TMGI: session.tmgi,
        ie.QOS: session.qos,
        ie.DURATION: session.duration,
        ie.SERVICE_AREA: session.area.service_areas,
        ie.MINIMUM_TIME: 1,
        ie.CELL_LIST: session.area.cells or None,
    }
