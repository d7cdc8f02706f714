"""This module forwards each datagram from a local UDP port to every bearer that has a stream on that port.

The `send` sidecar tells the forwarder which bearers are on air. One process may carry thousands of streams, so all
ports sit in a selector of their own, and one callback of the event loop reads them in batches. Whatever can be
decided in advance is stored in a list of outputs for each port.
"""

import asyncio
import errno
import logging
import struct
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mbms_operator.mb2.userplane.limits import DEFAULT_MTU, TALLY_SECONDS, LimitMeter, MeteredStream
from mbms_operator.mb2.userplane.packets import CACHED_LENGTHS, Encapsulator, source_for
from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination
from mbms_operator.mb2.userplane.sender_pool import SenderPool, address_in_use
from mbms_operator.mb2.userplane.stream_ports import RECEIVE_SIZE, Output, StreamPorts
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.logs import about, log_setback

log = logging.getLogger(__name__)

NO_PORT = -1
"""A stream with this port has no socket, and gets its datagrams from `StreamForwarder.inject`."""

# One port may deliver a batch of this many datagrams before the other ports get their turn.
_MAX_BATCH = 64
_MIN_BATCH = 16
_DATAGRAMS_PER_CALLBACK = 2048
"""Batches shrink so that the event loop gets its turn after about this many datagrams."""

_SPARE_ENCAPSULATORS = 4096
"""Beyond two for each port, this many encapsulators may be kept for groups whose bearers are off air."""
_GROUPS_WITH_FULL_CACHE = 1024
"""Further groups cache the headers for one length only. All full caches of 32,000 groups would take 100 MiB."""
_PATH_CHECK_SECONDS = 10.0
"""The kernel is asked this often for the MTUs, because ICMP can lower them."""
_LARGEST_INNER_HEADERS = 48


class ForwardedBearer(NamedTuple):
    """This describes a bearer that is on air: where its media goes, and which streams it carries."""

    target: MediaDestination
    streams: tuple[tuple[str, str], ...]
    """Each stream is a local port and a multicast group, both as text that has not been checked."""
    max_bitrate: int | None = None


