"""Watch the cluster with kopf, and deliver the events to the main event loop.

`run_operator` starts one `KopfWatcher`, whose listener is the `Manager`. kopf runs in a thread of its own, because it
takes over signals, cancels every task when it ends, and gives up on some errors. In its own thread it can simply be
started again, while heartbeats and renewals go on undisturbed.

Only kopf's event handlers are used. Its create and update handlers store their own mark apart from status, so a crash
between the two writes would lose a TMGI.
"""

import asyncio
import contextvars
import logging
import threading
import time
from collections import deque
from functools import partial
from typing import Any, Protocol

import aiohttp
import kopf

from mbms_operator.api.kinds import CUSTOM_KINDS, LINEUP, Kind
from mbms_operator.api.model import Json
from mbms_operator.api.resource import SIZE
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.informer.cache import CACHED_KINDS, ObjectCache
from mbms_operator.kube.informer.kopf_middleware import WATCH_SECONDS, KopfMiddleware
from mbms_operator.kube.informer.kopf_settings import OWNED_KINDS, watch_only_settings
from mbms_operator.kube.informer.watch_filter import WatchFilter
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)
_kopf_log = logging.getLogger("kopf")

# These names and phrases are kopf's, which may change them. tests/e2e/test_kopf.py pins each against the real kopf.
_KOPF_FILTERED_LOGGERS = ("kopf._core.reactor.running", "kopf._cogs.clients.watching")
_KOPF_SIGNALS_PHRASE = "OS signals"
"""At each start, kopf warns: "OS signals are ignored: running not in the main thread"."""
_KOPF_RETRY_PHRASE = "will retry"
"""For each failed request, kopf logs: "Request attempt #1 failed; will retry: REQUEST -> CAUSE"."""
_KOPF_CAUSE_SEPARATOR = " -> "

_KOPF_IDENTITY: Any = "mbms-operator"
"""Only peering would use an identity. But without one kopf looks the user up, and a pod's user need not have a name."""
_UNWATCHED_AFTER_SECONDS = 3 * WATCH_SECONDS
_MAX_UNDELIVERED_BYTES = 2 << 20
"""The watches are not read while more than this waits for the main loop."""
_USUAL_EVENT_BYTES = 2048
"""An event counts as this large, unless it was trimmed and therefore tells its size."""
_HEALTHY_AFTER_SECONDS = 30.0
_FIRST_RESTART_SECONDS = 0.25
_MAX_RESTART_SECONDS = 8.0
_POLL_SECONDS = 0.25
_DISCOVERY_GRACE_SECONDS = 2.0
"""kopf must request each kind within this time of its discovery. Each restart for a missing kind adds a second."""
_MAX_DISCOVERY_GRACE_SECONDS = 10.0
_CANCEL_ROUNDS = 50
_CANCEL_ROUND_SECONDS = 0.02


class WatchListener(Protocol):
    """The watcher reports here, in the main event loop."""

    def watched(self, kind: Kind, body: Json, deleted: bool) -> None:
        """Handle one watch event."""

    def gap(self, kind: Kind) -> None:
        """List a kind, because its watch has just begun or may have missed events."""


