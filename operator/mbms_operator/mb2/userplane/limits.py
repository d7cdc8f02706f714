"""This module counts and logs the packets that exceed the path's MTU or their bearer's maximum bitrate.

Such packets are still sent, because only the network knows what it tolerates. But the lab carries them and a carrier
may not, so the sender must hear of them. `StreamForwarder` reports totals twice a second, which costs a packet nothing.
"""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import NamedTuple

from mbms_operator.mb2.userplane.dtls import LARGEST_PACKET, RECORD_OVERHEAD
from mbms_operator.mb2.userplane.packets import LARGEST_DATAGRAM, headers_to
from mbms_operator.mb2.userplane.sender import MediaDestination
from mbms_operator.mb2.userplane.sender_pool import address_in_use
from mbms_operator.support import clock
from mbms_operator.support.logs import LogExtra
from mbms_operator.support.udp import path_mtu

log = logging.getLogger(__name__)

DEFAULT_MTU = 1500
"""The kernel knows only the first link of a path, and the links to a carrier seldom have more than this."""
TALLY_SECONDS = 0.5
_TALLIES_IN_AVERAGE = 4
_PAUSE_AFTER_WARNING = 60.0
"""Each limit is logged for each bearer at most once in this many seconds."""


class Limit(StrEnum):
    """The values are the `limit` label of `mbms_send_over_limit_total`."""

    MTU = "mtu"
    BITRATE = "bitrate"


class MeteredStream(NamedTuple):
    """This is what the meter needs to know of a stream on one bearer."""

    bearer: str
    max_bitrate: int | None
    is_dtls: bool
    destination: object
    """This is the destination of the bearer's outlet."""
    header_size: int
    """The inner IP and UDP headers have this many bytes."""


class _Tally(NamedTuple):
    """This is what each bearer has carried, in octets of inner packets, from one call of `tally` to the next."""

    began: float
    octets: Counter[str]


class LimitMeter:
    """Count the packets over each limit, and warn of them with the bearer's name."""

    def __init__(self, mtu: int, about: Callable[[str], LogExtra]) -> None:
        """`mtu` applies unless the kernel knows a smaller one. `about` gives the log fields for a bearer's name."""
        self.counts: Counter[Limit] = Counter()
        self._assumed_mtu = mtu
        self._about = about
        self._mtus: dict[str, int] = {}
        """The key is an address of the BM-SC."""
        self._tallies: deque[_Tally] = deque(maxlen=_TALLIES_IN_AVERAGE)
        self._tallied_at = clock.now()
        self._quiet_until: dict[tuple[str, Limit], float] = {}

    def measure_paths(self, targets: Iterable[MediaDestination]) -> int:
        """Ask the kernel for each path's MTU, and return the size up to which an inner packet fits all of them."""
        paths = {
            (address.host, target.dtls) for target in targets for address in (target.address, *target.alternatives)
        }
        hosts = {host for host, _ in paths}
        self._mtus = {host: min(path_mtu(host) or self._assumed_mtu, self._assumed_mtu) for host in hosts}
        return min((self._largest_packet(host, is_dtls) for host, is_dtls in paths), default=LARGEST_DATAGRAM)

    def check_size(self, stream: MeteredStream, payload_size: int) -> None:
        """Count a payload that was sent in fragments."""
        address = address_in_use(stream.destination)
        size = payload_size + stream.header_size
        if not address or size > (LARGEST_PACKET if stream.is_dtls else LARGEST_DATAGRAM):
            return  # The packet was dropped, and has been counted as that.
        host = address[0]
        largest = self._largest_packet(host, stream.is_dtls)
        if size > largest:
            self.counts[Limit.MTU] += 1
            message = "MbmsBearer %s: a payload of %d octets is sent in fragments. With an MTU of %d, at most %d fit"
            self._warn(stream, Limit.MTU, message, payload_size, self._mtu(host), largest - stream.header_size)

    def tally(self, traffic: Iterable[tuple[MeteredStream, int, int]]) -> None:
        """Take each stream's datagrams and payload octets since the last call, and count those over the bitrate."""
        now = clock.now()
        octets: Counter[str] = Counter()
        packets: Counter[str] = Counter()
        streams = {}
        for stream, datagrams, payload_octets in traffic:
            if stream.max_bitrate and address_in_use(stream.destination):
                octets[stream.bearer] += payload_octets + datagrams * stream.header_size
                packets[stream.bearer] += datagrams
                streams[stream.bearer] = stream
        self._tallies.append(_Tally(self._tallied_at, octets))
        self._tallied_at = now
        seconds = max(now - self._tallies[0].began, _TALLIES_IN_AVERAGE * TALLY_SECONDS)
        for name, stream in streams.items():
            bits = 8 * sum(tally.octets.get(name, 0) for tally in self._tallies)
            # A sender that keeps exactly to the limit can have one packet more in the window than the average.
            one_packet = 8 * octets[name] / packets[name]
            if bits - one_packet > seconds * (stream.max_bitrate or math.inf):
                self.counts[Limit.BITRATE] += packets[name]
                message = "MbmsBearer %s: %d bit/s are sent, counting the IP headers, but its maxBitrate is %d"
                self._warn(stream, Limit.BITRATE, message, round(bits / seconds), stream.max_bitrate)
        self._quiet_until = {key: until for key, until in self._quiet_until.items() if until > now}

    def _mtu(self, host: str) -> int:
        return self._mtus.get(host, self._assumed_mtu)

    def _largest_packet(self, host: str, is_dtls: bool) -> int:
        return self._mtu(host) - headers_to(host) - (RECORD_OVERHEAD if is_dtls else 0)

    def _warn(self, stream: MeteredStream, limit: Limit, message: str, *figures: object) -> None:
        if (stream.bearer, limit) not in self._quiet_until:
            self._quiet_until[stream.bearer, limit] = clock.now() + _PAUSE_AFTER_WARNING
            log.warning(message, stream.bearer, *figures, extra=self._about(stream.bearer))
