"""How the lab BM-SC behaves. Nearly all of it can be changed while it runs."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, ValidationError, model_validator

from mbms_operator.api.broadcast import CellSpec
from mbms_operator.api.model import ApiModel, UniqueListType
from mbms_operator.api.scalars import ArpPriority, DiameterName, IpAddress, ServiceAreaCode
from mbms_operator.mb2.values import ALL_FEATURES, FEATURE_NAMES, MAX_LIFETIME, Feature

_RELEASE_FEATURES = {
    12: Feature.HEARTBEAT,
    14: Feature.HEARTBEAT | Feature.CELL_LIST | Feature.LOCALIZED_USER_PLANE,
    18: ALL_FEATURES,
}
Seconds = Annotated[float, Field(ge=0, le=MAX_LIFETIME)]
_FOR_THE_CORE = ("mces", "gateway_interface", "gateway_heartbeat", "reestablish", "delayed_response", "retry_refused")


class MceCell(CellSpec):
    model_config = ConfigDict(extra="forbid")

    service_area: ServiceAreaCode
    """The one that it lies in."""


class MceSettings(ApiModel):
    model_config = ConfigDict(extra="forbid")

    name: Annotated[str, Field(pattern="^[A-Za-z0-9][-A-Za-z0-9.]*$", max_length=150)]
    """Its name in M3 Setup and in the control API."""
    service_areas: Annotated[list[ServiceAreaCode], Field(min_length=1), UniqueListType()]
    """Those that it serves."""
    cells: Annotated[list[MceCell], UniqueListType("plmn", "eci")] = []
    """Its cells. With none, it takes every cell that a bearer names for one of its own."""
    area_capacity: Annotated[int, Field(ge=0)] | None = None
    """In place of the lab's `areaCapacity`."""

    @model_validator(mode="after")
    def _serves_its_cells(self) -> Self:
        if strays := {cell.service_area for cell in self.cells}.difference(self.service_areas):
            raise ValueError(f"cells: service area {min(strays)} is not among its serviceAreas")
        return self


