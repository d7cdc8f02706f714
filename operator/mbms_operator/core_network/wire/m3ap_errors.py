"""This module decodes a received M3AP message, and decides how to react to its flaws (TS 36.444 clause 10).

`M3Association` passes every message through `receive`, so that the MME and the MCEs see only messages that they can act
on. The criticality of the flawed IE or procedure decides whether the flaw is ignored, reported or rejected.
"""

from typing import NamedTuple

from mbms_operator.core_network.wire import m3ap, per_types
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import ERROR_INDICATION, FAILURE, REQUEST, Pdu
from mbms_operator.core_network.wire.m3ap_containers import Criticality, IeError, IeErrorType, Ies
from mbms_operator.core_network.wire.m3ap_ies import Cause, CriticalityDiagnostics
from mbms_operator.core_network.wire.per_bits import TransferSyntaxError

TRANSFER_SYNTAX = Cause("protocol", "transfer-syntax-error")
REJECTED = Cause("protocol", "abstract-syntax-error-reject")
NOTIFIED = Cause("protocol", "abstract-syntax-error-ignore-and-notify")
FALSELY_CONSTRUCTED = Cause("protocol", "abstract-syntax-error-falsely-constructed-message")
WRONG_STATE = Cause("protocol", "message-not-compatible-with-receiver-state")
SEMANTIC = Cause("protocol", "semantic-error")
BAD_MME_ID = Cause("radioNetwork", "unknown-or-already-allocated-MME-MBMS-M3AP-ID")
BAD_MCE_ID = Cause("radioNetwork", "unknown-or-already-allocated-MCE-MBMS-M3AP-ID")
BAD_PAIR_OF_IDS = Cause("radioNetwork", "unknown-or-inconsistent-pair-of-MBMS-M3AP-IDs")
NO_RADIO_RESOURCES = Cause("radioNetwork", "radio-resources-not-available")
OUT_OF_IDS = Cause("misc", "control-processing-overload")


class ReceivedPdu(NamedTuple):
    """This tells the receiver of a message what to do. Each part may be absent."""

    pdu: Pdu | None = None
    """The receiver acts on this message. A response that must be rejected appears as its procedure's failure."""
    reply: Pdu | None = None
    """The receiver sends this reply at once."""
    diagnostics: CriticalityDiagnostics | None = None
    """The receiver adds these diagnostics to its own answer to `pdu`."""


def receive(data: bytes) -> ReceivedPdu:
    """Decode a message and decide what its receiver must do. No input makes this function raise."""
    errors: list[IeError] = []
    code = None
    try:
        if len(data) > m3ap.MAX_PDU_OCTETS:
            raise TransferSyntaxError
        outcome, (code, criticality, body) = per_types.decode(m3ap.ENVELOPE, data, errors)
        header = CriticalityDiagnostics(code, outcome, criticality)
        procedure = m3ap.PROCEDURES.get(code)
        container = procedure.message(outcome) if procedure else None
        if not procedure or not container:
            return _react_to_unknown_message(header)
        (ies,) = per_types.decode(m3ap.body_of(container), body, errors)
    except (TransferSyntaxError, per_types.NotUnderstoodError):
        # A flawed Error Indication gets no reply, because two nodes could otherwise exchange them for ever.
        if code == ERROR_INDICATION.code:
            return ReceivedPdu()
        return ReceivedPdu(reply=error_indication(TRANSFER_SYNTAX, {}))
    pdu = Pdu(procedure, outcome, ies)
    errors = [error for error in errors if error.criticality is not Criticality.IGNORE]
    if errors and procedure is not ERROR_INDICATION:
        return _react_to_ie_errors(pdu, errors, header)
    return ReceivedPdu(pdu)


def refuse(request: Pdu, cause: Cause, diagnostics: CriticalityDiagnostics | None = None) -> Pdu:
    """Return the message that refuses a request, which is normally the failure message of its procedure.

    If the procedure has no failure message, or if the request lacks an id that this message needs, the refusal is an
    Error Indication (8.4.1).
    """
    procedure = request.procedure
    ies = _connection_ids(request.ies) | {ie.CAUSE: cause, ie.DIAGNOSTICS: diagnostics}
    failure = procedure.failure if request.outcome == REQUEST else None
    if failure and all(row.ie in ies for row in failure.rows if row.is_mandatory):
        return Pdu(procedure, FAILURE, ies)
    ie_errors = diagnostics.ies if diagnostics else None
    full_diagnostics = CriticalityDiagnostics(procedure.code, request.outcome, procedure.criticality, ie_errors)
    return error_indication(cause, request.ies, full_diagnostics)


def wrong_ids(*, is_mme_id_wrong: bool, is_mce_id_wrong: bool) -> Cause | None:
    """Return the cause that says which M3AP ids are wrong (8.4.2), or None if neither is."""
    if is_mme_id_wrong:
        return BAD_PAIR_OF_IDS if is_mce_id_wrong else BAD_MME_ID
    return BAD_MCE_ID if is_mce_id_wrong else None


def error_indication(cause: Cause, received_ies: Ies, diagnostics: CriticalityDiagnostics | None = None) -> Pdu:
    """Return an Error Indication that repeats the M3AP ids of the message that caused it."""
    ies = _connection_ids(received_ies) | {ie.CAUSE: cause, ie.DIAGNOSTICS: diagnostics}
    return Pdu(ERROR_INDICATION, REQUEST, ies)


def _react_to_unknown_message(header: CriticalityDiagnostics) -> ReceivedPdu:
    if header.criticality is Criticality.IGNORE:
        return ReceivedPdu()
    cause = REJECTED if header.criticality is Criticality.REJECT else NOTIFIED
    return ReceivedPdu(reply=error_indication(cause, {}, header))


def _react_to_ie_errors(pdu: Pdu, errors: list[IeError], header: CriticalityDiagnostics) -> ReceivedPdu:
    """Decide about a message with flaws whose criticality is `reject` or `notify`."""
    # Criticality Diagnostics has no error type for a misplaced IE, so only the cause can report that flaw.
    reportable = [error for error in errors if error.error_type is not IeErrorType.MISPLACED]
    reported = tuple(reportable[: ie.MAX_REPORTED_ERRORS]) or None
    diagnostics = CriticalityDiagnostics(ies=reported) if reported else None
    must_reject = any(error.criticality is Criticality.REJECT for error in errors)
    if not must_reject:
        if pdu.outcome == REQUEST:
            return ReceivedPdu(pdu, diagnostics=diagnostics)
        # A response gets no answer that could carry the diagnostics, so they need an Error Indication.
        return ReceivedPdu(pdu, reply=error_indication(NOTIFIED, pdu.ies, header._replace(ies=reported)))
    has_misplaced_ie = len(reportable) < len(errors)
    cause = FALSELY_CONSTRUCTED if has_misplaced_ie else REJECTED
    if pdu.outcome == REQUEST:
        return ReceivedPdu(reply=refuse(pdu, cause, diagnostics))
    return ReceivedPdu(Pdu(pdu.procedure, FAILURE, _connection_ids(pdu.ies) | {ie.CAUSE: cause}))


def _connection_ids(ies: Ies) -> Ies:
    return {id_ie: ies[id_ie] for id_ie in (ie.MME_ID, ie.MCE_ID) if id_ie in ies}
