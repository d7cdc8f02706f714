"""A priority queue of journal entries, in the order in which they are to be sent.

The journal has one for the entries that wait for room in it, and one for those that are stored. An entry is never
searched for and removed. It is dropped when it reaches the head and is no longer in the queue's stage.
"""

import heapq
import itertools

from mbms_operator.reconcile.bearer.records import Operation
from mbms_operator.reconcile.requests.journal_entry import JournalEntry, JournalStage


class SendQueue:
    """The entries of one stage, by ARP priority, with audits last."""

    def __init__(self, stage: JournalStage) -> None:
        self._stage = stage
        self._heap: list[tuple[bool, tuple[int, int], int, JournalEntry]] = []
        self._passed_over: list[tuple[bool, tuple[int, int], int, JournalEntry]] = []
        self._order = itertools.count()

    def add(self, entry: JournalEntry) -> None:
        request = entry.request
        heapq.heappush(self._heap, (request.op is Operation.AUDIT, request.send_order, next(self._order), entry))

    def first(self) -> JournalEntry | None:
        while self._heap and self._heap[0][-1].stage is not self._stage:
            heapq.heappop(self._heap)
        return self._heap[0][-1] if self._heap else None

    def pass_over_first(self) -> None:
        """Set the first entry aside until `take_back` is called."""
        self._passed_over.append(heapq.heappop(self._heap))

    def take_back(self) -> None:
        while self._passed_over:
            heapq.heappush(self._heap, self._passed_over.pop())
