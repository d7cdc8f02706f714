"""Releasing all TMGIs with one request (5.2.2), when the Bmsc's state is new and for a reset.

A raised Restart-Counter has the same effect, but only at a BM-SC that has the Heartbeat feature. The runner calls
`send_due` in each step, and the request is repeated until the BM-SC confirms it.

A late copy of this request would end every bearer. A new Bmsc therefore waits out the quarantine. After a reset, users
are waiting for their bearers, so service goes on at once and everything is audited when the quarantine ends.
"""

from typing import Protocol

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


class ReleaseAllOwner(Protocol):
    """What the release of all TMGIs needs from the runner."""

    def wake(self) -> None: ...
    def audit_everything(self) -> None: ...


class ReleaseAllTmgis:
    """Journals and sends the release of all TMGIs, and tracks its quarantine."""

    def __init__(
        self,
        context: BmscContext,
        journal: RequestJournal,
        deadlines: DeadlineTimers,
        owner: ReleaseAllOwner,
        *,
        clean: bool,
    ) -> None:
        self.clean = clean
        """The first release of all is done, so the BM-SC holds nothing from an earlier owner of this identity."""
        self.in_flight = False
        self.last_failure: str | None = None
        self._is_due = not clean
        self._context = context
        self._journal = journal
        self._deadlines = deadlines
        self._owner = owner
        self._failures = self._revision = self._clean_revision = 0

    @property
    def problem(self) -> Problem | None:
        """Return why the Bmsc cannot be served yet."""
        if self.last_failure and self.is_pending:
            return problems.releasing_all("the BM-SC", self.last_failure)
        if self.clean and self._journal.stored_revision >= self._clean_revision:
            return None
        return _QUARANTINED if "reset quarantine" in self._deadlines else _RESETTING

    @property
    def is_pending(self) -> bool:
        """Return whether the release is due or in flight, and so would take away whatever is granted now."""
        return self._is_due or self.in_flight

    def resume(self, lines: list[str], now: float, *, is_in_doubt: bool) -> None:
        """Take over from the last leader's journal lines. A release that they show may still arrive."""
        self._is_due |= RELEASE_ALL in lines
        if RELEASE_ALL in lines or RELEASED_ALL in lines or is_in_doubt:
            self._doubt(now)
            self._store()

    def begin(self) -> None:
        self._is_due = True
        self._failures = 0
        self._deadlines.cancel("reset")
        self._store()

    def send_due(self, link: Link, lineups: LineupWriteBarrier) -> None:
        if self.in_flight or "reset" in self._deadlines or (self._is_due and not link.has_room()):
            return
        self._store()
        is_stored = self._journal.stored_revision >= self._revision
        if self._is_due and is_stored and not lineups.shows_lost_ports(clock.now()):
            self.in_flight = True
            self._is_due = False
            link.send(GcsActionRequest(release_all=True), self._ended, arp_priority=1)

    def _store(self) -> None:
        """Bring the journal's line for this request up to date."""
        is_in_doubt = "reset quarantine" in self._deadlines
        line: str | None = None
        if self.is_pending or (is_in_doubt and not self.clean):
            line = RELEASE_ALL
        elif is_in_doubt:
            line = RELEASED_ALL
        if line != self._journal.release_all_line:
            self._revision = self._journal.set_release_all_line(line)
        if not line and not self.clean:
            self.clean = True
            self._clean_revision = self._revision

    def _doubt(self, now: float) -> None:
        self._deadlines.set("reset quarantine", now + self._context.timers.quarantine, self._doubt_ended)

    def _doubt_ended(self) -> None:
        self._owner.audit_everything()  # A late copy may have ended the new bearers.
        self._owner.wake()

    def _ended(self, outcome: Outcome) -> None:
        self.in_flight = False
        if isinstance(outcome, UnknownOutcome):
            self._doubt(clock.now())
        self.last_failure = why_not_all_released(outcome)
        if self.last_failure:
            self._failures += 1
            self._is_due = True
            self._deadlines.set("reset", clock.now() + backoff(self._failures, 0.25, 8.0), self._owner.wake)
