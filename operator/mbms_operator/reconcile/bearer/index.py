"""The index of one Bmsc's bearers, pools and TMGI grants, and of who uses which grant.

The watch handler adds and removes objects, and the `TmgiAssigner` hands out grants. Every such change goes through
`BmscIndex`, which keeps both ends of each relation in step and enqueues whatever the change affects.
"""

from collections import Counter

from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Pool, PoolRecord, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue


class BmscIndex:
    """Holds the records of one Bmsc, and makes every change to the relations between them."""

    def __init__(self, work_queue: WorkQueue) -> None:
        self.bearers: dict[ObjectKey, Bearer] = {}
        self.pools: dict[ObjectKey, Pool] = {}
        self.grants: dict[Tmgi, TmgiGrant] = {}
        self.tmgi_counts: Counter[str] = Counter()
        """The number of TMGIs that each namespace holds."""
        self.unlisted: dict[Pool, None] = {}
        """The pools that were removed by force. They have no status, so the Bmsc's status lists their TMGIs."""
        self._work_queue = work_queue

    def find(self, resource: Resource) -> ObjectRecord | None:
        if resource.kind is BEARER:
            return self.bearers.get(resource.key)
        pool = self.pools.get(resource.key)
        return pool.record if pool else None

    def enqueue_all(self) -> None:
        self._work_queue.add_each(self.pools.values())
        self._work_queue.add_bearers(self.bearers.values())
        self._work_queue.add_each([grant for grant in self.grants.values() if grant.unowned_flows or not grant.is_held])

    def add_pool(self, resource: Resource) -> PoolRecord:
        pool = self._pool(resource.key)
        pool.record = PoolRecord(resource, pool=pool)
        self._work_queue.add(pool)
        return pool.record

    def add_bearer(self, bearer: Bearer) -> Bearer:
        self.bearers[bearer.key] = bearer
        if key := bearer.resource.pool_key:
            bearer.pool = self._pool(key)
            bearer.pool.bearers[bearer] = None
            self._work_queue.add(bearer.pool)
        self._work_queue.add(bearer)
        return bearer

    def update(self, record: ObjectRecord, resource: Resource) -> None:
        """Take in a newer version of the object. A new spec or a requested retry clears the bearer's back-off."""
        before, record.resource = record.resource, resource
        record.finished &= resource.deleting  # A restore of etcd can take a deletion back.
        if isinstance(record, Bearer):
            if resource.asks_anew(before):
                record.retry_state = record.retry_state.for_new_spec()
                record.take_spec()
                self._work_queue.wake_waiters((record.pool, resource.group))
            if record.finished and not resource.is_protected:  # Until now, its status may have claimed the TMGI.
                self.unclaim(record)

    def remove(self, record: ObjectRecord) -> None:
        record.gone = True
        if isinstance(record, PoolRecord):
            record.pool.record = None
            self.unlisted[record.pool] = None
            self._work_queue.add(record.pool)
        elif isinstance(record, Bearer):
            del self.bearers[record.key]
            self._work_queue.done(record)
            self.unclaim(record)
            if pool := record.pool:
                del pool.bearers[record]
                self.set_waiting(record, False)
                self._work_queue.add(pool)

    def record_result(
        self, record: ObjectRecord, problem: Problem | None, violation: Problem | None, *, finished: bool
    ) -> None:
        """Record the result of reconciling the object, from which its status is rendered."""
        record.problem = problem
        record.violation = violation
        record.finished = record.finished or finished

    def record_pool_result(self, pool: Pool, why_waiting: Problem) -> None:
        """Record why the pool's bearers wait, and forget a pool name that nothing uses any longer."""
        if not (pool.record or pool.grants or pool.bearers):
            # The flows of a condemned TMGI can enqueue a forgotten pool again, whose name may have a new pool by now.
            if self.pools.get(pool.key) is pool:
                del self.pools[pool.key]
            self.unlisted.pop(pool, None)
        if why_waiting != pool.why_waiting:
            pool.why_waiting = why_waiting
            self._work_queue.add_each(pool.waiting)

    def mark_listed(self, pool: Pool) -> None:
        """Note that the pool's own status lists its TMGIs again."""
        self.unlisted.pop(pool, None)

    def set_waiting(self, bearer: Bearer, waits: bool) -> None:
        if (pool := bearer.pool) and waits != (bearer in pool.waiting):
            if waits:
                pool.waiting[bearer] = None
            else:
                del pool.waiting[bearer]
            self._work_queue.add(pool)

    def hold(self, grant: TmgiGrant, namespace: str = "", pool: Pool | None = None) -> TmgiGrant:
        """Add a grant, and count it against the namespace. In a pool it starts out free."""
        grant.namespace = namespace
        grant.pool = pool
        grant.is_held = True
        self.grants[grant.tmgi] = grant
        self.tmgi_counts[namespace] += 1
        if pool:
            pool.grants[grant] = None
            pool.free[grant] = None
            if not pool.record:
                self.unlisted[pool] = None
            self._work_queue.add(pool)
        return grant

    def claim(self, bearer: Bearer, grant: TmgiGrant) -> None:
        """Make the bearer a user of the grant."""
        bearer.grant = grant
        grant.users[bearer] = None
        if pool := grant.pool:
            pool.free.pop(grant, None)
            pool.waiting.pop(bearer, None)
            if (group := bearer.resource.group) and not grant.group:
                grant.group = group
                pool.groups[group] = (*pool.groups.get(group, ()), grant)
            self._work_queue.add(pool)
        self._work_queue.add(bearer)

    def unclaim(self, bearer: Bearer) -> None:
        """Take the bearer off its grant. A pool's TMGI is free again when its last user has left."""
        grant = bearer.grant
        if not grant:
            return
        bearer.grant = None
        del grant.users[bearer]
        pool = grant.pool
        if pool and not grant.users:
            if grant.group:
                others = tuple(other for other in pool.groups[grant.group] if other is not grant)
                if others:
                    pool.groups[grant.group] = others
                else:
                    del pool.groups[grant.group]
            grant.group = None
            pool.free[grant] = None
            self._work_queue.add(pool)
        self._work_queue.add(bearer)
        self._work_queue.add(grant)

    def evict(self, grant: TmgiGrant) -> None:
        """Take a TMGI away from its users and its pool. Its flows stay."""
        grant.is_held = False
        grant.former_holders = (*grant.former_holders, *grant.users)
        for bearer in list(grant.users):
            self.unclaim(bearer)
        self.tmgi_counts[grant.namespace] -= 1
        self._work_queue.add(grant)
        if pool := grant.pool:
            del pool.grants[grant], pool.free[grant]
            if pool.record:
                grant.former_holders += (pool.record,)
            self._work_queue.add(pool)

    def await_release(self, record: ObjectRecord, grant: TmgiGrant, *, on_air: bool) -> None:
        """Make a deletion of the object wait for the release of that TMGI."""
        awaited = record.awaited_releases or {}
        if grant not in awaited and record not in grant.users:
            grant.former_holders += (record,)
        awaited[grant] = on_air or awaited.get(grant, False)
        record.awaited_releases = awaited

    def end_release_wait(self, grant: TmgiGrant) -> None:
        """Let the deletions go on that waited for this TMGI, because nothing is on air on it any longer."""
        for record in grant.former_holders:
            if record.awaited_releases and record.awaited_releases.pop(grant, None) is not None:
                record.awaited_releases = record.awaited_releases or None
                self._work_queue.add(record)

    def forget(self, grant: TmgiGrant) -> None:
        del self.grants[grant.tmgi]
        self._work_queue.wake_waiters(grant)

    def _pool(self, key: ObjectKey) -> Pool:
        return self.pools.get(key) or self.pools.setdefault(key, Pool(key))
