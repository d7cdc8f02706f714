"""The record of who is off air and for how long, which feeds the log, the metrics and `status.offAirSince`.

The `FlowTracker` reports each loss and each start as it happens, and each bearer again at the end of its pass. Nothing
here decides anything. It runs for every bearer of a restoration, so it only notes times, and the `AirLog` writes the
lines later.

A bearer counts as on air while the BM-SC is known to hold a running flow for it. So a flow whose port is withheld is
off air even if it turns out to have survived, as its senders have paused meanwhile.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, OffAirPeriod
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.support.clock import ClockReading


class WentOffAir(NamedTuple):
    """These bearers, each with the TMGI that it had, went off air at one time and for one reason."""

    wall: float
    bearers: dict[Bearer, Tmgi]
    reason: str
    is_wanted: bool
    """The bearers should still be on air. Otherwise their spec or their deletion has taken them off."""
    unreachable_seconds: float | None = None
    """The BM-SC had been out of reach for this long, so the loss may be that much older."""


class CameOnAir(NamedTuple):
    """A bearer went on air, or changed to another TMGI while it was on air."""

    wall: float
    bearer: Bearer
    tmgi: Tmgi
    cause: str | None = None
    """The bearer had gone off air for this reason."""
    off_air_seconds: float | None = None


class CeasedToBeWanted(NamedTuple):
    """A bearer that had gone off air did not come back, because its spec or its deletion no longer asks for that."""

    wall: float
    bearer: Bearer
    reason: str
    off_air_seconds: float


AirChange = WentOffAir | CameOnAir | CeasedToBeWanted


class OffAirTracker:
    """Keeps `Bearer.off_air` and `Bearer.tmgi_on_air`, queues each change for the log, and sums the seconds."""

    def __init__(self, context: BmscContext, now: float) -> None:
        self.changes: deque[AirChange] = deque()
        """The `AirLog` takes the changes from here, the oldest first."""
        self.has_changes = asyncio.Event()
        self._context = context
        self._counting_since = now
        """Any earlier part of a period was for the last leader to count."""
        self._seconds_of_ended_periods: defaultdict[str, float] = defaultdict(float)

    def seconds_by_namespace(self, bearers: Iterable[Bearer], now: float) -> dict[str, float]:
        """Return each namespace's seconds off air under this runner, including the periods that still last."""
        seconds = self._seconds_of_ended_periods.copy()
        for bearer in bearers:
            seconds[bearer.key.namespace] += self._counted_seconds(bearer.off_air, now) if bearer.off_air else 0.0
        return seconds

    def lost(self, bearers: Iterable[Bearer], cause: str, at: ClockReading) -> None:
        """Note that these bearers' flows have ended, or may have, although no spec asked for that."""
        period = _period_from(at, cause)
        wanted = {}
        for bearer in bearers:
            if not bearer.tmgi_on_air:
                continue
            if bearer.wants_air(at.wall):
                wanted[bearer] = bearer.tmgi_on_air
                bearer.tmgi_on_air = None
                bearer.off_air = period
            else:
                self._went_off_air(bearer, _why_unwanted(bearer, at.wall), at, is_wanted=False)
        if wanted:
            down_since = self._context.unreachable_since
            unreachable_seconds = None if down_since is None else at.now - down_since
            self._queue(WentOffAir(at.wall, wanted, cause, True, unreachable_seconds))

    def update(self, bearer: Bearer, at: ClockReading) -> None:
        """Compare what the bearer has with what was last noted."""
        flow = bearer.flow
        if flow and not (flow.suspected_loss or flow.activating or (flow.params and flow.params.starts_after(at.wall))):
            if bearer.tmgi_on_air != flow.grant.tmgi:
                self._came_on_air(bearer, flow.grant.tmgi, at)
        elif not should_be_on_air(bearer, at.wall):
            self._take_off(bearer, _why_unwanted(bearer, at.wall), at)
        elif bearer.tmgi_on_air:
            reason = _why_stopped(bearer)
            self._went_off_air(bearer, reason, at, is_wanted=True)
            bearer.off_air = _period_from(at, reason)
        elif not bearer.off_air:
            bearer.off_air = _period_from(at, None)

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        """Close the record of a bearer whose object is gone."""
        self._take_off(bearer, Reason.DELETED, at)

    def _take_off(self, bearer: Bearer, reason: str, at: ClockReading) -> None:
        if bearer.tmgi_on_air:
            self._went_off_air(bearer, reason, at, is_wanted=False)
        elif (period := self._end_period(bearer, at.now)) and period.cause:
            self._queue(CeasedToBeWanted(at.wall, bearer, reason, at.now - period.began))

    def _went_off_air(self, bearer: Bearer, reason: str, at: ClockReading, *, is_wanted: bool) -> None:
        assert bearer.tmgi_on_air
        self._queue(WentOffAir(at.wall, {bearer: bearer.tmgi_on_air}, reason, is_wanted))
        bearer.tmgi_on_air = None

    def _came_on_air(self, bearer: Bearer, tmgi: Tmgi, at: ClockReading) -> None:
        bearer.tmgi_on_air = tmgi
        period = self._end_period(bearer, at.now)
        if period and period.cause:
            self._queue(CameOnAir(at.wall, bearer, tmgi, period.cause, at.now - period.began))
        else:
            self._queue(CameOnAir(at.wall, bearer, tmgi))

    def _end_period(self, bearer: Bearer, now: float) -> OffAirPeriod | None:
        if period := bearer.off_air:
            bearer.off_air = None
            self._seconds_of_ended_periods[bearer.key.namespace] += self._counted_seconds(period, now)
        return period

    def _counted_seconds(self, period: OffAirPeriod, now: float) -> float:
        return max(now - max(period.began, self._counting_since), 0.0)

    def _queue(self, change: AirChange) -> None:
        self.changes.append(change)
        self.has_changes.set()


def should_be_on_air(bearer: Bearer, wall: float) -> bool:
    """Return whether the bearer's spec asks for a broadcast at this time."""
    if not bearer.wants_air(wall):
        return False
    if not (desired := bearer.desired):
        return True
    # A suspended bearer is not started, so it is missed only if it has been on air.
    was_on_air = bearer.tmgi_on_air or (bearer.off_air and bearer.off_air.cause)
    return not desired.params.starts_after(wall) and bool(was_on_air or not desired.suspend)


def off_air_reason(bearer: Bearer) -> str:
    """Return what keeps a bearer off air: an obstacle if there is one, and otherwise the cause of its loss."""
    assert bearer.off_air
    problem = bearer.problem
    if problem and problem not in problems.IN_PROGRESS:
        return problem.reason
    return bearer.off_air.cause or (problem or problems.STARTING).reason


def _period_from(at: ClockReading, cause: str | None) -> OffAirPeriod:
    return OffAirPeriod(round(at.wall, 3), at.now, cause)


def _why_stopped(bearer: Bearer) -> str:
    """Return why a bearer is off air that should be on, where no loss was reported."""
    problem = bearer.problem
    return problem.reason if problem and problem not in problems.IN_PROGRESS else Reason.REPLACING


def _why_unwanted(bearer: Bearer, wall: float) -> str:
    if bearer.resource.deleting:
        return Reason.DELETED
    if bearer.desired and not bearer.desired.active:
        return Reason.INACTIVE
    if bearer.is_completed(wall):
        return Reason.COMPLETED
    return Reason.SCHEDULED if bearer.desired else Reason.INVALID_SPEC
