"""Comparing the installed CRDs with this release's. The API server silently prunes any field that its CRD lacks.

The schemas come from the API server's OpenAPI document, which every account may read. Reading the CRDs themselves
would take a permission that a team with roles of its own has not given.
"""

import functools

from mbms_operator.api.common import API_VERSION
from mbms_operator.api.crd import crd_name, field_paths, root_schema
from mbms_operator.api.kinds import CUSTOM_KINDS, CustomKind
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.reconcile.interfaces import ApiError

Lacking = dict[str, frozenset[str]]
"""The fields that each outdated CRD lacks, by its name. A CRD that is not installed is listed with no field."""


@functools.cache
def own_fields(kind: CustomKind) -> frozenset[str]:
    return frozenset(field_paths(root_schema(kind)))


async def served_kinds(api: ApiCaller) -> set[CustomKind]:
    """Raises ApiError."""
    try:
        plurals = {it["name"] for it in (await api.call("GET", f"/apis/{API_VERSION}")).get("resources", ())}
    except ApiError as error:
        if error.status != 404:
            raise
        return set()
    return {kind for kind in CUSTOM_KINDS if kind.plural in plurals}


async def lacking_fields(api: ApiCaller, served: set[CustomKind]) -> Lacking:
    """Raises ApiError, also while the API server has not yet published the schema of a kind that it serves."""
    document = await api.call("GET", f"/openapi/v3/apis/{API_VERSION}")
    schemas: Json = {
        name.rpartition(".")[2]: it for name, it in document.get("components", {}).get("schemas", {}).items()
    }
    lacking: Lacking = {}
    for kind in CUSTOM_KINDS:
        if kind not in served:
            lacking[crd_name(kind)] = frozenset()
        elif kind.name not in schemas:
            raise ApiError(f"the schema of {kind.plural} is not published yet")
        elif fields := own_fields(kind) - field_paths(schemas[kind.name]):
            lacking[crd_name(kind)] = frozenset(it for it in fields if it.rpartition(".")[0] not in fields)
    return lacking
