"""A bearer's Service, EndpointSlices and ConfigMap. An object that is not the bearer's own is never touched."""

import contextlib

from mbms_operator.api.bearer import ServiceSpec
from mbms_operator.api.common import BEARER_ANNOTATION, GROUP, MANAGED_BY
from mbms_operator.api.kinds import BEARER, CONFIG_MAP, ENDPOINT_SLICE, SERVICE, Kind, ObjectKey
from mbms_operator.api.lineup import area_texts
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.api.streams import streams_text
from mbms_operator.kube.client.rest import ApiCaller, find
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import decode_plmn
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.interfaces import ApiError

_FAMILIES = ("IPv4", "IPv6")
_PORT_NAME = "mb2u"
_SERVICE_NAME = "kubernetes.io/service-name"


def owning_bearer(body: Json) -> ObjectKey | None:
    meta = body["metadata"]
    for owner in meta.get("ownerReferences", ()):
        if (owner["apiVersion"].partition("/")[0], owner["kind"]) == (GROUP, BEARER.name):
            return ObjectKey(meta["namespace"], owner["name"])
    if not _is_left_over(meta):
        return None
    name = meta["labels"].get(_SERVICE_NAME, meta["name"])
    return ObjectKey(meta["namespace"], meta.get("annotations", {}).get(BEARER_ANNOTATION, name))


def _is_left_over(meta: Json) -> bool:
    """We made it, and a restore has dropped its ownerReferences."""
    return not meta.get("ownerReferences") and MANAGED_BY in meta.get("labels", {}).items()