class StreamForwarder:
    """Listen on the ports of streams, and send each datagram on every bearer that names its port.

    A datagram that no bearer can carry is dropped and counted, because late speech is of no use.
    """

    def __init__(self, host: str, source: Address | None, outlets: SenderPool, mtu: int = DEFAULT_MTU) -> None:
        """Prepare to listen on `host`. `source` is the inner source address for the groups of its IP version."""
        self.limits = LimitMeter(mtu, outlets.about)
        self._source = source
        self._pool = outlets
        self._ports = StreamPorts(host)
        self._outputs: dict[int, list[Output]] = {}
        self._injected_sizes: list[int] = []
        self._wanted_bearers: Mapping[str, ForwardedBearer] = {}
        self._most_sender_sockets = 0
        self._encapsulators: dict[str, Encapsulator] = {}
        self._fitting_payload = RECEIVE_SIZE
        """A payload of up to this many bytes is fragmented on no bearer."""
        self._timers = DeadlineTimers()
        asyncio.get_running_loop().add_reader(self._ports.selector.fileno(), self._read)
        self._tally()

    @property
    def unbound(self) -> set[int]:
        """Return the ports of streams on which the forwarder cannot listen."""
        return self._ports.taken | self._ports.beyond_limit

    @property
    def sent(self) -> int:
        """Return how many packets have been sent, on all bearers together."""
        return self._pool.sent + sum(sender.sent for sender in self._pool.senders.values())

    @property
    def drops(self) -> Counter[DropReason]:
        """Return how many datagrams have been lost for each reason, including those that the kernel dropped."""
        drops = self._pool.drops + Counter({DropReason.OVERRUN: self._ports.count_overruns()})
        for sender in self._pool.senders.values():
            drops.update(sender.drops)
        return +drops

    @property
    def obstacle(self) -> DropReason | None:
        """Return why no stream can go out, or None if at least one can."""
        obstacle = DropReason.OFF_AIR
        for number, outputs in self._outputs.items():
            if number == NO_PORT or number in self._ports.open:
                if any(address_in_use(destination) for _, _, destination, _ in outputs):
                    return None
                obstacle = DropReason.NO_CONNECTION
        return obstacle

    def bind(self, port: int, largest_payload: int) -> Address:
        """Listen on `port` at once, and return the bound address. Port 0 takes any free port.

        Unlike `connect`, this raises OSError if the port is taken. The port stays open for as long as each later call
        of `connect` names it. `largest_payload` is that of the stream's `Encapsulator`.
        """
        return self._ports.bind(port, largest_payload)

    def connect(self, bearers: Mapping[str, ForwardedBearer], ports: Iterable[int]) -> None:
        """Forward to exactly these bearers, which are given by name. Every other bearer is off air.

        The forwarder listens on `ports` even while none of their bearers is on air. A port that is taken goes into
        `unbound`, and stops no other port.
        """
        self._wanted_bearers = {name: bearer for name, bearer in bearers.items() if bearer.streams}
        # The highest need counts, so that a restoration does not open and close ports at the limit on open files.
        needed = self._pool.sockets_needed(bearer.target for bearer in self._wanted_bearers.values())
        self._most_sender_sockets = max(self._most_sender_sockets, needed)
        on_air = {int(port) for bearer in bearers.values() for port, _ in bearer.streams if port.isdecimal()}
        self._open(self._ports.select(on_air.union(ports), self._most_sender_sockets))
        self._rebuild_outputs()
        self._measure_paths()

    def try_taken_ports(self) -> None:
        """Try again to bind the ports that other sockets had."""
        if self._open(self._ports.taken):
            self._rebuild_outputs()

    def inject(self, datagram: bytes) -> None:
        """Forward a datagram that this process made, on every stream whose port is `NO_PORT`."""
        outputs = self._outputs.get(NO_PORT, ())
        if not outputs:
            self._pool.drops[DropReason.OFF_AIR] += 1
        self._injected_sizes.append(len(datagram))
        for wrap, send, destination, stream in outputs:
            try:
                send(wrap(datagram), destination)
                self._pool.sent += 1
                self.limits.check_size(stream, len(datagram))
            except (OSError, OverflowError, struct.error) as error:
                self._count_failure(error, destination)

    def close(self) -> None:
        """Close every port, and the sender pool too."""
        self._timers.close()
        self._outputs = {}
        asyncio.get_running_loop().remove_reader(self._ports.selector.fileno())
        self._ports.close()
        self._pool.close()

    def _open(self, numbers: set[int]) -> bool:
        """Open ports, and return whether the outputs must be made anew.

        The kernel may have given one of these ports to a socket from which we send, and that socket must make way.
        """
        has_vacated = bool(numbers) and self._pool.vacate(numbers)
        has_opened = self._ports.try_to_open(numbers)
        return has_vacated or has_opened

    def _rebuild_outputs(self) -> None:
        """Point the pool at the bearers, and give each port the outputs of its well-formed streams."""
        bearers = self._wanted_bearers
        self._forget_unused_encapsulators()
        self._outputs = {}
        for name, (send, destination) in self._pool.aim({name: each.target for name, each in bearers.items()}).items():
            bearer = bearers[name]
            by_header_size: dict[int, MeteredStream] = {}
            for port, group in bearer.streams:
                try:
                    number = int(port)
                    encapsulator = self._encapsulators.get(group) or self._new_encapsulator(group)
                except ValueError as error:
                    log_setback(log, error, "Leaving out a stream of %s", name, extra=self._pool.about(name))
                    continue
                size = encapsulator.header_size
                if size not in by_header_size:
                    by_header_size[size] = MeteredStream(
                        name, bearer.max_bitrate, bearer.target.dtls, destination, size
                    )
                self._outputs.setdefault(number, []).append(
                    (encapsulator.wrap, send, destination, by_header_size[size])
                )
        for number, stream_port in self._ports.open.items():
            stream_port.outputs = self._outputs.get(number, ())

    def _forget_unused_encapsulators(self) -> None:
        if len(self._encapsulators) > 2 * len(self._ports.open) + _SPARE_ENCAPSULATORS:
            in_use = {group for bearer in self._wanted_bearers.values() for _, group in bearer.streams}
            self._encapsulators = {group: self._encapsulators[group] for group in in_use & self._encapsulators.keys()}

    def _new_encapsulator(self, group_text: str) -> Encapsulator:
        group = Address.parse(group_text)
        cached_lengths = CACHED_LENGTHS if len(self._encapsulators) < _GROUPS_WITH_FULL_CACHE else 1
        encapsulator = Encapsulator(source_for(group, self._source), group, cached_lengths)
        self._encapsulators[group_text] = encapsulator
        return encapsulator

    def _measure_paths(self) -> None:
        fitting_packet = self.limits.measure_paths(bearer.target for bearer in self._wanted_bearers.values())
        self._fitting_payload = fitting_packet - _LARGEST_INNER_HEADERS
        self._timers.set("paths", clock.now() + _PATH_CHECK_SECONDS, self._measure_paths)

    def _tally(self) -> None:
        """Give the meter what each stream has carried since the last time."""
        self._timers.set("tally", clock.now() + TALLY_SECONDS, self._tally)
        self._ports.count_overruns()
        self._ports.end_past_overloads()
        traffic = []
        if sizes := self._injected_sizes:
            traffic = [(stream, len(sizes), sum(sizes)) for *_, stream in self._outputs.get(NO_PORT, ())]
        for port in self._ports.busy:
            if port.datagrams:
                traffic += [(stream, port.datagrams, port.octets) for *_, stream in port.outputs]
            port.datagrams = 0
            port.octets = 0
        self._injected_sizes = []
        self._ports.busy.clear()
        self.limits.tally(traffic)

    def _read(self) -> None:
        """Forward a batch of datagrams from each port that has some.

        Each line in the loops costs a share of the packet rate, so they call no helper for a datagram that is sent.
        """
        began = clock.now()
        backlogged = []
        sent = 0
        fitting_payload = self._fitting_payload
        mark_busy = self._ports.busy.add
        ready = self._ports.selector.select(0)
        batch_size = _MAX_BATCH
        if len(ready) * _MAX_BATCH > _DATAGRAMS_PER_CALLBACK:
            batch_size = max(_DATAGRAMS_PER_CALLBACK // len(ready), _MIN_BATCH)
        reads = range(batch_size)
        for key, _ in ready:
            port = key.data
            receive = port.sock.recv
            batch = []
            try:
                for _ in reads:
                    batch.append(receive(RECEIVE_SIZE))
                backlogged.append(port)
            except OSError:
                pass
            octets = sum(map(len, batch))
            port.datagrams += len(batch)
            port.octets += octets
            mark_busy(port)
            may_fragment = octets > fitting_payload and max(map(len, batch), default=0) > fitting_payload
            if not port.outputs:
                self._count_unwanted(batch, port.largest_payload)
            for wrap, send, destination, stream in port.outputs:
                sent += len(batch)
                for datagram in batch:
                    try:
                        send(wrap(datagram), destination)
                        if may_fragment:
                            self.limits.check_size(stream, len(datagram))
                    except (OSError, OverflowError, struct.error) as error:
                        sent -= 1
                        self._count_failure(error, destination)
        self._pool.sent += sent
        self._ports.note_read(began, backlogged)

    def _count_unwanted(self, batch: list[bytes], largest_payload: int) -> None:
        for datagram in batch:
            self._pool.drops[DropReason.TOO_LARGE if len(datagram) > largest_payload else DropReason.OFF_AIR] += 1

    def _count_failure(self, error: Exception, destination: object) -> None:
        # A struct.error means that the length does not fit into the inner headers.
        if isinstance(error, struct.error) or getattr(error, "errno", None) == errno.EMSGSIZE:
            self._pool.drops[DropReason.TOO_LARGE] += 1
        else:
            self._pool.drops[DropReason.SEND_FAILED] += 1
            peer = Address(*destination) if isinstance(destination, tuple) else destination
            log_setback(log, error, "Cannot send to %s", peer, extra=about(peer=str(peer)))
