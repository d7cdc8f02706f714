"""The state machine of one Diameter connection, for either role (RFC 6733 5, RFC 3539 3.4).

`Peer` handles the capabilities exchange (CER and CEA), the watchdog (DWR and DWA) and the disconnection (DPR and DPA).
It does no I/O and reads no clock, so that both roles and all timers can be tested without sockets.

`diameter.connection` drives it. The driver passes in octets and the time, sends what appears in `outgoing`, handles
what appears in `events`, and calls `expire` at the `deadline`.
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
"""After a failure, a new connection must answer this many DWRs before it carries our requests (RFC 3539 3.4.1)."""
_LONGEST_ECHO = 1 << 16
"""An answer echoes at most this many octets of Session-Id and Proxy-Info, and as many of Failed-AVP."""
_LONGEST_DPA_WAIT = 1.0
"""After our DPR, the peer has at most this many seconds to answer before we close the connection."""
_LARGEST_JITTER = 2.0
"""RFC 3539 3.4.1 moves the watchdog timer by up to this many seconds in either direction."""
_WATCHDOG_TO_JITTER_RATIO = 15
"""This ratio is RFC 3539's 30 s to 2 s. It keeps the jitter in proportion for the short intervals of a lab."""
_LONGEST_ERROR_MESSAGE = 200
"""We show at most this many characters of a peer's Error-Message."""
_LONGEST_PRODUCT_NAME = 80
"""We show at most this many characters of a peer's Product-Name."""
_ADVICE_ON_REFUSAL: dict[int, str] = {
    ResultCode.ELECTION_LOST: "it has another connection from our origin host",
    ResultCode.TOO_BUSY: "it takes no connection now",
}


class PeerState(Enum):
    """The state of a connection. REOPEN, OKAY and SUSPECT are the watchdog states of RFC 3539 3.4.1."""

    AWAITING_CER = auto()
    """We have accepted the connection, and the peer has yet to send its capabilities."""
    AWAITING_CEA = auto()
    """We have dialled and sent our capabilities, and the peer has yet to answer."""
    REOPEN = auto()
    """The connection follows a failed one, and the peer has yet to answer our first DWRs."""
    OKAY = auto()
    """The connection is open for requests."""
    SUSPECT = auto()
    """The peer has left a DWR unanswered for a whole watchdog interval."""
    CLOSING = auto()
    """We have sent a DPR, and await the DPA."""
    CLOSED = auto()
    DRAINING = auto()
    """The peer has sent a DPR, and still owes us answers."""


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
    """The connection ended without a word after a TLS 1.3 handshake, so our certificate may never have been judged."""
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
    """What a peer has said about itself in its CER or CEA."""

    host: str
    realm: str
    product: str
    is_relay: bool
    fields: Fields


@dataclass(frozen=True, slots=True)
class StateChanged:
    """The connection has entered a new state."""

    state: PeerState


@dataclass(frozen=True, slots=True)
class UnreadableAnswer:
    """An answer could not be decoded. Its header still tells which request it belongs to."""

    header: Header
    error: DiameterError


@dataclass(frozen=True, slots=True)
class UnreadableRequest:
    """A request could not be decoded, and has been answered with the error."""

    frame: bytes
    error: DiameterError


Event = StateChanged | UnreadableAnswer | UnreadableRequest | Message
Admission = Callable[[Capabilities], None]
"""An admission check sees a peer's capabilities, and raises DiameterError to refuse the peer."""


