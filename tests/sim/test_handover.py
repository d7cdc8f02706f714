"""A leader that has lost its Lease, and the replica that takes it."""

import itertools

import pytest

from mbms_operator.api.kinds import BMSC, LEASE
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from tests.sim.scenario import elapse, health, indications, list_bearers, listed, on_each_write, story, time_until

HOLD_TIME = 900.0
RULES = ["Refuse", "Replace"]


def holder(world):
    return world.store.get(LEASE, "mbms-operator-default", "default")["spec"]["holderIdentity"]


@pytest.mark.parametrize("standby_starts_after", [0, 47, 333])
@pytest.mark.parametrize("rule", RULES)
@story(hold_time=HOLD_TIME)
async def test_the_successor_of_a_leader_that_is_cut_off_serves_within_thirty_seconds(
    world, rule, standby_starts_after
):
    world.configure_lab(secondConnection=rule)
    (flow,) = await list_bearers(world, "x")
    world.pods[0].cut_off(2 * HOLD_TIME)
    await elapse(standby_starts_after)
    lineups = on_each_write(world, lambda: "x" in listed(world))
    world.start_pod()
    await time_until(lambda: holder(world) == "pod1")
    await elapse(25)
    world.add_bearer("y", [2])
    assert await time_until(lambda: world.flow("y")) < 5
    world.middle.dials.clear()
    await elapse(HOLD_TIME)
    assert (world.flow("x"), lineups, health(world, "default", BMSC)) == (flow, {True}, "Ready Connected")
    assert len(world.middle.dials) < 12


@pytest.mark.parametrize("lifetime", [3600, 20, 3])
@pytest.mark.parametrize("rule", RULES)
@story(hold_time=HOLD_TIME)
async def test_an_outage_for_all_replicas_touches_nothing(world, rule, lifetime):
    world.configure_lab(secondConnection=rule, tmgiLifetime=lifetime)
    world.start_pod()
    (flow,) = await list_bearers(world, "x")
    lineups = on_each_write(world, lambda: "x" in listed(world))
    indications(world)
    world.store.down = True
    await elapse(HOLD_TIME - 60)
    assert indications(world) == []
    world.store.down = False
    await elapse(20)
    assert (world.core.flows(), health(world, "x"), holder(world)) == ([flow], "Ready OnAir", "pod0")
    assert lineups <= {True}


@story(hold_time=HOLD_TIME, tmgiLifetime=200)
async def test_a_peer_that_is_only_away_is_no_sign_of_a_successor(world):
    (flow,) = await list_bearers(world, "x")
    world.store.down = world.middle.down = True
    world.middle.drop()
    await elapse(90)
    world.middle.down = False
    await elapse(400)
    assert world.core.flows() == [flow]


@pytest.mark.parametrize("code", [4003, 3004])
@story(hold_time=300.0, pathFailure=1e5)
async def test_a_peer_that_turns_us_away_defers_the_path_failure_by_the_hold_time_at_most(world, code):
    await list_bearers(world, "x")
    world.middle.refuses_cers = code
    world.middle.drop()
    assert 300 + 120 <= await time_until(lambda: not listed(world)) < 300 + 125


@story(hold_time=HOLD_TIME, tmgiLifetime=60, pathFailure=1e5)
async def test_tmgis_do_not_lapse_while_a_predecessor_that_never_leaves_renews_them(world):
    (flow,) = await list_bearers(world, "x")
    world.middle.refuses_cers = 4003
    world.middle.drop()
    for _ in range(10):
        await elapse(20)
        world.carriers["default"].carry_out(allocate=0, renew=(flow.lease.tmgi,))
    assert list(listed(world)) == ["x"]
    world.middle.refuses_cers = None
    assert await time_until(lambda: health(world, "default", BMSC) == "Ready Connected") <= 1.5
    await elapse(100)
    assert world.flow("x") is flow


@story()
async def test_a_dead_leader_is_replaced_in_time_though_lease_requests_fail_now_and_then(world):
    world.start_pod()
    await elapse(3)
    handle, calls = world.store.handle, itertools.count()

    def fail_some(method, path, body):
        if LEASE.plural in path and next(calls) % 5 == 0:
            raise ApiError("etcdserver: request timed out", 500)
        return handle(method, path, body)

    world.store.handle = fail_some
    world.pods[0].kill()
    killed_at = clock.now()
    await time_until(lambda: holder(world) == "pod1", longest=60)
    assert clock.now() - killed_at < 4 + 2
