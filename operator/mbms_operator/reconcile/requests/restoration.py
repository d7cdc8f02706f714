"""The restoration procedures (5.6): what a restart, a gap and a lasting path failure mean for all TMGIs."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from mbms_operator.api.scalars import seconds
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.life import Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support import clock
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines


@dataclass
class Restoration:
    _terms: Terms
    _lives: Lives
    _members: Members
    _air: Air
    _audit: Audit
    _deadlines: Deadlines
    _warn: Callable[[Problem], None]

    def audit_everything(self) -> None:
        self.audit(list(self._lives.all))
        self.schedule_periodic_audit(clock.moment())

    def audit(self, tmgis: Collection[Tmgi]) -> None:
        at = clock.moment()
        for tmgi in tmgis:
            if tmgi not in self._lives.all:
                self._lives.unsettle(tmgi)
            self._lives.fire(tmgi, Event.RENEWAL_DUE, at)
        uses = [use for tmgi in tmgis if (use := self._members.uses.get(tmgi))]
        self._audit.ask_about(uses)
        self._audit.ask_after_requests(use for use in uses if self._lives.in_flight(use.tmgi))

    def schedule_periodic_audit(self, at: Moment) -> None:
        period = self._terms.spec.audit.period
        self._deadlines.set("periodic audit", at.now + seconds(period) if period else math.inf, self.audit_everything)

    def lose_everything(self, cause: Problem, at: Moment) -> None:
        """5.6.5."""
        how = "A reset releases" if cause is problems.RESET else "The BM-SC restarted and lost"
        self._warn(cause._replace(message=f"{how} {len(self._lives.all)} TMGIs. Bearers are being restored."))
        for tmgi in list(self._lives.all):
            self._lives.lose(tmgi, cause, at)
        for bearer in self._members.bearers.values():
            if bearer.is_moving:  # The air that it was owed would be gone as well.
                self._air.interrupt(bearer, cause, at)
            # What the old BM-SC refused for now, or kept ending, says nothing about the new one.
            self._air.note(bearer, bearer.attempts.hurried(at.now))

    def path_changed(self, at: Moment, *, reachable: bool) -> None:
        if reachable:
            self._deadlines.cancel("path failure")
            if self._terms.path_lost:
                self._terms.lose_path(False)
                self._members.review_all()
        elif not self._terms.path_lost and "path failure" not in self._deadlines:
            self._deadlines.set("path failure", at.now + self._terms.timers.path_failure, self._path_failed)

    def _path_failed(self) -> None:
        """Deviation from 5.6.7: status says lost, but we keep what we knew, as the BM-SC may have too."""
        self._terms.lose_path(True)
        if self._members.uses:
            self._warn(problems.PATH_FAILURE)
        for use in self._members.uses.values():
            for flow in use.flows.values():
                self._air.assume_lost(flow, True)
                if flow.bearer:
                    self._air.announce(flow.bearer, *problems.PATH_FAILURE[:2], warning=True)
        self._members.review_all()
