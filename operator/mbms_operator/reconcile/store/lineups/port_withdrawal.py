"""The ports that must leave a stored lineup, because their bearers have lost them or are about to give them up.

The `LineupIndex` collects them, and the `LineupWriter` makes requests wait until they are gone. Otherwise a sender
could speak on a port that the BM-SC has given to another bearer.
"""

import math
from dataclasses import dataclass, field

from mbms_operator.api.model import Json

_LONGEST_HOLD = 1.0
"""The most seconds that anything waits for a withdrawal, as its write may never succeed."""
_HOLD_PER_BEARER = 0.0001
"""This is added for each bearer of the Bmsc, because thousands of ports take the API server longer."""


@dataclass(slots=True, eq=False)
class PortWithdrawal:
    """The entries that must leave one lineup. Requests and other lineups wait for that, but only for a short time."""

    entries: dict[str, Json] = field(default_factory=dict)
    """The entries as they are stored, by the bearer's name."""
    is_loss: bool = False
    """The BM-SC may already have given one of the ports to another bearer."""
    holds_until: float = math.inf
    """The wait counts from when something first waits, so an outage of the API server cannot use it up."""

    def holds(self, now: float, bearer_count: int) -> bool:
        """Return whether the caller must still wait for this withdrawal. The first call starts the wait."""
        if self.holds_until == math.inf:
            self.holds_until = now + _LONGEST_HOLD + _HOLD_PER_BEARER * bearer_count
        return now < self.holds_until

    def absorb(self, other: "PortWithdrawal") -> None:
        self.entries = other.entries | self.entries
        self.is_loss |= other.is_loss
        self.holds_until = min(self.holds_until, other.holds_until)
