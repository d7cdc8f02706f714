"""This module starts the demo's lab, operator and sidecar, and takes the example bearers through the demo's steps.

A step ends only when the lab's own state and its handsets agree with status, so the demo also serves as a test.
"""

import asyncio
import contextlib
import sys
from collections.abc import Callable
from pathlib import Path

from rich.console import Console

from mbms_operator.api.kinds import BMSC, NAMESPACE, ObjectKey
from mbms_operator.cli.demo.media import DemoHandsets, DemoMediaSender
from mbms_operator.cli.demo.objects import LABEL, DemoError, DemoObjects, load_examples
from mbms_operator.core_network.network import run_network
from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.kube.client.rest import RestClient, connect, find
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.processes import ChildProcess
from mbms_operator.lab.settings import LabSettings
from mbms_operator.support.tasks import run_together

_COMMAND = (sys.executable, "-m", "mbms_operator")
_AREA_CAPACITY = 256_000
"""A service area carries this many bit/s, so few that the emergency bearer must pre-empt another."""
_HANDSET_AREAS = {"fire-north": 101, "weather": 101}
"""These bearers each have a handset, which stands in the given service area."""
_BEARERS = ("fire-north", "fire-south", "weather")
_PACKETS_TO_HEAR = 5
"""A handset counts as hearing its bearer after this many new packets."""
_RECORDING_WIDTH = 96
"""The output has this many columns if it goes to a picture, a pipe or a file."""


async def run_demo(
    folder: Path, kubeconfig: str | None, keep: bool, svg: Path | None, on_success: Callable[[], None]
) -> None:
    """Run the demo, with its logs in `folder`. With `keep`, stay running after the last step until this is cancelled.

    `kubeconfig` is that of the demo's own control plane. With None the cluster is the user's, so the demo keeps to
    names of its own, serves only its own Bmsc, and deletes its objects at the end.
    """
    name = "default" if kubeconfig else "mbms-demo"
    child_env = {"KUBECONFIG": kubeconfig} if kubeconfig else {}
    width = None if sys.stdout.isatty() and not svg else _RECORDING_WIDTH
    console = Console(record=True, highlight=False, markup=False, width=width)
    async with contextlib.AsyncExitStack() as stack:
        client = await stack.enter_async_context(connect(kubeconfig))
        await _prepare_cluster(client, name, stack)
        settings = LabSettings.model_validate({"areaCapacity": _AREA_CAPACITY})
        lab = await stack.enter_async_context(run_lab(settings, behind=run_network))

        selector = [] if kubeconfig else [f"--bmsc-selector={'='.join(LABEL)}"]
        operator_command = [*_COMMAND, "run", "--listen=127.0.0.1:0", *selector]
        operator = ChildProcess(operator_command, folder / "operator.log", child_env)
        stack.push_async_callback(asyncio.to_thread, operator.stop)
        sidecar = ChildProcess([*_COMMAND, "send", "--lineup=on-air", "-n", name], folder / "send.log", child_env)
        stack.callback(sidecar.kill)

        media_sender = DemoMediaSender()
        listeners = DemoHandsets(lab.control, _HANDSET_AREAS)
        objects = DemoObjects(client, lab, operator, console, name, media_sender.port, listeners.handsets)
        if not kubeconfig:
            stack.push_async_callback(objects.delete_everything)
        sending = asyncio.create_task(media_sender.run())
        stack.callback(sending.cancel)

        steps = _DemoSteps(objects, listeners)
        await run_together(steps.run(), _run_handsets(listeners, client, ObjectKey(name, "on-air")))
        if svg:
            console.save_svg(str(svg), title="mbms-operator demo")
        on_success()
        if keep:
            listeners.handsets.clear()  # The handsets have stopped, so the table must not show them.
            await _keep_running(objects, kubeconfig, operator.log)


async def _prepare_cluster(client: RestClient, name: str, stack: contextlib.AsyncExitStack) -> None:
    """Install the CRDs and make sure that the namespace exists. A namespace that is made here goes with `stack`."""
    await install_crds(client)
    key = ObjectKey("", name)
    if await find(client, BMSC.path(key)):
        raise DemoError(f"the cluster already has a Bmsc named {name}. Delete it, or let the other demo end.")
    if not await find(client, NAMESPACE.path(key)):
        await client.call("POST", NAMESPACE.collection(), {"metadata": {"name": name}})
        stack.push_async_callback(client.call, "DELETE", NAMESPACE.path(key))


async def _run_handsets(listeners: DemoHandsets, client: RestClient, lineup: ObjectKey) -> None:
    try:
        await listeners.run(client, lineup)
    except ExceptionGroup as errors:
        raise DemoError(f"the handsets have stopped: {errors.exceptions[0]}") from None


