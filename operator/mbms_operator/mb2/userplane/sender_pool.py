"""This module chooses how each bearer's packets leave the host, and keeps the sockets and senders for that.

`StreamForwarder` asks the pool for an outlet for each bearer that is on air. An outlet is a bare function with its
argument, so that the forwarder can call `socket.sendto` directly for most packets.
"""

import logging
import socket
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping

from OpenSSL import SSL

from mbms_operator.mb2.userplane.packets import LARGEST_DATAGRAM
from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination, MediaSender
from mbms_operator.support.logs import LogExtra, about_object, log_setback
from mbms_operator.support.udp import open_sender

log = logging.getLogger(__name__)

_SHARED_SEND_BUFFER = 4 << 20
"""A shared socket asks for this many bytes, because it queues the packets of many bearers."""

Outlet = tuple[Callable[..., object], object]
"""An outlet is a pair `(send, destination)`, which is used as `send(packet, destination)`.

Unless that call raises, the caller must add one to `SenderPool.sent`. The destination is a socket address, a
`MediaSender`, or None if the bearer cannot be reached.
"""


def address_in_use(destination: object) -> tuple[str, int] | None:
    """Return where a packet for an outlet with this destination would go now, or None if it would not leave."""
    if isinstance(destination, MediaSender):
        return destination.address
    return destination if isinstance(destination, tuple) else None


class SenderPool:
    """Give each bearer that is on air an outlet.

    Plain bearers share one socket for each IP version, so that following a bearer to a new port costs nothing. A bearer
    with DTLS or with several addresses gets a `MediaSender` of its own.
    """

    def __init__(self, context: SSL.Context | None, renewal: float, namespace: str = "", dscp: int = 0) -> None:
        """The pool passes `context`, `renewal` and `dscp` on to each `MediaSender`. `namespace` is for the log."""
        self.senders: dict[str, MediaSender] = {}
        """These are the senders of the bearers that have their own, by the bearer's name."""
        self.sent = 0
        """This counts the packets of the shared sockets and of closed senders. Each of `senders` counts its own."""
        self.drops: Counter[DropReason] = Counter()
        """Like `sent`, this leaves out what `senders` have counted."""
        self._context = context
        self._renewal = renewal
        self._namespace = namespace
        self._dscp = dscp
        self._shared_sockets: dict[socket.AddressFamily, socket.socket] = {}

    def aim(self, targets: Mapping[str, MediaDestination]) -> dict[str, Outlet]:
        """Return an outlet for each bearer in `targets`, by name. Every other bearer is off air."""
        unneeded = [name for name in self.senders if name not in targets or self._uses_shared_socket(targets[name])]
        for name in unneeded:
            self._close_sender(name)
        return {name: self._outlet(name, target) for name, target in targets.items()}

    def use_context(self, context: SSL.Context) -> None:
        """Make every later DTLS association with these credentials."""
        self._context = context
        for sender in self.senders.values():
            sender.context = context

    def sockets_needed(self, targets: Iterable[MediaDestination]) -> int:
        """Return the most sockets that these bearers' own senders can have. A sender has two during a renewal."""
        return 2 * sum(not self._uses_shared_socket(target) for target in targets)

    def vacate(self, ports: Container[int]) -> bool:
        """Close the sockets that send from one of these ports. If there were any, the caller must call `aim` again."""
        families = [family for family, sock in self._shared_sockets.items() if sock.getsockname()[1] in ports]
        for family in families:
            self._shared_sockets.pop(family).close()
        vacated = [sender.vacate(ports) for sender in self.senders.values()]
        return bool(families) or any(vacated)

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
                self._context, self._renewal, is_quiet=is_quiet, bearer=(self._namespace, name), dscp=self._dscp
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
            self._shared_sockets[family] = open_sender(family, _SHARED_SEND_BUFFER, self._dscp)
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
