"""This module sends one bearer's packets to the BM-SC on MB2-U (TS 29.468 clause 7.2).

The bearer's port changes with every restoration, the BM-SC may offer two addresses, and a DTLS association can be lost
without notice. `MediaSender` hides all three from its caller, which is a `SenderPool` or an application.
"""

import errno
import logging
import math
from collections import Counter, deque
from collections.abc import Container
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from OpenSSL import SSL

from mbms_operator.mb2.userplane.channel import BearerChannel
from mbms_operator.mb2.userplane.dtls import LARGEST_PACKET, DtlsError, DtlsSession
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.logs import LogExtra, about_object, log_setback

log = logging.getLogger(__name__)

DTLS_RENEWAL = 10.0
"""An association is replaced after this many seconds, because a peer that has lost it drops its records silently."""
_HANDSHAKE_TIMEOUT = 10.0
"""A bearer's addresses share this many seconds for their DTLS handshakes."""
_RETRY_DELAY = 2.0
"""After a failure, this many seconds pass before the next attempt, and between two changes of address."""
_MAX_QUEUED = 64
"""This many packets may wait for a handshake. Each further packet displaces the oldest."""
_UNREACHABLE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EACCES, errno.EPERM)


class MediaDestination(NamedTuple):
    """This says where the BM-SC takes a bearer's media, and whether it expects DTLS."""

    address: Address
    dtls: bool
    server_name: str | None
    """The BM-SC's certificate must have this name. With None, the name is not checked."""
    flow: object
    """This value tells a new flow from an old one with the same port, because a new flow needs a new association."""
    alternatives: tuple[Address, ...] = ()
    """The BM-SC also takes this bearer's media at these addresses."""


class DropReason(StrEnum):
    """This says why a datagram was not sent. The values are the `cause` label of `mbms_send_dropped_total`."""

    OFF_AIR = "off_air"
    NO_CONNECTION = "no_connection"
    TOO_LARGE = "too_large"
    SEND_FAILED = "send_failed"
    OVERRUN = "overrun"


