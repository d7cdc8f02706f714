"""The release of all TMGIs, which only the BM-SC's word ends."""

import pytest

from mbms_operator.api.kinds import BMSC
from tests.sim import promises
from tests.sim.scenario import (
    add_group,
    cut_the_link,
    elapse,
    health,
    list_bearers,
    listed,
    message,
    restart_operator,
    story,
    time_until,
    upset,
)

REFUSALS = [{"releaseAllError": 5012}, {"releaseAllError": 3004}, {"allowedHosts": []}]


def releases_all(action):
    return action.release_all


@pytest.mark.parametrize("refusal", REFUSALS, ids=str)
@story()
async def test_a_reset_that_the_bmsc_refuses_is_not_done_and_says_so(world, refusal):
    (old,) = await list_bearers(world, "x")
    world.configure_lab(**refusal)
    world.reset()
    await elapse(200)
    await restart_operator(world)
    assert (world.core.flows(), listed(world), health(world, "default", BMSC).split()[0]) == ([old], {}, "Reconciling")
    world.configure_lab(releaseAllError=None, allowedHosts=None)
    await elapse(70)
    assert (world.core.flows(), world.flow("x") is old) == ([world.flow("x")], False)


@story(bmsc=False, withoutFeatures=["Heartbeat"], releaseAllError=5012)
async def test_a_new_bmsc_serves_only_when_what_its_predecessor_left_is_released(world):
    world.carriers["default"].carry_out(allocate=3)
    world.add_bmsc()
    world.add_bearer("x")
    await elapse(60)
    assert (health(world, "default", BMSC), "5012" in message(world, "default", BMSC)) == (
        "Reconciling Releasing",
        True,
    )
    world.configure_lab(releaseAllError=None)
    await elapse(10)
    assert (health(world, "x"), len(world.core.leases)) == ("Ready OnAir", 1)


@pytest.mark.parametrize("crashes", [False, True])
@story(front="Relay", bmsc={"audit": {"oldestTmgi": False}})
async def test_a_late_copy_of_a_reset_holds_nobody_up_and_its_harm_is_mended(world, crashes):
    await add_group(world, "x")
    upset(world, releases_all, "relay error")
    world.reset()
    await elapse(3)
    assert world.flow("x")
    await (restart_operator(world) if crashes else elapse(8))
    await elapse(10)
    world.carriers["default"].carry_out(release_all=True)
    await elapse(20)
    assert world.flow("x")


@story(front="Relay")
async def test_a_successor_sends_the_release_that_its_predecessor_died_over(world):
    await add_group(world, "x")
    world.middle.intercept = lambda fields: world.pods[0].kill() or "lost"
    world.reset()
    await elapse(1)
    world.middle.intercept = None
    await restart_operator(world)
    assert len(world.core.leases) == len(world.core.flows()) == 1
    promises.status_is_true(world)


@pytest.mark.parametrize("returns", [True, False])
@story(pathFailure=1e5, tmgiLifetime=600)
async def test_a_deletion_waits_for_a_release_of_all_that_is_owed_and_says_so(world, returns):
    await list_bearers(world, "x")
    cut_the_link(world)
    world.reset()
    await elapse(1)
    world.delete("x")
    world.delete("default", BMSC)
    await elapse(100)
    assert health(world, "default", BMSC) == "Reconciling DeletionBlocked"
    assert "release of all TMGIs" in message(world, "default", BMSC)
    cut_the_link(world, not returns)
    assert await time_until(lambda: not world.store.get(BMSC, "default")) < (10 if returns else 600)
    assert world.core.flows() == []


@story(bmsc=False)
async def test_a_bmsc_that_never_reached_its_bmsc_is_deleted_at_once(world):
    cut_the_link(world)
    world.add_bmsc()
    await elapse(5)
    world.delete("default", BMSC)
    assert await time_until(lambda: not world.store.get(BMSC, "default")) < 2


@story()
async def test_the_release_after_a_removal_by_force_is_repeated_when_it_is_refused(world):
    await list_bearers(world, "x")
    upset(world, releases_all, "unable to comply", times=3)
    world.delete("default", BMSC, force=True)
    await elapse(10)
    assert world.core.flows() == []
