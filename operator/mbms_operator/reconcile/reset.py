"""Releasing all TMGIs when our state is new (5.2.2).

A raised Restart-Counter does the same, but only at a BM-SC that has the Heartbeat feature.
A late copy of this request would wipe everything, so its quarantine holds up the whole Bmsc.
"""

from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action
from mbms_operator.mb2.outcome import Outcome, Refused, Unknown
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

_RESETTING = Problem("Connecting", "Releasing any TMGIs that an earlier owner of this identity left.")
_QUARANTINED = Problem("Quarantined", "The first request went unanswered. Service starts after timers.quarantine.")


class Reset:
    def __init__(self, ledger: Ledger, *, clean: bool, in_doubt: bool) -> None:
        self.clean = clean
        self.in_flight = False
        self._ledger = ledger
        self._answered = False
        self._failures = 0
        self._revision = 0
        if in_doubt:
            ledger.journal.releasing_all = True
            self._quarantine()

    @property
    def problem(self) -> Problem | None:
        if self.clean and self._ledger.journal.stored_revision >= self._revision:
            return None
        return _QUARANTINED if "reset quarantine" in self._ledger.deadlines else _RESETTING

    def pump(self, link: Link) -> None:
        ledger, journal = self._ledger, self._ledger.journal
        if self.clean or self.in_flight or "reset" in ledger.deadlines:
            return
        if self._answered:
            if "reset quarantine" not in ledger.deadlines:
                self.clean, journal.releasing_all = True, False
                self._revision = journal.demand_write()
        elif link.has_room():
            if not journal.releasing_all:
                journal.releasing_all = True
                self._revision = journal.demand_write()
            if journal.stored_revision >= self._revision:
                self.in_flight = True
                link.send(Action(release_all=True), self._ended, arp_priority=1)

    def _ended(self, outcome: Outcome) -> None:
        self.in_flight = False
        if isinstance(outcome, Unknown):
            self._quarantine()
        # A permanent refusal will not change, and may only mean that there was nothing to release.
        elif not isinstance(outcome, Refused) or outcome.code >= 5000:
            self._answered = True
            return
        self._failures += 1
        self._ledger.deadlines.set("reset", clock.now() + backoff(self._failures, 0.5, 8.0), self._ledger.wake)

    def _quarantine(self) -> None:
        until = clock.now() + self._ledger.timers.quarantine
        self._ledger.deadlines.set("reset quarantine", until, self._ledger.wake)
