"""The one path from a sign of loss (5.6): suspect, ask a harmless question, and then keep or restore.

The signs are a changed Restart-Counter, another BM-SC, a lasting path failure, and a TMGI that is gone without a
word. Each may be wrong or only partly right. So ports are withheld, which can be undone, and every TMGI is renewed.
What the BM-SC calls unknown is restored. What it renews is audited, and keeps its TMGI and its port.

Noticing costs little for each bearer. The rest of the work is done when a bearer's turn comes on the agenda, so the
most urgent bearers are back before the last ones are looked at.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

from mbms_operator.api.scalars import seconds
from mbms_operator.mb2.results import TMGI_EXPIRED, Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer, SuspectedLoss
from mbms_operator.reconcile.bearer.retry_state import UNTRIED
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.notifications import NotificationHandler
from mbms_operator.reconcile.requests.tmgi_survival_check import TmgiSurvivalCheck
from mbms_operator.reconcile.tmgi.renewal import RenewalResults, TmgiRenewer
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent
from mbms_operator.reconcile.tmgi.tracker import TmgiEventCause, TmgiTracker
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers

_REVIEW_PAUSE = 1.0
"""How long bearers are left unreviewed after a restart. The answers would make them be reviewed a second time."""
_FEW, _HEAD_START_FOR_EACH = 64, 0.00005
"""A few most urgent bearers are restored alone at first, for so long at most for each bearer in the fleet.

Work on the others would share the event loop and the API server with each of their round trips.
"""
_UNANSWERED = TmgiEventCause(problems.BMSC_RESTARTED, Evidence.UNANSWERED_AFTER_RESTART)


class RestorationListener(Protocol):
    def warn(self, problem: Problem) -> None: ...
    def restart_concluded(self, lost: int, kept: int) -> None:
        """The fate of every TMGI is decided, so the BM-SC's new counter may be stored."""


