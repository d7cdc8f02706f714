"""The plan for one bearer: its next request, given what its spec wants, what it holds and the time.

The `Reconciler` calls `plan_next_step` once in each pass. Nothing here changes any state, so the decision can be read
by itself. Whether the link and the TMGI can take the request now is decided later, by the `RequestOpener`.

The "previous values" are those that the BM-SC last accepted. They keep a bearer on air while a new spec is refused.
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
    """What the plan needs to know besides the bearer itself."""

    now: float
    wall: float
    features: Feature
    policy: NamespacePolicy
    count_problem: Problem | None
    """The limit on the number of bearers that leaves no slot for this one."""
    bitrate_problem: Callable[[Bearer, BearerParams], Problem | None]
    overlapping_siblings: Callable[[Bearer, BearerParams], list[Bearer]]
    """This returns the other bearers of the group that hold a part of that area."""


class PlannedStep(NamedTuple):
    """The next thing to do for a bearer. An empty step means that the air matches the spec."""

    problem: Problem | None = None
    """The reason why the air does not match the spec."""
    op: Operation | None = None
    params: BearerParams | None = None
    """The values to ask for. For a STOP, they are those of the START that is to follow."""
    for_spec: bool = False
    """The values are the spec's, and not the previous ones."""
    replaces: str | None = None
    """For a STOP that a START will follow, this says why an UPDATE cannot do the job."""
    paused: bool = False
    """Only a back-off keeps the bearer from asking for `params`."""
    uses_previous_values: bool = False
    """The spec is refused for good, so the bearer ranks by its previous values."""
    yields_area: bool = False
    """The bearer is off air and on its way to another area, so a sibling may take its last one."""


_NOTHING = PlannedStep()


def plan_next_step(bearer: Bearer, inputs: PlanInputs) -> PlannedStep:
    wants_air = bearer.wants_air(inputs.wall)
    step = _toward_air(bearer, inputs) if wants_air else _off_air(bearer, inputs)
    if bearer.resource.deleting:
        return step
    if not bearer.desired:
        return step if wants_air else PlannedStep(_why_unread(bearer, inputs))
    if not bearer.desired.suspend or not step.problem:
        return step
    # Suspension keeps the air as it is, so the operator's own replacement of a TMGI must not end the broadcast.
    if wants_air and bearer.is_moving and (previous := _previous(bearer, inputs)):
        return _paced(_change(bearer, previous, inputs.wall), bearer, inputs)
    return PlannedStep(step.problem if step.problem.final else problems.SUSPENDED)


def wants_tmgi(bearer: Bearer, inputs: PlanInputs) -> bool:
    """Return whether the bearer should hold a TMGI. An inactive one should, so that handsets can be told ahead."""
    if bearer.resource.deleting or not bearer.resource.is_protected or bearer.retry_state.stays_down:
        return False
    if inputs.count_problem or bearer.is_completed(inputs.wall):
        return False
    is_spec_allowed = bearer.desired and not inputs.policy.violation(bearer.desired.params)
    return bool(is_spec_allowed or _previous(bearer, inputs))


def _why_unread(bearer: Bearer, inputs: PlanInputs) -> Problem:
    """Return the problem of a bearer whose spec is invalid, or was too large to keep in memory."""
    if (spec := bearer.resource.spec) is UNREAD:
        return inputs.policy.violation() or problems.NO_ROOM
    return problems.invalid_spec(spec.message)


def _off_air(bearer: Bearer, inputs: PlanInputs) -> PlannedStep:
    if bearer.own_flow:
        return _stop(bearer, problems.STOPPING, inputs)
    if bearer.flow or (bearer.awaited_releases and any(bearer.awaited_releases.values())):
        return PlannedStep(problems.RELEASING)
    return _NOTHING


