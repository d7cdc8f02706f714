"""Configure kopf so that it only watches, never gives up, and spends as little as possible on each event.

`KopfWatcher` makes new settings for each run of kopf.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import kopf

from mbms_operator.api.common import MANAGED_BY
from mbms_operator.api.kinds import CONFIG_MAP, ENDPOINT_SLICE, SERVICE
from mbms_operator.kube.informer.kopf_middleware import WATCH_SECONDS

OWNED_KINDS = (SERVICE, ENDPOINT_SLICE, CONFIG_MAP)
"""The operator makes objects of these kinds for bearers. It watches only those with its label, and caches none."""

_IMPOSSIBLE_FINALIZER = "no object can have this"
"""kopf takes its own finalizer off whatever it watches, and its default finalizer is every other kopf operator's."""
_FIRST_RETRY_SECONDS = (0.5, 1.0)
_LATER_RETRY_SECONDS = 2.0
_REQUEST_TIMEOUT_SECONDS = 15
_CONNECT_TIMEOUT_SECONDS = 5
_WATCH_GRACE_SECONDS = 3
"""A watch that stays silent this much longer than it should have lasted is opened again."""
_WORKER_IDLE_SECONDS = 0.05
"""kopf keeps a task for each object this long after its last event. With zero, kopf would spin."""


class _NoDiffBaseStorage(kopf.DiffBaseStorage):
    """Store nothing. kopf would otherwise copy every object for a comparison that event handlers do not use."""

    def build(self, *, body: kopf.Body, extra_fields: Iterable[Any] | None = None) -> Any:
        return None

    def fetch(self, *, body: kopf.Body) -> None:
        return None

    def store(self, *, body: kopf.Body, patch: kopf.Patch, essence: kopf.BodyEssence) -> None:
        return None


class _EndlessBackoffs:
    """Give kopf pauses between retries without end. By default it stops after about a minute of API errors."""

    def __iter__(self) -> Iterator[float]:
        return itertools.chain(_FIRST_RETRY_SECONDS, itertools.repeat(_LATER_RETRY_SECONDS))


def watch_only_settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True
    settings.posting.enabled = False
    settings.process.ultimate_exiting_timeout = None
    settings.persistence.diffbase_storage = _NoDiffBaseStorage()
    settings.persistence.finalizer = _IMPOSSIBLE_FINALIZER
    settings.watching.initial_streaming = False  # KopfMiddleware takes each of kopf's lists as the sign of a gap.
    settings.networking.error_backoffs = _EndlessBackoffs()
    settings.networking.request_timeout = _REQUEST_TIMEOUT_SECONDS
    settings.networking.connect_timeout = _CONNECT_TIMEOUT_SECONDS
    settings.watching.server_timeout = WATCH_SECONDS
    settings.watching.inactivity_timeout = WATCH_SECONDS + _WATCH_GRACE_SECONDS
    settings.queueing.idle_timeout = _WORKER_IDLE_SECONDS
    for kind in OWNED_KINDS:
        settings.watching.label_selectors[kind.api_version, kind.plural] = "=".join(MANAGED_BY)
    return settings
