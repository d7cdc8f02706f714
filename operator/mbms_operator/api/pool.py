"""Models the TmgiPool kind, which reserves TMGIs ahead of need.

A pool's status records every TMGI and every flow on it. That lets a new leader notice the flow of a bearer that was
removed by force.
"""

from typing import Annotated, ClassVar

from pydantic import Field

from mbms_operator.api.common import DEFAULT_BMSC, ObjectReference, Status
from mbms_operator.api.model import ApiModel, unchangeable
from mbms_operator.api.role import KeptStatus

MAX_POOL_SIZE = 2000
MAX_BEARERS_PER_POOL = 2000
"""Both limits exist because a pool's status lists every TMGI and flow, in one object of at most 1.5 MB."""


class PoolSpec(ApiModel):
    """Holds the spec of a TmgiPool."""

    size: Annotated[int, Field(ge=0, le=MAX_POOL_SIZE)]
    """How many TMGIs to hold. Lowering it releases only TMGIs that no bearer uses."""
    bmsc_ref: ObjectReference = ObjectReference(name=DEFAULT_BMSC)
    """The Bmsc that grants the TMGIs. Cannot be changed."""

    rules: ClassVar = (unchangeable("bmscRef"),)


class PoolFlow(ApiModel):
    """Records one flow on a pool's TMGI."""

    id: int
    """The identifier that the BM-SC gave the flow."""
    bearer: str
    """The name of the MbmsBearer that the flow was started for."""


class PoolTmgi(ApiModel):
    """Records one TMGI that a pool holds."""

    tmgi: str
    """The TMGI, as twelve hex digits in wire order."""
    grant: int
    """The operator's sequence number for this grant of the TMGI."""
    group: str | None = None
    """The tmgiGroup whose bearers share this TMGI."""
    flows: list[PoolFlow] | None = None
    """The flows that are on air on this TMGI, one for each bearer."""


class PoolState(ApiModel):
    """Stores what the operator must know about a pool, beyond the public status."""

    kept: KeptStatus | None = None
    """What the pool held when its Bmsc became a standby."""


class PoolStatus(Status):
    """Holds the status of a TmgiPool."""

    allocated: int | None = None
    """How many TMGIs the pool holds."""
    in_use: int | None = None
    """How many of the pool's TMGIs bearers have taken."""
    available: int | None = None
    """How many of the pool's TMGIs are free."""
    tmgis: list[PoolTmgi] | None = None
    """Every TMGI that the pool holds."""
    state: PoolState | None = None
    """The operator's own records. Do not edit them."""