@dataclass
class BearerRestoration:
    _context: BmscContext
    _tmgi_tracker: TmgiTracker
    _renewal: TmgiRenewer
    _index: BmscIndex
    _flow_tracker: FlowTracker
    _audit: Auditor
    _notifications: NotificationHandler
    _work_queue: WorkQueue
    _deadlines: DeadlineTimers
    _listener: RestorationListener
    _begin_epoch: Callable[[int | None], None]
    """It gets the oldest grant that has survived."""
    is_asking: bool = False
    """Allocations and journalled requests wait, as a START could get a port that a lineup still lists."""
    _inquiry: TmgiSurvivalCheck | None = None
    _unexplained_at: float | None = None
    _total_losses: int = 0

    @property
    def is_ending_epoch(self) -> bool:
        return self._inquiry is not None and self._inquiry.ends_epoch

    # The signs

    def bmsc_restarted(self, at: ClockReading) -> None:
        self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.RESTART)
        self._inquire(self._write_off_leaving(problems.BMSC_RESTARTED, at), ends_epoch=True)
        self._work_queue.add_bearers(self._index.bearers.values())
        self._work_queue.pause(at.now + _REVIEW_PAUSE)
        self._total_losses = 0

    def path_failed(self) -> None:
        """Deviation from 5.6.7: status says lost, but we keep what we knew, as the BM-SC may have too."""
        self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.PATH_FAILURE)
        if self._index.grants:
            self._listener.warn(problems.PATH_FAILURE)
        for bearer in self._index.bearers.values():
            if bearer.flow:
                self._flow_tracker.announce(bearer, *problems.PATH_FAILURE[:2], warning=True)
        if not self.is_ending_epoch:
            self._inquire(self._by_priority(self._ours()))

    def lost_unexpectedly(self, tmgi: Tmgi, at: ClockReading) -> None:
        """One TMGI is gone without a word, so all are asked about at the next step."""
        grant = self._index.grants.get(tmgi)
        is_explained = not grant or grant.is_in_doubt or self._notifications.is_said_to_have_expired(grant)
        if not is_explained and not self._inquiry and self._unexplained_at is None:
            self._unexplained_at = at.now

    def reset(self, at: ClockReading) -> None:
        """All TMGIs are about to be released, so there is nothing to ask."""
        self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.RESTART)
        self._tmgi_tracker.note_lost(self._write_off_leaving(problems.RESET, at), problems.RESET)
        self._inquiry = None
        self._stop_holding()
        self._end_epoch()

    # The question

    def check(self, at: ClockReading, *, can_ask: bool) -> None:
        """Move the inquiry on. It holds up the restoration for timers.request, while the BM-SC can be asked."""
        if (since := self._unexplained_at) is not None and not self._inquiry:
            older = [tmgi for tmgi in self._ours() if self._tmgi_tracker.all[tmgi].granted_at < since]
            self._inquire(self._by_priority(older), is_unexplained=True)
        self._unexplained_at = None
        if not self._inquiry:
            return
        if self._inquiry.is_answered:
            self._conclude(self._inquiry, at)
        elif not can_ask:
            self._deadlines.cancel("inquiry")
        elif self.is_asking and "inquiry" not in self._deadlines:
            self._deadlines.set("inquiry", at.now + self._context.timers.request, self._waited_enough)

    def renewal_ended(self, verdicts: RenewalResults, at: ClockReading) -> None:
        grants, is_restart = self._index.grants, self.is_ending_epoch
        if self._inquiry:
            self._inquiry.note(verdicts)
        for tmgi in verdicts.unknown if not is_restart else ():
            self.lost_unexpectedly(tmgi, at)
            self._flow_tracker.suspect(grants[tmgi], SuspectedLoss.EXPIRY)
            self._work_queue.add_bearers(grants[tmgi].users)
        self._tmgi_tracker.note_lost(verdicts.unknown, problems.BMSC_RESTARTED if is_restart else TMGI_EXPIRED)
        if confirmed := [grants[tmgi] for tmgi in verdicts.renewed if tmgi in grants and grants[tmgi].is_in_doubt]:
            self._audit.tmgis_confirmed(confirmed)
        self._notifications.renewal_ended(verdicts, at)

    def tmgi_given_up(self, tmgi: Tmgi) -> None:
        if self._inquiry:
            self._inquiry.forget(tmgi)

    def audit_everything(self) -> None:
        if not self.is_ending_epoch:  # That asks about everything already.
            self.audit([tmgi for tmgi in self._tmgi_tracker.all if tmgi not in self._tmgi_tracker.lost])
        self.schedule_periodic_audit(clock.moment())

    def audit(self, tmgis: Collection[Tmgi]) -> None:
        at = clock.moment()
        for tmgi in tmgis:
            if tmgi not in self._tmgi_tracker.all:
                self._tmgi_tracker.unsettle(tmgi)
            self._tmgi_tracker.fire(tmgi, TmgiEvent.RENEWAL_DUE, at)
        grants = [grant for tmgi in tmgis if (grant := self._index.grants.get(tmgi))]
        self._audit.ask_about(grants)
        self._audit.ask_after_requests(grant for grant in grants if self._tmgi_tracker.in_flight(grant.tmgi))

    def schedule_periodic_audit(self, at: ClockReading) -> None:
        period = self._context.spec.audit.period
        self._deadlines.set("periodic audit", at.now + seconds(period) if period else math.inf, self.audit_everything)

    # Keeping or restoring

    def catch_up(self, bearer: Bearer, at: ClockReading) -> None:
        """Apply what the answers mean for a bearer whose turn has come."""
        if self._tmgi_tracker.lost:
            for grant in (bearer.grant, bearer.flow and bearer.flow.grant):
                if grant:
                    self._tmgi_tracker.apply_loss(grant.tmgi, at)
        if (flow := bearer.own_flow) and flow.doubt:
            self._audit.decide_if_unaskable(flow, at)

    def _ours(self) -> list[Tmgi]:
        return [
            tmgi
            for tmgi, lifecycle in self._tmgi_tracker.all.items()
            if lifecycle.is_ours and tmgi not in self._tmgi_tracker.lost
        ]

    def _by_priority(self, tmgis: list[Tmgi]) -> list[Tmgi]:
        grants = self._index.grants
        return sorted(tmgis, key=lambda tmgi: min((it.priority for it in grants[tmgi].users), default=LOWEST_PRIORITY))

    def _write_off_leaving(self, cause: Problem, at: ClockReading) -> list[Tmgi]:
        """End the flows of condemned TMGIs, whose release stays owed. Returns the other TMGIs."""
        for grant in [grant for grant in self._index.grants.values() if not grant.is_held]:
            self._tmgi_tracker.lose(grant.tmgi, cause, at, surely=False)
        for bearer in self._index.bearers.values():
            if (
                bearer.retry_state is not UNTRIED and bearer.is_moving
            ):  # The air that it was owed would be gone as well.
                self._flow_tracker.interrupt(bearer, cause, at)
        return [
            tmgi for tmgi, grant in self._index.grants.items() if grant.is_held and tmgi not in self._tmgi_tracker.lost
        ]

    def _inquire(self, tmgis: list[Tmgi], *, ends_epoch: bool = False, is_unexplained: bool = False) -> None:
        self._inquiry = TmgiSurvivalCheck(tmgis, ends_epoch=ends_epoch, is_unexplained=is_unexplained)
        self.is_asking = True
        self._deadlines.cancel("inquiry")
        self._renewal.ask_about_all(tmgis, after_restart=ends_epoch)

    def _waited_enough(self) -> None:
        if self._inquiry and self._inquiry.ends_epoch:
            self._conclude(self._inquiry, clock.moment())
        else:
            self._stop_holding()

    def _stop_holding(self) -> None:
        self.is_asking = False
        self._deadlines.cancel("inquiry")
        self._renewal.stop_presuming_loss()
        self._work_queue.resume()

    def _conclude(self, inquiry: TmgiSurvivalCheck, at: ClockReading) -> None:
        self._inquiry = None
        self._stop_holding()
        if inquiry.ends_epoch:
            for tmgi in inquiry.unanswered:
                self._tmgi_tracker.fire(tmgi, TmgiEvent.LOST_IN_DOUBT, at, cause=_UNANSWERED)
            self._end_epoch()
            self._listener.restart_concluded(inquiry.asked - inquiry.survivors, inquiry.survivors)
        elif inquiry.is_unexplained and not (inquiry.survivors or inquiry.denied):
            self._total_losses += 1
            if self._total_losses > 1:
                self._listener.warn(problems.ORIGIN_IN_USE)

    def _end_epoch(self) -> None:
        for bearer in self._index.bearers.values():
            if bearer.retry_state is not UNTRIED:
                self._flow_tracker.note(bearer, bearer.retry_state.without_verdicts())
        self._index.review_all()
        if (count := len(self._index.bearers)) > _FEW:
            self._work_queue.favour_most_urgent(_FEW, clock.now() + _HEAD_START_FOR_EACH * count)
        lost = self._tmgi_tracker.lost
        survivors = (
            grant.grant_number for tmgi, grant in self._index.grants.items() if tmgi not in lost and grant.is_held
        )
        self._begin_epoch(min(survivors, default=None))
