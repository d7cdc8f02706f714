"""The one path from a sign of loss (5.6): suspect, ask a harmless question, and then keep or restore.

The signs are a changed Restart-Counter, another BM-SC, a lasting path failure, and a TMGI that is gone without a
notification. The runner and the TMGI tracker report them here. Each may be wrong or only partly right. So ports are
withheld, which can be undone, and every TMGI is renewed. The bearers of a TMGI that the BM-SC calls unknown are
restored. Those of a TMGI that it renews are audited, and keep their TMGI and their port.

Noticing a loss costs little for each bearer. The rest of the work is done when a bearer's turn comes in the work queue,
so the most urgent bearers are back before the last ones are looked at.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

from mbms_operator.api.scalars import seconds
from mbms_operator.mb2.results import TMGI_EXPIRED, Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reasons import Reason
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

_QUEUE_PAUSE = 1.0
"""The most seconds for which no bearer is reconciled after a restart. The answers would only enqueue each again."""
_FEW_URGENT = 64
"""If at most this many bearers have the highest priority, they are restored before work on the others begins.

That work would share the event loop and the API server with each of their round trips.
"""
_HEAD_START_PER_BEARER = 0.00005
"""Their head start lasts at most this many seconds for each bearer of the Bmsc."""
_UNANSWERED = TmgiEventCause(problems.BMSC_RESTARTED, Evidence.UNANSWERED_AFTER_RESTART)


class RestorationListener(Protocol):
    """The receiver of what a restoration finds out about the Bmsc as a whole."""

    def warn(self, problem: Problem) -> None: ...
    def restart_concluded(self, lost: int, kept: int) -> None:
        """Count a restart. The fate of every TMGI is decided, so the BM-SC's new counter may now be stored."""


