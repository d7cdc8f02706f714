"""What a bearer has tried for its present spec, and when it may try again.

The state is one immutable value with pure transitions, which the `FlowTracker` assigns and the plan reads. Only
`refusal` and `outage` are stored in status, and `resumed` rebuilds the value from them. The counts and times are not
stored, because each try would then cost a write.
"""

from typing import NamedTuple

from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems

MOST_SETBACKS = 7
"""A request that must get through is tried this often, over half a minute or more. Then its TMGI is condemned."""
_MOST_UNANSWERED = 3
"""After this many unanswered requests, the spec counts as refused."""
_DISRUPTIVE_RETRY_PAUSE = 3600.0
"""The seconds between tries of a refused spec, where each try interrupts the bearer or its group."""
_STABLE_AFTER = 60.0
"""A flow that lasted this many seconds starts the count of endings afresh."""


def pause_until(failures: int, now: float) -> float:
    """Return the end of the back-off, which is at most 56 s away.

    Back-offs end on a common grid, so that bearers that wait for the same thing ask together and in order of priority.
    """
    period = 0.875 * 2.0 ** min(failures - 1, 6)
    return (now // period + 1) * period


class RetryState(NamedTuple):
    """The failures of one bearer since its spec last changed, and the back-off that follows from them."""

    refusal: Problem | None = None
    """The BM-SC's refusal of the spec."""
    outage: Problem | None = None
    """The cause for which the bearer lost its flow, until it is back on air."""
    setback: Problem | None = None
    """The failure of a request for something other than the spec, which is a STOP or the previous values."""
    falls_back: bool = False
    """The spec has been tried, and the previous values are tried next."""
    not_before: float = 0.0
    disruptive_retry_at: float = 0.0
    """The time from which a refused spec may be tried again, even if that interrupts the bearer or its group."""
    failed_at: float = 0.0
    refusals: int = 0
    unanswered: int = 0
    setbacks: int = 0
    endings: int = 0
    """The number of flows in a row that the network ended soon after their start."""
    overlaps: int = 0

    @classmethod
    def resumed(cls, refusal: Problem | None, outage: Problem | None, now: float) -> "RetryState":
        """Rebuild the state from status.

        The pause before a disruptive retry begins anew, because a restart of the operator is no reason to interrupt a
        bearer.
        """
        if refusal == problems.NEVER_ANSWERED:
            return cls(refusal, outage, disruptive_retry_at=now + _STABLE_AFTER, unanswered=_MOST_UNANSWERED)
        return cls(refusal, outage, disruptive_retry_at=now + _DISRUPTIVE_RETRY_PAUSE if refusal else 0.0)

    @property
    def lacks_capacity(self) -> bool:
        return Reason.RESOURCES_EXCEEDED in (self.refusal and self.refusal.reason, self.setback and self.setback.reason)

    @property
    def stays_down(self) -> bool:
        """Return whether `restorePolicy: Never` keeps the bearer off air."""
        return bool(self.outage and self.outage.final)

    @property
    def _previous_values_met_same_refusal(self) -> bool:
        """Return whether the previous values were refused for the same reason, which then says nothing about the spec.

        A lack of capacity is different, since the previous values may fit where the spec does not.
        """
        is_same = self.refusal and self.setback and self.refusal.reason == self.setback.reason
        return bool(is_same) and not self.lacks_capacity and self.refusal != problems.NEVER_ANSWERED

    def for_new_spec(self) -> "RetryState":
        """Return the state after a change of the spec, or after a person has asked for a retry."""
        return RetryState(outage=None if self.stays_down else self.outage)

    def for_new_epoch(self) -> "RetryState":
        """Return the state after a BM-SC restart. What the BM-SC refused or kept ending before no longer counts."""
        return RetryState(outage=self.outage) if self.outage else UNTRIED

    def retrying_by(self, when: float) -> "RetryState":
        """Return the state with a back-off that ends at that time at the latest."""
        return self._replace(not_before=when) if self.not_before > when else self

    def accepted(self, *, for_spec: bool) -> "RetryState":
        """Return the state after the BM-SC has accepted the spec, or else the previous values."""
        if for_spec:
            return RetryState(endings=self.endings) if self.endings else UNTRIED
        retry_at = 0.0 if self._previous_values_met_same_refusal else self.disruptive_retry_at
        return self._replace(outage=None, setback=None, falls_back=False, setbacks=0, disruptive_retry_at=retry_at)

    def stopped(self) -> "RetryState":
        return self._replace(setback=None, setbacks=0, not_before=0.0)

    def refused(self, problem: Problem, now: float) -> "RetryState":
        """Return the state after the BM-SC has refused the spec."""
        count = self.refusals + 1
        return self._replace(
            refusal=problem,
            falls_back=True,
            refusals=count,
            unanswered=0,
            failed_at=now,
            not_before=pause_until(count, now),
            disruptive_retry_at=now + _DISRUPTIVE_RETRY_PAUSE,
        )

    def not_answered(self, now: float, *, was_on_air: bool) -> "RetryState":
        """Return the state after a request for the spec got no answer.

        A spec that never gets through counts as refused. Each try holds up its whole TMGI, so the tries become rare.
        """
        count = self.unanswered + 1
        failed = self._replace(unanswered=count, not_before=pause_until(count - 1, now) if count > 1 else now)
        if count < _MOST_UNANSWERED:
            return failed
        # Values that have been accepted before are less likely at fault than the link, as during a hand-over.
        if was_on_air and count < 2 * _MOST_UNANSWERED and self.refusal != problems.NEVER_ANSWERED:
            return failed
        pause = min(60.0 * 2.0 ** min(count - _MOST_UNANSWERED, 6), _DISRUPTIVE_RETRY_PAUSE)
        return failed._replace(refusal=problems.NEVER_ANSWERED, falls_back=True, disruptive_retry_at=now + pause)

    def set_back(self, problem: Problem, now: float, *, free_tries: int = 0) -> "RetryState":
        """Return the state after a setback. The first `free_tries` setbacks cause no back-off, and are not shown."""
        count = self.setbacks + 1
        if count <= free_tries:
            return self._replace(setbacks=count)
        return self._replace(
            setback=problem._replace(final=False),
            falls_back=False,
            setbacks=count,
            failed_at=now,
            not_before=pause_until(count - free_tries, now),
        )

    def overlapped(self) -> "RetryState":
        return self._replace(overlaps=self.overlaps + 1)

    def interrupted(self, outage: Problem, now: float, lasted: float | None) -> "RetryState":
        """Return the state after a lost flow.

        `lasted` is the flow's age in seconds, or None if the loss must not cause a back-off.
        """
        endings = self.endings
        not_before = 0.0
        if lasted is not None:
            endings = 1 if lasted > _STABLE_AFTER else endings + 1
            if endings > 1:  # The first loss is restored at once, and only repeated ones wait.
                not_before = pause_until(endings - 1, now)
        # Trying the spec again interrupts nothing while the bearer is off air, so the spec goes first. The exception is
        # the operator's own change of TMGI, which must bring back what was on air.
        falls_back = self.falls_back and outage == problems.TMGI_REPLACED
        return self._replace(outage=outage, setback=None, falls_back=falls_back, not_before=not_before, endings=endings)


UNTRIED = RetryState()
