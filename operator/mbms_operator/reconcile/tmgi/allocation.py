"""Getting new TMGIs (5.2.1), one request at a time. Who gets them is the demand's matter."""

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
    def wanted(self, most: int) -> tuple[int, int]:
        """How many TMGIs, and the highest ARP priority that waits for one."""

    def granted(self, usable: dict[Tmgi, int], unusable: dict[Tmgi, int], at: ClockReading) -> None: ...
    def refused(self, problem: Problem | None) -> None: ...


class TmgiAllocator:
    def __init__(
        self,
        context: BmscContext,
        tmgi_tracker: TmgiTracker,
        denials: AuthorizationDenials,
        renewal: TmgiRenewer,
        demand: TmgiDemand,
        deadlines: DeadlineTimers,
        wake: Callable[[], None],
    ) -> None:
        self._denials = denials
        self._renewal = renewal
        self.in_flight = False
        self._context = context
        self._tmgi_tracker = tmgi_tracker
        self._demand = demand
        self._deadlines = deadlines
        self._wake = wake
        self._failures = self._asked = 0
        self._was_refused = self._was_freed = False
        self._most: int | None = None
        self._unusable: list[Tmgi] = []
        self._sent_at = -math.inf

    def reconsider(self) -> None:
        """A TMGI was given up, so what was refused may now be granted."""
        self._was_freed = True
        if self._was_refused:
            self._deadlines.cancel("allocation")

    def forsake(self) -> None:
        """Ignore what a request in flight grants, as it is about to be released with all the rest."""
        self.in_flight, self._asked = False, self._asked + 1

    def start_afresh(self) -> None:
        self._deadlines.cancel("allocation")
        self._failures, self._most = 0, None
        self._demand.refused(None)

    def pump(self, link: Link, at: ClockReading, *, more_is_coming: bool) -> None:
        if self.in_flight or "allocation" in self._deadlines or not link.has_room():
            return
        if more_is_coming and at.now < self._sent_at + _GATHERING:
            return
        # An allocation that overlaps their release may get them again, as unusable as before, and so on for ever.
        if any(
            lifecycle.expects_release for lifecycle in filter(None, map(self._tmgi_tracker.all.get, self._unusable))
        ):
            return
        most = self._context.spec.limits.tmgis_per_request
        count, priority = self._demand.wanted(min(most, self._most or most))
        # With no other TMGI to renew, only a grant can show that the BM-SC serves us. It is released if unwanted.
        if count := count or int(self._denials.needs_proof):
            self._denials.proof_was_asked_for()
            self.in_flight, self._was_freed, self._unusable = True, False, []
            self._sent_at = at.now
            self._tmgi_tracker.allocation_began()
            link.send(GcsActionRequest(allocate=count), partial(self._ended, self._asked, count, at.now), priority)

    def take_up(
        self, allocation: TmgiAllocationResponse, asked_at: float, at: ClockReading, unsettled: Container[Tmgi] = ()
    ) -> None:
        """Hand new TMGIs to the demand. An earlier request may have reached those that are `unsettled`."""
        usable: dict[Tmgi, int] = {}
        unusable: dict[Tmgi, int] = {}
        for tmgi in dict.fromkeys(allocation.tmgis):
            if grant_number := self._tmgi_tracker.begin(tmgi, allocation.lifetime, asked_at, at):
                (unusable if tmgi in unsettled else usable)[tmgi] = grant_number
        self._unusable = list(unusable)
        self._demand.granted(usable, unusable, at)
        self._renewal.served(asked_at, at.now)

    def _ended(self, asked: int, count: int, sent_at: float, outcome: Outcome) -> None:
        if asked != self._asked:
            return
        self.in_flight, at = False, clock.moment()
        unsettled = self._tmgi_tracker.allocation_ended()
        if isinstance(outcome, UnknownOutcome):
            # Whatever it granted is never renewed and expires. Fewer and slower keeps that leak small.
            self._most = max(1, count // 2)
            self._pause(None, at)
        elif isinstance(outcome, RefusedOutcome):
            if not outcome.deferred:
                self._pause(outcome.problem, at)
        elif (allocation := outcome.allocation or TmgiAllocationResponse()).tmgis:
            self._failures, self._most = 0, self._most and 2 * self._most
            self.take_up(allocation, sent_at, at, unsettled)
        elif count > 1 and (allocation.result or 0) & _FEWER_MAY_DO:
            self._most = count // 2  # A BM-SC need not grant a part of what was asked.
        else:
            self._pause(explain(allocation.result or 0, ALLOCATION_PROBLEMS), at)

    def _pause(self, refusal: Problem | None, at: ClockReading) -> None:
        self._failures, self._was_refused = self._failures + 1, refusal is not None
        pause = backoff(self._failures, 1.0 if refusal else 0.25, _LONGEST_PAUSE)
        self._deadlines.set("allocation", at.now + (0 if refusal and self._was_freed else pause), self._wake)
        if refusal:
            self._demand.refused(refusal)
