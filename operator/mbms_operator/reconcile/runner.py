"""The runner of one Bmsc: the only one to talk to its BM-SC and to write its objects' status.

Watch events, answers, notifications and timers go to the owner of the state that they concern, which puts what they
touched on the agenda. One step then reviews that, and sends and stores whatever has become ready.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import BMSC, LINEUP, Key
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link import Hooks, Link
from mbms_operator.mb2.messages import Action, Notification
from mbms_operator.mb2.outcome import Outcome, Unknown
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.rotation import CredentialKeeper
from mbms_operator.mb2.route import Network
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.history import History
from mbms_operator.reconcile.bearer.records import Bearer, Record
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.ports import Announcement, ApiError, Cluster, Lease, Meter
from mbms_operator.reconcile.requests.reset import Reset
from mbms_operator.reconcile.store.announcer import Announcer
from mbms_operator.reconcile.store.arrivals import Arrivals
from mbms_operator.reconcile.store.bmsc_status import BmscView, BmscWriter, own_state, stored_remote
from mbms_operator.reconcile.store.recovery import Recovery
from mbms_operator.reconcile.store.writer import Writer
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.wiring import Parts
from mbms_operator.support import clock
from mbms_operator.support.deadlines import Deadlines
from mbms_operator.support.tasks import Tasks
from mbms_operator.support.text import name_some

log = logging.getLogger(__name__)

_LONGEST_DRAIN, _TIME_TO_SEND = 5.0, 0.002
_CLOCK_CHECK, _CLOCK_STEP = 5.0, 1.0


@dataclass(frozen=True)
class Surroundings:
    cluster: Cluster
    lease: Lease
    network: Network
    meter: Meter
    on_fenced: Callable[[], None]
    """Another runner has taken the Bmsc's state."""
    on_error: Callable[[BaseException], None]
    shares_realm: Callable[[], bool] = lambda: False
    """Whether another Bmsc has our origin in the realm, so that its BM-SC would take us for that one."""


