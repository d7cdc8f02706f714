"""The limits on the number of bearers in a namespace, in a pool and on a Bmsc.

A bearer needs a slot before it may get a TMGI, and the `Scheduler` asks for one at the start of each pass. A bearer
that the policy refuses takes no slot, and an idle one can lose its slot, so that one tenant's useless objects cannot
fill the Bmsc.
"""

from collections import Counter

from mbms_operator.api.bmsc import MAX_BEARERS_PER_BMSC
from mbms_operator.api.pool import MAX_BEARERS_PER_POOL
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Pool
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.scheduling.ranking import rank


class BearerCountQuota:
    """Hands out the slots for bearers, and refills a free slot in the order of `rank`."""

    def __init__(self, context: BmscContext, work_queue: WorkQueue) -> None:
        self._context = context
        self._work_queue = work_queue
        self._with_slot: dict[Bearer, None] = {}
        self._counts: Counter[Pool | str | None] = Counter()
        """The slots that are taken, by pool and by namespace."""
        self._idle: dict[str, dict[Bearer, None]] = {}
        """The idle bearers that have a slot, by namespace."""
        self._waiting: dict[Bearer, None] = {}
        self._has_vacancy = False

    def take_slot(self, bearer: Bearer, *, is_allowed: bool) -> Problem | None:
        """Give the bearer a slot, or return why it gets none. `is_allowed` says whether the policy admits it."""
        # A bearer that has been on air keeps its slot through a loss. A new leader knows it by its applied values.
        keeps_slot = bearer.grant or bearer.is_moving or (is_allowed and (bearer in self._with_slot or bearer.applied))
        if not keeps_slot:
            problem = self._make_room(bearer) if is_allowed else problems.TOO_MANY_BEARERS
            if problem:
                self.release_slot(bearer)
                if is_allowed:
                    self._waiting[bearer] = None
                return problem
        if bearer not in self._with_slot:
            self._waiting.pop(bearer, None)
            self._with_slot[bearer] = None
            self._counts[bearer.pool] += 1
            self._counts[bearer.key.namespace] += 1
        return None

    def set_idle(self, bearer: Bearer, *, is_idle: bool) -> None:
        """Record whether the bearer is idle, which means that it has no TMGI and none is on its way."""
        if is_idle and bearer in self._with_slot and not bearer.applied:
            idle = self._idle.setdefault(bearer.key.namespace, {})
            self._has_vacancy |= bearer not in idle and len(self._with_slot) >= MAX_BEARERS_PER_BMSC
            idle[bearer] = None
        elif self._idle and bearer in (idle := self._idle.get(bearer.key.namespace, {})):
            del idle[bearer]
            if not idle:
                del self._idle[bearer.key.namespace]

    def release_slot(self, bearer: Bearer) -> None:
        self._waiting.pop(bearer, None)
        if bearer not in self._with_slot:
            return
        del self._with_slot[bearer]
        self.set_idle(bearer, is_idle=False)
        for holder in (bearer.pool, bearer.key.namespace):
            self._counts[holder] -= 1
            if not self._counts[holder]:
                del self._counts[holder]
        self._has_vacancy = True
        self._work_queue.wake_waiters((self, bearer.key.namespace))

    def excess(self, bearer: Bearer) -> Problem | None:
        """Return a problem if the namespace is over its limit. The bearer is then enqueued when a slot is released."""
        namespace = bearer.key.namespace
        if excess := self._context.policy(namespace).bearer_excess(self._counts[namespace]):
            self._work_queue.wait_for(bearer, (self, namespace))
        return excess

    def fill_vacancies(self, wall: float) -> None:
        if not self._has_vacancy:
            return
        for bearer in sorted(self._waiting, key=lambda waiting: rank(waiting, wall)):
            problem = self.take_slot(bearer, is_allowed=True)
            if not problem:
                self._work_queue.add(bearer)
        self._has_vacancy = False

    def _make_room(self, bearer: Bearer) -> Problem | None:
        """Return why there is no slot for the bearer. On a full Bmsc, try to take one from an idle bearer first."""
        namespace = bearer.key.namespace
        if excess := self._context.policy(namespace).bearer_excess(self._counts[namespace] + 1):
            return excess
        if bearer.pool and self._counts[bearer.pool] >= MAX_BEARERS_PER_POOL:
            return problems.TOO_MANY_BEARERS
        if len(self._with_slot) < MAX_BEARERS_PER_BMSC:
            return None
        # The other namespace must be left with as many idle bearers as this one, or the two would trade for ever.
        most_idle: dict[Bearer, None] = max(self._idle.values(), key=len, default={})
        if len(most_idle) <= len(self._idle.get(namespace, ())) + 1:
            return problems.TOO_MANY_BEARERS
        loser = next(reversed(most_idle))
        self.release_slot(loser)
        self._work_queue.add(loser)
        return None