class KopfWatcher:
    """Keep kopf running in its own thread, and pass its events on to the listener.

    The watcher must be made in the main event loop. With `services`, it also watches what we make for bearers.
    """

    def __init__(
        self, listener: WatchListener, cache: ObjectCache, authenticator: Authenticator, *, services: bool
    ) -> None:
        self._kinds = (*CACHED_KINDS, *OWNED_KINDS) if services else CACHED_KINDS
        self._listener = listener
        self._cache = cache
        self._authenticator = authenticator
        self._main_loop = asyncio.get_running_loop()
        self._main_context = contextvars.copy_context()
        """The listener runs in this context. kopf's context holds the whole event, which any timer would keep alive."""
        self._events: deque[tuple[Kind, Json, bool]] = deque()
        # Only kopf's thread writes the first counter and only the main loop writes the second, so neither needs a lock.
        self._queued_bytes = 0
        self._delivered_bytes = 0
        self._delivery_is_scheduled = False
        self._watch_opened_at = dict.fromkeys(self._kinds, time.monotonic())
        self._is_ending_on_purpose = False
        self._stop = threading.Event()
        self._has_lineups = False
        self._discovery_restarts = 0
        self._failed_again_at: float | None = None
        self._thread = threading.Thread(target=self._keep_watching, name="kopf", daemon=True)

    @property
    def is_healthy(self) -> bool:
        """Return whether the thread lives, and kopf has not just failed twice in quick succession."""
        failed_at = self._failed_again_at
        keeps_failing = failed_at is not None and time.monotonic() < failed_at + _HEALTHY_AFTER_SECONDS
        return self._thread.is_alive() and not keeps_failing

    def unwatched(self) -> list[str]:
        """Return a message for each kind that has had no watch for a while, other than the optional lineups.

        Restarting the pod would not help, so these messages are for the readiness probe and not the liveness probe.
        """
        overdue = time.monotonic() - _UNWATCHED_AFTER_SECONDS
        return [
            f"{kind.plural} cannot be watched"
            for kind, opened_at in self._watch_opened_at.items()
            if opened_at < overdue and kind is not LINEUP
        ]

    def start(self, *, has_lineups: bool) -> None:
        """Start the thread. `has_lineups` says whether the lineup's CRD is installed, which an upgrade may omit."""
        self._has_lineups = has_lineups
        for name in _KOPF_FILTERED_LOGGERS:
            logging.getLogger(name).addFilter(self._filter_kopf_log)
        self._thread.start()

    def expect_lineups(self) -> None:
        """Note that the lineup's CRD is installed. kopf is started again if it does not watch lineups yet."""
        self._has_lineups = True

    def stop(self) -> None:
        """Ask the thread to end, and do not wait for it."""
        self._stop.set()

    def list_needed(self, kind: Kind) -> None:
        """Ask the listener for a list. The middleware calls this in kopf's thread."""
        self._main_loop.call_soon_threadsafe(self._listener.gap, kind, context=self._main_context)

    def watch_opened(self, kind: Kind, response: aiohttp.ClientResponse) -> None:
        """Put a filter between a new watch and kopf. The middleware calls this in kopf's thread."""
        self._watch_opened_at[kind] = time.monotonic()
        is_known = partial(self._cache.has_seen, kind) if kind in CUSTOM_KINDS else lambda _: False
        response.content = WatchFilter(response.content, is_known, self._is_congested)  # type: ignore[assignment]

    def _filter_kopf_log(self, record: logging.LogRecord) -> bool:
        """Return whether a record of kopf's is logged. A retry is logged in our words, and only once for each cause."""
        text = str(record.msg)
        if self._stop.is_set() or _KOPF_SIGNALS_PHRASE in text:
            return False
        if _KOPF_RETRY_PHRASE not in text or _KOPF_CAUSE_SEPARATOR not in text:
            return True
        attempt, _, cause = text.partition(_KOPF_CAUSE_SEPARATOR)
        _, _, request = attempt.partition(f"{_KOPF_RETRY_PHRASE}: ")
        log_setback(log, OSError(cause), "Cannot watch yet, in %s", request)
        return False

    def _keep_watching(self) -> None:
        """Run kopf again and again until `stop` is called. This is the body of the thread."""
        last_failure_at = -_HEALTHY_AFTER_SECONDS
        short_runs = 0
        while not self._stop.is_set():
            began_at = time.monotonic()
            self._run_in_new_loop()
            now = time.monotonic()
            if not self._is_ending_on_purpose:
                # Starting kopf again mends one failure. A second failure soon afterwards fails the liveness probe.
                self._failed_again_at = now if now < last_failure_at + _HEALTHY_AFTER_SECONDS else None
                last_failure_at = now
            # Each start lists everything, which must not happen in a tight loop while the API server flaps.
            short_runs = short_runs + 1 if now < began_at + _HEALTHY_AFTER_SECONDS else 1
            self._stop.wait(backoff(short_runs, _FIRST_RESTART_SECONDS, _MAX_RESTART_SECONDS))

    def _run_in_new_loop(self) -> None:
        """Run kopf once, log any failure, and leave none of its tasks behind."""
        loop = asyncio.new_event_loop()
        self._is_ending_on_purpose = False
        try:
            loop.run_until_complete(self._run_kopf())
        except BaseException as error:
            log.error("The watches ended, and will be started again: %s", describe(error), exc_info=error)
        finally:
            _cancel_tasks_and_close(loop)
            _kopf_log.setLevel(logging.NOTSET)

    async def _run_kopf(self) -> None:
        """Run kopf, and return when the watcher is stopped or kopf must start afresh. Raise an error if kopf fails."""
        middleware = KopfMiddleware(self._authenticator.server, self._kinds, self)
        async with await self._authenticator.open_session(middleware) as session:
            middleware.session = session
            operator = kopf.operator(
                registry=self._registry(session),
                settings=watch_only_settings(),
                identity=_KOPF_IDENTITY,
                standalone=True,
                clusterwide=True,
            )
            kopf_task = asyncio.create_task(operator)
            # kopf closes the session when it gives up, and may then wait for ever for its other watches.
            while not (kopf_task.done() or session.closed):
                await asyncio.wait([kopf_task], timeout=_POLL_SECONDS)
                restart_reason = middleware.restart_reason or self._check_discovery(middleware)
                if restart_reason or self._stop.is_set():
                    self._is_ending_on_purpose = True
                    _kopf_log.setLevel(logging.CRITICAL)  # Each of kopf's tasks would report the closed session.
                    if restart_reason:
                        log.info("Listing everything again: %s", restart_reason)
                    return
            if kopf_task.done():
                kopf_task.result()
            raise RuntimeError("kopf stopped after the failure that it logged")

    def _registry(self, session: aiohttp.ClientSession) -> kopf.OperatorRegistry:
        """Return handlers that give kopf our session, and that queue the events of each kind."""
        registry = kopf.OperatorRegistry()

        @kopf.on.login(registry=registry)
        async def log_in(**_: Any) -> kopf.AiohttpSession:
            return kopf.AiohttpSession(server=self._authenticator.server, aiohttp_session=session)

        for kind in self._kinds:
            register = kopf.on.event(kind.api_version, kind.plural, id=kind.plural, registry=registry)
            register(self._event_handler(kind))
        return registry

    def _check_discovery(self, middleware: KopfMiddleware) -> str | None:
        """Return a reason to start kopf again if its discovery has missed a kind, and count that restart."""
        grace_seconds = min(_DISCOVERY_GRACE_SECONDS + self._discovery_restarts, _MAX_DISCOVERY_GRACE_SECONDS)
        undiscovered = middleware.undiscovered_kinds(grace_seconds)
        missing = sorted(kind.plural for kind in undiscovered if self._has_lineups or kind is not LINEUP)
        if not missing:
            return None
        self._discovery_restarts += 1
        return f"{', '.join(missing)} are not watched yet"

    def _is_congested(self) -> bool:
        return self._queued_bytes - self._delivered_bytes > _MAX_UNDELIVERED_BYTES

    def _event_handler(self, kind: Kind) -> Any:
        # The handler must return nothing, because kopf would write a result into the object's status.
        async def handle(event: kopf.RawEvent, **_: Any) -> None:
            body: Json = dict(event["object"])
            self._queued_bytes += body.get(SIZE, _USUAL_EVENT_BYTES)
            self._events.append((kind, body, event["type"] == "DELETED"))
            if not self._delivery_is_scheduled and not self._stop.is_set():
                self._delivery_is_scheduled = True
                self._main_loop.call_soon_threadsafe(self._deliver, context=self._main_context)

        return handle

    def _deliver(self) -> None:
        """Hand the queued events to the listener, in the main loop. Events that come meanwhile get another call."""
        self._delivery_is_scheduled = False
        for _ in range(len(self._events)):
            kind, body, deleted = self._events.popleft()
            self._delivered_bytes += body.get(SIZE, _USUAL_EVENT_BYTES)
            self._listener.watched(kind, body, deleted)


def _cancel_tasks_and_close(loop: asyncio.AbstractEventLoop) -> None:
    """Cancel what kopf has left running, without reporting any errors, and close the loop."""
    loop.set_exception_handler(lambda *_: None)
    for _ in range(_CANCEL_ROUNDS):  # Some of kopf's tasks outlast one cancellation.
        if tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            # A timer ends the round, because kopf would cancel a task of ours that waited for its tasks.
            loop.call_later(_CANCEL_ROUND_SECONDS, loop.stop)
            loop.run_forever()
    loop.close()
