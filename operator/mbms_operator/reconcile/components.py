"""Building the components of one runner, and passing on the calls that would otherwise make them import each other.

Imports in `reconcile` point one way. Where a lower component must tell a higher one of something, as when a TMGI is
gone, it calls `RunnerComponents`, which knows them all.
"""

from typing import Protocol

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.flows import FlowListener, FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.off_air import OffAirTracker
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
from mbms_operator.reconcile.requests.opener import RequestOpener
from mbms_operator.reconcile.requests.restoration import BearerRestoration, RestorationListener
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.reconcile.scheduling.capacity_queue import CapacityQueue
from mbms_operator.reconcile.scheduling.scheduler import Scheduler
from mbms_operator.reconcile.tmgi.allocation import TmgiAllocator
from mbms_operator.reconcile.tmgi.authorization_denials import AuthorizationDenials
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.renewal import RenewalResults, TmgiRenewer
from mbms_operator.reconcile.tmgi.state_machine import TmgiEffect
from mbms_operator.reconcile.tmgi.tracker import TmgiEventCause, TmgiTracker
from mbms_operator.reconcile.tmgi_assignment import TmgiAssigner
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers


class ComponentsOwner(FlowListener, RestorationListener, Protocol):
    """What the components need from the runner."""

    def wake(self) -> None:
        """Have the runner take another step soon."""

    def reconciled(self, record: ObjectRecord, seconds_to_ready: float | None) -> None:
        """Take a record whose status may have changed, with the seconds that a bearer took if it just got on air."""

    def is_kept_from_senders(self, bearer: Bearer) -> bool:
        """Return whether neither a lineup nor its status would show the bearer's port for now."""


class RunnerComponents:
    """Holds the components that decide what to ask of the BM-SC. Those that write to the cluster are built on top."""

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
        self.wake = owner.wake
        self._owner = owner

        # These hold the state of bearers, flows and TMGIs.
        self.work_queue = WorkQueue(deadlines, self.wake)
        self.index = BmscIndex(self.work_queue)
        self.off_air = OffAirTracker(context, clock.now())
        self.flow_tracker = FlowTracker(context, self.work_queue, recently_released, owner, self.off_air)
        self.tmgi_tracker = TmgiTracker(context, epoch, deadlines, listener=self)
        self.capacity = CapacityQueue(self.work_queue, self.flow_tracker)
        self.journal = RequestJournal(epoch, self.tmgi_tracker, self.work_queue, self.wake)
        self._denials = AuthorizationDenials(context)

        # These talk to the BM-SC, and apply what it says.
        self.renewer = TmgiRenewer(context, self.tmgi_tracker, self._denials, deadlines, self.wake, self._renewal_ended)
        self.tmgi_effects = TmgiEffectHandler(
            self.tmgi_tracker, self.index, self.flow_tracker, self.journal, self.work_queue, irreversible_acts
        )
        self.auditor = Auditor(context, self.flow_tracker, self.tmgi_effects, deadlines)
        self.notifications = NotificationHandler(
            context, self.tmgi_tracker, self.index, self.flow_tracker, self.tmgi_effects, self.auditor
        )
        answers = AnswerHandler(
            context,
            self.tmgi_tracker,
            self._denials,
            self.flow_tracker,
            self.journal,
            self.tmgi_effects,
            self.auditor,
            self._freed,
        )
        self.dispatcher = RequestDispatcher(
            context, self.tmgi_tracker, self.journal, self.capacity, answers, self._requests_ended
        )
        self.restoration = BearerRestoration(
            context,
            self.tmgi_tracker,
            self.renewer,
            self.index,
            self.flow_tracker,
            self.auditor,
            self.notifications,
            self.work_queue,
            deadlines,
            owner,
            self._begin_epoch,
        )

        # These decide what each pool and bearer needs next.
        self.assigner = TmgiAssigner(
            context, self.tmgi_tracker, self.index, self.journal, self.tmgi_effects, self.restoration, self.work_queue
        )
        self.allocator = TmgiAllocator(
            context, self.tmgi_tracker, self._denials, self.renewer, self.assigner, deadlines, self.wake
        )
        scheduler = Scheduler(context, self.work_queue, self.capacity)
        opener = RequestOpener(
            context, self.tmgi_tracker, self.flow_tracker, self.journal, self.auditor, self.capacity, self.work_queue
        )
        self.reconciler = Reconciler(
            context,
            self.index,
            self.work_queue,
            self.tmgi_tracker,
            self.flow_tracker,
            self.restoration,
            scheduler,
            self.assigner,
            opener,
            self.journal,
            owner.reconciled,
        )

    def carry_out(self, tmgi: Tmgi, effect: TmgiEffect, cause: TmgiEventCause, at: ClockReading) -> None:
        """Pass an effect of the TMGI state machine to each component that it concerns."""
        if effect is TmgiEffect.RENEW:
            self.renewer.renew_soon(tmgi)
            return
        if effect is TmgiEffect.EVICT:
            self.restoration.tmgi_given_up(tmgi)
            self.assigner.retry_over_limit()
        elif effect is TmgiEffect.FORGET:
            self.notifications.forget(self.index.grants[tmgi])
            self._denials.forget(tmgi)
            self.allocator.tmgi_freed()
            self.assigner.retry_over_limit()
        self.tmgi_effects.carry_out(tmgi, effect, cause, at)

    def lost_unexpectedly(self, tmgi: Tmgi, at: ClockReading) -> None:
        self.restoration.lost_unexpectedly(tmgi, at)

    def _renewal_ended(self, results: RenewalResults, at: ClockReading) -> None:
        self.restoration.renewal_ended(results, at)

    def _begin_epoch(self, oldest_survivor: int | None) -> None:
        """Start a new epoch. It is stored in one write with the BM-SC's new counter, and before any request."""
        self.epoch.advance(oldest_survivor)
        self.journal.rebase()
        self.allocator.reset_back_off()

    def _requests_ended(self, grants: list[TmgiGrant], at: ClockReading) -> None:
        for grant in grants:
            self.notifications.requests_ended(grant, at)
            if not grant.is_held:
                self.work_queue.add_each((grant, *grant.former_holders))
        self.auditor.requests_ended(grant for grant in grants if not self.tmgi_tracker.in_flight(grant.tmgi))
        if self.reconciler.has_backlog:
            self._move_restored_to_back(grants)

    def _move_restored_to_back(self, grants: list[TmgiGrant]) -> None:
        """Let bearers that are still off air go before those that are back, but whose port no sender can learn yet."""
        for grant in grants:
            if len(grant.users) != 1:  # In a group, siblings may be waiting for the bearer's status.
                continue
            (bearer,) = grant.users
            is_restored = bearer.own_flow and bearer.retry_state is UNTRIED and self.work_queue.has(bearer)
            if is_restored and self._owner.is_kept_from_senders(bearer):
                self.work_queue.move_to_back(bearer)

    def _freed(self, op: Operation, at: ClockReading) -> None:
        self.capacity.freed(at.now)
        if op is Operation.RELEASE:
            self.allocator.tmgi_freed()
