"""A BM-SC that takes its time."""

import pytest

from mbms_operator.api.kinds import BMSC, POOL
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.reconcile.conditions import condition
from tests.sim import promises
from tests.sim.scenario import ONLY_DUE_RENEWALS, START, actions, elapse, events, fail_next, health, story, time_until


async def restore(world, count, **slowness):
    """Returns how long they took to get back on air, as status shows."""
    world.faults.in_order = True
    for number in range(count):
        world.add_bearer(f"b{number}", [number])
    await elapse(30)
    world.configure_lab(**slowness)
    world.lab.requests.clear()
    world.middle.sent.clear()
    world.middle.restart_bmsc()
    await elapse(2)
    return 2 + await time_until(
        lambda: all(world.reason(f"b{n}") == "OnAir" and world.flow(f"b{n}") for n in range(count))
    )


def slowness(world):
    return condition(world.status("default", BMSC), "Responsive").get("reason")


@pytest.mark.parametrize(("count", "each"), [(100, 0.06), (100, 0.08), (1000, 0.08), (1, 6.0), (30, 6.0), (10, 9.0)])
@story(front="Relay")
async def test_each_bearer_costs_a_slow_bmsc_one_start_and_status_says_that_it_is_slow(world, count, each):
    took = await restore(world, count, startDelay=each)
    assert (world.lab.requests["start"], took < 1.1 * count * each + 3) == (count, True)
    assert (health(world, "default", BMSC), slowness(world)) == ("Ready Connected", "BmscSlow")
    assert (world.lab.requests["update"], "BmscUnreachable" in events(world, "default")) == (0, False)
    promises.status_is_true(world)
    await elapse(10)
    await promises.steady_state_is_silent(world, 4000)


@story(front="Relay")
async def test_gars_shrink_to_what_is_answered_in_time_and_grow_again(world):
    await restore(world, 200, startDelay=0.08)
    assert 10 < max(len(action.bearers) for action in actions(world)) < 5 / 0.08
    assert world.pods[0].controller.supervisors["default"].runner.link.slow_answers.count > 0
    world.configure_lab(startDelay=0)
    world.middle.restart_bmsc()
    await elapse(10)
    assert (max(len(action.bearers) for action in actions(world)) > 90, slowness(world)) == (True, None)


@pytest.mark.parametrize("delay", [1.0, 6.0, 12.0])
@story(front="Relay")
async def test_a_long_way_to_the_bmsc_does_not_make_gars_small(world, delay):
    took = await restore(world, 200, answerDelay=delay)
    assert (world.lab.requests["start"], len(world.core.leases), took < 11 * delay + 3) == (200, 200, True)
    await elapse(60)
    await promises.steady_state_is_silent(world, 4000)


@story(ONLY_DUE_RENEWALS, answerDelay=6.0, tmgiLifetime=100)
async def test_a_bmsc_that_is_late_with_every_answer_serves_from_the_start_and_leaks_nothing(world):
    world.add_bearer("x")
    await elapse(25)
    flow = world.flow("x")
    await elapse(1000)
    assert (world.flow("x"), len(world.core.leases), world.lab.requests["allocate"]) == (flow, 1, 1)
    assert (bool(flow), slowness(world), world.lab.requests["update"]) == (True, "BmscSlow", 0)
    assert world.lab.requests["renew"] <= 25


@story()
async def test_lost_starts_that_fill_the_window_hold_up_another_for_ten_seconds_at_most(world):
    world.middle.rejects = lambda request: request.area and request.area.places[0] < 9
    for area in range(3):
        world.add_bearer(f"lost{area}", [area])
    await elapse(1)
    world.add_bearer("x", [9])
    assert await time_until(lambda: world.flow("x")) <= 10


@story(tmgiLifetime=20)
async def test_a_lost_renewal_is_repeated_before_its_answer_is_given_up(world):
    world.add_bearer("x")
    await elapse(2)
    flow, faults = world.flow("x"), ["lost"]
    world.middle.intercept = lambda fields: (
        faults.pop() if faults and GcsActionRequest.from_fields(fields).renew else None
    )
    await elapse(100)
    assert (world.flow("x"), faults) == (flow, [])


@story()
async def test_an_answer_that_never_comes_shows_as_slowness_until_the_next_is_timely(world):
    world.add_bearer("x", active=False)
    await elapse(2)
    seen = set()
    world.store.listeners.append(lambda *_: seen.add(slowness(world)))
    fail_next(world, START, "lost")
    world.edit("x", active=True)
    await elapse(40)
    assert ("BmscSlow" in seen, slowness(world), health(world, "x")) == (True, None, "Ready OnAir")


@story(ONLY_DUE_RENEWALS, startLifetime=300)
async def test_a_shorter_lifetime_in_a_starts_answer_brings_the_renewal_forward(world):
    world.add_bearer("x")
    await elapse(2)
    flow = world.flow("x")
    assert 100 < await time_until(lambda: world.lab.requests["renew"]) <= 150
    await elapse(1000)
    assert (world.flow("x"), world.lab.requests["renew"]) == (flow, 1)


@story(ONLY_DUE_RENEWALS)
async def test_the_rest_of_a_lifetime_in_a_starts_answer_moves_no_renewal(world):
    world.add_bearer("x", active=False)
    await elapse(1000)
    world.edit("x", active=True)
    assert 500 < await time_until(lambda: world.lab.requests["renew"]) <= 800


@story(answerDelay=2.0, reuseIdentifiers=True)
async def test_a_tmgi_that_expires_before_the_answer_that_grants_it_is_not_used(world):
    await elapse(10)
    world.add_pool("p", 1)
    await time_until(lambda: world.core.leases)
    world.expire(*world.core.leases)
    await elapse(20)
    promises.status_is_true(world)


@story()
async def test_the_start_of_a_bearer_that_was_removed_by_force_is_not_joined_by_a_strangers(world):
    world.add_pool("p", 1)
    await elapse(2)
    world.configure_lab(startDelay=3.0)
    world.add_bearer("gone", [1], pool="p")
    await elapse(1)
    world.delete("gone", force=True)
    world.add_bearer("next", [2], pool="p")
    assert await time_until(lambda: len(world.core.flows()) > 1 or world.flow("next")) < 10
    assert world.core.flows() == [world.flow("next")]


@pytest.mark.parametrize("gap", [0.05, 0.2, 0.35])
@story(reuseIdentifiers=True, tmgiQuota=4)
async def test_allocations_and_releases_do_not_chase_each_other(world, gap):
    world.faults.in_order = True
    world.add_pool("old", 4)
    await elapse(2)
    world.configure_lab(answerDelay=0.4)
    world.add_pool("new", 9)
    for size in (3, 1, 0):
        world.edit("old", POOL, size=size)
        await elapse(gap)
    await elapse(60)
    assert (world.status("new", POOL)["allocated"], world.lab.requests["release"] < 12) == (4, True)
