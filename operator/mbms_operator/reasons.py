"""The table of every reason that the operator puts in a condition or an Event, with the traits of each.

Code that creates a `Problem` names a member of `Reason`. Code that treats some reasons specially asks for a `Trait`,
and never looks at the spelling of a reason or at a message. A test compares this table with docs/troubleshooting.md.

Reasons are public, so a released one must keep its spelling. The messages are not here, because one reason can have
several. They are in `mb2.results` for the BM-SC's results, and in `reconcile.problems` for the operator's own findings.
"""

from enum import Flag, StrEnum, auto
from typing import Self


class Trait(Flag):
    """A property of a reason that decides how the operator treats an object with that reason."""

    NONE = 0
    FINAL = auto()
    """Trying again does not help. The object is `Stalled` until its spec or its limits change, or a person retries."""
    SERVICE_ONLY = auto()
    """The reason appears only in the condition `ServiceReady`, so it does not stall the bearer even if it is final."""
    STATUS_LAST = auto()
    """While the object holds nothing, its status is written last. A tenant's refused objects then delay no others."""
    NO_FINALIZER = auto()
    """While the object holds nothing, it gets no finalizer, because it will not be served and needs no clean-up."""
    HEALTHY = auto()
    """Nothing is wrong, so the reason needs no entry in docs/troubleshooting.md."""


