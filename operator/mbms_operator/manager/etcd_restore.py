"""Request a reset when a Bmsc's state goes back in time, as after a restore of etcd.

The `Manager` shows every change of a Bmsc to the detector. Every journal write raises the serial in the Bmsc's state,
so the state with the highest serial still knows all that is on air. A lower resourceVersion proves nothing, because a
datastore that was copied whole has new versions.

Every replica may notice the same restore. The reset annotation that the first replica sets holds the time, which tells
the other replicas that no second reset is needed.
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
from mbms_operator.support.logs import about_bmsc, log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


class EtcdRestoreDetector:
    """Follow the serial of each Bmsc, and set the Bmsc's reset annotation when the serial falls."""

    def __init__(self, api: ApiCaller, cache: ObjectCache, tasks: BackgroundTasks) -> None:
        self._api = api
        self._cache = cache
        self._tasks = tasks
        self._last_seen: dict[ObjectKey, str] = {}
        """Each Bmsc last changed at this time, which has the form of `_reset_stamp`."""
        self._serials: dict[ObjectKey, int | None] = {}

    def observe(self, before: Resource | None, after: Resource | None, *, is_ours: bool) -> None:
        """Check one change of a Bmsc. A Bmsc that another deployment serves is followed, but never reset."""
        if not after:
            assert before
            del self._last_seen[before.key]
            del self._serials[before.key]
            return
        highest = self._serials.get(after.key)
        serial = own_state(after).get("serial")
        self._serials[after.key] = serial
        if before and highest and is_ours:
            # Release 0.1.0 stores no serial. Its state is newer after a rollback, and older in a restored snapshot.
            has_gone_back = after.version < before.version if serial is None else serial < highest
            if has_gone_back:
                log.warning(
                    "The state of Bmsc %s has gone back from serial %d to %s",
                    after.key,
                    highest,
                    serial,
                    extra=about_bmsc(after.key.name),
                )
                self._tasks.spawn("reset", self._request_reset(after, self._last_seen[after.key]))
        self._last_seen[after.key] = _reset_stamp(clock.wall())

    async def _request_reset(self, rewound: Resource, last_seen: str) -> None:
        """Set the reset annotation, until the Bmsc shows a reset for a restore that is later than `last_seen`."""
        while True:
            bmsc = self._cache.get(BMSC, rewound.key)
            if not bmsc or bmsc.uid != rewound.uid:
                return
            if bmsc.reset and bmsc.reset.startswith(RESET_AFTER_RESTORE) and bmsc.reset > last_seen:
                return
            # The value sorts after `last_seen` even if our clock has gone back, if only by its final Z.
            value = f"{max(_reset_stamp(clock.wall()), last_seen)}Z"
            try:
                await self._annotate_if_unchanged(bmsc, value)
            except ApiError as error:
                if not error.is_stale:
                    log_setback(
                        log, error, "Cannot ask for a reset of Bmsc %s", bmsc.key, extra=about_bmsc(bmsc.key.name)
                    )
                    await asyncio.sleep(_RETRY_SECONDS)

    async def _annotate_if_unchanged(self, bmsc: Resource, value: str) -> None:
        """Read the Bmsc again, and write the annotation unless the Bmsc has changed, as by another replica's write."""
        await self._cache.refresh(BMSC, bmsc.key)
        if self._cache.get(BMSC, bmsc.key) is bmsc:
            meta = {"resourceVersion": str(bmsc.version), "annotations": {RESET_ANNOTATION: value}}
            written = await self._api.call("PATCH", BMSC.path(bmsc.key), {"metadata": meta})
            self._cache.observe(BMSC, written)


def is_restore_reset_since(reset: str, wall: float) -> bool:
    """Return whether a replica gave the reset annotation this value on seeing a restore, after the Unix time `wall`."""
    return reset.startswith(RESET_AFTER_RESTORE) and reset > _reset_stamp(wall)


def _reset_stamp(wall: float) -> str:
    """Return the annotation's value for a restore at that time, without the final Z. Later values sort higher."""
    return f"{RESET_AFTER_RESTORE}{datetime.fromtimestamp(wall, UTC):%Y-%m-%dT%H:%M:%S.%f}"
