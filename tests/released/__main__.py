"""Record what the installed operator offers and stores, as the release of that name."""

import asyncio
import contextlib
import json
import sys
import tempfile
from pathlib import Path

from mbms_operator import __version__
from mbms_operator.kube.client.rest import connect
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.controlplane.cluster import ControlPlane
from tests.e2e.rig import Rig
from tests.released import RELEASES, states, surface


async def record(folder, plane):
    folder.mkdir(parents=True)
    (folder / "version").write_text(f"{__version__}\n")
    (folder / "offered.txt").write_text("\n".join(surface.offered()) + "\n")
    for story in states.STORIES:
        async with connect(str(plane.kubeconfig)) as client, contextlib.AsyncExitStack() as stack:
            await install_crds(client)
            rig = Rig(client, str(plane.kubeconfig), Path(tempfile.mkdtemp(dir=plane.folder)), stack)
            await rig.open()
            recorded = await states.record(rig, story)
            for body in recorded["objects"]:
                del body["metadata"]["managedFields"], body["metadata"]["resourceVersion"]
                if state := body["kind"] == "Bmsc" and body["status"]["state"]:
                    state["writer"] = "released" + state["writer"][state["writer"].rindex("_") :]  # No host's name.
            (folder / f"{story.__name__}.json").write_text(json.dumps(recorded, indent=1) + "\n")
            await rig.close()


with tempfile.TemporaryDirectory() as scratch, ControlPlane(Path(scratch)) as running:
    asyncio.run(record(RELEASES / sys.argv[1], running))