@dataclass
class BearerRestoration:
    """Finds out which TMGIs and flows survived a suspected loss, so that only the others are started again."""

    _context: BmscContext
    _tmgi_tracker: TmgiTracker
    _renewer: TmgiRenewer
    _index: BmscIndex
    _flow_tracker: FlowTracker
    _auditor: Auditor
    _notifications: NotificationHandler
    _work_queue: WorkQueue
    _deadlines: DeadlineTimers
    _listener: RestorationListener
    _begin_epoch: Callable[[int | None], None]
    """This starts a new epoch, and gets the number of the oldest grant that has survived."""
    is_checking: bool = False
    """While this is set, allocations and journalled requests wait. A START could get a port that is still listed."""
    identity_clashes: int = 0
    """The number of times that the Origin-Host has seemed to be in use elsewhere."""
    _check: TmgiSurvivalCheck | None = None
    _unexplained_at: float | None = None
    """The time at which a TMGI was found gone without any sign, until the check for that begins."""
    _total_losses: int = 0
    """The number of times that all TMGIs have gone since the last restart."""

    @property
    def is_ending_epoch(self) -> bool:
        return self._check is not None and self._check.ends_epoch

    # The signs

    def bmsc_restarted(self, at: ClockReading) -> None:
        self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.RESTART)
        self._begin_check(self._write_off_condemned(problems.BMSC_RESTARTED, at), ends_epoch=True)
        self._work_queue.add_bearers(self._index.bearers.values())
        self._work_queue.pause(at.now + _QUEUE_PAUSE)
        self._total_losses = 0

    def path_failed(self) -> None:
        """Show every flow as lost, but keep its record, because the BM-SC may have kept it.

        This deviates from 5.6.7.
        """
        self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.PATH_FAILURE)
        if self._index.grants:
            self._listener.warn(problems.PATH_FAILURE)
        for bearer in self._index.bearers.values():
            if bearer.flow:
                self._flow_tracker.record_event(
                    bearer, Reason.PATH_FAILURE, problems.PATH_FAILURE.message, warning=True
                )
        if not self.is_ending_epoch:
            self._begin_check(self._by_priority(self._ours()))

    def lost_unexpectedly(self, tmgi: Tmgi, at: ClockReading) -> None:
        """Note that one TMGI is gone without any sign, so that the next step asks about all of them."""
        grant = self._index.grants.get(tmgi)
        is_explained = not grant or grant.is_in_doubt or self._notifications.is_said_to_have_expired(grant)
        if not is_explained and not self._check and self._unexplained_at is None:
            self._unexplained_at = at.now

    def reset(self, at: ClockReading) -> None:
        """Give up all TMGIs without asking, because they are about to be released."""
        self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.RESTART, problems.RESET)
        self._tmgi_tracker.note_lost(self._write_off_condemned(problems.RESET, at), problems.RESET)
        self._check = None
        self._stop_holding()
        self._end_epoch()

    # The question

    def advance(self, at: ClockReading, *, can_ask: bool) -> None:
        """Start or conclude the survival check.

        It holds up the restoration for `timers.request` at most, and that time runs only while the BM-SC can be asked.
        """
        if (since := self._unexplained_at) is not None and not self._check:
            older = [tmgi for tmgi in self._ours() if self._tmgi_tracker.all[tmgi].granted_at < since]
            self._begin_check(self._by_priority(older), is_unexplained=True)
        self._unexplained_at = None
        if not self._check:
            return
        if self._check.is_answered:
            self._conclude(self._check, at)
        elif not can_ask:
            self._deadlines.cancel("survival check")
        elif self.is_checking and "survival check" not in self._deadlines:
            self._deadlines.set("survival check", at.now + self._context.timers.request, self._waited_enough)

    def renewal_ended(self, results: RenewalResults, at: ClockReading) -> None:
        """Mark the TMGIs that the BM-SC calls unknown as lost, and audit the suspected ones that it has renewed."""
        grants = self._index.grants
        is_restart = self.is_ending_epoch
        if self._check:
            self._check.note(results)
        if not is_restart:  # After a restart, all ports are already withheld.
            for tmgi in results.unknown:
                self.lost_unexpectedly(tmgi, at)
                self._flow_tracker.suspect(grants[tmgi], SuspectedLoss.EXPIRY)
                self._work_queue.add_bearers(grants[tmgi].users)
        self._tmgi_tracker.note_lost(results.unknown, problems.BMSC_RESTARTED if is_restart else TMGI_EXPIRED)
        if confirmed := [grants[tmgi] for tmgi in results.renewed if tmgi in grants and grants[tmgi].is_in_doubt]:
            self._auditor.tmgis_confirmed(confirmed)
        self._notifications.renewal_ended(results, at)

    def tmgi_given_up(self, tmgi: Tmgi) -> None:
        if self._check:
            self._check.forget(tmgi)

    def audit_everything(self) -> None:
        if not self.is_ending_epoch:  # The check after a restart already asks about everything.
            self.audit([tmgi for tmgi in self._tmgi_tracker.all if tmgi not in self._tmgi_tracker.lost])
        self.schedule_periodic_audit(clock.moment())

    def audit(self, tmgis: Collection[Tmgi]) -> None:
        """Renew these TMGIs and audit their flows, without withholding any port."""
        at = clock.moment()
        for tmgi in tmgis:
            if tmgi not in self._tmgi_tracker.all:
                self._tmgi_tracker.unsettle(tmgi)
            self._tmgi_tracker.fire(tmgi, TmgiEvent.RENEWAL_DUE, at)
        grants = [grant for tmgi in tmgis if (grant := self._index.grants.get(tmgi))]
        self._auditor.audit_flows_of(grants)
        self._auditor.audit_after_requests(grant for grant in grants if self._tmgi_tracker.in_flight(grant.tmgi))

    def schedule_periodic_audit(self, at: ClockReading) -> None:
        period = self._context.spec.audit.period
        self._deadlines.set("periodic audit", at.now + seconds(period) if period else math.inf, self.audit_everything)

    # Keeping or restoring

    def apply_to(self, bearer: Bearer, at: ClockReading) -> None:
        """Apply what the renewals have shown to a bearer whose turn has come."""
        if self._tmgi_tracker.lost:
            for grant in (bearer.grant, bearer.flow and bearer.flow.grant):
                if grant:
                    self._tmgi_tracker.apply_loss(grant.tmgi, at)
        if (flow := bearer.own_flow) and flow.suspected_loss:
            self._auditor.decide_if_unauditable(flow, at)

    def _ours(self) -> list[Tmgi]:
        return [
            tmgi
            for tmgi, lifecycle in self._tmgi_tracker.all.items()
            if lifecycle.is_ours and tmgi not in self._tmgi_tracker.lost
        ]

    def _by_priority(self, tmgis: list[Tmgi]) -> list[Tmgi]:
        grants = self._index.grants
        return sorted(
            tmgis, key=lambda tmgi: min((user.priority for user in grants[tmgi].users), default=LOWEST_PRIORITY)
        )

    def _write_off_condemned(self, cause: Problem, at: ClockReading) -> list[Tmgi]:
        """End the flows of condemned TMGIs, whose release is still owed, and return all other TMGIs."""
        for grant in [grant for grant in self._index.grants.values() if not grant.is_held]:
            self._tmgi_tracker.lose(grant.tmgi, cause, at, surely=False)
        for bearer in self._index.bearers.values():
            # A bearer between two TMGIs would have lost its flow as well, so it loses its claim to be put back.
            if bearer.retry_state is not UNTRIED and bearer.is_moving:
                self._flow_tracker.interrupt(bearer, cause, at)
        lost = self._tmgi_tracker.lost
        return [tmgi for tmgi, grant in self._index.grants.items() if grant.is_held and tmgi not in lost]

    def _begin_check(self, tmgis: list[Tmgi], *, ends_epoch: bool = False, is_unexplained: bool = False) -> None:
        self._check = TmgiSurvivalCheck(tmgis, ends_epoch=ends_epoch, is_unexplained=is_unexplained)
        self.is_checking = True
        self._deadlines.cancel("survival check")
        self._renewer.renew_all(tmgis, after_restart=ends_epoch)

    def _waited_enough(self) -> None:
        if self._check and self._check.ends_epoch:
            self._conclude(self._check, clock.moment())
        else:
            self._stop_holding()

    def _stop_holding(self) -> None:
        self.is_checking = False
        self._deadlines.cancel("survival check")
        self._renewer.stop_presuming_loss()
        self._work_queue.resume()

    def _conclude(self, check: TmgiSurvivalCheck, at: ClockReading) -> None:
        self._check = None
        self._stop_holding()
        if check.ends_epoch:
            for tmgi in check.unanswered:
                self._tmgi_tracker.fire(tmgi, TmgiEvent.LOST_IN_DOUBT, at, cause=_UNANSWERED)
            self._end_epoch()
            self._listener.restart_concluded(check.asked - check.survivors, check.survivors)
        elif check.is_unexplained and not (check.survivors or check.denied):
            self._total_losses += 1
            if self._total_losses > 1:
                self.identity_clashes += 1
                self._listener.warn(problems.ORIGIN_IN_USE)

    def _end_epoch(self) -> None:
        for bearer in self._index.bearers.values():
            if bearer.retry_state is not UNTRIED:
                self._flow_tracker.set_retry_state(bearer, bearer.retry_state.for_new_epoch())
        self._index.enqueue_all()
        count = len(self._index.bearers)
        if count > _FEW_URGENT:
            self._work_queue.favour_most_urgent(_FEW_URGENT, clock.now() + _HEAD_START_PER_BEARER * count)
        lost = self._tmgi_tracker.lost
        survivors = (
            grant.grant_number for tmgi, grant in self._index.grants.items() if tmgi not in lost and grant.is_held
        )
        self._begin_epoch(min(survivors, default=None))
