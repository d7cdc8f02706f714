"""Exponential back-off with jitter."""

import math
import random

_LASTING = 2.0


def backoff(failures: int, first: float, limit: float) -> float:
    """The delay after so many failures in a row (from 1), spread so that retries do not march in step."""
    return min(first * 2.0 ** min(failures - 1, 32), limit) * random.uniform(0.75, 1.0)


class ReconnectBackoff:
    """Paces a loop that opens one connection after another, such as a watch.

    An attempt counts as failed when the next one follows within `_LASTING` seconds, however it ended. A proxy that
    ends each watch at once reports no error.
    """

    def __init__(self, first: float = 0.25, limit: float = 5.0) -> None:
        self.failures = 0
        """How many attempts in a row have not lasted."""
        self._first = first
        self._limit = limit
        self._began = -math.inf

    def pause_before_attempt(self, now: float) -> float:
        """Return how long to wait before the next attempt. One failure alone causes no wait."""
        self.failures = self.failures + 1 if now < self._began + _LASTING else 0
        pause = backoff(self.failures - 1, self._first, self._limit) if self.failures > 1 else 0.0
        self._began = now + pause
        return pause