class MediaSender:
    """Send one bearer's packets to its current destination, and count what becomes of them.

    A packet that has nowhere to go is dropped, because late speech is of no use. Only during a DTLS handshake do a few
    packets wait.
    """

    def __init__(
        self,
        context: SSL.Context | None,
        renewal: float = DTLS_RENEWAL,
        *,
        is_quiet: bool = False,
        bearer: tuple[str, str] = ("", ""),
        dscp: int = 0,
    ) -> None:
        """Without `context`, nothing is sent to a destination with DTLS. `renewal` is in seconds.

        Set `is_quiet` where the sender is one of many. It then logs routine events only at the debug level.
        Its log lines carry `bearer`, which is a namespace and a name. Its packets carry `dscp`.
        """
        self.sent = 0
        self.dropped = 0
        self.drops: Counter[DropReason] = Counter()
        self._routine_log_level = logging.DEBUG if is_quiet else logging.INFO
        self._bearer = bearer
        self._dscp = dscp
        self.context = context
        """A new context applies from the next association on, so the association in use is not interrupted."""
        self._renewal = renewal
        self._target: MediaDestination | None = None
        self._addresses: deque[Address] = deque()
        """These are the target's addresses, beginning with the address to try next."""
        self._channel: BearerChannel | None = None
        """Packets leave through this channel."""
        self._pending_channel: BearerChannel | None = None
        """This channel is in its handshake. Until that is done, any earlier association stays in use."""
        self._renew_at = math.inf
        self._keep_address_until = -math.inf
        self._queued: deque[bytes] = deque(maxlen=_MAX_QUEUED)
        self._timers = DeadlineTimers()

    @property
    def obstacle(self) -> DropReason | None:
        """Return why a packet would not leave now, or None if it would."""
        if self._channel:
            return None
        return DropReason.NO_CONNECTION if self._target else DropReason.OFF_AIR

    @property
    def address(self) -> Address | None:
        """Return the address to which a packet would go now."""
        return self._channel.address if self._channel else None

    def vacate(self, ports: Container[int]) -> bool:
        """Disconnect if a socket has one of these local ports, and return whether one had. `aim` connects again."""
        if not any(channel and channel.local_port in ports for channel in (self._channel, self._pending_channel)):
            return False
        self.close()
        self._target = None
        return True

    def drop(self, cause: DropReason, count: int = 1) -> None:
        """Count datagrams as dropped."""
        self.dropped += count
        self.drops[cause] += count

    def aim(self, target: MediaDestination | None) -> None:
        """Send all further packets to `target`. None means that the bearer is off air."""
        if target == self._target:
            return
        self.close()
        self._target = target
        if not target:
            log.warning("The bearer is off air: dropping media", extra=self._about())
        elif target.dtls and not self.context:
            log.error("The BM-SC decided on DTLS, so nothing is sent without --tls-dir", extra=self._about())
        else:
            self._addresses = deque([target.address, *target.alternatives])
            self._connect()

    def send(self, packet: bytes) -> None:
        """Send a whole IP packet, queue it during a handshake, or count it as dropped."""
        channel = self._channel
        if channel and not channel.session:  # This is the usual case, so it is kept as short as possible.
            try:
                channel.send_plain(packet)
                self.sent += 1
            except OSError as error:
                self._on_send_error(channel, error)
        elif not channel and not self._pending_channel:
            self.drop(DropReason.NO_CONNECTION if self._target else DropReason.OFF_AIR)
        elif self._target and self._target.dtls and len(packet) > LARGEST_PACKET:
            self.drop(DropReason.TOO_LARGE)
        elif not channel:
            displaced = 1 if len(self._queued) == _MAX_QUEUED else 0
            self.drop(DropReason.NO_CONNECTION, displaced)
            self._queued.append(packet)
        else:
            try:
                channel.send(packet)
                self.sent += 1
            except (OSError, DtlsError) as error:
                self._on_send_error(channel, error)
            # No timer does this, so an association is renewed only while media flows.
            if clock.now() >= self._renew_at:
                self._connect()

    def close(self) -> None:
        """Close the channels, and drop the packets that wait for a handshake."""
        for channel in filter(None, (self._channel, self._pending_channel)):
            channel.close()
        self._channel = None
        self._pending_channel = None
        self._timers.cancel("retry")
        self._drop_queued()

    def _about(self, peer: Address | None = None) -> LogExtra:
        return about_object("MbmsBearer", self._bearer, peer=str(peer) if peer else None)

    def _connect(self) -> None:
        """Open a channel to the first address that this host has a route to. If there is none, try again later."""
        self._renew_at = math.inf
        self._timers.cancel("retry")
        for _ in range(len(self._addresses)):
            address = self._addresses[0]
            session = self._new_session()
            try:
                channel = BearerChannel(address, session, self._on_ready, self._on_error, self._dscp)
            except OSError as error:
                log_setback(log, error, "Cannot send to %s", address, extra=self._about(address))
                self._addresses.rotate(-1)
                continue
            self._on_opened(channel)
            return
        self._drop_queued()
        self._schedule_retry()

    def _new_session(self) -> DtlsSession | None:
        assert self._target
        if self._target.dtls and self.context:
            return DtlsSession(self.context, peer_name=self._target.server_name)
        return None

    def _on_opened(self, channel: BearerChannel) -> None:
        """Use a new channel at once if it needs no handshake, and otherwise give the handshake a deadline."""
        self._pending_channel = channel
        if not self._channel or self._channel.address != channel.address:
            protection = " with DTLS" if channel.session else ""
            log.log(
                self._routine_log_level,
                "Sending to %s%s",
                channel.address,
                protection,
                extra=self._about(channel.address),
            )
        if channel.is_ready:
            self._on_ready(channel)
        else:
            time_out = partial(self._on_error, channel, DtlsError("no DTLS handshake in time"))
            self._timers.set("retry", clock.now() + _HANDSHAKE_TIMEOUT / len(self._addresses), time_out)

    def _on_ready(self, channel: BearerChannel) -> None:
        """Replace the channel in use with the pending channel, and send the packets that waited for it."""
        previous = self._channel
        self._channel = channel
        self._pending_channel = None
        self._timers.cancel("retry")
        if previous:
            previous.close()
        if channel.session:
            self._renew_at = clock.now() + self._renewal
            if previous:
                message = "Renewed the DTLS association with %s, in case its end had lost the last"
                log.log(self._routine_log_level, message, channel.address, extra=self._about(channel.address))
        for _ in range(len(self._queued)):
            self.send(self._queued.popleft())

    def _on_send_error(self, channel: BearerChannel, error: OSError | DtlsError) -> None:
        self.drop(DropReason.SEND_FAILED)
        self._on_error(channel, error)

    def _on_error(self, channel: BearerChannel, error: OSError | DtlsError) -> None:
        """Decide whether to keep a channel that has failed, and whether to try the next address.

        The bearer's status, not ICMP, says whether the bearer exists. So an ICMP error never closes the channel in use,
        but another address or a new association may do better.
        """
        is_pending = channel is self._pending_channel
        is_renewal = is_pending and self._channel is not None
        message = "Cannot renew the DTLS association with %s" if is_renewal else "Cannot send to %s"
        log_setback(log, error, message, channel.address, extra=self._about(channel.address))

        dtls_failed = isinstance(error, DtlsError)
        is_unreachable = isinstance(error, OSError) and error.errno in _UNREACHABLE
        changes_address = (dtls_failed or is_unreachable) and self._may_change_address(channel)
        if dtls_failed or (changes_address and is_pending):
            self._abandon(channel)
        elif is_unreachable:
            self._renew_early(channel)

        if changes_address:
            self._keep_address_until = clock.now() + _RETRY_DELAY
            self._addresses.rotate(-1)
            self._connect()
        elif not self._channel and not self._pending_channel:
            self._drop_queued()

    def _may_change_address(self, failed: BearerChannel) -> bool:
        is_newest = failed is (self._pending_channel or self._channel)
        return is_newest and len(self._addresses) > 1 and clock.now() >= self._keep_address_until

    def _renew_early(self, channel: BearerChannel) -> None:
        """Bring the renewal of the channel's association forward, unless a handshake is already under way."""
        if channel.session and not self._pending_channel:
            self._renew_at = min(self._renew_at, channel.opened_at + _RETRY_DELAY)

    def _abandon(self, channel: BearerChannel) -> None:
        """Close a failed channel, and schedule a new attempt unless a handshake is still under way."""
        channel.close()
        if channel is self._pending_channel:
            self._pending_channel = None
        else:
            self._channel = None
        if not self._pending_channel:
            self._schedule_retry()

    def _schedule_retry(self) -> None:
        self._renew_at = math.inf
        self._timers.set("retry", clock.now() + _RETRY_DELAY, self._connect)

    def _drop_queued(self) -> None:
        self.drop(DropReason.NO_CONNECTION, len(self._queued))
        self._queued.clear()
