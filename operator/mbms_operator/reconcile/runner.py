"""The runner of one Bmsc: the only one to talk to its BM-SC and to write its objects' status.

Watch events, answers, notifications and timers only change the ledger and mark what they touched.
One step then reconciles what was marked, and sends and stores whatever has become ready.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import BMSC, Key
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action, Notification
from mbms_operator.mb2.outcome import Outcome
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.route import Network
from mbms_operator.mb2.values import ALL_FEATURES
from mbms_operator.reconcile import condemn, exposure, journal, problems
from mbms_operator.reconcile.allocation import Allocator
from mbms_operator.reconcile.announcer import Announcer
from mbms_operator.reconcile.answers import Answers
from mbms_operator.reconcile.audit import Audit
from mbms_operator.reconcile.bearers import reconcile_bearer, stop_strays
from mbms_operator.reconcile.bmsc_status import BmscView, BmscWriter, own_state, stored_remote
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.credentials import CredentialKeeper
from mbms_operator.reconcile.dispatch import Dispatcher
from mbms_operator.reconcile.epoch import Epoch
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.membership import Membership
from mbms_operator.reconcile.notices import Notices
from mbms_operator.reconcile.plan import Facts
from mbms_operator.reconcile.pools import reconcile_pool
from mbms_operator.reconcile.ports import Announcement, Cluster, Lease, Meter
from mbms_operator.reconcile.records import Bearer, Fate
from mbms_operator.reconcile.recovery import Recovery
from mbms_operator.reconcile.renewal import Renewal
from mbms_operator.reconcile.reset import Reset
from mbms_operator.reconcile.restoration import Restoration
from mbms_operator.reconcile.tenancy import Policy
from mbms_operator.reconcile.writer import Writer
from mbms_operator.support import clock
from mbms_operator.support.deadlines import Deadlines
from mbms_operator.support.tasks import Tasks
from mbms_operator.support.text import name_some

log = logging.getLogger(__name__)

_LONGEST_DRAIN = 5.0


@dataclass(frozen=True)
class Surroundings:
    cluster: Cluster
    lease: Lease
    network: Network
    meter: Meter
    on_fenced: Callable[[], None]
    """Another runner has taken the Bmsc's state."""
    on_error: Callable[[BaseException], None]


