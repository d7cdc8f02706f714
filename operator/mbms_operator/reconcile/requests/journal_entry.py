"""One entry of the journal, and the stages that it passes. Only `journal.py` changes an entry's stage."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from mbms_operator.reconcile.bearer.planned_request import PlannedRequest


class JournalStage(Enum):
    """How far an entry's request has got."""

    WAITING = auto()  # It is not in the stored journal yet, so a crash costs it nothing.
    QUEUED = auto()  # It is sent as soon as the journal is stored and the link has room.
    SENT = auto()
    ENDED = auto()  # A release that is not yet due has this stage too.


@dataclass(slots=True, eq=False)
class JournalEntry:
    """A request in the journal, with the state of its sending and of the writes that it waits for."""

    serial: int
    request: PlannedRequest
    digest: str = "-"
    version_of_spec: object = None
    """The version of the bearer's spec for which the request was planned."""
    stage: JournalStage = JournalStage.ENDED
    doubted: bool = False
    """A copy of the request ended without a known outcome."""
    line: str = ""
    revision: int = 0
    """The revision of the journal that first held the present `line`."""
    awaited_writes: int = 0
    """The number of statuses that must store the outcome before the entry can go."""
    blocks_until: float = math.inf
    """The time until which other requests on the TMGI wait for those writes. It is set when the first one waits."""

    @property
    def can_give_way(self) -> bool:
        """Return whether no copy was ever sent, so that the request can be dropped and made again later."""
        return not self.doubted and (self.stage is JournalStage.WAITING or self.stage is JournalStage.QUEUED)
