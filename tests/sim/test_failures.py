import pytest

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.diameter import base
from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import BearerEventNotification, BearerResponse, GcsActionRequest, TmgiAllocationResponse
from tests.sim import promises
from tests.sim.scenario import (
    START,
    STOP,
    UPDATE,
    actions,
    bearer_requests,
    elapse,
    events,
    fail_next,
    health,
    indications,
    restart_operator,
    scenario,
)
from tests.sim.world import QUARANTINE


async def one_on_air(world, **spec):
    world.add_bearer("x", **spec)
    await elapse(1)
    world.middle.sent.clear()
    return world.flow("x")


@pytest.mark.parametrize("fault", ["lost", "answer lost"])
@scenario(acceptOverlaps=True)
async def test_a_start_of_unknown_outcome_is_never_repeated(world, fault):
    fail_next(world, START, fault)
    world.add_bearer("x")
    await elapse(QUARANTINE + 2)
    first, second = bearer_requests(world)
    assert first.tmgi != second.tmgi == world.status("x")["tmgi"]
    promises.status_is_true(world)


@scenario()
async def test_a_late_answer_from_a_peer_that_lives_is_believed(world):
    world.add_bearer("x", active=False)
    await elapse(2)
    fail_next(world, START, "answer very late")
    world.edit("x", active=True)
    await elapse(QUARANTINE)
    assert (health(world, "x"), world.lab.requests["start"], len(world.core.leases)) == ("Ready OnAir", 1, 1)


@scenario()
async def test_an_update_of_unknown_outcome_is_repeated_and_its_tmgi_then_rests_across_a_crash(world):
    flow = await one_on_air(world)
    fail_next(world, UPDATE, "lost")
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(QUARANTINE + 1)
    assert (health(world, "x"), indications(world)) == ("Ready OnAir", [UPDATE, UPDATE])
    world.edit("x", area={"serviceAreas": [3]})
    await restart_operator(world)
    assert (health(world, "x"), indications(world)) == ("Reconciling Quarantined", [])
    await elapse(QUARANTINE)
    assert (world.flow("x"), flow.area.service_areas) == (flow, (3,))


@pytest.mark.parametrize(("quota", "interrupted"), [(9, False), (1, True)])
@scenario()
async def test_an_orphan_moves_its_group_new_flows_first_unless_the_quota_forbids(world, quota, interrupted):
    world.configure_lab(tmgiQuota=quota)
    world.add_pool("p", 1)
    old = await one_on_air(world, pool="p", tmgiGroup="g")
    fail_next(world, START, "answer lost")
    world.add_bearer("y", [2], pool="p", tmgiGroup="g")
    await elapse(3 * QUARANTINE)
    assert world.flow("x").lease is world.flow("y").lease is not old.lease
    assert ("lastInterruption" in world.status("x"), "TmgiReplaced" in events(world, "x")) == (interrupted, True)
    assert [action.release for action in actions(world) if action.release] == [(old.lease.tmgi,)] * 2
    promises.status_is_true(world)


@scenario(reuseIdentifiers=True)
async def test_a_late_notice_about_an_earlier_holder_ends_nothing(world):
    old = await one_on_air(world)
    world.terminate(old)
    await elapse(1)
    flow = world.flow("x")
    assert (flow.id, flow is old) == (old.id, False)
    flow.lease.client.notices.append(BearerEventNotification(flow.lease.tmgi, flow.id, 1))
    world.lab.flush()
    await elapse(5)
    assert (indications(world), world.flow("x")) == ([START, UPDATE], flow)


@pytest.mark.parametrize(("audit", "found"), [({}, False), ({"period": "20s"}, True)])
@scenario()
async def test_a_notice_lost_on_a_live_link_takes_a_periodic_audit(world, audit, found):
    world.edit("default", BMSC, audit=audit)
    world.core.stop(await one_on_air(world))
    await elapse(30)
    assert bool(world.flow("x")) is found


