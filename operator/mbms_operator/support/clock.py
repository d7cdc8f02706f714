"""The two clocks. Everything reads time here, so that a simulation can run on virtual time."""

import asyncio
import functools
import math
import time
from datetime import UTC, datetime
from typing import NamedTuple


class ClockReading(NamedTuple):
    """Both clocks, read once, for code that takes time as an argument."""

    now: float
    wall: float


def now() -> float:
    """Monotonic seconds, for every deadline."""
    return asyncio.get_running_loop().time()


def wall() -> float:
    """Unix seconds, only for what people or other processes read."""
    return time.time()


def moment() -> ClockReading:
    return ClockReading(now(), wall())


def rfc3339(unix_time: float) -> str:
    return _formatted(math.floor(unix_time))


@functools.lru_cache(maxsize=16)  # A mass event asks for one second thousands of times.
def _formatted(unix_time: int) -> str:
    return datetime.fromtimestamp(unix_time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
