"""What the end of a START, UPDATE, STOP or release means for its flow, its bearer and its TMGI (5.2.2, 5.3.2 to 5.3.4).

The `RequestDispatcher` calls this for each request of a GAR that has ended. A request ends as done, refused or unknown.
Each of the public methods takes one way of ending, and settles the request's journal entry.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from mbms_operator.mb2.messages import BearerResponse
from mbms_operator.mb2.params import UserPlaneSecurity
from mbms_operator.mb2.results import (
    BEARER_PROBLEMS,
    DEALLOCATION_PROBLEMS,
    BearerResult,
    DeallocationResult,
    Problem,
    explain,
    is_denial,
)
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Operation, SuspectedLoss
from mbms_operator.reconcile.bearer.retry_state import MOST_SETBACKS
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.journal_entry import JournalEntry
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.reconcile.tmgi.authorization_denials import AuthorizationDenials
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent, TmgiEventDetail
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.logs import about_bmsc

log = logging.getLogger(__name__)

_FLOW_IS_GONE = BearerResult.UNKNOWN_FLOW | BearerResult.TMGI_NOT_IN_USE
_NO_LONGER_OURS = DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI


@dataclass
class AnswerHandler:
    """Applies the outcome of each journalled request."""

    _context: BmscContext
    _tmgi_tracker: TmgiTracker
    _denials: AuthorizationDenials
    _flow_tracker: FlowTracker
    _journal: RequestJournal
    _tmgi_effects: TmgiEffectHandler
    _auditor: Auditor
    _on_freed: Callable[[Operation, ClockReading], None]
    """This is called after a STOP or a release, since that may make room for a refused request."""

    def answered(self, entry: JournalEntry, response: BearerResponse, sent: ClockReading, at: ClockReading) -> None:
        """Apply the BM-SC's response to a START, an UPDATE, an audit or a STOP."""
        op, grant, _, flow, *_ = entry.request
        if not grant.is_held:
            pass  # The TMGI's release settles whatever this request did.
        elif not response.succeeded:
            self._rejected(entry, response, at)
        elif op is Operation.START:
            self._started(entry, response, sent, at)
        else:
            assert flow
            if op is Operation.STOP:
                self._flow_gone(op, flow, at, surely=True)
            else:
                self._updated(entry, flow, response, at)
        self._journal.settle(entry)

    def released(self, entry: JournalEntry, result: int | None, sent: ClockReading, at: ClockReading) -> None:
        """Apply the BM-SC's result for the release of one TMGI."""
        tmgi = entry.request.grant.tmgi
        is_denied = result == DeallocationResult.AUTHORIZATION_REJECTED
        is_another_clients = is_denied and self._denials.means_gone(tmgi, sent.now, at.now)
        if result and not result & _NO_LONGER_OURS and not is_another_clients:
            self.refused(entry, explain(result, DEALLOCATION_PROBLEMS), at)
        else:
            self._tmgi_tracker.fire(tmgi, TmgiEvent.RELEASE_DONE, at, TmgiEventDetail(sent.now))
            self._on_freed(Operation.RELEASE, at)

    def refused(self, entry: JournalEntry, problem: Problem | None, at: ClockReading) -> None:
        """Count a request as failed. `problem` is None if the request got no answer."""
        op = entry.request.op
        grant = entry.request.grant
        if op is Operation.RELEASE:
            if problem and not self._tmgi_tracker.all[grant.tmgi].failures:
                log.warning(
                    "The BM-SC did not release TMGI %s: %s",
                    grant.tmgi,
                    problem.message,
                    extra=about_bmsc(self._context.name, tmgi=grant.tmgi, reason=problem.reason),
                )
            self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.RELEASE_FAILED, at)
            return
        self._journal.settle(entry, doubted=problem is None)
        if grant.is_held or (op is Operation.START and not problem):
            self._failed(entry, problem, at)

    def unknown(self, entry: JournalEntry, at: ClockReading) -> None:
        """Quarantine the TMGI of a request that may or may not have been carried out."""
        op, grant, _, flow, *_ = entry.request
        self._tmgi_tracker.quarantine(grant.tmgi, at)
        if flow and op is not Operation.AUDIT and grant.is_held:
            self._flow_tracker.mark_outcome_unknown(flow, stopped=op is Operation.STOP)
        if op is Operation.RELEASE:
            for remaining in grant.flows.values():
                self._flow_tracker.withhold_port(remaining, SuspectedLoss.RELEASE)
        self.refused(entry, None, at)
        if op is Operation.START:  # A BM-SC need not refuse an overlap (5.3.2), so a repeat would prove nothing.
            self._tmgi_effects.condemn(grant, at, Evidence.START_UNKNOWN)

    def _rejected(self, entry: JournalEntry, response: BearerResponse, at: ClockReading) -> None:
        op, grant, _, flow, *_ = entry.request
        bearer = _asker(entry)
        overlaps = response.has(BearerResult.OVERLAPPING_AREA) and op is not Operation.AUDIT
        if response.has(BearerResult.UNKNOWN_TMGI):
            self._tmgi_unknown(entry.request, bearer, at)
        elif flow and response.has(_FLOW_IS_GONE):
            # An unowned flow's start time is not on record. Doubting every denial of it would move its siblings.
            may_yet_start = flow.may_not_have_started and (flow.params or response.has(BearerResult.TMGI_NOT_IN_USE))
            self._flow_gone(op, flow, at, surely=not may_yet_start)
        elif overlaps and bearer and not bearer.retry_state.overlaps:
            # The first overlap suggests a flow that we do not know. If it recurs on a new TMGI, the spec is at fault.
            self._flow_tracker.set_retry_state(bearer, bearer.retry_state.overlapped())
            self._tmgi_effects.condemn(grant, at, Evidence.UNKNOWN_FLOW)
        else:
            if response.has(BearerResult.AUTHORIZATION_REJECTED):  # The TMGI may have gone to another client.
                self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.RENEWAL_DUE, at)
            self._failed(entry, explain(response.result or 0, BEARER_PROBLEMS), at)

    def _tmgi_unknown(self, request: PlannedRequest, bearer: Bearer | None, at: ClockReading) -> None:
        cause = BEARER_PROBLEMS[BearerResult.UNKNOWN_TMGI]
        self._tmgi_tracker.lose_unexpectedly(request.grant.tmgi, cause, at)
        # The bearer gets a new TMGI at once. A BM-SC may say this of every TMGI, so the third time it backs off.
        if bearer and request.op is Operation.START:
            self._flow_tracker.set_retry_state(bearer, bearer.retry_state.set_back(cause, at.now, free_tries=2))

    def _started(self, entry: JournalEntry, response: BearerResponse, sent: ClockReading, at: ClockReading) -> None:
        _, grant, starter, _, params, *_ = entry.request
        assert params and starter and response.flow_id is not None
        if earlier := grant.flows.get(response.flow_id):
            if earlier.granted_at > sent.now:  # Either of the two flows may be the one that the BM-SC has now.
                self._journal.settle(entry, doubted=True)
                self._tmgi_effects.condemn(grant, at, Evidence.FLOW_ID_TWICE)
                return
            self._flow_tracker.end(earlier, earlier.reported_end or problems.FLOW_MISSING, at)
        if params.start_time and not params.starts_after(sent.wall):  # A start time that had passed was not sent.
            params = params._replace(start_time=None)
        flow = Flow(grant, response.flow_id, entry.serial, None if starter.gone else starter, starter.key.name, params)
        self._flow_tracker.start(flow, response, sent.now, at)
        if response.lifetime:
            detail = TmgiEventDetail(sent.now, response.lifetime)
            self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.LIFETIME_TOLD, at, detail)
        self._auditor.await_activation(flow, at)
        if params.security is UserPlaneSecurity.REQUIRED and not flow.secured:
            self._failed(entry, problems.SECURITY_REFUSED, at)
        else:
            self._record_start(starter, flow, is_scheduled=bool(params.starts_after(at.wall)))
            self._flow_tracker.accept_params(starter, params, for_spec=entry.request.for_spec)

    def _record_start(self, bearer: Bearer, flow: Flow, *, is_scheduled: bool) -> None:
        if is_scheduled:
            state = Reason.SCHEDULED
        elif flow.activating:
            state = Reason.ACCEPTED
        else:
            state = Reason.ACTIVATED
        reason = Reason.RESTORED if bearer.retry_state.outage else state
        self._flow_tracker.record_event(bearer, reason, f"{state} on TMGI {flow.grant.tmgi} as flow {flow.id}.")

    def _updated(self, entry: JournalEntry, flow: Flow, response: BearerResponse, at: ClockReading) -> None:
        if entry.request.op is Operation.AUDIT or not (params := entry.request.params):
            self._flow_tracker.confirm(flow, at, ongoing=response.has(BearerResult.ACTIVATION_ONGOING))
        else:
            self._flow_tracker.modify(flow, params, entry.serial, response, at)
            if flow.bearer:
                self._flow_tracker.record_event(flow.bearer, Reason.MODIFIED, "The bearer was changed in place.")
                self._flow_tracker.accept_params(flow.bearer, flow.params, for_spec=entry.request.for_spec)
        self._auditor.await_activation(flow, at)

    def _flow_gone(self, op: Operation, flow: Flow, at: ClockReading, *, surely: bool) -> None:
        """Apply an answer by which the BM-SC no longer has the flow. Unless that is sure, the TMGI is condemned."""
        stopped_by_us = op is Operation.STOP or flow.stop_in_doubt
        # A notification that cannot have been about an earlier flow confirms the answer.
        surely |= bool(flow.reported_end and not flow.earlier_end_unreported)
        if not stopped_by_us and (surely or flow.reported_end):
            cause = flow.reported_end or problems.FLOW_MISSING
            self._flow_tracker.end(flow, cause, at, notified=bool(flow.reported_end))
        if not surely:
            self._tmgi_effects.condemn(flow.grant, at, Evidence.WAITING_FLOW_DENIED)
        elif stopped_by_us:
            self._stopped(flow, at)

    def _stopped(self, flow: Flow, at: ClockReading) -> None:
        bearer = flow.bearer
        self._flow_tracker.remove(flow, at)
        self._on_freed(Operation.STOP, at)
        if bearer:
            self._flow_tracker.set_retry_state(bearer, bearer.retry_state.stopped())
            if not bearer.wants_air(at.wall):
                self._flow_tracker.record_event(bearer, Reason.DEACTIVATED, "The bearer is off air.")

    def _failed(self, entry: JournalEntry, problem: Problem | None, at: ClockReading) -> None:
        """Back off after a failure. Condemn the TMGI of a flow that cannot be stopped or changed back."""
        op, grant, _, flow, *_ = entry.request
        failures = 0
        if flow and op is Operation.AUDIT:
            self._auditor.failed(flow, problem, at)
        elif flow and not flow.bearer:
            self._flow_tracker.back_off(flow, at)
            failures = flow.failures
        elif bearer := _asker(entry):
            self._bearer_failed(bearer, entry.request, problem, at)
            if flow and not entry.request.for_spec:
                failures = bearer.retry_state.setbacks
        # A BM-SC that does not authorise us now would refuse the release too, until it would also accept the request.
        if failures >= MOST_SETBACKS and not is_denial(problem):
            evidence = Evidence.NOT_STOPPED if op is Operation.STOP else Evidence.NOT_CHANGED_BACK
            self._tmgi_effects.condemn(grant, at, evidence)

    def _bearer_failed(
        self, bearer: Bearer, request: PlannedRequest, problem: Problem | None, at: ClockReading
    ) -> None:
        retry_state = bearer.retry_state
        if problem and problem not in (retry_state.refusal, retry_state.setback):
            self._flow_tracker.record_event(bearer, problem.reason, problem.message, warning=True)
        if request.for_spec and problem:
            self._flow_tracker.set_retry_state(bearer, retry_state.refused(problem, at.now))
        elif request.for_spec:
            was_on_air = request.params == bearer.applied
            self._flow_tracker.set_retry_state(bearer, retry_state.not_answered(at.now, was_on_air=was_on_air))
        elif not problem:  # The first unanswered request is repeated at once.
            self._flow_tracker.set_retry_state(
                bearer, retry_state.set_back(problems.OUTCOME_UNKNOWN, at.now, free_tries=1)
            )
        elif problem.final and request.op is Operation.START:
            self._flow_tracker.give_up_previous(bearer)
        else:
            self._flow_tracker.set_retry_state(bearer, retry_state.set_back(problem, at.now))


def _asker(entry: JournalEntry) -> Bearer | None:
    """Return the entry's bearer, unless its spec has changed since. A failure says nothing about the new spec."""
    bearer = entry.request.bearer
    return bearer if bearer and not bearer.gone and bearer.resource.version_of_spec == entry.version_of_spec else None
