"""Taking an application's datagrams, to be sent on MB2-U."""

import asyncio
import socket

from mbms_operator.mb2.userplane.packets import Encapsulator
from mbms_operator.mb2.userplane.sender import DropReason, MediaSender
from mbms_operator.support.address import Address
from mbms_operator.support.udp import bind_udp, overruns

_BUFFER = 4 << 20
"""Room for a burst. The kernel grants no more than net.core.rmem_max."""
_MOST_AT_ONCE = 64


class UdpListener:
    def __init__(self, listen: Address, wrapper: Encapsulator, sender: MediaSender) -> None:
        try:
            self._socket = bind_udp(listen)
        except OSError as error:
            raise OSError(f"cannot listen on {listen}: {error.strerror}") from None
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self.address = Address(*self._socket.getsockname()[:2])
        self._wrapper = wrapper
        self._sender = sender
        self._overruns = 0
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_MOST_AT_ONCE):
            try:
                datagram = self._socket.recv(65535)
            except BlockingIOError:
                break
            if len(datagram) > self._wrapper.largest_payload:
                self._sender.drop(DropReason.TOO_LARGE)
            else:
                self._sender.send(self._wrapper.wrap(datagram))
        known, self._overruns = self._overruns, overruns(self._socket)
        self._sender.drop(DropReason.OVERRUN, (self._overruns - known) % 2**32)
