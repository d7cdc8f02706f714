"""This module defines an MBMS session, in the form in which every node behind the BM-SC keeps it.

`sgmb`, `sm` and the M3 endpoints convert a session to and from their messages. A session is an immutable value, so a
node finds out by comparison whether the next node needs an update.
"""

from typing import NamedTuple

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.lab.state import air_fields
from mbms_operator.mb2.values import Area, Qos, Tmgi


class M1Tunnel(NamedTuple):
    """Base stations receive a session's media on the M1 interface, through this multicast GTP-U tunnel."""

    group: str
    source: str
    teid: int


class MbmsSession(NamedTuple):
    """An MBMS session is what one flow of an MB2 bearer becomes behind the BM-SC."""

    tmgi: Tmgi
    flow_id: int | None
    """M3AP does not carry the flow identifier, so it is None at an MCE."""
    qos: Qos
    area: Area
    tunnel: M1Tunnel | None = None
    """The gateway chooses the tunnel, unless the application server has named one."""
    duration: int = 0
    """The session lasts this many seconds. A duration of 0 means that it has no end."""

    def __str__(self) -> str:
        return self.tmgi if self.flow_id is None else f"{self.tmgi}/{self.flow_id}"

    @property
    def flow_key(self) -> tuple[Tmgi, int | None]:
        """Return the pair that identifies the session at the gateway and at the MME."""
        return self.tmgi, self.flow_id

    def to_json(self) -> Json:
        return without_empty(
            {
                "tmgi": self.tmgi,
                "flowId": self.flow_id,
                **air_fields(self.area, self.qos),
                "tunnel": self.tunnel._asdict() if self.tunnel else None,
            }
        )
