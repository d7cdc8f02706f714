"""ffmpeg's media from `send` to `listen`, several lineups in one sidecar, and a connection that falls silent."""

import asyncio
import json
import os
import re
import sys
from pathlib import Path

import aiohttp
import pytest

from mbms_operator.api.kinds import LINEUP
from tests.e2e.proxies import SilencingProxy
from tests.e2e.rig import Operator
from tests.e2e.test_core_network import listen, post, start_lab
from tests.e2e.test_lineups import free_port, hears, metric, send, streams, udp  # noqa: F401
from tests.pods.cluster import documented
from tests.tools import ROOT, run_async, tool, until

# ruff: noqa: F811


async def checksums(file, *selection):
    text = (await run_async(tool("ffmpeg"), "-v", "fatal", "-i", file, *selection, "-f", "framemd5", "-")).stdout
    return [line.split(",")[5].strip() for line in text.splitlines() if not line.startswith("#")]


def the_one_gap(sent, heard):
    """Return the numbers of the frames that were not heard as they were sent, which must follow each other."""
    assert len(set(sent)) == len(sent)
    missing = [number for number, frame in enumerate(sent) if frame not in set(heard)]
    assert missing == list(range(missing[0], missing[-1] + 1))
    assert missing[0] > 0 and missing[-1] < len(sent) - 1
    return missing


async def test_opus_and_720p_decode_as_they_were_sent_outside_the_gap_of_a_restart(rig, udp):
    lab = await start_lab(rig, "--core", "--set=reuseIdentifiers=false")
    await rig.add_bmsc(port=lab.port)
    rig.start_operator()
    intake, outlet = free_port(udp), free_port(udp)
    script = documented("lab-core.md", "Send video and speech").replace("\\\n", "")
    apply, encode, *background, stream = script.replace("5020", str(intake)).replace("6020", str(outlet)).splitlines()
    manifest = (ROOT / apply.split()[-1]).read_text().replace("5020", str(intake))
    await rig.kubectl("apply", "-f-", stdin=manifest)
    first_tmgi = (await rig.reaches("camera"))["tmgi"]
    flags = {
        "send": f" -n {rig.namespace} --http=127.0.0.1:0",
        "listen": f" -n {rig.namespace} --control={lab.control}",
    }

    def start(command):
        command = command.removesuffix("&") + flags.get(command.split()[1], "")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return rig.spawn("sh", "-c", f"cd {rig.folder} && exec {command}", env={"PATH": path}, kind=Operator)

    async def has_run(process):
        await until(lambda: not process.is_running, patience=200)

    await has_run(start(encode))
    sender, handset = map(start, background[:2])
    await until(sender.is_ready)
    await until(lambda: handset.said("is on air"))
    recorder = start(background[2])
    await until(lambda: f"0100007F:{outlet:04X}" in Path("/proc/net/udp").read_text())
    encoder = start(stream)

    async def is_well_under_way():
        return await metric(sender, "packets_total") > 800

    await until(is_well_under_way)
    await post(lab, "/restart")
    await has_run(encoder)
    await has_run(recorder)

    clip, heard = rig.folder / "clip.ts", rig.folder / "heard.ts"
    the_one_gap(*[await checksums(file, "-map", "0:v") for file in (clip, heard)])
    gap = the_one_gap(*[await checksums(file, "-map", "0:a", "-c", "copy") for file in (clip, heard)])
    speech = [await checksums(file, "-map", "0:a") for file in (clip, heard)]
    assert speech[0][: gap[0] - 1] == speech[1][: gap[0] - 1]
    assert (await rig.status("camera"))["tmgi"] != first_tmgi
    assert await metric(sender, 'over_limit_total{limit="mtu"}') == 0
    assert await asyncio.to_thread(handset.stop) == 0
    assert re.search(r"In all: (\d+) packets, .* 1 gaps, 0 missed, and an unknown number", handset.log.read_text())


async def test_listen_fails_unless_it_has_handed_something_over(rig, udp):
    lab = await start_lab(rig, "--core")
    await rig.add_bmsc(port=lab.port)
    rig.start_operator()
    await rig.add_bearer("x", [101])
    await until(send(rig, "x", "--test-pattern").is_ready)
    receiver, closed = udp(), udp()
    closed.connect(closed.getsockname())  # The kernel answers every other sender with an ICMP error.
    to, to_nobody = (f"--to=127.0.0.1:{sock.getsockname()[1]}" for sock in (receiver, closed))
    handsets = [
        listen(rig, lab, "bearer/x", "-n", rig.namespace, "--for=6s", *flags)
        for flags in ([to], [to, "--group=233.252.0.9:5004"], [to_nobody])
    ]
    await until(lambda: not any(handset.is_running for handset in handsets))
    assert [handset.process.returncode for handset in handsets] == [0, 1, 1]
    assert [handset.said(" 0 handed over") for handset in handsets] == [False, True, True]
    assert handsets[2].said("nothing listens there")


