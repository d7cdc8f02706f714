"""The promises, judged from what users can read in the API server and from the BM-SCs' own state."""

import asyncio
import math
from collections import defaultdict

from mbms_operator.api.kinds import BEARER, BMSC, ENDPOINT_SLICE, LINEUP, POOL
from mbms_operator.api.scalars import unix_time
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock

UNKNOWN_AREA, REJECTED_AREA = 99, 8
"""The BM-SC does not know the first. In some histories, no request for the second ever gets through."""
SECOND = "second"
"""The name of the other Bmsc, and of the pools on it."""


def number(bitrate):
    """In a history, a bearer's bitrate ends in its own number, which tells whose a flow or a request is."""
    return bitrate % 1000


def number_of(body):
    return number(body["spec"]["qos"]["guaranteedBitrate"])


def carrier_of(world, body):
    spec = body["spec"]
    name = spec.get("bmscRef", spec.get("poolRef", {})).get("name")
    return world.carriers[SECOND if name == SECOND else "default"]


def bearers(world, carrier=None):
    return [body for body in world.store.objects[BEARER].values() if carrier in (None, carrier_of(world, body))]


def pools(world, carrier):
    return [body for body in world.store.objects[POOL].values() if carrier_of(world, body) is carrier]


def shown_flow(body):
    status = body.get("status", {})
    return (status["tmgi"], status["flowId"]) if "flowId" in status else None


def reason(body):
    return condition(body.get("status", {}), "Ready").get("reason")


def wants_air(body):
    spec = body["spec"]
    is_over = "stopTime" in spec and unix_time(spec["stopTime"]) <= clock.wall()
    return spec.get("active", True) and not is_over and "deletionTimestamp" not in body["metadata"]


def sharers(body):
    """Those with the same may share a TMGI."""
    meta, spec = body["metadata"], body["spec"]
    return meta["namespace"], spec.get("poolRef", {}).get("name"), spec.get("tmgiGroup", meta["uid"])


def values(spec):
    """A spec, or status.applied, in a form that compares with `values_on_air`."""
    qos, area = spec["qos"], spec["area"]
    places = [*area.get("serviceAreas", ()), *((cell["plmn"], cell["eci"]) for cell in area.get("cells", ()))]
    return qos["qci"], qos["guaranteedBitrate"], qos["arp"]["priority"], set(places)


def values_on_air(flow):
    return flow.qos.qci, flow.qos.guaranteed_bitrate, flow.qos.arp.priority, set(flow.area.places)


def shown_tmgis(world, carrier):
    listed = [item for pool in pools(world, carrier) for item in pool["status"].get("tmgis", ())]
    return {item["tmgi"] for item in (*listed, *(body["status"] for body in bearers(world, carrier))) if "tmgi" in item}


def status_is_true(world):
    for carrier in world.carriers.values():
        on_air, shown = carrier.flows(), sorted(filter(None, map(shown_flow, bearers(world, carrier))))
        assert shown == sorted(on_air), f"status shows {shown}, and on air are {sorted(on_air)}"
        assert shown_tmgis(world, carrier) <= carrier.leases().keys(), "status shows a TMGI that is not ours"
        for body in bearers(world, carrier):
            flow = on_air.get(shown_flow(body))
            _shows_its_flow(body, flow, flow and carrier.lab_of(flow.lease.tmgi).core.settings)


def _shows_its_flow(body, flow, settings):
    status, spec = body["status"], body["spec"]
    assert status["observedGeneration"] == body["metadata"]["generation"], body
    if flow and reason(body) not in ("OutcomeUnknown", "Quarantined", "Suspended"):
        assert values(status["applied"]) == values_on_air(flow), (body, flow)
    if flow and not spec.get("suspend"):
        media, required = status.get("userPlane", {}), spec.get("userPlane", {}).get("security") == "Required"
        assert flow.secured or not required, f"unprotected against its spec: {body}"
        assert (media.get("address"), media.get("port")) == (settings.advertised_addresses[0], flow.port), (body, flow)
        assert ("security" in media) == flow.secured, (body, flow)
        is_early = "startTime" in spec and unix_time(spec["startTime"]) > clock.wall() + 5
        assert not (is_early and flow.active), f"on air before its start time: {body}"
    if condition(status, "Ready")["status"] == "True":
        assert (flow and values_on_air(flow)) == (values(spec) if wants_air(body) else None), (body, flow)


def off_air_is_shown(world):
    """A bearer that a runner serves has `offAirSince` exactly while it should be on air and is not."""
    for body in bearers(world):
        spec, status = body["spec"], body["status"]
        seconds_to_start = unix_time(spec["startTime"]) - clock.wall() if "startTime" in spec else -math.inf
        if reason(body) in ("PoolNotFound", "NoRoomForSpec") or spec.get("suspend") or abs(seconds_to_start) < 5:
            continue
        is_missed = wants_air(body) and seconds_to_start < 0 and status["phase"] != "Active"
        assert ("offAirSince" in status) == is_missed, body


