"""What a runner remembers of bearers and pools. Once loaded, it is the truth about what is held.

Only this folder assigns to these. Dicts with None for values are sets that keep their order, so that a
simulation replays exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, StrEnum

from mbms_operator.api.kinds import ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.retry_state import UNTRIED, RetryState

LOWEST_PRIORITY = 16


class Operation(StrEnum):
    """The values are the letters of the stored journal."""

    START = "S"
    UPDATE = "U"
    AUDIT = "A"
    STOP = "X"
    RELEASE = "R"


class SuspectedLoss(Enum):
    """A sign that a flow is lost. Its port is withheld while the BM-SC is asked, and the value is what status says."""

    PATH_FAILURE = problems.PATH_FAILURE
    EXPIRY = problems.MAY_HAVE_EXPIRED
    RELEASE = problems.TMGI_REPLACED
    SHARED_PORT = problems.PORT_SHARED
    PORT_REASSIGNED = problems.PORT_REASSIGNED
    RESTART = problems.MAY_HAVE_RESTARTED

    @property
    def needs_audit(self) -> bool:
        """Only a successful audit ends it. For the others, a renewal of the TMGI will do where no audit can be had."""
        return self is SuspectedLoss.RESTART or self is SuspectedLoss.PORT_REASSIGNED


@dataclass(slots=True, eq=False)
class TmgiGrant:
    """What one grant of a TMGI is used for."""

    tmgi: Tmgi
    grant_number: int
    namespace: str = ""
    pool: Pool | None = None
    group: str | None = None
    is_held: bool = False
    """False once it is condemned or lost."""
    users: dict[Bearer, None] = field(default_factory=dict)
    flows: dict[int, Flow] = field(default_factory=dict)
    unowned_flows: int = 0
    mentions: tuple[ObjectRecord, ...] = ()
    """Who had it when it was taken away."""
    is_in_doubt: bool = False
    """The BM-SC may have lost it, and has not renewed it since."""


@dataclass(slots=True, eq=False)
class Flow:
    grant: TmgiGrant
    id: int
    serial: int = 0
    """Of the request that last started or changed it."""
    bearer: Bearer | None = None
    """None for a stray, which is to be stopped."""
    bearer_name: str = ""
    params: BearerParams | None = None
    addresses: tuple[str, ...] = ()
    port: int | None = None
    secured: bool = False
    radio_frequencies: tuple[int, ...] = ()
    results: list[Json] | None = None
    activating: bool = False
    unsure: bool = False
    """An UPDATE or a STOP of unknown outcome may have changed it."""
    stop_in_doubt: bool = False
    doubt: SuspectedLoss | None = None
    deferred: bool = False
    """It may not have started yet, and a BM-SC may then say that its TMGI is not in use."""
    reused: bool = False
    """Its identifiers may have had another holder just before."""
    notice_is_owed: bool = False
    """And we were not notified of that holder's end, so we may yet be."""
    granted_at: float = -math.inf
    in_question: bool = False
    """An audit is due."""
    reported_end: Problem | None = None
    """A notification that may have been about that earlier holder."""
    failures: int = 0
    """Of its audit, or of a stray's STOP."""
    not_before: float = 0.0
    is_inherited: bool = False
    """It was read from status, and no audit has confirmed it since."""

    @property
    def assumed_lost(self) -> bool:
        return self.doubt is not None


@dataclass(slots=True, eq=False)
class ObjectRecord:
    """An object whose status the runner writes."""

    resource: Resource
    problem: Problem | None = None
    """Why it is not ready."""
    violation: Problem | None = None
    """How it breaks the Bmsc's policy."""
    gone: bool = False
    finished: bool = False
    """It is being deleted, and nothing of it is left at the BM-SC."""
    awaited: dict[TmgiGrant, bool] | None = None
    """Condemned TMGIs that its deletion waits for. True where something of it may be on air there."""
    priority: int = 0
    """As in ARP, lower goes first. Pools lead, as bearers wait for them."""

    @property
    def key(self) -> ObjectKey:
        return self.resource.key


@dataclass(slots=True, eq=False)
class Bearer(ObjectRecord):
    pool: Pool | None = None
    grant: TmgiGrant | None = None
    flow: Flow | None = None
    """It lies on another TMGI while the bearer moves off a condemned one."""
    applied: BearerParams | None = None
    retry_state: RetryState = UNTRIED
    desired: DesiredBearer | None = None
    """None for a spec that we cannot read."""
    priority: int = LOWEST_PRIORITY
    """Its spec's, or that of the values that it had where the spec is refused for good."""
    progressing: bool = True
    """Nothing is in its way but requests that are under way."""
    last_interruption: Json | None = None
    unready_since: float | None = None
    told: tuple[Tmgi | None, Tmgi | None] = (None, None)
    """The last two TMGIs that handsets may have been told of, the latest first."""

    def __post_init__(self) -> None:
        self.take_spec()

    def take_spec(self) -> None:
        self.desired = spec if isinstance(spec := self.resource.spec, DesiredBearer) else None
        self.rank_by(self.desired.params if self.desired else self.applied)

    def rank_by(self, params: BearerParams | None) -> None:
        self.priority = params.qos.arp.priority if params else LOWEST_PRIORITY

    @property
    def own_flow(self) -> Flow | None:
        """Its flow, if that is on its present TMGI."""
        return self.flow if self.flow and self.flow.grant is self.grant else None

    @property
    def shown_grant(self) -> TmgiGrant | None:
        return self.flow.grant if self.flow else None if self.finished else self.grant

    @property
    def previous_tmgi(self) -> Tmgi | None:
        """Never the present one, which the BM-SC may have granted again."""
        present = grant.tmgi if (grant := self.shown_grant) else None
        return self.told[0] if self.told[0] != present else self.told[1] if present else None

    @property
    def is_moving(self) -> bool:
        """We are replacing its TMGI, so it is owed the air that it had, whatever has changed since."""
        return self.flow.grant is not self.grant if self.flow else self.retry_state.outage == problems.TMGI_REPLACED

    def is_completed(self, wall: float) -> bool:
        return bool(self.desired and self.desired.stop_time is not None and wall >= self.desired.stop_time)

    def wants_air(self, wall: float) -> bool:
        if self.resource.deleting:
            return False
        return self.desired.active and not self.is_completed(wall) if self.desired else self.applied is not None


@dataclass(slots=True, eq=False)
class Pool:
    """The TMGIs under one pool name. They outlive a pool that is removed by force, while bearers use them."""

    key: ObjectKey
    record: PoolRecord | None = None
    grants: dict[TmgiGrant, None] = field(default_factory=dict)
    free: dict[TmgiGrant, None] = field(default_factory=dict)
    groups: dict[str, tuple[TmgiGrant, ...]] = field(default_factory=dict)
    """Each group's TMGI. Statuses that were stored in the middle of a move can show a group on several TMGIs."""
    index: dict[Bearer, None] = field(default_factory=dict)
    waiting: dict[Bearer, None] = field(default_factory=dict)
    why_waiting: Problem | None = None


@dataclass(slots=True, eq=False, kw_only=True)
class PoolRecord(ObjectRecord):
    pool: Pool
