import asyncio
import json
import time

import pytest
from aiohttp import web

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.reconcile.store.write_queue import CONCURRENT_WRITES
from tests.e2e.proxies import ApiProxy
from tests.tools import until

pytestmark = pytest.mark.own_plane


async def behind_a_proxy(rig, plane, settings=None):
    proxy = await rig.stack.enter_async_context(ApiProxy(plane).running())
    (token := rig.folder / "token").write_text(plane.token)
    await rig.start_lab(settings)
    await rig.add_bmsc()
    kubeconfig = plane.write_kubeconfig(rig.folder / "kubeconfig", {"tokenFile": str(token)}, proxy.url)
    operator = rig.start_operator(kubeconfig=kubeconfig)
    await rig.add_bearer("x")
    await rig.settled(1)
    return proxy, operator


async def test_a_long_outage_of_the_api_server_takes_nothing_off_air(lone_rig):
    own, plane, client = lone_rig, lone_rig.plane, lone_rig.client
    leader = await own.start({"tmgiLifetime": 8, "pathFailure": 8.0})
    await own.create(POOL, "p", {"size": 1})
    await own.add_bearer("x", pool="p")
    flow = await own.on_air("x")
    standby = own.start_operator()
    await until(standby.is_ready)
    plane.kill_api_server()
    await own.more_requests("renew", 20)  # Nine lifetimes, and longer than kopf's own retries.
    assert own.lab.core.flows() == [flow]
    assert [(await replica.get("/healthz"))[0] for replica in (leader, standby)] == [200, 200]
    await asyncio.to_thread(plane.start_api_server)
    await install_crds(client)
    await own.add_bearer("y")
    await own.settled(2)
    assert (await own.on_air("x"), own.lab.server.requests["start"]) == (flow, 2)


async def test_a_watch_that_goes_silent_is_replaced(rig, plane):
    proxy, _ = await behind_a_proxy(rig, plane)
    proxy.mute_watches()
    await rig.add_bearer("y")
    await rig.settled(2)


async def test_a_status_write_that_hangs_holds_up_no_other_bearer_and_is_made_again(rig, plane):
    proxy, _ = await behind_a_proxy(rig, plane)
    hanging = asyncio.Event()

    async def hang_once(request):
        if request.path.endswith("/slow/status") and not hanging.is_set():
            hanging.set()
            await asyncio.Event().wait()

    proxy.intercept = hang_once
    await rig.add_bearer("slow")
    await until(hanging.is_set)
    await rig.add_bearer("quick")
    await rig.on_air("quick")
    await rig.settled(3)
    assert rig.lab.server.requests["start"] == 3


async def test_a_deletion_in_the_gap_of_a_410_is_noticed(rig, plane):
    proxy, _ = await behind_a_proxy(rig, plane)
    proxy.mute_watches()
    await rig.client.call("PATCH", rig.path("x"), {"metadata": {"finalizers": None}})
    await rig.delete("x")
    gone = {"type": "ERROR", "object": {"kind": "Status", "code": 410, "reason": "Expired"}}
    watch = next(response for path, response in reversed(proxy.watches) if path == BEARER.collection())
    await watch.write(json.dumps(gone).encode() + b"\n")
    await until(lambda: not rig.lab.core.leases)


async def test_a_401_and_then_a_rotated_token(rig, plane):
    proxy, operator = await behind_a_proxy(rig, plane)
    await rig.kubectl("create", "serviceaccount", "rotated")
    await rig.kubectl(
        "create",
        "clusterrolebinding",
        rig.namespace,
        "--clusterrole=cluster-admin",
        f"--serviceaccount={rig.namespace}:rotated",
    )
    refused = []

    async def refuse_the_old_token(request):
        if request.headers["Authorization"].endswith(plane.token):
            refused.append(request)
            return web.json_response({"kind": "Status", "code": 401, "message": "Unauthorized"}, status=401)
        return None

    proxy.intercept = refuse_the_old_token
    for _, response in proxy.watches:
        await response.write_eof()
    await until(lambda: any("watch" in request.query for request in refused))
    (rig.folder / "token").write_text((await rig.kubectl("create", "token", "rotated")).stdout.strip())
    await rig.add_bearer("y")
    await rig.settled(2)
    assert (await operator.get("/healthz"))[0] == 200
    assert not operator.said(plane.token)


async def test_healthz_fails_when_the_watches_keep_dying(rig, plane):
    proxy, operator = await behind_a_proxy(rig, plane)
    flow = await rig.on_air("x")

    async def break_watches(request):
        return web.json_response({"kind": "Status", "code": 400}, status=400) if "watch" in request.query else None

    proxy.intercept, rig.expects_tracebacks = break_watches, True
    for _, response in proxy.watches:
        await response.write_eof()

    async def unhealthy():
        return await operator.get("/healthz") == (503, "the watches failed\n")

    await until(unhealthy)
    proxy.intercept = None
    await rig.add_bearer("y")
    await rig.settled(2)
    assert await rig.on_air("x") is flow


