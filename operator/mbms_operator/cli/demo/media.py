"""The demo's people: a talker who never pauses, and handsets that tune to the TMGIs that a lineup gives."""

import asyncio
import socket

from mbms_operator.api.kinds import LINEUP, ObjectKey
from mbms_operator.core_network.radio.air_interface import HandsetLocation
from mbms_operator.core_network.radio.handset import Handset, ReceptionGap
from mbms_operator.kube.client.rest import RestClient
from mbms_operator.mb2.values import Tmgi
from mbms_operator.sidecar.watch import follow
from mbms_operator.support.address import Address

_PACE = 0.005


class DemoMediaSender:
    def __init__(self) -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]

    async def run(self) -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            while True:
                sock.sendto(b"speech", ("127.0.0.1", self.port))
                await asyncio.sleep(_PACE)


class DemoHandsets:
    def __init__(self, lab: Address, areas: dict[str, int]) -> None:
        """`areas` says where each bearer's handset stands."""
        self.handsets = {name: Handset(lab, HandsetLocation(area)) for name, area in areas.items()}
        self.tuned_to: dict[str, Tmgi] = {}
        self.gaps: dict[str, ReceptionGap] = {}
        """The latest of each."""

    async def run(self, client: RestClient, lineup: ObjectKey) -> None:
        """It stands in for the application, whose job it is to tell handsets the TMGI."""
        listening: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            async for body in follow(client, LINEUP, lineup):
                for entry in (body or {}).get("status", {}).get("bearers", ()):
                    name, tmgi = entry["name"], entry["tmgi"]
                    if name in self.handsets and tmgi != self.tuned_to.get(name):
                        if name in listening:
                            listening[name].cancel()
                            await asyncio.wait([listening[name]])
                        self.tuned_to[name], listening[name] = tmgi, tasks.create_task(self._listen(name, tmgi))

    async def _listen(self, name: str, tmgi: Tmgi) -> None:
        async for event in self.handsets[name].listen(tmgi):
            if isinstance(event, ReceptionGap):
                self.gaps[name] = event
