"""kopf only watches. These tests and tests/unit/test_watch_filter.py pin the internals of kopf that we rely on."""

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

KOPF_FINALIZER = "kopf.zalando.org/KopfFinalizerMarker"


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
    await rig.client.call(
        "PATCH", path, {"metadata": {"finalizers": [KOPF_FINALIZER], "labels": {"mbms": rig.namespace}}}
    )
    others = [KOPF_FINALIZER, *(f"example.org/f{number}" for number in range(9))]
    await rig.create(BEARER, "x", bearer()["spec"], finalizers=others)
    await rig.on_air("x")
    await rig.client.call("PATCH", path, {"metadata": {"labels": {"mbms": None}}})
    await rig.reaches("x", "NamespaceNotAllowed", type="PolicyCompliant")
    assert (await rig.get("x"))["metadata"]["finalizers"] == [*others, FINALIZER]
    await rig.delete("x")

    async def is_let_go():
        return (await rig.get("x"))["metadata"]["finalizers"] == others

    await until(is_let_go)
    assert (await rig.client.call("GET", path))["metadata"]["finalizers"] == [KOPF_FINALIZER]
    await rig.client.call("PATCH", path, {"metadata": {"finalizers": None}})


async def test_no_write_gets_through_the_middleware(rig):
    await rig.add_bearer("x")
    authenticator = Authenticator(rig.kubeconfig)
    async with await authenticator.open_session(
        KopfMiddleware(authenticator.server, [BEARER], listener=None)
    ) as session:
        for method in ("PATCH", "PUT", "POST", "DELETE"):
            with pytest.raises(KopfWriteError):
                await session.request(method, authenticator.server + rig.path("x"))
    assert await rig.get("x")


class Uncached:
    def has_seen(self, kind, body):
        return False


class Listener:
    def __init__(self, on_event, on_gap):
        self._on_event = on_event
        self._on_gap = on_gap

    def watched(self, kind, body, deleted):
        self._on_event(kind, body, deleted)

    def gap(self, kind):
        self._on_gap(kind)


@pytest.mark.own_plane
async def test_kopf_uses_our_session_lists_before_it_watches_and_reads_through_the_filter(rig, plane, caplog):
    proxy = await rig.stack.enter_async_context(ApiProxy(plane).running())
    requests = []
    events = []
    gaps = []
    refusals = [403]

    async def note(request):
        if request.path == BEARER.collection():
            requests.append(request)
            if refusals:
                return web.json_response({"kind": "Status", "code": 403}, status=refusals.pop())
        return None

    proxy.intercept = note
    authenticator = Authenticator(
        str(plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": plane.token}, proxy.url))
    )
    await (await authenticator.open_session()).close()
    listener = Listener(lambda *event: events.append(event), gaps.append)
    watcher = KopfWatcher(listener, Uncached(), authenticator, services=False)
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
    # This pins kopf's phrases: its warning about signals is dropped, and its retry after the 403 is reworded.
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("mbms_operator.kube.informer.kopf_watcher", "WARNING")
    assert record.getMessage().startswith(
        f"Cannot watch yet, in GET {proxy.url}{BEARER.collection()}: APIForbiddenError("
    )


async def test_an_event_comes_without_kopfs_context_which_any_timer_would_keep_in_memory(rig):
    contexts = []

    def on_event(kind, body, deleted):
        contexts.append(contextvars.copy_context())

    watcher = KopfWatcher(Listener(on_event, lambda _: None), Uncached(), Authenticator(rig.kubeconfig), services=False)
    watcher.start(has_lineups=True)
    rig.stack.push_async_callback(asyncio.to_thread, watcher._thread.join)
    rig.stack.callback(watcher.stop)
    names = (f"x{number}" for number in itertools.count())

    async def an_event_came():
        return contexts or not await rig.add_bearer(next(names))

    await until(an_event_came)
    assert set(contexts[0]) <= set(contextvars.copy_context())
