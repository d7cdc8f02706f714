"""Which object's write is next, and how many may be under way."""

import heapq
import itertools
from collections.abc import Callable, Container

from mbms_operator.reconcile.bearer.records import ObjectRecord
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

CONCURRENT_WRITES = 16
_WHILE_GIVING_WAY, _GIVE_WAY_FOR = 2, 0.3
"""Each of our writes lengthens the API server's queue, through which an urgent bearer must pass three times."""
LAGGING_WRITES = 2
"""At most so many of those are for large objects, refused ones, and those whose last write was refused."""
_BACKLOG = 4 * CONCURRENT_WRITES
_LAGS = 1000
_PASSING, _PASSING_TICK = 1.0, 0.02
"""A state that is about to change is written only if it lasts this long."""


class StatusWriteQueue:
    def __init__(
        self, deadlines: DeadlineTimers, on_lasted: Callable[[ObjectRecord], None], wake: Callable[[], None]
    ) -> None:
        self._deadlines = deadlines
        self._on_lasted = on_lasted
        self._wake = wake
        self._heap: list[tuple[int, int, ObjectRecord]] = []
        self._lagging: list[tuple[int, int, ObjectRecord]] = []
        self._order = itertools.count()
        self._queued: dict[ObjectRecord, int] = {}
        self._passing: dict[ObjectRecord, float] = {}
        """In the order in which they will have lasted, so one timer serves all."""
        self._lagging_writes: set[ObjectRecord] = set()
        self._give_way_to = 0

    def __len__(self) -> int:
        return len(self._queued)

    def put(self, record: ObjectRecord, urgency: int, *, lags: bool) -> None:
        self._passing.pop(record, None)
        urgency += _LAGS * lags
        if urgency < self._queued.get(record, urgency + 1):
            self._queued[record] = urgency
            heapq.heappush(self._lagging if lags else self._heap, (urgency, next(self._order), record))
            self._wake()

    def put_if_it_lasts(self, record: ObjectRecord) -> None:
        self._queued.pop(record, None)
        if record not in self._passing:
            self._passing[record] = due = clock.now() + _PASSING
            if len(self._passing) == 1:
                self._deadlines.set("passing", due, self._take_lasted)

    def discard(self, record: ObjectRecord) -> None:
        self._queued.pop(record, None)
        self._passing.pop(record, None)

    def pop(self) -> ObjectRecord | None:
        # One lagging write is always let through, so that a stream of others cannot starve them.
        lagging = self._first(self._lagging) if len(self._lagging_writes) < LAGGING_WRITES else None
        record = self._first(self._heap) if self._lagging_writes or not lagging or self._gives_way() else None
        if record := record or lagging:
            del self._queued[record]
            self._lagging_writes |= {record} if record is lagging else set()
        return record

    def pop_outside(self, namespaces: Container[str], most: int) -> list[ObjectRecord]:
        """Take the most urgent records of other namespaces. This reads the whole queue, so it is for rare use."""
        others = (
            it for it, urgency in self._queued.items() if urgency < _LAGS / 2 and it.key.namespace not in namespaces
        )
        records = heapq.nsmallest(most, others, key=self._queued.__getitem__)
        for record in records:
            del self._queued[record]
        return records

    def written(self, record: ObjectRecord) -> None:
        self._lagging_writes.discard(record)

    def ready(self) -> int:
        """Roughly how many writes could begin."""
        if self._first(self._heap):
            return len(self._queued)
        return min(len(self._queued), LAGGING_WRITES - len(self._lagging_writes))

    def note_arrival(self, record: ObjectRecord) -> None:
        """A backlog gives way to a new or changed object that outranks it."""
        if (first := self._head_of_backlog()) and record.priority < first.priority:
            self._give_way_to = record.priority
            self._deadlines.set("giving way", clock.now() + _GIVE_WAY_FOR, self._wake)

    def is_behind_backlog(self, record: ObjectRecord) -> bool:
        is_let_through = self._gives_way() and record.priority <= self._give_way_to
        return bool(self._head_of_backlog()) and not is_let_through

    def has_backlog(self) -> bool:
        """One that nothing urgent is passing."""
        return bool(self._head_of_backlog()) and not self._gives_way()

    def concurrency(self) -> int:
        first = self._first(self._heap) if self._gives_way() else None
        return _WHILE_GIVING_WAY if first and first.priority > self._give_way_to else CONCURRENT_WRITES

    def _head_of_backlog(self) -> ObjectRecord | None:
        first = self._first(self._heap)
        return first if len(self._heap) > _BACKLOG else None

    def _gives_way(self) -> bool:
        return "giving way" in self._deadlines

    def _first(self, heap: list[tuple[int, int, ObjectRecord]]) -> ObjectRecord | None:
        while heap:
            urgency, _, record = heap[0]
            if self._queued.get(record) == urgency:
                return record
            heapq.heappop(heap)
        return None

    def _take_lasted(self) -> None:
        now = clock.now()
        for record, _ in list(itertools.takewhile(lambda item: item[1] <= now, self._passing.items())):
            del self._passing[record]
            self._on_lasted(record)
        if self._passing:
            due = max(next(iter(self._passing.values())), now + _PASSING_TICK)
            self._deadlines.set("passing", due, self._take_lasted)
