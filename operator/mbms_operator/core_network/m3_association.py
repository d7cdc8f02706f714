"""This module carries M3AP over one association between the MME and an MCE.

`MmeM3Endpoint` and `MceM3Endpoint` each own one end. The association frames the messages, pairs answers with requests,
and replies to flawed messages, so that its owner sees only valid ones. Clause numbers refer to TS 36.444.

M3 runs on SCTP, where each SCTP message is one M3AP message. If the kernel has no SCTP, the lab uses TCP and puts a
length of four octets in front of each message. That framing is the lab's own, and no real node speaks it.
"""

import asyncio
import functools
import logging
import socket
from collections.abc import Callable, Collection, Container, Iterable
from typing import NamedTuple, Protocol, cast

from mbms_operator.core_network.node_context import ANSWER_TIMEOUT, NodeContext
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import ERROR_INDICATION, FAILURE, REQUEST, RESPONSE, Pdu, Procedure
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import error_indication, receive, refuse, wrong_ids
from mbms_operator.core_network.wire.m3ap_ies import Cause, CriticalityDiagnostics, M3ConnectionIds
from mbms_operator.diameter.sctp import sctp_socket
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

_SCTP_PAYLOAD_PROTOCOL = 44
_TCP_LENGTH_OCTETS = 4
_RECEIVE_BUFFER_OCTETS = 4 * m3ap.MAX_PDU_OCTETS
"""The buffer must hold the longest message, because SCTP would otherwise hand that message over in parts."""
_MAX_UNSENT_OCTETS = 1 << 22
"""The association is closed if the peer leaves more than this unread."""
_M3AP_ID_COUNT = 65536


class M3AssociationOwner(Protocol):
    """The owner of an association plays the MME or the MCE."""

    def handle_request(self, request: Pdu) -> Ies | Cause:
        """Carry out a request, and return the IEs of its response, or return the cause for which it is refused."""

    def response_sent(self, request: Pdu) -> None:
        """Do whatever must follow the response. This is not called after a refusal."""

    def association_lost(self, cause: str) -> None:
        """React to the end of the association, whichever side has ended it, and log it with its cause."""


class ProcedureAbortedError(Exception):
    """A Reset has named the session of a request that awaited its answer (8.5.2)."""


@functools.cache
def transport_name() -> str:
    """Return "SCTP" if the kernel has it, and otherwise "TCP"."""
    try:
        sctp_socket(socket.AF_INET).close()
    except OSError:
        return "TCP"
    return "SCTP"


def _bind_socket(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    is_sctp = transport_name() == "SCTP"
    sock = sctp_socket(family, _SCTP_PAYLOAD_PROTOCOL) if is_sctp else socket.socket(family, proto=socket.IPPROTO_TCP)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_OCTETS)
        sock.bind(address)
    except OSError as error:
        sock.close()
        raise OSError(f"M3 cannot use {address}: {error.strerror}") from None
    return sock


async def listen(address: Address, accept: Callable[[], asyncio.Protocol]) -> asyncio.Server:
    """Listen for MCEs, as the MME does."""
    return await asyncio.get_running_loop().create_server(accept, sock=_bind_socket(address))


async def dial(source_host: str, mme: Address, association: "M3Association") -> None:
    """Connect an MCE's association to the MME."""
    loop = asyncio.get_running_loop()
    sock = _bind_socket(Address(source_host, 0))
    try:
        await loop.sock_connect(sock, mme)
    except BaseException:
        sock.close()
        raise
    await loop.create_connection(lambda: association, sock=sock)


class _PendingRequest(NamedTuple):
    """This is a request that awaits its answer. Only a request about a session has ids."""

    mme_id: int | None
    mce_id: int | None
    on_answer: Callable[[Pdu], None]
    on_abort: Callable[[], None]


