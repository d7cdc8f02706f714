import pytest

from mbms_operator.api.common import RETRY_ANNOTATION
from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.mb2.messages import BearerResponse
from mbms_operator.mb2.results import BEARER_PROBLEMS, BearerResult
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.scenario import (
    START,
    STOP,
    UPDATE,
    actions,
    bearer_requests,
    cut_the_link,
    elapse,
    events,
    health,
    indications,
    message,
    restart_operator,
    scenario,
    story,
    writes,
)

CELL = {"plmn": "001-01", "eci": 4097}


@scenario(tmgiLifetime=20)
async def test_a_bearer_costs_two_writes_when_new_one_when_restored_and_none_at_rest(world):
    world.add_bearer("x")
    await elapse(5)
    assert (health(world, "x"), writes(world, "x")) == ("Ready OnAir", 2)
    world.middle.drop()
    world.middle.sent.clear()
    await elapse(10)
    assert (indications(world), writes(world, "x")) == ([UPDATE], 2)
    world.lab.restart(keep_connections=True)
    await elapse(5)
    assert (bool(world.flow("x")), writes(world, "x")) == (True, 3)
    renewals = world.lab.requests["renew"]
    await promises.steady_state_is_silent(world, 100)
    assert 19 <= world.lab.requests["renew"] - renewals <= 21  # One for each heartbeat.


@scenario()
async def test_arp_and_area_change_in_place_and_the_rest_by_replacement(world):
    world.add_bearer("x")
    await elapse(1)
    flow, _ = world.flow("x"), bearer_requests(world)
    world.edit("x", area={"serviceAreas": [2, 3]}, qos={"arp": {"priority": 2}})
    await elapse(1)
    assert (indications(world), world.flow("x"), flow.area.service_areas, flow.qos.arp.priority) == (
        [UPDATE],
        flow,
        (2, 3),
        2,
    )
    world.edit("x", area={"serviceAreas": [3, 2]}, qos={"guaranteedBitrate": "64k"})
    await elapse(1)
    assert (indications(world), world.status("x")["observedGeneration"]) == ([], 3)
    world.edit("x", qos={"guaranteedBitrate": "128k"})
    await elapse(1)
    assert (indications(world), world.flow("x").lease, world.flow("x").qos.max_bitrate) == (
        [STOP, START],
        flow.lease,
        128_000,
    )
    assert "qos.guaranteedBitrate" in next(it["message"] for it in world.store.events if it["reason"] == "Replacing")


@pytest.mark.parametrize(
    ("change", "reason", "sent"),
    [
        ({"area": {"serviceAreas": [9]}}, "UnknownServiceArea", [UPDATE]),
        ({"qos": {"qci": 1}}, "QosRejected", [STOP, START, START]),
    ],
)
@scenario(serviceAreas=[1], qcis=[65])
async def test_a_refused_change_leaves_the_previous_values_on_air(world, change, reason, sent):
    world.add_bearer("x")
    await elapse(1)
    bearer_requests(world)
    world.edit("x", **change)
    await elapse(200)
    assert (health(world, "x"), indications(world)) == (f"Stalled {reason}", sent)
    assert "previous values stay on air" in message(world, "x")
    await restart_operator(world)
    assert (health(world, "x"), indications(world)) == (f"Stalled {reason}", [UPDATE])
    world.middle.restart_bmsc()
    await elapse(5)
    assert (world.flow("x").qos.qci, world.flow("x").area.service_areas) == (65, (1,))


@pytest.mark.parametrize("bit", BEARER_PROBLEMS)
@scenario()
async def test_every_refusal_has_its_reason_and_is_not_hammered(world, bit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GarProcessor, "_start", lambda *_: BearerResponse(bit))
        world.add_bearer("x")
        await elapse(600)
        problem = BEARER_PROBLEMS[bit]
        assert health(world, "x") == f"{'Stalled' if problem.final else 'Reconciling'} {problem.reason}"
        assert world.lab.requests["start"] <= (2 if problem.final else 25)
        assert len(events(world, "x")) <= 8
        assert writes(world, "x") <= 4 + (2 * world.lab.requests["start"] if bit is BearerResult.UNKNOWN_TMGI else 0)
    await elapse(61)
    assert bool(world.flow("x")) is not problem.final


