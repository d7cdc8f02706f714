"""Each bearer is served by itself and by its priority, whatever waits before it or fails beside it."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, CONFIG_MAP
from tests.sim import promises
from tests.sim.scenario import (
    START,
    add_group,
    elapse,
    health,
    in_seconds,
    indications,
    on_each_write,
    restart_operator,
    story,
    time_until,
)


def journal(world):
    return world.status("default", BMSC)["state"].get("journal", "").splitlines()


async def begin_a_slow_burst(world, count=100):
    world.faults.in_order = True
    world.add_pool("burst", count + 1)
    await elapse(10)
    world.configure_lab(startDelay=0.5)
    for number in range(count):
        world.add_bearer(f"b{number}", [100 + number], priority=9, pool="burst")
    await elapse(1)


@pytest.mark.parametrize("case", ["new", "raised", "beside a waiting sibling", "behind its own audit"])
@story()
async def test_an_urgent_request_waits_only_for_what_the_bmsc_is_working_on(world, case):
    (routine,) = await add_group(world, "routine", priority=15)
    await begin_a_slow_burst(world)
    if case == "raised":
        world.add_bearer("urgent", [3], priority=15, pool="burst")
        await elapse(1)
        world.edit("urgent", qos={"arp": {"priority": 1}})
    elif case == "behind its own audit":
        world.edit("default", BMSC, audit={"period": "1s"})
        await elapse(2)
        world.edit("routine", qos={"arp": {"priority": 1}})
    else:
        world.edit("routine", area={"serviceAreas": [1 if case == "new" else 2]})
        await elapse(1)
        world.add_bearer("urgent", [3], priority=1, pool="p", tmgiGroup="g")
    assert await time_until(lambda: any(flow.qos.arp.priority == 1 for flow in world.core.flows())) < 6
    assert routine in world.core.flows()


@pytest.mark.parametrize("limits", [{}, {"requestsPerSecond": 1, "bearersPerRequest": 2}], ids=["slow", "limited"])
@story()
async def test_a_kill_replaces_only_tmgis_whose_start_was_sent_or_about_to_be(world, limits):
    world.faults.in_order = True
    world.add_pool("p", 30)
    for number in range(30):
        world.add_bearer(f"old{number}", [1], pool="p", tmgiGroup=f"g{number}")
    await elapse(15)
    flows = world.core.flows()
    world.edit("default", BMSC, limits=limits)
    world.configure_lab(startDelay=0 if limits else 2.0)
    indications(world)
    for number in range(30):
        world.add_bearer(f"new{number}", [2], pool="p", tmgiGroup=f"g{number}")
    await elapse(1.5)
    sent = indications(world).count(START)
    await restart_operator(world)
    await elapse(300)
    assert 0 < len(set(flows) - set(world.core.flows())) <= 2 * sent < 10
    promises.status_is_true(world)


@pytest.mark.parametrize("trouble", ["refused", "hangs"])
@pytest.mark.parametrize("whose", ["/mbmsbearers/x/", "/mbmsbearers/y/", "/tmgipools/"])
@story()
async def test_a_status_that_is_never_stored_holds_up_no_request_on_its_tmgi(world, whose, trouble):
    kept, _ = await add_group(world, "x", "y")
    world.store.refuses = lambda method, path, body: trouble == "refused" and whose in path
    world.store.slowness = lambda path: 1000 * (trouble == "hangs" and whose in path)
    lengths = on_each_write(world, lambda: len(journal(world)))
    for area in range(10, 20):
        for name in "xy":
            world.edit(name, area={"serviceAreas": [area + 10 * (name == "y")]})
        await elapse(3)
    world.edit("y", active=False)
    await elapse(4)
    assert (world.core.flows(), kept.area.places, max(lengths) < 6) == ([kept], (19,), True)
    world.store.refuses, world.store.slowness = lambda *_: False, lambda _: 0
    await restart_operator(world)
    await elapse(60)
    assert world.core.flows() == [kept]
    promises.status_is_true(world)


@story()
async def test_no_status_waits_for_a_config_map_and_one_tenants_hold_up_no_others(world):
    for number in range(100):
        world.add_bearer(f"b{number}", userPlane={"service": {}})
    world.add_bearer("other", priority=9, namespace="b", userPlane={"service": {}})
    await elapse(20)
    promises.services_are_true(world)
    world.store.slowness = lambda path: 30 * ("/a/configmaps" in path)
    world.lab.restart(keep_connections=True)
    await elapse(1.5)
    promises.status_is_true(world)
    assert world.store.get(CONFIG_MAP, "other", "b")["data"]["tmgi"] == world.status("other", namespace="b")["tmgi"]
    await elapse(3)
    assert {world.reason(f"b{number}", type="ServiceReady") for number in range(100)} == {"Publishing"}
    world.store.slowness = lambda _: 0
    await elapse(60)
    promises.services_are_true(world)


@story()
async def test_a_service_goes_before_its_bearer_does(world):
    world.add_bearer("x", userPlane={"service": {}})
    await elapse(5)
    seen = on_each_write(world, lambda: (bool(world.store.get(BEARER, "x")), bool(world.store.get(CONFIG_MAP, "x"))))
    world.store.slowness = lambda path: 2 * ("configmaps" in path)
    world.delete("x")
    await elapse(10)
    assert seen == {(True, True), (False, False)}


@story()
async def test_one_tenants_status_writes_that_hang_hold_up_anothers_for_a_moment_only(world):
    for number in range(60):
        world.add_bearer(f"b{number}", priority=1)
    await elapse(10)
    world.store.slowness = lambda path: 1000 * ("/a/mbmsbearers" in path)
    for number in range(60):
        world.edit(f"b{number}", area={"serviceAreas": [2]})
    await elapse(2)
    world.add_bearer("other", priority=9, namespace="b")
    assert await time_until(lambda: world.reason("other", namespace="b") == "OnAir") < 3
    assert health(world, "default", BMSC) == "Ready Connected"


@story()
async def test_a_bearer_whose_stop_time_passes_while_its_start_waits_gives_up_its_tmgi(world):
    await begin_a_slow_burst(world)
    world.add_bearer("x", priority=15, pool="burst", stopTime=in_seconds(6))
    await elapse(3)
    assert (health(world, "x"), "tmgi" in world.status("x")) == ("Reconciling Starting", True)
    await elapse(6)
    assert (health(world, "x"), "tmgi" in world.status("x")) == ("Ready Completed", False)
