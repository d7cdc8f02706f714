import asyncio
import os
import re
import signal
import socket
import subprocess

from mbms_operator.api.kinds import CONFIG_MAP, ENDPOINT_SLICE, SERVICE
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.processes import free_ports
from mbms_operator.mb2.userplane.packets import Encapsulator
from mbms_operator.support.address import Address
from tests.e2e.rig import ORIGIN, Operator
from tests.tools import CLI, run, tool, until

# Documentation addresses. They appear in objects, and nothing is ever sent to them.
ELSEWHERE = ["192.0.2.10", "2001:db8::10"]


async def endpoints(rig):
    slices = await rig.client.items(ENDPOINT_SLICE.collection(rig.namespace))
    return sorted(
        (
            it["metadata"]["labels"]["kubernetes.io/service-name"],
            *it["endpoints"][0]["addresses"],
            it["ports"][0]["port"],
        )
        for it in slices
        # A full cluster makes a slice of its own for each Service that has a selector.
        if it["metadata"]["labels"]["endpointslice.kubernetes.io/managed-by"] != "endpointslice-controller.k8s.io"
    )


async def endpoints_become(rig, expected):
    async def match():
        return await endpoints(rig) == expected

    await until(match)


async def test_a_service_and_a_config_map_follow_the_bearer_and_go_with_it(rig):
    await rig.start({"advertisedAddresses": ELSEWHERE})
    await rig.add_bearer("x", [7, 8], userPlane={"service": {}})
    flow = None
    for _ in range(2):
        flow = await rig.on_air("x", unlike=flow)
        data = await rig.published("x", flow)
        await endpoints_become(rig, [("x", address, flow.port) for address in ELSEWHERE])
        assert [data[key] for key in ("tmgi", "plmn", "serviceAreas", "radioFrequencies")] == [
            flow.lease.tmgi,
            "001-01",
            "7,8",
            "6300",
        ]
        rig.lab.server.restart()
    await rig.on_air("x", unlike=flow)
    await rig.delete("x", SERVICE)
    service = await until(lambda: rig.get("x", SERVICE))
    assert ("selector" in service["spec"], service["spec"]["ports"][0]["protocol"]) == (False, "UDP")
    await rig.edit("x", active=False)
    await rig.reaches("x", "Inactive")
    await endpoints_become(rig, [])
    await rig.delete("x")
    await rig.gone("x")
    assert [await rig.get("x", kind) for kind in (SERVICE, CONFIG_MAP)] == [None, None]


async def test_anothers_service_is_never_taken_over(rig):
    await rig.start({"advertisedAddresses": ELSEWHERE[:1]})
    await rig.kubectl("create", "service", "clusterip", "x", "--tcp=80")
    theirs = await rig.get("x", SERVICE)
    await rig.add_bearer("x", userPlane={"service": {}})
    await rig.on_air("x")
    await rig.reaches("x", "NameTaken", type="ServiceReady")
    assert await endpoints(rig) == []
    await rig.edit("x", userPlane={"service": {"name": "media"}})
    await rig.reaches("x", "Published", type="ServiceReady")
    assert ([it[0] for it in await endpoints(rig)], await rig.get("x", SERVICE), await rig.get("x", CONFIG_MAP)) == (
        ["media"],
        theirs,
        None,
    )


async def test_a_loopback_address_is_a_condition(rig):
    await rig.start()
    await rig.add_bearer("x", userPlane={"service": {}})
    await rig.on_air("x")
    await rig.reaches("x", "AddressRejected", type="ServiceReady")


def send(rig, *flags):
    return rig.spawn(*CLI, "send", "x", "-n", rig.namespace, *flags, kind=Operator)


