"""The journal: every START, UPDATE, STOP and release is stored on the Bmsc before it is sent.

A successor reads it to learn which requests may have had an effect that no status shows.
One line is `OP[?] SERIAL TMGI GRANT BEARER FLOW DIGEST`. `?` marks a request in quarantine, numbers
are hex offsets from the epoch, BEARER is the end of a UID, and `-` stands for a value that does not apply.
A release has the first four fields only, and marks its TMGI as condemned. `*` is the release of all TMGIs,
and `*?` one that is done, but of which a copy may still arrive.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.mb2.params import Params
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Op, Record, Use
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.lives import Lives

RELEASE_ALL, RELEASED_ALL = "*", "*?"


class Stage(Enum):
    QUEUED = auto()
    SENT = auto()
    ENDED = auto()  # Or, for a release, not yet due.


class Request(NamedTuple):
    op: Op
    use: Use
    bearer: Bearer | None = None
    flow: Flow | None = None
    params: Params | None = None
    for_spec: bool = False
    turn: tuple[int, int] = (1, 0)
    """Its ARP priority, and then its standing among equals."""
    alone: bool = False
    """It gets a GAR to itself, because it may be what spoilt a shared one."""

    def digest(self) -> str:
        """It tells a repeat from another request. A START is never repeated."""
        return self.params.digest() if self.params and self.op is not Op.START else "-"


@dataclass(slots=True, eq=False)
class Entry:
    serial: int
    request: Request
    digest: str = "-"
    version_of_spec: object = None
    stage: Stage = Stage.ENDED
    doubted: bool = False
    """A copy of it ended without a known outcome."""
    line: str = ""
    revision: int = 0
    """The revision of the journal that first held it as it is now."""
    awaited_writes: int = 0


class Line(NamedTuple):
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


def parse(text: str, epoch: int) -> Iterator[Line]:
    """Raises ValueError for a line that we did not write."""
    for op, serial, tmgi, grant, *rest in (line.split() for line in text.splitlines() if line[:1] != RELEASE_ALL):
        if len(bytes.fromhex(tmgi)) != 6:
            raise ValueError(f"{tmgi} is no TMGI")
        bearer, flow, digest = rest or "---"
        numbers = epoch + int(serial, 16), tmgi, epoch + int(grant, 16)
        yield Line(Op(op[0]), op.endswith("?"), *numbers, bearer, None if flow == "-" else int(flow), digest)


def _is_kin(request: Request) -> bool:
    """A START outlives a bearer that was removed by force, and its TMGI may have gone to a stranger meanwhile."""
    return request.op is not Op.START or request.bearer in request.use.users


class Journal:
    def __init__(
        self, epoch: Epoch, lives: Lives, agenda: Agenda, wake: Callable[[], None], on_room: Callable[[], None]
    ) -> None:
        self.entries: dict[Entry, None] = {}
        self.pending: dict[Bearer, Entry] = {}
        self.waiters: dict[Record, tuple[Entry, ...]] = {}
        """Entries that stay until that record's status is stored."""
        self.line_for_all: str | None = None
        self.revision = self.stored_revision = self.needed_revision = 0
        """Something waits for the needed revision to be stored. Clean-up alone can take its time."""
        self._epoch = epoch
        self._lives = lives
        self._agenda = agenda
        self._wake = wake
        self._on_room = on_room
        self._on_use: dict[Use, dict[Entry, None]] = {}
        self._marks: dict[Use, Entry] = {}
        self._behind_a_mark: dict[Record, int] = {}
        self._unstored: list[Entry] = []
        self._ready: list[tuple[bool, tuple[int, int], int, Entry]] = []
        self._order = itertools.count()

    @property
    def is_full(self) -> bool:
        return len(self.entries) >= MAX_BEARERS_PER_BMSC

    def is_idle(self, use: Use) -> bool:
        return use not in self._on_use

    def holds_back(self, record: Record) -> bool:
        """A status must not drop a condemned TMGI before the mark is stored, or a crash would forget it."""
        return record in self._behind_a_mark

    def admits(self, request: Request) -> bool:
        if self._lives.is_resting(request.use.tmgi):
            return self._first_copy(request) is not None
        # Requests of one kind on different flows cannot disturb each other, whatever their order.
        others, subject = (entry.request for entry in self._on_use.get(request.use, ())), request.flow or request.bearer
        return all(it.op is request.op and (it.flow or it.bearer) is not subject and _is_kin(it) for it in others)

    def open(self, request: Request) -> None:
        entry = self._first_copy(request) or self._add(Entry(self._epoch.next_serial(), request, request.digest()))
        entry.request = request
        if bearer := request.bearer:
            self.pending[bearer], entry.version_of_spec = entry, bearer.resource.version_of_spec
        self.enqueue(entry)

    def resume(self, line: Line, request: Request, *, doubted: bool) -> None:
        """An entry of a predecessor's. It will not be sent as it is."""
        self.settle(self._add(Entry(line.serial, request, line.digest)), doubted=doubted)

    def enqueue(self, entry: Entry, *, alone: bool = False) -> None:
        """Have the entry sent, once it is stored as it is now."""
        self._record(entry)
        entry.stage, entry.request = Stage.QUEUED, entry.request._replace(alone=True) if alone else entry.request
        self._unstored.append(entry)
        self._wake()

    def peek(self) -> Entry | None:
        """The most urgent entry that may be sent. Audits come last."""
        if self._unstored and self._unstored[0].revision <= self.stored_revision:
            self._promote()
        while self._ready and self._ready[0][-1].stage is not Stage.QUEUED:
            heapq.heappop(self._ready)
        return self._ready[0][-1] if self._ready else None

    def sent(self, entry: Entry) -> None:
        entry.stage = Stage.SENT
        self._lives.request_sent(entry.request.use.tmgi)

    def withdraw(self, entry: Entry) -> None:
        """It had no effect, this time."""
        entry.stage = Stage.ENDED
        self._detach(entry)
        self._close_if_done(entry)

    def settle(self, entry: Entry, *, doubted: bool = False) -> None:
        """The outcome is in memory. The entry goes once it is in every status that mentions it."""
        op, use, bearer = entry.request.op, entry.request.use, entry.request.bearer
        entry.doubted |= doubted
        if entry in self.entries:
            self._record(entry)
        for record in use.mentions if op is Op.RELEASE else (bearer, use.pool and use.pool.record):
            if record and not record.gone:
                self.waiters[record] = (*self.waiters.get(record, ()), entry)
                entry.awaited_writes += 1
                self._agenda.add(record)
        self.withdraw(entry)

    def status_stored(self, record: Record, count: int | None = None) -> None:
        """`count` is how many entries were waiting when it was rendered. None is for a record that is gone."""
        waiters = self.waiters.pop(record, ())
        if count is not None and waiters[count:]:
            self.waiters[record] = waiters[count:]
        for entry in waiters[:count]:
            entry.awaited_writes -= 1
            self._close_if_done(entry)

    def mark(self, use: Use) -> list[Bearer]:
        """Returns the bearers that may have a flow on it which we do not know."""
        self._marks[use] = mark = Entry(self._epoch.next_serial(), Request(Op.RELEASE, use, turn=(0, 0)))
        self._record(mark)
        records = (*use.users, use.pool.record if use.pool else None)
        self._behind_a_mark |= {record: mark.revision for record in records if record}
        starters = []
        for entry in list(self._on_use.get(use, ())):
            if entry.request.op is Op.START and entry.request.bearer and (entry.doubted or entry.stage is Stage.SENT):
                starters.append(entry.request.bearer)
            self._detach(entry)
            if entry.stage is Stage.QUEUED:
                self.withdraw(entry)
        return starters

    def release(self, use: Use) -> None:
        self.enqueue(self._marks[use])

    def quarantine_over(self, use: Use) -> None:
        for entry in list(self._on_use.get(use, ())):
            self._close_if_done(entry)

    def forget(self, use: Use) -> None:
        for entry in list(self._on_use.get(use, ())):
            self._close(entry)
        if mark := self._marks.pop(use, None):
            self.settle(mark)

    def set_line_for_all(self, line: str | None) -> int:
        self.line_for_all = line
        return self.demand_write()

    def demand_write(self) -> int:
        self.revision = self.needed_revision = self.revision + 1
        self._wake()
        return self.revision

    def rebase(self) -> None:
        """The epoch has moved, and the offsets with it."""
        for entry in self.entries:
            entry.line = self._line(entry)
        self.demand_write()

    def dump(self) -> str:
        return "\n".join(([self.line_for_all] if self.line_for_all else []) + [entry.line for entry in self.entries])

    def confirm(self, revision: int) -> None:
        self.stored_revision = revision
        self._promote()
        for record in [record for record, mark in self._behind_a_mark.items() if mark <= revision]:
            del self._behind_a_mark[record]
            self._agenda.add(record)

    def _first_copy(self, request: Request) -> Entry | None:
        for entry in self._on_use.get(request.use, ()):
            is_same = entry.doubted and entry.request.op is request.op and entry.request.flow is request.flow
            if is_same and entry.stage is Stage.ENDED and entry.digest == request.digest():
                return entry
        return None

    def _add(self, entry: Entry) -> Entry:
        self.entries[entry] = self._on_use.setdefault(entry.request.use, {})[entry] = None
        return entry

    def _record(self, entry: Entry) -> None:
        if (line := self._line(entry)) != entry.line:
            self.entries[entry], entry.line, entry.revision = None, line, self.demand_write()

    def _detach(self, entry: Entry) -> None:
        if (bearer := entry.request.bearer) and self.pending.get(bearer) is entry:
            del self.pending[bearer]
            self._agenda.add(bearer)

    def _close_if_done(self, entry: Entry) -> None:
        use = entry.request.use
        # A doubted entry carries its quarantine across a crash, and a START's tells who must await the release.
        is_in_doubt = entry.doubted and entry in self._on_use.get(use, ())
        stays = is_in_doubt and (entry.request.op is Op.START or self._lives.is_resting(use.tmgi))
        if entry.stage is Stage.ENDED and not entry.awaited_writes and not stays:
            self._close(entry)

    def _close(self, entry: Entry) -> None:
        use, was_full = entry.request.use, self.is_full
        entry.stage = Stage.ENDED
        self._detach(entry)
        if self.entries.pop(entry, False) is None:
            self.revision += 1
            if (others := self._on_use.get(use)) is not None and others.pop(entry, False) is None and not others:
                del self._on_use[use]
                if use.pool and use.pool.waiting and not use.flows:  # Its users may be Stalled, and can now give it up.
                    self._agenda.add(use.pool)
            self._agenda.add(use)
        if was_full and not self.is_full:
            self._on_room()

    def _promote(self) -> None:
        waiting, self._unstored = self._unstored, []
        for entry in waiting:
            if entry.revision > self.stored_revision:
                self._unstored.append(entry)
            else:
                request = entry.request
                heapq.heappush(self._ready, (request.op is Op.AUDIT, request.turn, next(self._order), entry))

    def _line(self, entry: Entry) -> str:
        epoch, (op, use, bearer, flow, *_) = self._epoch.start, entry.request
        line = f"{op}{'?' * entry.doubted} {entry.serial - epoch:x} {use.tmgi} {use.grant - epoch:x}"
        if op is Op.RELEASE:
            return line
        return f"{line} {bearer_tag(bearer.resource.uid) if bearer else '-'} {flow.id if flow else '-'} {entry.digest}"
