"""Storing finalizers and status for bearers and pools, the most urgent first.

A write is rendered from memory when its turn comes, so changes that wait together cost one write.
"""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable
from functools import partial

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.model import Json
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Trait, reasons_with
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer, ObjectRecord, Operation, PoolRecord
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.conditions import base_status, summary
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, LeaderLease
from mbms_operator.reconcile.store.bearer_status import write_bearer
from mbms_operator.reconcile.store.fallback_status import bearer_still_holds, pool_still_holds
from mbms_operator.reconcile.store.lineups.writer import LineupWriter
from mbms_operator.reconcile.store.pool_status import write_pool
from mbms_operator.reconcile.store.service_sync import ServiceSync
from mbms_operator.reconcile.store.status_delay import StatusWriteDelay
from mbms_operator.reconcile.store.write_queue import CONCURRENT_WRITES, StatusWriteQueue
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_POOL_PAUSE_PER_TMGI = 0.001
_HANGS_AFTER = 1.0
_WRITTEN_LAST = reasons_with(Trait.STATUS_LAST)
_NEVER_SERVED = reasons_with(Trait.NO_FINALIZER)


class StatusWriter:
    def __init__(
        self,
        components: RunnerComponents,
        cluster: ClusterClient,
        lease: LeaderLease,
        tasks: BackgroundTasks,
        catch_up: Callable[[], None],
        announce: Callable[[KubeEvent], None],
    ) -> None:
        self.queue = StatusWriteQueue(components.deadlines, self._lasted, components.wake)
        self.service_sync = ServiceSync(components, cluster, lease, tasks, self.mark)
        self.lineups = LineupWriter(components, cluster, lease, tasks, self.queue, self._lineup_written, announce)
        self._hold = StatusWriteDelay(components, self.lineups, self.mark)
        self._components = components
        self._journal = components.journal
        self._deadlines = components.deadlines
        self._cluster = cluster
        self._lease = lease
        self._tasks = tasks
        self._catch_up = catch_up
        self._writing: dict[ObjectRecord, bool] = {}
        """True where the record was marked again during its write."""
        self._failures: dict[ObjectRecord, int] = {}
        self._refusals: dict[ObjectRecord, Problem] = {}
        self._workers = 0
        self._has_spare_worker = False
        self._began: dict[ObjectRecord, float] = {}
        """When each write that is under way began, the oldest first."""

    @property
    def is_busy(self) -> bool:
        return bool(
            self.queue or self._writing or self._hold.is_busy or self.lineups.is_busy or self.service_sync.is_busy
        )

    def is_writing(self, record: ObjectRecord) -> bool:
        return record in self._writing

    def mark(self, record: ObjectRecord) -> None:
        """Its finalizer or status may need a write."""
        if isinstance(record, Bearer):
            self.lineups.index.review(record)
        if record.gone or (record, "pause") in self._deadlines:
            return
        if record in self._writing:
            self._writing[record] = True
        elif _is_passing(record, record in self._journal.waiters):
            self.queue.put_if_it_lasts(record)
        elif self._awaits_lineups(record):
            self.queue.discard(record)
        else:
            self._put(record)

    def forget(self, record: ObjectRecord) -> None:
        if isinstance(record, Bearer):
            self.lineups.index.review(record)
            self._hold.status_written(record)
        self._deadlines.cancel((record, "pause"))
        self.queue.discard(record)
        self._failures.pop(record, None)
        self._refusals.pop(record, None)
        self.service_sync.forget(record)
        self._journal.status_stored(record)

    def is_kept_from_senders(self, bearer: Bearer) -> bool:
        return not self.lineups.index.of(bearer) and self._hold.waits_for_the_air(bearer)

    def port_lost(self, bearer: Bearer) -> None:
        self.lineups.index.lose(bearer)
        self._hold.count_losses(1)

    def all_ports_lost(self) -> None:
        self.lineups.index.lose_all()
        self._hold.count_losses(len(self._components.index.bearers))

    def _lineup_written(self) -> None:
        self._hold.look_again()

    def pump(self) -> None:
        self.lineups.pump(clock.now())
        self._hold.pump(clock.now())
        wanted = min(self.queue.concurrency(), self.queue.ready() + min(len(self._writing), self._workers))
        while self._workers < wanted and self._lease.is_held:
            self._workers += 1
            self._tasks.spawn("status writer", self._work())
        self.service_sync.pump()
        if self.queue and self._began and "hanging writes" not in self._deadlines:
            self._deadlines.set("hanging writes", clock.now() + _HANGS_AFTER / 2, self._pass_hanging_writes)

    def _pass_hanging_writes(self) -> None:
        """Give the other namespaces a worker of their own, while one's writes hang, as on its webhook."""
        if self._hanging_namespaces() and not self._has_spare_worker:
            self._has_spare_worker = True
            self._tasks.spawn("spare status writer", self._work_for_others())
        self._components.wake()

    def _hanging_namespaces(self) -> set[str]:
        too_early = clock.now() - _HANGS_AFTER
        return {record.key.namespace for record, began in self._began.items() if began < too_early}

    async def _work_for_others(self) -> None:
        try:
            while self._lease.is_held and (hanging := self._hanging_namespaces()):
                if not (records := self.queue.pop_outside(hanging, CONCURRENT_WRITES)):
                    break
                await asyncio.gather(*map(self._attempt, records))
        finally:
            self._has_spare_worker = False

    def _lasted(self, record: ObjectRecord) -> None:
        if record in self._writing:
            self._writing[record] = True
        elif not self._awaits_lineups(record):
            self._put(record, 2 * LOWEST_PRIORITY)

    def _awaits_lineups(self, record: ObjectRecord) -> bool:
        return isinstance(record, Bearer) and not _needs_finalizer(record) and self._hold.holds(record)

    def _put(self, record: ObjectRecord, delay: int = 0) -> None:
        is_refused = record in self._refusals or _has_nothing_for(record, _WRITTEN_LAST)
        urgency = self._urgency(record) + delay + 4 * LOWEST_PRIORITY * is_refused
        self.queue.put(record, urgency, lags=is_refused or record.resource.is_large)

    async def _work(self) -> None:
        try:
            for turn in itertools.count(1):
                self._catch_up()
                may_write = self._lease.is_held and self._workers <= self.queue.concurrency()
                if not (record := may_write and self.queue.pop()):
                    break
                await self._attempt(record)
                if turn % 32 == 0:
                    await asyncio.sleep(0)  # A long run of unchanged objects must not starve the link.
        finally:
            self._workers -= 1
            self._components.wake()

    async def _attempt(self, record: ObjectRecord) -> None:
        if record in self._writing or self._components.work_queue.has(
            record
        ):  # It is marked again when that has ended.
            self._writing |= {record: True} if record in self._writing else {}
            self.queue.written(record)
            return
        self._writing[record] = False
        self._began[record] = clock.now()
        pause = 0.0
        try:
            pause = await self._write(record)
            self._failures.pop(record, None)
            self._refusals.pop(record, None)
        except ApiError as error:
            self._writing[record] = True
            failures = self._failures[record] = self._failures.get(record, 0) + 1
            if not error.is_stale or failures > 3:
                pause = backoff(failures, 0.25, 10.0)
                log_setback(log, error, "Cannot write %s %s", record.resource.kind.name, record.key)
        finally:
            again = self._writing.pop(record)
            del self._began[record]
            self.queue.written(record)
        if record.gone:
            self.forget(record)
        elif pause:
            self._deadlines.set((record, "pause"), clock.now() + pause, partial(self._resume, record))
        elif again:
            self.mark(record)

    def _resume(self, record: ObjectRecord) -> None:
        if record in self._failures:
            self._put(record)
        else:
            self.mark(record)

    async def _write(self, record: ObjectRecord) -> float:
        """Returns how long the record should rest before its next write."""
        if _needs_finalizer(record):
            await self._write_finalizers(record, [*record.resource.finalizers, FINALIZER])
            return 0.0
        if isinstance(record, Bearer):
            if record not in self._failures and self._awaits_lineups(record):
                return 0.0
            self._hold.status_written(record)
            self.service_sync.keep(record)
        if self._journal.holds_back(record):
            return 0.0
        finished = record.finished
        if finished and self.service_sync.holds_finalizer(record):
            return 0.0
        # An object that another finalizer keeps must not go on claiming a TMGI.
        is_kept = bool(_other_finalizers(record)) and record not in self._refusals
        wrote = (not finished or is_kept) and await self._write_status(record)
        if finished and record.resource.is_protected and not record.gone:
            await self._write_finalizers(record, _other_finalizers(record))
        return _POOL_PAUSE_PER_TMGI * len(record.pool.grants) if wrote and isinstance(record, PoolRecord) else 0.0

    async def _write_finalizers(self, record: ObjectRecord, finalizers: list[str]) -> None:
        try:
            await self._cluster.write_finalizers(record.resource, finalizers)
        except ApiError as error:
            if error.is_refusal and not self._journal.holds_back(record):
                await self._write_status(record, self._refused(record, "finalizer", error))
            raise

    def _refused(self, record: ObjectRecord, what: str, error: ApiError) -> Problem:
        problem = problems.write_refused(what, error)
        if record not in self._refusals:
            self._components.flow_tracker.announce(record, problem.reason, problem.message, warning=True)
        self._refusals[record] = problem
        return problem

    async def _write_status(self, record: ObjectRecord, refusal: Problem | None = None) -> bool:
        resource, waiters = record.resource, len(self._journal.waiters.get(record, ()))
        stored = resource.status
        if isinstance(record, Bearer):
            status = write_bearer(
                record, self._components.context, self.service_sync.service_of(record), stored, clock.wall()
            )
        else:
            assert isinstance(record, PoolRecord)
            status = write_pool(record, stored)
        status |= _conditions(record, refusal) if refusal else {}
        # After a failure, an earlier write may still land. Another one takes its version away.
        needed = not record.gone and (status != stored or (record in self._failures and not refusal))
        try:
            if needed and await self._cluster.write_status(resource, status) != record.resource.version:
                self._writing[record] = True
        except ApiError as error:
            if error.is_refusal:
                still_holds = bearer_still_holds if isinstance(record, Bearer) else pool_still_holds
                less = still_holds(stored, status) | _conditions(record, self._refused(record, "status", error))
                with contextlib.suppress(ApiError):
                    if less != stored:
                        await self._cluster.write_status(resource, less)
            raise
        if not record.gone:
            self._journal.status_stored(record, waiters)
            if isinstance(record, PoolRecord):
                self._components.index.listed(record.pool)
        return needed

    def _urgency(self, record: ObjectRecord) -> int:
        """Lower goes first. A START on a shared TMGI leads: unstored, a crash would move its whole group."""
        if not isinstance(record, Bearer) or not (waiters := self._journal.waiters.get(record)):
            return record.priority
        shares = any(entry.request.op is Operation.START and len(entry.request.grant.users) > 1 for entry in waiters)
        holds_up_air = self._components.work_queue.is_awaited(record.grant)
        return record.priority - (LOWEST_PRIORITY if shares or holds_up_air else 0)


