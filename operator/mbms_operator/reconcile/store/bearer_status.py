"""A bearer's status, out and back in. Reading what was written gives a bearer that writes the same again."""

from typing import NamedTuple

from pydantic import ValidationError

from mbms_operator.api.bearer import BearerPhase
from mbms_operator.api.broadcast import BroadcastSpec, air_json, without_empty
from mbms_operator.api.kinds import BEARER, LINEUP
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.mb2.params import BearerParams, UserPlaneSecurity
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Flow, SuspectedLoss, TmgiGrant
from mbms_operator.reconcile.bearer.retry_state import UNTRIED, RetryState
from mbms_operator.reconcile.conditions import StatusCondition, base_status, condition, shortfall, summary
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.support.clock import ClockReading

_READY = {
    BearerPhase.ACTIVE: (Reason.ON_AIR, "The bearer is on air."),
    BearerPhase.SCHEDULED: (Reason.SCHEDULED, "The BM-SC starts the bearer at its startTime."),
    BearerPhase.INACTIVE: (Reason.INACTIVE, "The bearer is off air, as spec.active asks."),
    BearerPhase.COMPLETED: (Reason.COMPLETED, "The bearer is off air, as its stopTime has passed."),
}
_HEX_DIGITS = frozenset("0123456789ABCDEF")
_LARGEST_CLOCK_ERROR = 3600.0


class ServiceStatus(NamedTuple):
    name: str
    problem: Problem | None = None


def phase(bearer: Bearer, wall: float) -> BearerPhase:
    flow = bearer.flow
    if bearer.resource.deleting:
        return BearerPhase.DELETING
    if flow:
        if flow.assumed_lost:
            return BearerPhase.LOST
        if flow.params and flow.params.starts_after(wall):
            return BearerPhase.SCHEDULED
        return BearerPhase.ACTIVATING if flow.activating else BearerPhase.ACTIVE
    if bearer.desired and not bearer.wants_air(wall):
        return BearerPhase.COMPLETED if bearer.desired.active else BearerPhase.INACTIVE
    if bearer.retry_state.outage:
        return BearerPhase.LOST
    return BearerPhase.FAILED if bearer.problem and bearer.problem.final else BearerPhase.PENDING


def write_bearer(
    bearer: Bearer, context: BmscContext, service: ServiceStatus | None, stored: Json, wall: float
) -> Json:
    flow, current = bearer.flow, phase(bearer, wall)
    grant, shown = bearer.shown_grant, _write_flow(flow, context) if flow else {}
    withheld = shown.pop("userPlane", None) if flow and is_withheld(bearer, flow) else None
    hidden = bool(flow and flow.assumed_lost)
    facts = [
        *summary(bearer.problem, *_READY.get(current, ())),
        *shortfall("OptionsApplied", _unapplied_option(bearer, flow) if flow else None),
        *shortfall("PolicyCompliant", bearer.violation),
    ]
    if service:
        published = StatusCondition(
            "ServiceReady", True, Reason.PUBLISHED, f"Service and ConfigMap {service.name} are up to date."
        )
        facts += shortfall("ServiceReady", service.problem) or [published]
    state = {
        # It keeps a bearer with its runner even where its pool was removed by force.
        "bmsc": context.name if grant or bearer.is_moving else None,
        "grant": grant and grant.grant_number,
        "request": flow and flow.serial,
        "unsure": (flow and flow.unsure) or None,
        "activating": (flow and flow.activating) or None,
        "assumedLost": shown if hidden else None,
        "withheld": withheld,
        "refusal": _write_problem(bearer.retry_state.refusal),
        "outage": _write_problem(bearer.retry_state.outage),
        "service": service and service.name,
    }
    applied = flow.params if flow else bearer.applied
    fields = {
        "phase": current.value,
        "tmgi": grant and grant.tmgi,
        "previousTmgi": bearer.previous_tmgi,
        **({} if hidden else shown),
        "applied": applied and air_json(applied),
        "lastInterruption": bearer.last_interruption,
        "lastHandledRetry": bearer.resource.retry,
        "state": without_empty(state),
    }
    return base_status(bearer.resource.generation, facts, stored) | without_empty(fields)


def read_bearer(resource: Resource, status: Json, now: float) -> Bearer:
    """All but its TMGI and its flow."""
    state = status.get("state", {})
    refusal, outage = _read_problem(state.get("refusal")), _read_problem(state.get("outage"))
    retry_state = RetryState.resumed(refusal, outage, now) if refusal or outage else UNTRIED
    if (status.get("observedGeneration"), status.get("lastHandledRetry")) != resource.version_of_spec:
        retry_state = retry_state.afresh()
    applied = _read_params(resource, status.get("applied"))
    told = status.get("tmgi"), status.get("previousTmgi")
    if not (told[0] and ("flowId" in status or "assumedLost" in state or status.get("phase") == BearerPhase.INACTIVE)):
        told = told[1], None
    return Bearer(
        resource, applied=applied, retry_state=retry_state, last_interruption=status.get("lastInterruption"), told=told
    )


def read_claim(status: Json, context: BmscContext) -> tuple[Tmgi, int] | None:
    state = status.get("state", {})
    is_ours = state.get("bmsc") == context.name and is_claim(status.get("tmgi"), state.get("grant"))
    return (status["tmgi"], state["grant"]) if is_ours else None


