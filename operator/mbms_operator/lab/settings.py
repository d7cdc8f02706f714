"""This module defines the settings of the lab BM-SC and of the core network behind it.

`mbms-operator lab --set` gives them at the start, and `PATCH /settings` changes nearly all of them while the lab runs.
Their names are public. The docstrings of the fields become the table in docs/reference.md, so run `make generate` after
changing one.
"""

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
_CORE_NETWORK_FIELDS = (
    "mces",
    "gateway_interface",
    "gateway_heartbeat",
    "reestablish",
    "delayed_response",
    "retry_refused",
)


class MceCell(CellSpec):
    """This model describes one cell of an MCE in the core network."""

    model_config = ConfigDict(extra="forbid")

    service_area: ServiceAreaCode
    """The cell lies in this service area."""


class MceSettings(ApiModel):
    """This model describes one MCE, the node that admits sessions to the radio in its service areas."""

    model_config = ConfigDict(extra="forbid")

    name: Annotated[str, Field(pattern="^[A-Za-z0-9][-A-Za-z0-9.]*$", max_length=150)]
    """The MCE has this name in M3 Setup and in the control API."""
    service_areas: Annotated[list[ServiceAreaCode], Field(min_length=1), UniqueListType()]
    """The MCE serves these service areas."""
    cells: Annotated[list[MceCell], UniqueListType("plmn", "eci")] = []
    """The MCE has these cells. If the list is empty, every cell that a bearer names counts as the MCE's own."""
    area_capacity: Annotated[int, Field(ge=0)] | None = None
    """This capacity replaces the lab's `areaCapacity` for this MCE."""

    @model_validator(mode="after")
    def _check_cells_are_served(self) -> Self:
        unserved = {cell.service_area for cell in self.cells}.difference(self.service_areas)
        if unserved:
            raise ValueError(f"cells: service area {min(unserved)} is not among its serviceAreas")
        return self


