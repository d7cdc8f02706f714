"""The problems that the operator finds by itself, each with the message that a user sees in a condition or an Event.

Each message says what is wrong and what to do about it. Problems that come from the BM-SC's results are in
`mb2.results`, and the reasons with their traits are in `mbms_operator.reasons`.
"""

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
from mbms_operator.reasons import Reason
from mbms_operator.support.text import name_some

_MOST_PORTS_NAMED = 5

ALLOCATING = Problem.of(Reason.ALLOCATING, "Waiting for the BM-SC to grant a TMGI.")
STARTING = Problem.of(Reason.STARTING, "Asking the BM-SC to start the bearer.")
MODIFYING = Problem.of(Reason.MODIFYING, "Asking the BM-SC to change the bearer.")
STOPPING = Problem.of(Reason.STOPPING, "Asking the BM-SC to stop the bearer.")
RELEASING = Problem.of(Reason.RELEASING, "Waiting for the BM-SC to release a TMGI.")
OUTCOME_UNKNOWN = Problem.of(Reason.OUTCOME_UNKNOWN, "The BM-SC did not answer. The request is being repeated.")
NEVER_ANSWERED = Problem.of(
    Reason.OUTCOME_UNKNOWN,
    "Requests for this spec get no answer, though others may. Ask the carrier if a relay drops them.",
)
QUARANTINED = Problem.of(
    Reason.QUARANTINED, "An unanswered request on this TMGI may still arrive. This waits for timers.quarantine."
)
ACTIVATION_ONGOING = Problem.of(Reason.ACTIVATION_ONGOING, "The BM-SC accepted the bearer and is activating it.")
BMSC_NOT_READY = Problem.of(Reason.BMSC_NOT_READY, "The BM-SC takes no requests now. The Bmsc's status says why.")
IN_PROGRESS = frozenset({ALLOCATING, STARTING, MODIFYING, STOPPING, OUTCOME_UNKNOWN, QUARANTINED, BMSC_NOT_READY})
"""A bearer with one of these problems waits only for requests, and needs nothing from a person."""

