"""One connection's state machine, for either role and without I/O (RFC 6733 5, RFC 3539 3.4).

Feed it octets and the time. It queues `outgoing` messages and `events`, and names its next `deadline`.
"""

import contextlib
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode, result_code
from mbms_operator.diameter.avp import Fields, salvage
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.errors import (
    DiameterError,
    ResultCode,
    is_protocol_error,
    is_success,
    result_name,
)
from mbms_operator.diameter.message import (
    HEADER_SIZE,
    PROXIABLE_BIT,
    REQUEST_BIT,
    Command,
    Header,
    Message,
    MessageFramer,
)
from mbms_operator.support.text import printable

_WATCHDOGS_TO_REOPEN = 3
_LONGEST_ECHO = 1 << 16
_ADVICE_ON_REFUSAL: dict[int, str] = {
    ResultCode.ELECTION_LOST: "it has another connection from our origin host",
    ResultCode.TOO_BUSY: "it takes no connection now",
}


class PeerState(Enum):
    AWAITING_CER = auto()
    AWAITING_CEA = auto()
    REOPEN = auto()
    OKAY = auto()
    SUSPECT = auto()
    CLOSING = auto()
    CLOSED = auto()
    DRAINING = auto()  # The peer is leaving, and still owes us answers.


class CloseCause(Enum):
    """Why a connection has closed. Code decides by this value, because the text beside it is only for people."""

    LOCAL = auto()
    """We closed the connection for a reason of our own."""
    DISCONNECT_REQUESTED = auto()
    """The peer sent a DPR."""
    WATCHDOG_EXPIRED = auto()
    """The peer did not answer our DWRs."""
    TRANSPORT_CLOSED = auto()
    """The transport ended without a DPR, and nothing points to TLS."""
    TLS_ERROR = auto()
    """TLS reported an error after the handshake, such as an alert from the peer."""
    CLOSED_AFTER_TLS_HANDSHAKE = auto()
    """The peer hung up without a word after a TLS 1.3 handshake, as it may do when it refuses our certificate."""
    WRONG_CERTIFICATE_NAME = auto()
    """The peer's certificate does not name the peer's Origin-Host."""
    PROTOCOL_ERROR = auto()
    """The peer sent something that is not Diameter, is out of turn, or cannot be answered."""
    CAPABILITIES_TIMEOUT = auto()
    """The peer's CER or CEA did not come in time."""
    REFUSED_BY_PEER = auto()
    """The peer's CEA had an error other than DIAMETER_TOO_BUSY."""
    PEER_BUSY = auto()
    """The peer's CEA said DIAMETER_TOO_BUSY."""
    PEER_NOT_ADMITTED = auto()
    """The peer lacks our application, or the admission check refused the peer."""


class CertificateNameError(DiameterError):
    """An admission check raises this error when the peer's certificate does not name the peer's Origin-Host."""


@dataclass(frozen=True, slots=True)
class Capabilities:
    host: str
    realm: str
    product: str
    is_relay: bool
    fields: Fields


@dataclass(frozen=True, slots=True)
class StateChanged:
    state: PeerState


@dataclass(frozen=True, slots=True)
class UnreadableAnswer:
    header: Header
    error: DiameterError


@dataclass(frozen=True, slots=True)
class UnreadableRequest:
    """It has been answered with the error."""

    frame: bytes
    error: DiameterError


Event = StateChanged | UnreadableAnswer | UnreadableRequest | Message
Admission = Callable[[Capabilities], None]
"""Raises DiameterError to turn a peer away."""


