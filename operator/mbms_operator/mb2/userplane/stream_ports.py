"""This module keeps the sockets on which `StreamForwarder` takes the application's datagrams.

One process may listen on tens of thousands of ports, so nothing here looks at a port that is idle.

A buffer costs memory only while datagrams wait in it, so every port may buffer a burst. But in an overload all buffers
would fill, which the pod's memory cannot hold, and speech would come seconds late. So a port whose backlog lasts gets
only its fair share until it has caught up.
"""

import logging
import selectors
import socket
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mbms_operator.mb2.userplane.buffers import BURST_BUFFER, fair_share
from mbms_operator.mb2.userplane.limits import MeteredStream
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.text import name_some
from mbms_operator.support.udp import bind_udp, open_file_limit, overruns

log = logging.getLogger(__name__)

RECEIVE_SIZE = 65535
"""No UDP datagram has more bytes than this."""
_LONGEST_BURST = 0.25
"""A backlog that lasts longer than this many seconds is an overload."""
_MOST_BURSTS = 128
"""A backlog at more than this many ports at once is an overload too."""
_SPARE_FILES = 256
"""Streams leave this many files, or a quarter of all, to the API server's connections and to HTTP clients."""

Output = tuple[Callable[[bytes], bytes], Callable[..., object], object, MeteredStream]
"""An output leads one stream to one bearer. It has the function that adds the inner headers, and then an `Outlet`."""


@dataclass(slots=True, eq=False)
class StreamPort:
    """This holds a listening socket, and the outputs that each get a copy of its datagrams."""

    sock: socket.socket
    largest_payload: int = RECEIVE_SIZE
    """While the port has no outputs, a datagram of more bytes is counted as too large instead of as off air."""
    outputs: Iterable[Output] = ()
    datagrams: int = 0
    octets: int = 0
    """These two count what has arrived since the forwarder's last tally."""
    counted_overruns: int = 0


class StreamPorts:
    """Listen on a changing set of ports of one host, and count what the kernel drops at them."""

    def __init__(self, host: str) -> None:
        self.open: dict[int, StreamPort] = {}
        self.taken: set[int] = set()
        """These ports could not be bound, usually because another socket has them."""
        self.beyond_limit: set[int] = set()
        """These ports were left out, because the process may not open more files."""
        self.busy: set[StreamPort] = set()
        """The forwarder adds each port that it reads, and clears the set at its tally."""
        self.selector = selectors.DefaultSelector()
        self._host = host
        self._fair_share = 0
        self._buffer_size = 0
        self._backlogs: dict[StreamPort, float] = {}
        """The last read has left datagrams at these ports. The value is when that began."""
        self._last_read_ended = 0.0
        self._overloaded: set[StreamPort] = set()
        self._overruns = 0

    def count_overruns(self) -> int:
        """Return how many datagrams the kernel has dropped in all. Only a busy port can have overrun."""
        for port in self.busy:
            self._count_overruns_of(port)
        return self._overruns

    def note_read(self, began: float, backlogged: list[StreamPort]) -> None:
        """Take in which ports had more than a batch in the read that has just ended, and size their buffers."""
        if not (backlogged or self._backlogs or self._overloaded):
            return
        now = clock.now()
        earlier = self._backlogs if began - self._last_read_ended < _LONGEST_BURST else {}
        self._backlogs = {port: earlier.get(port, now) for port in backlogged}
        self._last_read_ended = now
        are_too_many = len(backlogged) > _MOST_BURSTS
        overloaded = {port for port, since in self._backlogs.items() if are_too_many or now - since > _LONGEST_BURST}
        for port in overloaded ^ self._overloaded:
            size = self._fair_share if port in overloaded else self._buffer_size
            port.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
        self._overloaded = overloaded

    def end_past_overloads(self) -> None:
        """Give back the full buffers if nothing has been read for a while. The last batch may have emptied a port."""
        if clock.now() - self._last_read_ended >= _LONGEST_BURST:
            self.note_read(clock.now(), [])

    def bind(self, number: int, largest_payload: int) -> Address:
        """Listen on a port at once, and return the bound address. Raise OSError if the port is taken."""
        address = Address(self._host, number)
        try:
            sock = bind_udp(address)
        except OSError as error:
            raise OSError(f"cannot listen on {address}: {error.strerror or error}") from None
        bound = Address(*sock.getsockname()[:2])
        self._share_buffers(len(self.open) + 1)
        self._add(bound.port, StreamPort(sock, largest_payload))
        return bound

    def select(self, wanted: set[int], other_sockets: int) -> set[int]:
        """Close the ports that are not wanted or do not fit the limit on open files. Return the ports to open."""
        limit = open_file_limit()
        room = max(limit - min(_SPARE_FILES, limit // 4) - other_sockets, limit // 4)
        left_out = set()
        if len(wanted) > room:
            open_ones_first = [*sorted(wanted & self.open.keys()), *sorted(wanted - self.open.keys())]
            left_out = set(open_ones_first[room:])
        if not left_out <= self.beyond_limit:
            message = "Cannot listen on %d of %d ports, because the limit on open files (ulimit -n) is %d: %s"
            log.warning(message, len(left_out), len(wanted), limit, _some(left_out))
        self.beyond_limit = left_out
        selected = wanted - left_out
        for number in self.open.keys() - selected:
            self._close(number)
        self._share_buffers(len(selected))
        return selected - self.open.keys()

    def try_to_open(self, numbers: set[int]) -> bool:
        """Open these ports, and return whether any was opened. The others go into `taken`."""
        new_failures: dict[str, list[int]] = {}
        taken = set()
        for number in sorted(numbers):
            try:
                self._add(number, StreamPort(bind_udp(Address(self._host, number))))
            except (OSError, OverflowError) as error:
                taken.add(number)
                if number not in self.taken:
                    new_failures.setdefault(str(error), []).append(number)
        for cause, (first, *others) in new_failures.items():
            more = f" and on {_some(others)}" if others else ""
            log.warning("Cannot listen on %s%s, and trying again: %s", Address(self._host, first), more, cause)
        self.taken = taken
        return len(taken) < len(numbers)

    def close(self) -> None:
        for number in list(self.open):
            self._close(number)
        self.selector.close()

    def _share_buffers(self, port_count: int) -> None:
        self._fair_share = fair_share(port_count)
        size = max(self._fair_share, BURST_BUFFER)
        if size != self._buffer_size:
            self._buffer_size = size
            for port in self.open.values():
                port.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)

    def _add(self, number: int, port: StreamPort) -> None:
        port.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._buffer_size)
        self.open[number] = port
        self.selector.register(port.sock, selectors.EVENT_READ, port)

    def _close(self, number: int) -> None:
        port = self.open.pop(number)
        self._count_overruns_of(port)  # The kernel's count ends with the socket.
        self.busy.discard(port)
        self._overloaded.discard(port)
        self.selector.unregister(port.sock)
        port.sock.close()

    def _count_overruns_of(self, port: StreamPort) -> None:
        count = overruns(port.sock)
        self._overruns += (count - port.counted_overruns) % 2**32  # The kernel's counter wraps.
        port.counted_overruns = count


def _some(ports: Iterable[int]) -> str:
    return name_some([str(port) for port in sorted(ports)])
