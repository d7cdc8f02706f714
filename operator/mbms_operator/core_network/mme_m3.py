"""This module is the MME's end of the M3 interface to one MCE.

`Mme` makes an endpoint for each association that it accepts, and gives it every session. The endpoint picks those in
the MCE's service areas, and starts, updates and stops them there. Clause numbers refer to TS 36.444.
"""

import logging
from typing import NamedTuple, Protocol

from mbms_operator.core_network.m3_association import (
    M3Association,
    ProcedureAbortedError,
    is_named_in_reset,
    next_free_id,
)
from mbms_operator.core_network.next_hop_sync import NextHopSync, OnDone
from mbms_operator.core_network.node_context import NodeContext
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import RESPONSE, Pdu
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import NO_RADIO_RESOURCES, OUT_OF_IDS, WRONG_STATE
from mbms_operator.core_network.wire.m3ap_ies import Cause, GlobalMceId, M3ConnectionIds
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.support import clock

log = logging.getLogger(__name__)

_GATEWAY_LOST = Cause("transport", "transport-resource-unavailable")
_RETRY_DELAY_SECONDS = 0.1
_MINIMUM_SECONDS_TO_DATA = 1


class MmeM3EndpointOwner(Protocol):
    """An `MmeM3Endpoint` needs this from the MME."""

    def sessions_by_teid(self) -> dict[int, MbmsSession]:
        """Return all of the MME's sessions, with the oldest first."""

    def mce_set_up(self, endpoint: "MmeM3Endpoint") -> None: ...
    def mce_lost(self, endpoint: "MmeM3Endpoint") -> None: ...


class _M3Session(NamedTuple):
    """This records a session that the MCE has accepted or refused."""

    session: MbmsSession
    mme_id: int
    mce_id: int | None = None
    """The MCE's id is None if the MCE has refused the session."""
    cause: Cause | None = None

    @property
    def is_started(self) -> bool:
        return self.mce_id is not None