class Peer:
    def __init__(
        self,
        node: LocalNode,
        local_address: str,
        now: float,
        *,
        initiator: bool,
        watchdog: float = 30.0,
        patience: float = 5.0,
        after_failure: bool = False,
        admit: Admission | None = None,
        other_addresses: Sequence[str] = (),
    ) -> None:
        self.node = node
        self.watchdog = watchdog
        self.state = PeerState.AWAITING_CEA if initiator else PeerState.AWAITING_CER
        self.remote: Capabilities | None = None
        self.close_reason = ""
        self.close_cause: CloseCause | None = None
        self.disconnect_cause: int | None = None
        """The cause in the peer's DPR, if it sent one."""
        self.refusal: tuple[int, str] | None = None
        """The result code and the Origin-Host of a CEA that refused us."""
        self.awaits_answers = False
        """Set by whoever pairs answers with requests, so that a DPR does not cut them off."""
        self.deadline = now + patience
        self.outgoing: list[bytes] = []
        self.events: list[Event] = []
        self._local_addresses = list(dict.fromkeys([local_address, *other_addresses]))
        self._unanswered_dpr: Message | None = None
        self._patience = patience
        self._after_failure = after_failure
        self._admit = admit
        self._framer = MessageFramer()
        self._watchdogs: set[int] = set()
        if initiator:
            self.request(node.application.capabilities_exchange, self._capabilities())

    @property
    def farewell(self) -> str:
        """What the peer's DPR said, if it sent one."""
        if (cause := self.disconnect_cause) is None:
            return ""
        name = DisconnectCause(cause).name if 0 <= cause < len(DisconnectCause) else cause
        return f"the peer disconnected with cause {name}"

    def request(self, command: Command, fields: Fields) -> Header:
        identifier = self.node.next_identifier()
        flags = REQUEST_BIT | (PROXIABLE_BIT if command.proxiable else 0)
        header = Header(flags, command.code, command.application, identifier, identifier)
        self.outgoing.append(header.pack(command.request.encode(self.node.origin() | fields)))
        return header

    def answer(self, request: Message, code: int, fields: Fields | None = None) -> None:
        echoed = {avp: request.fields.get(avp) for avp in (base.SESSION_ID, base.PROXY_INFO)}
        self._answer(request.header, request.command, code, echoed | (fields or {}))

    def probe(self) -> None:
        """Ask now whether the peer lives, unless that is already being asked."""
        if self.state is PeerState.OKAY and not self._watchdogs:
            self._send_watchdog()

    def disconnect(self, cause: DisconnectCause, now: float) -> None:
        if self.state not in (PeerState.OKAY, PeerState.REOPEN):
            self.close("we closed the connection")
            return
        self.request(base.DISCONNECT_PEER, {base.DISCONNECT_CAUSE: cause})
        self.deadline = now + min(self._patience, 1.0)
        self._enter(PeerState.CLOSING)

    def answers_are_in(self) -> None:
        self.awaits_answers = False
        if self.state is PeerState.DRAINING:
            self._let_go()

    def close(self, reason: str, cause: CloseCause = CloseCause.LOCAL) -> None:
        if self.state is not PeerState.CLOSED:
            self.close_reason = reason
            self.close_cause = cause
            self._enter(PeerState.CLOSED)

    def receive(self, data: bytes, now: float) -> None:
        try:
            for frame in self._framer.feed(data):
                if self.state is PeerState.CLOSED:
                    return
                self._receive_frame(frame, now)
        except DiameterError as error:
            self.close(f"the peer sent something that is not Diameter: {error}", CloseCause.PROTOCOL_ERROR)

    def expire(self, now: float) -> None:
        """The rows of RFC 3539 3.4.1 for an expired timer."""
        if now < self.deadline:
            return
        match self.state:
            case PeerState.OKAY if not self._watchdogs:
                self._send_watchdog()
                self._set_watchdog(now)
            case PeerState.OKAY:
                self._enter(PeerState.SUSPECT)
                self._set_watchdog(now)
            case PeerState.SUSPECT | PeerState.REOPEN:
                self.close("the peer did not answer the watchdog", CloseCause.WATCHDOG_EXPIRED)
            case PeerState.CLOSING:
                self.close("we closed the connection")
            case PeerState.DRAINING if self._unanswered_dpr:
                self._answer_dpr()  # The peer may be waiting for this, and it is the one to hang up.
                self.deadline = now + self._patience
            case PeerState.DRAINING:
                self._let_go()
            case _:
                self.close("the peer did not exchange capabilities in time", CloseCause.CAPABILITIES_TIMEOUT)

    def _receive_frame(self, frame: bytes, now: float) -> None:
        # RFC 3539: any message shows that the peer lives, and ends a suspicion.
        if self.state is PeerState.SUSPECT:
            self._enter(PeerState.OKAY)
        if self.state is PeerState.OKAY:
            self._set_watchdog(now)
        try:
            message = self.node.application.decode(frame, tolerant=True)
        except DiameterError as error:
            self._refuse(frame, error)
            return
        command, is_request = message.command, message.header.is_request
        if command is self.node.application.capabilities_exchange:
            self._exchange_capabilities(message, now)
        elif self.remote is None:
            self.close(f"the peer sent {command.name} before the capabilities exchange", CloseCause.PROTOCOL_ERROR)
        elif command is base.DEVICE_WATCHDOG:
            self._receive_watchdog(message, now)
        elif command is base.DISCONNECT_PEER and is_request:
            self._receive_dpr(message, now)
        elif command is base.DISCONNECT_PEER:
            if self.state is PeerState.CLOSING:
                self.close("we closed the connection")
        else:
            # Deviation: REOPEN should discard these, but a discarded notification is lost for good.
            self.events.append(message)

    def _receive_dpr(self, message: Message, now: float) -> None:
        """RFC 6733 5.4: answers may be just behind it. The peer hangs up on our DPA, so that waits for them."""
        self._unanswered_dpr, self.disconnect_cause = message, message.fields[base.DISCONNECT_CAUSE]
        if not self.awaits_answers or self.state is PeerState.CLOSING:
            self._let_go()
        elif self.state is not PeerState.DRAINING:
            self.deadline = now + self._patience
            self._enter(PeerState.DRAINING)

    def _answer_dpr(self) -> None:
        if self._unanswered_dpr:
            self.answer(self._unanswered_dpr, ResultCode.SUCCESS)
            self._unanswered_dpr = None

    def _let_go(self) -> None:
        self._answer_dpr()
        self.close(self.farewell, CloseCause.DISCONNECT_REQUESTED)

    def _receive_watchdog(self, message: Message, now: float) -> None:
        if message.header.is_request:
            self.answer(message, ResultCode.SUCCESS)
            return
        self._watchdogs.discard(message.header.hop_by_hop)
        if self.state is PeerState.REOPEN and not self._watchdogs:
            self._set_watchdog(now)
            self._enter(PeerState.OKAY)

    def _exchange_capabilities(self, message: Message, now: float) -> None:
        is_request = message.header.is_request
        if self.state is not (PeerState.AWAITING_CER if is_request else PeerState.AWAITING_CEA):
            if self.remote is None:
                self.close("the peer began the capabilities exchange out of turn", CloseCause.PROTOCOL_ERROR)
            elif is_request:  # RFC 6733 5.6: a CER on an open connection is simply answered.
                self.answer(message, ResultCode.SUCCESS, self._capabilities())
            return
        code = result_code(message.fields) or 0
        if not is_request and not is_success(code):
            self.refusal = code, message.fields[base.ORIGIN_HOST]
            advice = _ADVICE_ON_REFUSAL.get(code, "check that it knows our origin host and realm")
            detail = message.fields.get(base.ERROR_MESSAGE, advice)
            cause = CloseCause.PEER_BUSY if code == ResultCode.TOO_BUSY else CloseCause.REFUSED_BY_PEER
            self.close(f"the peer refused our capabilities with {result_name(code)}: {printable(detail, 200)}", cause)
            return
        try:
            self.remote = self._judge(message.fields)
        except DiameterError as error:
            if is_request:
                self.answer(message, error.code, self._capabilities() | {base.ERROR_MESSAGE: str(error)})
            is_misnamed = isinstance(error, CertificateNameError)
            self.close(str(error), CloseCause.WRONG_CERTIFICATE_NAME if is_misnamed else CloseCause.PEER_NOT_ADMITTED)
            return
        if is_request:
            self.answer(message, ResultCode.SUCCESS, self._capabilities())
        if self._after_failure:
            # Deviation: RFC 3539 spaces these a watchdog interval apart, which costs a minute of service.
            for _ in range(_WATCHDOGS_TO_REOPEN):
                self._send_watchdog()
            self.deadline = now + self._patience
            self._enter(PeerState.REOPEN)
        else:
            self._set_watchdog(now)
            self._enter(PeerState.OKAY)

    def _judge(self, fields: Fields) -> Capabilities:
        offered = [*fields.get(base.AUTH_APPLICATION_ID, ()), *fields.get(base.ACCT_APPLICATION_ID, ())]
        groups = fields.get(base.VENDOR_SPECIFIC_APPLICATION_ID, ())
        offered += [group.get(base.AUTH_APPLICATION_ID) for group in groups]
        is_relay = base.RELAY_APPLICATION in offered
        if not is_relay and self.node.application.id not in offered:
            reason = f"the peer offers neither application {self.node.application.id} nor relaying"
            raise DiameterError(ResultCode.NO_COMMON_APPLICATION, reason)
        product = printable(fields.get(base.PRODUCT_NAME, ""), 80)
        remote = Capabilities(fields[base.ORIGIN_HOST], fields.get(base.ORIGIN_REALM, ""), product, is_relay, fields)
        if self._admit:
            self._admit(remote)
        return remote

    def _capabilities(self) -> Fields:
        application = self.node.application
        offer = {base.VENDOR_ID: [application.vendor], base.AUTH_APPLICATION_ID: application.id}
        return {
            base.HOST_IP_ADDRESS: self._local_addresses,
            base.VENDOR_ID: 0,  # the manufacturer's enterprise number, of which we have none (5.3.3)
            base.PRODUCT_NAME: self.node.product,
            base.SUPPORTED_VENDOR_ID: [application.vendor],
            base.AUTH_APPLICATION_ID: [base.RELAY_APPLICATION] if self.node.is_relay else None,
            base.VENDOR_SPECIFIC_APPLICATION_ID: None if self.node.is_relay else [offer],
        }

    def _refuse(self, frame: bytes, error: DiameterError) -> None:
        header = Header.unpack(frame)
        if header.is_request:
            found = salvage(frame[HEADER_SIZE:], (base.SESSION_ID, base.PROXY_INFO))
            fields: Fields = {
                base.SESSION_ID: found.get(base.SESSION_ID, [b""])[0].decode(errors="ignore") or None,
                base.PROXY_INFO: found.get(base.PROXY_INFO),
                base.ERROR_MESSAGE: str(error),
                base.FAILED_AVP: [error.failed_avp] if error.failed_avp else None,
            }
            command = None
            with contextlib.suppress(DiameterError):
                command = self.node.application.command(header)
            self._answer(header, command, error.code, fields)
            self.events.append(UnreadableRequest(frame, error))
        else:
            self.events.append(UnreadableAnswer(header, error))
        if self.remote is None:
            self.close(f"the capabilities exchange was malformed: {error}", CloseCause.PROTOCOL_ERROR)

    def _answer(self, header: Header, command: Command | None, code: int, fields: Fields) -> None:
        if sum(map(len, [fields.get(base.SESSION_ID) or "", *(fields.get(base.PROXY_INFO) or ())])) > _LONGEST_ECHO:
            self.close(
                f"the peer's Session-Id and Proxy-Info are over {_LONGEST_ECHO} octets", CloseCause.PROTOCOL_ERROR
            )
            return
        if sum(map(len, fields.get(base.FAILED_AVP) or ())) > _LONGEST_ECHO:
            fields = fields | {base.FAILED_AVP: None}
        # 7.2: the E bit also serves where the command's own grammar cannot be met.
        grammar = base.ERROR_ANSWER
        if command and not is_protocol_error(code) and (not command.application or fields[base.SESSION_ID]):
            grammar = command.answer
        stateless = {
            base.AUTH_APPLICATION_ID: header.application,
            base.AUTH_SESSION_STATE: base.NO_STATE_MAINTAINED,
        }
        common = self.node.origin() | (stateless if command and command.application else {})
        result = {base.RESULT_CODE: None if fields.get(base.EXPERIMENTAL_RESULT) else code}  # 7.6: one or the other
        try:
            frame = header.answering(error=grammar is base.ERROR_ANSWER).pack(grammar.encode(common | fields | result))
        except ValueError as error:
            self.close(f"the peer's request cannot be answered: {error}", CloseCause.PROTOCOL_ERROR)
        else:
            self.outgoing.append(frame)

    def _send_watchdog(self) -> None:
        self._watchdogs.add(self.request(base.DEVICE_WATCHDOG, {}).hop_by_hop)

    def _set_watchdog(self, now: float) -> None:
        # RFC 3539's 2 s of jitter on 30 s, in proportion for the short intervals of a lab.
        jitter = min(2.0, self.watchdog / 15)
        self.deadline = now + self.watchdog + random.uniform(-jitter, jitter)

    def _enter(self, state: PeerState) -> None:
        self.state = state
        self.events.append(StateChanged(state))
