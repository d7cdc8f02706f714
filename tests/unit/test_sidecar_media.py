"""`send` with what real media and long-lived pods bring: new certificates, bursts, large packets and many ports."""

import asyncio
import contextlib
import itertools
import re
import signal
import socket
from datetime import timedelta
from pathlib import Path

import pytest

from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.userplane import buffers, forwarder, limits
from mbms_operator.mb2.userplane.forwarder import ForwardedBearer, StreamForwarder
from mbms_operator.mb2.userplane.limits import Limit, LimitMeter, MeteredStream
from mbms_operator.mb2.userplane.packets import payload_of
from mbms_operator.mb2.userplane.sender import MediaDestination
from mbms_operator.mb2.userplane.sender_pool import DedicatedSenderPool, SenderPool
from mbms_operator.sidecar.lineup_feed import LineupFeed
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.http import serve
from mbms_operator.support.udp import granted_buffer
from tests.tools import run, run_isolated, tool, until
from tests.unit.test_lab import Bench
from tests.unit.test_sidecar import send  # noqa: F401

# ruff: noqa: F811
BMSC = "bmsc.epc.example.net"
GROUP = "233.252.0.1:5004"


async def metric(send, name):
    return float(re.search(rf"^{re.escape(name)} (.*)", (await send.get("/metrics"))[1], re.M)[1])


async def secured_flow(send, stack, authority):
    lab = await stack.enter_async_context(run_lab(LabSettings(), credentials=authority.issue(BMSC)))
    bench = Bench()
    bench.core = lab.core
    (tmgi,) = bench.ask(allocate=1, now=clock.now()).allocation.tmgis
    bench.bearer(tmgi=tmgi, security=True)
    (flow,) = lab.core.flows()
    user_plane = {"address": "127.0.0.1", "port": flow.port, "security": "DTLS", "serverName": BMSC}
    send.api.store({"spec": {}, "status": {"userPlane": user_plane}})
    return lab, flow


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as made:
        yield made


def mount(folder, credentials, version):
    """Replace a Secret's files as the kubelet does."""
    save(credentials, folder / f"..{version}")
    (folder / "..new").symlink_to(f"..{version}")
    (folder / "..new").rename(folder / "..data")
    for name in credentials.by_file_name():
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")


async def test_renewed_credentials_are_taken_up_without_a_gap_and_unusable_ones_are_not(send, stack, tmp_path):
    authority = CertificateAuthority()
    lab, _ = await secured_flow(send, stack, authority)
    heard = []
    lab.media.receivers.append(lambda flow, packet, sender: heard.append((int(packet.split()[-1]), sender)))
    mount(folder := tmp_path / "tls", authority.issue("gcs", valid_for=timedelta(seconds=12)), 1)
    expires = clock.wall() + 12
    send.start("--test-pattern", "--rate=50", f"--tls-dir={folder}", "--dtls-renewal=1s")
    await until(lambda: heard)
    renewed = authority.issue("gcs")
    mount(folder, renewed, 2)
    await send.logged("Took up new credentials")
    mount(folder, authority.issue("gcs", begins_in=timedelta(days=1)), 3)
    await send.logged("Keeping the earlier credentials.*not yet valid")
    expiry = await metric(send, 'mbms_certificate_expiry_timestamp_seconds{certificate="client"}')
    assert expiry == renewed.validity().own_chain[0].not_after
    await until(lambda: clock.wall() > expires + 1)
    association = heard[-1][1]
    await until(lambda: heard[-1][1] != association)
    assert {later - earlier for (earlier, _), (later, _) in itertools.pairwise(heard)} == {1}


@pytest.mark.parametrize(
    ("flags", "largest"), [("", 1444), ("--group=[ff3e::1]:6", 1424), ("--mtu=9000", 8944), ("DTLS", 1407)]
)
async def test_a_payload_that_is_fragmented_is_sent_counted_and_logged(send, stack, tmp_path, flags, largest):
    sizes = []
    if flags == "DTLS":
        authority = CertificateAuthority()
        lab, _ = await secured_flow(send, stack, authority)
        decrypt = lab.media._packets_in
        lab.media._packets_in = lambda datagram, *more: sizes.append(len(datagram)) or decrypt(datagram, *more)
        flags = f"--tls-dir={save(authority.issue('gcs'), tmp_path / 'tls')}"
    else:
        send.put_on_air()
    send.start("--listen=127.0.0.1:0", *flags.split())
    await send.answers("/readyz", 200)
    await send.talk(bytes(largest), bytes(largest + 1), bytes(largest + 1))
    assert await send.counts(3) == {"packets": 3}
    assert await metric(send, 'mbms_send_over_limit_total{limit="mtu"}') == 2
    await send.logged(f"MbmsBearer x: a payload of {largest + 1} octets is sent in fragments.*at most {largest} fit")
    assert send.process.log.read_text().count("in fragments") == 1
    if sizes:
        await until(lambda: sizes[-3:] == [1472, 1473, 1473], lambda: sizes)


