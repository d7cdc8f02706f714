"""Rendering a bearer's status, and reading it back.

The `StatusWriter` stores what `write_bearer` returns, and a new leader rebuilds the bearer with the `read_` functions.
Reading what was written must give a bearer that writes the same again, or every change of leader would cause writes.
"""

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
from mbms_operator.reconcile.bearer.records import Bearer, Flow, OffAirPeriod, SuspectedLoss, TmgiGrant
from mbms_operator.reconcile.bearer.retry_state import UNTRIED, RetryState
from mbms_operator.reconcile.conditions import StatusCondition, base_status, condition, shortfall, summary
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading

_READY = {
    BearerPhase.ACTIVE: (Reason.ON_AIR, "The bearer is on air."),
    BearerPhase.SCHEDULED: (Reason.SCHEDULED, "The BM-SC starts the bearer at its startTime."),
    BearerPhase.INACTIVE: (Reason.INACTIVE, "The bearer is off air, as spec.active asks."),
    BearerPhase.COMPLETED: (Reason.COMPLETED, "The bearer is off air, as its stopTime has passed."),
}
_PHASES_ON_AIR = (BearerPhase.ACTIVE, BearerPhase.DELETING)
_PHASES_OFF_AIR = (BearerPhase.PENDING, BearerPhase.LOST, BearerPhase.FAILED)
_HEX_DIGITS = frozenset("0123456789ABCDEF")
_LARGEST_CLOCK_ERROR = 3600.0
"""A flow whose start time passed less than this many seconds ago may not have started yet at the BM-SC."""


class ServiceStatus(NamedTuple):
    """The name of a bearer's Service and ConfigMap, and the reason why they are not up to date."""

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
    """Return the bearer's whole status. `stored` gives the transition times of conditions that have not changed."""
    flow = bearer.flow
    grant = bearer.shown_grant
    current_phase = phase(bearer, wall)
    flow_fields = _write_flow(flow, context) if flow else {}
    state = _write_state(bearer, context, service)
    # What senders must not use goes under `state`, where only the next leader reads it.
    if flow and is_withheld(bearer, flow):
        state["withheld"] = flow_fields.pop("userPlane", None)
    if flow and flow.assumed_lost:
        state["assumedLost"] = flow_fields
        flow_fields = {}
    applied = flow.params if flow else bearer.applied
    fields = {
        "phase": current_phase.value,
        "tmgi": grant and grant.tmgi,
        "previousTmgi": bearer.previous_tmgi,
        **flow_fields,
        "applied": applied and air_json(applied),
        "lastInterruption": bearer.last_interruption,
        "offAirSince": clock.rfc3339_ms(bearer.off_air.since) if bearer.off_air else None,
        "lastHandledRetry": bearer.resource.retry,
        "state": without_empty(state),
    }
    conditions = _conditions(bearer, current_phase, service)
    return base_status(bearer.resource.generation, conditions, stored) | without_empty(fields)


def _conditions(bearer: Bearer, current_phase: BearerPhase, service: ServiceStatus | None) -> list[StatusCondition]:
    return [
        *summary(bearer.problem, *_READY.get(current_phase, ())),
        *shortfall("OptionsApplied", _unapplied_option(bearer, bearer.flow) if bearer.flow else None),
        *shortfall("PolicyCompliant", bearer.violation),
        *service_conditions(service),
    ]


def service_conditions(service: ServiceStatus | None) -> list[StatusCondition]:
    if not service:
        return []
    if service.problem:
        return shortfall("ServiceReady", service.problem)
    message = f"Service and ConfigMap {service.name} are up to date."
    return [StatusCondition("ServiceReady", True, Reason.PUBLISHED, message)]


def _write_state(bearer: Bearer, context: BmscContext, service: ServiceStatus | None) -> Json:
    flow = bearer.flow
    grant = bearer.shown_grant
    return {
        # The Bmsc's name keeps a bearer with its runner even after its pool was removed by force.
        "bmsc": context.name if grant or bearer.is_moving else None,
        "grant": grant and grant.grant_number,
        "request": flow and flow.serial,
        "unsure": (flow and flow.outcome_unknown) or None,
        "activating": (flow and flow.activating) or None,
        "assumedLost": None,
        "withheld": None,
        "refusal": _write_problem(bearer.retry_state.refusal),
        "outage": _write_problem(bearer.retry_state.outage),
        "service": service and service.name,
    }


def read_bearer(resource: Resource, status: Json, now: float) -> Bearer:
    """Rebuild a bearer without its TMGI and its flow, which the `StateLoader` adds once it has seen all claims."""
    state = status.get("state", {})
    refusal = _read_problem(state.get("refusal"))
    outage = _read_problem(state.get("outage"))
    retry_state = RetryState.resumed(refusal, outage, now) if refusal or outage else UNTRIED
    if (status.get("observedGeneration"), status.get("lastHandledRetry")) != resource.version_of_spec:
        retry_state = retry_state.for_new_spec()
    tmgi = status.get("tmgi")
    previous_tmgi = status.get("previousTmgi")
    was_published = "flowId" in status or "assumedLost" in state or status.get("phase") == BearerPhase.INACTIVE
    return Bearer(
        resource,
        applied=_read_params(resource, status.get("applied")),
        retry_state=retry_state,
        last_interruption=status.get("lastInterruption"),
        published_tmgis=(tmgi, previous_tmgi) if tmgi and was_published else (previous_tmgi, None),
        tmgi_on_air=tmgi if "flowId" in status and status.get("phase") in _PHASES_ON_AIR else None,
        off_air=_read_off_air(status, now),
    )


