"""Write and delete the Service, the EndpointSlices and the ConfigMap of a bearer.

The Service leads to the BM-SC's MB2-U address and port, and the ConfigMap holds what handsets must be told. A runner
decides when to write them, and calls this module through `KubeCluster`. A tenant chooses the name, so an object that
is not the bearer's own is never touched.
"""

import contextlib

from mbms_operator.api.bearer import ServiceSpec
from mbms_operator.api.common import BEARER_ANNOTATION, GROUP, MANAGED_BY
from mbms_operator.api.kinds import BEARER, CONFIG_MAP, ENDPOINT_SLICE, SERVICE, Kind, ObjectKey
from mbms_operator.api.lineup import area_texts
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.api.streams import streams_text
from mbms_operator.kube.client.errors import is_invalid_object
from mbms_operator.kube.client.rest import ApiCaller, find
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import decode_plmn
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.interfaces import ApiError

_ADDRESS_FAMILIES = ("IPv4", "IPv6")
_PORT_NAME = "mb2u"
_SERVICE_NAME_LABEL = "kubernetes.io/service-name"
_SERVICE_ID_DIGITS = 6
"""A TMGI's first six hex digits are its MBMS Service ID, and the rest are its PLMN."""


def owning_bearer(body: Json) -> ObjectKey | None:
    """Return the key of the bearer that a Service, an EndpointSlice or a ConfigMap was made for, if any."""
    meta = body["metadata"]
    for owner in meta.get("ownerReferences", ()):
        owner_group = owner["apiVersion"].partition("/")[0]
        if owner_group == GROUP and owner["kind"] == BEARER.name:
            return ObjectKey(meta["namespace"], owner["name"])
    if not _has_lost_its_owner(meta):
        return None
    service_name = meta["labels"].get(_SERVICE_NAME_LABEL, meta["name"])
    return ObjectKey(meta["namespace"], meta.get("annotations", {}).get(BEARER_ANNOTATION, service_name))


def _has_lost_its_owner(meta: Json) -> bool:
    """Return whether we made the object, and a restore from a backup has dropped its ownerReferences."""
    return not meta.get("ownerReferences") and MANAGED_BY in meta.get("labels", {}).items()


class ServiceWriter:
    """Write or delete the objects that one bearer has under one name.

    These objects are not cached, so each is read before it is written. An object that is up to date is not written.
    """

    def __init__(self, api: ApiCaller, bearer: Resource, name: str) -> None:
        self._api = api
        self._bearer = bearer
        self._name = name

    async def sync(self, service: ServiceSpec, status: Json) -> Problem | None:
        """Bring the objects in line with the bearer's status, and return the problem to show, if there is one.

        Raises ApiError for a failure that is worth trying again soon.
        """
        data = _config_map_data(status, self._bearer.spec)
        config_map_problem = await self._ensure(CONFIG_MAP, self._name, {"data": data})
        port = {"name": _PORT_NAME, "protocol": "UDP", "port": service.port, "targetPort": service.port}
        spec = {"ports": [port], "ipFamilyPolicy": "PreferDualStack"}
        service_problem = await self._ensure(SERVICE, self._name, {"spec": spec})
        if service_problem:
            # Endpoints under the name of someone else's Service would divert that Service's traffic.
            for family in _ADDRESS_FAMILIES:
                await self._delete(ENDPOINT_SLICE, self._slice_name(family))
            return service_problem
        first_problem = config_map_problem
        for family in _ADDRESS_FAMILIES:
            slice_problem = await self._sync_slice(family, status.get("userPlane", {}))
            first_problem = first_problem or slice_problem
        return first_problem

    async def delete_all(self) -> None:
        """Delete the objects. If the API server refuses one deletion, try the others before raising its ApiError."""
        refusal = None
        slices = [(ENDPOINT_SLICE, self._slice_name(family)) for family in _ADDRESS_FAMILIES]
        for kind, name in (*slices, (SERVICE, self._name), (CONFIG_MAP, self._name)):
            try:
                await self._delete(kind, name)
            except ApiError as error:
                if not error.is_refusal:
                    raise
                refusal = error
        if refusal:
            raise refusal

    def _slice_name(self, family: str) -> str:
        return f"{self._name}-mb2u-{family.lower()}"

    async def _sync_slice(self, family: str, user_plane: Json) -> Problem | None:
        """Write one address family's EndpointSlice. Delete it if the family has no address or the write is refused."""
        address = _address_of_family(user_plane, family)
        problem = None
        if address and "port" in user_plane:
            content = {
                "addressType": family,
                "endpoints": [{"addresses": [address], "conditions": {"ready": True}}],
                "ports": [{"name": _PORT_NAME, "protocol": "UDP", "port": user_plane["port"]}],
            }
            labels = {_SERVICE_NAME_LABEL: self._name, "endpointslice.kubernetes.io/managed-by": GROUP}
            problem = await self._ensure(ENDPOINT_SLICE, self._slice_name(family), content, labels)
        if problem or not address:
            await self._delete(ENDPOINT_SLICE, self._slice_name(family))
        return problem

    async def _ensure(self, kind: Kind, name: str, content: Json, labels: Json | None = None) -> Problem | None:
        """Create or patch an object so that it has `content`. Return a problem if its name is taken or on a refusal."""
        key = ObjectKey(self._bearer.key.namespace, name)
        meta = self._metadata(name, labels or {})
        wanted = {"metadata": meta} | content
        existing = None
        try:
            existing = await find(self._api, kind.path(key))
            if not existing:
                body = {"apiVersion": kind.api_version, "kind": kind.name} | wanted
                await self._api.call("POST", kind.collection(key.namespace), body)
            elif not self._is_ours(existing):
                message = f"{kind.name} {name} is not this bearer's. Delete it, or set spec.userPlane.service.name."
                return Problem.of(Reason.NAME_TAKEN, message)
            elif not _contains(existing, wanted):
                meta["resourceVersion"] = existing["metadata"]["resourceVersion"]
                await self._api.call("PATCH", kind.path(key), wanted)
        except ApiError as error:
            if not error.is_refusal:
                raise
            # An outdated port or TMGI may be another bearer's by now, so having no object is better than keeping it.
            if existing and kind is not SERVICE and not _contains(existing, content):
                with contextlib.suppress(ApiError):
                    await self._delete(kind, name)
            return _refusal_problem(kind, error, is_new=not existing)
        return None

    def _metadata(self, name: str, labels: Json) -> Json:
        """Return an object's metadata. The annotation still names the bearer if a restore drops the ownerReferences."""
        return {
            "name": name,
            "labels": dict([MANAGED_BY]) | labels,
            "ownerReferences": [self._bearer.reference() | {"controller": True}],
            "annotations": {BEARER_ANNOTATION: self._bearer.key.name},
        }

    async def _delete(self, kind: Kind, name: str) -> None:
        """Delete an object if it exists and is this bearer's."""
        path = kind.path(ObjectKey(self._bearer.key.namespace, name))
        existing = await find(self._api, path)
        if not existing or not self._is_ours(existing):
            return
        try:
            await self._api.call("DELETE", path, {"preconditions": {"uid": existing["metadata"]["uid"]}})
        except ApiError as error:
            if not error.is_stale:
                raise

    def _is_ours(self, existing: Json) -> bool:
        """Return whether the object is this bearer's, or was made by us and names no bearer.

        The bearer is compared by name and not by UID, so that a bearer restored from a backup gets its Service back.
        """
        meta = existing["metadata"]
        names_no_bearer = _has_lost_its_owner(meta) and BEARER_ANNOTATION not in meta.get("annotations", {})
        return names_no_bearer or owning_bearer(existing) == self._bearer.key


