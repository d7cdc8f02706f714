"""The demo's talk group: it speaks without a pause, and times how long its listeners hear nothing."""

import asyncio
import socket

from mbms_operator.lab.core import Core
from mbms_operator.support import clock

_PACE = 0.005


class Talker:
    def __init__(self, core: Core) -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]
        self.silence: float | None = None
        self._core = core
        self._silent_since: float | None = None

    def time_a_silence(self) -> None:
        """From now, when no flow is on air, until one has a packet."""
        self._silent_since, self.silence = clock.now(), None

    async def run(self) -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            while True:
                sock.sendto(b"speech", ("127.0.0.1", self.port))
                await asyncio.sleep(_PACE)
                if self._silent_since and any(flow.packets for flow in self._core.flows()):
                    self.silence = clock.now() - self._silent_since
                    self._silent_since = None
