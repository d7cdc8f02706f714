"""How the lab BM-SC behaves. All of it can be changed while it runs."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, ValidationError

from mbms_operator.api.model import Model
from mbms_operator.api.scalars import ArpPriority, DiameterName, IpAddress, ServiceAreaCode
from mbms_operator.mb2.values import ALL_FEATURES, FEATURE_NAMES, MAX_LIFETIME, Feature

_RELEASE_FEATURES = {
    12: Feature.HEARTBEAT,
    14: Feature.HEARTBEAT | Feature.CELL_LIST | Feature.LOCALIZED_USER_PLANE,
    18: ALL_FEATURES,
}
Seconds = Annotated[float, Field(ge=0, le=MAX_LIFETIME)]


class LabSettings(Model):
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

    @staticmethod
    def explain(error: ValidationError) -> str:
        return "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())

    def features(self) -> Feature:
        lacking = sum(feature for feature, name in FEATURE_NAMES.items() if name in self.without_features)
        return _RELEASE_FEATURES[self.release] & ~Feature(lacking)
