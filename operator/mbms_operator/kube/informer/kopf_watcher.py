"""Watching, by kopf.

kopf runs in a thread of its own. It takes over signals, cancels every task when it ends and gives up on
some errors; apart, it can simply be started again, while heartbeats and renewals go on undisturbed.
"""

import asyncio
import contextvars
import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import aiohttp
import kopf

from mbms_operator.api.common import MANAGED_BY
from mbms_operator.api.kinds import CONFIG_MAP, CUSTOM_KINDS, ENDPOINT_SLICE, LINEUP, SERVICE, Kind
from mbms_operator.api.model import Json
from mbms_operator.api.resource import SIZE
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.informer.cache import CACHED_KINDS, ObjectCache
from mbms_operator.kube.informer.kopf_middleware import WATCH_SECONDS, KopfMiddleware
from mbms_operator.kube.informer.watch_filter import WatchFilter
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)
_KOPFS_LOG = logging.getLogger("kopf")

OWNED_KINDS = (SERVICE, ENDPOINT_SLICE, CONFIG_MAP)
_DEAF_AFTER = 3 * WATCH_SECONDS
_MOST_UNDELIVERED, _USUAL_SIZE = 2 << 20, 2048
_NO_FINALIZER = "no object can have this"
"""kopf takes its own finalizer off whatever it watches, and its default is every other kopf operator's."""
_HEALTHY_AFTER = 30.0
_LONGEST_RESTART_PAUSE = 8.0
_IDENTITY: Any = "mbms-operator"
"""Only peering would use it, but without one kopf looks the user up, and a pod's user need not have a name."""


class KopfWatcher:
    def __init__(
        self,
        on_event: Callable[[Kind, Json, bool], None],
        on_gap: Callable[[Kind], None],
        cache: ObjectCache,
        login: Authenticator,
        *,
        services: bool,
    ) -> None:
        """`on_event` is told whether the object was deleted. `on_gap` asks for a list, as events were missed."""
        self._kinds = (*CACHED_KINDS, *(OWNED_KINDS if services else ()))
        self._on_event = on_event
        self._on_gap = on_gap
        self._cache = cache
        self._login = login
        self._main_loop = asyncio.get_running_loop()
        # kopf's own holds the whole event, and every timer that is set in it would keep that.
        self._main_context = contextvars.copy_context()
        self._events: deque[tuple[Kind, Json, bool]] = deque()
        self._bytes_in = self._bytes_out = 0  # Each is written by one thread only.
        self._watched_at = dict.fromkeys(self._kinds, time.monotonic())
        self._delivery_is_due = self._is_leaving = False
        self._stop = threading.Event()
        self._has_lineups = False
        self._oversights = 0
        self._failed_at: float | None = None
        self._thread = threading.Thread(target=self._keep_watching, name="kopf", daemon=True)

    @property
    def is_healthy(self) -> bool:
        recently_failed = self._failed_at is not None and time.monotonic() < self._failed_at + _HEALTHY_AFTER
        return self._thread.is_alive() and not recently_failed

    def unwatched(self) -> list[str]:
        """A restart would not help here, so this is for readiness."""
        overdue = time.monotonic() - _DEAF_AFTER
        return [
            f"{kind.plural} cannot be watched"
            for kind, at in self._watched_at.items()
            if at < overdue and kind is not LINEUP
        ]

    def start(self, *, has_lineups: bool) -> None:
        """Their CRD may be missing, after an upgrade."""
        self._has_lineups = has_lineups
        for name in ("kopf._core.reactor.running", "kopf._cogs.clients.watching"):
            logging.getLogger(name).addFilter(self._is_news)
        self._thread.start()

    def expect_lineups(self) -> None:
        self._has_lineups = True

    def stop(self) -> None:
        self._stop.set()

    def _is_news(self, record: logging.LogRecord) -> bool:
        text = str(record.msg)
        if self._stop.is_set() or "OS signals" in text:
            return False
        request, retried, cause = text.partition(" -> ") if "will retry" in text else ("", "", "")
        if retried:
            log_setback(log, OSError(cause), "Cannot watch yet, in %s", request.partition("will retry: ")[2])
        return not retried

    def _keep_watching(self) -> None:
        failed_before = -_HEALTHY_AFTER
        short_runs = 0
        while not self._stop.is_set():
            began = time.monotonic()
            loop, self._is_leaving = asyncio.new_event_loop(), False
            try:
                loop.run_until_complete(self._run_kopf())
            except BaseException as error:
                log.error("The watches ended, and will be started again: %s", describe(error), exc_info=error)
            finally:
                _abandon(loop)
                _KOPFS_LOG.setLevel(logging.NOTSET)
            now = time.monotonic()
            if not self._is_leaving:
                # One failure is mended here. A second one soon after is for the liveness probe.
                self._failed_at = now if now < failed_before + _HEALTHY_AFTER else None
                failed_before = now
            # Each start lists everything, which must not happen in a loop while the API server flaps.
            short_runs = short_runs + 1 if now < began + _HEALTHY_AFTER else 1
            self._stop.wait(backoff(short_runs, 0.25, _LONGEST_RESTART_PAUSE))

    async def _run_kopf(self) -> None:
        """Returns when it is stopped, or must start afresh."""
        login, registry = self._login, kopf.OperatorRegistry()
        gate = KopfMiddleware(login.server, self._kinds, self._listed, self._sift)
        async with await login.open_session(gate) as session:
            gate.session = session

            @kopf.on.login(registry=registry)
            async def log_in(**_: Any) -> kopf.AiohttpSession:
                return kopf.AiohttpSession(server=login.server, aiohttp_session=session)

            for kind in self._kinds:
                kopf.on.event(kind.api_version, kind.plural, id=kind.plural, registry=registry)(self._handler(kind))
            watching = asyncio.create_task(
                kopf.operator(
                    registry=registry, settings=_settings(), identity=_IDENTITY, standalone=True, clusterwide=True
                )
            )
            # kopf closes the session when it gives up, and may then wait for ever for its other watches.
            while not (watching.done() or session.closed):
                await asyncio.wait([watching], timeout=0.25)
                if (why := gate.lost_track or self._oversight(gate)) or self._stop.is_set():
                    self._is_leaving = True
                    _KOPFS_LOG.setLevel(logging.CRITICAL)  # Each of its tasks would report the closed session.
                    if why:
                        log.info("Listing everything again: %s", why)
                    return
            if watching.done():
                watching.result()
            raise RuntimeError("kopf stopped after the failure that it logged")

    def _oversight(self, gate: KopfMiddleware) -> str | None:
        overlooked = gate.overlooked(min(2.0 + self._oversights, 10.0))
        if missing := sorted(kind.plural for kind in overlooked if self._has_lineups or kind is not LINEUP):
            self._oversights += 1
            return f"{', '.join(missing)} are not watched yet"
        return None

    def _listed(self, kind: Kind) -> None:
        self._main_loop.call_soon_threadsafe(self._on_gap, kind, context=self._main_context)

    def _sift(self, kind: Kind, response: aiohttp.ClientResponse) -> None:
        self._watched_at[kind] = time.monotonic()
        is_known = partial(self._cache.has_seen, kind) if kind in CUSTOM_KINDS else lambda _: False
        response.content = WatchFilter(response.content, is_known, self._is_congested)  # type: ignore[assignment]

    def _is_congested(self) -> bool:
        return self._bytes_in - self._bytes_out > _MOST_UNDELIVERED

    def _handler(self, kind: Kind) -> Any:
        # It must return nothing: kopf would write a result into status.
        async def handle(event: kopf.RawEvent, **_: Any) -> None:
            body: Json = dict(event["object"])
            self._bytes_in += body.get(SIZE, _USUAL_SIZE)
            self._events.append((kind, body, event["type"] == "DELETED"))
            if not self._delivery_is_due and not self._stop.is_set():
                self._delivery_is_due = True
                self._main_loop.call_soon_threadsafe(self._deliver, context=self._main_context)

        return handle

    def _deliver(self) -> None:
        self._delivery_is_due = False
        for _ in range(len(self._events)):
            kind, body, deleted = self._events.popleft()
            self._bytes_out += body.get(SIZE, _USUAL_SIZE)
            self._on_event(kind, body, deleted)


