"""What a bearer has tried for its present spec, and when it may try again: one value, with pure transitions.

`refusal` and `outage` are stored, and `resumed` makes the whole value from them. The counts and times are not,
as each try would then cost a write.
"""

from typing import NamedTuple

from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems

MOST_SETBACKS = 7
"""A request that must get through is tried so often, over half a minute or more. Then its TMGI is condemned."""
_MOST_UNANSWERED = 3
_COSTLY_PAUSE = 3600.0
_STABLE_AFTER = 60.0
"""A flow that lasted this long starts the count of endings afresh."""


def pause_until(failures: int, now: float) -> float:
    """Up to 56 s on. Pauses end on a common grid, so that bearers who wait for one thing ask together, in order."""
    period = 0.875 * 2.0 ** min(failures - 1, 6)
    return (now // period + 1) * period


class RetryState(NamedTuple):
    refusal: Problem | None = None
    """Of the spec."""
    outage: Problem | None = None
    setback: Problem | None = None
    """A failure of something other than the spec: a STOP, or the previous values."""
    falls_back: bool = False
    """The spec has had its turn, and the previous values are next."""
    not_before: float = 0.0
    costly_at: float = 0.0
    """When a refused spec may be tried again although that can interrupt the bearer or its group."""
    failed_at: float = 0.0
    refusals: int = 0
    unanswered: int = 0
    setbacks: int = 0
    endings: int = 0
    overlaps: int = 0

    @classmethod
    def resumed(cls, refusal: Problem | None, outage: Problem | None, now: float) -> "RetryState":
        """In another process. Our own restart is no reason to interrupt anything, so that pause begins anew."""
        unanswered = _MOST_UNANSWERED if refusal == problems.NEVER_ANSWERED else 0
        costly_at = now + (_STABLE_AFTER if unanswered else _COSTLY_PAUSE) if refusal else 0.0
        return cls(refusal, outage, costly_at=costly_at, unanswered=unanswered)

    @property
    def lacks_capacity(self) -> bool:
        return Reason.RESOURCES_EXCEEDED in (self.refusal and self.refusal.reason, self.setback and self.setback.reason)

    @property
    def stays_down(self) -> bool:
        return bool(self.outage and self.outage.final)

    @property
    def _previous_values_met_same_refusal(self) -> bool:
        """A refusal that the previous values met too says nothing about the spec.

        A lack of capacity is different, since the previous values may fit where the spec does not.
        """
        is_same = self.refusal and self.setback and self.refusal.reason == self.setback.reason
        return bool(is_same) and not self.lacks_capacity and self.refusal != problems.NEVER_ANSWERED

    def afresh(self) -> "RetryState":
        """For a new spec, or a retry that was asked for."""
        return RetryState(outage=None if self.stays_down else self.outage)

    def without_verdicts(self) -> "RetryState":
        """For a new epoch. What the BM-SC refused or kept ending before a restart says nothing about it now."""
        return RetryState(outage=self.outage) if self.outage else UNTRIED

    def hurried(self, when: float) -> "RetryState":
        return self._replace(not_before=min(self.not_before, when)) if self.not_before > when else self

    def accepted(self, *, for_spec: bool) -> "RetryState":
        if for_spec:
            return RetryState(endings=self.endings) if self.endings else UNTRIED
        costly_at = 0.0 if self._previous_values_met_same_refusal else self.costly_at
        return self._replace(outage=None, setback=None, falls_back=False, setbacks=0, costly_at=costly_at)

    def stopped(self) -> "RetryState":
        return self._replace(setback=None, setbacks=0, not_before=0.0)

    def refused(self, problem: Problem, now: float) -> "RetryState":
        count = self.refusals + 1
        failed = self._replace(refusal=problem, falls_back=True, refusals=count, unanswered=0, failed_at=now)
        return failed._replace(not_before=pause_until(count, now), costly_at=now + _COSTLY_PAUSE)

    def not_answered(self, now: float, *, was_on_air: bool) -> "RetryState":
        """A spec that never gets through counts as refused. Each try holds up its whole TMGI, so they get rare."""
        count = self.unanswered + 1
        failed = self._replace(unanswered=count, not_before=pause_until(count - 1, now) if count > 1 else now)
        if count < _MOST_UNANSWERED:
            return failed
        # Values that have been accepted before are less likely at fault than the link, as during a hand-over.
        if was_on_air and count < 2 * _MOST_UNANSWERED and self.refusal != problems.NEVER_ANSWERED:
            return failed
        pause = min(60.0 * 2.0 ** min(count - _MOST_UNANSWERED, 6), _COSTLY_PAUSE)
        return failed._replace(refusal=problems.NEVER_ANSWERED, falls_back=True, costly_at=now + pause)

    def set_back(self, problem: Problem, now: float, *, free_tries: int = 0) -> "RetryState":
        count = self.setbacks + 1
        if count <= free_tries:
            return self._replace(setbacks=count)
        failed = self._replace(setback=problem._replace(final=False), falls_back=False, setbacks=count, failed_at=now)
        return failed._replace(not_before=pause_until(count - free_tries, now))

    def overlapped(self) -> "RetryState":
        return self._replace(overlaps=self.overlaps + 1)

    def interrupted(self, outage: Problem, now: float, lasted: float | None) -> "RetryState":
        """`lasted` is given where the network may do it again. Off air, the spec costs nothing to try, so it leads."""
        endings = self.endings if lasted is None else 1 if lasted > _STABLE_AFTER else self.endings + 1
        not_before = pause_until(endings - 1, now) if lasted is not None and endings > 1 else 0.0
        falls_back = self.falls_back and outage == problems.TMGI_REPLACED
        return self._replace(outage=outage, setback=None, falls_back=falls_back, not_before=not_before, endings=endings)


UNTRIED = RetryState()