@scenario(bmsc={"audit": {"flows": False}})
async def test_audits_of_flows_can_be_switched_off(world):
    await one_on_air(world)
    await restart_operator(world)
    assert any(action.renew for action in actions(world))
    assert indications(world) == []


@scenario(bmsc={"audit": {"flowsPerSecond": 4}})
async def test_an_audit_keeps_its_pace(world):
    for number in range(20):
        world.add_bearer(f"b{number}")
    await elapse(3)
    world.middle.drop()
    await elapse(3)
    assert 6 <= world.lab.requests["update"] <= 10
    await elapse(4)
    assert world.lab.requests["update"] == 20


@pytest.mark.parametrize("kept", [True, False])
@scenario()
async def test_a_lasting_path_failure_says_lost_and_keeps_what_survived(world, kept):
    world.configure_lab(pathFailure=1000.0 if kept else 30.0)
    flow = await one_on_air(world)
    world.middle.down = True
    world.middle.drop()
    await elapse(15)
    assert (health(world, "x"), health(world, "default", BMSC)) == ("Ready OnAir", "Reconciling ConnectionFailed")
    await elapse(15)
    await restart_operator(world)
    assert (health(world, "x"), "flowId" in world.status("x")) == ("Reconciling PathFailure", False)
    world.middle.down = False
    await elapse(12)
    assert (health(world, "x"), world.flow("x") is flow) == ("Ready OnAir", kept)


@scenario(tmgiLifetime=100, pathFailure=1000.0)
async def test_deletion_without_a_bmsc_waits_says_why_and_ends_with_the_tmgi(world):
    await one_on_air(world)
    world.add_bearer("idle", active=False)
    await elapse(1)
    world.middle.down = True
    world.middle.drop()
    world.add_bearer("new")
    await elapse(2)
    for name in ("x", "idle", "new"):
        world.delete(name)
    await elapse(90)
    assert (list(world.store.objects[BEARER]), health(world, "x")) == ([("a", "x")], "Reconciling DeletionBlocked")
    while world.store.objects[BEARER]:
        await elapse(0.01)
    assert not world.core.flows()


@pytest.mark.parametrize(("pool", "operator_runs"), [("p", True), ("p", False), (None, True)])
@scenario()
async def test_a_bearer_removed_by_force_leaves_nothing_on_air(world, pool, operator_runs):
    world.add_pool("p", 1)
    await one_on_air(world, pool=pool)
    if not operator_runs:
        world.pods[0].kill()
        world.start_pod()
    world.delete("x", force=True)
    await elapse(8)
    assert (world.core.flows(), len(world.core.leases)) == ([], 1)


@pytest.mark.parametrize("force", [False, True])
@scenario()
async def test_a_bearers_own_tmgi_is_released_before_it_goes_or_after_its_removal_by_force(world, force):
    await one_on_air(world)
    leases_as_it_went = []
    world.store.listeners.append(lambda _, __, gone: gone and leases_as_it_went.append(len(world.core.leases)))
    world.delete("x", force=force)
    await elapse(2)
    assert (leases_as_it_went, len(world.core.leases)) == ([int(force)], 0)


@scenario()
async def test_a_pool_removed_by_force_leaves_its_bearers_on_air_and_can_come_back(world):
    world.add_pool("p", 3)
    flow = await one_on_air(world, pool="p")
    world.delete("p", POOL, force=True)
    await elapse(2)
    await restart_operator(world)
    assert (world.flow("x"), len(world.core.leases)) == (flow, 1)
    world.add_pool("p", 3)
    await elapse(2)
    assert (world.flow("x"), world.status("p", POOL)["inUse"], len(world.core.leases)) == (flow, 1, 3)


@scenario(withoutFeatures=["Heartbeat"])
async def test_without_the_heartbeat_feature_origin_state_id_tells_of_a_restart(world):
    await one_on_air(world)
    await elapse(60)
    world.middle.restart_bmsc()
    await elapse(3)
    assert (world.status("x")["lastInterruption"]["reason"], bool(world.flow("x"))) == ("BmscRestarted", True)
    assert GcsActionRequest() not in actions(world)


