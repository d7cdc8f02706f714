"""The demo's stage: its objects, what the cluster and the lab say about them, and the table that shows it."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

import yaml
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

import mbms_operator
from mbms_operator.api.kinds import BEARER, BMSC, CUSTOM_KINDS, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.core_network.radio.handset import Handset
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.lab.bmsc import Lab
from mbms_operator.lab.processes import ChildProcess
from mbms_operator.lab.state import LabFlow
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.text import printable

LABEL = ("mbms-operator.dev/demo", "true")
_PATIENCE = 60.0
_KINDS = {kind.name: kind for kind in CUSTOM_KINDS}


class DemoError(Exception):
    pass


def examples(pattern: str) -> list[Json]:
    package = Path(mbms_operator.__file__).parent
    folder = next(path for path in (package / "examples", package.parents[1] / "examples") if path.is_dir())
    return [document for path in sorted(folder.glob(pattern)) for document in yaml.safe_load_all(path.read_text())]


class DemoEnvironment:
    def __init__(
        self,
        client: RestClient,
        lab: Lab,
        operator: ChildProcess,
        console: Console,
        name: str,
        intake: int,
        handsets: dict[str, Handset],
    ) -> None:
        """`name` is that of the Bmsc and of the namespace. All streams get the port `intake`, which is free."""
        self._intake = intake
        self._handsets = handsets
        self.lab = lab
        self.console = console
        self.name = name
        self.bearers: dict[str, Json] = {}
        self._client = client
        self._operator = operator
        self._applied: dict[tuple[Kind, ObjectKey], None] = {}
        self._steps = 0

    async def apply(self, manifests: list[Json]) -> None:
        for manifest in manifests:
            kind, meta, spec = _KINDS[manifest["kind"]], manifest["metadata"], manifest["spec"]
            if kind is BMSC:
                meta |= {"name": self.name, "labels": dict([LABEL])}
                spec["peers"][0]["port"] = self.lab.address.port
            elif "poolRef" not in spec:
                spec["bmscRef"] = {"name": self.name}
            for stream in spec.get("userPlane", {}).get("streams", ()):
                stream["port"] = self._intake
            key = ObjectKey(self.name if kind.namespaced else "", meta["name"])
            await self._client.apply(kind.path(key), manifest)
            self._applied[kind, key] = None

    async def patch(self, bearer: str, spec: Json) -> None:
        await self._client.call("PATCH", BEARER.path(ObjectKey(self.name, bearer)), {"spec": spec})

    async def delete(self, bearer: str) -> None:
        await self._client.call("DELETE", BEARER.path(ObjectKey(self.name, bearer)))

    async def delete_everything(self) -> None:
        """Returns when all are gone."""
        for kind, key in self._applied:
            with contextlib.suppress(ApiError):
                await self._client.call("DELETE", kind.path(key))
        give_up = clock.now() + _PATIENCE
        while self._applied:
            kind, key = next(iter(self._applied))
            if not await find(self._client, kind.path(key)):
                del self._applied[kind, key]
            elif clock.now() > give_up or not self._operator.is_running:
                raise DemoError(f"{kind.name} {key} was not deleted. The operator said:\n{self._operator.last_words()}")
            else:
                await asyncio.sleep(0.1)

    def status(self, bearer: str) -> Json:
        status: Json = self.bearers.get(bearer, {}).get("status", {})
        return status

    def flow(self, bearer: str) -> LabFlow | None:
        """The flow that the lab has under the identifiers in the bearer's status."""
        status = self.status(bearer)
        lease = self.lab.core.leases.get(status.get("tmgi", ""))
        return lease.flows.get(status.get("flowId", -1)) if lease else None

    def on_air(self, bearer: str) -> bool:
        ready = condition(self.status(bearer), "Ready")
        generation = self.bearers.get(bearer, {}).get("metadata", {}).get("generation")
        return ready.get("status") == "True" and ready["observedGeneration"] == generation and bool(self.flow(bearer))

    async def step(self, title: str, done: Callable[[], object], *, table: bool = True) -> None:
        """Show the table live until the cluster and the lab both say that the step has happened."""
        self._steps += 1
        self.console.print(Text(f"{self._steps}. {title}", style="bold"))
        give_up = clock.now() + _PATIENCE
        # The live table is drawn apart from the console, whose record would keep every frame.
        with Live(console=Console(), transient=True, auto_refresh=False) as live:
            while True:
                found = await self._client.items(BEARER.collection(self.name))
                self.bearers = {body["metadata"]["name"]: body for body in found}
                if done():
                    break
                if clock.now() > give_up or not self._operator.is_running:
                    self.console.print(self._table())
                    raise DemoError(f"this step did not happen. The operator said:\n{self._operator.last_words()}")
                live.update(self._table(), refresh=True)
                await asyncio.sleep(0.1)
        if table and self.bearers:
            self.console.print(self._table(), "")
        if self.console.is_terminal:
            await asyncio.sleep(1.0)  # Time to read.

    def _table(self) -> Table:
        table = Table(
            "BEARER", "PHASE", "TMGI", "FLOW", "AREAS", "ARP", "READY", "HANDSET", box=None, header_style="dim"
        )
        for name, body in self.bearers.items():
            status, flow = self.status(name), self.flow(name)
            cells = (
                name,
                status.get("phase", ""),
                status.get("tmgi", ""),
                status.get("flowId", ""),
                ",".join(map(str, flow.area.service_areas)) if flow else "",
                body["spec"]["qos"]["arp"]["priority"],
                condition(status, "Ready").get("status", ""),
                _heard(self._handsets.get(name)),
            )
            table.add_row(*(Text(printable(cell)) for cell in cells), style="green" if self.on_air(name) else "yellow")
        return table


def _heard(handset: Handset | None) -> str:
    if not handset:
        return ""
    if handset.reception is ReceptionState.ON_AIR:
        return f"{handset.packets} packets"
    return "suspended" if handset.reception is ReceptionState.SUSPENDED else "nothing"
