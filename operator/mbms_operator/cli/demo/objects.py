"""This module applies the demo's objects, compares their status with the lab's state, and shows both in a table.

`steps` says what happens in the demo, and uses `DemoObjects` to make each change and to wait for its effect.
"""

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
"""The demo's Bmsc has this label, so that in a user's cluster the demo's operator can leave other Bmscs alone."""
_TIMEOUT = 60.0
"""The demo fails if a step, or the deletion of its objects, takes more than this many seconds."""
_POLL_INTERVAL = 0.1
"""The demo reads the cluster again after this many seconds."""
_READING_TIME = 1.0
"""In a terminal, the demo pauses for this many seconds after each step, so that the user can read it."""
_KINDS = {kind.name: kind for kind in CUSTOM_KINDS}


class DemoError(Exception):
    """The demo cannot start, or something that it waits for has not happened."""


def load_examples(pattern: str) -> list[Json]:
    """Return the objects in the example files that match. A wheel has them in the package, a checkout at its root."""
    package = Path(mbms_operator.__file__).parent
    folder = next(path for path in (package / "examples", package.parents[1] / "examples") if path.is_dir())
    return [document for path in sorted(folder.glob(pattern)) for document in yaml.safe_load_all(path.read_text())]


class DemoObjects:
    """Change the demo's objects in the cluster, and wait until the cluster and the lab both show the effect."""

    def __init__(
        self,
        client: RestClient,
        lab: Lab,
        operator: ChildProcess,
        console: Console,
        name: str,
        stream_port: int,
        handsets: dict[str, Handset],
    ) -> None:
        """`name` names both the Bmsc and the namespace. All streams get `stream_port`, which must be free."""
        self._stream_port = stream_port
        self._handsets = handsets
        self.lab = lab
        self.console = console
        self.name = name
        self.bearers: dict[str, Json] = {}
        """These are the bearers by name, as `step` last read them."""
        self._client = client
        self._operator = operator
        self._applied: dict[tuple[Kind, ObjectKey], None] = {}
        """The keys are the objects that have been applied, in that order."""
        self._step_number = 0

    async def apply(self, manifests: list[Json]) -> None:
        """Adapt example manifests to the demo's name, lab and stream port, and apply them."""
        for manifest in manifests:
            kind = _KINDS[manifest["kind"]]
            metadata = manifest["metadata"]
            spec = manifest["spec"]
            if kind is BMSC:
                metadata |= {"name": self.name, "labels": dict([LABEL])}
                spec["peers"][0]["port"] = self.lab.address.port
            elif "poolRef" not in spec:
                spec["bmscRef"] = {"name": self.name}
            for stream in spec.get("userPlane", {}).get("streams", ()):
                stream["port"] = self._stream_port
            key = ObjectKey(self.name if kind.namespaced else "", metadata["name"])
            await self._client.apply(kind.path(key), manifest)
            self._applied[kind, key] = None

    async def patch(self, bearer: str, spec: Json) -> None:
        await self._client.call("PATCH", BEARER.path(ObjectKey(self.name, bearer)), {"spec": spec})

    async def delete(self, bearer: str) -> None:
        await self._client.call("DELETE", BEARER.path(ObjectKey(self.name, bearer)))

    async def delete_everything(self) -> None:
        """Delete every object that has been applied, and return when all of them are gone."""
        for kind, key in self._applied:
            with contextlib.suppress(ApiError):
                await self._client.call("DELETE", kind.path(key))
        deadline = clock.now() + _TIMEOUT
        while self._applied:
            kind, key = next(iter(self._applied))
            if not await find(self._client, kind.path(key)):
                del self._applied[kind, key]
            elif self._must_give_up(deadline):
                raise DemoError(f"{kind.name} {key} was not deleted. The operator said:\n{self._operator.log_tail()}")
            else:
                await asyncio.sleep(_POLL_INTERVAL)

    def status(self, bearer: str) -> Json:
        status: Json = self.bearers.get(bearer, {}).get("status", {})
        return status

    def flow(self, bearer: str) -> LabFlow | None:
        """Return the flow that the lab has under the TMGI and the flow identifier in the bearer's status."""
        status = self.status(bearer)
        lease = self.lab.core.leases.get(status.get("tmgi", ""))
        return lease.flows.get(status.get("flowId", -1)) if lease else None

    def on_air(self, bearer: str) -> bool:
        """Return whether the bearer is `Ready` for its current spec, and the lab really has its flow."""
        ready = condition(self.status(bearer), "Ready")
        generation = self.bearers.get(bearer, {}).get("metadata", {}).get("generation")
        return ready.get("status") == "True" and ready["observedGeneration"] == generation and bool(self.flow(bearer))

    async def step(self, title: str, is_done: Callable[[], object], *, show_table: bool = True) -> None:
        """Print the title, and show a live table until `is_done`. With `show_table`, the last table stays on screen."""
        self._step_number += 1
        self.console.print(Text(f"{self._step_number}. {title}", style="bold"))
        deadline = clock.now() + _TIMEOUT
        # The live table is drawn apart from the console, whose record would keep every frame.
        with Live(console=Console(), transient=True, auto_refresh=False) as live:
            while True:
                found = await self._client.items(BEARER.collection(self.name))
                self.bearers = {body["metadata"]["name"]: body for body in found}
                if is_done():
                    break
                if self._must_give_up(deadline):
                    self.console.print(self._table())
                    raise DemoError(f"this step did not happen. The operator said:\n{self._operator.log_tail()}")
                live.update(self._table(), refresh=True)
                await asyncio.sleep(_POLL_INTERVAL)
        if show_table and self.bearers:
            self.console.print(self._table(), "")
        if self.console.is_terminal:
            await asyncio.sleep(_READING_TIME)

    def _must_give_up(self, deadline: float) -> bool:
        return clock.now() > deadline or not self._operator.is_running

    def _table(self) -> Table:
        table = Table(
            "BEARER", "PHASE", "TMGI", "FLOW", "AREAS", "ARP", "READY", "HANDSET", box=None, header_style="dim"
        )
        for name, body in self.bearers.items():
            status = self.status(name)
            flow = self.flow(name)
            cells = (
                name,
                status.get("phase", ""),
                status.get("tmgi", ""),
                status.get("flowId", ""),
                ",".join(map(str, flow.area.service_areas)) if flow else "",
                body["spec"]["qos"]["arp"]["priority"],
                condition(status, "Ready").get("status", ""),
                _reception_text(self._handsets.get(name)),
            )
            table.add_row(*(Text(printable(cell)) for cell in cells), style="green" if self.on_air(name) else "yellow")
        return table


def _reception_text(handset: Handset | None) -> str:
    if not handset:
        return ""
    if handset.reception is ReceptionState.ON_AIR:
        return f"{handset.packets} packets"
    return "suspended" if handset.reception is ReceptionState.SUSPENDED else "nothing"
