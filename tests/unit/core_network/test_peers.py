"""These tests put each node against a foreign peer, which does things that the lab's own nodes never do.

The peers on M3 encode their messages with pycrate.
"""

import asyncio
import contextlib
import socket
from functools import partial

import pytest
from diameter.message import Message as TheirMessage
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.core_network import m3_association
from mbms_operator.core_network.node_context import NodeContext
from mbms_operator.core_network.radio.air_interface import AirInterface, ReceptionState
from mbms_operator.core_network.radio.mce import Mce
from mbms_operator.core_network.radio.mce_m3 import MceM3Endpoint
from mbms_operator.core_network.wire import m3ap, sgmb, sm
from mbms_operator.core_network.wire import m3ap_errors as errors
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import FAILURE, REQUEST, RESPONSE, Pdu
from mbms_operator.core_network.wire.m3ap_ies import Cause, GlobalMceId, M3ConnectionIds
from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.core_network.wire.sgmb import GMB, SGMB, StartStopIndication
from mbms_operator.core_network.wire.user_plane import SyncFrame, decode_gtpu, encode_gtpu
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.message import MessageFramer
from mbms_operator.diameter.peer import Peer
from mbms_operator.lab.bmsc_model import BmscModel, NullMediaPorts
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2 import dictionary as mb2
from mbms_operator.mb2.values import Area, Arp, Cell, Qos
from mbms_operator.support.address import Address
from tests.tools import until
from tests.unit.core_network import pycrate_m3ap as pycrate
from tests.unit.core_network.test_m3ap import START, with_unknown

SESSION = MbmsSession(
    "00000100F110", 1, Qos(65, 64_000, 64_000, Arp(5)), Area((101,)), M1Tunnel("232.0.0.1", "192.0.2.1", 1)
)
IDENTITY = {ie.GLOBAL_MCE_ID: GlobalMceId("001-01", 99), ie.SERVED_AREAS: (101,)}
FAULT = {ie.CAUSE: Cause("misc", "hardware-failure")}


@pytest.fixture(autouse=True)
def m3_on_tcp(monkeypatch):
    monkeypatch.setattr(m3_association, "transport_name", lambda: "TCP")


class M3Peer:
    """Play one end of M3 over TCP, and check with pycrate every message that arrives."""

    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer

    def write(self, data):
        self.writer.write(len(data).to_bytes(4) + data)

    def send(self, procedure, outcome, ies):
        self.write(pycrate.encode(pycrate.value_of(Pdu(procedure, outcome, ies))))

    async def next(self):
        async with asyncio.timeout(60):
            data = await self.reader.readexactly(int.from_bytes(await self.reader.readexactly(4)))
        pdu = errors.receive(data).pdu
        assert pycrate.decode(data) == pycrate.value_of(pdu)
        return pdu

    async def ask(self, procedure, ies):
        self.send(procedure, REQUEST, ies)
        return await self.next()


async def foreign_mce(rig):
    peer = M3Peer(*await asyncio.open_connection(*rig.network.control.m3_address))
    rig.stack.callback(peer.writer.close)
    return peer


@pytest.fixture
async def fake_mme():
    """Yield a peer that plays the MME toward one of the lab's MCEs. That MCE's M3 Setup is waiting to be read."""
    accepted = asyncio.Queue()
    context = NodeContext(BmscModel(LabSettings(), NullMediaPorts()), None)
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(M3Peer(*ends)), "127.0.0.1", 0)
    mce = Mce("ours", "127.0.0.1", AirInterface(lambda *_: (ReceptionState.ABSENT, None)))
    mce.configure([101, 102], {}, None)
    endpoint = MceM3Endpoint(context, mce, GlobalMceId("001-01", 1), Address(*server.sockets[0].getsockname()))
    peer = await accepted.get()
    peer.endpoint = endpoint
    yield peer
    for closable in (endpoint, mce.base_station, server, peer.writer):
        closable.close()
    await context.close()


async def set_up(peer):
    assert (await peer.next()).ies[ie.SERVED_AREAS] == (101, 102)
    peer.send(m3ap.SETUP, RESPONSE, {})


def start_ies(mme_id, **qos):
    return START.ies | {ie.MME_ID: mme_id, ie.QOS: START.ies[ie.QOS]._replace(**qos)}


