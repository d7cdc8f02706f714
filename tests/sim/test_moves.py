"""Moving a Bmsc to a second cluster with every bearer on air."""

import asyncio

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.standby.role_changes import RECEIVING_PATIENCE
from mbms_operator.sites.site import RoleError
from tests.sim import promises
from tests.sim.scenario import (
    START,
    UPDATE,
    actions,
    elapse,
    fail_next,
    health,
    indications,
    listed,
    restart_operator,
    time_until,
    writes,
)
from tests.sim.sites import air, demote, move, promote, role, shows_nothing, state, two_sites

PATH_FAILURE = 25
STEPS = {
    "receive asked": lambda east, west: asks(west) == "Receive",
    "receiving": lambda east, west: phase(west) == "Receiving",
    "copying": lambda east, west: "tmgi" in west.status("own"),
    "leave asked": lambda east, west: asks(east) == "Leave",
    "left": lambda east, west: phase(east) == "Left",
    "arrive asked": lambda east, west: asks(west) == "Arrive",
    "arriving": lambda east, west: phase(west) == "Arriving",
    "arrived": lambda east, west: "arrivedBy" in state(west),
    "forget asked": lambda east, west: asks(east) == "Forget",
}


def asks(cluster):
    return state(cluster).get("request", {}).get("action")


def phase(cluster):
    return state(cluster).get("move", {}).get("phase")


async def reach(step, east, west):
    reached = asyncio.Event()
    for cluster in (east, west):
        cluster.store.listeners.append(lambda *_: STEPS[step](east, west) and reached.set())
    await asyncio.wait_for(reached.wait(), 60)


def watch_roles(east, west):
    seen = set()
    for cluster in (east, west):
        cluster.store.listeners.append(lambda *_: seen.add((role(east), role(west))))
    return seen


async def check_untouched(before, active, standby):
    await elapse(20)
    assert air(active) == before
    assert not any(it.release_all or it.release or it.allocate for it in actions(active))
    assert set(indications(active)) <= {UPDATE}
    assert (role(active), role(standby), phase(active), phase(standby)) == ("Active", "Standby", None, None)
    promises.status_is_true(active)
    promises.lineups_are_true(active)
    promises.services_are_true(active)
    shows_nothing(standby)
    assert not any("kept" in body["status"].get("state", {}) for body in promises.bearers(standby))


@two_sites()
async def test_a_move_there_and_back_keeps_every_flow_and_some_lineup_always_lists_it(east, west):
    before, counter, roles = air(east), state(east)["ownRestartCounter"], watch_roles(east, west)
    east.middle.sent.clear()
    most_listed = set()
    for cluster in (east, west):
        cluster.store.listeners.append(lambda *_: most_listed.add(max(len(listed(east)), len(listed(west)))))
    for source, target in ((east, west), (west, east)):
        written = writes(target, "pooled")
        await move(source, target)
        shows_nothing(source)
        await move(source, target)
        await check_untouched(before, target, source)
        assert state(target)["ownRestartCounter"] == counter
        assert writes(target, "pooled") == written + 1
    assert ("Active", "Active") not in roles and most_listed == {4}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("victim", ["command", "east's pod", "west's pod", "east's API", "west's API"])
@two_sites()
async def test_a_move_that_is_interrupted_at_any_step_is_finished_by_the_next(east, west, step, victim):
    before, roles = air(east), watch_roles(east, west)
    east.middle.sent.clear()
    command = move(east, west)
    await reach(step, east, west)
    cluster = east if victim.startswith("east") else west
    if victim == "command":
        command.kill()
    elif victim.endswith("pod"):
        cluster.pods[0].kill()
    else:
        cluster.store.down = True
    await elapse(12)
    command.kill()
    cluster.store.down = False
    if not cluster.living_pods():
        cluster.start_pod()
    await move(east, west)
    await check_untouched(before, west, east)
    assert ("Active", "Active") not in roles


@two_sites()
async def test_the_opposite_command_withdraws_a_request_that_no_operator_has_taken_up(east, west):
    west.pods[0].kill()
    command = move(east, west)
    await reach("receive asked", east, west)
    command.kill()
    await move(west, east)
    assert asks(west) is None


@pytest.mark.parametrize("step", STEPS)
@two_sites()
async def test_the_opposite_command_leads_an_interrupted_move_back(east, west, step):
    before, roles = air(east), watch_roles(east, west)
    east.middle.sent.clear()
    command = move(east, west)
    await reach(step, east, west)
    command.kill()
    await elapse(1)
    for cluster in (east, west):
        if phase(cluster):
            with pytest.raises(RoleError, match="in a move"):
                await promote(cluster)
    await move(west, east)
    await check_untouched(before, east, west)
    assert ("Active", "Active") not in roles


@pytest.mark.parametrize("obstacle", ["no route", "not authorised"])
@two_sites()
async def test_the_command_leads_back_if_the_bmsc_does_not_serve_the_target(east, west, obstacle):
    before, ever_listed = air(east), set()
    east.middle.sent.clear()
    east.store.listeners.append(lambda *_: ever_listed.add(len(listed(east))))
    west.is_unplugged = obstacle == "no route"
    east.middle.intercept = lambda _: None if role(east) == "Active" else "unable to comply"
    with pytest.raises(RoleError, match="cannot reach the BM-SC"):
        await move(east, west)
    await check_untouched(before, east, west)
    assert ever_listed == {4}


@two_sites()
async def test_leading_back_waits_for_the_word_of_a_target_that_may_be_active(east, west):
    west.is_unplugged = True
    command = move(east, west)
    await reach("arriving", east, west)
    west.pods[0].freeze()
    with pytest.raises(RoleError, match="did not stop it"):
        await command
    assert role(east) == "Standby"
    west.pods[0].thaw()
    await move(west, east)
    assert (role(east), role(west)) == ("Active", "Standby")


