"""The journal: every START, UPDATE, STOP and release is stored on the Bmsc before it is sent.

A successor reads it to learn which requests may have had an effect that no status shows. It must assume that each
was sent, so requests enter the journal only about a window ahead of the link, and the others wait outside it.
"""

import math
from collections.abc import Callable

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Operation, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.requests.journal_entry import JournalEntry, JournalStage, PlannedRequest
from mbms_operator.reconcile.requests.journal_format import RELEASE_ALL, JournalLine, render
from mbms_operator.reconcile.requests.send_queue import SendQueue
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker

_STATUS_PATIENCE = 2.0
"""How long a request waits for the outcome of another on its TMGI to be stored. That write may never succeed."""


def _go_together(request: PlannedRequest, other: PlannedRequest) -> bool:
    """Requests of one kind on different flows cannot disturb each other, whatever their order."""
    # A START outlives a bearer that was removed by force, and its TMGI may have gone to a stranger meanwhile.
    is_kin = other.op is not Operation.START or other.bearer in other.grant.users
    return other.op is request.op and (other.flow or other.bearer) is not (request.flow or request.bearer) and is_kin


def _gives_way(entry: JournalEntry, request: PlannedRequest) -> bool:
    return entry.can_give_way and request.bearer is not None and request.rank < entry.request.rank


