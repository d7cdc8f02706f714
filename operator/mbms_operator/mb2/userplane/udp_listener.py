"""This module reads an application's datagrams from one UDP port, and hands them to a `MediaSender`.

It is for applications that embed the library and have a single stream. The `send` command uses `StreamForwarder`.
"""

import asyncio
import socket

from mbms_operator.mb2.userplane.packets import Encapsulator
from mbms_operator.mb2.userplane.sender import DropReason, MediaSender
from mbms_operator.support.address import Address
from mbms_operator.support.udp import bind_udp, overruns

_RECEIVE_BUFFER = 4 << 20
"""This many bytes leave room for a burst. The kernel grants no more than net.core.rmem_max."""
_MAX_BATCH = 64
"""The event loop gets its turn after this many datagrams."""
_RECEIVE_SIZE = 65535
"""No UDP datagram has more bytes than this."""


class UdpListener:
    """Wrap each datagram that reaches a UDP port, and pass it to a sender, which also counts those that are lost.

    This class is for applications that embed the library.
    """

    def __init__(self, listen: Address, wrapper: Encapsulator, sender: MediaSender) -> None:
        """Start to listen on the running event loop. Raise OSError if the address cannot be bound."""
        try:
            self._socket = bind_udp(listen)
        except OSError as error:
            raise OSError(f"cannot listen on {listen}: {error.strerror}") from None
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        self.address = Address(*self._socket.getsockname()[:2])
        """This is the bound address, which has the real port if port 0 was asked for."""
        self._encapsulator = wrapper
        self._sender = sender
        self._overruns = 0
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        """Stop listening. The sender stays open."""
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_MAX_BATCH):
            try:
                datagram = self._socket.recv(_RECEIVE_SIZE)
            except BlockingIOError:
                break
            if len(datagram) > self._encapsulator.largest_payload:
                self._sender.drop(DropReason.TOO_LARGE)
            else:
                self._sender.send(self._encapsulator.wrap(datagram))
        counted = self._overruns
        self._overruns = overruns(self._socket)
        self._sender.drop(DropReason.OVERRUN, (self._overruns - counted) % 2**32)  # The kernel's counter wraps.
