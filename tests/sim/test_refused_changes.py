"""What stays on air when a change is refused, and when it is tried again."""

import pytest

from mbms_operator.api.kinds import BEARER
from tests.sim import promises
from tests.sim.scenario import START, STOP, bearer_requests, elapse, health, in_seconds, indications, story, time_until

REQUIRED = {"userPlane": {"security": "Required"}}


async def on_air(world, **spec):
    world.add_bearer("x", **spec)
    await elapse(2)
    bearer_requests(world)
    return world.flow("x")


@pytest.mark.parametrize(
    "also", [{}, {"area": {"serviceAreas": [99]}}, {"qos": {"qci": 1}}, {"qos": {"arp": {"priority": 1}}}]
)
@story({"namespaceLimits": [{"highestPriority": 2}]}, security="Never", serviceAreas=[1], qcis=[65])
async def test_a_bearer_that_requires_security_never_falls_back_to_the_clear(world, also):
    await on_air(world)
    shown = []
    world.store.listeners.append(
        lambda kind, body, _: (
            kind is BEARER
            and body["status"]["observedGeneration"] == 2
            and shown.append(body["status"].get("userPlane"))
        )
    )
    world.edit("x", **REQUIRED, **also)
    await elapse(100)
    assert (world.core.flows(), health(world, "x").split()[0]) == ([], "Stalled")
    world.middle.restart_bmsc()
    await elapse(100)
    assert (world.core.flows(), set(shown)) == ([], {None})


@story(qcis=[65])
async def test_previous_values_come_back_with_the_security_that_was_asked_for(world):
    await on_air(world)
    world.edit("x", **REQUIRED, qos={"qci": 1})
    await elapse(5)
    assert (health(world, "x"), world.flow("x").qos.qci, world.flow("x").secured) == ("Stalled QosRejected", 65, True)


@story()
async def test_a_suspended_bearer_hides_an_unprotected_port_and_gets_it_back(world):
    flow = await on_air(world)
    world.edit("x", **REQUIRED, suspend=True)
    await elapse(2)
    assert "userPlane" not in world.status("x")
    world.pods[0].terminate()
    world.start_pod()
    await elapse(5)
    world.edit("x", userPlane=None, suspend=None)
    await elapse(2)
    assert (world.flow("x"), world.status("x")["userPlane"]["port"]) == (flow, flow.port)


@pytest.mark.parametrize("change", [{"startTime": 30 * 86400}, {"startTime": 3000, "qos": {"qci": 1}}])
@story(qcis=[65])
async def test_previous_values_do_not_go_on_air_before_a_new_start_time(world, change):
    await on_air(world)
    world.edit("x", **change | {"startTime": in_seconds(change["startTime"])})
    await elapse(100)
    assert (health(world, "x").split()[0], [flow for flow in world.core.flows() if flow.active]) == ("Stalled", [])


@pytest.mark.parametrize("end", ["kill", "terminate"])
@pytest.mark.parametrize("after", [5, 4200])
@story(areaCapacity=100_000)
async def test_restarts_of_the_operator_do_not_cut_a_bearer_whose_change_was_refused(world, end, after):
    await on_air(world)
    world.edit("x", qos={"guaranteedBitrate": 128_000})
    await elapse(after)
    flow, _ = world.flow("x"), bearer_requests(world)
    for _ in range(3):
        getattr(world.pods[-1], end)()
        world.start_pod()
        await elapse(300)
    assert (world.flow("x"), health(world, "x"), STOP in indications(world)) == (
        flow,
        "Reconciling ResourcesExceeded",
        False,
    )


@pytest.mark.parametrize(("nudge", "seconds"), [(None, range(3000, 3700)), ("retry", range(2)), ("loss", range(2))])
@story(areaCapacity=100_000)
async def test_a_refused_replacement_is_tried_again_hourly_on_a_retry_and_when_that_costs_nothing(
    world, nudge, seconds
):
    await on_air(world)
    world.edit("x", qos={"guaranteedBitrate": 128_000})
    await elapse(100)
    world.configure_lab(areaCapacity=None)
    if nudge:
        world.retry(world.store.get(BEARER, "x")) if nudge == "retry" else world.terminate(world.flow("x"))
    assert int(await time_until(lambda: health(world, "x") == "Ready OnAir")) in seconds
    promises.status_is_true(world)


@pytest.mark.parametrize(("first", "then"), [(128_000, 64_000), (64_000, 128_000)])
@story(areaCapacity=200_000)
async def test_a_bearer_that_is_off_air_tries_its_spec_within_a_minute(world, first, then):
    flow = await on_air(world, qos={"guaranteedBitrate": first})
    world.configure_lab(areaCapacity=0)
    world.terminate(flow)
    await elapse(30)
    world.edit("x", qos={"guaranteedBitrate": then})
    await elapse(600)
    tried = {it.qos.guaranteed_bitrate for it in bearer_requests(world)[-8:] if it.indication == START}
    assert tried == {then, min(first, then)}
    world.configure_lab(areaCapacity=then)
    assert await time_until(lambda: health(world, "x") == "Ready OnAir") <= 60


@story()
async def test_a_replacement_is_not_blamed_for_a_refusal_that_the_previous_values_met_too(world):
    await on_air(world)
    starts = []

    def deny_from_the_stop_until_the_previous_values_are_next(action, _):
        for request in action.bearers:
            if request.indication == STOP and not starts:
                world.configure_lab(allowedHosts=[])
            elif request.indication == START:
                starts.append(request.qos.qci)
            if starts == [1, 65, 1]:
                world.configure_lab(allowedHosts=None)

    world.core.watchers.append(deny_from_the_stop_until_the_previous_values_are_next)
    world.edit("x", qos={"qci": 1})
    await elapse(60)
    assert starts[:4] == [1, 65, 1, 65]
    assert (health(world, "x"), world.flow("x").qos.qci) == ("Ready OnAir", 1)
