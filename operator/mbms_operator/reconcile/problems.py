"""The operator's own condition reasons. Those that come from the BM-SC are in `mb2.results`."""

from collections.abc import Collection, Mapping

from mbms_operator.api.bmsc import (
    LARGE_SPECS_IN_ALL,
    LARGE_SPECS_PER_NAMESPACE,
    MAX_BEARERS_PER_BMSC,
    MAX_TMGIS_PER_BMSC,
)
from mbms_operator.api.common import FINALIZER, RESET_ANNOTATION, RETRY_ANNOTATION
from mbms_operator.api.lineup import MAX_LINEUPS_PER_NAMESPACE, MAX_LISTED_BEARERS, MAX_LISTED_BYTES
from mbms_operator.api.pool import MAX_BEARERS_PER_POOL
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Feature, feature_names
from mbms_operator.support.text import name_some

ALLOCATING = Problem("Allocating", "Waiting for the BM-SC to grant a TMGI.")
STARTING = Problem("Starting", "Asking the BM-SC to start the bearer.")
MODIFYING = Problem("Modifying", "Asking the BM-SC to change the bearer.")
STOPPING = Problem("Stopping", "Asking the BM-SC to stop the bearer.")
RELEASING = Problem("Releasing", "Waiting for the BM-SC to release a TMGI.")
OUTCOME_UNKNOWN = Problem("OutcomeUnknown", "The BM-SC did not answer. The request is being repeated.")
NEVER_ANSWERED = Problem(
    "OutcomeUnknown", "Requests for this spec get no answer, though others may. Ask the carrier if a relay drops them."
)
QUARANTINED = Problem(
    "Quarantined", "An unanswered request on this TMGI may still arrive. This waits for timers.quarantine."
)
ACTIVATION_ONGOING = Problem("ActivationOngoing", "The BM-SC accepted the bearer and is activating it.")
BMSC_NOT_READY = Problem("BmscNotReady", "The BM-SC takes no requests now. The Bmsc's status says why.")
IN_PROGRESS = frozenset({ALLOCATING, STARTING, MODIFYING, STOPPING, OUTCOME_UNKNOWN, QUARANTINED, BMSC_NOT_READY})

SUSPENDED = Problem("Suspended", "The air does not match the spec, and spec.suspend keeps it so.")
POOL_EXHAUSTED = Problem("PoolExhausted", "The pool has no free TMGI. Raise its spec.size, or delete a bearer.")
BMSC_RESTARTED = Problem("BmscRestarted", "The BM-SC restarted and lost its bearers. Handsets need the new TMGI.")
STATE_LOST = Problem("StateLost", "The Bmsc was created anew, so its earlier TMGIs were released.")
RESET = Problem("Reset", "The Bmsc was reset, so all its TMGIs were released. Handsets need the new TMGI.")
RESET_REPEATED = Problem(
    "ResetIgnored", f"The annotation {RESET_ANNOTATION} has had this value before. For a reset, give it a new one."
)
RESET_UNRECORDED = Problem(
    "ResetIgnored",
    f"The annotation {RESET_ANNOTATION} dates from release 0.1.0, which may have acted on it without a record. "
    "For a reset, give it a new value.",
)
TMGI_REPLACED = Problem("TmgiReplaced", "The TMGI was released, because it may have carried an orphaned flow.")
FLOW_MISSING = Problem("BearerTerminated", "The BM-SC no longer has the bearer, and its notice did not reach us.")
PATH_FAILURE = Problem(
    "PathFailure",
    "The BM-SC has been unreachable for longer than timers.pathFailure, so we must assume loss.",
)
MAY_HAVE_RESTARTED = Problem(
    "BmscRestarted", "The BM-SC shows a restart. The port is withheld until it has said whether the bearer survived."
)
MAY_HAVE_EXPIRED = Problem(
    "TmgiExpired", "The TMGI may have expired. The port is withheld until the BM-SC has said whether it has."
)
PORT_REASSIGNED = Problem(
    "PortReassigned", "The BM-SC has given the bearer's port to another one, so it has most likely ended the bearer."
)
PORT_SHARED = Problem("PortShared", "Another bearer has the same port, so it is withheld until both are audited.")
ORIGIN_IN_USE = Problem(
    "OriginHostInUse",
    "The BM-SC has again lost all our TMGIs without a restart. The Origin-Host may be in use elsewhere, as by the "
    "same Bmsc in another cluster.",
)
SECURITY_REFUSED = Problem(
    "SecurityRefused",
    "The BM-SC decided against MB2-U security. Ask the carrier, or set spec.userPlane.security to Requested.",
    final=True,
)
DELETION_BLOCKED = Problem(
    "DeletionBlocked",
    "The BM-SC cannot be reached to take this off air. Deletion ends when it can, or when the TMGI has expired. "
    f"To force it, remove the finalizer {FINALIZER}.",
)
NAMESPACE_NOT_ALLOWED = Problem(
    "NamespaceNotAllowed", "The Bmsc's allowedNamespaces leave this namespace out. Ask the platform team."
)
TOO_MANY_BEARERS = Problem(
    "TooManyBearers",
    f"A Bmsc serves at most {MAX_BEARERS_PER_BMSC} bearers, and a pool {MAX_BEARERS_PER_POOL}. Use another one.",
)
TMGI_LIMIT = Problem("TmgiLimit", f"A Bmsc holds at most {MAX_TMGIS_PER_BMSC} TMGIs. Use another Bmsc.")
NO_ROOM = Problem(
    "NoRoomForSpec",
    f"Specs of over 2 KiB may add up to {LARGE_SPECS_PER_NAMESPACE >> 20} MiB in a namespace, and to "
    f"{LARGE_SPECS_IN_ALL >> 20} MiB in all. List fewer cells, or delete other large bearers.",
)
LINEUP_TOO_LARGE = Problem(
    "LineupTooLarge",
    f"A lineup lists at most {MAX_LISTED_BEARERS} bearers in {MAX_LISTED_BYTES >> 10} KiB, the highest ARP priority "
    "first. Split it with spec.selector.",
    final=True,
)
TOO_MANY_LINEUPS = Problem(
    "TooManyLineups", f"A namespace has at most {MAX_LINEUPS_PER_NAMESPACE} lineups on a Bmsc. Delete one."
)
CELLS_OMITTED = Problem(
    "CellListUnsupported",
    "The BM-SC lacks the CellList feature, so the bearer covers the whole service areas.",
)
PUBLISHING = Problem("Publishing", "The Service and the ConfigMap are being written.")
SECURITY_DECLINED = Problem("SecurityDeclined", "The BM-SC decided against MB2-U security, so media is unprotected.")


