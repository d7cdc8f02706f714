"""What the limits of a Bmsc, a pool and a namespace make scarce: places and bitrate. They go in admission's order."""

from collections import Counter, defaultdict

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.api.pool import MAX_BEARERS_PER_POOL
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Pool
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.scheduling.ranking import PriorHolding, in_turn, rank

_Standing = tuple[int, PriorHolding]
_HELD: _Standing = (0, PriorHolding.HAS)


class BearerCountQuota:
    """Only so many bearers are served. Those that are refused anyway take no place, and idle ones may lose theirs."""

    def __init__(self, context: BmscContext, work_queue: WorkQueue) -> None:
        self._context = context
        self._work_queue = work_queue
        self._placed: dict[Bearer, None] = {}
        self._counts: Counter[Pool | str | None] = Counter()
        """By pool and by namespace."""
        self._idle: dict[str, dict[Bearer, None]] = {}
        self._waiting: dict[Bearer, None] = {}
        self._has_vacancy = False

    def take(self, bearer: Bearer, *, is_allowed: bool) -> Problem | None:
        """Returns why an allowed bearer gets none."""
        # One that has been on air keeps its place through a loss, which a successor can tell by its applied values.
        has_one = bearer.grant or bearer.is_moving or (is_allowed and (bearer in self._placed or bearer.applied))
        if not has_one and (lack := self._make_room(bearer) if is_allowed else problems.TOO_MANY_BEARERS):
            self.leave(bearer)
            self._waiting |= {bearer: None} if is_allowed else {}
            return lack
        if bearer not in self._placed:
            self._waiting.pop(bearer, None)
            self._placed[bearer] = None
            self._counts[bearer.pool] += 1
            self._counts[bearer.key.namespace] += 1
        return None

    def note(self, bearer: Bearer, *, is_idle: bool) -> None:
        """An idle one has no TMGI, and none on its way."""
        if is_idle and bearer in self._placed and not bearer.applied:
            idle = self._idle.setdefault(bearer.key.namespace, {})
            self._has_vacancy |= bearer not in idle and len(self._placed) >= MAX_BEARERS_PER_BMSC
            idle[bearer] = None
        elif self._idle and bearer in (idle := self._idle.get(bearer.key.namespace, {})):
            del idle[bearer]
            if not idle:
                del self._idle[bearer.key.namespace]

    def leave(self, bearer: Bearer) -> None:
        self._waiting.pop(bearer, None)
        if self._placed.pop(bearer, False) is None:
            self.note(bearer, is_idle=False)
            for holder in (bearer.pool, bearer.key.namespace):
                self._counts[holder] -= 1
                if not self._counts[holder]:
                    del self._counts[holder]
            self._has_vacancy = True
            self._work_queue.changed((self, bearer.key.namespace))

    def excess(self, bearer: Bearer) -> Problem | None:
        """The bearer is looked at again when that may have ended."""
        namespace = bearer.key.namespace
        if excess := self._context.policy(namespace).bearer_excess(self._counts[namespace]):
            self._work_queue.wait(bearer, (self, namespace))
        return excess

    def fill_vacancies(self, wall: float) -> None:
        if self._has_vacancy:
            for bearer in sorted(self._waiting, key=lambda it: rank(it, wall)):
                if not self.take(bearer, is_allowed=True):
                    self._work_queue.add(bearer)
            self._has_vacancy = False

    def _make_room(self, bearer: Bearer) -> Problem | None:
        namespace = bearer.key.namespace
        if excess := self._context.policy(namespace).bearer_excess(self._counts[namespace] + 1):
            return excess
        if bearer.pool and self._counts[bearer.pool] >= MAX_BEARERS_PER_POOL:
            return problems.TOO_MANY_BEARERS
        if len(self._placed) < MAX_BEARERS_PER_BMSC:
            return None
        # Only from a namespace that then still has as many idle ones, so that no two can trade a place for ever.
        most: dict[Bearer, None] = max(self._idle.values(), key=len, default={})
        if len(most) <= len(self._idle.get(namespace, ())) + 1:
            return problems.TOO_MANY_BEARERS
        self.leave(loser := next(reversed(most)))
        self._work_queue.add(loser)
        return None


class BitrateQuota:
    """A namespace's sum. What a bearer holds counts against all, and what a lost one had, against those behind it."""

    def __init__(self, context: BmscContext, work_queue: WorkQueue) -> None:
        self._context = context
        self._work_queue = work_queue
        self._claims: dict[Bearer, tuple[_Standing, int]] = {}
        self._sums: defaultdict[str, Counter[_Standing]] = defaultdict(Counter)

    def held_by(self, bearer: Bearer) -> int:
        standing, rate = self._claims.get(bearer, (_HELD, 0))
        return rate if standing is _HELD else 0

    def lack(self, bearer: Bearer, params: BearerParams) -> Problem | None:
        policy = self._context.policy(bearer.key.namespace)
        if not policy.total_bitrate or (more := params.qos.guaranteed_bitrate - self.held_by(bearer)) <= 0:
            return None
        own, (standing, rate) = in_turn(bearer)[:2], self._claims.get(bearer, (_HELD, 0))
        ahead = sum(claimed for theirs, claimed in self._sums[bearer.key.namespace].items() if theirs < own)
        return policy.bitrate_excess(ahead + more - (rate if _HELD < standing < own else 0))

    def excess(self, namespace: str) -> Problem | None:
        policy = self._context.policy(namespace)
        return policy.bitrate_excess(self._sums[namespace][_HELD]) if policy.total_bitrate else None

    def claim(
        self,
        bearer: Bearer,
        next_up: BearerParams | None,
        requested: BearerParams | None,
        *,
        is_owed: bool = True,
        is_due: bool = False,
    ) -> None:
        """It keeps its share through our own STOP or release, and while it awaits its turn for capacity."""
        if not self._context.policy(bearer.key.namespace).total_bitrate:
            return self.note(bearer, 0) if bearer in self._claims else None
        keeps = bearer.progressing and in_turn(bearer)[1] is PriorHolding.HAS
        held = (bearer.flow and bearer.flow.params, requested, (keeps or is_due) and next_up)
        rates = [params.qos.guaranteed_bitrate for params in held if params]
        if (keeps and not next_up) or (bearer.flow and bearer.flow.unsure):
            rates.append(self.held_by(bearer))
        owed = bearer.applied.qos.guaranteed_bitrate if bearer.applied and is_owed else 0
        return self.note(bearer, max(rates, default=0), owed)

    def note(self, bearer: Bearer, held: int, owed: int = 0) -> None:
        namespace, earlier = bearer.key.namespace, self._claims.pop(bearer, None)
        claim = (_HELD, held) if held else (in_turn(bearer)[:2], owed)
        if claim[1] and self._context.policy(namespace).total_bitrate:
            self._claims[bearer] = claim
            self._sums[namespace][claim[0]] += claim[1]
        if earlier:
            self._sums[namespace][earlier[0]] -= earlier[1]
            if claim[1] < earlier[1] or claim[0] > earlier[0]:
                self._work_queue.changed((self, namespace))

    def wait(self, bearer: Bearer) -> None:
        """Until some is given up."""
        self._work_queue.wait(bearer, (self, bearer.key.namespace))
