"""Ports that a stored lineup may still list, though their bearers no longer have them or are about to give them up."""

import math
from dataclasses import dataclass, field

from mbms_operator.api.model import Json

_LONGEST_HOLD = 1.0
_FOR_EACH_PORT = 0.0001
"""Thousands of ports are in several lineups, which take the API server longer."""


@dataclass(slots=True, eq=False)
class PortWithdrawal:
    """The entries that must leave one lineup. Requests and other lineups wait for that, but only for a short time."""

    entries: dict[str, Json] = field(default_factory=dict)
    """By the bearer's name."""
    is_loss: bool = False
    """The BM-SC may already have given one of the ports to another bearer."""
    holds_until: float = math.inf
    """The wait counts from when something first waits, so an outage of the API server cannot use it up."""

    def holds(self, now: float, lost: int) -> bool:
        if self.holds_until == math.inf:
            self.holds_until = now + _LONGEST_HOLD + _FOR_EACH_PORT * lost
        return now < self.holds_until

    def absorb(self, other: "PortWithdrawal") -> None:
        self.entries = other.entries | self.entries
        self.is_loss |= other.is_loss
        self.holds_until = min(self.holds_until, other.holds_until)
