"""Watches that end at once, and changes that fall between a read and its watch."""

import asyncio
import contextlib
import itertools
import json
import time
from collections import defaultdict

import pytest
from aiohttp import web

from mbms_operator.api.kinds import BEARER, POOL, ObjectKey
from mbms_operator.kube.client.rest import connect
from mbms_operator.sidecar.watch import follow
from tests.e2e.proxies import ApiProxy
from tests.tools import CLI, until

pytestmark = pytest.mark.own_plane
EXPIRED = json.dumps({"type": "ERROR", "object": {"kind": "Status", "code": 410, "reason": "Expired"}}) + "\n"


@pytest.fixture
async def proxy(rig, plane):
    made = await rig.stack.enter_async_context(ApiProxy(plane).running())
    made.kubeconfig = str(plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": plane.token}, made.url))
    return made


def end_each_watch(proxy, text=""):
    """Returns the times at which each path was watched."""
    times = defaultdict(list)

    async def end(request):
        if "watch" not in request.query:
            return None
        times[request.path].append(time.monotonic())
        return web.Response(text=text, content_type="application/json")

    proxy.intercept = end
    return times


async def backs_off(times):
    """Wait for a pause of two seconds. A slow machine can only make that come sooner."""
    await until(lambda: len(times) > 12 or any(b - a > 2 for a, b in itertools.pairwise(times)))
    return len(times) <= 12


@pytest.mark.parametrize("text", ["", EXPIRED], ids=["silently", "with a 410"])
async def test_the_operator_backs_off_and_still_sees_changes(rig, proxy, text):
    times = end_each_watch(proxy, text)
    await rig.start_lab()
    await rig.add_bmsc()
    await until(rig.start_operator(kubeconfig=proxy.kubeconfig).is_ready)
    assert [await backs_off(times[kind.collection()]) for kind in (BEARER, POOL)] == [True, True]
    await rig.add_bearer("x")
    await rig.settled(1)


@pytest.mark.parametrize("text", ["", EXPIRED, "<html>"], ids=["silently", "with a 410", "with a page"])
async def test_send_backs_off(rig, proxy, text):
    times = end_each_watch(proxy, text)
    await rig.add_bearer("x")
    flags = ("--test-pattern", f"--namespace={rig.namespace}")
    sender = rig.spawn(*CLI, "send", "x", *flags, env={"KUBECONFIG": proxy.kubeconfig})
    assert (await backs_off(times[BEARER.collection(rig.namespace)]), sender.is_running) == (True, True)


async def test_status_outlasts_an_outage_and_backs_off(rig, proxy):
    times = []

    async def unavailable(request):
        times.append(time.monotonic())
        return web.Response(status=503)

    watcher = rig.spawn(*CLI, "status", "--watch", "--output=json", env={"KUBECONFIG": proxy.kubeconfig})
    await until(lambda: "bmscs" in watcher.log.read_text())
    proxy.intercept = unavailable
    assert await backs_off(times)
    proxy.intercept = None
    await rig.add_bearer("after-the-outage")
    await until(lambda: "after-the-outage" in watcher.log.read_text())
    assert "may be out of date" in watcher.log.read_text()


@pytest.mark.parametrize("is_forgotten", [False, True], ids=["a recent version", "a version that has expired"])
async def test_a_deletion_between_the_read_and_the_watch_is_seen_by_that_watch(rig, proxy, is_forgotten):
    versions = []

    async def delete_first(request):
        if "watch" in request.query:
            versions.append(request.query.get("resourceVersion"))
            if is_forgotten and versions[-1]:
                return web.Response(text=EXPIRED)
            if await rig.get("x"):
                await rig.delete("x")
        return None

    version = (await rig.add_bearer("x"))["metadata"]["resourceVersion"]
    proxy.intercept = delete_first
    async with (
        connect(proxy.kubeconfig) as client,
        contextlib.aclosing(follow(client, BEARER, ObjectKey(rig.namespace, "x"))) as bodies,
        asyncio.timeout(25),
    ):
        while await anext(bodies):
            pass
    assert versions == ([version, None] if is_forgotten else [version])
