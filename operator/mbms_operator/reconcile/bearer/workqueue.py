"""The queue of bearers, pools and TMGIs that must be reconciled: now, at a set time, or when something else changes.

Whatever changes a record adds the affected items here, and the `Reconciler` takes them out. As in client-go's work
queue, an item that is added twice is reconciled once. Bearers come out by ARP priority, so that after a BM-SC restart
an emergency group does not wait for the rest of the fleet.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from itertools import islice

from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer, ObjectRecord, Pool, PoolRecord, TmgiGrant
from mbms_operator.support.deadlines import DeadlineTimers

Item = ObjectRecord | Pool | TmgiGrant
_LAST_QUEUE = 2 * LOWEST_PRIORITY + 2
_TURNS_BETWEEN_SLICES = 8
"""A call to the API server takes several turns of the event loop, and must not wait for a slice of work in each."""


class WorkQueue:
    """The items that await the reconciler, and the timers and causes that will add more."""

    def __init__(self, deadlines: DeadlineTimers, wake: Callable[[], None]) -> None:
        self.bearers: dict[Bearer, int] = {}
        """The bearers that are due, each with the number of its queue."""
        self._queues: list[dict[Bearer, None]] = [{} for _ in range(_LAST_QUEUE + 1)]
        """Each ARP priority has two queues, the first for bearers that have been on air. `_LAST_QUEUE` is last."""
        self._favoured = 0
        self._turns_to_yield = 0
        self.pools: dict[Pool, None] = {}
        self.grants: dict[TmgiGrant, None] = {}
        self._deadlines = deadlines
        self._wake = wake
        self._deferred: dict[Bearer, None] = {}
        self._waiting: dict[Hashable, dict[Bearer, None]] = {}

    @property
    def is_busy(self) -> bool:
        """Return whether some bearer is due, or is deferred for a moment."""
        return bool(self.bearers or self._deferred)

    @property
    def is_due(self) -> bool:
        return bool(self.bearers or self.pools or self.grants)

    @property
    def count_before_last_queue(self) -> int:
        """Return the number of bearers that are due, apart from those that were moved to the back."""
        return len(self.bearers) - len(self._queues[_LAST_QUEUE])

    @property
    def is_paused(self) -> bool:
        return "queue pause" in self._deadlines

    @property
    def is_yielding(self) -> bool:
        return self._turns_to_yield > 0

    @property
    def is_favouring(self) -> bool:
        return "favouring" in self._deadlines

    @property
    def has_favoured(self) -> bool:
        """Return whether a bearer is due in a queue that is not held back by `favour_most_urgent`."""
        return any(self._open_queues())

    def has(self, record: ObjectRecord) -> bool:
        """Return whether the record is due, so that what is known of it may be out of date."""
        return record.pool in self.pools if isinstance(record, PoolRecord) else record in self.bearers

    def pause(self, until: float) -> None:
        self._deadlines.set("queue pause", until, self._wake)

    def resume(self) -> None:
        self._deadlines.cancel("queue pause")
        self._wake()

    def yield_to_io(self) -> None:
        """Let the event loop run a few turns before a backlog goes on."""
        if not self.is_yielding:
            self._deadlines.soon(self._count_turn)
        self._turns_to_yield = _TURNS_BETWEEN_SLICES

    def favour_most_urgent(self, most: int, until: float) -> None:
        """Hand out only the bearers of the highest priority until that time, if they are at most `most`."""
        first = next((number for number, queue in enumerate(self._queues) if queue), None)
        if first is not None and len(self._queues[first]) <= most:
            self._favoured = first + 1
            self._deadlines.set("favouring", until, self._wake)

    def stop_favouring(self) -> None:
        self._deadlines.cancel("favouring")
        self._wake()

    def most_urgent(self, count: int) -> list[Bearer]:
        """Return the next bearers to reconcile. They stay in the queue until `done` or `defer` is called."""
        bearers: list[Bearer] = []
        for queue in filter(None, self._open_queues()):
            bearers += islice(queue, count - len(bearers))
            if len(bearers) == count:
                break
        return bearers

    def add_bearers(self, bearers: Iterable[Bearer]) -> None:
        for bearer in bearers:
            number = 2 * bearer.priority + (bearer.applied is None)
            if (earlier := self.bearers.get(bearer)) != number and not bearer.gone:
                if earlier is not None:
                    del self._queues[earlier][bearer]
                self.bearers[bearer] = number
                self._queues[number][bearer] = None
        self._wake()

    def move_to_back(self, bearer: Bearer) -> None:
        """Reconcile the bearer after all others, unless it is added again before that."""
        self._take(bearer)
        self.bearers[bearer] = _LAST_QUEUE
        self._queues[_LAST_QUEUE][bearer] = None

    def add(self, item: Item | None) -> None:
        """Enqueue the item. For a grant, also enqueue the bearers that wait for it."""
        if item is None:
            return
        if isinstance(item, Bearer):
            if self.bearers.get(item) != 2 * item.priority + (item.applied is None):
                self.add_bearers((item,))
            return
        if isinstance(item, TmgiGrant):
            self.wake_waiters(item)
            if item.unowned_flows or not item.is_held:
                self.grants[item] = None
        elif isinstance(item, Pool):
            self.pools[item] = None
        elif isinstance(item, PoolRecord):
            self.pools[item.pool] = None
        self._wake()

    def add_each(self, items: Iterable[Item]) -> None:
        for item in items:
            self.add(item)

    def add_at(self, item: Item, when: float) -> None:
        """Enqueue the item at that time, which replaces any time that was set before."""
        self._deadlines.set(item, when, partial(self.add, item))

    def wait_for(self, bearer: Bearer, cause: Hashable) -> None:
        """Enqueue the bearer when `wake_waiters` is next called with that cause."""
        self._waiting.setdefault(cause, {})[bearer] = None

    def is_awaited(self, cause: Hashable) -> bool:
        return cause in self._waiting

    def wake_waiters(self, cause: Hashable) -> None:
        if waiting := self._waiting.pop(cause, None):
            self.add_each(waiting)

    def done(self, bearer: Bearer, again_at: float = math.inf) -> None:
        """Take the bearer out of the queue, and enqueue it again at `again_at`."""
        self._take(bearer)
        self._deferred.pop(bearer, None)
        if again_at < math.inf or bearer in self._deadlines:
            self.add_at(bearer, again_at)

    def defer(self, bearer: Bearer, when: float) -> None:
        """Take the bearer out of the queue until that time at the latest. One timer serves all such bearers."""
        self._take(bearer)
        self._deferred[bearer] = None
        self._deadlines.set_if_sooner("deferred bearers", when, lambda: self.add_each(list(self._deferred)))

    def take_pools(self) -> list[Pool]:
        pools = list(self.pools)
        self.pools = {}
        return pools

    def take_grants(self) -> list[TmgiGrant]:
        grants = list(self.grants)
        self.grants = {}
        return grants

    def _count_turn(self) -> None:
        self._turns_to_yield -= 1
        self._deadlines.soon(self._count_turn if self.is_yielding else self._wake)

    def _take(self, bearer: Bearer) -> None:
        if (number := self.bearers.pop(bearer, None)) is not None:
            del self._queues[number][bearer]

    def _open_queues(self) -> list[dict[Bearer, None]]:
        return self._queues[: self._favoured] if self.is_favouring else self._queues
