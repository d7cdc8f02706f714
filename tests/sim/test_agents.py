"""Relays and proxies in the way, peers that leave, and messages that are not quite right."""

from itertools import pairwise

import pytest

from mbms_operator.api.kinds import BMSC
from mbms_operator.diameter import base
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import BearerEventNotification, GcsActionRequest
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.scenario import (
    DEFAULT_TIMERS,
    ONLY_DUE_RENEWALS,
    actions,
    add_group,
    elapse,
    events,
    health,
    message,
    restart_operator,
    story,
    time_until,
)

FIRST, SECOND = 3868, 3869
TWO_PEERS = {"peers": [{"address": "127.0.0.1", "port": port, "transport": "TCP"} for port in (FIRST, SECOND)]}


async def on_air(world, name="x"):
    world.add_bearer(name)
    await time_until(lambda: world.flow(name))
    await elapse(2)
    return world.flow(name)


@pytest.mark.parametrize("code", [3002, 3003, 3004, 5012])
@pytest.mark.parametrize("front", ["Relay", "Proxy"])
@story(bmsc=False, pathFailure=1e5)
async def test_an_agent_that_has_lost_the_bmsc_is_a_path_failure_and_a_gap(world, front, code):
    world.configure_lab(front=front)
    world.add_bmsc(timers=DEFAULT_TIMERS)
    flow = await on_air(world)
    world.configure_lab(frontError=code)
    world.terminate(flow)
    await elapse(200)
    assert (health(world, "x"), world.reason("default", BMSC) != "Connected") == ("Reconciling PathFailure", True)
    world.configure_lab(frontError=None)
    await elapse(40)
    assert (health(world, "x"), world.flow("x").lease, world.flow("x") is flow) == ("Ready OnAir", flow.lease, False)


@story(front="Proxy", pathFailure=1e5)
async def test_an_agent_that_stays_busy_is_a_path_failure_though_requests_never_cease(world):
    await on_air(world)
    world.configure_lab(frontError=3004)
    world.add_pool("p", 1)
    world.delete("x")
    await elapse(300)
    assert world.status("default", BMSC)["state"].get("pathLost")


@story(front="Proxy", frontError=5012)
async def test_a_proxys_error_does_not_make_it_our_bmsc_or_stand_for_the_first_release(world):
    world.carriers["default"].carry_out(allocate=3)
    world.add_bearer("x")
    await elapse(5)
    assert (world.status("default", BMSC).get("host"), world.reason("default", BMSC) != "Connected") == (None, True)
    world.configure_lab(frontError=None)
    await elapse(45)
    assert (world.status("default", BMSC)["host"], health(world, "x")) == ("bmsc.epc.example.net", "Ready OnAir")
    assert len(world.core.leases) == 1


@story(front="Proxy", frontError=5012)
async def test_a_proxy_that_an_earlier_release_stored_as_the_host_is_forgotten(world):
    world.pods[0].kill()
    bmsc = world.store.get(BMSC, "default")
    world.store.save(BMSC, bmsc | {"status": bmsc["status"] | {"host": "agent.epc.example.net"}})
    world.configure_lab(frontError=None)
    world.add_bearer("x")
    await restart_operator(world)
    assert await time_until(lambda: world.flow("x")) < 40


@story(ONLY_DUE_RENEWALS, front="Proxy", pathFailure=1e5)
async def test_heartbeats_follow_silence_and_two_misses_mean_that_the_path_is_down(world):
    await on_air(world)
    beats = []
    world.middle.intercept = lambda fields: (
        beats.append(clock.now()) if GcsActionRequest.from_fields(fields) == GcsActionRequest() else None
    )
    for area in range(2, 8):
        world.edit("x", area={"serviceAreas": [area]})
        await elapse(20)
    assert beats == []
    await elapse(80)
    assert [round(later - earlier) for earlier, later in pairwise(beats)] == [30, 30]
    lost = []
    world.middle.intercept = lambda _: lost.append(health(world, "default", BMSC)) or "lost"
    await time_until(lambda: len(lost) == 2)
    assert health(world, "default", BMSC) == "Ready Connected"
    await elapse(6)
    assert health(world, "default", BMSC) == "Reconciling BmscUnreachable"


