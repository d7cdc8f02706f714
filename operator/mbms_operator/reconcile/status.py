"""Status for bearers and pools, as a function of the ledger. `recovery` reads it back."""

from mbms_operator.api.air import air_json, without_empty
from mbms_operator.api.bearer import Phase
from mbms_operator.api.kinds import BEARER
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.params import Security
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.conditions import Fact, base_status, shortfall, summary
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Bearer, Flow, Holding, PoolRecord
from mbms_operator.support import clock

_READY = {
    Phase.ACTIVE: ("OnAir", "The bearer is on air."),
    Phase.SCHEDULED: ("Scheduled", "The BM-SC starts the bearer at its startTime."),
    Phase.INACTIVE: ("Inactive", "The bearer is off air, as spec.active asks."),
    Phase.COMPLETED: ("Completed", "The bearer is off air, as its stopTime has passed."),
}


def phase(bearer: Bearer) -> Phase:
    flow, wall = bearer.flow, clock.wall()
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
    if bearer.outage:
        return Phase.LOST
    return Phase.FAILED if bearer.problem and bearer.problem.final else Phase.PENDING


def bearer_status(ledger: Ledger, bearer: Bearer, stored: Json) -> Json:
    flow, current = bearer.flow, phase(bearer)
    holding = flow.holding if flow else None if bearer.finished else bearer.holding
    shown = _flow_json(ledger, flow) if flow else {}
    hidden = bool(flow and flow.assumed_lost)
    facts = [
        *summary(bearer.problem, *_READY.get(current, ())),
        *shortfall("OptionsApplied", _unapplied_option(bearer, flow) if flow else None),
        *shortfall("PolicyCompliant", bearer.violation),
    ]
    if exposure := bearer.exposure:
        published = Fact("ServiceReady", True, "Published", f"Service and ConfigMap {exposure.name} are up to date.")
        facts += shortfall("ServiceReady", exposure.problem) or [published]
    state = {
        "bmsc": holding and ledger.name,
        "grant": holding and holding.grant,
        "request": flow and flow.serial,
        "unsure": (flow and flow.unsure) or None,
        "activating": (flow and flow.activating) or None,
        "assumedLost": shown if hidden else None,
        "refusal": _problem_json(bearer.refusal),
        "outage": _problem_json(bearer.outage),
        "service": exposure and exposure.name,
    }
    applied = flow.params if flow else bearer.applied
    fields = {
        "phase": current.value,
        "tmgi": holding and holding.tmgi,
        **({} if hidden else shown),
        "applied": applied and air_json(applied),
        "lastInterruption": bearer.last_interruption,
        "lastHandledRetry": bearer.handled_retry,
        "state": without_empty(state),
    }
    return base_status(bearer.resource.generation, facts, stored) | without_empty(fields)


def pool_status(record: PoolRecord, stored: Json) -> Json:
    pool = record.pool
    facts = summary(record.problem, "Allocated", "The pool's TMGIs are allocated and kept renewed.")
    facts += shortfall("PolicyCompliant", record.violation if pool.holdings else None)
    fields = {
        "allocated": len(pool.holdings),
        "inUse": len(pool.holdings) - len(pool.free),
        "available": len(pool.free),
        "tmgis": [_holding_json(holding) for holding in sorted(pool.holdings, key=lambda it: it.grant)],
    }
    return base_status(record.resource.generation, facts, stored) | without_empty(fields)


def waiting_status(resource: Resource, problem: Problem) -> Json:
    """For an object that no runner can serve. Whatever it held went with its Bmsc."""
    stored = resource.status
    status = base_status(resource.generation, summary(problem), stored)
    if resource.kind is not BEARER:
        return status | {"allocated": 0, "inUse": 0, "available": 0}
    kept = {
        "phase": Phase.PENDING.value,
        "lastInterruption": stored.get("lastInterruption"),
        "lastHandledRetry": stored.get("lastHandledRetry"),
    }
    return status | without_empty(kept)


def _holding_json(holding: Holding) -> Json:
    item: Json = {"tmgi": holding.tmgi, "grant": holding.grant}
    if holding.sharing:
        item["group"] = holding.sharing.group
    if holding.flows:
        item["flows"] = [{"id": id, "bearer": holding.flows[id].bearer_name} for id in sorted(holding.flows)]
    return item


def _flow_json(ledger: Ledger, flow: Flow) -> Json:
    security = ledger.spec.user_plane.security_protocol if flow.secured else None
    media = {
        "address": flow.addresses[0] if flow.addresses else None,
        "port": flow.port,
        "addresses": list(flow.addresses) if len(flow.addresses) > 1 else None,
        "security": security,
        "serverName": ledger.remote.host if security == "DTLS" else None,
        "flows": flow.results,
    }
    # Senders must not learn of an unprotected port for media that requires protection.
    withheld = flow.params and flow.params.security is Security.REQUIRED and not flow.secured
    fields = {
        "flowId": flow.id,
        "userPlane": None if withheld else without_empty(media),
        "radioFrequencies": list(flow.radio_frequencies),
    }
    return without_empty(fields)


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


def _problem_json(problem: Problem | None) -> Json | None:
    return without_empty(problem._asdict() | {"final": problem.final or None}) if problem else None
