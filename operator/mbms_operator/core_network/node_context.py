"""What the nodes of the chain share: the lab's settings, its trace, their tasks, and loopback."""

import asyncio
import logging
import socket
from collections.abc import Callable

from mbms_operator.diameter.pcap import PcapTrace
from mbms_operator.lab.bmsc_model import BmscModel
from mbms_operator.lab.settings import LabSettings
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.tasks import BackgroundTasks
from mbms_operator.support.text import describe
from mbms_operator.support.udp import bind_udp

log = logging.getLogger(__name__)

PATIENCE = 5.0
"""For an answer on SGmb and on M3."""
_RECEIVE_BUFFER, _READS_IN_A_TURN = 1 << 21, 64


class NodeContext:
    def __init__(self, core: BmscModel, trace: PcapTrace | None) -> None:
        self.trace = trace
        self.tasks = BackgroundTasks(_failed)
        self.timers = DeadlineTimers(_failed)
        self._core = core

    @property
    def settings(self) -> LabSettings:
        return self._core.settings

    def record(self, dissector: str, data: bytes, source: Address, destination: Address, transport: str) -> None:
        if self.trace:
            self.trace.record(dissector, data, source, destination, transport)

    async def close(self) -> None:
        self.timers.close()
        await self.tasks.close()


def _failed(error: BaseException) -> None:
    log.error("The network behind the BM-SC has a fault: %s", describe(error), exc_info=error)


def loopback(number: int) -> str:
    """An address of its own for each node, so that a trace shows who speaks. Not every system has them."""
    try:
        bind_udp(Address(host := f"127.0.0.{number}", 0)).close()
    except OSError:
        return "127.0.0.1"
    return host


class UdpPort:
    def __init__(self, host: str, on_datagram: Callable[[bytes, Address], None] | None = None) -> None:
        self._sock = sock = bind_udp(Address(host, 0))
        self._loop = asyncio.get_running_loop()
        self.address = Address(*sock.getsockname())
        if on_datagram:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            self._loop.add_reader(sock, self._read, on_datagram)

    def send(self, data: bytes, destination: Address) -> bool:
        """False for one that is too long, or that the kernel has no room for."""
        try:
            self._sock.sendto(data, destination)
        except OSError:
            return False
        return True

    def close(self) -> None:
        self._loop.remove_reader(self._sock)
        self._sock.close()

    def _read(self, on_datagram: Callable[[bytes, Address], None]) -> None:
        # Several at a time, as many bearers' ports feed one base station.
        for _ in range(_READS_IN_A_TURN):
            try:
                data, sender = self._sock.recvfrom(65535)
            except OSError:
                return
            on_datagram(data, Address(*sender))


class NodePowerSwitch:
    """A node that restarts keeps its ports, so that none is lost, and hangs up on callers while it is down."""

    def __init__(self, site: NodeContext) -> None:
        self.is_on = True
        self._timers = site.timers

    def cycle(self, seconds: float, on_return: Callable[[], None]) -> None:
        def come_back() -> None:
            self.is_on = True
            on_return()

        self.is_on = False
        self._timers.set(self, clock.now() + seconds, come_back)

    def guarding(self, accept: Callable[[], asyncio.Protocol]) -> Callable[[], asyncio.Protocol]:
        return lambda: accept() if self.is_on else _CloseOnConnect()


class _CloseOnConnect(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
