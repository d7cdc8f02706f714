"""How much work may be under way at the BM-SC, so that it answers in time.

A START may take it a millisecond or seconds, and it may work on one at a time. So each burst begins small, as
TCP's does, and each answer's time tells how much more would fit.
"""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto

from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.settings import Timers
from mbms_operator.mb2.values import StartStopIndication

_FIRST_SIZE = 3
_FASTEST_GROWTH, _GROWTH_ON_REFUSALS = 32, 2


class RequestLoad(Enum):
    START = auto()
    CHANGE = auto()
    RELEASE = auto()


@dataclass(slots=True, eq=False)
class InFlightLoad:
    own: Counter[RequestLoad]
    with_earlier: Counter[RequestLoad]
    """What the BM-SC had to get through before it could answer."""
    sent_at: float
    is_scout: bool


class CongestionWindow:
    def __init__(self) -> None:
        self._round_trip = math.inf
        self._sizes: dict[RequestLoad, float] = {}
        self._alone: dict[RequestLoad, float] = {}
        """How long one takes by itself. No smaller GAR could be quicker."""
        self._proven: dict[RequestLoad, float] = {}
        """How many would be answered in time, even if the last answer's whole time was work. The window grows to it."""
        self._flights: dict[InFlightLoad, None] = {}
        self._under_way: Counter[RequestLoad] = Counter()
        self._last_end = -math.inf

    @property
    def is_in_use(self) -> bool:
        return bool(self._flights)

    def cost(self, work: RequestLoad) -> float:
        """Its share of the window. The first of a burst fills a GAR."""
        return 1 / self._sizes.get(work, _FIRST_SIZE if self._flights else 1)

    def free(self, work: RequestLoad, timers: Timers, now: float) -> float:
        """The share that a GAR may have if it starts with such work, or 0."""
        self.forget_if_idle(timers, now)
        free = 1 + 1e-9 - self._share(self._under_way)
        return free if free >= self.cost(work) else self.cost(work) if now >= self.scout_at(timers) else 0.0

    def room_ahead(self, work: RequestLoad) -> int:
        """Return how many such requests could leave now, plus those that could follow once all are answered."""
        size = self._sizes.get(work, _FIRST_SIZE)
        following = max(size, self._proven.get(work, 0.0)) if work in self._sizes else size - 1
        return max(1, int(following + size * max(0.0, 1 - self._share(self._under_way)) + 1e-9))

    def scout_at(self, timers: Timers) -> float:
        """What fills the window may be lost. One more request then finds out whether others get through."""
        if not self._flights or any(flight.is_scout for flight in self._flights):
            return math.inf
        return max(next(reversed(self._flights)).sent_at, self._last_end) + 2 * timers.request

    def forget_if_idle(self, timers: Timers, now: float) -> None:
        """Begin the next burst small, because the BM-SC may have become slower since the last."""
        if self._sizes and not self._flights and now > self._last_end + timers.request:
            self.start_afresh()

    def start_afresh(self) -> None:
        self._sizes, self._alone, self._flights, self._under_way = {}, {}, {}, Counter()
        self._proven = {}

    def sent(self, action: GcsActionRequest, now: float) -> InFlightLoad | None:
        own = Counter(
            RequestLoad.START if it.indication == StartStopIndication.START else RequestLoad.CHANGE
            for it in action.bearers
        )
        if not (own := own + Counter({RequestLoad.RELEASE: len(action.release)})):
            return None
        self._under_way = self._under_way + own
        flight = InFlightLoad(
            own, self._under_way, now, is_scout=bool(self._flights) and self._share(self._under_way) > 1.001
        )
        self._flights[flight] = None
        return flight

    def answered(self, seconds: float) -> None:
        self._round_trip = min(self._round_trip, seconds)

    def ended(self, flight: InFlightLoad, timers: Timers, now: float, *, worked: bool | None) -> float | None:
        """`worked` is None without an answer. Returns how many such requests it would answer in time, if that shows."""
        if self._flights.pop(flight, False) is False:
            return None
        self._under_way, self._last_end = self._under_way - flight.own, now
        round_trip = min(self._round_trip, now - flight.sent_at)
        spent = max(now - flight.sent_at - round_trip, 1e-6)
        if worked is not None and flight.with_earlier.total() == 1:
            self._alone[next(iter(flight.own))] = spent
        proven = flight.own.total() * timers.request / 2 / max(now - flight.sent_at, 1e-6) if worked else 0.0
        self._proven |= dict.fromkeys(flight.own, proven)
        # A kind of request that was never timed alone takes the quickest other kind's time, as both share the path.
        quickest = min(self._alone.values(), default=0.0)
        alone = max(self._alone.get(work, quickest) for work in flight.own)
        allowed = max(timers.request / 2, min(2 * alone, (timers.patience - round_trip) * 2 / 3))
        if worked is None and spent <= allowed:
            return None
        # A refusal may be quick where the real thing is not.
        factor = self._share(flight.with_earlier) * min(
            allowed / spent, _FASTEST_GROWTH if worked else _GROWTH_ON_REFUSALS
        )
        for work in flight.own:
            size = self._sizes.get(work, _FIRST_SIZE)
            fits = max(1.0, size * factor)
            self._sizes[work] = min(size, fits) if spent > allowed else max(self._sizes.get(work, 1.0), fits)
        return flight.with_earlier.total() * timers.request / 2 / spent if worked else None

    def _share(self, load: Counter[RequestLoad]) -> float:
        return sum(count / self._sizes.get(work, _FIRST_SIZE) for work, count in load.items())
