"""These tests check single claims of docs/conformance.md, on the wire or in status, that no longer story shows."""

from itertools import pairwise

import pytest

from mbms_operator.api.kinds import BMSC, POOL
from mbms_operator.diameter import base
from mbms_operator.diameter.connection import Connection
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest, read_features
from mbms_operator.mb2.values import ALL_FEATURES
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.scenario import (
    ONLY_DUE_RENEWALS,
    START,
    UPDATE,
    actions,
    add_group,
    bearer_requests,
    elapse,
    event_messages,
    fail_next,
    health,
    in_seconds,
    indications,
    restart_operator,
    scenario,
    story,
    time_until,
)
from tests.sim.test_agents import FIRST, SECOND, TWO_PEERS
from tests.sim.test_bearers import ROHC

HOST = "bmsc.epc.example.net"


async def on_air(world, name="x", **spec):
    world.add_bearer(name, **spec)
    await elapse(2)
    assert health(world, name) == "Ready OnAir"
    return world.flow(name)


def note_times(world, matches):
    """Return a list that gets the time of each matching GAR from now on."""
    times = []
    world.middle.intercept = lambda fields: (
        times.append(clock.now()) if matches(GcsActionRequest.from_fields(fields)) else None
    )
    return times


def starts(world):
    """Return the AVPs of each bearer request that was a START."""
    groups = (group for fields in world.middle.sent for group in fields.get(avps.BEARER_REQUEST, ()))
    return [group for group in groups if group[avps.INDICATION] == START]


@scenario(reuseIdentifiers=True)
async def test_status_tells_two_grants_of_one_tmgi_and_flow_apart(world):
    shown = []
    for name in ("x", "y"):
        await on_air(world, name)
        status, (flow,) = world.status(name), world.core.flows()
        assert (status["tmgi"], status["flowId"]) == (flow.lease.tmgi, flow.id)
        shown.append((status["tmgi"], status["flowId"], status["state"]["grant"]))
        world.delete(name)
        await elapse(30)
    first, second = shown
    assert (first[:2], first[2] < second[2]) == (second[:2], True)


@scenario()
async def test_a_release_lists_its_tmgi_and_a_new_leader_releases_nothing(world):
    kept, ended = await on_air(world, "kept"), await on_air(world, "ended")
    world.middle.sent.clear()
    world.delete("ended")
    await elapse(2)
    await restart_operator(world)
    releases = [action for action in actions(world) if action.procedure == "release"]
    assert (releases, world.core.flows()) == ([GcsActionRequest(release=(ended.lease.tmgi,))], [kept])


@story(ONLY_DUE_RENEWALS, tmgiLifetime=1600)
async def test_a_longer_lifetime_in_a_starts_answer_is_no_renewal(world):
    world.add_bearer("x", active=False)
    await elapse(400)
    (lease,) = world.core.leases.values()
    lease.expires_at += 10_000
    world.edit("x", active=True)
    assert await time_until(lambda: world.lab.requests["renew"]) <= 400
    assert health(world, "x") == "Ready OnAir"


@scenario()
async def test_a_termination_is_answered_and_its_cause_is_in_an_event(world):
    flow, answers = await on_air(world), []
    request = Connection.request

    def note_answer(connection, command, fields, timeout, on_answer, *more, **options):
        if fields.get(avps.EVENT_NOTIFICATION):
            on_answer = answers.append
        request(connection, command, fields, timeout, on_answer, *more, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Connection, "request", note_answer)
        world.terminate(flow, 4)
        await elapse(2)
    assert [answer.fields[base.RESULT_CODE] for answer in answers] == [2001]
    (said,) = event_messages(world, "BearerTerminated")
    assert "a user-plane failure at the MBMS gateway" in said


