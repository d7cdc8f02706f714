"""Our client against Diameter stacks that others wrote: python-diameter, freeDiameter and Erlang/OTP."""

import asyncio
import functools
import os

import pytest
from diameter.message import Message
from diameter.message import constants as codes
from diameter.message.avp import Avp
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

from mbms_operator.api.kinds import BMSC
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.processes import free_ports
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.support.address import Address
from tests.e2e.proxies import Wire
from tests.e2e.rig import ORIGIN, peer
from tests.tools import ROOT, run_isolated, tool, until

TMGI = bytes.fromhex("abcdef130014")
RELAY = "192.0.2.1"


def avp(code, value):
    return Avp.new(code, codes.VENDOR_TGPP, value)


async def test_python_diameter_as_the_bmsc(rig):
    seen = []

    def respond(_, request):
        def find(*path):
            return request.find_avps(*((code, codes.VENDOR_TGPP) for code in path))

        answer = Message(request.to_answer().header)
        session = request.find_avps((codes.AVP_SESSION_ID, 0))[0]
        common = {258: 16777335, 277: 1, 264: b"bmsc.epc.example.net", 296: b"epc.example.net", 268: 2001}
        features = avp(628, [Avp.new(266, value=10415), avp(629, 1), avp(630, 3)])
        answer.avps = [session, *(Avp.new(code, value=value) for code, value in common.items()), features, avp(932, 41)]
        if find(3509):
            answer.append_avp(avp(3510, [avp(900, TMGI), avp(904, bytes.fromhex("070800"))]))
        if find(3512, 900):
            seen.append(("release", find(3512, 900)[0].value))
            answer.append_avp(avp(3513, [avp(900, TMGI)]))
        if find(3504):
            values = [
                [it.value for it in find(3504, *path)] for path in ((902,), (903,), (1016, 1025), (1016, 1034, 1046))
            ]
            seen.append(tuple(value for found in values for value in found))
            answer.append_avp(avp(3505, [avp(900, TMGI), avp(920, b"\1\2"), avp(3500, "192.0.2.10"), avp(3501, 4000)]))
        return answer

    (port,) = free_ports(1)
    node = Node(
        "bmsc.epc.example.net", "epc.example.net", ip_addresses=["127.0.0.1"], tcp_port=port, vendor_ids=[10415]
    )
    application = SimpleThreadingApplication(16777335, is_auth_application=True, request_handler=respond)
    node.add_application(application, [node.add_peer(f"aaa://{ORIGIN}", "example.org")], realms=["epc.example.net"])
    node.wakeup_interval = 1
    node.start()
    rig.stack.push_async_callback(asyncio.to_thread, functools.partial(node.stop, force=True))
    await rig.add_bmsc(port=port)
    rig.start_operator()
    await rig.add_bearer("x", [258])
    status = await rig.reaches("x")
    assert (status["tmgi"], status["flowId"], status["userPlane"]) == (
        "ABCDEF130014",
        258,
        {"address": "192.0.2.10", "port": 4000},
    )
    bmsc = await rig.status("default", BMSC)
    assert (bmsc["restartCounter"], bmsc["features"], bmsc["state"]["tmgiLifetime"]) == (
        41,
        ["Heartbeat", "CellList"],
        3600,
    )
    await rig.delete("x")
    await rig.gone("x")
    assert seen == [(0, b"\0\1\2", 64000, 5), (1,), ("release", TMGI)]


async def start_erlang_relay(rig, name):
    (port,), connections = free_ports(1), len(rig.lab.server.connections)
    script = ROOT / "tests/e2e/relay.escript"
    relay = rig.spawn(tool("escript"), script, name, str(port), str(rig.lab.address.port))
    await until(lambda: len(rig.lab.server.connections) > connections and "okay" in relay.log.read_text())
    return relay, Address("127.0.0.1", port)


async def test_a_lifecycle_and_a_restart_through_erlangs_relay(rig):
    lab = await rig.start_lab()
    _, address = await start_erlang_relay(rig, "relay.example.net")
    await rig.add_bmsc(port=address.port)
    rig.start_operator()
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    status = await rig.status("default", BMSC)
    assert (status["host"], status["peers"][0]["host"]) == ("bmsc.epc.example.net", "relay.example.net")
    await rig.edit("x", area={"serviceAreas": [2]})
    assert (await rig.on_air("x"), flow.area.service_areas) == (flow, (2,))
    lab.core.terminate(flow)
    lab.server.flush()
    flow = await rig.on_air("x", unlike=flow)
    lab.server.restart(keep_connections=True)
    await rig.on_air("x", unlike=flow)
    assert (await rig.status("x"))["lastInterruption"]["reason"] == "BmscRestarted"
    await rig.delete("x")
    await rig.gone("x")
    assert (lab.core.flows(), lab.core.leases) == ([], {})