class ServiceWriter:
    def __init__(self, api: ApiCaller, bearer: Resource, name: str) -> None:
        self._api = api
        self._bearer = bearer
        self._name = name

    async def expose(self, service: ServiceSpec, status: Json) -> Problem | None:
        port = {"name": _PORT_NAME, "protocol": "UDP", "port": service.port, "targetPort": service.port}
        problem = await self._ensure(CONFIG_MAP, self._name, {"data": _announcement(status, self._bearer.spec)})
        spec = {"ports": [port], "ipFamilyPolicy": "PreferDualStack"}
        # Endpoints under the name of someone else's Service would divert its traffic.
        if refused := await self._ensure(SERVICE, self._name, {"spec": spec}):
            await self._drop_slices()
            return refused
        media = status.get("userPlane", {})
        addresses = media.get("addresses") or ([media["address"]] if "address" in media else [])
        for family in _FAMILIES:
            address = next((it for it in addresses if (":" in it) == (family == "IPv6")), None)
            refused = await self._ensure_slice(family, address, media["port"]) if address and "port" in media else None
            if refused or not address:
                await self._drop(ENDPOINT_SLICE, self._slice_name(family))
            problem = problem or refused
        return problem

    async def withdraw(self) -> None:
        """One that cannot be deleted does not keep the others."""
        failure = None
        slices = ((ENDPOINT_SLICE, self._slice_name(family)) for family in _FAMILIES)
        for kind, name in (*slices, (SERVICE, self._name), (CONFIG_MAP, self._name)):
            try:
                await self._drop(kind, name)
            except ApiError as error:
                if not error.is_refusal:
                    raise
                failure = error
        if failure:
            raise failure

    def _slice_name(self, family: str) -> str:
        return f"{self._name}-mb2u-{family.lower()}"

    async def _drop_slices(self) -> None:
        for family in _FAMILIES:
            await self._drop(ENDPOINT_SLICE, self._slice_name(family))

    async def _ensure_slice(self, family: str, address: str, port: int) -> Problem | None:
        content = {
            "addressType": family,
            "endpoints": [{"addresses": [address], "conditions": {"ready": True}}],
            "ports": [{"name": _PORT_NAME, "protocol": "UDP", "port": port}],
        }
        labels = {_SERVICE_NAME: self._name, "endpointslice.kubernetes.io/managed-by": GROUP}
        return await self._ensure(ENDPOINT_SLICE, self._slice_name(family), content, labels)

    async def _ensure(self, kind: Kind, name: str, content: Json, labels: Json | None = None) -> Problem | None:
        key = ObjectKey(self._bearer.key.namespace, name)
        owner = self._bearer.reference() | {"controller": True}
        meta = {"name": name, "labels": dict([MANAGED_BY]) | (labels or {}), "ownerReferences": [owner]}
        meta["annotations"] = {BEARER_ANNOTATION: self._bearer.key.name}
        wanted, found = {"metadata": meta} | content, None
        try:
            if not (found := await find(self._api, kind.path(key))):
                await self._api.call(
                    "POST", kind.collection(key.namespace), {"apiVersion": kind.api_version, "kind": kind.name} | wanted
                )
            elif not self._is_ours(found):
                message = f"{kind.name} {name} is not this bearer's. Delete it, or set spec.userPlane.service.name."
                return Problem.of(Reason.NAME_TAKEN, message)
            elif not _contains(found, wanted):
                meta["resourceVersion"] = found["metadata"]["resourceVersion"]
                await self._api.call("PATCH", kind.path(key), wanted)
        except ApiError as error:
            if not error.is_refusal:
                raise
            # Better none than one that leads to what may now be another's.
            if found and kind is not SERVICE and not _contains(found, content):
                with contextlib.suppress(ApiError):
                    await self._drop(kind, name)
            if error.status != 422 or found or "ValidatingAdmissionPolicy" in str(error) or "webhook" in str(error):
                return Problem.of(Reason.SERVICE_FAILED, f"The API server did not take the {kind.name}: {error}")
            if kind is ENDPOINT_SLICE:
                return Problem.of(Reason.ADDRESS_REJECTED, f"No Service can lead to the BM-SC's address: {error}")
            return Problem.of(Reason.SERVICE_REJECTED, f"{error}. Set spec.userPlane.service.name.")
        return None

    async def _drop(self, kind: Kind, name: str) -> None:
        path = kind.path(ObjectKey(self._bearer.key.namespace, name))
        if (found := await find(self._api, path)) and self._is_ours(found):
            try:
                await self._api.call("DELETE", path, {"preconditions": {"uid": found["metadata"]["uid"]}})
            except ApiError as error:
                if not error.is_stale:
                    raise

    def _is_ours(self, found: Json) -> bool:
        """By name and not by UID, so that a bearer restored from a backup gets its Service back."""
        meta = found["metadata"]
        is_unmarked = _is_left_over(meta) and BEARER_ANNOTATION not in meta.get("annotations", {})
        return is_unmarked or owning_bearer(found) == self._bearer.key


def _announcement(status: Json, spec: object) -> dict[str, str]:
    """What handsets must be told (TS 23.468 5.1.2.3.2). Every key is always there, for pods that mount it."""
    tmgi, applied = status.get("tmgi", ""), status.get("applied", {})
    area = applied.get("area", {}) if "flowId" in status else {}
    return {
        "tmgi": tmgi,
        "serviceId": tmgi[:6],
        "plmn": decode_plmn(bytes.fromhex(tmgi[6:])) if tmgi else "",
        "radioFrequencies": ",".join(map(str, status.get("radioFrequencies", ()))),
        **area_texts(area.get("serviceAreas", ()), [(it["plmn"], it["eci"]) for it in area.get("cells", ())]),
        "qci": str(applied.get("qos", {}).get("qci", "")) if "flowId" in status else "",
        "streams": streams_text(spec.streams if isinstance(spec, DesiredBearer) else ()),
        "previousTmgi": status.get("previousTmgi", ""),
    }


def _contains(found: object, wanted: object) -> bool:
    if isinstance(found, dict) and isinstance(wanted, dict):
        return all(_contains(found.get(key), value) for key, value in wanted.items())
    if isinstance(found, list) and isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(_contains, found, wanted))
    return found == wanted
