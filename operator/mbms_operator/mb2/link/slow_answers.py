"""Whether the BM-SC is slow. Only a quicker answer of the same kind ends that, so time alone writes no status."""

from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings, Timers
from mbms_operator.reasons import Reason

_FULL_GARS = "full GARs"
_SLOW = Problem.of(
    Reason.BMSC_SLOW,
    "The BM-SC is slow: an answer took longer than timers.request, or would with limits.bearersPerRequest requests. "
    "It gets fewer at once, and late answers count until timers.quarantine.",
)


class SlowAnswerDetector:
    def __init__(self) -> None:
        self.count = 0
        """Of the answers that showed it."""
        self._signs: set[str] = set()
        self._lag = 0.0

    @property
    def problem(self) -> Problem | None:
        return _SLOW if self._signs else None

    def timeout(self, timers: Timers) -> float:
        """When an answer is overdue. One that is as late as the last is no sign of a failure."""
        return min(max(timers.request, 2 * self._lag), timers.patience)

    def answered(self, procedure: str, seconds: float, fits: float | None, settings: LinkSettings) -> None:
        """`fits` is how many bearer requests it would answer in time, where this answer tells."""
        timely = settings.timers.request
        holds_back = fits is not None and fits < settings.bearers_per_request
        self.count += seconds > timely or (holds_back and seconds > timely / 4)
        if seconds > timely:
            self._signs.add(procedure)
            self._lag = seconds
        elif seconds < timely / 2:
            self._signs.discard(procedure)
            self._lag = 0.0
        if holds_back and seconds > timely / 4:
            self._signs.add(_FULL_GARS)
        elif fits is not None and not holds_back:
            self._signs.discard(_FULL_GARS)

    def never_answered(self, procedure: str) -> None:
        self._signs.add(procedure)
        self.count += 1
