"""The one path from a sign of loss (5.6): suspect, ask a harmless question, and then keep or restore.

The signs are a changed Restart-Counter, another BM-SC, a lasting path failure, and a TMGI that is gone without a
word. Each may be wrong or only partly right. So ports are withheld, which can be undone, and every TMGI is renewed.
What the BM-SC calls unknown is restored. What it renews is audited, and keeps its TMGI and its port.

Noticing costs little for each bearer. The rest of the work is done when a bearer's turn comes on the agenda, so the
most urgent bearers are back before the last ones are looked at.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

from mbms_operator.api.scalars import seconds
from mbms_operator.mb2.results import TMGI_EXPIRED, Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.attempts import UNTRIED
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer, Doubt
from mbms_operator.reconcile.evidence import Evidence
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.inquiry import Inquiry
from mbms_operator.reconcile.requests.notices import Notices
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.life import Event
from mbms_operator.reconcile.tmgi.lives import Cause, Lives
from mbms_operator.reconcile.tmgi.renewal import Renewal, Verdicts
from mbms_operator.support import clock
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines

_REVIEW_PAUSE = 1.0
"""How long bearers are left unreviewed after a restart. The answers would make them be reviewed a second time."""
_FEW, _HEAD_START_FOR_EACH = 64, 0.00005
"""A few most urgent bearers are restored alone at first, for so long at most for each bearer in the fleet.

Work on the others would share the event loop and the API server with each of their round trips.
"""
_UNANSWERED = Cause(problems.BMSC_RESTARTED, Evidence.UNANSWERED_AFTER_RESTART)


class RestorationListener(Protocol):
    def warn(self, problem: Problem) -> None: ...
    def restart_concluded(self, lost: int, kept: int) -> None:
        """The fate of every TMGI is decided, so the BM-SC's new counter may be stored."""


