"""Compare the installed CRDs with this release's, because the API server silently prunes any field that a CRD lacks.

`CrdMonitor` compares them while the operator runs, and `crd_installer` after it has applied the CRDs. The schemas come
from the API server's OpenAPI document, which every account may read. Reading the CRDs themselves would take a
permission that a team with roles of its own has not given.
"""

import functools
from collections.abc import Collection, Mapping

from mbms_operator.api.common import API_VERSION
from mbms_operator.api.crd import crd_name, field_paths, root_schema
from mbms_operator.api.kinds import CUSTOM_KINDS, CustomKind
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.reconcile.interfaces import ApiError

MissingCrdFields = Mapping[str, Collection[str]]
"""This maps the name of each outdated CRD to the paths of the fields that it lacks. A CRD that is not installed is
listed with no field."""


@functools.cache
def own_fields(kind: CustomKind) -> frozenset[str]:
    """Return the paths of all fields that the kind has in this release."""
    return frozenset(field_paths(root_schema(kind)))


async def served_kinds(api: ApiCaller) -> set[CustomKind]:
    """Return those of our kinds that the API server serves. Raises ApiError."""
    try:
        discovery = await api.call("GET", f"/apis/{API_VERSION}")
    except ApiError as error:
        if error.status != 404:
            raise
        return set()
    plurals = {resource["name"] for resource in discovery.get("resources", ())}
    return {kind for kind in CUSTOM_KINDS if kind.plural in plurals}


async def missing_crd_fields(api: ApiCaller, served: set[CustomKind]) -> MissingCrdFields:
    """Return the fields that the installed CRDs lack. Below a missing field, no further fields are listed.

    Raises ApiError, also while the API server has not yet published the schema of a kind that it serves.
    """
    document = await api.call("GET", f"/openapi/v3/apis/{API_VERSION}")
    schemas = document.get("components", {}).get("schemas", {})
    schemas_by_kind: Json = {name.rpartition(".")[2]: schema for name, schema in schemas.items()}
    missing: dict[str, frozenset[str]] = {}
    for kind in CUSTOM_KINDS:
        if kind not in served:
            missing[crd_name(kind)] = frozenset()
        elif kind.name not in schemas_by_kind:
            raise ApiError(f"the schema of {kind.plural} is not published yet")
        elif paths := own_fields(kind) - field_paths(schemas_by_kind[kind.name]):
            missing[crd_name(kind)] = frozenset(path for path in paths if path.rpartition(".")[0] not in paths)
    return missing