async def test_the_same_refusal_over_and_over_costs_no_more_writes_to_the_bearer_and_one_event(rig, plane):
    proxy, _ = await behind_a_proxy(rig, plane, {"areaCapacity": 64_000})
    await rig.add_bearer("y")
    await rig.reaches("y", "ResourcesExceeded")
    await rig.has_event("y", "ResourcesExceeded")
    proxy.writes.clear()
    await rig.more_requests("start", 3)
    assert not [path for path in proxy.writes if "mbmsbearers" in path or "events" in path]
    assert proxy.writes.count(rig.path("default", BMSC) + "/status") <= 8
    assert await rig.events("y") == ["ResourcesExceeded"]


async def test_retry_after_holds_back_that_resource_and_not_the_lease(rig, plane):
    proxy, _ = await behind_a_proxy(rig, plane)
    times, leases = [], []

    async def too_many(request):
        is_held = times and time.monotonic() < times[0] + 4
        leases.extend([request] if is_held and "leases" in request.path else [])
        if request.method != "GET" and "mbmsbearers" in request.path and (is_held or not times):
            times.append(time.monotonic())
            return web.json_response({"kind": "Status", "code": 429}, status=429, headers={"Retry-After": "4"})
        return None

    proxy.intercept = too_many
    for number in range(40):
        await rig.add_bearer(f"b{number}")
    await rig.settled(41)
    assert 1 <= len(times) <= CONCURRENT_WRITES
    assert leases


async def test_kinds_that_a_starting_api_server_does_not_list_yet_are_watched_once_it_does(rig, plane):
    proxy, operator = await behind_a_proxy(rig, plane)
    refusals = [503]

    async def just_started(request):
        if "watch" in request.query and refusals:
            return web.json_response({"kind": "Status", "code": 503}, status=refusals.pop())
        return (
            web.json_response({"groups": []}) if request.path == "/apis" and not operator.said("Unresolved") else None
        )

    proxy.intercept = just_started
    for _, response in proxy.watches:
        await response.write_eof()
    await until(lambda: operator.said("Unresolved"))
    await rig.add_bearer("y")
    await rig.settled(2)
    assert operator.said("are not watched yet")


@pytest.mark.parametrize("answer", ["bare", "status without a name"])
async def test_404s_from_a_proxy_without_its_route_release_nothing(rig, plane, answer):
    proxy, _ = await behind_a_proxy(rig, plane)
    flow, refused = await rig.on_air("x"), []

    async def not_found(request):
        refused.append(request.path)
        if answer == "bare":
            return web.Response(status=404, text="404 page not found")
        return web.json_response({"kind": "Status", "code": 404, "reason": "NotFound", "details": {}}, status=404)

    proxy.intercept, rig.expects_tracebacks = not_found, True
    await rig.edit("x", area={"serviceAreas": [2]})
    await until(lambda: refused.count(rig.path("default", BMSC) + "/status") >= 2)
    proxy.intercept = None
    await until(lambda: flow.area.places == (2,))
    await rig.settled(1)
    assert (await rig.on_air("x"), rig.lab.server.requests["start"]) == (flow, 1)


@pytest.mark.parametrize("rule", ["Refuse", "Replace"])
async def test_the_successor_of_a_leader_that_alone_is_cut_off_gets_the_connection(rig, plane, rule):
    proxy, leader = await behind_a_proxy(rig, plane, {"secondConnection": rule})
    flow = await rig.on_air("x")
    await until(rig.start_operator().is_ready)

    async def unavailable(request):
        return web.Response(status=503)

    proxy.intercept, rig.expects_tracebacks = unavailable, True
    for _, response in proxy.watches:
        await response.write_eof()
    await until(lambda: leader.said("Another replica seems to serve Bmsc default"))
    await rig.add_bearer("y")
    await rig.settled(2)
    assert (await rig.on_air("x"), rig.lab.server.requests["start"]) == (flow, 2)
    assert len(rig.lab.server.connections) == 1


async def test_retry_after_on_one_lease_request_does_not_delay_the_next(rig, plane):
    proxy, _ = await behind_a_proxy(rig, plane)
    holder, renewals = await rig.holder(), []

    async def refuse_the_first(request):
        if "leases" in request.path and request.method != "GET":
            renewals.append(request)
            if len(renewals) == 1:
                return web.json_response({"kind": "Status", "code": 503}, status=503, headers={"Retry-After": "300"})
        return None

    proxy.intercept = refuse_the_first
    await until(lambda: len(renewals) >= 3)
    assert await rig.holder() == holder
