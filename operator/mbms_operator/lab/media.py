"""This module is the lab BM-SC's end of MB2-U (TS 29.468 7.2), on which media arrives.

`run_lab` gives a `UdpMediaPorts` to the model, which opens one UDP port for each flow. The counts of what arrives show
in the control API, so a test can check that a sender uses the right port and the right encapsulation.
"""

import asyncio
import socket
from collections.abc import Callable
from functools import partial

from OpenSSL import SSL

from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.userplane.dtls import DtlsError, DtlsSession, dtls_context
from mbms_operator.mb2.userplane.packets import destination_host_of, destination_of
from mbms_operator.support.address import Address
from mbms_operator.support.udp import bind_udp, overruns

_MAX_DTLS_SESSIONS = 16
"""A port keeps this many senders' DTLS sessions. One more sender evicts the oldest session."""
_MAX_DATAGRAM_SIZE = 65535
_RECEIVE_BUFFER = 4 << 20
"""This leaves room for key frames of video. The kernel grants no more than net.core.rmem_max."""
_MAX_READS_PER_TURN = 8
"""The nodes behind the BM-SC read more than this in a turn of the event loop, so a burst waits here and not there."""

_DtlsSessions = dict[object, DtlsSession]
"""The sessions of one port are keyed by the sender's socket address."""


class UdpMediaPorts:
    """This class listens on each flow's port, decrypts DTLS on secured flows, and counts the packets."""

    def __init__(self, host: str, credentials: TlsCredentials | None) -> None:
        """Open ports on `host`. Without credentials, a secured flow takes clear text, as it would behind IPsec."""
        self.receivers: list[Callable[[LabFlow, bytes, Address], None]] = []
        """Each receiver is called with the flow, every well-formed IP packet in clear text, and its sender."""
        self._host = host
        self._context = dtls_context(credentials, server=True) if credentials else None
        self._sockets: dict[LabFlow, socket.socket] = {}
        self._loop = asyncio.get_running_loop()

    def open(self, flow: LabFlow) -> int:
        """Listen on `flow.port`, or on any free port if that is 0 or taken. Return the port."""
        try:
            sock = bind_udp(Address(self._host, flow.port))
        except OSError:
            sock = bind_udp(Address(self._host, 0))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        self._sockets[flow] = sock
        self._listen(flow, sock)
        return int(sock.getsockname()[1])

    def forget_associations(self) -> None:
        """Forget all DTLS sessions, as when the MB2-U end restarts alone. Ports stay open, and no sender is told."""
        for flow, sock in self._sockets.items():
            self._listen(flow, sock)

    def close(self, flow: LabFlow) -> None:
        sock = self._sockets.pop(flow)
        self._loop.remove_reader(sock)
        sock.close()

    def _listen(self, flow: LabFlow, sock: socket.socket) -> None:
        """Read from the socket with an empty table of DTLS sessions. This replaces any earlier reader and its table."""
        self._loop.add_reader(sock, partial(self._receive, flow, sock, {}))

    def _receive(self, flow: LabFlow, sock: socket.socket, sessions: _DtlsSessions) -> None:
        for count in range(_MAX_READS_PER_TURN):
            try:
                datagram, sender = sock.recvfrom(_MAX_DATAGRAM_SIZE)
            except OSError:
                return
            for packet in self._packets_in(datagram, flow, sock, sessions, sender):
                self._pass_on(flow, packet, Address(*sender[:2]))
            # A loss is noted while datagrams are still waiting, so that the next of them shows a handset the gap.
            if count == 0:
                flow.overruns = overruns(sock)

    def _packets_in(
        self, datagram: bytes, flow: LabFlow, sock: socket.socket, sessions: _DtlsSessions, sender: tuple[object, ...]
    ) -> list[bytes]:
        """Return the datagram itself, or on a secured flow what DTLS makes of it."""
        if not (flow.secured and self._context):
            return [datagram]
        if not DtlsSession.is_record(datagram):
            flow.malformed += 1
            return []
        if sender not in sessions:
            _add_session(sessions, sender, self._context)
        session = sessions[sender]
        try:
            packets = session.receive(datagram)
        except DtlsError:
            packets = []
            del sessions[sender]
        for reply in session.outgoing():
            sock.sendto(reply, sender)
        return packets

    def _pass_on(self, flow: LabFlow, packet: bytes, sender: Address) -> None:
        """Count and forward an IP packet of any protocol (7.1)."""
        destination = destination_of(packet) or destination_host_of(packet)
        if not destination:
            flow.malformed += 1
            return
        flow.packets += 1
        flow.octets += len(packet)
        flow.last_destination = str(destination)
        for receiver in self.receivers:
            receiver(flow, packet, sender)


def _add_session(sessions: _DtlsSessions, sender: object, context: SSL.Context) -> None:
    if len(sessions) >= _MAX_DTLS_SESSIONS:
        oldest_sender = next(iter(sessions))
        del sessions[oldest_sender]
    sessions[sender] = DtlsSession(context, server=True)