def off_air_since(status: Json) -> float | None:
    """Return the Unix time since which the status shows a bearer off air that should be on, if it shows that."""
    text = status.get("offAirSince")
    if not text and status.get("phase") in _PHASES_OFF_AIR:  # An older release wrote this status, or no runner did.
        text = condition(status, "Ready").get("lastTransitionTime")
    return clock.parse_rfc3339(text)


def _read_off_air(status: Json, now: float) -> OffAirPeriod | None:
    if (since := off_air_since(status)) is None:
        return None
    stored_cause = status.get("state", {}).get("outage") or condition(status, "Ready")
    was_on_air = "applied" in status or status.get("phase") == BearerPhase.LOST
    return OffAirPeriod(since, now - (clock.wall() - since), stored_cause.get("reason") if was_on_air else None)


def read_claim(status: Json, context: BmscContext) -> tuple[Tmgi, int] | None:
    """Return the TMGI and the grant number that the status shows, if this Bmsc granted them."""
    state = status.get("state", {})
    is_ours = state.get("bmsc") == context.name and is_claim(status.get("tmgi"), state.get("grant"))
    return (status["tmgi"], state["grant"]) if is_ours else None


def read_flow(bearer: Bearer, grant: TmgiGrant, status: Json, context: BmscContext, at: ClockReading) -> Flow | None:
    """Rebuild the flow that the status shows. What is not stored is assumed to be the least favourable."""
    state = status["state"]
    flow_fields = state.get("assumedLost", status)
    if not 0 <= flow_fields.get("flowId", -1) <= 0xFFFF:
        return None
    media = flow_fields.get("userPlane") or state.get("withheld", {})
    activating = state.get("activating", False)
    starts_later = bearer.applied and bearer.applied.starts_after(at.wall - _LARGEST_CLOCK_ERROR)
    return Flow(
        grant,
        flow_fields["flowId"],
        serial=state.get("request", 0),
        bearer=bearer,
        bearer_name=bearer.key.name,
        params=bearer.applied,
        addresses=tuple(media.get("addresses") or ([media["address"]] if "address" in media else ())),
        port=media.get("port"),
        secured="security" in media,
        radio_frequencies=tuple(flow_fields.get("radioFrequencies", ())),
        results=media.get("flows"),
        activating=activating,
        outcome_unknown=state.get("unsure", False),
        suspected_loss=_read_suspected_loss(status, context),
        may_not_have_started=activating or bool(starts_later),
        has_reused_id=True,
        earlier_end_unreported=True,
        granted_at=at.now,
        is_inherited=True,
    )


def is_claim(tmgi: object, grant_number: object) -> bool:
    """Return whether these stored values are a well-formed TMGI and grant number."""
    return isinstance(tmgi, str) and len(tmgi) == 12 and _HEX_DIGITS.issuperset(tmgi) and isinstance(grant_number, int)


def waiting_status(resource: Resource, problem: Problem) -> Json:
    """Return the status of a bearer, pool or lineup that no runner serves. Whatever it held went with its Bmsc."""
    stored = resource.status
    status = base_status(resource.generation, summary(problem), stored)
    if resource.kind is not BEARER:
        counts = ("selected", "onAir") if resource.kind is LINEUP else ("allocated", "inUse", "available")
        return status | dict.fromkeys(counts, 0)
    fields = {
        "lastInterruption": stored.get("lastInterruption"),
        "lastHandledRetry": stored.get("lastHandledRetry"),
        "phase": BearerPhase.PENDING.value,
        "previousTmgi": stored.get("tmgi") or stored.get("previousTmgi"),
    }
    return status | without_empty(fields)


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
    """Return whether the flow's port is hidden from senders, because it lacks the security that is required."""
    candidates = flow.params, bearer.desired and bearer.desired.params
    return not flow.secured and any(params and params.security is UserPlaneSecurity.REQUIRED for params in candidates)


def _unapplied_option(bearer: Bearer, flow: Flow) -> Problem | None:
    """Return the first option that the spec asks for and that the flow lacks."""
    if not flow.params or not bearer.desired:
        return None
    if flow.results and (problem := _unapplied_fec_or_rohc(flow.results)):
        return problem
    if bearer.desired.params.area.cells and not flow.params.area.cells and not bearer.problem:
        return problems.CELLS_OMITTED
    if flow.params.security is UserPlaneSecurity.REQUESTED and not flow.secured:
        return problems.SECURITY_DECLINED
    if flow.params.local and flow.port != flow.params.local.port:
        return problems.LOCAL_USER_PLANE_DECLINED
    return None


def _unapplied_fec_or_rohc(results: list[Json]) -> Problem | None:
    for option, name, reason in (("fec", "FEC", Reason.FEC_NOT_APPLIED), ("rohc", "RoHC", Reason.ROHC_NOT_APPLIED)):
        for result in results:
            outcome = result.get(option, "Applied")
            if outcome != "Applied":
                return Problem.of(reason, f"The BM-SC reports {outcome} for {name}. See status.userPlane.flows.")
    return None


def _read_suspected_loss(status: Json, context: BmscContext) -> SuspectedLoss | None:
    if "assumedLost" not in status["state"]:
        return SuspectedLoss.PATH_FAILURE if context.path_lost else None
    reason = condition(status, "Ready").get("reason")
    return next((loss for loss in SuspectedLoss if loss.value.reason == reason), SuspectedLoss.PATH_FAILURE)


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
    # The applied values nearly always equal the spec's, and sharing one object then saves memory.
    if isinstance(resource.spec, DesiredBearer) and resource.spec.params == params:
        return resource.spec.params
    return params


def _write_problem(problem: Problem | None) -> Json | None:
    return without_empty(problem._asdict() | {"final": problem.final or None}) if problem else None


def _read_problem(stored: Json | None) -> Problem | None:
    return Problem(stored.get("reason", ""), stored.get("message", ""), stored.get("final", False)) if stored else None
