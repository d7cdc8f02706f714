"""What becomes of media on its way from MB2-U to a handset, and what the lab admits to having lost."""

import socket
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.core_network.radio.air_interface import AirFrame, HandsetLocation, ReceiveQueue, ReceptionState
from mbms_operator.core_network.wire.user_plane import SyncFrame
from mbms_operator.mb2.values import Cell
from mbms_operator.support.udp import granted_buffer
from tests.tools import until

VIDEO = bytes(1316)


async def listening(start_rig):
    rig = await start_rig()
    bearer = await rig.start(101, rate=8_000_000)
    await rig.reaches(mce_1=[(bearer, [101], [])])
    return rig, bearer, await rig.listen(bearer, 101)


async def test_a_key_frame_that_a_stock_kernel_can_buffer_arrives_whole(start_rig):
    rig, bearer, listener = await listening(start_rig)
    sent = [number.to_bytes(2) + VIDEO for number in range(150)]
    for payload in sent:
        rig.send_media(bearer, payload)
    await until(lambda: len(listener.payloads) + rig.lab.core.flows()[0].overruns == len(sent))
    assert listener.payloads == sent


async def test_what_the_kernel_drops_on_mb2u_is_counted_by_the_lab_and_missed_by_the_handset(start_rig):
    rig, bearer, listener = await listening(start_rig)
    sent = 2 * granted_buffer(socket.SO_RCVBUF, 4 << 20) // len(VIDEO)
    for _ in range(sent):
        rig.send_media(bearer, VIDEO)
    handset = listener.handset
    await until(lambda: handset.packets + handset.missed == sent, lambda: vars(handset))
    (flow,) = (await rig.call("GET", "/state"))[1]["flows"]
    assert (flow["overruns"], flow["packets"]) == (handset.missed, handset.packets)
    assert handset.missed > 0


async def test_the_gateway_and_the_base_station_count_their_overruns(start_rig):
    rig, _, _ = await listening(start_rig)
    gateway = (rig.network.gateway.host, rig.state["gateway"]["sessions"][0]["port"])
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for address in (gateway, *rig.network.radio.base_stations()):
            for _ in range(200):
                sock.sendto(bytes(60_000), address)
    assert rig.state["gateway"]["sessions"][0]["overruns"] > 0
    assert rig.state["mces"][0]["overruns"] > 0


async def test_a_packet_that_is_too_long_for_the_next_hop_is_counted(start_rig):
    rig, bearer, listener = await listening(start_rig)
    for size in (1, 65_479, 65_465, 1):
        rig.send_media(bearer, bytes(size))
        await until(lambda size=size: size != 1 or listener.payloads)
    await until(lambda: len(listener.payloads) == 2)
    unsent = [rig.state[node]["sessions"][0]["unsent"] for node in ("bmsc", "gateway")]
    assert (unsent, listener.handset.missed) == ([1, 1], 2)


def ipv4(protocol, content, fragment=0):
    addresses = socket.inet_aton("192.0.2.1") + socket.inet_aton("233.252.0.1")
    return struct.pack("!BBHHHBBH", 0x45, 0, 20 + len(content), 0, fragment, 64, protocol, 0) + addresses + content


def ipv6(next_header, content):
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, host) for host in ("2001:db8::1", "ff3e::1"))
    return struct.pack("!IHBB", 6 << 28, len(content), next_header, 64) + addresses + content


async def test_any_ip_packet_is_forwarded_and_only_udp_is_read_as_udp(start_rig):
    rig, bearer, listener = await listening(start_rig)
    others = [
        ipv4(50, bytes(32)),
        ipv4(2, b""),
        ipv4(17, bytes(32), fragment=185),
        ipv6(58, bytes(4)),
        ipv6(0, bytes(24)),
    ]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for datagram in (*others, b"no packet at all, however long", ipv4(50, bytes(32))[:-1]):
            sock.sendto(datagram, ("127.0.0.1", bearer.port))
    rig.send_media(bearer, b"speech")
    await until(lambda: listener.payloads)
    handset = listener.handset
    assert (listener.payloads, handset.other_packets, handset.gaps) == ([b"speech"], len(others), 0)
    assert rig.lab.core.flows()[0].malformed == 2


async def test_a_slow_handset_loses_its_oldest_packets_and_no_change_of_reception():
    queue = ReceiveQueue(HandsetLocation(1))
    queue.put(ReceptionState.ON_AIR)
    for number in range(5000):
        queue.put(AirFrame(1, number, b""))
    assert await queue.get() is ReceptionState.ON_AIR
    assert [(await queue.get()).number for _ in range(4095)] == list(range(905, 5000))


@given(st.binary(min_size=1, max_size=200), st.integers(1, 40))
def test_the_payloads_crc_is_the_remainder_of_a_long_division(piece, times):
    remainder = int.from_bytes(piece * times) << 10
    while remainder.bit_length() > 10:
        remainder ^= 0x633 << (remainder.bit_length() - 11)
    assert int.from_bytes(SyncFrame(0, 0, 0, piece * times).encode()[9:11]) & 0x3FF == remainder


@pytest.mark.parametrize(("plmn", "read"), [("310-410", ("310", "410")), ("262-42", ("262", "42"))])
async def test_tshark_reads_the_same_plmn_at_every_hop(start_rig, plmn, read):
    cells = [{"plmn": plmn, "eci": 10, "serviceArea": 101}]
    rig = await start_rig(plmn=plmn, mces=[{"name": "mce-1", "serviceAreas": [101], "cells": cells}])
    bearer = await rig.start(101, cells=(Cell(plmn, 10),))
    await rig.reaches(mce_1=[(bearer, [101], [])])
    is_start = "diameter.MBMS-StartStop-Indication == 0 && diameter.flags.request == 1 && diameter.applicationId"
    mcc, mnc = read
    hops = (f"{is_start} == 16777335", f"{is_start} == 16777292", "gtpv2.message_type == 231")
    for hop in (*hops, "m3ap.Global_MCE_ID_element", "m3ap.TMGI_element"):
        assert rig.traced(hop, "e212.mcc", "e212.mnc") == [read], hop
    assert rig.traced("m3ap.TMGI_element", "e212.ecgi.mcc", "e212.ecgi.mnc") == [(mcc, mnc)]
