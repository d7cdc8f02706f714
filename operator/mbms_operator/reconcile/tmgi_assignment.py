"""Seeing to TMGIs: each pool's size, each single bearer's own, and who gets the next one that is free."""

from collections import Counter
from operator import itemgetter

from mbms_operator.api.bmsc import MAX_TMGIS_PER_BMSC
from mbms_operator.api.kinds import POOL
from mbms_operator.api.pool import PoolSpec
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord, Pool, PoolRecord, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.restoration import BearerRestoration
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.reconcile.scheduling.ranking import SPARE, BearerRank, NeedForAir, rank
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.text import name_some

Asker = Bearer | Pool


class TmgiAssigner:
    def __init__(
        self,
        context: BmscContext,
        tmgi_tracker: TmgiTracker,
        index: BmscIndex,
        journal: RequestJournal,
        tmgi_effects: TmgiEffectHandler,
        restoration: BearerRestoration,
        work_queue: WorkQueue,
    ) -> None:
        self._restoration = restoration
        self._context = context
        self._tmgi_tracker = tmgi_tracker
        self._index = index
        self._journal = journal
        self._tmgi_effects = tmgi_effects
        self._work_queue = work_queue
        self._demand: dict[Asker, int] = {}
        self._ranks: dict[Bearer, BearerRank] = {}
        self._over_limit: dict[Asker, Problem] = {}
        self._refusal: Problem | None = None

    def see_to(self, bearer: Bearer, at: ClockReading, *, wanted: bool) -> Problem | None:
        """Returns why a bearer that wants a TMGI has none."""
        if (grant := bearer.grant) and self._has_done_with(bearer, grant, at):
            if grant.pool:
                self._index.unclaim(bearer)
            else:
                self._tmgi_effects.condemn(grant, at, Evidence.NOT_NEEDED)
            if bearer.resource.deleting:
                self._index.await_release(bearer, grant, on_air=False)
        if not (pool := bearer.pool):
            return self._want(bearer, int(wanted))
        may_join = wanted or self._is_apart_from_its_group(bearer, pool)
        if may_join and (shared := self._shared_tmgi(bearer, pool, at)) and shared is not bearer.grant:
            self._index.unclaim(bearer)
            self._index.claim(bearer, shared)
            return None
        self._index.set_waiting(bearer, wanted)
        return pool.why_waiting

    def reviewed(self, bearer: Bearer, wall: float) -> None:
        if bearer.grant:
            self._ranks.pop(bearer, None)
        elif (latest := rank(bearer, wall)) != self._ranks.get(bearer):
            self._ranks[bearer] = latest
            self._work_queue.add(bearer.pool)

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        self._ranks.pop(bearer, None)
        self._want(bearer, 0)
        if bearer.grant and not bearer.pool:
            self._tmgi_effects.condemn(bearer.grant, at, Evidence.BEARER_REMOVED)

    def still_awaits(self, record: ObjectRecord) -> bool:
        """Whether a deletion must wait. For an idle TMGI it waits only while a release is plain sailing."""
        return any(on_air or self.is_being_released(grant) for grant, on_air in (record.awaited or {}).items())

    def is_being_released(self, grant: TmgiGrant) -> bool:
        return self._context.may_send and self._tmgi_tracker.all[grant.tmgi].expects_release

    def review(self, pool: Pool, at: ClockReading) -> None:
        record, policy = pool.record, self._context.policy(pool.key.namespace)
        size = _wanted_size(pool)
        if pool.waiting and self._tmgi_tracker.lost:  # Spare TMGIs that are lost must not count as held.
            for grant in [grant for grant in pool.free if grant.tmgi in self._tmgi_tracker.lost][: len(pool.waiting)]:
                self._tmgi_tracker.apply_loss(grant.tmgi, at)
        self._hand_out(
            pool, at, may_reclaim=len(pool.grants) >= size or bool(self._refusal or pool in self._over_limit)
        )
        for grant in list(pool.free) if len(pool.grants) > size else ():
            self._tmgi_tracker.apply_loss(grant.tmgi, at)
        for grant in list(pool.free)[size - len(pool.grants) :] if len(pool.grants) > size else ():
            self._tmgi_effects.condemn(grant, at, Evidence.NOT_NEEDED)
            if record and record.resource.deleting:
                self._index.await_release(record, grant, on_air=False)
        # Bearers that move off a condemned TMGI get a new one, even where the pool has shrunk or gone under them.
        movers = len({bearer.resource.group or bearer for bearer in pool.waiting if bearer.is_moving})
        missing, violation = max(size - len(pool.grants), movers), policy.violation()
        may_grow = record and record.resource.is_protected and not violation
        shortage = self._want(pool, missing if may_grow else movers)
        why_short = (not movers and violation) or shortage or problems.ALLOCATING if missing else None
        if why_short is not violation and why_short and not self._context.may_send:
            why_short = problems.BMSC_NOT_READY
        if record:
            violation = violation or policy.excess(self._index.usage[pool.key.namespace])
            finished = record.resource.deleting and not pool.index and not self.still_awaits(record)
            self._index.conclude(record, self._problem(record, why_short), violation, finished=finished)
        lacks = problems.POOL_EXHAUSTED if record else problems.not_found(POOL.name, pool.key.name)
        self._index.conclude_pool(pool, why_short or lacks)

    def reconsider(self) -> None:
        """A TMGI was given up or a limit has changed, so those over a limit may no longer be."""
        if self._over_limit:
            self._work_queue.add_each(self._over_limit)
            self._over_limit = {}

    def wanted(self, most: int) -> tuple[int, int]:
        self._refusal, wants = self._refusal if self._demand else None, self._wants(most)
        return len(wants), min(wants[0][0].priority, 15) if wants else 15

    def granted(self, usable: dict[Tmgi, int], unusable: dict[Tmgi, int], at: ClockReading) -> None:
        self.refused(None)
        fresh = [TmgiGrant(*grant_number) for grant_number in usable.items()]
        # Just after a restart it is not known yet who needs a TMGI most, and the carrier's quota may be tight.
        wants = [] if self._restoration.is_ending_epoch else self._wants(len(usable))
        for grant, (_, asker) in zip(fresh, wants, strict=False):
            self._index.hold(grant, asker.key.namespace, asker if isinstance(asker, Pool) else None)
            if isinstance(asker, Bearer):
                self._index.claim(asker, grant)
            self._want(asker, self._demand[asker] - 1)
        for grant in fresh[len(wants) :]:
            self._tmgi_effects.condemn(self._index.hold(grant), at, Evidence.NOT_NEEDED)
        for grant_number in unusable.items():
            self._tmgi_effects.condemn(self._index.hold(TmgiGrant(*grant_number)), at, Evidence.SPOILT_GRANT)

    def refused(self, problem: Problem | None) -> None:
        if problem != self._refusal:
            self._refusal = problem
            self._work_queue.add_each(self._demand)

    def _shared_tmgi(self, bearer: Bearer, pool: Pool, at: ClockReading) -> TmgiGrant | None:
        """Return the TMGI of the bearer's group. If the group has several, return the TMGI with most flows."""
        group = bearer.resource.group or ""
        for grant in pool.groups.get(group, ()):
            self._tmgi_tracker.apply_loss(grant.tmgi, at)
        grants = pool.groups.get(group)
        return max(grants, key=lambda grant: len(grant.flows)) if grants else None

    def _is_apart_from_its_group(self, bearer: Bearer, pool: Pool) -> bool:
        """Return whether the bearer is off air, and its group is on several TMGIs. No flow is ended to unite them."""
        is_divided = len(pool.groups.get(bearer.resource.group or "", ())) > 1
        return is_divided and bearer.grant is not None and self._is_off_air(bearer)

    def _is_off_air(self, bearer: Bearer) -> bool:
        return not (bearer.own_flow or bearer in self._journal.pending)

    def _has_done_with(self, bearer: Bearer, grant: TmgiGrant, at: ClockReading) -> bool:
        is_off_air = self._is_off_air(bearer)
        if not bearer.resource.deleting:
            return is_off_air and bearer.is_completed(at.wall)
        # Its own TMGI goes after the STOP, or in its place where a STOP cannot be sent or was refused.
        return not grant.pool and bool(
            is_off_air or self._tmgi_tracker.is_quarantined(grant.tmgi) or bearer.retry_state.setback
        )

    def _want(self, asker: Asker, count: int) -> Problem | None:
        if count <= 0:
            self._demand.pop(asker, None)
            self._over_limit.pop(asker, None)
            return None
        if asker in self._over_limit:
            return self._over_limit[asker]
        self._demand[asker] = count
        return self._refusal

    def _wants(self, most: int) -> list[tuple[BearerRank, Asker]]:
        """The first TMGIs that are wanted and allowed, one item each. Sets aside those that may have none."""
        ranked = [(it, asker) for asker, count in self._demand.items() for it in self._ranks_of(asker, count)]
        allowed: list[tuple[BearerRank, Asker]] = []
        taken: Counter[str] = Counter()
        for want in sorted(ranked, key=itemgetter(0)):
            if len(allowed) == most:
                break
            namespace = want[1].key.namespace
            excess = self._context.policy(namespace).excess(self._index.usage[namespace] + taken[namespace] + 1)
            if len(self._tmgi_tracker.all) + len(allowed) >= MAX_TMGIS_PER_BMSC:
                self._set_aside(want[1], None if allowed else problems.TMGI_LIMIT)
            elif excess and want[0].need is not NeedForAir.KEEPS:  # A tightened quota cuts nothing.
                self._set_aside(want[1], None if taken[namespace] else excess)
            else:
                taken[namespace] += 1
                allowed.append(want)
        return allowed

    def _ranks_of(self, asker: Asker, count: int) -> list[BearerRank]:
        if isinstance(asker, Bearer):
            return [self._ranks[asker]]
        by_tmgi: dict[object, BearerRank] = {}
        for bearer in sorted(asker.waiting, key=self._ranks.__getitem__):
            by_tmgi.setdefault(bearer.resource.group or bearer, self._ranks[bearer])
        return [*by_tmgi.values(), *[SPARE] * count][:count]

    def _set_aside(self, asker: Asker, why: Problem | None) -> None:
        if why:
            self._demand.pop(asker, None)
            self._over_limit[asker] = why
            self._work_queue.add(asker)

    def _hand_out(self, pool: Pool, at: ClockReading, *, may_reclaim: bool) -> None:
        if not pool.waiting or not (pool.free or may_reclaim):
            return
        # One with nothing left to settle can be used at once. The best is last.
        live = (grant for grant in pool.free if grant.tmgi not in self._tmgi_tracker.lost)
        free = sorted(
            live, key=lambda grant: (self._journal.is_idle(grant) and not grant.unowned_flows, -grant.grant_number)
        )
        stalled = (grant for grant in list(pool.grants) if may_reclaim and self._is_of_no_use(grant, at.wall))
        for bearer in sorted(pool.waiting, key=self._ranks.__getitem__):
            grant = self._shared_tmgi(bearer, pool, at)
            if not grant and (pool.record or bearer.is_moving):
                grant = (
                    free.pop() if free else None if self._ranks[bearer].need is NeedForAir.NONE else next(stalled, None)
                )
                for user in list(grant.users) if grant else ():
                    self._index.unclaim(user)
            if grant:
                self._index.claim(bearer, grant)

    def _is_of_no_use(self, grant: TmgiGrant, wall: float) -> bool:
        """All its users are off air until a person acts. An inactive bearer was promised its TMGI."""
        if not grant.is_held or grant.tmgi in self._tmgi_tracker.lost:
            return False
        stalled = (it.problem and it.problem.final and rank(it, wall).need is NeedForAir.NONE for it in grant.users)
        return not grant.flows and bool(grant.users) and self._journal.is_idle(grant) and all(stalled)

    def _problem(self, record: PoolRecord, why_short: Problem | None) -> Problem | None:
        pool, resource = record.pool, record.resource
        if resource.deleting:
            if pool.index:
                return problems.in_use(name_some([bearer.key.name for bearer in pool.index]))
            return problems.RELEASING if self._context.may_send else problems.DELETION_BLOCKED
        if not isinstance(resource.spec, PoolSpec):
            return problems.invalid_spec(resource.spec.message)
        return problems.PATH_FAILURE if self._context.path_lost and pool.grants else why_short


def _wanted_size(pool: Pool) -> int:
    if not pool.record or (pool.record.resource.deleting and not pool.index):
        return 0
    spec = pool.record.resource.spec
    return spec.size if isinstance(spec, PoolSpec) else len(pool.grants)
