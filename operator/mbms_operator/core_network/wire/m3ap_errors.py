"""Reading an M3AP message, and what is owed to its sender if it has flaws. Criticality decides (TS 36.444 10)."""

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
NO_ROOM = Cause("radioNetwork", "radio-resources-not-available")
OUT_OF_IDS = Cause("misc", "control-processing-overload")


class ReceivedPdu(NamedTuple):
    pdu: Pdu | None = None
    """What to act on. A response that must be rejected comes as its procedure's failure."""
    reply: Pdu | None = None
    """To send at once."""
    diagnostics: CriticalityDiagnostics | None = None
    """To put in the answer."""


def receive(data: bytes) -> ReceivedPdu:
    """Never raises."""
    findings: list[IeError] = []
    code = None
    try:
        if len(data) > m3ap.LONGEST_PDU:
            raise TransferSyntaxError
        outcome, (code, criticality, body) = per_types.decode(m3ap.ENVELOPE, data, findings)
        procedure, about = m3ap.PROCEDURES.get(code), CriticalityDiagnostics(code, outcome, criticality)
        if not procedure or not (container := procedure.message(outcome)):
            cause = REJECTED if criticality is Criticality.REJECT else NOTIFIED
            return ReceivedPdu(reply=None if criticality is Criticality.IGNORE else error_indication(cause, {}, about))
        pdu = Pdu(procedure, outcome, *per_types.decode(m3ap.body_of(container), body, findings))
    except (TransferSyntaxError, per_types.NotUnderstoodError):
        # No error is reported about an Error Indication, lest two nodes trade them for ever.
        return ReceivedPdu(reply=None if code == ERROR_INDICATION.code else error_indication(TRANSFER_SYNTAX, {}))
    findings = [it for it in findings if it.criticality is not Criticality.IGNORE]
    return _judge(pdu, findings, about) if findings and procedure is not ERROR_INDICATION else ReceivedPdu(pdu)


def refuse(request: Pdu, cause: Cause, diagnostics: CriticalityDiagnostics | None = None) -> Pdu:
    """The procedure's failure. Without one, or without the ids that it needs, an Error Indication (8.4.1)."""
    procedure, ies = request.procedure, _ids(request.ies) | {ie.CAUSE: cause, ie.DIAGNOSTICS: diagnostics}
    rows = procedure.failure.rows if procedure.failure and request.outcome == REQUEST else []
    if rows and all(row.ie in ies for row in rows if row.is_mandatory):
        return Pdu(procedure, FAILURE, ies)
    about = CriticalityDiagnostics(
        procedure.code, request.outcome, procedure.criticality, diagnostics and diagnostics.ies
    )
    return error_indication(cause, request.ies, about)


def error_indication(cause: Cause, culprit: Ies, diagnostics: CriticalityDiagnostics | None = None) -> Pdu:
    return Pdu(ERROR_INDICATION, REQUEST, _ids(culprit) | {ie.CAUSE: cause, ie.DIAGNOSTICS: diagnostics})


def _judge(pdu: Pdu, findings: list[IeError], about: CriticalityDiagnostics) -> ReceivedPdu:
    listed = tuple(it for it in findings if it.flaw is not IeErrorType.MISPLACED)[:256] or None
    if not any(it.criticality is Criticality.REJECT for it in findings):
        if pdu.outcome == REQUEST:
            return ReceivedPdu(pdu, diagnostics=CriticalityDiagnostics(ies=listed))
        return ReceivedPdu(pdu, error_indication(NOTIFIED, pdu.ies, about._replace(ies=listed)))
    cause = FALSELY_CONSTRUCTED if any(it.flaw is IeErrorType.MISPLACED for it in findings) else REJECTED
    if pdu.outcome == REQUEST:
        return ReceivedPdu(reply=refuse(pdu, cause, CriticalityDiagnostics(ies=listed) if listed else None))
    return ReceivedPdu(Pdu(pdu.procedure, FAILURE, _ids(pdu.ies) | {ie.CAUSE: cause}))


def _ids(ies: Ies) -> Ies:
    return {it: ies[it] for it in (ie.MME_ID, ie.MCE_ID) if it in ies}
