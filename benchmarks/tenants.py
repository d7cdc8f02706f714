"""A tenant that is not allowed, and stores all it can."""

import asyncio
import contextlib
import statistics

from benchmarks.bench import BMSC_PATH, Bench, Figures, bearer, memory_mib, poll, sixteen_at_a_time
from mbms_operator.api.kinds import BEARER, NAMESPACE, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock

_SMALL, _LARGE, _NAMESPACE = 12_000, 100, "barred"


async def hostile(bench: Bench) -> Figures:
    await bench.fresh(0)
    bench.observer.stop()
    with contextlib.suppress(ApiError):
        await bench.client.call("POST", NAMESPACE.collection(), {"metadata": {"name": _NAMESPACE}})
    allowed = {"matchLabels": {"kubernetes.io/metadata.name": "default"}}
    await bench.client.call("PATCH", BMSC_PATH, {"spec": {"allowedNamespaces": allowed}})
    cells = [{"plmn": "001-01", "eci": eci} for eci in range(4096)]

    async def store(number: int) -> None:
        body = bearer(f"{'a' if number < _LARGE else 'b'}{number}", priority=1)
        if number < _LARGE:
            body["spec"]["area"] = {"cells": cells}
            body["metadata"]["annotations"] = {"notes": "x" * 250_000}
        await bench.client.call("POST", BEARER.collection(_NAMESPACE), body, timeout=120)

    async def ready(name: str, namespace: str = "default") -> Json:
        return condition((await bench.client.call("GET", BEARER.path(ObjectKey(namespace, name))))["status"], "Ready")

    async def emergency(name: str) -> float:
        began = clock.now()
        await bench.create(bearer(name, priority=1))
        while (await ready(name)).get("status") != "True":
            await asyncio.sleep(0.01)
        return clock.now() - began

    await sixteen_at_a_time(store, range(_LARGE + _SMALL))
    async with bench.running("operator") as operator:
        yield "start-up, beside a hostile tenant", await emergency("e0")
        times = [await emergency(f"e{number}") for number in range(1, 41)]
        yield "one bearer, beside a hostile tenant", statistics.median(times)
        yield "one bearer, beside a hostile tenant, worst", max(times)
        await poll(lambda: ready("b1000", _NAMESPACE))
        yield "peak MiB, beside a hostile tenant", memory_mib(operator)
