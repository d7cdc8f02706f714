"""The runner's `Cluster`, on the API server. Whatever a call reveals about an object goes into the cache."""

import base64
import random
from collections.abc import Sequence

from mbms_operator.api.bearer import ServiceSpec
from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import EVENT, NAMESPACE, SECRET, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import MOST_FINALIZERS, Resource
from mbms_operator.diameter.tls import FILE_NAMES, TlsCredentials
from mbms_operator.kube.client.rest import ApiCaller, find
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.kube.services import ServiceWriter
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.interfaces import ApiError, KubeEvent
from mbms_operator.support import clock
from mbms_operator.support.text import printable


class KubeCluster:
    def __init__(self, api: ApiCaller, cache: ObjectCache, namespace: str, identity: str, *, services: bool) -> None:
        self._services = services
        self._api = api
        self._cache = cache
        self._namespace = namespace
        self._identity = identity

    async def write_status(self, resource: Resource, status: Json) -> int:
        # The status subresource takes nothing else from a PUT, so the spec need not travel.
        kind = resource.kind
        meta = {"name": resource.key.name, "uid": resource.uid, "resourceVersion": str(resource.version)}
        body = {"apiVersion": kind.api_version, "kind": kind.name, "metadata": meta, "status": status}
        written = await self._write(resource, "PUT", "/status", body)
        self._cache.observe(kind, written)
        return int(written["metadata"]["resourceVersion"])

    async def write_finalizers(self, resource: Resource, finalizers: Sequence[str]) -> None:
        if len(resource.finalizers) >= MOST_FINALIZERS:  # There may be more than we keep.
            stored = await find(self._api, resource.kind.path(resource.key)) or {"metadata": {}}
            others = [name for name in stored["metadata"].get("finalizers", ()) if name != FINALIZER]
            finalizers = others + [FINALIZER] * (FINALIZER in finalizers)
        patch = {"metadata": {"resourceVersion": str(resource.version), "finalizers": list(finalizers)}}
        written = await self._write(resource, "PATCH", "", patch)
        if resource.deleting and not finalizers:
            self._cache.remove(resource.kind, resource.key, resource.uid)
        else:
            self._cache.observe(resource.kind, written)

    async def _write(self, resource: Resource, method: str, subresource: str, body: Json) -> Json:
        try:
            return await self._api.call(method, resource.kind.path(resource.key) + subresource, body)
        except ApiError as error:
            if error.is_stale and self._cache.get(resource.kind, resource.key) is resource:
                await self._cache.refresh(resource.kind, resource.key)
            raise

    async def announce(self, announcement: KubeEvent) -> None:
        about, reason, message, warning = announcement
        now = clock.rfc3339(clock.wall())
        event = {
            "metadata": {"name": f"{about.key.name[:200].rstrip('.-')}.{random.getrandbits(64):016x}"},
            "involvedObject": about.reference() | ({"namespace": about.key.namespace} if about.key.namespace else {}),
            "reason": reason,
            "message": printable(message, 1000),
            "type": "Warning" if warning else "Normal",
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
            "source": {"component": "mbms-operator"},
            "reportingComponent": "mbms-operator",
            "reportingInstance": self._identity[:128],
        }
        await self._api.call("POST", EVENT.collection(about.key.namespace or "default"), event)

    async def read_credentials(self, secret_name: str) -> TlsCredentials:
        return await read_credentials(self._api, self._namespace, secret_name)

    async def expose(self, bearer: Resource, name: str, service: ServiceSpec, status: Json) -> Problem | None:
        if not self._services:
            return Problem.of(Reason.SERVICES_DISABLED, "The operator runs with --no-services. Ask the platform team.")
        return await ServiceWriter(self._api, bearer, name).expose(service, status)

    async def withdraw(self, bearer: Resource, name: str) -> None:
        if self._services:
            await ServiceWriter(self._api, bearer, name).withdraw()

    def namespace_labels(self, namespace: str) -> dict[str, str] | None:
        found = self._cache.get(NAMESPACE, ObjectKey("", namespace))
        return (found.labels or {}) if found else None


async def read_credentials(api: ApiCaller, namespace: str, secret_name: str) -> TlsCredentials:
    secret = await find(api, SECRET.path(ObjectKey(namespace, secret_name)))
    if not secret:
        raise ValueError(f"there is none in the operator's namespace, {namespace}")
    data = secret.get("data", {})
    if missing := [key for key in FILE_NAMES if not data.get(key)]:
        raise ValueError(f"it lacks {' and '.join(missing)}")
    return TlsCredentials(*(base64.b64decode(data[key]) for key in FILE_NAMES))
