"""Who gets what is scarce: capacity, areas, TMGIs and places on a Bmsc."""

import pytest

from mbms_operator.api.kinds import POOL
from mbms_operator.reconcile.scheduling import bearer_count_quota
from tests.sim.scenario import add_group, elapse, health, in_seconds, restart_operator, story, writes


def priorities_on_air(world):
    return sorted(flow.qos.arp.priority for flow in world.core.flows())


@pytest.mark.parametrize("away", [0.5, 3, 20, 130, 310, 333])
@story()
async def test_capacity_that_returns_goes_by_priority(world, away):
    world.faults.in_order = True
    for priority in (7, 12, 1, 9, 4, 11, 2, 6, 10, 3, 8, 5):
        world.add_bearer(f"b{priority}", priority=priority, namespace="ab"[priority % 2])
    await elapse(100)
    world.configure_lab(areaCapacity=0)
    for flow in world.core.flows()[::-1]:
        world.terminate(flow)
        await elapse(0.37)
    await elapse(away)
    world.configure_lab(areaCapacity=3 * 64_000)
    await elapse(60)
    assert priorities_on_air(world) == [1, 2, 3]


@story(areaCapacity=0)
async def test_a_newcomer_does_not_overtake_one_that_waits_for_capacity(world):
    world.add_bearer("urgent", priority=1)
    await elapse(300)
    world.configure_lab(areaCapacity=64_000)
    world.add_bearer("routine", priority=15)
    world.add_bearer("elsewhere", [2], priority=15)
    await elapse(1)
    assert [health(world, name) for name in ("urgent", "routine", "elsewhere")] == [
        "Ready OnAir",
        "Reconciling ResourcesExceeded",
        "Ready OnAir",
    ]


@pytest.mark.parametrize("latency", [0.02, 0.1, 0.4, 1.0])
@pytest.mark.parametrize(
    ("rival", "change"), [(15, {"guaranteedBitrate": 128_000}), (15, {"qci": 66}), (1, {"qci": 66})]
)
@story(areaCapacity=64_000, bmsc={"timers": {"request": "5s"}})
async def test_a_replacement_keeps_its_capacity(world, latency, rival, change):
    world.add_bearer("urgent", priority=1)
    await elapse(5)
    world.add_bearer("routine", priority=rival, namespace="b")
    await elapse(300)
    # Two GARs that overtake each other decide it by themselves: a stated limit.
    world.faults.api_latency, world.faults.in_order = latency, True
    world.edit("urgent", qos=change)
    await elapse(200)
    assert world.core.flows() == [world.flow("urgent")]


@pytest.mark.parametrize("loss", ["restart", "terminations", "restart of both"])
@pytest.mark.parametrize("priority", [1, 5, 15])
@story()
async def test_a_stalled_sibling_does_not_take_the_area_of_one_that_had_it(world, loss, priority):
    world.add_pool("p", 1)
    for name, areas, arp in (("z", [3], priority), ("y", [1, 2], 5), ("never", [1], priority)):
        world.add_bearer(name, areas, arp, pool="p", tmgiGroup="g")
        await elapse(2)
    world.edit("z", area={"serviceAreas": [2, 3]})
    await elapse(100)
    for _ in range(2):
        world.terminate(world.flow("y")) if loss == "terminations" else world.middle.restart_bmsc()
        await (restart_operator(world) if "both" in loss else elapse(10))
    await elapse(60)
    assert [flow and flow.area.service_areas for flow in map(world.flow, ("y", "z", "never"))] == [(1, 2), (3,), None]
    assert health(world, "z") == health(world, "never") == "Stalled OverlappingArea"


@story()
async def test_an_area_that_is_given_up_goes_to_the_most_urgent_sibling(world):
    await add_group(world, "x")
    for name, priority in (("routine", 9), ("urgent", 2)):
        world.add_bearer(name, [1], priority, pool="p", tmgiGroup="g")
        await elapse(2)
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(2)
    assert [health(world, name) for name in ("urgent", "routine")] == ["Ready OnAir", "Stalled OverlappingArea"]


