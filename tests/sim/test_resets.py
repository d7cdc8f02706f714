"""State that goes back in time, and writes that the API server refuses."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.api.resource import Resource
from mbms_operator.kube.informer.cache import CACHED_KINDS
from tests.manifests import manifest
from tests.sim import promises
from tests.sim.scenario import cut_the_link, elapse, events, health, message, on_each_write, restart_operator, scenario


def releases_of_all(world):
    seen = []
    world.core.watchers.append(lambda action, _: action.release_all and seen.append(action))
    return seen


@pytest.mark.parametrize("when", ["running", "down", "cut off and then killed"])
@scenario()
async def test_a_new_value_resets_once_and_all_bearers_start_again(world, when):
    world.add_pool("p", 2)
    world.add_bearer("x", pool="p")
    world.add_bearer("never", restorePolicy="Never")
    await elapse(3)
    flows, releases = world.core.flows(), releases_of_all(world)
    if when == "down":
        world.pods[0].kill()
    cut_the_link(world, "cut" in when)
    world.store.refuses = lambda method, path, body: "cut" in when and "mbmsbearers" in path
    world.reset()
    await elapse(3)
    world.store.refuses = lambda *_: False
    cut_the_link(world, False)
    for _ in range(2):
        await restart_operator(world)
        await elapse(20)
    assert (len(releases), set(flows) & set(world.core.flows()), len(world.core.leases)) == (1, set(), 3)
    assert [world.status(name)["lastInterruption"]["reason"] for name in ("x", "never")] == ["Reset"] * 2
    assert (health(world, "never"), world.status("default", BMSC)["restarts"]) == ("Ready OnAir", 0)
    promises.status_is_true(world)


@pytest.mark.parametrize("bump", [0, 10**9])
@scenario()
async def test_a_restore_that_is_seen_resets_once_though_two_replicas_see_it(world, bump):
    world.start_pod()
    world.add_bearer("moved")
    world.add_bearer("deleted")
    await elapse(5)
    restore = world.store.snapshot()
    world.edit("moved", area={"serviceAreas": [2]})
    world.delete("deleted")
    world.add_bearer("added")
    await elapse(5)
    releases = releases_of_all(world)
    restore(bump)
    for pod, delay in zip(world.pods, (0.5, 8), strict=True):
        for kind in CACHED_KINDS:
            pod.break_watch(kind, delay)
    await elapse(20)
    world.add_bearer("new")
    next(pod for pod in world.pods if pod.leads).terminate()
    await elapse(30)
    assert (len(releases), len(world.core.flows()), world.flow("moved").area.places) == (1, 3, (1,))
    promises.status_is_true(world)


@scenario()
async def test_a_reset_has_its_event_though_the_runner_is_replaced_just_after_it(world):
    world.add_bearer("x")
    await elapse(5)
    flow = world.flow("x")
    world.reset()
    while flow in world.core.flows():
        await elapse(0.01)
    world.pods[0].controller.supervisors["default"].load_again()
    await elapse(10)
    assert events(world, "default").count("Reset") == 1


@scenario()
async def test_a_reset_that_waits_for_the_lease_still_has_its_event(world):
    world.add_bearer("x")
    await elapse(5)
    flow = world.flow("x")
    world.store.refuses = lambda method, path, body: "/leases" in path
    await elapse(20)
    world.reset()
    await elapse(10)
    assert (flow in world.core.flows(), "Reset" in events(world, "default")) == (True, False)
    world.store.refuses = lambda *_: False
    await elapse(30)
    assert (flow in world.core.flows(), events(world, "default").count("Reset")) == (False, 1)


@scenario()
async def test_standbys_that_see_a_restore_before_the_leader_ask_for_one_reset(world):
    world.start_pod()
    world.start_pod()
    await elapse(5)
    restore = world.store.snapshot()
    world.add_bearer("x")
    await elapse(5)
    restore()
    requests = on_each_write(world, lambda: Resource.parse(BMSC, world.store.get(BMSC, "default")).reset)
    for pod, delay in zip(world.pods, (8, 0.5, 2), strict=True):
        for kind in CACHED_KINDS:
            pod.break_watch(kind, delay)
    await elapse(20)
    assert (len(requests - {None}), world.core.flows()) == (1, [])


@scenario()
async def test_a_restore_that_loses_nothing_of_ours_cuts_nothing(world):
    world.add_bearer("x")
    await elapse(5)
    flow, restore = world.flow("x"), world.store.snapshot()
    await elapse(30)
    restore()
    for kind in CACHED_KINDS:
        world.pods[0].break_watch(kind, 1)
    await elapse(3)
    world.add_bearer("y")
    await elapse(10)
    assert (world.flow("x"), health(world, "y")) == (flow, "Ready OnAir")


@pytest.mark.parametrize("kind", [BEARER, POOL], ids=["bearer", "pool"])
@scenario()
async def test_a_restore_takes_back_a_deletion_that_only_its_finalizer_still_held_up(world, kind):
    world.add_bearer("x") if kind is BEARER else world.add_pool("x", 1)
    await elapse(5)
    restore = world.store.snapshot()
    world.store.refuses = lambda method, path, body: method == "PATCH" and path.endswith("/x")
    world.delete("x", kind)
    await elapse(5)
    restore(1000)
    world.store.refuses = lambda *_: False
    for cached in CACHED_KINDS:
        world.pods[0].break_watch(cached, 1)
    await elapse(30)
    assert health(world, "x", kind).startswith("Ready")
    promises.status_is_true(world)
    await promises.steady_state_is_silent(world, 20)


@scenario()
async def test_a_refused_finalizer_is_shown_and_a_bearer_that_cannot_go_shows_nothing_held(world):
    world.add_pool("p", 1)
    world.add_bearer("old", pool="p")
    await elapse(3)
    world.store.refuses = lambda method, path, body: method == "PATCH"
    world.add_bearer("new")
    world.add_pool("q", 1)
    world.delete("old")
    await elapse(30)
    assert {health(world, "new"), health(world, "old"), health(world, "q", POOL)} == {"Reconciling WriteRefused"}
    assert (message(world, "old").endswith("finalizer: denied by a policy"), world.core.flows()) == (True, [])
    assert ({"tmgi", "flowId", "userPlane"} & world.status("old").keys(), events(world, "new")) == (
        set(),
        ["WriteRefused"],
    )
    before = len(world.store.writes)
    await elapse(60)
    assert len(world.store.writes) == before
    world.store.refuses = lambda *_: False
    await elapse(15)
    assert (health(world, "new"), len(promises.bearers(world))) == ("Ready OnAir", 1)


@scenario()
async def test_a_refused_status_keeps_what_is_still_held_and_drops_the_rest(world):
    world.add_pool("p", 1)
    world.add_bearer("x", pool="p")
    await elapse(3)
    flow = world.flow("x")
    world.store.refuses = lambda method, path, body: (
        "/a/" in path and "status" in body and "WriteRefused" not in str(body)
    )
    world.edit("x", restorePolicy="Always")
    await restart_operator(world)
    assert (health(world, "x"), world.flow("x")) == ("Reconciling WriteRefused", flow)
    world.middle.restart_bmsc()
    await elapse(30)
    assert ({"tmgi", "flowId", "userPlane"} & world.status("x").keys(), "tmgis" in world.status("p", POOL)) == (
        set(),
        False,
    )
    world.store.refuses = lambda *_: False
    await restart_operator(world)
    await elapse(30)
    assert health(world, "x") == "Ready OnAir"
    promises.status_is_true(world)


@pytest.mark.parametrize("refused", ["PATCH /bmscs/", "PUT /bmscs/", "POST /leases"])
@scenario(bmsc=False)
async def test_a_bmsc_says_that_its_writes_are_refused(world, refused):
    verb, where = refused.split()
    world.store.refuses = lambda method, path, body: method == verb and where in path
    world.add_bmsc()
    await elapse(20)
    assert events(world, "default") == ["WriteRefused"]
    assert world.reason("default", BMSC) == ("WriteRefused" if verb == "PATCH" else None)
    world.store.refuses = lambda *_: False
    await elapse(10)
    assert health(world, "default", BMSC) == "Ready Connected"


def test_a_generation_that_comes_round_again_after_a_restore_is_read_again():
    body = manifest(BEARER.name)
    body["metadata"] |= {"uid": "u", "resourceVersion": "1", "generation": 2}
    earlier = Resource.parse(BEARER, body)
    assert not Resource.parse(BEARER, body, earlier).asks_anew(earlier)
    body["spec"]["area"] = {"serviceAreas": [77]}
    assert Resource.parse(BEARER, body, earlier).spec.params.area.places == (77,)
