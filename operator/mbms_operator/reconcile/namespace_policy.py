"""What a Bmsc lets each namespace ask for."""

from collections.abc import Iterator
from typing import NamedTuple

from mbms_operator.api.bmsc import BmscSpec, NamespaceLimit
from mbms_operator.api.scalars import bits_per_second
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.support.text import name_some

_UNLIMITED = NamespaceLimit()
_NO_PRIORITY = 15
"""It neither pre-empts nor can be pre-empted, whatever its flags say (TS 36.444 8.2.2)."""


class PolicyViolation(NamedTuple):
    reason: Reason
    rule: str
    field: str
    remedy: str = "Change"

    @property
    def problem(self) -> Problem:
        return Problem.of(self.reason, f"This namespace {self.rule}. {self.remedy} spec.{self.field}.")


class NamespacePolicy:
    """The rules for one namespace. One whose labels we have not seen yet matches no selector."""

    def __init__(self, spec: BmscSpec, labels: dict[str, str] | None) -> None:
        limits = spec.namespace_limits or ()
        selects = spec.allowed_namespaces or any(limit.namespaces for limit in limits)
        self.allowed = not selects or (
            labels is not None and (not spec.allowed_namespaces or spec.allowed_namespaces.matches(labels))
        )
        matching = (limit for limit in limits if not limit.namespaces or limit.namespaces.matches(labels or {}))
        self._limit = next(matching, _UNLIMITED)
        self._service_areas = frozenset(self._limit.service_areas or ())
        self.max_tmgis, self.max_bearers = self._limit.max_tmgis, self._limit.max_bearers
        rates = self._limit.max_bitrate, self._limit.total_bitrate
        self._max_bitrate, self.total_bitrate = (bits_per_second(rate) if rate else None for rate in rates)

    def excess(self, tmgis: int) -> Problem | None:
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
        if not self.allowed:
            return problems.NAMESPACE_NOT_ALLOWED
        if params is None or self._limit is _UNLIMITED or not (breach := next(self.breaches(params), None)):
            return None
        return breach.problem

    def breaches(self, params: BearerParams) -> Iterator[PolicyViolation]:
        limit, qos, arp = self._limit, params.qos, params.qos.arp
        if limit.highest_priority and arp.priority < limit.highest_priority:
            allowed = f"may use ARP priorities from {limit.highest_priority} to 15"
            yield PolicyViolation(Reason.PRIORITY_NOT_ALLOWED, allowed, "qos.arp.priority")
        if limit.may_preempt is False and arp.may_preempt:
            yield PolicyViolation(Reason.PREEMPTION_NOT_ALLOWED, "may not pre-empt others", "qos.arp.mayPreempt")
        if limit.preemptible and not arp.preemptible:
            yield PolicyViolation(
                Reason.PREEMPTION_NOT_ALLOWED, "must let its bearers be pre-empted", "qos.arp.preemptible"
            )
        if limit.preemptible and arp.priority == _NO_PRIORITY:
            yield PolicyViolation(
                Reason.PREEMPTION_NOT_ALLOWED, "must be pre-emptible, which priority 15 is not", "qos.arp.priority"
            )
        if limit.qcis and qos.qci not in limit.qcis:
            yield PolicyViolation(
                Reason.QCI_NOT_ALLOWED, f"may use QCI {name_some([*map(str, limit.qcis)], 12)}", "qos.qci"
            )
        if self._max_bitrate and qos.max_bitrate > self._max_bitrate:
            field = "guaranteedBitrate" if qos.guaranteed_bitrate > self._max_bitrate else "maxBitrate"
            yield PolicyViolation(
                Reason.BITRATE_NOT_ALLOWED, f"may have {limit.max_bitrate} bit/s on one bearer", f"qos.{field}"
            )
        if self._service_areas and params.area.cells:
            yield PolicyViolation(
                Reason.AREA_NOT_ALLOWED, "is limited to certain service areas", "area.cells", "Remove"
            )
        codes = params.area.service_areas if self._service_areas else ()
        if outside := [str(code) for code in codes if code not in self._service_areas]:
            yield PolicyViolation(
                Reason.AREA_NOT_ALLOWED, f"may not use service area {name_some(outside)}", "area.serviceAreas"
            )