class RequestJournal:
    def __init__(
        self, epoch: Epoch, tmgi_tracker: TmgiTracker, work_queue: WorkQueue, wake: Callable[[], None]
    ) -> None:
        self.entries: dict[JournalEntry, None] = {}
        self.ready = SendQueue(JournalStage.QUEUED)
        """The entries that are stored, and may be sent."""
        self.pending: dict[Bearer, JournalEntry] = {}
        self.waiters: dict[ObjectRecord, tuple[JournalEntry, ...]] = {}
        """Entries that stay until that record's status is stored."""
        self.line_for_all: str | None = None
        self.revision = self.stored_revision = self.needed_revision = 0
        """Something waits for the needed revision to be stored. Clean-up alone can take its time."""
        self._epoch = epoch
        self._tmgi_tracker = tmgi_tracker
        self._work_queue = work_queue
        self._wake = wake
        self._on_use: dict[TmgiGrant, dict[JournalEntry, None]] = {}
        self._marks: dict[TmgiGrant, JournalEntry] = {}
        self._behind_a_mark: dict[ObjectRecord, int] = {}
        self._unstored: list[JournalEntry] = []
        self._waiting = SendQueue(JournalStage.WAITING)
        self._ahead: dict[JournalEntry, tuple[bool, int]] = {}
        """The bearer requests that are in the journal and not sent yet, with their ranks."""
        self._blocked: dict[TmgiGrant, dict[Bearer, tuple[bool, int]]] = {}
        """The ranks of requests that wait for their turn on a TMGI."""
        self._blocked_on: dict[Bearer, TmgiGrant] = {}

    @property
    def has_waiting(self) -> bool:
        """Some request waits for room in the journal."""
        return self._waiting.first() is not None

    def is_idle(self, grant: TmgiGrant) -> bool:
        return grant not in self._on_use

    def holds_back(self, record: ObjectRecord) -> bool:
        """A status must not drop a condemned TMGI before the mark is stored, or a crash would forget it."""
        return record in self._behind_a_mark

    def wait_until(self, request: PlannedRequest, now: float) -> float:
        """Return 0 if the request may be opened, or else the latest time at which to ask again.

        The request need not wait for entries that `make_way` would withdraw.
        """
        grant = request.grant
        if self._tmgi_tracker.is_quarantined(grant.tmgi):
            return 0.0 if self._first_copy(request) else math.inf
        if grant not in self._on_use and grant not in self._blocked:
            return 0.0
        if any(rank < request.rank for it, rank in self._blocked.get(grant, {}).items() if it is not request.bearer):
            return math.inf
        until = 0.0
        for entry in self._in_the_way(request):
            if _gives_way(entry, request):
                continue
            if entry.stage is not JournalStage.ENDED:
                until = math.inf
            else:
                entry.blocks_until = min(entry.blocks_until, now + _STATUS_PATIENCE)
                until = max(until, entry.blocks_until) if now < entry.blocks_until else until
        return until

    def make_way(self, request: PlannedRequest) -> None:
        """Withdraw the less urgent requests on its TMGI that were never sent.

        The caller must then open the request or note it as blocked. Otherwise they would be opened again at once.
        """
        if request.grant in self._on_use and not self._tmgi_tracker.is_quarantined(request.grant.tmgi):
            for entry in self._in_the_way(request):
                if _gives_way(entry, request):
                    self.withdraw(entry)

    def note_blocked(self, bearer: Bearer, request: PlannedRequest | None) -> None:
        """Record that the bearer waits for its turn on a TMGI, so that no less urgent request takes that turn."""
        earlier = self._blocked_on.pop(bearer, None)
        if earlier:
            rank = self._blocked[earlier].pop(bearer)
            if not self._blocked[earlier]:
                del self._blocked[earlier]
            if not request or (request.grant, request.rank) != (earlier, rank):
                self._work_queue.changed(earlier)
        if request:
            self._blocked_on[bearer] = request.grant
            self._blocked.setdefault(request.grant, {})[bearer] = request.rank

    def open(self, request: PlannedRequest) -> None:
        if entry := self._first_copy(request):
            entry.request = request
            self.enqueue(entry)
        else:
            entry = JournalEntry(self._epoch.next_serial(), request, request.digest(), stage=JournalStage.WAITING)
            self._on_use.setdefault(request.grant, {})[entry] = None
            self._waiting.add(entry)
            self._wake()
        if bearer := request.bearer:
            self.pending[bearer], entry.version_of_spec = entry, bearer.resource.version_of_spec

    def fill(self, room_for: Callable[[Operation], int]) -> None:
        """Take waiting requests into the journal, as far as the link has room, or in place of less urgent ones."""
        rooms: dict[Operation, int] = {}
        least_urgent_last: list[JournalEntry] | None = None
        while (entry := self._waiting.first()) and len(self.entries) < MAX_BEARERS_PER_BMSC:
            op = entry.request.op
            if len(self._ahead) >= (rooms.get(op) or rooms.setdefault(op, room_for(op))):
                if least_urgent_last is None:
                    rank = entry.request.rank
                    behind = (it for it, its_rank in self._ahead.items() if its_rank > rank and it.can_give_way)
                    least_urgent_last = sorted(behind, key=self._ahead.__getitem__)
                if not least_urgent_last or least_urgent_last[-1].request.rank <= entry.request.rank:
                    return
                self.withdraw(least_urgent_last.pop())
            self.enqueue(entry)
            if op is Operation.STOP:  # Its port must now leave the lineups.
                self._work_queue.add(entry.request.bearer)

    def withdraw_unsent(self) -> None:
        """Nothing can be sent for now. A successor could not tell that, and would condemn or quarantine."""
        for entry in list(self._ahead):
            self.withdraw(entry)
        while waiting := self._waiting.first():
            self.withdraw(waiting)

    def resume(self, line: JournalLine, request: PlannedRequest, *, doubted: bool) -> None:
        """An entry of a predecessor's. It will not be sent as it is."""
        self.settle(self._add(JournalEntry(line.serial, request, line.digest)), doubted=doubted)

    def enqueue(self, entry: JournalEntry, *, alone: bool = False) -> None:
        """Have the entry sent, once it is stored as it is now."""
        self._record(entry)
        entry.stage, entry.request = JournalStage.QUEUED, entry.request._replace(alone=True) if alone else entry.request
        self._unstored.append(entry)
        if entry.request.op is not Operation.RELEASE:
            self._ahead[entry] = entry.request.rank
        self._wake()

    def peek(self) -> JournalEntry | None:
        """The most urgent entry that may be sent. Audits come last."""
        if self._unstored and self._unstored[0].revision <= self.stored_revision:
            self._promote()
        return self.ready.first()

    def sent(self, entry: JournalEntry) -> None:
        entry.stage = JournalStage.SENT
        self._ahead.pop(entry, None)
        self._tmgi_tracker.request_sent(entry.request.grant.tmgi)

    def withdraw(self, entry: JournalEntry) -> None:
        """It had no effect, this time."""
        entry.stage = JournalStage.ENDED
        self._ahead.pop(entry, None)
        self._detach(entry)
        self._close_if_done(entry)

    def settle(self, entry: JournalEntry, *, doubted: bool = False) -> None:
        """The outcome is in memory. The entry goes once it is in every status that mentions it."""
        op, grant, bearer = entry.request.op, entry.request.grant, entry.request.bearer
        entry.doubted |= doubted
        if entry in self.entries and (entry.doubted or not entry.line):
            self._record(entry)
        for record in grant.mentions if op is Operation.RELEASE else (bearer, grant.pool and grant.pool.record):
            if record and not record.gone:
                self.waiters[record] = (*self.waiters.get(record, ()), entry)
                entry.awaited_writes += 1
                self._work_queue.add(record)
        self.withdraw(entry)
        self._work_queue.changed(grant)
        if entry.awaited_writes and len(self._on_use.get(grant, ())) > 1:
            self._close_superseded(entry)

    def status_stored(self, record: ObjectRecord, count: int | None = None) -> None:
        """`count` is how many entries were waiting when it was rendered. None is for a record that is gone."""
        waiters = self.waiters.pop(record, ())
        if count is not None and waiters[count:]:
            self.waiters[record] = waiters[count:]
        for entry in waiters[:count]:
            entry.awaited_writes -= 1
            self._close_if_done(entry)

    def mark(self, grant: TmgiGrant) -> list[Bearer]:
        """Returns the bearers that may have a flow on it which we do not know."""
        self._marks[grant] = mark = JournalEntry(
            self._epoch.next_serial(), PlannedRequest(Operation.RELEASE, grant, turn=(0, 0))
        )
        self._record(mark)
        records = (*grant.users, grant.pool.record if grant.pool else None)
        self._behind_a_mark |= {record: mark.revision for record in records if record}
        starters = []
        for entry in list(self._on_use.get(grant, ())):
            if (
                entry.request.op is Operation.START
                and entry.request.bearer
                and (entry.doubted or entry.stage is JournalStage.SENT)
            ):
                starters.append(entry.request.bearer)
            self._detach(entry)
            if entry.stage is JournalStage.QUEUED or entry.stage is JournalStage.WAITING:
                self.withdraw(entry)
        return starters

    def release(self, grant: TmgiGrant) -> None:
        self.enqueue(self._marks[grant])

    def quarantine_over(self, grant: TmgiGrant) -> None:
        for entry in list(self._on_use.get(grant, ())):
            self._close_if_done(entry)

    def forget(self, grant: TmgiGrant) -> None:
        for entry in list(self._on_use.get(grant, ())):
            self._close(entry)
        if mark := self._marks.pop(grant, None):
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
            entry.line = render(entry, self._epoch.start)
        self.demand_write()

    def dump(self) -> str:
        lines = [entry.line for entry in self.entries]
        return "\n".join([RELEASE_ALL, *lines] if self.line_for_all == RELEASE_ALL else lines)

    def confirm(self, revision: int) -> None:
        self.stored_revision = revision
        self._promote()
        for record in [record for record, mark in self._behind_a_mark.items() if mark <= revision]:
            del self._behind_a_mark[record]
            self._work_queue.add(record)

    def _in_the_way(self, request: PlannedRequest) -> list[JournalEntry]:
        return [entry for entry in self._on_use.get(request.grant, ()) if not _go_together(request, entry.request)]

    def _first_copy(self, request: PlannedRequest) -> JournalEntry | None:
        for entry in self._on_use.get(request.grant, ()):
            is_same = entry.doubted and entry.request.op is request.op and entry.request.flow is request.flow
            if is_same and entry.stage is JournalStage.ENDED and entry.digest == request.digest():
                return entry
        return None

    def _add(self, entry: JournalEntry) -> JournalEntry:
        self.entries[entry] = self._on_use.setdefault(entry.request.grant, {})[entry] = None
        return entry

    def _record(self, entry: JournalEntry) -> None:
        if (line := render(entry, self._epoch.start)) != entry.line:
            self.entries[entry], entry.line, entry.revision = None, line, self.demand_write()

    def _detach(self, entry: JournalEntry) -> None:
        if (bearer := entry.request.bearer) and self.pending.get(bearer) is entry:
            del self.pending[bearer]
            self._work_queue.add(bearer)

    def _close_if_done(self, entry: JournalEntry) -> None:
        grant = entry.request.grant
        # A doubted entry carries its quarantine across a crash, and a START's tells who must await the release.
        is_in_doubt = entry.doubted and entry in self._on_use.get(grant, ())
        stays = is_in_doubt and (entry.request.op is Operation.START or self._tmgi_tracker.is_quarantined(grant.tmgi))
        if entry.stage is JournalStage.ENDED and not entry.awaited_writes and not stays:
            self._close(entry)

    def _close_superseded(self, latest: JournalEntry) -> None:
        """Keep one entry of each kind for a bearer whose status is never stored. It tells a successor as much."""
        op, grant, bearer, *_ = latest.request
        for entry in list(self._on_use[grant]) if bearer else ():
            is_same_kind = entry.request.bearer is bearer and entry.request.op is op
            if is_same_kind and entry is not latest and entry.stage is JournalStage.ENDED and not entry.doubted:
                self._close(entry)

    def _close(self, entry: JournalEntry) -> None:
        grant = entry.request.grant
        entry.stage = JournalStage.ENDED
        self._ahead.pop(entry, None)
        self._detach(entry)
        was_recorded = self.entries.pop(entry, False) is None
        was_on_use = self._on_use.get(grant, {}).pop(entry, False) is None
        self.revision += was_recorded
        if was_on_use and not self._on_use[grant]:
            del self._on_use[grant]
            if (
                grant.pool and grant.pool.waiting and not grant.flows
            ):  # Its users may be Stalled, and can now give it up.
                self._work_queue.add(grant.pool)
        if was_recorded or was_on_use:
            self._work_queue.add(grant)

    def _promote(self) -> None:
        waiting, self._unstored = self._unstored, []
        for entry in waiting:
            if entry.revision > self.stored_revision:
                self._unstored.append(entry)
            else:
                self.ready.add(entry)
