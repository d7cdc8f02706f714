"""The table of a Bmsc's peers, which chooses the peer for each request.

All configured peers are kept connected, and all must lead to the same BM-SC. `Link` asks the table for a peer before
each request. The choice follows redirects (RFC 6733 6.13), health, load (TS 29.468 Annex C) and the configured order.
"""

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

_DONT_CACHE = 0
_ALL_SESSION = 1
_ALL_USER = 6
_UNCACHED_USAGES = (_DONT_CACHE, _ALL_SESSION, _ALL_USER)
"""These Redirect-Host-Usages cover no later request, because each request is its own session and has no user."""


class PeerTable:
    """Hold a `PeerEntry` for each configured peer, run the task that keeps it connected, and choose among the entries.

    Iterating over the table yields the entries in the order of `spec.peers`.
    """

    def __init__(self, link: PeerEntryOwner, on_error: Callable[[BaseException], None]) -> None:
        self._link = link
        self._tasks = BackgroundTasks(on_error)
        self._entries: dict[Endpoint, tuple[PeerEntry, asyncio.Task[None]]] = {}
        self._cached_redirect: tuple[PeerEntry, float] | None = None
        """These are the target of the last redirect that may be cached, and the time at which that redirect expires."""

    def __iter__(self) -> Iterator[PeerEntry]:
        return (entry for entry, _ in self._entries.values())

    @property
    def bmsc_name(self) -> str:
        return self._link.settings.name

    @property
    def any_open(self) -> bool:
        return any(entry.is_open for entry in self)

    @property
    def any_usable(self) -> bool:
        return any(entry.is_usable for entry in self)

    def all_avoided(self, now: float) -> bool:
        """Return whether every usable peer has lately failed a request or been too busy."""
        return all(entry.avoided_until > now for entry in self if entry.is_usable)

    def problem(self) -> Problem:
        """Return why no peer is connected. The result has the first problem's reason, and every problem's message."""
        problems = [entry.problem for entry in self if entry.problem]
        if not problems:
            return Problem.of(Reason.CONNECTING, "Connecting to the peers.")
        return Problem(problems[0].reason, "; ".join(problem.message for problem in problems) + ".")

    def configure(self, settings: LinkSettings) -> None:
        """Dial new peers, keep unchanged peers, and leave removed peers once their answers have come."""
        previous = self._entries
        self._entries = {}
        for endpoint in dict.fromkeys(settings.peers):
            if endpoint in previous:
                self._entries[endpoint] = previous.pop(endpoint)
            else:
                self._entries[endpoint] = self._start_entry(endpoint)
        for entry in self:
            if entry.connection:
                entry.connection.peer.watchdog = settings.timers.watchdog
        self._cached_redirect = None
        for entry, task in previous.values():
            self._tasks.spawn("leave a peer", _stop_entry(entry, task, drain=True))

    async def close(self) -> None:
        """Disconnect from all peers with a DPR, and end their tasks."""
        try:
            await asyncio.gather(*(_stop_entry(entry, task) for entry, task in self._entries.values()))
        finally:
            await self._tasks.close()

    def choose(self) -> PeerEntry:
        """Return the peer for the next request. At least one peer must be usable."""
        now = clock.now()
        if self._cached_redirect:
            target, expires_at = self._cached_redirect
            if now < expires_at and target.is_usable and target.avoided_until <= now:
                return target
        return min((entry for entry in self if entry.is_usable), key=lambda entry: entry.rank(now))

    def redirect(self, source: PeerEntry, answer: Fields) -> PeerEntry | None:
        """Return the connected peer that a redirect from `source` names, and cache the redirect if it allows that.

        A host that is not among the configured peers is never dialled.
        """
        for host in map(_uri_host, answer.get(base.REDIRECT_HOST, ())):
            for entry in self:
                if entry.is_open and entry is not source and _has_name(entry, host):
                    if answer.get(base.REDIRECT_HOST_USAGE, _DONT_CACHE) not in _UNCACHED_USAGES:
                        self._cached_redirect = entry, clock.now() + answer.get(base.REDIRECT_MAX_CACHE_TIME, 0)
                    return entry
        return None

    def _start_entry(self, endpoint: Endpoint) -> tuple[PeerEntry, asyncio.Task[None]]:
        entry = PeerEntry(endpoint, self._link)
        task = self._tasks.spawn(f"peer {endpoint.address}", entry.maintain())
        return entry, task


def load_percent(answer: Fields, host: str) -> int | None:
    """Return the load that the answer reports for `host`, or None if it reports none.

    A Load-Value gives the spare capacity, so its highest value means idle.
    """
    for report in answer.get(base.LOAD, ()):
        if base.LOAD_VALUE in report and same_name(report.get(base.SOURCE_ID, answer[base.ORIGIN_HOST]), host):
            headroom: int = min(report[base.LOAD_VALUE], base.IDLE_LOAD)
            return round(100 * (1 - headroom / base.IDLE_LOAD))
    return None


async def _stop_entry(entry: PeerEntry, task: asyncio.Task[None], *, drain: bool = False) -> None:
    """Disconnect, and cancel the entry's dialling task. With `drain`, first wait for the answers that are due."""
    try:
        if drain:
            await entry.drained()
        await entry.disconnect()
    finally:
        task.cancel()


def _has_name(entry: PeerEntry, host: str | None) -> bool:
    """Return whether `host` is the peer's Origin-Host or its configured address."""
    origin_host = entry.remote.host if entry.remote else None
    return same_name(host, origin_host) or same_name(host, entry.endpoint.address.host.removesuffix("."))


def _uri_host(uri: str) -> str | None:
    """Return the host of a DiameterURI without a final dot, or None if the URI has no readable host."""
    try:
        return (urlsplit(uri.partition(";")[0]).hostname or "").removesuffix(".") or None
    except ValueError:
        return None
