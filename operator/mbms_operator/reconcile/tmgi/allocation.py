"""Asking the BM-SC for new TMGIs (5.2.1).

The runner calls `send_due` in each step. The `TmgiDemand` says how many TMGIs are wanted, and decides who gets them.
Only one allocation is in flight at a time, because one of unknown outcome leaks whatever it granted.
"""

import math
from collections.abc import Callable, Container
from functools import partial
from typing import Protocol

from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.messages import GcsActionRequest, TmgiAllocationResponse
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome, UnknownOutcome
from mbms_operator.mb2.results import ALLOCATION_PROBLEMS, AllocationResult, Problem, explain
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.tmgi.authorization_denials import AuthorizationDenials
from mbms_operator.reconcile.tmgi.renewal import TmgiRenewer
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers

_FEWER_MAY_DO = AllocationResult.TOO_MANY_TMGIS | AllocationResult.RESOURCES_EXCEEDED
_LONGEST_PAUSE = 30.0
_GATHERING = 0.04
"""While the demand grows, allocations are this many seconds apart, since each has a fixed cost at both ends."""


class TmgiDemand(Protocol):
    """The side that wants TMGIs, as the allocator sees it."""

    def wanted(self, most: int) -> tuple[int, int]:
        """Return how many TMGIs are wanted, and the highest ARP priority that waits for one."""

    def granted(self, usable: dict[Tmgi, int], unusable: dict[Tmgi, int], at: ClockReading) -> None:
        """Take new TMGIs with their grant numbers. The unusable ones must be released at once."""

    def refused(self, problem: Problem | None) -> None:
        """Take the BM-SC's refusal, or None when the last one no longer applies."""


class TmgiAllocator:
    """Sends allocations, backs off after failures, and halves the number that it asks for where fewer may succeed."""

    def __init__(
        self,
        context: BmscContext,
        tmgi_tracker: TmgiTracker,
        denials: AuthorizationDenials,
        renewer: TmgiRenewer,
        demand: TmgiDemand,
        deadlines: DeadlineTimers,
        wake: Callable[[], None],
    ) -> None:
        self._denials = denials
        self._renewer = renewer
        self.in_flight = False
        self._context = context
        self._tmgi_tracker = tmgi_tracker
        self._demand = demand
        self._deadlines = deadlines
        self._wake = wake
        self._failures = 0
        self._generation = 0
        """An answer counts only if this has not changed since its request was sent."""
        self._was_refused = False
        self._was_freed = False
        """A TMGI was given up since the last allocation was sent."""
        self._most: int | None = None
        """The lowered limit on the TMGIs in one allocation."""
        self._unusable: list[Tmgi] = []
        self._sent_at = -math.inf

    def tmgi_freed(self) -> None:
        """Note that a TMGI was given up, so that a refused allocation is tried again at once."""
        self._was_freed = True
        if self._was_refused:
            self._deadlines.cancel("allocation")

    def discard_in_flight(self) -> None:
        """Ignore what the allocation in flight grants, because it is about to be released with all the rest."""
        self.in_flight = False
        self._generation += 1

    def reset_back_off(self) -> None:
        self._deadlines.cancel("allocation")
        self._failures = 0
        self._most = None
        self._demand.refused(None)

    def send_due(self, link: Link, at: ClockReading, *, more_is_coming: bool) -> None:
        """Send an allocation if TMGIs are wanted, and nothing speaks for waiting."""
        if self.in_flight or "allocation" in self._deadlines or not link.has_room():
            return
        if more_is_coming and at.now < self._sent_at + _GATHERING:
            return
        if self._awaits_release_of_unusable():
            return
        most = self._context.spec.limits.tmgis_per_request
        count, priority = self._demand.wanted(min(most, self._most or most))
        # With no other TMGI to renew, only a grant can show that the BM-SC serves us. It is released if unwanted.
        if not count and self._denials.needs_proof:
            count = 1
        if not count:
            return
        self._denials.proof_was_asked_for()
        self.in_flight = True
        self._was_freed = False
        self._unusable = []
        self._sent_at = at.now
        self._tmgi_tracker.allocation_began()
        link.send(GcsActionRequest(allocate=count), partial(self._ended, self._generation, count, at.now), priority)

    def accept_grants(
        self, allocation: TmgiAllocationResponse, asked_at: float, at: ClockReading, unsettled: Container[Tmgi] = ()
    ) -> None:
        """Hand new TMGIs to the demand. An earlier request may have reached those that are `unsettled`."""
        usable: dict[Tmgi, int] = {}
        unusable: dict[Tmgi, int] = {}
        for tmgi in dict.fromkeys(allocation.tmgis):
            grant_number = self._tmgi_tracker.begin(tmgi, allocation.lifetime, asked_at, at)
            if grant_number and tmgi in unsettled:
                unusable[tmgi] = grant_number
            elif grant_number:
                usable[tmgi] = grant_number
        self._unusable = list(unusable)
        self._demand.granted(usable, unusable, at)
        self._renewer.served(asked_at, at.now)

    def _awaits_release_of_unusable(self) -> bool:
        """An allocation that overlaps their release may get the same TMGIs, unusable again, and so on for ever."""
        lifecycles = map(self._tmgi_tracker.all.get, self._unusable)
        return any(lifecycle and lifecycle.expects_release for lifecycle in lifecycles)

    def _ended(self, generation: int, count: int, sent_at: float, outcome: Outcome) -> None:
        if generation != self._generation:
            return
        self.in_flight = False
        at = clock.moment()
        unsettled = self._tmgi_tracker.allocation_ended()
        if isinstance(outcome, UnknownOutcome):
            # Whatever it granted is never renewed and expires. Asking for fewer, and later, keeps that leak small.
            self._most = max(1, count // 2)
            self._pause(None, at)
            return
        if isinstance(outcome, RefusedOutcome):
            if not outcome.deferred:
                self._pause(outcome.problem, at)
            return
        allocation = outcome.allocation or TmgiAllocationResponse()
        if allocation.tmgis:
            self._failures = 0
            self._most = 2 * self._most if self._most else None
            self.accept_grants(allocation, sent_at, at, unsettled)
        elif count > 1 and (allocation.result or 0) & _FEWER_MAY_DO:
            self._most = count // 2  # A BM-SC need not grant a part of what was asked.
        else:
            self._pause(explain(allocation.result or 0, ALLOCATION_PROBLEMS), at)

    def _pause(self, refusal: Problem | None, at: ClockReading) -> None:
        self._failures += 1
        self._was_refused = refusal is not None
        pause = backoff(self._failures, 1.0 if refusal else 0.25, _LONGEST_PAUSE)
        self._deadlines.set("allocation", at.now + (0 if refusal and self._was_freed else pause), self._wake)
        if refusal:
            self._demand.refused(refusal)