class Runner:
    def __init__(self, bmsc: Resource, writer_id: str, around: Surroundings, blocker: Problem | None = None) -> None:
        """With a `blocker` it keeps off the BM-SC, and only says why nothing is served."""
        spec: BmscSpec = bmsc.spec
        status, state, at = bmsc.status, own_state(bmsc), clock.moment()
        self._around = around
        self._blocker = blocker
        self._stopping = self._halted = self._step_is_due = self._connected = False
        self._tasks = Tasks(self.failed)
        self._deadlines = deadlines = Deadlines(self.failed)
        # The counter starts from the clock, so that it rises even across a rebuilt cluster (5.6.2).
        own_counter = state.get("ownRestartCounter") or int(at.wall) % 2**32
        counts = status.get("restarts", 0), status.get("lastRestartTime")
        self.view = BmscView(bmsc, writer_id, own_counter, *counts, serves=blocker is None)
        self._announcer = Announcer(around.cluster, lambda: self.view.resource, lambda: self._writer.is_busy)
        self._terms = terms = Terms(bmsc.key.name, spec, stored_remote(status, state), around.cluster.namespace_labels)
        self._features = terms.remote.features
        epoch, announce = Epoch(state.get("epoch"), at.wall), self._announcer.add
        history = History(at.now + terms.timers.quarantine if state else at.now)
        reports = announce, self._warn, self._reviewed, lambda bearer: self._writer.lineups.lose(bearer)
        self.parts = parts = Parts(terms, epoch, history, deadlines, self.wake, *reports)
        self.ledger = parts.members
        hooks = Hooks(self._warn, parts.renewal.of_any_one, parts.restoration.audit, self._may_change_host)
        self.link = Link(spec.link_settings(), own_counter, terms.remote, self, around.network, hooks)
        self._reset = Reset(terms, parts.journal, deadlines, self.wake, self.gap_ended, clean=state.get("clean", False))
        self._writer: Writer = Writer(parts, around.cluster, around.lease, self._tasks, self._review, announce)
        self._arrivals = Arrivals(parts, self._writer)
        self._credentials = CredentialKeeper(self.link, around.cluster.read_credentials, ApiError, self.wake)
        self._bmsc_writer = BmscWriter(
            self.view, parts, self.link, around.cluster, around.lease, self._catch_up, self._warn
        )

    @property
    def has_caught_up(self) -> bool:
        """Whether what is stored is now our own finding, and no longer a predecessor's."""
        problem, shown = self.view.problem, condition(self.view.resource.status, "Ready")
        reason = problem.reason if problem else "Connected"
        if self._step_is_due or reason == "Connecting" or shown.get("reason") != reason:
            return False
        unchecked = self.parts.renewal.is_busy or self.parts.audit.is_busy or self._has_loose_ends()
        return bool(self._blocker) or not unchecked

    def start(self, members: Iterable[Resource]) -> None:
        """`members` are the Bmsc's pools, bearers and lineups, read no earlier than the Bmsc itself."""
        state, at = own_state(self.view.resource), clock.moment()
        self._terms.lose_path(state.get("pathLost", False))
        self.parts.lives.note_lifetime(state.get("tmgiLifetime"))
        for resource in sorted(members, key=lambda it: (it.kind is LINEUP, it.created)):
            self._arrivals.observe(resource, at.now)
        Recovery(self.parts).load(state, at)
        self._reset.resume(state.get("journal", "").splitlines(), at.now)
        if not state:
            self.parts.journal.demand_write()
        self._watch_the_clock(at.wall - at.now)
        self._tasks.spawn("Bmsc status", self._bmsc_writer.run())
        self._tasks.spawn("Events", self._announcer.run())
        if not self._blocker:
            self._tasks.spawn("TLS credentials", self._credentials.run())
        self._configure()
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
            if drain and self._around.lease.is_held:
                await asyncio.wait([self._tasks.spawn("last Events", self._announcer.flush())], timeout=1.0)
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
        if self.ledger.uses and self._around.lease.is_held and self.link.is_up:
            ended = asyncio.Event()
            self.link.send(Action(release_all=True), lambda _: ended.set())
            await ended.wait()

    def observe(self, resource: Resource) -> None:
        if resource.kind is not BMSC:
            self._arrivals.observe(resource, clock.now())
            return
        before, writer = self.view.observe(resource), own_state(resource).get("writer")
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
        self._arrivals.remove(resource, clock.moment())

    def namespace_changed(self, namespace: str) -> None:
        if self._terms.forget_policy(namespace):
            self._terms_changed()

    def exposure_changed(self, key: Key) -> None:
        if bearer := self.ledger.bearers.get(key):
            self._writer.exposures.check_again(bearer)

    def wake(self) -> None:
        if not self._step_is_due:
            self._step_is_due = True
            self._deadlines.soon(self._step)

    # What the link reports

    def link_changed(self) -> None:
        self.wake()

    def gap_ended(self) -> None:
        self.parts.restoration.audit_everything()

    def bmsc_restarted(self) -> None:
        """The new epoch is stored in one write with the new counter, and before any request."""
        self.view.count_restart(clock.wall())
        self._start_over(problems.BMSC_RESTARTED)

    def notified(self, notification: Notification) -> None:
        self.parts.notices.receive(notification, clock.moment())

    def request_ended(self, action: Action, outcome: Outcome, seconds: float) -> None:
        self._around.meter.request_ended(self._terms.name, action, outcome, seconds)
        if not isinstance(outcome, Unknown):
            self.parts.notices.answer_came(clock.now() - seconds)
        if action.allocate:
            self._review()  # Grants go to those who want them now.

    def failed(self, error: BaseException) -> None:
        self._around.on_error(error)

    def _start_over(self, cause: Problem) -> None:
        parts = self.parts
        if parts.lives.all or not self._reset.clean or cause is problems.RESET:
            self._reset.begin()
        parts.restoration.lose_everything(cause, clock.moment())
        parts.epoch.advance()
        parts.journal.rebase()
        parts.allocator.start_afresh(forsake=self._reset.is_pending)

    def _reset_if_asked(self) -> None:
        if not self._blocker and not self._stopping and self.view.take_reset():
            self._start_over(problems.RESET)

    def _may_change_host(self) -> bool:
        return self._terms.path_lost and self._around.lease.is_held and not self._around.shares_realm()

    def _warn(self, problem: Problem) -> None:
        self._announcer.add(Announcement(self.view.resource, problem.reason, problem.message, True))

    def _reviewed(self, record: Record, took: float | None) -> None:
        if took is not None and isinstance(record, Bearer):
            self._around.meter.bearer_ready(self._terms.name, took, restored=record.last_interruption is not None)
        self._writer.mark(record)

    def _configure(self) -> None:
        spec = self.view.resource.spec
        self._terms.configure(spec)
        self._credentials.follow(spec.tls.secret_name if spec.tls else None)
        self.parts.restoration.schedule_periodic_audit(clock.moment())
        if self._connected:
            self.link.configure(spec.link_settings())
        self._terms_changed()

    def _terms_changed(self) -> None:
        self.parts.supply.reconsider()
        self.parts.review.take_stock()
        self._writer.lineups.review_all()
        self.ledger.review_all()
        self.wake()

    def _watch_the_clock(self, known_offset: float) -> None:
        """Start and stop times are kept as monotonic deadlines, which a step of the wall clock makes wrong."""
        at = clock.moment()
        if abs(at.wall - at.now - known_offset) > _CLOCK_STEP:
            known_offset = at.wall - at.now
            self.ledger.review_all()
        self._deadlines.set("clock", at.now + _CLOCK_CHECK, lambda: self._watch_the_clock(known_offset))

    def _step(self) -> None:
        link, parts = self.link, self.parts
        if self._writer.lineups.withdraw_lost_ports(clock.now()):
            # The write leaves first, so that the API server works on it while we review the lost bearers.
            self._deadlines.set("step", clock.now() + _TIME_TO_SEND, self._step)
            return
        # Our Restart-Counter must be stored before the first message carries it.
        if not self._connected and not self._blocker and not self._stopping and own_state(self.view.resource):
            self._connected = True
            link.configure(self._terms.spec.link_settings())
        parts.renewal.pump(link, clock.now())
        if self._around.lease.is_held and not self._stopping:
            self._reset.pump(link)
        self._catch_up()
        self._step_is_due = False
        if self._terms.may_send:
            if not self._reset.is_pending:
                parts.allocator.pump(link, clock.moment())
            if not self._writer.lineups.holds_back_requests(clock.now()):
                parts.dispatcher.pump(link, clock.moment())
        self._writer.pump()
        self._bmsc_writer.look()

    def _catch_up(self) -> None:
        self._review_link()
        self._review()
        self._review_bmsc()

    def _review(self) -> None:
        self.parts.review.run(clock.moment())

    def _review_link(self) -> None:
        link, at = self.link, clock.moment()
        self.parts.restoration.path_changed(at, reachable=link.reaches_bmsc)
        paused = at.now < link.pacing.paused_until
        if paused:
            self._deadlines.set_if_sooner("busy", link.pacing.paused_until, self.wake)
        may_send = link.is_up and self._around.lease.is_held and not (paused or self._reset.problem or self._stopping)
        if link.remote.former_host:
            link.clearance.allow(may_send and not self._around.shares_realm(), self.parts.lives.longest_lifetime)
        if (may_send, link.remote.features) != (self._terms.may_send, self._features):
            self._features = link.remote.features
            self._terms.allow_sending(may_send)
            if not may_send:
                self.parts.dispatcher.withdraw_unsent()
            self.ledger.review_all()

    def _review_bmsc(self) -> None:
        view, link, tls_problem = self.view, self.link, self._credentials.problem
        without_credentials = None if link.routes.any_open or link.tls else tls_problem
        problem = self._blocker or without_credentials or link.problem or self._reset.problem
        if not isinstance(view.resource.spec, BmscSpec):
            problem = problems.invalid_spec(view.resource.spec.message)
        if deleting := view.resource.deleting:
            problem = self._why_not_deleted()
        elif view.problem and not problem and not self._stopping:
            self._announcer.add(Announcement(view.resource, "Connected", f"Connected to {link.remote.host}.", False))
        elif problem and not view.problem and not self._stopping and problem.reason != "Connecting":
            self._warn(problem)
        shown = view.problem if self._stopping else problem or (problems.RELEASING if deleting else None)
        view.conclude(shown, tls_problem, clean=self._reset.clean, finished=deleting and not problem)

    def _why_not_deleted(self) -> Problem | None:
        ledger = self.ledger
        pools = [f"TmgiPool {pool.key}" for pool in ledger.pools.values() if pool.record]
        if pools or ledger.bearers:
            return problems.in_use(name_some([*pools, *(f"MbmsBearer {key}" for key in ledger.bearers)]))
        if any(use.flows or self.parts.supply.is_being_released(use) for use in ledger.uses.values()):
            return problems.RELEASING if self._terms.may_send else problems.DELETION_BLOCKED
        return None

    def _has_loose_ends(self) -> bool:
        parts, journal = self.parts, self.parts.journal
        in_flight = parts.lives.any_in_flight or parts.allocator.in_flight or self._reset.in_flight
        return in_flight or self._writer.is_busy or journal.revision > journal.stored_revision or bool(journal.waiters)
