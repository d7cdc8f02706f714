"""Intercept every request that kopf makes, to forbid writes and to notice what kopf does not report.

`KopfWatcher` installs this aiohttp middleware in the session that it gives to kopf. kopf does not tell when a list
ends, which objects vanished during a gap, or that the API server's versions have gone back. Its requests show when
each of those may have happened. tests/e2e/test_kopf.py pins what this relies on.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Protocol
from urllib.parse import urlsplit

import aiohttp

from mbms_operator.api.kinds import Kind
from mbms_operator.support.backoff import ReconnectBackoff

WATCH_SECONDS = 15
"""The API server ends each watch after this long, so a watch that stays silent a little longer is dead."""
_WATCH_TOLERANCE_SECONDS = 1
"""A watch has ended normally if the next watch begins within this time of its planned end."""
_MATCH_NOTHING = "metadata.name=-"
"""No object can have this name, so a list with this field selector is empty."""
_MAX_SHORT_WATCHES = 3
"""When more watches than this end early in a row, the kind is also listed, because they may bring no change."""


class KopfWriteError(Exception):
    """kopf tried to write to the API server, although it must only watch."""


class KopfRequestListener(Protocol):
    """The middleware reports kopf's lists and watches here, in kopf's thread."""

    def list_needed(self, kind: Kind) -> None:
        """Note that the watch may have missed events of this kind, so that only a list can fill the cache."""

    def watch_opened(self, kind: Kind, response: aiohttp.ClientResponse) -> None:
        """Note a new watch. kopf has not read from the response yet."""


class KopfMiddleware:
    """Pace kopf's lists and watches, empty its lists, and record when kopf must be started again.

    One instance serves one run of kopf.
    """

    def __init__(self, server: str, kinds: Iterable[Kind], listener: KopfRequestListener) -> None:
        self.restart_reason: str | None = None
        """This is set when the versions that kopf watches from may have lost their meaning, and says why."""
        self.session: aiohttp.ClientSession | None = None
        """The owner sets this to the session that has the middleware, for the middleware's own requests."""
        path_prefix = urlsplit(server).path.rstrip("/")
        self._kinds_by_path = {path_prefix + kind.collection(): kind for kind in kinds}
        self._listener = listener
        self._never_requested = set(self._kinds_by_path.values())
        self._discovered_at = math.inf
        """kopf's last request for anything but a list or a watch was answered at this time, unless it failed."""
        self._watch_began_at: dict[Kind, float] = {}
        self._unreachable: set[Kind] = set()
        """The last attempt to watch these kinds got no answer, or a server error."""
        self._list_requested_at = dict.fromkeys(self._never_requested, -math.inf)
        self._watch_backoffs: defaultdict[Kind, ReconnectBackoff] = defaultdict(ReconnectBackoff)
        self._list_backoffs: defaultdict[Kind, ReconnectBackoff] = defaultdict(ReconnectBackoff)

    def undiscovered_kinds(self, grace_seconds: float) -> set[Kind]:
        """Return the kinds that kopf has not requested, once `grace_seconds` have passed since its API discovery.

        kopf discovers the kinds only once, and an API server that has just started may not name them all.
        """
        return self._never_requested if time.monotonic() > self._discovered_at + grace_seconds else set()

    async def __call__(self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        if request.method != "GET":
            raise KopfWriteError(f"kopf only watches, but it tried to {request.method} {request.url.path}")
        kind = self._kinds_by_path.get(request.url.path)
        query = request.url.query
        is_own_request = query.get("fieldSelector") == _MATCH_NOTHING
        if not kind or is_own_request:
            response = await _send_hiding_401(request, send)
            self._discovered_at = time.monotonic() if response.ok else math.inf
            return response
        self._never_requested.discard(kind)
        if "watch" in query:
            await self._pace_watch(kind)
            return await self._watch(kind, request, send)
        return await self._list(kind, request, send)

    async def _list(
        self, kind: Kind, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """Give kopf an empty list, and ask the listener for the real one.

        kopf neither marks the end of its list nor reports what is missing from it, so we list for ourselves.
        kopf needs only the version to watch from, and an empty list has that version.
        """
        # After a 410, kopf would list ten times a second.
        await asyncio.sleep(self._list_backoffs[kind].pause_before_attempt(time.monotonic()))
        request.url = request.url.update_query(fieldSelector=_MATCH_NOTHING)
        response = await _send_hiding_401(request, send)
        if response.ok:
            self._watch_began_at.pop(kind, None)
            self._unreachable.discard(kind)
            self._request_list(kind)
        return response

    def _request_list(self, kind: Kind) -> None:
        self._list_requested_at[kind] = time.monotonic()
        self._listener.list_needed(kind)

    async def _pace_watch(self, kind: Kind) -> None:
        """Back off while watches end early. kopf opens the next watch at once when a watch ends without an error."""
        backoff = self._watch_backoffs[kind]
        await asyncio.sleep(backoff.pause_before_attempt(time.monotonic()))
        was_listed_recently = time.monotonic() <= self._list_requested_at[kind] + WATCH_SECONDS
        if backoff.failures > _MAX_SHORT_WATCHES and not was_listed_recently:
            self._request_list(kind)

    async def _watch(
        self, kind: Kind, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """Open a watch, and set `restart_reason` if etcd may have been restored since the last watch.

        After a restore, a watch from an earlier version waits in silence, and then skips events.
        """
        was_unreachable = kind in self._unreachable
        last_began_at = self._watch_began_at.get(kind)
        since_last_watch = 0.0 if last_began_at is None else time.monotonic() - last_began_at
        is_on_schedule = last_began_at is None or abs(since_last_watch - WATCH_SECONDS) < _WATCH_TOLERANCE_SECONDS
        self._unreachable.add(kind)  # The mark stays if one of the requests below raises an error.
        if not is_on_schedule and await self._is_ahead_of_server(request):
            self.restart_reason = "the API server's versions have gone back"
        response = await _send_hiding_401(request, send)
        if response.ok:
            had_outage = was_unreachable or since_last_watch > 2 * WATCH_SECONDS
            if had_outage and not self.restart_reason:
                self.restart_reason = "the API server is back"
            self._watch_began_at[kind] = time.monotonic()
            self._unreachable.discard(kind)
            self._listener.watch_opened(kind, response)
        elif response.status < 500 and not was_unreachable:  # The API server is there, and only turns us away.
            self._unreachable.discard(kind)
        return response

    async def _is_ahead_of_server(self, watch: aiohttp.ClientRequest) -> bool:
        """Return whether the watch would start from a higher version than the API server has reached."""
        assert self.session
        url = watch.url.with_query(fieldSelector=_MATCH_NOTHING, limit=1)
        async with self.session.get(url, timeout=aiohttp.ClientTimeout(WATCH_SECONDS)) as response:
            if not response.ok:
                raise aiohttp.ClientConnectionError(f"HTTP {response.status} for a list")
            server_version = (await response.json())["metadata"]["resourceVersion"]
        return int(watch.url.query.get("resourceVersion", 0)) > int(server_version)


async def _send_hiding_401(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """Send a request, and raise a 401 as a connection error. kopf retries that error, but gives up after a 401."""
    response = await send(request)
    if response.status == 401:
        response.release()
        raise aiohttp.ClientConnectionError("the API server refuses our credentials")
    return response
