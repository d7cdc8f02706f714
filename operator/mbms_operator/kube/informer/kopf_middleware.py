"""Every request of kopf's passes here. It lets no write through, and notices what kopf does not report."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from urllib.parse import urlsplit

import aiohttp

from mbms_operator.api.kinds import Kind
from mbms_operator.support.backoff import ReconnectBackoff

WATCH_SECONDS = 15
"""The server ends each watch after this long, so one that stays silent a little longer is dead."""
_NOTHING = "metadata.name=-"
_MOST_SHORT_WATCHES = 3
"""When more watches than this end early in a row, the kind is also listed, because they may bring no change."""


class KopfWriteError(Exception):
    pass


class KopfMiddleware:
    def __init__(
        self,
        server: str,
        kinds: Iterable[Kind],
        on_list: Callable[[Kind], None],
        on_watch: Callable[[Kind, aiohttp.ClientResponse], None],
    ) -> None:
        self.lost_track: str | None = None
        """Why the versions that kopf watches from may no longer mean what they did."""
        self.session: aiohttp.ClientSession | None = None
        self._kinds = {urlsplit(server).path.rstrip("/") + kind.collection(): kind for kind in kinds}
        self._on_list = on_list
        self._on_watch = on_watch
        self._unasked = set(self._kinds.values())
        self._answered_at = math.inf
        self._began: dict[Kind, float] = {}
        self._broken: set[Kind] = set()
        self._listed_at = dict.fromkeys(self._unasked, -math.inf)
        self._watches: defaultdict[Kind, ReconnectBackoff] = defaultdict(ReconnectBackoff)
        self._lists: defaultdict[Kind, ReconnectBackoff] = defaultdict(ReconnectBackoff)

    def overlooked(self, patience: float) -> set[Kind]:
        """kopf looks for the kinds only once, and an API server that has just started may not list them all."""
        return self._unasked if time.monotonic() > self._answered_at + patience else set()

    async def __call__(self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        if request.method != "GET":
            raise KopfWriteError(f"kopf only watches, but it tried to {request.method} {request.url.path}")
        kind, query = self._kinds.get(request.url.path), request.url.query
        if not kind or query.get("fieldSelector") == _NOTHING:
            response = await _sent(request, send)
            self._answered_at = time.monotonic() if response.ok else math.inf
            return response
        self._unasked.discard(kind)
        # kopf opens the next watch at once when one ends without an error, and lists ten times a second after a 410.
        reconnects = (self._watches if "watch" in query else self._lists)[kind]
        await asyncio.sleep(reconnects.pause_before_attempt(time.monotonic()))
        if "watch" in query:
            if reconnects.failures > _MOST_SHORT_WATCHES and time.monotonic() > self._listed_at[kind] + WATCH_SECONDS:
                self._ask_for_list(kind)
            return await self._watch(kind, request, send)
        # kopf neither marks the end of its list nor reports what is missing from it, so we list for ourselves.
        # It needs only the version to watch from, and an empty list has that.
        request.url = request.url.update_query(fieldSelector=_NOTHING)
        if (response := await _sent(request, send)).ok:
            self._began.pop(kind, None)
            self._broken.discard(kind)
            self._ask_for_list(kind)
        return response

    def _ask_for_list(self, kind: Kind) -> None:
        self._listed_at[kind] = time.monotonic()
        self._on_list(kind)

    async def _watch(
        self, kind: Kind, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """After a restore of etcd, a watch from a version of before it waits in silence, and then skips events."""
        was_broken, lasted = kind in self._broken, time.monotonic() - self._began.get(kind, time.monotonic())
        self._broken.add(kind)
        is_in_time = kind not in self._began or abs(lasted - WATCH_SECONDS) < 1
        if not is_in_time and await self._is_ahead(request):
            self.lost_track = "the API server's versions have gone back"
        if (response := await _sent(request, send)).ok:
            if was_broken or lasted > 2 * WATCH_SECONDS:
                self.lost_track = self.lost_track or "the API server is back"
            self._began[kind] = time.monotonic()
            self._broken.discard(kind)
            self._on_watch(kind, response)
        elif response.status < 500 and not was_broken:  # It is there, and only turns us away.
            self._broken.discard(kind)
        return response

    async def _is_ahead(self, watch: aiohttp.ClientRequest) -> bool:
        assert self.session
        url = watch.url.with_query(fieldSelector=_NOTHING, limit=1)
        async with self.session.get(url, timeout=aiohttp.ClientTimeout(WATCH_SECONDS)) as response:
            if not response.ok:
                raise aiohttp.ClientConnectionError(f"HTTP {response.status} for a list")
            newest = (await response.json())["metadata"]["resourceVersion"]
        return int(watch.url.query.get("resourceVersion", 0)) > int(newest)


async def _sent(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    response = await send(request)
    if response.status == 401:  # kopf would give up for good. A connection error it retries.
        response.release()
        raise aiohttp.ClientConnectionError("the API server refuses our credentials")
    return response
