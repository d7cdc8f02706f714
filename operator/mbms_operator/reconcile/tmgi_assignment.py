"""Deciding who gets a TMGI: keeping each pool at its size, and giving each bearer without a pool a TMGI of its own.

The `Reconciler` calls this for each pool, and at the start of each bearer's pass. What is missing is recorded as
demand. The `TmgiAllocator` asks the BM-SC for that many TMGIs, and each new one goes to the asker that ranks first when
the answer comes.
"""

from collections import Counter
from collections.abc import Iterator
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
_LOWEST_ARP_PRIORITY = 15


class TmgiAssigner:
    """Assigns TMGIs to pools and bearers, and condemns those that nobody needs. It is the allocator's `TmgiDemand`."""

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
        """The number of TMGIs that each asker lacks."""
        self._ranks: dict[Bearer, BearerRank] = {}
        self._over_limit: dict[Asker, Problem] = {}
        """The askers that may have no more TMGIs. They are left out of the demand until a limit may have eased."""
        self._refusal: Problem | None = None
        """The BM-SC's refusal of the last allocation."""

    def assign(self, bearer: Bearer, at: ClockReading, *, wanted: bool) -> Problem | None:
        """Give up a TMGI that the bearer has done with, or ask for one. Return why a bearer that wants one has none."""
        if bearer.grant and self._has_done_with(bearer, bearer.grant, at):
            self._give_up(bearer, bearer.grant, at)
        pool = bearer.pool
        if not pool:
            return self._set_demand(bearer, int(wanted))
        if wanted or self._is_apart_from_its_group(bearer, pool):
            shared = self._live_group_tmgi(bearer, pool, at)
            if shared and shared is not bearer.grant:
                self._index.unclaim(bearer)
                self._index.claim(bearer, shared)
                return None
        self._index.set_waiting(bearer, wanted)
        return pool.why_waiting

    def update_rank(self, bearer: Bearer, wall: float) -> None:
        """Note the rank of a bearer without a TMGI. Its pool is reconciled again if the rank has changed."""
        if bearer.grant:
            self._ranks.pop(bearer, None)
        elif (latest := rank(bearer, wall)) != self._ranks.get(bearer):
            self._ranks[bearer] = latest
            self._work_queue.add(bearer.pool)

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        self._ranks.pop(bearer, None)
        self._set_demand(bearer, 0)
        if bearer.grant and not bearer.pool:
            self._tmgi_effects.condemn(bearer.grant, at, Evidence.BEARER_REMOVED)

    def deletion_must_wait(self, record: ObjectRecord) -> bool:
        """Return whether a deletion must wait.

        For a TMGI with nothing on air, it waits only while the release goes well.
        """
        return any(on_air or self.is_being_released(grant) for grant, on_air in (record.awaited_releases or {}).items())

    def is_being_released(self, grant: TmgiGrant) -> bool:
        return self._context.may_send and self._tmgi_tracker.all[grant.tmgi].expects_release

    def reconcile_pool(self, pool: Pool, at: ClockReading) -> None:
        """Hand out the pool's free TMGIs, shrink or grow the pool to its size, and record its status."""
        size = _wanted_size(pool)
        if pool.waiting and self._tmgi_tracker.lost:  # Spare TMGIs that are lost must not count as held.
            lost_spares = [grant for grant in pool.free if grant.tmgi in self._tmgi_tracker.lost]
            for grant in lost_spares[: len(pool.waiting)]:
                self._tmgi_tracker.apply_loss(grant.tmgi, at)
        cannot_grow = len(pool.grants) >= size or bool(self._refusal or pool in self._over_limit)
        self._hand_out(pool, at, may_reclaim=cannot_grow)
        self._shrink(pool, size, at)
        why_short = self._grow(pool, size)
        if pool.record:
            self._set_status(pool.record, why_short)
        why_none_is_free = problems.POOL_EXHAUSTED if pool.record else problems.not_found(POOL.name, pool.key.name)
        self._index.record_pool_result(pool, why_short or why_none_is_free)

    def retry_over_limit(self) -> None:
        """Enqueue the askers that were over a limit, because a TMGI was given up or a limit has changed."""
        if self._over_limit:
            self._work_queue.add_each(self._over_limit)
            self._over_limit = {}

    def wanted(self, most: int) -> tuple[int, int]:
        if not self._demand:
            self._refusal = None
        wants = self._allowed_wants(most)
        if not wants:
            return 0, _LOWEST_ARP_PRIORITY
        first_rank, _ = wants[0]
        return len(wants), min(first_rank.priority, _LOWEST_ARP_PRIORITY)

    def granted(self, usable: dict[Tmgi, int], unusable: dict[Tmgi, int], at: ClockReading) -> None:
        self.refused(None)
        fresh = [TmgiGrant(tmgi, number) for tmgi, number in usable.items()]
        # Just after a restart it is not known yet who needs a TMGI most, and the carrier's quota may be tight.
        wants = [] if self._restoration.is_ending_epoch else self._allowed_wants(len(usable))
        for grant, (_, asker) in zip(fresh, wants, strict=False):
            self._index.hold(grant, asker.key.namespace, asker if isinstance(asker, Pool) else None)
            if isinstance(asker, Bearer):
                self._index.claim(asker, grant)
            self._set_demand(asker, self._demand[asker] - 1)
        for grant in fresh[len(wants) :]:
            self._tmgi_effects.condemn(self._index.hold(grant), at, Evidence.NOT_NEEDED)
        for tmgi, number in unusable.items():
            self._tmgi_effects.condemn(self._index.hold(TmgiGrant(tmgi, number)), at, Evidence.SPOILT_GRANT)

    def refused(self, problem: Problem | None) -> None:
        if problem != self._refusal:
            self._refusal = problem
            self._work_queue.add_each(self._demand)

    def _give_up(self, bearer: Bearer, grant: TmgiGrant, at: ClockReading) -> None:
        if grant.pool:
            self._index.unclaim(bearer)
        else:
            self._tmgi_effects.condemn(grant, at, Evidence.NOT_NEEDED)
        if bearer.resource.deleting:
            self._index.await_release(bearer, grant, on_air=False)

    def _shrink(self, pool: Pool, size: int, at: ClockReading) -> None:
        """Release free TMGIs while the pool has more than its size. Those that are already lost go first."""
        if len(pool.grants) > size:
            for grant in list(pool.free):
                self._tmgi_tracker.apply_loss(grant.tmgi, at)
        surplus = len(pool.grants) - size
        if surplus <= 0:
            return
        for grant in list(pool.free)[-surplus:]:
            self._tmgi_effects.condemn(grant, at, Evidence.NOT_NEEDED)
            if pool.record and pool.record.resource.deleting:
                self._index.await_release(pool.record, grant, on_air=False)

    def _grow(self, pool: Pool, size: int) -> Problem | None:
        """Ask for the TMGIs that the pool lacks, and return why it lacks them."""
        # Bearers that move off a condemned TMGI get a new one, even where the pool has shrunk or gone meanwhile.
        movers = len({bearer.resource.group or bearer for bearer in pool.waiting if bearer.is_moving})
        missing = max(size - len(pool.grants), movers)
        violation = self._context.policy(pool.key.namespace).violation()
        may_grow = pool.record and pool.record.resource.is_protected and not violation
        shortage = self._set_demand(pool, missing if may_grow else movers)
        if not missing:
            return None
        if violation and not movers:
            return violation
        return (shortage or problems.ALLOCATING) if self._context.may_send else problems.BMSC_NOT_READY

    def _set_status(self, record: PoolRecord, why_short: Problem | None) -> None:
        namespace = record.pool.key.namespace
        policy = self._context.policy(namespace)
        violation = policy.violation() or policy.tmgi_excess(self._index.tmgi_counts[namespace])
        finished = record.resource.deleting and not record.pool.bearers and not self.deletion_must_wait(record)
        self._index.record_result(record, self._problem(record, why_short), violation, finished=finished)

    def _live_group_tmgi(self, bearer: Bearer, pool: Pool, at: ClockReading) -> TmgiGrant | None:
        """Drop the lost TMGIs of the bearer's group, and return the one that is left.

        Of several, take that with most flows.
        """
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
        if grant.pool:  # A pool's TMGI is given back only when the bearer is gone.
            return False
        # A bearer's own TMGI is released after the STOP, or instead of a STOP that cannot be sent or was refused.
        return bool(is_off_air or self._tmgi_tracker.is_quarantined(grant.tmgi) or bearer.retry_state.setback)

    def _set_demand(self, asker: Asker, count: int) -> Problem | None:
        """Record how many TMGIs the asker lacks, and return what is known to keep it from getting them."""
        if count <= 0:
            self._demand.pop(asker, None)
            self._over_limit.pop(asker, None)
            return None
        if asker in self._over_limit:
            return self._over_limit[asker]
        self._demand[asker] = count
        return self._refusal

    def _allowed_wants(self, most: int) -> list[tuple[BearerRank, Asker]]:
        """Return one item for each of the first TMGIs that are wanted and allowed.

        An asker that may have none at all is set aside as over its limit.
        """
        ranked = [(each, asker) for asker, count in self._demand.items() for each in self._ranks_of(asker, count)]
        allowed: list[tuple[BearerRank, Asker]] = []
        taken: Counter[str] = Counter()
        for asker_rank, asker in sorted(ranked, key=itemgetter(0)):
            if len(allowed) == most:
                break
            namespace = asker.key.namespace
            excess = self._context.policy(namespace).tmgi_excess(
                self._index.tmgi_counts[namespace] + taken[namespace] + 1
            )
            if len(self._tmgi_tracker.all) + len(allowed) >= MAX_TMGIS_PER_BMSC:
                if not allowed:
                    self._set_aside(asker, problems.TMGI_LIMIT)
            elif excess and asker_rank.need is not NeedForAir.MOVING:  # A tightened quota cuts no bearer off.
                if not taken[namespace]:
                    self._set_aside(asker, excess)
            else:
                taken[namespace] += 1
                allowed.append((asker_rank, asker))
        return allowed

    def _ranks_of(self, asker: Asker, count: int) -> list[BearerRank]:
        """Return a rank for each TMGI that the asker lacks. A group needs one TMGI, at the rank of its best bearer."""
        if isinstance(asker, Bearer):
            return [self._ranks[asker]]
        by_tmgi: dict[object, BearerRank] = {}
        for bearer in sorted(asker.waiting, key=self._ranks.__getitem__):
            by_tmgi.setdefault(bearer.resource.group or bearer, self._ranks[bearer])
        return [*by_tmgi.values(), *[SPARE] * count][:count]

    def _set_aside(self, asker: Asker, why: Problem) -> None:
        self._demand.pop(asker, None)
        self._over_limit[asker] = why
        self._work_queue.add(asker)

    def _hand_out(self, pool: Pool, at: ClockReading, *, may_reclaim: bool) -> None:
        """Give the pool's free TMGIs to its waiting bearers. With `may_reclaim`, also take those of stalled bearers."""
        if not pool.waiting or not (pool.free or may_reclaim):
            return
        free = self._free_with_best_last(pool)
        reclaimable = (grant for grant in list(pool.grants) if may_reclaim and self._is_of_no_use(grant, at.wall))
        for bearer in sorted(pool.waiting, key=self._ranks.__getitem__):
            grant = self._live_group_tmgi(bearer, pool, at)
            if not grant and (pool.record or bearer.is_moving):
                grant = self._take_unused(bearer, free, reclaimable)
            if grant:
                self._index.claim(bearer, grant)

    def _free_with_best_last(self, pool: Pool) -> list[TmgiGrant]:
        """The best TMGI has nothing left to settle, so that it can be used at once. Among those, it is the oldest."""
        live = (grant for grant in pool.free if grant.tmgi not in self._tmgi_tracker.lost)
        return sorted(
            live, key=lambda grant: (self._journal.is_idle(grant) and not grant.unowned_flows, -grant.grant_number)
        )

    def _take_unused(self, bearer: Bearer, free: list[TmgiGrant], reclaimable: Iterator[TmgiGrant]) -> TmgiGrant | None:
        if free:
            return free.pop()
        if self._ranks[bearer].need is NeedForAir.NONE:
            return None
        grant = next(reclaimable, None)
        if grant:
            for user in list(grant.users):
                self._index.unclaim(user)
        return grant

    def _is_of_no_use(self, grant: TmgiGrant, wall: float) -> bool:
        """Return whether all users of the TMGI are stalled off air.

        An inactive bearer is not stalled, and keeps its TMGI.
        """
        if not grant.is_held or grant.tmgi in self._tmgi_tracker.lost:
            return False
        stalled = (
            user.problem and user.problem.final and rank(user, wall).need is NeedForAir.NONE for user in grant.users
        )
        return not grant.flows and bool(grant.users) and self._journal.is_idle(grant) and all(stalled)

    def _problem(self, record: PoolRecord, why_short: Problem | None) -> Problem | None:
        pool = record.pool
        resource = record.resource
        if resource.deleting:
            if pool.bearers:
                return problems.in_use(name_some([bearer.key.name for bearer in pool.bearers]))
            return problems.RELEASING if self._context.may_send else problems.DELETION_BLOCKED
        if not isinstance(resource.spec, PoolSpec):
            return problems.invalid_spec(resource.spec.message)
        return problems.PATH_FAILURE if self._context.path_lost and pool.grants else why_short


def _wanted_size(pool: Pool) -> int:
    """Return the pool's size. A pool that is being deleted keeps it until its last bearer is gone."""
    if not pool.record or (pool.record.resource.deleting and not pool.bearers):
        return 0
    spec = pool.record.resource.spec
    return spec.size if isinstance(spec, PoolSpec) else len(pool.grants)
