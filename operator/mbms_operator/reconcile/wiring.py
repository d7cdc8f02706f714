"""The parts of a runner, and who may call whom."""

from typing import Protocol

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.admission import Areas, Capacity
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air, AirListener
from mbms_operator.reconcile.bearer.attempts import UNTRIED
from mbms_operator.reconcile.bearer.history import History
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import Bearer, Op, Record, Use
from mbms_operator.reconcile.evidence import Harm
from mbms_operator.reconcile.quotas import Bitrates, Places
from mbms_operator.reconcile.requests.answers import Answers
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.condemn import Condemner
from mbms_operator.reconcile.requests.dispatch import Dispatcher
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.requests.notices import Notices
from mbms_operator.reconcile.requests.restoration import Restoration, RestorationListener
from mbms_operator.reconcile.review import Review
from mbms_operator.reconcile.supply import Supply
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.allocation import Allocator
from mbms_operator.reconcile.tmgi.denials import Denials
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.life import Effect
from mbms_operator.reconcile.tmgi.lives import Cause, Lives
from mbms_operator.reconcile.tmgi.renewal import Renewal, Verdicts
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines


class PartsOwner(AirListener, RestorationListener, Protocol):
    """What the parts report to the runner."""

    def wake(self) -> None: ...
    def reviewed(self, record: Record, seconds_to_ready: float | None) -> None: ...
    def is_kept_from_senders(self, bearer: Bearer) -> bool:
        """Return whether neither a lineup nor its status would show the bearer's port for now."""


class Parts:
    def __init__(
        self, terms: Terms, epoch: Epoch, history: History, deadlines: Deadlines, harm: Harm, owner: PartsOwner
    ) -> None:
        self.terms = terms
        self.epoch = epoch
        self.deadlines = deadlines
        self._owner = owner
        self.wake = wake = owner.wake
        self.agenda = agenda = Agenda(deadlines, wake)
        self.lives = lives = Lives(terms, epoch, deadlines, self._carry_out, self._lost_unexpectedly)
        self._denials = denials = Denials(terms)
        self.renewal = renewal = Renewal(terms, lives, denials, deadlines, wake, self._renewal_ended)
        self.members = members = Members(agenda)
        self.air = air = Air(terms, agenda, history, owner)
        self.capacity = Capacity(agenda, lambda bearer, when: air.note(bearer, bearer.attempts.hurried(when)))
        self.journal = journal = Journal(epoch, lives, agenda, wake)
        self.condemner = condemner = Condemner(lives, members, air, journal, agenda, harm)
        self.audit = audit = Audit(terms, air, condemner, deadlines)
        self.notices = notices = Notices(terms, lives, members, air, condemner, audit)
        answers = Answers(lives, denials, air, journal, condemner, audit, self._freed)
        self.dispatcher = Dispatcher(terms, lives, journal, self.capacity, answers, self._requests_ended)
        self.restoration = restoration = Restoration(
            terms, lives, renewal, members, air, audit, notices, agenda, deadlines, owner, self._begin_epoch
        )
        self.supply = supply = Supply(terms, lives, members, journal, condemner, restoration, agenda)
        self.allocator = Allocator(terms, lives, denials, renewal, supply, deadlines, wake)
        admission = Places(terms, agenda), Bitrates(terms, agenda, journal), Areas(agenda), self.capacity
        self.review = Review(
            terms, lives, members, air, journal, audit, restoration, supply, *admission, agenda, owner.reviewed
        )

    def _carry_out(self, tmgi: Tmgi, effect: Effect, cause: Cause, at: Moment) -> None:
        if effect is Effect.RENEW:
            self.renewal.ask(tmgi)
            return
        if effect is Effect.EVICT:
            self.restoration.tmgi_given_up(tmgi)
            self.supply.reconsider()
        elif effect is Effect.FORGET:
            self.notices.forget(self.members.uses[tmgi])
            self._denials.forget(tmgi)
            self.allocator.reconsider()
            self.supply.reconsider()
        self.condemner.carry_out(tmgi, effect, cause, at)

    def _lost_unexpectedly(self, tmgi: Tmgi, at: Moment) -> None:
        self.restoration.lost_unexpectedly(tmgi, at)

    def _renewal_ended(self, verdicts: Verdicts, at: Moment) -> None:
        self.restoration.renewal_ended(verdicts, at)

    def _begin_epoch(self, oldest_survivor: int | None) -> None:
        """The new epoch is stored in one write with the BM-SC's new counter, and before any request."""
        self.epoch.advance(oldest_survivor)
        self.journal.rebase()
        self.allocator.start_afresh()

    def _requests_ended(self, uses: list[Use], at: Moment) -> None:
        for use in uses:
            self.notices.requests_ended(use, at)
            if not use.is_held:
                self.agenda.add_each((use, *use.mentions))
        self.audit.requests_ended(use for use in uses if not self.lives.in_flight(use.tmgi))
        if self.review.has_backlog:
            self._let_others_pass(uses)

    def _let_others_pass(self, uses: list[Use]) -> None:
        """A bearer that is back on air needs its review only for senders, so those that are off air may go first."""
        for use in uses:
            for bearer in use.users if len(use.users) == 1 else ():
                is_back = bearer.own_flow and bearer.attempts is UNTRIED and self.agenda.has(bearer)
                if is_back and self._owner.is_kept_from_senders(bearer):
                    self.agenda.move_to_back(bearer)

    def _freed(self, op: Op, at: Moment) -> None:
        self.capacity.freed(at.now)
        if op is Op.RELEASE:
            self.allocator.reconsider()
