"""Obey the API server's Retry-After header.

`RestClient` reports each failed response here, and waits here before each request. A Retry-After delays every request
for that resource and no others, because a limit on Events must not cost a Lease.
"""

import asyncio
import contextlib
from email.utils import parsedate_to_datetime

import aiohttp

from mbms_operator.kube.client.resource_path import parse_path
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock

_MIN_DELAY_SECONDS = 0.25
_MAX_DELAY_SECONDS = 300.0


class RetryAfterLimiter:
    """Remember for each resource until when the API server wants no requests, and make requests wait that long."""

    def __init__(self) -> None:
        self._delayed_until: dict[str, float] = {}

    def record(self, path: str, response: aiohttp.ClientResponse) -> bool:
        """Record a failed response's Retry-After, and return whether the request may be made again.

        Only a 429 says that the request had no effect. After a 5xx, a write may have landed.
        """
        if response.status < 429:
            return False
        seconds = _delay_seconds(response.headers.get("Retry-After", ""))
        if not seconds:
            return False
        resource = parse_path(path).plural
        self._delayed_until[resource] = max(self._delayed_until.get(resource, 0.0), clock.now() + seconds)
        return response.status == 429

    async def wait(self, path: str, deadline: float) -> None:
        """Wait until the path's resource may be requested again. Raises ApiError if `deadline` comes first."""
        while self._delayed_until:
            seconds_left = self._delayed_until.get(parse_path(path).plural, 0.0) - clock.now()
            if seconds_left <= 0:
                return
            if clock.now() >= deadline:
                raise ApiError("the API server has too many requests, and asks us to wait", 429)
            await asyncio.sleep(min(seconds_left, deadline - clock.now()))


def _delay_seconds(header: str) -> float | None:
    """Return the delay in a Retry-After header, which holds seconds or a date, or None if it holds neither."""
    with contextlib.suppress(ValueError):
        seconds = int(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - clock.wall()
        return min(max(seconds, _MIN_DELAY_SECONDS), _MAX_DELAY_SECONDS)
    return None
