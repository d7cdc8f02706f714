"""The decision for one bearer: from what is wanted, what is held and the time, its next request.

Nothing here changes anything. Whether the link and the TMGI can take the request is the caller's matter.
"""

from typing import NamedTuple

from mbms_operator.mb2.params import Params, Security
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Feature
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.records import Bearer, Flow, Op
from mbms_operator.reconcile.tenancy import Policy


class Facts(NamedTuple):
    now: float
    wall: float
    features: Feature
    policy: Policy


class Step(NamedTuple):
    problem: Problem | None = None
    """Why the air does not match the spec."""
    op: Op | None = None
    params: Params | None = None
    replaces: str | None = None
    """For a STOP that a START will follow, why no UPDATE would do."""


def decide(bearer: Bearer, facts: Facts) -> Step:
    intent, deleting = bearer.intent, bearer.resource.deleting
    if not intent and not deleting:
        return Step(problems.invalid_spec(bearer.resource.spec.message))
    step = _toward_air(bearer, facts) if bearer.wants_air(facts.wall) else _off_air(bearer)
    if intent and intent.suspend and not deleting and step.problem and not step.problem.final:
        return Step(problems.SUSPENDED)
    if step.op and (facts.now < bearer.not_before) and (bearer.setback or step.op is Op.START):
        return Step(bearer.setback or bearer.outage or step.problem)
    return Step(step.problem) if intent and intent.suspend and not deleting else step


def wants_tmgi(bearer: Bearer, facts: Facts) -> bool:
    """An inactive bearer has one too, so that handsets can be told ahead."""
    intent = bearer.intent
    if not intent or bearer.resource.deleting or bearer.surplus or not bearer.resource.is_protected:
        return False
    if (intent.stop_time is not None and facts.wall >= intent.stop_time) or (bearer.outage and bearer.outage.final):
        return False
    return bool(bearer.flow) or not facts.policy.violation(intent.params) or bool(_fallback(bearer, facts))


def wanted_params(bearer: Bearer, features: Feature) -> Params:
    assert bearer.intent
    return bearer.intent.params.fitted_to(features)


def _off_air(bearer: Bearer) -> Step:
    if bearer.flow and bearer.flow.holding is bearer.holding:
        return Step(problems.STOPPING, Op.STOP)
    if bearer.flow or (bearer.awaited and any(bearer.awaited.values())):
        return Step(problems.RELEASING)
    return Step(problems.STOPPING if bearer.pending else None)


def _toward_air(bearer: Bearer, facts: Facts) -> Step:
    flow = bearer.flow if bearer.flow and bearer.flow.holding is bearer.holding else None
    wanted = wanted_params(bearer, facts.features)
    if flow and flow.params:
        if flow.params.security is Security.REQUIRED and not flow.secured:
            return Step(problems.SECURITY_REFUSED, Op.STOP)
        if not flow.unsure and wanted.same_on_air(flow.params, facts.wall):
            return Step()
    if bearer.surplus:
        return Step(problems.TOO_MANY_BEARERS)
    if bearer.outage and bearer.outage.final:
        return Step(bearer.outage)

    obstacle = _standing_refusal(bearer, wanted, facts) or _obstacle(bearer, wanted, facts)
    if not obstacle:
        return _change(bearer, flow, wanted, facts)
    if flow and not flow.unsure:
        return Step(problems.previous_values_kept(obstacle))
    previous = _fallback(bearer, facts)
    if previous and (flow or not previous.same_on_air(wanted, facts.wall)):
        return _change(bearer, flow, previous, facts)
    return Step(obstacle)


def _standing_refusal(bearer: Bearer, wanted: Params, facts: Facts) -> Problem | None:
    refusal = bearer.refusal
    if not refusal or (refusal.reason == "StartTimeRejected" and wanted.start_time and facts.wall >= wanted.start_time):
        return None
    return refusal if refusal.final or facts.now < bearer.retry_at else None


def _obstacle(bearer: Bearer, params: Params, facts: Facts) -> Problem | None:
    """What we can tell without asking the BM-SC."""
    # A tightened policy cuts nothing, so it lets a bearer on air move with the values that it has.
    keeps_its_values = bearer.flow and bearer.flow.params == params
    if not keeps_its_values and (violation := facts.policy.violation(params)):
        return violation
    if (needed := params.features_needed()) not in facts.features:
        return problems.unsupported(needed & ~facts.features)
    for sibling in _in_the_way(bearer, params):
        if sibling.wants_air(facts.wall) and wanted_params(sibling, facts.features).area.overlaps(params.area):
            return problems.overlaps_sibling(sibling.key.name)
    return None


def _fallback(bearer: Bearer, facts: Facts) -> Params | None:
    return bearer.applied if bearer.applied and not _obstacle(bearer, bearer.applied, facts) else None


def _change(bearer: Bearer, flow: Flow | None, target: Params, facts: Facts) -> Step:
    if not bearer.holding:
        why = bearer.pool.why_waiting if bearer.pool else bearer.shortage
        return Step(why or problems.ALLOCATING)
    if siblings := _in_the_way(bearer, target):
        if flow and _waits_in_a_circle(bearer, siblings, facts):
            return Step(problems.MODIFYING, Op.STOP, replaces=f"it trades areas with {siblings[0].key.name}")
        return Step(problems.awaits_sibling(siblings[0].key.name))
    if not flow:
        # After an overlap that only the BM-SC can see, those who were there first must be there first again.
        if bearer.overlaps and any(_is_moving(sibling) for sibling in bearer.holding.users):
            return Step(problems.STARTING)
        return Step(problems.STARTING, Op.START, target)
    if not flow.params:
        return Step(problems.MODIFYING, Op.STOP, replaces="its values on air are not on record")
    if fields := target.needs_restart_from(flow.params, facts.wall):
        return Step(problems.MODIFYING, Op.STOP, replaces=f"MB2-C cannot change {' or '.join(fields)} in place")
    return Step(problems.MODIFYING, Op.UPDATE, target)


def _is_moving(bearer: Bearer) -> bool:
    flow = bearer.flow
    return bool(flow and flow.holding is not bearer.holding and not flow.abandoned and not bearer.overlaps)


def _in_the_way(bearer: Bearer, params: Params) -> list[Bearer]:
    if not bearer.holding or not bearer.holding.sharing:
        return []
    occupied = bearer.holding.sharing.occupied
    occupants = dict.fromkeys(occupied.get(place) for place in params.area.places)
    return [other for other in occupants if other and other is not bearer]


def _waits_in_a_circle(bearer: Bearer, siblings: list[Bearer], facts: Facts) -> bool:
    seen, to_visit = set(), list(siblings)
    while to_visit:
        sibling = to_visit.pop()
        if sibling is bearer:
            return True
        stuck = sibling.refusal or not sibling.intent or sibling.intent.suspend
        if sibling not in seen and not stuck and sibling.wants_air(facts.wall):
            seen.add(sibling)
            wanted = wanted_params(sibling, facts.features)
            if not _obstacle(sibling, wanted, facts):
                to_visit += _in_the_way(sibling, wanted)
    return False
