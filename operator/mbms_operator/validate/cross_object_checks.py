"""This module finds the faults that only the whole set of manifests shows.

The API server checks each object alone, so it accepts a bearer whose pool is missing or whose area overlaps that of a
sibling. The operator would report those later, in status. `run` calls `check_relations` after it has read every file.
The limits of a namespace are judged by the operator's own `NamespacePolicy`, so the messages are the same.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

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
from mbms_operator.validate.likely_mistakes import check_bitrate, check_stream_ports
from mbms_operator.validate.object_checks import Manifest, ValidationFinding


class _Tenant(NamedTuple):
    """A tenant is one namespace on one Bmsc. Limits and lineups apply to each tenant separately."""

    bmsc: str
    namespace: str


class _ManifestSet:
    """This class indexes the manifests, and groups the bearers by what they refer to."""

    def __init__(self, manifests: list[Manifest]) -> None:
        self._first_by_key: dict[tuple[Kind, ObjectKey], Manifest] = {}
        self._valid: list[Manifest] = []
        self.duplicates: list[tuple[Manifest, Manifest]] = []
        """Each pair is a repeated definition and the first one. A repeat takes no part in the other checks."""
        self.bearers_by_pool: dict[ObjectKey, list[Manifest]] = defaultdict(list)
        self.bearers_by_tenant: dict[_Tenant, list[Manifest]] = defaultdict(list)
        for manifest in manifests:
            first = self._first_by_key.setdefault((manifest.kind, manifest.key), manifest)
            if first is not manifest and manifest.key.name:  # Objects with `generateName` all have an empty name.
                self.duplicates.append((manifest, first))
            elif manifest.spec:
                self._valid.append(manifest)
        for bearer in self.valid(BEARER):
            self._group_bearer(bearer)

    def get(self, kind: Kind, key: ObjectKey) -> Manifest | None:
        """Return the first definition of an object, even if its spec is invalid."""
        return self._first_by_key.get((kind, key))

    def valid(self, kind: Kind) -> list[Manifest]:
        """Return the objects of a kind whose spec is valid, in the order in which they were read."""
        return [manifest for manifest in self._valid if manifest.kind is kind]

    def _group_bearer(self, bearer: Manifest) -> None:
        # A bearer with a pool is on the pool's Bmsc, which is unknown if the pool is missing or invalid.
        bmsc_source: Manifest | None = bearer
        if pool_key := _pool_key(bearer):
            self.bearers_by_pool[pool_key].append(bearer)
            bmsc_source = self.get(POOL, pool_key)
        if bmsc_source and bmsc_source.spec:
            reference = bmsc_source.spec.bmsc_ref
            bmsc_name = reference.name if reference else DEFAULT_BMSC
            self.bearers_by_tenant[_Tenant(bmsc_name, bearer.key.namespace)].append(bearer)


def check_relations(
    manifests: list[Manifest], namespace_labels: dict[str, dict[str, str]]
) -> Iterator[ValidationFinding]:
    """Yield the findings about the set. `namespace_labels` holds the labels of the Namespaces that are in the set."""
    objects = _ManifestSet(manifests)
    for duplicate, first in objects.duplicates:
        yield duplicate.finding(["metadata", "name"], f"is also defined at {first.place}: rename or remove one")
    yield from _check_diameter_identities(objects.valid(BMSC))
    yield from _check_pool_references(objects)
    for tenant, bearers in objects.bearers_by_tenant.items():
        # A Bmsc outside the set is no fault, because tenants do not own it.
        bmsc = objects.get(BMSC, ObjectKey("", tenant.bmsc))
        if bmsc and bmsc.spec:
            yield from _check_local_addresses(bearers, bmsc.spec)
            yield from _check_namespace_policy(bearers, bmsc.spec, namespace_labels.get(tenant.namespace))
    yield from _check_lineups(objects.valid(LINEUP), objects.bearers_by_tenant)
    yield from _check_likely_mistakes(objects)
    for pool_key, bearers in objects.bearers_by_pool.items():
        yield from _check_overlaps(bearers)
        pool = objects.get(POOL, pool_key)
        if pool and pool.spec:
            yield from _check_pool_size(pool, bearers)


def _pool_key(bearer: Manifest) -> ObjectKey | None:
    reference = bearer.spec.pool_ref
    return ObjectKey(bearer.key.namespace, reference.name) if reference else None


def _check_pool_references(objects: _ManifestSet) -> Iterator[ValidationFinding]:
    for bearer in objects.valid(BEARER):
        key = _pool_key(bearer)
        if key and not objects.get(POOL, key):
            message = f"there is no TmgiPool {key.name} in namespace {key.namespace}: add it, or correct the name"
            yield bearer.finding(["spec", "poolRef", "name"], message)


def _check_diameter_identities(bmscs: list[Manifest]) -> Iterator[ValidationFinding]:
    """Report each Bmsc with the origin and destination of an earlier one. The two would wipe each other's bearers."""
    for position, later in enumerate(bmscs):
        for earlier in bmscs[:position]:
            if later.spec.collides_with(earlier.spec):
                message = f"Bmsc {earlier.key} has the same origin and destination: use that one, or another host"
                yield later.finding(["spec", "origin", "host"], message)


