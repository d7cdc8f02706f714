"""Sending media on MB2-U (7.2), toward a port that changes with every restoration."""

import asyncio
import logging
import socket
from collections import deque
from typing import NamedTuple

from OpenSSL import SSL

from mbms_operator.mb2.dtls import LARGEST_PACKET, DtlsError, DtlsSession
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import Deadlines

log = logging.getLogger(__name__)

_HELD_DURING_HANDSHAKE = 64
_HANDSHAKE_PATIENCE, _RETRY = 10.0, 2.0


class Target(NamedTuple):
    address: Address
    dtls: bool
    server_name: str | None
    flow: object
    """Tells a new flow from an old one with the same port, as that needs a new association."""


class Sender:
    """Media that has nowhere to go is dropped: late speech is of no use."""

    def __init__(self, context: SSL.Context | None) -> None:
        self.sent = self.dropped = 0
        self._context = context
        self._target: Target | None = None
        self._socket: socket.socket | None = None
        self._session: DtlsSession | None = None
        self._held: deque[bytes] = deque(maxlen=_HELD_DURING_HANDSHAKE)
        self._timers = Deadlines()

    def aim(self, target: Target | None) -> None:
        if target != self._target:
            self._target = target
            self._connect()
            if not target:
                log.warning("The bearer is off air: dropping media")

    def send(self, packet: bytes) -> None:
        session = self._session
        if not self._socket or (session and len(packet) > LARGEST_PACKET):
            self.dropped += 1
        elif not session:
            self._count(self._transmit(packet))
        elif not session.established:
            self.dropped += len(self._held) == _HELD_DURING_HANDSHAKE
            self._held.append(packet)
        else:
            try:
                session.send(packet)
                self._count(self._flush(session))
            except DtlsError as error:
                self._fail(str(error))

    def close(self) -> None:
        if self._session and self._session.established:
            self._session.close()
            self._flush(self._session)
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self.dropped += len(self._held)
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
        except OSError:
            return False
        return True

    def _count(self, was_sent: bool) -> None:
        self.sent += was_sent
        self.dropped += not was_sent

    def _fail(self, reason: str) -> None:
        log.error("Cannot send to %s: %s", self._target and self._target.address, reason)
        self._session = None
        self.close()
        self._timers.set("retry", clock.now() + _RETRY, self._connect)
