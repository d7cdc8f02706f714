"""Defines the result and event bits of MB2-C (6.4.4, 6.4.8, 6.4.13, 6.4.16), and explains them to users.

The reconciler and the probe turn a failed result into a `Problem`, which has a reason and says what to do. A result is
a mask in which several bits may be set, so test its bits and never compare it for equality.
"""

from collections.abc import Mapping
from enum import IntEnum, IntFlag
from typing import NamedTuple, Self

from mbms_operator.reasons import Reason, Trait


class Problem(NamedTuple):
    """Holds the reason and the message for a condition. A final problem does not clear by trying again."""

    reason: str
    message: str
    final: bool = False

    @classmethod
    def of(cls, reason: Reason, message: str) -> Self:
        """Create a problem that is final if the table of reasons says so."""
        return cls(reason.value, message, Trait.FINAL in reason.traits)


class BearerResult(IntFlag):
    """Lists the bits of MBMS-Bearer-Result, which answers a START, an UPDATE or a STOP."""

    SUCCESS = 1 << 0
    AUTHORIZATION_REJECTED = 1 << 1
    RESOURCES_EXCEEDED = 1 << 2
    UNKNOWN_TMGI = 1 << 3
    TMGI_NOT_IN_USE = 1 << 4
    OVERLAPPING_AREA = 1 << 5
    UNKNOWN_FLOW = 1 << 6
    QOS_REJECTED = 1 << 7
    UNKNOWN_AREA = 1 << 8
    AREA_REJECTED = 1 << 9
    START_TIME = 1 << 10
    INVALID_COMBINATION = 1 << 11
    SYSTEM_ERROR = 1 << 12
    ACTIVATION_ONGOING = 1 << 13


class AllocationResult(IntFlag):
    """Lists the bits of TMGI-Allocation-Result, which answers an allocation or a renewal."""

    SUCCESS = 1 << 0
    AUTHORIZATION_REJECTED = 1 << 1
    RESOURCES_EXCEEDED = 1 << 2
    UNKNOWN_TMGI = 1 << 3
    TOO_MANY_TMGIS = 1 << 4
    SYSTEM_ERROR = 1 << 5


class DeallocationResult(IntFlag):
    """Lists the bits of TMGI-Deallocation-Result, which answers the release of one TMGI."""

    SUCCESS = 1 << 0
    AUTHORIZATION_REJECTED = 1 << 1
    UNKNOWN_TMGI = 1 << 2
    SYSTEM_ERROR = 1 << 3


class BearerEvent(IntFlag):
    """Lists the bits of MBMS-Bearer-Event, with which the BM-SC reports what has happened to a flow."""

    TERMINATED = 1 << 0
    ACTIVATED = 1 << 1
    USER_PLANE = 1 << 2
    ACTIVATION_FAILED = 1 << 3


class Diagnostic(IntEnum):
    """Lists the values of MBMS-Bearer-Event-Diagnostic-Info, which gives the cause of an event."""

    TMGI_EXPIRED = 0
    GATEWAY_NOT_ESTABLISHED = 1
    SGMB_TRANSIENT_FAILURE = 2
    SGMB_LASTING_FAILURE = 3
    GATEWAY_USER_PLANE_FAILURE = 4
    GATEWAY_PERMANENT_ERROR = 5
    GATEWAY_TRANSIENT_ERROR = 6


_UNAUTHORIZED = Problem.of(
    Reason.AUTHORIZATION_REJECTED,
    "The BM-SC did not authorise the request. Ask the carrier to permit this Bmsc's origin host.",
)
_SYSTEM_ERROR = Problem.of(Reason.SYSTEM_ERROR, "The BM-SC had an internal error. Tell the carrier if it lasts.")
_UNKNOWN_TMGI = Problem.of(Reason.UNKNOWN_TMGI, "The BM-SC no longer knows the TMGI. Handsets will need the new one.")
TMGI_EXPIRED = Problem.of(Reason.TMGI_EXPIRED, "The TMGI expired. Check the link to the BM-SC, which renewals need.")

BEARER_PROBLEMS: Mapping[int, Problem] = {
    BearerResult.AUTHORIZATION_REJECTED: _UNAUTHORIZED,
    BearerResult.RESOURCES_EXCEEDED: Problem.of(
        Reason.RESOURCES_EXCEEDED,
        "The network has no capacity for the bearer. Wait, lower spec.qos.guaranteedBitrate, "
        "or raise its ARP priority and set mayPreempt.",
    ),
    BearerResult.UNKNOWN_TMGI: _UNKNOWN_TMGI,
    BearerResult.TMGI_NOT_IN_USE: Problem.of(
        Reason.TMGI_NOT_IN_USE, "The BM-SC has no bearer on this TMGI. Ask the carrier why it ended, if this recurs."
    ),
    BearerResult.OVERLAPPING_AREA: Problem.of(
        Reason.OVERLAPPING_AREA,
        "The area overlaps another bearer's on the same TMGI. Change spec.area, or use another tmgiGroup.",
    ),
    BearerResult.UNKNOWN_FLOW: Problem.of(
        Reason.UNKNOWN_FLOW, "The BM-SC no longer knows the flow. Ask the carrier why it ended, if this recurs."
    ),
    BearerResult.QOS_REJECTED: Problem.of(
        Reason.QOS_REJECTED,
        "The BM-SC does not allow this QoS. Set spec.qos to what the carrier agreed.",
    ),
    BearerResult.UNKNOWN_AREA: Problem.of(
        Reason.UNKNOWN_SERVICE_AREA,
        "The BM-SC does not know this area. Check spec.area against the carrier's list.",
    ),
    BearerResult.AREA_REJECTED: Problem.of(
        Reason.SERVICE_AREA_REJECTED,
        "The BM-SC does not allow this area. Change spec.area, or ask the carrier for it.",
    ),
    BearerResult.START_TIME: Problem.of(
        Reason.START_TIME_REJECTED, "The BM-SC does not accept spec.startTime. Choose a nearer time."
    ),
    BearerResult.INVALID_COMBINATION: Problem.of(
        Reason.INVALID_COMBINATION,
        "The BM-SC does not accept these options together. Remove optional fields from the spec.",
    ),
    BearerResult.SYSTEM_ERROR: _SYSTEM_ERROR,
}