@pytest.mark.parametrize("lacks", [[], ["Heartbeat"]])
@story(TWO_PEERS, front="Relay", reopen=62.0)
async def test_a_peer_is_used_again_only_once_a_harmless_request_got_through_it(world, lacks):
    world.configure_lab(withoutFeatures=lacks)
    (flow,) = await add_group(world, "x")
    await elapse(60)
    world.middle.drop(FIRST)
    for area in range(2, 12):
        await elapse(5)
        world.add_bearer(f"b{area}", [area], pool="p", tmgiGroup="g")
        assert await time_until(lambda: world.flow(f"b{area}")) <= 1  # noqa: B023
    assert {action.procedure for action in world.middle.discarded} == {"renew" if lacks else "heartbeat"}
    assert "silent" in world.status("default", BMSC)["peers"][0]["message"]
    await elapse(25)
    world.middle.pipes[SECOND].discards_until = clock.now() + 1000
    world.add_bearer("last", [20])
    assert (await time_until(lambda: world.flow("last")) <= 1, world.flow("x")) == (True, flow)
    assert "message" not in world.status("default", BMSC)["peers"][0]


@pytest.mark.parametrize("lacks", [[], ["Heartbeat"]])
@story(reopen=62.0, pathFailure=1e5)
async def test_a_new_pod_risks_no_request_on_a_peer_that_discards(world, lacks):
    world.configure_lab(withoutFeatures=lacks)
    (flow,) = await add_group(world, "x")
    await restart_operator(world)
    world.add_bearer("y", [2], pool="p", tmgiGroup="g")
    assert 50 < await time_until(lambda: world.flow("y")) < 70
    assert (world.flow("x"), any(action.bearers for action in world.middle.discarded)) == (flow, False)


@story(TWO_PEERS, front="Relay", reopen=62.0)
async def test_a_notification_that_a_returning_peer_discarded_is_found_by_an_audit(world):
    flow = await on_air(world)
    world.middle.drop(SECOND)
    await elapse(30)
    world.core.stop(flow)
    assert await time_until(lambda: world.flow("x")) < 45


@pytest.mark.parametrize("delay", [0.0, 3.0])
@story()
async def test_an_answer_that_is_behind_a_dpr_is_awaited(world, delay):
    (flow,) = await add_group(world, "x")
    world.configure_lab(answerDelay=delay)

    def leave(fields):
        if avps.BEARER_REQUEST in fields:
            world.middle.intercept = None
            world.middle.disconnect(DisconnectCause.REBOOTING)

    world.middle.intercept = leave
    world.add_bearer("y", [2], pool="p", tmgiGroup="g")
    await elapse(60)
    assert (world.flow("x"), world.flow("y").lease, len(world.middle.dials)) == (flow, flow.lease, 2)


@story(TWO_PEERS, front="Relay")
async def test_a_peer_that_is_taken_out_of_the_spec_may_still_answer(world):
    (flow,) = await add_group(world, "x")
    world.configure_lab(answerDelay=3.0)
    world.add_bearer("y", [2], pool="p", tmgiGroup="g")
    await elapse(1)
    world.edit("default", BMSC, peers=TWO_PEERS["peers"][1:])
    await elapse(60)
    assert (world.flow("x"), world.flow("y").lease, list(world.middle.pipes)) == (flow, flow.lease, [SECOND])


@pytest.mark.parametrize(("cause", "pause"), list(zip(DisconnectCause, (1, 30, 60), strict=True)))
@story()
async def test_each_cause_of_a_dpr_has_its_own_pause(world, cause, pause):
    flow = await on_air(world)
    world.middle.disconnect(cause)
    began = clock.now()
    await elapse(0.5)
    assert cause.name in message(world, "default", BMSC)
    await elapse(100)
    assert (world.middle.dials[1:], world.flow("x")) == ([pytest.approx(began + pause, abs=0.3)], flow)


