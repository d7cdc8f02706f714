"""The journal: every START, UPDATE, STOP and release is stored on the Bmsc before it is sent.

A successor reads it to learn which requests may have had an effect that no status shows.
One line is `OP[?] SERIAL TMGI GRANT BEARER FLOW DIGEST`. `?` marks a request in quarantine, numbers
are hex offsets from the epoch, BEARER is the end of a UID, and `-` stands for a value that does not apply.
A release has the first four fields only. `*` is the release of all TMGIs.
"""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.epoch import Epoch
from mbms_operator.reconcile.records import Entry, Op, Stage

RELEASE_ALL = "*"


class StoredEntry(NamedTuple):
    op: Op
    doubted: bool
    serial: int
    tmgi: Tmgi
    grant: int
    bearer: str = "-"
    flow_id: int | None = None
    digest: str = "-"


def bearer_tag(uid: str) -> str:
    return uid[-12:]


def parse(text: str, epoch: int) -> Iterator[StoredEntry]:
    """Raises ValueError for a line that we did not write."""
    for line in text.splitlines():
        if line == RELEASE_ALL:
            continue
        op, serial, tmgi, grant, *rest = line.split()
        if len(bytes.fromhex(tmgi)) != 6:
            raise ValueError(f"{tmgi} is no TMGI")
        entry = StoredEntry(Op(op[0]), op.endswith("?"), epoch + int(serial, 16), tmgi, epoch + int(grant, 16))
        if rest:
            bearer, flow, digest = rest
            entry = entry._replace(bearer=bearer, flow_id=None if flow == "-" else int(flow), digest=digest)
        yield entry


class Journal:
    def __init__(self, epoch: Epoch, on_change: Callable[[], None]) -> None:
        self.entries: dict[Entry, None] = {}
        self.releasing_all = False
        self.revision = 0
        self.stored_revision = 0
        self.needed_revision = 0
        """Something waits for this revision to be stored. Clean-up alone can take its time."""
        self._epoch = epoch
        self._on_change = on_change
        self._unstored: list[Entry] = []
        self._ready: list[tuple[bool, int, int, Entry]] = []
        self._order = 0

    @property
    def is_full(self) -> bool:
        return len(self.entries) >= MAX_BEARERS_PER_BMSC

    def record(self, entry: Entry) -> None:
        """Add the entry, or note that it has changed."""
        line = self._line(entry)
        if line != entry.line:
            entry.line = line
            self.entries[entry] = None
            entry.revision = self.demand_write()

    def demand_write(self) -> int:
        self.revision += 1
        self.needed_revision = self.revision
        self._on_change()
        return self.revision

    def remove(self, entry: Entry) -> None:
        if entry in self.entries:
            del self.entries[entry]
            self.revision += 1
            self._on_change()

    def rebase(self) -> None:
        """The epoch has moved, and the offsets with it."""
        for entry in self.entries:
            entry.line = self._line(entry)
        self.demand_write()

    def enqueue(self, entry: Entry) -> None:
        """Have the entry sent, once it is stored as it is now."""
        self.record(entry)
        entry.stage = Stage.QUEUED
        self._unstored.append(entry)

    def peek(self) -> Entry | None:
        """The most urgent entry that may be sent. Audits come last."""
        if self._unstored and self._unstored[0].revision <= self.stored_revision:
            self._promote()
        while self._ready and self._ready[0][-1].stage is not Stage.QUEUED:
            heapq.heappop(self._ready)
        return self._ready[0][-1] if self._ready else None

    def pop(self) -> None:
        heapq.heappop(self._ready)

    def confirm(self, revision: int) -> None:
        self.stored_revision = revision
        self._promote()

    def dump(self) -> str:
        return "\n".join([RELEASE_ALL] * self.releasing_all + [entry.line for entry in self.entries])

    def _promote(self) -> None:
        waiting, self._unstored = self._unstored, []
        for entry in waiting:
            if entry.revision > self.stored_revision:
                self._unstored.append(entry)
            else:
                self._order += 1
                heapq.heappush(self._ready, (entry.op is Op.AUDIT, entry.priority, self._order, entry))

    def _line(self, entry: Entry) -> str:
        epoch, holding = self._epoch.start, entry.holding
        line = f"{entry.op}{'?' * entry.doubted} {entry.serial - epoch:x} {holding.tmgi} {holding.grant - epoch:x}"
        if entry.op is Op.RELEASE:
            return line
        bearer = bearer_tag(entry.bearer.resource.uid) if entry.bearer else "-"
        flow = entry.flow.id if entry.flow else "-"
        return f"{line} {bearer} {flow} {entry.params.digest() if entry.params else '-'}"
