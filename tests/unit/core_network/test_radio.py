"""These tests show admission and pre-emption behind the BM-SC, as the application server and handsets see them."""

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
REFUSED = {"mce-1": "Refused: radio-resources-not-available"}
NORTH = {
    "name": "north",
    "serviceAreas": [1, 2],
    "cells": [{"plmn": "001-01", "eci": eci, "serviceArea": eci // 10} for eci in (10, 11, 20)],
}
SOUTH = {"name": "south", "serviceAreas": [3], "cells": [{"plmn": "001-01", "eci": 30, "serviceArea": 3}]}


async def test_a_handset_hears_what_is_broadcast_where_it_stands_and_nothing_else(start_rig):
    rig = await start_rig()
    north = await rig.start(101, 7000)
    south = await rig.start(103, tmgi=north.tmgi)
    other = await rig.start(101)
    listeners = [await rig.listen(north, area) for area in (101, 7000, 103, 104)]
    for listener in listeners[:3]:
        await listener.wait_for(ON_AIR)
    rig.send_media(other, b"other")
    rig.send_media(north, b"north")
    rig.send_media(south, b"south", Address("ff3e::1", 5004))
    await until(lambda: all(listener.payloads for listener in listeners[:3]))
    assert [listener.payloads for listener in listeners] == [[b"north"], [b"north"], [b"south"], []]
    await rig.stop(north)
    await listeners[0].wait_for(ABSENT)
    assert [listener.handset.reception for listener in listeners[2:]] == [ON_AIR, ABSENT]


async def test_a_victim_is_suspended_without_a_word_on_mb2_or_m3_and_resumes_by_itself(start_rig):
    rig = await start_rig(areaCapacity=128_000)
    talk = await rig.start(101)
    routine = await rig.start(101, 102, arp=(12,))
    here = await rig.listen(routine, 101)
    there = await rig.listen(routine, 102)
    await rig.wait_until_heard(routine, here)
    emergency = await rig.start(101, arp=EMERGENCY)
    await here.wait_for(SUSPENDED)
    await rig.reaches(mce_1=[(talk, [101], []), (routine, [102], [101]), (emergency, [101], [])])
    for _ in range(3):
        rig.send_media(routine, b"unheard")
    await until(lambda: there.payloads.count(b"unheard") == 3)
    await rig.stop(emergency)
    await here.wait_for(ON_AIR)
    await rig.wait_until_heard(routine, here)
    assert b"unheard" not in here.payloads
    assert [event.missed >= 3 for event in here.events if isinstance(event, ReceptionGap)] == [True]
    assert (rig.notifications, len(rig.lab.core.flows())) == ([], 2)
    sessions = rig.traced("m3ap.initiatingMessage_element", "m3ap.procedureCode")
    assert [code for (code,) in sessions] == ["7", "0", "0", "0", "1"]


@pytest.mark.parametrize(
    ("first", "second"),
    [((15, False, True), EMERGENCY), ((9, False, False), EMERGENCY), ((9,), (1, False)), ((9,), (9, True))],
    ids=["no priority", "not pre-emptible", "may not pre-empt", "of equal priority"],
)
async def test_one_that_does_not_fit_is_accepted_on_mb2_and_refused_by_the_mce(start_rig, first, second):
    rig = await start_rig(areaCapacity=64_000)
    holder = await rig.start(101, arp=first)
    late = await rig.start(101, arp=second)
    await rig.wait_for_mme_state(late, REFUSED)
    await rig.reaches(mce_1=[(holder, [101], [])])
    assert (late.result, rig.notifications) == (BearerResult.SUCCESS, [])
    await rig.stop(holder)
    await rig.reaches(mce_1=[(late, [101], [])])


async def test_an_mme_that_does_not_retry_offers_a_refused_session_only_when_it_changes(start_rig):
    rig = await start_rig(areaCapacity=64_000, retryRefused=False, gatewayHeartbeat=0.1)
    holder = await rig.start(101)
    late = await rig.start(101)
    await rig.wait_for_mme_state(late, REFUSED)
    await rig.stop(holder)
    await rig.reaches()
    await rig.wait_for_heartbeats()
    await rig.wait_for_mme_state(late, REFUSED)
    await rig.update(late, 101, arp=(4,))
    await rig.reaches(mce_1=[(late, [101], [])])


async def test_with_a_delayed_response_a_refusal_reaches_the_application_server(start_rig):
    rig = await start_rig(areaCapacity=64_000, delayedResponse=True)
    holder = await rig.start(5000)
    late = await rig.start(5000)
    await until(lambda: rig.notifications)
    assert rig.notifications == [(late.tmgi, BearerEvent.ACTIVATION_FAILED, Diagnostic.GATEWAY_NOT_ESTABLISHED)]
    for hop in ("bmsc", "gateway", "mme"):
        assert [session["tmgi"] for session in rig.state[hop]["sessions"]] == [holder.tmgi]


async def test_room_in_one_area_is_enough_and_the_others_follow(start_rig):
    rig = await start_rig(areaCapacity=64_000)
    holder = await rig.start(101)
    wide = await rig.start(101, 102)
    await rig.reaches(mce_1=[(holder, [101], []), (wide, [102], [101])])
    await rig.configure(areaCapacity=128_000)
    await rig.reaches(mce_1=[(holder, [101], []), (wide, [101, 102], [])])
    await rig.update(holder, 101, arp=(9,))
    await until(lambda: rig.state["mces"][0]["sessions"][0]["priority"] == 9)
    await rig.configure(areaCapacity=64_000)
    await rig.reaches(mce_1=[(holder, [], [101]), (wide, [101, 102], [])])


async def test_an_update_can_win_the_air_back_or_lose_it(start_rig):
    rig = await start_rig(areaCapacity=64_000)
    routine = await rig.start(101, arp=(12,))
    urgent = await rig.start(101, arp=(5, True))
    fixed = await rig.start(102, arp=EMERGENCY)
    await rig.update(routine, 101, arp=(2, True))
    await rig.reaches(mce_1=[(routine, [101], []), (urgent, [], [101]), (fixed, [102], [])])
    await rig.update(routine, 102, arp=(2, True))
    await rig.reaches(mce_1=[(urgent, [101], []), (fixed, [102], [])])
    await rig.wait_for_mme_state(routine, REFUSED)
    assert rig.traced("m3ap.unsuccessfulOutcome_element", "m3ap.procedureCode")[0] == ("5",)


async def test_a_stop_frees_its_capacity_for_the_start_in_the_same_request(start_rig):
    rig = await start_rig(areaCapacity=64_000, retryRefused=False)
    old = await rig.start(101)
    start = BearerRequest(StartStopIndication.START, qos=Qos(65, 64_000, 64_000, Arp(9)), area=Area((101,)))
    _, new = await rig.ask(BearerRequest(StartStopIndication.STOP, old.tmgi, old.flow_id), start)
    await rig.reaches(mce_1=[(new, [101], [])])


async def test_each_mce_gets_the_sessions_of_its_areas_and_has_its_own_capacity(start_rig):
    rig = await start_rig(mces=[NORTH, SOUTH | {"areaCapacity": 0}])
    bearer = await rig.start(1, 3, 4)
    await rig.wait_for_mme_state(bearer, {"north": "Started", "south": REFUSED["mce-1"]})
    assert [(await rig.listen(bearer, area)).receptions for area in (1, 3, 4)] == [[ON_AIR], [ABSENT], [NO_COVERAGE]]
    await rig.update(bearer, 2, 4)
    await rig.wait_for_mme_state(bearer, {"north": "Started"})
    await rig.configure(mces=[NORTH, {"name": "south", "serviceAreas": [3, 4]}, {"name": "east", "serviceAreas": [2]}])
    await rig.reaches(north=[(bearer, [2], [])], south=[(bearer, [4], [])], east=[(bearer, [2], [])])
    assert rig.traced("m3ap.procedureCode == 6", "m3ap.M3AP_PDU") == [("0",), ("1",)]
    await rig.configure(mces=[SOUTH])
    await rig.reaches()
    await rig.wait_for_mme_state(bearer, {})


async def test_cells_narrow_a_bearer_and_cells_alone_are_mapped_to_their_areas(start_rig):
    rig = await start_rig(mces=[NORTH, SOUTH])
    listed = await rig.start(1, 2, 3, cells=(Cell("001-01", 10),))
    await rig.wait_for_mme_state(listed, {"north": "Started", "south": "Refused: uninvolved-MCE"})
    listeners = [await rig.listen(listed, *location) for location in ((1, 10), (1, 11), (2,), (1, 20))]
    assert [listener.receptions for listener in listeners] == [[ON_AIR], [ABSENT], [ABSENT], [NO_COVERAGE]]
    alone = await rig.start(cells=(Cell("001-01", 20), Cell("001-01", 30)))
    await rig.reaches(north=[(listed, [1], []), (alone, [2], [])], south=[(alone, [3], [])])
    assert (await rig.start(cells=(Cell("001-01", 99),))).result == BearerResult.UNKNOWN_AREA


async def test_the_largest_area_reaches_the_air(start_rig):
    rig = await start_rig()
    bearer = await rig.start(cells=tuple(Cell("001-01", 4096 + eci) for eci in range(4096)))
    await rig.reaches(mce_1=[(bearer, list(range(16, 32)), [])])
    await rig.wait_until_heard(bearer, await rig.listen(bearer, 31, 8191))
    wide = await rig.start(*range(1000, 1256), rate=2**32 - 1)
    await rig.reaches(mce_1=[(bearer, list(range(16, 32)), []), (wide, list(range(1000, 1256)), [])])
    assert rig.traced("_ws.malformed || _ws.expert.severity >= warning", "frame.protocols", "_ws.expert") == []


async def test_a_local_user_plane_names_the_tunnel_that_the_mce_gets(start_rig):
    rig = await start_rig()
    await rig.start(101, local=LocalUserPlane("198.51.100.20", 40000, ("ff3e::20",), ("2001:db8::21",), 4711))
    (session,) = await until(lambda: rig.state["mces"][0]["sessions"])
    assert session["tunnel"] == {"group": "ff3e::20", "source": "2001:db8::21", "teid": 4711}
    fields = "gtpv2.mbms_ip_mc_dist_addrv6", "gtpv2.mbms_ip_mc_src_addrv6", "gtpv2.cetid"
    assert rig.traced("gtpv2.message_type == 231 && !_ws.malformed", *fields) == [
        ("ff3e::20", "2001:db8::21", "0x00001267")
    ]


async def test_a_delayed_activation_starts_its_session_only_then(start_rig):
    rig = await start_rig(activationDelay=3600)
    waiting = await rig.start(101)
    await rig.configure(activationDelay=0.01)
    bearer = await rig.start(101)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    assert waiting.succeeded


arps = st.builds(Arp, st.sampled_from([1, 5, 9, 15]), st.booleans(), st.booleans())
moves = st.tuples(st.integers(0, 5), st.integers(1, 3), arps, st.sets(st.integers(1, 2)))


@settings(max_examples=300)
@given(st.lists(moves, max_size=25))
def test_no_area_is_overfull_nobody_waits_in_vain_and_only_the_outranked_are_suspended(history):
    suspended = []
    admitted = {}

    def record_suspension(switched, area, is_on_air):
        if not is_on_air:
            suspended.append((switched, area))

    admission = RadioAdmission(5, record_suspension)
    for number, rate, arp, areas in history:
        session = MbmsSession("", None, Qos(65, rate, rate, arp), Area())
        changed = admitted.setdefault(number, MceSession(number, number, session))
        changed.session = session._replace(qos=changed.qos._replace(arp=arp))
        suspended.clear()
        admission.set_areas(changed, sorted(areas))
        for area in (1, 2):
            on_air = [other.qos for other in admitted.values() if other.on_air.get(area)]
            room = 5 - sum(qos.guaranteed_bitrate for qos in on_air)
            assert room >= 0
            assert all(
                other.qos.guaranteed_bitrate > room for other in admitted.values() if other.on_air.get(area) is False
            )
            for victim in (other.qos.arp for other, where in suspended if where == area):
                assert victim.preemptible and victim.priority != 15
                assert any(qos.arp.may_preempt and qos.arp.priority < victim.priority for qos in on_air)