async def test_another_mce_is_set_up_gets_its_sessions_and_resets_one(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101)
    peer = await foreign_mce(rig)
    await rig.wait_for_mme_state(bearer, {"mce-1": "Started"})
    refusal = await peer.ask(m3ap.CONFIGURATION_UPDATE, {ie.SERVED_AREAS: (1,)})
    assert (refusal.outcome, refusal.ies[ie.CAUSE]) == (FAILURE, errors.WRONG_STATE)
    assert (await peer.ask(m3ap.SETUP, IDENTITY)).outcome == RESPONSE
    start = await peer.next()
    assert (start.procedure, start.ies[ie.TMGI]) == (m3ap.START, bearer.tmgi)
    peer.send(m3ap.START, RESPONSE, {ie.MME_ID: start.ies[ie.MME_ID], ie.MCE_ID: 7})
    await rig.wait_for_mme_state(bearer, {"mce-1": "Started", "001-01-99": "Started"})
    named = (M3ConnectionIds(mme_id=4000), M3ConnectionIds(mce_id=7), M3ConnectionIds())
    assert (await peer.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: named})).ies == {ie.CONNECTIONS: named}
    again = await peer.next()
    assert (again.ies[ie.TMGI], again.ies[ie.REESTABLISHMENT]) == (bearer.tmgi, True)
    peer.send(m3ap.ERROR_INDICATION, REQUEST, FAULT | {ie.MME_ID: again.ies[ie.MME_ID]})
    await rig.wait_for_mme_state(bearer, {"mce-1": "Started", "001-01-99": "Refused: hardware-failure"})


async def test_the_mme_indicates_garbage_and_drops_a_peer_that_announces_too_much(start_rig):
    rig = await start_rig()
    peer = await foreign_mce(rig)
    peer.write(b"GET / HTTP/1.1")
    assert (await peer.next()).ies == {ie.CAUSE: errors.TRANSFER_SYNTAX}
    peer.writer.write(b"GET / HTTP/1.1")
    with pytest.raises((asyncio.IncompleteReadError, ConnectionError)):
        await peer.next()
    await rig.wait_for_mme_state(await rig.start(101), {"mce-1": "Started"})


async def test_an_mce_waits_as_long_as_a_failure_says_before_it_asks_again(fake_mme):
    loop = asyncio.get_running_loop()
    for procedure in (m3ap.SETUP, m3ap.CONFIGURATION_UPDATE):
        first = await fake_mme.next()
        refused_at = loop.time()
        fake_mme.send(procedure, FAILURE, FAULT | {ie.TIME_TO_WAIT: 2})
        assert (first.procedure, await fake_mme.next()) == (procedure, first)
        assert loop.time() >= refused_at + 2
        fake_mme.send(procedure, RESPONSE, {})
        fake_mme.endpoint.mce.areas[103] = None


@pytest.mark.parametrize(
    ("ies", "cause"),
    [
        (start_ies(1), "unknown-or-already-allocated-MME-MBMS-M3AP-ID"),
        (start_ies(2, arp=Arp(0)), "semantic-error"),
        (start_ies(2, max_bitrate=1), "invalid-QoS-combination"),
        (start_ies(2) | {ie.SERVICE_AREA: (9,)}, "uninvolved-MCE"),
    ],
)
async def test_an_mce_refuses_a_start_with_its_cause(fake_mme, ies, cause):
    await set_up(fake_mme)
    assert (await fake_mme.ask(m3ap.START, start_ies(1))).outcome == RESPONSE
    refusal = await fake_mme.ask(m3ap.START, ies)
    assert (refusal.outcome, refusal.ies[ie.CAUSE].name) == (FAILURE, cause)


async def test_a_reestablishment_replaces_its_session_and_no_other_flow_of_the_tmgi(fake_mme):
    await set_up(fake_mme)
    for ies in (start_ies(1), start_ies(2) | {ie.SERVICE_AREA: (102,)}, start_ies(3) | {ie.REESTABLISHMENT: True}):
        await fake_mme.ask(m3ap.START, ies)
    assert [session["mmeId"] for session in fake_mme.endpoint.mce.to_json()["sessions"]] == [2, 3]


