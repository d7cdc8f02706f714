"""The one order in which bearers get whatever is scarce, such as TMGIs, areas, capacity and slots on a Bmsc.

Nothing is ever taken from a bearer that is on air. The order only decides who is next when something is free.
"""

from enum import IntEnum
from typing import NamedTuple

from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer


class NeedForAir(IntEnum):
    """How much a bearer needs to be on air. A lower value goes first."""

    MOVING = 0
    """The bearer is on air, and the operator is moving it to another TMGI."""
    WANTED = 1
    NONE = 2
    """The bearer is inactive, or waits for a person."""


class PriorHolding(IntEnum):
    """Whether a bearer has been on air. Among bearers of one ARP priority, a lower value goes first."""

    HAS = 0
    """The bearer is on air, or was until the operator's own STOP or release."""
    HAD = 1
    """The network ended the bearer's flow."""
    NEVER = 2


Standing = tuple[int, PriorHolding]
"""A bearer's ARP priority and its prior holding."""


class BearerRank(NamedTuple):
    """A bearer's sort key for scarce things. A lower rank goes first."""

    need: NeedForAir
    priority: int
    prior_holding: PriorHolding
    created: str


SPARE = BearerRank(NeedForAir.NONE, LOWEST_PRIORITY, PriorHolding.NEVER, "")
"""The rank of a TMGI that only fills up a pool."""


def rank(bearer: Bearer, wall: float) -> BearerRank:
    is_moving = bearer.is_moving
    is_stalled = bearer.retry_state.stays_down or (bearer.problem and bearer.problem.final and not bearer.applied)
    is_suspended = bearer.desired and bearer.desired.suspend and not is_moving
    if is_stalled or is_suspended or not bearer.wants_air(wall):
        return BearerRank(NeedForAir.NONE, *request_order(bearer))
    return BearerRank(NeedForAir.MOVING if is_moving else NeedForAir.WANTED, *request_order(bearer))


def request_order(bearer: Bearer) -> tuple[int, PriorHolding, str]:
    """Return the sort key among bearers that ask the BM-SC.

    A move gives a claim on a TMGI, but none on capacity, so the need for air is left out.
    """
    if not bearer.applied:
        prior_holding = PriorHolding.NEVER
    elif bearer.retry_state.outage and not bearer.is_moving:
        prior_holding = PriorHolding.HAD
    else:
        prior_holding = PriorHolding.HAS
    return bearer.priority, prior_holding, bearer.resource.created


def standing_of(bearer: Bearer) -> Standing:
    return request_order(bearer)[:2]
