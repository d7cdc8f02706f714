"""Limit the memory that large bearer specs take, in each namespace and in total.

A spec with 4,096 cells takes a hundred times what a usual spec does, and any tenant can write such specs. The cache
asks the budget before it parses a bearer's spec. The `Manager` reads the refused specs again when there is room.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Protocol

from mbms_operator.api.bmsc import LARGE_SPECS_IN_ALL, LARGE_SPECS_PER_NAMESPACE
from mbms_operator.api.kinds import ObjectKey


class SpecBudgetOwner(Protocol):
    """The budget asks its owner which namespaces may use it, and tells its owner when there is more room."""

    def is_namespace_served(self, namespace: str) -> bool:
        """Return whether any Bmsc allows the namespace. Other namespaces get nothing of the budget."""

    def spec_budget_freed(self) -> None:
        """Note that a refused spec may fit by now."""


class SpecMemoryBudget:
    """Account for the bytes of JSON in each bearer's large spec, and remember the bearers whose spec did not fit."""

    def __init__(self, owner: SpecBudgetOwner) -> None:
        self._owner = owner
        self._reserved: dict[ObjectKey, int] = {}
        self._waiting: dict[ObjectKey, int] = {}
        """Each refused bearer needs this many more bytes."""
        self._by_namespace: Counter[str] = Counter()
        self._total = 0

    def reserve(self, key: ObjectKey, spec_bytes: int, applied_bytes: int) -> bool:
        """Replace a bearer's reservation, and return whether its spec may be kept. A size is 0 unless it is large.

        `applied_bytes` is the size of the values that the BM-SC has accepted. Those always count, and always fit.
        """
        earlier = self._reserved.get(key, 0)
        self._waiting.pop(key, None)
        fits = spec_bytes <= max(earlier, applied_bytes) or self._fits(key.namespace, spec_bytes - earlier)
        if fits:
            size = max(spec_bytes, applied_bytes)
        else:
            size = applied_bytes
            self._waiting[key] = spec_bytes - applied_bytes
        if size != earlier:
            self._set_reservation(key, size)
        return fits

    def release(self, key: ObjectKey) -> None:
        """Forget a bearer that was deleted."""
        self.reserve(key, 0, 0)

    def newly_fitting(self) -> Iterator[ObjectKey]:
        """Yield the refused bearers whose spec would fit. Each is judged after the caller has dealt with the last."""
        return (key for key, size in list(self._waiting.items()) if self._fits(key.namespace, size))

    def _fits(self, namespace: str, size: int) -> bool:
        fits_namespace = self._by_namespace[namespace] + size <= LARGE_SPECS_PER_NAMESPACE
        fits_total = self._total + size <= LARGE_SPECS_IN_ALL
        return fits_namespace and fits_total and self._owner.is_namespace_served(namespace)

    def _set_reservation(self, key: ObjectKey, size: int) -> None:
        growth = size - self._reserved.pop(key, 0)
        if size:
            self._reserved[key] = size
        self._total += growth
        self._by_namespace[key.namespace] += growth
        if not self._by_namespace[key.namespace]:
            del self._by_namespace[key.namespace]
        if growth < 0:
            self._owner.spec_budget_freed()