@story(tmgiLifetime=30)
async def test_a_tmgi_that_is_about_to_expire_ends_that_pause(world):
    flow = await on_air(world)
    world.middle.disconnect(DisconnectCause.DO_NOT_WANT_TO_TALK_TO_YOU)
    await elapse(100)
    assert (world.middle.dials[1] > 15, world.flow("x")) == (True, flow)


ODDITIES = [{"notifyAs": "blade2.epc.example.net"}, {"notifyWithUnknownAvp": True}]


@pytest.mark.parametrize("event", ["terminate", "expire"])
@pytest.mark.parametrize("oddity", ODDITIES)
@story()
async def test_a_refused_notification_is_shown_and_what_it_names_is_audited(world, oddity, event):
    flow, other = await on_air(world), await on_air(world, "other")
    world.configure_lab(**oddity)
    world.terminate(flow) if event == "terminate" else world.expire(flow.lease.tmgi)
    await elapse(5)
    assert (health(world, "x"), world.flow("x") in (None, flow), world.flow("other")) == ("Ready OnAir", False, other)
    assert "NotificationRefused" in events(world, "default")
    assert other.lease.tmgi not in {it.tmgi for action in actions(world) for it in action.bearers if it.flow_id}


@pytest.mark.parametrize("oddity", ODDITIES)
@story()
async def test_a_flood_of_refused_notifications_ends_nothing_and_causes_few_audits(world, oddity):
    flow = await on_air(world)
    world.configure_lab(**oddity)
    for _ in range(3000):
        flow.lease.client.notices.append(BearerEventNotification(flow.lease.tmgi, flow.id, 1))
        world.lab.flush()
        await elapse(0.1)
    assert (world.flow("x"), 5 < world.lab.requests["update"] <= 15) == (flow, True)
    world.terminate(flow)
    assert await time_until(lambda: world.flow("x")) <= 31


@story(answerDelay=3.0, notifyAs="blade2.epc.example.net")
async def test_a_refused_notification_that_overtakes_the_start_is_not_forgotten(world):
    world.add_bearer("x")
    await time_until(world.core.flows)
    world.terminate(*world.core.flows())
    await elapse(30)
    assert world.flow("x")


@story(omitFeatureVendor=True)
async def test_an_answer_with_a_harmless_flaw_is_used_and_the_flaw_shown_once(world):
    await on_air(world)
    await elapse(4000)
    assert (health(world, "x"), len(world.status("default", BMSC)["features"])) == ("Ready OnAir", 6)
    (event,) = (it for it in world.store.events if it["reason"] == "AnswerFlawed")
    assert "Vendor-Id is missing in Supported-Features" in event["message"]


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (5011, "Experimental-Result 10415/5011 (DIAMETER_ERROR_FEATURE_UNSUPPORTED)"),
        (5003, "Experimental-Result 10415/5003"),
    ],
)
@story()
async def test_an_experimental_result_is_not_taken_for_the_base_protocols(world, code, said):
    received = world.lab.request_received

    def refuse(connection, request):
        if avps.BEARER_REQUEST not in request.fields:
            return received(connection, request)
        result = {base.EXPERIMENTAL_RESULT: {base.VENDOR_ID: 10415, base.EXPERIMENTAL_RESULT_CODE: code}}
        fields = world.lab.node.origin() | {base.SESSION_ID: request.fields[base.SESSION_ID]} | result
        return connection.transport.write(
            request.header.answering(error=False).pack(avps.GCS_ACTION.answer.encode(fields))
        )

    world.lab.request_received = refuse
    world.add_bearer("x")
    await elapse(5)
    assert (said in message(world, "x"), health(world, "x")) == (True, "Reconciling RequestRejected")
    assert health(world, "default", BMSC) == "Ready Connected"


@story()
async def test_rohc_goes_with_a_max_cid(world):
    flows = [{"descriptions": ["permit out 17 from any to 233.252.0.1 5004"]}]
    world.add_bearer("x", userPlane={"rohc": {"flows": flows}})
    world.add_bearer("y", userPlane={"rohc": {"flows": flows, "maxCid": 0}})
    await elapse(5)
    assert [world.flow(name).request.rohc.max_cid for name in "xy"] == [15, 0]
    await restart_operator(world)
    await elapse(5)
    await promises.steady_state_is_silent(world, 100)
