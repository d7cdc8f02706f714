"""The runner of one Bmsc, which alone talks to that BM-SC and writes the status of the Bmsc's objects.

The `BmscSupervisor` starts a runner when it takes the Bmsc's Lease, and passes it watch events. The link passes it
answers and notifications. The runner hands each to the component that owns the state in question, and that component
enqueues what it touched. `BmscRunner._step` then reconciles the queue, and sends and stores whatever has become ready.

Steps are synchronous and run on one event loop, so no component needs a lock.
"""

import asyncio
import logging
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.common import RESET_AFTER_RESTORE
from mbms_operator.api.kinds import BMSC, LINEUP, ObjectKey
from mbms_operator.api.resource import Resource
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
from mbms_operator.reconcile.bmsc_changeover import BmscChangeoverApprover
from mbms_operator.reconcile.bmsc_deletion import BmscDeletion
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.connection_handover import ConnectionHandover
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, LeaderLease, MetricsRecorder
from mbms_operator.reconcile.irreversible_acts import Evidence, IrreversibleActRecorder
from mbms_operator.reconcile.last_contact import LastContact, OutOfTouchTimer
from mbms_operator.reconcile.readiness import BmscReadiness
from mbms_operator.reconcile.requests.path_failure import PathFailureTimer
from mbms_operator.reconcile.requests.release_all import ReleaseAllTmgis
from mbms_operator.reconcile.store.air_log import AirLog
from mbms_operator.reconcile.store.bmsc_status import BmscStatusInputs, own_state, stored_remote, stored_writer
from mbms_operator.reconcile.store.bmsc_status_writer import BmscStatusWriter
from mbms_operator.reconcile.store.event_recorder import EventRecorder
from mbms_operator.reconcile.store.state_loader import StateLoader
from mbms_operator.reconcile.store.status_writer import StatusWriter
from mbms_operator.reconcile.store.unknown_fields import UnknownStoredFields
from mbms_operator.reconcile.store.watch_handler import WatchEventHandler
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.garbage_collection import postpone_collections
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_LONGEST_DRAIN = 5.0
"""The most seconds that a stopping runner waits for its requests and writes to end."""
_LONGEST_SETTLING = 60.0
"""Before a move, statuses get this many seconds to be stored, beyond the longest wait for an answer."""
_URGENT_AFTER_RESTART = 0.5
"""The most urgent bearers are back on air within this many seconds of a restart, so garbage collection waits."""
_CLOCK_CHECK_PERIOD = 5.0
_SMALLEST_CLOCK_STEP = 1.0


@dataclass(frozen=True)
class RunnerDependencies:
    """Everything that a runner gets from the process around it."""

    cluster: ClusterClient
    lease: LeaderLease
    network: PeerDialer
    meter: MetricsRecorder
    on_fenced: Callable[[], None]
    """This is called when another runner has taken over the Bmsc's stored state."""
    on_error: Callable[[BaseException], None]
    shares_realm: Callable[[], bool] = lambda: False
    """This tells whether another Bmsc has our origin in the realm, so that its BM-SC would mistake us for it."""
    hold_time: float = 900.0
    """The seconds for which a replica that has lost the Lease goes on renewing."""
    lacking_fields: Callable[[], Mapping[str, Collection[str]]] = dict
    """This returns the fields that the API server would prune, by the name of each CRD that is outdated."""
    last_contact: LastContact = field(default_factory=LastContact)
    on_out_of_touch: Callable[[], None] = lambda: None
    """This is called when a Bmsc with `promotion: Manual` must become a standby."""


