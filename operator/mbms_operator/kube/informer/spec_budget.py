"""Room in memory for large specs. One with 4,096 cells takes a hundred times what a usual one does."""

from collections import Counter
from collections.abc import Callable, Iterator

from mbms_operator.api.bmsc import LARGE_SPECS_IN_ALL, LARGE_SPECS_PER_NAMESPACE
from mbms_operator.api.kinds import ObjectKey


class SpecMemoryBudget:
    def __init__(self, is_served: Callable[[str], bool], on_freed: Callable[[], None]) -> None:
        self._is_served = is_served
        self._on_freed = on_freed
        self._held: dict[ObjectKey, int] = {}
        self._waiting: dict[ObjectKey, int] = {}
        self._by_namespace: Counter[str] = Counter()
        self._total = 0

    def take(self, key: ObjectKey, wanted: int, applied: int) -> bool:
        """In place of what that bearer had. Values that the BM-SC has accepted always count, and always fit."""
        earlier = self._held.get(key, 0)
        self._waiting.pop(key, None)
        fits = wanted <= max(earlier, applied) or self._fits(key.namespace, wanted - earlier)
        if not fits:
            self._waiting[key] = wanted - applied
        if (size := max(wanted * fits, applied)) != earlier:
            self._hold(key, size)
        return fits

    def leave(self, key: ObjectKey) -> None:
        self.take(key, 0, 0)

    def newly_fitting(self) -> Iterator[ObjectKey]:
        """Each is judged when its turn comes."""
        return (key for key, size in list(self._waiting.items()) if self._fits(key.namespace, size))

    def _fits(self, namespace: str, size: int) -> bool:
        is_within = self._by_namespace[namespace] + size <= LARGE_SPECS_PER_NAMESPACE
        return is_within and self._total + size <= LARGE_SPECS_IN_ALL and self._is_served(namespace)

    def _hold(self, key: ObjectKey, size: int) -> None:
        growth = size - self._held.pop(key, 0)
        self._held |= {key: size} if size else {}
        self._total += growth
        self._by_namespace[key.namespace] += growth
        if not self._by_namespace[key.namespace]:
            del self._by_namespace[key.namespace]
        if growth < 0:
            self._on_freed()