@pytest.mark.parametrize("configured", [HOST, None])
@scenario(bmsc=False, front="Relay")
async def test_a_gar_names_the_configured_host_or_else_the_one_that_served_first(world, configured):
    world.add_bmsc(destination={"host": configured} if configured else {})
    await on_air(world)
    first, *later = (fields.get(base.DESTINATION_HOST) for fields in world.middle.sent)
    assert (first, set(later)) == (configured, {HOST})


@story(ONLY_DUE_RENEWALS, pathFailure=1e5)
async def test_the_pause_for_a_busy_bmsc_grows_from_one_second_to_thirty(world):
    await on_air(world)
    world.configure_lab(busy=True)
    times = note_times(world, lambda action: action.bearers)
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(600)
    pauses = [later - earlier for earlier, later in pairwise(times)]
    # Jitter takes up to a quarter off each pause, and each try adds a round trip.
    assert (0.75 <= pauses[0] <= 1.1, 22.5 <= max(pauses) <= 30.1) == (True, True), pauses


@scenario(front="Relay")
async def test_a_higher_restart_counter_tells_of_a_restart(world):
    await on_air(world)
    world.core.restart_counter += 1  # Origin-State-Id stays as it was.
    await elapse(10)
    assert world.status("default", BMSC)["restarts"] == 1


@story(heartbeat=1e4, pathFailure=1e5)
async def test_the_routine_renewal_puts_no_heartbeat_off(world):
    await on_air(world)
    await elapse(10)
    world.edit("x", area={"serviceAreas": [2]})  # The next renewal now comes within the silence.
    await elapse(1)
    world.middle.sent.clear()
    await elapse(95)
    assert [action.procedure for action in actions(world)] == ["renew", "heartbeat"] * 3


@scenario()
async def test_an_unreadable_answer_is_an_unknown_outcome_at_once(world):
    flow = await on_air(world)
    (pipe,) = world.middle.pipes.values()
    deliver = pipe.deliver

    def spoil(frame):
        message = avps.MB2C.decode(frame)
        if avps.BEARER_RESPONSE in message.fields:
            pipe.deliver = deliver
            frame = message.header.pack(frame[20:] + base.RESULT_CODE.encode(5012))
        deliver(frame)

    pipe.deliver = spoil
    world.middle.sent.clear()
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(1)  # The request's own timer has not run out yet.
    assert (indications(world), world.flow("x")) == ([UPDATE, UPDATE], flow)


@story(TWO_PEERS, front="Relay")
async def test_a_redirect_to_a_host_that_is_no_peer_is_not_followed_through_another(world):
    await on_air(world)
    await elapse(60)
    pipe = world.middle.pipes[FIRST]

    def redirect(frame):
        request = avps.MB2C.decode(frame)
        if avps.BEARER_REQUEST not in request.fields:
            return write(frame)
        fields = {base.ORIGIN_HOST: "relay.example.net", base.ORIGIN_REALM: "example.net", base.RESULT_CODE: 3006}
        fields[base.REDIRECT_HOST] = ["aaa://stranger.example.net"]
        redirected.append(request.fields[base.SESSION_ID])
        return pipe.deliver(request.header.answering(error=True).pack(base.ERROR_ANSWER.encode(fields)))

    write, pipe.write, redirected = pipe.write, redirect, []
    entries = world.pods[0].controller.supervisors["default"].runner.link.peer_table
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(1)
    # Only a peer whose redirect was refused is avoided afterwards.
    assert (len(redirected), [entry.avoided_until > clock.now() for entry in entries]) == (1, [True, False])
    assert len(world.middle.dials) == 2


@story(TWO_PEERS, front="Relay")
async def test_a_new_request_goes_through_the_next_peer_while_the_first_is_away(world):
    await on_air(world)
    await elapse(60)
    world.middle.down = True
    world.middle.drop(FIRST)
    await elapse(5)
    await on_air(world, "y")
    assert list(world.middle.pipes) == [SECOND]


