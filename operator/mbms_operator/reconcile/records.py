"""What a runner remembers. Once loaded, this is the truth about what is held; watches bring only specs.

Dicts with None for values serve as sets that keep their order, so that a simulation replays exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto

from mbms_operator.api.kinds import Key
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Intent, Resource
from mbms_operator.mb2.params import Params
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Cell, Tmgi

LOWEST_PRIORITY = 16
Place = int | Cell


class Op(StrEnum):
    """The values are the letters of the stored journal."""

    START = "S"
    UPDATE = "U"
    AUDIT = "A"
    STOP = "X"
    RELEASE = "R"


class Stage(Enum):
    WAITING = auto()
    """Not to be sent now: it waits to be repeated, or is a release whose time has not come."""
    QUEUED = auto()
    SENT = auto()
    SETTLED = auto()


class Fate(Enum):
    HELD = auto()
    CONDEMNED = auto()
    GONE = auto()


@dataclass(slots=True, eq=False)
class Entry:
    """A request in the journal."""

    serial: int
    op: Op
    holding: Holding
    bearer: Bearer | None = None
    flow: Flow | None = None
    params: Params | None = None
    stage: Stage = Stage.WAITING
    priority: int = 1
    doubted: bool = False
    """A copy of it ended without a known outcome."""
    failures: int = 0
    alone: bool = False
    """It gets a GAR to itself, because one that it shared failed as a whole."""
    line: str = ""
    revision: int = 0
    """The journal revision that first held it as it is now."""
    awaited_writes: int = 0


@dataclass(slots=True, eq=False)
class Flow:
    holding: Holding
    id: int
    serial: int
    """Of the entry that last started or changed it."""
    bearer: Bearer | None
    """None for a stray, whose bearer was removed by force."""
    bearer_name: str
    params: Params | None
    addresses: tuple[str, ...] = ()
    port: int | None = None
    secured: bool = False
    radio_frequencies: tuple[int, ...] = ()
    results: list[Json] | None = None
    activating: bool = False
    unsure: bool = False
    """An UPDATE of unknown outcome may have changed `params`."""
    assumed_lost: bool = False
    audit_due: bool = False
    audit_failures: int = 0
    reported_end: Problem | None = None
    """A notification that may have been about an earlier holder of this identifier."""
    granted_at: float = -math.inf
    ambiguous_until: float = -math.inf
    abandoned: bool = False
    """It is on a condemned TMGI, and its bearer cannot move before that is released."""


@dataclass(slots=True, eq=False)
class Sentence:
    """What remains to be done about a condemned TMGI."""

    entry: Entry
    owed: bool
    """A release is due as soon as the users have moved."""
    again: bool = False
    """One is due when the quarantine ends."""
    granted_meanwhile: bool = False
    mentions: dict[Record, None] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class Sharing:
    """Who is where on a TMGI that a group shares."""

    group: str
    occupied: dict[Place, Bearer] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class Holding:
    """One grant of a TMGI."""

    tmgi: Tmgi
    grant: int
    namespace: str = ""
    pool: Pool | None = None
    sharing: Sharing | None = None
    fate: Fate = Fate.HELD
    sentence: Sentence | None = None
    users: dict[Bearer, None] = field(default_factory=dict)
    flows: dict[int, Flow] = field(default_factory=dict)
    entries: dict[Entry, None] = field(default_factory=dict)
    """Its bearer requests that are in the journal. They all have one op."""
    blocked: dict[Bearer, None] = field(default_factory=dict)
    """Bearers to look at again when something on it changes."""
    strays: int = 0
    tainted: bool = False
    """A flow on it was given up on hearsay, so an overlap may be with that flow."""
    unvouched: bool = False
    """Its quarantine ended in a gap, so a late request may have come after a restart that we have yet to see."""
    ambiguous_until: float = -math.inf
    lifetime: float = math.inf
    renew_at: float = math.inf
    lapses_at: float = math.inf
    """The earliest that it may expire."""
    alive_until: float = math.inf
    """The latest."""
    renewing: bool = False
    renewal_failures: int = 0
    renew_alone: bool = False


@dataclass(slots=True, eq=False)
class Record:
    """An object whose status the runner writes."""

    resource: Resource
    problem: Problem | None = None
    """Why it is not ready."""
    violation: Problem | None = None
    """How it breaks the Bmsc's policy."""
    shortage: Problem | None = None
    """Why no TMGI is allocated for it."""
    gone: bool = False
    finished: bool = False
    """It is being deleted, and nothing of it is left at the BM-SC."""
    awaited: dict[Holding, bool] | None = None
    """Condemned TMGIs that its deletion waits for. True where something of it may be on air there."""
    waiters: tuple[Entry, ...] = ()
    """Entries that stay in the journal until its status is stored."""

    @property
    def key(self) -> Key:
        return self.resource.key

    @property
    def priority(self) -> int:
        """As in ARP, lower goes first. Pools lead, as bearers wait for them."""
        return 0


@dataclass(slots=True, eq=False)
class Bearer(Record):
    pool: Pool | None = None
    holding: Holding | None = None
    flow: Flow | None = None
    """It lies on another holding while the bearer moves off a condemned one."""
    pending: Entry | None = None
    applied: Params | None = None
    places: tuple[Place, ...] = ()
    displaced: bool = False
    """It lost a TMGI, so it gets the next one before a bearer that never had any."""
    surplus: bool = False
    refusal: Problem | None = None
    """Of the spec. It is tried again at `retry_at`, unless final."""
    retry_at: float = 0.0
    outage: Problem | None = None
    setback: Problem | None = None
    """A refusal of something other than the spec: a STOP, or the previous values."""
    not_before: float = 0.0
    refusals: int = 0
    endings: int = 0
    overlaps: int = 0
    last_interruption: Json | None = None
    handled_retry: str | None = None
    unready_since: float | None = None
    exposure: Exposure | None = None

    @property
    def intent(self) -> Intent | None:
        """None for a spec that we cannot read."""
        spec = self.resource.spec
        return spec if isinstance(spec, Intent) else None

    @property
    def priority(self) -> int:
        intent = self.intent
        return intent.params.qos.arp.priority if intent else LOWEST_PRIORITY

    def wants_air(self, wall: float) -> bool:
        intent = self.intent
        if self.resource.deleting or not intent:
            return False
        return intent.active and (intent.stop_time is None or wall < intent.stop_time)

    def claim_rank(self) -> tuple[bool, int, str]:
        return not self.displaced, self.priority, self.resource.created


@dataclass(slots=True, eq=False)
class Exposure:
    """A bearer's Service and ConfigMap."""

    name: str
    shows: object = None
    """What they were last brought in line with."""
    problem: Problem | None = None
    failures: int = 0


@dataclass(slots=True, eq=False)
class Pool:
    """The TMGIs under one pool name. They outlive a pool that is removed by force, while bearers use them."""

    key: Key
    record: PoolRecord | None = None
    holdings: dict[Holding, None] = field(default_factory=dict)
    free: dict[Holding, None] = field(default_factory=dict)
    groups: dict[str, Holding] = field(default_factory=dict)
    members: dict[Bearer, None] = field(default_factory=dict)
    waiting: dict[Bearer, None] = field(default_factory=dict)
    why_waiting: Problem | None = None


@dataclass(slots=True, eq=False, kw_only=True)
class PoolRecord(Record):
    pool: Pool
