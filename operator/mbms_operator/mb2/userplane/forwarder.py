"""This module forwards each datagram from a local UDP port to every bearer that has a stream on that port.

The `send` sidecar tells the forwarder which bearers are on air. One process may carry thousands of streams, so all
ports sit in a selector of their own, and one callback of the event loop reads them in batches. Whatever can be
decided in advance is stored in a list of outputs for each port.
"""

import asyncio
import errno
import functools
import logging
import selectors
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mbms_operator.mb2.userplane.packets import Encapsulator, default_source
from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination, MediaSender
from mbms_operator.mb2.userplane.sender_pool import SenderPool
from mbms_operator.support.address import Address
from mbms_operator.support.logs import about, log_setback
from mbms_operator.support.udp import bind_udp, overruns

log = logging.getLogger(__name__)

NO_PORT = -1
"""A stream with this port has no socket, and gets its datagrams from `StreamForwarder.inject`."""

# The ports share this many bytes of receive buffer, within a lower and an upper bound for each port. The buffers
# count against the pod's memory, and speech that waits long in a buffer comes too late.
_TOTAL_BUFFER = 16 << 20
_MIN_BUFFER = 32 << 10
_MAX_BUFFER = 4 << 20

# One port may deliver a batch of this many datagrams before the other ports get their turn.
_MAX_BATCH = 64
_MIN_BATCH = 16
_DATAGRAMS_PER_CALLBACK = 2048
"""Batches shrink so that the event loop gets its turn after about this many datagrams."""

_RECEIVE_SIZE = 65535
"""No UDP datagram has more bytes than this."""
_CACHED_ENCAPSULATORS = 4096

_Output = tuple[Callable[[bytes], bytes], Callable[..., object], object]
"""An output leads one stream to one bearer. It holds the function that adds the inner headers, and then an `Outlet`."""


class ForwardedBearer(NamedTuple):
    """This describes a bearer that is on air: where its media goes, and which streams it carries."""

    target: MediaDestination
    streams: tuple[tuple[str, str], ...]
    """Each stream is a local port and a multicast group, both as text that has not been checked."""


@dataclass(slots=True)
class _StreamPort:
    """This holds a listening socket, and the outputs that each get a copy of its datagrams."""

    sock: socket.socket
    largest_payload: int = _RECEIVE_SIZE
    """While the port has no outputs, a datagram of more bytes is counted as too large instead of as off air."""
    outputs: list[_Output] = field(default_factory=list)


