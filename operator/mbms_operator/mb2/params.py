"""Everything that describes one bearer on air, and which request turns one description into another."""

import hashlib
from enum import StrEnum
from typing import NamedTuple

from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.values import NO_FEATURES, Area, Feature, LocalUserPlane, Qos, Rohc, StartStopIndication, Tmgi


class UserPlaneSecurity(StrEnum):
    NONE = "None"
    REQUESTED = "Requested"
    REQUIRED = "Required"


class BearerParams(NamedTuple):
    qos: Qos
    area: Area
    start_time: int | None = None
    security: UserPlaneSecurity = UserPlaneSecurity.NONE
    local: LocalUserPlane | None = None
    fec: bytes | None = None
    rohc: Rohc | None = None

    def digest(self) -> str:
        return hashlib.blake2s(repr(self).encode(), digest_size=4).hexdigest()

    def starts_after(self, wall: float) -> int | None:
        """The start time, while it is still to come."""
        return self.start_time if self.start_time is not None and self.start_time > wall else None

    def fitted_to(self, features: Feature) -> "BearerParams":
        """5.3.2: a BM-SC without the cell list gets the service areas, which contain the cells."""
        if self.area.cells and self.area.service_areas and Feature.CELL_LIST not in features:
            return self._replace(area=Area(self.area.service_areas))
        return self

    def features_needed(self) -> Feature:
        needed = Feature.CELL_LIST if self.area.cells else NO_FEATURES
        if self.local:
            needed |= Feature.LOCALIZED_USER_PLANE
        if self.fec:
            needed |= Feature.FEC
        return needed | Feature.ROHC if self.rohc else needed

    def needs_restart_from(self, old: "BearerParams", wall: float) -> list[str]:
        """The changed fields that no UPDATE can carry (5.3.4), by their names in the spec."""
        changes = {
            "qos.qci": self.qos.qci != old.qos.qci,
            "qos.guaranteedBitrate": self.qos.guaranteed_bitrate != old.qos.guaranteed_bitrate,
            "qos.maxBitrate": self.qos.max_bitrate != old.qos.max_bitrate,
            "startTime": self.starts_after(wall) != old.starts_after(wall),
            "userPlane.security": self.security != old.security,
            "userPlane.local": self.local != old.local,
            # An UPDATE that leaves these out keeps them.
            "userPlane.fec": bool(old.fec and not self.fec),
            "userPlane.rohc": bool(old.rohc and not self.rohc),
        }
        return [name for name, changed in changes.items() if changed]

    def same_on_air(self, other: "BearerParams", wall: float) -> bool:
        if self is other or self == other:
            return True
        modifiable = (self.qos.arp, self.fec, self.rohc) == (other.qos.arp, other.fec, other.rohc)
        return modifiable and self.area.same_as(other.area) and not self.needs_restart_from(other, wall)

    def start(self, tmgi: Tmgi, wall: float) -> BearerRequest:
        return BearerRequest(
            StartStopIndication.START,
            tmgi,
            qos=self.qos,
            area=self.area,
            start_time=self.starts_after(wall),
            security=self.security is not UserPlaneSecurity.NONE,
            local=self.local,
            fec=self.fec,
            rohc=self.rohc,
        )

    def update(self, tmgi: Tmgi, flow_id: int, old: "BearerParams | None") -> BearerRequest:
        """Carries what differs from `old`, or all when that is unknown. With no difference it is an audit."""
        area = None if old and self.area.same_as(old.area) else self.area
        return BearerRequest(
            StartStopIndication.UPDATE,
            tmgi,
            flow_id,
            qos=None if area and old and self.qos == old.qos else self.qos,
            area=area,
            fec=None if old and self.fec == old.fec else self.fec,
            rohc=None if old and self.rohc == old.rohc else self.rohc,
        )
