"""An MBMS session, as each hop hands it to the next."""

from typing import NamedTuple

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.lab.state import air_fields
from mbms_operator.mb2.values import Area, Qos, Tmgi


class M1Tunnel(NamedTuple):
    """Where base stations get the media, on M1."""

    group: str
    source: str
    teid: int


class MbmsSession(NamedTuple):
    tmgi: Tmgi
    flow_id: int | None
    """M3AP does not carry it."""
    qos: Qos
    area: Area
    tunnel: M1Tunnel | None = None
    """The gateway chooses it, unless the application server did."""
    duration: int = 0
    """Seconds, or 0 for no end."""

    def __str__(self) -> str:
        return self.tmgi if self.flow_id is None else f"{self.tmgi}/{self.flow_id}"

    def to_json(self) -> Json:
        return without_empty(
            {
                "tmgi": self.tmgi,
                "flowId": self.flow_id,
                **air_fields(self.area, self.qos),
                "tunnel": self.tunnel and self.tunnel._asdict(),
            }
        )
