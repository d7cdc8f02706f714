"""Storing the finalizers, the status and the Services of a standby's pools, bearers and lineups.

The `StandbyRunner` passes on each watch event. Nothing is held in memory that the objects do not show, so each pass
renders a status from the object alone. Lineups go first, because senders must let go of their ports.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import BEARER, LINEUP, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason, Trait, reasons_with
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, LeaderLease
from mbms_operator.reconcile.standby.kept_status import has_records, held_lines, revealed, to_keep
from mbms_operator.reconcile.standby.member_status import bearer_status, lineup_status, pool_status, spec_problem
from mbms_operator.reconcile.store.bearer_status import ServiceStatus, read_service
from mbms_operator.reconcile.store.write_queue import CONCURRENT_WRITES
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_NEVER_SERVED = reasons_with(Trait.NO_FINALIZER)
_LINEUP_GATHERING = 0.5
"""A lineup counts all bearers of its namespace, so it follows their changes only after this many seconds."""
_LEASE_POLL = 0.25
_SERVICE_RETRY = 30.0
_PASSES_BETWEEN_PAUSES = 32

_Ref = tuple[Kind, ObjectKey]


@dataclass(frozen=True)
class RecordHandling:
    """What a standby does with the TMGIs and flows that its objects' status records."""

    kept_under: int | None
    """The records are kept out of sight under this Restart-Counter. With None, they are dropped."""
    is_source: bool = False
    """A move is taking the records away, and senders may use the ports until it has. So no status changes."""
    is_target: bool = False
    """The command `move` is writing the records, so only lineups and new objects get a status."""


