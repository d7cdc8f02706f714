"""This module reads the monotonic clock and the wall clock.

The reconciler, the link and the lab BM-SC read time only here, so that the simulation can run them on virtual time. The
simulation replaces `wall`, so call it as `clock.wall()` and do not import the function by name.
"""

import asyncio
import functools
import math
import time
from datetime import UTC, datetime
from typing import NamedTuple


class ClockReading(NamedTuple):
    """A reading holds the values of `now()` and `wall()` at one instant, for code that takes time as an argument."""

    now: float
    wall: float


def now() -> float:
    """Return the event loop's monotonic time in seconds. Every deadline uses this clock."""
    return asyncio.get_running_loop().time()


def wall() -> float:
    """Return Unix time in seconds. This clock can jump, so it is only for times that people or other processes read."""
    return time.time()


def moment() -> ClockReading:
    """Read both clocks."""
    return ClockReading(now(), wall())


def rfc3339(unix_time: float) -> str:
    """Format a time as Kubernetes does: in UTC, and rounded down to the second."""
    return _formatted(math.floor(unix_time))


def rfc3339_ms(unix_time: float) -> str:
    """Format a time in UTC, to the nearest millisecond."""
    whole, milliseconds = divmod(round(unix_time * 1000), 1000)
    return f"{_formatted(whole)[:-1]}.{milliseconds:03}Z"


def parse_rfc3339(text: str | None) -> float | None:
    """Return the Unix time in a field of a stored status, or None if the field is absent or holds no time."""
    try:
        return datetime.fromisoformat(text).timestamp() if text else None
    except ValueError:
        return None


@functools.lru_cache(maxsize=16)  # An event that touches every bearer formats the same second thousands of times.
def _formatted(unix_time: int) -> str:
    return datetime.fromtimestamp(unix_time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
