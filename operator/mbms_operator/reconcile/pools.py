"""Reconciling one pool: hand out its free TMGIs, grow or shrink it, and say how it stands."""

from mbms_operator.api.kinds import POOL
from mbms_operator.api.pool import PoolSpec
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.allocation import Allocator
from mbms_operator.reconcile.condemn import await_release, condemn, still_awaits
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Bearer, Pool, PoolRecord
from mbms_operator.reconcile.tenancy import Policy
from mbms_operator.support.text import name_some


def reconcile_pool(ledger: Ledger, allocator: Allocator, policy: Policy, pool: Pool) -> None:
    record = pool.record
    _hand_out(ledger, pool)
    size = _wanted_size(pool)
    _shrink(ledger, pool, len(pool.holdings) - size)
    why_waiting = problems.not_found(POOL.name, pool.key.name)
    if record:
        # Bearers that move off a condemned TMGI get a new one even where the pool has shrunk under them.
        movers = {_group(bearer) or bearer for bearer in pool.waiting if bearer.flow}
        missing = max(size - len(pool.holdings), len(movers))
        record.violation = policy.violation()
        may_grow = record.resource.is_protected and (movers or not record.violation)
        allocator.want(record, missing if may_grow else 0)
        why_short = _why_short(ledger, record) if missing else None
        why_waiting = why_short or problems.POOL_EXHAUSTED
        if (
            not record.violation
            and policy.max_tmgis is not None
            and ledger.usage[pool.key.namespace] > policy.max_tmgis
        ):
            record.violation = policy.over_quota()
        record.problem = _problem(ledger, record, why_short)
    elif not pool.holdings and not pool.members:
        ledger.pools.pop(pool.key, None)
    if why_waiting != pool.why_waiting:
        pool.why_waiting = why_waiting
        ledger.touch_each(pool.waiting)


def _group(bearer: Bearer) -> str | None:
    return bearer.intent.group if bearer.intent else None


def _hand_out(ledger: Ledger, pool: Pool) -> None:
    if not pool.free or not pool.waiting or not pool.record:
        return
    # One with nothing left to settle can be used at once. The best is last.
    free = sorted(pool.free, key=lambda holding: (not (holding.entries or holding.strays), -holding.grant))
    for bearer in sorted(pool.waiting, key=Bearer.claim_rank):
        if shared := pool.groups.get(_group(bearer) or ""):
            ledger.claim(bearer, shared)
        elif free:
            ledger.claim(bearer, free.pop())


def _wanted_size(pool: Pool) -> int:
    if not pool.record or (pool.record.resource.deleting and not pool.members):
        return 0
    spec = pool.record.resource.spec
    return spec.size if isinstance(spec, PoolSpec) else len(pool.holdings)


def _shrink(ledger: Ledger, pool: Pool, surplus: int) -> None:
    for holding in list(pool.free)[-surplus:] if surplus > 0 else ():
        condemn(ledger, holding)
        if pool.record and pool.record.resource.deleting:
            await_release(pool.record, holding, on_air=False)


def _why_short(ledger: Ledger, record: PoolRecord) -> Problem:
    ledger.held_up[record] = None
    if not ledger.may_send:
        return record.violation or problems.BMSC_NOT_READY
    return record.violation or record.shortage or problems.ALLOCATING


def _problem(ledger: Ledger, record: PoolRecord, why_short: Problem | None) -> Problem | None:
    pool, resource = record.pool, record.resource
    if resource.deleting:
        ledger.held_up[record] = None
        if pool.members:
            return problems.in_use(name_some([bearer.key.name for bearer in pool.members]))
        record.finished = not still_awaits(ledger, record)
        return problems.RELEASING if ledger.may_send else problems.DELETION_BLOCKED
    if not isinstance(resource.spec, PoolSpec):
        return problems.invalid_spec(resource.spec.message)
    return problems.PATH_FAILURE if ledger.path_lost and pool.holdings else why_short
