"""Carrying out the effects in a TMGI's table, on its users and in the journal."""

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import Doubt, Use
from mbms_operator.reconcile.evidence import Evidence, Harm
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.tmgi.life import Effect, Event
from mbms_operator.reconcile.tmgi.lives import Cause, Lives
from mbms_operator.support.clock import Moment


class Condemner:
    def __init__(self, lives: Lives, members: Members, air: Air, journal: Journal, agenda: Agenda, harm: Harm) -> None:
        self._harm = harm
        self._lives = lives
        self._members = members
        self._air = air
        self._journal = journal
        self._agenda = agenda

    def condemn(self, use: Use, at: Moment, evidence: Evidence) -> None:
        if use.is_held:
            self._lives.fire(use.tmgi, Event.CONDEMN, at, cause=Cause(evidence=evidence))

    def carry_out(self, tmgi: Tmgi, effect: Effect, cause: Cause, at: Moment) -> None:
        members, use = self._members, self._members.uses[tmgi]
        match effect:
            case Effect.DOUBT:
                self._air.suspect(use, Doubt.EXPIRY)
            case Effect.RESUME:
                self._journal.quarantine_over(use)
                self._agenda.add(use)
            case Effect.MARK:
                self._mark(use, cause.evidence)
            case Effect.EVICT:
                members.evict(use)
            case Effect.END_FLOWS:
                for flow in list(use.flows.values()):
                    self._air.end(flow, cause.problem, at)
            case Effect.RELEASE:
                self._journal.release(use)
                for flow in use.flows.values():  # Their ports leave the lineups first.
                    self._agenda.add(flow.bearer)
            case Effect.OFF_AIR:
                members.off_air(use)
            case Effect.FORGET:
                self._journal.forget(use)
                self._air.retire(use, at)
                members.forget(use)

    def _mark(self, use: Use, evidence: Evidence) -> None:
        """Every release of a TMGI begins here."""
        holders = use.users or [use.pool and use.pool.record]
        self._harm.justify(evidence, use.tmgi, [it.resource for it in holders if it and not it.gone])
        for starter in self._journal.mark(use):
            self._members.await_release(starter, use, on_air=True)
        for flow in use.flows.values():
            if record := flow.bearer or (use.pool and use.pool.record):
                self._members.await_release(record, use, on_air=True)
            if flow.bearer:  # No pause may hold up its move.
                self._air.note(flow.bearer, flow.bearer.attempts.stopped())