@scenario(relayed=True)
async def test_a_lower_counter_that_a_fresh_heartbeat_repeats_is_a_reinstall(world):
    await one_on_air(world)
    world.core.restart()
    world.core.restart_counter = 0
    await elapse(7)
    assert (world.status("default", BMSC)["restartCounter"], world.status("default", BMSC)["restarts"]) == (0, 1)
    assert world.flow("x")


@scenario()
async def test_our_counter_outlives_pods_and_rises_with_a_new_bmsc(world):
    await one_on_air(world)
    await elapse(10)  # The first pod's GARs are compared too.
    assert world.middle.sent
    await restart_operator(world)
    (ours,) = {(fields[avps.RESTART_COUNTER], fields[base.ORIGIN_STATE_ID]) for fields in world.middle.sent}
    assert not any(action.release_all for action in actions(world))
    world.pods[-1].kill()
    world.delete("default", BMSC, force=True)
    world.add_bmsc()
    world.middle.sent.clear()
    await restart_operator(world)
    assert (world.middle.sent[0][avps.RESTART_COUNTER] > ours[0], actions(world)[0].release_all) == (True, True)
    promises.status_is_true(world)


@scenario()
async def test_a_second_bmsc_with_the_same_identity_stalls_until_the_first_goes(world):
    flow = await one_on_air(world)
    world.add_bmsc("again")
    await elapse(20)
    assert (health(world, "again", BMSC), world.flow("x")) == ("Stalled DuplicateIdentity", flow)
    world.delete("x")
    world.delete("default", BMSC)
    await elapse(5)
    assert health(world, "again", BMSC) == "Ready Connected"


@scenario()
async def test_two_bearers_that_claim_one_grant_are_both_moved_off_it(world):
    flow = await one_on_air(world)
    world.pods[0].kill()
    world.add_bearer("thief", namespace="b", areas=[2])
    world.store.save(BEARER, world.store.get(BEARER, "thief", "b") | {"status": world.status("x")})
    await restart_operator(world)
    assert all(request.tmgi != flow.lease.tmgi for request in bearer_requests(world))
    promises.status_is_true(world)
    promises.tenants_are_apart(world)


@pytest.mark.parametrize(("outage", "survives"), [(50, True), (200, False)])
@scenario(tmgiLifetime=10, hold_time=60.0)
async def test_without_the_lease_tmgis_are_renewed_for_the_hold_time_and_nothing_else_is_sent(world, outage, survives):
    flow = await one_on_air(world)
    world.add_bearer("y")
    await elapse(1)
    world.store.down = True
    await elapse(5)
    world.middle.sent.clear()
    world.terminate(world.flow("y"))
    await elapse(outage - 5)
    assert {action.procedure for action in actions(world)} <= {"renew", "heartbeat"}
    world.store.down = False
    await elapse(10)
    assert (world.flow("x") is flow, bool(world.flow("y"))) == (survives, True)


@scenario(tmgiLifetime=30)
async def test_too_busy_pauses_requests_and_costs_no_tmgi(world):
    flow = await one_on_air(world)
    await elapse(8)
    world.configure_lab(busy=True)
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(17)
    assert (health(world, "default", BMSC), world.lab.requests["busy"] < 12) == ("Reconciling BmscBusy", True)
    world.configure_lab(busy=False)
    await elapse(40)
    assert (world.flow("x"), flow.area.service_areas, health(world, "default", BMSC)) == (flow, (2,), "Ready Connected")


@scenario(tmgiLifetime=30)
async def test_a_renewal_that_fails_for_another_cause_than_loss_is_retried(world):
    flow = await one_on_air(world)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(world.core, "allocate", lambda *_: TmgiAllocationResponse(result=1 << 5))
        await elapse(22)
    await elapse(60)
    assert world.flow("x") is flow