def _conditions(record: ObjectRecord, refusal: Problem) -> Json:
    return base_status(record.resource.generation, summary(refusal), record.resource.status)


def _has_nothing_for(record: ObjectRecord, reasons: frozenset[str]) -> bool:
    if not record.problem or record.problem.reason not in reasons:
        return False
    if isinstance(record, Bearer):
        return not (record.grant or record.flow or record.applied)
    return isinstance(record, PoolRecord) and not record.pool.grants


def _needs_finalizer(record: ObjectRecord) -> bool:
    """One that is not served has nothing to clean up."""
    return not (record.resource.is_protected or record.resource.deleting or _has_nothing_for(record, _NEVER_SERVED))


def _other_finalizers(record: ObjectRecord) -> list[str]:
    return [finalizer for finalizer in record.resource.finalizers if finalizer != FINALIZER]


def _is_passing(record: ObjectRecord, is_awaited: bool) -> bool:
    resource, problem = record.resource, record.problem
    if record.finished or _needs_finalizer(record):
        return False
    if not isinstance(record, Bearer):
        return not is_awaited and (problem is problems.ALLOCATING or problem is problems.RELEASING)
    if is_awaited:
        return resource.deleting and not record.pool
    if problem is None:
        return not record.grant
    return not problem.final and problem is not problems.SUSPENDED
