"""The runner of one Bmsc: the only one to talk to its BM-SC and to write its objects' status.

Watch events, answers, notifications and timers go to the owner of the state that they concern, which puts what they
touched on the agenda. One step then reviews that, and sends and stores whatever has become ready.
"""

import asyncio
import logging
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.common import RESET_AFTER_RESTORE
from mbms_operator.api.crd import crd_name
from mbms_operator.api.kinds import BMSC, LINEUP, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link.bmsc_takeover import SuccessorBmsc
from mbms_operator.mb2.link.cert_watcher import CertWatcher
from mbms_operator.mb2.link.link import Link, LinkHooks
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.mb2.messages import GcsActionRequest, GcsNotificationRequest
from mbms_operator.mb2.outcome import Outcome, UnknownOutcome, denies_allocation
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.recently_released import RecentlyReleased
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord
from mbms_operator.reconcile.bmsc_deletion import BmscDeletion
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.connection_handover import ConnectionHandover
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, LeaderLease, MetricsRecorder
from mbms_operator.reconcile.irreversible_acts import Evidence, IrreversibleActRecorder
from mbms_operator.reconcile.readiness import BmscReadiness
from mbms_operator.reconcile.requests.path_failure import PathFailureTimer
from mbms_operator.reconcile.requests.release_all import ReleaseAllTmgis
from mbms_operator.reconcile.store.bmsc_status import (
    BmscStatusInputs,
    BmscStatusWriter,
    own_state,
    stored_remote,
    stored_writer,
)
from mbms_operator.reconcile.store.event_recorder import EventRecorder
from mbms_operator.reconcile.store.state_loader import StateLoader
from mbms_operator.reconcile.store.status_writer import StatusWriter
from mbms_operator.reconcile.store.unreadable_state import UnreadableState
from mbms_operator.reconcile.store.watch_handler import WatchEventHandler
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.garbage_collection import postpone_collections
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_LONGEST_DRAIN = 5.0
_FIRST_MOMENTS = 0.5
"""The most urgent bearers are back on air within this time after a restart."""
_CLOCK_CHECK, _CLOCK_STEP = 5.0, 1.0


@dataclass(frozen=True)
class RunnerDependencies:
    cluster: ClusterClient
    lease: LeaderLease
    network: PeerDialer
    meter: MetricsRecorder
    on_fenced: Callable[[], None]
    """Another runner has taken the Bmsc's state."""
    on_error: Callable[[BaseException], None]
    shares_realm: Callable[[], bool] = lambda: False
    """Whether another Bmsc has our origin in the realm, so that its BM-SC would take us for that one."""
    hold_time: float = 900.0
    """How long a replica that has lost the Lease goes on renewing."""
    lacking_fields: Callable[[], Mapping[str, Collection[str]]] = dict
    """The fields that the API server would prune, by the name of each CRD that is outdated."""


