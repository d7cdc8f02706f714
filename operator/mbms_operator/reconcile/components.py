"""The parts of a runner, and who may call whom."""

from typing import Protocol

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.flows import FlowListener, FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.recently_released import RecentlyReleased
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Operation, TmgiGrant
from mbms_operator.reconcile.bearer.retry_state import UNTRIED
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import IrreversibleActRecorder
from mbms_operator.reconcile.reconciler import Reconciler
from mbms_operator.reconcile.requests.answers import AnswerHandler
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.dispatch import RequestDispatcher
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.notifications import NotificationHandler
from mbms_operator.reconcile.requests.restoration import BearerRestoration, RestorationListener
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.reconcile.scheduling.quotas import BearerCountQuota, BitrateQuota
from mbms_operator.reconcile.scheduling.ranking import CapacityQueue, SiblingAreas
from mbms_operator.reconcile.tmgi.allocation import TmgiAllocator
from mbms_operator.reconcile.tmgi.authorization_denials import AuthorizationDenials
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.renewal import RenewalResults, TmgiRenewer
from mbms_operator.reconcile.tmgi.state_machine import TmgiEffect
from mbms_operator.reconcile.tmgi.tracker import TmgiEventCause, TmgiTracker
from mbms_operator.reconcile.tmgi_assignment import TmgiAssigner
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers


class ComponentsOwner(FlowListener, RestorationListener, Protocol):
    """What the parts report to the runner."""

    def wake(self) -> None: ...
    def reviewed(self, record: ObjectRecord, seconds_to_ready: float | None) -> None: ...
    def is_kept_from_senders(self, bearer: Bearer) -> bool:
        """Return whether neither a lineup nor its status would show the bearer's port for now."""


class RunnerComponents:
    def __init__(
        self,
        context: BmscContext,
        epoch: Epoch,
        recently_released: RecentlyReleased,
        deadlines: DeadlineTimers,
        irreversible_acts: IrreversibleActRecorder,
        owner: ComponentsOwner,
    ) -> None:
        self.context = context
        self.epoch = epoch
        self.deadlines = deadlines
        self._owner = owner
        self.wake = wake = owner.wake
        self.work_queue = work_queue = WorkQueue(deadlines, wake)
        self.tmgi_tracker = tmgi_tracker = TmgiTracker(
            context, epoch, deadlines, self._carry_out, self._lost_unexpectedly
        )
        self._denials = denials = AuthorizationDenials(context)
        self.renewal = renewal = TmgiRenewer(context, tmgi_tracker, denials, deadlines, wake, self._renewal_ended)
        self.index = index = BmscIndex(work_queue)
        self.flow_tracker = flow_tracker = FlowTracker(context, work_queue, recently_released, owner)
        self.capacity = CapacityQueue(
            work_queue, lambda bearer, when: flow_tracker.note(bearer, bearer.retry_state.hurried(when))
        )
        self.journal = journal = RequestJournal(epoch, tmgi_tracker, work_queue, wake)
        self.tmgi_effects = tmgi_effects = TmgiEffectHandler(
            tmgi_tracker, index, flow_tracker, journal, work_queue, irreversible_acts
        )
        self.audit = audit = Auditor(context, flow_tracker, tmgi_effects, deadlines)
        self.notifications = notifications = NotificationHandler(
            context, tmgi_tracker, index, flow_tracker, tmgi_effects, audit
        )
        answers = AnswerHandler(tmgi_tracker, denials, flow_tracker, journal, tmgi_effects, audit, self._freed)
        self.dispatcher = RequestDispatcher(
            context, tmgi_tracker, journal, self.capacity, answers, self._requests_ended
        )
        self.restoration = restoration = BearerRestoration(
            context,
            tmgi_tracker,
            renewal,
            index,
            flow_tracker,
            audit,
            notifications,
            work_queue,
            deadlines,
            owner,
            self._begin_epoch,
        )
        self.assigner = assigner = TmgiAssigner(
            context, tmgi_tracker, index, journal, tmgi_effects, restoration, work_queue
        )
        self.allocator = TmgiAllocator(context, tmgi_tracker, denials, renewal, assigner, deadlines, wake)
        admission = (
            BearerCountQuota(context, work_queue),
            BitrateQuota(context, work_queue),
            SiblingAreas(work_queue),
            self.capacity,
        )
        self.review = Reconciler(
            context,
            tmgi_tracker,
            index,
            flow_tracker,
            journal,
            audit,
            restoration,
            assigner,
            *admission,
            work_queue,
            owner.reviewed,
        )

    def _carry_out(self, tmgi: Tmgi, effect: TmgiEffect, cause: TmgiEventCause, at: ClockReading) -> None:
        if effect is TmgiEffect.RENEW:
            self.renewal.ask(tmgi)
            return
        if effect is TmgiEffect.EVICT:
            self.restoration.tmgi_given_up(tmgi)
            self.assigner.reconsider()
        elif effect is TmgiEffect.FORGET:
            self.notifications.forget(self.index.grants[tmgi])
            self._denials.forget(tmgi)
            self.allocator.reconsider()
            self.assigner.reconsider()
        self.tmgi_effects.carry_out(tmgi, effect, cause, at)

    def _lost_unexpectedly(self, tmgi: Tmgi, at: ClockReading) -> None:
        self.restoration.lost_unexpectedly(tmgi, at)

    def _renewal_ended(self, verdicts: RenewalResults, at: ClockReading) -> None:
        self.restoration.renewal_ended(verdicts, at)

    def _begin_epoch(self, oldest_survivor: int | None) -> None:
        """The new epoch is stored in one write with the BM-SC's new counter, and before any request."""
        self.epoch.advance(oldest_survivor)
        self.journal.rebase()
        self.allocator.start_afresh()

    def _requests_ended(self, grants: list[TmgiGrant], at: ClockReading) -> None:
        for grant in grants:
            self.notifications.requests_ended(grant, at)
            if not grant.is_held:
                self.work_queue.add_each((grant, *grant.mentions))
        self.audit.requests_ended(grant for grant in grants if not self.tmgi_tracker.in_flight(grant.tmgi))
        if self.review.has_backlog:
            self._let_others_pass(grants)

    def _let_others_pass(self, grants: list[TmgiGrant]) -> None:
        """A bearer that is back on air needs its review only for senders, so those that are off air may go first."""
        for grant in grants:
            for bearer in grant.users if len(grant.users) == 1 else ():
                is_back = bearer.own_flow and bearer.retry_state is UNTRIED and self.work_queue.has(bearer)
                if is_back and self._owner.is_kept_from_senders(bearer):
                    self.work_queue.move_to_back(bearer)

    def _freed(self, op: Operation, at: ClockReading) -> None:
        self.capacity.freed(at.now)
        if op is Operation.RELEASE:
            self.allocator.reconsider()