async def test_one_sidecar_carries_and_serves_several_lineups_and_sends_a_shared_bearer_once(rig, udp):
    await rig.start()
    ports = {name: free_port(udp) for name in ("a", "b", "both")}
    for number, (name, port) in enumerate(ports.items()):
        await rig.add_bearer(name, [number], userPlane=streams((port, "[ff3e::1]:1" if name == "b" else "232.1.1.1:1")))
        labels = {lineup: "yes" for lineup in "ab" if name in (lineup, "both")}
        await rig.client.call("PATCH", rig.path(name), {"metadata": {"labels": labels}})
    for lineup in "ab":
        await rig.create(LINEUP, lineup, {"selector": {"matchLabels": {lineup: "yes"}}})
    sender = send(rig, "--lineup=a", "--lineup=b", "--lineup=a", "--feed=127.0.0.1:0", "--source=192.0.2.9:7")
    talker = udp()
    await hears(await rig.on_air("a"), talker, ports["a"], "232.1.1.1:1")
    await hears(await rig.on_air("b"), talker, ports["b"], "[ff3e::1]:1")
    feed = f"http://{re.search(r'/lineup on (.*)', sender.log.read_text())[1]}/lineup"

    async def served(path):
        async with aiohttp.request("GET", feed + path) as response:
            return {it["name"]: it for it in json.loads(await response.text())["bearers"]} if response.ok else None

    async def lists_all():
        return [list(await served(path)) for path in ("/a", "/b", "")] == [["a", "both"], ["b", "both"], list(ports)]

    await until(lists_all)
    entries = await served("")
    assert [entries[name]["sources"] for name in "ab"] == [{"232.1.1.1:1": "192.0.2.9"}, {"[ff3e::1]:1": "2001:db8::1"}]
    assert (entries["a"]["maxBitrate"], await served("/c")) == (64_000, None)
    flow = await rig.on_air("both")
    talker.sendto(b"once", ("127.0.0.1", ports["both"]))
    await until(lambda: flow.packets)
    await hears(await rig.on_air("a"), talker, ports["a"], "232.1.1.1:1")
    assert flow.packets == 1
    await rig.delete("a", LINEUP)
    await until(lambda: sender.said("MbmsLineup") and sender.said("does not exist"))
    await hears(flow, talker, ports["both"], "232.1.1.1:1")


@pytest.mark.own_plane
async def test_a_silent_connection_is_replaced_at_the_first_try_and_a_quiet_watch_reads_nothing(rig, plane, udp):
    proxy = await rig.stack.enter_async_context(SilencingProxy(plane.port).running())
    kubeconfig = plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": plane.token}, proxy.url)
    await rig.start({"reusePorts": False})
    port, talker = free_port(udp), udp()
    await rig.add_bearer("x", userPlane=streams((port, "233.252.0.1:1")))
    await rig.create(LINEUP, "l", {})
    flow = await rig.on_air("x")
    await rig.reaches("l", "Listed", LINEUP)
    sender = send(rig, "--lineup=l", "--feed=127.0.0.1:0", f"--kubeconfig={kubeconfig}")
    await hears(flow, talker, port, "233.252.0.1:1")

    async def requests(verb):
        text = (await rig.client.read("/metrics")).decode()
        pattern = rf'^apiserver_request_total{{.*resource="mbmslineups",scope="resource".*verb="{verb}".*}} (\d+)'
        return sum(map(int, re.findall(pattern, text, re.M)))

    async def has_watched_twice():
        await asyncio.sleep(0.5)  # The API server's metrics are costly.
        return await requests("WATCH") >= watches + 2

    watches, reads = await requests("WATCH"), await requests("GET")
    await until(has_watched_twice)
    assert await requests("GET") == reads

    proxy.silence()
    rig.lab.server.restart(keep_connections=True)
    await hears(await rig.on_air("x", unlike=flow), talker, port, "233.252.0.1:1")
    assert set(re.findall("Cannot follow .*: (.*)", sender.log.read_text())) == {"the watch has been silent for 5s."}
