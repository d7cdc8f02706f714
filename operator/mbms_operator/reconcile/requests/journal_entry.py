"""A START, UPDATE, STOP or release, and the stages that it passes on its way through the journal."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from mbms_operator.mb2.params import BearerParams
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Operation, TmgiGrant


class JournalStage(Enum):
    WAITING = auto()  # It is not in the stored journal yet, so a crash costs it nothing.
    QUEUED = auto()
    SENT = auto()
    ENDED = auto()  # Or, for a release, not yet due.


class PlannedRequest(NamedTuple):
    op: Operation
    grant: TmgiGrant
    bearer: Bearer | None = None
    flow: Flow | None = None
    params: BearerParams | None = None
    for_spec: bool = False
    turn: tuple[int, int] = (1, 0)
    """Its ARP priority, and then its standing among equals."""
    alone: bool = False
    """It gets a GAR to itself, because it may be what spoilt a shared one."""

    @property
    def rank(self) -> tuple[bool, int]:
        """A request passes those of a higher rank that are not sent yet. Audits come last."""
        return self.op is Operation.AUDIT, self.turn[0]

    def digest(self) -> str:
        """It tells a repeat from another request. A START is never repeated."""
        return self.params.digest() if self.params and self.op is not Operation.START else "-"


@dataclass(slots=True, eq=False)
class JournalEntry:
    serial: int
    request: PlannedRequest
    digest: str = "-"
    version_of_spec: object = None
    stage: JournalStage = JournalStage.ENDED
    doubted: bool = False
    """A copy of it ended without a known outcome."""
    line: str = ""
    revision: int = 0
    """The revision of the journal that first held it as it is now."""
    awaited_writes: int = 0
    blocks_until: float = math.inf
    """How long other requests on its TMGI wait for those writes, once one has begun to."""

    @property
    def can_give_way(self) -> bool:
        """No copy of it was ever sent, so it can be dropped and made again later."""
        return not self.doubted and (self.stage is JournalStage.WAITING or self.stage is JournalStage.QUEUED)