def _check_local_addresses(bearers: list[Manifest], bmsc: BmscSpec) -> Iterator[ValidationFinding]:
    """Warn about each bearer whose Service would lead to a local MB2-U address that the Bmsc does not allow."""
    for bearer in bearers:
        user_plane = bearer.spec.user_plane
        has_local_service = user_plane and user_plane.local and user_plane.service
        if has_local_service and not bmsc.user_plane.allows_local(user_plane.local.address):
            problem = problems.local_address_barred(user_plane.local.address)
            yield bearer.finding(["spec", "userPlane", "local", "address"], problem.message, is_fault=False)


def _check_namespace_policy(
    bearers: list[Manifest], bmsc: BmscSpec, labels: dict[str, str] | None
) -> Iterator[ValidationFinding]:
    """Check one namespace's bearers against the Bmsc's limits. Quotas go to the bearers that were read first."""
    policy = NamespacePolicy(bmsc, labels)
    if labels is None and not policy.allowed:  # Without the Namespace in the set, a selector cannot be judged.
        return
    total_bitrate = 0
    for count, bearer in enumerate(bearers, 1):
        desired = DesiredBearer.of(bearer.spec)
        if problem := policy.violation() or policy.bearer_excess(count):
            yield bearer.finding(["metadata", "namespace"], problem.message)
            continue
        for violation in policy.breaches(desired.params):
            yield bearer.finding(["spec", *violation.field.split(".")], violation.problem.message)
        bitrate = desired.params.qos.guaranteed_bitrate if _should_be_on_air(desired) else 0
        if bitrate and (problem := policy.bitrate_excess(total_bitrate + bitrate)):
            yield bearer.finding(["spec", "qos", "guaranteedBitrate"], problem.message)
        else:
            total_bitrate += bitrate


def _check_lineups(
    lineups: list[Manifest], bearers_by_tenant: dict[_Tenant, list[Manifest]]
) -> Iterator[ValidationFinding]:
    """Report a tenant's surplus lineups, and each lineup that selects more bearers than it can list."""
    lineup_counts: Counter[_Tenant] = Counter()
    for lineup in lineups:
        tenant = _Tenant(lineup.spec.bmsc_ref.name, lineup.key.namespace)
        lineup_counts[tenant] += 1
        if lineup_counts[tenant] > MAX_LINEUPS_PER_NAMESPACE:
            yield lineup.finding(["metadata", "namespace"], problems.TOO_MANY_LINEUPS.message)
            continue
        selected = _selected_by(lineup, bearers_by_tenant)
        listed_count = sum(_should_be_on_air(DesiredBearer.of(bearer.spec)) for bearer in selected)
        if listed_count > MAX_LISTED_BEARERS:
            yield lineup.finding(["spec", "selector"], problems.LINEUP_TOO_LARGE.message)


