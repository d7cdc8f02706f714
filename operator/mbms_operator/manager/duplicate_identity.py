"""Two Bmscs with one origin and destination would wipe each other's bearers (5.6.6), so the later one stalls."""

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import BMSC
from mbms_operator.api.resource import Resource
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.store.bmsc_status import own_state


def rival_of(bmsc: Resource, cache: ObjectCache) -> Problem | None:
    rivals = [other for other in cache.objects[BMSC].values() if other.key != bmsc.key and _collide(bmsc, other)]
    first = min([bmsc, *rivals], key=_seniority) if rivals else bmsc
    if first is bmsc:
        return None
    message = f"Bmsc {first.key} has the same origin and destination. Use that one, or another origin host."
    return Problem.of(Reason.DUPLICATE_IDENTITY, message)


def shares_realm(bmsc: Resource, cache: ObjectCache) -> bool:
    """Whether another Bmsc has the same origin toward a BM-SC of the same realm."""
    specs = (other.spec for other in cache.objects[BMSC].values() if other.uid != bmsc.uid)
    ours = bmsc.spec
    return any(isinstance(spec, BmscSpec) and ours.collides_with(spec) for spec in specs)


def _collide(left: Resource, right: Resource) -> bool:
    if not isinstance(left.spec, BmscSpec) or not isinstance(right.spec, BmscSpec):
        return False
    # Status is read only when it can matter, as it holds the whole journal.
    return left.spec.collides_with(right.spec) and left.spec.collides_with(
        right.spec, (left.status.get("host"), right.status.get("host"))
    )


def _seniority(bmsc: Resource) -> tuple[bool, str, str]:
    return not own_state(bmsc), bmsc.created, bmsc.key.name