@scenario()
async def test_inactive_keeps_the_tmgi_and_suspend_sends_nothing(world):
    world.add_bearer("x", active=False)
    await elapse(2)
    tmgi = world.status("x")["tmgi"]
    assert (health(world, "x"), world.core.flows()) == ("Ready Inactive", [])
    world.edit("x", active=True)
    await elapse(1)
    bearer_requests(world)
    world.edit("x", suspend=True, active=False)
    world.middle.drop()
    await elapse(30)
    assert (health(world, "x"), indications(world), world.flow("x").lease.tmgi) == ("Suspended", [], tmgi)
    world.edit("x", suspend=False)
    await elapse(1)
    status = world.status("x")
    assert (status["phase"], status["tmgi"], {"flowId", "userPlane"} & status.keys()) == ("Inactive", tmgi, set())


@pytest.mark.parametrize("ending", ["termination", "expiry", "restart", "restart while no operator runs"])
@scenario()
async def test_never_stays_down_until_a_retry_is_asked_for(world, ending):
    world.add_bearer("x", restorePolicy="Never")
    await elapse(1)
    if ending == "termination":
        world.terminate(world.flow("x"))
    elif ending == "expiry":
        world.expire(world.status("x")["tmgi"])
    else:
        world.middle.restart_bmsc()
    await elapse(0 if "operator" in ending else 5)
    await restart_operator(world)
    await restart_operator(world)
    reason = {"termination": "BearerTerminated", "expiry": "TmgiExpired"}.get(ending, "BmscRestarted")
    assert (health(world, "x"), world.status("x")["phase"], world.core.flows()) == (f"Stalled {reason}", "Lost", [])
    body = world.store.get(BEARER, "x")
    world.store.save(BEARER, body | {"metadata": body["metadata"] | {"annotations": {RETRY_ANNOTATION: "1"}}})
    await elapse(1)
    assert (health(world, "x"), world.status("x")["lastHandledRetry"]) == ("Ready OnAir", "1")


@scenario()
async def test_a_bearer_that_the_network_keeps_ending_backs_off(world):
    world.add_bearer("x")
    for _ in range(1200):
        await elapse(0.25)
        for flow in world.core.flows():
            world.terminate(flow)
    assert 8 <= world.lab.requests["start"] <= 14
    assert world.status("x")["lastInterruption"]["count"] == world.lab.requests["start"]
    world.middle.restart_bmsc()
    await elapse(3)
    assert world.flow("x")


@scenario()
async def test_siblings_share_a_tmgi_refuse_overlap_and_can_swap_areas(world):
    world.add_pool("p", 1)
    for name, area in (("x", 1), ("y", 2), ("z", 2)):
        world.add_bearer(name, [area], pool="p", tmgiGroup="g")
        await elapse(1)
    lease = world.flow("x").lease
    assert (world.flow("y").lease, health(world, "z"), world.lab.requests["start"]) == (
        lease,
        "Stalled OverlappingArea",
        2,
    )
    world.edit("z", area={"serviceAreas": [3]})
    await elapse(1)
    world.edit("x", area={"serviceAreas": [2]})
    world.edit("y", area={"serviceAreas": [1]})
    await elapse(3)
    assert [(world.flow(name).lease, *world.flow(name).area.places) for name in "xyz"] == [
        (lease, 2),
        (lease, 1),
        (lease, 3),
    ]


@scenario()
async def test_a_pool_grows_waits_and_shrinks_by_free_tmgis_only(world):
    def counts():
        return [world.status("p", POOL)[key] for key in ("allocated", "inUse", "available")]

    world.add_pool("p", 1)
    for name, priority in (("first", 9), ("routine", 9), ("urgent", 1)):
        world.add_bearer(name, pool="p", priority=priority)
        await elapse(2)
    assert (health(world, "urgent"), counts()) == ("Reconciling PoolExhausted", [1, 1, 0])
    world.delete("first")
    await elapse(2)
    assert (health(world, "urgent"), health(world, "routine")) == ("Ready OnAir", "Reconciling PoolExhausted")
    world.edit("p", POOL, size=5)
    await elapse(2)
    assert counts() == [5, 2, 3]
    world.edit("p", POOL, size=0)
    await elapse(2)
    assert (counts(), len(world.core.leases), len(world.core.flows())) == ([2, 2, 0], 2, 2)


