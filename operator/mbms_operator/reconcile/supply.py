"""Seeing to TMGIs: each pool's size, each single bearer's own, and who gets the next one that is free."""

from collections import Counter
from operator import itemgetter

from mbms_operator.api.bmsc import MAX_TMGIS_PER_BMSC
from mbms_operator.api.kinds import POOL
from mbms_operator.api.pool import PoolSpec
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.admission import SPARE, Need, Rank, rank
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import Bearer, Pool, PoolRecord, Record, Use
from mbms_operator.reconcile.evidence import Evidence
from mbms_operator.reconcile.requests.condemn import Condemner
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.requests.restoration import Restoration
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support.clock import Moment
from mbms_operator.support.text import name_some

Asker = Bearer | Pool


class Supply:
    def __init__(
        self,
        terms: Terms,
        lives: Lives,
        members: Members,
        journal: Journal,
        condemner: Condemner,
        restoration: Restoration,
        agenda: Agenda,
    ) -> None:
        self._restoration = restoration
        self._terms = terms
        self._lives = lives
        self._members = members
        self._journal = journal
        self._condemner = condemner
        self._agenda = agenda
        self._demand: dict[Asker, int] = {}
        self._ranks: dict[Bearer, Rank] = {}
        self._over_limit: dict[Asker, Problem] = {}
        self._refusal: Problem | None = None

    def see_to(self, bearer: Bearer, at: Moment, *, wanted: bool) -> Problem | None:
        """Returns why a bearer that wants a TMGI has none."""
        if (use := bearer.use) and self._has_done_with(bearer, use, at):
            if use.pool:
                self._members.unclaim(bearer)
            else:
                self._condemner.condemn(use, at, Evidence.NOT_NEEDED)
            if bearer.resource.deleting:
                self._members.await_release(bearer, use, on_air=False)
        if not (pool := bearer.pool):
            return self._want(bearer, int(wanted))
        may_join = wanted or self._is_apart_from_its_group(bearer, pool)
        if may_join and (shared := self._shared_tmgi(bearer, pool, at)) and shared is not bearer.use:
            self._members.unclaim(bearer)
            self._members.claim(bearer, shared)
            return None
        self._members.set_waiting(bearer, wanted)
        return pool.why_waiting

    def reviewed(self, bearer: Bearer, wall: float) -> None:
        if bearer.use:
            self._ranks.pop(bearer, None)
        elif (latest := rank(bearer, wall)) != self._ranks.get(bearer):
            self._ranks[bearer] = latest
            self._agenda.add(bearer.pool)

    def forget(self, bearer: Bearer, at: Moment) -> None:
        self._ranks.pop(bearer, None)
        self._want(bearer, 0)
        if bearer.use and not bearer.pool:
            self._condemner.condemn(bearer.use, at, Evidence.BEARER_REMOVED)

    def still_awaits(self, record: Record) -> bool:
        """Whether a deletion must wait. For an idle TMGI it waits only while a release is plain sailing."""
        return any(on_air or self.is_being_released(use) for use, on_air in (record.awaited or {}).items())

    def is_being_released(self, use: Use) -> bool:
        return self._terms.may_send and self._lives.all[use.tmgi].expects_release

    def review(self, pool: Pool, at: Moment) -> None:
        record, policy = pool.record, self._terms.policy(pool.key.namespace)
        size = _wanted_size(pool)
        if pool.waiting and self._lives.lost:  # Spare TMGIs that are lost must not count as held.
            for use in [use for use in pool.free if use.tmgi in self._lives.lost][: len(pool.waiting)]:
                self._lives.apply_loss(use.tmgi, at)
        self._hand_out(pool, at, may_reclaim=len(pool.uses) >= size or bool(self._refusal or pool in self._over_limit))
        for use in list(pool.free) if len(pool.uses) > size else ():
            self._lives.apply_loss(use.tmgi, at)
        for use in list(pool.free)[size - len(pool.uses) :] if len(pool.uses) > size else ():
            self._condemner.condemn(use, at, Evidence.NOT_NEEDED)
            if record and record.resource.deleting:
                self._members.await_release(record, use, on_air=False)
        # Bearers that move off a condemned TMGI get a new one, even where the pool has shrunk or gone under them.
        movers = len({bearer.resource.group or bearer for bearer in pool.waiting if bearer.is_moving})
        missing, violation = max(size - len(pool.uses), movers), policy.violation()
        may_grow = record and record.resource.is_protected and not violation
        shortage = self._want(pool, missing if may_grow else movers)
        why_short = (not movers and violation) or shortage or problems.ALLOCATING if missing else None
        if why_short is not violation and why_short and not self._terms.may_send:
            why_short = problems.BMSC_NOT_READY
        if record:
            violation = violation or policy.excess(self._members.usage[pool.key.namespace])
            finished = record.resource.deleting and not pool.members and not self.still_awaits(record)
            self._members.conclude(record, self._problem(record, why_short), violation, finished=finished)
        lacks = problems.POOL_EXHAUSTED if record else problems.not_found(POOL.name, pool.key.name)
        self._members.conclude_pool(pool, why_short or lacks)

    def reconsider(self) -> None:
        """A TMGI was given up or a limit has changed, so those over a limit may no longer be."""
        if self._over_limit:
            self._agenda.add_each(self._over_limit)
            self._over_limit = {}

    def wanted(self, most: int) -> tuple[int, int]:
        self._refusal, wants = self._refusal if self._demand else None, self._wants(most)
        return len(wants), min(wants[0][0].priority, 15) if wants else 15

    def granted(self, usable: dict[Tmgi, int], unusable: dict[Tmgi, int], at: Moment) -> None:
        self.refused(None)
        fresh = [Use(*grant) for grant in usable.items()]
        # Just after a restart it is not known yet who needs a TMGI most, and the carrier's quota may be tight.
        wants = [] if self._restoration.is_ending_epoch else self._wants(len(usable))
        for use, (_, asker) in zip(fresh, wants, strict=False):
            self._members.hold(use, asker.key.namespace, asker if isinstance(asker, Pool) else None)
            if isinstance(asker, Bearer):
                self._members.claim(asker, use)
            self._want(asker, self._demand[asker] - 1)
        for use in fresh[len(wants) :]:
            self._condemner.condemn(self._members.hold(use), at, Evidence.NOT_NEEDED)
        for grant in unusable.items():
            self._condemner.condemn(self._members.hold(Use(*grant)), at, Evidence.SPOILT_GRANT)

    def refused(self, problem: Problem | None) -> None:
        if problem != self._refusal:
            self._refusal = problem
            self._agenda.add_each(self._demand)

    def _shared_tmgi(self, bearer: Bearer, pool: Pool, at: Moment) -> Use | None:
        """Return the TMGI of the bearer's group. If the group has several, return the TMGI with most flows."""
        group = bearer.resource.group or ""
        for use in pool.groups.get(group, ()):
            self._lives.apply_loss(use.tmgi, at)
        uses = pool.groups.get(group)
        return max(uses, key=lambda use: len(use.flows)) if uses else None

    def _is_apart_from_its_group(self, bearer: Bearer, pool: Pool) -> bool:
        """Return whether the bearer is off air, and its group is on several TMGIs. No flow is ended to unite them."""
        is_divided = len(pool.groups.get(bearer.resource.group or "", ())) > 1
        return is_divided and bearer.use is not None and self._is_off_air(bearer)

    def _is_off_air(self, bearer: Bearer) -> bool:
        return not (bearer.own_flow or bearer in self._journal.pending)

    def _has_done_with(self, bearer: Bearer, use: Use, at: Moment) -> bool:
        is_off_air = self._is_off_air(bearer)
        if not bearer.resource.deleting:
            return is_off_air and bearer.is_completed(at.wall)
        # Its own TMGI goes after the STOP, or in its place where a STOP cannot be sent or was refused.
        return not use.pool and bool(is_off_air or self._lives.is_resting(use.tmgi) or bearer.attempts.setback)

    def _want(self, asker: Asker, count: int) -> Problem | None:
        if count <= 0:
            self._demand.pop(asker, None)
            self._over_limit.pop(asker, None)
            return None
        if asker in self._over_limit:
            return self._over_limit[asker]
        self._demand[asker] = count
        return self._refusal

    def _wants(self, most: int) -> list[tuple[Rank, Asker]]:
        """The first TMGIs that are wanted and allowed, one item each. Sets aside those that may have none."""
        ranked = [(it, asker) for asker, count in self._demand.items() for it in self._ranks_of(asker, count)]
        allowed: list[tuple[Rank, Asker]] = []
        taken: Counter[str] = Counter()
        for want in sorted(ranked, key=itemgetter(0)):
            if len(allowed) == most:
                break
            namespace = want[1].key.namespace
            excess = self._terms.policy(namespace).excess(self._members.usage[namespace] + taken[namespace] + 1)
            if len(self._lives.all) + len(allowed) >= MAX_TMGIS_PER_BMSC:
                self._set_aside(want[1], None if allowed else problems.TMGI_LIMIT)
            elif excess and want[0].need is not Need.KEEPS:  # A tightened quota cuts nothing.
                self._set_aside(want[1], None if taken[namespace] else excess)
            else:
                taken[namespace] += 1
                allowed.append(want)
        return allowed

    def _ranks_of(self, asker: Asker, count: int) -> list[Rank]:
        if isinstance(asker, Bearer):
            return [self._ranks[asker]]
        by_tmgi: dict[object, Rank] = {}
        for bearer in sorted(asker.waiting, key=self._ranks.__getitem__):
            by_tmgi.setdefault(bearer.resource.group or bearer, self._ranks[bearer])
        return [*by_tmgi.values(), *[SPARE] * count][:count]

    def _set_aside(self, asker: Asker, why: Problem | None) -> None:
        if why:
            self._demand.pop(asker, None)
            self._over_limit[asker] = why
            self._agenda.add(asker)

    def _hand_out(self, pool: Pool, at: Moment, *, may_reclaim: bool) -> None:
        if not pool.waiting or not (pool.free or may_reclaim):
            return
        # One with nothing left to settle can be used at once. The best is last.
        live = (use for use in pool.free if use.tmgi not in self._lives.lost)
        free = sorted(live, key=lambda use: (self._journal.is_idle(use) and not use.strays, -use.grant))
        stalled = (use for use in list(pool.uses) if may_reclaim and self._is_of_no_use(use, at.wall))
        for bearer in sorted(pool.waiting, key=self._ranks.__getitem__):
            use = self._shared_tmgi(bearer, pool, at)
            if not use and (pool.record or bearer.is_moving):
                use = free.pop() if free else None if self._ranks[bearer].need is Need.NONE else next(stalled, None)
                for user in list(use.users) if use else ():
                    self._members.unclaim(user)
            if use:
                self._members.claim(bearer, use)

    def _is_of_no_use(self, use: Use, wall: float) -> bool:
        """All its users are off air until a person acts. An inactive bearer was promised its TMGI."""
        if not use.is_held or use.tmgi in self._lives.lost:
            return False
        stalled = (it.problem and it.problem.final and rank(it, wall).need is Need.NONE for it in use.users)
        return not use.flows and bool(use.users) and self._journal.is_idle(use) and all(stalled)

    def _problem(self, record: PoolRecord, why_short: Problem | None) -> Problem | None:
        pool, resource = record.pool, record.resource
        if resource.deleting:
            if pool.members:
                return problems.in_use(name_some([bearer.key.name for bearer in pool.members]))
            return problems.RELEASING if self._terms.may_send else problems.DELETION_BLOCKED
        if not isinstance(resource.spec, PoolSpec):
            return problems.invalid_spec(resource.spec.message)
        return problems.PATH_FAILURE if self._terms.path_lost and pool.uses else why_short


def _wanted_size(pool: Pool) -> int:
    if not pool.record or (pool.record.resource.deleting and not pool.members):
        return 0
    spec = pool.record.resource.spec
    return spec.size if isinstance(spec, PoolSpec) else len(pool.uses)