class StandbyMemberWriter:
    """Works through a queue of the objects that may need a write, with a fixed number of workers."""

    def __init__(
        self,
        context: BmscContext,
        handling: RecordHandling,
        cluster: ClusterClient,
        lease: LeaderLease,
        deadlines: DeadlineTimers,
        record_orphans: Callable[[list[str]], Awaitable[None]],
    ) -> None:
        """`record_orphans` stores on the Bmsc what a deleted object held, so that a resumed Bmsc releases it."""
        self._context = context
        self._handling = handling
        self._cluster = cluster
        self._lease = lease
        self._deadlines = deadlines
        self._record_orphans = record_orphans
        self._members: dict[Kind, dict[str, dict[str, Resource]]] = {LINEUP: {}, POOL: {}, BEARER: {}}
        """The objects of each kind, by namespace and then by name."""
        self._queues: dict[Kind, dict[ObjectKey, None]] = {kind: {} for kind in self._members}
        self._writing: dict[_Ref, bool] = {}
        """The objects in a pass. A value is True if the object has changed meanwhile."""
        self._failures: dict[_Ref, int] = {}
        self._synced_services: dict[ObjectKey, ServiceStatus] = {}
        """The bearers whose Service was written since their spec or that Service last changed."""
        self._has_work = asyncio.Event()

    @property
    def is_busy(self) -> bool:
        return bool(self._writing) or any(self._queues.values())

    def start(self, tasks: BackgroundTasks) -> None:
        for _ in range(CONCURRENT_WRITES):
            tasks.spawn("standby's status writer", self._work())

    def observe(self, member: Resource) -> None:
        by_name = self._members[member.kind].setdefault(member.key.namespace, {})
        before = by_name.get(member.key.name)
        by_name[member.key.name] = member
        if member.kind is BEARER and (not before or member.asks_anew(before) or member.labels != before.labels):
            self._bearer_changed(member.key)
        self._enqueue(member.kind, member.key)

    def remove(self, member: Resource) -> None:
        by_namespace = self._members[member.kind]
        by_name = by_namespace.get(member.key.namespace, {})
        by_name.pop(member.key.name, None)
        if not by_name:
            by_namespace.pop(member.key.namespace, None)
        self._failures.pop((member.kind, member.key), None)
        if member.kind is BEARER:
            self._bearer_changed(member.key)

    def enqueue_all(self, namespace: str | None = None) -> None:
        """Look at all objects again, or at those of one namespace."""
        for kind, by_namespace in self._members.items():
            for name in by_namespace if namespace is None else [namespace]:
                self._enqueue_namespace(kind, name)

    def check_service(self, key: ObjectKey) -> None:
        if self._synced_services.pop(key, None):
            self._enqueue(BEARER, key)

    def check_all_services(self) -> None:
        for key in list(self._synced_services):
            self.check_service(key)

    def _bearer_changed(self, key: ObjectKey) -> None:
        self._synced_services.pop(key, None)
        if key.namespace in self._members[LINEUP]:
            enqueue_lineups = partial(self._enqueue_namespace, LINEUP, key.namespace)
            self._deadlines.set_if_sooner(("lineups", key.namespace), clock.now() + _LINEUP_GATHERING, enqueue_lineups)

    def _enqueue_namespace(self, kind: Kind, namespace: str) -> None:
        for member in self._members[kind].get(namespace, {}).values():
            self._enqueue(kind, member.key)

    def _enqueue(self, kind: Kind, key: ObjectKey) -> None:
        if (kind, key) in self._writing:
            self._writing[kind, key] = True
        else:
            self._queues[kind][key] = None
            self._has_work.set()

    async def _work(self) -> None:
        passes = 0
        while True:
            await self._has_work.wait()
            kind = next((kind for kind, queue in self._queues.items() if queue), None)
            if not kind:
                self._has_work.clear()
            elif not self._lease.is_held:
                await asyncio.sleep(_LEASE_POLL)
            else:
                key, _ = self._queues[kind].popitem()
                await self._attempt(kind, key)
                passes += 1
                if passes % _PASSES_BETWEEN_PAUSES == 0:
                    await asyncio.sleep(0)  # A long run of unchanged objects must not starve the Lease's renewal.

    async def _attempt(self, kind: Kind, key: ObjectKey) -> None:
        if not (member := self._members[kind].get(key.namespace, {}).get(key.name)):
            return
        self._writing[kind, key] = False
        try:
            await self._write(member)
            self._failures.pop((kind, key), None)
        except ApiError as error:
            if not error.is_stale:
                log_setback(log, error, "Cannot write %s %s", kind.name, key, extra=self._context.about(member))
            self._retry_later(kind, key)
        finally:
            has_changed = self._writing.pop((kind, key))
        if has_changed:
            self._enqueue(kind, key)

    def _retry_later(self, kind: Kind, key: ObjectKey) -> None:
        failures = self._failures.get((kind, key), 0) + 1
        self._failures[kind, key] = failures
        self._deadlines.set((kind, key), clock.now() + backoff(failures, 0.25, 30.0), partial(self._enqueue, kind, key))

    async def _write(self, member: Resource) -> None:
        """Make the object's next write. That write brings a new version of the object, and so another pass."""
        problem = spec_problem(member, self._context.policy(member.key.namespace))
        will_be_served = not problem or problem.reason not in _NEVER_SERVED
        stored = member.status
        if member.kind is not LINEUP and will_be_served and not (member.is_protected or member.deleting):
            await self._cluster.write_finalizers(member, [*member.finalizers, FINALIZER])
        elif member.deleting and member.is_protected:
            await self._finish_deletion(member, stored)
        elif not self._is_left_to_the_move(member, stored):
            status = await self._render(member, problem, stored)
            if status != stored:
                await self._cluster.write_status(member, status)

    def _is_left_to_the_move(self, member: Resource, stored: Json) -> bool:
        if "conditions" not in stored:
            return False
        return self._handling.is_source or (self._handling.is_target and member.kind is not LINEUP)

    async def _render(self, member: Resource, problem: Problem | None, stored: Json) -> Json:
        name = self._context.name
        if member.kind is LINEUP:
            return lineup_status(member, name, problem, self._members[BEARER].get(member.key.namespace, {}).values())
        counter = self._handling.kept_under
        kept = None if counter is None else to_keep(stored, counter)
        if member.kind is POOL:
            return pool_status(member, name, problem, kept)
        return bearer_status(member, name, problem, kept, await self._sync_service(member, stored))

    async def _finish_deletion(self, member: Resource, stored: Json) -> None:
        handling = self._handling
        if (handling.is_source or handling.is_target) and has_records(stored):
            return  # Whichever end becomes active takes the object off air.
        if handling.kept_under is not None and (lines := held_lines(revealed(stored, handling.kept_under))):
            await self._record_orphans(lines)
        if member.kind is BEARER:
            await self._sync_service(member, stored)
        await self._cluster.write_finalizers(member, [name for name in member.finalizers if name != FINALIZER])

    async def _sync_service(self, bearer: Resource, stored: Json) -> ServiceStatus | None:
        """Give the bearer a Service without endpoints and an empty ConfigMap, so that the pods that use them start."""
        existing = self._synced_services.get(bearer.key) or read_service(stored)
        if not isinstance(bearer.spec, DesiredBearer) and not bearer.deleting:
            return existing
        spec = None if bearer.deleting else bearer.spec.service
        name = (spec.name or bearer.key.name) if spec else None
        if bearer.key in self._synced_services and existing and existing.name == name:
            return existing
        try:
            if existing and existing.name != name:
                await self._cluster.withdraw(bearer, existing.name)
            if not spec or not name:
                return None
            service = ServiceStatus(name, await self._cluster.expose(bearer, name, spec, {}))
        except ApiError as error:
            if not error.is_refusal:
                raise
            problem = Problem.of(Reason.SERVICE_FAILED, f"The API server did not take it: {error}")
            return ServiceStatus(name, problem) if name else None
        self._synced_services[bearer.key] = service
        if service.problem and not service.problem.final:
            retry_at = clock.now() + _SERVICE_RETRY
            self._deadlines.set(("service", bearer.key), retry_at, partial(self.check_service, bearer.key))
        return service
