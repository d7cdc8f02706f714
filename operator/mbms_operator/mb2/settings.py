"""How to reach one BM-SC."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mbms_operator.diameter.transport import Endpoint


@dataclass(frozen=True, slots=True)
class Timers:
    """Seconds."""

    request: float = 5.0
    heartbeat: float = 30.0
    watchdog: float = 30.0
    reconnect: float = 1.0
    path_failure: float = 120.0
    quarantine: float = 30.0

    @property
    def patience(self) -> float:
        """How long an answer is awaited from a peer that lives."""
        return max(self.request, self.quarantine)


@dataclass(frozen=True, slots=True)
class LinkSettings:
    origin_host: str
    origin_realm: str
    destination_realm: str
    destination_host: str | None
    peers: tuple[Endpoint, ...]
    timers: Timers = Timers()
    requests_in_flight: int = 16
    requests_per_second: int | None = None
    drmp_by_arp: Mapping[int, int] | None = None
    """The DRMP for each ARP priority. None sends no DRMP."""
    dscp_by_drmp: Mapping[int, int] = field(default_factory=dict)
    bearers_per_request: int = 100