SUSPENDED = Problem.of(Reason.SUSPENDED, "The air does not match the spec, and spec.suspend keeps it so.")
POOL_EXHAUSTED = Problem.of(
    Reason.POOL_EXHAUSTED, "The pool has no free TMGI. Raise its spec.size, or delete a bearer."
)
BMSC_RESTARTED = Problem.of(
    Reason.BMSC_RESTARTED, "The BM-SC restarted and lost its bearers. Handsets need the new TMGI."
)
STATE_LOST = Problem.of(Reason.STATE_LOST, "The Bmsc was created anew, so its earlier TMGIs were released.")
RESET = Problem.of(Reason.RESET, "The Bmsc was reset, so all its TMGIs were released. Handsets need the new TMGI.")
RESET_REPEATED = Problem.of(
    Reason.RESET_IGNORED,
    f"The annotation {RESET_ANNOTATION} has had this value before. For a reset, give it a new one.",
)
RESET_UNRECORDED = Problem.of(
    Reason.RESET_IGNORED,
    f"The annotation {RESET_ANNOTATION} dates from release 0.1.0, which may have acted on it without a record. "
    "For a reset, give it a new value.",
)
TMGI_REPLACED = Problem.of(Reason.TMGI_REPLACED, "The TMGI was released, because it may have carried an orphaned flow.")
FLOW_MISSING = Problem.of(
    Reason.BEARER_TERMINATED, "The BM-SC no longer has the bearer, and its notice did not reach us."
)
PATH_FAILURE = Problem.of(
    Reason.PATH_FAILURE,
    "The BM-SC has been unreachable for longer than timers.pathFailure, so we must assume loss.",
)
MAY_HAVE_RESTARTED = Problem.of(
    Reason.BMSC_RESTARTED,
    "The BM-SC shows a restart. The port is withheld until it has said whether the bearer survived.",
)
MAY_HAVE_EXPIRED = Problem.of(
    Reason.TMGI_EXPIRED, "The TMGI may have expired. The port is withheld until the BM-SC has said whether it has."
)
PORT_REASSIGNED = Problem.of(
    Reason.PORT_REASSIGNED,
    "The BM-SC has given the bearer's port to another one, so it has most likely ended the bearer.",
)
PORT_SHARED = Problem.of(
    Reason.PORT_SHARED, "Another bearer has the same port, so it is withheld until both are audited."
)
ORIGIN_IN_USE = Problem.of(
    Reason.ORIGIN_HOST_IN_USE,
    "The BM-SC has again lost all our TMGIs without a restart. The Origin-Host may be in use elsewhere, as by the "
    "same Bmsc in another cluster.",
)
SECURITY_REFUSED = Problem.of(
    Reason.SECURITY_REFUSED,
    "The BM-SC decided against MB2-U security. Ask the carrier, or set spec.userPlane.security to Requested.",
)
DELETION_BLOCKED = Problem.of(
    Reason.DELETION_BLOCKED,
    "The BM-SC cannot be reached to take this off air. Deletion ends when it can, or when the TMGI has expired. "
    f"To force it, remove the finalizer {FINALIZER}.",
)
NAMESPACE_NOT_ALLOWED = Problem.of(
    Reason.NAMESPACE_NOT_ALLOWED, "The Bmsc's allowedNamespaces leave this namespace out. Ask the platform team."
)
TOO_MANY_BEARERS = Problem.of(
    Reason.TOO_MANY_BEARERS,
    f"A Bmsc serves at most {MAX_BEARERS_PER_BMSC} bearers, and a pool {MAX_BEARERS_PER_POOL}. Use another one.",
)
TMGI_LIMIT = Problem.of(Reason.TMGI_LIMIT, f"A Bmsc holds at most {MAX_TMGIS_PER_BMSC} TMGIs. Use another Bmsc.")
NO_ROOM = Problem.of(
    Reason.NO_ROOM_FOR_SPEC,
    f"Specs of over 2 KiB may add up to {LARGE_SPECS_PER_NAMESPACE >> 20} MiB in a namespace, and to "
    f"{LARGE_SPECS_IN_ALL >> 20} MiB in all. List fewer cells, or delete other large bearers.",
)
LINEUP_TOO_LARGE = Problem.of(
    Reason.LINEUP_TOO_LARGE,
    f"A lineup lists at most {MAX_LISTED_BEARERS} bearers in {MAX_LISTED_BYTES >> 10} KiB, the highest ARP priority "
    "first. Split it with spec.selector.",
)
TOO_MANY_LINEUPS = Problem.of(
    Reason.TOO_MANY_LINEUPS, f"A namespace has at most {MAX_LINEUPS_PER_NAMESPACE} lineups on a Bmsc. Delete one."
)
# This problem is not final, unlike others with its reason, because the bearer is on air.
CELLS_OMITTED = Problem(
    Reason.CELL_LIST_UNSUPPORTED.value,
    "The BM-SC lacks the CellList feature, so the bearer covers the whole service areas.",
)
PUBLISHING = Problem.of(Reason.PUBLISHING, "The Service and the ConfigMap are being written.")
SECURITY_DECLINED = Problem.of(
    Reason.SECURITY_DECLINED, "The BM-SC decided against MB2-U security, so media is unprotected."
)

LOCAL_USER_PLANE_DECLINED = Problem.of(
    Reason.LOCAL_USER_PLANE_DECLINED, "The BM-SC chose its own user plane over spec.userPlane.local."
)


def not_found(kind: str, name: str) -> Problem:
    reason = Reason.POOL_NOT_FOUND if kind == "TmgiPool" else Reason.BMSC_NOT_FOUND
    return Problem.of(reason, f"There is no {kind} named {name}. This goes on when it is created.")


def invalid_spec(message: str) -> Problem:
    return Problem.of(Reason.INVALID_SPEC, f"{message}. Correct it, and check that the CRDs are up to date.")