def lineups_are_true(world):
    for (namespace, _), lineup in world.store.objects[LINEUP].items():
        ours = [it for it in bearers(world, carrier_of(world, lineup)) if it["metadata"]["namespace"] == namespace]
        wanted = lineup["spec"].get("selector", {}).get("matchLabels", {})
        ours = [it for it in ours if wanted.items() <= it["metadata"].get("labels", {}).items()]
        shown = [
            (
                it["metadata"]["name"],
                *shown_flow(it),
                it["status"]["userPlane"]["port"],
                it["status"].get("previousTmgi"),
            )
            for it in ours
            if "userPlane" in it["status"]
        ]
        entries = lineup["status"].get("bearers", ())
        listed = [tuple(map(it.get, ("name", "tmgi", "flowId", "port", "previousTmgi"))) for it in entries]
        assert listed == sorted(shown), f"the lineup lists {listed}, and its bearers show {shown}"


def services_are_true(world):
    for body in bearers(world):
        meta, status = body["metadata"], body["status"]
        if "service" in body["spec"].get("userPlane", ()) and "userPlane" in status:
            endpoints = world.store.get(ENDPOINT_SLICE, f"{meta['name']}-mb2u-ipv4", meta["namespace"])
            assert endpoints and endpoints["ports"][0]["port"] == status["userPlane"]["port"], (body, endpoints)
            assert condition(status, "ServiceReady").get("status") == "True", body


def loss_has_healed(world, *, despite_scarcity=False):
    for body in bearers(world):
        assert "deletionTimestamp" not in body["metadata"], f"still not deleted: {body}"
        is_ready = condition(body["status"], "Ready")["status"] == "True"
        is_excused = is_ready or _must_wait(world, body) or (despite_scarcity and _is_kept_waiting(world, body))
        assert is_excused, f"not ready, with {reason(body)}: {body}"
        assert reason(body) != "Completed" or "tmgi" not in body["status"], f"keeps a TMGI: {body}"
    for pool in () if despite_scarcity else world.store.objects[POOL].values():
        assert pool["status"]["allocated"] == max(pool["spec"]["size"], pool["status"]["inUse"]), pool
    for name in world.carriers:
        assert reason(bmsc := world.store.get(BMSC, name)) == "Connected", bmsc


def _must_wait(world, body):
    spec, carrier = body["spec"], carrier_of(world, body)
    pool = world.store.get(POOL, spec.get("poolRef", {}).get("name"), body["metadata"]["namespace"])
    was_cut = "lastInterruption" in body["status"] and not shown_flow(body)
    if (
        spec.get("restorePolicy") == "Never"
        and was_cut
        and condition(body["status"], "Stalled").get("status") == "True"
    ):
        return True
    match reason(body):
        case "PoolNotFound":
            return not pool
        case "PoolExhausted":
            return pool["status"]["inUse"] >= pool["spec"]["size"]
        case "UnknownServiceArea":
            return UNKNOWN_AREA in values(spec)[3]
        case "SecurityRefused":
            return carrier.core.settings.security == "Never"
        case "OverlappingArea" | "WaitingForArea":
            # A sibling keeps its area while it waits for something else.
            siblings = [
                it for it in bearers(world) if it is not body and sharers(it) == sharers(body) and wants_air(it)
            ]
            return any(
                values(it["status"]["applied"])[3] & values(spec)[3] for it in siblings if "applied" in it["status"]
            )
    return False


def _is_kept_waiting(world, body):
    carrier = carrier_of(world, body)
    policy = world.store.get(BMSC, carrier.name)["spec"]
    if carrier.middle.rejects and any(
        REJECTED_AREA in values(it["spec"])[3] for it in bearers(world) if sharers(it) == sharers(body)
    ):
        return True
    match reason(body):
        case "ResourcesExceeded":
            return shown_flow(body) or not fits(body, carrier, all_flows(carrier))
        case "ActivationFailed" | "ActivationOngoing":
            return carrier.core.settings.activation_delay
        case "TooManyTmgis":
            return len(carrier.leases()) >= carrier.core.settings.tmgi_quota
        case "OutcomeUnknown":  # After three lost answers, a try that would disturb others waits longer.
            return any(shown_flow(it) for it in bearers(world) if sharers(it) == sharers(body))
        case "NamespaceNotAllowed":
            return "allowedNamespaces" in policy
        case "TmgiQuotaExceeded" | "PriorityNotAllowed" | "AreaNotAllowed" | "PreemptionNotAllowed":
            return "namespaceLimits" in policy
        case "BearerQuotaExceeded":
            others = [it for it in _neighbours(world, body) if reason(it) != "BearerQuotaExceeded"]
            return len(others) >= policy.get("namespaceLimits", [{}])[0].get("maxBearers", math.inf)
        case "BitrateQuotaExceeded":
            # One that lost the air keeps its share from those behind it.
            statuses = [it["status"] for it in _neighbours(world, body) if "applied" in it["status"]]
            total = sum(values(it["applied"])[1] for it in statuses) + values(body["spec"])[1]
            return total > policy.get("namespaceLimits", [{}])[0].get("totalBitrate", math.inf)
    return False


