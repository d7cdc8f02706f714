"""Reconciling one bearer: see to its TMGI, and journal its next request when that can be sent."""

from functools import partial

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.allocation import Allocator
from mbms_operator.reconcile.condemn import await_release, condemn, still_awaits
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.plan import Facts, Step, decide, wants_tmgi
from mbms_operator.reconcile.records import Bearer, Entry, Fate, Holding, Op, Stage


def reconcile_bearer(ledger: Ledger, allocator: Allocator, facts: Facts, bearer: Bearer) -> None:
    if bearer.resource.deleting:
        _release_own_tmgi(ledger, bearer)
    _seek_tmgi(ledger, allocator, facts, bearer)
    step = decide(bearer, facts)
    problem = step.problem
    if step.op:
        problem = _request(ledger, bearer, step) or problem
    elif _needs_audit(bearer) and bearer.flow:
        _request(ledger, bearer, Step(op=Op.AUDIT, params=bearer.flow.params))
    if problem and bearer.holding:
        bearer.holding.blocked[bearer] = None
    if (flow := bearer.flow) and flow.holding.fate is Fate.CONDEMNED:
        abandoned = problem not in problems.IN_PROGRESS or not bearer.wants_air(facts.wall)
        if abandoned != flow.abandoned:
            flow.abandoned = abandoned
            ledger.touch_holding(flow.holding)
            ledger.touch_each(bearer.holding.blocked if bearer.holding else ())
    if not bearer.flow and not bearer.wants_air(facts.wall) and bearer.intent:
        bearer.applied = bearer.outage = bearer.refusal = bearer.setback = None
    bearer.violation = _violation(ledger, facts, bearer)
    bearer.problem = _as_shown(ledger, facts, bearer, problem)
    _set_alarm(ledger, facts, bearer)


def forget_bearer(ledger: Ledger, allocator: Allocator, bearer: Bearer) -> None:
    """The object is gone. If that was by force, what it left on air is cleared away."""
    bearer.gone = True
    del ledger.bearers[bearer.key]
    allocator.want(bearer, 0)
    ledger.deadlines.cancel(bearer)
    for index in (ledger.dirty_bearers, ledger.starved):
        index.pop(bearer, None)
    ledger.held_up.pop(bearer, None)
    if flow := bearer.flow:
        flow.bearer = bearer.flow = None
        flow.holding.strays += 1
        ledger.touch_holding(flow.holding)
    holding = bearer.holding
    ledger.unclaim(bearer)
    if holding and not holding.pool:
        condemn(ledger, holding)
    if pool := bearer.pool:
        del pool.members[bearer]
        pool.waiting.pop(bearer, None)
        ledger.touch_pool(pool)
    waiters, bearer.waiters = bearer.waiters, ()
    ledger.status_stored(waiters)


def stop_strays(ledger: Ledger, holding: Holding) -> None:
    if holding.fate is Fate.HELD and ledger.may_send and not holding.entries and holding.tmgi not in ledger.quarantine:
        for flow in holding.flows.values():
            if not flow.bearer:
                ledger.open_entry(Entry(ledger.epoch.next_serial(), Op.STOP, holding, flow=flow))


def _release_own_tmgi(ledger: Ledger, bearer: Bearer) -> None:
    """After the STOP, or in its place where a STOP cannot be sent or was refused."""
    holding = bearer.holding
    if not holding or holding.pool:
        return
    in_doubt = holding.tmgi in ledger.quarantine or (bearer.pending and bearer.pending.doubted)
    if in_doubt or bearer.setback or not (bearer.flow or bearer.pending):
        condemn(ledger, holding)
        await_release(bearer, holding, on_air=False)


def _seek_tmgi(ledger: Ledger, allocator: Allocator, facts: Facts, bearer: Bearer) -> None:
    wanted = not bearer.holding and wants_tmgi(bearer, facts)
    pool = bearer.pool
    if not pool:
        allocator.want(bearer, int(wanted))
    elif not wanted:
        pool.waiting.pop(bearer, None)
    elif bearer.intent and (shared := pool.groups.get(bearer.intent.group or "")):
        ledger.claim(bearer, shared)
    elif bearer not in pool.waiting:
        pool.waiting[bearer] = None
        ledger.touch_pool(pool)


