"""Classifies how a GAR ended: done (a `GcsActionAnswer`), refused, or unknown.

MB2-C has no way to ask what became of a request. So an answer that does not fit its request counts as unknown, and
never as a refusal: the BM-SC may have started a flow. The link and the probe read answers with this module, and the
reconciler acts on the outcome.
"""

from dataclasses import dataclass

from mbms_operator.diameter import base
from mbms_operator.diameter.application import base_result
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.errors import ResultCode, is_success, result_name
from mbms_operator.mb2.dictionary import VENDOR_3GPP
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest
from mbms_operator.mb2.results import (
    DEALLOCATION_PROBLEMS,
    AllocationResult,
    DeallocationResult,
    Problem,
    explain,
    is_denial,
)
from mbms_operator.mb2.values import StartStopIndication
from mbms_operator.reasons import Reason
from mbms_operator.support.text import printable


@dataclass(frozen=True, slots=True)
class RefusedOutcome:
    """Says that nothing in the request was carried out."""

    code: int
    problem: Problem

    @property
    def deferred(self) -> bool:
        """Return whether the cause lies in the link and not in the request. The link then holds traffic back."""
        return self.code in (ResultCode.TOO_BUSY, ResultCode.REDIRECT_INDICATION)


@dataclass(frozen=True, slots=True)
class UnknownOutcome:
    """Says that the request may have been carried out, or may still be."""

    reason: str


Outcome = GcsActionAnswer | RefusedOutcome | UnknownOutcome

_EXPERIMENTAL_RESULT_NAMES = {(VENDOR_3GPP, 5011): "DIAMETER_ERROR_FEATURE_UNSUPPORTED"}
"""Clause 6.5.2.1 takes this result from TS 29.229."""
_MAX_QUOTED_CHARACTERS = 200
"""A peer's Error-Message is cut to this length, because it ends up in status and in logs."""

_WRONG_DESTINATION = (
    Reason.WRONG_DESTINATION,
    "Ask the carrier if spec.destination is right. Another one takes a new Bmsc.",
)
_OTHER_REFUSAL = (Reason.REQUEST_REJECTED, "Show the carrier a trace if this lasts.")
_REASON_AND_ADVICE: dict[int, tuple[Reason, str]] = {
    ResultCode.TOO_BUSY: (Reason.BMSC_BUSY, "Requests resume after a pause."),
    ResultCode.AUTHORIZATION_REJECTED: (Reason.AUTHORIZATION_REJECTED, "Ask the carrier to permit our origin host."),
    ResultCode.REDIRECT_INDICATION: (Reason.REDIRECT_REFUSED, "Add the host that it names to spec.peers."),
    ResultCode.REALM_NOT_SERVED: _WRONG_DESTINATION,
    ResultCode.UNABLE_TO_DELIVER: _WRONG_DESTINATION,
}
_EMPTY_ANSWER = GcsActionAnswer()


def error_text(code: int, fields: Fields) -> str:
    """Return who answered with which result, and the Error-Message if there is one."""
    detail = fields.get(base.ERROR_MESSAGE)
    quotation = f' "{printable(detail, _MAX_QUOTED_CHARACTERS)}"' if detail else ""
    return f"{fields[base.ORIGIN_HOST]} answered {_result_text(code, fields)}{quotation}"


def _result_text(code: int, fields: Fields) -> str:
    group = fields.get(base.EXPERIMENTAL_RESULT)
    if base.RESULT_CODE in fields or not group:
        return result_name(code)
    vendor = group.get(base.VENDOR_ID, "?")
    vendor_code = group[base.EXPERIMENTAL_RESULT_CODE]
    name = _EXPERIMENTAL_RESULT_NAMES.get((vendor, vendor_code))
    return f"Experimental-Result {vendor}/{vendor_code}" + (f" ({name})" if name else "")


def refusal(code: int, fields: Fields) -> RefusedOutcome:
    """Return the outcome for an error answer, with a reason and advice for its result code."""
    reason, advice = _REASON_AND_ADVICE.get(base_result(fields) or code, _OTHER_REFUSAL)
    return RefusedOutcome(code, Problem.of(reason, f"{error_text(code, fields)}. {advice}"))


def read_outcome(action: GcsActionRequest, code: int, fields: Fields) -> Outcome:
    """Return the outcome of an answer that the BM-SC made itself, as opposed to an agent's.

    Responses count even beside an error code. Only an error without any response is a refusal.
    """
    answer = GcsActionAnswer.from_fields(fields)
    fault = mismatch(action, answer)
    if is_success(code):
        return UnknownOutcome(fault) if fault else answer
    if answer == _EMPTY_ANSWER:
        return refusal(code, fields)
    return UnknownOutcome(f"{error_text(code, fields)}, and {fault}") if fault else answer


def mismatch(action: GcsActionRequest, reply: GcsActionAnswer) -> str | None:
    """Return why the answer does not fit the request, or None if it fits. Responses match requests by position."""
    if (action.allocate or action.renew) and reply.allocation is None:
        return "the answer had no TMGI-Allocation-Response"
    if not {tmgi for tmgi, _ in reply.released}.issuperset(action.release):
        return "the answer left out a TMGI that was to be released"
    if len(reply.bearers) != len(action.bearers):
        return f"the answer had {len(reply.bearers)} responses to {len(action.bearers)} requests"
    for request, response in zip(action.bearers, reply.bearers, strict=True):
        if not response.succeeded:
            continue
        if response.tmgi not in (None, request.tmgi):
            return "a response named another TMGI than its request"
        if request.indication == StartStopIndication.START:
            if response.flow_id is None:
                return "a response to START named no flow"
        elif response.flow_id not in (None, request.flow_id):
            return "a response named another flow than its request"
    return None


def why_not_all_released(outcome: Outcome) -> str | None:
    """Return why a release of all TMGIs is not done, or None if the BM-SC has said that it is."""
    if isinstance(outcome, UnknownOutcome):
        return f"Its outcome is unknown: {outcome.reason}."
    if isinstance(outcome, RefusedOutcome):
        return outcome.problem.message
    done = DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI
    for _, result in outcome.released:
        if result and not result & done:
            return explain(result, DEALLOCATION_PROBLEMS).message
    return None


def denies_allocation(outcome: Outcome) -> bool:
    """Return whether the BM-SC has refused an allocation because it does not authorise us."""
    if isinstance(outcome, GcsActionAnswer):
        return outcome.allocation is not None and outcome.allocation.result == AllocationResult.AUTHORIZATION_REJECTED
    return isinstance(outcome, RefusedOutcome) and is_denial(outcome.problem)
