"""Bmscs with their pools, bearers and lineups, as a tree of plain values."""

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.common import DEFAULT_BMSC
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import key_of
from mbms_operator.cli.status.lease_holder import leadership
from mbms_operator.kube.client.rest import RestClient
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError

_SHOWN: dict[Kind, tuple[str, ...]] = {
    BMSC: ("host", "restartCounter", "features", "peers"),
    POOL: ("allocated", "inUse", "available"),
    LINEUP: ("selected", "onAir"),
    BEARER: ("phase", "tmgi", "flowId", "userPlane"),
}


async def overview(client: RestClient, namespace: str, operator_namespace: str | None = None) -> Json:
    """An empty namespace means all. A tenant, who may not read Bmscs, gets only their names."""
    try:
        found, absent = await client.items(BMSC.collection()), {"ready": False, "reason": "NotFound"}
    except ApiError as error:
        if error.status != 403:
            raise
        found, absent = [], {"reason": "NotVisible"}
    bmscs = {body["metadata"]["name"]: _summary(BMSC, body) | {"pools": [], "bearers": []} for body in found}

    def bmsc_of(body: Json) -> Json:
        name = body["spec"].get("bmscRef", {}).get("name", DEFAULT_BMSC)
        return bmscs.setdefault(name, {"name": name, **absent, "pools": [], "bearers": []})

    pools: dict[ObjectKey, Json] = {}
    for body in await client.items(POOL.collection(namespace)):
        pool = pools[key_of(body)] = _summary(POOL, body) | {"size": body["spec"]["size"], "bearers": []}
        bmsc_of(body)["pools"].append(pool)
    unbound: list[Json] = []
    for body in await client.items(BEARER.collection(namespace)):
        reference = body["spec"].get("poolRef")
        parent = pools.get(ObjectKey(key_of(body).namespace, reference["name"])) if reference else bmsc_of(body)
        (parent["bearers"] if parent else unbound).append(_summary(BEARER, body))
    try:
        for body in await client.items(LINEUP.collection(namespace)):
            bmsc_of(body).setdefault("lineups", []).append(_summary(LINEUP, body))
    except ApiError as error:
        if error.status not in (403, 404):  # An older installation has neither their CRD nor their role.
            raise
    existing = [name for name, bmsc in bmscs.items() if bmsc.get("reason") != "NotFound"]
    leases = [await leadership(client, name, operator_namespace) for name in existing]
    return {"leases": leases, "bmscs": list(bmscs.values()), "bearersWithoutPool": unbound}


def _summary(kind: Kind, body: Json) -> Json:
    status, key = body.get("status", {}), key_of(body)
    ready = condition(status, "Ready")
    if status.get("observedGeneration") != body["metadata"]["generation"]:
        ready = {"reason": "NotObserved", "message": "No operator has acted on this spec yet. Check that one runs."}
    others = [it for it in status.get("conditions", ()) if it["status"] == "False" and it["type"] != "Ready"]
    summary = {
        "namespace": key.namespace or None,
        "name": key.name,
        "ready": ready.get("status") == "True",
        "reason": ready.get("reason"),
        "message": ready.get("message"),
        "warnings": [{"reason": it["reason"], "message": it["message"]} for it in others],
    }
    return without_empty(summary | {field: status.get(field) for field in _SHOWN[kind]})
