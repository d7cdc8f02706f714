"""Holds the settings of the link to one BM-SC.

`api.bmsc` fills them in from a Bmsc's spec, and `link` reads them. They are plain dataclasses, so that the link works
without the Kubernetes models.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mbms_operator.diameter.transport import Endpoint


@dataclass(frozen=True, slots=True)
class Timers:
    """Holds the link's timers, in seconds. `api.bmsc.TimersSpec` describes each of them."""

    request: float = 5.0
    heartbeat: float = 30.0
    watchdog: float = 30.0
    reconnect: float = 1.0
    path_failure: float = 120.0
    quarantine: float = 30.0

    @property
    def patience(self) -> float:
        """Return how many seconds to wait for an answer from a peer that still answers watchdogs."""
        return max(self.request, self.quarantine)


@dataclass(frozen=True, slots=True)
class LinkSettings:
    """Holds our Diameter identity, the BM-SC's, the peers to dial, and the limits on traffic."""

    origin_host: str
    origin_realm: str
    destination_realm: str
    destination_host: str | None
    """With None, the link learns the BM-SC's host from its answers."""
    peers: tuple[Endpoint, ...]
    timers: Timers = Timers()
    requests_in_flight: int = 16
    requests_per_second: int | None = None
    drmp_by_arp: Mapping[int, int] | None = None
    """This maps a bearer's ARP priority to the Diameter message priority (DRMP). With None, no DRMP is sent."""
    dscp_by_drmp: Mapping[int, int] = field(default_factory=dict)
    """This maps a message priority to the DSCP that marks its packets."""
    bearers_per_request: int = 100
    name: str = ""
    """The link's log lines carry this name of its Bmsc."""
    keeps_in_touch: bool = False
    """The path is checked after each silence, even if the BM-SC lacks the Heartbeat feature."""
