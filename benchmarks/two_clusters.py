"""How long a move of 10,000 bearers to a second cluster takes, and for how long the BM-SC hears from neither."""

import asyncio
import itertools
import json
import sys
from pathlib import Path
from unittest import mock

from benchmarks.bench import BMSC_PATH, LARGE, Bench, Figures, poll
from benchmarks.measures import time_creation
from benchmarks.observer import Observer
from mbms_operator.diameter.connection import Connection
from mbms_operator.diameter.message import Message
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.client.rest import client_for
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.controlplane.cluster import ControlPlane
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock

_MANUAL = {"spec": {"promotion": "Manual"}}


async def move(source: Bench) -> Figures:
    with ControlPlane(source.plane.folder / f"target-{clock.wall()}") as plane:
        login = Authenticator(str(plane.kubeconfig))
        async with client_for(login) as client, await login.open_session() as session, asyncio.TaskGroup() as tasks:
            target = Bench(plane, client, source.lab, Observer(session, login.server, tasks))
            await install_crds(client)
            await target.fresh(LARGE)
            target.observer.stop()
            await client.call("PATCH", BMSC_PATH, _MANUAL)
            await source.fresh(LARGE)
            async with source.running("operator"), target.running("operator"):
                await time_creation(source, LARGE)
                source.observer.stop()
                await source.client.call("PATCH", BMSC_PATH, _MANUAL)
                await poll(lambda: _shows_only_standbys(target))
                await source.come_to_rest(10)
                async for figure in _time_move(source, target):
                    yield figure


async def _time_move(source: Bench, target: Bench) -> Figures:
    server = source.lab.server
    flows = list(source.lab.core.flows())
    receive = server.request_received
    heard = [clock.now()]

    def note(connection: Connection, request: Message) -> None:
        heard.append(clock.now())
        receive(connection, request)

    async def target_is_connected() -> bool:
        status = (await target.client.call("GET", BMSC_PATH))["status"]
        return condition(status, "Ready").get("reason") == "Connected"

    async def source_has_left() -> bool:
        return bool((await source.client.call("GET", BMSC_PATH))["status"]["role"] == "Standby")

    flags = ["--context=source", "--to-context=target", "--yes", f"--kubeconfig={_kubeconfig(source, target)}"]
    with mock.patch.object(server, "request_received", note):
        began = clock.now()
        command = await asyncio.create_subprocess_exec(
            sys.executable, "-m", "mbms_operator", "move", "default", *flags, stdout=asyncio.subprocess.DEVNULL
        )
        await poll(source_has_left)
        left = clock.now()
        await poll(target_is_connected)
        yield "move, 10,000, no site connected", clock.now() - left
        assert await command.wait() == 0
        yield "move, 10,000", clock.now() - began
    await poll(lambda: _shows_only_standbys(source))
    yield "move, 10,000, until the source is cleared", clock.now() - began
    yield "move, 10,000, longest time without a request", max(b - a for a, b in itertools.pairwise(heard))
    await target.check_the_air(LARGE)
    assert list(source.lab.core.flows()) == flows


async def _shows_only_standbys(bench: Bench) -> bool:
    state = (await bench.client.call("GET", BMSC_PATH))["status"].get("state", {})
    return bool(state.get("standby", {}).get("isShown")) and "move" not in state


def _kubeconfig(source: Bench, target: Bench) -> Path:
    config: dict[str, list[object]] = {"clusters": [], "users": [], "contexts": []}
    for name, bench in (("source", source), ("target", target)):
        own = json.loads(bench.plane.kubeconfig.read_text())
        config["clusters"].append(own["clusters"][0] | {"name": name})
        config["users"].append(own["users"][0] | {"name": name})
        config["contexts"].append({"name": name, "context": {"cluster": name, "user": name}})
    path = target.plane.folder / "both.kubeconfig"
    path.write_text(json.dumps(config))
    return path
