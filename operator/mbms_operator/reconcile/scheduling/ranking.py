"""One order for all that is scarce: TMGIs, areas, capacity, and places on a Bmsc.

Nothing is taken from a bearer that is on air. The order decides who is next when something is free.
"""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from itertools import chain
from typing import NamedTuple

from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.values import Area, Cell
from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer, Pool
from mbms_operator.reconcile.bearer.workqueue import WorkQueue

Place = int | Cell


class NeedForAir(IntEnum):
    KEEPS = 0  # It is on air, and we are moving it to another TMGI.
    AIR = 1
    NONE = 2  # Inactive, or waiting for a person.


class PriorHolding(IntEnum):
    HAS = 0  # Or had it until our own STOP or release.
    HAD = 1
    NEVER = 2


class BearerRank(NamedTuple):
    """Lower goes first."""

    need: NeedForAir
    priority: int
    had: PriorHolding
    created: str


SPARE = BearerRank(NeedForAir.NONE, LOWEST_PRIORITY, PriorHolding.NEVER, "")


def rank(bearer: Bearer, wall: float) -> BearerRank:
    desired, moving = bearer.desired, bearer.is_moving
    is_stalled = bearer.retry_state.stays_down or (bearer.problem and bearer.problem.final and not bearer.applied)
    is_idle = not bearer.wants_air(wall) or is_stalled or (desired and desired.suspend and not moving)
    return BearerRank(NeedForAir.NONE if is_idle else NeedForAir.KEEPS if moving else NeedForAir.AIR, *in_turn(bearer))


def in_turn(bearer: Bearer) -> tuple[int, PriorHolding, str]:
    """The order among those who ask for the air. A move keeps a TMGI, but gives no claim on more capacity."""
    had = (
        PriorHolding.NEVER
        if not bearer.applied
        else PriorHolding.HAD
        if bearer.retry_state.outage and not bearer.is_moving
        else PriorHolding.HAS
    )
    return bearer.priority, had, bearer.resource.created


class SiblingAreas:
    """Siblings on one TMGI may not overlap. A bearer keeps its area through a loss, and through a new TMGI."""

    def __init__(self, work_queue: WorkQueue) -> None:
        self._work_queue = work_queue
        self._holders: dict[tuple[Pool | None, str | None, Place], Bearer] = {}
        self._claims: dict[Bearer, set[Area]] = {}
        self._disputed: set[Bearer] = set()
        self._yielding: set[Bearer] = set()

    def in_the_way(self, bearer: Bearer, params: BearerParams) -> list[Bearer]:
        group = bearer.resource.group
        if not group or (params.area in self._claims.get(bearer, ()) and bearer not in self._disputed):
            return []
        holders = dict.fromkeys(self._holders.get((bearer.pool, group, place)) for place in params.area.places)
        return [other for other in holders if other and other is not bearer]

    def forget(self, bearer: Bearer) -> None:
        self.update(bearer, None, returns=False, yields=False)

    def update(self, bearer: Bearer, asked_for: BearerParams | None, *, returns: bool, yields: bool | None) -> None:
        """`yields` is None where that has not been decided anew."""
        if yields is not None:
            (self._yielding.add if yields else self._yielding.discard)(bearer)
        flow, last = bearer.own_flow, bearer.applied if returns and bearer not in self._yielding else None
        areas = {params.area for params in (flow and flow.params, asked_for, last) if params}
        earlier = self._claims.pop(bearer, set())
        if flow and flow.unsure:  # It may be wherever it last asked to be.
            areas |= earlier
        if areas:
            self._claims[bearer] = areas
        if areas != earlier or bearer in self._disputed:
            self._move(bearer, *({place for area in it for place in area.places} for it in (earlier, areas)))

    def _move(self, bearer: Bearer, earlier: set[Place], places: set[Place]) -> None:
        pool, group = bearer.pool, bearer.resource.group
        for place in earlier - places:
            if self._holders.get((pool, group, place)) is bearer:
                del self._holders[pool, group, place]
                self._work_queue.changed((pool, group))
        holders = {self._holders.setdefault((pool, group, place), bearer) for place in places}
        (self._disputed.add if holders - {bearer} else self._disputed.discard)(bearer)


class _CapacityWaiter(NamedTuple):
    standing: tuple[int, PriorHolding]
    area: Area
    since: float
    is_paused: bool


class CapacityQueue:
    """Only the BM-SC knows what the radio can carry, and it serves whoever asks first. So we ask in order.

    A contender needs capacity and is not asking for it now. Either it is about to, as between the STOP and the
    START of a replacement, or it was refused and has paused. Those whom it outranks in its area let it go first.
    """

    _PATIENCE = 2.0
    """How long a contender can hold up a bearer that has never been short of capacity."""
    _FRESH = 1.0
    """A refusal this recent still says that the contender does not fit."""

    def __init__(self, work_queue: WorkQueue, hurry: Callable[[Bearer, float], None]) -> None:
        self._work_queue = work_queue
        self._hurry = hurry
        self._contenders: dict[Bearer, _CapacityWaiter] = {}
        self._by_standing: dict[tuple[int, PriorHolding], dict[Bearer, None]] = {}
        self._freed_at = -math.inf

    @property
    def is_contended(self) -> bool:
        return bool(self._contenders)

    def note(self, bearer: Bearer, area: Area | None, now: float, *, is_paused: bool = False) -> None:
        """No area means that it does not contend."""
        earlier = self._contenders.pop(bearer, None)
        if earlier:
            del self._by_standing[earlier.standing][bearer]
            if not area or (is_paused and not earlier.is_paused):
                self._work_queue.changed(bearer)
        if area:
            since = earlier.since if earlier and not earlier.is_paused else now
            contender = self._contenders[bearer] = _CapacityWaiter(in_turn(bearer)[:2], area, since, is_paused)
            self._by_standing.setdefault(contender.standing, {})[bearer] = None

    def freed(self, now: float) -> None:
        if now > self._freed_at:
            self._freed_at = now
            for bearer in [bearer for bearer, it in self._contenders.items() if it.is_paused]:
                self._hurry(bearer, now + 0.5)

    def must_wait(self, bearer: Bearer, area: Area, now: float, *, is_sending: bool = False) -> float:
        """Until when at most, or 0. Paused contenders that outrank it are woken."""
        if not self._contenders:
            return 0.0
        until, own = 0.0, self._contenders.get(bearer)
        # A slow BM-SC refuses those ahead one by one, so all that it has said since we began to wait counts.
        fresh_after = max((own.since if own and not own.is_paused else now) - self._FRESH, self._freed_at)
        for other, contender in self._ahead_of(bearer, area):
            if contender.is_paused:
                if is_sending or other.retry_state.failed_at > fresh_after:
                    continue
                self._hurry(other, now)
            since = now if contender.is_paused else contender.since
            limit = math.inf if bearer.retry_state.lacks_capacity else since + self._PATIENCE
            if limit > now:
                until = max(until, limit)
                self._work_queue.wait(bearer, other)
                if not contender.is_paused:
                    break
        return until

    def _ahead_of(self, bearer: Bearer, area: Area) -> Iterator[tuple[Bearer, _CapacityWaiter]]:
        standing = in_turn(bearer)[:2]
        ahead = [bearers for theirs, bearers in self._by_standing.items() if bearers and theirs < standing]
        for other in chain.from_iterable(ahead):
            theirs = self._contenders[other].area
            # Only the carrier knows which cells lie in which service area.
            if theirs.overlaps(area) or not (theirs.service_areas and area.service_areas):
                yield other, self._contenders[other]
