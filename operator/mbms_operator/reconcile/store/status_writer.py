"""Storing the finalizers and the status of bearers and pools, the most urgent first.

The runner enqueues each record that was reconciled, and a few workers write them. A status is rendered from memory when
its turn comes, so changes that wait together cost one write. This module also owns the writers of lineups and Services,
because a bearer's status follows its lineups, and its Service follows its status.
"""

import asyncio
import contextlib
import itertools
import logging
from functools import partial
from typing import Protocol

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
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
"""A large pool is dear to write, so after a write it rests for this many seconds for each of its TMGIs."""
_HANGS_AFTER = 1.0
"""A write that takes longer than this many seconds counts as hanging."""
_TRANSIENT_DEMOTION = 2 * LOWEST_PRIORITY
"""This is added to the urgency of a transient state, which puts it behind every lasting one."""
_REFUSED_DEMOTION = 4 * LOWEST_PRIORITY
_WRITTEN_LAST = reasons_with(Trait.STATUS_LAST)
_NEVER_SERVED = reasons_with(Trait.NO_FINALIZER)


class StatusWriterOwner(Protocol):
    """What the writer of bearers' and pools' status needs from the runner."""

    def reconcile_unless_backlog(self) -> None: ...
    def record_event(self, event: KubeEvent) -> None: ...


