"""This process's part in one Bmsc: stand by, take its Lease, run its runner, and hand over."""

import asyncio
import contextlib
import logging
import math
import random
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, NAMESPACE, POOL, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.kube.lease import LeaderElector, lease_name
from mbms_operator.manager.deletion_check import confirm_missing_members
from mbms_operator.manager.duplicate_identity import rival_of, shares_realm
from mbms_operator.manager.etcd_restore import is_asked_since
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.conditions import base_status, summary
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, MetricsRecorder
from mbms_operator.reconcile.runner import BmscRunner, RunnerDependencies
from mbms_operator.reconcile.store.bmsc_status import own_state, stored_writer
from mbms_operator.reconcile.store.event_recorder import REFILL_SECONDS
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)

_HEALTHY_AFTER = 60.0
_LONGEST_CATCH_UP = 30.0
"""A BM-SC that is away, or a stream of changes, must not hold up a rollout."""


@dataclass(frozen=True)
class ManagerOptions:
    namespace: str
    identity: str
    lease_duration: float = 15.0
    hold_time: float = 900.0
    services: bool = True
    """Whether we may keep Services and ConfigMaps for bearers."""


@dataclass(frozen=True)
class SupervisorDependencies:
    """What all tenures of a process have in common."""

    options: ManagerOptions
    api: ApiCaller
    cache: ObjectCache
    cluster: ClusterClient
    network: PeerDialer
    meter: MetricsRecorder
    members: Callable[[str], Iterable[Resource]]
    lacking_fields: Callable[[], Mapping[str, Collection[str]]]


