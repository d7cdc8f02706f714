"""The limits that a Bmsc sets for each namespace, from its `allowedNamespaces` and `namespaceLimits`.

The reconciler checks bearers and pools against them, and `validate` uses the same code on manifests.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mbms_operator.api.bmsc import BmscSpec, NamespaceLimit
from mbms_operator.api.scalars import bits_per_second
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Area, Arp, Qos
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.support.text import name_some

_UNLIMITED = NamespaceLimit()
_NO_PRIORITY = 15
"""A bearer with this ARP priority neither pre-empts nor is pre-empted, whatever its flags (TS 36.444 8.2.2)."""


class PolicyViolation(NamedTuple):
    """One rule that a bearer's values break, with the field of the spec that must change."""

    reason: Reason
    rule: str
    field: str
    remedy: str = "Change"

    @property
    def problem(self) -> Problem:
        return Problem.of(self.reason, f"This namespace {self.rule}. {self.remedy} spec.{self.field}.")


class NamespacePolicy:
    """The rules for one namespace.

    A namespace whose labels have not been seen yet is refused if any rule selects by label.
    """

    def __init__(self, spec: BmscSpec, labels: dict[str, str] | None) -> None:
        limits = spec.namespace_limits or ()
        self.allowed = _is_allowed(spec, labels)
        matching = (limit for limit in limits if not limit.namespaces or limit.namespaces.matches(labels or {}))
        limit = next(matching, _UNLIMITED)
        self._limit = limit
        self._service_areas = frozenset(limit.service_areas or ())
        self._max_bitrate = bits_per_second(limit.max_bitrate) if limit.max_bitrate else None
        self.max_tmgis = limit.max_tmgis
        self.max_bearers = limit.max_bearers
        self.total_bitrate = bits_per_second(limit.total_bitrate) if limit.total_bitrate else None

    def tmgi_excess(self, tmgis: int) -> Problem | None:
        if self.max_tmgis is None or tmgis <= self.max_tmgis:
            return None
        message = f"This namespace may hold {self.max_tmgis} TMGIs. Shrink a pool, or ask the platform team."
        return Problem.of(Reason.TMGI_QUOTA_EXCEEDED, message)

    def bearer_excess(self, bearers: int) -> Problem | None:
        if self.max_bearers is None or bearers <= self.max_bearers:
            return None
        message = f"This namespace may have {self.max_bearers} bearers. Delete one, or ask the platform team."
        return Problem.of(Reason.BEARER_QUOTA_EXCEEDED, message)

    def bitrate_excess(self, total: int) -> Problem | None:
        if self.total_bitrate is None or total <= self.total_bitrate:
            return None
        limit = f"This namespace may have {self._limit.total_bitrate} bit/s on air."
        return Problem.of(
            Reason.BITRATE_QUOTA_EXCEEDED, f"{limit} Lower spec.qos.guaranteedBitrate, or stop another bearer."
        )

    def violation(self, params: BearerParams | None = None) -> Problem | None:
        """Return the first rule that is broken. Without `params`, check only whether the namespace is allowed."""
        if not self.allowed:
            return problems.NAMESPACE_NOT_ALLOWED
        if params is None or self._limit is _UNLIMITED:
            return None
        first = next(self.breaches(params), None)
        return first.problem if first else None

    def breaches(self, params: BearerParams) -> Iterator[PolicyViolation]:
        """Yield every rule that these values break."""
        yield from self._arp_violations(params.qos.arp)
        yield from self._qos_violations(params.qos)
        if self._service_areas:
            yield from self._area_violations(params.area)

    def _arp_violations(self, arp: Arp) -> Iterator[PolicyViolation]:
        limit = self._limit
        if limit.highest_priority and arp.priority < limit.highest_priority:
            rule = f"may use ARP priorities from {limit.highest_priority} to 15"
            yield PolicyViolation(Reason.PRIORITY_NOT_ALLOWED, rule, "qos.arp.priority")
        if limit.may_preempt is False and arp.may_preempt:
            yield PolicyViolation(Reason.PREEMPTION_NOT_ALLOWED, "may not pre-empt others", "qos.arp.mayPreempt")
        if limit.preemptible and not arp.preemptible:
            rule = "must let its bearers be pre-empted"
            yield PolicyViolation(Reason.PREEMPTION_NOT_ALLOWED, rule, "qos.arp.preemptible")
        if limit.preemptible and arp.priority == _NO_PRIORITY:
            rule = "must be pre-emptible, which priority 15 is not"
            yield PolicyViolation(Reason.PREEMPTION_NOT_ALLOWED, rule, "qos.arp.priority")

    def _qos_violations(self, qos: Qos) -> Iterator[PolicyViolation]:
        limit = self._limit
        if limit.qcis and qos.qci not in limit.qcis:
            rule = f"may use QCI {name_some([*map(str, limit.qcis)], 12)}"
            yield PolicyViolation(Reason.QCI_NOT_ALLOWED, rule, "qos.qci")
        if self._max_bitrate and qos.max_bitrate > self._max_bitrate:
            rule = f"may have {limit.max_bitrate} bit/s on one bearer"
            field = "guaranteedBitrate" if qos.guaranteed_bitrate > self._max_bitrate else "maxBitrate"
            yield PolicyViolation(Reason.BITRATE_NOT_ALLOWED, rule, f"qos.{field}")

    def _area_violations(self, area: Area) -> Iterator[PolicyViolation]:
        if area.cells:  # Only the carrier knows which service area a cell lies in.
            yield PolicyViolation(
                Reason.AREA_NOT_ALLOWED, "is limited to certain service areas", "area.cells", "Remove"
            )
        if outside := [str(code) for code in area.service_areas if code not in self._service_areas]:
            rule = f"may not use service area {name_some(outside)}"
            yield PolicyViolation(Reason.AREA_NOT_ALLOWED, rule, "area.serviceAreas")


def _is_allowed(spec: BmscSpec, labels: dict[str, str] | None) -> bool:
    if labels is None:
        selects_by_label = spec.allowed_namespaces or any(limit.namespaces for limit in spec.namespace_limits or ())
        return not selects_by_label
    return not spec.allowed_namespaces or spec.allowed_namespaces.matches(labels)
