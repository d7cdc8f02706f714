"""The lab's end of MB2-U (TS 29.468 7.2): a UDP port for each flow, which counts what arrives."""

import asyncio
import socket
from collections.abc import Callable
from functools import partial

from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.userplane.dtls import DtlsError, DtlsSession, dtls_context
from mbms_operator.mb2.userplane.packets import destination_of
from mbms_operator.support.address import Address
from mbms_operator.support.udp import bind_udp

_MOST_SESSIONS = 16


class UdpMediaPorts:
    def __init__(self, host: str, credentials: TlsCredentials | None) -> None:
        """Without credentials, a secured flow counts whatever arrives, as it would behind IPsec."""
        self.receivers: list[Callable[[LabFlow, bytes, Address], None]] = []
        """Each gets every whole packet in the clear, and who sent it."""
        self._host = host
        self._context = dtls_context(credentials, server=True) if credentials else None
        self._sockets: dict[LabFlow, socket.socket] = {}
        self._loop = asyncio.get_running_loop()

    def open(self, flow: LabFlow) -> int:
        try:
            sock = bind_udp(Address(self._host, flow.port))
        except OSError:
            sock = bind_udp(Address(self._host, 0))
        self._sockets[flow] = sock
        self._listen(flow, sock)
        return int(sock.getsockname()[1])

    def forget_associations(self) -> None:
        """As when the MB2-U end restarts by itself: ports and bearers stay, and no sender is told."""
        for flow, sock in self._sockets.items():
            self._listen(flow, sock)

    def close(self, flow: LabFlow) -> None:
        sock = self._sockets.pop(flow)
        self._loop.remove_reader(sock)
        sock.close()

    def _listen(self, flow: LabFlow, sock: socket.socket) -> None:
        self._loop.add_reader(sock, partial(self._receive, flow, sock, {}))

    def _receive(self, flow: LabFlow, sock: socket.socket, sessions: dict[object, DtlsSession]) -> None:
        try:
            datagram, sender = sock.recvfrom(65535)
        except OSError:
            return
        packets = [datagram]
        if flow.secured and self._context:
            if not DtlsSession.is_record(datagram):
                flow.malformed += 1
                return
            if sender not in sessions and len(sessions) >= _MOST_SESSIONS:
                del sessions[next(iter(sessions))]
            session = sessions.get(sender) or sessions.setdefault(sender, DtlsSession(self._context, server=True))
            try:
                packets = session.receive(datagram)
            except DtlsError:
                packets = []
                del sessions[sender]
            for reply in session.outgoing():
                sock.sendto(reply, sender)
        for packet in packets:
            if destination := destination_of(packet):
                flow.packets, flow.octets = flow.packets + 1, flow.octets + len(packet)
                flow.last_destination = str(destination)
                for receiver in self.receivers:
                    receiver(flow, packet, Address(*sender[:2]))
            else:
                flow.malformed += 1