def _refusal_problem(kind: Kind, error: ApiError, *, is_new: bool) -> Problem:
    """Return the problem for a refused write. A new object that is invalid points to the address or to the name."""
    if not (is_new and is_invalid_object(error)):
        return Problem.of(Reason.SERVICE_FAILED, f"The API server did not take the {kind.name}: {error}")
    if kind is ENDPOINT_SLICE:
        return Problem.of(Reason.ADDRESS_REJECTED, f"No Service can lead to the BM-SC's address: {error}")
    return Problem.of(Reason.SERVICE_REJECTED, f"{error}. Set spec.userPlane.service.name.")


def _address_of_family(user_plane: Json, family: str) -> str | None:
    """Return the first address of that family in a bearer's `status.userPlane`."""
    addresses: list[str] = user_plane.get("addresses") or []
    if not addresses and "address" in user_plane:
        addresses = [user_plane["address"]]
    for address in addresses:
        address_family = "IPv6" if ":" in address else "IPv4"
        if address_family == family:
            return address
    return None


def _config_map_data(status: Json, spec: object) -> dict[str, str]:
    """Return what handsets must be told (TS 23.468 5.1.2.3.2). Every key is always there, for pods that mount it."""
    tmgi = status.get("tmgi", "")
    on_air = status.get("applied", {}) if "flowId" in status else {}
    area = on_air.get("area", {})
    cells = [(cell["plmn"], cell["eci"]) for cell in area.get("cells", ())]
    return {
        "tmgi": tmgi,
        "serviceId": tmgi[:_SERVICE_ID_DIGITS],
        "plmn": decode_plmn(bytes.fromhex(tmgi[_SERVICE_ID_DIGITS:])) if tmgi else "",
        "radioFrequencies": ",".join(map(str, status.get("radioFrequencies", ()))),
        **area_texts(area.get("serviceAreas", ()), cells),
        "qci": str(on_air.get("qos", {}).get("qci", "")),
        "streams": streams_text(spec.streams if isinstance(spec, DesiredBearer) else ()),
        "previousTmgi": status.get("previousTmgi", ""),
    }


def _contains(existing: object, wanted: object) -> bool:
    """Return whether `existing` has all that is wanted. It may have more keys, such as the API server's defaults."""
    if isinstance(existing, dict) and isinstance(wanted, dict):
        return all(_contains(existing.get(key), value) for key, value in wanted.items())
    if isinstance(existing, list) and isinstance(wanted, list):
        return len(existing) == len(wanted) and all(map(_contains, existing, wanted))
    return existing == wanted