def _toward_air(bearer: Bearer, inputs: PlanInputs) -> PlannedStep:
    flow = bearer.own_flow
    wanted = _wanted(bearer, inputs)
    if flow and flow.params:
        if flow.params.security is UserPlaneSecurity.REQUIRED and not flow.secured:
            return _stop(bearer, problems.SECURITY_REFUSED, inputs)
        if wanted and not flow.outcome_unknown and wanted.same_on_air(flow.params, inputs.wall):
            return _NOTHING
    if bearer.retry_state.stays_down:
        return PlannedStep(bearer.retry_state.outage)
    if not wanted:
        return _keep_previous(bearer, _why_unread(bearer, inputs), inputs)._replace(uses_previous_values=True)
    return _toward_spec(bearer, wanted, inputs)


def _toward_spec(bearer: Bearer, wanted: BearerParams, inputs: PlanInputs) -> PlannedStep:
    if obstacle := _standing_refusal(bearer, wanted, inputs) or _obstacle(bearer, wanted, inputs):
        return _keep_previous(bearer, obstacle, inputs)._replace(uses_previous_values=obstacle.final)
    siblings = inputs.overlapping_siblings(bearer, wanted)
    if not siblings:
        return _paced(_change(bearer, wanted, inputs.wall, for_spec=True), bearer, inputs)
    if any(_has_part_of(sibling, wanted) or (sibling.flow and sibling.flow.outcome_unknown) for sibling in siblings):
        return _await_siblings(bearer, siblings, inputs)
    # The siblings have only asked for the area, so the bearer waits for their answers.
    return PlannedStep(problems.MODIFYING if bearer.own_flow else problems.STARTING, params=wanted)


def _keep_previous(bearer: Bearer, obstacle: Problem, inputs: PlanInputs) -> PlannedStep:
    """Plan for a bearer whose spec cannot be had for now. Its previous values serve, as far as the spec allows."""
    flow = bearer.own_flow
    if flow and flow.params and _is_forbidden_by_spec(bearer, flow.params, inputs.wall):
        return _stop(bearer, obstacle, inputs)
    is_paused = inputs.now < bearer.retry_state.not_before
    if flow and not flow.outcome_unknown:
        obstacle = problems.previous_values_kept(obstacle)
        is_paused = is_paused and not _is_retry_disruptive(bearer, inputs)
    elif previous := _fallback(bearer, inputs):
        if bearer.retry_state.falls_back or not is_paused:
            return _change(bearer, previous, inputs.wall)
        return PlannedStep(obstacle, params=previous if obstacle.final else _wanted(bearer, inputs), paused=True)
    return PlannedStep(obstacle, params=_wanted(bearer, inputs), paused=is_paused and not obstacle.final)


def _is_forbidden_by_spec(bearer: Bearer, on_air: BearerParams, wall: float) -> bool:
    return not _within_spec(bearer, on_air, wall).same_on_air(on_air, wall)


def _await_siblings(bearer: Bearer, siblings: list[Bearer], inputs: PlanInputs) -> PlannedStep:
    """Plan for a bearer whose new area is held by siblings that are to leave it."""
    waiting = problems.awaits_sibling(siblings[0].key.name)
    awaited = _all_awaited(bearer, siblings, inputs)
    if awaited is None:
        return _keep_previous(bearer, waiting, inputs)
    if not bearer.own_flow:
        return PlannedStep(problems.STARTING if bearer.is_moving else waiting, yields_area=True)
    # Bearers that wait for each other in a circle get their areas only if one of them stops.
    if bearer in awaited and inputs.now >= bearer.retry_state.disruptive_retry_at:
        trade = PlannedStep(problems.MODIFYING, Operation.STOP, replaces=f"it trades areas with {siblings[0].key.name}")
        return _paced(trade, bearer, inputs)
    return _keep_previous(bearer, waiting, inputs)


def _all_awaited(bearer: Bearer, siblings: list[Bearer], inputs: PlanInputs) -> set[Bearer] | None:
    """Return all bearers that must move before this one can, or None if one of them cannot move."""
    seen: set[Bearer] = set()
    to_visit = list(siblings)
    while to_visit:
        sibling = to_visit.pop()
        is_new = sibling not in seen
        seen.add(sibling)
        if not is_new or sibling is bearer or not sibling.wants_air(inputs.wall):
            continue
        wanted = _wanted(sibling, inputs)
        if not wanted or _is_stuck(sibling, wanted, inputs):
            return None
        to_visit += inputs.overlapping_siblings(sibling, wanted)
    return seen


