"""The journal, in which every START, UPDATE, STOP and release is stored on the Bmsc before it is sent.

The next leader reads the journal to learn which requests may have had an effect that no status shows. It must assume
that each was sent. So requests enter the journal only about one congestion window ahead of the link, and the others
wait outside it. An entry leaves when every status that mentions its TMGI has stored the outcome.

The `RequestOpener` adds entries, the `RequestDispatcher` sends them, the `AnswerHandler` settles them, and the
`BmscStatusWriter` stores the journal's text. This module does no I/O.
"""

import math
from collections.abc import Callable

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Operation, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.requests.journal_entry import JournalEntry, JournalStage
from mbms_operator.reconcile.requests.journal_format import RELEASE_ALL, JournalLine, render
from mbms_operator.reconcile.requests.send_queue import SendQueue
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker

_STATUS_PATIENCE = 2.0
"""The seconds that a request waits for another's outcome on its TMGI to be stored. That write may never succeed."""


def _go_together(request: PlannedRequest, other: PlannedRequest) -> bool:
    """Return whether both may be in flight at once. Requests of one kind on different flows may, in any order."""
    is_on_another_flow = (other.flow or other.bearer) is not (request.flow or request.bearer)
    # A START outlives a bearer that was removed by force, and its TMGI may have gone to another group meanwhile.
    is_same_group = other.op is not Operation.START or other.bearer in other.grant.users
    return other.op is request.op and is_on_another_flow and is_same_group


def _gives_way(entry: JournalEntry, request: PlannedRequest) -> bool:
    return entry.can_give_way and request.bearer is not None and request.rank < entry.request.rank


