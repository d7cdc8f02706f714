"""Models the MbmsBearer kind, which is one broadcast channel in the carrier's network.

The fields that go to the BM-SC come from `broadcast`. This module adds those that only the operator reads, and the
status. Status is also where the operator stores a bearer's state, so every release must be able to read it back.
"""

from enum import StrEnum
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.broadcast import BroadcastSpec, BroadcastUserPlane
from mbms_operator.api.common import DEFAULT_BMSC, ObjectReference, Status
from mbms_operator.api.model import ApiModel, CelRule, form, unchangeable
from mbms_operator.api.role import KeptStatus
from mbms_operator.api.scalars import TIME_FORM, Port, Time, cel_time, unix_time
from mbms_operator.api.streams import Streams

_SERVICE_NAME = form(
    "[a-z]([-a-z0-9]*[a-z0-9])?", "must be lower-case letters, digits and hyphens, with a letter first, such as fire-1"
)
_GROUP_NAME = form(
    "[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?", "must be letters, digits, hyphens, underscores and dots, such as fire-1"
)


class BearerPhase(StrEnum):
    """Lists the values of `status.phase`, which sums up a bearer's state. docs/mbmsbearer.md explains each."""

    PENDING = "Pending"
    SCHEDULED = "Scheduled"
    ACTIVATING = "Activating"
    ACTIVE = "Active"
    INACTIVE = "Inactive"
    COMPLETED = "Completed"
    LOST = "Lost"
    FAILED = "Failed"
    DELETING = "Deleting"
    STANDBY = "Standby"


class ServiceSpec(ApiModel):
    """Configures the Service and the ConfigMap that the operator keeps for a bearer."""

    name: Annotated[str, Field(max_length=63), _SERVICE_NAME] | None = None
    """The name of the Service and of the ConfigMap. Default: the bearer's name."""
    port: Port = 5000
    """The Service's UDP port. It stays the same when the BM-SC gives the bearer another port."""


class UserPlaneSpec(BroadcastUserPlane):
    """Adds the options for the media that the BM-SC is not told."""

    service: ServiceSpec | None = None
    """Makes the operator keep a Service that leads to the bearer's port at the BM-SC, and a ConfigMap with what
    handsets must be told to receive the bearer.
    """
    streams: Streams | None = None
    """The UDP streams that `mbms-operator send` forwards onto this bearer. A change sends nothing to the BM-SC."""


def _stops_after_start(spec: "BearerSpec") -> bool:
    if not (spec.start_time and spec.stop_time):
        return True
    return unix_time(spec.stop_time) > unix_time(spec.start_time)


