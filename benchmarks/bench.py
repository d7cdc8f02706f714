"""What all measurements share: one control plane, one lab, one observer, and the contenders."""

import asyncio
import base64
import contextlib
import gc
import hashlib
import json
import os
import re
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from pathlib import Path

import aiohttp
import yaml

from benchmarks.observer import Observer
from mbms_operator.api.common import API_VERSION, GROUP
from mbms_operator.api.kinds import BEARER, BMSC, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import RestClient
from mbms_operator.lab.bmsc import Lab
from mbms_operator.lab.controlplane.binaries import build_once, cache_folder
from mbms_operator.lab.controlplane.cluster import ControlPlane
from mbms_operator.lab.controlplane.helm import locate_helm
from mbms_operator.lab.processes import ChildProcess
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError

Figures = AsyncIterator[tuple[str, float]]
COUNT, LARGE = 1000, 10_000
HERE = Path(__file__).parent
BMSC_PATH = BMSC.path(ObjectKey("", "default"))
_POLICY_API = "admissionregistration.k8s.io/v1"


def priority_of(name: str) -> int:
    return 2 + int(name[1:]) % 14


def bearer(name: str, sharing: str = "own", priority: int | None = None) -> Json:
    number = int(name[1:])
    spec: Json = {
        "area": {"serviceAreas": [number % 60_000]},
        "qos": {"qci": 65, "guaranteedBitrate": "64k", "arp": {"priority": priority or priority_of(name)}},
    }
    spec |= {} if sharing == "own" else {"poolRef": {"name": "pool"}}
    spec |= {"tmgiGroup": f"g{number // 10}"} if sharing == "groups" else {}
    return {"apiVersion": API_VERSION, "kind": BEARER.name, "metadata": {"name": name}, "spec": spec}


async def sixteen_at_a_time(action: Callable[[int], Awaitable[object]], numbers: Iterable[int]) -> None:
    remaining = iter(numbers)

    async def work() -> None:
        for number in remaining:
            await action(number)

    await asyncio.gather(*(work() for _ in range(16)))


async def poll(holds: Callable[[], Awaitable[object]]) -> None:
    async with asyncio.timeout(300):
        while not await holds():
            await asyncio.sleep(0.2)


