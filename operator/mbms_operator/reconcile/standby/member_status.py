"""Rendering the status of a standby's pools, bearers and lineups. The `StandbyMemberWriter` stores it.

An object is `Ready` unless its own spec would be refused after a promotion. Limits that depend on other objects, such
as quotas, are not checked.
"""

from collections.abc import Iterable

from mbms_operator.api.bearer import BearerPhase
from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.kinds import POOL
from mbms_operator.api.lineup import LineupSpec
from mbms_operator.api.model import Json
from mbms_operator.api.resource import UNREAD, DesiredBearer, InvalidSpec, Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.conditions import StatusCondition, base_status, summary
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.reconcile.store.bearer_status import ServiceStatus, service_conditions


def spec_problem(member: Resource, policy: NamespacePolicy) -> Problem | None:
    spec = member.spec
    if spec is UNREAD:
        return policy.violation() or problems.NO_ROOM
    if isinstance(spec, InvalidSpec):
        return problems.invalid_spec(spec.message)
    if member.kind is POOL:
        return policy.violation() or policy.tmgi_excess(spec.size)
    return policy.violation(spec.params if isinstance(spec, DesiredBearer) else None)


def bearer_status(
    bearer: Resource, bmsc_name: str, problem: Problem | None, kept: Json | None, service: ServiceStatus | None
) -> Json:
    conditions = [*_summary(bmsc_name, problem), *service_conditions(service)]
    # The Bmsc's name keeps the bearer with its Bmsc even if its pool is deleted.
    state = {"bmsc": bmsc_name if kept else None, "kept": kept, "service": service and service.name}
    fields = {"phase": BearerPhase.STANDBY.value, "state": without_empty(state)}
    return base_status(bearer.generation, conditions, bearer.status) | without_empty(fields)


def pool_status(pool: Resource, bmsc_name: str, problem: Problem | None, kept: Json | None) -> Json:
    fields = {"allocated": 0, "inUse": 0, "available": 0, "state": without_empty({"kept": kept})}
    return base_status(pool.generation, _summary(bmsc_name, problem), pool.status) | without_empty(fields)


def lineup_status(lineup: Resource, bmsc_name: str, problem: Problem | None, bearers: Iterable[Resource]) -> Json:
    """Return a status that lists no bearer. It has the streams' ports, so that sidecars listen on them already."""
    spec = lineup.spec
    selected = []
    if isinstance(spec, LineupSpec):
        selected = [bearer for bearer in bearers if not spec.selector or spec.selector.matches(bearer.labels or {})]
    specs = (bearer.spec for bearer in selected if isinstance(bearer.spec, DesiredBearer))
    ports = sorted({port for desired in specs for port, _ in desired.streams})
    fields = {"selected": len(selected), "onAir": 0, "streamPorts": ",".join(map(str, ports)) or None}
    return base_status(lineup.generation, _summary(bmsc_name, problem), lineup.status) | without_empty(fields)


def _summary(bmsc_name: str, problem: Problem | None) -> list[StatusCondition]:
    return summary(problem, Reason.STANDBY, f"Bmsc {bmsc_name} is a standby, so this cluster has nothing on air.")
