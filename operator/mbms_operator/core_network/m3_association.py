"""One M3 association, for either role: framing, pairing answers with requests, and replies to flawed messages.

On SCTP a message is one M3AP PDU. On TCP each PDU follows its length in four octets, which no other node speaks.
"""

import asyncio
import functools
import logging
import socket
from collections.abc import Callable, Container, Iterable
from typing import Protocol, cast

from mbms_operator.core_network.node_context import PATIENCE, NodeContext
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import ERROR_INDICATION, FAILURE, REQUEST, RESPONSE, Pdu, Procedure
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import receive, refuse
from mbms_operator.core_network.wire.m3ap_ies import Cause, M3ConnectionIds
from mbms_operator.diameter.sctp import sctp_socket
from mbms_operator.support import clock
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)

_PAYLOAD_PROTOCOL = 44
_MOST_UNSENT_OCTETS = 1 << 22


class M3AssociationOwner(Protocol):
    def requested(self, request: Pdu) -> Ies | Cause:
        """The IEs of its response, or why it is refused."""

    def answered(self, request: Pdu) -> None:
        """Our response has left."""

    def lost(self) -> None: ...


@functools.cache
def transport_name() -> str:
    try:
        sctp_socket(socket.AF_INET).close()
    except OSError:
        return "TCP"
    return "SCTP"


def _bound(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    is_sctp = transport_name() == "SCTP"
    sock = sctp_socket(family, _PAYLOAD_PROTOCOL) if is_sctp else socket.socket(family, proto=socket.IPPROTO_TCP)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # SCTP hands over in parts a message that its buffer cannot hold.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * m3ap.LONGEST_PDU)
        sock.bind(address)
    except OSError as error:
        sock.close()
        raise OSError(f"M3 cannot use {address}: {error.strerror}") from None
    return sock


async def listen(address: Address, accept: Callable[[], asyncio.Protocol]) -> asyncio.Server:
    return await asyncio.get_running_loop().create_server(accept, sock=_bound(address))


async def dial(host: str, mme: Address, association: "M3Association") -> None:
    loop, sock = asyncio.get_running_loop(), _bound(Address(host, 0))
    try:
        await loop.sock_connect(sock, mme)
    except BaseException:
        sock.close()
        raise
    await loop.create_connection(lambda: association, sock=sock)


class M3Association(asyncio.Protocol):
    def __init__(self, site: NodeContext, role: M3AssociationOwner, *, records: bool) -> None:
        """One end `records` both directions."""
        self.closed = asyncio.Event()
        self._site = site
        self._role = role
        self._records = records
        self._transport: asyncio.Transport | None = None
        self._buffer = bytearray()
        self._pending: dict[Procedure, tuple[int | None, Callable[[Pdu], None]]] = {}

    def request(self, procedure: Procedure, ies: Ies, on_answer: Callable[[Pdu], None]) -> None:
        """It replaces any earlier one of its procedure. Without an answer, the association is closed."""
        self._pending[procedure] = ies.get(ie.MME_ID), on_answer
        self._site.timers.set((self, procedure), clock.now() + PATIENCE, self.close)
        self.send(Pdu(procedure, REQUEST, ies))

    async def ask(self, procedure: Procedure, ies: Ies) -> Pdu:
        """The role must cancel this when the association is lost."""
        answer: asyncio.Future[Pdu] = asyncio.Future()
        self.request(procedure, ies, lambda it: None if answer.done() else answer.set_result(it))
        return await answer

    def is_asking(self, procedure: Procedure) -> bool:
        return procedure in self._pending

    def abandon(self, *procedures: Procedure) -> None:
        for procedure in procedures:
            self._pending.pop(procedure, None)
            self._site.timers.cancel((self, procedure))

    def send(self, pdu: Pdu) -> None:
        if self._transport and not self.closed.is_set():
            data = pdu.encode()
            self._record(data, "sockname", "peername")
            self._transport.write(data if transport_name() == "SCTP" else len(data).to_bytes(4) + data)
            if self._transport.get_write_buffer_size() > _MOST_UNSENT_OCTETS:
                self.close()

    def close(self) -> None:
        if not self.closed.is_set():
            self.closed.set()
            if self._transport:
                self._transport.abort()
            self.abandon(*self._pending)
            self._role.lost()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.closed.is_set():
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def data_received(self, data: bytes) -> None:
        if transport_name() == "SCTP":
            self._receive(data)
            return
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 4 and not self.closed.is_set():
            if (length := int.from_bytes(buffer[:4])) > m3ap.LONGEST_PDU:
                log.warning("M3: closing an association whose peer announced a message of %d octets", length)
                self.close()
            elif len(buffer) < 4 + length:
                return
            else:
                message = bytes(buffer[4 : 4 + length])
                del buffer[: 4 + length]
                self._receive(message)

    def _receive(self, data: bytes) -> None:
        self._record(data, "peername", "sockname")
        pdu, reply, diagnostics = receive(data)
        if reply:
            self.send(reply)
        if not pdu:
            return
        if pdu.procedure is ERROR_INDICATION:
            self._indicated(pdu.ies)
        elif pdu.outcome != REQUEST:
            self._settle(pdu)
        elif isinstance(result := self._role.requested(pdu), Cause):
            self.send(refuse(pdu, result, diagnostics))
        else:
            self.send(Pdu(pdu.procedure, RESPONSE, result | {ie.DIAGNOSTICS: diagnostics}))
            self._role.answered(pdu)

    def _indicated(self, ies: Ies) -> None:
        """It is the only way to refuse a stop or a reset."""
        log.info("M3: the peer indicates an error: %s", cause.name if (cause := ies.get(ie.CAUSE)) else "no cause")
        about = ies.get(ie.DIAGNOSTICS)
        for procedure, (mme_id, _) in list(self._pending.items()):
            if (about and about.procedure == procedure.code) or (mme_id is not None and ies.get(ie.MME_ID) == mme_id):
                self._settle(Pdu(procedure, FAILURE, ies))

    def _settle(self, pdu: Pdu) -> None:
        """One that a reset has overtaken is passed over."""
        mme_id, on_answer = self._pending.get(pdu.procedure, (None, None))
        if on_answer and pdu.ies.get(ie.MME_ID, mme_id) == mme_id:
            self.abandon(pdu.procedure)
            on_answer(pdu)

    def _record(self, data: bytes, *ends: str) -> None:
        if self._records and self._site.trace and self._transport:
            source, destination = (Address(*(self._transport.get_extra_info(it) or ("::", 0))[:2]) for it in ends)
            self._site.record("m3ap", data, source, destination, transport_name())


def is_named(named: Iterable[M3ConnectionIds], mme_id: int, mce_id: int | None) -> bool:
    """8.5.2: either id names a connection, and an item with neither names none (8.5.3)."""
    return any(it.mme_id == mme_id or (it.mce_id is not None and it.mce_id == mce_id) for it in named)


def free_id(last: int, taken: Container[int]) -> int | None:
    """The next after `last`, so that a late message does not meet a new holder."""
    return next((it for step in range(1, 65537) if (it := (last + step) % 65536) not in taken), None)