@scenario()
async def test_one_request_that_spoils_a_gar_does_not_hold_up_the_others(world):
    received = world.lab.request_received

    def picky(connection, request):
        if any(it.area and 13 in it.area.places for it in GcsActionRequest.from_fields(request.fields).bearers):
            return connection.answer(request, 5012)
        return received(connection, request)

    world.lab.request_received = picky
    world.add_pool("p", 1)
    world.middle.down = True
    world.middle.drop()
    for area in (12, 13, 14):
        world.add_bearer(f"b{area}", [area])
    await elapse(1)
    world.middle.down = False
    await elapse(10)
    assert [health(world, f"b{area}") for area in (12, 13, 14)] == [
        "Ready OnAir",
        "Reconciling RequestRejected",
        "Ready OnAir",
    ]


@scenario()
async def test_a_bmsc_that_grants_all_or_nothing_is_asked_for_fewer(world):
    allocate = world.core.allocate
    world.core.allocate = lambda client, count, *more: (
        TmgiAllocationResponse(result=1 << 4) if count > 3 else allocate(client, count, *more)
    )
    world.add_pool("p", 10)
    await elapse(3)
    assert world.status("p", POOL)["allocated"] == 10


@scenario()
async def test_a_refused_stop_is_tried_again_and_deletion_waits(world):
    world.add_pool("p", 1)
    await one_on_air(world, pool="p")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GarProcessor, "_respond", lambda *_: BearerResponse(1 << 12))
        world.delete("x")
        await elapse(20)
        assert (health(world, "x"), set(indications(world))) == ("Reconciling SystemError", {STOP})
    await elapse(30)
    assert (world.store.objects[BEARER], world.core.flows()) == ({}, [])


@pytest.mark.parametrize(
    ("limit", "in_flight", "in_three_seconds"), [("requestsInFlight", 2, 8), ("requestsPerSecond", 1, 7)]
)
@scenario(bmsc={"limits": {"bearersPerRequest": 2}, "timers": {"heartbeat": "1h"}})
async def test_the_limits_on_requests_hold(world, limit, in_flight, in_three_seconds):
    world.edit("default", BMSC, limits={limit: 2})
    for number in range(40):
        world.add_bearer(f"b{number}", active=False)
    await elapse(5)
    world.configure_lab(answerDelay=0.8 if limit == "requestsInFlight" else 0)
    world.middle.sent.clear()
    world.middle.most_in_flight = 0
    for number in range(40):
        world.edit(f"b{number}", active=True)
    await elapse(3)
    assert (world.middle.most_in_flight, 0 < len(world.middle.sent) <= in_three_seconds) == (in_flight, True)
    await elapse(15)
    assert (max(len(action.bearers) for action in actions(world)), len(world.core.flows())) == (2, 40)


@scenario(bmsc={"drmp": {"priorities": [{"arp": 3, "drmp": 0}]}})
async def test_drmp_follows_arp_priority_by_the_bmscs_mapping(world):
    for name, priority in (("x", 3), ("y", 9)):
        world.add_bearer(name, priority=priority)
        await elapse(1)
    world.edit("default", BMSC, drmp={"enabled": False})
    world.add_bearer("z")
    await elapse(1)
    assert [fields.get(base.DRMP) for fields in world.middle.sent if avps.BEARER_REQUEST in fields] == [0, 8, None]


@scenario(loadPercent=40)
async def test_load_is_shown_and_its_small_moves_write_nothing(world):
    await elapse(10)
    world.configure_lab(loadPercent=47)
    await promises.steady_state_is_silent(world, 30)
    world.configure_lab(loadPercent=90)
    await elapse(10)
    assert world.status("default", BMSC)["loadPercent"] == 90


@scenario()
async def test_a_runner_that_fails_is_unhealthy_and_starts_again(world):
    flow, controller = await one_on_air(world), world.pods[0].controller
    controller.supervisors["default"].runner.components.deadlines.soon(lambda: 1 / 0)
    await elapse(5)
    assert ("ZeroDivisionError" in world.crashes.pop(), len(controller.unhealthy())) == (True, 1)
    world.edit("x", area={"serviceAreas": [2]})
    await elapse(60)
    assert (world.flow("x"), flow.area.service_areas, controller.unhealthy()) == (flow, (2,), [])
