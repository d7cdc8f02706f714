"""What a Bmsc's limits make scarce, and what a tenant's bulk may cost the others."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, NAMESPACE
from mbms_operator.api.resource import UNREAD
from mbms_operator.kube.informer import spec_budget
from mbms_operator.reconcile.scheduling import bearer_count_quota
from tests.sim.scenario import START, STOP, elapse, health, indications, message, restart_operator, scenario, writes

CELLS = {"cells": [{"plmn": "001-01", "eci": eci} for eci in range(100)]}


def on_air(world):
    return sorted(name for (_, name), body in world.store.objects[BEARER].items() if "flowId" in body["status"])


@pytest.mark.parametrize(
    ("limit", "qos", "reason", "field"),
    [
        ({"mayPreempt": False}, {"arp": {"mayPreempt": True}}, "PreemptionNotAllowed", "arp.mayPreempt"),
        ({"preemptible": True}, {"arp": {"preemptible": False}}, "PreemptionNotAllowed", "arp.preemptible"),
        ({"preemptible": True}, {"arp": {"priority": 15}}, "PreemptionNotAllowed", "arp.priority"),
        ({"qcis": [65, 66]}, {"qci": 1}, "QciNotAllowed", "qci"),
        ({"maxBitrate": "64k"}, {"guaranteedBitrate": 64_001}, "BitrateNotAllowed", "guaranteedBitrate"),
        ({"maxBitrate": "64k"}, {"maxBitrate": 64_001}, "BitrateNotAllowed", "maxBitrate"),
    ],
)
@scenario()
async def test_a_limit_holds_for_a_new_bearer_and_for_an_edit(world, limit, qos, reason, field):
    world.edit("default", BMSC, namespaceLimits=[limit])
    world.add_bearer("new", qos=qos)
    world.add_bearer("edited")
    await elapse(3)
    assert indications(world) == [START]
    world.edit("edited", qos=qos)
    await elapse(3)
    assert [health(world, name) for name in ("new", "edited")] == [f"Stalled {reason}"] * 2
    assert (message(world, "new").endswith(f"spec.qos.{field}."), indications(world)) == (True, [])
    world.edit("default", BMSC, namespaceLimits=None)
    await elapse(3)
    assert [health(world, name) for name in ("new", "edited")] == ["Ready OnAir"] * 2


@pytest.mark.parametrize(
    ("limit", "reason"),
    [({"totalBitrate": "128k"}, "BitrateQuotaExceeded"), ({"maxBearers": 2}, "BearerQuotaExceeded")],
)
@scenario()
async def test_a_quota_cuts_nobody_and_what_comes_free_goes_by_priority(world, limit, reason):
    world.edit("default", BMSC, namespaceLimits=[limit])
    world.add_bearer("elsewhere", namespace="b")
    for name, priority in (("a", 9), ("b", 9), ("low", 8), ("high", 2)):
        world.add_bearer(name, priority=priority)
        await elapse(3)
    await restart_operator(world)
    world.edit("a", qos={"qci": 66})
    await elapse(3)
    assert (on_air(world), health(world, "high")) == (["a", "b", "elsewhere"], f"Reconciling {reason}")
    world.delete("a")
    await elapse(3)
    assert on_air(world) == ["b", "elsewhere", "high"]


@scenario(bmsc={"namespaceLimits": [{"totalBitrate": "128k"}]})
async def test_the_sum_holds_through_an_edit_a_loss_and_a_tightening(world):
    for name, priority in (("high", 2), ("middle", 5), ("low", 9)):
        world.add_bearer(name, priority=priority)
        await elapse(3)
    world.edit("middle", qos={"guaranteedBitrate": 65_000})
    await elapse(3)
    assert (world.reason("middle"), STOP in indications(world)) == ("BitrateQuotaExceeded", False)
    world.edit("middle", qos={"guaranteedBitrate": 64_000})
    world.middle.restart_bmsc()
    await elapse(10)
    assert on_air(world) == ["high", "middle"]
    world.edit("default", BMSC, namespaceLimits=[{"totalBitrate": "64k"}])
    await elapse(3)
    assert (on_air(world), world.reason("high", type="PolicyCompliant")) == (["high", "middle"], "BitrateQuotaExceeded")
    world.middle.restart_bmsc()
    await elapse(10)
    assert (on_air(world), world.reason("high", type="PolicyCompliant")) == (["high"], None)


@pytest.mark.parametrize(
    ("limit", "spec"),
    [({"highestPriority": 9}, {}), ({"maxTmgis": 1}, {}), ({"maxBearers": 1}, {}), ({}, {"pool": "empty"})],
)
@scenario()
async def test_bearers_that_get_nothing_leave_their_places_to_another_namespace(world, limit, spec):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bearer_count_quota, "MAX_BEARERS_PER_BMSC", 6)
        world.edit("default", BMSC, namespaceLimits=[{"namespaces": {"matchLabels": {"team": "b"}}, **limit}])
        world.add_pool("empty", 0, "b")
        await elapse(1)
        for number in range(12):
            world.add_bearer(f"b{number}", namespace="b", **spec)
        await elapse(5)
        for name in "xyz":
            world.add_bearer(name)
        await elapse(5)
        assert [health(world, name) for name in "xyz"] == ["Ready OnAir"] * 3
        before = len(world.store.writes)
        await elapse(120)
        assert len(world.store.writes) == before


@scenario(bmsc={"allowedNamespaces": {"matchLabels": {"team": "a"}}})
async def test_a_barred_namespace_is_written_last_and_once_and_its_large_specs_are_read_when_it_is_allowed(world):
    world.faults.api_latency = 0.5
    for number in range(60):
        world.add_bearer(f"b{number}", priority=1, namespace="b", area=CELLS)
    await elapse(2)
    world.add_bearer("x", priority=15)
    await elapse(4)
    assert (health(world, "x"), sum(writes(world, f"b{number}") for number in range(60)) < 30) == ("Ready OnAir", True)
    await elapse(30)
    assert {(writes(world, f"b{n}"), world.reason(f"b{n}", namespace="b")) for n in range(60)} == {
        (1, "NamespaceNotAllowed")
    }
    assert sum(it.spec is UNREAD for it in world.pods[0].controller.cache.objects[BEARER].values()) == 60
    body = world.store.objects[NAMESPACE]["", "b"]
    world.store.save(NAMESPACE, body | {"metadata": body["metadata"] | {"labels": {"team": "a"}}})
    await elapse(90)
    assert len(on_air(world)) == 61


@scenario()
async def test_large_specs_have_a_budget_that_cuts_nothing(world):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spec_budget, "LARGE_SPECS_PER_NAMESPACE", 7000)
        for name, area in (("a", CELLS), ("b", CELLS), ("c", CELLS), ("small", {})):
            world.add_bearer(name, area=area)
            await elapse(2)
        world.add_bearer("elsewhere", namespace="b", area=CELLS)
        world.edit("small", area=CELLS)
        await elapse(3)
        assert [health(world, name) for name in ("c", "small")] == ["Reconciling NoRoomForSpec"] * 2
        world.edit("b", area={"cells": [{"plmn": "001-01", "eci": eci} for eci in range(400)]})
        await elapse(3)
        assert [health(world, name) for name in ("b", "c")] == ["Reconciling NoRoomForSpec"] * 2
        patch.setattr(spec_budget, "LARGE_SPECS_PER_NAMESPACE", 0)
        await restart_operator(world)
        assert (on_air(world), health(world, "a")) == (["a", "b", "elsewhere", "small"], "Ready OnAir")
        patch.setattr(spec_budget, "LARGE_SPECS_PER_NAMESPACE", 7000)
        world.delete("a")
        world.delete("b")
        await elapse(5)
        assert [len(world.flow(name).area.cells) for name in ("c", "small")] == [100, 100]


@scenario()
async def test_a_burst_is_summed_up_in_each_namespace_and_only_counted_on_the_bmsc(world):
    for number in range(30):
        world.add_bearer(f"secret{number}")
    world.add_bearer("other", namespace="b")
    await elapse(10)
    world.delete("default", BMSC)
    await elapse(5)
    said = [(it["involvedObject"].get("namespace"), it["reason"], it["message"]) for it in world.store.events]
    assert [it for it in said if it[0] != "a" and ("secret" in it[2] or (not it[0] and "F110" in it[2]))] == []
    assert sorted(it[0] or "" for it in said if it[1] == "Activated") == ["", "a", "b"]