def not_found(kind: str, name: str) -> Problem:
    reason = "PoolNotFound" if kind == "TmgiPool" else "BmscNotFound"
    return Problem(reason, f"There is no {kind} named {name}. This goes on when it is created.")


def invalid_spec(message: str) -> Problem:
    return Problem("InvalidSpec", f"{message}. Correct it, and check that the CRDs are up to date.", final=True)


def crds_outdated(lacking: Mapping[str, Collection[str]]) -> Problem | None:
    """`lacking` has the fields that each outdated CRD lacks, and no field for a CRD that is not installed."""
    faults = [
        f"{name} lacks {name_some(fields, 3)}" if fields else f"{name} is not installed"
        for name, fields in lacking.items()
    ]
    message = f"CRDs are older than the operator: {'; '.join(faults)}. Apply this release's, as with apply-crds."
    return Problem("CrdsOutdated", message) if faults else None


def state_skipped(items: Collection[str]) -> Problem:
    return Problem("StateSkipped", f"This release does not know, and has skipped: {name_some(items, 8)}.")


def write_refused(what: str, error: Exception) -> Problem:
    return Problem("WriteRefused", f"The API server refuses the operator's write of the {what}: {error}")


def local_address_barred(address: str) -> Problem:
    message = (
        f"No Service may lead to {address}, as the Bmsc's userPlane.localAddresses lack it. Ask the platform team."
    )
    return Problem("AddressNotAllowed", message, final=True)


def in_use(users: str) -> Problem:
    return Problem("InUse", f"Deletion waits for its users: {users}.")


def releasing_all(where: str, last_failure: str | None) -> Problem:
    message = f"Waiting for {where} to confirm the release of all TMGIs."
    return Problem("Releasing", f"{message} {last_failure}" if last_failure else message)


def deletion_awaits(what: Problem) -> Problem:
    advice = f"Deletion ends then, or when the TMGIs have expired. To force it, remove the finalizer {FINALIZER}."
    return Problem("DeletionBlocked", f"{what.message} {advice}")


def unsupported(missing: Feature) -> Problem:
    if Feature.CELL_LIST in missing:
        message = "The BM-SC lacks the CellList feature. Add spec.area.serviceAreas that contain the cells."
        return Problem("CellListUnsupported", message, final=True)
    names = " and ".join(feature_names(missing))
    message = f"The BM-SC lacks the {names} feature. Remove that option from spec.userPlane."
    return Problem("FeatureUnsupported", message, final=True)


def overlaps_sibling(name: str) -> Problem:
    message = f"The area overlaps that of {name}, which shares the TMGI. Change spec.area of one of them."
    return Problem("OverlappingArea", message, final=True)


def awaits_sibling(name: str) -> Problem:
    return Problem("WaitingForArea", f"Waiting for {name}, which shares the TMGI, to leave the area.")


def stays_down(cause: Problem) -> Problem:
    advice = f"restorePolicy is Never: change the spec, or set the annotation {RETRY_ANNOTATION} to a new value."
    return Problem(cause.reason, f"{cause.message} {advice}", final=True)


def previous_values_kept(cause: Problem) -> Problem:
    return cause._replace(message=f"{cause.message} The previous values stay on air.")
