"""Sending media on MB2-U (7.2), toward a port that changes with every restoration."""

import asyncio
import logging
import socket
from collections import Counter, deque
from enum import StrEnum
from typing import NamedTuple

from OpenSSL import SSL

from mbms_operator.mb2.dtls import LARGEST_PACKET, DtlsError, DtlsSession
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import Deadlines
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

_HELD_DURING_HANDSHAKE = 64
_HANDSHAKE_PATIENCE, _RETRY = 10.0, 2.0


class Target(NamedTuple):
    address: Address
    dtls: bool
    server_name: str | None
    flow: object
    """Tells a new flow from an old one with the same port, as that needs a new association."""


class Drop(StrEnum):
    """Why a datagram was not sent."""

    OFF_AIR = "off_air"
    NO_CONNECTION = "no_connection"
    TOO_LARGE = "too_large"
    SEND_FAILED = "send_failed"
    OVERRUN = "overrun"


class Sender:
    """Media that has nowhere to go is dropped: late speech is of no use."""

    def __init__(self, context: SSL.Context | None) -> None:
        self.sent = self.dropped = 0
        self.drops: Counter[Drop] = Counter()
        self._context = context
        self._target: Target | None = None
        self._socket: socket.socket | None = None
        self._session: DtlsSession | None = None
        self._held: deque[bytes] = deque(maxlen=_HELD_DURING_HANDSHAKE)
        self._timers = Deadlines()

    @property
    def obstacle(self) -> Drop | None:
        """What keeps a packet from leaving now."""
        if not self._target:
            return Drop.OFF_AIR
        return None if self._socket and (not self._session or self._session.established) else Drop.NO_CONNECTION

    def drop(self, cause: Drop, count: int = 1) -> None:
        self.dropped += count
        self.drops[cause] += count

    def aim(self, target: Target | None) -> None:
        if target != self._target:
            self._target = target
            self._connect()
            if not target:
                log.warning("The bearer is off air: dropping media")

    def send(self, packet: bytes) -> None:
        session = self._session
        if not self._socket:
            self.drop(Drop.NO_CONNECTION if self._target else Drop.OFF_AIR)
        elif session and len(packet) > LARGEST_PACKET:
            self.drop(Drop.TOO_LARGE)
        elif not session:
            self._count(self._transmit(packet))
        elif not session.established:
            self.drop(Drop.NO_CONNECTION, len(self._held) == _HELD_DURING_HANDSHAKE)
            self._held.append(packet)
        else:
            try:
                session.send(packet)
                self._count(self._flush(session))
            except DtlsError as error:
                self.drop(Drop.SEND_FAILED)
                self._fail(str(error))

    def close(self) -> None:
        if self._session and self._session.established:
            self._session.close()
            self._flush(self._session)
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self.drop(Drop.NO_CONNECTION, len(self._held))
        self._held.clear()
        self._socket = self._session = None
        for timer in ("retransmit", "retry"):
            self._timers.cancel(timer)

    def _connect(self) -> None:
        self.close()
        if not (target := self._target):
            return
        if target.dtls and not self._context:
            log.error("The BM-SC decided on DTLS, so nothing is sent without --tls-dir")
            return
        try:
            self._socket = socket.socket(
                socket.AF_INET6 if ":" in target.address.host else socket.AF_INET, socket.SOCK_DGRAM
            )
            self._socket.setblocking(False)
            self._socket.connect(target.address)
        except (OSError, OverflowError) as error:
            self._fail(str(error))
            return
        asyncio.get_running_loop().add_reader(self._socket, self._receive)
        log.info("Sending to %s%s", target.address, " with DTLS" if target.dtls else "")
        if target.dtls and self._context:
            self._session = DtlsSession(self._context, peer_name=target.server_name)
            self._timers.set(
                "retry", clock.now() + _HANDSHAKE_PATIENCE, lambda: self._fail("no DTLS handshake in time")
            )
            self._advance(self._session)

    def _receive(self) -> None:
        assert self._socket
        try:
            datagram = self._socket.recv(65535)
        except OSError:  # An ICMP error. Status, not ICMP, says whether the bearer is there.
            return
        if session := self._session:
            try:
                session.receive(datagram)
            except DtlsError as error:
                self._flush(session)
                self._fail(str(error))
            else:
                self._advance(session)

    def _retransmit(self) -> None:
        if session := self._session:
            try:
                session.retransmit()
            except DtlsError as error:
                self._fail(str(error))
            else:
                self._advance(session)

    def _advance(self, session: DtlsSession) -> None:
        self._flush(session)
        if (timeout := session.timeout()) is not None:
            self._timers.set("retransmit", clock.now() + timeout, self._retransmit)
        if session.established:
            self._timers.cancel("retry")
            while self._held:
                self.send(self._held.popleft())

    def _flush(self, session: DtlsSession) -> bool:
        results = [self._transmit(record) for record in session.outgoing()]
        return all(results)

    def _transmit(self, datagram: bytes) -> bool:
        assert self._socket
        try:
            self._socket.send(datagram)
        except OSError as error:
            log_setback(log, error, "Cannot send to %s", self._target and self._target.address)
            return False
        return True

    def _count(self, was_sent: bool) -> None:
        if was_sent:
            self.sent += 1
        else:
            self.drop(Drop.SEND_FAILED)

    def _fail(self, reason: str) -> None:
        log.error("Cannot send to %s: %s", self._target and self._target.address, reason)
        self._session = None
        self.close()
        self._timers.set("retry", clock.now() + _RETRY, self._connect)