ALLOCATION_PROBLEMS: Mapping[int, Problem] = {
    AllocationResult.AUTHORIZATION_REJECTED: _UNAUTHORIZED,
    AllocationResult.RESOURCES_EXCEEDED: Problem.of(
        Reason.RESOURCES_EXCEEDED, "The BM-SC has no TMGI to spare. Wait, or shrink a pool."
    ),
    AllocationResult.UNKNOWN_TMGI: _UNKNOWN_TMGI,
    AllocationResult.TOO_MANY_TMGIS: Problem.of(
        Reason.TOO_MANY_TMGIS, "The carrier's quota of TMGIs is used up. Shrink a pool, or ask the carrier for more."
    ),
    AllocationResult.SYSTEM_ERROR: _SYSTEM_ERROR,
}

DEALLOCATION_PROBLEMS: Mapping[int, Problem] = {
    DeallocationResult.AUTHORIZATION_REJECTED: _UNAUTHORIZED,
    DeallocationResult.UNKNOWN_TMGI: _UNKNOWN_TMGI,
    DeallocationResult.SYSTEM_ERROR: _SYSTEM_ERROR,
}

_DIAGNOSES: Mapping[int, str] = {
    Diagnostic.TMGI_EXPIRED: "its TMGI expired",
    Diagnostic.GATEWAY_NOT_ESTABLISHED: "the MBMS gateway did not establish it",
    Diagnostic.SGMB_TRANSIENT_FAILURE: "a passing failure of the SGmb path",
    Diagnostic.SGMB_LASTING_FAILURE: "a lasting failure of the SGmb path",
    Diagnostic.GATEWAY_USER_PLANE_FAILURE: "a user-plane failure at the MBMS gateway",
    Diagnostic.GATEWAY_PERMANENT_ERROR: "a permanent error at the MBMS gateway",
    Diagnostic.GATEWAY_TRANSIENT_ERROR: "a passing error at the MBMS gateway",
}

# These tuples name the bits of ROHC-Result and FEC-Result, starting at bit 0.
_SHARED_OUTCOMES = ("Applied", "Trying", "NotAuthorized", "OutOfResources")
ROHC_OUTCOMES = (*_SHARED_OUTCOMES, "UnknownProfile", "SystemError", "NoTraffic")
FEC_OUTCOMES = (*_SHARED_OUTCOMES, "UnknownConfiguration", "InvalidSdp", "SystemError", "NoTraffic")


def explain(result: int, problems: Mapping[int, Problem]) -> Problem:
    """Return one problem with the messages for all the bits of a result. A final problem gives the reason first."""
    found = [problem for bit, problem in problems.items() if result & bit]
    found.sort(key=lambda problem: not problem.final)
    if not found:
        return Problem.of(Reason.REFUSED, f"The BM-SC refused with result {result:#x}. Ask the carrier what it means.")
    return found[0]._replace(message=" ".join(problem.message for problem in found))


def is_denial(problem: Problem | None) -> bool:
    """Return whether the BM-SC did not authorise us, which may pass and says nothing about the request."""
    return problem is not None and problem.reason == Reason.AUTHORIZATION_REJECTED


def explain_ending(event: int, diagnostic: int | None) -> Problem:
    """Return the problem for a notification that a bearer was terminated or could not be activated."""
    cause = ""
    if diagnostic is not None:
        diagnosis = _DIAGNOSES.get(diagnostic, f"diagnostic {diagnostic}")
        cause = f" ({diagnosis})"
    advice = "If this recurs, ask the carrier."
    if event & BearerEvent.ACTIVATION_FAILED:
        return Problem.of(Reason.ACTIVATION_FAILED, f"The network could not activate the bearer{cause}. {advice}")
    return Problem.of(Reason.BEARER_TERMINATED, f"The network ended the bearer{cause}. {advice}")


def outcome_names(mask: int, names: tuple[str, ...]) -> str:
    """Return the names of the bits that are set in a ROHC-Result or a FEC-Result, joined by commas."""
    return ",".join(name for bit, name in enumerate(names) if mask >> bit & 1) or f"Unknown({mask:#x})"
