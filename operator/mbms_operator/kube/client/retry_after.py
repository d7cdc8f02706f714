"""Retry-After. It holds back every request for that resource, and no others: a busy Event must not cost a Lease."""

import asyncio
import contextlib
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import unquote

import aiohttp

from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock

_SHORTEST, _LONGEST = 0.25, 300.0


class RetryAfterLimiter:
    def __init__(self) -> None:
        self._until: dict[str, float] = {}

    def note(self, path: str, response: aiohttp.ClientResponse) -> bool:
        """Returns whether the request was put off without effect, so that it can be made again."""
        if response.status < 429 or not (seconds := _seconds(response.headers.get("Retry-After", ""))):
            return False
        resource = locate(path).plural
        self._until[resource] = max(self._until.get(resource, 0.0), clock.now() + seconds)
        return response.status == 429

    async def wait(self, path: str, give_up: float) -> None:
        """Raises ApiError at `give_up`."""
        while self._until and (left := self._until.get(locate(path).plural, 0.0) - clock.now()) > 0:
            if clock.now() >= give_up:
                raise ApiError("the API server has too many requests, and asks us to wait", 429)
            await asyncio.sleep(min(left, give_up - clock.now()))


class ResourcePath(NamedTuple):
    """The resource and the object that a request's path names. A part that the path lacks is empty."""

    plural: str
    name: str


def locate(path: str) -> ResourcePath:
    parts = path.partition("?")[0].split("/")[3 if path.startswith("/api/") else 4 :]
    if len(parts) > 2 and parts[0] == "namespaces":
        parts = parts[2:]
    plural, name = [*parts, "", ""][:2]
    return ResourcePath(plural, unquote(name))


def _seconds(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        seconds = int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - clock.wall()
        return min(max(seconds, _SHORTEST), _LONGEST)
    return None
