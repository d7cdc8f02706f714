"""Working through the agenda. A bearer's review goes through its place, its TMGI, its plan and its request."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.admission import Areas, Capacity, in_turn
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.plan import Facts, Step, decide, wants_tmgi
from mbms_operator.reconcile.bearer.records import Bearer, Op, Record, Use
from mbms_operator.reconcile.quotas import Bitrates, Places
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.entry import Entry, Request
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.requests.restoration import Restoration
from mbms_operator.reconcile.supply import Supply
from mbms_operator.reconcile.tenancy import Policy
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.life import Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support.clock import Moment

_FAILURES_BEFORE_ALONE = 2
_ALLOCATION_PATIENCE = 0.5
SLICE = 64
"""How many bearers are reviewed in one step. Answers and writes for the most urgent ones get their turn in between."""


class _Wait(NamedTuple):
    """What a bearer's request waits for."""

    problem: Problem | None = None
    """The cause, if it is worth showing."""
    until: float = math.inf
    blocked: Request | None = None
    """The request, if others on its TMGI are in its way."""


_NO_WAIT = _Wait()


@dataclass
class Review:
    _terms: Terms
    _lives: Lives
    _members: Members
    _air: Air
    _journal: Journal
    _audit: Audit
    _restoration: Restoration
    _supply: Supply
    _places: Places
    _bitrates: Bitrates
    _areas: Areas
    _capacity: Capacity
    _agenda: Agenda
    _on_reviewed: Callable[[Record, float | None], None]
    """It also gets how long a bearer took to get on air, if it just has."""

    @property
    def has_work(self) -> bool:
        return self._agenda.is_due or bool(self._lives.lost)

    @property
    def can_go_on(self) -> bool:
        agenda = self._agenda
        if agenda.is_paused:
            return False
        return bool(agenda.pools) or agenda.has_favoured if agenda.is_favouring else self.has_work

    @property
    def has_backlog(self) -> bool:
        return len(self._agenda.bearers) > SLICE or len(self._lives.lost) > SLICE

    @property
    def more_is_coming(self) -> bool:
        """The next slices are likely to ask for more TMGIs and to open more requests."""
        return self._agenda.count_before_last_queue > SLICE and self.can_go_on

    def run(self, at: Moment, most: int = SLICE) -> None:
        """Review the pools, and so many of the most urgent bearers."""
        agenda = self._agenda
        while self.can_go_on:
            for pool in agenda.take_pools():
                self._supply.review(pool, at)
                if pool.record:
                    self._on_reviewed(pool.record, None)
            if most <= 0:
                agenda.yield_to_io()
                return
            bearers = agenda.most_urgent(most)
            most -= len(bearers)
            self._bearers(bearers, at)
            if agenda.bearers or agenda.pools:
                continue
            if self._lives.lost:  # These have no users.
                self._lives.apply_losses(SLICE, at)
                most -= SLICE
            for use in agenda.take_uses():  # Whether a condemned TMGI can go depends on its users' last word.
                self._use(use, at)

    def _bearers(self, bearers: list[Bearer], at: Moment) -> None:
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
        for bearer in self._members.bearers.values():
            if bearer.use or bearer.is_moving:
                self._places.take(bearer, is_allowed=True)
                self._bitrates.claim(bearer, bearer.applied if bearer.is_moving else None)
            elif bearer.applied:
                self._places.take(bearer, is_allowed=True)

    def forget(self, bearer: Bearer, at: Moment) -> None:
        """The object is gone. If that was by force, what it left on air is cleared away."""
        if bearer.flow:
            self._air.disown(bearer.flow)
        self._journal.note_blocked(bearer, None)
        self._supply.forget(bearer, at)
        self._members.remove(bearer)
        self._places.leave(bearer)
        self._bitrates.note(bearer, 0)
        self._places.fill_vacancies(at.wall)
        self._capacity.note(bearer, None, at.now)
        self._areas.forget(bearer)

    def _bearer(self, bearer: Bearer, at: Moment) -> None:
        policy = self._terms.policy(bearer.resource.key.namespace)
        wishes = bearer.intent and bearer.intent.params, bearer.applied
        is_allowed = bool(bearer.use) or any(params and not policy.violation(params) for params in wishes)
        lacks_place = self._places.take(bearer, is_allowed=is_allowed)
        facts = Facts(*at, self._terms.features, policy, lacks_place, self._bitrates.lack, self._areas.in_the_way)
        wanted = not bearer.use and wants_tmgi(bearer, facts)
        shortage = self._supply.see_to(bearer, at, wanted=wanted)
        if wanted and shortage in (None, problems.ALLOCATING) and self._has_only_lost_its_tmgi(bearer):
            # After a restart that is every bearer, and planning for each would put off the allocation.
            self._members.conclude(bearer, problems.ALLOCATING, None, finished=False)
            self._bitrates.claim(bearer, None)
            self._air.reviewed(bearer, at)
            self._supply.reviewed(bearer, at.wall)
            self._agenda.put_off(bearer, at.now + _ALLOCATION_PATIENCE)
            return
        step = decide(bearer, facts)
        if outdated := self._outdated_request(bearer, step):
            self._journal.withdraw(outdated)
            # The bearer may have kept its TMGI only for that request, so its review starts again.
            self._bearer(bearer, at)
            return
        problem = (shortage if step.problem is problems.ALLOCATING else None) or step.problem
        self._air.planned(bearer, makes_do=step.makes_do, progressing=problem in problems.IN_PROGRESS)
        wait = self._request(bearer, step, at) if step.op else self._audit_if_due(bearer, at)
        self._journal.note_blocked(bearer, wait.blocked)
        self._stake_claims(bearer, step, at)
        self._places.note(bearer, is_idle=not (bearer.use or bearer.is_moving or bearer.progressing))
        self._conclude(bearer, wait.problem or problem, policy, at)
        self._agenda.done(bearer, _next_moment(bearer, wait.until, at))

    def _has_only_lost_its_tmgi(self, bearer: Bearer) -> bool:
        was_well = bearer.problem is None and bearer.attempts.outage and not (bearer.use or bearer.is_moving)
        return bool(
            was_well
            and self._terms.may_send
            and not self._capacity.is_contended
            and bearer not in self._journal.waiters
        )

    def _outdated_request(self, bearer: Bearer, step: Step) -> Entry | None:
        """Return the bearer's unsent request if that is no longer wanted, as it would hold up the next request."""
        pending = self._journal.pending.get(bearer)
        if not pending or not pending.can_give_way:
            return None
        is_same_kind = step.op is pending.request.op or (pending.request.op is Op.AUDIT and not step.op)
        return None if is_same_kind and pending.version_of_spec == bearer.resource.version_of_spec else pending

    def _audit_if_due(self, bearer: Bearer, at: Moment) -> _Wait:
        flow = bearer.own_flow
        if not flow or not flow.in_question or flow.unsure or flow.use.is_in_doubt:
            return _NO_WAIT
        if (due_at := self._audit.due_at(flow, at)) > at.now:
            return _Wait(until=due_at)
        return _Wait(until=self._request(bearer, Step(op=Op.AUDIT, params=flow.params), at).until)

    def _request(self, bearer: Bearer, step: Step, at: Moment) -> _Wait:
        """Open the step's request, or say what it waits for."""
        use, op, flow, journal = bearer.use, step.op, bearer.own_flow, self._journal
        assert use and op
        if pending := journal.pending.get(bearer):
            return _Wait(problems.OUTCOME_UNKNOWN) if pending.doubted else _NO_WAIT
        if not self._terms.may_send:
            return _NO_WAIT
        params = None if op is Op.STOP else step.params
        failures = max(bearer.attempts.unanswered, bearer.attempts.setbacks, flow.failures if flow else 0)
        turn, alone = in_turn(bearer)[:2], failures >= _FAILURES_BEFORE_ALONE
        request = Request(op, use, bearer, flow, params, step.for_spec, turn, alone)
        if until := math.inf if use.strays else journal.wait_until(request, at.now):
            self._agenda.wait(bearer, use)
            if self._lives.is_resting(use.tmgi):
                return _Wait(problems.QUARANTINED)
            if use.strays:
                return _Wait(until=until)
            journal.make_way(request)
            return _Wait(until=until, blocked=request)
        takes_capacity = params and not (flow and flow.params and flow.params.area == params.area)
        if params and takes_capacity and (until := self._capacity.must_wait(bearer, params.area, at.now)):
            return _Wait(until=until)
        if step.replaces:
            self._air.announce(bearer, "Replacing", f"Stopping the bearer to start it again, because {step.replaces}.")
        journal.make_way(request)
        journal.open(request)
        return _NO_WAIT

    def _claim_area(self, bearer: Bearer, at: Moment, yields: bool | None = None) -> None:
        pending = self._journal.pending.get(bearer)
        returns = bearer.wants_air(at.wall) and not bearer.attempts.stays_down
        self._areas.update(bearer, pending.request.params if pending else None, returns=returns, yields=yields)

    def _stake_claims(self, bearer: Bearer, step: Step, at: Moment) -> None:
        self._bitrates.claim(bearer, step.params, is_owed=bearer.progressing or step.paused, is_due=step.op is Op.START)
        if step.problem and step.problem.reason == "BitrateQuotaExceeded":
            self._bitrates.wait(bearer)
        if group := bearer.resource.group:
            self._claim_area(bearer, at, step.yields)
            if step.problem and not step.op:
                self._agenda.wait(bearer, (bearer.pool, group))
        is_short, pending = bearer.attempts.lacks_capacity, self._journal.pending.get(bearer)
        # With its last word in the journal it is ahead already. Previous values may still follow a refusal.
        may_fall_back = step.for_spec and not bearer.flow and bearer.applied not in (None, step.params)
        has_asked = pending and pending.request.op is not Op.STOP and not may_fall_back
        is_behind_a_sibling = bearer.use and not (step.op or bearer.flow)
        is_due = is_short or is_behind_a_sibling or (bearer.applied and step.op is not Op.UPDATE)
        returns = bearer.progressing and not has_asked and is_due
        contends = is_short if step.paused else returns
        self._capacity.note(
            bearer, step.params.area if step.params and contends else None, at.now, is_paused=step.paused
        )

    def _conclude(self, bearer: Bearer, problem: Problem | None, policy: Policy, at: Moment) -> None:
        flow = bearer.flow
        if problem and bearer.use:
            self._agenda.wait(bearer, bearer.use)
        violation = (policy.violation(flow.params) or self._excess(bearer, policy)) if flow else None
        is_over = bearer.resource.deleting and not (flow or bearer in self._journal.pending)
        finished = is_over and not self._supply.still_awaits(bearer)
        self._members.conclude(bearer, self._as_shown(bearer, problem, at), violation, finished=finished)
        self._supply.reviewed(bearer, at.wall)
        self._on_reviewed(bearer, self._air.reviewed(bearer, at))

    def _excess(self, bearer: Bearer, policy: Policy) -> Problem | None:
        namespace = bearer.key.namespace
        if excess := self._bitrates.excess(namespace):
            self._bitrates.wait(bearer)
        return policy.excess(self._members.usage[namespace]) or self._places.excess(bearer) or excess

    def _as_shown(self, bearer: Bearer, problem: Problem | None, at: Moment) -> Problem | None:
        """The problem for status, which keeps showing a cause while a retry is under way."""
        flow, attempts, may_send = bearer.flow, bearer.attempts, self._terms.may_send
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
            return attempts.outage or problems.BMSC_NOT_READY
        if attempts.refusal and not attempts.refusal.final:
            return problems.previous_values_kept(attempts.refusal) if flow else attempts.refusal
        return attempts.setback or (attempts.outage if problem is problems.STARTING else None) or problem

    def _use(self, use: Use, at: Moment) -> None:
        self._lives.apply_loss(use.tmgi, at)
        if self._members.uses.get(use.tmgi) is not use:
            return
        if not use.is_held:
            is_moving = any(flow.bearer and flow.bearer.progressing for flow in use.flows.values())
            if not is_moving and not self._lives.in_flight(use.tmgi):
                self._lives.fire(use.tmgi, Event.VACATED, at)
            return
        for flow in use.flows.values() if self._terms.may_send else ():
            request = Request(Op.STOP, use, flow=flow, alone=flow.failures >= _FAILURES_BEFORE_ALONE)
            if not flow.bearer and at.now < flow.not_before:
                self._agenda.add_at(use, flow.not_before)
            elif not flow.bearer and (until := self._journal.wait_until(request, at.now)):
                self._agenda.add_at(use, until)
            elif not flow.bearer:
                self._journal.open(request)


def _next_moment(bearer: Bearer, wake_at: float, at: Moment) -> float:
    moments = [wake_at, bearer.attempts.not_before, bearer.attempts.costly_at]
    if intent := bearer.intent:
        on_air = bearer.flow and bearer.flow.params
        for wall in (intent.stop_time, intent.params.start_time, on_air and on_air.start_time):
            if wall:
                moments.append(at.now + wall - at.wall)
    soonest = math.inf
    for moment in moments:
        if at.now < moment < soonest:
            soonest = moment
    return soonest
