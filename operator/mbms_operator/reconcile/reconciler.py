"""Reconciling the pools, bearers and TMGIs in the work queue. `Reconciler._reconcile_bearer` is one bearer's pass.

The runner calls `run` in each of its steps. A pass does no I/O. It only changes memory and opens requests in the
journal, and the runner then stores and sends whatever has become ready. That is why many bearers can share one
journal write and one GAR.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.plan import plan_next_step, wants_tmgi
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, TmgiGrant
from mbms_operator.reconcile.bearer.shown_problem import problem_to_show
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.opener import RequestOpener
from mbms_operator.reconcile.requests.restoration import BearerRestoration
from mbms_operator.reconcile.scheduling.ranking import request_order
from mbms_operator.reconcile.scheduling.scheduler import Scheduler
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.reconcile.tmgi_assignment import TmgiAssigner
from mbms_operator.support.clock import ClockReading

_ALLOCATION_PATIENCE = 0.5
"""The most seconds for which a bearer that only waits for a new TMGI is left without a plan."""
SLICE = 64
"""The number of bearers in one step. Answers and writes for the most urgent ones get their turn between steps."""


@dataclass
class Reconciler:
    """Takes items from the work queue, the most urgent first, and brings each one step closer to its spec."""

    _context: BmscContext
    _index: BmscIndex
    _work_queue: WorkQueue
    _tmgi_tracker: TmgiTracker
    _flow_tracker: FlowTracker
    _restoration: BearerRestoration
    _scheduler: Scheduler
    _assigner: TmgiAssigner
    _opener: RequestOpener
    _journal: RequestJournal
    _on_reconciled: Callable[[ObjectRecord, float | None], None]
    """This gets each reconciled record, and the seconds that a bearer took to get on air if it just has."""

    @property
    def has_work(self) -> bool:
        return self._work_queue.is_due or bool(self._tmgi_tracker.lost)

    @property
    def can_continue(self) -> bool:
        """Return whether there is work that the queue does not hold back."""
        queue = self._work_queue
        if queue.is_paused:
            return False
        if queue.is_favouring:
            return bool(queue.pools) or queue.has_favoured
        return self.has_work

    @property
    def has_backlog(self) -> bool:
        return len(self._work_queue.bearers) > SLICE or len(self._tmgi_tracker.lost) > SLICE

    @property
    def more_is_coming(self) -> bool:
        """Return whether the next slices are likely to ask for more TMGIs and to open more requests."""
        return self._work_queue.count_before_last_queue > SLICE and self.can_continue

    def run(self, at: ClockReading, most: int = SLICE) -> None:
        """Reconcile the pools, and at most that many bearers."""
        queue = self._work_queue
        while self.can_continue:
            for pool in queue.take_pools():
                self._assigner.reconcile_pool(pool, at)
                if pool.record:
                    self._on_reconciled(pool.record, None)
            if most <= 0:
                queue.yield_to_io()
                return
            bearers = queue.most_urgent(most)
            most -= len(bearers)
            self._reconcile_bearers(bearers, at)
            if queue.bearers or queue.pools:
                continue
            if self._tmgi_tracker.lost:  # The lost TMGIs that are left have no users.
                self._tmgi_tracker.apply_losses(SLICE, at)
                most -= SLICE
            # Grants come last, because whether a condemned TMGI can be released depends on its users' plans.
            for grant in queue.take_grants():
                self._reconcile_grant(grant, at)

    def count_holdings(self) -> None:
        """Count what bearers already hold. After a change of limits, this must happen before any asks for more."""
        for bearer in self._index.bearers.values():
            self._scheduler.count_holdings(bearer, self._journal.request_of(bearer))

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        """Forget a bearer whose object is gone. If it was removed by force, what it left on air is cleared away."""
        self._flow_tracker.forget(bearer, at)
        self._journal.note_blocked(bearer, None)
        self._assigner.forget(bearer, at)
        self._index.remove(bearer)
        self._scheduler.forget(bearer, at)

    def _reconcile_bearers(self, bearers: list[Bearer], at: ClockReading) -> None:
        for bearer in bearers:
            self._restoration.apply_to(bearer, at)
        # Areas are claimed before any plan, so that plans know what is free. Bearers that are on air claim first.
        in_groups = [bearer for bearer in bearers if bearer.resource.group]
        for bearer in sorted(in_groups, key=lambda sibling: not sibling.flow):
            self._scheduler.claim_area(bearer, self._journal.request_of(bearer), at)
        for bearer in sorted(bearers, key=request_order):
            self._reconcile_bearer(bearer, at)
        self._scheduler.fill_vacancies(at.wall)

    def _reconcile_bearer(self, bearer: Bearer, at: ClockReading) -> None:
        # 1. Reserve a slot and a TMGI.
        inputs = self._scheduler.reserve(bearer, at)
        needs_tmgi = not bearer.grant and wants_tmgi(bearer, inputs)
        tmgi_problem = self._assigner.assign(bearer, at, wanted=needs_tmgi)
        if needs_tmgi and self._only_awaits_new_tmgi(bearer, tmgi_problem):
            self._defer_until_allocated(bearer, at)
            return

        # 2. Plan the next request.
        step = plan_next_step(bearer, inputs)
        if self._opener.withdraw_outdated(bearer, step):
            # The bearer may have kept its TMGI only for the withdrawn request, so its pass starts again.
            self._reconcile_bearer(bearer, at)
            return
        problem = tmgi_problem if tmgi_problem and step.problem is problems.ALLOCATING else step.problem
        progressing = problem in problems.IN_PROGRESS
        self._flow_tracker.record_plan(bearer, uses_previous_values=step.uses_previous_values, progressing=progressing)

        # 3. Put the request in the journal, unless it must wait.
        delay = self._opener.open_for(bearer, step, at)

        # 4. Commit the reservations. This reads `progressing` from step 2, and the request from step 3.
        self._scheduler.commit(bearer, step, self._journal.request_of(bearer), at)

        # 5. Set the status, and requeue the bearer for its next deadline.
        self._set_status(bearer, delay.problem or problem, inputs.policy, at)
        self._work_queue.done(bearer, _next_deadline(bearer, delay.until, at))

    def _only_awaits_new_tmgi(self, bearer: Bearer, tmgi_problem: Problem | None) -> bool:
        """Return whether the bearer was ready until it lost its TMGI, and nothing but the allocation is in its way."""
        if tmgi_problem not in (None, problems.ALLOCATING):
            return False
        was_ready = bearer.problem is None and bearer.retry_state.outage and not (bearer.grant or bearer.is_moving)
        return bool(
            was_ready
            and self._context.may_send
            and not self._scheduler.is_capacity_contended
            and bearer not in self._journal.waiters
        )

    def _defer_until_allocated(self, bearer: Bearer, at: ClockReading) -> None:
        """Skip the plan. After a restart every bearer is in this state, and their plans would delay the allocation."""
        self._index.record_result(bearer, problems.ALLOCATING, None, finished=False)
        self._scheduler.reserve_bitrate(bearer, self._journal.request_of(bearer))
        self._flow_tracker.finish_pass(bearer, at)
        self._assigner.update_rank(bearer, at.wall)
        self._work_queue.defer(bearer, at.now + _ALLOCATION_PATIENCE)

    def _set_status(self, bearer: Bearer, problem: Problem | None, policy: NamespacePolicy, at: ClockReading) -> None:
        """Record what the bearer's status is to say, and hand the bearer to the status writer."""
        if problem and bearer.grant:
            self._work_queue.wait_for(bearer, bearer.grant)
        violation = None
        if bearer.flow:
            tmgi_count = self._index.tmgi_counts[bearer.key.namespace]
            violation = policy.violation(bearer.flow.params) or self._scheduler.excess(bearer, tmgi_count)
        shown = problem_to_show(bearer, problem, at.wall, may_send=self._context.may_send)
        self._index.record_result(bearer, shown, violation, finished=self._is_deletion_finished(bearer))
        self._assigner.update_rank(bearer, at.wall)
        seconds_to_ready = self._flow_tracker.finish_pass(bearer, at)
        self._on_reconciled(bearer, seconds_to_ready)

    def _is_deletion_finished(self, bearer: Bearer) -> bool:
        if not bearer.resource.deleting or bearer.flow or bearer in self._journal.pending:
            return False
        return not self._assigner.deletion_must_wait(bearer)

    def _reconcile_grant(self, grant: TmgiGrant, at: ClockReading) -> None:
        """Stop the unowned flows of a held TMGI, or release a condemned TMGI once its users have moved."""
        self._tmgi_tracker.apply_loss(grant.tmgi, at)
        if self._index.grants.get(grant.tmgi) is not grant:
            return
        if grant.is_held:
            self._opener.stop_unowned_flows(grant, at)
            return
        has_moving_user = any(flow.bearer and flow.bearer.progressing for flow in grant.flows.values())
        if not has_moving_user and not self._tmgi_tracker.in_flight(grant.tmgi):
            self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.VACATED, at)


def _next_deadline(bearer: Bearer, delayed_until: float, at: ClockReading) -> float:
    """Return the next time at which a delay or a back-off ends, or a start or stop time is reached."""
    deadlines = [delayed_until, bearer.retry_state.not_before, bearer.retry_state.disruptive_retry_at]
    if desired := bearer.desired:
        on_air = bearer.flow and bearer.flow.params
        for wall in (desired.stop_time, desired.params.start_time, on_air and on_air.start_time):
            if wall:
                deadlines.append(at.now + wall - at.wall)
    soonest = math.inf
    for deadline in deadlines:
        if at.now < deadline < soonest:
            soonest = deadline
    return soonest
