"""What has to be looked at again: now, at a time, or when something that it waits for has changed."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial

from mbms_operator.reconcile.bearer.records import Bearer, Pool, PoolRecord, Record, Use
from mbms_operator.support.deadlines import Deadlines

Item = Record | Pool | Use


class Agenda:
    def __init__(self, deadlines: Deadlines, wake: Callable[[], None]) -> None:
        self.bearers: dict[Bearer, None] = {}
        self.pools: dict[Pool, None] = {}
        self.uses: dict[Use, None] = {}
        self._deadlines = deadlines
        self._wake = wake
        self._put_off: dict[Bearer, None] = {}
        self._waiting: dict[Hashable, dict[Bearer, None]] = {}

    @property
    def is_busy(self) -> bool:
        """Some bearer is about to be looked at."""
        return bool(self.bearers or self._put_off)

    def add(self, item: Item | None) -> None:
        if isinstance(item, Bearer):
            if not item.gone:
                self.bearers[item] = None
        elif isinstance(item, Use):
            self.changed(item)
            if item.strays or not item.is_held:
                self.uses[item] = None
        elif isinstance(item, Pool | PoolRecord):
            self.pools[item if isinstance(item, Pool) else item.pool] = None
        if item:
            self._wake()

    def add_each(self, items: Iterable[Item]) -> None:
        for item in items:
            self.add(item)

    def add_at(self, item: Item, when: float) -> None:
        """In place of any earlier time."""
        self._deadlines.set(item, when, partial(self.add, item))

    def wait(self, bearer: Bearer, cause: Hashable) -> None:
        self._waiting.setdefault(cause, {})[bearer] = None

    def is_awaited(self, cause: Hashable) -> bool:
        return cause in self._waiting

    def changed(self, cause: Hashable) -> None:
        if waiting := self._waiting.pop(cause, None):
            self.add_each(waiting)

    def done(self, bearer: Bearer, again_at: float = math.inf) -> None:
        self.bearers.pop(bearer, None)
        self._put_off.pop(bearer, None)
        if again_at < math.inf or bearer in self._deadlines:
            self.add_at(bearer, again_at)

    def put_off(self, bearer: Bearer, when: float) -> None:
        """Until then at most. One timer serves all."""
        self._put_off[bearer] = self.bearers.pop(bearer, None)
        self._deadlines.set_if_sooner("put off", when, lambda: self.add_each(list(self._put_off)))

    def take_pools(self) -> list[Pool]:
        pools, self.pools = self.pools, {}
        return list(pools)

    def take_uses(self) -> list[Use]:
        uses, self.uses = self.uses, {}
        return list(uses)
