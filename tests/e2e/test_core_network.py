"""These tests follow a bearer from its manifest to a handset, with every part started as a user starts it."""

import asyncio
import re
import socket
import sys

import aiohttp
import pytest

from mbms_operator.api.kinds import LINEUP
from mbms_operator.lab.processes import free_ports
from tests.e2e.rig import Operator
from tests.tools import CLI, run, run_async, tool, tshark_fields, until

CELLS = [{"plmn": "001-01", "eci": 4097}, {"plmn": "001-01", "eci": 4098}]


async def start_lab(rig, *flags):
    lab = rig.spawn(*CLI, "lab", "--listen=127.0.0.1:0", "--control=127.0.0.1:0", *flags, kind=Operator)
    found = await until(lambda: re.search(r"is on \S+:(\d+) .* control API on (\S+)", lab.log.read_text()))
    lab.port = int(found[1])
    lab.control = found[2]
    return lab


def listen(rig, lab, tmgi, *flags):
    return rig.spawn(*CLI, "listen", tmgi, "--area=101", f"--control={lab.control}", *flags, kind=Operator)


async def post(lab, path):
    async with aiohttp.request("POST", f"http://{lab.control}{path}") as response:
        assert response.status == 200


async def talk(port):
    """Send a datagram to the port every 20 ms, as an application does."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        while True:
            sock.sendto(b"speech", ("127.0.0.1", port))
            await asyncio.sleep(0.02)


def first(capture, where, **fields):
    """Return the number of the first traced message that matches the filter, and its fields under the given names."""
    row = tshark_fields(capture, where, "frame.number", *fields.values())[0]
    return int(row["frame.number"][0]), {name: ",".join(row[field]) for name, field in fields.items()}


async def test_tshark_reads_a_manifest_at_every_hop_and_its_media_reaches_a_handset(rig):
    capture = rig.folder / "core.pcap"
    (intake,) = free_ports(1)
    lab = await start_lab(rig, "--core", f"--pcap={capture}")
    await rig.add_bmsc(port=lab.port)
    rig.start_operator()
    qos = {"qci": 66, "maxBitrate": "128k", "arp": {"priority": 3, "mayPreempt": True, "preemptible": False}}
    media = {"streams": [{"port": intake, "group": "233.252.0.1:5004"}]}
    await rig.add_bearer("fire", (101, 102), area={"cells": CELLS}, qos=qos, userPlane=media)
    tmgi = (await rig.reaches("fire"))["tmgi"]
    rig.spawn(*CLI, "send", "fire", "-n", rig.namespace)
    rig.stack.callback(asyncio.create_task(talk(intake)).cancel)
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(60)
        handset = listen(rig, lab, tmgi.lower(), f"--to=127.0.0.1:{receiver.getsockname()[1]}")
        assert await asyncio.to_thread(receiver.recv, 100) == b"speech"
    await rig.edit("fire", qos={"arp": {"priority": 2}})
    await rig.reaches("fire")
    await rig.delete("fire")
    await until(lambda: handset.said(f"{tmgi} is gone from area 101"))
    assert await asyncio.to_thread(lab.stop) == 0

    avps = {
        "tmgi": "diameter.TMGI",
        "areas": "diameter.MBMS-Service-Area",
        "qci": "diameter.QoS-Class-Identifier",
        "guaranteed": "diameter.Guaranteed-Bitrate-DL",
        "most": "diameter.Max-Requested-Bandwidth-DL",
        "priority": "diameter.Priority-Level",
        "capability": "diameter.Pre-emption-Capability",
        "vulnerability": "diameter.Pre-emption-Vulnerability",
    }
    is_start = "diameter.MBMS-StartStop-Indication == 0 && diameter.flags.request == 1"
    mb2, sgmb = (
        first(capture, f"{is_start} && diameter.applicationId == {app}", **avps) for app in (16777335, 16777292)
    )
    expected = [tmgi.lower(), "0100650066", "66", "64000", "128000", "3", "0", "1"]
    assert (list(mb2[1].values()), list(sgmb[1].values())) == (expected, expected)
    sm = first(
        capture,
        "gtpv2.message_type == 231",
        service="gtpv2.mbms_service_id",
        mcc="e212.mcc",
        areas="gtpv2.mbms_service_area_id",
        qci="gtpv2.bearer_qos_label_qci",
        guaranteed="gtpv2.bearer_qos_gbr_down",
        most="gtpv2.bearer_qos_mbr_down",
        priority="gtpv2.bearer_qos_pl",
        may_not_preempt="gtpv2.bearer_qos_pci",
        not_preemptible="gtpv2.bearer_qos_pvi",
    )
    assert list(sm[1].values()) == [tmgi[:6].lower(), "1", "101,102", "66", "64", "128", "3", "0", "1"]
    m3 = first(
        capture,
        "m3ap.procedureCode == 0",
        service="m3ap.serviceID",
        plmn="m3ap.pLMNidentity",
        areas="m3ap.MBMS_Service_Area",
        cells="m3ap.eUTRANcellIdentifier",
        qci="m3ap.qCI",
        guaranteed="m3ap.mBMS_E_RAB_GuaranteedBitrateDL",
        most="m3ap.mBMS_E_RAB_MaximumBitrateDL",
        priority="m3ap.priorityLevel",
        may_preempt="m3ap.pre_emptionCapability",
        preemptible="m3ap.pre_emptionVulnerability",
    )
    places = [tmgi[:6].lower(), "00f110", "0100650066", "00010010,00010020"]
    assert list(m3[1].values()) == [*places, "66", "64000", "128000", "3", "1", "0"]
    hops = [f'exported_pdu.prot_name == "{protocol}"' for protocol in ("ip", "sync", "gtp")]
    media = [first(capture, hop)[0] for hop in hops]
    assert mb2[0] < sgmb[0] < sm[0] < m3[0] < media[2] and media == sorted(media)
    assert first(capture, hops[1], group="ip.dst")[1]["group"].endswith("233.252.0.1")
    for field, update, stop in (
        ("diameter.applicationId == 16777292 && diameter.MBMS-StartStop-Indication", 2, 1),
        ("gtpv2.message_type", 233, 235),
        ("m3ap.procedureCode", 5, 1),
    ):
        assert first(capture, f"{field} == {update}")[0] < first(capture, f"{field} == {stop}")[0]
    flagged = tshark_fields(capture, "_ws.malformed || _ws.expert.severity >= warning", "_ws.expert.message")
    assert flagged == [{"_ws.expert.message": ["Data is empty"]}]  # An empty AVP releases all TMGIs on MB2.
    on_m1 = run(tool("tshark"), "-r", capture, "-o", "gtp.dissect_tpdu_as:SYNC", "-Y", "gtp", "-V").stdout
    checks = re.findall(r"Header CRC: (\w+) \[Calculated CRC (\w+)", on_m1)
    assert checks and all(int(ours, 16) == int(theirs, 16) for ours, theirs in checks)
    assert "Dst: 233.252.0.1" in on_m1


async def test_a_handset_loses_a_routine_bearer_that_stays_ready_and_follows_the_lineup_through_a_restart(rig):
    (intake,) = free_ports(1)
    lab = await start_lab(rig, "--core", "--set=areaCapacity=64000")
    await rig.add_bmsc(port=lab.port)
    rig.start_operator()
    await rig.create(LINEUP, "all", {})
    media = {"streams": [{"port": intake, "group": "233.252.0.1:5004"}]}
    await rig.add_bearer("routine", (101,), qos={"arp": {"priority": 12}}, userPlane=media)
    rig.spawn(*CLI, "send", "--lineup=all", "-n", rig.namespace, "--feed=127.0.0.1:0")
    rig.stack.callback(asyncio.create_task(talk(intake)).cancel)
    tmgi = (await rig.reaches("routine"))["tmgi"]
    handset = listen(rig, lab, tmgi)
    before = await rig.get("routine")
    await until(lambda: handset.said(" packets, "))

    await rig.add_bearer("emergency", (101,), qos={"arp": {"priority": 1, "mayPreempt": True}})
    await until(lambda: handset.said(f"{tmgi} is suspended in area 101"))
    await rig.reaches("emergency")
    await rig.delete("emergency")
    await until(lambda: handset.log.read_text().count(f"{tmgi} is on air in area 101") == 2)
    await post(lab, "/core/gateway/restart")
    await until(lambda: handset.said("the session began anew"))
    assert await rig.get("routine") == before

    async def listed():
        return [
            entry["tmgi"] for entry in (await rig.status("all", LINEUP)).get("bearers", ()) if entry["tmgi"] != tmgi
        ]

    await post(lab, "/restart")
    successor = listen(rig, lab, *await until(listed))
    await until(lambda: successor.said(" packets, "))
    assert handset.log.read_text().rstrip().count(f"{tmgi} is gone from area 101") == 2
    assert await asyncio.to_thread(lab.stop) == 0
    await until(lambda: successor.said("Waiting, as the lab"))
    assert (await asyncio.to_thread(successor.stop), successor.said("In all: ")) == (0, True)


async def test_without_core_a_trace_has_mb2_and_a_handset_is_told_why_it_hears_nothing(rig):
    capture = rig.folder / "plain.pcap"
    lab = await start_lab(rig, f"--pcap={capture}")
    result = await rig.cli("listen", "00000100F110", "--area=1", f"--control={lab.control}", check=False)
    assert (result.returncode, "start it with --core" in result.stderr) == (1, True)
    await rig.add_bmsc(port=lab.port)
    rig.start_operator()
    await until(lambda: tshark_fields(capture, "diameter.cmd.code == 8388662", "frame.number"))


async def test_a_handset_with_a_time_limit_fails_if_it_heard_nothing(rig):
    lab = await start_lab(rig, "--core", "--no-media")
    result = await rig.cli("listen", "00000100F110", "--area=1", f"--control={lab.control}", "--for=2s", check=False)
    assert (result.returncode, "00000100F110 is not broadcast in area 1" in result.stdout) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("listen 0001 --area=1", "is not 12 hex digits"),
        ("listen 00000100F110 --area=1 --group=233.252.0.1:5004", "needs --to"),
        ("listen 00000100F110 --area=1 --to=127.0.0.1:0", "needs a port"),
        ("lab --set=delayedResponse=true", "delayedResponse: only for a lab that runs with --core"),
        ("lab --m3=127.0.0.1:0", "needs --core"),
        ("lab --listen=127.0.0.1:0 --control=127.0.0.1:0 --pcap=/nowhere/x.pcap", "--pcap: cannot write"),
    ],
)
async def test_mistakes_are_named(arguments, complaint):
    result = await run_async(*CLI, *arguments.split(), check=False)
    assert (result.returncode in (1, 2), complaint in result.stderr) == (True, True), result.stderr


@pytest.mark.parametrize("module", ["manager.main", "lab.bmsc"])
async def test_the_operator_and_the_plain_lab_load_none_of_the_core_network(module):
    code = f"import sys, mbms_operator.cli.main, mbms_operator.{module}; print(*sys.modules)"
    loaded = (await run_async(sys.executable, "-c", code)).stdout.split()
    assert f"mbms_operator.{module}" in loaded
    assert [name for name in loaded if "operator.core_network" in name] == []
