"""These tests check single claims of docs/conformance.md about the lab's network, mostly in the messages themselves."""

import asyncio
import socket

import pytest

from mbms_operator.core_network import m3_association
from mbms_operator.core_network.wire import m3ap, sm
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import RESPONSE
from mbms_operator.core_network.wire.user_plane import SyncFrame, encode_gtpu
from mbms_operator.mb2.messages import BearerRequest, GcsActionRequest
from mbms_operator.mb2.values import Area, Arp, Cell, Qos, StartStopIndication
from mbms_operator.support.address import Address
from tests.tools import until
from tests.unit.core_network.test_peers import FAULT, SESSION, fake_mme, set_up, start_ies  # noqa: F401
from tests.unit.fake_sctp import payload_protocols

SGMB_REQUEST = "diameter.applicationId == 16777292 && diameter.flags.request == 1"
CELLS = (Cell("001-01", 10), Cell("001-01", 20))


@pytest.fixture
def mme(monkeypatch, request):
    """Return the peer that plays the MME. It speaks M3 over TCP, whatever the kernel has."""
    monkeypatch.setattr(m3_association, "transport_name", lambda: "TCP")
    return request.getfixturevalue("fake_mme")


def sessions(mme):
    return mme.endpoint.mce.to_json()["sessions"]


def change_areas(mme, *areas):
    mme.endpoint.mce.configure(areas, {}, None)
    mme.endpoint.areas_changed()


async def update(rig, bearer, area, qos):
    (response,) = await rig.ask(BearerRequest(StartStopIndication.UPDATE, bearer.tmgi, bearer.flow_id, qos, area))
    assert response.succeeded


async def test_an_mce_admits_a_session_with_room_in_one_area_and_has_the_room_back_when_it_answers_a_stop(mme):
    await set_up(mme)
    mme.endpoint.mce.configure([101, 102], {}, 64_000)

    async def start(mme_id, *areas):
        ies = start_ies(mme_id, guaranteed_bitrate=64_000, max_bitrate=64_000, arp=Arp(5))
        return await mme.ask(m3ap.START, ies | {ie.SERVICE_AREA: areas})

    first = await start(1, 101)
    assert [(await start(*asked)).outcome == RESPONSE for asked in ((2, 101), (3, 101, 102))] == [False, True]
    assert [session["onAir"] for session in sessions(mme)] == [[101], [102]]
    assert (await mme.ask(m3ap.STOP, {ie.MME_ID: 1, ie.MCE_ID: first.ies[ie.MCE_ID]})).outcome == RESPONSE
    assert [session["onAir"] for session in sessions(mme)] == [[101, 102]]


async def test_an_mce_suspends_a_victim_unless_its_priority_is_15_and_resumes_it_without_a_message(mme):
    await set_up(mme)
    mme.endpoint.mce.configure([101, 102], {}, 64_000)

    async def start(mme_id, area, arp):
        ies = start_ies(mme_id, guaranteed_bitrate=64_000, max_bitrate=64_000, arp=arp)
        return await mme.ask(m3ap.START, ies | {ie.SERVICE_AREA: (area,)})

    await start(1, 101, Arp(14))
    await start(2, 102, Arp(15))
    winner, loser = await start(3, 101, Arp(1, True)), await start(4, 102, Arp(1, True))
    assert [(it.procedure, it.outcome == RESPONSE) for it in (winner, loser)] == [
        (m3ap.START, True),
        (m3ap.START, False),
    ]
    assert [session["suspended"] for session in sessions(mme)] == [[101], [], []]
    stopped = await mme.ask(m3ap.STOP, {ie.MME_ID: 3, ie.MCE_ID: winner.ies[ie.MCE_ID]})
    assert (stopped.procedure, [session["onAir"] for session in sessions(mme)]) == (m3ap.STOP, [[101], [102]])
    assert (await mme.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: ie.RESET_ALL})).procedure is m3ap.RESET


async def test_an_mce_ends_every_session_at_a_reset_of_all(mme):
    await set_up(mme)
    for mme_id in (1, 2):
        assert (await mme.ask(m3ap.START, start_ies(mme_id))).outcome == RESPONSE
    assert (await mme.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: ie.RESET_ALL})).outcome == RESPONSE
    assert sessions(mme) == []


