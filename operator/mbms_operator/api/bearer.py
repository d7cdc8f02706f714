"""The MbmsBearer kind: one broadcast bearer."""

from enum import StrEnum
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.broadcast import BroadcastSpec, BroadcastUserPlane
from mbms_operator.api.common import DEFAULT_BMSC, ObjectReference, Status
from mbms_operator.api.model import ApiModel, CelRule, form, unchangeable
from mbms_operator.api.scalars import TIME_FORM, Port, Time, cel_time, unix_time
from mbms_operator.api.streams import Streams

_SERVICE_NAME = form(
    "[a-z]([-a-z0-9]*[a-z0-9])?", "must be lower-case letters, digits and hyphens, with a letter first, such as fire-1"
)
_GROUP_NAME = form(
    "[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?", "must be letters, digits, hyphens, underscores and dots, such as fire-1"
)


class BearerPhase(StrEnum):
    PENDING = "Pending"
    SCHEDULED = "Scheduled"
    ACTIVATING = "Activating"
    ACTIVE = "Active"
    INACTIVE = "Inactive"
    COMPLETED = "Completed"
    LOST = "Lost"
    FAILED = "Failed"
    DELETING = "Deleting"


class ServiceSpec(ApiModel):
    name: Annotated[str, Field(max_length=63), _SERVICE_NAME] | None = None
    """The name of the Service and the ConfigMap. Default: the bearer's."""
    port: Port = 5000
    """The Service's UDP port, which stays the same when the BM-SC's changes."""


class UserPlaneSpec(BroadcastUserPlane):
    service: ServiceSpec | None = None
    """Keep a Service that leads to the BM-SC's port, and a ConfigMap with what handsets must be told."""
    streams: Streams | None = None
    """What `send` carries on this bearer. A change sends nothing to the BM-SC."""


class BearerSpec(BroadcastSpec):
    pool_ref: ObjectReference | None = None
    """A TmgiPool in this namespace. Without it, the bearer gets a TMGI of its own. Cannot be changed."""
    bmsc_ref: ObjectReference | None = None
    """The Bmsc, only without poolRef. Default: the one named default. Cannot be changed."""
    tmgi_group: Annotated[str, Field(max_length=63), _GROUP_NAME] | None = None
    """Bearers of one pool and group share a TMGI, each with its own flow and area. Cannot be changed."""
    active: bool = True
    """False takes the bearer off air and keeps its TMGI."""
    stop_time: Time | None = None
    """When to go off air. The operator keeps this timer."""
    restore_policy: Literal["Always", "Never"] = "Always"
    """Never stays down after a termination, an expiry or a restart, until the spec changes or a retry is asked for."""
    suspend: bool = False
    """True sends no bearer requests. Renewal and deletion go on."""
    user_plane: UserPlaneSpec | None = None
    """Options for the media."""

    rules: ClassVar = (
        CelRule(
            "!(has(self.poolRef) && has(self.bmscRef))",
            "bmscRef and poolRef exclude each other: the pool names the Bmsc, so remove bmscRef",
            lambda it: not (it.pool_ref and it.bmsc_ref),
            field="bmscRef",
        ),
        CelRule(
            "!has(self.tmgiGroup) || has(self.poolRef)",
            "tmgiGroup needs poolRef: a group shares one TMGI of a pool",
            lambda it: not it.tmgi_group or it.pool_ref,
            field="tmgiGroup",
        ),
        CelRule(
            f"!has(self.startTime) || !has(self.stopTime) || !self.startTime.matches('{TIME_FORM}') "
            f"|| !self.stopTime.matches('{TIME_FORM}') || {cel_time('self.stopTime')} > {cel_time('self.startTime')}",
            "stopTime must be after startTime",
            lambda it: not (it.start_time and it.stop_time) or unix_time(it.stop_time) > unix_time(it.start_time),
            field="stopTime",
        ),
        unchangeable("poolRef"),
        unchangeable("tmgiGroup"),
        CelRule(
            f"(has(self.bmscRef) ? self.bmscRef.name : '{DEFAULT_BMSC}') "
            f"== (has(oldSelf.bmscRef) ? oldSelf.bmscRef.name : '{DEFAULT_BMSC}')",
            "bmscRef cannot be changed: create a new object instead",
            field="bmscRef",
        ),
    )


