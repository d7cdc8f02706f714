"""The ways out for many bearers. Plain ones share a socket, so that a new port costs nothing to take up."""

import logging
import socket
from collections import Counter
from collections.abc import Callable, Mapping

from OpenSSL import SSL

from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination, MediaSender
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

_BUFFER = 4 << 20

Outlet = tuple[Callable[..., object], object]
"""A function that takes a packet, and its second argument. Whoever calls it adds one to `sent`, unless it raises."""


class SenderPool:
    def __init__(self, context: SSL.Context | None, renewal: float) -> None:
        self.drops: Counter[DropReason] = Counter()
        self.sent = 0
        """Those of senders that still exist are not in these."""
        self.senders: dict[str, MediaSender] = {}
        self._context = context
        self._renewal = renewal
        self._sockets: dict[socket.AddressFamily, socket.socket] = {}

    def aim(self, targets: Mapping[str, MediaDestination]) -> dict[str, Outlet]:
        """Each target is a bearer's, by name. Any other bearer is off air."""
        for name in [name for name in self.senders if name not in targets or _is_plain(targets[name])]:
            self._retire(name)
        return {name: self._outlet(name, target) for name, target in targets.items()}

    def close(self) -> None:
        self.aim({})
        for sock in self._sockets.values():
            sock.close()

    def _outlet(self, name: str, target: MediaDestination) -> Outlet:
        if target.dtls and not self._context:
            log_setback(log, OSError("give --tls-dir"), "The BM-SC decided on DTLS, so nothing is sent on %s", name)
            return self._nowhere, None
        if _is_plain(target):
            try:
                return self._socket(target.address.host).sendto, (target.address.host, target.address.port)
            except OSError as error:
                log_setback(log, error, "Cannot send to %s", target.address)
                return self._nowhere, None
        if name not in self.senders:
            self.senders[name] = MediaSender(self._context, self._renewal, is_quiet=True)
        self.senders[name].aim(target)
        return self._through, self.senders[name]

    def _through(self, packet: bytes, sender: MediaSender) -> None:
        self.sent -= 1  # The caller counts it as sent, and the sender will say what became of it.
        sender.send(packet)

    def _nowhere(self, *_: object) -> None:
        self.sent -= 1
        self.drops[DropReason.NO_CONNECTION] += 1

    def _retire(self, name: str) -> None:
        (sender := self.senders.pop(name)).close()
        self.sent += sender.sent
        self.drops.update(sender.drops)

    def _socket(self, host: str) -> socket.socket:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.inet_pton(family, host)  # A name would be looked up for each packet.
        if family not in self._sockets:
            sock = self._sockets[family] = socket.socket(family, socket.SOCK_DGRAM)
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)
        return self._sockets[family]


def _is_plain(target: MediaDestination) -> bool:
    """One with a choice of addresses needs a socket of its own, to hear of ICMP errors."""
    return not target.dtls and not target.alternatives
