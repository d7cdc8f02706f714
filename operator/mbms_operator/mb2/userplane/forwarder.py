"""Many streams in one process: each datagram goes from its port to every bearer that names that port."""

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
from mbms_operator.support.logs import log_setback
from mbms_operator.support.udp import bind_udp, overruns

log = logging.getLogger(__name__)

_ALL_BUFFERS, _SMALLEST_BUFFER, _LARGEST_BUFFER = 16 << 20, 32 << 10, 4 << 20
"""They count against the pod's memory, and what waits long in them is late speech."""
_MOST_FROM_ONE_PORT, _MOST_AT_ONCE = 64, 2048
"""Datagrams, before other ports get their turn, and before the event loop does."""
_LARGEST = 65535

_Route = tuple[Callable[[bytes], bytes], Callable[..., object], object]
"""What wraps a datagram, and the outlet."""


class ForwardedBearer(NamedTuple):
    """A bearer that is on air."""

    target: MediaDestination
    streams: tuple[tuple[str, str], ...]
    """Each port and group, as written."""


@dataclass(slots=True)
class _StreamPort:
    sock: socket.socket
    routes: list[_Route] = field(default_factory=list)


class StreamForwarder:
    def __init__(self, host: str, source: Address | None, outlets: SenderPool) -> None:
        self.unbound: set[int] = set()
        """Ports that are taken."""
        self._host = host
        self._share = 0
        self._outlets = outlets
        self._ports: dict[int, _StreamPort] = {}
        self._wanted: tuple[Mapping[str, ForwardedBearer], set[int]] = {}, set()
        self._wrapper = functools.lru_cache(maxsize=4096)(functools.partial(_wrapper, source))
        self._selector = selectors.DefaultSelector()
        asyncio.get_running_loop().add_reader(self._selector.fileno(), self._read)

    @property
    def sent(self) -> int:
        return self._outlets.sent + sum(it.sent for it in self._outlets.senders.values())

    @property
    def drops(self) -> Counter[DropReason]:
        overrun = Counter({DropReason.OVERRUN: sum(overruns(it.sock) for it in self._ports.values())})
        return sum((it.drops for it in self._outlets.senders.values()), self._outlets.drops + overrun)

    @property
    def obstacle(self) -> DropReason | None:
        """What keeps every stream from going out."""
        ends = [where for port in self._ports.values() for _, _, where in port.routes]
        if any(where and not (isinstance(where, MediaSender) and where.obstacle) for where in ends):
            return None
        return DropReason.NO_CONNECTION if ends else DropReason.OFF_AIR

    def connect(self, bearers: Mapping[str, ForwardedBearer], ports: Iterable[int]) -> None:
        """`ports` are listened on even while none of their bearers is on air."""
        self._wanted = bearers, set(ports)
        outlets = self._outlets.aim({name: it.target for name, it in bearers.items() if it.streams})
        routes: dict[int, list[_Route]] = {}
        for name, outlet in outlets.items():
            for port, group in bearers[name].streams:
                try:
                    route = self._wrapper(group).wrap, *outlet
                    routes.setdefault(int(port), []).append(route)
                except ValueError as error:
                    log_setback(log, error, "Leaving out a stream of %s", name)
        self._listen_on(self._wanted[1] | routes.keys())
        for number, intake in self._ports.items():
            intake.routes = routes.get(number, [])

    def try_taken_ports(self) -> None:
        if self.unbound:
            self.connect(*self._wanted)

    def close(self) -> None:
        self.connect({}, ())
        asyncio.get_running_loop().remove_reader(self._selector.fileno())
        self._selector.close()
        self._outlets.close()

    def _listen_on(self, numbers: set[int]) -> None:
        for number in self._ports.keys() - numbers:
            sock = self._ports.pop(number).sock
            self._outlets.drops[DropReason.OVERRUN] += overruns(sock)
            self._selector.unregister(sock)
            sock.close()
        was_unbound, self.unbound = self.unbound, set()
        share = min(max(_ALL_BUFFERS >> len(numbers).bit_length(), _SMALLEST_BUFFER), _LARGEST_BUFFER)
        for number in sorted(numbers - self._ports.keys()):
            try:
                sock = bind_udp(Address(self._host, number))
            except (OSError, OverflowError) as error:
                self.unbound.add(number)
                if number not in was_unbound:
                    log.warning("Cannot listen on %s, and trying again: %s", Address(self._host, number), error)
                continue
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, share)
            self._ports[number] = _StreamPort(sock)
            self._selector.register(sock, selectors.EVENT_READ, self._ports[number])
        if share != self._share:
            self._share = share
            for port in self._ports.values():
                port.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, share)

    def _read(self) -> None:
        """Each line here costs a share of the packet rate."""
        sent, drops, turns = 0, self._outlets.drops, range(_MOST_FROM_ONE_PORT)
        ready = self._selector.select(0)
        if len(ready) * _MOST_FROM_ONE_PORT > _MOST_AT_ONCE:
            turns = range(max(_MOST_AT_ONCE // len(ready), 16))
        for key, _ in ready:
            receive, routes = key.data.sock.recv, key.data.routes
            for _ in turns:
                try:
                    datagram = receive(_LARGEST)
                except OSError:
                    break
                if not routes:
                    drops[DropReason.OFF_AIR] += 1
                for wrap, send, where in routes:
                    try:
                        send(wrap(datagram), where)
                        sent += 1
                    except (OSError, OverflowError, struct.error) as error:
                        self._failed(error, where)
        self._outlets.sent += sent

    def _failed(self, error: Exception, where: object) -> None:
        if isinstance(error, struct.error) or getattr(error, "errno", None) == errno.EMSGSIZE:
            self._outlets.drops[DropReason.TOO_LARGE] += 1
        else:
            self._outlets.drops[DropReason.SEND_FAILED] += 1
            log_setback(log, error, "Cannot send to %s", where)


def _wrapper(source: Address | None, text: str) -> Encapsulator:
    group = Address.parse(text)
    return Encapsulator(
        source if source and (":" in source.host) == (":" in group.host) else default_source(group), group
    )
