"""The congestion window, which limits the work in flight at the BM-SC so that the BM-SC answers in time.

A START may take a BM-SC a millisecond or seconds, and the BM-SC may work on one at a time. So each burst begins small,
as in TCP's slow start, and the time of each answer tells how much more would fit. The aim is an answer within half of
`timers.request`.

`Link` reports each GAR and its end. The runner's dispatcher fills each GAR up to the share of the window that is free.
"""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto

from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.settings import Timers
from mbms_operator.mb2.values import StartStopIndication

_FIRST_SIZE = 3
"""Until an answer has been timed, the window holds this many requests: one in the first GAR, and two in the next."""
_FASTEST_GROWTH = 32
"""After an answer, the window holds at most this multiple of the load that the BM-SC has just got through."""
_GROWTH_ON_REFUSALS = 2
"""This smaller multiple holds if no request succeeded, because a refusal may be quick where the real work is not."""
_ROUNDING_MARGIN = 1e-9
"""This margin keeps rounding errors in a sum of shares from costing a request."""
_OVERFULL_SHARE = 1.001
"""A load above this share exceeds the window by more than a rounding error."""
_SHORTEST_SECONDS = 1e-6
"""A measured time counts as at least this long, because it is used as a divisor."""


class RequestLoad(Enum):
    """The kinds of work in a GAR. Each kind has its own window size, because each may take the BM-SC another time."""

    START = auto()
    CHANGE = auto()
    """A change is an UPDATE or a STOP."""
    RELEASE = auto()


@dataclass(slots=True, eq=False)
class InFlightLoad:
    """The work of one GAR that awaits its answer."""

    own: Counter[RequestLoad]
    """This counts the GAR's own requests of each kind."""
    with_earlier: Counter[RequestLoad]
    """This adds the requests that were in flight already, which the BM-SC had to get through before it could answer."""
    sent_at: float
    is_scout: bool
    """The GAR was sent beyond a full window, to find out whether the GARs that fill the window are lost."""