@pytest.mark.parametrize("pool", ["p", None])
@story(tmgiQuota=1)
async def test_a_completed_bearer_gives_its_tmgi_back(world, pool):
    world.add_pool("p", 1 if pool else 0)
    world.add_bearer("done", pool=pool, stopTime=in_seconds(20))
    await elapse(5)
    world.add_bearer("next", pool=pool)
    await elapse(20)
    assert (health(world, "done"), health(world, "next"), "tmgi" in world.status("done")) == (
        "Ready Completed",
        "Ready OnAir",
        False,
    )


@pytest.mark.parametrize(("spec", "keeps_it"), [({"area": {"serviceAreas": [99]}}, False), ({"active": False}, True)])
@story(serviceAreas=[1])
async def test_a_pools_last_tmgi_is_taken_from_a_stalled_bearer_and_not_from_an_inactive_one(world, spec, keeps_it):
    world.add_pool("p", 1)
    world.add_bearer("idle", priority=1, pool="p", **spec)
    await elapse(5)
    tmgi = world.status("idle")["tmgi"]
    world.add_bearer("needy", priority=15, pool="p")
    await elapse(5)
    await restart_operator(world)
    assert [world.status(name).get("tmgi") for name in ("idle", "needy")] == (
        [tmgi, None] if keeps_it else [None, tmgi]
    )


@pytest.mark.parametrize("pool", ["p", None])
@story()
async def test_after_a_restart_tmgis_go_to_who_needs_the_air_then_by_priority_then_to_who_had_it(world, pool):
    world.add_pool("p", 4 if pool else 0)
    world.add_bearer("never", priority=5, pool=pool, active=False)
    for name, priority in (("inactive", 1), ("routine", 9), ("had", 5)):
        await elapse(2)
        world.add_bearer(name, priority=priority, pool=pool, active=name != "inactive")
    await elapse(2)
    world.configure_lab(tmgiQuota=0)
    world.middle.restart_bmsc()
    await elapse(5)
    world.edit("never", active=True)
    world.add_bearer("urgent", priority=2, pool=pool)
    served = []
    for quota in range(1, 5):
        world.configure_lab(tmgiQuota=quota)
        await elapse(40)
        served += [
            it
            for it in ("inactive", "routine", "had", "never", "urgent")
            if "tmgi" in world.status(it) and it not in served
        ]
    assert served == ["urgent", "had", "never", "routine"]
    assert not pool or world.status("p", POOL)["allocated"] == 4


@story({"allowedNamespaces": {"matchLabels": {"team": "a"}}})
async def test_places_on_a_bmsc_go_by_priority_and_none_to_a_barred_namespace(world):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bearer_count_quota, "MAX_BEARERS_PER_BMSC", 2)
        for number in range(3):
            world.add_bearer(f"barred{number}", namespace="b")
        for name, priority in (("x", 9), ("y", 9), ("routine", 8), ("urgent", 1)):
            await elapse(2)
            world.add_bearer(name, priority=priority)
        await elapse(2)
        assert (priorities_on_air(world), health(world, "urgent")) == ([9, 9], "Reconciling TooManyBearers")
        world.delete("x")
        await elapse(2)
        assert priorities_on_air(world) == [1, 9]


@story(areaCapacity=0)
async def test_a_sibling_that_only_asks_for_an_area_costs_another_neither_its_turn_nor_writes(world):
    world.add_pool("p", 1)
    for name, priority, rate in (("too-large", 1, 128_000), ("urgent", 2, 64_000)):
        world.add_bearer(name, priority=priority, pool="p", tmgiGroup="g", qos={"guaranteedBitrate": rate})
    world.add_bearer("routine", priority=9)
    await elapse(100)
    before = writes(world, "urgent")
    await elapse(200)
    assert writes(world, "urgent") == before
    world.configure_lab(areaCapacity=64_000)
    await elapse(120)
    assert (priorities_on_air(world), health(world, "too-large")) == ([2], "Stalled OverlappingArea")