class MmeM3Endpoint:
    """Keep one MCE's sessions in line with the MME's. The key of a session is the MME's TEID for it on Sm."""

    def __init__(self, context: NodeContext, owner: MmeM3EndpointOwner) -> None:
        self.association = M3Association(context, self, is_traced=True)
        self.sync: NextHopSync[int, _M3Session] = NextHopSync(context.tasks, self)
        self.identity: GlobalMceId | None = None
        """The MCE's identity is None until its M3 Setup."""
        self.name = ""
        self._context = context
        self._owner = owner
        self._served_areas: frozenset[int] = frozenset()
        self._used_ids: set[int] = set()
        self._last_id = 0

    def set_session(
        self, teid: int, session: MbmsSession | None, on_done: OnDone | None = None, *, is_reestablishment: bool = False
    ) -> None:
        """Start or update a session if the MCE serves one of its areas. Otherwise stop it, if the MCE was given it."""
        if session and self._serves(session):
            self.sync.set_session(teid, session, on_done, is_reestablishment=is_reestablishment)
        elif teid in self.sync.desired:
            self.sync.set_session(teid, None, on_done)
        elif on_done:
            on_done()

    def describe_state(self, teid: int) -> str | None:
        """Return a session's state at this MCE for the control API, or None if the session is not for this MCE."""
        if teid not in self.sync.desired:
            return None
        m3_session = self.sync.remote.get(teid)
        if not m3_session:
            return "Pending"
        if m3_session.is_started:
            return "Started"
        cause_name = m3_session.cause.name if m3_session.cause else "no cause"
        return f"Refused: {cause_name}"

    def may_carry(self, teid: int) -> bool:
        """Return whether the session is for this MCE, and the MCE has accepted it or has not answered yet."""
        m3_session = self.sync.remote.get(teid)
        return teid in self.sync.desired and (not m3_session or m3_session.is_started)

    def reset(self) -> None:
        """Make the MCE drop all sessions (8.5.2.1), and then start those that are still desired."""
        if self.identity:
            self._forget_all()
            ies = {ie.CAUSE: _GATEWAY_LOST, ie.RESET_TYPE: ie.RESET_ALL}
            self.association.request(m3ap.RESET, ies, lambda _: self.sync.resume())

    def schedule_retry_of_refused(self) -> None:
        """Offer the sessions that lacked radio resources again soon, because resources may have become free.

        No clause asks this of an MME (4.1), so the setting `retryRefused` can turn it off.
        """
        if self._context.settings.retry_refused:
            self._context.timers.set_if_sooner(self, clock.now() + _RETRY_DELAY_SECONDS, self._retry_refused)

    # These methods implement M3AssociationOwner.

    def handle_request(self, request: Pdu) -> Ies | Cause:
        procedure = request.procedure
        ies = request.ies
        if procedure is m3ap.SETUP:
            identity = ies[ie.GLOBAL_MCE_ID]
            self._store_configuration(ies, default_name=f"{identity.plmn}-{identity.id}")
            return {}
        if not self.identity:
            return WRONG_STATE
        if procedure is m3ap.CONFIGURATION_UPDATE:
            self._store_configuration(ies, default_name=self.name)
            return {}
        if procedure is m3ap.RESET:
            # The acknowledgement repeats the named connections in their order, and includes unknown ones (8.5.2.2).
            return {ie.CONNECTIONS: ies[ie.RESET_TYPE] or None}
        return WRONG_STATE

    def response_sent(self, request: Pdu) -> None:
        """Start the sessions that the MCE lacks after its request. This waits for the response, which must go first."""
        if request.procedure is m3ap.CONFIGURATION_UPDATE:
            self._select_sessions()
        elif connections := request.ies.get(ie.RESET_TYPE):
            self.association.abort_named(connections)
            self._reestablish(connections)
        else:
            # After an M3 Setup (8.7.1) or a Reset of the whole interface, the MCE holds nothing.
            self._forget_all()
            if request.procedure is m3ap.SETUP:
                log.info("MME: %s is set up, with %d service areas", self.name, len(self._served_areas))
                self._owner.mce_set_up(self)
                self._select_sessions()
            self.sync.to_reestablish = set(self.sync.desired)
            self.sync.resume()

    def association_lost(self, cause: str) -> None:
        log.info("MME: the association with %s is closed: %s", self.name or "an MCE before its setup", cause)
        self.sync.pause()
        self._context.timers.cancel(self)
        self._owner.mce_lost(self)

    # These methods implement NextHopSyncOwner.

    async def deliver(self, teid: int, session: MbmsSession | None) -> None:
        """Deliver a change. If a Reset aborts its procedure, the MCE holds nothing, and the session starts anew."""
        while True:
            try:
                await self._deliver_once(teid, session)
            except ProcedureAbortedError:
                self._forget(teid)
                session = self.sync.desired.get(teid)
                if session:
                    self.sync.to_reestablish.add(teid)
            else:
                return

    def next_hop_unreachable(self) -> None:
        self.association.close("the MCE cannot be reached")

    # These methods send the session requests.

    async def _deliver_once(self, teid: int, session: MbmsSession | None) -> None:
        earlier = self.sync.remote.get(teid)
        if earlier and earlier.session == session:
            return
        if earlier and earlier.is_started:
            if session:
                await self._update(teid, earlier, session)
            else:
                await self._stop(teid, earlier)
            self.schedule_retry_of_refused()
        elif session:
            await self._start(teid, session)
        else:
            self._forget(teid)

    async def _start(self, teid: int, session: MbmsSession) -> None:
        mme_id = next_free_id(self._last_id, self._used_ids)
        if mme_id is None:
            self.sync.remote[teid] = _M3Session(session, 0, cause=OUT_OF_IDS)
            return
        self._last_id = mme_id
        ies = _session_ies(session) | {ie.MME_ID: mme_id, ie.TNL: session.tunnel}
        if teid in self.sync.to_reestablish:
            ies[ie.REESTABLISHMENT] = True
        answer = await self.association.ask(m3ap.START, ies)
        mce_id = answer.ies.get(ie.MCE_ID) if answer.outcome == RESPONSE else None
        self.sync.remote[teid] = _M3Session(session, mme_id, mce_id, answer.ies.get(ie.CAUSE))
        self.sync.to_reestablish.discard(teid)
        if mce_id is not None:
            self._used_ids.add(mme_id)

    async def _update(self, teid: int, earlier: _M3Session, session: MbmsSession) -> None:
        """Update a session. If the MCE refuses, stop the session, so that it is not broadcast with its old values."""
        answer = await self.association.ask(m3ap.UPDATE, _id_ies(earlier) | _session_ies(session))
        was_reset_meanwhile = self.sync.remote.get(teid) is not earlier
        if was_reset_meanwhile:
            return
        if answer.outcome == RESPONSE:
            self.sync.remote[teid] = earlier._replace(session=session)
            return
        await self._stop(teid, earlier)
        self.sync.remote[teid] = _M3Session(session, earlier.mme_id, cause=answer.ies.get(ie.CAUSE))

    async def _stop(self, teid: int, m3_session: _M3Session) -> None:
        await self.association.ask(m3ap.STOP, _id_ies(m3_session))
        self._forget(teid)

    # These methods decide which sessions the MCE is offered.

    def _store_configuration(self, ies: Ies, default_name: str) -> None:
        self.identity = ies.get(ie.GLOBAL_MCE_ID, self.identity)
        self.name = ies.get(ie.MCE_NAME, default_name)
        self._served_areas = frozenset(ies.get(ie.SERVED_AREAS, self._served_areas))

    def _serves(self, session: MbmsSession) -> bool:
        return not self._served_areas.isdisjoint(session.area.service_areas)

    def _select_sessions(self) -> None:
        """Start and stop sessions to match the MCE's current service areas."""
        for teid, session in self._owner.sessions_by_teid().items():
            is_selected = teid in self.sync.desired
            if self._serves(session) != is_selected:
                self.set_session(teid, session)

    def _reestablish(self, connections: tuple[M3ConnectionIds, ...]) -> None:
        """Start again the sessions that the MCE has named in a partial Reset."""
        lost = [
            teid
            for teid, m3_session in self.sync.remote.items()
            if is_named_in_reset(connections, m3_session.mme_id, m3_session.mce_id)
        ]
        for teid in lost:
            self._forget(teid)
            self.set_session(teid, self.sync.desired.get(teid), is_reestablishment=True)

    def _retry_refused(self) -> None:
        """Queue a new start for each session that lacked radio resources, with the highest priority first."""
        remote = self.sync.remote
        refused = [teid for teid, m3_session in remote.items() if m3_session.cause == NO_RADIO_RESOURCES]
        refused.sort(key=lambda teid: remote[teid].session.qos.arp.priority)
        for teid in refused:
            if session := self.sync.desired.get(teid):
                self._forget(teid)
                self.sync.set_session(teid, session)

    def _forget(self, teid: int) -> None:
        m3_session = self.sync.remote.pop(teid, None)
        if m3_session and m3_session.is_started:
            self._used_ids.discard(m3_session.mme_id)

    def _forget_all(self) -> None:
        """Record that the MCE holds nothing. A reset also ends the procedures that are under way (8.5.2)."""
        self.sync.pause()
        self.association.abandon(m3ap.START, m3ap.UPDATE, m3ap.STOP)
        self.sync.remote = {}
        self._used_ids = set()


def _id_ies(m3_session: _M3Session) -> Ies:
    return {ie.MME_ID: m3_session.mme_id, ie.MCE_ID: m3_session.mce_id}


def _session_ies(session: MbmsSession) -> Ies:
    """Return the IEs that describe a session both in a start and in an update."""
    return {
        ie.TMGI: session.tmgi,
        ie.QOS: session.qos,
        ie.DURATION: session.duration,
        ie.SERVICE_AREA: session.area.service_areas,
        ie.MINIMUM_TIME: _MINIMUM_SECONDS_TO_DATA,
        ie.CELL_LIST: session.area.cells or None,
    }
