"""Carrying out the effects in a TMGI's table, on its users and in the journal."""

import logging

from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import Use
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.tmgi.life import Effect, Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support.clock import Moment

log = logging.getLogger(__name__)


class Condemner:
    def __init__(self, lives: Lives, members: Members, air: Air, journal: Journal, agenda: Agenda) -> None:
        self._lives = lives
        self._members = members
        self._air = air
        self._journal = journal
        self._agenda = agenda

    def condemn(self, use: Use, at: Moment, why: str | None = None) -> None:
        """`why` is for users who lose the TMGI."""
        if not use.is_held:
            return
        if why:
            log.warning("Replacing TMGI %s: %s", use.tmgi, why)
            for bearer in use.users:
                self._air.announce(bearer, "TmgiReplaced", f"TMGI {use.tmgi} is being replaced: {why}.", warning=True)
        self._lives.fire(use.tmgi, Event.CONDEMN, at)

    def carry_out(self, tmgi: Tmgi, effect: Effect, cause: Problem, at: Moment) -> None:
        members, use = self._members, self._members.uses[tmgi]
        match effect:
            case Effect.RESUME:
                self._journal.quarantine_over(use)
                self._agenda.add(use)
            case Effect.MARK:
                self._mark(use)
            case Effect.EVICT:
                members.evict(use)
            case Effect.END_FLOWS:
                for flow in list(use.flows.values()):
                    self._air.end(flow, cause, at)
            case Effect.RELEASE:
                self._journal.release(use)
            case Effect.OFF_AIR:
                members.off_air(use)
            case Effect.FORGET:
                self._journal.forget(use)
                self._air.retire(use, at)
                members.forget(use)

    def _mark(self, use: Use) -> None:
        for starter in self._journal.mark(use):
            self._members.await_release(starter, use, on_air=True)
        for flow in use.flows.values():
            if record := flow.bearer or (use.pool and use.pool.record):
                self._members.await_release(record, use, on_air=True)
            if flow.bearer:  # No pause may hold up its move.
                self._air.note(flow.bearer, flow.bearer.attempts.stopped())