async def test_nothing_is_lost_in_erlangs_relay_while_it_reopens(rig):
    await rig.start_lab()
    (first, address), (_, second) = [await start_erlang_relay(rig, f"{it}.example.net") for it in ("first", "second")]
    wire = await rig.stack.enter_async_context(Wire(address).running())
    await rig.add_bmsc(peers=[peer(wire.address.port), peer(second.port)], timers={"request": "2s"})
    operator = rig.start_operator()

    async def starts_through_the_first(name):
        wire.heard.clear()
        await rig.add_bearer(name)
        await rig.on_air(name)
        assert "TmgiReplaced" not in await rig.events(name)
        return sum(GcsActionRequest.from_fields(it.fields).procedure != "heartbeat" for it in wire.heard) > 0

    async def is_passed_over():
        status = (await rig.status("default", BMSC))["peers"][0]
        return status["connected"] and "silent" in status.get("message", "")

    await rig.reaches("default", "Connected", BMSC)
    await until(lambda: operator.said("Connected to first") and operator.said("Connected to second"))
    wire.cut()
    await until(lambda: operator.log.read_text().count("Connected to first") == 2)
    assert not await starts_through_the_first("during")
    await until(is_passed_over)
    await until(lambda: "reopen to okay" in first.log.read_text())
    await until(lambda: operator.said("answers through"))
    assert await starts_through_the_first("after")
    await rig.settled(2)


@pytest.mark.own_plane
def test_through_freediameter():
    """It cannot be kept to 127.0.0.1, so it runs in a network namespace that has only a loopback device."""
    tool("freeDiameterd")
    # It takes no address in 127/8 as its own, so the loopback device gets another.
    assert "2 passed" in run_isolated(__file__, f"ip address add {RELAY}/32 dev lo")


@pytest.mark.parametrize("transport", ["TCP", "TLS"])
async def isolated_restarts_behind_and_of_a_relay(rig, transport):
    assert os.environ["ISOLATED"]
    lab, authority, (clear, secure) = await rig.start_lab({"heartbeat": 5.0}), CertificateAuthority(), free_ports(2)
    keys = save(authority.issue("relay.example.net"), rig.folder / "relay")
    (allowed := rig.folder / "allowed.conf").write_text(f"{'ALLOW_IPSEC' if transport == 'TCP' else ''} {ORIGIN}\n")
    (config := rig.folder / "relay.conf").write_text(f"""
        Identity = "relay.example.net"; Realm = "example.net"; Port = {clear}; SecPort = {secure};
        No_SCTP; No_IPv6; TcTimer = 1; ListenOn = "{RELAY}";
        TLS_Cred = "{keys}/tls.crt", "{keys}/tls.key"; TLS_CA = "{keys}/ca.crt";
        LoadExtension = "acl_wl.fdx" : "{allowed}";
        ConnectPeer = "bmsc.epc.example.net" {{ ConnectTo = "127.0.0.1"; Port = {lab.address.port}; No_TLS; }};
    """)
    relay = rig.spawn(tool("freeDiameterd"), "-c", config)
    await until(lambda: any(connection.is_open for connection in lab.server.connections), patience=20)
    await rig.put_secret("mb2c", authority.issue(ORIGIN))
    await rig.add_bmsc(
        peers=[peer(secure if transport == "TLS" else clear, RELAY, transport)], tls={"secretName": "mb2c"}
    )
    rig.start_operator()
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    status = await rig.status("default", BMSC)
    assert (status["host"], status["peers"][0]["host"]) == ("bmsc.epc.example.net", "relay.example.net")

    lab.core.terminate(flow)
    lab.server.flush()
    flow = await rig.on_air("x", unlike=flow)
    lab.server.restart()
    flow = await rig.on_air("x", unlike=flow)
    assert (await rig.status("x"))["lastInterruption"]["reason"] == "BmscRestarted"

    await rig.settled(1)
    relay.kill()
    rig.spawn(tool("freeDiameterd"), "-c", config)
    await rig.edit("x", area={"serviceAreas": [2]})
    assert (await rig.on_air("x"), (await rig.status("default", BMSC))["restarts"]) == (flow, 1)
