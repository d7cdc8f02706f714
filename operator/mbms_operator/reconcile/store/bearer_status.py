"""A bearer's status, out and back in. Reading what was written gives a bearer that writes the same again."""

from typing import NamedTuple

from pydantic import ValidationError

from mbms_operator.api.air import AirSpec, air_json, without_empty
from mbms_operator.api.bearer import Phase
from mbms_operator.api.kinds import BEARER, LINEUP
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Intent, Resource
from mbms_operator.mb2.params import Params, Security
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.attempts import UNTRIED, Attempts
from mbms_operator.reconcile.bearer.records import Bearer, Doubt, Flow, Use
from mbms_operator.reconcile.conditions import Fact, base_status, condition, shortfall, summary
from mbms_operator.reconcile.terms import Terms
from mbms_operator.support.clock import Moment

_READY = {
    Phase.ACTIVE: ("OnAir", "The bearer is on air."),
    Phase.SCHEDULED: ("Scheduled", "The BM-SC starts the bearer at its startTime."),
    Phase.INACTIVE: ("Inactive", "The bearer is off air, as spec.active asks."),
    Phase.COMPLETED: ("Completed", "The bearer is off air, as its stopTime has passed."),
}
_HEX_DIGITS = frozenset("0123456789ABCDEF")
_LARGEST_CLOCK_ERROR = 3600.0


class Service(NamedTuple):
    name: str
    problem: Problem | None = None


def phase(bearer: Bearer, wall: float) -> Phase:
    flow = bearer.flow
    if bearer.resource.deleting:
        return Phase.DELETING
    if flow:
        if flow.assumed_lost:
            return Phase.LOST
        if flow.params and flow.params.starts_after(wall):
            return Phase.SCHEDULED
        return Phase.ACTIVATING if flow.activating else Phase.ACTIVE
    if bearer.intent and not bearer.wants_air(wall):
        return Phase.COMPLETED if bearer.intent.active else Phase.INACTIVE
    if bearer.attempts.outage:
        return Phase.LOST
    return Phase.FAILED if bearer.problem and bearer.problem.final else Phase.PENDING


