"""One way to a bearer's MB2-U port: a socket, and on it a DTLS association if the bearer is secured."""

import asyncio
import errno
import ipaddress
import socket
from collections.abc import Callable

from mbms_operator.mb2.userplane.dtls import DtlsError, DtlsSession
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import DeadlineTimers


class BearerChannel:
    def __init__(
        self,
        address: Address,
        session: DtlsSession | None,
        on_ready: Callable[["BearerChannel"], None],
        on_error: Callable[["BearerChannel", OSError | DtlsError], None],
    ) -> None:
        """Raises OSError if this host has no way to that address. An OSError later on is most likely from ICMP."""
        self.address = address
        self.session = session
        self.opened_at = clock.now()
        self._on_ready = on_ready
        self._on_error = on_error
        self._timers = DeadlineTimers()
        self._socket = _connected_socket(address)
        asyncio.get_running_loop().add_reader(self._socket, self._receive)
        self._timers.soon(lambda: self._advance(lambda _: None))

    @property
    def is_ready(self) -> bool:
        return not self.session or self.session.established

    def send(self, packet: bytes) -> None:
        """Raises OSError or DtlsError."""
        if self.session:
            self.session.send(packet)
            self._flush()
        else:
            self._socket.send(packet)

    def close(self) -> None:
        try:
            if self.session and self.session.established:
                self.session.close()
            self._flush()
        except OSError:
            pass
        self._timers.close()
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _receive(self) -> None:
        try:
            datagram = self._socket.recv(65535)
        except BlockingIOError:
            return
        except OSError as error:
            self._on_error(self, error)
        else:
            self._advance(lambda session: session.receive(datagram))

    def _advance(self, step: Callable[[DtlsSession], object]) -> None:
        if not (session := self.session):
            return
        was_ready = session.established
        try:
            step(session)
            if (timeout := session.timeout()) is not None:
                self._timers.set("retransmit", clock.now() + timeout, lambda: self._advance(DtlsSession.retransmit))
            self._flush()
        except (DtlsError, OSError) as error:
            self._on_error(self, error)
            return
        if session.established and not was_ready:
            self._on_ready(self)

    def _flush(self) -> None:
        for record in self.session.outgoing() if self.session else ():
            self._socket.send(record)


def _connected_socket(address: Address) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.connect(address)
        # A pod without IPv6 may still have a link-local address and a default route.
        ours, theirs = (ipaddress.ip_address(end[0]) for end in (sock.getsockname(), sock.getpeername()))
        if ours.version == 6 and ours.is_link_local and not theirs.is_link_local:
            raise OSError(errno.ENETUNREACH, "this host has only a link-local IPv6 address")
    except (OSError, OverflowError) as error:
        sock.close()
        raise OSError(str(error)) from None
    return sock