def read_flow(bearer: Bearer, grant: TmgiGrant, status: Json, context: BmscContext, at: ClockReading) -> Flow | None:
    state, applied = status["state"], bearer.applied
    shown = state.get("assumedLost", status)
    if not 0 <= shown.get("flowId", -1) <= 0xFFFF:
        return None
    media, activating = shown.get("userPlane") or state.get("withheld", {}), state.get("activating", False)
    return Flow(
        grant,
        shown["flowId"],
        state.get("request", 0),
        bearer,
        bearer.key.name,
        applied,
        addresses=tuple(media.get("addresses") or ([media["address"]] if "address" in media else ())),
        port=media.get("port"),
        secured="security" in media,
        radio_frequencies=tuple(shown.get("radioFrequencies", ())),
        results=media.get("flows"),
        activating=activating,
        unsure=state.get("unsure", False),
        doubt=_read_doubt(status)
        if "assumedLost" in state
        else SuspectedLoss.PATH_FAILURE
        if context.path_lost
        else None,
        deferred=activating or bool(applied and applied.starts_after(at.wall - _LARGEST_CLOCK_ERROR)),
        reused=True,
        notice_is_owed=True,
        granted_at=at.now,
        is_inherited=True,
    )


def is_claim(tmgi: object, grant_number: object) -> bool:
    return isinstance(tmgi, str) and len(tmgi) == 12 and _HEX_DIGITS.issuperset(tmgi) and isinstance(grant_number, int)


def waiting_status(resource: Resource, problem: Problem) -> Json:
    """For an object that no runner can serve. Whatever it held went with its Bmsc."""
    stored = resource.status
    kept = {key: stored.get(key) for key in ("lastInterruption", "lastHandledRetry")} | {
        "phase": BearerPhase.PENDING.value
    }
    kept["previousTmgi"] = stored.get("tmgi") or stored.get("previousTmgi")
    counts = ("selected", "onAir") if resource.kind is LINEUP else ("allocated", "inUse", "available")
    fields = without_empty(kept) if resource.kind is BEARER else dict.fromkeys(counts, 0)
    return base_status(resource.generation, summary(problem), stored) | fields


def _write_flow(flow: Flow, context: BmscContext) -> Json:
    security = context.spec.user_plane.security_protocol if flow.secured else None
    media = {
        "address": flow.addresses[0] if flow.addresses else None,
        "port": flow.port,
        "addresses": list(flow.addresses) if len(flow.addresses) > 1 else None,
        "security": security,
        "serverName": context.remote.host if security == "DTLS" else None,
        "flows": flow.results,
    }
    fields = {"flowId": flow.id, "userPlane": without_empty(media), "radioFrequencies": list(flow.radio_frequencies)}
    return without_empty(fields)


def is_withheld(bearer: Bearer, flow: Flow) -> bool:
    """Senders must not learn of an unprotected port for media that requires protection."""
    wishes = flow.params, bearer.desired and bearer.desired.params
    return not flow.secured and any(it and it.security is UserPlaneSecurity.REQUIRED for it in wishes)


def _unapplied_option(bearer: Bearer, flow: Flow) -> Problem | None:
    if not flow.params or not bearer.desired:
        return None
    for option, name, reason in (("fec", "FEC", Reason.FEC_NOT_APPLIED), ("rohc", "RoHC", Reason.ROHC_NOT_APPLIED)):
        for result in flow.results or ():
            if (outcome := result.get(option, "Applied")) != "Applied":
                message = f"The BM-SC reports {outcome} for {name}. See status.userPlane.flows."
                return Problem.of(reason, message)
    if bearer.desired.params.area.cells and not flow.params.area.cells and not bearer.problem:
        return problems.CELLS_OMITTED
    if flow.params.security is UserPlaneSecurity.REQUESTED and not flow.secured:
        return problems.SECURITY_DECLINED
    local = flow.params.local
    if local and flow.port != local.port:
        return Problem.of(
            Reason.LOCAL_USER_PLANE_DECLINED, "The BM-SC chose its own user plane over spec.userPlane.local."
        )
    return None


def _read_doubt(status: Json) -> SuspectedLoss:
    reason = condition(status, "Ready").get("reason")
    return next((doubt for doubt in SuspectedLoss if doubt.value.reason == reason), SuspectedLoss.PATH_FAILURE)


def read_service(status: Json) -> ServiceStatus | None:
    if not (name := status.get("state", {}).get("service")):
        return None
    shown = condition(status, "ServiceReady")
    is_failing = shown.get("status") == "False"
    return ServiceStatus(name, Problem(shown.get("reason", ""), shown.get("message", "")) if is_failing else None)


def _read_params(resource: Resource, stored: Json | None) -> BearerParams | None:
    try:
        params = BroadcastSpec.model_validate(stored).params() if stored else None
    except ValidationError:
        return None
    # Nearly always equal, and then one copy serves both.
    return (
        resource.spec.params if isinstance(resource.spec, DesiredBearer) and resource.spec.params == params else params
    )


def _write_problem(problem: Problem | None) -> Json | None:
    return without_empty(problem._asdict() | {"final": problem.final or None}) if problem else None


def _read_problem(stored: Json | None) -> Problem | None:
    return Problem(stored.get("reason", ""), stored.get("message", ""), stored.get("final", False)) if stored else None
