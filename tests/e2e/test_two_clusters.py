"""Two real API servers with an operator each, and one BM-SC that takes one connection from each Origin-Host."""

import asyncio
import contextlib
import itertools
import json
import os
import shutil
import socket
import sys
from pathlib import Path

import pytest

from mbms_operator.api.kinds import BEARER, BMSC
from mbms_operator.lab.processes import free_ports
from mbms_operator.mb2 import dictionary as avps
from tests.e2e.proxies import Wire
from tests.e2e.rig import Operator, rig_on_its_own_plane
from tests.e2e.test_alerts import firing
from tests.e2e.test_chart import CHART, helm
from tests.pods.cluster import documented
from tests.tools import CLI, ROOT, run_async, until

pytestmark = pytest.mark.own_plane
PAGE = documented("two-clusters.md")
INTAKE = {"east": "127.0.0.2", "west": "127.0.0.3"}
TIMERS = "  timers: {request: 3s, heartbeat: 1s, quarantine: 2s}\n"


class Sites:
    """Both clusters, and a copy of the example in which each site's relay is a `Wire` to the lab."""

    def __init__(self, east, west, folder):
        self.east, self.west, self.folder = east, west, folder
        self.rigs = {"east": east, "west": west}
        self.wires = {}
        (self.stream_port,) = free_ports(1)

    async def start(self):
        self.lab = self.west.lab = await self.east.start_lab({"secondConnection": "Refuse"})
        example = shutil.copytree(ROOT / "examples/two-clusters", self.folder / "examples/two-clusters")
        replace_in(example / "base/bmsc.yaml", "  peers:", f"{TIMERS}  peers:")
        replace_in(example / "base/talk-groups.yaml", "5010", str(self.stream_port))
        for name, rig in self.rigs.items():
            wire = self.wires[name] = await rig.stack.enter_async_context(Wire(self.lab.address).running())
            relay = f"relay-{name}.epc.example.net, port: 3868"
            replace_in(example / name / "kustomization.yaml", relay, f"127.0.0.1, port: {wire.address.port}")
            rig.operator = rig.start_operator("--lease-duration=10s")
            roles = await helm(
                rig, "template", "mbms-operator", CHART, "--kube-version=1.37.0", "-s", "templates/user-roles.yaml"
            )
            await rig.kubectl("apply", "-f-", stdin=roles.stdout.replace(rig.namespace, "mbms-system"))

    def env(self, group):
        config = {"apiVersion": "v1", "kind": "Config", "clusters": [], "users": [], "contexts": []}
        for name, rig in self.rigs.items():
            cluster = json.loads(rig.plane.kubeconfig.read_text())["clusters"][0]
            user = {"token": rig.plane.token, "as": "person", "as-groups": [group]}
            config["clusters"].append(cluster | {"name": name})
            config["users"].append({"name": name, "user": user})
            context = {"cluster": name, "user": name, "namespace": rig.namespace}
            config["contexts"].append({"name": name, "context": context})
        (path := self.folder / f"{group.replace(':', '-')}.kubeconfig").write_text(json.dumps(config))
        programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return {"KUBECONFIG": str(path), "PATH": programs, "KUBECACHEDIR": str(self.folder / "cache")}

    async def sh(self, script, group="platform", answer="y", check=True):
        """Run commands as a member of that group, who gives the same answer to each question."""
        script = f'kubectl() {{ command kubectl "$@" <<< {answer}; }}\n{script}'
        return await run_async("bash", "-ec", script, env=self.env(group), cwd=self.folder, check=check)

    def requests(self, name):
        return [message.fields for message in self.wires[name].heard]

    def cut_off(self, name, is_cut=True):
        def refuse(frame, message):
            raise ConnectionError

        self.wires[name].to_bmsc = refuse if is_cut else lambda frame, message: frame
        self.wires[name].cut()

    def harm(self):
        return [self.lab.server.requests[kind] for kind in ("start", "stop", "release", "allocate")]


