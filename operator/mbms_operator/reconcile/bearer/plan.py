"""The decision for one bearer: from what is wanted, what is held and the time, its next request.

Nothing here changes anything. Whether the link and the TMGI can take the request is the caller's matter.
"""

from collections.abc import Callable
from typing import NamedTuple

from mbms_operator.api.resource import UNREAD
from mbms_operator.mb2.params import BearerParams, UserPlaneSecurity
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Feature
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Operation
from mbms_operator.reconcile.namespace_policy import NamespacePolicy


class PlanInputs(NamedTuple):
    now: float
    wall: float
    features: Feature
    policy: NamespacePolicy
    lacks_place: Problem | None
    lacks_bitrate: Callable[[Bearer, BearerParams], Problem | None]
    in_the_way: Callable[[Bearer, BearerParams], list[Bearer]]
    """The siblings that hold a part of that area."""


class PlannedStep(NamedTuple):
    problem: Problem | None = None
    """Why the air does not match the spec."""
    op: Operation | None = None
    params: BearerParams | None = None
    """For a STOP, those that are to follow it."""
    for_spec: bool = False
    replaces: str | None = None
    """For a STOP that a START will follow, why no UPDATE would do."""
    paused: bool = False
    """It would ask for `params`, but for a back-off."""
    makes_do: bool = False
    yields: bool = False
    """It is off air and on its way to another area, so a sibling may have its last one."""


_NOTHING = PlannedStep()


def decide(bearer: Bearer, facts: PlanInputs) -> PlannedStep:
    desired, deleting, wants_air = bearer.desired, bearer.resource.deleting, bearer.wants_air(facts.wall)
    step = _toward_air(bearer, facts) if wants_air else _off_air(bearer, facts)
    if deleting:
        return step
    if not desired:
        return step if wants_air else PlannedStep(_why_unread(bearer, facts))
    if not desired.suspend or not step.problem:
        return step
    # Suspension keeps the air as it is, so it cannot let our own replacement of a TMGI end it.
    if wants_air and bearer.is_moving and (previous := _previous(bearer, facts)):
        return _paced(_change(bearer, previous, facts.wall), bearer, facts)
    return PlannedStep(step.problem if step.problem.final else problems.SUSPENDED)


def wants_tmgi(bearer: Bearer, facts: PlanInputs) -> bool:
    """An inactive bearer has one too, so that handsets can be told ahead."""
    if bearer.resource.deleting or not bearer.resource.is_protected or bearer.retry_state.stays_down:
        return False
    if facts.lacks_place or bearer.is_completed(facts.wall):
        return False
    return bool(bearer.desired and not facts.policy.violation(bearer.desired.params)) or bool(_previous(bearer, facts))


def _why_unread(bearer: Bearer, facts: PlanInputs) -> Problem:
    if (spec := bearer.resource.spec) is UNREAD:
        return facts.policy.violation() or problems.NO_ROOM
    return problems.invalid_spec(spec.message)


def _off_air(bearer: Bearer, facts: PlanInputs) -> PlannedStep:
    if bearer.own_flow:
        return _stop(bearer, problems.STOPPING, facts)
    if bearer.flow or (bearer.awaited and any(bearer.awaited.values())):
        return PlannedStep(problems.RELEASING)
    return _NOTHING


def _toward_air(bearer: Bearer, facts: PlanInputs) -> PlannedStep:
    flow, retry_state, wanted = bearer.own_flow, bearer.retry_state, _wanted(bearer, facts)
    if flow and flow.params:
        if flow.params.security is UserPlaneSecurity.REQUIRED and not flow.secured:
            return _stop(bearer, problems.SECURITY_REFUSED, facts)
        if wanted and not flow.unsure and wanted.same_on_air(flow.params, facts.wall):
            return _NOTHING
    if retry_state.stays_down:
        return PlannedStep(retry_state.outage)
    if not wanted:
        return _make_do(bearer, _why_unread(bearer, facts), facts)._replace(makes_do=True)
    if obstacle := _standing_refusal(bearer, wanted, facts) or _obstacle(bearer, wanted, facts):
        return _make_do(bearer, obstacle, facts)._replace(makes_do=obstacle.final)
    if siblings := facts.in_the_way(bearer, wanted):
        if any(_has_part_of(sibling, wanted) or (sibling.flow and sibling.flow.unsure) for sibling in siblings):
            return _await_siblings(bearer, siblings, facts)
        return PlannedStep(problems.MODIFYING if flow else problems.STARTING, params=wanted)
    return _paced(_change(bearer, wanted, facts.wall, for_spec=True), bearer, facts)