async def _keep_running(objects: DemoObjects, kubeconfig: str | None, operator_log: Path) -> None:
    """Put the examples on air again, print commands for the user to try, and wait until this is cancelled."""
    await objects.apply(load_examples("*.yaml"))
    await objects.step("Apply examples/ again, for you to try", lambda: all(map(objects.on_air, _BEARERS)))
    control = objects.lab.control
    hints = [f"export KUBECONFIG={kubeconfig}"] if kubeconfig else []
    hints += [
        f"kubectl get mbms -n {objects.name}",
        f"curl http://{control}/state",
        f"tail -f {operator_log}",
        f"mbms-operator listen {objects.status('fire-north')['tmgi']} --area 101 --control {control}",
    ]
    print("Running until Ctrl-C. In another terminal:", *hints, sep="\n  ", flush=True)
    await asyncio.Event().wait()


class _DemoSteps:
    """Run the steps in order. Each step causes something in the cluster or the lab, and waits for its effect."""

    def __init__(self, objects: DemoObjects, listeners: DemoHandsets) -> None:
        self._objects = objects
        self._listeners = listeners
        self._server = objects.lab.server
        self._bmsc = objects.lab.core

    async def run(self) -> None:
        await self._apply_examples()
        await self._modify_and_terminate_a_bearer()
        await self._preempt_and_resume_a_bearer()
        await self._restart_the_bmsc()
        await self._delete_everything()
        self._objects.console.print("Every step happened.", style="bold green")

    async def _apply_examples(self) -> None:
        await self._objects.apply(load_examples("*.yaml"))
        hears_fire_north = self._hears_from_now_on("fire-north")
        hears_weather = self._hears_from_now_on("weather")
        await self._objects.step(
            "Apply examples/: bearers go on air, and handsets hear them",
            lambda: self._all_on_air() and hears_fire_north() and hears_weather(),
        )

    async def _modify_and_terminate_a_bearer(self) -> None:
        objects = self._objects
        flow = objects.flow("fire-south")
        await objects.patch("fire-south", {"area": {"serviceAreas": [103, 104]}})
        await objects.step(
            "Widen fire-south: it is modified in place",
            lambda: (
                self._all_on_air() and flow and objects.flow("fire-south") is flow and 104 in flow.area.service_areas
            ),
        )

        assert flow
        self._bmsc.terminate(flow)
        self._server.flush()
        await objects.step(
            "The network terminates fire-south: it is restored",
            lambda: self._all_on_air() and "lastInterruption" in objects.status("fire-south"),
        )

    async def _preempt_and_resume_a_bearer(self) -> None:
        objects = self._objects
        weather_flow = objects.flow("weather")
        await objects.apply(load_examples("features/emergency.yaml"))
        await objects.step(
            "An emergency needs the capacity: weather falls silent. MB2 says nothing, so it stays Ready",
            lambda: (
                objects.on_air("evacuation")
                and self._listeners.handsets["weather"].reception is ReceptionState.SUSPENDED
                and objects.on_air("weather")
                and objects.flow("weather") is weather_flow
            ),
        )

        hears_weather = self._hears_from_now_on("weather")
        await objects.delete("evacuation")
        await objects.step(
            "The emergency ends: the radio network resumes weather by itself",
            lambda: self._all_on_air() and "evacuation" not in objects.bearers and hears_weather(),
            show_table=False,
        )

    async def _restart_the_bmsc(self) -> None:
        listeners = self._listeners
        old_tmgi = listeners.tuned_to["fire-north"]
        listeners.gaps.clear()
        self._server.restart(keep_connections=True)
        await self._objects.step(
            "The BM-SC restarts: all are restored, and handsets tune to the TMGIs that the lineup gives",
            lambda: self._all_on_air() and listeners.gaps.keys() == _HANDSET_AREAS.keys(),
        )
        new_tmgi = listeners.tuned_to["fire-north"]
        silence = f"{1000 * listeners.gaps['fire-north'].seconds:.0f} ms"
        message = f"The talk group's handset was silent for {silence}, and moved from {old_tmgi} to {new_tmgi}.\n"
        self._objects.console.print(message, style="green")

    async def _delete_everything(self) -> None:
        await self._objects.delete_everything()
        await self._objects.step(
            "Delete everything: nothing is left at the BM-SC",
            lambda: not self._objects.bearers and not self._bmsc.leases,
        )

    def _all_on_air(self) -> bool:
        """Return whether the example bearers are on air, and the BM-SC has no other flow."""
        return all(map(self._objects.on_air, _BEARERS)) and len(self._bmsc.flows()) == len(_BEARERS)

    def _hears_from_now_on(self, bearer: str) -> Callable[[], bool]:
        """Return a condition that holds once the bearer's handset has received packets after this call."""
        handset = self._listeners.handsets[bearer]
        enough_packets = handset.packets + _PACKETS_TO_HEAR
        return lambda: handset.reception is ReceptionState.ON_AIR and handset.packets >= enough_packets
