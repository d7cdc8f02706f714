"""Releasing all TMGIs (5.2.2), when our state is new and for a reset. Only the BM-SC's word that it is done ends it.

A raised Restart-Counter does the same, but only at a BM-SC that has the Heartbeat feature.
A late copy of this request would wipe everything. A new Bmsc waits that out. After a reset crews are waiting, so
we go on, and audit once no copy can arrive.
"""

from collections.abc import Callable

from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.outcome import Outcome, UnknownOutcome, why_not_all_released
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.requests.dispatch import LineupWriteBarrier
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.journal_format import RELEASE_ALL, RELEASED_ALL
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import DeadlineTimers

_RESETTING = Problem.of(Reason.CONNECTING, "Releasing any TMGIs that an earlier owner of this identity left.")
_QUARANTINED = Problem.of(
    Reason.QUARANTINED, "The first request went unanswered. Service starts after timers.quarantine."
)


class ReleaseAllTmgis:
    def __init__(
        self,
        context: BmscContext,
        journal: RequestJournal,
        deadlines: DeadlineTimers,
        wake: Callable[[], None],
        audit: Callable[[], None],
        *,
        clean: bool,
    ) -> None:
        self.clean = clean
        self.in_flight = False
        self.last_failure: str | None = None
        self._is_due = not clean
        self._context = context
        self._journal = journal
        self._deadlines = deadlines
        self._wake = wake
        self._audit = audit
        self._failures = self._revision = self._clean_revision = 0

    @property
    def problem(self) -> Problem | None:
        if self.last_failure and self.is_pending:
            return problems.releasing_all("the BM-SC", self.last_failure)
        if self.clean and self._journal.stored_revision >= self._clean_revision:
            return None
        return _QUARANTINED if "reset quarantine" in self._deadlines else _RESETTING

    @property
    def is_pending(self) -> bool:
        """It would take away whatever is granted now."""
        return self._is_due or self.in_flight

    def resume(self, lines: list[str], now: float, *, is_in_doubt: bool) -> None:
        self._is_due |= RELEASE_ALL in lines
        if RELEASE_ALL in lines or RELEASED_ALL in lines or is_in_doubt:
            self._doubt(now)
            self._store()

    def begin(self) -> None:
        self._is_due, self._failures = True, 0
        self._deadlines.cancel("reset")
        self._store()

    def pump(self, link: Link, lineups: LineupWriteBarrier) -> None:
        if self.in_flight or "reset" in self._deadlines or (self._is_due and not link.has_room()):
            return
        self._store()
        is_stored = self._journal.stored_revision >= self._revision
        if self._is_due and is_stored and not lineups.shows_lost_ports(clock.now()):
            self.in_flight, self._is_due = True, False
            link.send(GcsActionRequest(release_all=True), self._ended, arp_priority=1)

    def _store(self) -> None:
        in_doubt = "reset quarantine" in self._deadlines
        line = RELEASE_ALL if self.is_pending or (in_doubt and not self.clean) else RELEASED_ALL if in_doubt else None
        if line != self._journal.line_for_all:
            self._revision = self._journal.set_line_for_all(line)
        if not line and not self.clean:
            self.clean, self._clean_revision = True, self._revision

    def _doubt(self, now: float) -> None:
        self._deadlines.set("reset quarantine", now + self._context.timers.quarantine, self._doubt_ended)

    def _doubt_ended(self) -> None:
        self._audit()
        self._wake()

    def _ended(self, outcome: Outcome) -> None:
        self.in_flight = False
        if isinstance(outcome, UnknownOutcome):
            self._doubt(clock.now())
        self.last_failure = why_not_all_released(outcome)
        if self.last_failure:
            self._failures += 1
            self._is_due = True
            self._deadlines.set("reset", clock.now() + backoff(self._failures, 0.25, 8.0), self._wake)
