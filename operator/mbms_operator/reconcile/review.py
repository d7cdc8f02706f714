"""Working through the agenda. A bearer's review goes through its place, its TMGI, its plan and its request."""

import math
from collections.abc import Callable

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.admission import Areas, Capacity, Places, in_turn
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.plan import Facts, Step, decide, is_completed, wants_tmgi
from mbms_operator.reconcile.bearer.records import Bearer, Op, Record, Use
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.journal import Journal, Request
from mbms_operator.reconcile.supply import Supply
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.life import Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support.clock import Moment

_FAILURES_BEFORE_ALONE = 2


class Review:
    def __init__(
        self,
        terms: Terms,
        lives: Lives,
        members: Members,
        air: Air,
        journal: Journal,
        audit: Audit,
        supply: Supply,
        capacity: Capacity,
        agenda: Agenda,
        on_reviewed: Callable[[Record, float | None], None],
    ) -> None:
        """`on_reviewed` also gets how long a bearer took to get on air, if it just has."""
        self._terms = terms
        self._lives = lives
        self._members = members
        self._air = air
        self._journal = journal
        self._audit = audit
        self._supply = supply
        self._capacity = capacity
        self._agenda = agenda
        self._on_reviewed = on_reviewed
        self._places = Places(agenda)
        self._areas = Areas(agenda)

    def run(self, at: Moment) -> None:
        agenda = self._agenda
        while agenda.pools or agenda.bearers or agenda.uses:
            for pool in agenda.take_pools():
                self._supply.review(pool, at)
                if pool.record:
                    self._on_reviewed(pool.record, None)
            # What is free must be known before anyone takes it, and who is on air has its area before any other.
            for bearer in sorted((it for it in agenda.bearers if it.resource.group), key=lambda it: not it.flow):
                self._claim_area(bearer, at)
            for bearer in sorted(agenda.bearers, key=lambda it: in_turn(it, at.wall)):
                self._bearer(bearer, at)
            self._places.fill_vacancies(at.wall)
            if not (agenda.bearers or agenda.pools):  # Whether a condemned TMGI can go depends on their last word.
                for use in agenda.take_uses():
                    self._use(use, at)

    def forget(self, bearer: Bearer, at: Moment) -> None:
        """The object is gone. If that was by force, what it left on air is cleared away."""
        if bearer.flow:
            self._air.disown(bearer.flow)
        if bearer.use and not bearer.pool:
            self._supply.give_back(bearer, bearer.use, at)
        self._members.remove(bearer)
        self._supply.seek(bearer, wanted=False)
        self._places.leave(bearer)
        self._places.fill_vacancies(at.wall)
        self._capacity.note(bearer, None, *at)
        self._areas.forget(bearer)

    def _bearer(self, bearer: Bearer, at: Moment) -> None:
        policy, deleting = self._terms.policy(bearer.resource.key.namespace), bearer.resource.deleting
        has_place = self._places.take(bearer, is_allowed=policy.allowed)
        facts = Facts(*at, self._terms.features, policy, has_place, self._areas.in_the_way)
        if bearer.use and self._has_done_with(bearer, bearer.use, at):
            self._supply.give_back(bearer, use := bearer.use, at)
            if deleting:
                self._members.await_release(bearer, use, on_air=False)
        shortage = (
            None
            if bearer.use and bearer.pool
            else self._supply.seek(bearer, wanted=not bearer.use and wants_tmgi(bearer, facts))
        )

        step = decide(bearer, facts)
        self._air.planned(bearer, makes_do=step.makes_do)
        is_paused = step.paused and at.now < bearer.attempts.not_before
        problem = (shortage if step.problem is problems.ALLOCATING else None) or step.problem
        problem = (bearer.attempts.setback if is_paused and step.op else None) or problem
        progressing = problem in problems.IN_PROGRESS and not (is_paused and bearer.attempts.refusal)
        wake_at = math.inf
        if step.op and not is_paused:
            waits_for, wake_at = self._request(bearer, step, at)
            problem = waits_for or problem
        elif (flow := bearer.own_flow) and flow.in_question and not flow.unsure:
            if (due_at := self._audit.due_at(flow, at)) <= at.now:
                self._request(bearer, Step(op=Op.AUDIT, params=flow.params), at)
            wake_at = due_at
        if bearer.resource.group:
            self._claim_area(bearer, at, step.yields)
            if problem:
                self._agenda.wait(bearer, (bearer.pool, bearer.resource.group))
        if problem and bearer.use:
            self._agenda.wait(bearer, bearer.use)
        self._contend(bearer, step, at, progressing=progressing, is_paused=is_paused)

        finished = deleting and not (
            bearer.flow or bearer in self._journal.pending or self._supply.still_awaits(bearer)
        )
        held = self._members.usage[bearer.key.namespace]
        violation = (policy.violation(bearer.flow.params) or policy.excess(held)) if bearer.flow else None
        self._members.conclude(bearer, self._as_shown(bearer, problem, at), violation, finished=finished)
        took = self._air.reviewed(bearer, at, progressing=progressing)
        self._agenda.done(bearer, _next_moment(bearer, wake_at, at))
        self._on_reviewed(bearer, took)

    def _has_done_with(self, bearer: Bearer, use: Use, at: Moment) -> bool:
        if bearer.resource.deleting and not use.pool:
            # After the STOP, or in its place where a STOP cannot be sent or was refused.
            is_stuck = self._lives.is_resting(use.tmgi) or bearer.attempts.setback
            return bool(is_stuck or not (bearer.flow or bearer in self._journal.pending))
        is_off_air = not (bearer.own_flow or bearer in self._journal.pending or bearer.resource.deleting)
        return is_off_air and is_completed(bearer, at.wall)

    def _request(self, bearer: Bearer, step: Step, at: Moment) -> tuple[Problem | None, float]:
        """Journal the step's request, or say what it waits for if that is worth showing, and until when at most."""
        use, op, flow, journal = bearer.use, step.op, bearer.own_flow, self._journal
        assert use and op
        if pending := journal.pending.get(bearer):
            return problems.OUTCOME_UNKNOWN if pending.doubted else None, math.inf
        if not self._terms.may_send or journal.is_full:
            return None, math.inf
        params = None if op is Op.STOP else step.params
        failures = max(bearer.attempts.unanswered, bearer.attempts.setbacks, flow.failures if flow else 0)
        turn, alone = in_turn(bearer, at.wall)[:2], failures >= _FAILURES_BEFORE_ALONE
        request = Request(op, use, bearer, flow, params, step.for_spec, turn, alone)
        if use.strays or not journal.admits(request):
            self._agenda.wait(bearer, use)
            return problems.QUARANTINED if self._lives.is_resting(use.tmgi) else None, math.inf
        takes_capacity = params and not (flow and flow.params and flow.params.area == params.area)
        if params and takes_capacity and (until := self._capacity.must_wait(bearer, params.area, *at)):
            return None, until
        if step.replaces:
            self._air.announce(bearer, "Replacing", f"Stopping the bearer to start it again, because {step.replaces}.")
        journal.open(request)
        return None, math.inf

    def _claim_area(self, bearer: Bearer, at: Moment, yields: bool | None = None) -> None:
        pending = self._journal.pending.get(bearer)
        returns = bearer.wants_air(at.wall) and not bearer.attempts.stays_down
        self._areas.update(bearer, pending.request.params if pending else None, returns=returns, yields=yields)

    def _contend(self, bearer: Bearer, step: Step, at: Moment, *, progressing: bool, is_paused: bool) -> None:
        attempts, pending, area = bearer.attempts, self._journal.pending.get(bearer), None
        if is_paused and attempts.lacks_capacity and bearer.intent:
            area = bearer.intent.params.area
        elif progressing and step.params and (bearer.applied or attempts.lacks_capacity):
            # With its last word in the journal it is ahead already, unless it has previous values to try after that.
            is_last_word = (
                pending
                and pending.request.op is not Op.STOP
                and (bearer.flow or not step.for_spec or bearer.applied in (None, step.params))
            )
            is_growing = step.op is not Op.UPDATE or attempts.lacks_capacity
            area = step.params.area if is_growing and not is_last_word else None
        self._capacity.note(bearer, area, *at, is_paused=is_paused)

    def _as_shown(self, bearer: Bearer, problem: Problem | None, at: Moment) -> Problem | None:
        """The problem for status, which keeps showing a cause while a retry is under way."""
        flow, attempts, may_send = bearer.flow, bearer.attempts, self._terms.may_send
        if bearer.resource.deleting:
            return (problem or problems.RELEASING) if may_send else problems.DELETION_BLOCKED
        if flow and flow.assumed_lost:
            return problems.PATH_FAILURE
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
            elif not flow.bearer and self._journal.admits(request):
                self._journal.open(request)


def _next_moment(bearer: Bearer, wake_at: float, at: Moment) -> float:
    moments = [wake_at, bearer.attempts.not_before, bearer.attempts.costly_at]
    if intent := bearer.intent:
        on_air = bearer.flow and bearer.flow.params
        walls = intent.stop_time, intent.params.start_time, on_air and on_air.start_time
        moments += [at.now + wall - at.wall for wall in walls if wall]
    return min([moment for moment in moments if moment > at.now], default=math.inf)
