"""The two clocks. Everything reads time here, so that a simulation can run on virtual time."""

import asyncio
import time
from datetime import UTC, datetime


def now() -> float:
    """Monotonic seconds, for every deadline."""
    return asyncio.get_running_loop().time()


def wall() -> float:
    """Unix seconds, only for what people or other processes read."""
    return time.time()


def rfc3339(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
