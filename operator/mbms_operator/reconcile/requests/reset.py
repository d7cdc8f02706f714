"""Releasing all TMGIs when our state is new (5.2.2).

A raised Restart-Counter does the same, but only at a BM-SC that has the Heartbeat feature.
A late copy of this request would wipe everything, so its quarantine holds up the whole Bmsc.
"""

from collections.abc import Callable

from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action
from mbms_operator.mb2.outcome import Outcome, Refused, Unknown
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.terms import Terms
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import Deadlines

_RESETTING = Problem("Connecting", "Releasing any TMGIs that an earlier owner of this identity left.")
_QUARANTINED = Problem("Quarantined", "The first request went unanswered. Service starts after timers.quarantine.")


class Reset:
    def __init__(
        self, terms: Terms, journal: Journal, deadlines: Deadlines, wake: Callable[[], None], *, clean: bool
    ) -> None:
        self.clean = clean
        self.in_flight = self._answered = False
        self._terms = terms
        self._journal = journal
        self._deadlines = deadlines
        self._wake = wake
        self._failures = self._revision = 0

    @property
    def problem(self) -> Problem | None:
        if self.clean and self._journal.stored_revision >= self._revision:
            return None
        return _QUARANTINED if "reset quarantine" in self._deadlines else _RESETTING

    def pump(self, link: Link) -> None:
        if self.clean or self.in_flight or "reset" in self._deadlines:
            return
        if self._answered:
            if "reset quarantine" not in self._deadlines:
                self.clean, self._revision = True, self._journal.set_releasing_all(False)
        elif link.has_room():
            if not self._journal.releasing_all:
                self._revision = self._journal.set_releasing_all(True)
            if self._journal.stored_revision >= self._revision:
                self.in_flight = True
                link.send(Action(release_all=True), self._ended, arp_priority=1)

    def doubt(self, now: float) -> None:
        self._journal.set_releasing_all(True)
        self._deadlines.set("reset quarantine", now + self._terms.timers.quarantine, self._wake)

    def _ended(self, outcome: Outcome) -> None:
        self.in_flight = False
        if isinstance(outcome, Unknown):
            self.doubt(clock.now())
        # A permanent refusal will not change, and may only mean that there was nothing to release.
        elif not isinstance(outcome, Refused) or outcome.code >= 5000:
            self._answered = True
            return
        self._failures += 1
        self._deadlines.set("reset", clock.now() + backoff(self._failures, 0.5, 8.0), self._wake)
