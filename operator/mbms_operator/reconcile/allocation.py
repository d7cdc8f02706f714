"""Getting new TMGIs (5.2.1) for pools and single bearers, one request at a time and the most urgent first."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from mbms_operator.api.bmsc import MAX_TMGIS_PER_BMSC
from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action, Allocation
from mbms_operator.mb2.outcome import Outcome, Refused, Unknown
from mbms_operator.mb2.results import ALLOCATION_PROBLEMS, TMGI_EXPIRED, AllocationResult, Problem, explain
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.condemn import condemn, granted_again, lose
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import LOWEST_PRIORITY, Bearer, Holding, PoolRecord, Record
from mbms_operator.reconcile.renewal import Renewal
from mbms_operator.reconcile.tenancy import Policy
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

Rank = tuple[bool, int, str]
_SPARE: Rank = (True, LOWEST_PRIORITY, "")
_FEWER_MAY_DO = AllocationResult.TOO_MANY_TMGIS | AllocationResult.RESOURCES_EXCEEDED
_LONGEST_PAUSE = 30.0


class Allocator:
    def __init__(self, ledger: Ledger, renewal: Renewal, policy: Callable[[str], Policy]) -> None:
        self.in_flight = False
        self._ledger = ledger
        self._renewal = renewal
        self._policy = policy
        self._demand: dict[Record, int] = {}
        self._over_limit: dict[Record, None] = {}
        self._refusal: Problem | None = None
        self._failures = 0
        self._most: int | None = None

    def want(self, record: Record, count: int) -> None:
        if count <= 0:
            self._demand.pop(record, None)
            self._over_limit.pop(record, None)
            record.shortage = None
        elif record not in self._over_limit:
            self._demand[record] = count
            record.shortage = self._refusal

    def reconsider(self) -> None:
        """A TMGI was given up, a limit has changed or the BM-SC restarted, so what failed may now work."""
        self._ledger.touch_each(self._over_limit)
        self._over_limit = {}
        if self._refusal:
            self._ledger.deadlines.cancel("allocation")

    def start_afresh(self) -> None:
        self._ledger.deadlines.cancel("allocation")
        self._failures, self._most = 0, None
        self._note_refusal(None)

    def pump(self, link: Link) -> None:
        ledger = self._ledger
        if not self._demand:
            self._refusal = None
        elif not self.in_flight and ledger.may_send and "allocation" not in ledger.deadlines and link.has_room():
            wants = self._wants()
            count = min(len(wants), ledger.spec.limits.tmgis_per_request, self._most or len(wants))
            if count:
                self.in_flight = True
                ledger.quarantine.allocation_began()
                priority = min(wants[0][0][1], 15)
                link.send(Action(allocate=count), partial(self._ended, count, clock.now()), priority)

    def _wants(self) -> list[tuple[Rank, Record]]:
        """One item for each TMGI that is wanted and allowed, in order. Parks those that may have none."""
        ledger = self._ledger
        ranked = [(rank, record) for record, count in self._demand.items() for rank in _ranks(record, count)]
        ranked.sort(key=lambda want: want[0])
        allowed: list[tuple[Rank, Record]] = []
        taken: Counter[str] = Counter()
        for rank, record in ranked:
            namespace = record.key.namespace
            policy = self._policy(namespace)
            if len(ledger.holdings) + len(allowed) >= MAX_TMGIS_PER_BMSC:
                if not allowed:
                    self._park(record, problems.TMGI_LIMIT)
            elif policy.max_tmgis is not None and ledger.usage[namespace] + taken[namespace] >= policy.max_tmgis:
                if not taken[namespace]:
                    self._park(record, policy.over_quota())
            else:
                taken[namespace] += 1
                allowed.append((rank, record))
        return allowed

    def _park(self, record: Record, why: Problem) -> None:
        self._demand.pop(record, None)
        self._over_limit[record] = None
        record.shortage = why
        self._ledger.touch(record)

    def _ended(self, count: int, sent_at: float, outcome: Outcome) -> None:
        self.in_flight = False
        unsettled = self._ledger.quarantine.allocation_ended()
        if isinstance(outcome, Unknown):
            # Whatever it granted is never renewed and expires. Fewer and slower keeps that leak small.
            self._most = max(1, count // 2)
            self._pause(first=0.25)
        elif isinstance(outcome, Refused):
            if not outcome.deferred:
                self._note_refusal(outcome.problem)
                self._pause()
        elif (allocation := outcome.allocation or Allocation()).tmgis:
            self._failures, self._most = 0, self._most and 2 * self._most
            self._note_refusal(None)
            fresh = [self._take(tmgi, allocation.lifetime, sent_at, unsettled) for tmgi in allocation.tmgis]
            self._distribute([holding for holding in fresh if holding])
        elif count > 1 and (allocation.result or 0) & _FEWER_MAY_DO:
            self._most = count // 2  # A BM-SC need not grant a part of what was asked.
        else:
            self._note_refusal(explain(allocation.result or 0, ALLOCATION_PROBLEMS))
            self._pause()

    def _take(self, tmgi: Tmgi, lifetime: int | None, sent_at: float, unsettled: set[Tmgi]) -> Holding | None:
        """None if the grant cannot be used."""
        ledger = self._ledger
        evict(ledger, tmgi)
        if (condemned := ledger.holdings.get(tmgi)) and condemned.sentence:
            condemned.alive_until = clock.now() + (lifetime or float("inf"))
            granted_again(ledger, condemned)
            return None
        holding = Holding(tmgi, ledger.epoch.next_serial())
        self._renewal.granted(holding, lifetime, sent_at)
        if tmgi in unsettled:
            condemn(ledger, holding)
            return None
        return holding

    def _distribute(self, fresh: list[Holding]) -> None:
        ledger = self._ledger
        wants = self._wants()
        for holding, (_, record) in zip(fresh, wants, strict=False):
            ledger.hold(holding, record.key.namespace, record.pool if isinstance(record, PoolRecord) else None)
            if isinstance(record, Bearer):
                ledger.claim(record, holding)
            self.want(record, self._demand[record] - 1)
        for holding in fresh[len(wants) :]:
            condemn(ledger, holding)

    def _pause(self, first: float = 1.0) -> None:
        self._failures += 1
        resume_at = clock.now() + backoff(self._failures, first, _LONGEST_PAUSE)
        self._ledger.deadlines.set("allocation", resume_at, self._ledger.wake)

    def _note_refusal(self, refusal: Problem | None) -> None:
        if refusal != self._refusal:
            self._refusal = refusal
            self._ledger.touch_each(self._demand)


def evict(ledger: Ledger, tmgi: Tmgi) -> None:
    """A TMGI that is granted anew must have expired unseen, and its flows with it."""
    if (holding := ledger.holdings.get(tmgi)) and not holding.sentence:
        lose(ledger, holding, TMGI_EXPIRED)


def _ranks(record: Record, count: int) -> list[Rank]:
    if isinstance(record, Bearer):
        return [record.claim_rank()]
    assert isinstance(record, PoolRecord)
    by_tmgi: dict[object, Rank] = {}
    for bearer in sorted(record.pool.waiting, key=Bearer.claim_rank):
        by_tmgi.setdefault((bearer.intent and bearer.intent.group) or bearer, bearer.claim_rank())
    return [*by_tmgi.values(), *[_SPARE] * count][:count]
