"""Write the status of objects whose Bmsc or pool does not exist, and let those objects be deleted.

No runner serves such an object, so the `Manager` hands it to the `MissingRefReconciler`. Any replica may do this work
without a Lease: all replicas write the same, each write is version-checked, and the missing Bmsc or pool is looked up
afresh before it.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient
from mbms_operator.reconcile.store.bearer_status import waiting_status
from mbms_operator.support.logs import about_object, log_setback

log = logging.getLogger(__name__)

_SETTLE_SECONDS = 0.5
"""Each batch waits this long, because objects that are applied together arrive in any order."""
_CONCURRENT_OBJECTS = 2
"""Any tenant can make objects with missing references. They must leave the API server time for the served objects."""


class ObjectRef(NamedTuple):
    """This names an object, which need not exist."""

    kind: Kind
    key: ObjectKey


class MissingRefReconciler:
    """Work through a queue of pools, bearers and lineups that have no runner.

    `missing_ref` returns the Bmsc or the pool that an object lacks, or None if the object lacks nothing by now.
    """

    def __init__(
        self, cache: ObjectCache, cluster: ClusterClient, missing_ref: Callable[[Resource], ObjectRef | None]
    ) -> None:
        self._cache = cache
        self._cluster = cluster
        self._missing_ref = missing_ref
        self._queue: dict[tuple[Kind, ObjectKey], None] = {}
        self._has_work = asyncio.Event()

    def enqueue(self, resource: Resource) -> None:
        self._queue[resource.kind, resource.key] = None
        self._has_work.set()

    async def run(self) -> None:
        """Reconcile the queued objects in batches, until cancelled."""
        while True:
            await self._has_work.wait()
            await asyncio.sleep(_SETTLE_SECONDS)
            self._has_work.clear()
            batch = list(self._queue)
            self._queue = {}
            for start in range(0, len(batch), _CONCURRENT_OBJECTS):
                together = batch[start : start + _CONCURRENT_OBJECTS]
                await asyncio.gather(*(self._reconcile_or_requeue(kind, key) for kind, key in together))

    async def _reconcile_or_requeue(self, kind: Kind, key: ObjectKey) -> None:
        resource = self._cache.get(kind, key)
        missing = self._missing_ref(resource) if resource else None
        if not resource or not missing:
            return
        try:
            await self._reconcile(resource, missing)
        except ApiError as error:
            if not error.is_stale:
                log_setback(log, error, "Cannot write %s %s", kind.name, key, extra=about_object(kind.name, key))
            self.enqueue(resource)

    async def _reconcile(self, resource: Resource, missing: ObjectRef) -> None:
        """Delete the object's Service, and then show what is missing or, during a deletion, remove our finalizer."""
        stored = resource.status
        status = waiting_status(resource, problems.not_found(missing.kind.name, missing.key.name))
        must_remove_finalizer = resource.deleting and resource.is_protected
        if not must_remove_finalizer and status == stored:
            return
        exists_after_all = await self._cache.refresh(missing.kind, missing.key)
        has_changed_meanwhile = self._cache.get(resource.kind, resource.key) is not resource
        if exists_after_all or has_changed_meanwhile:
            return
        await self._delete_service(resource, stored)
        if must_remove_finalizer:
            await self._remove_finalizer(resource, stored)
        else:
            await self._cluster.write_status(resource, status)

    async def _delete_service(self, resource: Resource, stored_status: Json) -> None:
        """Delete the Service that a bearer has or asks for. A refusal is only logged, so that it blocks nothing."""
        name = stored_status.get("state", {}).get("service")
        if not name and isinstance(resource.spec, DesiredBearer) and resource.spec.service:
            name = resource.spec.service.name or resource.key.name
        if not name:
            return
        try:
            await self._cluster.withdraw(resource, name)
        except ApiError as error:
            if not error.is_refusal:
                raise
            log_setback(
                log,
                error,
                "Cannot delete the Service of %s",
                resource.key,
                extra=about_object(resource.kind.name, resource.key),
            )

    async def _remove_finalizer(self, resource: Resource, stored_status: Json) -> None:
        """Remove our finalizer. If the API server refuses, show that in status before raising the ApiError."""
        try:
            await self._cluster.write_finalizers(resource, [name for name in resource.finalizers if name != FINALIZER])
        except ApiError as error:
            status = waiting_status(resource, problems.write_refused("finalizer", error))
            if error.is_refusal and status != stored_status:
                await self._cluster.write_status(resource, status)
            raise