async def test_an_mce_takes_the_areas_the_cells_and_the_arp_of_an_update_unless_no_area_is_left(mme):
    await set_up(mme)
    ies = start_ies(1, arp=Arp(9)) | {ie.SERVICE_AREA: (101,), ie.CELL_LIST: CELLS[:1]}
    ids = {ie.MME_ID: 1, ie.MCE_ID: (await mme.ask(m3ap.START, ies)).ies[ie.MCE_ID]}
    changed = start_ies(1, arp=Arp(2)) | ids | {ie.SERVICE_AREA: (102,), ie.CELL_LIST: CELLS[1:]}
    assert (await mme.ask(m3ap.UPDATE, changed)).outcome == RESPONSE
    assert (await mme.ask(m3ap.UPDATE, changed | {ie.SERVICE_AREA: (999,)})).outcome == m3ap.FAILURE
    (session,) = sessions(mme)
    assert (session["onAir"], session["priority"]) == ([102], 2)
    assert session["cells"] == [{"plmn": "001-01", "eci": 20}]


async def test_an_m3_setup_clears_the_sessions_of_the_mce(mme):
    assert (await mme.next()).procedure is m3ap.SETUP
    # The MCE has a session from an earlier association.
    mme.endpoint.mce.handle_request(m3ap.Pdu(m3ap.START, m3ap.REQUEST, start_ies(1)))
    assert len(sessions(mme)) == 1
    mme.send(m3ap.SETUP, RESPONSE, {})
    await until(lambda: mme.endpoint.is_set_up)
    assert sessions(mme) == []


async def test_an_mce_sends_its_whole_list_of_areas_and_one_update_at_a_time(mme):
    await set_up(mme)
    await until(lambda: mme.endpoint.is_set_up)
    change_areas(mme, 101, 102, 103)
    first = await mme.next()
    assert (first.procedure, first.ies[ie.SERVED_AREAS]) == (m3ap.CONFIGURATION_UPDATE, (101, 102, 103))

    async def nothing_else_is_sent():
        """The MCE answers in order, so a message that it had sent by itself would come before these answers."""
        for _ in range(2):
            assert (await mme.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: ie.RESET_ALL})).procedure is m3ap.RESET

    change_areas(mme, 102, 103, 104)
    await nothing_else_is_sent()
    mme.send(m3ap.CONFIGURATION_UPDATE, RESPONSE, {})
    second = await mme.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: ie.RESET_ALL})
    assert (second.procedure, second.ies.get(ie.SERVED_AREAS)) == (m3ap.CONFIGURATION_UPDATE, (102, 103, 104))


async def test_the_mme_replaces_an_mces_areas_with_those_of_its_update(start_rig):
    rig = await start_rig(mces=[{"name": "a", "serviceAreas": [1, 2]}])
    await rig.wait_for_mme_state(await rig.start(1), {"a": "Started"})
    await rig.configure(mces=[{"name": "a", "serviceAreas": [2, 3]}])
    dropped, added = await rig.start(1), await rig.start(3)
    await rig.wait_for_mme_state(added, {"a": "Started"})
    assert [session["mces"] for session in rig.state["mme"]["sessions"] if session["tmgi"] == dropped.tmgi] == [{}]


async def test_m3_asks_sctp_for_the_payload_protocol_44(monkeypatch):
    asked = payload_protocols(monkeypatch)
    # The choice of the transport is cached, and this kernel's own answer must be kept for the other tests.
    monkeypatch.setattr(m3_association, "transport_name", m3_association.transport_name.__wrapped__)
    server = await m3_association.listen(Address("127.0.0.1", 0), asyncio.Protocol)
    server.close()
    assert asked[-1] == 44  # An earlier socket only found out that there is SCTP.


async def test_an_sgmb_start_follows_the_answer_on_mb2_and_an_update_repeats_its_values(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101, cells=CELLS)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    await update(rig, bearer, Area((101,), CELLS), Qos(65, 64_000, 64_000, Arp(2)))
    await until(lambda: rig.state["bmsc"]["sessions"][0]["priority"] == 2)
    names = ("TMGI", "MBMS-Flow-Identifier", "MBMS-Service-Area", "MBMS-Cell-List", "Guaranteed-Bitrate-DL")
    values = [f"diameter.{name}" for name in (*names, "MBMS-Session-Duration")]
    where = f"{SGMB_REQUEST} && diameter.MBMS-StartStop-Indication in {{0, 2}}"
    (started_at, *start), (_, *updated) = rig.traced(where, "frame.number", *values)
    assert (all(start), start[-1], updated) == (True, "000000", start)  # A duration of zero is unlimited.
    (answered_at,), _ = rig.traced("diameter.MBMS-Bearer-Response", "frame.number")
    assert int(answered_at) < int(started_at)


async def test_an_sgmb_start_for_cells_alone_has_the_area_of_each(start_rig):
    rig = await start_rig()
    await rig.start(cells=(Cell("001-01", 1 << 8), Cell("001-01", 2 << 8)))
    (session,) = await until(lambda: rig.state["gateway"]["sessions"])
    assert session["serviceAreas"] == [1, 2]


