"""Carry out on the API server what a runner asks of the cluster.

`KubeCluster` implements the `ClusterClient` of `reconcile`, and the `Manager` makes one instance for all runners.
Whatever a write reveals about an object goes into the cache at once, so the next write has the right resourceVersion.
"""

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

# These limits, in characters, keep an Event within what the API server accepts.
_MAX_EVENT_NAME_PREFIX = 200
_MAX_EVENT_MESSAGE = 1000
_MAX_REPORTING_INSTANCE = 128


class KubeCluster:
    """Write status, finalizers, Events and Services, and read Secrets and the labels of namespaces.

    `namespace` is the operator's own, and `identity` names this replica in Events. The coroutines raise ApiError.
    """

    def __init__(self, api: ApiCaller, cache: ObjectCache, namespace: str, identity: str, *, services: bool) -> None:
        self._api = api
        self._cache = cache
        self._namespace = namespace
        self._identity = identity
        self._services_enabled = services

    async def write_status(self, resource: Resource, status: Json) -> int:
        """Replace the status if the object still has the version of `resource`, and return the new version."""
        # The status subresource takes nothing else from a PUT, so the spec need not be sent.
        kind = resource.kind
        meta = {"name": resource.key.name, "uid": resource.uid, "resourceVersion": str(resource.version)}
        body = {"apiVersion": kind.api_version, "kind": kind.name, "metadata": meta, "status": status}
        written = await self._write(resource, "PUT", "/status", body)
        self._cache.observe(kind, written)
        return int(written["metadata"]["resourceVersion"])

    async def write_finalizers(self, resource: Resource, finalizers: Sequence[str]) -> None:
        """Replace the finalizers if the object still has the version of `resource`."""
        if len(resource.finalizers) >= MOST_FINALIZERS:
            finalizers = await self._with_all_other_finalizers(resource, finalizers)
        patch = {"metadata": {"resourceVersion": str(resource.version), "finalizers": list(finalizers)}}
        written = await self._write(resource, "PATCH", "", patch)
        if resource.deleting and not finalizers:  # The API server deletes the object with this write.
            self._cache.remove(resource.kind, resource.key, resource.uid)
        else:
            self._cache.observe(resource.kind, written)

    async def _with_all_other_finalizers(self, resource: Resource, finalizers: Sequence[str]) -> list[str]:
        """Read the other controllers' finalizers, of which the cache keeps only a few, and add ours if it is wanted."""
        stored = await find(self._api, resource.kind.path(resource.key)) or {"metadata": {}}
        others = [name for name in stored["metadata"].get("finalizers", ()) if name != FINALIZER]
        return [*others, FINALIZER] if FINALIZER in finalizers else others

    async def _write(self, resource: Resource, method: str, subresource: str, body: Json) -> Json:
        """Make a version-checked write. If the cached object proves stale, refresh it before the error is raised."""
        try:
            return await self._api.call(method, resource.kind.path(resource.key) + subresource, body)
        except ApiError as error:
            if error.is_stale and self._cache.get(resource.kind, resource.key) is resource:
                await self._cache.refresh(resource.kind, resource.key)
            raise

    async def announce(self, announcement: KubeEvent) -> None:
        """Post an Event in its object's namespace, or in `default` for a Bmsc, which has no namespace."""
        subject, reason, message, is_warning = announcement
        now = clock.rfc3339(clock.wall())
        name_prefix = subject.key.name[:_MAX_EVENT_NAME_PREFIX].rstrip(".-")
        involved_object = subject.reference()
        if subject.key.namespace:
            involved_object["namespace"] = subject.key.namespace
        event = {
            "metadata": {"name": f"{name_prefix}.{random.getrandbits(64):016x}"},
            "involvedObject": involved_object,
            "reason": reason,
            "message": printable(message, _MAX_EVENT_MESSAGE),
            "type": "Warning" if is_warning else "Normal",
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
            "source": {"component": "mbms-operator"},
            "reportingComponent": "mbms-operator",
            "reportingInstance": self._identity[:_MAX_REPORTING_INSTANCE],
        }
        await self._api.call("POST", EVENT.collection(subject.key.namespace or "default"), event)

    async def read_credentials(self, secret_name: str) -> TlsCredentials:
        """Read a TLS Secret in the operator's namespace. Raises ValueError if it is missing or incomplete."""
        return await read_credentials(self._api, self._namespace, secret_name)

    async def expose(self, bearer: Resource, name: str, service: ServiceSpec, status: Json) -> Problem | None:
        """Bring a bearer's Service, EndpointSlices and ConfigMap in line with its status, or return why not."""
        if not self._services_enabled:
            return Problem.of(Reason.SERVICES_DISABLED, "The operator runs with --no-services. Ask the platform team.")
        return await ServiceWriter(self._api, bearer, name).sync(service, status)

    async def withdraw(self, bearer: Resource, name: str) -> None:
        """Delete a bearer's Service, EndpointSlices and ConfigMap."""
        if self._services_enabled:
            await ServiceWriter(self._api, bearer, name).delete_all()

    def namespace_labels(self, namespace: str) -> dict[str, str] | None:
        """Return a namespace's labels, or None if the namespace is not in the cache."""
        cached = self._cache.get(NAMESPACE, ObjectKey("", namespace))
        if not cached:
            return None
        return cached.labels or {}


async def read_credentials(api: ApiCaller, namespace: str, secret_name: str) -> TlsCredentials:
    """Read a TLS Secret. Raises ValueError, with a message for the user, if it is missing or incomplete."""
    secret = await find(api, SECRET.path(ObjectKey(namespace, secret_name)))
    if not secret:
        raise ValueError(f"there is none in the operator's namespace, {namespace}")
    data = secret.get("data", {})
    if missing := [key for key in FILE_NAMES if not data.get(key)]:
        raise ValueError(f"it lacks {' and '.join(missing)}")
    return TlsCredentials(*(base64.b64decode(data[key]) for key in FILE_NAMES))