class LabSettings(ApiModel):
    """These settings say how the lab behaves. The defaults give a quick and tidy Release 18 BM-SC."""

    model_config = ConfigDict(extra="forbid")

    host: DiameterName = "bmsc.epc.example.net"
    """The BM-SC has this Origin-Host."""
    realm: DiameterName = "epc.example.net"
    """The BM-SC has this Origin-Realm."""
    plmn: Annotated[str, Field(pattern="^[0-9]{3}-[0-9]{2,3}$")] = "001-01"
    """The BM-SC puts this PLMN in its TMGIs."""
    release: Literal[12, 14, 18] = 18
    """The BM-SC plays this 3GPP release, which decides its features and whether it sends the newer AVPs."""
    without_features: list[Literal["Heartbeat", "CellList", "V2XLocalizedUserPlane", "FEC", "ROHC", "IPv4v6"]] = []
    """The BM-SC lacks these features of its release."""
    four_octet_duration: bool = False
    """Send lifetimes as plain seconds, as early drafts of TS 29.061 had them."""
    allowed_hosts: list[DiameterName] | None = None
    """The BM-SC authorises only the application servers with these Origin-Hosts. Default: all."""
    tmgi_lifetime: Annotated[int, Field(ge=1, le=MAX_LIFETIME)] = 3600
    """A TMGI lives for this many seconds after its allocation or renewal."""
    tmgi_quota: Annotated[int, Field(ge=0, le=2**24 - 1)] = 20_000
    """One application server may hold at most this many TMGIs."""
    reuse_identifiers: bool = False
    """Always give out the lowest free TMGI and flow identifier, as a BM-SC may."""
    service_areas: list[ServiceAreaCode] | None = None
    """Only these service areas exist. Default: all."""
    forbidden_service_areas: list[ServiceAreaCode] = []
    """Nobody may use these service areas."""
    qcis: list[int] | None = None
    """The BM-SC allows only these QCIs. Default: all."""
    highest_priority: ArpPriority = 1
    """The BM-SC allows no higher ARP priority than this. 1 is the highest."""
    area_capacity: Annotated[int, Field(ge=0)] | None = None
    """Each service area or cell can carry this much guaranteed bitrate, in bit/s. Default: no limit."""
    activation_delay: Seconds = 0
    """In Release 18, answer a START with "activation ongoing", and announce the activation after this many seconds."""
    security: Literal["Never", "OnRequest", "Always"] = "OnRequest"
    """The BM-SC secures a bearer's MB2-U never, when the START asks for it, or always."""
    advertised_addresses: Annotated[list[IpAddress], Field(min_length=1, max_length=2)] = ["127.0.0.1"]
    """The BM-SC gives out this MB2-U address. A second address goes only to application servers that have IPv4v6."""
    radio_frequencies: list[Annotated[int, Field(ge=0, lt=2**32)]] = [6300]
    """The BM-SC reports these radio frequencies for each bearer."""
    heartbeat: Annotated[float, Field(gt=0)] = 30
    """The BM-SC sends a heartbeat after this many seconds of silence."""
    path_failure: Annotated[float, Field(gt=0)] = 120
    """After this many seconds without contact, the BM-SC drops all that an application server holds."""
    busy: bool = False
    """Answer every GAR with DIAMETER_TOO_BUSY."""
    load_percent: Annotated[int, Field(ge=0, le=100)] | None = None
    """The BM-SC reports this load. Default: no report."""
    answer_delay: Seconds = 0
    """Each GAA waits this many seconds before it is sent."""
    start_delay: Seconds = 0
    """Each START takes this many seconds. The BM-SC works on one at a time, so every later answer waits too."""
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
    """Play an agent that has lost the BM-SC: it answers every GAR with this code, such as 3002, and passes no GNR."""
    mate: DiameterName | None = None
    """This names another BM-SC of the realm. At each restart, the mate and the host change places."""
    reopen: Seconds = 0
    """After a peer's connection broke, discard its requests on the next one for this many seconds (RFC 3539 REOPEN)."""
    second_connection: Literal["Accept", "Refuse", "Replace"] = "Accept"
    """This decides about a second connection from one Origin-Host. `Refuse` answers 4003. `Replace` drops the first."""
    release_all_error: Annotated[int, Field(ge=3000, le=5999)] | None = None
    """Answer a release of all TMGIs with this code, such as 5012, and release nothing."""
    notify_as: DiameterName | None = None
    """Send notifications under this Origin-Host, as another blade would."""
    notify_with_unknown_avp: bool = False
    """Put a vendor's own AVP, with its M bit set, in notifications."""
    omit_feature_vendor: bool = False
    """Leave Vendor-Id out of Supported-Features."""
    mces: Annotated[list[MceSettings], Field(min_length=1, max_length=32), UniqueListType("name")] | None = None
    """With `--core`: run these MCEs. Default: one, named mce-1, that serves every service area that a bearer names."""
    gateway_interface: Literal["SGmb", "Gmb"] = "SGmb"
    """With `--core`: the BM-SC speaks this interface to the gateway."""
    gateway_heartbeat: Annotated[float, Field(ge=0.05, le=3600)] = 30
    """With `--core`: heartbeats on SGmb, and echoes on Sm, are this many seconds apart."""
    reestablish: bool = True
    """With `--core`: the BM-SC starts its sessions again at a restarted gateway. If false, it ends those bearers."""
    delayed_response: bool = False
    """With `--core`: the gateway answers a start after the MCEs have, so that the BM-SC learns of a refusal."""
    retry_refused: bool = True
    """With `--core`: the MME offers a refused session again when another has ended or changed."""

    @staticmethod
    def explain(error: ValidationError) -> str:
        """Return one line that names each invalid setting and its fault."""
        faults = []
        for fault in error.errors():
            field = ".".join(map(str, fault["loc"])) or "settings"
            faults.append(f"{field}: {fault['msg']}")
        return "; ".join(faults)

    @model_validator(mode="after")
    def _check_front_error_has_front(self) -> Self:
        if self.front_error and not self.front:
            raise ValueError("frontError needs front")
        return self

    def needs_core(self) -> str | None:
        """Return a message that names the changed settings which need a core network, or None if there are none."""
        fields = type(self).model_fields
        changed = [name for name in _CORE_NETWORK_FIELDS if getattr(self, name) != fields[name].default]
        if not changed:
            return None
        names = ", ".join(str(fields[name].alias) for name in changed)
        return f"{names}: only for a lab that runs with --core"

    def features(self) -> Feature:
        """Return the MB2-C features that the BM-SC offers: those of its release, less `withoutFeatures`."""
        lacking = sum(feature for feature, name in FEATURE_NAMES.items() if name in self.without_features)
        return _RELEASE_FEATURES[self.release] & ~Feature(lacking)