def _make_do(bearer: Bearer, obstacle: Problem, facts: PlanInputs) -> PlannedStep:
    """The spec cannot be had for now, so the previous values serve, as far as the spec allows."""
    flow, retry_state = bearer.own_flow, bearer.retry_state
    if flow and flow.params and not _within_spec(bearer, flow.params, facts.wall).same_on_air(flow.params, facts.wall):
        return _stop(bearer, obstacle, facts)
    is_paused = facts.now < retry_state.not_before
    if (not flow or flow.unsure) and (previous := _fallback(bearer, facts)):
        if retry_state.falls_back or not is_paused:
            return _change(bearer, previous, facts.wall)
        return PlannedStep(obstacle, params=previous if obstacle.final else _wanted(bearer, facts), paused=True)
    if flow and not flow.unsure:
        obstacle, is_paused = problems.previous_values_kept(obstacle), is_paused and not _is_costly(bearer, facts)
    return PlannedStep(obstacle, params=_wanted(bearer, facts), paused=is_paused and not obstacle.final)


def _await_siblings(bearer: Bearer, siblings: list[Bearer], facts: PlanInputs) -> PlannedStep:
    waiting = problems.awaits_sibling(siblings[0].key.name)
    seen, to_visit = set(), list(siblings)
    while to_visit:
        sibling = to_visit.pop()
        is_new = sibling not in seen
        seen.add(sibling)
        if not is_new or sibling is bearer or not sibling.wants_air(facts.wall):
            continue
        wanted, refusal = _wanted(sibling, facts), sibling.retry_state.refusal
        is_refused = refusal and (refusal.final or facts.now < sibling.retry_state.costly_at)
        if (
            not wanted
            or is_refused
            or (sibling.desired and sibling.desired.suspend)
            or _obstacle(sibling, wanted, facts)
        ):
            return _make_do(bearer, waiting, facts)
        to_visit += facts.in_the_way(sibling, wanted)
    if not bearer.own_flow:
        return PlannedStep(problems.STARTING if bearer.is_moving else waiting, yields=True)
    if bearer in seen and facts.now >= bearer.retry_state.costly_at:  # They wait in a circle.
        trade = PlannedStep(problems.MODIFYING, Operation.STOP, replaces=f"it trades areas with {siblings[0].key.name}")
        return _paced(trade, bearer, facts)
    return _make_do(bearer, waiting, facts)


def _standing_refusal(bearer: Bearer, wanted: BearerParams, facts: PlanInputs) -> Problem | None:
    retry_state, flow = bearer.retry_state, bearer.own_flow
    refusal = retry_state.refusal
    if not refusal or (
        refusal.reason == Reason.START_TIME_REJECTED and wanted.start_time and facts.wall >= wanted.start_time
    ):
        return None
    gives_way = retry_state.falls_back and (not flow or flow.unsure) and _fallback(bearer, facts)
    is_early = facts.now < retry_state.not_before or (facts.now < retry_state.costly_at and _is_costly(bearer, facts))
    return refusal if refusal.final or gives_way or is_early else None


def _is_costly(bearer: Bearer, facts: PlanInputs) -> bool:
    """Whether trying the spec again can interrupt the bearer, or hold up or replace its group's TMGI."""
    if bearer.retry_state.refusal == problems.NEVER_ANSWERED:
        return bool(bearer.grant and any(user.flow for user in bearer.grant.users))
    flow, wanted = bearer.own_flow, _wanted(bearer, facts)
    return bool(flow and flow.params and wanted and wanted.needs_restart_from(flow.params, facts.wall))


def _obstacle(bearer: Bearer, params: BearerParams, facts: PlanInputs) -> Problem | None:
    """What we can tell without asking the BM-SC."""
    # A tightened policy cuts nothing, so it lets a bearer that has the air keep the values that it has.
    violation, applied = facts.policy.violation(params), bearer.applied
    if violation and not ((bearer.flow or bearer.is_moving) and applied and applied.same_on_air(params, facts.wall)):
        return violation
    if lack := facts.lacks_place or facts.lacks_bitrate(bearer, params):
        return lack
    if (needed := params.features_needed()) not in facts.features:
        return problems.unsupported(needed & ~facts.features)
    for sibling in facts.in_the_way(bearer, params):
        theirs = _wanted(sibling, facts) or sibling.applied
        stays = theirs and sibling.wants_air(facts.wall) and theirs.area.overlaps(params.area)
        if stays and _has_part_of(sibling, params):
            return problems.overlaps_sibling(sibling.key.name)
    return None


