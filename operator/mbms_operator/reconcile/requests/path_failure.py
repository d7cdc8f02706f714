"""Deciding when the path to the BM-SC has failed (5.6.7).

The runner reports in each step whether the BM-SC can be reached. After `timers.pathFailure` without it, the bearers
must be assumed lost.
"""

from collections.abc import Callable

from mbms_operator.reconcile.context import BmscContext
from mbms_operator.support.deadlines import DeadlineTimers


class PathFailureTimer:
    """Sets `BmscContext.path_lost` when the BM-SC has been unreachable for too long, and clears it on return."""

    def __init__(
        self, context: BmscContext, deadlines: DeadlineTimers, hold_time: float, on_change: Callable[[], None]
    ) -> None:
        """`on_change` is called when `context.path_lost` has changed."""
        self._context = context
        self._deadlines = deadlines
        self._hold_time = hold_time
        self._on_change = on_change

    def update(self, now: float, *, is_reachable: bool, is_turned_away: bool) -> None:
        context = self._context
        if is_reachable:
            context.note_unreachable(None)
            self._deadlines.cancel("path failure")
            context.lock_out(False)
            self._set_lost(False)
            return
        down_since = context.unreachable_since
        if down_since is None:
            down_since = now
            context.note_unreachable(now)
            self._deadlines.set("path failure", now + context.timers.path_failure, self._failed)
        # A former leader that is cut off from the API server keeps its connection for the hold time, and renews the
        # TMGIs meanwhile. So a refused connection defers the failure for that long at most.
        if is_turned_away and not context.path_lost:
            context.lock_out(True)
            deferred_to = min(now, down_since + self._hold_time)
            self._deadlines.set("path failure", deferred_to + context.timers.path_failure, self._failed)

    def _failed(self) -> None:
        self._context.lock_out(False)
        self._set_lost(True)

    def _set_lost(self, is_lost: bool) -> None:
        if is_lost != self._context.path_lost:
            self._context.lose_path(is_lost)
            self._on_change()
