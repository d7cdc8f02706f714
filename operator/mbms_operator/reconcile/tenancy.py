"""What a Bmsc lets each namespace ask for."""

from mbms_operator.api.bmsc import BmscSpec, NamespaceLimit
from mbms_operator.mb2.params import Params
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.support.text import name_some

_UNLIMITED = NamespaceLimit()


class Policy:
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
        self.max_tmgis = self._limit.max_tmgis

    def excess(self, tmgis: int) -> Problem | None:
        if self.max_tmgis is None or tmgis <= self.max_tmgis:
            return None
        message = f"This namespace may hold {self.max_tmgis} TMGIs. Shrink a pool, or ask the platform team."
        return Problem("TmgiQuotaExceeded", message)

    def violation(self, params: Params | None = None) -> Problem | None:
        if not self.allowed:
            return problems.NAMESPACE_NOT_ALLOWED
        if params is None:
            return None
        highest = self._limit.highest_priority
        if highest and params.qos.arp.priority < highest:
            message = f"This namespace may use ARP priorities from {highest} to 15. Change spec.qos.arp.priority."
            return Problem("PriorityNotAllowed", message, final=True)
        if not self._service_areas:
            return None
        if params.area.cells:
            message = "This namespace is limited to certain service areas. Remove spec.area.cells."
            return Problem("AreaNotAllowed", message, final=True)
        if outside := [str(code) for code in params.area.service_areas if code not in self._service_areas]:
            message = f"This namespace may not use service area {name_some(outside)}. Change spec.area.serviceAreas."
            return Problem("AreaNotAllowed", message, final=True)
        return None
