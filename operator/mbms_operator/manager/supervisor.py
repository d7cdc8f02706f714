"""Play this replica's part for one Bmsc: stand by, take its Lease, run its runner, and hand over.

The `Manager` starts one `BmscSupervisor` for each Bmsc. A runner loads its state once, and from then on trusts its
memory. So whenever that memory may be wrong, the supervisor replaces the runner with one that loads what is stored.
A change of the Bmsc's role also replaces the runner.
"""

import asyncio
import contextlib
import logging
import math
import random
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, NAMESPACE, POOL, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.api.role import RoleAction
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.crd_comparison import MissingCrdFields
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.kube.lease import LeaderElector, lease_name
from mbms_operator.manager.deletion_check import confirm_missing_members
from mbms_operator.manager.duplicate_identity import duplicate_identity_problem, shares_realm
from mbms_operator.manager.state_claim import StateClaimer
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, MetricsRecorder
from mbms_operator.reconcile.last_contact import LastContact
from mbms_operator.reconcile.runner import BmscRunner, RunnerDependencies
from mbms_operator.reconcile.standby.kept_status import revealed_resource
from mbms_operator.reconcile.standby.runner import StandbyRunner
from mbms_operator.reconcile.store.bmsc_status import own_state, stored_role, stored_writer
from mbms_operator.reconcile.store.event_recorder import REFILL_SECONDS
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import about_bmsc
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)

_HEALTHY_AFTER_SECONDS = 60.0
"""A crash fails the liveness probe for this long, and a runner that lasts this long resets the back-off."""
_MAX_CATCH_UP_SECONDS = 30.0
"""Readiness waits only this long for a runner. An absent BM-SC or a stream of changes must not hold up a rollout."""
_FIRST_RESTART_SECONDS = 0.2
_MAX_RESTART_SECONDS = 5.0


@dataclass(frozen=True)
class ManagerOptions:
    """These are the settings of one replica, from the flags of `mbms-operator run`."""

    namespace: str
    """The operator keeps its Leases and reads Secrets in this namespace."""
    identity: str
    """This replica has this name in Leases and Events."""
    lease_duration: float = 15.0
    """A Lease that was not renewed for this many seconds may be taken by another replica."""
    hold_time: float = 900.0
    """A leader that cannot renew its Lease goes on renewing TMGIs for this many seconds."""
    services: bool = True
    """The operator keeps Services and ConfigMaps for bearers only if this is true."""


class SupervisorOwner(Protocol):
    """A supervisor asks the manager for what it has learned from the whole cluster."""

    def members_of(self, bmsc_name: str) -> Iterable[Resource]:
        """Yield the pools, bearers and lineups that belong to a Bmsc."""

    def missing_crd_fields(self) -> MissingCrdFields:
        """Return the fields that the API server would prune, because its CRDs are outdated."""


@dataclass(frozen=True)
class SupervisorDependencies:
    """All supervisors of a process share these objects."""

    options: ManagerOptions
    api: ApiCaller
    cache: ObjectCache
    cluster: ClusterClient
    dialer: PeerDialer
    metrics: MetricsRecorder
    owner: SupervisorOwner


