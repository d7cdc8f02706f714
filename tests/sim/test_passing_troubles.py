"""Trouble that one bearer has, or that passes, must cost no other its air and must not last."""

import pytest

from mbms_operator.api.kinds import BMSC, POOL
from mbms_operator.mb2.messages import GcsActionRequest
from tests.sim import promises
from tests.sim.scenario import (
    START,
    STOP,
    UPDATE,
    add_group,
    cut_the_link,
    elapse,
    fail_next,
    health,
    in_seconds,
    restart_operator,
    story,
    time_until,
)

UNREADABLE = {"restorePolicy": "OnFailure"}


@pytest.mark.parametrize(
    "edit", ["priority", "deactivation", "deletion", "removal by force", "unseen removal by force"]
)
@pytest.mark.parametrize("waits", ["for its start time", "for its activation"])
@story(habits=["denies waiting flows"])
async def test_not_in_use_is_not_read_as_gone_while_a_flow_may_yet_start(world, edit, waits):
    world.configure_lab(activationDelay=20.0 if "activation" in waits else 0)
    await add_group(world, "x", **{} if "activation" in waits else {"startTime": in_seconds(300)})
    if "unseen" in edit:
        world.pods[0].kill()
        world.start_pod()
    if edit == "deletion" or "force" in edit:
        world.delete("x", force="force" in edit)
    else:
        world.edit("x", **{"active": False} if edit == "deactivation" else {"qos": {"arp": {"priority": 2}}})
    await elapse(400)
    promises.status_is_true(world)
    promises.loss_has_healed(world)


@story(activationDelay=2.0, areaCapacity=64_000, reuseIdentifiers=True)
async def test_activations_that_keep_failing_replace_no_tmgi(world):
    world.add_bearer("first")
    await elapse(5)
    world.add_bearer("x")
    await elapse(1.5)
    tmgi = world.status("x")["tmgi"]
    await elapse(300)
    assert (world.status("x")["tmgi"], world.status("x")["lastInterruption"]["count"] > 2) == (tmgi, True)


@story()
async def test_an_unreadable_spec_and_a_restart_of_the_operator_touch_no_flow(world):
    flows = await add_group(world, "x", "y")
    world.edit("x", **UNREADABLE)
    await elapse(5)
    await restart_operator(world)
    await elapse(100)
    assert ([world.flow("x"), world.flow("y")], health(world, "x")) == (flows, "Stalled InvalidSpec")


@pytest.mark.parametrize("quota", [1, 9])
@pytest.mark.parametrize(
    "trouble", ["unreadable", "suspended", "never restored", "over its limits", "barred", "pool shrunk", "pool removed"]
)
@story(relayed=True)
async def test_every_sibling_that_was_on_air_is_on_air_after_its_tmgi_is_replaced(world, trouble, quota):
    world.configure_lab(tmgiQuota=quota)
    old, _ = await add_group(world, "x", "y")
    world.add_bearer("z", [3], pool="p", tmgiGroup="g", active=trouble == "barred")
    await elapse(2)
    world.edit(
        "x",
        **{"unreadable": UNREADABLE, "suspended": {"suspend": True}, "never restored": {"restorePolicy": "Never"}}.get(
            trouble, {}
        ),
    )
    if trouble == "over its limits":
        world.edit("default", BMSC, namespaceLimits=[{"maxTmgis": 0, "serviceAreas": [2, 3]}])
    elif trouble == "barred":
        world.edit("default", BMSC, allowedNamespaces={"matchLabels": {"team": "b"}})
    elif "pool" in trouble:
        world.edit("p", POOL, size=0) if "shrunk" in trouble else world.delete("p", POOL, force=True)
    await elapse(2)
    if trouble == "barred":  # It may start nothing, so the doubt comes from a STOP.
        world.middle.rejects = lambda request: request.indication == STOP
        world.delete("z")
    else:
        fail_next(world, START, "relay error")
        world.edit("z", active=True)
    await elapse(200)
    assert world.flow("x").lease is world.flow("y").lease is not old.lease
    promises.status_is_true(world)


@pytest.mark.parametrize("seen", ["neither", "the pool's", "the pool's, and it came back"])
@story()
async def test_a_pool_and_a_member_that_are_removed_by_force_leave_no_orphan(world, seen):
    _, flow = await add_group(world, "x", "y")
    if seen != "neither":
        world.delete("p", POOL, force=True)
        await elapse(2)
    world.pods[0].kill()
    if seen == "neither":
        world.delete("p", POOL, force=True)
    elif "back" in seen:
        world.add_pool("p", 1)
    world.delete("x", force=True)
    await restart_operator(world)
    assert (world.core.flows(), world.flow("y") is flow) == ([world.flow("y")], seen != "neither")
    flow = world.flow("y")
    await restart_operator(world)
    assert (world.flow("y"), "lastInterruption" in world.status("y")) == (flow, False)


@pytest.mark.parametrize("times", [{"stopTime": 7200}, {"startTime": 7200}])
@pytest.mark.parametrize("error", [8000, -8000])
@story()
async def test_a_clock_that_was_wrong_and_is_put_right_leaves_the_air_as_the_spec_has_it(world, times, error):
    if "startTime" in times:
        world.pods[0].clock_error = error
    world.add_bearer("x", **{name: in_seconds(wait) for name, wait in times.items()})
    await elapse(5)
    world.pods[0].clock_error = error
    await elapse(90)
    world.pods[0].clock_error = 0
    await elapse(10)
    expected = ("Ready OnAir", True) if "stopTime" in times else ("Ready Scheduled", False)
    assert (health(world, "x"), world.flow("x").active) == expected
    await elapse(7200)
    assert health(world, "x") == ("Ready Completed" if "stopTime" in times else "Ready OnAir")


@pytest.mark.parametrize("answer", ["5012", "a refusal", "a relay's error"])
@story(relayed=True, pathFailure=10_000.0)
async def test_audits_that_fail_leave_no_live_bearer_lost_and_come_to_an_end(world, answer):
    (flow,), received = await add_group(world, "x"), world.lab.request_received

    def no_updates(connection, request):
        is_audit = any(it.indication == UPDATE for it in GcsActionRequest.from_fields(request.fields).bearers)
        return connection.answer(request, 5012) if is_audit else received(connection, request)

    if answer == "5012":
        world.lab.request_received = no_updates
    elif answer == "a refusal":
        world.core.habits.add("refuses audits")
    else:
        world.middle.rejects = lambda request: request.indication == UPDATE
    cut_the_link(world)
    await elapse(150)
    assert health(world, "x") == "Reconciling PathFailure"
    cut_the_link(world, False)
    assert await time_until(lambda: health(world, "x") == "Ready OnAir") < 70
    await elapse(200)
    await promises.steady_state_is_silent(world, 4000)
    assert world.flow("x") is flow


@story(withoutFeatures=["Heartbeat"])
async def test_busy_passes_though_nothing_is_left_to_ask(world):
    world.configure_lab(busy=True)
    world.add_bearer("x")
    await elapse(0.5)
    assert health(world, "default", BMSC) == "Reconciling BmscBusy"
    world.delete("x")
    await elapse(10)
    assert health(world, "default", BMSC) == "Ready Connected"
