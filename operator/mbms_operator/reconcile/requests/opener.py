"""Turning a planned step into a request in the journal, or finding out what that request must wait for.

The `Reconciler` calls this after the plan. The plan says what a bearer needs, and this module says whether the link,
the TMGI and the bearers that outrank it let the request go now.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.plan import PlannedStep
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer, Operation, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.scheduling.capacity_queue import CapacityQueue
from mbms_operator.reconcile.scheduling.ranking import standing_of
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support.clock import ClockReading

_FAILURES_BEFORE_ALONE = 2
"""A request that has failed this often gets a GAR to itself, so that it cannot make others fail."""


class RequestDelay(NamedTuple):
    """What a bearer's request waits for."""

    problem: Problem | None = None
    """The cause, if it is worth showing in status."""
    until: float = math.inf
    """The latest time at which to try again."""
    blocked: PlannedRequest | None = None
    """The request itself, if other requests on its TMGI are in its way."""


_NO_DELAY = RequestDelay()


@dataclass
class RequestOpener:
    """Opens the requests of bearers, their audits, and the STOPs of unowned flows."""

    _context: BmscContext
    _tmgi_tracker: TmgiTracker
    _flow_tracker: FlowTracker
    _journal: RequestJournal
    _auditor: Auditor
    _capacity: CapacityQueue
    _work_queue: WorkQueue

    def withdraw_outdated(self, bearer: Bearer, step: PlannedStep) -> bool:
        """Withdraw an unsent request that the step no longer wants, and return whether there was one."""
        pending = self._journal.pending.get(bearer)
        if not pending or not pending.can_give_way:
            return False
        is_same_kind = step.op is pending.request.op or (pending.request.op is Operation.AUDIT and not step.op)
        if is_same_kind and pending.version_of_spec == bearer.resource.version_of_spec:
            return False
        self._journal.withdraw(pending)
        return True

    def open_for(self, bearer: Bearer, step: PlannedStep, at: ClockReading) -> RequestDelay:
        """Open the step's request, or else an audit if one is due. Return what the bearer waits for."""
        delay = self._open(bearer, step, at) if step.op else self._audit_if_due(bearer, at)
        self._journal.note_blocked(bearer, delay.blocked)
        return delay

    def stop_unowned_flows(self, grant: TmgiGrant, at: ClockReading) -> None:
        if not self._context.may_send:
            return
        for flow in grant.flows.values():
            if flow.bearer:
                continue
            request = PlannedRequest(Operation.STOP, grant, flow=flow, alone=flow.failures >= _FAILURES_BEFORE_ALONE)
            if at.now < flow.not_before:
                self._work_queue.add_at(grant, flow.not_before)
            elif until := self._journal.wait_until(request, at.now):
                self._work_queue.add_at(grant, until)
            else:
                self._journal.open(request)

    def _audit_if_due(self, bearer: Bearer, at: ClockReading) -> RequestDelay:
        flow = bearer.own_flow
        if not flow or not flow.audit_is_due or flow.outcome_unknown or flow.grant.is_in_doubt:
            return _NO_DELAY
        due_at = self._auditor.due_at(flow, at)
        if due_at > at.now:
            return RequestDelay(until=due_at)
        # An audit that waits is no problem to show, and keeps no other request waiting.
        delay = self._open(bearer, PlannedStep(op=Operation.AUDIT, params=flow.params), at)
        return RequestDelay(until=delay.until)

    def _open(self, bearer: Bearer, step: PlannedStep, at: ClockReading) -> RequestDelay:
        if pending := self._journal.pending.get(bearer):
            return RequestDelay(problems.OUTCOME_UNKNOWN) if pending.doubted else _NO_DELAY
        if not self._context.may_send:
            return _NO_DELAY
        request = _request_for(bearer, step)
        if delay := self._wait_for_tmgi(bearer, request, at) or self._wait_for_capacity(bearer, request, at):
            return delay
        if step.replaces:
            message = f"Stopping the bearer to start it again, because {step.replaces}."
            self._flow_tracker.record_event(bearer, Reason.REPLACING, message)
        self._journal.make_way(request)
        self._journal.open(request)
        return _NO_DELAY

    def _wait_for_tmgi(self, bearer: Bearer, request: PlannedRequest, at: ClockReading) -> RequestDelay | None:
        grant = request.grant
        # An unowned flow could overlap the request, so it is stopped first.
        until = math.inf if grant.unowned_flows else self._journal.wait_until(request, at.now)
        if not until:
            return None
        self._work_queue.wait_for(bearer, grant)
        if self._tmgi_tracker.is_quarantined(grant.tmgi):
            return RequestDelay(problems.QUARANTINED)
        if grant.unowned_flows:
            return RequestDelay(until=until)
        self._journal.make_way(request)
        return RequestDelay(until=until, blocked=request)

    def _wait_for_capacity(self, bearer: Bearer, request: PlannedRequest, at: ClockReading) -> RequestDelay | None:
        params = request.params
        flow = request.flow
        if not params or (flow and flow.params and flow.params.area == params.area):
            return None
        until = self._capacity.must_wait(bearer, params.area, at.now)
        return RequestDelay(until=until) if until else None


def _request_for(bearer: Bearer, step: PlannedStep) -> PlannedRequest:
    assert bearer.grant and step.op
    flow = bearer.own_flow
    params = None if step.op is Operation.STOP else step.params
    failures = max(bearer.retry_state.unanswered, bearer.retry_state.setbacks, flow.failures if flow else 0)
    alone = failures >= _FAILURES_BEFORE_ALONE
    return PlannedRequest(step.op, bearer.grant, bearer, flow, params, step.for_spec, standing_of(bearer), alone)
