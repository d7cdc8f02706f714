"""Asking for a reset when a Bmsc's state goes back in time, as after a restore of etcd.

Every journal write raises the serial in the Bmsc's state, so a state with the highest serial still knows all that is
on air. A lower resourceVersion proves nothing, because a datastore that was copied whole has new versions.
Each replica may notice. The first one's annotation tells the others that it is seen to.
"""

import asyncio
import logging
from datetime import UTC, datetime

from mbms_operator.api.common import RESET_AFTER_RESTORE, RESET_ANNOTATION
from mbms_operator.api.kinds import BMSC, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.store.bmsc_status import own_state
from mbms_operator.support import clock
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)


class EtcdRestoreDetector:
    def __init__(self, api: ApiCaller, cache: ObjectCache, tasks: BackgroundTasks) -> None:
        self._api = api
        self._cache = cache
        self._tasks = tasks
        self._last_seen: dict[ObjectKey, str] = {}
        self._serials: dict[ObjectKey, int | None] = {}

    def note(self, before: Resource | None, after: Resource | None, *, is_ours: bool) -> None:
        if not after:
            assert before
            del self._last_seen[before.key], self._serials[before.key]
            return
        highest = self._serials.get(after.key)
        serial = self._serials[after.key] = own_state(after).get("serial")
        if before and highest and is_ours:
            # Release 0.1.0 stores no serial. After a rollback its state is newer, and in a snapshot it is older.
            has_gone_back = after.version < before.version if serial is None else serial < highest
            if has_gone_back:
                log.warning("The state of Bmsc %s has gone back from serial %d to %s", after.key, highest, serial)
                self._tasks.spawn("reset", self._ask(after, self._last_seen[after.key]))
        self._last_seen[after.key] = _stamp(clock.wall())

    async def _ask(self, rewound: Resource, last_seen: str) -> None:
        while (bmsc := self._cache.get(BMSC, rewound.key)) and bmsc.uid == rewound.uid:
            if bmsc.reset and bmsc.reset.startswith(RESET_AFTER_RESTORE) and bmsc.reset > last_seen:
                return
            value = f"{max(_stamp(clock.wall()), last_seen)}Z"
            meta = {"resourceVersion": str(bmsc.version), "annotations": {RESET_ANNOTATION: value}}
            try:
                await self._cache.refresh(BMSC, bmsc.key)
                if self._cache.get(BMSC, bmsc.key) is bmsc:
                    self._cache.observe(BMSC, await self._api.call("PATCH", BMSC.path(bmsc.key), {"metadata": meta}))
            except ApiError as error:
                if not error.is_stale:
                    log_setback(log, error, "Cannot ask for a reset of Bmsc %s", bmsc.key)
                    await asyncio.sleep(1.0)


def is_asked_since(reset: str, wall: float) -> bool:
    """Return whether a replica gave the reset annotation this value after that time, on seeing a restore."""
    return reset.startswith(RESET_AFTER_RESTORE) and reset > _stamp(wall)


def _stamp(wall: float) -> str:
    return f"{RESET_AFTER_RESTORE}{datetime.fromtimestamp(wall, UTC):%Y-%m-%dT%H:%M:%S.%f}"
