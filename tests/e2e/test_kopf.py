"""kopf only watches. Each thing of its inside that we rely on is pinned here, or in tests/unit/test_watch_filter.py."""

import asyncio
import contextvars
import itertools
import tomllib
from importlib.metadata import version

import pytest
from aiohttp import web

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import BEARER, NAMESPACE, ObjectKey
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.informer.kopf_middleware import KopfMiddleware, KopfWriteError
from mbms_operator.kube.informer.kopf_watcher import KopfWatcher
from tests.e2e.proxies import ApiProxy
from tests.manifests import bearer
from tests.tools import ROOT, until

KOPFS = "kopf.zalando.org/KopfFinalizerMarker"


def test_only_the_tested_minor_version_is_allowed():
    (allowed,) = (
        it for it in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"] if "kopf" in it
    )
    major, minor, _ = version("kopf").split(".")
    assert allowed.startswith(f"kopf>={major}.{minor}") and allowed.endswith(f",<{major}.{int(minor) + 1}")


async def test_another_kopf_operators_finalizer_stays_and_a_namespace_that_has_it_is_still_followed(rig):
    path = NAMESPACE.path(ObjectKey("", rig.namespace))
    operator = await rig.start(allowedNamespaces={"matchLabels": {"mbms": rig.namespace}})
    await until(operator.is_ready)
    await rig.client.call("PATCH", path, {"metadata": {"finalizers": [KOPFS], "labels": {"mbms": rig.namespace}}})
    others = [KOPFS, *(f"example.org/f{number}" for number in range(9))]
    await rig.create(BEARER, "x", bearer()["spec"], finalizers=others)
    await rig.on_air("x")
    await rig.client.call("PATCH", path, {"metadata": {"labels": {"mbms": None}}})
    await rig.reaches("x", "NamespaceNotAllowed", type="PolicyCompliant")
    assert (await rig.get("x"))["metadata"]["finalizers"] == [*others, FINALIZER]
    await rig.delete("x")

    async def is_let_go():
        return (await rig.get("x"))["metadata"]["finalizers"] == others

    await until(is_let_go)
    assert (await rig.client.call("GET", path))["metadata"]["finalizers"] == [KOPFS]
    await rig.client.call("PATCH", path, {"metadata": {"finalizers": None}})


async def test_no_write_gets_through_the_gate(rig):
    await rig.add_bearer("x")
    login = Authenticator(rig.kubeconfig)
    async with await login.open_session(KopfMiddleware(login.server, [BEARER], print, print)) as session:
        for method in ("PATCH", "PUT", "POST", "DELETE"):
            with pytest.raises(KopfWriteError):
                await session.request(method, login.server + rig.path("x"))
    assert await rig.get("x")


class Uncached:
    def has_seen(self, kind, body):
        return False


@pytest.mark.own_plane
async def test_kopf_uses_our_session_lists_before_it_watches_and_reads_through_the_sieve(rig, plane, caplog):
    proxy = await rig.stack.enter_async_context(ApiProxy(plane).running())
    requests, events, gaps, refusals = [], [], [], [403]

    async def note(request):
        if request.path == BEARER.collection():
            requests.append(request)
            if refusals:
                return web.json_response({"kind": "Status", "code": 403}, status=refusals.pop())
        return None

    proxy.intercept = note
    login = Authenticator(str(plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": plane.token}, proxy.url)))
    await (await login.open_session()).close()
    watcher = KopfWatcher(lambda *event: events.append(event), gaps.append, Uncached(), login, services=False)
    watcher.start(has_lineups=True)
    try:
        await until(lambda: any("watch" in it.query for it in requests))
        await rig.create(BEARER, "x", bearer()["spec"], annotations={"notes": "x" * 100_000})
        body = await until(lambda: next((body for kind, body, _ in events if kind is BEARER), None))
    finally:
        watcher.stop()
        await asyncio.to_thread(watcher._thread.join)
    assert [it.query.get("fieldSelector") for it in requests[:3]] == ["metadata.name=-"] * 2 + [None]
    assert ("resourceVersion" in requests[2].query, gaps.count(BEARER)) == (True, 1)
    assert (body["metadata"]["annotations"], proxy.writes) == ({}, [])
    assert [(it.name, it.levelname) for it in caplog.records] == [
        ("mbms_operator.kube.informer.kopf_watcher", "WARNING")
    ]


async def test_an_event_comes_without_kopfs_context_which_any_timer_would_keep_in_memory(rig):
    contexts = []

    def on_event(kind, body, deleted):
        contexts.append(contextvars.copy_context())

    watcher = KopfWatcher(on_event, lambda _: None, Uncached(), Authenticator(rig.kubeconfig), services=False)
    watcher.start(has_lineups=True)
    rig.stack.push_async_callback(asyncio.to_thread, watcher._thread.join)
    rig.stack.callback(watcher.stop)
    names = (f"x{number}" for number in itertools.count())

    async def an_event_came():
        return contexts or not await rig.add_bearer(next(names))

    await until(an_event_came)
    assert set(contexts[0]) <= set(contextvars.copy_context())