def _abandon(loop: asyncio.AbstractEventLoop) -> None:
    loop.set_exception_handler(lambda *_: None)
    for _ in range(50):  # Some of kopf's tasks outlast one cancellation.
        if tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.call_later(0.02, loop.stop)  # A task that waited for them, kopf would cancel.
            loop.run_forever()
    loop.close()


class _NoDiffBaseStorage(kopf.DiffBaseStorage):
    """kopf would copy every object for a comparison that only its other kinds of handler use."""

    def build(self, *, body: kopf.Body, extra_fields: Iterable[Any] | None = None) -> Any:
        return None

    def fetch(self, *, body: kopf.Body) -> None:
        return None

    def store(self, *, body: kopf.Body, patch: kopf.Patch, essence: kopf.BodyEssence) -> None:
        return None


class _EndlessBackoffs:
    def __iter__(self) -> Iterator[float]:
        return itertools.chain((0.5, 1.0), itertools.repeat(2.0))


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True
    settings.posting.enabled = False
    settings.process.ultimate_exiting_timeout = None
    settings.persistence.diffbase_storage = _NoDiffBaseStorage()
    settings.persistence.finalizer = _NO_FINALIZER
    settings.watching.initial_streaming = False  # The gate takes each list as the sign of a gap.
    settings.networking.error_backoffs = _EndlessBackoffs()
    settings.networking.request_timeout = 15
    settings.networking.connect_timeout = 5
    settings.watching.server_timeout = WATCH_SECONDS
    settings.watching.inactivity_timeout = WATCH_SECONDS + 3
    settings.queueing.idle_timeout = 0.05  # It keeps a task for each object this long, and spins on zero.
    for kind in OWNED_KINDS:
        settings.watching.label_selectors[kind.api_version, kind.plural] = "=".join(MANAGED_BY)
    return settings
