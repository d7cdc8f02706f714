"""Sending media on MB2-U (7.2), toward a port that changes with every restoration."""

import errno
import logging
import math
from collections import Counter, deque
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from OpenSSL import SSL

from mbms_operator.mb2.userplane.channel import BearerChannel
from mbms_operator.mb2.userplane.dtls import LARGEST_PACKET, DtlsError, DtlsSession
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

DTLS_RENEWAL = 10.0
"""An end that has lost an association drops its records without a word, so none is used for longer than this."""
_HELD_DURING_HANDSHAKE = 64
_UNREACHABLE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EACCES, errno.EPERM)
_HANDSHAKE_PATIENCE, _RETRY = 10.0, 2.0


class MediaDestination(NamedTuple):
    address: Address
    dtls: bool
    server_name: str | None
    flow: object
    """Tells a new flow from an old one with the same port, as that needs a new association."""
    alternatives: tuple[Address, ...] = ()
    """Where else the BM-SC takes this bearer's media."""


class DropReason(StrEnum):
    """Why a datagram was not sent."""

    OFF_AIR = "off_air"
    NO_CONNECTION = "no_connection"
    TOO_LARGE = "too_large"
    SEND_FAILED = "send_failed"
    OVERRUN = "overrun"


class MediaSender:
    """Media that has nowhere to go is dropped: late speech is of no use."""

    def __init__(self, context: SSL.Context | None, renewal: float = DTLS_RENEWAL, *, is_quiet: bool = False) -> None:
        """A quiet one is one of many, and logs only trouble."""
        self._news = logging.DEBUG if is_quiet else logging.INFO
        self.sent = self.dropped = 0
        self.drops: Counter[DropReason] = Counter()
        self._context = context
        self._renewal = renewal
        self._target: MediaDestination | None = None
        self._addresses: deque[Address] = deque()
        """The one to try next is first."""
        self._channel: BearerChannel | None = None
        self._coming: BearerChannel | None = None
        """In its handshake. Until that is done, any earlier association stays in use."""
        self._renew_at, self._stay_until = math.inf, -math.inf
        self._held: deque[bytes] = deque(maxlen=_HELD_DURING_HANDSHAKE)
        self._timers = DeadlineTimers()

    @property
    def obstacle(self) -> DropReason | None:
        """What keeps a packet from leaving now."""
        return None if self._channel else DropReason.NO_CONNECTION if self._target else DropReason.OFF_AIR

    def drop(self, cause: DropReason, count: int = 1) -> None:
        self.dropped += count
        self.drops[cause] += count

    def aim(self, target: MediaDestination | None) -> None:
        if target == self._target:
            return
        self.close()
        self._target = target
        if not target:
            log.warning("The bearer is off air: dropping media")
        elif target.dtls and not self._context:
            log.error("The BM-SC decided on DTLS, so nothing is sent without --tls-dir")
        else:
            self._addresses = deque([target.address, *target.alternatives])
            self._connect()

    def send(self, packet: bytes) -> None:
        channel = self._channel
        if not channel and not self._coming:
            self.drop(DropReason.NO_CONNECTION if self._target else DropReason.OFF_AIR)
        elif self._target and self._target.dtls and len(packet) > LARGEST_PACKET:
            self.drop(DropReason.TOO_LARGE)
        elif not channel:
            self.drop(DropReason.NO_CONNECTION, len(self._held) == _HELD_DURING_HANDSHAKE)
            self._held.append(packet)
        else:
            try:
                channel.send(packet)
                self.sent += 1
            except (OSError, DtlsError) as error:
                self.drop(DropReason.SEND_FAILED)
                self._troubled(channel, error)
            if channel.session and clock.now() >= self._renew_at:
                self._connect()

    def close(self) -> None:
        for channel in filter(None, (self._channel, self._coming)):
            channel.close()
        self._channel = self._coming = None
        self._timers.cancel("retry")
        self._drop_held()

    def _connect(self) -> None:
        target, self._renew_at = self._target, math.inf
        self._timers.cancel("retry")
        assert target
        for _ in range(len(self._addresses)):
            address = self._addresses[0]
            session = (
                DtlsSession(self._context, peer_name=target.server_name) if target.dtls and self._context else None
            )
            try:
                channel = self._coming = BearerChannel(address, session, self._use, self._troubled)
            except OSError as error:
                log_setback(log, error, "Cannot send to %s", address)
                self._addresses.rotate(-1)
                continue
            if not self._channel or self._channel.address != address:
                log.log(self._news, "Sending to %s%s", address, " with DTLS" if session else "")
            if channel.is_ready:
                self._use(channel)
            else:
                late = partial(self._troubled, channel, DtlsError("no DTLS handshake in time"))
                self._timers.set("retry", clock.now() + _HANDSHAKE_PATIENCE / len(self._addresses), late)
            return
        self._drop_held()
        self._try_again_later()

    def _use(self, channel: BearerChannel) -> None:
        earlier, self._channel, self._coming = self._channel, channel, None
        self._timers.cancel("retry")
        if earlier:
            earlier.close()
        if channel.session:
            self._renew_at = clock.now() + self._renewal
            if earlier:
                what = "Renewed the DTLS association with %s, in case its end had lost the last"
                log.log(self._news, what, channel.address)
        for _ in range(len(self._held)):
            self.send(self._held.popleft())

    def _troubled(self, channel: BearerChannel, error: OSError | DtlsError) -> None:
        what = (
            "Cannot renew the DTLS association with %s"
            if self._channel and channel is self._coming
            else "Cannot send to %s"
        )
        log_setback(log, error, what, channel.address)
        is_unreachable = isinstance(error, OSError) and error.errno in _UNREACHABLE
        is_latest = channel is (self._coming or self._channel)
        may_switch = is_latest and len(self._addresses) > 1 and clock.now() >= self._stay_until
        # Status, not ICMP, says whether the bearer is there. But another address, or association, may do better.
        if isinstance(error, DtlsError) or (is_unreachable and may_switch and channel is self._coming):
            self._give_up(channel)
        elif is_unreachable and channel.session and not self._coming:
            self._renew_at = min(self._renew_at, channel.opened_at + _RETRY)
        if may_switch and (is_unreachable or isinstance(error, DtlsError)):
            self._stay_until = clock.now() + _RETRY
            self._addresses.rotate(-1)
            self._connect()
        elif not self._channel and not self._coming:
            self._drop_held()

    def _give_up(self, channel: BearerChannel) -> None:
        channel.close()
        if channel is self._coming:
            self._coming = None
        else:
            self._channel = None
        if not self._coming:
            self._try_again_later()

    def _try_again_later(self) -> None:
        self._renew_at = math.inf
        self._timers.set("retry", clock.now() + _RETRY, self._connect)

    def _drop_held(self) -> None:
        self.drop(DropReason.NO_CONNECTION, len(self._held))
        self._held.clear()
