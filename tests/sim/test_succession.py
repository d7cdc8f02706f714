"""Signs of a restart that may be wrong, and a BM-SC that gives way to another."""

import pytest

from mbms_operator.api.kinds import BMSC
from mbms_operator.diameter import base
from mbms_operator.mb2.messages import Action
from tests.sim import promises
from tests.sim.carrier import Carrier
from tests.sim.scenario import actions, add_group, elapse, events, health, message, restart_operator, story, time_until

MATE = "bmsc2.epc.example.net"


@pytest.mark.parametrize("sign", ["higher counter", "lower counter", "state id"])
@story()
async def test_believing_wrongly_in_a_restart_leaves_no_orphan(world, sign):
    world.configure_lab(withoutFeatures=["Heartbeat"] if sign == "state id" else [])
    world.core.restart_counter = 9
    await add_group(world, "x", "y")
    await elapse(40)
    world.core.restart_counter = 3 if sign == "lower counter" else 9
    world.middle.restart_bmsc(keep_state=True)
    await elapse(5)
    assert (world.status("x")["lastInterruption"]["reason"], len(world.core.leases)) == ("BmscRestarted", 1)
    promises.status_is_true(world)


def upset_the_release_of_all(world, fault, times=1):
    faults = [fault] * times
    world.middle.intercept = lambda fields: (
        faults.pop()() if faults and Action.from_fields(fields).release_all else None
    )


@pytest.mark.parametrize("crashes", [False, True])
@story(front="Relay")
async def test_a_late_copy_of_that_release_holds_nobody_up_and_its_harm_is_mended(world, crashes):
    await add_group(world, "x")
    upset_the_release_of_all(world, lambda: "relay error")
    world.middle.restart_bmsc()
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
    upset_the_release_of_all(world, lambda: world.pods[0].kill() or "lost")
    world.middle.restart_bmsc(keep_state=True)
    await elapse(1)
    await restart_operator(world)
    assert len(world.core.leases) == len(world.core.flows()) == 1
    promises.status_is_true(world)


@story(front="Relay")
async def test_a_relay_that_never_passes_that_release_keeps_nobody_off_air(world):
    await add_group(world, "x")
    upset_the_release_of_all(world, lambda: "relay error", times=1000)
    world.middle.restart_bmsc()
    await elapse(20)
    assert world.flow("x")


@pytest.mark.parametrize("lacks", [[], ["Heartbeat"]])
@pytest.mark.parametrize("keep_state", [False, True])
@pytest.mark.parametrize("front", [None, "Relay", "Proxy"])
@story(bmsc=False, pathFailure=1e5, tmgiLifetime=600)
async def test_bearers_are_restored_at_a_bmsc_of_another_name(world, front, keep_state, lacks):
    world.configure_lab(front=front, withoutFeatures=lacks)
    world.add_bmsc(timers={"pathFailure": "2m"})
    await add_group(world, "x", "y")
    world.middle.restart_bmsc(host=MATE, keep_state=keep_state)
    world.edit("x", area={"serviceAreas": [7]})
    assert 120 < await time_until(lambda: world.status("default", BMSC)["host"] == MATE) < 140
    await elapse(15)
    assert ([health(world, name) for name in "xy"], "BmscReplaced" in events(world, "default")) == (
        ["Ready OnAir"] * 2,
        True,
    )
    promises.status_is_true(world)
    await restart_operator(world)
    assert (world.status("default", BMSC)["restarts"], len(world.core.leases)) == (1, 1)
    await elapse(20)
    await promises.steady_state_is_silent(world, 1000)


@pytest.mark.parametrize("why", ["pinned", "shared identity"])
@story(bmsc=False, front="Relay")
async def test_the_realm_is_not_asked_where_the_host_is_named_or_another_bmsc_has_our_origin(world, why):
    world.add_bmsc(destination={"host": "bmsc.epc.example.net"} if why == "pinned" else {})
    await add_group(world, "x")
    if why != "pinned":
        world.add_carrier("other", bmsc={})
        world.edit("other", BMSC, destination={"realm": "epc.example.net", "host": MATE})
    world.middle.restart_bmsc(host=MATE)
    world.middle.sent.clear()
    for _ in range(1000):  # Two that took each other for their own restart would never come to rest.
        await elapse(1)
        hosts = {fields.get(base.DESTINATION_HOST) for fields in world.middle.sent}
        assert hosts <= {"bmsc.epc.example.net"}
    assert hosts
    assert (health(world, "default", BMSC), "spec.destination" in message(world, "default", BMSC)) == (
        "Reconciling BmscUnreachable",
        False,
    )


def add_mate(world, *, shares_state):
    """Behind the same relay, which gives it what is not addressed to the first. Returns a switch for the first."""
    mate = Carrier("mate", world.faults, world.rng, True, host=MATE, plmn="001-02", pathFailure=1e5)
    if shares_state:
        mate.core.leases, mate.core.clients = world.core.leases, world.core.clients
    forward, first = world.middle._forward, {"is_up": False}
    mate.middle.pipes = world.middle.pipes

    def route(pipe, request, frame):
        host = request.fields.get(base.DESTINATION_HOST)
        (forward if host not in (None, MATE) and first["is_up"] else mate.middle._forward)(pipe, request, frame)

    world.middle._forward = route
    return mate, first


@pytest.mark.parametrize("shares_state", [False, True])
@story(front="Relay", pathFailure=1e5, heartbeat=1e5)
async def test_a_former_bmsc_that_returns_is_cleared_unless_it_shares_its_successors_state(world, shares_state):
    await add_group(world, "x")
    mate, first = add_mate(world, shares_state=shares_state)
    await elapse(200)
    (flow,) = mate.core.flows()
    assert (world.status("x")["tmgi"], len(world.core.flows())) == (flow.lease.tmgi, 1)
    await restart_operator(world)
    first["is_up"] = True
    await elapse(70)
    assert (world.core.flows(), mate.core.flows()) == ([flow] if shares_state else [], [flow])
    world.middle.sent.clear()
    await elapse(200)
    assert actions(world) == []


@story(front="Relay", pathFailure=1e5, heartbeat=1e5)
async def test_our_own_bmsc_is_kept_if_it_returns_just_as_another_answers(world):
    (flow,) = await add_group(world, "x")
    mate, first = add_mate(world, shares_state=False)
    await time_until(lambda: mate.lab.requests)
    first["is_up"] = True
    await elapse(60)
    assert (world.flow("x"), world.status("default", BMSC)["restarts"]) == (flow, 0)
