"""What the log lines and the series of bearers that are off air cost, with 10,000 bearers."""

import asyncio
import re
import statistics

import aiohttp

from benchmarks.bench import LARGE, Bench, Figures, poll
from benchmarks.measures import time_creation, time_restoration
from mbms_operator.lab.processes import ChildProcess
from mbms_operator.support import clock

_SERIES = b"\nmbms_bearer_off_air_since_timestamp_seconds{"
_LOG_LEVELS = {"with the log": "info", "without the log": "error"}


async def off_air(bench: Bench) -> Figures:
    await bench.fresh(LARGE)
    async with bench.running("operator"):
        await time_creation(bench, LARGE)
    for tag, level in [*_LOG_LEVELS.items(), *reversed(_LOG_LEVELS.items())]:
        audited = bench.lab.server.requests["update"] + LARGE
        async with bench.running("operator", flags=["--log-format=json", f"--log-level={level}"]) as operator:
            while bench.lab.server.requests["update"] < audited:
                await asyncio.sleep(0.1)
            await bench.check_the_air(LARGE)
            on_air, ready = await time_restoration(bench, LARGE)
        lines = len(re.findall('"event": "BearerO(?:ff|n)Air"', operator.log.read_text()))
        assert lines == (2 * LARGE if level == "info" else 0), lines
        yield f"on air, 10,000, {tag}", on_air
        yield f"restore, 10,000, {tag}", ready


async def scrapes(bench: Bench) -> Figures:
    await bench.fresh(LARGE)
    async with bench.running("operator") as operator:

        async def all_are_off_air() -> bool:
            return (await _scrape(operator)).count(b'reason="ResourcesExceeded"') == LARGE

        await time_creation(bench, LARGE)
        await bench.come_to_rest(5)
        yield "scrape, 10,000 on air", await _time_scrapes(operator, series=0)
        bench.configure_lab(area_capacity=0)
        bench.lab.server.restart(keep_connections=True)
        await poll(all_are_off_air)
        await bench.observer.until(lambda: bench.observer.writes >= LARGE)
        await bench.come_to_rest(30)
        yield "scrape, 10,000 off air", await _time_scrapes(operator, series=LARGE)
        yield "MiB of a scrape, 10,000 off air", len(await _scrape(operator)) / 2**20
    bench.configure_lab(area_capacity=None)


async def _scrape(operator: ChildProcess) -> bytes:
    with operator.log.open() as log:
        found = re.search(r"/metrics on (\S+)", log.read(2000))
    assert found
    async with aiohttp.request("GET", f"http://{found[1]}/metrics", raise_for_status=True) as response:
        return await response.read()


async def _time_scrapes(operator: ChildProcess, series: int) -> float:
    times = []
    for _ in range(21):
        began = clock.now()
        text = await _scrape(operator)
        times.append(clock.now() - began)
        assert text.count(_SERIES) == series
        await asyncio.sleep(0.3)
    return statistics.median(times)