async def test_send_tells_when_media_can_go_and_accounts_for_every_datagram(rig):
    await rig.start()
    sender = send(rig, "--listen=127.0.0.1:0", "--http=127.0.0.1:0")

    async def counts():
        text = (await sender.get("/metrics"))[1]
        found = re.findall(r'^mbms_send_(?:(packets)_total|dropped_total{cause="(\w+)"}) (\d+)', text, re.M)
        return {sent or cause: int(count) for sent, cause, count in found if int(count)}

    async def accounts_for(total):
        async def all_are_counted():
            return sum((await counts()).values()) == total

        await until(all_are_counted)
        return await counts()

    await until(lambda: sender.said("does not exist"))
    assert [await sender.get(path) for path in ("/healthz", "/readyz")] == [
        (200, "ok\n"),
        (503, "the bearer is not on air\n"),
    ]
    run(tool("promtool"), "check", "metrics", stdin=(await sender.get("/metrics"))[1])
    intake = "127.0.0.1", int(re.search(r"datagrams on 127.0.0.1:(\d+)", sender.log.read_text())[1])
    with socket.socket(type=socket.SOCK_DGRAM) as application:
        application.sendto(b"early", intake)
        await until(lambda: sender.said("Dropped datagrams: 1 off_air"))
        await rig.add_bearer("x")
        await until(sender.is_ready)
        for payload in (b"speech", bytes(65_500)):
            application.sendto(payload, intake)
        assert await accounts_for(3) == {"off_air": 1, "packets": 1, "too_large": 1}
        sender.process.send_signal(signal.SIGSTOP)
        os.waitpid(sender.process.pid, os.WUNTRACED)
        for _ in range(300):
            application.sendto(bytes(60_000), intake)
        sender.process.send_signal(signal.SIGCONT)
        assert (await accounts_for(303))["overrun"] > 100


async def test_send_wraps_datagrams_and_follows_a_restoration(rig):
    await rig.start()
    sender = send(rig, "--listen=127.0.0.1:0", "--group=233.252.0.7:5006")
    await until(lambda: "does not exist" in sender.log.read_text())
    port = int(re.search(r"datagrams on 127.0.0.1:(\d+)", sender.log.read_text())[1])
    await rig.add_bearer("x")
    flow = None
    with socket.socket(type=socket.SOCK_DGRAM) as application:
        for _ in range(2):
            flow = await rig.on_air("x", unlike=flow)
            await until(lambda: application.sendto(b"speech", ("127.0.0.1", port)) and flow.packets)  # noqa: B023
            assert (flow.last_destination, flow.octets, flow.malformed) == ("233.252.0.7:5006", 34 * flow.packets, 0)
            rig.lab.server.restart()
    assert await asyncio.to_thread(sender.stop) == 0


async def test_secured_media_is_sent_with_dtls_or_not_at_all(rig):
    authority = CertificateAuthority()
    await rig.start_lab(credentials=authority.issue("bmsc.epc.example.net"))
    await rig.add_bmsc()
    rig.start_operator()
    await rig.add_bearer("x", userPlane={"security": "Required"})
    flow, keys = await rig.on_air("x"), save(authority.issue(ORIGIN), rig.folder / "keys")
    strangers = save(CertificateAuthority("another").issue(ORIGIN), rig.folder / "strangers")
    for flags, said in (
        ((), "nothing is sent without --tls-dir"),
        ((f"--tls-dir={strangers}",), "certificate verify failed"),
        ((f"--tls-dir={keys}", "--server-name=other.example.net"), "not other.example.net"),
    ):
        sender = send(rig, "--test-pattern", *flags)
        await until(lambda: said in sender.log.read_text())  # noqa: B023
        sender.kill()
    assert (flow.packets, flow.malformed) == (0, 0)
    send(rig, "--test-pattern", f"--tls-dir={keys}")
    await until(lambda: flow.packets >= 3)
    rig.lab.server.restart()
    restored = await rig.on_air("x", unlike=flow)
    await until(lambda: restored.packets >= 3)


async def test_openssl_reads_our_dtls(rig):
    authority, (port,) = CertificateAuthority(), free_ports(1)
    theirs, ours = (save(authority.issue(name), rig.folder / name) for name in ("bmsc.epc.example.net", ORIGIN))
    await rig.start()
    rig.lab.core.media.open, rig.lab.core.media.close = (lambda _: port), (lambda _: None)
    await rig.add_bearer("x", userPlane={"security": "Requested"})
    # The sender starts first, so its first flight is lost and must be sent again.
    sender = send(rig, "--test-pattern", f"--tls-dir={ours}")
    await until(lambda: "with DTLS" in sender.log.read_text())
    options = ["-cert", theirs / "tls.crt", "-key", theirs / "tls.key", "-CAfile", theirs / "ca.crt", "-Verify", "1"]
    command = [
        tool("openssl"),
        "s_server",
        "-dtls1_2",
        "-quiet",
        "-verify_return_error",
        "-accept",
        f"127.0.0.1:{port}",
        *options,
    ]
    wrapper, received = Encapsulator(Address("192.0.2.1", 5004), Address("233.252.0.1", 5004)), rig.folder / "received"
    with received.open("wb") as output, subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output) as server:
        try:
            found = await until(lambda: re.search(rb"mbms-operator test pattern \d+\n", received.read_bytes()))
        finally:
            server.kill()
    assert received.read_bytes().startswith(wrapper.wrap(found[0]))