async def test_a_talker_above_the_bitrate_on_air_is_counted_and_logged(send):
    user_plane = {"address": "127.0.0.1", "port": send.bmsc.getsockname()[1]}
    status = {"userPlane": user_plane, "applied": {"qos": {"guaranteedBitrate": "64k"}}}
    send.api.store({"spec": {"qos": {"guaranteedBitrate": "10M"}}, "status": status})
    send.start("--listen=127.0.0.1:0")
    await send.answers("/readyz", 200)
    await send.talk(*[bytes(1000)] * 60)
    await send.logged("MbmsBearer x: .* bit/s are sent.*maxBitrate is 64000")
    assert await send.counts(60) == {"packets": 60}
    assert await metric(send, 'mbms_send_over_limit_total{limit="bitrate"}') > 0


@pytest.mark.parametrize(
    ("packets", "over"),
    [([25, 25, 26, 25] * 3, 0), ([100, 0, 0, 0] * 3, 0), ([25] * 4 + [30] * 2 + [0, 25], 60)],
    ids=["at the limit", "in bursts", "above it for a second"],
)
def test_the_bitrate_is_that_of_all_streams_with_their_headers_over_two_seconds(monkeypatch, packets, over):
    now = [0.0]
    monkeypatch.setattr(limits.clock, "now", lambda: now[0])
    meter = LimitMeter(1500, lambda name: {})
    stream = MeteredStream("x", 64_000, False, ("127.0.0.1", 1), 28)
    for count in packets:
        now[0] += 0.5
        meter.tally([(stream, part, part * (160 - 28)) for part in (count - 1, 1) if count])
    assert meter.counts[Limit.BITRATE] == over


@pytest.mark.parametrize(("value", "dscp"), [("ef", 46), ("AF41", 34), ("8", 8)])
@pytest.mark.parametrize("has_own_socket", [False, True])
async def test_dscp_marks_the_packets_on_mb2u(send, value, dscp, has_own_socket):
    host = "::1" if value == "8" else "127.0.0.1"
    bmsc = send.udp(host)
    option = (socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS) if ":" in host else (socket.IPPROTO_IP, socket.IP_RECVTOS)
    bmsc.setsockopt(*option, True)
    with send.udp() as probe:
        port = probe.getsockname()[1]
    spec = {"userPlane": {"streams": [{"port": port, "group": GROUP}]}}
    send.api.store({"spec": spec, "status": {"userPlane": {"address": host, "port": bmsc.getsockname()[1]}}})
    send.start(f"--dscp={value}", *[f"--listen=127.0.0.1:{port}"] * has_own_socket)
    await send.answers("/readyz", 200)
    send.udp().sendto(b"speech", ("127.0.0.1", port))
    await send.counts(1)
    _, ((_, _, traffic_class),), _, _ = bmsc.recvmsg(100, 100)
    assert max(traffic_class) >> 2 == dscp


def test_a_buffer_that_the_kernel_denies_is_named_with_its_sysctl():
    most = granted_buffer(socket.SO_RCVBUF, 1 << 29)
    assert buffers.kernel_limit(socket.SO_RCVBUF, most) is None
    assert f"net.core.rmem_max allows a socket only {most} bytes" in buffers.kernel_limit(socket.SO_RCVBUF, most + 1)


async def test_a_client_that_leaves_the_feed_leaves_no_task_behind():
    feed = LineupFeed(["l"], None)
    feed.update("l", None)
    async with serve(feed.application(), Address("127.0.0.1", 0)) as address:
        before = len(asyncio.all_tasks())
        for _ in range(5):
            reader, writer = await asyncio.open_connection(*address)
            writer.write(b"GET /lineup?watch=true HTTP/1.1\r\nHost: x\r\n\r\n")
            await reader.readuntil(b"NotFound")
            writer.close()
        await until(lambda: len(asyncio.all_tasks()) == before, patience=20)


def test_what_needs_a_network_of_its_own():
    assert "11 passed" in run_isolated(__file__, "ip link add media type veth peer name far && ip link set far up")


def spec_with(ports):
    return {"userPlane": {"streams": [{"port": port, "group": GROUP} for port in ports]}}


@pytest.mark.parametrize("flag", ["--listen=239.1.1.1:5004", "--intake-address=239.1.1.1", "--listen=[ff35::1]:5004"])
async def isolated_a_multicast_group_is_joined_on_an_interface_without_a_route(send, flag):
    ip("link set media up", "-6 address replace 2001:db8::5/64 dev media nodad")
    send.put_on_air(spec=spec_with([5004]))
    send.start(flag)
    await send.answers("/readyz", 200)
    index = socket.if_nametoindex("media")
    is_ipv6 = "[" in flag
    with socket.socket(socket.AF_INET6 if is_ipv6 else socket.AF_INET, socket.SOCK_DGRAM) as encoder:
        if is_ipv6:
            encoder.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        else:
            encoder.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        encoder.sendto(b"video", ("ff35::1" if is_ipv6 else "239.1.1.1", 5004))
    assert payload_of(await send.received()) == b"video"


