"""Status and deletion for objects that no runner serves, because their Bmsc or pool does not exist.

Any replica may do this without a Lease. All write the same, each write is version-checked, and the
missing object is looked up afresh before it.
"""

import asyncio
import logging
from collections.abc import Callable

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import Kind, ObjectKey
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient
from mbms_operator.reconcile.store.bearer_status import waiting_status
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

Identity = tuple[Kind, ObjectKey]
_PATIENCE = 0.5
"""Objects that are applied together arrive in any order."""
_AT_ONCE = 2
"""Any tenant can make such objects, and they must leave the API server time for those that are served."""


class MissingRefReconciler:
    def __init__(
        self, cache: ObjectCache, cluster: ClusterClient, missing: Callable[[Resource], Identity | None]
    ) -> None:
        self._cache = cache
        self._cluster = cluster
        self._missing = missing
        self._pending: dict[Identity, None] = {}
        self._arrived = asyncio.Event()

    def consider(self, resource: Resource) -> None:
        self._pending[resource.kind, resource.key] = None
        self._arrived.set()

    async def run(self) -> None:
        while True:
            await self._arrived.wait()
            await asyncio.sleep(_PATIENCE)
            self._arrived.clear()
            pending, self._pending = list(self._pending), {}
            for start in range(0, len(pending), _AT_ONCE):
                await asyncio.gather(*map(self._attempt, pending[start : start + _AT_ONCE]))

    async def _attempt(self, identity: Identity) -> None:
        resource = self._cache.get(*identity)
        try:
            if resource and (missing := self._missing(resource)):
                await self._serve(resource, missing)
        except ApiError as error:
            if not error.is_stale:
                log_setback(log, error, "Cannot write %s %s", identity[0].name, identity[1])
            self._pending[identity] = None
            self._arrived.set()

    async def _serve(self, resource: Resource, missing: Identity) -> None:
        stored = resource.status
        status = waiting_status(resource, problems.not_found(missing[0].name, missing[1].name))
        lets_go = resource.deleting and resource.is_protected
        if not lets_go and status == stored:
            return
        if await self._cache.refresh(*missing) or self._cache.get(resource.kind, resource.key) is not resource:
            return
        service = resource.spec.service if isinstance(resource.spec, DesiredBearer) else None
        try:
            if name := stored.get("state", {}).get("service") or (service and (service.name or resource.key.name)):
                await self._cluster.withdraw(resource, name)
        except ApiError as error:
            if not error.is_refusal:
                raise
            log_setback(log, error, "Cannot delete the Service of %s", resource.key)
        if not lets_go:
            await self._cluster.write_status(resource, status)
            return
        try:
            await self._cluster.write_finalizers(resource, [it for it in resource.finalizers if it != FINALIZER])
        except ApiError as error:
            refused = waiting_status(resource, problems.write_refused("finalizer", error))
            if error.is_refusal and refused != stored:
                await self._cluster.write_status(resource, refused)
            raise