class BmscRunner:
    """Serves one Bmsc: it connects the link, the reconciler and the status writers, and drives them in steps."""

    def __init__(
        self, bmsc: Resource, writer_id: str, around: RunnerDependencies, blocker: Problem | None = None
    ) -> None:
        """Build a runner. With a `blocker`, it never connects, and only reports why nothing is served."""
        spec: BmscSpec = bmsc.spec
        status = bmsc.status
        state = own_state(bmsc)
        at = clock.moment()
        cluster = around.cluster
        lease = around.lease
        self._dependencies = around
        self._blocker = blocker
        self._stopping = False
        self._halted = False
        self._step_is_due = False
        self._connected = False
        self._tasks = BackgroundTasks(self.failed)
        self._deadlines = DeadlineTimers(self.failed)

        # The counter starts from the clock, so that it rises even across a rebuilt cluster (5.6.2).
        own_counter = state.get("ownRestartCounter") or int(at.wall) % 2**32
        restarts = status.get("restarts", 0)
        last_restart = status.get("lastRestartTime")
        self.view = BmscStatusInputs(bmsc, writer_id, own_counter, restarts, last_restart, serves=blocker is None)
        self._context = BmscContext(bmsc.key.name, spec, stored_remote(status, state), cluster.namespace_labels)
        self._features = self._context.remote.features
        self.view.set_remote(self._context.remote)
        self._event_recorder = EventRecorder(cluster, lease, self.view, lambda: self._writer.is_busy)
        self._irreversible_acts = IrreversibleActRecorder(lambda: self.view.resource, self._event_recorder.post_act)

        epoch = Epoch(state.get("epoch"), at.wall)
        recently_released = RecentlyReleased(at.now + self._context.timers.quarantine if state else at.now)
        components = RunnerComponents(
            self._context, epoch, recently_released, self._deadlines, self._irreversible_acts, owner=self
        )
        self.components = components
        self.index = components.index

        self._bmsc_changeover = BmscChangeoverApprover(
            components, self._irreversible_acts, self._may_act_in_realm, around.lacking_fields
        )
        self._out_of_touch = OutOfTouchTimer(
            self._context, around.last_contact, self._deadlines, around.on_out_of_touch
        )
        self.link = Link(
            spec.link_settings(bmsc.key.name), own_counter, self._context.remote, self, around.network, self._hooks()
        )
        self._credentials = CertWatcher(self.link, cluster.read_credentials, ApiError, self.wake)
        self._release_all = ReleaseAllTmgis(
            self._context, components.journal, self._deadlines, owner=self, clean=state.get("clean", False)
        )
        self._path = PathFailureTimer(self._context, self._deadlines, around.hold_time, self._path_changed)
        self._handover = ConnectionHandover(self.link, components, self._is_idle, at.now, inherits=bool(state))
        self._deletion = BmscDeletion(components, self.link, self._release_all, self._irreversible_acts)
        self._readiness = BmscReadiness(
            self.view,
            self.link,
            self._credentials,
            self._release_all,
            self._deletion,
            lease,
            self.record_event,
            blocker,
        )

        self._writer: StatusWriter = StatusWriter(components, cluster, lease, self._tasks, owner=self)
        self._bmsc_writer = BmscStatusWriter(self.view, components, self.link, cluster, lease, owner=self)
        self._watch_handler = WatchEventHandler(components, self._writer)
        self._air_log = AirLog(components.off_air, bmsc.key.name, lambda: self._writer.lineups.is_recovering)

    @property
    def has_caught_up(self) -> bool:
        """Return whether the stored status is this runner's own finding, and no longer that of the last leader."""
        reason = self.view.problem.reason if self.view.problem else Reason.CONNECTED
        stored_reason = condition(self.view.resource.status, "Ready").get("reason")
        if self._step_is_due or reason == Reason.CONNECTING or stored_reason != reason:
            return False
        is_checking = self.components.renewer.is_busy or self.components.auditor.is_busy or self._has_unfinished_work()
        return bool(self._blocker) or not is_checking

    @property
    def refused_writes(self) -> int:
        """Return for how many objects the API server refuses our writes."""
        return self._writer.refused_writes + self._bmsc_writer.is_refused

    def start(self, members: Iterable[Resource]) -> None:
        """Load the stored state and begin to serve.

        `members` are the Bmsc's pools, bearers and lineups, which must have been read no earlier than the Bmsc itself.
        """
        at = clock.moment()
        self._load(members, at)
        self._watch_the_clock(at.wall - at.now)
        self._tasks.spawn("Bmsc status", self._bmsc_writer.run())
        self._tasks.spawn("Events", self._event_recorder.run())
        self._tasks.spawn("air log", self._air_log.run())
        if not self._blocker:
            self._tasks.spawn("TLS credentials", self._credentials.run())
        self._configure()
        # A lineup that was written before all its bearers are reconciled would lack some that are on air.
        self.components.reconciler.run(at, sys.maxsize)
        self._writer.lineups.index.withdraw_stale_ports()
        self._reset_if_asked()

    async def settle(self) -> None:
        """Send no more requests, and wait until the outcome of each is stored. Renewals and heartbeats go on.

        A move waits longer for this than `stop` does, because its target would replace a TMGI whose START is in doubt.
        """
        self._stopping = True
        self.wake()
        journal = self.components.journal
        give_up = clock.now() + self._context.timers.patience + _LONGEST_SETTLING
        while self._dependencies.lease.is_held and not self._halted and clock.now() < give_up:
            await asyncio.sleep(0.02)
            if not (self._has_requests_in_flight() or journal.waiters):
                return

    async def stop(self, *, drain: bool) -> None:
        """Stop serving. With `drain`, first store what is known, so that the next leader finds nothing in doubt."""
        self._stopping = True
        self.wake()
        lease = self._dependencies.lease
        try:
            if drain and not self._halted:
                give_up = clock.now() + _LONGEST_DRAIN
                while self._has_unfinished_work() and lease.is_held and clock.now() < give_up:
                    await asyncio.sleep(0.02)
            if lease.is_held:  # The next leader would not post the Events of what this runner has done.
                await self._flush_events()
        finally:
            self.halt()
            try:
                await self.link.close()
                await self._tasks.close()
            finally:
                self._air_log.flush()

    def halt(self) -> None:
        """Decide and write nothing more, from this moment."""
        self._stopping = self._halted = True
        self._deadlines.close()
        self._tasks.cancel()

    async def release_everything(self) -> None:
        """Try to end all bearers of a Bmsc that was removed by force, because nobody will renew or show them."""
        self._stopping = True
        if not self._blocker:
            await self._deletion.release_after_removal(self._may_act_in_realm)
            await self._flush_events()

    def observe(self, resource: Resource) -> None:
        """Take in a new version of the Bmsc, or of one of its pools, bearers or lineups."""
        if resource.kind is not BMSC:
            self._watch_handler.observe(resource, clock.now())
            return
        was_arriving = self.view.is_arriving
        before = self.view.observe(resource)
        writer = stored_writer(resource).runner
        if writer and writer != self.view.writer:
            self._dependencies.on_fenced()
            return
        if before.spec is not resource.spec and isinstance(resource.spec, BmscSpec):
            self._configure()
        elif not writer and self.view.serves:
            self._bmsc_writer.check_for_changes(force=True)
        if was_arriving and not self.view.is_arriving:
            self._dependencies.last_contact.note(clock.now())
            self._time_the_contact()
        self._reset_if_asked()
        self.wake()

    def remove(self, resource: Resource) -> None:
        self._watch_handler.remove(resource, clock.moment())

    def namespace_changed(self, namespace: str) -> None:
        if self._context.forget_policy(namespace):
            self._limits_changed()

    def crds_changed(self) -> None:
        self.view.note_crds(problems.crds_outdated(self._dependencies.lacking_fields()))
        self.index.enqueue_all()  # What was pruned from a status can now be stored.
        self.wake()

    def exposure_changed(self, key: ObjectKey) -> None:
        """Check a bearer's Service and ConfigMap again, because somebody may have changed them."""
        if bearer := self.index.bearers.get(key):
            self._writer.service_sync.check_again(bearer)

    def all_exposures_changed(self) -> None:
        for key in self.index.bearers:
            self.exposure_changed(key)

    def wake(self) -> None:
        """Schedule a step. Any number of calls before it lead to one step."""
        if not self._step_is_due:
            self._step_is_due = True
            self._deadlines.soon(self._step)

    # The link reports these, as its `LinkOwner`.

    def link_changed(self) -> None:
        self.wake()

    def gap_ended(self) -> None:
        self.components.restoration.audit_everything()

    def bmsc_restarted(self) -> None:
        postpone_collections(_URGENT_AFTER_RESTART)
        self.components.restoration.bmsc_restarted(clock.moment())

    def notified(self, notification: GcsNotificationRequest) -> None:
        self.components.notifications.receive(notification, clock.moment())

    def request_ended(self, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None:
        self._dependencies.meter.request_ended(self._context.name, action, outcome, seconds)
        if not isinstance(outcome, UnknownOutcome):
            self.components.notifications.answer_came(clock.now() - seconds)
        if action.allocate:
            self.reconcile_unless_backlog()  # The new TMGIs must go to those who want them now.
            if (
                denies_allocation(outcome)
                and not self.components.tmgi_tracker.all
                and self._bmsc_changeover.may_look_for_another()
            ):
                self.link.look_for_another_host()

    def failed(self, error: BaseException) -> None:
        self._dependencies.on_error(error)

    # The components and the status writers call these.

    def record_event(self, event: KubeEvent) -> None:
        self._event_recorder.add(event)

    def warn(self, problem: Problem) -> None:
        self.record_event(KubeEvent(self.view.resource, problem.reason, problem.message, True))

    def reconciled(self, record: ObjectRecord, seconds_to_ready: float | None) -> None:
        if seconds_to_ready is not None and isinstance(record, Bearer):
            restored = record.last_interruption is not None
            self._dependencies.meter.bearer_ready(self._context.name, seconds_to_ready, restored=restored)
        self._writer.enqueue(record)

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

    def audit_everything(self) -> None:
        self.components.restoration.audit_everything()

    def catch_up(self) -> None:
        """Bring memory up to date with the link and the work queue, as before the Bmsc's status is rendered."""
        components = self.components
        self._follow_link()
        if not (components.work_queue.is_yielding and components.reconciler.has_backlog):
            components.reconciler.run(clock.moment())
        if self._context.may_send and not components.restoration.is_checking:
            components.dispatcher.fill_journal(self.link)
        self._readiness.update(clock.now(), is_stopping=self._stopping)

    def reconcile_unless_backlog(self) -> None:
        """Reconcile what is due now. A backlog is left to the steps, which work through it in slices."""
        if not self.components.reconciler.has_backlog:
            self.components.reconciler.run(clock.moment())

    def _load(self, members: Iterable[Resource], at: ClockReading) -> None:
        state = own_state(self.view.resource)
        self._context.lose_path(state.get("pathLost", False))
        self.components.tmgi_tracker.note_lifetime(state.get("tmgiLifetime"))
        for resource in sorted(members, key=lambda member: (member.kind is LINEUP, member.created)):
            self._watch_handler.observe(resource, at.now)
        unreadable = UnknownStoredFields()
        unreadable.check_fields(BMSC, self.view.resource.status)
        StateLoader(self.components, unreadable).load(state, at)
        if unreadable.found:
            self.warn(problems.state_skipped(unreadable.found))
        journal_lines = state.get("journal", "").splitlines()
        self._release_all.resume(journal_lines, at.now, is_in_doubt=self.view.records.release_in_doubt)
        self.view.note_crds(problems.crds_outdated(self._dependencies.lacking_fields()))
        if not state:
            self.components.journal.demand_write()

    async def _flush_events(self) -> None:
        await asyncio.wait([self._tasks.spawn("last Events", self._event_recorder.flush())], timeout=1.0)

    def _hooks(self) -> LinkHooks:
        return LinkHooks(
            warn=self.warn,
            renewal=self.components.renewer.harmless_request,
            doubt=self.components.restoration.audit,
            may_change_host=self._bmsc_changeover.may_change_host,
            host_changing=self._bmsc_changeover.host_changing,
            host_changed=self._bmsc_changeover.host_changed,
            clearing_former_host=self._bmsc_changeover.clearing_former_host,
            in_touch=self._dependencies.last_contact.note,
            may_speak=self._out_of_touch.may_speak,
        )

    def _reset_if_asked(self) -> None:
        """Release all TMGIs and start again, if the reset annotation has a value that was never handled."""
        if self._blocker or self._stopping or not self.view.reset_has_changed:
            return
        if not self.view.take_reset():
            self.warn(problems.RESET_REPEATED)
            return
        went_back = (self.view.handled_reset or "").startswith(RESET_AFTER_RESTORE)
        self._irreversible_acts.justify(
            Evidence.STATE_WENT_BACK if went_back else Evidence.RESET_ASKED, f"Bmsc {self._context.name}"
        )
        self._release_all.begin()
        self.components.allocator.discard_in_flight()
        self.components.restoration.reset(clock.moment())

    def _may_act_in_realm(self) -> bool:
        """Return whether we may act for our Origin-Host in the whole realm."""
        around = self._dependencies
        return around.lease.is_held and not around.shares_realm() and not self.view.is_arriving

    def _path_changed(self) -> None:
        if self._context.path_lost:
            self.components.restoration.path_failed()
        self.index.enqueue_all()

    def _configure(self) -> None:
        spec = self.view.resource.spec
        self._context.configure(spec)
        self._time_the_contact()
        self._credentials.follow(spec.tls.secret_name if spec.tls else None)
        self.components.restoration.schedule_periodic_audit(clock.moment())
        self.components.renewer.schedule_oldest_renewal(clock.now())
        if self._connected:
            self.link.configure(spec.link_settings(self._context.name))
        self._limits_changed()

    def _time_the_contact(self) -> None:
        """Apply the rule for being out of touch. The time before `promotion` became Manual does not count."""
        is_manual = self._context.spec.is_manual and not self._blocker
        if not is_manual:
            self.view.set_manual_since(None)
        elif self.view.records.manual_since is None:
            self.view.set_manual_since(clock.wall())
            self._dependencies.last_contact.note(clock.now())
        self._out_of_touch.configure(applies=is_manual and not self.view.is_arriving)

    def _limits_changed(self) -> None:
        self.components.assigner.retry_over_limit()
        self.components.reconciler.count_holdings()
        self._writer.lineups.mark_all_changed()
        self.index.enqueue_all()
        self.wake()

    def _watch_the_clock(self, known_offset: float) -> None:
        """Reconcile everything when the wall clock jumps, because start and stop times are monotonic deadlines."""
        at = clock.moment()
        if abs(at.wall - at.now - known_offset) > _SMALLEST_CLOCK_STEP:
            known_offset = at.wall - at.now
            self.index.enqueue_all()
        self._deadlines.set("clock", at.now + _CLOCK_CHECK_PERIOD, lambda: self._watch_the_clock(known_offset))

    def _step(self) -> None:
        """Reconcile a slice of the work queue, and then send and store whatever is ready."""
        work_queue = self.components.work_queue
        lineups = self._writer.lineups
        if lineups.index.withdrawing:  # These writes leave first, so that the API server works on them meanwhile.
            lineups.write_due(clock.now())
        self._connect()
        self.catch_up()
        self._step_is_due = False
        self._send_due_requests()
        self._handover.update(clock.now(), holds_lease=self._dependencies.lease.is_held)
        self._writer.write_due()
        self._bmsc_writer.check_for_changes()
        if work_queue.is_favouring and not self._is_serving_the_favoured():
            work_queue.stop_favouring()
        if self.components.reconciler.can_continue and not work_queue.is_yielding:
            self.wake()

    def _send_due_requests(self) -> None:
        components = self.components
        lineups = self._writer.lineups
        components.renewer.send_due(self.link, clock.now())  # Renewals go on even without the Lease.
        if self._dependencies.lease.is_held and not self._stopping and not self.view.is_arriving:
            self._release_all.send_due(self.link, lineups)
        if not self._context.may_send or components.restoration.is_checking:
            return
        if not self._release_all.is_pending:
            components.allocator.send_due(
                self.link, clock.moment(), more_is_coming=components.reconciler.more_is_coming
            )
        components.dispatcher.send_due(self.link, lineups, clock.moment())
        components.dispatcher.fill_journal(self.link)

    def _is_serving_the_favoured(self) -> bool:
        components = self.components
        is_asking = (
            components.reconciler.can_continue or components.allocator.in_flight or bool(components.journal.pending)
        )
        return is_asking or self._writer.lineups.is_busy

    def _connect(self) -> None:
        # Our Restart-Counter must be stored before the first message carries it.
        if self._connected or self._blocker or self._stopping or not own_state(self.view.resource):
            return
        self._connected = True
        if not self._release_all.clean:
            self._irreversible_acts.justify(Evidence.NEW_STATE, self._context.spec.origin.host)
        self.link.configure(self._context.spec.link_settings(self._context.name))

    def _follow_link(self) -> None:
        """Act on the state of the link: time a path failure, move a restoration on, and decide whether we may send."""
        link = self.link
        restoration = self.components.restoration
        at = clock.moment()
        self._path.update(at.now, is_reachable=link.reaches_bmsc, is_turned_away=link.is_turned_away)
        can_ask = link.is_up and self._dependencies.lease.is_held
        restoration.advance(at, can_ask=can_ask)
        if not restoration.is_ending_epoch:
            self.view.set_remote(link.remote)
        is_paused = at.now < link.pacing.paused_until
        if is_paused:
            self._deadlines.set_if_sooner("busy", link.pacing.paused_until, self.wake)
        may_send = can_ask and not (is_paused or self._release_all.problem or self._stopping or self.view.is_arriving)
        if link.remote.former_host:
            may_clear = may_send and not restoration.is_checking and self._may_act_in_realm()
            link.former_bmsc_cleanup.allow(may_clear, self.components.tmgi_tracker.longest_lifetime)
        self._set_may_send(may_send)

    def _set_may_send(self, may_send: bool) -> None:
        """Every plan depends on this and on the BM-SC's features, so a change of either enqueues everything."""
        if may_send == self._context.may_send and self.link.remote.features == self._features:
            return
        self._features = self.link.remote.features
        self._context.allow_sending(may_send)
        if not may_send:
            self.components.journal.withdraw_unsent()
        self.index.enqueue_all()

    def _has_requests_in_flight(self) -> bool:
        return (
            self.components.tmgi_tracker.any_in_flight
            or self.components.allocator.in_flight
            or self._release_all.in_flight
        )

    def _is_idle(self) -> bool:
        is_renewing = self.components.renewer.is_busy and self.link.is_up and not self.link.pacing.pause_cause
        return not is_renewing and not self._has_requests_in_flight()

    def _has_unfinished_work(self) -> bool:
        journal = self.components.journal
        is_unstored = self._writer.is_busy or journal.revision > journal.stored_revision or bool(journal.waiters)
        return self._has_requests_in_flight() or self.components.reconciler.has_work or is_unstored