class StreamForwarder:
    """Listen on the ports of streams, and send each datagram on every bearer that names its port.

    A datagram that no bearer can carry is dropped and counted, because late speech is of no use.
    """

    def __init__(self, host: str, source: Address | None, outlets: SenderPool) -> None:
        """Prepare to listen on `host`. `source` is the inner source address for the groups of its IP version."""
        self.unbound: set[int] = set()
        """These ports could not be bound, usually because another socket has them."""
        self._host = host
        self._pool = outlets
        self._buffer_size = 0
        self._ports: dict[int, _StreamPort] = {}
        self._injected_outputs: list[_Output] = []
        self._wanted_bearers: Mapping[str, ForwardedBearer] = {}
        self._wanted_ports: set[int] = set()
        self._encapsulator_for = functools.lru_cache(_CACHED_ENCAPSULATORS)(functools.partial(_encapsulator, source))
        self._selector = selectors.DefaultSelector()
        asyncio.get_running_loop().add_reader(self._selector.fileno(), self._read)

    @property
    def sent(self) -> int:
        """Return how many packets have been sent, on all bearers together."""
        return self._pool.sent + sum(sender.sent for sender in self._pool.senders.values())

    @property
    def drops(self) -> Counter[DropReason]:
        """Return how many datagrams have been lost for each reason, including those that the kernel dropped."""
        overrun = Counter({DropReason.OVERRUN: sum(overruns(port.sock) for port in self._ports.values())})
        return sum((sender.drops for sender in self._pool.senders.values()), self._pool.drops + overrun)

    @property
    def obstacle(self) -> DropReason | None:
        """Return why no stream can go out, or None if at least one can."""
        outputs = [output for port in self._ports.values() for output in port.outputs] + self._injected_outputs
        if not outputs:
            return DropReason.OFF_AIR
        if any(_can_send(destination) for _, _, destination in outputs):
            return None
        return DropReason.NO_CONNECTION

    def bind(self, port: int, largest_payload: int) -> Address:
        """Listen on `port` at once, and return the bound address. Port 0 takes any free port.

        Unlike `connect`, this raises OSError if the port is taken. The port stays open for as long as each later call
        of `connect` names it. `largest_payload` is that of the stream's `Encapsulator`.
        """
        address = Address(self._host, port)
        try:
            sock = bind_udp(address)
        except OSError as error:
            raise OSError(f"cannot listen on {address}: {error.strerror}") from None
        bound = Address(*sock.getsockname()[:2])
        self._add_port(bound.port, _StreamPort(sock, largest_payload), _buffer_size(len(self._ports) + 1))
        return bound

    def connect(self, bearers: Mapping[str, ForwardedBearer], ports: Iterable[int]) -> None:
        """Forward to exactly these bearers, which are given by name. Every other bearer is off air.

        The forwarder listens on `ports` even while none of their bearers is on air. A port that is taken goes into
        `unbound`, and stops no other port.
        """
        self._wanted_bearers = bearers
        self._wanted_ports = set(ports)
        outputs = self._outputs_by_port(bearers)
        self._injected_outputs = outputs.pop(NO_PORT, [])
        self._listen_on(self._wanted_ports | outputs.keys())
        for number, port in self._ports.items():
            port.outputs = outputs.get(number, [])

    def try_taken_ports(self) -> None:
        """Try again to bind the ports in `unbound`."""
        if self.unbound:
            self.connect(self._wanted_bearers, self._wanted_ports)

    def inject(self, datagram: bytes) -> None:
        """Forward a datagram that this process made, on every stream whose port is `NO_PORT`."""
        if not self._injected_outputs:
            self._pool.drops[DropReason.OFF_AIR] += 1
        for wrap, send, destination in self._injected_outputs:
            try:
                send(wrap(datagram), destination)
                self._pool.sent += 1
            except (OSError, OverflowError, struct.error) as error:
                self._count_failure(error, destination)

    def close(self) -> None:
        """Close every port, and the sender pool too."""
        self.connect({}, ())
        asyncio.get_running_loop().remove_reader(self._selector.fileno())
        self._selector.close()
        self._pool.close()

    def _outputs_by_port(self, bearers: Mapping[str, ForwardedBearer]) -> dict[int, list[_Output]]:
        """Point the pool at the bearers that have streams, and return the outputs of all well-formed streams."""
        outlets = self._pool.aim({name: bearer.target for name, bearer in bearers.items() if bearer.streams})
        outputs: dict[int, list[_Output]] = {}
        for name, (send, destination) in outlets.items():
            for port, group in bearers[name].streams:
                try:
                    wrap = self._encapsulator_for(group).wrap
                    outputs.setdefault(int(port), []).append((wrap, send, destination))
                except ValueError as error:
                    log_setback(log, error, "Leaving out a stream of %s", name, extra=self._pool.about(name))
        return outputs

    def _listen_on(self, numbers: set[int]) -> None:
        """Open and close sockets so that exactly these ports are open, and share the buffer memory among them."""
        for number in self._ports.keys() - numbers:
            self._close_port(number)
        previously_unbound = self.unbound
        self.unbound = set()
        buffer_size = _buffer_size(len(numbers))
        for number in sorted(numbers - self._ports.keys()):
            address = Address(self._host, number)
            try:
                sock = bind_udp(address)
            except (OSError, OverflowError) as error:
                self.unbound.add(number)
                if number not in previously_unbound:
                    log.warning("Cannot listen on %s, and trying again: %s", address, error)
                continue
            self._add_port(number, _StreamPort(sock), buffer_size)
        if buffer_size != self._buffer_size:
            self._buffer_size = buffer_size
            for port in self._ports.values():
                port.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_size)

    def _add_port(self, number: int, port: _StreamPort, buffer_size: int) -> None:
        port.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_size)
        self._ports[number] = port
        self._selector.register(port.sock, selectors.EVENT_READ, port)

    def _close_port(self, number: int) -> None:
        sock = self._ports.pop(number).sock
        self._pool.drops[DropReason.OVERRUN] += overruns(sock)  # The kernel's count ends with the socket.
        self._selector.unregister(sock)
        sock.close()

    def _read(self) -> None:
        """Forward a batch of datagrams from each port that has some.

        Each line in the loops costs a share of the packet rate, so they call no helper for a datagram that is sent.
        """
        sent = 0
        drops = self._pool.drops
        ready = self._selector.select(0)
        batch = range(_MAX_BATCH)
        if len(ready) * _MAX_BATCH > _DATAGRAMS_PER_CALLBACK:
            batch = range(max(_DATAGRAMS_PER_CALLBACK // len(ready), _MIN_BATCH))
        for key, _ in ready:
            port = key.data
            receive = port.sock.recv
            outputs = port.outputs
            for _ in batch:
                try:
                    datagram = receive(_RECEIVE_SIZE)
                except OSError:
                    break
                if not outputs:
                    drops[DropReason.TOO_LARGE if len(datagram) > port.largest_payload else DropReason.OFF_AIR] += 1
                for wrap, send, destination in outputs:
                    try:
                        send(wrap(datagram), destination)
                        sent += 1
                    except (OSError, OverflowError, struct.error) as error:
                        self._count_failure(error, destination)
        self._pool.sent += sent

    def _count_failure(self, error: Exception, destination: object) -> None:
        # A struct.error means that the length does not fit into the inner headers.
        if isinstance(error, struct.error) or getattr(error, "errno", None) == errno.EMSGSIZE:
            self._pool.drops[DropReason.TOO_LARGE] += 1
        else:
            self._pool.drops[DropReason.SEND_FAILED] += 1
            peer = Address(*destination) if isinstance(destination, tuple) else destination
            log_setback(log, error, "Cannot send to %s", peer, extra=about(peer=str(peer)))


def _can_send(destination: object) -> bool:
    """Return whether a packet for an outlet with this destination would leave now."""
    if isinstance(destination, MediaSender):
        return not destination.obstacle
    return destination is not None


def _buffer_size(port_count: int) -> int:
    """Return each port's receive buffer in bytes. The size changes only when the count passes a power of two."""
    return min(max(_TOTAL_BUFFER >> port_count.bit_length(), _MIN_BUFFER), _MAX_BUFFER)


def _encapsulator(source: Address | None, group_text: str) -> Encapsulator:
    """Return the encapsulator for a group. A group of another IP version than `source` gets the default source."""
    group = Address.parse(group_text)
    if source and (":" in source.host) == (":" in group.host):
        return Encapsulator(source, group)
    return Encapsulator(default_source(group), group)
