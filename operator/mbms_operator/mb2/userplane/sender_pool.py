"""This module chooses how each bearer's packets leave the host, and keeps the sockets and senders for that.

`StreamForwarder` asks the pool for an outlet for each bearer that is on air. An outlet is a bare function with its
argument, so that the forwarder can call `socket.sendto` directly for most packets.
"""

import logging
import socket
from collections import Counter
from collections.abc import Callable, Mapping

from OpenSSL import SSL

from mbms_operator.mb2.userplane.packets import LARGEST_DATAGRAM
from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination, MediaSender
from mbms_operator.support.logs import LogExtra, about_object, log_setback

log = logging.getLogger(__name__)

_SHARED_SEND_BUFFER = 4 << 20
"""A shared socket asks for this many bytes, because it queues the packets of many bearers."""

Outlet = tuple[Callable[..., object], object]
"""An outlet is a pair `(send, destination)`, which is used as `send(packet, destination)`.

Unless that call raises, the caller must add one to `SenderPool.sent`. The destination is a socket address, a
`MediaSender`, or None if the bearer cannot be reached.
"""


class SenderPool:
    """Give each bearer that is on air an outlet.

    Plain bearers share one socket for each IP version, so that following a bearer to a new port costs nothing. A bearer
    with DTLS or with several addresses gets a `MediaSender` of its own.
    """

    def __init__(self, context: SSL.Context | None, renewal: float, namespace: str = "") -> None:
        """The pool passes `context` and `renewal` on to each `MediaSender`. The bearers' `namespace` is for the log."""
        self.senders: dict[str, MediaSender] = {}
        """These are the senders of the bearers that have their own, by the bearer's name."""
        self.sent = 0
        """This counts the packets of the shared sockets and of closed senders. Each of `senders` counts its own."""
        self.drops: Counter[DropReason] = Counter()
        """Like `sent`, this leaves out what `senders` have counted."""
        self._context = context
        self._renewal = renewal
        self._namespace = namespace
        self._shared_sockets: dict[socket.AddressFamily, socket.socket] = {}

    def aim(self, targets: Mapping[str, MediaDestination]) -> dict[str, Outlet]:
        """Return an outlet for each bearer in `targets`, by name. Every other bearer is off air."""
        unneeded = [name for name in self.senders if name not in targets or self._uses_shared_socket(targets[name])]
        for name in unneeded:
            self._close_sender(name)
        return {name: self._outlet(name, target) for name, target in targets.items()}

    def about(self, name: str, peer: str | None = None) -> LogExtra:
        """Return the fields for a log line about one of the bearers."""
        return about_object("MbmsBearer", (self._namespace, name), peer=peer)

    def close(self) -> None:
        self.aim({})
        for sock in self._shared_sockets.values():
            sock.close()

    @staticmethod
    def _uses_shared_socket(target: MediaDestination) -> bool:
        # A bearer with a choice of addresses needs a socket of its own, to hear of ICMP errors.
        return not target.dtls and not target.alternatives

    def _outlet(self, name: str, target: MediaDestination) -> Outlet:
        if target.dtls and not self._context:
            log_setback(
                log,
                OSError("give --tls-dir"),
                "The BM-SC decided on DTLS, so nothing is sent on %s",
                name,
                extra=self.about(name),
            )
            return self._drop_unreachable, None
        if self._uses_shared_socket(target):
            try:
                return self._shared_socket(target.address.host).sendto, (target.address.host, target.address.port)
            except OSError as error:
                log_setback(
                    log, error, "Cannot send to %s", target.address, extra=self.about(name, peer=str(target.address))
                )
                return self._drop_unreachable, None
        return self._send_through, self._sender_for(name, target, is_quiet=True)

    def _sender_for(self, name: str, target: MediaDestination, *, is_quiet: bool) -> MediaSender:
        """Return the bearer's own sender, which is created if need be and is pointed at `target`."""
        if name not in self.senders:
            self.senders[name] = MediaSender(
                self._context, self._renewal, is_quiet=is_quiet, bearer=(self._namespace, name)
            )
        sender = self.senders[name]
        sender.aim(target)
        return sender

    def _send_through(self, packet: bytes, sender: MediaSender) -> None:
        self.sent -= 1  # The caller counts the packet as sent, but the sender keeps its own count.
        sender.send(packet)

    def _drop_unreachable(self, *_: object) -> None:
        self.sent -= 1  # The caller counts the packet as sent.
        self.drops[DropReason.NO_CONNECTION] += 1

    def _close_sender(self, name: str) -> None:
        """Close a bearer's sender and take over its counts, so that the totals never fall."""
        sender = self.senders.pop(name)
        sender.close()
        self.sent += sender.sent
        self.drops.update(sender.drops)

    def _shared_socket(self, host: str) -> socket.socket:
        """Return the shared socket for the IP version of `host`. Raise OSError if `host` is no IP address."""
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.inet_pton(family, host)  # This refuses a host name, which would be looked up for each packet.
        if family not in self._shared_sockets:
            sock = socket.socket(family, socket.SOCK_DGRAM)
            self._shared_sockets[family] = sock
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SHARED_SEND_BUFFER)
        return self._shared_sockets[family]


class DedicatedSenderPool(SenderPool):
    """Give every bearer a `MediaSender` of its own, which logs where it sends.

    This costs a socket for each bearer, so it suits a process with few bearers. In return, a missing route to the BM-SC
    shows as an obstacle, and ICMP errors are logged. A shared socket is not connected, and so learns of neither.
    """

    @staticmethod
    def _uses_shared_socket(target: MediaDestination) -> bool:
        return False

    def _outlet(self, name: str, target: MediaDestination) -> Outlet:
        return self._send_through, self._sender_for(name, target, is_quiet=False)

    def _send_through(self, packet: bytes, sender: MediaSender) -> None:
        self.sent -= 1  # The caller counts the packet as sent, but the sender keeps its own count.
        if len(packet) > LARGEST_DATAGRAM:
            sender.drop(DropReason.TOO_LARGE)  # The sender would count the kernel's refusal as a failed send.
        else:
            sender.send(packet)
