"""Soak `send` with 1,000 bearers of 32 streams each, restorations, and HTTP clients that come and go: make soak.

The streams take the kernel's whole range of source ports, so this runs in a network namespace of its own.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import re
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from mbms_operator.api.kinds import LINEUP
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import for_each
from mbms_operator.support.udp import allow_many_sockets
from tests.e2e.rig import ORIGIN, Operator, rig_on_its_own_plane
from tests.tools import until

BEARERS, STREAMS, WITH_DTLS = 1000, 32, 50
INTAKE, FIRST_PORT = "127.0.0.2", 30_000
SEND_THAT_TELLS_ITS_TASKS = """
import asyncio, os, signal
from mbms_operator.cli.main import main
signal.signal(signal.SIGUSR1, lambda *_: os.write(1, b"tasks: %d\\n" % len(asyncio.all_tasks())))
main()
"""
REQUESTS = [
    f"GET {path} HTTP/1.1\r\nHost: x\r\n\r\n".encode() for path in ("/lineup/l0?watch=true", "/lineup", "/metrics")
]
REQUESTS += [b"GET /lineup/l1?watch=true HTTP/1.1\r\nHost: x\r\n\r\n", b"GET /read", b""]


class Sample(NamedTuple):
    mebibytes: float
    files: int
    tasks: int


async def add_bearers(rig):
    async def add(number):
        offsets = range(number, BEARERS * STREAMS, BEARERS)
        streams = [{"port": FIRST_PORT + offset, "group": group_of(offset)} for offset in offsets]
        security = {"security": "Required"} if number < WITH_DTLS else {}
        await rig.add_bearer(f"b{number}", [number], userPlane={"streams": streams} | security)
        await rig.client.call("PATCH", rig.path(f"b{number}"), {"metadata": {"labels": {"half": str(number % 2)}}})

    await for_each(range(BEARERS), add)
    for half in "01":
        await rig.create(LINEUP, f"l{half}", {"selector": {"matchLabels": {"half": half}}})


async def metric(sender, name):
    return int(float(re.search(rf"^mbms_send_{name} (.*)", (await sender.get("/metrics"))[1], re.M)[1]))


async def is_heard_on_every_port(rig, sender, talker):
    """Speak on each port that the limit on open files allows, and require each datagram on its own bearer."""
    flows = {flow.area.service_areas[0]: flow for flow in rig.lab.core.flows()}

    def speak(offsets):
        for offset in offsets:
            talker.sendto(bytes(random.randint(20, 200)), (INTAKE, FIRST_PORT + offset))

    def unheard(offsets):
        return [offset for offset in offsets if flows[offset % BEARERS].last_destination != group_of(offset)]

    async def all_follow():
        speak(unheard(range(BEARERS)))
        await asyncio.sleep(0.5)
        return not unheard(range(BEARERS))

    await until(all_follow)
    assert not sender.said("and trying again"), "a port was taken"
    bound = re.findall(rf": {socket.inet_aton(INTAKE)[::-1].hex().upper()}:(\w+)", Path("/proc/net/udp").read_text())
    assert len(bound) == BEARERS * STREAMS - await metric(sender, "ports_unbound")
    for _, of_one_stream in itertools.groupby(sorted(int(port, 16) - FIRST_PORT for port in bound), stream_of):
        offsets = list(of_one_stream)
        speak(offsets)
        await until(lambda offsets=offsets: not unheard(offsets))
    return len(bound)


def stream_of(offset):
    return offset // BEARERS


def group_of(offset):
    """Each port, by its offset from the first, has a group of its own."""
    number = offset % BEARERS
    return f"232.{stream_of(offset)}.{number // 256}.{number % 256}:9"


async def come_and_go(addresses):
    async def visit(_):
        reader, writer = await asyncio.open_connection(*random.choice(addresses))
        writer.write(random.choice(REQUESTS))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(reader.read(random.choice([1, 100_000])), 0.05)
        random.choice([writer.close, writer.transport.abort])()

    await for_each(range(300), visit)


async def sample(sender):
    """Take the least of several looks, because a DTLS handshake or a watch may just be under way."""
    process = Path(f"/proc/{sender.process.pid}")
    looks = []
    for _ in range(4):
        await asyncio.sleep(0.5)
        sender.process.send_signal(signal.SIGUSR1)
        looks.append(len(list((process / "fd").iterdir())))
    tasks = min(map(int, re.findall(r"tasks: (\d+)", sender.log.read_text())[-3:]))
    return Sample(int(re.search(r"VmRSS:\s*(\d+)", (process / "status").read_text())[1]) / 1024, min(looks), tasks)


async def soak(folder, seconds):
    allow_many_sockets()
    async with rig_on_its_own_plane(folder) as rig:
        authority = CertificateAuthority()
        await rig.start_lab({"reusePorts": True}, credentials=authority.issue("bmsc.epc.example.net"))
        await rig.add_bmsc(timers={"request": "10s", "quarantine": "30s"})
        await add_bearers(rig)
        rig.start_operator("--lease-duration=30s")
        await rig.settled(BEARERS)
        tls = save(authority.issue(ORIGIN), folder / "tls")
        flags = ("--lineup=l0", "--lineup=l1", f"--intake-address={INTAKE}", "--http=127.0.0.1:0", f"--tls-dir={tls}")
        sender = rig.spawn(
            sys.executable, "-c", SEND_THAT_TELLS_ITS_TASKS, "send", "-n", rig.namespace, *flags, kind=Operator
        )
        await until(sender.is_ready)
        addresses = [Address.parse(text) for text in re.findall(r"Serving .* on (\S+)", sender.log.read_text())]
        talker = rig.stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        talker.bind(("127.0.0.1", 1025))
        samples = []
        ends = time.monotonic() + seconds
        while time.monotonic() < ends or len(samples) < 8:
            rig.lab.server.restart(keep_connections=True)
            save(authority.issue(ORIGIN), tls)
            await come_and_go(addresses)
            await rig.settled(BEARERS)
            ports = await is_heard_on_every_port(rig, sender, talker)
            await come_and_go(addresses)
            samples.append(await sample(sender))
            print(f"Round {len(samples)}: {ports} ports, {samples[-1].mebibytes:.0f} MiB,", end=" ")
            print(f"{samples[-1].files} files, {samples[-1].tasks} tasks", flush=True)
        rig.end_children = lambda: [child.kill() for child in rig.children]
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        samples = asyncio.run(soak(Path(folder), 60 * options.minutes))
    quarter = len(samples) // 4
    early, late = (
        Sample(*map(max, zip(*part, strict=True))) for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    print(f"The second quarter reached {early}, and the last {late}")
    is_flat = late.mebibytes <= 1.05 * early.mebibytes and late.files <= early.files + 2 and late.tasks <= early.tasks
    return 0 if is_flat else "The sidecar grows"


if __name__ == "__main__":
    sys.exit(main())