class BmscSupervisor:
    """Compete for one Bmsc's Lease, and run and restart that Bmsc's runner while this replica leads.

    A supervisor serves one UID. A Bmsc that is created again under the same name gets a new supervisor.
    """

    def __init__(self, bmsc: Resource, dependencies: SupervisorDependencies) -> None:
        options = dependencies.options
        lease_key = ObjectKey(options.namespace, lease_name(bmsc.key.name))
        self._last_contact = LastContact()
        self.elector = LeaderElector(
            dependencies.api,
            lease_key,
            options.identity,
            options.lease_duration,
            about_bmsc(bmsc.key.name),
            self._last_contact.exchange_on_lease,
        )
        self.runner: BmscRunner | None = None
        self.standby_runner: StandbyRunner | None = None
        """This takes the place of `runner` while the Bmsc's role is Standby."""
        self._claimer = StateClaimer(dependencies.cache, dependencies.cluster, self._last_contact, self._members)
        self._uid = bmsc.uid
        self._key = bmsc.key
        self._log_extra = about_bmsc(bmsc.key.name)
        self._dependencies = dependencies
        self._cache = dependencies.cache
        self._cluster = dependencies.cluster
        self._duplicate_problem: Problem | None = None
        """The current runner was started with this problem, which stalls it, if another Bmsc has its identity."""
        self._stop_requested = asyncio.Event()
        self._runner_must_stop = asyncio.Event()
        self._crashed_at = -math.inf
        self._refusal_posted_at = -math.inf
        self._leading_since = math.inf
        self._role_is_changing = False

    @property
    def any_runner(self) -> BmscRunner | StandbyRunner | None:
        return self.runner or self.standby_runner

    @property
    def role(self) -> RoleState:
        """Return the Bmsc's role as it is stored."""
        bmsc = self._bmsc()
        return stored_role(bmsc) if bmsc else RoleState({})

    @property
    def is_served(self) -> bool:
        """Return whether status can be believed: another replica keeps it, or we have checked it against the BM-SC."""
        if self._leading_since == math.inf:
            return self.elector.saw_living_holder
        has_caught_up = bool(self.any_runner and self.any_runner.has_caught_up)
        return has_caught_up or clock.now() > self._leading_since + _MAX_CATCH_UP_SECONDS

    @property
    def is_healthy(self) -> bool:
        """Return whether no runner has crashed recently."""
        return clock.now() > self._crashed_at + _HEALTHY_AFTER_SECONDS

    def request_stop(self) -> None:
        """Make `run` stop the runner, release the Lease and return."""
        self._stop_requested.set()
        self._runner_must_stop.set()

    def check_duplicate_identity(self) -> None:
        """Replace the runner if another Bmsc has begun or ceased to stall this Bmsc with the same identity."""
        bmsc = self._bmsc() if self.any_runner else None
        if bmsc and duplicate_identity_problem(bmsc, self._cache) != self._duplicate_problem:
            self._runner_must_stop.set()

    def check_role_request(self) -> None:
        """Stop the runner if a command has asked for a change of role. The change is made before the next starts."""
        if self.any_runner and self.role.request:
            self._stop_for_role_change()

    def load_again(self) -> None:
        """Replace the runner, if there is one, with a new runner that loads what is stored."""
        if self.runner:
            self._abort_runner()

    async def run(self, predecessor: asyncio.Task[None] | None) -> None:
        """Stand by and lead in turn, until a stop is requested.

        `predecessor` runs an earlier supervisor for the same name. It uses the same Lease, so it must end first.
        """
        if predecessor:
            await asyncio.wait([predecessor])
        while not self._stop_requested.is_set():
            await self._stand_by()
            if not self._stop_requested.is_set():
                log.info("Leading Bmsc %s", self._key, extra=self._log_extra)
                self._leading_since = clock.now()
                await self._lead()
        await self.elector.release(delete=self._bmsc() is None)

    def _bmsc(self) -> Resource | None:
        """Return the cached Bmsc, or None if it was deleted or replaced by another of the same name."""
        bmsc = self._cache.get(BMSC, self._key)
        return bmsc if bmsc and bmsc.uid == self._uid else None

    async def _stand_by(self) -> None:
        """Wait until this replica holds the Lease or a stop is requested."""
        async with asyncio.TaskGroup() as group:
            acquiring = group.create_task(self.elector.acquire(self._lease_refused))
            stopping = group.create_task(self._stop_requested.wait())
            await asyncio.wait([acquiring, stopping], return_when=asyncio.FIRST_COMPLETED)
            acquiring.cancel()
            stopping.cancel()

    async def _lead(self) -> None:
        """Renew the Lease and run one runner after another, until the Lease is given up or a stop is requested."""
        renewing = asyncio.create_task(self.elector.keep(self._dependencies.options.hold_time, self._lease_changed))
        renewing.add_done_callback(lambda _: self._runner_must_stop.set())
        short_runs = 0
        try:
            while not renewing.done() and not self._stop_requested.is_set():
                self._runner_must_stop.clear()
                self._role_is_changing = False
                began = clock.now()
                try:
                    await self._take_over_and_run()
                except ApiError as error:
                    log.warning("Cannot take over Bmsc %s yet: %s", self._key, error, extra=self._log_extra)
                    if error.is_refusal:
                        await self._post_refusal("status", error)
                except Exception as error:
                    self._runner_crashed(error)
                if self._role_is_changing:
                    short_runs = 0
                    continue
                short_runs = short_runs + 1 if clock.now() < began + _HEALTHY_AFTER_SECONDS else 1
                if not renewing.done():
                    pause = backoff(short_runs, _FIRST_RESTART_SECONDS, _MAX_RESTART_SECONDS)
                    await wait_for_event(self._stop_requested, pause)
            if renewing.done():
                log.warning("Standing by for Bmsc %s: %s", self._key, renewing.result(), extra=self._log_extra)
        finally:
            renewing.cancel()

    async def _take_over_and_run(self) -> None:
        """Claim the Bmsc's state, bring the cache up to date, and run one runner. Raises ApiError."""
        writer_id = f"{self._dependencies.options.identity}/{random.getrandbits(24):06x}"
        if not self.elector.is_held or not await self._claim_state(writer_id):
            return
        # Statuses are read only after the journal is ours, so no entry can have left the journal unseen.
        await self._resync_cache()
        bmsc = self._bmsc()
        if not bmsc or not isinstance(bmsc.spec, BmscSpec):
            return
        is_claimed_by_another = stored_writer(bmsc).runner not in ("", writer_id)
        if is_claimed_by_another or self._runner_must_stop.is_set():
            return
        if self._claimer.is_change_due(bmsc, writer_id):
            self._stop_for_role_change()
            return
        self._duplicate_problem = duplicate_identity_problem(bmsc, self._cache)
        if stored_role(bmsc).is_standby:
            await self._run_standby(bmsc, writer_id)
        else:
            await self._run_runner(bmsc, writer_id)

    async def _claim_state(self, writer_id: str) -> bool:
        """Claim the state as it is stored now, and return whether a runner can start."""
        await self._cache.refresh(BMSC, self._key)
        if not (bmsc := self._bmsc()):
            return False
        claim = await self._claimer.claim(bmsc, writer_id)
        if claim.event:
            await self._log_and_post(claim.event)
        return claim.may_run

    async def _resync_cache(self) -> None:
        for kind in (BMSC, NAMESPACE, POOL, BEARER):
            await self._cache.resync(kind)
        with contextlib.suppress(ApiError):  # The lineup's CRD or our role may be missing, which the watch reports.
            await self._cache.resync(LINEUP)
        if (bmsc := self._bmsc()) and not stored_role(bmsc).is_standby:
            await confirm_missing_members(self._cache, self._members_to_load(bmsc))

    def _members(self) -> Iterable[Resource]:
        return self._dependencies.owner.members_of(self._key.name)

    def _members_to_load(self, bmsc: Resource) -> list[Resource]:
        """Return the members with the status that they had before any time as a standby."""
        own_counter = own_state(bmsc).get("ownRestartCounter", 0)
        return [revealed_resource(member, own_counter) for member in self._members()]

    async def _run_runner(self, bmsc: Resource, writer_id: str) -> None:
        """Run a new runner until it must stop. If the Bmsc has vanished by then, release all its TMGIs first."""
        runner = BmscRunner(bmsc, writer_id, self._runner_dependencies(bmsc), self._duplicate_problem)
        self.runner = runner
        drain = False
        try:
            self._start_runner(runner, bmsc)
            await self._runner_must_stop.wait()
            if not (current := self._bmsc()):
                await runner.release_everything()
            elif stored_role(current).action == RoleAction.LEAVE:
                await runner.settle()
            drain = self._bmsc() is not None
        finally:
            try:
                await runner.stop(drain=drain)
            finally:
                self.runner = None

    def _start_runner(self, runner: BmscRunner, bmsc: Resource) -> None:
        loaded = self._members_to_load(bmsc)
        runner.start(loaded)
        for as_loaded, as_stored in zip(loaded, self._members(), strict=True):
            if as_loaded is not as_stored:  # The runner must know that the status which it has loaded is not shown.
                runner.observe(as_stored)

    async def _run_standby(self, bmsc: Resource, writer_id: str) -> None:
        standby = StandbyRunner(
            bmsc, writer_id, self._runner_dependencies(bmsc), self._duplicate_problem, self._stop_for_role_change
        )
        self.standby_runner = standby
        try:
            standby.start(self._members())
            await self._runner_must_stop.wait()
        finally:
            self.standby_runner = None
            await standby.stop()

    def _runner_dependencies(self, bmsc: Resource) -> RunnerDependencies:
        return RunnerDependencies(
            cluster=self._cluster,
            lease=self.elector,
            network=self._dependencies.dialer,
            meter=self._dependencies.metrics,
            on_fenced=self._runner_fenced,
            on_error=self._runner_crashed,
            shares_realm=lambda: shares_realm(bmsc, self._cache),
            hold_time=self._dependencies.options.hold_time,
            lacking_fields=self._dependencies.owner.missing_crd_fields,
            last_contact=self._last_contact,
            on_out_of_touch=self._out_of_touch,
        )

    async def _log_and_post(self, event: KubeEvent) -> None:
        log.log(
            logging.WARNING if event.warning else logging.INFO,
            "Bmsc %s: %s: %s",
            self._key,
            event.reason,
            event.message,
            extra=about_bmsc(self._key.name, reason=event.reason),
        )
        await self._post(event)

    async def _post(self, event: KubeEvent) -> None:
        with contextlib.suppress(ApiError):
            await self._cluster.announce(event)

    async def _lease_refused(self, error: ApiError) -> None:
        await self._post_refusal("Lease", error)

    async def _post_refusal(self, what: str, error: ApiError) -> None:
        """Report a refused write in an Event, at a limited rate. Status is not ours to write without the Lease."""
        bmsc = self._bmsc()
        if bmsc and clock.now() > self._refusal_posted_at + REFILL_SECONDS:
            self._refusal_posted_at = clock.now()
            problem = problems.write_refused(what, error)
            await self._post(KubeEvent(bmsc, problem.reason, problem.message, warning=True))

    def _lease_changed(self) -> None:
        if self.runner:
            self.runner.wake()

    def _stop_for_role_change(self) -> None:
        self._role_is_changing = True
        self._runner_must_stop.set()

    def _out_of_touch(self) -> None:
        log.warning("Bmsc %s is out of touch with its BM-SC, and stops dialling", self._key, extra=self._log_extra)
        self._abort_runner()

    def _runner_fenced(self) -> None:
        log.warning("Another runner has taken the state of Bmsc %s", self._key, extra=self._log_extra)
        self._abort_runner()

    def _runner_crashed(self, error: BaseException) -> None:
        log.error(
            "The runner of Bmsc %s failed, and starts again from what is stored",
            self._key,
            exc_info=error,
            extra=self._log_extra,
        )
        self._crashed_at = clock.now()
        self._abort_runner()

    def _abort_runner(self) -> None:
        """Halt the runner at once, because its memory may be wrong, and have it replaced."""
        self._runner_must_stop.set()
        if self.any_runner:
            self.any_runner.halt()
