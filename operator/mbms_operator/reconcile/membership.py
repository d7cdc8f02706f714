"""Taking in what the watches say about bearers and pools: their arrival, their specs and their end."""

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.api.kinds import BEARER
from mbms_operator.api.pool import MAX_BEARERS_PER_POOL
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile.allocation import Allocator
from mbms_operator.reconcile.bearers import forget_bearer
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Bearer, PoolRecord, Record
from mbms_operator.reconcile.recovery import restore_bearer
from mbms_operator.reconcile.writer import Writer
from mbms_operator.support import clock

_GATHERING = 0.25


class Membership:
    def __init__(self, ledger: Ledger, allocator: Allocator, writer: Writer) -> None:
        self._ledger = ledger
        self._allocator = allocator
        self._writer = writer
        self._surplus: dict[Bearer, None] = {}
        self._gathered: list[Record] = []

    def find(self, resource: Resource) -> Record | None:
        if resource.kind is BEARER:
            return self._ledger.bearers.get(resource.key)
        pool = self._ledger.pools.get(resource.key)
        return pool.record if pool else None

    def observe(self, resource: Resource) -> None:
        record = self.find(resource)
        if not record:
            self._ledger.touch(record := self._add(resource))
            self._writer.queue.note_arrival(record)
            return
        before, record.resource = record.resource, resource
        if (before.generation, before.retry) != (resource.generation, resource.retry) and isinstance(record, Bearer):
            self._start_afresh(record)
            self._writer.queue.note_arrival(record)
        if _was_only_protected(before, resource) and self._writer.queue.is_behind_backlog(record):
            self._gather(record)
        elif _inputs(before) != _inputs(resource):
            self._ledger.touch(record)
        elif not self._writer.is_writing(record):
            self._writer.mark(record)  # Someone else may have written its status.
        if isinstance(record, Bearer) and record.finished and not resource.is_protected:
            self._ledger.unclaim(record)

    def remove(self, resource: Resource) -> None:
        record = self.find(resource)
        if not record:
            return
        if isinstance(record, PoolRecord):
            record.gone, record.pool.record = True, None
            self._allocator.want(record, 0)
            self._ledger.held_up.pop(record, None)
            self._ledger.status_stored(record.waiters)
            self._ledger.touch_pool(record.pool)
        elif isinstance(record, Bearer):
            forget_bearer(self._ledger, self._allocator, record)
            self._surplus.pop(record, None)
            if not record.surplus:
                self._admit_one()
        self._writer.forget(record)
        self._ledger.wake()

    def _gather(self, record: Record) -> None:
        """In a burst, finalizers land one by one. Taken together, they share an allocation and a journal write."""
        if not self._gathered:
            self._ledger.deadlines.set("gathering", clock.now() + _GATHERING, self._take_gathered)
        self._gathered.append(record)

    def _take_gathered(self) -> None:
        gathered, self._gathered = self._gathered, []
        self._ledger.touch_each(gathered)

    def _add(self, resource: Resource) -> Record:
        ledger = self._ledger
        if resource.kind is not BEARER:
            pool = ledger.pool(resource.key)
            pool.record = PoolRecord(resource, pool=pool)
            return pool.record
        bearer = ledger.bearers[resource.key] = Bearer(resource)
        restore_bearer(bearer, resource.status)
        if resource.pool_key:
            bearer.pool = ledger.pool(resource.pool_key)
            bearer.pool.members[bearer] = None
            ledger.touch_pool(bearer.pool)
        if not resource.granted_by and not self._has_room_for(bearer):
            bearer.surplus = True
            self._surplus[bearer] = None
        return bearer

    def _has_room_for(self, bearer: Bearer) -> bool:
        others_waiting = [other for other in self._surplus if other is not bearer]
        if len(self._ledger.bearers) - len(others_waiting) > MAX_BEARERS_PER_BMSC:
            return False
        pool = bearer.pool
        return (
            not pool or len(pool.members) - sum(other.pool is pool for other in others_waiting) <= MAX_BEARERS_PER_POOL
        )

    def _admit_one(self) -> None:
        first_of_each = {bearer.pool: bearer for bearer in reversed(self._surplus)}
        for bearer in first_of_each.values():
            if self._has_room_for(bearer):
                del self._surplus[bearer]
                bearer.surplus = False
                self._ledger.touch(bearer)

    def _start_afresh(self, bearer: Bearer) -> None:
        """A new spec, or a retry that was asked for, ends every back-off."""
        bearer.handled_retry = bearer.resource.retry
        bearer.refusal = bearer.setback = None
        bearer.retry_at = bearer.not_before = 0.0
        bearer.refusals = bearer.endings = bearer.overlaps = 0
        if bearer.outage and bearer.outage.final:
            bearer.outage = None
        if bearer.holding:
            self._ledger.touch_holding(bearer.holding)


def _was_only_protected(before: Resource, after: Resource) -> bool:
    return after.is_protected and not before.is_protected and _inputs(before)[:-1] == _inputs(after)[:-1]


def _inputs(resource: Resource) -> tuple[object, ...]:
    return resource.generation, resource.retry, resource.deleting, resource.finalizers
