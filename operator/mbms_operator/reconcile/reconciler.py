"""Working through the agenda. A bearer's review goes through its place, its TMGI, its plan and its request."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.plan import PlanInputs, PlannedStep, decide, wants_tmgi
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Operation, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.journal_entry import JournalEntry, PlannedRequest
from mbms_operator.reconcile.requests.restoration import BearerRestoration
from mbms_operator.reconcile.scheduling.quotas import BearerCountQuota, BitrateQuota
from mbms_operator.reconcile.scheduling.ranking import CapacityQueue, SiblingAreas, in_turn
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.reconcile.tmgi_assignment import TmgiAssigner
from mbms_operator.support.clock import ClockReading

_FAILURES_BEFORE_ALONE = 2
_ALLOCATION_PATIENCE = 0.5
SLICE = 64
"""How many bearers are reviewed in one step. Answers and writes for the most urgent ones get their turn in between."""


class _RequestDelay(NamedTuple):
    """What a bearer's request waits for."""

    problem: Problem | None = None
    """The cause, if it is worth showing."""
    until: float = math.inf
    blocked: PlannedRequest | None = None
    """The request, if others on its TMGI are in its way."""


_NO_WAIT = _RequestDelay()


@dataclass
class Reconciler:
    _context: BmscContext
    _tmgi_tracker: TmgiTracker
    _index: BmscIndex
    _flow_tracker: FlowTracker
    _journal: RequestJournal
    _audit: Auditor
    _restoration: BearerRestoration
    _assigner: TmgiAssigner
    _places: BearerCountQuota
    _bitrates: BitrateQuota
    _areas: SiblingAreas
    _capacity: CapacityQueue
    _work_queue: WorkQueue
    _on_reviewed: Callable[[ObjectRecord, float | None], None]
    """It also gets how long a bearer took to get on air, if it just has."""

    @property
    def has_work(self) -> bool:
        return self._work_queue.is_due or bool(self._tmgi_tracker.lost)

    @property
    def can_go_on(self) -> bool:
        work_queue = self._work_queue
        if work_queue.is_paused:
            return False
        return bool(work_queue.pools) or work_queue.has_favoured if work_queue.is_favouring else self.has_work

    @property
    def has_backlog(self) -> bool:
        return len(self._work_queue.bearers) > SLICE or len(self._tmgi_tracker.lost) > SLICE

    @property
    def more_is_coming(self) -> bool:
        """The next slices are likely to ask for more TMGIs and to open more requests."""
        return self._work_queue.count_before_last_queue > SLICE and self.can_go_on

    def run(self, at: ClockReading, most: int = SLICE) -> None:
        """Review the pools, and so many of the most urgent bearers."""
        work_queue = self._work_queue
        while self.can_go_on:
            for pool in work_queue.take_pools():
                self._assigner.review(pool, at)
                if pool.record:
                    self._on_reviewed(pool.record, None)
            if most <= 0:
                work_queue.yield_to_io()
                return
            bearers = work_queue.most_urgent(most)
            most -= len(bearers)
            self._bearers(bearers, at)
            if work_queue.bearers or work_queue.pools:
                continue
            if self._tmgi_tracker.lost:  # These have no users.
                self._tmgi_tracker.apply_losses(SLICE, at)
                most -= SLICE
            for grant in work_queue.take_grants():  # Whether a condemned TMGI can go depends on its users' last word.
                self._grant(grant, at)

    def _bearers(self, bearers: list[Bearer], at: ClockReading) -> None:
        for bearer in bearers:
            self._restoration.catch_up(bearer, at)
        # What is free must be known before anyone takes it, and who is on air has its area before any other.
        for bearer in sorted((it for it in bearers if it.resource.group), key=lambda it: not it.flow):
            self._claim_area(bearer, at)
        for bearer in sorted(bearers, key=in_turn):
            self._bearer(bearer, at)
        self._places.fill_vacancies(at.wall)

    def take_stock(self) -> None:
        """Under new limits, what bearers hold is counted before anyone asks for more."""
        for bearer in self._index.bearers.values():
            if bearer.grant or bearer.is_moving:
                self._places.take(bearer, is_allowed=True)
                self._bitrates.claim(bearer, bearer.applied if bearer.is_moving else None, self._requested(bearer))
            elif bearer.applied:
                self._places.take(bearer, is_allowed=True)

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        """The object is gone. If that was by force, what it left on air is cleared away."""
        if bearer.flow:
            self._flow_tracker.disown(bearer.flow)
        self._journal.note_blocked(bearer, None)
        self._assigner.forget(bearer, at)
        self._index.remove(bearer)
        self._places.leave(bearer)
        self._bitrates.note(bearer, 0)
        self._places.fill_vacancies(at.wall)
        self._capacity.note(bearer, None, at.now)
        self._areas.forget(bearer)

    def _bearer(self, bearer: Bearer, at: ClockReading) -> None:
        policy = self._context.policy(bearer.resource.key.namespace)
        wishes = bearer.desired and bearer.desired.params, bearer.applied
        is_allowed = bool(bearer.grant) or any(params and not policy.violation(params) for params in wishes)
        lacks_place = self._places.take(bearer, is_allowed=is_allowed)
        facts = PlanInputs(
            *at, self._context.features, policy, lacks_place, self._bitrates.lack, self._areas.in_the_way
        )
        wanted = not bearer.grant and wants_tmgi(bearer, facts)
        shortage = self._assigner.see_to(bearer, at, wanted=wanted)
        if wanted and shortage in (None, problems.ALLOCATING) and self._has_only_lost_its_tmgi(bearer):
            # After a restart that is every bearer, and planning for each would put off the allocation.
            self._index.conclude(bearer, problems.ALLOCATING, None, finished=False)
            self._bitrates.claim(bearer, None, self._requested(bearer))
            self._flow_tracker.reviewed(bearer, at)
            self._assigner.reviewed(bearer, at.wall)
            self._work_queue.put_off(bearer, at.now + _ALLOCATION_PATIENCE)
            return
        step = decide(bearer, facts)
        if outdated := self._outdated_request(bearer, step):
            self._journal.withdraw(outdated)
            # The bearer may have kept its TMGI only for that request, so its review starts again.
            self._bearer(bearer, at)
            return
        problem = (shortage if step.problem is problems.ALLOCATING else None) or step.problem
        self._flow_tracker.planned(bearer, makes_do=step.makes_do, progressing=problem in problems.IN_PROGRESS)
        wait = self._request(bearer, step, at) if step.op else self._audit_if_due(bearer, at)
        self._journal.note_blocked(bearer, wait.blocked)
        self._stake_claims(bearer, step, at)
        self._places.note(bearer, is_idle=not (bearer.grant or bearer.is_moving or bearer.progressing))
        self._conclude(bearer, wait.problem or problem, policy, at)
        self._work_queue.done(bearer, _next_moment(bearer, wait.until, at))

    def _has_only_lost_its_tmgi(self, bearer: Bearer) -> bool:
        was_well = bearer.problem is None and bearer.retry_state.outage and not (bearer.grant or bearer.is_moving)
        return bool(
            was_well
            and self._context.may_send
            and not self._capacity.is_contended
            and bearer not in self._journal.waiters
        )

    def _outdated_request(self, bearer: Bearer, step: PlannedStep) -> JournalEntry | None:
        """Return the bearer's unsent request if that is no longer wanted, as it would hold up the next request."""
        pending = self._journal.pending.get(bearer)
        if not pending or not pending.can_give_way:
            return None
        is_same_kind = step.op is pending.request.op or (pending.request.op is Operation.AUDIT and not step.op)
        return None if is_same_kind and pending.version_of_spec == bearer.resource.version_of_spec else pending

    def _audit_if_due(self, bearer: Bearer, at: ClockReading) -> _RequestDelay:
        flow = bearer.own_flow
        if not flow or not flow.in_question or flow.unsure or flow.grant.is_in_doubt:
            return _NO_WAIT
        if (due_at := self._audit.due_at(flow, at)) > at.now:
            return _RequestDelay(until=due_at)
        return _RequestDelay(until=self._request(bearer, PlannedStep(op=Operation.AUDIT, params=flow.params), at).until)

    def _request(self, bearer: Bearer, step: PlannedStep, at: ClockReading) -> _RequestDelay:
        """Open the step's request, or say what it waits for."""
        grant, op, flow, journal = bearer.grant, step.op, bearer.own_flow, self._journal
        assert grant and op
        if pending := journal.pending.get(bearer):
            return _RequestDelay(problems.OUTCOME_UNKNOWN) if pending.doubted else _NO_WAIT
        if not self._context.may_send:
            return _NO_WAIT
        params = None if op is Operation.STOP else step.params
        failures = max(bearer.retry_state.unanswered, bearer.retry_state.setbacks, flow.failures if flow else 0)
        turn, alone = in_turn(bearer)[:2], failures >= _FAILURES_BEFORE_ALONE
        request = PlannedRequest(op, grant, bearer, flow, params, step.for_spec, turn, alone)
        if until := math.inf if grant.unowned_flows else journal.wait_until(request, at.now):
            self._work_queue.wait(bearer, grant)
            if self._tmgi_tracker.is_quarantined(grant.tmgi):
                return _RequestDelay(problems.QUARANTINED)
            if grant.unowned_flows:
                return _RequestDelay(until=until)
            journal.make_way(request)
            return _RequestDelay(until=until, blocked=request)
        takes_capacity = params and not (flow and flow.params and flow.params.area == params.area)
        if params and takes_capacity and (until := self._capacity.must_wait(bearer, params.area, at.now)):
            return _RequestDelay(until=until)
        if step.replaces:
            self._flow_tracker.announce(
                bearer, Reason.REPLACING, f"Stopping the bearer to start it again, because {step.replaces}."
            )
        journal.make_way(request)
        journal.open(request)
        return _NO_WAIT

    def _requested(self, bearer: Bearer) -> BearerParams | None:
        pending = self._journal.pending.get(bearer)
        return pending.request.params if pending else None

    def _claim_area(self, bearer: Bearer, at: ClockReading, yields: bool | None = None) -> None:
        pending = self._journal.pending.get(bearer)
        returns = bearer.wants_air(at.wall) and not bearer.retry_state.stays_down
        self._areas.update(bearer, pending.request.params if pending else None, returns=returns, yields=yields)

    def _stake_claims(self, bearer: Bearer, step: PlannedStep, at: ClockReading) -> None:
        self._bitrates.claim(
            bearer,
            step.params,
            self._requested(bearer),
            is_owed=bearer.progressing or step.paused,
            is_due=step.op is Operation.START,
        )
        if step.problem and step.problem.reason == Reason.BITRATE_QUOTA_EXCEEDED:
            self._bitrates.wait(bearer)
        if group := bearer.resource.group:
            self._claim_area(bearer, at, step.yields)
            if step.problem and not step.op:
                self._work_queue.wait(bearer, (bearer.pool, group))
        is_short, pending = bearer.retry_state.lacks_capacity, self._journal.pending.get(bearer)
        # With its last word in the journal it is ahead already. Previous values may still follow a refusal.
        may_fall_back = step.for_spec and not bearer.flow and bearer.applied not in (None, step.params)
        has_asked = pending and pending.request.op is not Operation.STOP and not may_fall_back
        is_behind_a_sibling = bearer.grant and not (step.op or bearer.flow)
        is_due = is_short or is_behind_a_sibling or (bearer.applied and step.op is not Operation.UPDATE)
        returns = bearer.progressing and not has_asked and is_due
        contends = is_short if step.paused else returns
        self._capacity.note(
            bearer, step.params.area if step.params and contends else None, at.now, is_paused=step.paused
        )

    def _conclude(self, bearer: Bearer, problem: Problem | None, policy: NamespacePolicy, at: ClockReading) -> None:
        flow = bearer.flow
        if problem and bearer.grant:
            self._work_queue.wait(bearer, bearer.grant)
        violation = (policy.violation(flow.params) or self._excess(bearer, policy)) if flow else None
        is_over = bearer.resource.deleting and not (flow or bearer in self._journal.pending)
        finished = is_over and not self._assigner.still_awaits(bearer)
        self._index.conclude(bearer, self._as_shown(bearer, problem, at), violation, finished=finished)
        self._assigner.reviewed(bearer, at.wall)
        self._on_reviewed(bearer, self._flow_tracker.reviewed(bearer, at))

    def _excess(self, bearer: Bearer, policy: NamespacePolicy) -> Problem | None:
        namespace = bearer.key.namespace
        if excess := self._bitrates.excess(namespace):
            self._bitrates.wait(bearer)
        return policy.excess(self._index.usage[namespace]) or self._places.excess(bearer) or excess

    def _as_shown(self, bearer: Bearer, problem: Problem | None, at: ClockReading) -> Problem | None:
        """The problem for status, which keeps showing a cause while a retry is under way."""
        flow, retry_state, may_send = bearer.flow, bearer.retry_state, self._context.may_send
        if bearer.resource.deleting:
            return (problem or problems.RELEASING) if may_send else problems.DELETION_BLOCKED
        if flow and flow.doubt:
            doubt: Problem = flow.doubt.value
            return doubt
        if problem is None:
            starts_later = flow and flow.params and flow.params.starts_after(at.wall)
            return problems.ACTIVATION_ONGOING if flow and flow.activating and not starts_later else None
        if problem not in problems.IN_PROGRESS:
            return problem
        if not may_send:
            return retry_state.outage or problems.BMSC_NOT_READY
        if retry_state.refusal and not retry_state.refusal.final:
            return problems.previous_values_kept(retry_state.refusal) if flow else retry_state.refusal
        return retry_state.setback or (retry_state.outage if problem is problems.STARTING else None) or problem

    def _grant(self, grant: TmgiGrant, at: ClockReading) -> None:
        self._tmgi_tracker.apply_loss(grant.tmgi, at)
        if self._index.grants.get(grant.tmgi) is not grant:
            return
        if not grant.is_held:
            is_moving = any(flow.bearer and flow.bearer.progressing for flow in grant.flows.values())
            if not is_moving and not self._tmgi_tracker.in_flight(grant.tmgi):
                self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.VACATED, at)
            return
        for flow in grant.flows.values() if self._context.may_send else ():
            request = PlannedRequest(Operation.STOP, grant, flow=flow, alone=flow.failures >= _FAILURES_BEFORE_ALONE)
            if not flow.bearer and at.now < flow.not_before:
                self._work_queue.add_at(grant, flow.not_before)
            elif not flow.bearer and (until := self._journal.wait_until(request, at.now)):
                self._work_queue.add_at(grant, until)
            elif not flow.bearer:
                self._journal.open(request)


def _next_moment(bearer: Bearer, wake_at: float, at: ClockReading) -> float:
    moments = [wake_at, bearer.retry_state.not_before, bearer.retry_state.costly_at]
    if desired := bearer.desired:
        on_air = bearer.flow and bearer.flow.params
        for wall in (desired.stop_time, desired.params.start_time, on_air and on_air.start_time):
            if wall:
                moments.append(at.now + wall - at.wall)
    soonest = math.inf
    for moment in moments:
        if at.now < moment < soonest:
            soonest = moment
    return soonest