def _is_stuck(bearer: Bearer, wanted: BearerParams, inputs: PlanInputs) -> bool:
    refusal = bearer.retry_state.refusal
    is_refused = refusal and (refusal.final or inputs.now < bearer.retry_state.disruptive_retry_at)
    is_suspended = bearer.desired and bearer.desired.suspend
    return bool(is_refused or is_suspended or _obstacle(bearer, wanted, inputs))


def _standing_refusal(bearer: Bearer, wanted: BearerParams, inputs: PlanInputs) -> Problem | None:
    """Return the BM-SC's last refusal of the spec, unless it is time to try the spec again."""
    retry_state = bearer.retry_state
    refusal = retry_state.refusal
    if not refusal:
        return None
    # A start time that has passed is no longer sent, so it cannot be refused again.
    if refusal.reason == Reason.START_TIME_REJECTED and wanted.start_time and inputs.wall >= wanted.start_time:
        return None
    return refusal if refusal.final or _is_fallback_next(bearer, inputs) or _is_too_early(bearer, inputs) else None


def _is_fallback_next(bearer: Bearer, inputs: PlanInputs) -> bool:
    flow = bearer.own_flow
    return bool(bearer.retry_state.falls_back and (not flow or flow.outcome_unknown) and _fallback(bearer, inputs))


def _is_too_early(bearer: Bearer, inputs: PlanInputs) -> bool:
    if inputs.now < bearer.retry_state.not_before:
        return True
    return inputs.now < bearer.retry_state.disruptive_retry_at and _is_retry_disruptive(bearer, inputs)


def _is_retry_disruptive(bearer: Bearer, inputs: PlanInputs) -> bool:
    """Return whether trying the spec again can interrupt the bearer, or hold up or replace its group's TMGI."""
    if bearer.retry_state.refusal == problems.NEVER_ANSWERED:
        return bool(bearer.grant and any(user.flow for user in bearer.grant.users))
    flow = bearer.own_flow
    wanted = _wanted(bearer, inputs)
    return bool(flow and flow.params and wanted and wanted.needs_restart_from(flow.params, inputs.wall))


def _obstacle(bearer: Bearer, params: BearerParams, inputs: PlanInputs) -> Problem | None:
    """Return what speaks against these values, as far as that is known without asking the BM-SC."""
    violation = inputs.policy.violation(params)
    # A tightened policy cuts no bearer off, so one that is on air may keep the values that it has.
    if violation and not _is_on_air_with(bearer, params, inputs.wall):
        return violation
    if quota_problem := inputs.count_problem or inputs.bitrate_problem(bearer, params):
        return quota_problem
    needed = params.features_needed()
    if needed not in inputs.features:
        return problems.unsupported(needed & ~inputs.features)
    for sibling in inputs.overlapping_siblings(bearer, params):
        sibling_params = _wanted(sibling, inputs) or sibling.applied
        stays = sibling_params and sibling.wants_air(inputs.wall) and sibling_params.area.overlaps(params.area)
        if stays and _has_part_of(sibling, params):
            return problems.overlaps_sibling(sibling.key.name)
    return None


def _is_on_air_with(bearer: Bearer, params: BearerParams, wall: float) -> bool:
    return bool((bearer.flow or bearer.is_moving) and bearer.applied and bearer.applied.same_on_air(params, wall))


def _has_part_of(sibling: Bearer, params: BearerParams) -> bool:
    """Return whether the sibling was granted a part of that area. A sibling that only asks may yet be refused."""
    return bool(sibling.applied and sibling.applied.area.overlaps(params.area))


def _wanted(bearer: Bearer, inputs: PlanInputs) -> BearerParams | None:
    """Return the spec's values, fitted to the BM-SC's features."""
    return bearer.desired.params.fitted_to(inputs.features) if bearer.desired else None


