"""Faults that only the whole set of manifests shows."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.common import DEFAULT_BMSC
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL, Kind, ObjectKey
from mbms_operator.api.lineup import MAX_LINEUPS_PER_NAMESPACE, MAX_LISTED_BEARERS
from mbms_operator.api.pool import MAX_BEARERS_PER_POOL
from mbms_operator.api.resource import DesiredBearer
from mbms_operator.mb2.values import Cell
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.support import clock
from mbms_operator.support.text import name_some
from mbms_operator.validate.object_checks import Manifest, ValidationFinding


def check_relations(
    manifests: list[Manifest], namespace_labels: dict[str, dict[str, str]]
) -> Iterator[ValidationFinding]:
    index: dict[tuple[Kind, ObjectKey], Manifest] = {}
    members: dict[ObjectKey, list[Manifest]] = defaultdict(list)
    tenants: dict[tuple[str, str], list[Manifest]] = defaultdict(list)
    sound = []
    for manifest in manifests:
        first = index.setdefault((manifest.kind, manifest.key), manifest)
        if first is not manifest and manifest.key.name:
            yield manifest.finding(["metadata", "name"], f"is also defined at {first.place}: rename or remove one")
        elif manifest.spec:
            sound.append(manifest)
    yield from _duplicate_identities([manifest for manifest in sound if manifest.kind is BMSC])
    for bearer in (manifest for manifest in sound if manifest.kind is BEARER):
        owner: Manifest | None = bearer
        if reference := bearer.spec.pool_ref:
            key = ObjectKey(bearer.key.namespace, reference.name)
            members[key].append(bearer)
            if not (owner := index.get((POOL, key))):
                message = f"there is no TmgiPool {key.name} in namespace {key.namespace}: add it, or correct the name"
                yield bearer.finding(["spec", "poolRef", "name"], message)
        if owner and owner.spec:
            name = owner.spec.bmsc_ref.name if owner.spec.bmsc_ref else DEFAULT_BMSC
            tenants[name, bearer.key.namespace].append(bearer)
    for (name, namespace), bearers in tenants.items():
        # A Bmsc outside the set is no fault: tenants do not own it.
        if (bmsc := index.get((BMSC, ObjectKey("", name)))) and bmsc.spec:
            yield from _against_policy(bearers, bmsc.spec, namespace_labels.get(namespace))
    yield from _lineups([manifest for manifest in sound if manifest.kind is LINEUP], tenants)
    for key, bearers in members.items():
        yield from _overlaps(bearers)
        if (pool := index.get((POOL, key))) and pool.spec:
            yield from _pool_size(pool, bearers)


def _duplicate_identities(bmscs: list[Manifest]) -> Iterator[ValidationFinding]:
    for position, later in enumerate(bmscs):
        for earlier in bmscs[:position]:
            if later.spec.collides_with(earlier.spec):
                message = f"Bmsc {earlier.key} has the same origin and destination: use that one, or another host"
                yield later.finding(["spec", "origin", "host"], message)


def _against_policy(
    bearers: list[Manifest], bmsc: BmscSpec, labels: dict[str, str] | None
) -> Iterator[ValidationFinding]:
    """The bearers are those of one namespace."""
    policy, total = NamespacePolicy(bmsc, labels), 0
    for bearer in bearers:
        options = bearer.spec.user_plane
        if options and options.local and options.service and not bmsc.user_plane.allows_local(options.local.address):
            barred = problems.local_address_barred(options.local.address)
            yield bearer.finding(["spec", "userPlane", "local", "address"], barred.message, is_fault=False)
    if labels is None and not policy.allowed:  # Without the Namespace in the set, a selector cannot be judged.
        return
    for count, bearer in enumerate(bearers, 1):
        intent = DesiredBearer.of(bearer.spec)
        if violation := policy.violation() or policy.bearer_excess(count):
            yield bearer.finding(["metadata", "namespace"], violation.message)
            continue
        for breach in policy.breaches(intent.params):
            yield bearer.finding(["spec", *breach.field.split(".")], breach.problem.message)
        rate = intent.params.qos.guaranteed_bitrate * _wants_air(intent)
        if rate and (excess := policy.bitrate_excess(total + rate)):
            yield bearer.finding(["spec", "qos", "guaranteedBitrate"], excess.message)
        else:
            total += rate


def _lineups(lineups: list[Manifest], tenants: dict[tuple[str, str], list[Manifest]]) -> Iterator[ValidationFinding]:
    counts: Counter[tuple[str, str]] = Counter()
    for lineup in lineups:
        counts[tenant := (lineup.spec.bmsc_ref.name, lineup.key.namespace)] += 1
        if counts[tenant] > MAX_LINEUPS_PER_NAMESPACE:
            yield lineup.finding(["metadata", "namespace"], problems.TOO_MANY_LINEUPS.message)
            continue
        selector, bearers = lineup.spec.selector, tenants.get(tenant, [])
        selected = [it for it in bearers if not selector or selector.matches(_labels_of(it))]
        if sum(_wants_air(DesiredBearer.of(it.spec)) for it in selected) > MAX_LISTED_BEARERS:
            yield lineup.finding(["spec", "selector"], problems.LINEUP_TOO_LARGE.message)


def _labels_of(manifest: Manifest) -> dict[str, str]:
    labels = manifest.node.nearest(["metadata", "labels"])
    return labels.value if labels is not manifest.node.nearest(["metadata"]) and isinstance(labels.value, dict) else {}


def _wants_air(intent: DesiredBearer) -> bool:
    return intent.active and (intent.stop_time or float("inf")) > clock.wall()


def _overlaps(bearers: list[Manifest]) -> Iterator[ValidationFinding]:
    taken: dict[tuple[str, int | Cell], Manifest] = {}
    for bearer in bearers:
        intent = DesiredBearer.of(bearer.spec)
        if not intent.group or not _wants_air(intent):
            continue
        for place in intent.params.area.places:
            if (other := taken.setdefault((intent.group, place), bearer)) is not bearer:
                what = f"service area {place}" if isinstance(place, int) else f"cell {place.plmn} {place.eci}"
                message = f"{what} overlaps {other.key.name} ({other.place}) in group {intent.group}"
                path = ["spec", "area", "serviceAreas" if isinstance(place, int) else "cells"]
                yield bearer.finding(path, f"{message}: change one area, or use another tmgiGroup")
                break


def _pool_size(pool: Manifest, bearers: list[Manifest]) -> Iterator[ValidationFinding]:
    needed = len({bearer.spec.tmgi_group or id(bearer) for bearer in bearers})
    names = name_some([bearer.key.name for bearer in bearers])
    if len(bearers) > MAX_BEARERS_PER_POOL:
        yield pool.finding(["spec"], f"{len(bearers)} bearers use it, and {MAX_BEARERS_PER_POOL} may: split the pool")
    elif needed > pool.spec.size:
        yield pool.finding(["spec", "size"], f"{pool.spec.size} is too small for {names}: raise it to {needed}")