class BmscRunner:
    def __init__(
        self, bmsc: Resource, writer_id: str, around: RunnerDependencies, blocker: Problem | None = None
    ) -> None:
        """With a `blocker` it keeps off the BM-SC, and only says why nothing is served."""
        spec: BmscSpec = bmsc.spec
        status, state, at = bmsc.status, own_state(bmsc), clock.moment()
        self._around = around
        self._blocker = blocker
        self._stopping = self._halted = self._step_is_due = self._connected = False
        self._tasks = BackgroundTasks(self.failed)
        self._deadlines = deadlines = DeadlineTimers(self.failed)
        # The counter starts from the clock, so that it rises even across a rebuilt cluster (5.6.2).
        own_counter = state.get("ownRestartCounter") or int(at.wall) % 2**32
        counts = status.get("restarts", 0), status.get("lastRestartTime")
        self.view = BmscStatusInputs(bmsc, writer_id, own_counter, *counts, serves=blocker is None)
        self._event_recorder = EventRecorder(
            around.cluster, around.lease, lambda: self.view.resource, lambda: self._writer.is_busy
        )
        self._context = context = BmscContext(
            bmsc.key.name, spec, stored_remote(status, state), around.cluster.namespace_labels
        )
        self._features = context.remote.features
        self.view.take_in(context.remote)
        self._irreversible_acts = IrreversibleActRecorder(lambda: self.view.resource, self._event_recorder.post_act)
        recently_released = RecentlyReleased(at.now + context.timers.quarantine if state else at.now)
        self.components = components = RunnerComponents(
            context, Epoch(state.get("epoch"), at.wall), recently_released, deadlines, self._irreversible_acts, self
        )
        self.index = components.index
        self.link = link = Link(spec.link_settings(), own_counter, context.remote, self, around.network, self._hooks())
        self._reset = ReleaseAllTmgis(
            context, components.journal, deadlines, self.wake, self.gap_ended, clean=state.get("clean", False)
        )
        self._path = PathFailureTimer(context, deadlines, around.hold_time, self._path_changed)
        self._handover = ConnectionHandover(link, components, self._is_idle, at.now, inherits=bool(state))
        self._deletion = BmscDeletion(components, link, self._reset, self._irreversible_acts)
        self._writer: StatusWriter = StatusWriter(
            components, around.cluster, around.lease, self._tasks, self._review, self.announce
        )
        self._watch_handler = WatchEventHandler(components, self._writer)
        self._credentials = CertWatcher(link, around.cluster.read_credentials, ApiError, self.wake)
        self._readiness = BmscReadiness(
            self.view, link, self._credentials, self._reset, self._deletion, around.lease, self.announce, blocker
        )
        self._bmsc_writer = BmscStatusWriter(
            self.view, components, link, around.cluster, around.lease, self._catch_up, self.warn
        )

    @property
    def has_caught_up(self) -> bool:
        """Whether what is stored is now our own finding, and no longer a predecessor's."""
        problem, shown = self.view.problem, condition(self.view.resource.status, "Ready")
        reason = problem.reason if problem else Reason.CONNECTED
        if self._step_is_due or reason == Reason.CONNECTING or shown.get("reason") != reason:
            return False
        unchecked = self.components.renewal.is_busy or self.components.audit.is_busy or self._has_loose_ends()
        return bool(self._blocker) or not unchecked

    def start(self, members: Iterable[Resource]) -> None:
        """`members` are the Bmsc's pools, bearers and lineups, read no earlier than the Bmsc itself."""
        state, at = own_state(self.view.resource), clock.moment()
        self._context.lose_path(state.get("pathLost", False))
        self.components.tmgi_tracker.note_lifetime(state.get("tmgiLifetime"))
        for resource in sorted(members, key=lambda it: (it.kind is LINEUP, it.created)):
            self._watch_handler.observe(resource, at.now)
        unknown = UnreadableState()
        unknown.check_fields(BMSC, self.view.resource.status)
        StateLoader(self.components, unknown).load(state, at)
        if unknown.found:
            self.warn(problems.state_skipped(unknown.found))
        journal_lines = state.get("journal", "").splitlines()
        self._reset.resume(journal_lines, at.now, is_in_doubt=self.view.records.release_in_doubt)
        self.view.note_crds(problems.crds_outdated(self._around.lacking_fields()))
        if not state:
            self.components.journal.demand_write()
        self._watch_the_clock(at.wall - at.now)
        self._tasks.spawn("Bmsc status", self._bmsc_writer.run())
        self._tasks.spawn("Events", self._event_recorder.run())
        if not self._blocker:
            self._tasks.spawn("TLS credentials", self._credentials.run())
        self._configure()
        # A lineup that was written before all its bearers are reviewed would lack some that are on air.
        self.components.review.run(at, sys.maxsize)
        self._writer.lineups.index.withdraw_stale_ports()
        self._reset_if_asked()

    async def stop(self, *, drain: bool) -> None:
        """With `drain`, first store what is known, so that a successor finds nothing in doubt."""
        self._stopping = True
        self.wake()
        try:
            give_up = clock.now() + _LONGEST_DRAIN
            drain &= not self._halted
            while drain and self._has_loose_ends() and self._around.lease.is_held and clock.now() < give_up:
                await asyncio.sleep(0.02)
            if self._around.lease.is_held:  # A successor would not tell of what we have done.
                await self._flush_events()
        finally:
            self.halt()
            await self.link.close()
            await self._tasks.close()

    def halt(self) -> None:
        """Decide and write nothing more, from this moment."""
        self._stopping = self._halted = True
        self._deadlines.close()
        self._tasks.cancel()

    async def release_everything(self) -> None:
        """The Bmsc was removed by force. Nobody will renew or show its bearers, so try to end them."""
        self._stopping = True
        if not self._blocker:
            await self._deletion.release_after_removal(self._may_clear)
            await self._flush_events()

    def observe(self, resource: Resource) -> None:
        if resource.kind is not BMSC:
            self._watch_handler.observe(resource, clock.now())
            return
        before = self.view.observe(resource)
        writer = stored_writer(resource).runner
        if writer and writer != self.view.writer:
            self._around.on_fenced()
            return
        if before.spec is not resource.spec and isinstance(resource.spec, BmscSpec):
            self._configure()
        elif not writer and self.view.serves:
            self._bmsc_writer.look(force=True)
        self._reset_if_asked()
        self.wake()

    def remove(self, resource: Resource) -> None:
        self._watch_handler.remove(resource, clock.moment())

    def namespace_changed(self, namespace: str) -> None:
        if self._context.forget_policy(namespace):
            self._terms_changed()

    def crds_changed(self) -> None:
        self.view.note_crds(problems.crds_outdated(self._around.lacking_fields()))
        self.index.review_all()  # What was pruned from a status can now be stored.
        self.wake()

    def exposure_changed(self, key: ObjectKey) -> None:
        if bearer := self.index.bearers.get(key):
            self._writer.service_sync.check_again(bearer)

    def wake(self) -> None:
        if not self._step_is_due:
            self._step_is_due = True
            self._deadlines.soon(self._step)

    # What the link reports

    def link_changed(self) -> None:
        self.wake()

    def gap_ended(self) -> None:
        self.components.restoration.audit_everything()

    def bmsc_restarted(self) -> None:
        postpone_collections(_FIRST_MOMENTS)
        self.components.restoration.bmsc_restarted(clock.moment())

    def notified(self, notification: GcsNotificationRequest) -> None:
        self.components.notifications.receive(notification, clock.moment())

    def request_ended(self, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None:
        self._around.meter.request_ended(self._context.name, action, outcome, seconds)
        if not isinstance(outcome, UnknownOutcome):
            self.components.notifications.answer_came(clock.now() - seconds)
        if action.allocate:
            self._review()  # Grants go to those who want them now.
            if denies_allocation(outcome) and not self.components.tmgi_tracker.all and self._may_change_host():
                self.link.look_for_another_host()

    def failed(self, error: BaseException) -> None:
        self._around.on_error(error)

    # What the parts report

    def announce(self, announcement: KubeEvent) -> None:
        self._event_recorder.add(announcement)

    def warn(self, problem: Problem) -> None:
        self.announce(KubeEvent(self.view.resource, problem.reason, problem.message, True))

    def reviewed(self, record: ObjectRecord, seconds_to_ready: float | None) -> None:
        if seconds_to_ready is not None and isinstance(record, Bearer):
            restored = record.last_interruption is not None
            self._around.meter.bearer_ready(self._context.name, seconds_to_ready, restored=restored)
        self._writer.mark(record)

    def is_kept_from_senders(self, bearer: Bearer) -> bool:
        return self._writer.is_kept_from_senders(bearer)

    def port_lost(self, bearer: Bearer) -> None:
        self._writer.port_lost(bearer)

    def all_ports_lost(self) -> None:
        self._writer.all_ports_lost()

    def restart_concluded(self, lost: int, kept: int) -> None:
        self.view.count_restart(clock.wall())
        message = f"The BM-SC restarted. It has lost {lost} TMGIs, whose bearers are being restored, and kept {kept}."
        self.warn(problems.BMSC_RESTARTED._replace(message=message))

    async def _flush_events(self) -> None:
        await asyncio.wait([self._tasks.spawn("last Events", self._event_recorder.flush())], timeout=1.0)

    def _hooks(self) -> LinkHooks:
        def host_changing(successor: SuccessorBmsc) -> None:
            evidence = Evidence.ONLY_OTHER_BMSC_SERVES if successor.leaves_nothing else Evidence.OTHER_BMSC_SERVES
            self._irreversible_acts.justify(evidence, successor.host)

        def host_changed(successor: SuccessorBmsc) -> None:
            self.components.allocator.take_up(successor.granted, successor.asked_at, clock.moment())

        return LinkHooks(
            self.warn,
            self.components.renewal.of_any_one,
            self.components.restoration.audit,
            may_change_host=lambda: self._context.path_lost and self._may_change_host(),
            host_changing=host_changing,
            host_changed=host_changed,
            clearing_former_host=lambda host: self._irreversible_acts.justify(Evidence.FORMER_BMSC_IS_BACK, host),
        )

    def _reset_if_asked(self) -> None:
        if self._blocker or self._stopping or not self.view.reset_has_changed:
            return
        if not self.view.take_reset():
            self.warn(problems.RESET_REPEATED)
            return
        went_back = (self.view.handled_reset or "").startswith(RESET_AFTER_RESTORE)
        self._irreversible_acts.justify(
            Evidence.STATE_WENT_BACK if went_back else Evidence.RESET_ASKED, f"Bmsc {self._context.name}"
        )
        self._reset.begin()
        self.components.allocator.forsake()
        self.components.restoration.reset(clock.moment())

    def _may_clear(self) -> bool:
        """Return whether we may act for our Origin-Host in the whole realm."""
        return self._around.lease.is_held and not self._around.shares_realm()

    def _may_change_host(self) -> bool:
        """Without `formerHost`, a successor would not know that the BM-SC that we left may still hold our bearers."""
        is_pruned = "status.state.formerHost" in self._around.lacking_fields().get(crd_name(BMSC), ())
        return self._may_clear() and not is_pruned

    def _path_changed(self) -> None:
        if self._context.path_lost:
            self.components.restoration.path_failed()
        self.index.review_all()

    def _configure(self) -> None:
        spec = self.view.resource.spec
        self._context.configure(spec)
        self._credentials.follow(spec.tls.secret_name if spec.tls else None)
        self.components.restoration.schedule_periodic_audit(clock.moment())
        self.components.renewal.watch_oldest(clock.now())
        if self._connected:
            self.link.configure(spec.link_settings())
        self._terms_changed()

    def _terms_changed(self) -> None:
        self.components.assigner.reconsider()
        self.components.review.take_stock()
        self._writer.lineups.review_all()
        self.index.review_all()
        self.wake()

    def _watch_the_clock(self, known_offset: float) -> None:
        """Start and stop times are kept as monotonic deadlines, which a step of the wall clock makes wrong."""
        at = clock.moment()
        if abs(at.wall - at.now - known_offset) > _CLOCK_STEP:
            known_offset = at.wall - at.now
            self.index.review_all()
        self._deadlines.set("clock", at.now + _CLOCK_CHECK, lambda: self._watch_the_clock(known_offset))

    def _step(self) -> None:
        link, components, lineups = self.link, self.components, self._writer.lineups
        if lineups.index.withdrawing:  # These writes leave first, so that the API server works on them meanwhile.
            lineups.pump(clock.now())
        self._connect()
        self._catch_up()
        self._step_is_due = False
        components.renewal.pump(link, clock.now())
        if self._around.lease.is_held and not self._stopping:
            self._reset.pump(link, lineups)
        if self._context.may_send and not components.restoration.is_asking:
            if not self._reset.is_pending:
                components.allocator.pump(link, clock.moment(), more_is_coming=components.review.more_is_coming)
            components.dispatcher.pump(link, lineups, clock.moment())
            components.dispatcher.fill_journal(link)
        self._handover.update(clock.now(), holds_lease=self._around.lease.is_held)
        self._writer.pump()
        self._bmsc_writer.look()
        if components.work_queue.is_favouring and not self._is_serving_the_favoured():
            components.work_queue.stop_favouring()
        if components.review.can_go_on and not components.work_queue.is_yielding:
            self.wake()

    def _is_serving_the_favoured(self) -> bool:
        components = self.components
        is_asking = components.review.can_go_on or components.allocator.in_flight or bool(components.journal.pending)
        return is_asking or self._writer.lineups.is_busy

    def _connect(self) -> None:
        # Our Restart-Counter must be stored before the first message carries it.
        if self._connected or self._blocker or self._stopping or not own_state(self.view.resource):
            return
        self._connected = True
        if not self._reset.clean:
            self._irreversible_acts.justify(Evidence.NEW_STATE, self._context.spec.origin.host)
        self.link.configure(self._context.spec.link_settings())

    def _catch_up(self) -> None:
        components = self.components
        self._review_link()
        if not (components.work_queue.is_yielding and components.review.has_backlog):
            components.review.run(clock.moment())
        if self._context.may_send and not components.restoration.is_asking:
            components.dispatcher.fill_journal(self.link)
        self._readiness.review(clock.now(), is_stopping=self._stopping)

    def _review(self) -> None:
        """Review what is due, unless that is a backlog, which the steps work through."""
        if not self.components.review.has_backlog:
            self.components.review.run(clock.moment())

    def _review_link(self) -> None:
        link, restoration, at = self.link, self.components.restoration, clock.moment()
        self._path.update(at.now, is_reachable=link.reaches_bmsc, is_turned_away=link.is_turned_away)
        restoration.check(at, can_ask=link.is_up and self._around.lease.is_held)
        if not restoration.is_ending_epoch:
            self.view.take_in(link.remote)
        paused = at.now < link.pacing.paused_until
        if paused:
            self._deadlines.set_if_sooner("busy", link.pacing.paused_until, self.wake)
        may_send = link.is_up and self._around.lease.is_held and not (paused or self._reset.problem or self._stopping)
        if link.remote.former_host:
            may_clear = may_send and not restoration.is_asking and self._may_clear()
            link.clearance.allow(may_clear, self.components.tmgi_tracker.longest_lifetime)
        if (may_send, link.remote.features) != (self._context.may_send, self._features):
            self._features = link.remote.features
            self._context.allow_sending(may_send)
            if not may_send:
                self.components.journal.withdraw_unsent()
            self.index.review_all()

    def _has_requests_in_flight(self) -> bool:
        return (
            self.components.tmgi_tracker.any_in_flight or self.components.allocator.in_flight or self._reset.in_flight
        )

    def _is_idle(self) -> bool:
        is_renewing = self.components.renewal.is_busy and self.link.is_up and not self.link.pacing.pause_cause
        return not is_renewing and not self._has_requests_in_flight()

    def _has_loose_ends(self) -> bool:
        journal = self.components.journal
        is_unstored = self._writer.is_busy or journal.revision > journal.stored_revision or bool(journal.waiters)
        return self._has_requests_in_flight() or self.components.review.has_work or is_unstored