@dataclass
class Restoration:
    _terms: Terms
    _lives: Lives
    _renewal: Renewal
    _members: Members
    _air: Air
    _audit: Audit
    _notices: Notices
    _agenda: Agenda
    _deadlines: Deadlines
    _listener: RestorationListener
    _begin_epoch: Callable[[int | None], None]
    """It gets the oldest grant that has survived."""
    is_asking: bool = False
    """Allocations and journalled requests wait, as a START could get a port that a lineup still lists."""
    _inquiry: Inquiry | None = None
    _unexplained_at: float | None = None
    _total_losses: int = 0

    @property
    def is_ending_epoch(self) -> bool:
        return self._inquiry is not None and self._inquiry.ends_epoch

    # The signs

    def bmsc_restarted(self, at: Moment) -> None:
        self._air.suspect_all(self._members.uses.values(), Doubt.RESTART)
        self._inquire(self._write_off_leaving(problems.BMSC_RESTARTED, at), ends_epoch=True)
        self._agenda.add_bearers(self._members.bearers.values())
        self._agenda.pause(at.now + _REVIEW_PAUSE)
        self._total_losses = 0

    def path_failed(self) -> None:
        """Deviation from 5.6.7: status says lost, but we keep what we knew, as the BM-SC may have too."""
        self._air.suspect_all(self._members.uses.values(), Doubt.PATH_FAILURE)
        if self._members.uses:
            self._listener.warn(problems.PATH_FAILURE)
        for bearer in self._members.bearers.values():
            if bearer.flow:
                self._air.announce(bearer, *problems.PATH_FAILURE[:2], warning=True)
        if not self.is_ending_epoch:
            self._inquire(self._by_priority(self._ours()))

    def lost_unexpectedly(self, tmgi: Tmgi, at: Moment) -> None:
        """One TMGI is gone without a word, so all are asked about at the next step."""
        use = self._members.uses.get(tmgi)
        is_explained = not use or use.is_in_doubt or self._notices.is_said_to_have_expired(use)
        if not is_explained and not self._inquiry and self._unexplained_at is None:
            self._unexplained_at = at.now

    def reset(self, at: Moment) -> None:
        """All TMGIs are about to be released, so there is nothing to ask."""
        self._air.suspect_all(self._members.uses.values(), Doubt.RESTART)
        self._lives.note_lost(self._write_off_leaving(problems.RESET, at), problems.RESET)
        self._inquiry = None
        self._stop_holding()
        self._end_epoch()

    # The question

    def check(self, at: Moment, *, can_ask: bool) -> None:
        """Move the inquiry on. It holds up the restoration for timers.request, while the BM-SC can be asked."""
        if (since := self._unexplained_at) is not None and not self._inquiry:
            older = [tmgi for tmgi in self._ours() if self._lives.all[tmgi].granted_at < since]
            self._inquire(self._by_priority(older), is_unexplained=True)
        self._unexplained_at = None
        if not self._inquiry:
            return
        if self._inquiry.is_answered:
            self._conclude(self._inquiry, at)
        elif not can_ask:
            self._deadlines.cancel("inquiry")
        elif self.is_asking and "inquiry" not in self._deadlines:
            self._deadlines.set("inquiry", at.now + self._terms.timers.request, self._waited_enough)

    def renewal_ended(self, verdicts: Verdicts, at: Moment) -> None:
        uses, is_restart = self._members.uses, self.is_ending_epoch
        if self._inquiry:
            self._inquiry.note(verdicts)
        for tmgi in verdicts.unknown if not is_restart else ():
            self.lost_unexpectedly(tmgi, at)
            self._air.suspect(uses[tmgi], Doubt.EXPIRY)
            self._agenda.add_bearers(uses[tmgi].users)
        self._lives.note_lost(verdicts.unknown, problems.BMSC_RESTARTED if is_restart else TMGI_EXPIRED)
        if confirmed := [uses[tmgi] for tmgi in verdicts.renewed if tmgi in uses and uses[tmgi].is_in_doubt]:
            self._audit.tmgis_confirmed(confirmed)
        self._notices.renewal_ended(verdicts, at)

    def tmgi_given_up(self, tmgi: Tmgi) -> None:
        if self._inquiry:
            self._inquiry.forget(tmgi)

    def audit_everything(self) -> None:
        if not self.is_ending_epoch:  # That asks about everything already.
            self.audit([tmgi for tmgi in self._lives.all if tmgi not in self._lives.lost])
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

    # Keeping or restoring

    def catch_up(self, bearer: Bearer, at: Moment) -> None:
        """Apply what the answers mean for a bearer whose turn has come."""
        if self._lives.lost:
            for use in (bearer.use, bearer.flow and bearer.flow.use):
                if use:
                    self._lives.apply_loss(use.tmgi, at)
        if (flow := bearer.own_flow) and flow.doubt:
            self._audit.decide_if_unaskable(flow, at)

    def _ours(self) -> list[Tmgi]:
        return [tmgi for tmgi, life in self._lives.all.items() if life.is_ours and tmgi not in self._lives.lost]

    def _by_priority(self, tmgis: list[Tmgi]) -> list[Tmgi]:
        uses = self._members.uses
        return sorted(tmgis, key=lambda tmgi: min((it.priority for it in uses[tmgi].users), default=LOWEST_PRIORITY))

    def _write_off_leaving(self, cause: Problem, at: Moment) -> list[Tmgi]:
        """End the flows of condemned TMGIs, whose release stays owed. Returns the other TMGIs."""
        for use in [use for use in self._members.uses.values() if not use.is_held]:
            self._lives.lose(use.tmgi, cause, at, surely=False)
        for bearer in self._members.bearers.values():
            if bearer.attempts is not UNTRIED and bearer.is_moving:  # The air that it was owed would be gone as well.
                self._air.interrupt(bearer, cause, at)
        return [tmgi for tmgi, use in self._members.uses.items() if use.is_held and tmgi not in self._lives.lost]

    def _inquire(self, tmgis: list[Tmgi], *, ends_epoch: bool = False, is_unexplained: bool = False) -> None:
        self._inquiry = Inquiry(tmgis, ends_epoch=ends_epoch, is_unexplained=is_unexplained)
        self.is_asking = True
        self._deadlines.cancel("inquiry")
        self._renewal.ask_about_all(tmgis, after_restart=ends_epoch)

    def _waited_enough(self) -> None:
        if self._inquiry and self._inquiry.ends_epoch:
            self._conclude(self._inquiry, clock.moment())
        else:
            self._stop_holding()

    def _stop_holding(self) -> None:
        self.is_asking = False
        self._deadlines.cancel("inquiry")
        self._renewal.stop_presuming_loss()
        self._agenda.resume()

    def _conclude(self, inquiry: Inquiry, at: Moment) -> None:
        self._inquiry = None
        self._stop_holding()
        if inquiry.ends_epoch:
            for tmgi in inquiry.unanswered:
                self._lives.fire(tmgi, Event.LOST_IN_DOUBT, at, cause=_UNANSWERED)
            self._end_epoch()
            self._listener.restart_concluded(inquiry.asked - inquiry.survivors, inquiry.survivors)
        elif inquiry.is_unexplained and not (inquiry.survivors or inquiry.denied):
            self._total_losses += 1
            if self._total_losses > 1:
                self._listener.warn(problems.ORIGIN_IN_USE)

    def _end_epoch(self) -> None:
        for bearer in self._members.bearers.values():
            if bearer.attempts is not UNTRIED:
                self._air.note(bearer, bearer.attempts.without_verdicts())
        self._members.review_all()
        if (count := len(self._members.bearers)) > _FEW:
            self._agenda.favour_most_urgent(_FEW, clock.now() + _HEAD_START_FOR_EACH * count)
        lost = self._lives.lost
        survivors = (use.grant for tmgi, use in self._members.uses.items() if tmgi not in lost and use.is_held)
        self._begin_epoch(min(survivors, default=None))
