"""A BM-SC that gives way to another."""

import pytest

from mbms_operator.api.kinds import BMSC
from mbms_operator.diameter import base
from tests.sim import promises
from tests.sim.scenario import add_group, elapse, events, health, message, restart_operator, story, time_until

MATE = "bmsc2.epc.example.net"


@pytest.mark.parametrize("lacks", [[], ["Heartbeat"]])
@pytest.mark.parametrize("keep_state", [False, True])
@pytest.mark.parametrize("front", [None, "Relay", "Proxy"])
@story(bmsc=False, pathFailure=1e5, tmgiLifetime=600)
async def test_bearers_are_restored_at_a_bmsc_of_another_name(world, front, keep_state, lacks):
    world.configure_lab(front=front, withoutFeatures=lacks)
    world.add_bmsc(timers={"pathFailure": "2m"})
    flows = await add_group(world, "x", "y")
    world.middle.restart_bmsc(host=MATE, keep_state=keep_state)
    world.edit("x", area={"serviceAreas": [7]})
    assert 120 < await time_until(lambda: world.status("default", BMSC)["host"] == MATE) < 140
    await elapse(15)
    assert ([health(world, name) for name in "xy"], "BmscReplaced" in events(world, "default")) == (
        ["Ready OnAir"] * 2,
        True,
    )
    promises.status_is_true(world)
    assert (world.flow("y") is flows[1]) == keep_state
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


def add_mate(world, *, shares_state=False, **settings):
    """The relay loses the first BM-SC, and has another of the realm."""
    mate = world.carriers["default"].add_mate(MATE, **settings)
    if shares_state:
        mate.core.leases, mate.core.clients = world.core.leases, world.core.clients
    world.middle.unreachable.add(world.lab)
    return mate


@pytest.mark.parametrize("shares_state", [False, True])
@story(front="Relay", pathFailure=1e5, heartbeat=1e5)
async def test_a_former_bmsc_that_returns_is_cleared_unless_it_shares_its_successors_state(world, shares_state):
    await add_group(world, "x")
    mate = add_mate(world, shares_state=shares_state)
    await elapse(200)
    (flow,) = mate.core.flows()
    assert (world.status("x")["tmgi"], len(world.core.flows())) == (flow.lease.tmgi, 1)
    await restart_operator(world)
    world.middle.unreachable.clear()
    await elapse(70)
    assert (world.core.flows(), mate.core.flows()) == ([flow] if shares_state else [], [flow])
    world.middle.sent.clear()
    await elapse(200)
    assert {fields[base.DESTINATION_HOST] for fields in world.middle.sent} == {MATE}


@story(front="Relay", pathFailure=1e5)
async def test_no_other_host_takes_over_while_the_crd_would_prune_the_record_of_the_former_one(world):
    await add_group(world, "x")
    world.pods[0].controller.crds_changed({"bmscs.mbms-operator.dev": ["status.state.formerHost"]})
    mate = add_mate(world)
    await elapse(400)
    assert (mate.requests["allocate"], world.reason("default", BMSC, "CrdsCurrent")) == (0, "CrdsOutdated")
    world.pods[0].controller.crds_changed({})
    await elapse(100)
    assert (world.status("default", BMSC)["host"], world.reason("default", BMSC, "CrdsCurrent")) == (MATE, None)


@story(front="Relay", pathFailure=1e5, heartbeat=1e5)
async def test_our_own_bmsc_is_kept_if_it_returns_just_as_another_answers(world):
    (flow,) = await add_group(world, "x")
    mate = add_mate(world)
    await time_until(lambda: mate.requests["heartbeat"])
    world.middle.unreachable.clear()
    await elapse(60)
    assert (world.flow("x"), world.status("default", BMSC)["restarts"]) == (flow, 0)


@pytest.mark.parametrize("refusal", [{"allowedHosts": []}, {"tmgiQuota": 0}])
@story(front="Relay", pathFailure=1e5)
async def test_a_host_that_grants_us_nothing_does_not_take_over(world, refusal):
    (flow,) = await add_group(world, "x")
    mate = add_mate(world, **refusal)
    await elapse(400)
    world.middle.unreachable.clear()
    await elapse(400)
    assert mate.requests["allocate"] > 0
    assert (world.flow("x"), health(world, "x"), "BmscReplaced" in events(world, "default")) == (
        flow,
        "Ready OnAir",
        False,
    )


@story(front="Relay", pathFailure=1e5, tmgiQuota=1)
async def test_a_mate_that_counts_our_tmgis_against_our_quota_takes_over_with_them(world):
    (flow,) = await add_group(world, "x")
    add_mate(world, shares_state=True)
    await elapse(200)
    assert (world.status("default", BMSC)["host"], world.flow("x"), health(world, "x")) == (MATE, flow, "Ready OnAir")


@story(bmsc=False, front="Relay")
async def test_a_first_host_that_does_not_authorise_us_is_left_for_one_that_does(world):
    add_mate(world, allowedHosts=[])
    world.add_bmsc()
    world.add_bearer("x")
    await elapse(20)
    assert (world.status("default", BMSC)["host"], health(world, "x")) == (MATE, "Reconciling AuthorizationRejected")
    world.middle.unreachable.clear()
    assert await time_until(lambda: world.flow("x")) < 35
    assert "formerHost" not in world.status("default", BMSC)["state"]


@pytest.mark.parametrize("trouble", [{"releaseAllError": 5012}, {"allowedHosts": []}])
@story(front="Relay", pathFailure=1e5)
async def test_a_former_bmsc_is_asked_until_it_says_that_all_is_released_and_a_deletion_waits(world, trouble):
    world.add_bearer("x")
    await elapse(5)
    add_mate(world)
    await elapse(200)
    world.carriers["default"].configure([world.lab], **trouble)
    world.middle.unreachable.clear()
    world.delete("x")
    world.delete("default", BMSC)
    await elapse(100)
    assert (len(world.core.flows()), "the former BM-SC bmsc.epc" in message(world, "default", BMSC)) == (1, True)
    world.configure_lab(releaseAllError=None, allowedHosts=None)
    await elapse(40)
    assert (world.core.flows(), world.store.get(BMSC, "default")) == ([], None)
