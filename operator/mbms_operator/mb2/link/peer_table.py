"""Choosing among a Bmsc's peers: by order, health, redirects (RFC 6733 6.13) and load (Annex C)."""

import asyncio
from collections.abc import Callable, Iterator
from urllib.parse import urlsplit

from mbms_operator.diameter import base
from mbms_operator.diameter.application import same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.transport import Endpoint
from mbms_operator.mb2.link.peer_entry import PeerEntry, PeerEntryOwner
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.tasks import BackgroundTasks

# DONT_CACHE, and the usages for one session or user: each request is a session, and has no user.
_UNCACHED_USAGES = (0, 1, 6)


class PeerTable:
    def __init__(self, link: PeerEntryOwner, on_error: Callable[[BaseException], None]) -> None:
        self._link = link
        self._tasks = BackgroundTasks(on_error)
        self._routes: dict[Endpoint, tuple[PeerEntry, asyncio.Task[None]]] = {}
        self._redirected: tuple[PeerEntry, float] | None = None

    def __iter__(self) -> Iterator[PeerEntry]:
        return (route for route, _ in self._routes.values())

    @property
    def any_open(self) -> bool:
        return any(route.is_open for route in self)

    @property
    def any_usable(self) -> bool:
        return any(route.is_usable for route in self)

    def all_shunned(self, now: float) -> bool:
        return all(route.shunned_until > now for route in self if route.is_usable)

    def problem(self) -> Problem:
        problems = [route.problem for route in self if route.problem]
        if not problems:
            return Problem.of(Reason.CONNECTING, "Connecting to the peers.")
        return Problem(problems[0].reason, "; ".join(problem.message for problem in problems) + ".")

    def configure(self, settings: LinkSettings) -> None:
        earlier, self._routes = self._routes, {}
        for endpoint in dict.fromkeys(settings.peers):
            self._routes[endpoint] = earlier.pop(endpoint) if endpoint in earlier else self._start(endpoint)
        for route in self:
            if route.connection:
                route.connection.peer.watchdog = settings.timers.watchdog
        self._redirected = None
        for route, task in earlier.values():
            self._tasks.spawn("leave a peer", _leave(route, task, drain=True))

    async def close(self) -> None:
        try:
            await asyncio.gather(*(_leave(route, task) for route, task in self._routes.values()))
        finally:
            await self._tasks.close()

    def choose(self) -> PeerEntry:
        now = clock.now()
        if self._redirected:
            target, until = self._redirected
            if now < until and target.is_usable and target.shunned_until <= now:
                return target
        return min((route for route in self if route.is_usable), key=lambda route: route.burden(now))

    def redirect(self, source: PeerEntry, answer: Fields) -> PeerEntry | None:
        """The connected peer that a redirect names. No other host is ever dialled."""
        for host in map(_uri_host, answer.get(base.REDIRECT_HOST, ())):
            for route in self:
                names = (route.remote.host if route.remote else None, route.endpoint.address.host.removesuffix("."))
                if route.is_open and route is not source and any(same_name(host, name) for name in names):
                    if answer.get(base.REDIRECT_HOST_USAGE, 0) not in _UNCACHED_USAGES:
                        self._redirected = route, clock.now() + answer.get(base.REDIRECT_MAX_CACHE_TIME, 0)
                    return route
        return None

    def _start(self, endpoint: Endpoint) -> tuple[PeerEntry, asyncio.Task[None]]:
        route = PeerEntry(endpoint, self._link)
        return route, self._tasks.spawn(f"peer {endpoint.address}", route.maintain())


def load_percent(answer: Fields, host: str) -> int | None:
    """How loaded an answer says that `host` is."""
    for report in answer.get(base.LOAD, ()):
        if base.LOAD_VALUE in report and same_name(report.get(base.SOURCE_ID, answer[base.ORIGIN_HOST]), host):
            headroom: int = min(report[base.LOAD_VALUE], base.IDLE_LOAD)
            return round(100 * (1 - headroom / base.IDLE_LOAD))
    return None


async def _leave(route: PeerEntry, task: asyncio.Task[None], *, drain: bool = False) -> None:
    try:
        if drain:
            await route.drained()
        await route.disconnect()
    finally:
        task.cancel()


def _uri_host(uri: str) -> str | None:
    try:
        return (urlsplit(uri.partition(";")[0]).hostname or "").removesuffix(".") or None
    except ValueError:
        return None