async def test_an_mce_indicates_wrong_ids_and_reports_what_it_did_not_understand(fake_mme):
    await set_up(fake_mme)
    fake_mme.write(with_unknown("start-request", errors.Criticality.NOTIFY))
    response = await fake_mme.next()
    assert (response.outcome, [error.id for error in response.ies[ie.DIAGNOSTICS].ies]) == (RESPONSE, [999])
    ours = response.ies[ie.MCE_ID]
    for ids, cause in (((1, 500), "MCE-MBMS"), ((500, ours), "MME-MBMS"), ((500, 500), "inconsistent-pair")):
        error = await fake_mme.ask(m3ap.STOP, dict(zip((ie.MME_ID, ie.MCE_ID), ids, strict=True)))
        assert (error.procedure, error.ies[ie.MME_ID], error.ies[ie.MCE_ID]) == (m3ap.ERROR_INDICATION, *ids)
        assert cause in error.ies[ie.CAUSE].name
    assert (await fake_mme.ask(m3ap.STOP, {ie.MME_ID: 1, ie.MCE_ID: ours})).outcome == RESPONSE


async def test_an_mce_resets_what_is_named_and_its_own_reset_takes_precedence(fake_mme):
    await set_up(fake_mme)
    for mme_id in (1, 2):
        await fake_mme.ask(m3ap.START, start_ies(mme_id))
    named = (M3ConnectionIds(), M3ConnectionIds(mme_id=1))
    assert (await fake_mme.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: named})).ies == {ie.CONNECTIONS: named}
    assert [session["mmeId"] for session in fake_mme.endpoint.mce.to_json()["sessions"]] == [2]
    fake_mme.endpoint.reset()
    assert (await fake_mme.next()).ies[ie.RESET_TYPE] == ie.RESET_ALL
    assert (await fake_mme.ask(m3ap.START, start_ies(3))).ies[ie.CAUSE].name == "interaction-with-other-procedure"
    assert (await fake_mme.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: ie.RESET_ALL})).outcome == RESPONSE
    fake_mme.send(m3ap.RESET, RESPONSE, {})
    assert (await fake_mme.ask(m3ap.START, start_ies(3))).outcome == RESPONSE


async def ask_the_gateway(rig, interface, command, fields, more_avps=b""):
    """Send one request, and return its result and the codes of the failed AVPs, as python-diameter reads them."""
    node = LocalNode("other.example", "example", interface.application)
    reader, writer = await asyncio.open_connection(*rig.network.control.sgmb_address)
    with contextlib.closing(writer):
        peer = Peer(node, "127.0.0.1", 0, initiator=True)
        framer = MessageFramer()
        frames = []
        peer.request(
            command, sgmb.request_fields(node, "other;1", "mbms-gw.epc.example.net", "epc.example.net") | fields
        )
        capabilities, request = peer.outgoing
        writer.writelines([capabilities, request[:1], len(request + more_avps).to_bytes(3), request[4:], more_avps])
        while len(frames) < 2:
            frames += framer.feed(await asyncio.wait_for(reader.read(65536), 60))
    find = TheirMessage.from_bytes(frames[1], plain_msg=True).find_avps
    (result,) = [avp.value for avp in find((268, 0)) + find((297, 0), (298, 0))]
    return result, [avp.code for failed in find((279, 0)) for avp in failed.value]


def request_for(indication, **changes):
    return sgmb.session_fields(indication, SESSION._replace(tunnel=None, **changes))


@pytest.mark.parametrize(
    ("interface", "fields", "expected"),
    [
        (GMB, request_for(StartStopIndication.START) | {mb2.SERVICE_AREA: None}, (5120, [903])),
        (GMB, request_for(StartStopIndication.STOP), (5121, [])),
        (GMB, request_for(StartStopIndication.START, area=Area((9,))), (5123, [])),
        (GMB, request_for(StartStopIndication.START) | {sgmb.SERVICE_TYPE: 0}, (5012, [])),
        (GMB, request_for(StartStopIndication.UPDATE), (5004, [902])),
        (SGMB, request_for(StartStopIndication.START) | {mb2.TMGI: None}, (5005, [900])),
        (SGMB, request_for(StartStopIndication.START, qos=SESSION.qos._replace(qci=256)), (5004, [])),
        (SGMB, request_for(StartStopIndication.UPDATE), (5002, [])),
        (SGMB, {}, (5005, [902])),
    ],
)
async def test_the_gateway_refuses_with_the_result_code_of_its_interface(start_rig, interface, fields, expected):
    rig = await start_rig(gatewayInterface=interface.name)
    assert await ask_the_gateway(rig, interface, interface.re_auth, fields) == expected
    assert rig.state["gateway"]["sessions"] == []


