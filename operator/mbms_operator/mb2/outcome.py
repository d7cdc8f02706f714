"""The three ways in which a request ends: done (a `Reply`), refused, or unknown."""

from dataclasses import dataclass

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.errors import ResultCode, result_name
from mbms_operator.mb2.messages import Action, Reply
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Indication
from mbms_operator.support.text import printable


@dataclass(frozen=True, slots=True)
class Refused:
    """Nothing in the request was carried out."""

    code: int
    problem: Problem

    @property
    def deferred(self) -> bool:
        """Whether the cause lies in the link, which then holds traffic back, and not in the request."""
        return self.code in (ResultCode.TOO_BUSY, ResultCode.REDIRECT_INDICATION)


@dataclass(frozen=True, slots=True)
class Unknown:
    """It may have been carried out, and it may still be."""

    reason: str


Outcome = Reply | Refused | Unknown


def error_text(code: int, fields: Fields) -> str:
    detail = fields.get(base.ERROR_MESSAGE)
    said = f' "{printable(detail, 200)}"' if detail else ""
    return f"{fields[base.ORIGIN_HOST]} answered {result_name(code)}{said}"


def refusal(code: int, fields: Fields) -> Refused:
    reason, advice = {
        ResultCode.TOO_BUSY: ("BmscBusy", "Requests resume after a pause."),
        ResultCode.AUTHORIZATION_REJECTED: (
            "AuthorizationRejected",
            "Ask the carrier to permit our origin host.",
        ),
        ResultCode.REDIRECT_INDICATION: ("RedirectRefused", "Add the host that it names to spec.peers."),
        ResultCode.REALM_NOT_SERVED: ("WrongDestination", "Check the Bmsc's spec.destination."),
        ResultCode.UNABLE_TO_DELIVER: ("WrongDestination", "Check the Bmsc's spec.destination."),
    }.get(code, ("RequestRejected", "Show the carrier a trace if this lasts."))  # type: ignore[call-overload]
    return Refused(code, Problem(reason, f"{error_text(code, fields)}. {advice}"))


def mismatch(action: Action, reply: Reply) -> str | None:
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
        if request.indication == Indication.START:
            if response.flow_id is None:
                return "a response to START named no flow"
        elif response.flow_id not in (None, request.flow_id):
            return "a response named another flow than its request"
    return None