@scenario()
async def test_every_gar_has_a_session_of_its_own_without_state_and_lists_our_features(world):
    await on_air(world)
    world.delete("x")
    await elapse(20)
    sent = world.middle.sent
    assert {action.procedure for action in actions(world)} >= {"allocate", "bearer", "release", "heartbeat"}
    assert len({fields[base.SESSION_ID] for fields in sent}) == len(sent)
    assert {(fields[base.AUTH_SESSION_STATE], read_features(fields)) for fields in sent} == {(1, ALL_FEATURES)}


@scenario(advertisedAddresses=["192.0.2.1"], radioFrequencies=[6300, 6400])
async def test_status_shows_the_address_the_port_and_the_frequencies_of_the_answer(world):
    flow, status = await on_air(world), world.status("x")
    assert status["userPlane"] == {"address": "192.0.2.1", "port": flow.port}
    assert status["radioFrequencies"] == [6300, 6400]


@scenario()
async def test_each_request_of_a_gar_gets_the_response_in_its_position(world):
    await add_group(world, *"abcdef")
    world.middle.sent.clear()
    world.middle.restart_bmsc()
    await elapse(5)
    assert max(len(action.bearers) for action in actions(world)) > 1
    assert [world.flow(name).area.service_areas for name in "abcdef"] == [(area,) for area in range(1, 7)]


@scenario()
async def test_a_missing_response_makes_the_outcome_unknown(world):
    flow = await on_air(world)
    world.middle.sent.clear()
    fail_next(world, UPDATE, "answer short")
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(1)
    assert (indications(world), world.flow("x")) == ([UPDATE, UPDATE], flow)


@scenario()
async def test_a_start_time_is_sent_only_while_it_lies_in_the_future(world):
    for name, seconds in (("past", -60), ("future", 60)):
        world.add_bearer(name, startTime=in_seconds(seconds))
        await elapse(1)
    assert [request.start_time for request in bearer_requests(world)] == [None, pytest.approx(clock.wall() + 59, abs=1)]


@scenario()
async def test_a_renewal_that_says_unknown_ends_its_tmgi(world):
    flow = await on_air(world)
    world.core.release(flow.lease.client, flow.lease.tmgi)
    await elapse(7)  # The routine renewal is the only sign of the loss.
    assert (health(world, "x"), world.flow("x") in (None, flow)) == ("Ready OnAir", False)


@story(ONLY_DUE_RENEWALS)
async def test_one_notification_ends_several_tmgis(world):
    world.add_pool("p", 3)
    await elapse(100)
    expired = set(world.core.leases)
    for lease in list(world.core.leases.values()):
        world.core.expire(lease)
    world.lab.flush()
    world.middle.sent.clear()
    await elapse(2)
    assert (len(world.core.leases), expired & world.core.leases.keys()) == (3, set())
    assert sum(action.allocate for action in actions(world)[:2]) == 3
    promises.status_is_true(world)


@pytest.mark.parametrize(("security", "sent"), [("None", None), ("Requested", 1), ("Required", 1)])
@scenario(security="OnRequest")
async def test_a_start_asks_for_security_if_the_bearer_requests_or_requires_it(world, security, sent):
    flow = await on_air(world, userPlane={"security": security})
    assert [start.get(avps.MB2U_SECURITY) for start in starts(world)] == [sent]
    assert (flow.secured, world.status("x")["userPlane"].get("security")) == (bool(sent), sent and "DTLS")


@scenario()
async def test_a_start_carries_every_value_of_a_local_user_plane(world):
    addresses = {"multicastAddresses": ["233.252.0.9"], "sourceAddresses": ["192.0.2.8"]}
    await on_air(world, userPlane={"local": addresses | {"address": "192.0.2.9", "port": 4000, "tunnelId": 7}})
    (start,) = starts(world)
    assert start[avps.LOCAL_MB2U] == {avps.BMSC_ADDRESS: ["192.0.2.9"], avps.BMSC_PORT: 4000}
    assert start[avps.LOCAL_M1] == {
        avps.ENB_MULTICAST_IPV4: "233.252.0.9",
        avps.GW_SOURCE_IPV4: "192.0.2.8",
        avps.COMMON_TUNNEL_ID: 7,
    }


