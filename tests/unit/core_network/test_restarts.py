"""These tests show what a restart or a failure at each hop does to the air, and to MB2."""

import pytest

from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.results import BearerEvent, Diagnostic
from mbms_operator.mb2.values import Area, Arp, Qos, StartStopIndication
from tests.tools import until
from tests.unit.core_network.rig import EMERGENCY

ON_AIR, SUSPENDED, ABSENT, _ = ReceptionState
HOPS = ("bmsc", "gateway", "mme")
INTERFACES = pytest.mark.parametrize("interface", ["SGmb", "Gmb"])


def tmgis_at_each_hop(rig):
    return [[session["tmgi"] for session in rig.state[hop]["sessions"]] for hop in HOPS]


@pytest.mark.parametrize(
    ("path", "interface"),
    [
        ("gateway/restart", "SGmb"),
        ("gateway/restart", "Gmb"),
        ("mme/restart", "SGmb"),
        ("mces/mce-1/restart", "SGmb"),
        ("mces/mce-1/reset", "SGmb"),
    ],
)
async def test_a_restart_behind_the_bmsc_is_a_gap_for_handsets_and_nothing_on_mb2(start_rig, path, interface):
    rig = await start_rig(areaCapacity=64_000, gatewayInterface=interface)
    routine = await rig.start(101, arp=(12,))
    emergency = await rig.start(101, arp=EMERGENCY)
    before = {"mce_1": [(routine, [], [101]), (emergency, [101], [])]}
    await rig.reaches(**before)
    listener = await rig.listen(emergency, 101)
    counter = rig.lab.core.restart_counter
    await rig.post(f"/core/{path}")
    await until(lambda: listener.receptions[1:])
    await rig.reaches(**before)
    await rig.wait_until_heard(emergency, listener)
    assert (listener.receptions, rig.notifications, rig.lab.core.restart_counter) == (
        [ON_AIR, ABSENT, ON_AIR],
        [],
        counter,
    )
    assert tmgis_at_each_hop(rig) == [[routine.tmgi, emergency.tmgi]] * 3
    assert rig.traced("m3ap.Reestablishment", "m3ap.procedureCode") == [("0",)] * (2 if interface == "SGmb" else 0)
    assert rig.traced("_ws.malformed", "frame.number") == []


