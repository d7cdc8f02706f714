"""What a restart or a failure at each hop does to the air, and to MB2."""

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


def held(chain):
    return [[it["tmgi"] for it in chain.state[hop]["sessions"]] for hop in HOPS]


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
async def test_a_restart_behind_the_bmsc_is_a_gap_for_handsets_and_nothing_on_mb2(chain_with, path, interface):
    chain = await chain_with(areaCapacity=64_000, gatewayInterface=interface)
    routine, emergency = await chain.start(101, arp=(12,)), await chain.start(101, arp=EMERGENCY)
    before = {"mce_1": [(routine, [], [101]), (emergency, [101], [])]}
    await chain.reaches(**before)
    ear, counter = await chain.listen(emergency, 101), chain.lab.core.restart_counter
    await chain.do(f"/core/{path}")
    await until(lambda: ear.receptions[1:])
    await chain.reaches(**before)
    await chain.is_heard(emergency, ear)
    assert (ear.receptions, chain.notices, chain.lab.core.restart_counter) == ([ON_AIR, ABSENT, ON_AIR], [], counter)
    assert held(chain) == [[routine.tmgi, emergency.tmgi]] * 3
    assert chain.traced("m3ap.Reestablishment", "m3ap.procedureCode") == [("0",)] * (2 if interface == "SGmb" else 0)
    assert chain.traced("_ws.malformed", "frame.number") == []


async def test_the_mme_resets_the_mces_when_it_learns_of_the_gateways_restart(chain_with):
    chain = await chain_with()
    bearer = await chain.start(101)
    await chain.reaches(mce_1=[(bearer, [101], [])])
    await chain.do("/core/gateway/restart")
    await until(lambda: [it["tunnel"]["teid"] for it in chain.state["mces"][0]["sessions"]] == [2])
    assert [code for (code,) in chain.traced("m3ap", "m3ap.procedureCode")] == list("77004400")
    assert chain.traced("diameter.MBMS-Flags", "diameter.MBMS-Flags") == [("1",)]


async def test_a_bmsc_that_does_not_reestablish_ends_the_bearers_of_a_restarted_gateway(chain_with):
    chain = await chain_with(reestablish=False)
    bearer = await chain.start(101)
    await chain.reaches(mce_1=[(bearer, [101], [])])
    await chain.do("/core/gateway/restart")
    await until(lambda: chain.notices)
    assert chain.notices == [(bearer.tmgi, BearerEvent.TERMINATED, Diagnostic.GATEWAY_TRANSIENT_ERROR)]
    await chain.reaches()
    assert held(chain) == [[]] * 3


async def test_a_gateway_that_stays_away_costs_the_bearers_until_it_is_back(chain_with):
    chain = await chain_with()
    bearer = await chain.start(101)
    await chain.reaches(mce_1=[(bearer, [101], [])])
    await chain.configure(pathFailure=0.05)
    await chain.do("/core/gateway/restart?downFor=3600")
    await until(lambda: chain.notices)
    await chain.configure(pathFailure=120)
    late = await chain.start(101)
    await until(lambda: chain.notices[1:])
    assert chain.notices == [
        (bearer.tmgi, BearerEvent.TERMINATED, Diagnostic.SGMB_LASTING_FAILURE),
        (late.tmgi, BearerEvent.ACTIVATION_FAILED, Diagnostic.SGMB_LASTING_FAILURE),
    ]
    await chain.do("/core/gateway/restart")
    await until(lambda: chain.network.is_up)
    await chain.reaches(mce_1=[(await chain.start(101), [101], [])])


@pytest.mark.parametrize("node", ["gateway", "mme", "mces/mce-1"])
async def test_what_changes_while_a_node_is_down_holds_when_it_is_back(chain_with, node):
    chain = await chain_with()
    stopped, moved = await chain.start(101), await chain.start(101)
    await chain.reaches(mce_1=[(stopped, [101], []), (moved, [101], [])])
    await chain.do(f"/core/{node}/restart?downFor=3600")
    await chain.stop(stopped)
    await chain.update(moved, 500)
    new = await chain.start(501)
    await chain.do(f"/core/{node}/restart")
    await chain.reaches(mce_1=[(moved, [500], []), (new, [501], [])])
    assert (held(chain), chain.notices) == ([[moved.tmgi, new.tmgi]] * 3, [])


@INTERFACES
async def test_the_gateway_ends_the_sessions_of_a_restarted_bmsc_before_it_takes_new_ones(chain_with, interface):
    chain = await chain_with(areaCapacity=64_000, retryRefused=False, gatewayInterface=interface)
    old = await chain.start(101)
    await chain.reaches(mce_1=[(old, [101], [])])
    await chain.call("POST", "/restart?keepConnections=true")
    new = await chain.start(101)
    await chain.reaches(mce_1=[(new, [101], [])])
    assert held(chain) == [[new.tmgi]] * 3
    assert chain.traced("diameter.MBMS-StartStop-Indication == 1", "frame.number") == []


