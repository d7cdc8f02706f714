"""The records that a runner keeps of bearers, pools, TMGI grants and flows.

They are loaded from status once, and are then the truth about what is held at the BM-SC. All of `reconcile` reads them,
but only this folder assigns to them, so that every change also enqueues the objects that it affects.

A dict whose values are None serves as a set that keeps its order, so that a simulated history replays exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, StrEnum
from typing import NamedTuple

from mbms_operator.api.kinds import ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.retry_state import UNTRIED, RetryState

LOWEST_PRIORITY = 16
"""This value ranks below every ARP priority, which runs from 1 (highest) to 15."""


class Operation(StrEnum):
    """A kind of journalled request. The values are the letters of the stored journal."""

    START = "S"
    UPDATE = "U"
    AUDIT = "A"
    """An UPDATE that changes nothing, and so asks whether the BM-SC still has a flow."""
    STOP = "X"
    RELEASE = "R"


class SuspectedLoss(Enum):
    """The sign that a flow may be lost.

    Its port is withheld while the BM-SC is asked, and status shows the member's value.
    """

    PATH_FAILURE = problems.PATH_FAILURE
    EXPIRY = problems.MAY_HAVE_EXPIRED
    RELEASE = problems.TMGI_REPLACED
    SHARED_PORT = problems.PORT_SHARED
    PORT_REASSIGNED = problems.PORT_REASSIGNED
    RESTART = problems.MAY_HAVE_RESTARTED

    @property
    def needs_audit(self) -> bool:
        """Return whether only a successful audit clears this suspicion.

        A renewal of the TMGI clears any other suspicion, if the flow cannot be audited.
        """
        return self is SuspectedLoss.RESTART or self is SuspectedLoss.PORT_REASSIGNED


class OffAirPeriod(NamedTuple):
    """A time in which a bearer should be on air and is not. It has begun, and has not ended yet."""

    since: float
    """The Unix time of its beginning, rounded to the millisecond as status stores it."""
    began: float
    """The same moment on the monotonic clock, by which its length is measured."""
    cause: str | None
    """The reason for which the bearer went off air. It is None if the bearer has yet to get on air."""


@dataclass(slots=True, eq=False)
class TmgiGrant:
    """One grant of a TMGI by the BM-SC, with the bearers that use it and the flows on it.

    The BM-SC may grant the same TMGI again later, and that is then another object.
    """

    tmgi: Tmgi
    grant_number: int
    """The number orders this grant among all others. See `Epoch`."""
    namespace: str = ""
    pool: Pool | None = None
    group: str | None = None
    is_held: bool = False
    """This becomes False when the TMGI is condemned or lost."""
    users: dict[Bearer, None] = field(default_factory=dict)
    flows: dict[int, Flow] = field(default_factory=dict)
    unowned_flows: int = 0
    """The number of flows that have no bearer, and must be stopped."""
    former_holders: tuple[ObjectRecord, ...] = ()
    """The bearers and the pool that had the TMGI when it was taken away. Their stored status may still show it."""
    is_in_doubt: bool = False
    """The BM-SC may have lost the TMGI, and has not renewed it since."""


@dataclass(slots=True, eq=False)
class Flow:
    """One broadcast that the BM-SC has started on a TMGI, under a flow identifier."""

    grant: TmgiGrant
    id: int
    serial: int = 0
    """The serial number of the request that last started or changed the flow."""
    bearer: Bearer | None = None
    """This is None for an unowned flow, which is to be stopped."""
    bearer_name: str = ""
    params: BearerParams | None = None
    addresses: tuple[str, ...] = ()
    port: int | None = None
    secured: bool = False
    radio_frequencies: tuple[int, ...] = ()
    results: list[Json] | None = None
    """The FEC and RoHC results, as status shows them."""
    activating: bool = False
    outcome_unknown: bool = False
    """An UPDATE or a STOP of unknown outcome may have changed the flow."""
    stop_in_doubt: bool = False
    """One of the requests of unknown outcome was a STOP."""
    suspected_loss: SuspectedLoss | None = None
    may_not_have_started: bool = False
    """Until a flow has started, a BM-SC may say that its TMGI is not in use. That does not prove the flow gone."""
    has_reused_id: bool = False
    """Another flow may have had the same TMGI and flow identifier just before."""
    earlier_end_unreported: bool = False
    """The end of that earlier flow was not notified, so its notification may still come."""
    granted_at: float = -math.inf
    audit_is_due: bool = False
    reported_end: Problem | None = None
    """The cause in a notification that ended either this flow or the earlier one. An audit tells which."""
    failures: int = 0
    """The number of failed audits, or of failed STOPs if the flow is unowned."""
    not_before: float = 0.0
    """The time at which the back-off after those failures ends."""
    is_inherited: bool = False
    """The flow was read from status, and no audit has confirmed it since."""

    @property
    def assumed_lost(self) -> bool:
        return self.suspected_loss is not None


@dataclass(slots=True, eq=False)
class ObjectRecord:
    """The base of the records of objects whose status the runner writes, which are bearers and pools."""

    resource: Resource
    problem: Problem | None = None
    """The reason why the object is not ready."""
    violation: Problem | None = None
    """The way in which the object breaks its namespace's limits."""
    gone: bool = False
    """The object no longer exists in the cluster."""
    finished: bool = False
    """The object is being deleted, and nothing of it is left at the BM-SC."""
    awaited_releases: dict[TmgiGrant, bool] | None = None
    """The condemned TMGIs that the deletion waits for. A value is True if the object may have a flow on that TMGI."""
    priority: int = 0
    """A lower value goes first, as in ARP. Pools have 0, because bearers wait for them."""

    @property
    def key(self) -> ObjectKey:
        return self.resource.key


