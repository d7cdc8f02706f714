"""Check that an object is really gone before the operator ends what it had on air.

A watch that shows a deletion which nobody began, and a list that is empty, may both come from something that stands
in front of the API server. So the `Manager` reads such a deleted object once more, and each new leader reads the
objects that its lists should have brought.
"""

import asyncio
import logging
from collections.abc import Iterable, Iterator

from mbms_operator.api.kinds import BEARER, BMSC, POOL, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.store.pool_status import read_pool
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import about_object, log_setback

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.25
_MAX_RETRY_SECONDS = 5.0


def is_unexpected_deletion(deleted: Resource) -> bool:
    """Return whether an object that may hold TMGIs has vanished without a deletionTimestamp."""
    may_hold_tmgis = deleted.kind in (BMSC, POOL) or deleted.granted_by is not None
    return not deleted.deleting and may_hold_tmgis


async def confirm_deletion(cache: ObjectCache, deleted: Resource) -> None:
    """Read an object until the API server has answered. The cache then drops the object, if it is gone."""
    failures = 0
    while (known := cache.get(deleted.kind, deleted.key)) and known.uid == deleted.uid:
        try:
            await cache.refresh(deleted.kind, deleted.key)
            return
        except ApiError as error:
            failures += 1
            log_setback(
                log,
                error,
                "Cannot confirm that %s %s is gone",
                deleted.kind.name,
                deleted.key,
                extra=about_object(deleted.kind.name, deleted.key),
            )
            await asyncio.sleep(backoff(failures, _FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS))


async def confirm_missing_members(cache: ObjectCache, members: Iterable[Resource]) -> None:
    """Read each pool and bearer that a stored status refers to, and that the lists did not bring.

    A new runner stops the flows of a missing bearer, and replaces the shared TMGIs of a missing pool.
    Raises ApiError if such a pool or bearer exists.
    """
    pools: dict[ObjectKey, None] = {}
    bearers: dict[ObjectKey, None] = {}
    for resource in members:
        if resource.kind is BEARER and resource.granted_by and resource.pool_key:
            pools[resource.pool_key] = None
        elif resource.kind is POOL:
            bearers |= dict.fromkeys(_bearers_with_flows(resource))
    for kind, keys in ((POOL, pools), (BEARER, bearers)):
        await cache.confirm_absence(kind, [key for key in keys if not cache.get(kind, key)])


def _bearers_with_flows(pool: Resource) -> Iterator[ObjectKey]:
    """Yield each bearer for which the pool's status records a flow."""
    for _, _, flows in read_pool(pool.status):
        yield from (ObjectKey(pool.key.namespace, name) for name in flows.values() if name)