@scenario(tmgiQuota=3)
async def test_a_quota_fills_a_pool_in_part_and_clears_by_itself(world):
    world.add_pool("p", 5)
    await elapse(100)
    assert (health(world, "p", POOL), world.status("p", POOL)["allocated"]) == ("Reconciling TooManyTmgis", 3)
    assert world.lab.requests["allocate"] < 15
    world.configure_lab(tmgiQuota=5)
    await elapse(31)
    assert health(world, "p", POOL) == "Ready Allocated"


@scenario(bmsc=False)
async def test_objects_come_and_go_in_any_order(world):
    world.add_bearer("x", pool="p")
    await elapse(2)
    assert health(world, "x") == "Reconciling PoolNotFound"
    world.add_pool("p", 2)
    await elapse(2)
    assert (health(world, "x"), health(world, "p", POOL)) == ("Reconciling BmscNotFound",) * 2
    world.add_bmsc()
    await elapse(2)
    world.delete("default", BMSC)
    world.delete("p", POOL)
    await elapse(2)
    assert (health(world, "x"), message(world, "p", POOL)) == ("Ready OnAir", "Deletion waits for its users: x.")
    assert "MbmsBearer a/x, TmgiPool a/p" in message(world, "default", BMSC)
    world.delete("x")
    await elapse(2)
    assert (world.core.leases, [world.store.objects[kind] for kind in (BMSC, POOL, BEARER)]) == ({}, [{}, {}, {}])


@scenario()
async def test_requests_that_are_ready_together_share_a_gar_highest_priority_first(world):
    for number in range(150):
        world.add_bearer(f"b{number}", priority=15 - number % 15)
    await elapse(10)
    world.middle.sent.clear()
    world.store.events.clear()
    world.middle.restart_bmsc()
    await elapse(10)
    batches = [action.bearers for action in actions(world) if action.bearers]
    priorities = [request.qos.arp.priority for batch in batches for request in batch]
    assert ([len(batch) for batch in batches[:3]], len(batches) <= 8) == ([1, 2, 2], True)
    assert (len(priorities), priorities) == (150, sorted(priorities))
    assert sum(event["involvedObject"]["kind"] != "Bmsc" for event in world.store.events) == 2
    assert sum(event["message"].startswith("150 mbmsbearers") for event in world.store.events) == 2


@scenario(withoutFeatures=["CellList"])
async def test_without_the_cell_list_feature_service_areas_serve_and_cells_alone_stall(world):
    world.add_bearer("both", area={"cells": [CELL]})
    world.add_bearer("cells", area={"cells": [CELL], "serviceAreas": None})
    await elapse(2)
    assert [request.area.places for request in bearer_requests(world)] == [(1,)]
    assert (health(world, "both"), world.reason("both", type="OptionsApplied")) == (
        "Ready OnAir",
        "CellListUnsupported",
    )
    assert health(world, "cells") == "Stalled CellListUnsupported"


@pytest.mark.parametrize("release", [14, 18])
@scenario()
async def test_a_scheduled_bearer_starts_without_the_operator_and_stops_on_time(world, release):
    world.configure_lab(release=release, pathFailure=1000.0)
    world.add_bearer("x", startTime=clock.rfc3339(clock.wall() + 60), stopTime=clock.rfc3339(clock.wall() + 200))
    await elapse(5)
    flow = world.flow("x")
    assert (health(world, "x"), world.status("x")["phase"], flow.active) == ("Ready Scheduled", "Scheduled", False)
    world.pods[0].kill()
    await elapse(60)
    assert flow.active
    await restart_operator(world)
    assert (health(world, "x"), world.flow("x")) == ("Ready OnAir", flow)
    await elapse(128)
    assert (health(world, "x"), world.core.flows()) == ("Ready Completed", [])


@scenario(activationDelay=5.0, areaCapacity=64_000, advertisedAddresses=["192.0.2.1", "2001:db8::1"])
async def test_an_ongoing_activation_ends_in_success_or_failure(world):
    world.add_bearer("x")
    await elapse(3)
    assert (health(world, "x"), world.status("x")["phase"]) == ("Reconciling ActivationOngoing", "Activating")
    world.add_bearer("y", restorePolicy="Never")
    await elapse(7)
    assert (health(world, "x"), health(world, "y")) == ("Ready OnAir", "Stalled ActivationFailed")
    assert world.status("x")["userPlane"]["addresses"] == ["192.0.2.1", "2001:db8::1"]
    world.terminate(world.flow("x"), 4)
    await elapse(2)
    assert "user-plane failure at the MBMS gateway" in world.status("x")["lastInterruption"]["message"]