@dataclass(slots=True, eq=False)
class Bearer(ObjectRecord):
    """The record of one MbmsBearer: what its spec asks for, what it holds, and what it has tried."""

    pool: Pool | None = None
    grant: TmgiGrant | None = None
    flow: Flow | None = None
    """While the bearer moves off a condemned TMGI, this flow is still on that TMGI, and not on `grant`."""
    applied: BearerParams | None = None
    """The values that the BM-SC last accepted. They are the "previous values" when a new spec is refused."""
    retry_state: RetryState = UNTRIED
    desired: DesiredBearer | None = None
    """This is None if the spec cannot be read."""
    priority: int = LOWEST_PRIORITY
    """The ARP priority of the spec, or of the previous values if the spec is refused for good."""
    progressing: bool = True
    """The bearer waits for nothing but requests that are under way."""
    last_interruption: Json | None = None
    unready_since: float | None = None
    published_tmgis: tuple[Tmgi | None, Tmgi | None] = (None, None)
    """The last two TMGIs that handsets may have been told of, the latest first."""
    tmgi_on_air: Tmgi | None = None
    """The TMGI under which the `OffAirTracker` has seen the bearer go on air, until it sees it go off."""
    off_air: OffAirPeriod | None = None

    def __post_init__(self) -> None:
        self.take_spec()

    def take_spec(self) -> None:
        """Set the desired state and the priority from the resource."""
        spec = self.resource.spec
        self.desired = spec if isinstance(spec, DesiredBearer) else None
        self.rank_by(self.desired.params if self.desired else self.applied)

    def rank_by(self, params: BearerParams | None) -> None:
        self.priority = params.qos.arp.priority if params else LOWEST_PRIORITY

    @property
    def own_flow(self) -> Flow | None:
        """Return the bearer's flow, if that flow is on the bearer's present TMGI."""
        return self.flow if self.flow and self.flow.grant is self.grant else None

    @property
    def shown_grant(self) -> TmgiGrant | None:
        """Return the grant that status shows. During a move that is the old one, where handsets still listen."""
        if self.flow:
            return self.flow.grant
        return None if self.finished else self.grant

    @property
    def previous_tmgi(self) -> Tmgi | None:
        """Return the TMGI that handsets knew before. It is never the present one, even if that was granted again."""
        grant = self.shown_grant
        present = grant.tmgi if grant else None
        latest, earlier = self.published_tmgis
        if latest != present:
            return latest
        return earlier if present else None

    @property
    def is_moving(self) -> bool:
        """Return whether the operator is replacing the bearer's TMGI.

        Such a bearer gets back on air even if its limits have been tightened since it started.
        """
        if self.flow:
            return self.flow.grant is not self.grant
        return self.retry_state.outage == problems.TMGI_REPLACED

    def is_completed(self, wall: float) -> bool:
        """Return whether the bearer's stop time has passed."""
        return bool(self.desired and self.desired.stop_time is not None and wall >= self.desired.stop_time)

    def wants_air(self, wall: float) -> bool:
        """Return whether the bearer should be on air. With an unreadable spec, it should stay as it was."""
        if self.resource.deleting:
            return False
        if not self.desired:
            return self.applied is not None
        return self.desired.active and not self.is_completed(wall)


@dataclass(slots=True, eq=False)
class Pool:
    """The TMGIs and the bearers under one pool name.

    This outlives a TmgiPool that is removed by force, for as long as bearers use its TMGIs.
    """

    key: ObjectKey
    record: PoolRecord | None = None
    """This is None while no TmgiPool has the name."""
    grants: dict[TmgiGrant, None] = field(default_factory=dict)
    free: dict[TmgiGrant, None] = field(default_factory=dict)
    groups: dict[str, tuple[TmgiGrant, ...]] = field(default_factory=dict)
    """Each group's TMGI. Statuses that were stored in the middle of a move can show a group on several TMGIs."""
    bearers: dict[Bearer, None] = field(default_factory=dict)
    waiting: dict[Bearer, None] = field(default_factory=dict)
    """The bearers that want a TMGI and have none."""
    why_waiting: Problem | None = None


@dataclass(slots=True, eq=False, kw_only=True)
class PoolRecord(ObjectRecord):
    """The record of one TmgiPool object."""

    pool: Pool