def memory_mib(child: ChildProcess, field: str = "VmHWM") -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{child.process.pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def cpu_seconds(child: ChildProcess) -> float:
    fields = Path(f"/proc/{child.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Bench:
    def __init__(self, plane: ControlPlane, client: RestClient, lab: Lab, observer: Observer) -> None:
        self.plane = plane
        self.client = client
        self.lab = lab
        self.observer = observer
        self.status: Json = {}
        """A status that the operator wrote, for the floor and the baselines to write too."""
        self._runs = 0

    async def create(self, body: Json, kind: Kind = BEARER) -> Json:
        body = {"apiVersion": API_VERSION, "kind": kind.name} | body
        return await self.client.call("POST", kind.collection("" if kind is BMSC else "default"), body)

    async def fresh(
        self, count: int, sharing: str = "own", timers: Json | None = None, make: Callable[[str, str], Json] = bearer
    ) -> None:
        """Only this many waiting bearers. Earlier objects go straight from etcd, which saves minutes."""
        self.observer.stop()
        prefix = f"/registry/{GROUP}/"
        span = {
            key: base64.b64encode(text.encode()).decode()
            for key, text in (("key", prefix), ("range_end", prefix[:-1] + "0"))
        }
        async with aiohttp.request(
            "POST", f"http://127.0.0.1:{self.plane.etcd_port}/v3/kv/deleterange", json=span
        ) as answer:
            answer.raise_for_status()
        await poll(self.no_bearer_exists)
        self.lab.server.restart()
        spec = {
            "origin": {"host": "gcsas.example.org", "realm": "example.org"},
            "destination": {"realm": "epc.example.net"},
            "peers": [{"address": "127.0.0.1", "port": self.lab.address.port, "transport": "TCP"}],
            "timers": timers or {},
        }
        await self.create({"metadata": {"name": "default"}, "spec": spec}, BMSC)
        if sharing != "own":
            await self.create(
                {"metadata": {"name": "pool"}, "spec": {"size": count // (10 if sharing == "groups" else 1)}}, POOL
            )
        await sixteen_at_a_time(lambda number: self.create(make(f"b{number}", sharing)), range(count))
        self.observer.follow((await self._first_page())["metadata"]["resourceVersion"])

    async def no_bearer_exists(self) -> bool:
        return not (await self._first_page())["items"]

    async def _first_page(self) -> Json:
        return await self.client.call("GET", f"{BEARER.collection()}?limit=1")

    async def come_to_rest(self, seconds: float = 1.0) -> None:
        """Let the Events of what came before be posted, and begin a new measurement."""
        gc.collect()  # A full collection during the measurement would halt the lab BM-SC for a tenth of a second.
        await asyncio.sleep(seconds)
        self.observer.reset()

    def configure_lab(self, **changes: object) -> None:
        self.lab.core.settings = self.lab.core.settings.model_copy(update=changes)

    @contextlib.asynccontextmanager
    async def running(
        self, contender: str, status: Json | None = None, flags: Iterable[str] = ()
    ) -> AsyncIterator[ChildProcess]:
        text, python = json.dumps(status or self.status), sys.executable
        commands: dict[str, Callable[[], list[str | Path]]] = {
            "operator": lambda: [python, "-m", "mbms_operator", "run", "--listen=127.0.0.1:0", *flags],
            "floor": lambda: [python, "-m", "benchmarks.floor", text],
            "textbook kopf": lambda: [python, "-m", "kopf", "run", "--all-namespaces", HERE / "textbook_kopf.py"],
            "controller-runtime": lambda: [controller_runtime(), text],
        }
        self._runs += 1
        env = {"KUBECONFIG": str(self.plane.kubeconfig), "STATUS": text}
        child = ChildProcess(commands[contender](), self.plane.folder / f"contender-{self._runs}.log", env)
        try:
            yield child
        except Exception:
            print(child.log_tail(), file=sys.stderr)
            raise
        finally:
            await asyncio.to_thread(child.stop, 20 if contender == "operator" else 0.1)

    @contextlib.asynccontextmanager
    async def sending(self, lineup: str) -> AsyncIterator[ChildProcess]:
        self._runs += 1
        command = [sys.executable, "-m", "mbms_operator", "send", f"--lineup={lineup}", "--feed=127.0.0.1:0"]
        child = ChildProcess(
            command, self.plane.folder / f"send-{self._runs}.log", {"KUBECONFIG": str(self.plane.kubeconfig)}
        )
        try:
            while "Carrying" not in child.log.read_text():
                assert child.is_running, child.log_tail()
                await asyncio.sleep(0.1)
            yield child
        finally:
            child.kill()

    async def check_the_air(self, count: int) -> None:
        """No time counts unless the BM-SC has exactly the flows that status shows."""

        async def journal_is_empty() -> bool:
            return "journal" not in (await self.client.call("GET", BMSC_PATH))["status"]["state"]

        await poll(journal_is_empty)
        shown = []
        async for page in self.client.pages(BEARER.collection()):
            for body in page["items"]:
                status = body["status"]
                self.status = self.status or (status if "lastInterruption" in status else {})
                assert condition(status, "Ready")["status"] == "True", status
                shown.append((status["tmgi"], status["flowId"], *body["spec"]["area"]["serviceAreas"]))
        on_air = [(flow.lease.tmgi, flow.id, *flow.area.service_areas) for flow in self.lab.core.flows()]
        assert len(shown) == count and sorted(shown) == sorted(on_air), "status and the BM-SC disagree"

    @contextlib.asynccontextmanager
    async def admission_policy(self) -> AsyncIterator[None]:
        flags = ["--kube-version=1.37.0", f"--api-versions={_POLICY_API}/MutatingAdmissionPolicy"]
        flags.append("--set=admissionPolicy.enabled=true")
        command = [str(locate_helm()), "template", str(HERE.parent / "charts/mbms-operator"), *flags]
        text = subprocess.run(
            [*command, "-s", "templates/admission-policy.yaml"], capture_output=True, check=True
        ).stdout
        plurals = {
            "MutatingAdmissionPolicy": "mutatingadmissionpolicies",
            "MutatingAdmissionPolicyBinding": "mutatingadmissionpolicybindings",
        }
        objects = {
            f"/apis/{_POLICY_API}/{plurals[it['kind']]}/{it['metadata']['name']}": it for it in yaml.safe_load_all(text)
        }

        async def in_force(wanted: bool) -> bool:
            with contextlib.suppress(ApiError):
                made = await self.client.call("POST", f"{BEARER.collection('default')}?dryRun=All", bearer("p0"))
                return ("finalizers" in made["metadata"]) == wanted
            return False

        for path, body in objects.items():
            await self.client.apply(path, body)
        await poll(lambda: in_force(True))
        yield
        for path in objects:
            await self.client.call("DELETE", path)
        await poll(lambda: in_force(False))


def controller_runtime() -> Path:
    source = HERE / "controller_runtime"
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(source.iterdir()))).hexdigest()[:8]
    target = cache_folder() / f"baseline-{digest}" / "controller-runtime"
    return build_once(target, lambda output: ["build", "-o", str(output), "."], source=source)
