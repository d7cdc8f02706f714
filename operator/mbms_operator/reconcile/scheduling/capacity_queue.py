"""The order in which bearers ask the BM-SC for radio capacity.

Only the BM-SC knows what the radio can carry, and it serves whoever asks first. So the operator asks in order of
priority. The `Scheduler` records who waits, and a request is checked here before it is opened and before it is sent.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from mbms_operator.mb2.values import Area
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.records import Bearer
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.scheduling.ranking import Standing, standing_of

_PATIENCE = 2.0
"""The seconds for which a waiter can hold up a bearer that has never been short of capacity."""
_FRESH_REFUSAL = 1.0
"""A refusal of at most this age in seconds still shows that the waiter does not fit."""
_RETRY_AFTER_FREED = 0.5
"""When capacity was freed, paused waiters ask again within this many seconds."""
_MOST_INDEXED_AREAS = 16
"""A waiter with more service areas than this is compared with every bearer, so that the index stays small."""


class _CapacityWaiter(NamedTuple):
    """A bearer that needs capacity and is not asking for it now.

    Either it is about to ask, as between the STOP and the START of a replacement, or it was refused and is backing off.
    """

    standing: Standing
    area: Area
    since: float
    is_paused: bool


class CapacityQueue:
    """Makes a bearer wait for those that outrank it and need capacity in the same area."""

    def __init__(self, work_queue: WorkQueue, flow_tracker: FlowTracker) -> None:
        self._work_queue = work_queue
        self._flow_tracker = flow_tracker
        self._waiters: dict[Bearer, _CapacityWaiter] = {}
        self._by_area: dict[int | None, dict[Standing, dict[Bearer, None]]] = {}
        """The waiters are indexed under each of their `_index_keys`, because a full BM-SC may refuse thousands."""
        self._freed_at = -math.inf

    @property
    def is_contended(self) -> bool:
        return bool(self._waiters)

    def set_waiting(self, bearer: Bearer, area: Area | None, now: float, *, is_paused: bool = False) -> None:
        """Record that the bearer waits for capacity in that area. None means that it does not wait."""
        earlier = self._waiters.pop(bearer, None)
        if earlier:
            self._remove_from_index(bearer, earlier)
            if not area or (is_paused and not earlier.is_paused):
                self._work_queue.wake_waiters(bearer)
        if area:
            since = earlier.since if earlier and not earlier.is_paused else now
            standing = standing_of(bearer)
            self._waiters[bearer] = _CapacityWaiter(standing, area, since, is_paused)
            for key in _index_keys(area):
                self._by_area.setdefault(key, {}).setdefault(standing, {})[bearer] = None

    def freed(self, now: float) -> None:
        """Note that a flow was stopped or a TMGI released, so that the refused bearers ask again soon."""
        if now > self._freed_at:
            self._freed_at = now
            for bearer in [bearer for bearer, waiter in self._waiters.items() if waiter.is_paused]:
                self._shorten_back_off(bearer, now + _RETRY_AFTER_FREED)

    def must_wait(self, bearer: Bearer, area: Area, now: float, *, is_sending: bool = False) -> float:
        """Return 0 if the bearer may ask now, or else the latest time until which it waits.

        Paused waiters that outrank the bearer are woken, so that they ask first.
        """
        if not self._waiters:
            return 0.0
        until = 0.0
        fresh_after = self._refusals_count_from(bearer, now)
        for other, waiter in self._ahead_of(bearer, area):
            if waiter.is_paused:
                if is_sending or other.retry_state.failed_at > fresh_after:
                    continue
                self._shorten_back_off(other, now)
            since = now if waiter.is_paused else waiter.since
            limit = math.inf if bearer.retry_state.lacks_capacity else since + _PATIENCE
            if limit > now:
                until = max(until, limit)
                self._work_queue.wait_for(bearer, other)
                if not waiter.is_paused:
                    break
        return until

    def _refusals_count_from(self, bearer: Bearer, now: float) -> float:
        """A slow BM-SC refuses those ahead one by one, so every refusal since the bearer began to wait counts."""
        own = self._waiters.get(bearer)
        waiting_since = own.since if own and not own.is_paused else now
        return max(waiting_since - _FRESH_REFUSAL, self._freed_at)

    def _shorten_back_off(self, bearer: Bearer, until: float) -> None:
        self._flow_tracker.set_retry_state(bearer, bearer.retry_state.retrying_by(until))

    def _remove_from_index(self, bearer: Bearer, waiter: _CapacityWaiter) -> None:
        for key in _index_keys(waiter.area):
            by_standing = self._by_area[key]
            del by_standing[waiter.standing][bearer]
            if not by_standing[waiter.standing]:
                del by_standing[waiter.standing]
            if not by_standing:
                del self._by_area[key]

    def _ahead_of(self, bearer: Bearer, area: Area) -> Iterator[tuple[Bearer, _CapacityWaiter]]:
        """Yield the waiters that outrank the bearer and may share its area. A waiter may come more than once."""
        own_standing = standing_of(bearer)
        keys = (None, *area.service_areas) if area.service_areas else self._by_area
        ahead = [
            bearers
            for key in keys
            for standing, bearers in self._by_area.get(key, {}).items()
            if standing < own_standing
        ]
        for other in chain.from_iterable(ahead):
            waiter = self._waiters[other]
            # Only the carrier knows which cells lie in which service area, so an area of cells may overlap any.
            if waiter.area.overlaps(area) or not (waiter.area.service_areas and area.service_areas):
                yield other, waiter


def _index_keys(area: Area) -> set[int] | set[None]:
    """Return the service areas under which a waiter is found. The key None makes every bearer look at it."""
    if area.cells or not 0 < len(area.service_areas) <= _MOST_INDEXED_AREAS:
        return {None}
    return set(area.service_areas)
