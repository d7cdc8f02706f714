"""Asking for a reset when a Bmsc goes back in time, as after a restore of etcd.

Every request moves the Bmsc's version, so one that has not gone back still knows all that is on air.
Each replica may notice. The first one's annotation tells the others that it is seen to.
"""

import asyncio
import logging
from datetime import UTC, datetime

from mbms_operator.api.common import RESET_ANNOTATION
from mbms_operator.api.kinds import BMSC, Key
from mbms_operator.api.resource import Resource
from mbms_operator.kube.cache import Cache
from mbms_operator.kube.client import Api
from mbms_operator.reconcile.ports import ApiError
from mbms_operator.support import clock
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import Tasks

log = logging.getLogger(__name__)

_PREFIX = "restored-"


class Rewinds:
    def __init__(self, api: Api, cache: Cache, tasks: Tasks) -> None:
        self._api = api
        self._cache = cache
        self._tasks = tasks
        self._last_seen: dict[Key, str] = {}

    def note(self, before: Resource | None, after: Resource | None, *, is_ours: bool) -> None:
        if before and after and after.version < before.version and is_ours:
            log.warning("Bmsc %s has gone back from version %d to %d", after.key, before.version, after.version)
            self._tasks.spawn("reset", self._ask(after, self._last_seen[after.key]))
        if after:
            self._last_seen[after.key] = _stamp()
        elif before:
            del self._last_seen[before.key]

    async def _ask(self, rewound: Resource, last_seen: str) -> None:
        while (bmsc := self._cache.get(BMSC, rewound.key)) and bmsc.uid == rewound.uid:
            if bmsc.reset and bmsc.reset.startswith(_PREFIX) and bmsc.reset > last_seen:
                return
            value = f"{max(_stamp(), last_seen)}Z"
            meta = {"resourceVersion": str(bmsc.version), "annotations": {RESET_ANNOTATION: value}}
            try:
                await self._cache.refresh(BMSC, bmsc.key)
                if self._cache.get(BMSC, bmsc.key) is bmsc:
                    self._cache.observe(BMSC, await self._api.call("PATCH", BMSC.path(bmsc.key), {"metadata": meta}))
            except ApiError as error:
                if not error.is_stale:
                    log_setback(log, error, "Cannot ask for a reset of Bmsc %s", bmsc.key)
                    await asyncio.sleep(1.0)


def _stamp() -> str:
    return f"{_PREFIX}{datetime.fromtimestamp(clock.wall(), UTC):%Y-%m-%dT%H:%M:%S.%f}"
