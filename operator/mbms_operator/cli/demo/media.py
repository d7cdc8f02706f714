"""This module plays the two ends of the demo's media: an application that never stops talking, and the handsets.

`steps` runs both in the demo's own process. The media between them passes through a real `send` and the lab's network.
"""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

from mbms_operator.api.kinds import LINEUP, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.core_network.radio.air_interface import HandsetLocation
from mbms_operator.core_network.radio.handset import Handset, ReceptionGap
from mbms_operator.kube.client.rest import RestClient
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.sidecar.watch import follow
from mbms_operator.support.address import Address

_RETRY_SECONDS = 0.5
_SEND_INTERVAL = 0.005
"""The application sends a datagram after this many seconds."""


class DemoMediaSender:
    """Pick a free UDP port for the sidecar to listen on, and send datagrams to it without a pause."""

    def __init__(self) -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]

    async def run(self) -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            while True:
                sock.sendto(b"speech", ("127.0.0.1", self.port))
                await asyncio.sleep(_SEND_INTERVAL)


class DemoHandsets:
    """Keep a handset tuned to each of some bearers. All attributes are keyed by the bearer's name."""

    def __init__(self, lab: Address, areas: dict[str, int]) -> None:
        """`lab` is the lab's control API, and `areas` gives the service area of each bearer's handset."""
        self.handsets = {name: Handset(lab, HandsetLocation(area)) for name, area in areas.items()}
        self.tuned_to: dict[str, Tmgi] = {}
        self.gaps: dict[str, ReceptionGap] = {}
        """This holds the latest gap in each handset's reception."""

    async def run(self, client: RestClient, lineup: ObjectKey) -> None:
        """Tune each handset to the TMGI that the lineup gives. In a real network, the application must do this."""
        listening: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            async for body in _versions(client, lineup):
                for entry in (body or {}).get("status", {}).get("bearers", ()):
                    name = entry["name"]
                    tmgi = entry["tmgi"]
                    if name in self.handsets and tmgi != self.tuned_to.get(name):
                        if name in listening:
                            listening[name].cancel()
                            await asyncio.wait([listening[name]])
                        self.tuned_to[name] = tmgi
                        listening[name] = tasks.create_task(self._listen(name, tmgi))

    async def _listen(self, name: str, tmgi: Tmgi) -> None:
        async for event in self.handsets[name].listen(tmgi):
            if isinstance(event, ReceptionGap):
                self.gaps[name] = event


async def _versions(client: RestClient, lineup: ObjectKey) -> AsyncIterator[Json | None]:
    """Yield each version of the lineup. A busy machine can make a watch look silent, which must not end the demo."""
    while True:
        with contextlib.suppress(ApiError):
            async for body in follow(client, LINEUP, lineup):
                yield body
        await asyncio.sleep(_RETRY_SECONDS)