RULE = "permit out 17 from any to 233.252.0.1 5004"
ROHC = {"flows": [{"descriptions": [RULE], "fullHeaderPeriod": "500ms"}], "maxCid": 15}
LOCAL = {
    "address": "192.0.2.9",
    "port": 4000,
    "multicastAddresses": ["233.252.0.9"],
    "sourceAddresses": ["192.0.2.8"],
    "tunnelId": 7,
}


@scenario()
async def test_fec_and_rohc_change_in_place_and_show_their_results(world):
    world.add_bearer("x", userPlane={"rohc": ROHC})
    await elapse(1)
    world.edit("x", userPlane={"fec": {"sdp": "nonsense"}})
    await elapse(1)
    assert world.status("x")["userPlane"]["flows"] == [
        {"descriptions": [RULE], "rohc": "Applied", "fec": "InvalidSdp"},
        {"fec": "InvalidSdp"},
    ]
    assert world.reason("x", type="OptionsApplied") == "FecNotApplied"
    world.edit("x", userPlane={"fec": {"sdp": "v=0\r\n"}})
    await elapse(1)
    assert (indications(world), world.reason("x", type="OptionsApplied")) == ([START, UPDATE, UPDATE], None)
    await restart_operator(world)
    assert [(it.indication, it.fec, it.rohc) for it in bearer_requests(world)] == [(UPDATE, None, None)]
    world.edit("x", userPlane={"fec": None})
    await elapse(1)
    assert (indications(world), world.flow("x").request.fec) == ([STOP, START], None)


@pytest.mark.parametrize(
    ("release", "served"), [(12, {"plain"}), (14, {"plain", "local"}), (18, {"plain", "local", "rohc"})]
)
@scenario(bmsc=False, fourOctetDuration=True, tmgiLifetime=20)
async def test_each_release_gets_what_it_has_and_a_condition_for_the_rest(world, release, served):
    world.configure_lab(release=release)
    world.add_bmsc()
    options = {"plain": {}, "local": {"local": LOCAL}, "rohc": {"rohc": ROHC}}
    for name, option in options.items():
        world.add_bearer(name, userPlane=option)
    await elapse(100)
    for name in options:
        assert health(world, name) == ("Ready OnAir" if name in served else "Stalled FeatureUnsupported")
    assert world.lab.requests["start"] == len(served)
    if "local" in served:
        assert world.status("local")["userPlane"] == {"address": "192.0.2.9", "port": 4000}
        assert world.flow("local").request.local.multicast_addresses == ("233.252.0.9",)


@scenario(security="Never", bmsc={"userPlane": {"securityProtocol": "IPsec"}})
async def test_security_is_the_bmscs_decision_and_required_means_required(world):
    world.add_bearer("asks", userPlane={"security": "Requested"})
    world.add_bearer("needs", userPlane={"security": "Required"})
    await elapse(100)
    assert (health(world, "asks"), world.reason("asks", type="OptionsApplied")) == ("Ready OnAir", "SecurityDeclined")
    assert (health(world, "needs"), world.core.flows()) == ("Stalled SecurityRefused", [world.flow("asks")])
    world.configure_lab(security="Always")
    world.add_bearer("plain")
    await elapse(1)
    assert world.status("plain")["userPlane"]["security"] == "IPsec"


@story()
async def test_a_pool_that_is_made_anew_while_a_release_of_the_old_one_is_owed_keeps_one_record(world):
    world.add_pool("p", 1)
    world.add_bearer("old", pool="p")
    await elapse(3)
    cut_the_link(world)
    await elapse(1)
    world.delete("old", force=True)
    world.delete("p", POOL, force=True)
    await elapse(2)
    world.add_pool("p", 1)
    await elapse(2)
    cut_the_link(world, down=False)
    await elapse(20)
    world.add_bearer("x", pool="p")
    await elapse(5)
    assert [item["tmgi"] for item in world.status("p", POOL)["tmgis"]] == [world.flow("x").lease.tmgi]
    assert len(world.core.leases) == 1