@scenario()
async def test_a_start_carries_fec_and_rohc_and_an_update_changes_rohc(world):
    flow = await on_air(world, userPlane={"fec": {"sdp": "v=0\r\n"}, "rohc": ROHC})
    world.edit("x", userPlane={"rohc": {"maxCid": 7}})
    await elapse(1)
    start, update = bearer_requests(world)
    assert (start.fec, start.rohc.max_cid) == (b"v=0\r\n", 15)
    assert (update.indication, update.rohc.max_cid, world.flow("x")) == (UPDATE, 7, flow)


@scenario(bmsc={"drmp": {"dscp": [{"drmp": 2, "dscp": 46}]}})
async def test_a_gar_gets_the_dscp_that_is_configured_for_its_drmp(world):
    marks, request = [], Connection.request

    def note_mark(connection, command, fields, timeout, on_answer, dscp=0, **options):
        if fields.get(avps.BEARER_REQUEST):
            marks.append((fields[base.DRMP], dscp))
        request(connection, command, fields, timeout, on_answer, dscp, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Connection, "request", note_mark)
        await on_air(world, "x", priority=3)
        await on_air(world, "y", priority=9)
    assert marks == [(2, 46), (8, 0)]


@scenario(bmsc={"limits": {"requestsInFlight": 1, "bearersPerRequest": 1}})
async def test_a_waiting_request_is_overtaken_by_a_more_urgent_one(world):
    priorities = {"first": 9, "routine": 12, "idle": 14, "urgent": 2}
    for name, priority in priorities.items():
        await on_air(world, name, priority=priority)
    world.configure_lab(answerDelay=1.0)
    world.middle.sent.clear()
    for name in priorities:
        world.edit(name, area={"serviceAreas": [2]})
        await elapse(0.2)
    await elapse(5)
    assert [fields[base.DRMP] for fields in world.middle.sent if avps.BEARER_REQUEST in fields] == [8, 1, 11, 13]


@pytest.mark.parametrize(("percent", "chosen"), [(79, FIRST), (80, SECOND)])
@story(TWO_PEERS, front="Relay")
async def test_a_peer_is_passed_over_from_a_load_of_80_percent(world, percent, chosen):
    await on_air(world)
    await elapse(60)
    peers = world.pods[0].controller.supervisors["default"].runner.link.peer_table
    next(iter(peers)).note_load(percent)
    assert peers.choose().endpoint.address.port == chosen


@scenario()
async def test_one_operator_serves_several_bmscs(world):
    world.add_carrier("other")
    await on_air(world)
    world.add_bearer("y", bmscRef={"name": "other"})
    await elapse(5)
    assert [len(carrier.core.flows()) for carrier in world.carriers.values()] == [1, 1]


@scenario()
async def test_a_pool_releases_its_tmgis_when_it_shrinks_and_when_it_goes(world):
    world.add_pool("p", 3)
    await elapse(2)
    world.edit("p", POOL, size=2)
    await elapse(2)
    assert len(world.core.leases) == 2
    world.delete("p", POOL)
    await elapse(2)
    assert world.core.leases == {}


@story(ONLY_DUE_RENEWALS, tmgiLifetime=32, answerDelay=4.0)
async def test_a_tmgi_is_renewed_half_a_lifetime_after_it_was_asked_for(world):
    await elapse(10)
    times = note_times(world, lambda action: action.allocate or action.renew)
    world.add_pool("p", 1)
    await elapse(100)
    # The time of a renewal is rounded down to a sixteenth of the lifetime.
    assert {14 <= round(later - earlier, 1) <= 16 for earlier, later in pairwise(times)} == {True}