class Reason(StrEnum):
    """The reason of a condition or an Event. Each row has the spelling that users see, and then any traits."""

    traits: Trait

    def __new__(cls, spelling: str, traits: Trait = Trait.NONE) -> Self:
        reason = str.__new__(cls, spelling)
        reason._value_ = spelling
        reason.traits = traits
        return reason

    # A Bmsc is not ready.
    CONNECTING = "Connecting"
    CONNECTION_FAILED = "ConnectionFailed"
    CONNECTION_LOST = "ConnectionLost"
    CAPABILITIES_REJECTED = "CapabilitiesRejected"
    TLS_FAILED = "TlsFailed"
    TLS_SECRET_INVALID = "TlsSecretInvalid"
    TLS_ROTATION_FAILED = "TlsRotationFailed"
    CERTIFICATE_EXPIRED = "CertificateExpired"
    CERTIFICATE_NOT_YET_VALID = "CertificateNotYetValid"
    SCTP_UNAVAILABLE = "SctpUnavailable"
    BMSC_UNREACHABLE = "BmscUnreachable"
    WRONG_DESTINATION = "WrongDestination"
    REDIRECT_REFUSED = "RedirectRefused"
    BMSC_BUSY = "BmscBusy"
    REQUEST_REJECTED = "RequestRejected"
    DUPLICATE_IDENTITY = "DuplicateIdentity", Trait.FINAL

    # A Bmsc stays ready, and has a warning.
    BMSC_SLOW = "BmscSlow"
    NOTIFICATION_REFUSED = "NotificationRefused"
    ANSWER_FLAWED = "AnswerFlawed"
    CRDS_OUTDATED = "CrdsOutdated"
    RESET_IGNORED = "ResetIgnored"
    STATE_SKIPPED = "StateSkipped"
    ORIGIN_HOST_IN_USE = "OriginHostInUse"

    # A standby stays ready, and needs a person.
    OUT_OF_TOUCH = "OutOfTouch"
    MOVING = "Moving"
    ROLE_REQUEST_IGNORED = "RoleRequestIgnored"

    # The operator does something that cannot be undone at the BM-SC.
    TMGI_RELEASED = "TmgiReleased"
    TMGI_REPLACED = "TmgiReplaced"
    NEW_START = "NewStart"
    RESET = "Reset"
    ALL_TMGIS_RELEASED = "AllTmgisReleased"
    BMSC_REPLACED = "BmscReplaced"

    # An object waits.
    ALLOCATING = "Allocating"
    STARTING = "Starting"
    MODIFYING = "Modifying"
    STOPPING = "Stopping"
    RELEASING = "Releasing"
    ACTIVATION_ONGOING = "ActivationOngoing"
    OUTCOME_UNKNOWN = "OutcomeUnknown"
    QUARANTINED = "Quarantined"
    BMSC_NOT_READY = "BmscNotReady"
    BMSC_NOT_FOUND = "BmscNotFound"
    POOL_NOT_FOUND = "PoolNotFound"
    POOL_EXHAUSTED = "PoolExhausted"
    WAITING_FOR_AREA = "WaitingForArea"
    SUSPENDED = "Suspended"
    IN_USE = "InUse"
    WRITE_REFUSED = "WriteRefused"
    DELETION_BLOCKED = "DeletionBlocked"

    # The BM-SC refuses a request, or lacks a feature for it.
    AUTHORIZATION_REJECTED = "AuthorizationRejected"
    RESOURCES_EXCEEDED = "ResourcesExceeded"
    TOO_MANY_TMGIS = "TooManyTmgis"
    UNKNOWN_TMGI = "UnknownTmgi"
    TMGI_NOT_IN_USE = "TmgiNotInUse"
    UNKNOWN_FLOW = "UnknownFlow"
    SYSTEM_ERROR = "SystemError"
    REFUSED = "Refused"
    QOS_REJECTED = "QosRejected", Trait.FINAL
    UNKNOWN_SERVICE_AREA = "UnknownServiceArea", Trait.FINAL
    SERVICE_AREA_REJECTED = "ServiceAreaRejected", Trait.FINAL
    OVERLAPPING_AREA = "OverlappingArea", Trait.FINAL
    START_TIME_REJECTED = "StartTimeRejected", Trait.FINAL
    INVALID_COMBINATION = "InvalidCombination", Trait.FINAL
    FEATURE_UNSUPPORTED = "FeatureUnsupported", Trait.FINAL
    CELL_LIST_UNSUPPORTED = "CellListUnsupported", Trait.FINAL
    SECURITY_REFUSED = "SecurityRefused", Trait.FINAL

    # The operator refuses an object.
    NAMESPACE_NOT_ALLOWED = "NamespaceNotAllowed", Trait.STATUS_LAST | Trait.NO_FINALIZER
    TMGI_QUOTA_EXCEEDED = "TmgiQuotaExceeded", Trait.STATUS_LAST
    BEARER_QUOTA_EXCEEDED = "BearerQuotaExceeded", Trait.STATUS_LAST | Trait.NO_FINALIZER
    BITRATE_QUOTA_EXCEEDED = "BitrateQuotaExceeded", Trait.STATUS_LAST
    PRIORITY_NOT_ALLOWED = "PriorityNotAllowed", Trait.FINAL | Trait.STATUS_LAST | Trait.NO_FINALIZER
    PREEMPTION_NOT_ALLOWED = "PreemptionNotAllowed", Trait.FINAL | Trait.STATUS_LAST | Trait.NO_FINALIZER
    QCI_NOT_ALLOWED = "QciNotAllowed", Trait.FINAL | Trait.STATUS_LAST | Trait.NO_FINALIZER
    BITRATE_NOT_ALLOWED = "BitrateNotAllowed", Trait.FINAL | Trait.STATUS_LAST | Trait.NO_FINALIZER
    AREA_NOT_ALLOWED = "AreaNotAllowed", Trait.FINAL | Trait.STATUS_LAST | Trait.NO_FINALIZER
    TOO_MANY_BEARERS = "TooManyBearers", Trait.STATUS_LAST | Trait.NO_FINALIZER
    TMGI_LIMIT = "TmgiLimit"
    NO_ROOM_FOR_SPEC = "NoRoomForSpec", Trait.STATUS_LAST | Trait.NO_FINALIZER
    LINEUP_TOO_LARGE = "LineupTooLarge", Trait.FINAL
    TOO_MANY_LINEUPS = "TooManyLineups"
    INVALID_SPEC = "InvalidSpec", Trait.FINAL | Trait.STATUS_LAST

    # A bearer has lost its flow.
    BEARER_TERMINATED = "BearerTerminated"
    ACTIVATION_FAILED = "ActivationFailed"
    TMGI_EXPIRED = "TmgiExpired"
    BMSC_RESTARTED = "BmscRestarted"
    PORT_REASSIGNED = "PortReassigned"
    PORT_SHARED = "PortShared"
    PATH_FAILURE = "PathFailure"
    STATE_LOST = "StateLost"

    # A bearer is on air without an option that its spec asks for.
    FEC_NOT_APPLIED = "FecNotApplied"
    ROHC_NOT_APPLIED = "RohcNotApplied"
    SECURITY_DECLINED = "SecurityDeclined"
    LOCAL_USER_PLANE_DECLINED = "LocalUserPlaneDeclined"

    # A lineup stays ready, and has a warning.
    STREAM_PORT_SHARED = "StreamPortShared"

    # A bearer's Service is not ready.
    PUBLISHING = "Publishing"
    NAME_TAKEN = "NameTaken"
    SERVICE_FAILED = "ServiceFailed"
    SERVICE_REJECTED = "ServiceRejected", Trait.FINAL | Trait.SERVICE_ONLY
    ADDRESS_REJECTED = "AddressRejected", Trait.FINAL | Trait.SERVICE_ONLY
    ADDRESS_NOT_ALLOWED = "AddressNotAllowed", Trait.FINAL | Trait.SERVICE_ONLY
    SERVICES_DISABLED = "ServicesDisabled", Trait.FINAL | Trait.SERVICE_ONLY

    # A condition is true.
    CONNECTED = "Connected", Trait.HEALTHY
    ALLOCATED = "Allocated", Trait.HEALTHY
    LISTED = "Listed", Trait.HEALTHY
    PUBLISHED = "Published", Trait.HEALTHY
    ON_AIR = "OnAir", Trait.HEALTHY
    SCHEDULED = "Scheduled", Trait.HEALTHY
    INACTIVE = "Inactive", Trait.HEALTHY
    COMPLETED = "Completed", Trait.HEALTHY
    STANDBY = "Standby", Trait.HEALTHY

    # An Event or a log line reports a change that a bearer's spec asked for, or other news that needs no action.
    ACCEPTED = "Accepted", Trait.HEALTHY
    ACTIVATED = "Activated", Trait.HEALTHY
    RESTORED = "Restored", Trait.HEALTHY
    MODIFIED = "Modified", Trait.HEALTHY
    REPLACING = "Replacing", Trait.HEALTHY
    DEACTIVATED = "Deactivated", Trait.HEALTHY
    DELETED = "Deleted", Trait.HEALTHY
    ROLE_CHANGED = "RoleChanged", Trait.HEALTHY
    USER_PLANE_EVENT = "UserPlaneEvent", Trait.HEALTHY


def reasons_with(trait: Trait) -> frozenset[str]:
    """Return the reasons that have the trait.

    The result holds text, because problems are read back from status, where a later release may have stored a reason
    that this table lacks.
    """
    return frozenset(reason.value for reason in Reason if trait in reason.traits)
