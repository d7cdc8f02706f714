"""The promises, judged from the stored objects and the BM-SC's own state alone."""

import asyncio
from collections import defaultdict

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock

UNKNOWN_AREA = 99


def bearers(world):
    return list(world.store.objects[BEARER].values())


def shown_flow(body):
    status = body.get("status", {})
    return (status["tmgi"], status["flowId"]) if "flowId" in status else None


def values(spec):
    """A spec, or status.applied, in a form that compares with `values_on_air`."""
    qos, area = spec["qos"], spec["area"]
    places = [*area.get("serviceAreas", ()), *((cell["plmn"], cell["eci"]) for cell in area.get("cells", ()))]
    return qos["qci"], qos["guaranteedBitrate"], qos["arp"]["priority"], set(places)


def values_on_air(flow):
    return flow.qos.qci, flow.qos.guaranteed_bitrate, flow.qos.arp.priority, set(flow.area.places)


def status_is_true(world):
    on_air = {(flow.lease.tmgi, flow.id): flow for flow in world.core.flows()}
    shown = sorted(filter(None, map(shown_flow, bearers(world))))
    assert shown == sorted(on_air), f"status shows {shown}, and on air are {sorted(on_air)}"
    for body in bearers(world):
        status, spec, flow = body["status"], body["spec"], on_air.get(shown_flow(body))
        assert status["observedGeneration"] == body["metadata"]["generation"], body
        assert "tmgi" not in status or status["tmgi"] in world.core.leases, body
        if flow and not status["state"].get("unsure"):
            assert values(status["applied"]) == values_on_air(flow), (body, flow)
        if condition(status, "Ready")["status"] == "True":
            assert (flow and values_on_air(flow)) == (values(spec) if spec.get("active", True) else None), (body, flow)
    for pool in world.store.objects[POOL].values():
        assert {item["tmgi"] for item in pool["status"].get("tmgis", ())} <= world.core.leases.keys(), pool


def loss_has_healed(world):
    for body in bearers(world):
        assert "deletionTimestamp" not in body["metadata"], f"still not deleted: {body}"
        ready = condition(body["status"], "Ready")
        assert ready["status"] == "True" or _is_excused(world, body, ready), f"not ready: {body}"
    for pool in world.store.objects[POOL].values():
        status = pool["status"]
        assert status["allocated"] == max(pool["spec"]["size"], status["inUse"]), pool
    bmsc = world.store.get(BMSC, "default")["status"]
    assert condition(bmsc, "Ready")["status"] == "True", bmsc
    assert "journal" not in bmsc["state"], bmsc


def _is_excused(world, body, ready):
    spec, namespace = body["spec"], body["metadata"]["namespace"]
    pool = world.store.get(POOL, spec.get("poolRef", {}).get("name"), namespace)
    if spec.get("restorePolicy") == "Never" and "lastInterruption" in body["status"]:
        return True
    match ready["reason"]:
        case "PoolNotFound":
            return not pool
        case "PoolExhausted":
            return pool["status"]["inUse"] >= pool["spec"]["size"]
        case "UnknownServiceArea":
            return UNKNOWN_AREA in values(spec)[3]
        case "OverlappingArea" | "WaitingForArea":
            flows = world.core.leases[body["status"]["tmgi"]].flows.values()
            others = [flow for flow in flows if (flow.lease.tmgi, flow.id) != shown_flow(body)]
            return any(values_on_air(flow)[3] & values(spec)[3] for flow in others)
    return False


def tenants_are_apart(world):
    owners = defaultdict(set)
    for body in bearers(world):
        meta, spec = body["metadata"], body["spec"]
        if tmgi := body["status"].get("tmgi"):
            owners[tmgi].add(
                (meta["namespace"], spec.get("poolRef", {}).get("name"), spec.get("tmgiGroup", meta["name"]))
            )
    assert all(len(found) == 1 for found in owners.values()), dict(owners)
    for (namespace, name), pool in world.store.objects[POOL].items():
        for item in pool["status"].get("tmgis", ()):
            assert all(owner[:2] == (namespace, name) for owner in owners[item["tmgi"]]), (pool, dict(owners))


async def steady_state_is_silent(world, seconds):
    def noise():
        requests = {kind: count for kind, count in world.lab.requests.items() if kind not in ("renew", "heartbeat")}
        return world.store.writes[-1:], len(world.store.events), requests

    before, began = noise(), clock.now()
    await asyncio.sleep(seconds)
    assert noise() == before, f"since {began:.0f}: {before} became {noise()}"
