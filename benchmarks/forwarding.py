"""Packets through `send --lineup`, against a plain relay in C."""

import asyncio
import subprocess
from pathlib import Path

from benchmarks import floor
from benchmarks.bench import HERE, Bench, Figures, memory_mib
from mbms_operator.api.kinds import LINEUP
from mbms_operator.lab.processes import ChildProcess

_IN, _OUT, _SECONDS = 20_000, 22_000, 2


async def forwarding(bench: Bench) -> Figures:
    program = bench.plane.folder / "media"
    subprocess.run(["cc", "-O2", "-o", program, HERE / "media.c"], check=True)
    for count in (1, 1000):
        tag = f", {count} bearer{'s' * (count > 1)}"
        await bench.fresh(0)
        entries = [
            {"name": f"b{n}", "address": "127.0.0.1", "port": _OUT + n, "streams": f"{_IN + n}=233.252.0.1:{5000 + n}"}
            for n in range(count)
        ]
        lineup = await bench.create({"metadata": {"name": "l"}, "spec": {}}, LINEUP)
        await floor.write_status(bench.client, lineup, {"bearers": entries}, LINEUP)
        relay = ChildProcess([program, "relay", *map(str, (_IN, _OUT, count))], bench.plane.folder / "relay.log")
        try:
            yield f"packets a second, C{tag}", (await _talk(program, count))[0]
        finally:
            relay.kill()
        async with bench.sending("l") as sender:
            most, _ = await _talk(program, count)
            yield f"packets a second, send{tag}", most
            await asyncio.sleep(1)  # What is still queued.
            carried, p99 = await _talk(program, count, most / 2)
            yield f"share carried at half load{tag}", carried / (most / 2)
            yield f"p99 delay at half load{tag}", p99
            yield f"peak MiB, send{tag}", memory_mib(sender)


async def _talk(program: Path, count: int, *rate: float) -> tuple[float, float]:
    command = [program, "talk", *map(str, (_IN, _OUT, count, _SECONDS, *rate))]
    said = await asyncio.to_thread(subprocess.run, command, capture_output=True, check=True)
    carried, p99 = map(float, said.stdout.split())
    return carried, p99