def _selected_by(lineup: Manifest, bearers_by_tenant: dict[_Tenant, list[Manifest]]) -> list[Manifest]:
    selector = lineup.spec.selector
    bearers = bearers_by_tenant.get(_Tenant(lineup.spec.bmsc_ref.name, lineup.key.namespace), [])
    return [bearer for bearer in bearers if not selector or selector.matches(_labels_of(bearer))]


def _check_likely_mistakes(objects: _ManifestSet) -> Iterator[ValidationFinding]:
    selections: dict[str, list[list[Manifest]]] = defaultdict(list)
    for lineup in objects.valid(LINEUP):
        selections[lineup.key.namespace].append(_selected_by(lineup, objects.bearers_by_tenant))
    bearers_by_namespace: dict[str, list[Manifest]] = defaultdict(list)
    for bearer in objects.valid(BEARER):
        bearers_by_namespace[bearer.key.namespace].append(bearer)
        yield from check_bitrate(bearer)
    for namespace, bearers in bearers_by_namespace.items():
        yield from check_stream_ports(bearers, selections[namespace])


def _labels_of(manifest: Manifest) -> dict[str, str]:
    """Return the object's labels, or none if they are missing or not a mapping."""
    labels = manifest.node.nearest(["metadata", "labels"])
    has_labels = labels is not manifest.node.nearest(["metadata"])
    return labels.value if has_labels and isinstance(labels.value, dict) else {}


def _should_be_on_air(desired: DesiredBearer) -> bool:
    """Return whether the bearer is active and not past its `stopTime`. A future `startTime` counts as on air."""
    return desired.active and (desired.stop_time or math.inf) > clock.wall()


def _check_overlaps(bearers: list[Manifest]) -> Iterator[ValidationFinding]:
    """Report each of a pool's bearers that shares a service area or a cell with an earlier bearer of its group.

    A group shares one TMGI, and the flows on one TMGI may not overlap (TS 29.468 5.3.2).
    """
    first_users: dict[tuple[str, int | Cell], Manifest] = {}
    for bearer in bearers:
        desired = DesiredBearer.of(bearer.spec)
        if not desired.group or not _should_be_on_air(desired):
            continue
        for place in desired.params.area.places:
            first_user = first_users.setdefault((desired.group, place), bearer)
            if first_user is not bearer:
                yield _overlap_finding(bearer, first_user, desired.group, place)
                break


def _overlap_finding(bearer: Manifest, other: Manifest, group: str, place: int | Cell) -> ValidationFinding:
    if isinstance(place, int):
        field = "serviceAreas"
        place_name = f"service area {place}"
    else:
        field = "cells"
        place_name = f"cell {place.plmn} {place.eci}"
    fault = f"{place_name} overlaps {other.key.name} ({other.place}) in group {group}"
    return bearer.finding(["spec", "area", field], f"{fault}: change one area, or use another tmgiGroup")


def _check_pool_size(pool: Manifest, bearers: list[Manifest]) -> Iterator[ValidationFinding]:
    """Report a pool that has too many bearers, or too few TMGIs for them."""
    # Each group needs one TMGI, and so does each bearer without a group.
    needed = len({bearer.spec.tmgi_group or id(bearer) for bearer in bearers})
    names = name_some([bearer.key.name for bearer in bearers])
    if len(bearers) > MAX_BEARERS_PER_POOL:
        yield pool.finding(["spec"], f"{len(bearers)} bearers use it, and {MAX_BEARERS_PER_POOL} may: split the pool")
    elif needed > pool.spec.size:
        yield pool.finding(["spec", "size"], f"{pool.spec.size} is too small for {names}: raise it to {needed}")
