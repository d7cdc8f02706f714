"""The three ways in which a request ends: done (a `GcsActionAnswer`), refused, or unknown."""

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
    """Nothing in the request was carried out."""

    code: int
    problem: Problem

    @property
    def deferred(self) -> bool:
        """Whether the cause lies in the link, which then holds traffic back, and not in the request."""
        return self.code in (ResultCode.TOO_BUSY, ResultCode.REDIRECT_INDICATION)


@dataclass(frozen=True, slots=True)
class UnknownOutcome:
    """It may have been carried out, and it may still be."""

    reason: str


Outcome = GcsActionAnswer | RefusedOutcome | UnknownOutcome

_VENDORS_RESULTS = {(VENDOR_3GPP, 5011): "DIAMETER_ERROR_FEATURE_UNSUPPORTED"}  # TS 29.229, through 6.5.2.1
_WRONG_DESTINATION = (
    Reason.WRONG_DESTINATION,
    "Ask the carrier if spec.destination is right. Another one takes a new Bmsc.",
)


def error_text(code: int, fields: Fields) -> str:
    detail = fields.get(base.ERROR_MESSAGE)
    said = f' "{printable(detail, 200)}"' if detail else ""
    return f"{fields[base.ORIGIN_HOST]} answered {_result_text(code, fields)}{said}"


def _result_text(code: int, fields: Fields) -> str:
    if base.RESULT_CODE in fields or not (group := fields.get(base.EXPERIMENTAL_RESULT)):
        return result_name(code)
    vendor, code = group.get(base.VENDOR_ID, "?"), group[base.EXPERIMENTAL_RESULT_CODE]
    name = _VENDORS_RESULTS.get((vendor, code))
    return f"Experimental-Result {vendor}/{code}" + (f" ({name})" if name else "")


def refusal(code: int, fields: Fields) -> RefusedOutcome:
    reason, advice = {
        ResultCode.TOO_BUSY: (Reason.BMSC_BUSY, "Requests resume after a pause."),
        ResultCode.AUTHORIZATION_REJECTED: (
            Reason.AUTHORIZATION_REJECTED,
            "Ask the carrier to permit our origin host.",
        ),
        ResultCode.REDIRECT_INDICATION: (Reason.REDIRECT_REFUSED, "Add the host that it names to spec.peers."),
        ResultCode.REALM_NOT_SERVED: _WRONG_DESTINATION,
        ResultCode.UNABLE_TO_DELIVER: _WRONG_DESTINATION,
    }.get(base_result(fields) or code, (Reason.REQUEST_REJECTED, "Show the carrier a trace if this lasts."))  # type: ignore[call-overload]
    return RefusedOutcome(code, Problem.of(reason, f"{error_text(code, fields)}. {advice}"))


def read_outcome(action: GcsActionRequest, code: int, fields: Fields) -> Outcome:
    """Of an answer that the BM-SC made itself. Responses count even beside an error code."""
    reply = GcsActionAnswer.from_fields(fields)
    fault = mismatch(action, reply)
    if is_success(code) or (reply != GcsActionAnswer() and not fault):
        return UnknownOutcome(fault) if fault else reply
    return (
        refusal(code, fields)
        if reply == GcsActionAnswer()
        else UnknownOutcome(f"{error_text(code, fields)}, and {fault}")
    )


def mismatch(action: GcsActionRequest, reply: GcsActionAnswer) -> str | None:
    """Why the reply cannot be the one to this action, if so."""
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
    failure = next((result for _, result in outcome.released if result and not result & done), None)
    return explain(failure, DEALLOCATION_PROBLEMS).message if failure else None


def denies_allocation(outcome: Outcome) -> bool:
    """Return whether the BM-SC has refused an allocation because it does not authorise us."""
    if isinstance(outcome, GcsActionAnswer):
        return outcome.allocation is not None and outcome.allocation.result == AllocationResult.AUTHORIZATION_REJECTED
    return isinstance(outcome, RefusedOutcome) and is_denial(outcome.problem)