class StatusWriter:
    """Decides when each bearer and pool is written, makes the write, and retries it after a failure."""

    def __init__(
        self,
        components: RunnerComponents,
        cluster: ClusterClient,
        lease: LeaderLease,
        tasks: BackgroundTasks,
        owner: StatusWriterOwner,
    ) -> None:
        self.queue = StatusWriteQueue(components.deadlines, self._lasted, components.wake)
        self.service_sync = ServiceSync(components, cluster, lease, tasks, self.enqueue)
        self.lineups = LineupWriter(
            components, cluster, lease, tasks, self.queue, self._lineup_written, owner.record_event
        )
        self._delay = StatusWriteDelay(components, self.lineups, self.enqueue)
        self._components = components
        self._journal = components.journal
        self._deadlines = components.deadlines
        self._cluster = cluster
        self._lease = lease
        self._tasks = tasks
        self._owner = owner
        self._writing: dict[ObjectRecord, bool] = {}
        """The records that are being written. A value is True if the record was enqueued again meanwhile."""
        self._failures: dict[ObjectRecord, int] = {}
        self._refusals: dict[ObjectRecord, Problem] = {}
        self._workers = 0
        self._has_spare_worker = False
        self._began: dict[ObjectRecord, float] = {}
        """The time at which each write that is under way began, the oldest first."""

    @property
    def is_busy(self) -> bool:
        return bool(
            self.queue or self._writing or self._delay.is_busy or self.lineups.is_busy or self.service_sync.is_busy
        )

    @property
    def refused_writes(self) -> int:
        return len(self._refusals) + len(self.lineups.refused)

    def is_writing(self, record: ObjectRecord) -> bool:
        return record in self._writing

    def enqueue(self, record: ObjectRecord) -> None:
        """Note that the record's finalizer or status may need a write."""
        if isinstance(record, Bearer):
            self.lineups.index.update_bearer(record)
        if record.gone or (record, "pause") in self._deadlines:
            return
        if record in self._writing:
            self._writing[record] = True
        elif _is_transient(record, record in self._journal.waiters):
            self.queue.put_if_it_lasts(record)
        elif self._awaits_lineups(record):
            self.queue.discard(record)
        else:
            self._put(record)

    def forget(self, record: ObjectRecord) -> None:
        if isinstance(record, Bearer):
            self.lineups.index.update_bearer(record)
            self._delay.status_written(record)
        self._deadlines.cancel((record, "pause"))
        self.queue.discard(record)
        self._failures.pop(record, None)
        self._refusals.pop(record, None)
        self.service_sync.forget(record)
        self._journal.status_stored(record)

    def is_kept_from_senders(self, bearer: Bearer) -> bool:
        """Return whether neither a lineup nor its status would show the bearer's port for now."""
        return not self.lineups.index.of(bearer) and self._delay.waits_for_the_air(bearer)

    def port_lost(self, bearer: Bearer) -> None:
        self.lineups.index.lose(bearer)
        self._delay.count_losses(1)

    def all_ports_lost(self) -> None:
        self.lineups.index.lose_all()
        self._delay.count_losses(len(self._components.index.bearers))

    def _lineup_written(self) -> None:
        self._delay.look_again()

    def write_due(self) -> None:
        """Start the writes that are due, with as many workers as the queue allows."""
        self.lineups.write_due(clock.now())
        self._delay.release_due(clock.now())
        wanted = min(self.queue.concurrency(), self.queue.ready() + min(len(self._writing), self._workers))
        while self._workers < wanted and self._lease.is_held:
            self._workers += 1
            self._tasks.spawn("status writer", self._work())
        self.service_sync.write_due()
        if self.queue and self._began and "hanging writes" not in self._deadlines:
            self._deadlines.set("hanging writes", clock.now() + _HANGS_AFTER / 2, self._pass_hanging_writes)

    def _pass_hanging_writes(self) -> None:
        """Give the other namespaces a worker of their own while one namespace's writes hang, as on its webhook."""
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
        """Write a transient state after all, because it has lasted."""
        if record in self._writing:
            self._writing[record] = True
        elif not self._awaits_lineups(record):
            self._put(record, _TRANSIENT_DEMOTION)

    def _awaits_lineups(self, record: ObjectRecord) -> bool:
        return isinstance(record, Bearer) and not _needs_finalizer(record) and self._delay.holds(record)

    def _put(self, record: ObjectRecord, demotion: int = 0) -> None:
        is_refused = record in self._refusals or _is_empty_with(record, _WRITTEN_LAST)
        if is_refused:
            demotion += _REFUSED_DEMOTION
        self.queue.put(record, self._urgency(record) + demotion, is_slow=is_refused or record.resource.is_large)

    async def _work(self) -> None:
        try:
            for turn in itertools.count(1):
                self._owner.reconcile_unless_backlog()
                may_write = self._lease.is_held and self._workers <= self.queue.concurrency()
                record = self.queue.pop() if may_write else None
                if not record:
                    break
                await self._attempt(record)
                if turn % 32 == 0:
                    await asyncio.sleep(0)  # A long run of unchanged objects must not starve the link.
        finally:
            self._workers -= 1
            self._components.wake()

    async def _attempt(self, record: ObjectRecord) -> None:
        # A record that is being written, or is due to be reconciled, is enqueued again when that has ended.
        if record in self._writing or self._components.work_queue.has(record):
            if record in self._writing:
                self._writing[record] = True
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
                log_setback(
                    log,
                    error,
                    "Cannot write %s %s",
                    record.resource.kind.name,
                    record.key,
                    extra=self._components.context.about(record.resource),
                )
        finally:
            again = self._writing.pop(record)
            del self._began[record]
            self.queue.written(record)
        if record.gone:
            self.forget(record)
        elif pause:
            self._deadlines.set((record, "pause"), clock.now() + pause, partial(self._resume, record))
        elif again:
            self.enqueue(record)

    def _resume(self, record: ObjectRecord) -> None:
        if record in self._failures:
            self._put(record)
        else:
            self.enqueue(record)

    async def _write(self, record: ObjectRecord) -> float:
        """Make the record's next write, and return the seconds for which it should rest afterwards."""
        if _needs_finalizer(record):
            await self._write_finalizers(record, [*record.resource.finalizers, FINALIZER])
            return 0.0
        if isinstance(record, Bearer):
            if record not in self._failures and self._awaits_lineups(record):
                return 0.0
            self._delay.status_written(record)
            self.service_sync.sync_if_outdated(record)
        if self._journal.blocks_status_of(record):
            return 0.0
        wrote_status = await self._finish_deletion(record) if record.finished else await self._write_status(record)
        return (
            _POOL_PAUSE_PER_TMGI * len(record.pool.grants) if wrote_status and isinstance(record, PoolRecord) else 0.0
        )

    async def _finish_deletion(self, record: ObjectRecord) -> bool:
        """Remove the finalizer, and return whether the status was written before that."""
        if self.service_sync.holds_finalizer(record):
            return False
        wrote_status = False
        # An object that another finalizer keeps must not go on claiming a TMGI.
        if _other_finalizers(record) and record not in self._refusals:
            wrote_status = await self._write_status(record)
        if record.resource.is_protected and not record.gone:
            await self._write_finalizers(record, _other_finalizers(record))
        return wrote_status

    async def _write_finalizers(self, record: ObjectRecord, finalizers: list[str]) -> None:
        try:
            await self._cluster.write_finalizers(record.resource, finalizers)
        except ApiError as error:
            if error.is_refusal and not self._journal.blocks_status_of(record):
                await self._write_status(record, self._refused(record, "finalizer", error))
            raise

    def _refused(self, record: ObjectRecord, what: str, error: ApiError) -> Problem:
        """Return the problem for a write that the API server refused, and post a warning the first time."""
        problem = problems.write_refused(what, error)
        if record not in self._refusals:
            self._components.flow_tracker.record_event(record, problem.reason, problem.message, warning=True)
        self._refusals[record] = problem
        return problem

    async def _write_status(self, record: ObjectRecord, refusal: Problem | None = None) -> bool:
        """Store the record's status if it has changed, and return whether a write was made."""
        resource = record.resource
        waiters = len(self._journal.waiters.get(record, ()))
        stored = resource.status
        status = self._render(record, stored)
        if refusal:
            status |= _conditions(record, refusal)
        # A failed write may still land. Another write prevents that, because it changes the object's version.
        is_needed = not record.gone and (status != stored or (record in self._failures and not refusal))
        if is_needed:
            try:
                version = await self._cluster.write_status(resource, status)
            except ApiError as error:
                if error.is_refusal:
                    await self._write_fallback(record, resource, status, error)
                raise
            if version != record.resource.version:  # Somebody else has written the object since.
                self._writing[record] = True
        if not record.gone:
            self._journal.status_stored(record, waiters)
            if isinstance(record, PoolRecord):
                self._components.index.mark_listed(record.pool)
        return is_needed

    def _render(self, record: ObjectRecord, stored: Json) -> Json:
        if isinstance(record, PoolRecord):
            return write_pool(record, stored)
        assert isinstance(record, Bearer)
        return write_bearer(
            record, self._components.context, self.service_sync.service_of(record), stored, clock.wall()
        )

    async def _write_fallback(self, record: ObjectRecord, resource: Resource, refused: Json, error: ApiError) -> None:
        """Try to store a smaller status, which names the refusal and shows only what is still held."""
        stored = resource.status
        still_holds = bearer_still_holds if isinstance(record, Bearer) else pool_still_holds
        fallback = still_holds(stored, refused) | _conditions(record, self._refused(record, "status", error))
        if fallback != stored:
            with contextlib.suppress(ApiError):
                await self._cluster.write_status(resource, fallback)

    def _urgency(self, record: ObjectRecord) -> int:
        """Return the record's place in the queue, where lower goes first.

        The outcome of a START on a shared TMGI leads, because a crash before it is stored would move the whole group to
        a new TMGI.
        """
        if not isinstance(record, Bearer) or not (waiters := self._journal.waiters.get(record)):
            return record.priority
        shares = any(entry.request.op is Operation.START and len(entry.request.grant.users) > 1 for entry in waiters)
        holds_up_air = self._components.work_queue.is_awaited(record.grant)
        return record.priority - (LOWEST_PRIORITY if shares or holds_up_air else 0)