class FlowResultStatus(ApiModel):
    descriptions: list[str] | None = None
    """The IP flows that this is about. Absent: all."""
    rohc: str | None = None
    """Applied, Trying, or why not."""
    fec: str | None = None
    """Applied, Trying, or why not."""


class UserPlaneStatus(ApiModel):
    address: str | None = None
    """The BM-SC's address for this bearer's media."""
    port: int | None = None
    """Its UDP port."""
    addresses: list[str] | None = None
    """Both addresses, where the BM-SC gave an IPv4 and an IPv6 one."""
    security: Literal["DTLS", "IPsec"] | None = None
    """The protection that senders must use, if the BM-SC decided on any."""
    server_name: str | None = None
    """With DTLS, the name that the BM-SC's certificate must bear."""
    flows: list[FlowResultStatus] | None = None
    """What became of FEC and RoHC."""


class Interruption(ApiModel):
    reason: str
    """The cause, as one word."""
    message: str
    """The cause, as a sentence."""
    time: str
    """When we learned of it."""
    count: int
    """How many interruptions this bearer has had."""


class StoredProblem(ApiModel):
    reason: str
    """The cause, as one word."""
    message: str
    """The cause, as a sentence."""
    final: bool | None = None
    """Whether it stands until the spec changes or a retry is asked for."""


class WithheldFlow(ApiModel):
    flow_id: int
    """The flow identifier."""
    user_plane: UserPlaneStatus | None = None
    """Where its media went."""
    radio_frequencies: list[int] | None = None
    """Its frequencies."""


class BearerState(ApiModel):
    bmsc: str | None = None
    """The Bmsc that granted the TMGI."""
    grant: int | None = None
    """The operator's number for that grant."""
    request: int | None = None
    """The journal entry that last started or changed the flow."""
    unsure: bool | None = None
    """Whether an UPDATE of unknown outcome may have changed the flow."""
    activating: bool | None = None
    """Whether the BM-SC has yet to confirm the activation."""
    assumed_lost: WithheldFlow | None = None
    """A flow that counts as lost, as after a path failure, and is kept if the BM-SC still has it."""
    withheld: UserPlaneStatus | None = None
    """Where an unprotected flow takes media, while the spec requires protection and the flow is not yet stopped."""
    refusal: StoredProblem | None = None
    """Why the BM-SC refused this generation of the spec."""
    outage: StoredProblem | None = None
    """Why the bearer went off air."""
    service: str | None = None
    """The name of the Service and the ConfigMap that the operator keeps."""


class BearerStatus(Status):
    phase: str | None = None
    """Pending, Scheduled, Activating, Active, Inactive, Completed, Lost, Failed or Deleting."""
    tmgi: str | None = None
    """Twelve hex digits in wire order: service id, then PLMN."""
    previous_tmgi: str | None = None
    """The TMGI that it had before, whose announcement must be cancelled."""
    flow_id: int | None = None
    """The flow identifier. Absent while the BM-SC holds no flow for the bearer."""
    user_plane: UserPlaneStatus | None = None
    """Where to send media. Absent while the BM-SC holds no flow for the bearer."""
    radio_frequencies: list[int] | None = None
    """The frequencies that carry the bearer."""
    applied: BroadcastSpec | None = None
    """The values that the BM-SC last accepted. They differ from the spec after a refused change."""
    last_interruption: Interruption | None = None
    """The last time that the network took the bearer off air."""
    last_handled_retry: str | None = None
    """The last value of the mbms-operator.dev/retry annotation that was acted on."""
    state: BearerState | None = None
    """The operator's own records. Do not edit them."""
