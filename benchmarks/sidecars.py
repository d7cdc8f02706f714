"""What the watches of 1,000 sidecars cost the API server while their lineup does not change."""

import asyncio
import contextlib
import re

from benchmarks import floor
from benchmarks.bench import COUNT, Bench, Figures
from mbms_operator.api.kinds import LINEUP, ObjectKey
from mbms_operator.kube.client.rest import client_for
from mbms_operator.sidecar.watch import follow
from mbms_operator.support.udp import allow_many_sockets

_SECONDS = 120
"""This covers two of the reads that each sidecar makes between its watches."""


async def sidecars(bench: Bench) -> Figures:
    """The sidecars' own code for watching runs 1,000 times in this process, on a connection each."""
    allow_many_sockets()
    await bench.fresh(0)
    lineup = await bench.create({"metadata": {"name": "l"}, "spec": {}}, LINEUP)
    entries = [{"name": f"b{number}", "address": "127.0.0.1", "port": 22_000 + number} for number in range(20)]
    await floor.write_status(bench.client, lineup, {"bearers": entries}, LINEUP)
    idle_cores, _ = await _load(bench, _SECONDS / 4)
    async with client_for(bench.client.login) as client, asyncio.TaskGroup() as group:

        async def watch(number: int) -> None:
            await asyncio.sleep(20 * number / COUNT)
            async with contextlib.aclosing(follow(client, LINEUP, ObjectKey("default", "l"))) as bodies:
                async for _ in bodies:
                    pass

        watches = [group.create_task(watch(number)) for number in range(COUNT)]
        await asyncio.sleep(30)
        cores, requests = await _load(bench, _SECONDS)
        for task in watches:
            task.cancel()
    yield "cores of the API server, 1,000 sidecars", cores
    yield "cores of the API server, idle", idle_cores
    yield "requests a second, 1,000 sidecars", requests


async def _load(bench: Bench, seconds: float) -> tuple[float, float]:
    """Return the API server's use of CPU in cores, and its requests for lineups in a second."""

    async def totals() -> tuple[float, float]:
        text = (await bench.client.read("/metrics")).decode()
        (cpu,) = re.findall(r"^process_cpu_seconds_total (\S+)", text, re.M)
        requests = re.findall(r'^apiserver_request_total{.*resource="mbmslineups".*} (\S+)', text, re.M)
        return float(cpu), sum(map(float, requests))

    before = await totals()
    await asyncio.sleep(seconds)
    after = await totals()
    return (after[0] - before[0]) / seconds, (after[1] - before[1]) / seconds