async def test_the_mme_resets_the_mces_when_it_learns_of_the_gateways_restart(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    await rig.post("/core/gateway/restart")
    await until(lambda: [session["tunnel"]["teid"] for session in rig.state["mces"][0]["sessions"]] == [2])
    assert [code for (code,) in rig.traced("m3ap", "m3ap.procedureCode")] == list("77004400")
    assert rig.traced("diameter.MBMS-Flags", "diameter.MBMS-Flags") == [("1",)]


async def test_a_bmsc_that_does_not_reestablish_ends_the_bearers_of_a_restarted_gateway(start_rig):
    rig = await start_rig(reestablish=False)
    bearer = await rig.start(101)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    await rig.post("/core/gateway/restart")
    await until(lambda: rig.notifications)
    assert rig.notifications == [(bearer.tmgi, BearerEvent.TERMINATED, Diagnostic.GATEWAY_TRANSIENT_ERROR)]
    await rig.reaches()
    assert tmgis_at_each_hop(rig) == [[]] * 3


async def test_a_gateway_that_stays_away_costs_the_bearers_until_it_is_back(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    await rig.configure(pathFailure=0.05)
    await rig.post("/core/gateway/restart?downFor=3600")
    await until(lambda: rig.notifications)
    await rig.configure(pathFailure=120)
    late = await rig.start(101)
    await until(lambda: rig.notifications[1:])
    assert rig.notifications == [
        (bearer.tmgi, BearerEvent.TERMINATED, Diagnostic.SGMB_LASTING_FAILURE),
        (late.tmgi, BearerEvent.ACTIVATION_FAILED, Diagnostic.SGMB_LASTING_FAILURE),
    ]
    await rig.post("/core/gateway/restart")
    await until(lambda: rig.network.is_up)
    await rig.reaches(mce_1=[(await rig.start(101), [101], [])])


@pytest.mark.parametrize("node", ["gateway", "mme", "mces/mce-1"])
async def test_what_changes_while_a_node_is_down_holds_when_it_is_back(start_rig, node):
    rig = await start_rig()
    stopped = await rig.start(101)
    moved = await rig.start(101)
    await rig.reaches(mce_1=[(stopped, [101], []), (moved, [101], [])])
    await rig.post(f"/core/{node}/restart?downFor=3600")
    await rig.stop(stopped)
    await rig.update(moved, 500)
    new = await rig.start(501)
    await rig.post(f"/core/{node}/restart")
    await rig.reaches(mce_1=[(moved, [500], []), (new, [501], [])])
    assert (tmgis_at_each_hop(rig), rig.notifications) == ([[moved.tmgi, new.tmgi]] * 3, [])


@INTERFACES
async def test_the_gateway_ends_the_sessions_of_a_restarted_bmsc_before_it_takes_new_ones(start_rig, interface):
    rig = await start_rig(areaCapacity=64_000, retryRefused=False, gatewayInterface=interface)
    old = await rig.start(101)
    await rig.reaches(mce_1=[(old, [101], [])])
    await rig.call("POST", "/restart?keepConnections=true")
    new = await rig.start(101)
    await rig.reaches(mce_1=[(new, [101], [])])
    assert tmgis_at_each_hop(rig) == [[new.tmgi]] * 3
    assert rig.traced("diameter.MBMS-StartStop-Indication == 1", "frame.number") == []


@pytest.mark.parametrize(
    ("interface", "why"), [("SGmb", Diagnostic.GATEWAY_USER_PLANE_FAILURE), ("Gmb", Diagnostic.GATEWAY_PERMANENT_ERROR)]
)
async def test_the_gateways_termination_reaches_the_application_server(start_rig, interface, why):
    rig = await start_rig(gatewayInterface=interface)
    ended = await rig.start(101)
    kept = await rig.start(101)
    await rig.reaches(mce_1=[(ended, [101], []), (kept, [101], [])])
    await rig.post(f"/core/gateway/tmgis/{ended.tmgi.lower()}/flows/{ended.flow_id}/terminate")
    await until(lambda: rig.notifications)
    await rig.reaches(mce_1=[(kept, [101], [])])
    assert (rig.notifications, tmgis_at_each_hop(rig)) == (
        [(ended.tmgi, BearerEvent.TERMINATED, why)],
        [[kept.tmgi]] * 3,
    )
    told = rig.traced("diameter.cmd.code == 275", "diameter.Termination-Cause", "diameter.Result-Code")
    assert told == [("4", ""), ("", "2001")]


async def test_the_gateway_terminates_a_session_that_the_mme_does_not_take_again(start_rig):
    rig = await start_rig(delayedResponse=True)
    older = await rig.start(101)
    newer = await rig.start(101)
    await rig.reaches(mce_1=[(older, [101], []), (newer, [101], [])])
    await rig.configure(areaCapacity=64_000)
    rig.network.mme.sm.recovery += 1  # It only seems to restart, so its MCE is there to refuse.
    rig.network.mme.sm.announce_restart(rig.network.gateway.sm.address)
    await until(lambda: rig.notifications)
    assert rig.notifications == [(older.tmgi, BearerEvent.TERMINATED, Diagnostic.GATEWAY_PERMANENT_ERROR)]
    await rig.reaches(mce_1=[(newer, [101], [])])


async def test_an_expired_tmgi_leaves_the_air(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    await rig.post(f"/tmgis/{bearer.tmgi}/expire")
    await rig.reaches()


async def test_heartbeats_carry_both_restart_counters(start_rig):
    rig = await start_rig()
    await rig.configure(gatewayHeartbeat=0.05)
    await rig.wait_for_heartbeats()
    beats = rig.traced("diameter.MBMS-StartStop-Indication == 3", "diameter.flags.request", "diameter.Restart-Counter")
    assert set(beats) == {
        ("1", str(rig.lab.core.restart_counter)),
        ("0", str(rig.state["gateway"]["restartCounter"])),
    }


async def test_on_gmb_a_change_is_a_stop_and_a_start_and_an_unknown_area_fails(start_rig):
    rig = await start_rig(gatewayInterface="Gmb", mces=[{"name": "a", "serviceAreas": [1, 2]}])
    bearer = await rig.start(1)
    await rig.update(bearer, 2)
    await rig.reaches(a=[(bearer, [2], [])])
    await rig.wait_until_heard(bearer, await rig.listen(bearer, 2))
    unknown = await rig.start(3)
    await until(lambda: rig.notifications)
    assert rig.notifications == [(unknown.tmgi, BearerEvent.ACTIVATION_FAILED, Diagnostic.GATEWAY_PERMANENT_ERROR)]
    fields = ("MBMS-StartStop-Indication", "Result-Code", "Experimental-Result-Code")
    where = "diameter.applicationId == 16777223 && diameter.flags.request == 0 && !_ws.malformed"
    assert rig.traced(where, *(f"diameter.{field}" for field in fields)) == [
        ("0", "2001", ""),
        ("1", "2001", ""),
        ("0", "2001", ""),
        ("0", "", "5123"),
    ]


async def test_hundreds_of_bearers_outlast_restarts_in_the_middle_of_their_starts(start_rig):
    rig = await start_rig()
    qos = Qos(65, 64_000, 64_000, Arp(5))
    bearers = await rig.ask(
        *(BearerRequest(StartStopIndication.START, qos=qos, area=Area((code,))) for code in range(200))
    )
    for node in ("mme", "mces/mce-1", "gateway"):
        await until(lambda: rig.mce_sessions())
        await rig.post(f"/core/{node}/restart")
    await until(lambda: tmgis_at_each_hop(rig) == [[bearer.tmgi for bearer in bearers]] * 3 and rig.network.is_up)
    await rig.reaches(mce_1=[(bearer, [area], []) for area, bearer in enumerate(bearers)])


@pytest.mark.parametrize(
    ("method", "path", "status", "error"),
    [
        ("POST", "/core/mces/nobody/restart", 404, "there is no such MCE, only mce-1"),
        ("POST", "/core/mme/restart?downFor=nan", 400, "downFor must be seconds from 0 to 86400"),
        ("POST", "/core/gateway/tmgis/00000100F110/flows/1/terminate", 404, "the gateway has no session for TMGI"),
        ("GET", "/core/air/0001?area=1", 400, "a TMGI has 12 hex digits"),
        ("GET", "/core/air/00000100F110?area=65536", 400, "area must be a number from 0 to 65535"),
    ],
)
async def test_the_control_api_explains_mistakes(start_rig, method, path, status, error):
    answer = await (await start_rig()).call(method, path)
    assert (answer[0], answer[1]["error"][: len(error)]) == (status, error)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"gatewayInterface": "Gmb"}, "gatewayInterface is set when the lab starts"),
        ({"mces": [{"name": "a", "serviceAreas": [1]}] * 2}, "mces: "),
        ({"mces": [{"name": "a", "serviceAreas": [1], "cell": []}]}, "mces.0.cell: Extra inputs"),
        (
            {"mces": [{"name": "a", "serviceAreas": [1], "cells": [{"plmn": "001-01", "eci": 1, "serviceArea": 2}]}]},
            "cells: service area 2 is not among its serviceAreas",
        ),
    ],
)
async def test_settings_that_cannot_hold_are_refused_by_name(start_rig, change, error):
    status, body = await (await start_rig()).call("PATCH", "/settings", json=change)
    assert (status, error in body["error"]) == (400, True), body
