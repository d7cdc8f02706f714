"""The measurements. Each yields named figures for one round; times are seconds."""

import asyncio
import statistics

from benchmarks import floor
from benchmarks.bench import (
    BMSC_PATH,
    COUNT,
    LARGE,
    Bench,
    Figures,
    bearer,
    cpu_seconds,
    memory_mib,
    poll,
    priority_of,
    sixteen_at_a_time,
)
from mbms_operator.api.kinds import BEARER, BMSC, ObjectKey
from mbms_operator.diameter.connection import Connection
from mbms_operator.diameter.message import Message
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.support import clock

_SAMPLES = 100
_REST = 30


async def time_creation(bench: Bench, count: int) -> float:
    ended = await bench.observer.all_ready(count)
    assert bench.observer.first_write
    return ended - bench.observer.first_write


async def time_restoration(bench: Bench, count: int) -> tuple[float, float]:
    """To all flows on air, and to all bearers Ready, from the moment that the BM-SC tells of its restart."""
    await bench.come_to_rest()
    bench.lab.server.restart(keep_connections=True)
    began = clock.now()
    ready = await bench.observer.all_ready(count)
    await bench.check_the_air(count)
    return max(flow.started_at for flow in bench.lab.core.flows()) - began, ready - began


def _writes_each(bench: Bench, count: int) -> float:
    return bench.observer.writes / count


async def own_tmgis(bench: Bench, count: int = COUNT, tag: str = "") -> Figures:
    await bench.fresh(count)
    began = clock.now()
    async with bench.running("operator") as operator:
        yield f"create{tag}", await time_creation(bench, count)
        yield f"start-up{tag}", (bench.observer.first_write or 0) - began
        await bench.check_the_air(count)
        yield f"writes when new{tag}", _writes_each(bench, count)
        on_air, ready = await time_restoration(bench, count)
        yield f"on air{tag}", on_air
        yield f"restore{tag}", ready
        yield f"writes when restored{tag}", _writes_each(bench, count)
        order = [priority_of(name) for name in bench.observer.ready_at]
        yield f"priority order{tag}", statistics.correlation(order, sorted(order))
        yield f"peak MiB{tag}", memory_mib(operator)
    if tag in ("", ", 10,000"):
        async for figure in _restart_and_rest(bench, count, tag):
            yield figure


async def _restart_and_rest(bench: Bench, count: int, tag: str) -> Figures:
    requests = bench.lab.server.requests
    renewals, audited, starts = requests["renew"], requests["update"] + count, requests["start"]
    bench.observer.reset()
    began = clock.now()
    async with bench.running("operator") as operator:
        while requests["renew"] == renewals:
            await asyncio.sleep(0.01)
        yield f"operator restart{tag}", clock.now() - began
        while requests["update"] < audited:
            await asyncio.sleep(0.1)
        await bench.check_the_air(count)
        assert requests["start"] == starts
        if count == LARGE:
            used = cpu_seconds(operator)
            await asyncio.sleep(_REST)
            yield "% of a core at rest, 10,000", 100 * (cpu_seconds(operator) - used) / _REST
        yield f"writes at rest{tag}", bench.observer.writes
        yield f"peak MiB after a restart{tag}", memory_mib(operator)


async def floors(bench: Bench, count: int = COUNT, tag: str = "") -> Figures:
    await bench.fresh(count)
    restored = bench.status
    new = {key: value for key, value in restored.items() if key != "lastInterruption"} | {"tmgi": "FFFFFF00F110"}
    for name, status in (("two writes", new | {"state": new["state"] | {"grant": 1}}), ("status write", restored)):
        bench.observer.reset()
        async with bench.running("floor", status):
            yield f"floor, {name}{tag}", await time_creation(bench, count)


async def baselines(bench: Bench) -> Figures:
    status = {key: value for key, value in bench.status.items() if key != "lastInterruption"}
    for contender in ("textbook kopf", "controller-runtime"):
        await bench.fresh(COUNT)
        async with bench.running(contender, status) as child:
            yield contender, await time_creation(bench, COUNT)
            yield f"peak MiB, {contender}", memory_mib(child)


async def with_policy(bench: Bench) -> Figures:
    async with bench.admission_policy():
        await bench.fresh(COUNT)
        async with bench.running("operator"):
            yield "create, with the policy", await time_creation(bench, COUNT)
            await bench.check_the_air(COUNT)
            yield "writes when new, with the policy", _writes_each(bench, COUNT)


async def shared_tmgis(bench: Bench) -> Figures:
    for sharing in ("pool", "groups"):
        await bench.fresh(COUNT, sharing)
        async with bench.running("operator") as operator:
            yield f"create, {sharing}", await time_creation(bench, COUNT)
            await bench.check_the_air(COUNT)
            used = cpu_seconds(operator)
            on_air, ready = await time_restoration(bench, COUNT)
            yield f"on air, {sharing}", on_air
            yield f"restore, {sharing}", ready
            yield f"CPU seconds of the operator, {sharing}", cpu_seconds(operator) - used
        # A poolRef and a group make every write dearer to the API server, so these bearers have their own floor.
        status = (await bench.client.call("GET", BEARER.path(ObjectKey("default", "b0"))))["status"]
        bench.observer.reset()
        async with bench.running(
            "floor", status | {"tmgi": "FFFFFF00F110", "state": status["state"] | {"grant": 1}}
        ) as it:
            await bench.observer.until(lambda: bench.observer.first_write)
            used = cpu_seconds(it)
            yield f"floor, status write, {sharing}", await time_creation(bench, COUNT)
            yield f"CPU seconds of the floor, {sharing}", cpu_seconds(it) - used


