"""Inner packets, traces and packet marking."""

import asyncio
import socket
import struct

import pytest

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.connection import Connection
from mbms_operator.diameter.message import Header
from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.diameter.peer import Peer
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest, envelope
from mbms_operator.mb2.userplane.packets import Encapsulator, destination_of
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from tests.tools import run, tool, tshark_fields, until
from tests.unit.test_codec import MESSAGES


@pytest.mark.parametrize(("source", "group"), [("192.0.2.1", "233.252.0.1"), ("2001:db8::1", "ff3e::8000:1")])
def test_tshark_finds_the_checksums_of_inner_packets_good(source, group, tmp_path):
    wrapper = Encapsulator(Address(source, 4000), Address(group, 4002))
    packets = [wrapper.wrap(payload) for payload in (b"", b"odd", b"\xff" * 1400)]
    records = b"".join(struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet for packet in packets)
    (capture := tmp_path / "inner.pcap").write_bytes(
        struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101) + records
    )
    checks = ("-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE")
    header = f"ipv6.dst == {group}" if ":" in group else f"ip.checksum.status == 1 && ip.dst == {group}"
    good = f"udp.checksum.status == 1 && udp.dstport == 4002 && {header}"
    assert len(run(tool("tshark"), "-r", capture, *checks, "-Y", good).stdout.splitlines()) == 3
    assert {destination_of(packet) for packet in packets} == {(group, 4002)}
    assert destination_of(packets[1][:-1]) is None


def test_a_trace_keeps_the_newest_messages_within_its_bound(tmp_path):
    trace = PcapTrace(tmp_path / "trace", 20_000)
    tap = trace.tap(asyncio.Transport({"sockname": ("::1", 1), "peername": ("::1", 5868)}))
    for message in MESSAGES * 50:
        tap(message[:7], sent=False)
        tap(message[7:], sent=False)
    trace.close()
    assert 10_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 20_000
    assert tshark_fields(tmp_path / "trace", "diameter", "diameter.length")[-1] == {
        "diameter.length": [str(len(MESSAGES[-1]))]
    }


class Client:
    def __init__(self):
        self.node = LocalNode("client", "example", avps.MB2C)
        self.requests = []

    def make_peer(self, connection):
        return Peer(self.node, "127.0.0.1", clock.now(), initiator=True)

    def state_changed(self, *_):
        pass

    def request_received(self, _, request):
        self.requests.append(request.fields.get(base.DRMP))


@pytest.fixture
async def connected():
    async with run_lab(LabSettings()) as lab:
        client = Client()
        _, connection = await asyncio.get_running_loop().create_connection(lambda: Connection(client), *lab.address)
        await until(lambda: connection.is_open)
        yield client, connection, lab
        connection.abort("done")


async def test_each_message_is_marked_with_its_own_dscp(connected):
    client, connection, _ = connected
    for dscp in (46, 0):
        connection.request(avps.GCS_ACTION, envelope(client.node, "epc.example.net", None), 5, lambda _: None, dscp)
        assert connection.transport.get_extra_info("socket").getsockopt(socket.IPPROTO_IP, socket.IP_TOS) == dscp << 2


async def test_the_lab_carries_out_requests_that_wait_together_by_drmp(connected):
    _, connection, lab = connected
    node, frames = connection.peer.node, []
    for number, drmp in enumerate((15, None, 0), 1):
        fields = node.origin() | envelope(node, "epc.example.net", None) | GcsActionRequest(allocate=number).to_fields()
        header = Header(0xC0, avps.GCS_ACTION.code, avps.APPLICATION_ID, number, number)
        frames.append(header.pack(avps.GCS_ACTION.request.encode(fields | {base.DRMP: drmp})))
    counts, allocate = [], lab.core.allocate
    lab.core.allocate = lambda client, count, *more: counts.append(count) or allocate(client, count, *more)
    next(iter(lab.server.connections)).data_received(b"".join(frames))
    assert counts == [3, 2, 1]


async def test_requests_that_wait_together_are_handled_by_drmp(connected):
    client, connection, lab = connected
    node, header = lab.server.node, Header(0xC0, avps.GCS_NOTIFICATION.code, avps.APPLICATION_ID, 1, 1)
    fields = node.origin() | envelope(node, "example", "client")
    connection.data_received(
        b"".join(header.pack(avps.GCS_NOTIFICATION.request.encode(fields | {base.DRMP: it})) for it in (15, None, 0))
    )
    assert client.requests == [0, None, 15]
