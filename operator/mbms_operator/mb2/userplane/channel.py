"""This module connects a socket to a bearer's MB2-U port, and runs DTLS on it if the bearer is secured.

`DtlsSession` does no I/O, so the channel reads, writes and keeps the retransmission timer for it. A channel does not
repair itself. It reports each failure to its `MediaSender`, which decides whether to keep it or to open another.
"""

import asyncio
import errno
import ipaddress
import socket
from collections.abc import Callable

from mbms_operator.mb2.userplane.buffers import BURST_BUFFER
from mbms_operator.mb2.userplane.dtls import DtlsError, DtlsSession
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.udp import open_sender

_RECEIVE_SIZE = 65535
"""No UDP datagram has more bytes than this."""


class BearerChannel:
    """Send packets to one address through a connected UDP socket, with at most one DTLS association."""

    def __init__(
        self,
        address: Address,
        session: DtlsSession | None,
        on_ready: Callable[["BearerChannel"], None],
        on_error: Callable[["BearerChannel", OSError | DtlsError], None],
        dscp: int = 0,
    ) -> None:
        """Open the socket, and begin any handshake. Raise OSError if this host has no route to `address`.

        `on_ready` is called when the handshake is done, and so never without a `session`. An OSError that `on_error`
        gets most likely comes from ICMP.
        """
        self.address = address
        self.session = session
        self.opened_at = clock.now()
        self._on_ready = on_ready
        self._on_error = on_error
        self._timers = DeadlineTimers()
        self._socket = _connected_socket(address, dscp)
        self.local_port: int = self._socket.getsockname()[1]
        self.send_plain: Callable[[bytes], object] = self._socket.send
        """This is the socket's own `send`. On a channel without DTLS, it does what `send` does with one call fewer."""
        asyncio.get_running_loop().add_reader(self._socket, self._receive)
        self._timers.soon(lambda: self._drive_session(lambda _: None))  # This sends the session's first flight.

    @property
    def is_ready(self) -> bool:
        """Return whether packets can be sent, which with DTLS is only after the handshake."""
        return not self.session or self.session.established

    def send(self, packet: bytes) -> None:
        """Send one packet. Raise OSError or DtlsError if that fails."""
        if self.session:
            self.session.send(packet)
            self._flush()
        else:
            self._socket.send(packet)

    def close(self) -> None:
        """Tell the peer that any association ends, if that is possible, and close the socket."""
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
            datagram = self._socket.recv(_RECEIVE_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            self._on_error(self, error)
        else:
            self._drive_session(lambda session: session.receive(datagram))

    def _drive_session(self, step: Callable[[DtlsSession], object]) -> None:
        """Apply `step` to the DTLS session, set its timer, send its records, and report the outcome."""
        session = self.session
        if not session:
            return
        was_ready = session.established
        try:
            step(session)
            timeout = session.timeout()
            if timeout is not None:
                self._timers.set("retransmit", clock.now() + timeout, self._retransmit)
            self._flush()
        except (DtlsError, OSError) as error:
            self._on_error(self, error)
            return
        if session.established and not was_ready:
            self._on_ready(self)

    def _retransmit(self) -> None:
        self._drive_session(DtlsSession.retransmit)

    def _flush(self) -> None:
        if self.session:
            for record in self.session.outgoing():
                self._socket.send(record)


def _connected_socket(address: Address, dscp: int) -> socket.socket:
    """Return a non-blocking UDP socket that is connected to `address`. Raise OSError if there is no usable route."""
    sock = open_sender(socket.AF_INET6 if ":" in address.host else socket.AF_INET, BURST_BUFFER, dscp)
    try:
        sock.connect(address)
        local = ipaddress.ip_address(sock.getsockname()[0])
        remote = ipaddress.ip_address(sock.getpeername()[0])
        # A pod without IPv6 may still have a link-local address and a default route.
        if local.version == 6 and local.is_link_local and not remote.is_link_local:
            raise OSError(errno.ENETUNREACH, "this host has only a link-local IPv6 address")
    except (OSError, OverflowError) as error:
        sock.close()
        raise OSError(str(error)) from None
    return sock