def crds_outdated(lacking: Mapping[str, Collection[str]]) -> Problem | None:
    """Describe the outdated CRDs. `lacking` has the fields that each lacks, and none for one that is not installed."""
    faults = [
        f"{name} lacks {name_some(fields, 3)}" if fields else f"{name} is not installed"
        for name, fields in lacking.items()
    ]
    message = f"CRDs are older than the operator: {'; '.join(faults)}. Apply this release's, as with apply-crds."
    return Problem.of(Reason.CRDS_OUTDATED, message) if faults else None


def state_skipped(items: Collection[str]) -> Problem:
    return Problem.of(Reason.STATE_SKIPPED, f"This release does not know, and has skipped: {name_some(items, 8)}.")


def write_refused(what: str, error: Exception) -> Problem:
    return Problem.of(Reason.WRITE_REFUSED, f"The API server refuses the operator's write of the {what}: {error}")


def local_address_barred(address: str) -> Problem:
    message = (
        f"No Service may lead to {address}, as the Bmsc's userPlane.localAddresses lack it. Ask the platform team."
    )
    return Problem.of(Reason.ADDRESS_NOT_ALLOWED, message)


def stream_ports_shared(names_by_port: Mapping[int, Collection[str]]) -> Problem:
    """Describe the stream ports that several bearers name without saying that this is meant."""
    first_ports = sorted(names_by_port)[:_MOST_PORTS_NAMED]
    clashes = [f"port {port} goes to {name_some(names_by_port[port], 3)}" for port in first_ports]
    if len(names_by_port) > len(first_ports):
        clashes.append(f"{len(names_by_port) - len(first_ports)} more ports are shared")
    advice = "Give each bearer its own port, or set shared: true on each of those streams."
    return Problem.of(Reason.STREAM_PORT_SHARED, f"Several bearers get the same media: {'; '.join(clashes)}. {advice}")


def in_use(users: str) -> Problem:
    return Problem.of(Reason.IN_USE, f"Deletion waits for its users: {users}.")


def releasing_all(where: str, last_failure: str | None) -> Problem:
    message = f"Waiting for {where} to confirm the release of all TMGIs."
    return Problem.of(Reason.RELEASING, f"{message} {last_failure}" if last_failure else message)


def deletion_awaits(what: Problem) -> Problem:
    advice = f"Deletion ends then, or when the TMGIs have expired. To force it, remove the finalizer {FINALIZER}."
    return Problem.of(Reason.DELETION_BLOCKED, f"{what.message} {advice}")


def unsupported(missing: Feature) -> Problem:
    if Feature.CELL_LIST in missing:
        message = "The BM-SC lacks the CellList feature. Add spec.area.serviceAreas that contain the cells."
        return Problem.of(Reason.CELL_LIST_UNSUPPORTED, message)
    names = " and ".join(feature_names(missing))
    message = f"The BM-SC lacks the {names} feature. Remove that option from spec.userPlane."
    return Problem.of(Reason.FEATURE_UNSUPPORTED, message)


def overlaps_sibling(name: str) -> Problem:
    message = f"The area overlaps that of {name}, which shares the TMGI. Change spec.area of one of them."
    return Problem.of(Reason.OVERLAPPING_AREA, message)


def awaits_sibling(name: str) -> Problem:
    return Problem.of(Reason.WAITING_FOR_AREA, f"Waiting for {name}, which shares the TMGI, to leave the area.")


def stays_down(cause: Problem) -> Problem:
    """Return the final form of a loss, for a bearer with `restorePolicy: Never`."""
    advice = f"restorePolicy is Never: change the spec, or set the annotation {RETRY_ANNOTATION} to a new value."
    return Problem(cause.reason, f"{cause.message} {advice}", final=True)


def previous_values_kept(cause: Problem) -> Problem:
    return cause._replace(message=f"{cause.message} The previous values stay on air.")
