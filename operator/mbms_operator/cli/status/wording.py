"""This module words the names, counts and times that the text output of `status` shows."""

from mbms_operator.api.model import Json
from mbms_operator.support import clock

_UNITS = (("d", 86400), ("h", 3600), ("m", 60), ("s", 1))


def full_name(summary: Json) -> str:
    return "/".join(filter(None, [summary.get("namespace"), summary["name"]]))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def age(unix_time: float) -> str:
    """Return the time that has passed in its two largest units, such as 1h5m."""
    rest = max(int(clock.wall() - unix_time), 0)
    parts: list[str] = []
    for unit, seconds in _UNITS:
        count, rest = divmod(rest, seconds)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2]) or "0s"


def time_and_age(unix_time: float) -> str:
    return f"{clock.rfc3339(unix_time)} ({age(unix_time)} ago)"