class Runner:
    def __init__(self, bmsc: Resource, writer_id: str, around: Surroundings, blocker: Problem | None = None) -> None:
        """With a `blocker` it keeps off the BM-SC, and only says why nothing is served."""
        spec: BmscSpec = bmsc.spec
        status, state = bmsc.status, own_state(bmsc)
        self._around = around
        self._blocker = blocker
        self._stopping = self._halted = self._step_is_due = False
        self._policies: dict[str, Policy] = {}
        self._tasks = Tasks(self.failed)
        # The counter starts from the clock, so that it rises even across a rebuilt cluster (5.6.2).
        own_counter = state.get("ownRestartCounter") or int(clock.wall()) % 2**32
        self.view = BmscView(bmsc, writer_id, own_counter, status.get("restarts", 0), status.get("lastRestartTime"))
        self.view.serves = blocker is None
        self._announcer = Announcer(around.cluster, lambda: self.view.resource, lambda: self._writer.is_busy)
        remote, epoch = stored_remote(status, state), Epoch(state.get("epoch"))
        ledger = self.ledger = Ledger(
            bmsc.key.name, spec, epoch, remote, Deadlines(self.failed), self.wake, self._announcer.add
        )
        ledger.longest_lifetime, ledger.path_lost = state.get("tmgiLifetime"), state.get("pathLost", False)
        self.link = Link(spec.link_settings(), own_counter, remote, self, around.network)
        self._features = remote.features
        self._audit = Audit(ledger)
        self._renewal = Renewal(ledger, self._audit.tmgi_confirmed)
        self._allocator = Allocator(ledger, self._renewal, self._policy)
        self._notices = Notices(ledger, self._renewal, self._audit)
        self._dispatcher = Dispatcher(ledger, Answers(ledger, self._renewal, self._audit), self._notices)
        self._restoration = Restoration(ledger, self.view, self._renewal, self._audit, self._announcer.add)
        in_doubt = journal.RELEASE_ALL in state.get("journal", "").splitlines()
        self._reset = Reset(ledger, clean=state.get("clean", False), in_doubt=in_doubt)
        self._writer = Writer(ledger, around.cluster, around.lease, self._tasks, self._reconcile)
        self._members = Membership(ledger, self._allocator, self._writer)
        self._credentials = CredentialKeeper(self.link, around.cluster, self.wake)
        self._bmsc_writer = BmscWriter(self.view, ledger, self.link, around.cluster, around.lease, self._catch_up)
        self._connected = False

    @property
    def has_caught_up(self) -> bool:
        """Whether what is stored is now our own finding, and no longer a predecessor's."""
        problem, shown = self.view.problem, condition(self.view.resource.status, "Ready")
        reason = problem.reason if problem else "Connected"
        if self._step_is_due or reason == "Connecting" or shown.get("reason") != reason:
            return False
        unchecked = self._renewal.is_busy or self._audit.is_busy or self._has_loose_ends()
        return bool(self._blocker) or not unchecked

    def start(self, members: Iterable[Resource]) -> None:
        """`members` are the Bmsc's pools and bearers, read no earlier than the Bmsc itself."""
        ledger, state = self.ledger, own_state(self.view.resource)
        for resource in sorted(members, key=lambda it: (not it.granted_by, it.created)):
            self._members.observe(resource)
        entries = list(journal.parse(state.get("journal", ""), ledger.epoch.start))
        for entry in Recovery(ledger, new_state=not state).load(entries):
            self._dispatcher.repeat(entry)
        self._restoration.loaded()
        if not state:
            ledger.journal.demand_write()
        self._tasks.spawn("Bmsc status", self._bmsc_writer.run())
        self._tasks.spawn("Events", self._announcer.run())
        if not self._blocker:
            self._tasks.spawn("TLS credentials", self._credentials.run())
        self._configure()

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
        self.ledger.deadlines.close()
        self._tasks.cancel()

    async def release_everything(self) -> None:
        """The Bmsc was removed by force. Nobody will renew or show its bearers, so try to end them."""
        self._stopping = True
        if self.ledger.holdings and self._around.lease.is_held and self.link.is_up:
            ended = asyncio.Event()
            self.link.send(Action(release_all=True), lambda _: ended.set())
            await ended.wait()

    def observe(self, resource: Resource) -> None:
        if resource.kind is not BMSC:
            self._members.observe(resource)
            return
        before, self.view.resource = self.view.resource, resource
        writer = own_state(resource).get("writer")
        if writer and writer != self.view.writer:
            self._around.on_fenced()
        elif before.generation != resource.generation and isinstance(resource.spec, BmscSpec):
            self._configure()
        elif not writer and self.view.serves:
            self._bmsc_writer.look(force=True)
        self.wake()

    def remove(self, resource: Resource) -> None:
        self._members.remove(resource)

    def namespace_changed(self, namespace: str) -> None:
        if self._policies.pop(namespace, None):
            self._allocator.reconsider()
            self.ledger.touch_everything()

    def exposure_changed(self, key: Key) -> None:
        if bearer := self.ledger.bearers.get(key):
            exposure.check_again(self.ledger, bearer)

    def wake(self) -> None:
        if not self._step_is_due:
            self._step_is_due = True
            self.ledger.deadlines.soon(self._step)

    # What the link reports

    def link_changed(self) -> None:
        self.wake()

    def gap_ended(self) -> None:
        self._restoration.audit_everything()

    def bmsc_restarted(self) -> None:
        self._restoration.bmsc_restarted()
        self._allocator.start_afresh()

    def notified(self, notification: Notification) -> None:
        self._notices.receive(notification)

    def request_ended(self, action: Action, outcome: Outcome, seconds: float) -> None:
        self._around.meter.request_ended(self.ledger.name, action, outcome, seconds)
        if action.allocate:
            self._reconcile()  # Grants go to those who want them now.

    def failed(self, error: BaseException) -> None:
        self._around.on_error(error)

    def _configure(self) -> None:
        ledger, spec = self.ledger, self.view.resource.spec
        settings = spec.link_settings()
        ledger.spec, ledger.timers = spec, settings.timers
        self._policies = {}
        self._allocator.reconsider()
        self._credentials.follow(spec.tls.secret_name if spec.tls else None)
        self._restoration.schedule_periodic_audit()
        if self._connected:
            self.link.configure(settings)
        ledger.touch_everything()
        self.wake()

    def _policy(self, namespace: str) -> Policy:
        if namespace not in self._policies:
            self._policies[namespace] = Policy(self.ledger.spec, self._around.cluster.namespace_labels(namespace))
        return self._policies[namespace]

    def _step(self) -> None:
        link = self.link
        # Our Restart-Counter must be stored before the first message carries it.
        if not self._connected and not self._blocker and not self._stopping and own_state(self.view.resource):
            self._connected = True
            link.configure(self.ledger.spec.link_settings())
        self._renewal.pump(link)
        if self._around.lease.is_held and not self._stopping:
            self._reset.pump(link)
        self._catch_up()
        self._step_is_due = False
        self._dispatcher.pump(link)
        self._allocator.pump(link)
        self._writer.pump()
        self._bmsc_writer.look()

    def _catch_up(self) -> None:
        self._review_link()
        self._reconcile()
        self._review_bmsc()

    def _review_link(self) -> None:
        ledger, link = self.ledger, self.link
        self._restoration.path_changed(reachable=link.reaches_bmsc)
        if link.remote.features != self._features:
            self._features = link.remote.features
            ledger.touch_everything()
        paused = clock.now() < link.pacing.paused_until
        if paused:
            ledger.deadlines.set_if_sooner("busy", link.pacing.paused_until, self.wake)
        may_send = link.is_up and self._around.lease.is_held and not (paused or self._reset.problem or self._stopping)
        if may_send != ledger.may_send:
            ledger.may_send = may_send
            if not may_send:
                self._dispatcher.withdraw_unsent()
            held_up, ledger.held_up = ledger.held_up, {}
            ledger.touch_each(held_up)
            for holding in ledger.holdings.values():
                ledger.touch_holding(holding)

    def _reconcile(self) -> None:
        ledger = self.ledger
        while ledger.dirty_bearers or ledger.dirty_pools or ledger.dirty_holdings or ledger.freed_tmgis:
            if ledger.freed_tmgis:
                ledger.freed_tmgis = False
                self._allocator.reconsider()
            self._reconcile_bearers()
            pools, ledger.dirty_pools = ledger.dirty_pools, {}
            for pool in pools:
                reconcile_pool(ledger, self._allocator, self._policy(pool.key.namespace), pool)
                if pool.record:
                    self._writer.mark(pool.record)
            if not ledger.dirty_bearers:  # Whether a condemned TMGI can go depends on its bearers' last word.
                holdings, ledger.dirty_holdings = ledger.dirty_holdings, {}
                for holding in holdings:
                    (stop_strays if holding.fate is Fate.HELD else condemn.review)(ledger, holding)

    def _reconcile_bearers(self) -> None:
        ledger, now, wall = self.ledger, clock.now(), clock.wall()
        features = ALL_FEATURES if ledger.remote.features is None else ledger.remote.features
        # Where two want one area, the one that had it wins.
        for bearer in sorted(ledger.dirty_bearers, key=lambda it: (it.applied is None, it.priority)):
            reconcile_bearer(
                ledger,
                self._allocator,
                Facts(now, wall, features, self._policy(bearer.key.namespace)),
                bearer,
            )
            del ledger.dirty_bearers[bearer]
            self._time_readiness(bearer, now)
            self._writer.mark(bearer)

    def _time_readiness(self, bearer: Bearer, now: float) -> None:
        if not bearer.flow:
            bearer.unready_since = (bearer.unready_since or now) if bearer.problem else None
        elif bearer.unready_since is not None and not bearer.problem:
            restored = bearer.last_interruption is not None
            self._around.meter.bearer_ready(self.ledger.name, now - bearer.unready_since, restored=restored)
            bearer.unready_since = None

    def _review_bmsc(self) -> None:
        view, link = self.view, self.link
        view.clean, view.tls_problem = self._reset.clean, self._credentials.problem
        without_credentials = None if link.routes.any_open or link.tls else view.tls_problem
        problem = self._blocker or without_credentials or link.problem or self._reset.problem
        if not isinstance(view.resource.spec, BmscSpec):
            problem = problems.invalid_spec(view.resource.spec.message)
        if view.resource.deleting:
            problem = self._why_not_deleted()
            view.finished = problem is None
        elif bool(problem) != bool(view.problem) and not self._stopping:
            if not problem:
                self._announcer.add(
                    Announcement(view.resource, "Connected", f"Connected to {link.remote.host}.", False)
                )
            elif problem.reason != "Connecting":
                self._announcer.add(Announcement(view.resource, problem.reason, problem.message, True))
        if not self._stopping:
            view.problem = problem or (problems.RELEASING if view.resource.deleting else None)

    def _why_not_deleted(self) -> Problem | None:
        ledger = self.ledger
        pools = [f"TmgiPool {pool.key}" for pool in ledger.pools.values() if pool.record]
        if pools or ledger.bearers:
            return problems.in_use(name_some([*pools, *(f"MbmsBearer {key}" for key in ledger.bearers)]))
        for holding in ledger.holdings.values():
            if holding.flows:
                return problems.RELEASING if ledger.may_send else problems.DELETION_BLOCKED
            if ledger.may_send and holding.sentence and holding.sentence.owed and not holding.sentence.entry.failures:
                return problems.RELEASING
        return None

    def _has_loose_ends(self) -> bool:
        ledger = self.ledger
        in_flight = ledger.quarantine.any_in_flight or self._allocator.in_flight or self._reset.in_flight
        unstored = self._writer.is_busy or ledger.journal.revision > ledger.journal.stored_revision
        return in_flight or unstored or any(entry.awaited_writes for entry in ledger.journal.entries)
