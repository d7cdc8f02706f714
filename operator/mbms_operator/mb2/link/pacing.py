"""When the next request may leave: requests in flight, rate, and overload back-off (5.5)."""

import math

from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.support.backoff import backoff

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0


class RequestPacer:
    def __init__(self) -> None:
        self.in_flight = 0
        self.paused_until = 0.0
        self.pause_cause: Problem | None = None
        self._pauses = 0
        self._next_slot = 0.0

    def free_at(self, settings: LinkSettings, *, urgent: bool) -> float:
        """An urgent request is a renewal that cannot wait, and only the rate holds it back."""
        if urgent:
            return self._next_slot
        if self.in_flight >= settings.requests_in_flight:
            return math.inf
        return max(self._next_slot, self.paused_until)

    def sent(self, settings: LinkSettings, now: float) -> None:
        self.in_flight += 1
        if settings.requests_per_second:
            self._next_slot = max(now, self._next_slot) + 1 / settings.requests_per_second

    def pause(self, cause: Problem, now: float) -> None:
        self.pause_cause = cause
        if now >= self.paused_until:  # The refusals of one burst count once.
            self._pauses += 1
            self.paused_until = now + backoff(self._pauses, _FIRST_PAUSE, _LONGEST_PAUSE)

    def resume(self) -> None:
        self.paused_until = 0.0
        self.served(0.0)

    def served(self, now: float) -> None:
        if now >= self.paused_until:
            self._pauses, self.pause_cause = 0, None