@pytest.mark.parametrize("ending", ["expiry", "release"])
async def test_the_end_of_a_tmgi_stops_its_sgmb_session(start_rig, ending):
    rig = await start_rig()
    ended = await rig.start(101)
    await rig.reaches(mce_1=[(ended, [101], [])])
    if ending == "expiry":
        await rig.post(f"/tmgis/{ended.tmgi}/expire")
    else:
        outcome = asyncio.Future()
        rig.link.send(GcsActionRequest(release=(ended.tmgi,)), outcome.set_result)
        await outcome
    # Each hop works in order, so a later start arrives after the stop.
    later = await rig.start(101)
    await rig.wait_for_mme_state(later, {"mce-1": "Started"})
    assert [session["tmgi"] for session in rig.state["gateway"]["sessions"]] == [later.tmgi]


async def test_gmb_starts_a_session_in_the_broadcast_mode_and_stops_it_at_every_hop(start_rig):
    rig = await start_rig(gatewayInterface="Gmb")
    stopped = await rig.start(101)
    await rig.reaches(mce_1=[(stopped, [101], [])])
    await rig.stop(stopped)
    # Each hop works in order, so a later start arrives after the stop.
    later = await rig.start(101)
    await rig.wait_for_mme_state(later, {"mce-1": "Started"})
    assert list(rig.mce_sessions()) == [("mce-1", later.tmgi)]
    where = "diameter.applicationId == 16777223 && diameter.flags.request == 1"
    fields = (f"diameter.{name}" for name in ("MBMS-StartStop-Indication", "MBMS-Service-Type", "Session-Id"))
    start, stop, _ = rig.traced(where, *fields)
    assert (start[:2], stop[0], stop[2]) == (("0", "1"), "1", start[2])  # The service type 1 is the broadcast mode.


async def test_an_sm_start_has_the_gateways_tunnel_as_tshark_reads_it(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    tunnel = rig.state["gateway"]["sessions"][0]["tunnel"]
    fields = ("gtpv2.mbms_ip_mc_dist_addrv4", "gtpv2.mbms_ip_mc_src_addrv4", "gtpv2.cetid")
    assert rig.traced("gtpv2.message_type == 231", *fields) == [
        (tunnel["group"], tunnel["source"], f"{tunnel['teid']:#010x}")
    ]


async def test_an_sm_update_changes_the_area_the_cells_and_the_qos_at_the_mme(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101, cells=CELLS[:1])
    await update(rig, bearer, Area((102,), CELLS[1:]), Qos(65, 64_000, 64_000, Arp(2)))
    # Each hop works in order, so a later start arrives after the update.
    await rig.wait_for_mme_state(await rig.start(101), {"mce-1": "Started"})
    session, _ = rig.state["mme"]["sessions"]
    assert (session["serviceAreas"], session["cells"]) == ([102], [{"plmn": "001-01", "eci": 20}])
    assert session["priority"] == 2


async def test_an_sm_stop_names_its_session_by_the_mmes_teid(start_rig):
    rig = await start_rig()
    # The two nodes count their TEIDs alike. Another gateway's session puts the MME's count ahead.
    other = SESSION._replace(tmgi="FFFFFF00F110")
    ies = sm.session_ies(other) | {sm.SENDER: sm.FTeid(sm.GATEWAY_INTERFACE, 77, "127.0.0.1")}
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.sendto(sm.Message(sm.MessageType.START_REQUEST, 0, 1, ies).encode(), rig.network.mme.sm.address)
        await rig.wait_for_mme_state(other, {"mce-1": "Started"})
    stopped = await rig.start(101)
    await rig.wait_for_mme_state(stopped, {"mce-1": "Started"})
    (gateway_teid,) = (session["tunnel"]["teid"] for session in rig.state["gateway"]["sessions"])
    (mme_teid,) = (teid for teid, it in rig.network.mme.sessions_by_teid().items() if it.tmgi == stopped.tmgi)
    assert mme_teid != gateway_teid
    await rig.stop(stopped)
    later = await rig.start(101)
    await rig.wait_for_mme_state(later, {"mce-1": "Started"})
    assert [int(teid, 0) for (teid,) in rig.traced("gtpv2.message_type == 235", "gtpv2.teid")] == [mme_teid]
    assert [session["tmgi"] for session in rig.state["mme"]["sessions"]] == [other.tmgi, later.tmgi]


def test_a_sync_frame_has_the_type_1_and_travels_in_a_plain_g_pdu():
    frame = SyncFrame(1, 2, 3, b"packet").encode()
    assert frame[0] >> 4 == 1
    # The octets are version 1 without options, the type G-PDU, the length and the TEID.
    assert encode_gtpu(9, frame) == bytes.fromhex("30 ff 0011 00000009") + frame