def _has_part_of(sibling: Bearer, params: BearerParams) -> bool:
    """One that is only asking for it may yet be refused."""
    return bool(sibling.applied and sibling.applied.area.overlaps(params.area))


def _wanted(bearer: Bearer, facts: PlanInputs) -> BearerParams | None:
    return desired.params.fitted_to(facts.features) if (desired := bearer.desired) else None


def _previous(bearer: Bearer, facts: PlanInputs) -> BearerParams | None:
    params = bearer.applied and _within_spec(bearer, bearer.applied, facts.wall)
    return params if params and not (_obstacle(bearer, params, facts) or facts.in_the_way(bearer, params)) else None


def _within_spec(bearer: Bearer, params: BearerParams, wall: float) -> BearerParams:
    """Previous values must not broadcast what the spec forbids: in the clear, or before its start time."""
    if desired := bearer.desired:
        if desired.params.security is UserPlaneSecurity.REQUIRED:
            params = params._replace(security=UserPlaneSecurity.REQUIRED)
        if (later := desired.params.starts_after(wall)) and later > (params.start_time or 0):
            params = params._replace(start_time=later)
    return params


def _fallback(bearer: Bearer, facts: PlanInputs) -> BearerParams | None:
    """The previous values, unless they are sure to meet the same refusal, and could only win by a race."""
    previous, wanted, refusal = _previous(bearer, facts), _wanted(bearer, facts), bearer.retry_state.refusal
    if not previous or not wanted or not refusal or bearer.own_flow:
        return previous
    is_same_class = previous.qos.arp == wanted.qos.arp and previous.qos.qci == wanted.qos.qci
    if refusal.reason == Reason.RESOURCES_EXCEEDED and is_same_class:
        is_slower = previous.qos.guaranteed_bitrate < wanted.qos.guaranteed_bitrate
        return previous if is_slower or not set(previous.area.places) >= set(wanted.area.places) else None
    return None if refusal == problems.SECURITY_REFUSED or previous.same_on_air(wanted, facts.wall) else previous


def _change(bearer: Bearer, target: BearerParams, wall: float, *, for_spec: bool = False) -> PlannedStep:
    flow = bearer.own_flow
    if not bearer.grant:
        return PlannedStep(problems.ALLOCATING, params=target)
    if not flow:
        # Those who were on air go first, so that a newcomer's trouble is its own.
        returning = (it for it in bearer.grant.users if it.is_moving and it.progressing)
        if _is_suspect(bearer) and not all(map(_is_suspect, returning)):
            return PlannedStep(problems.STARTING)
        return PlannedStep(problems.STARTING, Operation.START, target, for_spec)
    if not flow.params:
        return PlannedStep(problems.MODIFYING, Operation.STOP, target, replaces="its values on air are not on record")
    if fields := target.needs_restart_from(flow.params, wall):
        return PlannedStep(
            problems.MODIFYING, Operation.STOP, target, replaces=f"MB2-C cannot change {' or '.join(fields)} in place"
        )
    return PlannedStep(
        problems.MODIFYING, Operation.UPDATE, target, for_spec and not target.same_on_air(flow.params, wall)
    )


def _is_suspect(bearer: Bearer) -> bool:
    return bool(bearer.retry_state.overlaps or bearer.retry_state.unanswered)


def _stop(bearer: Bearer, why: Problem, facts: PlanInputs) -> PlannedStep:
    """Only its own failure can put it off."""
    return (
        _paced(PlannedStep(why, Operation.STOP), bearer, facts)
        if bearer.retry_state.setback
        else PlannedStep(why, Operation.STOP)
    )


def _paced(step: PlannedStep, bearer: Bearer, facts: PlanInputs) -> PlannedStep:
    if step.op and facts.now < bearer.retry_state.not_before:
        return PlannedStep(bearer.retry_state.setback or step.problem, params=step.params, paused=True)
    return step