def replace_in(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.fixture
async def sites(tmp_path):
    async with (
        rig_on_its_own_plane(tmp_path / "east") as east,
        rig_on_its_own_plane(tmp_path / "west", east.namespace) as west,
    ):
        made = Sites(east, west, tmp_path)
        await made.start()
        await made.sh(PAGE["Permissions"], "system:masters")
        made.first_steps = await made.sh(PAGE["A standby site"], "system:masters")
        yield made


@contextlib.asynccontextmanager
async def talkers(sites):
    """Say each number at both sites. Yield the numbers that were said, and the sites from which each was heard."""
    said, heard = [], {}

    def hear(flow, packet, sender):
        site, number = packet[28:].decode().split()
        heard.setdefault(int(number), set()).add(site)

    async def talk(sock):
        for number in itertools.count():
            for site, host in INTAKE.items():
                sock.sendto(f"{site} {number}".encode(), (host, sites.stream_port))
            said.append(number)
            await asyncio.sleep(0.02)

    sites.lab.media.receivers.append(hear)
    for name, rig in sites.rigs.items():
        flags = ("--lineup=rescue", f"--intake-address={INTAKE[name]}", "--http=127.0.0.1:0", "--feed=127.0.0.1:0")
        rig.sidecar = rig.spawn(*CLI, "send", "-n", rig.namespace, *flags, kind=Operator)
    for rig in sites.rigs.values():
        await until(rig.sidecar.is_ready)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        task = asyncio.create_task(talk(sock))
        yield said, heard
        task.cancel()


async def test_the_pages_commands_lead_through_a_standby_a_drill_a_resumption_and_a_move(sites):
    east, west = sites.east, sites.west
    assert list(PAGE) == [
        "A standby site",
        "A disaster drill",
        "When a site demotes itself",
        "A planned move",
        "Permissions",
    ]
    for text in (
        "an Origin-Host for each site",
        "ROLE",
        "Bmsc default is a standby, so this cluster has nothing on air",
    ):
        assert text in sites.first_steps.stdout
    first = await east.on_air("rescue-coast")
    assert (sites.requests("west"), await firing(west.operator)) == ([], {})

    await sites.sh(PAGE["A disaster drill"])
    flow = await west.on_air("rescue-coast", unlike=first)
    assert list(sites.lab.core.flows()) == [flow]
    assert sites.wires["east"].heard[-1].header.code == 282  # The demotion sent a DPR.
    await east.reaches("rescue-coast", "Standby")

    await west.edit("default", BMSC, timers={"pathFailure": "4s"})
    sites.cut_off("west")
    await west.reaches("default", "OutOfTouch", BMSC, type="RoleSettled")
    assert list(await firing(west.operator)) == ["MbmsUnplannedStandby"]
    await west.edit("default", BMSC, timers={"pathFailure": None})
    sites.cut_off("west", False)
    harm = sites.harm()
    await sites.sh(PAGE["When a site demotes itself"])
    assert await west.on_air("rescue-coast") is flow

    counters = {fields.get(avps.RESTART_COUNTER) for fields in sites.requests("west")} - {None}
    sites.wires["east"].heard.clear()
    async with talkers(sites) as (said, heard):
        await until(lambda: heard)
        assert [name for name in await firing(east.sidecar, "mbms-send") if "Send" in name] == []
        await sites.sh(PAGE["A planned move"])
        await until(lambda: heard[max(heard)] == {"east"})
        numbers = range(min(heard), len(said))
        await until(lambda: numbers[-1] in heard)
    assert [number for number in numbers if number not in heard] == []
    assert heard[numbers[0]] == {"west"}
    assert (await east.on_air("rescue-coast"), sites.harm()) == (flow, harm)
    assert {fields.get(avps.RESTART_COUNTER) for fields in sites.requests("east")} - {None} == counters
    assert "tmgi" not in await west.reaches("rescue-coast", "Standby")
    assert "east is active" in (await sites.sh("kubectl mbms move default --context west --to-context east")).stdout


async def test_refusals_change_nothing_and_a_move_outlasts_a_killed_command_operator_and_api_server(sites):
    east, west = sites.east, sites.west
    move = "kubectl mbms move default --context east --to-context west"
    await east.add_bearer("only-east", [7])
    await east.settled(2)
    flows, harm = list(sites.lab.core.flows()), sites.harm()

    async def fails(script, text, **options):
        result = await sites.sh(script, check=False, **options)
        assert (result.returncode, text in result.stdout + result.stderr) == (1, True), result

    await fails(f"{move} --dry-run", "only-east")
    await west.add_bearer("only-east", [7])
    await fails(move, "nothing was changed", answer="n")
    await fails("kubectl mbms promote default --context west", "nothing was changed", answer="n")
    await fails("kubectl mbms promote default --context west --resume", "has no state to resume")
    await fails("kubectl mbms reset default --context west", "is a standby", group="system:masters")
    retried = await sites.sh("kubectl mbms retry rescue-coast --context west", "system:masters")
    assert "standby" in retried.stdout

    for rig, role in itertools.product((east, west), ("view", "edit")):
        name = f"mbms-operator-mbms-system-{role}"
        await rig.kubectl("create", "clusterrolebinding", role, f"--clusterrole={name}", "--group=tenants")
    await until(lambda: is_allowed(sites, "kubectl --context west get bmscs", "tenants"))
    forgery = "kubectl --context west patch bearer rescue-coast --subresource=status --type=merge -p '{}'"
    for script in ("kubectl mbms promote default --context west", "kubectl mbms demote default --context east"):
        await fails(script, "forbidden", group="tenants")
    for script in (move, forgery):
        await fails(script, "forbidden", group="tenants")

    sites.cut_off("west")
    await east.edit("default", BMSC, timers={"pathFailure": "20s"})
    await west.edit("default", BMSC, timers={"pathFailure": "20s"})
    await fails(move, "cannot reach the BM-SC, so the bearers stay in east")
    await east.settled(2)

    command = west.spawn(*CLI, *move.split()[2:], "--yes", env=sites.env("platform"))
    await until(lambda: "to reach the BM-SC" in command.log.read_text())
    command.kill()
    west.operator.kill()
    east.plane.kill_api_server()
    await asyncio.to_thread(east.plane.start_api_server)
    sites.cut_off("west", False)
    west.start_operator()
    await sites.sh(move)
    await west.settled(2)
    assert (list(sites.lab.core.flows()), sites.harm()) == (flows, harm)
    assert "flowId" not in await east.reaches("only-east", "Standby", BEARER)


async def is_allowed(sites, script, group):
    return (await sites.sh(script, group, check=False)).returncode == 0
