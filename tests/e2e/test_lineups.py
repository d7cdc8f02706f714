"""A lineup, and `send` with the streams of its bearers."""

import json
import re
import socket

import aiohttp
import pytest

from mbms_operator.api.crd import definition
from mbms_operator.api.kinds import CRD, LINEUP, ObjectKey
from mbms_operator.kube.client.rest import find
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.certificates import CertificateAuthority, save
from tests.e2e.rig import ORIGIN, Operator
from tests.tools import CLI, until


@pytest.fixture
def udp():
    made = []

    def bound():
        made.append(socket.socket(type=socket.SOCK_DGRAM))
        made[-1].bind(("127.0.0.1", 0))
        return made[-1]

    yield bound
    for sock in made:
        sock.close()


def free_port(udp):
    with udp() as sock:
        return sock.getsockname()[1]


def streams(*pairs):
    return {"streams": [{"port": port, "group": group} for port, group in pairs]}


def send(rig, *flags):
    return rig.spawn(*CLI, "send", "-n", rig.namespace, "--http=127.0.0.1:0", *flags, kind=Operator)


async def hears(flow, talker, port, group):
    before = flow.packets

    def heard():
        talker.sendto(b"speech", ("127.0.0.1", port))
        return flow.packets > before and flow.last_destination == group

    await until(heard)
    assert not flow.malformed


async def metric(sender, name):
    return float(re.search(rf"^mbms_send_{re.escape(name)} (.*)", (await sender.get("/metrics"))[1], re.M)[1])


async def test_one_process_carries_all_streams_as_bearers_come_and_go_and_the_bm_sc_restarts(rig, udp):
    authority = CertificateAuthority()
    await rig.start_lab(credentials=authority.issue("bmsc.epc.example.net"))
    await rig.add_bmsc()
    rig.start_operator()
    talker, squatter = udp(), udp()
    shared, own, taken = free_port(udp), free_port(udp), squatter.getsockname()[1]
    sender = send(rig, "--lineup=l", f"--tls-dir={save(authority.issue(ORIGIN), rig.folder / 'tls')}")
    await rig.create(LINEUP, "l", {})
    await rig.add_bearer(
        "a", userPlane=streams((shared, "233.252.0.1:1"), (own, "[ff3e::1]:2"), (taken, "233.252.0.1:3"))
    )
    await rig.add_bearer("b", userPlane=streams((shared, "233.252.0.2:4")) | {"security": "Required"})
    a = b = None
    for _ in range(2):
        a, b = await rig.on_air("a", unlike=a), await rig.on_air("b", unlike=b)
        await hears(a, talker, shared, "233.252.0.1:1")
        await hears(b, talker, shared, "233.252.0.2:4")
        await hears(a, talker, own, "[ff3e::1]:2")
        assert b.secured
        rig.lab.server.restart(keep_connections=True)
    a, b = await rig.on_air("a", unlike=a), await rig.on_air("b", unlike=b)
    assert await metric(sender, "ports_unbound") == 1
    squatter.close()
    await hears(a, talker, taken, "233.252.0.1:3")
    talker.sendto(bytes(65_500), ("127.0.0.1", own))
    await hears(a, talker, own, "[ff3e::1]:2")
    assert await metric(sender, 'dropped_total{cause="too_large"}') == 1
    await rig.edit("a", active=False)
    await rig.reaches("a", "Inactive")
    before = await metric(sender, 'dropped_total{cause="off_air"}')

    async def is_dropped():
        talker.sendto(b"speech", ("127.0.0.1", own))
        return await metric(sender, 'dropped_total{cause="off_air"}') > before

    await until(is_dropped)
    await hears(b, talker, shared, "233.252.0.2:4")
    assert re.search(r"MbmsLineup \S+/l  Ready  1 of 2 on air", (await rig.cli("status")).stdout)


async def test_the_feed_tells_the_lineup_once_and_after_each_change(rig, udp):
    await rig.start({"reuseIdentifiers": False})
    port = free_port(udp)
    sender = send(rig, "--lineup=l", "--feed=127.0.0.1:0")
    url = f"http://{(await until(lambda: re.search(r'/lineup on (.*)', sender.log.read_text())))[1]}/lineup"
    async with aiohttp.request("GET", f"{url}?watch=true") as feed:

        async def next_with(count):
            while len((told := json.loads(await feed.content.readline()))["bearers"]) != count:
                pass
            return told

        assert (await next_with(0))["reason"] == "NotFound"
        await rig.create(LINEUP, "l", {})
        await rig.add_bearer("x", [101, 482], userPlane=streams((port, "233.252.0.1:5004")) | {"service": {}})
        (first,) = (await next_with(1))["bearers"]
        await rig.on_air("x")
        rig.lab.server.restart(keep_connections=True)
        await next_with(0)
        (second,) = (told := await next_with(1))["bearers"]
    async with aiohttp.request("GET", url) as once:
        assert await once.json() == told
    assert [second[key] for key in ("previousTmgi", "qci", "serviceAreas", "serviceAreasHex", "streams")] == [
        first["tmgi"],
        65,
        [101, 482],
        ["0065", "01E2"],
        [{"port": port, "group": "233.252.0.1:5004"}],
    ]
    data = await rig.published("x", await rig.on_air("x"))
    told = [data[key] for key in ("previousTmgi", "qci", "serviceAreasHex", "streams")]
    assert told == [first["tmgi"], "65", "0065,01E2", f"{port}=233.252.0.1:5004"]


async def test_send_takes_one_bearers_streams_from_its_spec(rig, udp):
    await rig.start()
    await rig.add_bearer("x")
    assert "has no spec.userPlane.streams" in (await rig.cli("send", "x", "-n", rig.namespace, check=False)).stderr
    flow, talker = await rig.on_air("x"), udp()
    for number in (1, 2):
        await rig.edit("x", userPlane=streams((port := free_port(udp), f"233.252.0.{number}:5004")))
        if number == 1:
            send(rig, "x")
        await hears(flow, talker, port, f"233.252.0.{number}:5004")


@pytest.mark.own_plane
async def test_bearers_are_served_without_the_lineups_crd_and_lineups_once_it_comes(lone_rig):
    rig, path = lone_rig, CRD.path(ObjectKey("", definition(LINEUP)["metadata"]["name"]))
    await rig.client.call("DELETE", path)

    async def is_gone():
        return not await find(rig.client, path)

    await until(is_gone)
    operator = await rig.start()
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    await until(operator.is_ready)
    await install_crds(rig.client)
    await rig.create(LINEUP, "l", {})
    assert [it["port"] for it in (await rig.reaches("l", "Listed", LINEUP))["bearers"]] == [flow.port]
