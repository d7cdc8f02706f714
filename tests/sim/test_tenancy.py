import pytest

from mbms_operator.api.kinds import BMSC, NAMESPACE, POOL
from mbms_operator.reconcile.scheduling import bearer_count_quota
from tests.sim.scenario import STOP, elapse, health, indications, scenario


@scenario(bmsc={"allowedNamespaces": {"matchLabels": {"team": "a"}}})
async def test_only_allowed_namespaces_are_served(world):
    world.add_pool("p", 2, "b")
    world.add_bearer("x", namespace="b")
    await elapse(3)
    assert (health(world, "x", namespace="b"), health(world, "p", POOL, "b")) == (
        "Reconciling NamespaceNotAllowed",
    ) * 2
    assert not world.core.leases
    body = world.store.objects[NAMESPACE]["", "b"]
    world.store.save(NAMESPACE, body | {"metadata": body["metadata"] | {"labels": {"team": "a"}}})
    await elapse(2)
    assert (len(world.core.leases), len(world.core.flows())) == (3, 1)


@scenario(bmsc={"namespaceLimits": [{"namespaces": {"matchLabels": {"team": "b"}}}, {"maxTmgis": 3}]})
async def test_a_namespace_has_a_quota_across_pools_and_bearers(world):
    world.add_pool("p", 2)
    world.add_pool("p", 5, "b")
    for name in "xy":
        await elapse(2)
        world.add_bearer(name)
    await elapse(2)
    assert (health(world, "y"), len(world.core.leases)) == ("Reconciling TmgiQuotaExceeded", 8)
    world.edit("p", POOL, size=1)
    await elapse(2)
    assert health(world, "y") == "Ready OnAir"


@pytest.mark.parametrize(
    ("policy", "reason"),
    [
        ({"namespaceLimits": [{"highestPriority": 6}]}, "PriorityNotAllowed"),
        ({"namespaceLimits": [{"serviceAreas": [2]}]}, "AreaNotAllowed"),
        ({"namespaceLimits": [{"maxTmgis": 0}]}, "TmgiQuotaExceeded"),
        ({"allowedNamespaces": {"matchLabels": {"team": "b"}}}, "NamespaceNotAllowed"),
    ],
)
@scenario(tmgiLifetime=20)
async def test_a_tightened_policy_reports_what_is_on_air_and_cuts_nothing(world, policy, reason):
    world.add_bearer("old")
    await elapse(2)
    flow = world.flow("old")
    world.edit("default", BMSC, **policy)
    await elapse(1)
    world.add_bearer("new")
    await elapse(60)
    assert (world.reason("old", type="PolicyCompliant"), world.reason("new")) == (reason, reason)
    assert (health(world, "old"), world.core.flows(), STOP in indications(world)) == ("Ready OnAir", [flow], False)


@scenario(bmsc={"namespaceLimits": [{"serviceAreas": [1], "highestPriority": 5}]})
async def test_neither_cells_nor_a_later_edit_get_round_a_limit(world):
    world.add_bearer("cells", area={"cells": [{"plmn": "001-01", "eci": 1}]})
    world.add_bearer("x")
    await elapse(2)
    world.edit("x", qos={"arp": {"priority": 1}})
    await elapse(2)
    assert (health(world, "cells"), health(world, "x")) == ("Stalled AreaNotAllowed", "Stalled PriorityNotAllowed")
    assert [flow.qos.arp.priority for flow in world.core.flows()] == [5]


@scenario()
async def test_equal_pool_and_group_names_in_two_namespaces_share_nothing(world):
    for namespace in "ab":
        world.add_pool("p", 1, namespace)
        world.add_bearer("x", pool="p", tmgiGroup="g", namespace=namespace)
    await elapse(2)
    assert world.status("x")["tmgi"] != world.status("x", namespace="b")["tmgi"]


@scenario()
async def test_past_the_limit_on_bearers_one_waits_for_room(world):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bearer_count_quota, "MAX_BEARERS_PER_BMSC", 2)
        for name in "xyz":
            world.add_bearer(name)
        await elapse(3)
        assert (health(world, "z"), len(world.core.leases)) == ("Reconciling TooManyBearers", 2)
        world.delete("x")
        await elapse(3)
        assert health(world, "z") == "Ready OnAir"
