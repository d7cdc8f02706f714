"""Admission and pre-emption behind the BM-SC, as the application server and handsets see them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbms_operator.core_network.radio.admission import MceSession, RadioAdmission
from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.core_network.radio.handset import ReceptionGap
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.results import BearerEvent, BearerResult, Diagnostic
from mbms_operator.mb2.values import Area, Arp, Cell, LocalUserPlane, Qos, StartStopIndication
from mbms_operator.support.address import Address
from tests.tools import until
from tests.unit.core_network.rig import EMERGENCY

ON_AIR, SUSPENDED, ABSENT, NO_COVERAGE = ReceptionState
NO_ROOM = {"mce-1": "Refused: radio-resources-not-available"}
NORTH = {
    "name": "north",
    "serviceAreas": [1, 2],
    "cells": [{"plmn": "001-01", "eci": eci, "serviceArea": eci // 10} for eci in (10, 11, 20)],
}
SOUTH = {"name": "south", "serviceAreas": [3], "cells": [{"plmn": "001-01", "eci": 30, "serviceArea": 3}]}


async def test_a_handset_hears_what_is_broadcast_where_it_stands_and_nothing_else(chain_with):
    chain = await chain_with()
    north = await chain.start(101, 7000)
    south, other = await chain.start(103, tmgi=north.tmgi), await chain.start(101)
    ears = [await chain.listen(north, area) for area in (101, 7000, 103, 104)]
    for ear in ears[:3]:
        await ear.finds(ON_AIR)
    chain.speak(other, b"other")
    chain.speak(north, b"north")
    chain.speak(south, b"south", Address("ff3e::1", 5004))
    await until(lambda: all(ear.payloads for ear in ears[:3]))
    assert [ear.payloads for ear in ears] == [[b"north"], [b"north"], [b"south"], []]
    await chain.stop(north)
    await ears[0].finds(ABSENT)
    assert [ear.handset.reception for ear in ears[2:]] == [ON_AIR, ABSENT]


async def test_a_victim_is_suspended_without_a_word_on_mb2_or_m3_and_resumes_by_itself(chain_with):
    chain = await chain_with(areaCapacity=128_000)
    talk, routine = await chain.start(101), await chain.start(101, 102, arp=(12,))
    here, there = await chain.listen(routine, 101), await chain.listen(routine, 102)
    await chain.is_heard(routine, here)
    emergency = await chain.start(101, arp=EMERGENCY)
    await here.finds(SUSPENDED)
    await chain.reaches(mce_1=[(talk, [101], []), (routine, [102], [101]), (emergency, [101], [])])
    for _ in range(3):
        chain.speak(routine, b"unheard")
    await until(lambda: there.payloads.count(b"unheard") == 3)
    await chain.stop(emergency)
    await here.finds(ON_AIR)
    await chain.is_heard(routine, here)
    assert b"unheard" not in here.payloads
    assert [it.missed >= 3 for it in here.events if isinstance(it, ReceptionGap)] == [True]
    assert (chain.notices, len(chain.lab.core.flows())) == ([], 2)
    sessions = chain.traced("m3ap.initiatingMessage_element", "m3ap.procedureCode")
    assert [code for (code,) in sessions] == ["7", "0", "0", "0", "1"]


@pytest.mark.parametrize(
    ("first", "second"),
    [((15, False, True), EMERGENCY), ((9, False, False), EMERGENCY), ((9,), (1, False)), ((9,), (9, True))],
    ids=["no priority", "not pre-emptible", "may not pre-empt", "of equal priority"],
)
async def test_one_that_does_not_fit_is_accepted_on_mb2_and_refused_by_the_mce(chain_with, first, second):
    chain = await chain_with(areaCapacity=64_000)
    holder, late = await chain.start(101, arp=first), await chain.start(101, arp=second)
    await chain.at_the_mme(late, NO_ROOM)
    await chain.reaches(mce_1=[(holder, [101], [])])
    assert (late.result, chain.notices) == (BearerResult.SUCCESS, [])
    await chain.stop(holder)
    await chain.reaches(mce_1=[(late, [101], [])])


async def test_an_mme_that_does_not_retry_offers_a_refused_session_only_when_it_changes(chain_with):
    chain = await chain_with(areaCapacity=64_000, retryRefused=False, gatewayHeartbeat=0.1)
    holder, late = await chain.start(101), await chain.start(101)
    await chain.at_the_mme(late, NO_ROOM)
    await chain.stop(holder)
    await chain.reaches()
    await chain.several_heartbeats()
    await chain.at_the_mme(late, NO_ROOM)
    await chain.update(late, 101, arp=(4,))
    await chain.reaches(mce_1=[(late, [101], [])])


async def test_with_a_delayed_response_a_refusal_reaches_the_application_server(chain_with):
    chain = await chain_with(areaCapacity=64_000, delayedResponse=True)
    holder, late = await chain.start(5000), await chain.start(5000)
    await until(lambda: chain.notices)
    assert chain.notices == [(late.tmgi, BearerEvent.ACTIVATION_FAILED, Diagnostic.GATEWAY_NOT_ESTABLISHED)]
    assert [[it["tmgi"] for it in chain.state[hop]["sessions"]] for hop in ("bmsc", "gateway", "mme")] == [
        [holder.tmgi]
    ] * 3


async def test_room_in_one_area_is_enough_and_the_others_follow(chain_with):
    chain = await chain_with(areaCapacity=64_000)
    holder, wide = await chain.start(101), await chain.start(101, 102)
    await chain.reaches(mce_1=[(holder, [101], []), (wide, [102], [101])])
    await chain.configure(areaCapacity=128_000)
    await chain.reaches(mce_1=[(holder, [101], []), (wide, [101, 102], [])])
    await chain.update(holder, 101, arp=(9,))
    await until(lambda: chain.state["mces"][0]["sessions"][0]["priority"] == 9)
    await chain.configure(areaCapacity=64_000)
    await chain.reaches(mce_1=[(holder, [], [101]), (wide, [101, 102], [])])


async def test_an_update_can_win_the_air_back_or_lose_it(chain_with):
    chain = await chain_with(areaCapacity=64_000)
    routine, urgent = await chain.start(101, arp=(12,)), await chain.start(101, arp=(5, True))
    fixed = await chain.start(102, arp=EMERGENCY)
    await chain.update(routine, 101, arp=(2, True))
    await chain.reaches(mce_1=[(routine, [101], []), (urgent, [], [101]), (fixed, [102], [])])
    await chain.update(routine, 102, arp=(2, True))
    await chain.reaches(mce_1=[(urgent, [101], []), (fixed, [102], [])])
    await chain.at_the_mme(routine, NO_ROOM)
    assert chain.traced("m3ap.unsuccessfulOutcome_element", "m3ap.procedureCode")[0] == ("5",)


async def test_a_stop_frees_its_capacity_for_the_start_in_the_same_request(chain_with):
    chain = await chain_with(areaCapacity=64_000, retryRefused=False)
    old = await chain.start(101)
    start = BearerRequest(StartStopIndication.START, qos=Qos(65, 64_000, 64_000, Arp(9)), area=Area((101,)))
    _, new = await chain.ask(BearerRequest(StartStopIndication.STOP, old.tmgi, old.flow_id), start)
    await chain.reaches(mce_1=[(new, [101], [])])


async def test_each_mce_gets_the_sessions_of_its_areas_and_has_its_own_capacity(chain_with):
    chain = await chain_with(mces=[NORTH, SOUTH | {"areaCapacity": 0}])
    bearer = await chain.start(1, 3, 4)
    await chain.at_the_mme(bearer, {"north": "Started", "south": NO_ROOM["mce-1"]})
    assert [(await chain.listen(bearer, area)).receptions for area in (1, 3, 4)] == [[ON_AIR], [ABSENT], [NO_COVERAGE]]
    await chain.update(bearer, 2, 4)
    await chain.at_the_mme(bearer, {"north": "Started"})
    await chain.configure(
        mces=[NORTH, {"name": "south", "serviceAreas": [3, 4]}, {"name": "east", "serviceAreas": [2]}]
    )
    await chain.reaches(north=[(bearer, [2], [])], south=[(bearer, [4], [])], east=[(bearer, [2], [])])
    assert chain.traced("m3ap.procedureCode == 6", "m3ap.M3AP_PDU") == [("0",), ("1",)]
    await chain.configure(mces=[SOUTH])
    await chain.reaches()
    await chain.at_the_mme(bearer, {})


async def test_cells_narrow_a_bearer_and_cells_alone_are_mapped_to_their_areas(chain_with):
    chain = await chain_with(mces=[NORTH, SOUTH])
    listed = await chain.start(1, 2, 3, cells=(Cell("001-01", 10),))
    await chain.at_the_mme(listed, {"north": "Started", "south": "Refused: uninvolved-MCE"})
    ears = [await chain.listen(listed, *spot) for spot in ((1, 10), (1, 11), (2,), (1, 20))]
    assert [ear.receptions for ear in ears] == [[ON_AIR], [ABSENT], [ABSENT], [NO_COVERAGE]]
    alone = await chain.start(cells=(Cell("001-01", 20), Cell("001-01", 30)))
    await chain.reaches(north=[(listed, [1], []), (alone, [2], [])], south=[(alone, [3], [])])
    assert (await chain.start(cells=(Cell("001-01", 99),))).result == BearerResult.UNKNOWN_AREA


async def test_the_largest_area_reaches_the_air(chain_with):
    chain = await chain_with()
    bearer = await chain.start(cells=tuple(Cell("001-01", 4096 + eci) for eci in range(4096)))
    await chain.reaches(mce_1=[(bearer, list(range(16, 32)), [])])
    await chain.is_heard(bearer, await chain.listen(bearer, 31, 8191))
    wide = await chain.start(*range(1000, 1256), rate=2**32 - 1)
    await chain.reaches(mce_1=[(bearer, list(range(16, 32)), []), (wide, list(range(1000, 1256)), [])])
    assert chain.traced("_ws.malformed || _ws.expert.severity >= warning", "frame.protocols", "_ws.expert") == []


async def test_a_local_user_plane_names_the_tunnel_that_the_mce_gets(chain_with):
    chain = await chain_with()
    await chain.start(101, local=LocalUserPlane("198.51.100.20", 40000, ("ff3e::20",), ("2001:db8::21",), 4711))
    (session,) = await until(lambda: chain.state["mces"][0]["sessions"])
    assert session["tunnel"] == {"group": "ff3e::20", "source": "2001:db8::21", "teid": 4711}
    fields = "gtpv2.mbms_ip_mc_dist_addrv6", "gtpv2.mbms_ip_mc_src_addrv6", "gtpv2.cetid"
    assert chain.traced("gtpv2.message_type == 231 && !_ws.malformed", *fields) == [
        ("ff3e::20", "2001:db8::21", "0x00001267")
    ]


async def test_a_delayed_activation_starts_its_session_only_then(chain_with):
    chain = await chain_with(activationDelay=3600)
    waiting = await chain.start(101)
    await chain.configure(activationDelay=0.01)
    bearer = await chain.start(101)
    await chain.reaches(mce_1=[(bearer, [101], [])])
    assert waiting.succeeded


arps = st.builds(Arp, st.sampled_from([1, 5, 9, 15]), st.booleans(), st.booleans())
moves = st.tuples(st.integers(0, 5), st.integers(1, 3), arps, st.sets(st.integers(1, 2)))


@settings(max_examples=300)
@given(st.lists(moves, max_size=25))
def test_no_area_is_overfull_nobody_waits_in_vain_and_only_the_outranked_are_suspended(history):
    suspended, broadcasts = [], {}
    schedule = RadioAdmission(5, lambda it, area, is_on_air: suspended.extend([] if is_on_air else [(it, area)]))
    for number, rate, arp, areas in history:
        session = MbmsSession("", None, Qos(65, rate, rate, arp), Area())
        mover = broadcasts.setdefault(number, MceSession(number, number, session))
        mover.session = session._replace(qos=mover.qos._replace(arp=arp))
        suspended.clear()
        schedule.place(mover, sorted(areas))
        for area in (1, 2):
            on_air = [it.qos for it in broadcasts.values() if it.areas.get(area)]
            room = 5 - sum(it.guaranteed_bitrate for it in on_air)
            assert room >= 0
            assert all(it.qos.guaranteed_bitrate > room for it in broadcasts.values() if it.areas.get(area) is False)
            for victim in (it.qos.arp for it, where in suspended if where == area):
                assert victim.preemptible and victim.priority != 15
                assert any(it.arp.may_preempt and it.arp.priority < victim.priority for it in on_air)
