"""The parts of a runner, and who may call whom."""

from collections.abc import Callable

from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.admission import Areas, Capacity
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.history import History
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import Bearer, Op, Record, Use
from mbms_operator.reconcile.ports import Announcement
from mbms_operator.reconcile.quotas import Bitrates, Places
from mbms_operator.reconcile.requests.answers import Answers
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.condemn import Condemner
from mbms_operator.reconcile.requests.dispatch import Dispatcher
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.requests.notices import Notices
from mbms_operator.reconcile.requests.restoration import Restoration
from mbms_operator.reconcile.review import Review
from mbms_operator.reconcile.supply import Supply
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.allocation import Allocator
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.life import Effect
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.reconcile.tmgi.renewal import Renewal
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines


class Parts:
    def __init__(
        self,
        terms: Terms,
        epoch: Epoch,
        history: History,
        deadlines: Deadlines,
        wake: Callable[[], None],
        announce: Callable[[Announcement], None],
        warn: Callable[[Problem], None],
        on_reviewed: Callable[[Record, float | None], None],
        on_loss: Callable[[Bearer], None],
    ) -> None:
        self.terms, self.epoch, self.deadlines, self.wake = terms, epoch, deadlines, wake
        self.agenda = agenda = Agenda(deadlines, wake)
        self.lives = lives = Lives(terms, epoch, deadlines, self._carry_out)
        self.renewal = Renewal(terms, lives, deadlines, wake, self._renewal_ended)
        self.members = members = Members(agenda)
        self.air = air = Air(terms, agenda, history, announce, on_loss)
        self.capacity = Capacity(agenda, lambda bearer, when: air.note(bearer, bearer.attempts.hurried(when)))
        self.journal = journal = Journal(epoch, lives, agenda, wake, members.review_all)
        self.condemner = condemner = Condemner(lives, members, air, journal, agenda)
        self.audit = audit = Audit(terms, air, deadlines)
        self.notices = Notices(terms, lives, members, air, condemner, audit)
        answers = Answers(lives, air, journal, condemner, audit, self._freed)
        self.dispatcher = Dispatcher(terms, lives, journal, self.capacity, answers, self._requests_ended)
        self.restoration = Restoration(terms, lives, members, air, audit, deadlines, warn)
        self.supply = Supply(terms, lives, members, journal, condemner, agenda)
        self.allocator = Allocator(terms, lives, self.supply, deadlines, wake)
        admission = Places(terms, agenda), Bitrates(terms, agenda, journal), Areas(agenda), self.capacity
        self.review = Review(terms, lives, members, air, journal, audit, self.supply, *admission, agenda, on_reviewed)

    def _carry_out(self, tmgi: Tmgi, effect: Effect, cause: Problem, at: Moment) -> None:
        if effect is Effect.RENEW:
            self.renewal.ask(tmgi)
            return
        if effect is Effect.FORGET:
            self.notices.forget(self.members.uses[tmgi])
            self.allocator.reconsider()
        if effect is Effect.EVICT or effect is Effect.FORGET:
            self.supply.reconsider()
        self.condemner.carry_out(tmgi, effect, cause, at)

    def _renewal_ended(self, tmgi: Tmgi, renewed: bool, sent_at: float, at: Moment) -> None:
        if use := self.members.uses.get(tmgi):
            self.notices.renewal_ended(use, renewed, sent_at, at)
            if renewed:
                self.audit.tmgi_confirmed(use, at)

    def _requests_ended(self, uses: list[Use], at: Moment) -> None:
        for use in uses:
            self.notices.requests_ended(use, at)
            if not use.is_held:
                self.agenda.add_each((use, *use.mentions))
        self.audit.requests_ended(use for use in uses if not self.lives.in_flight(use.tmgi))

    def _freed(self, op: Op, at: Moment) -> None:
        self.capacity.freed(at.now)
        if op is Op.RELEASE:
            self.allocator.reconsider()
