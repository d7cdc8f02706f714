"""A replica's start: who it runs as, when it is ready, and what is said while none serves."""

import asyncio
import json
import pwd
import re
import sys

import pytest
from aiohttp import web

from mbms_operator.api.kinds import BMSC, LEASE
from mbms_operator.kube.lease import lease_name
from mbms_operator.lab.processes import free_ports
from tests.e2e.proxies import ApiProxy
from tests.e2e.rig import Operator
from tests.tools import CLI, tool, until

FLAGS = ("run", "--listen=127.0.0.1:0")


async def metric(operator, name):
    found = re.search(rf"^{name}(?:{{.*}})? (\S+)", (await operator.get("/metrics"))[1], re.M)
    return found and float(found[1])


async def test_the_operator_runs_as_an_unknown_user_with_a_bare_environment(rig):
    stranger = next(uid for uid in range(65532, 0, -1) if uid not in {user.pw_uid for user in pwd.getpwall()})
    disguise = (tool("unshare"), f"--map-user={stranger}", f"--map-group={stranger}")
    bare = (tool("env"), "--ignore-environment", "--chdir=/", f"KUBECONFIG={rig.kubeconfig}")
    await rig.start_lab()
    await rig.add_bmsc()
    operator = rig.spawn(*disguise, *bare, *CLI, *FLAGS, f"--namespace={rig.namespace}", kind=Operator)
    await rig.add_bearer("x")
    await until(lambda: rig.lab.core.flows() or operator.said("ERROR") or not operator.is_running)
    assert len(rig.lab.core.flows()) == 1
    assert (await operator.get("/healthz"))[0] == 200


async def test_the_log_has_the_exception_that_ended_the_watches(rig):
    program = """
import kopf
from mbms_operator.cli.main import main
async def fail(**_):
    raise LookupError("the root cause")
kopf.operator = fail
main()
"""
    rig.expects_tracebacks = True
    operator = rig.spawn(sys.executable, "-c", program, *FLAGS, "--log-format=json", kind=Operator)
    await until(lambda: operator.said("The watches ended"))
    line = next(json.loads(line) for line in operator.log.read_text().splitlines() if "The watches ended" in line)
    assert "in fail" in line.get("exception", "")
    assert "LookupError: the root cause" in line["exception"]


@pytest.mark.own_plane
async def test_each_cause_of_a_failed_write_is_logged_once_and_a_leader_that_cannot_start_shows(rig, plane):
    proxy, refused = await rig.stack.enter_async_context(ApiProxy(plane).running()), []

    async def refuse(request):
        if request.method != "GET" and re.search(forbidden, request.path):
            refused.append(request.path)
            return web.json_response({"message": f"{cause} {request.path.split('/')[-2]}"}, status=403)
        return None

    forbidden, cause, proxy.intercept = r"events$|/(x|orphan)/status$", "first", refuse
    kubeconfig = plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": plane.token}, proxy.url)
    await rig.start_lab()
    await rig.add_bmsc()
    operator = rig.start_operator(kubeconfig=kubeconfig)
    await rig.add_bearer("x")
    await rig.add_bearer("orphan", pool="missing")
    await until(lambda: operator.said(f"Event for {rig.namespace}/x: first"))
    await until(lambda: all(refused.count(f"{rig.path(name)}/status") > 2 for name in ("x", "orphan")))
    assert [operator.log.read_text().count(f"/{name}: first {name}\n") for name in ("x", "orphan")] == [1, 1]
    cause = "second"
    await until(lambda: operator.said(": second x"))

    await asyncio.to_thread(operator.kill)
    forbidden, operator = "bmscs/default/status$", rig.start_operator(kubeconfig=kubeconfig)
    await until(lambda: operator.said("Cannot take over"))
    assert [await metric(operator, name) for name in ("mbms_leader", "mbms_link_up")] == [1, 0]


@pytest.mark.own_plane
async def test_a_replica_without_the_api_server_shows_it_in_a_metric(rig, plane):
    nowhere = f"https://127.0.0.1:{free_ports(1)[0]}"
    cut_off = rig.start_operator(kubeconfig=plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": "t"}, nowhere))
    connected = rig.start_operator()
    await until(connected.is_ready)
    await until(lambda: cut_off.said("cannot reach the API server"))
    assert [await metric(it, "mbms_operator_ready") for it in (cut_off, connected)] == [0, 1]


@pytest.mark.own_plane
async def test_a_replica_that_cannot_watch_shows_it_in_the_same_metric(rig, plane):
    proxy = await rig.stack.enter_async_context(ApiProxy(plane).running())

    async def refuse_to_watch_pools(request):
        is_refused = "watch" in request.query and request.path.endswith("/tmgipools")
        return web.json_response({"message": "no watches today"}, status=500) if is_refused else None

    async def says_that_it_is_deaf():
        return "tmgipools cannot be watched" in (await operator.get("/readyz"))[1]

    proxy.intercept = refuse_to_watch_pools
    kubeconfig = plane.write_kubeconfig(rig.folder / "kubeconfig", {"token": plane.token}, proxy.url)
    operator = rig.start_operator(kubeconfig=kubeconfig)
    await until(says_that_it_is_deaf, patience=120)
    assert await metric(operator, "mbms_operator_ready") == 0


async def test_a_replica_is_ready_only_once_status_is_true_again(rig):
    first = await rig.start()
    for number in range(3):
        await rig.add_bearer(f"b{number}")
    await rig.settled(3)
    first.kill()
    rig.lab.server.restart()
    await until(rig.start_operator().is_ready)
    shown = [(await rig.status(f"b{number}")).get("tmgi") for number in range(3)]
    assert sorted(shown) == sorted(flow.lease.tmgi for flow in rig.lab.core.flows())


async def test_a_bm_sc_that_is_away_does_not_keep_a_replica_from_being_ready(rig):
    await rig.add_bmsc(port=free_ports(1)[0])
    await until(rig.start_operator().is_ready)
    assert (await rig.status("default", BMSC))["conditions"][0]["reason"] == "ConnectionFailed"


@pytest.mark.parametrize("end", ["stop", "kill", "kill and delete the Lease"])
async def test_status_says_first_that_nobody_holds_the_lease(rig, end):
    operator = await rig.start()
    await rig.add_bearer("x")
    await rig.settled(1)
    where = f"--operator-namespace={rig.namespace}"
    assert (await rig.cli("status")).stdout.startswith(
        "1 Bmsc, 0 pools, 0 lineups, 1 bearer (1 on air). Nothing is wrong."
    )
    await asyncio.to_thread(operator.stop if end == "stop" else operator.kill)
    if "delete" in end:
        await rig.delete(lease_name("default"), LEASE)

    async def nobody_holds_it():
        said = (await rig.cli("status")).stdout
        return said.startswith("Nobody holds the Lease mbms-operator-default") and said

    said = await until(nobody_holds_it)
    assert ("Ready" in said, "x  UNKNOWN  Active" in said) == (False, True)
    (lease,) = json.loads((await rig.cli("status", where, "-o", "json")).stdout)["leases"]
    assert (lease["bmsc"], lease["state"]) == ("default", "NotHeld")