def write_bearer(bearer: Bearer, terms: Terms, service: Service | None, stored: Json, wall: float) -> Json:
    flow, current = bearer.flow, phase(bearer, wall)
    use, shown = bearer.shown_use, _write_flow(flow, terms) if flow else {}
    withheld = shown.pop("userPlane", None) if flow and is_withheld(bearer, flow) else None
    hidden = bool(flow and flow.assumed_lost)
    facts = [
        *summary(bearer.problem, *_READY.get(current, ())),
        *shortfall("OptionsApplied", _unapplied_option(bearer, flow) if flow else None),
        *shortfall("PolicyCompliant", bearer.violation),
    ]
    if service:
        published = Fact("ServiceReady", True, "Published", f"Service and ConfigMap {service.name} are up to date.")
        facts += shortfall("ServiceReady", service.problem) or [published]
    state = {
        # It keeps a bearer with its runner even where its pool was removed by force.
        "bmsc": terms.name if use or bearer.is_moving else None,
        "grant": use and use.grant,
        "request": flow and flow.serial,
        "unsure": (flow and flow.unsure) or None,
        "activating": (flow and flow.activating) or None,
        "assumedLost": shown if hidden else None,
        "withheld": withheld,
        "refusal": _write_problem(bearer.attempts.refusal),
        "outage": _write_problem(bearer.attempts.outage),
        "service": service and service.name,
    }
    applied = flow.params if flow else bearer.applied
    fields = {
        "phase": current.value,
        "tmgi": use and use.tmgi,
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
    attempts = Attempts.resumed(refusal, outage, now) if refusal or outage else UNTRIED
    if (status.get("observedGeneration"), status.get("lastHandledRetry")) != resource.version_of_spec:
        attempts = attempts.afresh()
    applied = _read_params(resource, status.get("applied"))
    told = status.get("tmgi"), status.get("previousTmgi")
    if not (told[0] and ("flowId" in status or "assumedLost" in state or status.get("phase") == Phase.INACTIVE)):
        told = told[1], None
    return Bearer(
        resource, applied=applied, attempts=attempts, last_interruption=status.get("lastInterruption"), told=told
    )


def read_claim(status: Json, terms: Terms) -> tuple[Tmgi, int] | None:
    state = status.get("state", {})
    is_ours = state.get("bmsc") == terms.name and is_claim(status.get("tmgi"), state.get("grant"))
    return (status["tmgi"], state["grant"]) if is_ours else None


def read_flow(bearer: Bearer, use: Use, status: Json, terms: Terms, at: Moment) -> Flow | None:
    state, applied = status["state"], bearer.applied
    shown = state.get("assumedLost", status)
    if not 0 <= shown.get("flowId", -1) <= 0xFFFF:
        return None
    media, activating = shown.get("userPlane") or state.get("withheld", {}), state.get("activating", False)
    return Flow(
        use,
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
        doubt=_read_doubt(status) if "assumedLost" in state else Doubt.PATH_FAILURE if terms.path_lost else None,
        deferred=activating or bool(applied and applied.starts_after(at.wall - _LARGEST_CLOCK_ERROR)),
        reused=True,
        notice_is_owed=True,
        granted_at=at.now,
        is_inherited=True,
    )


def is_claim(tmgi: object, grant: object) -> bool:
    return isinstance(tmgi, str) and len(tmgi) == 12 and _HEX_DIGITS.issuperset(tmgi) and isinstance(grant, int)


def waiting_status(resource: Resource, problem: Problem) -> Json:
    """For an object that no runner can serve. Whatever it held went with its Bmsc."""
    stored = resource.status
    kept = {key: stored.get(key) for key in ("lastInterruption", "lastHandledRetry")} | {"phase": Phase.PENDING.value}
    kept["previousTmgi"] = stored.get("tmgi") or stored.get("previousTmgi")
    counts = ("selected", "onAir") if resource.kind is LINEUP else ("allocated", "inUse", "available")
    fields = without_empty(kept) if resource.kind is BEARER else dict.fromkeys(counts, 0)
    return base_status(resource.generation, summary(problem), stored) | fields


def _write_flow(flow: Flow, terms: Terms) -> Json:
    security = terms.spec.user_plane.security_protocol if flow.secured else None
    media = {
        "address": flow.addresses[0] if flow.addresses else None,
        "port": flow.port,
        "addresses": list(flow.addresses) if len(flow.addresses) > 1 else None,
        "security": security,
        "serverName": terms.remote.host if security == "DTLS" else None,
        "flows": flow.results,
    }
    fields = {"flowId": flow.id, "userPlane": without_empty(media), "radioFrequencies": list(flow.radio_frequencies)}
    return without_empty(fields)


def is_withheld(bearer: Bearer, flow: Flow) -> bool:
    """Senders must not learn of an unprotected port for media that requires protection."""
    wishes = flow.params, bearer.intent and bearer.intent.params
    return not flow.secured and any(it and it.security is Security.REQUIRED for it in wishes)


def _unapplied_option(bearer: Bearer, flow: Flow) -> Problem | None:
    if not flow.params or not bearer.intent:
        return None
    for option, name in (("fec", "FEC"), ("rohc", "RoHC")):
        for result in flow.results or ():
            if (outcome := result.get(option, "Applied")) != "Applied":
                message = f"The BM-SC reports {outcome} for {name}. See status.userPlane.flows."
                return Problem(f"{option.title()}NotApplied", message)
    if bearer.intent.params.area.cells and not flow.params.area.cells and not bearer.problem:
        return problems.CELLS_OMITTED
    if flow.params.security is Security.REQUESTED and not flow.secured:
        return problems.SECURITY_DECLINED
    local = flow.params.local
    if local and flow.port != local.port:
        return Problem("LocalUserPlaneDeclined", "The BM-SC chose its own user plane over spec.userPlane.local.")
    return None


def _read_doubt(status: Json) -> Doubt:
    reason = condition(status, "Ready").get("reason")
    return next((doubt for doubt in Doubt if doubt.value.reason == reason), Doubt.PATH_FAILURE)


def read_service(status: Json) -> Service | None:
    if not (name := status.get("state", {}).get("service")):
        return None
    shown = condition(status, "ServiceReady")
    is_failing = shown.get("status") == "False"
    return Service(name, Problem(shown.get("reason", ""), shown.get("message", "")) if is_failing else None)


def _read_params(resource: Resource, stored: Json | None) -> Params | None:
    try:
        params = AirSpec.model_validate(stored).params() if stored else None
    except ValidationError:
        return None
    # Nearly always equal, and then one copy serves both.
    return resource.spec.params if isinstance(resource.spec, Intent) and resource.spec.params == params else params


def _write_problem(problem: Problem | None) -> Json | None:
    return without_empty(problem._asdict() | {"final": problem.final or None}) if problem else None


def _read_problem(stored: Json | None) -> Problem | None:
    return Problem(stored.get("reason", ""), stored.get("message", ""), stored.get("final", False)) if stored else None