class Peer:
    """Run the base protocol on one connection, and pass the application's messages on as events.

    The `initiator` is the side that has dialled, and it queues its CER at once. `watchdog` is RFC 3539's interval Tw.
    `patience` is the number of seconds that the peer has for a step of the base protocol, such as its CEA. With
    `after_failure`, the connection passes through REOPEN before it opens.
    """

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
        """The peer's capabilities are set once the exchange has succeeded."""
        self.close_reason = ""
        """This text tells a person why the connection has closed. Code reads `close_cause` instead."""
        self.close_cause: CloseCause | None = None
        self.disconnect_cause: int | None = None
        """This is the Disconnect-Cause in the peer's DPR, if the peer has sent one."""
        self.refusal: tuple[int, str] | None = None
        """These are the result code and the Origin-Host of a CEA that has refused us."""
        self.awaits_answers = False
        """The driver sets this while requests are unanswered, so that a DPR does not cut their answers off."""
        self.deadline = now + patience
        """The driver must call `expire` at this time."""
        self.outgoing: list[bytes] = []
        """The driver takes these encoded messages and sends them."""
        self.events: list[Event] = []
        """The driver takes these events and handles them."""
        self._local_addresses = list(dict.fromkeys([local_address, *other_addresses]))
        self._unanswered_dpr: Message | None = None
        self._patience = patience
        self._after_failure = after_failure
        self._admit = admit
        self._framer = MessageFramer()
        self._unanswered_dwrs: set[int] = set()
        """These are the Hop-by-Hop Identifiers of our DWRs that await a DWA."""
        if initiator:
            self.request(node.application.capabilities_exchange, self._own_capabilities())

    @property
    def dpr_description(self) -> str:
        """Describe the peer's DPR. The text is empty if the peer has sent none."""
        cause = self.disconnect_cause
        if cause is None:
            return ""
        name = DisconnectCause(cause).name if 0 <= cause < len(DisconnectCause) else cause
        return f"the peer disconnected with cause {name}"

    def request(self, command: Command, fields: Fields) -> Header:
        """Queue a request with our origin, and return its header, by which the answer can be recognised."""
        identifier = self.node.next_identifier()
        flags = REQUEST_BIT | (PROXIABLE_BIT if command.proxiable else 0)
        header = Header(flags, command.code, command.application, identifier, identifier)
        self.outgoing.append(header.pack(command.request.encode(self.node.origin() | fields)))
        return header

    def answer(self, request: Message, code: int, fields: Fields | None = None) -> None:
        """Queue an answer that echoes the request's Session-Id and Proxy-Info (RFC 6733 6.2)."""
        echoed = {avp: request.fields.get(avp) for avp in (base.SESSION_ID, base.PROXY_INFO)}
        self._queue_answer(request.header, request.command, code, echoed | (fields or {}))

    def probe(self) -> None:
        """Send a DWR at once to learn whether the peer is alive. Do nothing if a DWR already awaits its answer."""
        if self.state is PeerState.OKAY and not self._unanswered_dwrs:
            self._send_watchdog()

    def disconnect(self, cause: DisconnectCause, now: float) -> None:
        """Send a DPR and wait briefly for the DPA. Close at once if the connection is in no state for a DPR."""
        if self.state not in (PeerState.OKAY, PeerState.REOPEN):
            self.close("we closed the connection")
            return
        self.request(base.DISCONNECT_PEER, {base.DISCONNECT_CAUSE: cause})
        self.deadline = now + min(self._patience, _LONGEST_DPA_WAIT)
        self._enter(PeerState.CLOSING)

    def answers_are_in(self) -> None:
        """Note that no request awaits an answer any more, and finish a disconnection that has waited for that."""
        self.awaits_answers = False
        if self.state is PeerState.DRAINING:
            self._answer_dpr_and_close()

    def close(self, reason: str, cause: CloseCause = CloseCause.LOCAL) -> None:
        """Close without a DPR. Only the first call counts, so later effects of a failure do not hide its cause."""
        if self.state is not PeerState.CLOSED:
            self.close_reason = reason
            self.close_cause = cause
            self._enter(PeerState.CLOSED)

    def receive(self, data: bytes, now: float) -> None:
        """Handle octets from the transport. They may hold several messages, or a part of one."""
        try:
            for frame in self._framer.feed(data):
                if self.state is PeerState.CLOSED:
                    return
                self._receive_frame(frame, now)
        except DiameterError as error:
            self.close(f"the peer sent something that is not Diameter: {error}", CloseCause.PROTOCOL_ERROR)

    def expire(self, now: float) -> None:
        """Act on the deadline if it has passed. The watchdog's cases are RFC 3539 3.4.1's rows for an expired timer."""
        if now < self.deadline:
            return
        match self.state:
            case PeerState.OKAY if not self._unanswered_dwrs:
                self._send_watchdog()
                self._restart_watchdog_timer(now)
            case PeerState.OKAY:
                self._enter(PeerState.SUSPECT)
                self._restart_watchdog_timer(now)
            case PeerState.SUSPECT | PeerState.REOPEN:
                self.close("the peer did not answer the watchdog", CloseCause.WATCHDOG_EXPIRED)
            case PeerState.CLOSING:
                self.close("we closed the connection")
            case PeerState.DRAINING if self._unanswered_dpr:
                # The peer may be waiting for our DPA. The connection stays, because the sender of a DPR hangs up.
                self._answer_dpr()
                self.deadline = now + self._patience
            case PeerState.DRAINING:
                self._answer_dpr_and_close()
            case _:
                self.close("the peer did not exchange capabilities in time", CloseCause.CAPABILITIES_TIMEOUT)

    def _receive_frame(self, frame: bytes, now: float) -> None:
        # RFC 3539: any message shows that the peer is alive, and ends the state SUSPECT.
        if self.state is PeerState.SUSPECT:
            self._enter(PeerState.OKAY)
        if self.state is PeerState.OKAY:
            self._restart_watchdog_timer(now)
        try:
            message = self.node.application.decode(frame, tolerant=True)
        except DiameterError as error:
            self._receive_unreadable(frame, error)
            return
        command = message.command
        if command is self.node.application.capabilities_exchange:
            self._receive_capabilities(message, now)
        elif self.remote is None:
            self.close(f"the peer sent {command.name} before the capabilities exchange", CloseCause.PROTOCOL_ERROR)
        elif command is base.DEVICE_WATCHDOG:
            self._receive_watchdog(message, now)
        elif command is base.DISCONNECT_PEER and message.header.is_request:
            self._receive_dpr(message, now)
        elif command is base.DISCONNECT_PEER:
            if self.state is PeerState.CLOSING:
                self.close("we closed the connection")
        else:
            # Deviation: RFC 3539 discards these messages in REOPEN, but a discarded notification is lost for good.
            self.events.append(message)

    def _receive_dpr(self, message: Message, now: float) -> None:
        """Handle a DPR (RFC 6733 5.4).

        Answers to our requests may be just behind the DPR. The peer hangs up when it gets our DPA, so the DPA waits for
        those answers.
        """
        self._unanswered_dpr = message
        self.disconnect_cause = message.fields[base.DISCONNECT_CAUSE]
        if not self.awaits_answers or self.state is PeerState.CLOSING:
            self._answer_dpr_and_close()
        elif self.state is not PeerState.DRAINING:
            self.deadline = now + self._patience
            self._enter(PeerState.DRAINING)

    def _answer_dpr(self) -> None:
        if self._unanswered_dpr:
            self.answer(self._unanswered_dpr, ResultCode.SUCCESS)
            self._unanswered_dpr = None

    def _answer_dpr_and_close(self) -> None:
        self._answer_dpr()
        self.close(self.dpr_description, CloseCause.DISCONNECT_REQUESTED)

    def _receive_watchdog(self, message: Message, now: float) -> None:
        if message.header.is_request:
            self.answer(message, ResultCode.SUCCESS)
            return
        self._unanswered_dwrs.discard(message.header.hop_by_hop)
        if self.state is PeerState.REOPEN and not self._unanswered_dwrs:
            self._restart_watchdog_timer(now)
            self._enter(PeerState.OKAY)

    def _receive_capabilities(self, message: Message, now: float) -> None:
        """Handle a CER or a CEA (RFC 6733 5.3)."""
        is_cer = message.header.is_request
        expected_state = PeerState.AWAITING_CER if is_cer else PeerState.AWAITING_CEA
        if self.state is not expected_state:
            if self.remote is None:
                self.close("the peer began the capabilities exchange out of turn", CloseCause.PROTOCOL_ERROR)
            elif is_cer:  # RFC 6733 5.6: a CER on an open connection is simply answered.
                self.answer(message, ResultCode.SUCCESS, self._own_capabilities())
            return
        code = result_code(message.fields) or 0
        if not is_cer and not is_success(code):
            self._close_as_refused(code, message.fields)
            return
        try:
            self.remote = self._check_capabilities(message.fields)
        except DiameterError as error:
            self._refuse_peer(message, error)
            return
        if is_cer:
            self.answer(message, ResultCode.SUCCESS, self._own_capabilities())
        self._open(now)

    def _close_as_refused(self, code: int, cea: Fields) -> None:
        """Close because the peer's CEA has refused us."""
        self.refusal = code, cea[base.ORIGIN_HOST]
        advice = _ADVICE_ON_REFUSAL.get(code, "check that it knows our origin host and realm")
        detail = printable(cea.get(base.ERROR_MESSAGE, advice), _LONGEST_ERROR_MESSAGE)
        cause = CloseCause.PEER_BUSY if code == ResultCode.TOO_BUSY else CloseCause.REFUSED_BY_PEER
        self.close(f"the peer refused our capabilities with {result_name(code)}: {detail}", cause)

    def _refuse_peer(self, message: Message, error: DiameterError) -> None:
        """Close because we do not accept the peer's CER or CEA. A CER is answered with the error first."""
        if message.header.is_request:
            self.answer(message, error.code, self._own_capabilities() | {base.ERROR_MESSAGE: str(error)})
        is_misnamed = isinstance(error, CertificateNameError)
        self.close(str(error), CloseCause.WRONG_CERTIFICATE_NAME if is_misnamed else CloseCause.PEER_NOT_ADMITTED)

    def _open(self, now: float) -> None:
        """Enter the state that follows a successful capabilities exchange."""
        if self._after_failure:
            # Deviation: RFC 3539 spaces these DWRs a watchdog interval apart, which costs a minute of service.
            for _ in range(_WATCHDOGS_TO_REOPEN):
                self._send_watchdog()
            self.deadline = now + self._patience
            self._enter(PeerState.REOPEN)
        else:
            self._restart_watchdog_timer(now)
            self._enter(PeerState.OKAY)

    def _check_capabilities(self, fields: Fields) -> Capabilities:
        """Read a CER or a CEA. Raise DiameterError if the peer lacks our application or fails the admission check."""
        offered = [*fields.get(base.AUTH_APPLICATION_ID, ()), *fields.get(base.ACCT_APPLICATION_ID, ())]
        groups = fields.get(base.VENDOR_SPECIFIC_APPLICATION_ID, ())
        offered += [group.get(base.AUTH_APPLICATION_ID) for group in groups]
        is_relay = base.RELAY_APPLICATION in offered
        if not is_relay and self.node.application.id not in offered:
            reason = f"the peer offers neither application {self.node.application.id} nor relaying"
            raise DiameterError(ResultCode.NO_COMMON_APPLICATION, reason)
        product = printable(fields.get(base.PRODUCT_NAME, ""), _LONGEST_PRODUCT_NAME)
        remote = Capabilities(fields[base.ORIGIN_HOST], fields.get(base.ORIGIN_REALM, ""), product, is_relay, fields)
        if self._admit:
            self._admit(remote)
        return remote

    def _own_capabilities(self) -> Fields:
        application = self.node.application
        offer = {base.VENDOR_ID: [application.vendor], base.AUTH_APPLICATION_ID: application.id}
        return {
            base.HOST_IP_ADDRESS: self._local_addresses,
            base.VENDOR_ID: 0,  # This is the manufacturer's enterprise number, and we have none (RFC 6733 5.3.3).
            base.PRODUCT_NAME: self.node.product,
            base.SUPPORTED_VENDOR_ID: [application.vendor],
            base.AUTH_APPLICATION_ID: [base.RELAY_APPLICATION] if self.node.is_relay else None,
            base.VENDOR_SPECIFIC_APPLICATION_ID: None if self.node.is_relay else [offer],
        }

    def _receive_unreadable(self, frame: bytes, error: DiameterError) -> None:
        """Report a message that cannot be decoded. Close the connection only if capabilities are yet to come."""
        header = Header.unpack(frame)
        if header.is_request:
            self._answer_unreadable(header, frame[HEADER_SIZE:], error)
            self.events.append(UnreadableRequest(frame, error))
        else:
            self.events.append(UnreadableAnswer(header, error))
        if self.remote is None:
            self.close(f"the capabilities exchange was malformed: {error}", CloseCause.PROTOCOL_ERROR)

    def _answer_unreadable(self, header: Header, body: bytes, error: DiameterError) -> None:
        """Answer with the error, and echo whatever can still be read of Session-Id and Proxy-Info."""
        salvaged = salvage(body, (base.SESSION_ID, base.PROXY_INFO))
        fields: Fields = {
            base.SESSION_ID: salvaged.get(base.SESSION_ID, [b""])[0].decode(errors="ignore") or None,
            base.PROXY_INFO: salvaged.get(base.PROXY_INFO),
            base.ERROR_MESSAGE: str(error),
            base.FAILED_AVP: [error.failed_avp] if error.failed_avp else None,
        }
        command = None
        with contextlib.suppress(DiameterError):
            command = self.node.application.command(header)
        self._queue_answer(header, command, error.code, fields)

    def _queue_answer(self, header: Header, command: Command | None, code: int, fields: Fields) -> None:
        """Queue the answer to the request with this header, or close the connection if no answer can be made."""
        echoed = [fields.get(base.SESSION_ID) or "", *(fields.get(base.PROXY_INFO) or ())]
        if sum(map(len, echoed)) > _LONGEST_ECHO:
            reason = f"the peer's Session-Id and Proxy-Info are over {_LONGEST_ECHO} octets"
            self.close(reason, CloseCause.PROTOCOL_ERROR)
            return
        if sum(map(len, fields.get(base.FAILED_AVP) or ())) > _LONGEST_ECHO:
            fields = fields | {base.FAILED_AVP: None}
        try:
            frame = self._encode_answer(header, command, code, fields)
        except ValueError as error:
            self.close(f"the peer's request cannot be answered: {error}", CloseCause.PROTOCOL_ERROR)
        else:
            self.outgoing.append(frame)

    def _encode_answer(self, header: Header, command: Command | None, code: int, fields: Fields) -> bytes:
        # RFC 6733 7.2: the E bit marks a protocol error, and also serves where the command's grammar cannot be met.
        # An application's answer cannot meet its grammar without a Session-Id.
        grammar = base.ERROR_ANSWER
        if command and not is_protocol_error(code) and (not command.application or fields[base.SESSION_ID]):
            grammar = command.answer
        stateless = {
            base.AUTH_APPLICATION_ID: header.application,
            base.AUTH_SESSION_STATE: base.NO_STATE_MAINTAINED,
        }
        common = self.node.origin() | (stateless if command and command.application else {})
        # RFC 6733 7.6: an answer has a Result-Code or an Experimental-Result, and never both.
        result = {base.RESULT_CODE: None if fields.get(base.EXPERIMENTAL_RESULT) else code}
        return header.answering(error=grammar is base.ERROR_ANSWER).pack(grammar.encode(common | fields | result))

    def _send_watchdog(self) -> None:
        header = self.request(base.DEVICE_WATCHDOG, {})
        self._unanswered_dwrs.add(header.hop_by_hop)

    def _restart_watchdog_timer(self, now: float) -> None:
        jitter = min(_LARGEST_JITTER, self.watchdog / _WATCHDOG_TO_JITTER_RATIO)
        self.deadline = now + self.watchdog + random.uniform(-jitter, jitter)

    def _enter(self, state: PeerState) -> None:
        self.state = state
        self.events.append(StateChanged(state))
