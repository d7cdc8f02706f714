"""The limit on the sum of a namespace's guaranteed bitrates, which is its `totalBitrate`.

The plan asks here whether a bearer's values fit, and the `Scheduler` records each bearer's claim after its pass.
"""

from collections import Counter, defaultdict

from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.scheduling.ranking import PriorHolding, Standing, standing_of

_HELD: Standing = (0, PriorHolding.HAS)
"""The standing of bitrate that is held. It ranks before every bearer."""


class BitrateQuota:
    """Enforces each namespace's `totalBitrate`.

    Bitrate that is on air or requested is held, and counts against every other bearer of the namespace. A bearer that
    has lost its flow has a reservation instead. That counts only against the bearers that rank below it, so they cannot
    take its share before it is restored.
    """

    def __init__(self, context: BmscContext, work_queue: WorkQueue) -> None:
        self._context = context
        self._work_queue = work_queue
        self._claims: dict[Bearer, tuple[Standing, int]] = {}
        self._sums: defaultdict[str, Counter[Standing]] = defaultdict(Counter)
        """The claimed bit/s, by namespace and standing."""

    def problem_with(self, bearer: Bearer, params: BearerParams) -> Problem | None:
        """Return a problem if the bearer would exceed the quota with these values."""
        policy = self._context.policy(bearer.key.namespace)
        if not policy.total_bitrate:
            return None
        additional = params.qos.guaranteed_bitrate - self._held_by(bearer)
        if additional <= 0:
            return None
        own_standing = standing_of(bearer)
        ahead = sum(rate for standing, rate in self._sums[bearer.key.namespace].items() if standing < own_standing)
        # The bearer's own reservation is part of that sum if it was made at a better standing.
        reserved_at, reserved = self._claims.get(bearer, (_HELD, 0))
        if _HELD < reserved_at < own_standing:
            ahead -= reserved
        return policy.bitrate_excess(ahead + additional)

    def excess(self, namespace: str) -> Problem | None:
        """Return a problem if the namespace already holds more than its quota, as after that was lowered."""
        policy = self._context.policy(namespace)
        return policy.bitrate_excess(self._sums[namespace][_HELD]) if policy.total_bitrate else None

    def claim(
        self,
        bearer: Bearer,
        upcoming: BearerParams | None,
        pending: PlannedRequest | None,
        *,
        reserves: bool = True,
        is_starting: bool = False,
    ) -> None:
        """Record what the bearer holds, or else what it reserves.

        `upcoming` has the values that it will ask for next. A bearer keeps its share through the operator's own STOP or
        release, and while it awaits its turn for capacity.
        """
        if not self._context.policy(bearer.key.namespace).total_bitrate:
            if bearer in self._claims:
                self.release(bearer)
            return
        held = self._rate_to_hold(bearer, upcoming, pending, is_starting=is_starting)
        reserved = bearer.applied.qos.guaranteed_bitrate if bearer.applied and reserves else 0
        self._set_claim(bearer, held, reserved)

    def release(self, bearer: Bearer) -> None:
        self._set_claim(bearer, 0, 0)

    def wait(self, bearer: Bearer) -> None:
        """Enqueue the bearer when some bitrate of its namespace is given up."""
        self._work_queue.wait_for(bearer, (self, bearer.key.namespace))

    def _held_by(self, bearer: Bearer) -> int:
        standing, rate = self._claims.get(bearer, (_HELD, 0))
        return rate if standing is _HELD else 0

    def _rate_to_hold(
        self, bearer: Bearer, upcoming: BearerParams | None, pending: PlannedRequest | None, *, is_starting: bool
    ) -> int:
        flow = bearer.flow
        keeps_share = bearer.progressing and standing_of(bearer)[1] is PriorHolding.HAS
        held = [flow and flow.params, pending and pending.params]
        if keeps_share or is_starting:
            held.append(upcoming)
        rates = [params.qos.guaranteed_bitrate for params in held if params]
        if (keeps_share and not upcoming) or (flow and flow.outcome_unknown):
            rates.append(self._held_by(bearer))
        return max(rates, default=0)

    def _set_claim(self, bearer: Bearer, held: int, reserved: int) -> None:
        namespace = bearer.key.namespace
        earlier = self._claims.pop(bearer, None)
        standing, rate = (_HELD, held) if held else (standing_of(bearer), reserved)
        if rate and self._context.policy(namespace).total_bitrate:
            self._claims[bearer] = standing, rate
            self._sums[namespace][standing] += rate
        if earlier:
            earlier_standing, earlier_rate = earlier
            self._sums[namespace][earlier_standing] -= earlier_rate
            if rate < earlier_rate or standing > earlier_standing:
                self._work_queue.wake_waiters((self, namespace))
