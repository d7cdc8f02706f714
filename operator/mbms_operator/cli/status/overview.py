"""This module reads the Bmscs with their pools, bearers and lineups into a tree of plain values.

The `status` command prints that tree as JSON, or has `tree_printer` draw it. Tenants use the command too, so the tree
shows whatever the user may read.
"""

from http import HTTPStatus

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.common import DEFAULT_BMSC
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import key_of
from mbms_operator.cli.status.lease_holder import describe_lease
from mbms_operator.kube.client.rest import RestClient
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError

_SHOWN_STATUS_FIELDS: dict[Kind, tuple[str, ...]] = {
    BMSC: ("host", "restartCounter", "features", "peers"),
    POOL: ("allocated", "inUse", "available"),
    LINEUP: ("selected", "onAir"),
    BEARER: ("phase", "tmgi", "flowId", "userPlane"),
}

# The command itself gives these reasons, where an object has no `Ready` condition that it could show.
_NOT_FOUND = "NotFound"
_NOT_VISIBLE = "NotVisible"
_NOT_OBSERVED = "NotObserved"


async def read_overview(client: RestClient, namespace: str, operator_namespace: str | None = None) -> Json:
    """Return the tree for one namespace, or for all namespaces if `namespace` is empty.

    A tenant who may not read Bmscs gets only their names, which come from the references of the tenant's objects.
    """
    bmscs, placeholder = await _read_bmscs(client)

    def bmsc_of(body: Json) -> Json:
        name = body["spec"].get("bmscRef", {}).get("name", DEFAULT_BMSC)
        return bmscs.setdefault(name, {"name": name, **placeholder, "pools": [], "bearers": []})

    pools: dict[ObjectKey, Json] = {}
    for body in await client.items(POOL.collection(namespace)):
        pool = _summary(POOL, body) | {"size": body["spec"]["size"], "bearers": []}
        pools[key_of(body)] = pool
        bmsc_of(body)["pools"].append(pool)

    bearers_without_pool: list[Json] = []
    for body in await client.items(BEARER.collection(namespace)):
        pool_ref = body["spec"].get("poolRef")
        parent = pools.get(ObjectKey(key_of(body).namespace, pool_ref["name"])) if pool_ref else bmsc_of(body)
        siblings = parent["bearers"] if parent else bearers_without_pool
        siblings.append(_summary(BEARER, body))

    for body in await _read_lineups(client, namespace):
        bmsc_of(body).setdefault("lineups", []).append(_summary(LINEUP, body))

    existing = [name for name, bmsc in bmscs.items() if bmsc.get("reason") != _NOT_FOUND]
    leases = [await describe_lease(client, name, operator_namespace) for name in existing]
    return {"leases": leases, "bmscs": list(bmscs.values()), "bearersWithoutPool": bearers_without_pool}


async def _read_bmscs(client: RestClient) -> tuple[dict[str, Json], Json]:
    """Return the summaries of the Bmscs by name, and the fields to show for a Bmsc that is not among them."""
    try:
        bodies = await client.items(BMSC.collection())
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return {}, {"reason": _NOT_VISIBLE}
    bmscs = {body["metadata"]["name"]: _summary(BMSC, body) | {"pools": [], "bearers": []} for body in bodies}
    return bmscs, {"ready": False, "reason": _NOT_FOUND}


async def _read_lineups(client: RestClient, namespace: str) -> list[Json]:
    try:
        return await client.items(LINEUP.collection(namespace))
    except ApiError as error:
        # An older installation has neither the CRD of lineups nor a role for them.
        if error.status not in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
            raise
        return []


def _summary(kind: Kind, body: Json) -> Json:
    """Return an object's name, its readiness, its other false conditions as warnings, and its main status fields."""
    status = body.get("status", {})
    key = key_of(body)
    ready = condition(status, "Ready")
    if status.get("observedGeneration") != body["metadata"]["generation"]:
        ready = {"reason": _NOT_OBSERVED, "message": "No operator has acted on this spec yet. Check that one runs."}
    warnings = [
        {"reason": other["reason"], "message": other["message"]}
        for other in status.get("conditions", ())
        if other["status"] == "False" and other["type"] != "Ready"
    ]
    summary = {
        "namespace": key.namespace or None,
        "name": key.name,
        "ready": ready.get("status") == "True",
        "reason": ready.get("reason"),
        "message": ready.get("message"),
        "warnings": warnings,
    }
    return without_empty(summary | {field: status.get(field) for field in _SHOWN_STATUS_FIELDS[kind]})
