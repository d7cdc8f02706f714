"""This module passes the payloads that `listen --to` receives on to a UDP port, and counts what becomes of them."""

import errno
import socket
from collections.abc import Callable

from mbms_operator.core_network.radio.handset import ReceivedDatagram
from mbms_operator.support.address import Address

_SEND_TIMEOUT = 1.0


class PayloadHandover:
    """Send the payloads of `group`, or of all groups if that is None, to `target`. `report` gets each new failure."""

    def __init__(self, target: Address, group: Address | None, report: Callable[[str], None]) -> None:
        """Raise OSError if there is no way to the target."""
        self.target = target
        self.handed_over = 0
        """This leaves out the payloads that the target's host has refused, as far as ICMP has told."""
        self.failed = 0
        self._group = group
        self._report = report
        self._reported_causes: set[str] = set()
        try:
            self._socket = _connected_socket(target)
        except (OSError, UnicodeError) as error:
            raise OSError(f"--to: cannot send to {target}: {error}") from None

    def send(self, datagram: ReceivedDatagram) -> None:
        if self._group not in (None, datagram.group):
            return
        self._note_refusal()
        try:
            self._socket.send(datagram.payload)
        except OSError as error:
            self._fail(error.strerror or str(error))
        else:
            self.handed_over += 1

    def close(self) -> None:
        self._note_refusal()
        self._socket.close()

    def _note_refusal(self) -> None:
        """Take up an ICMP error for an earlier payload. The next `send` would fail with it, and lose a payload."""
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self.handed_over = max(self.handed_over - 1, 0)
            self._fail("nothing listens there" if code == errno.ECONNREFUSED else errno.errorcode.get(code, str(code)))

    def _fail(self, cause: str) -> None:
        self.failed += 1
        if cause not in self._reported_causes:
            self._reported_causes.add(cause)
            self._report(f"Cannot hand a payload over to {self.target}: {cause}")


def _connected_socket(target: Address) -> socket.socket:
    (family, kind, _, _, address), *_ = socket.getaddrinfo(
        target.host or "127.0.0.1", target.port, type=socket.SOCK_DGRAM
    )
    sock = socket.socket(family, kind)
    try:
        sock.settimeout(_SEND_TIMEOUT)
        sock.connect(address)
    except OSError:
        sock.close()
        raise
    return sock
