"""The order of the status writes for bearers and pools, and the number of them that may be under way.

The `StatusWriter` puts records in and takes them out. The API server is the bottleneck in a burst, so the queue lets
urgent objects pass, skips states that last only a moment, and keeps slow writes from taking all the workers.
"""

import heapq
import itertools
from collections.abc import Callable, Container

from mbms_operator.reconcile.bearer.records import ObjectRecord
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

CONCURRENT_WRITES = 16
_WRITES_WHILE_GIVING_WAY = 2
"""Each of our writes lengthens the API server's queue, through which an urgent bearer must pass three times."""
_GIVE_WAY_FOR = 0.3
CONCURRENT_SLOW_WRITES = 2
"""The most writes at once for large objects, for refused ones, and for those whose last write was refused."""
_BACKLOG = 4 * CONCURRENT_WRITES
_SLOW_DEMOTION = 1000
"""This is added to the urgency of a slow write, and is far above any other urgency."""
_TRANSIENT_FOR = 1.0
"""A state that is about to change is written only if it lasts this many seconds."""
_TRANSIENT_TICK = 0.02


class StatusWriteQueue:
    """A priority queue of the records whose status must be written, with a separate lane for slow writes."""

    def __init__(
        self, deadlines: DeadlineTimers, on_lasted: Callable[[ObjectRecord], None], wake: Callable[[], None]
    ) -> None:
        self._deadlines = deadlines
        self._on_lasted = on_lasted
        self._wake = wake
        self._heap: list[tuple[int, int, ObjectRecord]] = []
        self._slow_heap: list[tuple[int, int, ObjectRecord]] = []
        self._order = itertools.count()
        self._queued: dict[ObjectRecord, int] = {}
        self._transient: dict[ObjectRecord, float] = {}
        """The records in a transient state, in the order in which they become due, so that one timer serves all."""
        self._slow_writes: set[ObjectRecord] = set()
        self._give_way_to = 0

    def __len__(self) -> int:
        return len(self._queued)

    def put(self, record: ObjectRecord, urgency: int, *, is_slow: bool) -> None:
        """Enqueue the record, or move it forward. A lower urgency goes first."""
        self._transient.pop(record, None)
        if is_slow:
            urgency += _SLOW_DEMOTION
        if record not in self._queued or urgency < self._queued[record]:
            self._queued[record] = urgency
            heapq.heappush(self._slow_heap if is_slow else self._heap, (urgency, next(self._order), record))
            self._wake()

    def put_if_it_lasts(self, record: ObjectRecord) -> None:
        """Report the record through `on_lasted` after a while, unless it is enqueued or discarded before."""
        self._queued.pop(record, None)
        if record not in self._transient:
            due = clock.now() + _TRANSIENT_FOR
            self._transient[record] = due
            if len(self._transient) == 1:
                self._deadlines.set("transient states", due, self._take_lasted)

    def discard(self, record: ObjectRecord) -> None:
        self._queued.pop(record, None)
        self._transient.pop(record, None)

    def pop(self) -> ObjectRecord | None:
        slow = self._first(self._slow_heap) if len(self._slow_writes) < CONCURRENT_SLOW_WRITES else None
        # One slow write is always let through, so that a stream of other writes cannot starve the slow ones.
        is_slow_ones_turn = slow and not self._slow_writes and not self._gives_way()
        record = slow if is_slow_ones_turn else self._first(self._heap) or slow
        if record:
            del self._queued[record]
            if record is slow:
                self._slow_writes.add(record)
        return record

    def pop_outside(self, namespaces: Container[str], most: int) -> list[ObjectRecord]:
        """Take the most urgent records of other namespaces. This reads the whole queue, so it is for rare use."""
        others = (
            record
            for record, urgency in self._queued.items()
            if urgency < _SLOW_DEMOTION / 2 and record.key.namespace not in namespaces
        )
        records = heapq.nsmallest(most, others, key=self._queued.__getitem__)
        for record in records:
            del self._queued[record]
        return records

    def written(self, record: ObjectRecord) -> None:
        self._slow_writes.discard(record)

    def ready(self) -> int:
        """Return roughly how many writes could begin."""
        if self._first(self._heap):
            return len(self._queued)
        return min(len(self._queued), CONCURRENT_SLOW_WRITES - len(self._slow_writes))

    def note_arrival(self, record: ObjectRecord) -> None:
        """Make a backlog give way for a moment to a new or changed object that outranks it."""
        if (first := self._head_of_backlog()) and record.priority < first.priority:
            self._give_way_to = record.priority
            self._deadlines.set("giving way", clock.now() + _GIVE_WAY_FOR, self._wake)

    def is_behind_backlog(self, record: ObjectRecord) -> bool:
        is_let_through = self._gives_way() and record.priority <= self._give_way_to
        return bool(self._head_of_backlog()) and not is_let_through

    def has_backlog(self) -> bool:
        """Return whether there is a backlog that is not giving way to an urgent object."""
        return bool(self._head_of_backlog()) and not self._gives_way()

    def concurrency(self) -> int:
        first = self._first(self._heap) if self._gives_way() else None
        return _WRITES_WHILE_GIVING_WAY if first and first.priority > self._give_way_to else CONCURRENT_WRITES

    def _head_of_backlog(self) -> ObjectRecord | None:
        first = self._first(self._heap)
        return first if len(self._heap) > _BACKLOG else None

    def _gives_way(self) -> bool:
        return "giving way" in self._deadlines

    def _first(self, heap: list[tuple[int, int, ObjectRecord]]) -> ObjectRecord | None:
        """Return the head of the heap, after dropping the items whose record was moved or taken out."""
        while heap:
            urgency, _, record = heap[0]
            if self._queued.get(record) == urgency:
                return record
            heapq.heappop(heap)
        return None

    def _take_lasted(self) -> None:
        now = clock.now()
        for record, _ in list(itertools.takewhile(lambda item: item[1] <= now, self._transient.items())):
            del self._transient[record]
            self._on_lasted(record)
        if self._transient:
            due = max(next(iter(self._transient.values())), now + _TRANSIENT_TICK)
            self._deadlines.set("transient states", due, self._take_lasted)