async def isolated_a_smaller_mtu_of_the_route_counts(send):
    ip("route replace local 127.0.0.9 dev lo table local mtu 1400")
    bmsc = send.udp("127.0.0.9")
    send.api.store({"spec": {}, "status": {"userPlane": {"address": "127.0.0.9", "port": bmsc.getsockname()[1]}}})
    send.start("--listen=127.0.0.1:0")
    await send.answers("/readyz", 200)
    await send.talk(bytes(1345))
    await send.logged("With an MTU of 1400, at most 1344 fit")


async def counts_after_a_burst(send, size):
    """Stall a sidecar with many ports while so many datagrams reach one of them."""
    send.put_on_air(spec=spec_with(range(5000, 6000)))
    send.start()
    await send.answers("/readyz", 200)
    application = send.udp()
    send.process.process.send_signal(signal.SIGSTOP)
    for _ in range(size):
        application.sendto(bytes(1444), ("127.0.0.1", 5500))
    send.process.process.send_signal(signal.SIGCONT)
    return await send.counts(size)


async def isolated_a_burst_is_carried_on_any_of_many_ports_or_the_kernels_limit_is_named(send):
    counts = await counts_after_a_burst(send, 300)
    if buffers.kernel_limit(socket.SO_RCVBUF):
        await send.logged("Dropped datagrams: .* overrun. The node's net.core.rmem_max")
    else:
        assert counts == {"packets": 300}


async def isolated_an_overrun_is_counted(send):
    counts = await counts_after_a_burst(send, 2000)
    assert (counts.keys(), sum(counts.values())) == ({"packets", "overrun"}, 2000)


async def isolated_a_port_has_only_its_share_of_the_buffers_while_its_backlog_lasts(send):
    carrier = StreamForwarder("127.0.0.1", None, SenderPool(None, 1.0))
    carrier.connect({}, range(5000, 5500))
    application = send.udp()

    def buffer():
        return carrier._ports.open[5000].sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    for_a_burst = buffer()
    async with asyncio.timeout(20):
        while buffer() == for_a_burst:
            for _ in range(80):
                application.sendto(b"speech", ("127.0.0.1", 5000))
            await asyncio.sleep(0)
    assert buffer() == 2 * buffers.fair_share(500) < for_a_burst
    await until(lambda: buffer() == for_a_burst)
    carrier.close()


@pytest.mark.parametrize("pool_class", [SenderPool, DedicatedSenderPool])
async def isolated_streams_may_take_every_port_that_the_kernel_would_send_from(send, pool_class):
    bmsc = send.bmsc
    application = send.udp()
    ports = range(61_000, 61_010)
    port_range = Path("/proc/sys/net/ipv4/ip_local_port_range")
    usual_range = port_range.read_text()
    port_range.write_text(f"{ports[0]} {ports[-1]}")
    carrier = StreamForwarder("127.0.0.1", None, pool_class(None, 1.0))
    try:
        target = MediaDestination(Address(*bmsc.getsockname()), False, None, 1)
        for wanted in ([5004], ports):
            carrier.connect({"x": ForwardedBearer(target, tuple((str(port), GROUP) for port in wanted))}, wanted)
            assert carrier.unbound == set()
            for port in wanted:
                application.sendto(b"speech", ("127.0.0.1", port))
                assert payload_of(await send.received()) == b"speech"
    finally:
        carrier.close()
        port_range.write_text(usual_range)


async def isolated_ports_beyond_the_limit_on_open_files_leave_room_for_the_watch_and_for_http(send):
    send.put_on_air(spec=spec_with(range(5000, 5600)))
    send.start(through=("prlimit", "--nofile=400:400"))
    await send.logged(r"Cannot listen on 300 of 600 ports, because the limit on open files \(ulimit -n\) is 400")
    assert await metric(send, "mbms_send_ports_unbound") == 300
    send.take_off_air()
    await send.answers("/readyz", 503, "no stream can go out: off_air")


async def isolated_groups_that_are_no_longer_used_are_forgotten(monkeypatch):
    monkeypatch.setattr(forwarder, "_SPARE_ENCAPSULATORS", 5)
    carrier = StreamForwarder("127.0.0.1", None, SenderPool(None, 1.0))
    target = MediaDestination(Address("127.0.0.1", 9), False, None, 1)
    for number in range(1, 100):
        carrier.connect({"x": ForwardedBearer(target, (("5004", f"233.252.0.1:{number}"),))}, [5004])
    carrier.close()
    assert len(carrier._encapsulators) < 10


def ip(*commands):
    for command in commands:
        run(tool("ip"), *command.split())
