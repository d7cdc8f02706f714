"""The pacing of GARs by the configured limits, and by a back-off when the BM-SC is overloaded (TS 29.468 5.5).

`Link` asks the pacer when the next request may leave. The pacer counts whole GARs, whereas `congestion_window` limits
the work inside them by the BM-SC's answer times.
"""

import math

from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.support.backoff import backoff

_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 30.0
"""The pause after an overload doubles from the first to the longest, in seconds."""


class RequestPacer:
    """Enforce the limits on requests in flight and on their rate, and hold requests back after an overload."""

    def __init__(self) -> None:
        self.in_flight = 0
        self.paused_until = 0.0
        self.pause_cause: Problem | None = None
        """This problem outlasts the pause that it caused, until the BM-SC is known to serve requests again."""
        self._pauses_in_a_row = 0
        self._next_slot = 0.0
        """The rate limit lets the next request leave at this time."""

    def free_at(self, settings: LinkSettings, *, urgent: bool) -> float:
        """Return the time at which the next request may leave, or infinity if a request in flight must end first.

        An urgent request is a renewal that cannot wait, and only the rate limit holds it back.
        """
        if urgent:
            return self._next_slot
        if self.in_flight >= settings.requests_in_flight:
            return math.inf
        return max(self._next_slot, self.paused_until)

    def sent(self, settings: LinkSettings, now: float) -> None:
        """Count a request against both limits. The link lowers `in_flight` when the request ends."""
        self.in_flight += 1
        if settings.requests_per_second:
            self._next_slot = max(now, self._next_slot) + 1 / settings.requests_per_second

    def pause(self, cause: Problem, now: float) -> None:
        """Hold requests back, for longer with each pause in a row."""
        self.pause_cause = cause
        if now >= self.paused_until:  # The refusals of one burst count once.
            self._pauses_in_a_row += 1
            self.paused_until = now + backoff(self._pauses_in_a_row, _FIRST_PAUSE, _LONGEST_PAUSE)

    def resume(self) -> None:
        """End any pause at once, and reset the back-off."""
        self.paused_until = 0.0
        self.served(0.0)

    def served(self, now: float) -> None:
        """Reset the back-off because the BM-SC serves requests again. Do nothing while a pause still lasts."""
        if now >= self.paused_until:
            self._pauses_in_a_row = 0
            self.pause_cause = None