def _needs_audit(bearer: Bearer) -> bool:
    flow, intent = bearer.flow, bearer.intent
    return bool(
        flow and flow.audit_due and flow.params and flow.holding is bearer.holding and intent and not intent.suspend
    )


def _request(ledger: Ledger, bearer: Bearer, step: Step) -> Problem | None:
    """Journal the step's request, or say what it waits for if that is worth showing."""
    holding, op = bearer.holding, step.op
    assert holding and op
    if bearer.pending:
        return problems.OUTCOME_UNKNOWN if bearer.pending.doubted else None
    if not ledger.may_send or ledger.journal.is_full:
        ledger.held_up[bearer] = None
        return None
    if holding.tmgi in ledger.quarantine:
        holding.blocked[bearer] = None
        return problems.QUARANTINED
    # Requests of one kind on different flows cannot disturb each other, whatever their order.
    if holding.strays or any(entry.op is not op or entry.bearer is bearer for entry in holding.entries):
        holding.blocked[bearer] = None
        return None
    if step.replaces:
        ledger.announce(bearer, "Replacing", f"Stopping the bearer to start it again, because {step.replaces}.")
    flow = None if op is Op.START else bearer.flow
    ledger.open_entry(Entry(ledger.epoch.next_serial(), op, holding, bearer, flow, step.params))
    return None


def _violation(ledger: Ledger, facts: Facts, bearer: Bearer) -> Problem | None:
    policy, flow = facts.policy, bearer.flow
    if not flow:
        return None
    over = policy.max_tmgis is not None and ledger.usage[bearer.key.namespace] > policy.max_tmgis
    return policy.violation(flow.params) or (policy.over_quota() if over else None)


def _as_shown(ledger: Ledger, facts: Facts, bearer: Bearer, problem: Problem | None) -> Problem | None:
    """The problem for status, which keeps showing a cause while a retry is under way."""
    flow = bearer.flow
    if bearer.resource.deleting:
        ledger.held_up[bearer] = None
        unsettled = bearer.pending and bearer.pending.stage is not Stage.SETTLED
        if not flow and not unsettled and not still_awaits(ledger, bearer):
            bearer.finished = True
        return (problem or problems.RELEASING) if ledger.may_send else problems.DELETION_BLOCKED
    if flow and flow.assumed_lost:
        return problems.PATH_FAILURE
    if problem is None:
        bearer.refusal = bearer.setback = None
        starts_later = flow and flow.params and flow.params.starts_after(facts.wall)
        return problems.ACTIVATION_ONGOING if flow and flow.activating and not starts_later else None
    if problem not in problems.IN_PROGRESS:
        return problem
    ledger.held_up[bearer] = None
    if not ledger.may_send:
        return bearer.outage or problems.BMSC_NOT_READY
    if bearer.refusal and not bearer.refusal.final:
        return problems.previous_values_kept(bearer.refusal) if flow else bearer.refusal
    return bearer.setback or (problem if problem is not problems.STARTING else bearer.outage or problem)


def _set_alarm(ledger: Ledger, facts: Facts, bearer: Bearer) -> None:
    moments = [bearer.not_before, bearer.retry_at]
    if intent := bearer.intent:
        on_air = bearer.flow.params if bearer.flow else None
        for wall in (intent.stop_time, intent.params.start_time, on_air and on_air.start_time):
            if wall and wall > facts.wall:
                # The wall clock may be set meanwhile, so a distant time is looked at again.
                moments.append(facts.now + min(wall - facts.wall, 60.0))
    if max(moments) > facts.now:
        when = min(moment for moment in moments if moment > facts.now)
        ledger.deadlines.set(bearer, when, partial(ledger.touch, bearer))
    else:
        ledger.deadlines.cancel(bearer)