@two_sites()
async def test_an_abandoned_move_lets_go_of_its_ports_and_can_still_be_finished(east, west):
    before = air(east)
    east.middle.sent.clear()
    command = move(east, west)
    await reach("left", east, west)
    command.kill()
    await elapse(PATH_FAILURE - 3)
    assert len(listed(east)) == 4
    await elapse(RECEIVING_PATIENCE)
    shows_nothing(east)
    shows_nothing(west)
    await move(east, west)
    await check_untouched(before, west, east)


@two_sites()
async def test_a_move_whose_target_is_lost_can_be_given_up(east, west):
    before = air(east)
    command = move(east, west)
    await reach("left", east, west)
    west.store.down = True
    with pytest.raises(ApiError, match="west"):
        await command
    await demote(east)
    await promote(east, resume=True)
    await elapse(10)
    assert air(east) == before
    promises.status_is_true(east)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda west: west.delete("own"), "MbmsBearer a/own is missing in west"),
        (lambda west: west.edit("g1", qos={"qci": 66}), r"MbmsBearer a/g1 differs in west: spec\.qos\.qci"),
        (lambda west: west.edit("p", POOL, size=2), r"TmgiPool a/p differs in west: spec\.size"),
        (lambda west: west.edit("default", BMSC, promotion=None), "needs spec.promotion: Manual"),
        (lambda west: west.edit("default", BMSC, origin={"host": "other.example.org"}), "spec.origin.host"),
        (lambda west: west.edit("default", BMSC, tls={"secretName": "missing"}), "Secret missing"),
        (lambda west: west.edit("default", BMSC, namespaceLimits=[{"qcis": [1]}]), "a/own is refused in west"),
    ],
)
@two_sites()
async def test_a_target_that_could_not_keep_the_air_is_refused_before_anything_changes(east, west, change, complaint):
    change(west)
    await elapse(2)
    written = len(east.store.writes), len(west.store.writes)
    with pytest.raises(RoleError, match=complaint):
        await move(east, west)
    assert (len(east.store.writes), len(west.store.writes)) == written


@two_sites()
async def test_a_difference_that_appears_while_the_source_stops_leads_back(east, west):
    before = air(east)
    east.middle.sent.clear()
    command = move(east, west)
    await reach("leave asked", east, west)
    west.edit("own", area={"serviceAreas": [8]})
    with pytest.raises(RoleError, match="a/own differs"):
        await command
    await check_untouched(before, east, west)


@two_sites(startDelay=0.05)
async def test_bearers_that_are_created_during_a_move_start_once(east, west):
    east.middle.sent.clear()
    command = move(east, west)
    count = 0
    while not command.task.done():
        for cluster in (east, west):
            cluster.add_bearer(f"new{count}", [100 + count], **{"pool": "p", "tmgiGroup": "g"} if count % 2 else {})
            await elapse(0.03)
        count += 1
    await command
    await elapse(30)
    promises.status_is_true(west)
    assert not any(it.release for it in actions(east))
    assert indications(east).count(START) == count and len(air(west)) == 4 + count


@two_sites()
async def test_a_start_whose_outcome_is_unknown_leaves_no_orphan_after_a_move(east, west):
    fail_next(east, START, "answer lost")
    for cluster in (east, west):
        cluster.add_bearer("x", [5])
    await time_until(lambda: len(air(east)) == 5)
    east.pods[0].kill()
    command = move(east, west)
    await reach("leave asked", east, west)
    east.start_pod()
    await command
    await elapse(30)
    promises.status_is_true(west)
    assert health(west, "x") == "Ready OnAir" and len(air(west)) == 5


@two_sites()
async def test_what_keeps_a_bearer_down_and_a_handled_reset_move_too(east, west):
    for cluster in (east, west):
        cluster.add_bearer("once", [5], restorePolicy="Never")
    east.reset(value="from Git")
    west.reset(value="only here")
    west.retry(west.store.get(BEARER, "once"))
    await elapse(20)
    east.retry(east.store.get(BEARER, "once"))
    await elapse(5)
    east.terminate(east.flow("once"))
    await elapse(5)
    before = air(east)
    east.middle.sent.clear()
    await move(east, west)
    assert west.status("default", BMSC)["lastHandledReset"] == "only here"
    west.reset(value="from Git")
    await restart_operator(west)
    await check_untouched(before, west, east)
    assert health(west, "once") == "Stalled BearerTerminated"


@two_sites()
async def test_a_bearer_that_both_sites_delete_during_a_move_goes_off_air(east, west):
    east.pods[0].kill()
    for cluster in (west, east):
        cluster.delete("own")
    await elapse(1)
    command = move(east, west)
    await reach("leave asked", east, west)
    east.start_pod()
    await command
    await elapse(10)
    promises.status_is_true(west)
    assert len(air(west)) == 3 and not east.store.get(BEARER, "own")


@two_sites()
async def test_fields_of_a_later_release_do_not_stop_a_move(east, west):
    before = air(east)
    east.middle.sent.clear()
    command = move(east, west)
    await reach("left", east, west)
    for kind, name in ((BMSC, "default"), (BEARER, "own")):
        body = east.store.get(kind, name)
        status = body["status"]
        east.store.save(kind, body | {"status": status | {"state": status["state"] | {"future": 1}}})
    carried = set()
    west.store.listeners.append(lambda kind, body, _: "future" in body["status"].get("state", {}) and carried.add(kind))
    await command
    await check_untouched(before, west, east)
    assert carried == {BMSC, BEARER}