def _conditions(record: ObjectRecord, refusal: Problem) -> Json:
    return base_status(record.resource.generation, summary(refusal), record.resource.status)


def _is_empty_with(record: ObjectRecord, reasons: frozenset[str]) -> bool:
    """Return whether the object holds nothing at the BM-SC, and has a problem with one of these reasons."""
    if not record.problem or record.problem.reason not in reasons:
        return False
    if isinstance(record, Bearer):
        return not (record.grant or record.flow or record.applied)
    return isinstance(record, PoolRecord) and not record.pool.grants


def _needs_finalizer(record: ObjectRecord) -> bool:
    """An object that will not be served has nothing to clean up, and so needs no finalizer."""
    return not (record.resource.is_protected or record.resource.deleting or _is_empty_with(record, _NEVER_SERVED))


def _other_finalizers(record: ObjectRecord) -> list[str]:
    return [finalizer for finalizer in record.resource.finalizers if finalizer != FINALIZER]


def _is_transient(record: ObjectRecord, is_awaited: bool) -> bool:
    """Return whether the record's state is likely to change soon, and so is written only if it lasts.

    `is_awaited` says whether a journal entry waits for the write.
    """
    resource = record.resource
    problem = record.problem
    if record.finished or _needs_finalizer(record):
        return False
    if not isinstance(record, Bearer):
        return not is_awaited and (problem is problems.ALLOCATING or problem is problems.RELEASING)
    if is_awaited:
        return resource.deleting and not record.pool
    if problem is None:
        return not record.grant
    return not problem.final and problem is not problems.SUSPENDED
