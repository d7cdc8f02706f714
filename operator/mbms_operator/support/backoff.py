"""This module computes exponential back-off with jitter, for retries toward the BM-SC and the API server.

Nothing here sleeps or reads a clock, so each caller can wait in its own way.
"""

import math
import random

_STABLE_AFTER = 2.0
"""A connection attempt that lasts this many seconds counts as a success."""
_MAX_DOUBLINGS = 32
"""The exponent stops here, so that a long run of failures cannot overflow a float."""
_MIN_JITTER_FACTOR = 0.75


def backoff(failures: int, first: float, limit: float) -> float:
    """Return the seconds to wait after `failures` failures in a row, counted from 1.

    The delay starts at `first` and doubles up to `limit`. Up to a quarter is then taken off at random, so that retries
    which failed together do not return together.
    """
    doublings = min(failures - 1, _MAX_DOUBLINGS)
    delay = min(first * 2.0**doublings, limit)
    return delay * random.uniform(_MIN_JITTER_FACTOR, 1.0)


class ReconnectBackoff:
    """This back-off paces a loop that opens one connection after another, such as a watch.

    An attempt counts as failed when the next one follows within `_STABLE_AFTER` seconds, however it ended. Errors alone
    would not do, because a proxy that ends each watch at once reports no error.
    """

    def __init__(self, first: float = 0.25, limit: float = 5.0) -> None:
        self.failures = 0
        """This many attempts in a row have ended too soon."""
        self._first = first
        self._limit = limit
        self._attempt_began_at = -math.inf

    def pause_before_attempt(self, now: float) -> float:
        """Return how long to wait before the next attempt. One failure alone causes no wait."""
        ended_too_soon = now < self._attempt_began_at + _STABLE_AFTER
        self.failures = self.failures + 1 if ended_too_soon else 0
        pause = backoff(self.failures - 1, self._first, self._limit) if self.failures > 1 else 0.0
        self._attempt_began_at = now + pause
        return pause
