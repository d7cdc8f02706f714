"""The TmgiPool kind: TMGIs reserved ahead of need."""

from typing import Annotated, ClassVar

from pydantic import Field

from mbms_operator.api.common import DEFAULT_BMSC, ObjectReference, Status
from mbms_operator.api.model import ApiModel, unchangeable

MAX_POOL_SIZE = 2000
MAX_BEARERS_PER_POOL = 2000
"""A pool's status lists every TMGI and flow, in one object of at most 1.5 MB."""


class PoolSpec(ApiModel):
    size: Annotated[int, Field(ge=0, le=MAX_POOL_SIZE)]
    """How many TMGIs to hold. Shrinking releases free ones only."""
    bmsc_ref: ObjectReference = ObjectReference(name=DEFAULT_BMSC)
    """The Bmsc that grants them. Cannot be changed."""

    rules: ClassVar = (unchangeable("bmscRef"),)


class PoolFlow(ApiModel):
    id: int
    """The flow identifier."""
    bearer: str
    """The bearer that it was started for."""


class PoolTmgi(ApiModel):
    tmgi: str
    """Twelve hex digits in wire order."""
    grant: int
    """The operator's number for this grant of the TMGI."""
    group: str | None = None
    """The tmgiGroup that shares it."""
    flows: list[PoolFlow] | None = None
    """Its flows on air."""


class PoolStatus(Status):
    allocated: int | None = None
    """TMGIs held."""
    in_use: int | None = None
    """TMGIs that bearers have taken."""
    available: int | None = None
    """TMGIs that are free."""
    tmgis: list[PoolTmgi] | None = None
    """Every TMGI held."""