class BmscSupervisor:
    def __init__(self, bmsc: Resource, shared: SupervisorDependencies) -> None:
        self.uid = bmsc.uid
        self.runner: BmscRunner | None = None
        self._key = bmsc.key
        self._shared = shared
        options = shared.options
        key = ObjectKey(options.namespace, lease_name(bmsc.key.name))
        self.elector = LeaderElector(shared.api, key, options.identity, options.lease_duration)
        self._blocker: Problem | None = None
        self._ending = asyncio.Event()
        self._interrupted = asyncio.Event()
        self._crashed_at = self._said_at = -math.inf
        self._leading_since = math.inf
        self._began = clock.wall()

    @property
    def is_served(self) -> bool:
        """Whether status can be believed: another replica keeps it, or we have checked it against the BM-SC."""
        if self._leading_since == math.inf:
            return self.elector.saw_living_holder
        return bool(self.runner and self.runner.has_caught_up) or clock.now() > self._leading_since + _LONGEST_CATCH_UP

    @property
    def is_healthy(self) -> bool:
        return clock.now() > self._crashed_at + _HEALTHY_AFTER

    def end(self) -> None:
        self._ending.set()
        self._interrupted.set()

    def check_rivals(self) -> None:
        if self.runner and (bmsc := self._bmsc()) and rival_of(bmsc, self._shared.cache) != self._blocker:
            self._interrupted.set()

    def load_again(self) -> None:
        """Replace the runner, if there is one, by another that reads what is stored."""
        if self.runner:
            self._abort()

    async def run(self, predecessor: asyncio.Task[None] | None) -> None:
        if predecessor:
            await asyncio.wait([predecessor])
        while not self._ending.is_set():
            async with asyncio.TaskGroup() as group:
                race = [
                    group.create_task(it) for it in (self.elector.acquire(self._lease_refused), self._ending.wait())
                ]
                await asyncio.wait(race, return_when=asyncio.FIRST_COMPLETED)
                for task in race:
                    task.cancel()
            if not self._ending.is_set():
                log.info("Leading Bmsc %s", self._key)
                self._leading_since = clock.now()
                await self._lead()
        await self.elector.release(delete=self._bmsc() is None)

    def _bmsc(self) -> Resource | None:
        bmsc = self._shared.cache.get(BMSC, self._key)
        return bmsc if bmsc and bmsc.uid == self.uid else None

    async def _lead(self) -> None:
        keeping = asyncio.create_task(self.elector.keep(self._shared.options.hold_time, self._lease_changed))
        keeping.add_done_callback(lambda _: self._interrupted.set())
        failures = 0
        try:
            while not keeping.done() and not self._ending.is_set():
                self._interrupted.clear()
                began = clock.now()
                try:
                    await self._serve()
                except ApiError as error:
                    log.warning("Cannot take over Bmsc %s yet: %s", self._key, error)
                    if error.is_refusal:
                        await self._say_refused("status", error)
                except Exception as error:
                    self._crashed(error)
                failures = failures + 1 if clock.now() < began + _HEALTHY_AFTER else 1
                if not keeping.done():
                    await wait_for_event(self._ending, backoff(failures, 0.2, 5.0))
            if keeping.done():
                log.warning("Standing by for Bmsc %s: %s", self._key, keeping.result())
        finally:
            keeping.cancel()

    async def _serve(self) -> None:
        shared = self._shared
        writer_id = f"{shared.options.identity}/{random.getrandbits(24):06x}"
        if not self.elector.is_held or not await self._take_state(writer_id):
            return
        # Statuses are read after the journal is ours, so no entry can have left it unseen.
        for kind in (BMSC, NAMESPACE, POOL, BEARER):
            await shared.cache.resync(kind)
        with contextlib.suppress(ApiError):  # Its CRD or our role may be missing, which the watch reports.
            await shared.cache.resync(LINEUP)
        await confirm_missing_members(shared.cache, shared.members(self._key.name))
        bmsc = self._bmsc()
        if not bmsc or stored_writer(bmsc).runner not in ("", writer_id) or self._interrupted.is_set():
            return
        self._blocker = rival_of(bmsc, shared.cache)
        around = RunnerDependencies(
            shared.cluster,
            self.elector,
            shared.network,
            shared.meter,
            self._fenced,
            self._crashed,
            lambda: shares_realm(bmsc, shared.cache),
            shared.options.hold_time,
            shared.lacking_fields,
        )
        runner = self.runner = BmscRunner(bmsc, writer_id, around, self._blocker)
        drain = False
        try:
            runner.start(shared.members(self._key.name))
            await self._interrupted.wait()
            if not self._bmsc():
                await runner.release_everything()
            drain = self._bmsc() is not None
        finally:
            try:
                await runner.stop(drain=drain)
            finally:
                self.runner = None

    async def _take_state(self, writer_id: str) -> bool:
        """One write moves the Bmsc's version, which fails any journal write of an earlier leader."""
        shared = self._shared
        await shared.cache.refresh(BMSC, self._key)
        if not (bmsc := self._bmsc()):
            return False
        stored = bmsc.status
        if not isinstance(bmsc.spec, BmscSpec):
            status = stored | base_status(bmsc.generation, summary(problems.invalid_spec(bmsc.spec.message)), stored)
            if status != stored:
                await shared.cluster.write_status(bmsc, status)
            return False
        if state := own_state(bmsc):
            is_unrecorded = self._has_unrecorded_reset(bmsc)
            writer = replace(stored_writer(bmsc), runner=writer_id).with_reset(bmsc.reset if is_unrecorded else None)
            await shared.cluster.write_status(bmsc, stored | {"state": state | {"writer": str(writer)}})
            if is_unrecorded:
                await self._warn(bmsc, problems.RESET_UNRECORDED)
        return True

    def _has_unrecorded_reset(self, bmsc: Resource) -> bool:
        """Return whether the reset annotation may have been acted on, though no record says so.

        28eeb39 drops `lastHandledReset`, and its CRD prunes that field from what c1872a7 writes.
        """
        if not bmsc.reset or stored_writer(bmsc).has_records or "lastHandledReset" in bmsc.status:
            return False
        return not is_asked_since(bmsc.reset, self._began)

    async def _warn(self, bmsc: Resource, problem: Problem) -> None:
        log.warning("Bmsc %s: %s: %s", bmsc.key, problem.reason, problem.message)
        await self._post_warning(bmsc, problem)

    async def _post_warning(self, bmsc: Resource, problem: Problem) -> None:
        with contextlib.suppress(ApiError):
            await self._shared.cluster.announce(KubeEvent(bmsc, problem.reason, problem.message, True))

    async def _lease_refused(self, error: ApiError) -> None:
        await self._say_refused("Lease", error)

    async def _say_refused(self, what: str, error: ApiError) -> None:
        """As an Event. Status is not ours to write without the Lease."""
        if (bmsc := self._bmsc()) and clock.now() > self._said_at + REFILL_SECONDS:
            self._said_at = clock.now()
            await self._post_warning(bmsc, problems.write_refused(what, error))

    def _lease_changed(self) -> None:
        if self.runner:
            self.runner.wake()

    def _fenced(self) -> None:
        log.warning("Another runner has taken the state of Bmsc %s", self._key)
        self._abort()

    def _crashed(self, error: BaseException) -> None:
        log.error("The runner of Bmsc %s failed, and starts again from what is stored", self._key, exc_info=error)
        self._crashed_at = clock.now()
        self._abort()

    def _abort(self) -> None:
        self._interrupted.set()
        if self.runner:
            self.runner.halt()
