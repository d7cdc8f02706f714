"""Watching, by kopf.

kopf runs in a thread of its own. It takes over signals, cancels every task when it ends and gives up on
some errors; apart, it can simply be started again, while heartbeats and renewals go on undisturbed.
"""

import asyncio
import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import kopf

from mbms_operator.api.kinds import CONFIG_MAP, CUSTOM_KINDS, ENDPOINT_SLICE, SERVICE, Kind
from mbms_operator.api.model import Json
from mbms_operator.kube.cache import CACHED_KINDS, Cache
from mbms_operator.kube.echoes import WithoutEchoes
from mbms_operator.kube.exposure import MANAGED_BY
from mbms_operator.kube.login import Login
from mbms_operator.support.logs import log_setback
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

OWNED_KINDS = (SERVICE, ENDPOINT_SLICE, CONFIG_MAP)
WATCH_SECONDS = 15
"""The server ends each watch after this long, so one that stays silent a little longer is dead."""
_HEALTHY_AFTER = 30.0
_IDENTITY: Any = "mbms-operator"
"""Only peering would use it, but without one kopf looks the user up, and a pod's user need not have a name."""


class Watcher:
    def __init__(
        self,
        on_event: Callable[[Kind, Json, bool], None],
        on_gap: Callable[[Kind], None],
        cache: Cache,
        *,
        services: bool,
    ) -> None:
        """`on_event` is told whether the object was deleted. `on_gap` asks for a list, as events were missed."""
        self._kinds = (*CACHED_KINDS, *(OWNED_KINDS if services else ()))
        self._on_event = on_event
        self._on_gap = on_gap
        self._cache = cache
        self._main_loop = asyncio.get_running_loop()
        self._events: deque[tuple[Kind, Json, bool]] = deque()
        self._delivery_is_due = False
        self._stop = threading.Event()
        self._failed_at: float | None = None
        self._thread = threading.Thread(target=self._keep_watching, name="kopf", daemon=True)

    @property
    def is_healthy(self) -> bool:
        recently_failed = self._failed_at is not None and time.monotonic() < self._failed_at + _HEALTHY_AFTER
        return self._thread.is_alive() and not recently_failed

    def start(self) -> None:
        for name in ("kopf._core.reactor.running", "kopf._cogs.clients.watching"):
            logging.getLogger(name).addFilter(self._is_news)
        self._thread.start()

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
        while not self._stop.is_set():
            loop = asyncio.new_event_loop()
            try:
                loop.run_until_complete(self._run_kopf())
            except BaseException as error:
                log.error("The watches ended, and will be started again: %s", describe(error), exc_info=error)
            finally:
                _abandon(loop)
            # One failure is mended here. A second one soon after is for the liveness probe.
            now = time.monotonic()
            self._failed_at = now if now < failed_before + _HEALTHY_AFTER else None
            failed_before = now
            self._stop.wait(1.0)

    async def _run_kopf(self) -> None:
        login, registry = Login(), kopf.OperatorRegistry()
        kinds = {kind.collection(): kind for kind in self._kinds}

        async def mediate(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
            kind = kinds.get(request.url.path.removeprefix(prefix))
            is_list = kind is not None and "watch" not in request.url.query
            if is_list:
                # kopf neither marks the end of its list nor reports what is missing from it, so we list for
                # ourselves. It needs only the version to watch from, and an empty list has that.
                request.url = request.url.update_query(fieldSelector="metadata.name=-")
            response = await send(request)
            if response.status == 401:  # kopf would give up for good. A connection error it retries.
                response.release()
                raise aiohttp.ClientConnectionError("the API server refuses our credentials")
            if kind and is_list and response.ok:
                self._main_loop.call_soon_threadsafe(self._on_gap, kind)
            elif kind in CUSTOM_KINDS and response.ok:
                response.content = WithoutEchoes(response.content, partial(self._cache.has_seen, kind))  # type: ignore[assignment]
            return response

        async with await login.open_session(mediate) as session:
            prefix = urlsplit(login.server).path.rstrip("/")

            @kopf.on.login(registry=registry)
            async def log_in(**_: Any) -> kopf.AiohttpSession:
                return kopf.AiohttpSession(server=login.server, aiohttp_session=session)

            for kind in kinds.values():
                kopf.on.event(kind.api_version, kind.plural, id=kind.plural, registry=registry)(self._handler(kind))
            watching = asyncio.create_task(
                kopf.operator(
                    registry=registry, settings=_settings(), identity=_IDENTITY, standalone=True, clusterwide=True
                )
            )
            # kopf closes the session when it gives up, and may then wait for ever for its other watches.
            while not (watching.done() or session.closed or self._stop.is_set()):
                await asyncio.wait([watching], timeout=0.5)
            if not self._stop.is_set():
                if watching.done():
                    watching.result()
                raise RuntimeError("kopf stopped after the failure that it logged")

    def _handler(self, kind: Kind) -> Any:
        # It must return nothing: kopf would write a result into status.
        async def handle(event: kopf.RawEvent, **_: Any) -> None:
            self._events.append((kind, dict(event["object"]), event["type"] == "DELETED"))
            if not self._delivery_is_due and not self._stop.is_set():
                self._delivery_is_due = True
                self._main_loop.call_soon_threadsafe(self._deliver)

        return handle

    def _deliver(self) -> None:
        self._delivery_is_due = False
        for _ in range(len(self._events)):
            self._on_event(*self._events.popleft())


def _abandon(loop: asyncio.AbstractEventLoop) -> None:
    loop.set_exception_handler(lambda *_: None)
    for _ in range(50):  # Some of kopf's tasks outlast one cancellation.
        if tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks, timeout=0.05))
    loop.close()


class _NoDiffBase(kopf.DiffBaseStorage):
    """kopf would copy every object for a comparison that only its other kinds of handler use."""

    def build(self, *, body: kopf.Body, extra_fields: Iterable[Any] | None = None) -> Any:
        return None

    def fetch(self, *, body: kopf.Body) -> None:
        return None

    def store(self, *, body: kopf.Body, patch: kopf.Patch, essence: kopf.BodyEssence) -> None:
        return None


class _Endless:
    def __iter__(self) -> Iterator[float]:
        return itertools.chain((0.5, 1.0), itertools.repeat(2.0))


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True
    settings.posting.enabled = False
    settings.process.ultimate_exiting_timeout = None
    settings.persistence.diffbase_storage = _NoDiffBase()
    settings.networking.error_backoffs = _Endless()
    settings.networking.request_timeout = 15
    settings.networking.connect_timeout = 5
    settings.watching.server_timeout = WATCH_SECONDS
    settings.watching.inactivity_timeout = WATCH_SECONDS + 3
    settings.queueing.idle_timeout = 0.05  # It keeps a task for each object this long, and spins on zero.
    for kind in OWNED_KINDS:
        settings.watching.label_selectors[kind.api_version, kind.plural] = "=".join(MANAGED_BY)
    return settings