@pytest.mark.parametrize(
    ("interface", "why"), [("SGmb", Diagnostic.GATEWAY_USER_PLANE_FAILURE), ("Gmb", Diagnostic.GATEWAY_PERMANENT_ERROR)]
)
async def test_the_gateways_termination_reaches_the_application_server(chain_with, interface, why):
    chain = await chain_with(gatewayInterface=interface)
    ended, kept = await chain.start(101), await chain.start(101)
    await chain.reaches(mce_1=[(ended, [101], []), (kept, [101], [])])
    await chain.do(f"/core/gateway/tmgis/{ended.tmgi.lower()}/flows/{ended.flow_id}/terminate")
    await until(lambda: chain.notices)
    await chain.reaches(mce_1=[(kept, [101], [])])
    assert (chain.notices, held(chain)) == ([(ended.tmgi, BearerEvent.TERMINATED, why)], [[kept.tmgi]] * 3)
    told = chain.traced("diameter.cmd.code == 275", "diameter.Termination-Cause", "diameter.Result-Code")
    assert told == [("4", ""), ("", "2001")]


async def test_the_gateway_terminates_a_session_that_the_mme_does_not_take_again(chain_with):
    chain = await chain_with(delayedResponse=True)
    older, newer = await chain.start(101), await chain.start(101)
    await chain.reaches(mce_1=[(older, [101], []), (newer, [101], [])])
    await chain.configure(areaCapacity=64_000)
    chain.network.mme.sm.recovery += 1  # It only seems to restart, so its MCE is there to refuse.
    chain.network.mme.sm.greet(chain.network.gateway.sm.address)
    await until(lambda: chain.notices)
    assert chain.notices == [(older.tmgi, BearerEvent.TERMINATED, Diagnostic.GATEWAY_PERMANENT_ERROR)]
    await chain.reaches(mce_1=[(newer, [101], [])])


async def test_an_expired_tmgi_leaves_the_air(chain_with):
    chain = await chain_with()
    bearer = await chain.start(101)
    await chain.reaches(mce_1=[(bearer, [101], [])])
    await chain.do(f"/tmgis/{bearer.tmgi}/expire")
    await chain.reaches()


async def test_heartbeats_carry_both_restart_counters(chain_with):
    chain = await chain_with()
    await chain.configure(gatewayHeartbeat=0.05)
    await chain.several_heartbeats()
    beats = chain.traced(
        "diameter.MBMS-StartStop-Indication == 3", "diameter.flags.request", "diameter.Restart-Counter"
    )
    assert set(beats) == {
        ("1", str(chain.lab.core.restart_counter)),
        ("0", str(chain.state["gateway"]["restartCounter"])),
    }


async def test_on_gmb_a_change_is_a_stop_and_a_start_and_an_unknown_area_fails(chain_with):
    chain = await chain_with(gatewayInterface="Gmb", mces=[{"name": "a", "serviceAreas": [1, 2]}])
    bearer = await chain.start(1)
    await chain.update(bearer, 2)
    await chain.reaches(a=[(bearer, [2], [])])
    await chain.is_heard(bearer, await chain.listen(bearer, 2))
    unknown = await chain.start(3)
    await until(lambda: chain.notices)
    assert chain.notices == [(unknown.tmgi, BearerEvent.ACTIVATION_FAILED, Diagnostic.GATEWAY_PERMANENT_ERROR)]
    fields = ("MBMS-StartStop-Indication", "Result-Code", "Experimental-Result-Code")
    where = "diameter.applicationId == 16777223 && diameter.flags.request == 0 && !_ws.malformed"
    assert chain.traced(where, *(f"diameter.{it}" for it in fields)) == [
        ("0", "2001", ""),
        ("1", "2001", ""),
        ("0", "2001", ""),
        ("0", "", "5123"),
    ]


async def test_hundreds_of_bearers_outlast_restarts_in_the_middle_of_their_starts(chain_with):
    chain = await chain_with()
    qos = Qos(65, 64_000, 64_000, Arp(5))
    bearers = await chain.ask(
        *(BearerRequest(StartStopIndication.START, qos=qos, area=Area((it,))) for it in range(200))
    )
    for node in ("mme", "mces/mce-1", "gateway"):
        await until(lambda: chain.at_the_mces())
        await chain.do(f"/core/{node}/restart")
    await until(lambda: held(chain) == [[it.tmgi for it in bearers]] * 3 and chain.network.is_up)
    await chain.reaches(mce_1=[(bearer, [area], []) for area, bearer in enumerate(bearers)])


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
async def test_the_control_api_explains_mistakes(chain_with, method, path, status, error):
    answer = await (await chain_with()).call(method, path)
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
async def test_settings_that_cannot_hold_are_refused_by_name(chain_with, change, error):
    status, body = await (await chain_with()).call("PATCH", "/settings", json=change)
    assert (status, error in body["error"]) == (400, True), body
