"""What one tenant stores or asks for, and what a cluster's policies refuse."""

import contextlib

import pytest

from mbms_operator.api.common import GROUP
from mbms_operator.api.kinds import BEARER, BMSC, CONFIG_MAP, ENDPOINT_SLICE, EVENT, NAMESPACE, ObjectKey
from mbms_operator.kube.client import rest as client_module
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from tests.manifests import LOCAL, bearer
from tests.tools import ROOT, until

POLICIES = "/apis/admissionregistration.k8s.io/v1/validatingadmissionpolic"


@contextlib.asynccontextmanager
async def refusing(rig, group, resource, expression, probe):
    """A real admission policy in the test's namespace. `probe` is a dry run that it refuses."""
    rule = {"apiGroups": [group], "apiVersions": ["*"], "operations": ["UPDATE"], "resources": [resource]}
    meta, selector = {"name": rig.namespace}, {"matchLabels": {"kubernetes.io/metadata.name": rig.namespace}}
    spec = {
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": selector},
        "validations": [{"expression": f"!({expression})", "message": "not here"}],
    }
    await rig.client.call("POST", f"{POLICIES}ies", {"metadata": meta, "spec": spec})
    binding = {"policyName": rig.namespace, "validationActions": ["Deny"]}
    await rig.client.call("POST", f"{POLICIES}ybindings", {"metadata": meta, "spec": binding})

    async def is_in_force():
        try:
            await rig.client.call("PATCH", f"{probe[0]}?dryRun=All", probe[1])
        except ApiError as error:
            return "not here" in str(error)
        return False

    try:
        await until(is_in_force)
        yield
    finally:
        for plural in ("ybindings", "ies"):
            await rig.client.call("DELETE", f"{POLICIES}{plural}/{rig.namespace}")


async def test_a_service_leads_to_a_tenants_own_address_only_where_the_bmsc_allows(rig):
    await rig.start()
    await rig.add_bearer("x", userPlane={"service": {}, "local": LOCAL})
    for allowed in (None, ["192.0.2.0/24"], ["192.0.2.128/25", "2001:db8::/32"]):
        await rig.edit("default", BMSC, userPlane={"localAddresses": allowed})
        is_within = allowed == ["192.0.2.0/24"]
        await rig.on_air("x")
        status = await rig.reaches("x", "Published" if is_within else "AddressNotAllowed", type="ServiceReady")
        assert status["userPlane"]["address"] == LOCAL["address"]
        assert bool(await rig.get("x-mb2u-ipv4", ENDPOINT_SLICE)) == is_within


async def test_limits_on_pre_emption_and_bitrate_leave_room_for_an_emergency(rig):
    limits = [{"namespaces": {"matchLabels": {"tier": "emergency"}}}, {"preemptible": True, "totalBitrate": "64k"}]
    await rig.start(namespaceLimits=limits)
    await rig.add_bearer("fixed", qos={"arp": {"priority": 9, "preemptible": False}})
    await rig.add_bearer("wide", qos={"guaranteedBitrate": "0.065M"})
    await rig.reaches("fixed", "PreemptionNotAllowed")
    await rig.reaches("wide", "BitrateQuotaExceeded")
    assert not rig.lab.core.flows()
    await rig.client.call(
        "PATCH", NAMESPACE.path(ObjectKey("", rig.namespace)), {"metadata": {"labels": {"tier": "emergency"}}}
    )
    await rig.settled(2)


async def test_the_events_of_a_burst_stay_in_their_namespace(rig):
    await rig.start_lab()
    await rig.add_bmsc()
    for number in range(25):
        await rig.add_bearer(f"secret{number}")
    rig.start_operator()
    await rig.settled(25)
    rig.lab.server.restart()
    await rig.has_event("default", "BmscRestarted", BMSC)

    async def summed_up():
        return [it for it in await rig.client.items(EVENT.collection(rig.namespace)) if "one of 25" in it["message"]]

    await until(summed_up)
    uid = (await rig.get("default", BMSC))["metadata"]["uid"]
    said = [
        it["message"]
        for it in await rig.client.items(EVENT.collection("default"))
        if it["involvedObject"].get("uid") == uid
    ]
    assert [it for it in said if "secret" in it or "F110" in it or rig.namespace in it] == []