class RequestJournal:
    """The requests of one Bmsc that are waiting, in flight, or not yet reflected in status."""

    def __init__(
        self, epoch: Epoch, tmgi_tracker: TmgiTracker, work_queue: WorkQueue, wake: Callable[[], None]
    ) -> None:
        self.entries: dict[JournalEntry, None] = {}
        self.ready = SendQueue(JournalStage.QUEUED)
        """The entries that are stored, and may be sent."""
        self.pending: dict[Bearer, JournalEntry] = {}
        """Each bearer's request that has not ended yet."""
        self.waiters: dict[ObjectRecord, tuple[JournalEntry, ...]] = {}
        """The entries that stay until that record's status is stored."""
        self.release_all_line: str | None = None
        """The journal's line for a release of all TMGIs, if one is owed or in doubt."""
        self.revision = 0
        """This rises with every change to the journal's text."""
        self.stored_revision = 0
        self.needed_revision = 0
        """A request waits for this revision to be stored. Later revisions only remove entries, and need no hurry."""
        self._epoch = epoch
        self._tmgi_tracker = tmgi_tracker
        self._work_queue = work_queue
        self._wake = wake
        self._by_grant: dict[TmgiGrant, dict[JournalEntry, None]] = {}
        self._marks: dict[TmgiGrant, JournalEntry] = {}
        """The release entry of each condemned TMGI. It marks the TMGI as condemned even before it is sent."""
        self._behind_a_mark: dict[ObjectRecord, int] = {}
        """The records whose status must wait, each with the revision that holds the mark."""
        self._unstored: list[JournalEntry] = []
        self._waiting = SendQueue(JournalStage.WAITING)
        self._ahead: dict[JournalEntry, tuple[bool, int]] = {}
        """The bearer requests that are in the journal and not sent yet, with their ranks."""
        self._blocked: dict[TmgiGrant, dict[Bearer, tuple[bool, int]]] = {}
        """The ranks of requests that wait for their turn on a TMGI."""
        self._blocked_on: dict[Bearer, TmgiGrant] = {}

    @property
    def has_waiting(self) -> bool:
        """Return whether some request waits for room in the journal."""
        return self._waiting.first() is not None

    def is_idle(self, grant: TmgiGrant) -> bool:
        return grant not in self._by_grant

    def request_of(self, bearer: Bearer) -> PlannedRequest | None:
        """Return the bearer's request that has not ended yet."""
        entry = self.pending.get(bearer)
        return entry.request if entry else None

    def blocks_status_of(self, record: ObjectRecord) -> bool:
        """Return whether the record's status must wait for a TMGI's mark to be stored.

        If the status dropped the condemned TMGI first, a crash would forget that TMGI.
        """
        return record in self._behind_a_mark

    def wait_until(self, request: PlannedRequest, now: float) -> float:
        """Return 0 if the request may be opened, or else the latest time at which to ask again.

        The request need not wait for entries that `make_way` would withdraw.
        """
        grant = request.grant
        if self._tmgi_tracker.is_quarantined(grant.tmgi):  # Only a repeat of the unanswered request may be sent.
            return 0.0 if self._first_copy(request) else math.inf
        if grant not in self._by_grant and grant not in self._blocked:
            return 0.0
        if self._is_behind_a_blocked_request(request):
            return math.inf
        until = 0.0
        for entry in self._in_the_way(request):
            if _gives_way(entry, request):
                continue
            if entry.stage is not JournalStage.ENDED:
                until = math.inf
                continue
            entry.blocks_until = min(entry.blocks_until, now + _STATUS_PATIENCE)
            if now < entry.blocks_until:
                until = max(until, entry.blocks_until)
        return until

    def make_way(self, request: PlannedRequest) -> None:
        """Withdraw the less urgent requests on its TMGI that were never sent.

        The caller must then open the request or note it as blocked. Otherwise they would be opened again at once.
        """
        if request.grant in self._by_grant and not self._tmgi_tracker.is_quarantined(request.grant.tmgi):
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
                self._work_queue.wake_waiters(earlier)
        if request:
            self._blocked_on[bearer] = request.grant
            self._blocked.setdefault(request.grant, {})[bearer] = request.rank

    def open(self, request: PlannedRequest) -> None:
        """Add a request. A repeat of one in quarantine takes over the entry of its first copy."""
        if entry := self._first_copy(request):
            entry.request = request
            self.enqueue(entry)
        else:
            entry = JournalEntry(self._epoch.next_serial(), request, request.digest(), stage=JournalStage.WAITING)
            self._by_grant.setdefault(request.grant, {})[entry] = None
            self._waiting.add(entry)
            self._wake()
        if bearer := request.bearer:
            self.pending[bearer] = entry
            entry.version_of_spec = bearer.resource.version_of_spec

    def fill(self, room_for: Callable[[Operation], int]) -> None:
        """Take waiting requests into the journal, as far as the link has room, or in place of less urgent ones."""
        rooms: dict[Operation, int] = {}
        displaceable: list[JournalEntry] | None = None
        while (entry := self._waiting.first()) and len(self.entries) < MAX_BEARERS_PER_BMSC:
            op = entry.request.op
            if op not in rooms:
                rooms[op] = room_for(op)
            if len(self._ahead) >= rooms[op]:
                if displaceable is None:
                    displaceable = self._unsent_behind(entry.request)
                if not displaceable or displaceable[-1].request.rank <= entry.request.rank:
                    return
                self.withdraw(displaceable.pop())
            self.enqueue(entry)
            if op is Operation.STOP:  # The bearer's port must now leave the lineups.
                self._work_queue.add(entry.request.bearer)

    def withdraw_unsent(self) -> None:
        """Take out all unsent requests, when none can be sent for now.

        The next leader could not tell that they were never sent, and would condemn or quarantine their TMGIs.
        """
        for entry in list(self._ahead):
            self.withdraw(entry)
        while waiting := self._waiting.first():
            self.withdraw(waiting)

    def resume(self, line: JournalLine, request: PlannedRequest, *, doubted: bool) -> None:
        """Take over an entry that the last leader stored. It is never sent as it is."""
        self.settle(self._add(JournalEntry(line.serial, request, line.digest)), doubted=doubted)

    def enqueue(self, entry: JournalEntry, *, alone: bool = False) -> None:
        """Have the entry sent, once its present line is stored."""
        self._record(entry)
        entry.stage = JournalStage.QUEUED
        if alone:
            entry.request = entry.request._replace(alone=True)
        self._unstored.append(entry)
        if entry.request.op is not Operation.RELEASE:
            self._ahead[entry] = entry.request.rank
        self._wake()

    def peek(self) -> JournalEntry | None:
        """Return the most urgent entry that is stored and may be sent. Audits come last."""
        if self._unstored and self._unstored[0].revision <= self.stored_revision:
            self._promote()
        return self.ready.first()

    def sent(self, entry: JournalEntry) -> None:
        entry.stage = JournalStage.SENT
        self._ahead.pop(entry, None)
        self._tmgi_tracker.request_sent(entry.request.grant.tmgi)

    def withdraw(self, entry: JournalEntry) -> None:
        """End an entry whose latest copy had no effect, or was never sent."""
        entry.stage = JournalStage.ENDED
        self._ahead.pop(entry, None)
        self._detach(entry)
        self._close_if_done(entry)

    def settle(self, entry: JournalEntry, *, doubted: bool = False) -> None:
        """End an entry whose outcome is in memory. It stays until every status that mentions it has been stored."""
        op, grant, bearer, *_ = entry.request
        entry.doubted |= doubted
        if entry in self.entries and (entry.doubted or not entry.line):
            self._record(entry)
        mentioned_by = grant.former_holders if op is Operation.RELEASE else (bearer, grant.pool and grant.pool.record)
        for record in mentioned_by:
            if record and not record.gone:
                self.waiters[record] = (*self.waiters.get(record, ()), entry)
                entry.awaited_writes += 1
                self._work_queue.add(record)
        self.withdraw(entry)
        self._work_queue.wake_waiters(grant)
        if entry.awaited_writes and len(self._by_grant.get(grant, ())) > 1:
            self._close_superseded(entry)

    def status_stored(self, record: ObjectRecord, count: int | None = None) -> None:
        """Release the entries that waited for the record's status.

        `count` is how many were waiting when the status was rendered, or None for a record that is gone.
        """
        waiters = self.waiters.pop(record, ())
        if count is not None and waiters[count:]:
            self.waiters[record] = waiters[count:]
        for entry in waiters[:count]:
            entry.awaited_writes -= 1
            self._close_if_done(entry)

    def mark_condemned(self, grant: TmgiGrant) -> list[Bearer]:
        """Store that the TMGI is condemned, and return the bearers that may have a flow on it which we do not know."""
        mark = JournalEntry(self._epoch.next_serial(), PlannedRequest(Operation.RELEASE, grant, send_order=(0, 0)))
        self._marks[grant] = mark
        self._record(mark)
        records = (*grant.users, grant.pool.record if grant.pool else None)
        self._behind_a_mark |= {record: mark.revision for record in records if record}
        starters = []
        for entry in list(self._by_grant.get(grant, ())):
            may_have_arrived = entry.doubted or entry.stage is JournalStage.SENT
            if entry.request.op is Operation.START and entry.request.bearer and may_have_arrived:
                starters.append(entry.request.bearer)
            self._detach(entry)
            if entry.stage is JournalStage.QUEUED or entry.stage is JournalStage.WAITING:
                self.withdraw(entry)
        return starters

    def release(self, grant: TmgiGrant) -> None:
        """Have the release of a condemned TMGI sent."""
        self.enqueue(self._marks[grant])

    def quarantine_over(self, grant: TmgiGrant) -> None:
        for entry in list(self._by_grant.get(grant, ())):
            self._close_if_done(entry)

    def forget(self, grant: TmgiGrant) -> None:
        """Close all entries of a TMGI that is gone. Its mark stays until no status mentions the TMGI."""
        for entry in list(self._by_grant.get(grant, ())):
            self._close(entry)
        if mark := self._marks.pop(grant, None):
            self.settle(mark)

    def set_release_all_line(self, line: str | None) -> int:
        self.release_all_line = line
        return self.demand_write()

    def demand_write(self) -> int:
        """Have the journal stored at once, and return the revision that the write will have."""
        self.revision += 1
        self.needed_revision = self.revision
        self._wake()
        return self.revision

    def rebase(self) -> None:
        """Render all lines again after the epoch has moved, because their numbers are offsets from it."""
        for entry in self.entries:
            entry.line = render(entry, self._epoch.start)
        self.demand_write()

    def dump(self) -> str:
        lines = [entry.line for entry in self.entries]
        return "\n".join([RELEASE_ALL, *lines] if self.release_all_line == RELEASE_ALL else lines)

    def confirm_stored(self, revision: int) -> None:
        """Note that this revision is stored, so that its requests may be sent and the statuses behind it written."""
        self.stored_revision = revision
        self._promote()
        for record in [record for record, mark in self._behind_a_mark.items() if mark <= revision]:
            del self._behind_a_mark[record]
            self._work_queue.add(record)

    def _in_the_way(self, request: PlannedRequest) -> list[JournalEntry]:
        return [entry for entry in self._by_grant.get(request.grant, ()) if not _go_together(request, entry.request)]

    def _is_behind_a_blocked_request(self, request: PlannedRequest) -> bool:
        blocked = self._blocked.get(request.grant, {})
        return any(rank < request.rank for bearer, rank in blocked.items() if bearer is not request.bearer)

    def _unsent_behind(self, request: PlannedRequest) -> list[JournalEntry]:
        """Return the entries that the request may displace, with the least urgent last."""
        behind = (entry for entry, rank in self._ahead.items() if rank > request.rank and entry.can_give_way)
        return sorted(behind, key=self._ahead.__getitem__)

    def _first_copy(self, request: PlannedRequest) -> JournalEntry | None:
        """Return the entry of an identical request that ended without a known outcome."""
        for entry in self._by_grant.get(request.grant, ()):
            is_same = entry.doubted and entry.request.op is request.op and entry.request.flow is request.flow
            if is_same and entry.stage is JournalStage.ENDED and entry.digest == request.digest():
                return entry
        return None

    def _add(self, entry: JournalEntry) -> JournalEntry:
        self.entries[entry] = None
        self._by_grant.setdefault(entry.request.grant, {})[entry] = None
        return entry

    def _record(self, entry: JournalEntry) -> None:
        """Put the entry's present line into the journal's text."""
        line = render(entry, self._epoch.start)
        if line != entry.line:
            self.entries[entry] = None
            entry.line = line
            entry.revision = self.demand_write()

    def _detach(self, entry: JournalEntry) -> None:
        """Stop counting the entry as its bearer's pending request."""
        if (bearer := entry.request.bearer) and self.pending.get(bearer) is entry:
            del self.pending[bearer]
            self._work_queue.add(bearer)

    def _close_if_done(self, entry: JournalEntry) -> None:
        grant = entry.request.grant
        # An entry in doubt carries its quarantine across a crash. A START's entry also says who must await the release.
        is_in_doubt = entry.doubted and entry in self._by_grant.get(grant, ())
        stays = is_in_doubt and (entry.request.op is Operation.START or self._tmgi_tracker.is_quarantined(grant.tmgi))
        if entry.stage is JournalStage.ENDED and not entry.awaited_writes and not stays:
            self._close(entry)

    def _close_superseded(self, latest: JournalEntry) -> None:
        """Keep only the latest entry of each kind for a bearer whose status is never stored.

        That bounds the journal, and tells the next leader just as much.
        """
        op, grant, bearer, *_ = latest.request
        for entry in list(self._by_grant[grant]) if bearer else ():
            is_same_kind = entry.request.bearer is bearer and entry.request.op is op
            if is_same_kind and entry is not latest and entry.stage is JournalStage.ENDED and not entry.doubted:
                self._close(entry)

    def _close(self, entry: JournalEntry) -> None:
        grant = entry.request.grant
        entry.stage = JournalStage.ENDED
        self._ahead.pop(entry, None)
        self._detach(entry)
        was_recorded = entry in self.entries
        if was_recorded:
            del self.entries[entry]
            self.revision += 1
        was_on_grant = entry in self._by_grant.get(grant, ())
        if was_on_grant:
            self._remove_from_grant(entry, grant)
        if was_recorded or was_on_grant:
            self._work_queue.add(grant)

    def _remove_from_grant(self, entry: JournalEntry, grant: TmgiGrant) -> None:
        del self._by_grant[grant][entry]
        if self._by_grant[grant]:
            return
        del self._by_grant[grant]
        # The TMGI is now idle. If its users are stalled, the pool can give it to a waiting bearer.
        if grant.pool and grant.pool.waiting and not grant.flows:
            self._work_queue.add(grant.pool)

    def _promote(self) -> None:
        """Move the entries whose lines are now stored into the queue for sending."""
        waiting, self._unstored = self._unstored, []
        for entry in waiting:
            if entry.revision > self.stored_revision:
                self._unstored.append(entry)
            else:
                self.ready.add(entry)
