"""This module holds what every node behind the BM-SC needs from its host: settings, timers, sockets and a restart.

`run_network` makes one `NodeContext` and gives it to all nodes. Their tasks and timers therefore end together, and a
fault in any of them is logged in one place.
"""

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
from mbms_operator.support.udp import bind_udp, overruns

log = logging.getLogger(__name__)

ANSWER_TIMEOUT = 5.0
"""A node waits this many seconds for an answer on SGmb or on M3."""
DELAYED_START_TIMEOUT = 15.0
"""With `delayedResponse`, a start on SGmb gets this long, because its answer waits for those on Sm and on M3."""
REDIAL_SECONDS = 0.1
"""A node pauses for this long before it dials the next node again."""

# These are the last octets of the nodes' loopback addresses. An MCE adds its number, which starts at 1, to the base.
BMSC_OCTET = 2
GATEWAY_OCTET = 3
MME_OCTET = 4
MCE_BASE_OCTET = 10

_RECEIVE_BUFFER_OCTETS = 4 << 20
_MAX_DATAGRAM_OCTETS = 65535
_MAX_READS_PER_TURN = 4096
"""A port reads up to this many datagrams in a turn of the event loop, as many bearers' ports feed one base station."""


class NodeContext:
    """Give the nodes the lab's current settings, its trace, and their shared tasks and timers."""

    def __init__(self, model: BmscModel, trace: PcapTrace | None) -> None:
        self.trace = trace
        self.tasks = BackgroundTasks(_log_fault)
        self.timers = DeadlineTimers(_log_fault)
        self._model = model

    @property
    def settings(self) -> LabSettings:
        """Return the current settings. Do not keep the result, because the control API replaces the object."""
        return self._model.settings

    def record(self, dissector: str, data: bytes, source: Address, destination: Address, transport: str) -> None:
        """Add a message to the trace, if there is one. Wireshark will decode it with the named dissector."""
        if self.trace:
            self.trace.record(dissector, data, source, destination, transport)

    async def close(self) -> None:
        self.timers.close()
        await self.tasks.close()


def _log_fault(error: BaseException) -> None:
    log.error("The network behind the BM-SC has a fault: %s", describe(error), exc_info=error)


def loopback_host(last_octet: int) -> str:
    """Return a node's own loopback address, so that a trace shows which node sent what.

    Some systems have only 127.0.0.1, and there all nodes share that address.
    """
    host = f"127.0.0.{last_octet}"
    try:
        bind_udp(Address(host, 0)).close()
    except OSError:
        return "127.0.0.1"
    return host


class UdpPort:
    """Own a UDP socket on a free port. Without `on_datagram` the socket only sends."""

    def __init__(self, host: str, on_datagram: Callable[[bytes, Address], None] | None = None) -> None:
        self._sock = bind_udp(Address(host, 0))
        self._loop = asyncio.get_running_loop()
        self.address = Address(*self._sock.getsockname())
        if on_datagram:
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_OCTETS)
            self._loop.add_reader(self._sock, self._read, on_datagram)

    @property
    def overruns(self) -> int:
        """Return how many datagrams the kernel has dropped at this port."""
        return overruns(self._sock)

    def send(self, data: bytes, destination: Address) -> bool:
        """Send a datagram and return whether it left. It does not if it is too long, or if the kernel has no room."""
        try:
            self._sock.sendto(data, destination)
        except OSError:
            return False
        return True

    def close(self) -> None:
        self._loop.remove_reader(self._sock)
        self._sock.close()

    def _read(self, on_datagram: Callable[[bytes, Address], None]) -> None:
        for _ in range(_MAX_READS_PER_TURN):
            try:
                data, sender = self._sock.recvfrom(_MAX_DATAGRAM_OCTETS)
            except OSError:
                return
            on_datagram(data, Address(*sender))


class NodePowerSwitch:
    """Simulate the downtime of a node that restarts.

    The node keeps its sockets open, so that it cannot lose its ports to another program. While it is down, it closes
    every new connection at once.
    """

    def __init__(self, context: NodeContext) -> None:
        self.is_on = True
        self._timers = context.timers

    def switch_off_for(self, seconds: float, on_back_up: Callable[[], None]) -> None:
        """Take the node down for this long. The new downtime replaces any that is still running."""

        def switch_on() -> None:
            self.is_on = True
            on_back_up()

        self.is_on = False
        self._timers.set(self, clock.now() + seconds, switch_on)

    def guard(self, accept: Callable[[], asyncio.Protocol]) -> Callable[[], asyncio.Protocol]:
        """Wrap a listener's protocol factory, so that the node accepts connections only while it is on."""
        return lambda: accept() if self.is_on else _CloseOnConnect()


class _CloseOnConnect(asyncio.Protocol):
    """Close a connection as soon as it is made."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