async def test_a_gmb_bmsc_does_not_know_the_service_of_a_strangers_termination(start_rig):
    rig = await start_rig(gatewayInterface="Gmb")
    assert await ask_the_gateway(rig, GMB, GMB.re_auth, request_for(StartStopIndication.START)) == (2001, [])
    await rig.post(f"/core/gateway/tmgis/{SESSION.tmgi}/flows/1/terminate")
    told = partial(rig.traced, "diameter.cmd.code == 275", "diameter.Experimental-Result-Code")
    assert (await until(lambda: told()[1:])) == [("5122",)]


async def test_an_abort_ends_a_session_at_every_hop(start_rig):
    rig = await start_rig()
    assert await ask_the_gateway(rig, SGMB, SGMB.re_auth, request_for(StartStopIndication.START)) == (2001, [])
    await rig.reaches(mce_1=[(SESSION, [101], [])])
    assert await ask_the_gateway(rig, SGMB, SGMB.abort, {}) == (2001, [])
    await rig.reaches()


async def test_the_mme_answers_a_repeated_request_alike_and_refuses_flawed_ones(start_rig):
    rig = await start_rig()
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.connect(rig.network.mme.sm.address)

        async def ask(data):
            sock.send(data)
            return sm.decode(await asyncio.wait_for(loop.sock_recv(sock, 65535), 60))

        ies = sm.session_ies(SESSION) | {sm.SENDER: sm.FTeid(sm.GATEWAY_INTERFACE, 5, "127.0.0.1")}
        start = sm.Message(sm.MessageType.START_REQUEST, 0, 1, ies)
        sock.send(b"\x48\xe7 no message")
        first = await ask(start.encode())
        assert (first.teid, first.ies[sm.CAUSE], await ask(start.encode())) == (5, sm.Cause.ACCEPTED, first)
        no_tmgi = start._replace(sequence=2).encode().replace(b"\x9e\0\6", b"\xfe\0\6")
        wrong_count = start._replace(sequence=3).encode().replace(b"\0\0\0\x65", b"\0\7\0\x65")
        unknown = sm.Message(sm.MessageType.STOP_REQUEST, 999, 4, {}).encode()
        assert [(await ask(data)).ies[sm.CAUSE] for data in (no_tmgi, wrong_count, unknown)] == [70, 69, 64]
    await rig.reaches(mce_1=[(SESSION, [101], [])])


async def test_the_gateway_repeats_a_request_whose_answer_was_lost(start_rig, monkeypatch):
    rig = await start_rig()
    port = rig.network.mme.sm._port
    lost = []

    def lose_the_first(data, peer, send=port.send):
        if lost:
            return send(data, peer)
        lost.append(data)
        return True

    monkeypatch.setattr(port, "send", lose_the_first)
    await rig.start(101)
    await until(lambda: [session["atMme"] for session in rig.state["gateway"]["sessions"]] == [True])
    starts = rig.traced("gtpv2.message_type == 231", "gtpv2.seq")
    assert (len(starts), len(set(starts)), len(rig.traced("m3ap.procedureCode == 0", "frame.number"))) == (2, 1, 2)


def test_sm_counts_cells_plainly_and_rounds_rates_up_to_kilobits():
    session = SESSION._replace(qos=Qos(65, 64_001, 128_000, Arp(1, True, False)), area=Area((7,), (Cell("001-01", 1),)))
    data = sm.Message(sm.MessageType.UPDATE_REQUEST, 1, 1, sm.session_ies(session)).encode()
    assert bytes.fromhex("be000900 0001 00f110 00000001") in data
    assert sm.read_session(sm.decode(data).ies, SESSION) == session._replace(
        qos=Qos(65, 65_000, 128_000, session.qos.arp)
    )


@given(st.binary(min_size=1, max_size=200), st.integers(0))
def test_a_sync_frame_passes_the_tunnel_whole_and_not_with_a_flipped_bit(packet, bit):
    frame = SyncFrame(59_999, 65_535, 7, packet)
    teid, data = decode_gtpu(encode_gtpu(9, frame.encode()))
    assert (teid, SyncFrame.decode(data)) == (9, frame)
    assert SyncFrame.decode((int.from_bytes(data) ^ 1 << bit % (8 * len(data))).to_bytes(len(data))) is None