async def with_delay(bench: Bench) -> Figures:
    bench.configure_lab(answer_delay=0.05)
    async for figure in own_tmgis(bench, tag=", 50 ms"):
        yield figure
    bench.configure_lab(answer_delay=0)


async def _one(bench: Bench, name: str, priority: int | None = None) -> float:
    began = clock.now()
    await bench.create(bearer(name, priority=priority))
    await bench.observer.until(lambda: name in bench.observer.ready_at)
    return bench.observer.ready_at[name] - began


async def latency(bench: Bench) -> Figures:
    await bench.fresh(1)
    async with bench.running("operator"):
        await bench.observer.all_ready(1)
        times = []
        for number in range(1, _SAMPLES + 1):
            await asyncio.sleep(0.05)
            times.append(await _one(bench, f"b{number}"))
        await bench.check_the_air(_SAMPLES + 1)
    yield "one bearer, median", statistics.median(times)
    yield "one bearer, p99", statistics.quantiles(times, n=100, method="inclusive")[98]

    bmsc, times = await bench.client.call("GET", BMSC_PATH), []
    for number in range(_SAMPLES):
        await asyncio.sleep(0.05)
        began, name = clock.now(), f"f{number}"
        body = await floor.add_finalizer(bench.client, await bench.create(bearer(name)))
        journalled = bmsc["status"] | {"state": bmsc["status"]["state"] | {"journal": f"S {number:48}"}}
        bmsc = await floor.write_status(bench.client, bmsc, journalled, BMSC)
        await floor.write_status(bench.client, body, bench.status)
        await bench.observer.until(lambda: name in bench.observer.ready_at)  # noqa: B023
        times.append(bench.observer.ready_at[name] - began)
    yield "floor, one bearer", statistics.median(times)

    await bench.fresh(COUNT)
    async with bench.running("operator"):
        times = []
        for number in range(1, 8):
            await bench.observer.until(lambda: bench.observer.writes >= 220 * number)  # noqa: B023
            times.append(await _one(bench, f"e{number}", priority=1))
        await bench.observer.all_ready(COUNT + len(times))
        await bench.check_the_air(COUNT + len(times))
    yield "an emergency bearer in a burst", statistics.median(times)


def large(bench: Bench) -> Figures:
    return own_tmgis(bench, LARGE, ", 10,000")


def large_floors(bench: Bench) -> Figures:
    return floors(bench, LARGE, ", 10,000")


async def timers(bench: Bench) -> Figures:
    """Heartbeats each second and TMGIs of ten seconds, through a creation and a restoration of 10,000."""
    server, heard, spent = bench.lab.server, [], [0.0]
    receive = server.request_received

    def note(connection: Connection, request: Message) -> None:
        heard.append(now := clock.now())
        leases = filter(None, map(bench.lab.core.leases.get, GcsActionRequest.from_fields(request.fields).renew))
        spent.append(max((1 - (lease.expires_at - now) / 10 for lease in leases), default=0))
        receive(connection, request)

    await bench.fresh(LARGE, timers={"heartbeat": "1s"})
    bench.configure_lab(tmgi_lifetime=10)
    server.request_received = note  # type: ignore[method-assign]
    starts = server.requests["start"]
    async with bench.running("operator"):
        await time_creation(bench, LARGE)
        await time_restoration(bench, LARGE)
        yield "longest silence, with 1s heartbeats", max(map(float.__sub__, heard[1:], heard))
        yield "most of a lifetime spent before renewal", max(spent)
        yield "bearers lost to expiry", server.requests["start"] - starts - 2 * LARGE
    del server.request_received
    bench.configure_lab(tmgi_lifetime=3600)


async def churn(bench: Bench) -> Figures:
    """Twenty times, 500 bearers come and go."""
    await bench.fresh(0)

    async def nothing_is_left() -> bool:
        return not bench.lab.core.leases and await bench.no_bearer_exists()

    async with bench.running("operator") as operator:
        for turn in range(1, 21):
            bench.observer.reset()
            numbers = range(500 * turn, 500 * turn + 500)
            await sixteen_at_a_time(lambda number: bench.create(bearer(f"b{number}")), numbers)
            await bench.observer.all_ready(500)
            await sixteen_at_a_time(
                lambda number: bench.client.call("DELETE", BEARER.path(ObjectKey("default", f"b{number}"))), numbers
            )
            await poll(nothing_is_left)
            if turn in (5, 10, 20):
                yield f"MiB after {turn} rounds of churn", memory_mib(operator, "VmRSS")
