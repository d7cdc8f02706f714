"""What the demo does. Each step ends only when the lab's own state, and its handsets, agree with status."""

import asyncio
import contextlib
import sys
from collections.abc import Callable
from pathlib import Path

from rich.console import Console

from mbms_operator.api.kinds import BMSC, NAMESPACE, ObjectKey
from mbms_operator.cli.demo.environment import LABEL, DemoEnvironment, DemoError, examples
from mbms_operator.cli.demo.media import DemoHandsets, DemoMediaSender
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
_HANDSETS = {"fire-north": 101, "weather": 101}
_BEARERS = ("fire-north", "fire-south", "weather")


async def perform(
    folder: Path, kubeconfig: str | None, keep: bool, svg: Path | None, on_success: Callable[[], None]
) -> None:
    """Without a `kubeconfig` the cluster is the user's, and the demo keeps to names of its own."""
    name = "default" if kubeconfig else "mbms-demo"
    env = {"KUBECONFIG": kubeconfig} if kubeconfig else {}
    console = Console(record=True, highlight=False, markup=False, width=None if sys.stdout.isatty() and not svg else 96)
    async with contextlib.AsyncExitStack() as stack:
        client = await stack.enter_async_context(connect(kubeconfig))
        await install_crds(client)
        if await find(client, BMSC.path(ObjectKey("", name))):
            raise DemoError(f"the cluster already has a Bmsc named {name}. Delete it, or let the other demo end.")
        if not await find(client, NAMESPACE.path(ObjectKey("", name))):
            await client.call("POST", NAMESPACE.collection(), {"metadata": {"name": name}})
            stack.push_async_callback(client.call, "DELETE", NAMESPACE.path(ObjectKey("", name)))
        settings = LabSettings.model_validate({"areaCapacity": _AREA_CAPACITY})
        lab = await stack.enter_async_context(run_lab(settings, behind=run_network))
        selector = [] if kubeconfig else [f"--bmsc-selector={'='.join(LABEL)}"]
        operator = ChildProcess([*_COMMAND, "run", "--listen=127.0.0.1:0", *selector], folder / "operator.log", env)
        stack.push_async_callback(asyncio.to_thread, operator.stop)
        sender = ChildProcess([*_COMMAND, "send", "--lineup=on-air", "-n", name], folder / "send.log", env)
        stack.callback(sender.kill)
        talker, audience = DemoMediaSender(), DemoHandsets(lab.control, _HANDSETS)
        stage = DemoEnvironment(client, lab, operator, console, name, talker.port, audience.handsets)
        if not kubeconfig:
            stack.push_async_callback(stage.delete_everything)

        stack.callback(asyncio.create_task(talker.run()).cancel)
        await run_together(_tell_the_story(stage, audience), _attend(audience, client, ObjectKey(name, "on-air")))
        if svg:
            console.save_svg(str(svg), title="mbms-operator demo")
        on_success()
        if keep:
            audience.handsets.clear()
            await stage.apply(examples("*.yaml"))
            await stage.step("Apply examples/ again, for you to try", lambda: all(map(stage.on_air, _BEARERS)))
            hints = [f"export KUBECONFIG={kubeconfig}"] if kubeconfig else []
            hints += [f"kubectl get mbms -n {name}", f"curl http://{lab.control}/state", f"tail -f {operator.log}"]
            hints += [f"mbms-operator listen {stage.status('fire-north')['tmgi']} --area 101 --control {lab.control}"]
            print("Running until Ctrl-C. In another terminal:", *hints, sep="\n  ", flush=True)
            await asyncio.Event().wait()


async def _attend(audience: DemoHandsets, client: RestClient, lineup: ObjectKey) -> None:
    try:
        await audience.run(client, lineup)
    except ExceptionGroup as errors:
        raise DemoError(f"the handsets have stopped: {errors.exceptions[0]}") from None


async def _tell_the_story(stage: DemoEnvironment, audience: DemoHandsets) -> None:
    server, core = stage.lab.server, stage.lab.core

    def all_on_air() -> bool:
        return all(map(stage.on_air, _BEARERS)) and len(core.flows()) == len(_BEARERS)

    def hears(name: str) -> Callable[[], bool]:
        """From now on."""
        handset = audience.handsets[name]
        before = handset.packets
        return lambda: handset.reception is ReceptionState.ON_AIR and handset.packets >= before + 5

    await stage.apply(examples("*.yaml"))
    heard = hears("fire-north"), hears("weather")
    await stage.step(
        "Apply examples/: bearers go on air, and handsets hear them", lambda: all_on_air() and all(it() for it in heard)
    )

    south = stage.flow("fire-south")
    await stage.patch("fire-south", {"area": {"serviceAreas": [103, 104]}})
    await stage.step(
        "Widen fire-south: it is modified in place",
        lambda: all_on_air() and south and stage.flow("fire-south") is south and 104 in south.area.service_areas,
    )

    assert south
    core.terminate(south)
    server.flush()
    await stage.step(
        "The network terminates fire-south: it is restored",
        lambda: all_on_air() and "lastInterruption" in stage.status("fire-south"),
    )

    weather = stage.flow("weather")
    await stage.apply(examples("features/emergency.yaml"))
    await stage.step(
        "An emergency needs the capacity: weather falls silent. MB2 says nothing, so it stays Ready",
        lambda: (
            stage.on_air("evacuation")
            and audience.handsets["weather"].reception is ReceptionState.SUSPENDED
            and stage.on_air("weather")
            and stage.flow("weather") is weather
        ),
    )
    is_back = hears("weather")
    await stage.delete("evacuation")
    await stage.step(
        "The emergency ends: the radio network resumes weather by itself",
        lambda: all_on_air() and "evacuation" not in stage.bearers and is_back(),
        table=False,
    )

    old_tmgi = audience.tuned_to["fire-north"]
    audience.gaps.clear()
    server.restart(keep_connections=True)
    await stage.step(
        "The BM-SC restarts: all are restored, and handsets tune to the TMGIs that the lineup gives",
        lambda: all_on_air() and audience.gaps.keys() == _HANDSETS.keys(),
    )
    new_tmgi, silence = audience.tuned_to["fire-north"], f"{1000 * audience.gaps['fire-north'].seconds:.0f} ms"
    stage.console.print(
        f"The talk group's handset was silent for {silence}, and moved from {old_tmgi} to {new_tmgi}.\n", style="green"
    )

    await stage.delete_everything()
    await stage.step("Delete everything: nothing is left at the BM-SC", lambda: not stage.bearers and not core.leases)
    stage.console.print("Every step happened.", style="bold green")