@pytest.mark.own_plane
async def test_bulk_in_a_barred_namespace_is_listed_in_small_pages_and_written_last(lone_rig):
    rig, barred = lone_rig, BEARER.collection("default")
    body = bearer(area={"cells": [{"plmn": "001-01", "eci": eci} for eci in range(4096)]})
    for number in range(24):
        meta = {"name": f"b{number}", "annotations": {"notes": "x" * 250_000}}
        await rig.client.call("POST", barred, body | {"metadata": meta})
    assert max([len(page["items"]) async for page in rig.client.pages(barred)]) * 370_000 < client_module._LARGEST_PAGE
    await rig.add_bearer("urgent", qos={"arp": {"priority": 15}})
    await rig.start(allowedNamespaces={"matchLabels": {"kubernetes.io/metadata.name": rig.namespace}})
    await rig.on_air("urgent")

    async def all_told():
        found = await rig.client.items(barred)
        return {condition(it["status"], "Ready").get("reason") for it in found} == {"NamespaceNotAllowed"} and found

    versions = [int(it["metadata"]["resourceVersion"]) for it in await until(all_told)]
    urgent = int((await rig.get("urgent"))["metadata"]["resourceVersion"])
    assert (len(versions), sum(it < urgent for it in versions) < 12) == (24, True)


async def test_the_quota_example_is_taken(rig):
    applied = await rig.kubectl("apply", "--dry-run=server", "-f", ROOT / "examples/tenants/quota.yaml")
    assert "resourcequota/" in applied.stdout


async def test_a_finalizer_that_may_not_go_is_shown_and_nothing_is_shown_as_held(rig):
    await rig.start()
    await rig.add_bearer("x")
    await rig.on_air("x")
    probe = rig.path("x"), {"metadata": {"finalizers": None}}
    async with refusing(rig, GROUP, "mbmsbearers", "!has(object.metadata.finalizers)", probe):
        await rig.delete("x")
        status = await rig.reaches("x", "WriteRefused")
        assert ({"tmgi", "flowId", "userPlane"} & status.keys(), rig.lab.core.leases) == (set(), {})
        assert "not here" in condition(status, "Ready")["message"]
    await rig.gone("x")


async def test_a_status_that_is_refused_gives_way_to_one_that_says_so(rig):
    await rig.start()
    await rig.add_bearer("x")
    await rig.on_air("x")
    probe = f"{rig.path('x')}/status", {"status": {"flowId": 9}}
    async with refusing(rig, GROUP, "mbmsbearers/status", "has(object.status.flowId)", probe):
        rig.lab.server.restart()
        assert {"flowId", "userPlane"} & (await rig.reaches("x", "WriteRefused")).keys() == set()
        await rig.has_event("x", "WriteRefused")
    await rig.settled(1)


async def test_a_config_map_that_cannot_be_changed_tells_no_dead_tmgi_and_holds_up_no_service(rig):
    await rig.start({"advertisedAddresses": ["192.0.2.10"]})
    await rig.add_bearer("x", userPlane={"service": {}})
    flow = await rig.on_air("x")
    await rig.published("x", flow)
    await rig.client.call("PATCH", rig.path("x", CONFIG_MAP), {"immutable": True})
    await rig.cli("reset", "--yes")
    flow = await rig.on_air("x", unlike=flow)
    await rig.published("x", flow)
    await rig.reaches("x", "Published", type="ServiceReady")
    assert (await until(lambda: rig.get("x-mb2u-ipv4", ENDPOINT_SLICE)))["ports"][0]["port"] == flow.port


async def test_a_namespace_has_only_so_many_bearers_and_refused_ones_do_not_count(rig):
    await rig.start(namespaceLimits=[{"maxBearers": 1, "qcis": [65]}])
    await rig.add_bearer("refused", qos={"qci": 1})
    await rig.reaches("refused", "QciNotAllowed")
    await rig.add_bearer("first")
    await rig.on_air("first")
    await rig.add_bearer("second")
    await rig.reaches("second", "BearerQuotaExceeded")
    await rig.delete("first")
    await rig.on_air("second")