class LabSettings(ApiModel):
    model_config = ConfigDict(extra="forbid")

    host: DiameterName = "bmsc.epc.example.net"
    """Its Origin-Host."""
    realm: DiameterName = "epc.example.net"
    """Its Origin-Realm."""
    plmn: Annotated[str, Field(pattern="^[0-9]{3}-[0-9]{2,3}$")] = "001-01"
    """The PLMN in its TMGIs."""
    release: Literal[12, 14, 18] = 18
    """The 3GPP release that it plays, which decides its features and its later AVPs."""
    without_features: list[Literal["Heartbeat", "CellList", "V2XLocalizedUserPlane", "FEC", "ROHC", "IPv4v6"]] = []
    """Features of that release that it lacks."""
    four_octet_duration: bool = False
    """Send lifetimes as plain seconds, as early drafts of TS 29.061 had them."""
    allowed_hosts: list[DiameterName] | None = None
    """The application servers that it authorises. Default: all."""
    tmgi_lifetime: Annotated[int, Field(ge=1, le=MAX_LIFETIME)] = 3600
    """Seconds."""
    tmgi_quota: Annotated[int, Field(ge=0, le=2**24 - 1)] = 20_000
    """The most TMGIs for one application server."""
    reuse_identifiers: bool = False
    """Always give out the lowest free TMGI and flow identifier, as a BM-SC may."""
    service_areas: list[ServiceAreaCode] | None = None
    """The service areas that exist. Default: all."""
    forbidden_service_areas: list[ServiceAreaCode] = []
    """Service areas that nobody may use."""
    qcis: list[int] | None = None
    """The QCIs that it allows. Default: all."""
    highest_priority: ArpPriority = 1
    """The highest ARP priority that it allows."""
    area_capacity: Annotated[int, Field(ge=0)] | None = None
    """Guaranteed bit/s that each service area or cell can carry. Default: no limit."""
    activation_delay: Seconds = 0
    """In Release 18, answer a START with "activation ongoing", and announce the activation this much later."""
    security: Literal["Never", "OnRequest", "Always"] = "OnRequest"
    """When it decides on MB2-U security."""
    advertised_addresses: Annotated[list[IpAddress], Field(min_length=1, max_length=2)] = ["127.0.0.1"]
    """The MB2-U address that it gives out. A second one goes to application servers that have IPv4v6."""
    radio_frequencies: list[Annotated[int, Field(ge=0, lt=2**32)]] = [6300]
    """The frequencies that it reports."""
    heartbeat: Annotated[float, Field(gt=0)] = 30
    """Seconds of silence before it sends a heartbeat."""
    path_failure: Annotated[float, Field(gt=0)] = 120
    """Seconds without contact after which it drops all that an application server holds."""
    busy: bool = False
    """Answer every GAR with DIAMETER_TOO_BUSY."""
    load_percent: Annotated[int, Field(ge=0, le=100)] | None = None
    """The load that it reports. Default: none."""
    answer_delay: Seconds = 0
    """Seconds before each GAA is sent."""
    start_delay: Seconds = 0
    """Seconds that each START takes. It works on one at a time, so every later answer waits too."""
    start_lifetime: Annotated[int, Field(ge=1, le=MAX_LIFETIME)] | None = None
    """A START cuts what is left of its TMGI's life to so many seconds, and its answer says so."""
    accept_overlaps: bool = False
    """Accept areas that overlap on one TMGI. TS 29.468 5.3.2 only says that it should refuse them."""
    refuse_audits: bool = False
    """Refuse an UPDATE that changes nothing."""
    reuse_ports: bool = False
    """Give out MB2-U ports again, the lowest first, so that after a restart other bearers get them."""
    front: Literal["Relay", "Proxy"] | None = None
    """Show new connections an agent, named agent.REALM, in front of the BM-SC. A proxy advertises MB2-C."""
    front_error: Annotated[int, Field(ge=3000, le=5999)] | None = None
    """The agent has lost the BM-SC: it answers every GAR with this code, such as 3002. No notification passes."""
    mate: DiameterName | None = None
    """Another BM-SC of the realm. At each restart, it and the host change places."""
    reopen: Seconds = 0
    """After a peer's connection broke, discard its requests on the next for so long, as in RFC 3539's REOPEN."""
    second_connection: Literal["Accept", "Refuse", "Replace"] = "Accept"
    """What a second connection from one Origin-Host meets: `Refuse` answers 4003, and `Replace` drops the first."""
    release_all_error: Annotated[int, Field(ge=3000, le=5999)] | None = None
    """Answer a release of all TMGIs with this code, such as 5012, and release nothing."""
    notify_as: DiameterName | None = None
    """Send notifications under this Origin-Host, as another blade would."""
    notify_with_unknown_avp: bool = False
    """Put a vendor's own AVP, with its M bit set, in notifications."""
    omit_feature_vendor: bool = False
    """Leave Vendor-Id out of Supported-Features."""
    mces: Annotated[list[MceSettings], Field(min_length=1, max_length=32), UniqueListType("name")] | None = None
    """With `--core`: the MCEs. Default: one, named mce-1, that takes on every service area that a bearer names."""
    gateway_interface: Literal["SGmb", "Gmb"] = "SGmb"
    """With `--core`: what the BM-SC speaks to the gateway."""
    gateway_heartbeat: Annotated[float, Field(ge=0.05, le=3600)] = 30
    """With `--core`: seconds between heartbeats on SGmb, and between echoes on Sm."""
    reestablish: bool = True
    """With `--core`: the BM-SC starts its sessions again at a restarted gateway. If false, it ends those bearers."""
    delayed_response: bool = False
    """With `--core`: the gateway answers a start after the MCEs have, so that the BM-SC learns of a refusal."""
    retry_refused: bool = True
    """With `--core`: the MME offers a refused session again when another has ended or changed."""

    @staticmethod
    def explain(error: ValidationError) -> str:
        return "; ".join(
            f"{'.'.join(map(str, fault['loc'])) or 'settings'}: {fault['msg']}" for fault in error.errors()
        )

    @model_validator(mode="after")
    def _has_a_front_to_fail(self) -> Self:
        if self.front_error and not self.front:
            raise ValueError("frontError needs front")
        return self

    def needs_core(self) -> str | None:
        """Why these settings would do nothing without the network behind the BM-SC."""
        fields = type(self).model_fields
        names = [str(fields[name].alias) for name in _FOR_THE_CORE if getattr(self, name) != fields[name].default]
        return f"{', '.join(names)}: only for a lab that runs with --core" if names else None

    def features(self) -> Feature:
        lacking = sum(feature for feature, name in FEATURE_NAMES.items() if name in self.without_features)
        return _RELEASE_FEATURES[self.release] & ~Feature(lacking)