class M3Association(asyncio.Protocol):
    """Send and receive M3AP messages for one owner. Each procedure can have one request pending at a time.

    An end that `is_traced` records both directions, so only one end of an association should be traced.
    """

    def __init__(self, context: NodeContext, owner: M3AssociationOwner, *, is_traced: bool) -> None:
        self.closed = asyncio.Event()
        self._context = context
        self._owner = owner
        self._is_traced = is_traced
        self._transport: asyncio.Transport | None = None
        self._buffer = bytearray()
        self._pending: dict[Procedure, _PendingRequest] = {}
        self._abandoned_ids: dict[Procedure, int | None] = {}
        """This has the MME id of each procedure's last request that was given up. Its answer may still come."""

    def request(
        self,
        procedure: Procedure,
        ies: Ies,
        on_answer: Callable[[Pdu], None],
        on_abort: Callable[[], None] = lambda: None,
    ) -> None:
        """Send a request in place of any pending one of its procedure. If no answer comes, close the association."""
        self._pending[procedure] = _PendingRequest(ies.get(ie.MME_ID), ies.get(ie.MCE_ID), on_answer, on_abort)
        time_out = functools.partial(self.close, f"{procedure.name} got no answer within {ANSWER_TIMEOUT:g} s")
        self._context.timers.set((self, procedure), clock.now() + ANSWER_TIMEOUT, time_out)
        self.send(Pdu(procedure, REQUEST, ies))

    async def ask(self, procedure: Procedure, ies: Ies) -> Pdu:
        """Send a request and return its response or failure, or raise ProcedureAbortedError.

        The owner must cancel this if the association is lost.
        """
        answer: asyncio.Future[Pdu] = asyncio.Future()

        def resolve(pdu: Pdu) -> None:
            if not answer.done():
                answer.set_result(pdu)

        def abort() -> None:
            if not answer.done():
                answer.set_exception(ProcedureAbortedError())

        self.request(procedure, ies, resolve, abort)
        return await answer

    def is_pending(self, procedure: Procedure) -> bool:
        """Return whether a request of this procedure awaits its answer."""
        return procedure in self._pending

    def abandon(self, *procedures: Procedure) -> None:
        """Stop waiting for the answers to these procedures."""
        for procedure in procedures:
            if pending := self._end(procedure):
                self._abandoned_ids[procedure] = pending.mme_id

    def abort_named(self, connections: Collection[M3ConnectionIds]) -> None:
        """Abort the procedures for the sessions that a partial Reset names."""
        for procedure, pending in list(self._pending.items()):
            if pending.mme_id is not None and is_named_in_reset(connections, pending.mme_id, pending.mce_id):
                self.abandon(procedure)
                pending.on_abort()

    def send(self, pdu: Pdu) -> None:
        """Send a message, or drop it if the association is not open."""
        if not self._transport or self.closed.is_set():
            return
        data = pdu.encode()
        self._record(data, was_sent=True)
        if transport_name() == "SCTP":
            self._transport.write(data)
        else:
            self._transport.write(len(data).to_bytes(_TCP_LENGTH_OCTETS) + data)
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_OCTETS:
            self.close("the peer does not read what it is sent")

    def close(self, cause: str) -> None:
        """Abort the association and tell the owner. Further calls do nothing."""
        if self.closed.is_set():
            return
        self.closed.set()
        if self._transport:
            self._transport.abort()
        self.abandon(*self._pending)
        self._owner.association_lost(cause)

    # These methods implement asyncio.Protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.closed.is_set():  # The owner has closed the association while it was connecting.
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(f"the connection broke: {describe(exc)}" if exc else "the peer has closed it")

    def data_received(self, data: bytes) -> None:
        if transport_name() == "SCTP":
            self._receive(data)
        else:
            self._buffer += data
            self._receive_buffered()

    def _receive_buffered(self) -> None:
        """Handle every complete message that has arrived on TCP."""
        buffer = self._buffer
        while len(buffer) >= _TCP_LENGTH_OCTETS and not self.closed.is_set():
            length = int.from_bytes(buffer[:_TCP_LENGTH_OCTETS])
            if length > m3ap.MAX_PDU_OCTETS:
                self.close(f"the peer announced a message of {length} octets")
                return
            end = _TCP_LENGTH_OCTETS + length
            if len(buffer) < end:
                return
            message = bytes(buffer[_TCP_LENGTH_OCTETS:end])
            del buffer[:end]
            self._receive(message)

    def _receive(self, data: bytes) -> None:
        self._record(data, was_sent=False)
        pdu, reply, diagnostics = receive(data)
        if reply:
            self.send(reply)
        if not pdu:
            return
        if pdu.procedure is ERROR_INDICATION:
            self._receive_error_indication(pdu.ies)
        elif pdu.outcome == REQUEST:
            self._receive_request(pdu, diagnostics)
        else:
            self._receive_answer(pdu)

    def _receive_request(self, request: Pdu, diagnostics: CriticalityDiagnostics | None) -> None:
        result = self._owner.handle_request(request)
        if isinstance(result, Cause):
            self.send(refuse(request, result, diagnostics))
        else:
            self.send(Pdu(request.procedure, RESPONSE, result | {ie.DIAGNOSTICS: diagnostics}))
            self._owner.response_sent(request)

    def _receive_error_indication(self, ies: Ies) -> None:
        """Fail each pending request that the indication names. A peer has no other way to refuse a stop or a reset."""
        cause = ies.get(ie.CAUSE)
        log.info("M3: the peer indicates an error: %s", cause.name if cause else "no cause")
        diagnostics = ies.get(ie.DIAGNOSTICS)
        for procedure, pending in list(self._pending.items()):
            names_procedure = diagnostics is not None and diagnostics.procedure == procedure.code
            names_session = pending.mme_id is not None and ies.get(ie.MME_ID) == pending.mme_id
            if names_procedure or names_session:
                self._end(procedure)
                pending.on_answer(Pdu(procedure, FAILURE, ies))

    def _receive_answer(self, answer: Pdu) -> None:
        """Pass an answer to its pending request, or indicate that its ids are wrong (8.4.2).

        The late answer to a request that a reset has ended is no error, and is ignored.
        """
        procedure = answer.procedure
        pending = self._pending.get(procedure)
        mme_id = answer.ies.get(ie.MME_ID)
        mce_id = answer.ies.get(ie.MCE_ID)
        is_mme_id_wrong = mme_id is not None and (not pending or mme_id != pending.mme_id)
        is_mce_id_wrong = pending is not None and pending.mce_id is not None and mce_id not in (None, pending.mce_id)
        if is_mme_id_wrong and self._abandoned_ids.get(procedure) == mme_id:
            return
        if cause := wrong_ids(is_mme_id_wrong=is_mme_id_wrong, is_mce_id_wrong=is_mce_id_wrong):
            log.info("M3: an answer to %s has wrong ids: %s", procedure.name, cause.name)
            self.send(error_indication(cause, answer.ies))
        elif pending:
            self._end(procedure)
            pending.on_answer(answer)

    def _end(self, procedure: Procedure) -> _PendingRequest | None:
        self._context.timers.cancel((self, procedure))
        return self._pending.pop(procedure, None)

    def _record(self, data: bytes, *, was_sent: bool) -> None:
        if not (self._is_traced and self._context.trace and self._transport):
            return
        local = _address_of(self._transport, "sockname")
        peer = _address_of(self._transport, "peername")
        if was_sent:
            self._context.record("m3ap", data, local, peer, transport_name())
        else:
            self._context.record("m3ap", data, peer, local, transport_name())


def _address_of(transport: asyncio.Transport, end: str) -> Address:
    host, port, *_ = transport.get_extra_info(end) or ("::", 0)
    return Address(host, port)


def is_named_in_reset(connections: Iterable[M3ConnectionIds], mme_id: int, mce_id: int | None) -> bool:
    """Return whether a Reset names a session. Either id suffices (8.5.2), and an item with no id names none (8.5.3)."""
    return any(ids.mme_id == mme_id or (ids.mce_id is not None and ids.mce_id == mce_id) for ids in connections)


def next_free_id(last: int, taken: Container[int]) -> int | None:
    """Return the first free M3AP id after `last`, or None if all are taken.

    Ids are used in rotation, so that a late message about an ended session is not taken for one about a new session.
    """
    for step in range(1, _M3AP_ID_COUNT + 1):
        candidate = (last + step) % _M3AP_ID_COUNT
        if candidate not in taken:
            return candidate
    return None
