"""A Bmsc's bearers and pools, and which of them has which TMGI."""

from collections import Counter

from mbms_operator.api.kinds import BEARER, Key
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.records import Bearer, Pool, PoolRecord, Record, Use


class Members:
    def __init__(self, agenda: Agenda) -> None:
        self.bearers: dict[Key, Bearer] = {}
        self.pools: dict[Key, Pool] = {}
        self.uses: dict[Tmgi, Use] = {}
        self.usage: Counter[str] = Counter()
        """TMGIs held, by namespace."""
        self.unlisted: dict[Pool, None] = {}
        """Pools whose TMGIs no status of their own lists, as they were removed by force."""
        self._agenda = agenda

    def find(self, resource: Resource) -> Record | None:
        if resource.kind is BEARER:
            return self.bearers.get(resource.key)
        pool = self.pools.get(resource.key)
        return pool.record if pool else None

    def review_all(self) -> None:
        self._agenda.add_each(self.pools.values())
        self._agenda.add_bearers(self.bearers.values())
        self._agenda.add_each([use for use in self.uses.values() if use.strays or not use.is_held])

    def add_pool(self, resource: Resource) -> PoolRecord:
        pool = self._pool(resource.key)
        pool.record = PoolRecord(resource, pool=pool)
        self._agenda.add(pool)
        return pool.record

    def add_bearer(self, bearer: Bearer) -> Bearer:
        self.bearers[bearer.key] = bearer
        if key := bearer.resource.pool_key:
            bearer.pool = self._pool(key)
            bearer.pool.members[bearer] = None
            self._agenda.add(bearer.pool)
        self._agenda.add(bearer)
        return bearer

    def update(self, record: Record, resource: Resource) -> None:
        before, record.resource = record.resource, resource
        record.finished &= resource.deleting  # A restore of etcd can take a deletion back.
        if isinstance(record, Bearer):
            if resource.asks_anew(before):
                record.attempts = record.attempts.afresh()
                record.take_spec()
                self._agenda.changed((record.pool, resource.group))
            if record.finished and not resource.is_protected:  # Until now, its status may have claimed the TMGI.
                self.unclaim(record)

    def remove(self, record: Record) -> None:
        record.gone = True
        if isinstance(record, PoolRecord):
            record.pool.record = self.unlisted[record.pool] = None
            self._agenda.add(record.pool)
        elif isinstance(record, Bearer):
            del self.bearers[record.key]
            self._agenda.done(record)
            self.unclaim(record)
            if pool := record.pool:
                del pool.members[record]
                self.set_waiting(record, False)
                self._agenda.add(pool)

    def conclude(self, record: Record, problem: Problem | None, violation: Problem | None, *, finished: bool) -> None:
        record.problem, record.violation, record.finished = problem, violation, record.finished or finished

    def conclude_pool(self, pool: Pool, why_waiting: Problem) -> None:
        if not (pool.record or pool.uses or pool.members):
            self.pools.pop(pool.key, None)
            self.unlisted.pop(pool, None)
        if why_waiting != pool.why_waiting:
            pool.why_waiting = why_waiting
            self._agenda.add_each(pool.waiting)

    def listed(self, pool: Pool) -> None:
        self.unlisted.pop(pool, None)

    def set_waiting(self, bearer: Bearer, waits: bool) -> None:
        if (pool := bearer.pool) and waits != (bearer in pool.waiting):
            if waits:
                pool.waiting[bearer] = None
            else:
                del pool.waiting[bearer]
            self._agenda.add(pool)

    def hold(self, use: Use, namespace: str = "", pool: Pool | None = None) -> Use:
        use.namespace, use.pool, use.is_held = namespace, pool, True
        self.uses[use.tmgi] = use
        self.usage[namespace] += 1
        if pool:
            pool.uses[use] = pool.free[use] = None
            if not pool.record:
                self.unlisted[pool] = None
            self._agenda.add(pool)
        return use

    def claim(self, bearer: Bearer, use: Use) -> None:
        bearer.use = use
        use.users[bearer] = None
        if pool := use.pool:
            pool.free.pop(use, None)
            pool.waiting.pop(bearer, None)
            if (group := bearer.resource.group) and not use.group:
                use.group = group
                pool.groups[group] = (*pool.groups.get(group, ()), use)
            self._agenda.add(pool)
        self._agenda.add(bearer)

    def unclaim(self, bearer: Bearer) -> None:
        if not (use := bearer.use):
            return
        bearer.use = None
        del use.users[bearer]
        if (pool := use.pool) and not use.users:
            if use.group:
                others = tuple(it for it in pool.groups[use.group] if it is not use)
                if others:
                    pool.groups[use.group] = others
                else:
                    del pool.groups[use.group]
            use.group = None
            pool.free[use] = None
            self._agenda.add(pool)
        self._agenda.add(bearer)
        self._agenda.add(use)

    def evict(self, use: Use) -> None:
        """Take a TMGI away from its users and its pool. Its flows stay."""
        use.is_held, use.mentions = False, (*use.mentions, *use.users)
        for bearer in list(use.users):
            self.unclaim(bearer)
        self.usage[use.namespace] -= 1
        self._agenda.add(use)
        if pool := use.pool:
            del pool.uses[use], pool.free[use]
            use.mentions += (pool.record,) if pool.record else ()
            self._agenda.add(pool)

    def await_release(self, record: Record, use: Use, *, on_air: bool) -> None:
        awaited = record.awaited = record.awaited or {}
        use.mentions += () if use in awaited or record in use.users else (record,)
        awaited[use] = on_air or awaited.get(use, False)

    def off_air(self, use: Use) -> None:
        for record in use.mentions:
            if record.awaited and record.awaited.pop(use, None) is not None:
                record.awaited = record.awaited or None
                self._agenda.add(record)

    def forget(self, use: Use) -> None:
        del self.uses[use.tmgi]
        self._agenda.changed(use)

    def _pool(self, key: Key) -> Pool:
        return self.pools.get(key) or self.pools.setdefault(key, Pool(key))