class CongestionWindow:
    """Size the window from answer times, and tell how much of it is free.

    All kinds of work share one window. A request takes a share of 1/size, where the size is the number of requests of
    its kind that would fill the window by themselves. The window is full when the shares in flight add up to 1.
    """

    def __init__(self) -> None:
        self._round_trip = math.inf
        """The quickest answer so far counts as the network's time. Any time beyond that counts as the BM-SC's work."""
        self._sizes: dict[RequestLoad, float] = {}
        self._seconds_alone: dict[RequestLoad, float] = {}
        """A single request of each kind takes this long by itself. No smaller GAR could be quicker."""
        self._proven_sizes: dict[RequestLoad, float] = {}
        """This many requests would be answered in time, even if the last answer's whole time was work.

        The window is expected to grow to this size.
        """
        self._in_flight: dict[InFlightLoad, None] = {}
        """These GARs await their answers, in the order of sending."""
        self._total_load: Counter[RequestLoad] = Counter()
        """This is the sum of the loads in flight. It is never changed in place, because `with_earlier` refers to it."""
        self._last_ended_at = -math.inf

    @property
    def is_in_use(self) -> bool:
        return bool(self._in_flight)

    def cost(self, work: RequestLoad) -> float:
        """Return the share of the window that one such request takes. The first request of a burst fills its GAR."""
        untimed_size = _FIRST_SIZE if self._in_flight else 1
        return 1 / self._sizes.get(work, untimed_size)

    def free(self, work: RequestLoad, timers: Timers, now: float) -> float:
        """Return the share of the window that a GAR may take if it starts with such work, or 0 if it must wait."""
        self.forget_if_idle(timers, now)
        free_share = 1 + _ROUNDING_MARGIN - self._share(self._total_load)
        cost = self.cost(work)
        if free_share >= cost:
            return free_share
        return cost if now >= self.scout_at(timers) else 0.0

    def room_ahead(self, work: RequestLoad) -> int:
        """Return how many such requests could leave now, plus those that could follow once all are answered."""
        size = self._sizes.get(work, _FIRST_SIZE)
        could_leave = size * max(0.0, 1 - self._share(self._total_load))
        could_follow = max(size, self._proven_sizes.get(work, 0.0)) if work in self._sizes else size - 1
        return max(1, int(could_follow + could_leave + _ROUNDING_MARGIN))

    def scout_at(self, timers: Timers) -> float:
        """Return when one request may leave although the window is full, or infinity if none may.

        The GARs that fill the window may be lost. After a long silence, one more finds out whether others get through.
        """
        if not self._in_flight or any(flight.is_scout for flight in self._in_flight):
            return math.inf
        newest = next(reversed(self._in_flight))
        return max(newest.sent_at, self._last_ended_at) + 2 * timers.request

    def forget_if_idle(self, timers: Timers, now: float) -> None:
        """Reset a window that has been idle, because the BM-SC may have become slower since the last burst."""
        if self._sizes and not self._in_flight and now > self._last_ended_at + timers.request:
            self.start_afresh()

    def start_afresh(self) -> None:
        """Forget the sizes and the GARs in flight, so that the next burst begins small. The round trip is kept."""
        self._sizes = {}
        self._seconds_alone = {}
        self._proven_sizes = {}
        self._in_flight = {}
        self._total_load = Counter()

    def sent(self, action: GcsActionRequest, now: float) -> InFlightLoad | None:
        """Add a GAR's load to the window and return it. Return None if the GAR has no work that the window limits."""
        bearer_load = Counter(
            RequestLoad.START if request.indication == StartStopIndication.START else RequestLoad.CHANGE
            for request in action.bearers
        )
        own = bearer_load + Counter({RequestLoad.RELEASE: len(action.release)})  # Adding drops a count of zero.
        if not own:
            return None
        self._total_load = self._total_load + own
        is_scout = bool(self._in_flight) and self._share(self._total_load) > _OVERFULL_SHARE
        flight = InFlightLoad(own, self._total_load, now, is_scout)
        self._in_flight[flight] = None
        return flight

    def answered(self, seconds: float) -> None:
        """Record the time of any answer, so that the quickest gives the round trip."""
        self._round_trip = min(self._round_trip, seconds)

    def ended(self, flight: InFlightLoad, timers: Timers, now: float, *, worked: bool | None) -> float | None:
        """Take a GAR's load out of the window, and resize the window by the time that the GAR took.

        `worked` says whether the BM-SC carried out any of the GAR's requests, and is None without a usable answer.
        Return how many such requests the BM-SC would answer in time, or None if this GAR does not tell.
        """
        if flight not in self._in_flight:  # The window has been reset since the GAR left.
            return None
        del self._in_flight[flight]
        self._total_load = self._total_load - flight.own
        self._last_ended_at = now

        elapsed = now - flight.sent_at
        round_trip = min(self._round_trip, elapsed)
        working_seconds = max(elapsed - round_trip, _SHORTEST_SECONDS)
        if worked is not None and flight.with_earlier.total() == 1:
            self._seconds_alone[next(iter(flight.own))] = working_seconds
        proven_size = flight.own.total() * timers.request / 2 / max(elapsed, _SHORTEST_SECONDS) if worked else 0.0
        self._proven_sizes |= dict.fromkeys(flight.own, proven_size)

        allowed_seconds = self._allowed_seconds(flight, timers, round_trip)
        was_too_slow = working_seconds > allowed_seconds
        if worked is None and not was_too_slow:  # A request that failed early says nothing about the BM-SC's speed.
            return None
        growth = min(allowed_seconds / working_seconds, _FASTEST_GROWTH if worked else _GROWTH_ON_REFUSALS)
        self._resize(flight, growth, shrink=was_too_slow)
        return flight.with_earlier.total() * timers.request / 2 / working_seconds if worked else None

    def _allowed_seconds(self, flight: InFlightLoad, timers: Timers, round_trip: float) -> float:
        """Return how long the BM-SC may work on a full window of the GAR's kinds of request.

        That is half of `timers.request`, or twice the time of a single request if that is more. The longer time must
        leave a margin before we stop waiting for the answer.
        """
        # A kind of request that was never timed alone takes the quickest other kind's time, as both share the path.
        quickest = min(self._seconds_alone.values(), default=0.0)
        seconds_alone = max(self._seconds_alone.get(work, quickest) for work in flight.own)
        longest = (timers.patience - round_trip) * 2 / 3
        return max(timers.request / 2, min(2 * seconds_alone, longest))

    def _resize(self, flight: InFlightLoad, growth: float, *, shrink: bool) -> None:
        """Size the window to `growth` times the load that the GAR met. Only a slow GAR can shrink it."""
        factor = self._share(flight.with_earlier) * growth
        for work in flight.own:
            size = self._sizes.get(work, _FIRST_SIZE)
            fits = max(1.0, size * factor)
            self._sizes[work] = min(size, fits) if shrink else max(self._sizes.get(work, 1.0), fits)

    def _share(self, load: Counter[RequestLoad]) -> float:
        return sum(count / self._sizes.get(work, _FIRST_SIZE) for work, count in load.items())