def _neighbours(world, body):
    everyone = bearers(world, carrier_of(world, body))
    return [it for it in everyone if it is not body and it["metadata"]["namespace"] == body["metadata"]["namespace"]]


def all_flows(carrier):
    return [flow for lab in carrier.labs for flow in lab.core.flows()]


def fits(body, carrier, beside):
    _, rate, _, places = values(body["spec"])
    capacity = carrier.core.settings.area_capacity
    loads = (
        sum(it.qos.guaranteed_bitrate for it in beside if it.active and place in it.area.places) for place in places
    )
    return capacity is None or max(loads) + rate <= capacity


def the_most_urgent_have_won(world, carrier):
    """After all began again at one moment, no bearer lacks what one of lower priority has."""

    def priority(body):
        return values(body["spec"])[2] if wants_air(body) else 16

    def priorities(body):
        applied = body["status"].get("applied")
        return priority(body), values(applied)[2] if applied else priority(body)

    def takes_turns_at_a_quota(body):
        """A bearer has no claim on capacity while a more urgent one asks with its bitrate: a stated limit."""
        limits = world.store.get(BMSC, carrier.name)["spec"].get("namespaceLimits", [{}])[0]
        neighbours = (it for it in everyone if it["metadata"]["namespace"] == body["metadata"]["namespace"])
        refused = (it for it in neighbours if it is not body and reason(it) == "ResourcesExceeded")
        return "totalBitrate" in limits and any(priority(it) <= priority(body) for it in refused)

    everyone = bearers(world, carrier)
    users = defaultdict(list)
    for body in everyone:
        users[body["status"].get("tmgi")].append(body)
    for body in everyone:
        if shown_flow(body) or not wants_air(body):
            continue
        if reason(body) == "ResourcesExceeded" and not takes_turns_at_a_quota(body):
            # One that is on air with earlier values may have asked by either priority.
            theirs = {shown_flow(it): priority(it) for it in everyone}
            ahead = [
                it
                for it in all_flows(carrier)
                if min(theirs.get((it.lease.tmgi, it.id), 0), it.qos.arp.priority) <= max(priorities(body))
            ]
            assert not fits(body, carrier, ahead), f"lower priorities have the capacity of {body}"
        elif reason(body) in ("PoolExhausted", "TooManyTmgis"):
            for tmgi in carrier.leases():
                is_within_reach = reason(body) == "TooManyTmgis" or any(
                    sharers(it)[:2] == sharers(body)[:2] for it in users[tmgi]
                )
                best = min((each for it in users[tmgi] for each in priorities(it)), default=16)
                assert not is_within_reach or best <= max(priorities(body)), (
                    f"{tmgi} serves priority {best}, and not {body}"
                )


def tenants_are_apart(world):
    for carrier in world.carriers.values():
        owners = defaultdict(set)
        for body in bearers(world, carrier):
            if tmgi := body["status"].get("tmgi"):
                owners[tmgi].add(sharers(body))
        assert all(len(found) == 1 for found in owners.values()), dict(owners)
        for pool in pools(world, carrier):
            name = pool["metadata"]["namespace"], pool["metadata"]["name"]
            for item in pool["status"].get("tmgis", ()):
                assert all(owner[:2] == name for owner in owners[item["tmgi"]]), (pool, dict(owners))


def groups_are_together(world):
    tmgis = defaultdict(set)
    for body in bearers(world):
        if tmgi := body["status"].get("tmgi"):
            tmgis[sharers(body)].add(tmgi)
    assert all(len(found) == 1 for found in tmgis.values()), f"a group has several TMGIs: {dict(tmgis)}"


async def steady_state_is_silent(world, seconds):
    def noise():
        counts = [lab.requests for it in world.carriers.values() for lab in it.labs]
        requests = [{kind: it[kind] for kind in it if kind not in ("renew", "heartbeat")} for it in counts]
        # A TMGI that a lost allocation leaked expires, and the notice of that may be one that we refuse.
        events = sum(event["reason"] != "NotificationRefused" for event in world.store.events)
        return [(when, name) for when, _, name in world.store.writes[-1:]], events, requests

    before, began = noise(), clock.now()
    await asyncio.sleep(seconds)
    assert noise() == before, f"since {began:.0f}: {before} became {noise()}"
