"""The record of which bearer of a group holds which service area or cell.

Siblings are bearers that share a TMGI, and their areas may not overlap (5.3.2). The operator checks this itself,
because an overlap that the BM-SC reports has the whole TMGI condemned. The `Scheduler` updates the record in each pass.
"""

from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.values import Area, Cell
from mbms_operator.reconcile.bearer.records import Bearer, Pool
from mbms_operator.reconcile.bearer.workqueue import WorkQueue

Place = int | Cell
"""A service area code or a cell."""


class SiblingAreas:
    """Tracks the areas that the bearers of each group hold or have asked for.

    A bearer keeps its area through a loss and through a change of TMGI, so that no sibling takes it meanwhile.
    """

    def __init__(self, work_queue: WorkQueue) -> None:
        self._work_queue = work_queue
        self._holders: dict[tuple[Pool | None, str | None, Place], Bearer] = {}
        self._claims: dict[Bearer, set[Area]] = {}
        self._disputed: set[Bearer] = set()
        """The bearers that claim a place which another one holds."""
        self._yielding: set[Bearer] = set()
        """The bearers that have given up their last area."""

    def overlapping_siblings(self, bearer: Bearer, params: BearerParams) -> list[Bearer]:
        """Return the other bearers of the group that hold a part of that area."""
        group = bearer.resource.group
        if not group or (params.area in self._claims.get(bearer, ()) and bearer not in self._disputed):
            return []
        holders = dict.fromkeys(self._holders.get((bearer.pool, group, place)) for place in params.area.places)
        return [other for other in holders if other and other is not bearer]

    def forget(self, bearer: Bearer) -> None:
        self.set_yielding(bearer, False)
        self.update(bearer, None, returns=False)

    def set_yielding(self, bearer: Bearer, yields: bool) -> None:
        if yields:
            self._yielding.add(bearer)
        else:
            self._yielding.discard(bearer)

    def update(self, bearer: Bearer, requested: BearerParams | None, *, returns: bool) -> None:
        """Claim the areas of the bearer's flow and of its request, and its last area if it `returns` to the air."""
        flow = bearer.own_flow
        last = bearer.applied if returns and bearer not in self._yielding else None
        areas = {params.area for params in (flow and flow.params, requested, last) if params}
        earlier = self._claims.pop(bearer, set())
        if flow and flow.outcome_unknown:  # The flow may be in any area that was requested for it.
            areas |= earlier
        if areas:
            self._claims[bearer] = areas
        if areas != earlier or bearer in self._disputed:
            self._move(bearer, _places_in(earlier), _places_in(areas))

    def _move(self, bearer: Bearer, earlier: set[Place], places: set[Place]) -> None:
        pool = bearer.pool
        group = bearer.resource.group
        for place in earlier - places:
            if self._holders.get((pool, group, place)) is bearer:
                del self._holders[pool, group, place]
                self._work_queue.wake_waiters((pool, group))
        holders = {self._holders.setdefault((pool, group, place), bearer) for place in places}
        if holders - {bearer}:
            self._disputed.add(bearer)
        else:
            self._disputed.discard(bearer)


def _places_in(areas: set[Area]) -> set[Place]:
    return {place for area in areas for place in area.places}