def _previous(bearer: Bearer, inputs: PlanInputs) -> BearerParams | None:
    """Return the previous values, if the bearer has some and may ask for them."""
    if not bearer.applied:
        return None
    params = _within_spec(bearer, bearer.applied, inputs.wall)
    return None if _obstacle(bearer, params, inputs) or inputs.overlapping_siblings(bearer, params) else params


def _within_spec(bearer: Bearer, params: BearerParams, wall: float) -> BearerParams:
    """Adjust previous values so that they do not broadcast in the clear or too early, if the spec forbids that."""
    if desired := bearer.desired:
        if desired.params.security is UserPlaneSecurity.REQUIRED:
            params = params._replace(security=UserPlaneSecurity.REQUIRED)
        if (later := desired.params.starts_after(wall)) and later > (params.start_time or 0):
            params = params._replace(start_time=later)
    return params


def _fallback(bearer: Bearer, inputs: PlanInputs) -> BearerParams | None:
    """Return the previous values, unless they would meet the same refusal as the spec."""
    previous = _previous(bearer, inputs)
    wanted = _wanted(bearer, inputs)
    refusal = bearer.retry_state.refusal
    if not previous or not wanted or not refusal or bearer.own_flow:
        return previous
    is_same_class = previous.qos.arp == wanted.qos.arp and previous.qos.qci == wanted.qos.qci
    if refusal.reason == Reason.RESOURCES_EXCEEDED and is_same_class:
        # Previous values that need as much capacity as the spec could only succeed by winning a race.
        return previous if _may_need_less_capacity(previous, wanted) else None
    return None if refusal == problems.SECURITY_REFUSED or previous.same_on_air(wanted, inputs.wall) else previous


def _may_need_less_capacity(previous: BearerParams, wanted: BearerParams) -> bool:
    is_slower = previous.qos.guaranteed_bitrate < wanted.qos.guaranteed_bitrate
    return is_slower or not set(previous.area.places) >= set(wanted.area.places)


def _change(bearer: Bearer, target: BearerParams, wall: float, *, for_spec: bool = False) -> PlannedStep:
    """Return the request that leads from what the bearer has to the target values."""
    flow = bearer.own_flow
    if not bearer.grant:
        return PlannedStep(problems.ALLOCATING, params=target)
    if not flow:
        # A bearer that may spoil the TMGI lets those go first that were on air, so that its trouble stays its own.
        returning = (user for user in bearer.grant.users if user.is_moving and user.progressing)
        if _may_spoil_tmgi(bearer) and not all(map(_may_spoil_tmgi, returning)):
            return PlannedStep(problems.STARTING)
        return PlannedStep(problems.STARTING, Operation.START, target, for_spec)
    if not flow.params:
        return PlannedStep(problems.MODIFYING, Operation.STOP, target, replaces="its values on air are not on record")
    if fields := target.needs_restart_from(flow.params, wall):
        why = f"MB2-C cannot change {' or '.join(fields)} in place"
        return PlannedStep(problems.MODIFYING, Operation.STOP, target, replaces=why)
    asks_for_spec = for_spec and not target.same_on_air(flow.params, wall)
    return PlannedStep(problems.MODIFYING, Operation.UPDATE, target, asks_for_spec)


def _may_spoil_tmgi(bearer: Bearer) -> bool:
    """Return whether an earlier request of the bearer's ended in a way that has a TMGI condemned."""
    return bool(bearer.retry_state.overlaps or bearer.retry_state.unanswered)


def _stop(bearer: Bearer, why: Problem, inputs: PlanInputs) -> PlannedStep:
    """Plan a STOP. It waits for a back-off only after a setback, and never because the spec was refused."""
    step = PlannedStep(why, Operation.STOP)
    return _paced(step, bearer, inputs) if bearer.retry_state.setback else step


def _paced(step: PlannedStep, bearer: Bearer, inputs: PlanInputs) -> PlannedStep:
    """Return the step, or a paused one without a request while the bearer backs off."""
    if step.op and inputs.now < bearer.retry_state.not_before:
        return PlannedStep(bearer.retry_state.setback or step.problem, params=step.params, paused=True)
    return step
