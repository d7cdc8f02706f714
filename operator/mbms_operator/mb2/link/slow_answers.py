"""The detection of a slow BM-SC, which shows as the Bmsc's condition `Responsive=False`.

Each `PendingRequest` reports its answer time here, and `Link` takes its request timeout from here. Only a quicker
answer of the same kind clears a sign of slowness, so the mere passing of time never causes a status write.
"""

from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings, Timers
from mbms_operator.reasons import Reason

_FULL_GARS = "full GARs"
"""This sign means that a GAR with `limits.bearersPerRequest` STARTs would not be answered in time."""
_SLOW = Problem.of(
    Reason.BMSC_SLOW,
    "The BM-SC is slow: an answer took longer than timers.request, or would with limits.bearersPerRequest requests. "
    "It gets fewer at once, and late answers count until timers.quarantine.",
)


class SlowAnswerDetector:
    """Track which procedures the BM-SC answers too slowly, and lengthen the request timeout while it does."""

    def __init__(self) -> None:
        self.count = 0
        """This many requests have shown that the BM-SC is slow. The number is exported as a metric."""
        self._signs: set[str] = set()
        """These are the names of the procedures that are slow, and possibly `_FULL_GARS`."""
        self._last_late_seconds = 0.0
        """The last late answer took this long. A quick answer resets the value."""

    @property
    def problem(self) -> Problem | None:
        return _SLOW if self._signs else None

    def timeout(self, timers: Timers) -> float:
        """Return after how many seconds an answer is overdue. An answer as late as the last is no sign of a failure."""
        return min(max(timers.request, 2 * self._last_late_seconds), timers.patience)

    def answered(self, procedure: str, seconds: float, fits: float | None, settings: LinkSettings) -> None:
        """Record an answer's time. `fits` is how many bearer requests would be answered in time, if known."""
        limit = settings.timers.request
        is_late = seconds > limit
        full_gar_would_be_late = fits is not None and fits < settings.bearers_per_request
        shows_slow_full_gars = full_gar_would_be_late and seconds > limit / 4
        if is_late or shows_slow_full_gars:
            self.count += 1
        if is_late:
            self._signs.add(procedure)
            self._last_late_seconds = seconds
        elif seconds < limit / 2:  # An answer that is only just in time changes nothing.
            self._signs.discard(procedure)
            self._last_late_seconds = 0.0
        if shows_slow_full_gars:
            self._signs.add(_FULL_GARS)
        elif fits is not None and not full_gar_would_be_late:
            self._signs.discard(_FULL_GARS)

    def never_answered(self, procedure: str) -> None:
        """Record a request that got no answer at all, although its path worked."""
        self._signs.add(procedure)
        self.count += 1
