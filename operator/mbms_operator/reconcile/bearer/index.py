"""A Bmsc's bearers and pools, and which of them has which TMGI."""

from collections import Counter

from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Pool, PoolRecord, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue


class BmscIndex:
    def __init__(self, work_queue: WorkQueue) -> None:
        self.bearers: dict[ObjectKey, Bearer] = {}
        self.pools: dict[ObjectKey, Pool] = {}
        self.grants: dict[Tmgi, TmgiGrant] = {}
        self.usage: Counter[str] = Counter()
        """TMGIs held, by namespace."""
        self.unlisted: dict[Pool, None] = {}
        """Pools whose TMGIs no status of their own lists, as they were removed by force."""
        self._work_queue = work_queue

    def find(self, resource: Resource) -> ObjectRecord | None:
        if resource.kind is BEARER:
            return self.bearers.get(resource.key)
        pool = self.pools.get(resource.key)
        return pool.record if pool else None

    def review_all(self) -> None:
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
            bearer.pool.index[bearer] = None
            self._work_queue.add(bearer.pool)
        self._work_queue.add(bearer)
        return bearer

    def update(self, record: ObjectRecord, resource: Resource) -> None:
        before, record.resource = record.resource, resource
        record.finished &= resource.deleting  # A restore of etcd can take a deletion back.
        if isinstance(record, Bearer):
            if resource.asks_anew(before):
                record.retry_state = record.retry_state.afresh()
                record.take_spec()
                self._work_queue.changed((record.pool, resource.group))
            if record.finished and not resource.is_protected:  # Until now, its status may have claimed the TMGI.
                self.unclaim(record)

    def remove(self, record: ObjectRecord) -> None:
        record.gone = True
        if isinstance(record, PoolRecord):
            record.pool.record = self.unlisted[record.pool] = None
            self._work_queue.add(record.pool)
        elif isinstance(record, Bearer):
            del self.bearers[record.key]
            self._work_queue.done(record)
            self.unclaim(record)
            if pool := record.pool:
                del pool.index[record]
                self.set_waiting(record, False)
                self._work_queue.add(pool)

    def conclude(
        self, record: ObjectRecord, problem: Problem | None, violation: Problem | None, *, finished: bool
    ) -> None:
        record.problem, record.violation, record.finished = problem, violation, record.finished or finished

    def conclude_pool(self, pool: Pool, why_waiting: Problem) -> None:
        if not (pool.record or pool.grants or pool.index):
            self.pools.pop(pool.key, None)
            self.unlisted.pop(pool, None)
        if why_waiting != pool.why_waiting:
            pool.why_waiting = why_waiting
            self._work_queue.add_each(pool.waiting)

    def listed(self, pool: Pool) -> None:
        self.unlisted.pop(pool, None)

    def set_waiting(self, bearer: Bearer, waits: bool) -> None:
        if (pool := bearer.pool) and waits != (bearer in pool.waiting):
            if waits:
                pool.waiting[bearer] = None
            else:
                del pool.waiting[bearer]
            self._work_queue.add(pool)

    def hold(self, grant: TmgiGrant, namespace: str = "", pool: Pool | None = None) -> TmgiGrant:
        grant.namespace, grant.pool, grant.is_held = namespace, pool, True
        self.grants[grant.tmgi] = grant
        self.usage[namespace] += 1
        if pool:
            pool.grants[grant] = pool.free[grant] = None
            if not pool.record:
                self.unlisted[pool] = None
            self._work_queue.add(pool)
        return grant

    def claim(self, bearer: Bearer, grant: TmgiGrant) -> None:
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
        if not (grant := bearer.grant):
            return
        bearer.grant = None
        del grant.users[bearer]
        if (pool := grant.pool) and not grant.users:
            if grant.group:
                others = tuple(it for it in pool.groups[grant.group] if it is not grant)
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
        grant.is_held, grant.mentions = False, (*grant.mentions, *grant.users)
        for bearer in list(grant.users):
            self.unclaim(bearer)
        self.usage[grant.namespace] -= 1
        self._work_queue.add(grant)
        if pool := grant.pool:
            del pool.grants[grant], pool.free[grant]
            grant.mentions += (pool.record,) if pool.record else ()
            self._work_queue.add(pool)

    def await_release(self, record: ObjectRecord, grant: TmgiGrant, *, on_air: bool) -> None:
        awaited = record.awaited = record.awaited or {}
        grant.mentions += () if grant in awaited or record in grant.users else (record,)
        awaited[grant] = on_air or awaited.get(grant, False)

    def off_air(self, grant: TmgiGrant) -> None:
        for record in grant.mentions:
            if record.awaited and record.awaited.pop(grant, None) is not None:
                record.awaited = record.awaited or None
                self._work_queue.add(record)

    def forget(self, grant: TmgiGrant) -> None:
        del self.grants[grant.tmgi]
        self._work_queue.changed(grant)

    def _pool(self, key: ObjectKey) -> Pool:
        return self.pools.get(key) or self.pools.setdefault(key, Pool(key))