class BearerSpec(BroadcastSpec):
    """Holds the whole spec of an MbmsBearer."""

    pool_ref: ObjectReference | None = None
    """The TmgiPool in this namespace from which the bearer takes its TMGI, the identifier by which handsets find a
    broadcast. Without it, the bearer gets a TMGI of its own. Cannot be changed.
    """
    bmsc_ref: ObjectReference | None = None
    """The Bmsc to request the bearer from. Set it only without poolRef, because a pool names its own Bmsc. Default: the
    Bmsc named default. Cannot be changed.
    """
    tmgi_group: Annotated[str, Field(max_length=63), _GROUP_NAME] | None = None
    """Bearers with the same pool and the same group name share one TMGI. Each has its own flow and its own area. Cannot
    be changed.
    """
    active: bool = True
    """Whether the bearer should broadcast. False takes it off air and keeps its TMGI."""
    stop_time: Time | None = None
    """When to stop broadcasting. The operator keeps this timer, so it must be running for the bearer to stop."""
    restore_policy: Literal["Always", "Never"] = "Always"
    """What to do after the network ends the bearer, its TMGI expires or the BM-SC restarts. Always starts the bearer
    again. Never leaves it off air until the spec changes or a retry is asked for.
    """
    suspend: bool = False
    """True makes the operator send no requests to start, change or stop this bearer. Its TMGI is still renewed, and it
    can still be deleted.
    """
    user_plane: UserPlaneSpec | None = None
    """Options for the media that the bearer carries."""

    rules: ClassVar = (
        CelRule(
            "!(has(self.poolRef) && has(self.bmscRef))",
            "bmscRef and poolRef exclude each other: the pool names the Bmsc, so remove bmscRef",
            lambda spec: not (spec.pool_ref and spec.bmsc_ref),
            field="bmscRef",
        ),
        CelRule(
            "!has(self.tmgiGroup) || has(self.poolRef)",
            "tmgiGroup needs poolRef: a group shares one TMGI of a pool",
            lambda spec: not spec.tmgi_group or spec.pool_ref,
            field="tmgiGroup",
        ),
        CelRule(
            f"!has(self.startTime) || !has(self.stopTime) || !self.startTime.matches('{TIME_FORM}') "
            f"|| !self.stopTime.matches('{TIME_FORM}') || {cel_time('self.stopTime')} > {cel_time('self.startTime')}",
            "stopTime must be after startTime",
            _stops_after_start,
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
    """Shows what the BM-SC made of the requests for RoHC and FEC, for some IP flows."""

    descriptions: list[str] | None = None
    """The IP filter rules of the flows that this result is about. If absent, it is about all of them."""
    rohc: str | None = None
    """The state of header compression: Applied, Trying, or the reason why it is not applied."""
    fec: str | None = None
    """The state of forward error correction: Applied, Trying, or the reason why it is not applied."""


class UserPlaneStatus(ApiModel):
    """Shows where and how senders must deliver a bearer's media."""

    address: str | None = None
    """The IP address at which the BM-SC receives this bearer's media."""
    port: int | None = None
    """The UDP port at which the BM-SC receives this bearer's media."""
    addresses: list[str] | None = None
    """Both addresses, if the BM-SC gave an IPv4 and an IPv6 address."""
    security: Literal["DTLS", "IPsec"] | None = None
    """The protection that senders must use, if the BM-SC decided on any."""
    server_name: str | None = None
    """With DTLS, the name that senders must find in the BM-SC's certificate."""
    flows: list[FlowResultStatus] | None = None
    """Whether the BM-SC applies the forward error correction and header compression that the spec asks for."""


class Interruption(ApiModel):
    """Shows the last time that the network took a bearer off air."""

    reason: str
    """The cause, as one word."""
    message: str
    """The cause, as a sentence."""
    time: str
    """When the operator learned of the interruption."""
    count: int
    """How many interruptions this bearer has had."""


class StoredProblem(ApiModel):
    """Stores a `mb2.results.Problem` in status, so that the next leader knows it."""

    reason: str
    """The cause, as one word."""
    message: str
    """The cause, as a sentence."""
    final: bool | None = None
    """Whether the problem stands until the spec changes or a retry is asked for."""


class WithheldFlow(ApiModel):
    """Stores a flow that status must not show, because it counts as lost, but that the BM-SC may still hold."""

    flow_id: int
    """The identifier that the BM-SC gave the flow."""
    user_plane: UserPlaneStatus | None = None
    """Where the BM-SC received the flow's media."""
    radio_frequencies: list[int] | None = None
    """The radio frequencies that carried the flow."""


class BearerState(ApiModel):
    """Stores what the next leader must know about a bearer, beyond the public status."""

    bmsc: str | None = None
    """The Bmsc that granted the TMGI."""
    grant: int | None = None
    """The operator's sequence number for that grant of the TMGI."""
    request: int | None = None
    """The number of the journal entry that last started or changed the flow."""
    unsure: bool | None = None
    """Whether an UPDATE request whose outcome is unknown may have changed the flow."""
    activating: bool | None = None
    """Whether the BM-SC has yet to confirm the activation."""
    assumed_lost: WithheldFlow | None = None
    """A flow that counts as lost, for example after the BM-SC was unreachable for too long. The operator keeps it if
    the BM-SC turns out to still have it.
    """
    withheld: UserPlaneStatus | None = None
    """Where the BM-SC receives the media of an unprotected flow. It is kept here, away from senders, while the spec
    requires protection and the flow is not yet stopped.
    """
    refusal: StoredProblem | None = None
    """Why the BM-SC refused this generation of the spec."""
    outage: StoredProblem | None = None
    """Why the bearer went off air."""
    service: str | None = None
    """The name of the Service and the ConfigMap that the operator keeps."""
    kept: KeptStatus | None = None
    """What the bearer held when its Bmsc became a standby."""


class BearerStatus(Status):
    """Holds the status of an MbmsBearer."""

    phase: str | None = None
    """A summary of the bearer's state: Pending, Scheduled, Activating, Active, Inactive, Completed, Lost, Failed,
    Deleting or Standby.
    """
    tmgi: str | None = None
    """The TMGI, by which handsets find the broadcast. It is twelve hex digits in wire order: the service id, then the
    network (PLMN).
    """
    previous_tmgi: str | None = None
    """The TMGI that the bearer had before. The application must cancel its announcement of that TMGI to handsets."""
    flow_id: int | None = None
    """The number by which the BM-SC tells this bearer from others on the same TMGI. It is absent while the BM-SC holds
    no flow for the bearer.
    """
    user_plane: UserPlaneStatus | None = None
    """Where to send the media. It is absent while the BM-SC holds no flow for the bearer."""
    radio_frequencies: list[int] | None = None
    """The radio frequencies that carry the bearer, to be announced to handsets."""
    applied: BroadcastSpec | None = None
    """The values that the BM-SC last accepted. They differ from the spec after a refused change."""
    last_interruption: Interruption | None = None
    """The last time that the network took the bearer off air."""
    off_air_since: str | None = None
    """Since when the bearer should be on air and is not, to the millisecond. It is absent at all other times."""
    last_handled_retry: str | None = None
    """The last value of the mbms-operator.dev/retry annotation that the operator acted on."""
    state: BearerState | None = None
    """The operator's own records. Do not edit them."""
