"""Find Bmscs that one BM-SC would take for the same client, because they have the same origin and destination.

Each has a Restart-Counter of its own, so they would wipe each other's bearers (TS 29.468 5.6.6). All but the first
therefore stall. A `BmscSupervisor` checks this before it starts a runner, and again whenever any Bmsc changes.
"""

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import BMSC
from mbms_operator.api.resource import Resource
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.store.bmsc_status import stored_role


def duplicate_identity_problem(bmsc: Resource, cache: ObjectCache) -> Problem | None:
    """Return the problem that stalls this Bmsc, if another Bmsc has the same identity and takes precedence."""
    duplicates = [other for other in cache.objects[BMSC].values() if other.key != bmsc.key and _collide(bmsc, other)]
    if not duplicates:
        return None
    first = min([bmsc, *duplicates], key=_precedence)
    if first is bmsc:
        return None
    message = f"Bmsc {first.key} has the same origin and destination. Use that one, or another origin host."
    return Problem.of(Reason.DUPLICATE_IDENTITY, message)


def shares_realm(bmsc: Resource, cache: ObjectCache) -> bool:
    """Return whether another Bmsc has the same origin toward a BM-SC of the same realm."""
    other_specs = (other.spec for other in cache.objects[BMSC].values() if other.uid != bmsc.uid)
    return any(isinstance(spec, BmscSpec) and bmsc.spec.collides_with(spec) for spec in other_specs)


def _collide(left: Resource, right: Resource) -> bool:
    """Return whether two Bmscs have one identity, given their specs and the hosts that have answered them."""
    if not isinstance(left.spec, BmscSpec) or not isinstance(right.spec, BmscSpec):
        return False
    # Status holds the whole journal, so it is parsed only if the specs alone allow a collision.
    if not left.spec.collides_with(right.spec):
        return False
    learned_hosts = (left.status.get("host"), right.status.get("host"))
    return left.spec.collides_with(right.spec, learned_hosts)


def _precedence(bmsc: Resource) -> tuple[bool, bool, str, str]:
    """Return a sort key that puts an active Bmsc first and one without state last. Then the older Bmsc goes first."""
    role = stored_role(bmsc)
    return not role.state, role.is_standby, bmsc.created, bmsc.key.name
