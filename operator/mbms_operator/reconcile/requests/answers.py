"""What the end of a START, UPDATE, STOP or release means (5.2.2, 5.3.2 to 5.3.4): done, refused or unknown."""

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
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Operation, SuspectedLoss
from mbms_operator.reconcile.bearer.retry_state import MOST_SETBACKS
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.journal_entry import JournalEntry
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.reconcile.tmgi.authorization_denials import AuthorizationDenials
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent, TmgiEventDetail
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support.clock import ClockReading

log = logging.getLogger(__name__)

_FLOW_IS_GONE = BearerResult.UNKNOWN_FLOW | BearerResult.TMGI_NOT_IN_USE
_NOT_OURS = DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI


@dataclass
class AnswerHandler:
    _tmgi_tracker: TmgiTracker
    _denials: AuthorizationDenials
    _flow_tracker: FlowTracker
    _journal: RequestJournal
    _tmgi_effects: TmgiEffectHandler
    _audit: Auditor
    _on_freed: Callable[[Operation, ClockReading], None]

    def answered(self, entry: JournalEntry, response: BearerResponse, sent: ClockReading, at: ClockReading) -> None:
        op, grant, flow, bearer = entry.request.op, entry.request.grant, entry.request.flow, _asker(entry)
        overlaps = response.has(BearerResult.OVERLAPPING_AREA) and op is not Operation.AUDIT
        if not grant.is_held:
            pass  # Its release settles whatever this did.
        elif response.succeeded and op is Operation.START:
            self._started(entry, response, sent, at)
        elif response.succeeded and flow and op is not Operation.STOP:
            self._updated(entry, flow, response, at)
        elif response.has(BearerResult.UNKNOWN_TMGI) and not response.succeeded:
            self._tmgi_tracker.lose_unexpectedly(grant.tmgi, cause := BEARER_PROBLEMS[BearerResult.UNKNOWN_TMGI], at)
            if (
                bearer and op is Operation.START
            ):  # This leads straight to a new TMGI, and a BM-SC may say it of every one.
                self._flow_tracker.note(bearer, bearer.retry_state.set_back(cause, at.now, free_tries=2))
        elif flow and (response.succeeded or response.has(_FLOW_IS_GONE)):
            # A stray's start time is not on record. Where others are on air, a denial of it must not move them.
            may_yet_start = flow.deferred and (flow.params or response.has(BearerResult.TMGI_NOT_IN_USE))
            self._flow_gone(op, flow, at, surely=response.succeeded or not may_yet_start)
        elif (
            overlaps and bearer and not bearer.retry_state.overlaps
        ):  # If it returns on a new TMGI, the spec is at fault.
            self._flow_tracker.note(bearer, bearer.retry_state.overlapped())
            self._tmgi_effects.condemn(grant, at, Evidence.UNKNOWN_FLOW)
        else:
            if response.has(BearerResult.AUTHORIZATION_REJECTED):  # It may have expired and gone to someone else.
                self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.RENEWAL_DUE, at)
            self._failed(entry, explain(response.result or 0, BEARER_PROBLEMS), at)
        self._journal.settle(entry)

    def released(self, entry: JournalEntry, result: int | None, sent: ClockReading, at: ClockReading) -> None:
        tmgi = entry.request.grant.tmgi
        is_denied = result == DeallocationResult.AUTHORIZATION_REJECTED
        is_anothers = is_denied and self._denials.means_gone(tmgi, sent.now, at.now)
        if result and not result & _NOT_OURS and not is_anothers:
            self.refused(entry, explain(result, DEALLOCATION_PROBLEMS), at)
        else:
            self._tmgi_tracker.fire(tmgi, TmgiEvent.RELEASE_DONE, at, TmgiEventDetail(sent.now))
            self._on_freed(Operation.RELEASE, at)

    def refused(self, entry: JournalEntry, problem: Problem | None, at: ClockReading) -> None:
        """No problem means no answer."""
        op, grant = entry.request.op, entry.request.grant
        if op is Operation.RELEASE:
            if problem and not self._tmgi_tracker.all[grant.tmgi].failures:
                log.warning("The BM-SC did not release TMGI %s: %s", grant.tmgi, problem.message)
            self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.RELEASE_FAILED, at)
            return
        self._journal.settle(entry, doubted=problem is None)
        if grant.is_held or (op is Operation.START and not problem):
            self._failed(entry, problem, at)

    def unknown(self, entry: JournalEntry, at: ClockReading) -> None:
        op, grant, flow = entry.request.op, entry.request.grant, entry.request.flow
        self._tmgi_tracker.quarantine(grant.tmgi, at)
        if flow and op is not Operation.AUDIT and grant.is_held:
            self._flow_tracker.doubt(flow, stopped=op is Operation.STOP)
        for left in grant.flows.values() if op is Operation.RELEASE else ():
            self._flow_tracker.withhold(left, SuspectedLoss.RELEASE)
        self.refused(entry, None, at)
        if op is Operation.START:  # A BM-SC need not refuse an overlap (5.3.2), so a repeat would prove nothing.
            self._tmgi_effects.condemn(grant, at, Evidence.START_UNKNOWN)

    def _started(self, entry: JournalEntry, response: BearerResponse, sent: ClockReading, at: ClockReading) -> None:
        flow_tracker, grant, starter, params = (
            self._flow_tracker,
            entry.request.grant,
            entry.request.bearer,
            entry.request.params,
        )
        assert params and starter and response.flow_id is not None
        if earlier := grant.flows.get(response.flow_id):
            if earlier.granted_at > sent.now:
                self._journal.settle(entry, doubted=True)
                self._tmgi_effects.condemn(grant, at, Evidence.FLOW_ID_TWICE)
                return
            flow_tracker.end(earlier, earlier.reported_end or problems.FLOW_MISSING, at)
        if params.start_time and not params.starts_after(sent.wall):  # It was not sent, so it is not what is on air.
            params = params._replace(start_time=None)
        flow = Flow(grant, response.flow_id, entry.serial, None if starter.gone else starter, starter.key.name, params)
        flow_tracker.start(flow, response, sent.now, at)
        if response.lifetime:
            self._tmgi_tracker.fire(
                grant.tmgi, TmgiEvent.LIFETIME_TOLD, at, TmgiEventDetail(sent.now, response.lifetime)
            )
        self._audit.await_activation(flow, at)
        if params.security is UserPlaneSecurity.REQUIRED and not flow.secured:
            self._failed(entry, problems.SECURITY_REFUSED, at)
        else:
            if params.starts_after(at.wall):
                state = Reason.SCHEDULED
            else:
                state = Reason.ACCEPTED if flow.activating else Reason.ACTIVATED
            reason = Reason.RESTORED if starter.retry_state.outage else state
            flow_tracker.announce(starter, reason, f"{state} on TMGI {grant.tmgi} as flow {flow.id}.")
            flow_tracker.accept(starter, params, for_spec=entry.request.for_spec)

    def _updated(self, entry: JournalEntry, flow: Flow, response: BearerResponse, at: ClockReading) -> None:
        if entry.request.op is Operation.AUDIT or not (params := entry.request.params):
            self._flow_tracker.confirm(flow, at, ongoing=response.has(BearerResult.ACTIVATION_ONGOING))
        else:
            self._flow_tracker.modify(flow, params, entry.serial, response, at)
            if flow.bearer:
                self._flow_tracker.announce(flow.bearer, Reason.MODIFIED, "The bearer was changed in place.")
                self._flow_tracker.accept(flow.bearer, flow.params, for_spec=entry.request.for_spec)
        self._audit.await_activation(flow, at)

    def _flow_gone(self, op: Operation, flow: Flow, at: ClockReading, *, surely: bool) -> None:
        flow_tracker, bearer, by_us = self._flow_tracker, flow.bearer, op is Operation.STOP or flow.stop_in_doubt
        surely |= bool(flow.reported_end and not flow.notice_is_owed)
        if not by_us and (surely or flow.reported_end):
            flow_tracker.end(flow, flow.reported_end or problems.FLOW_MISSING, at, notified=bool(flow.reported_end))
        if not surely:
            self._tmgi_effects.condemn(flow.grant, at, Evidence.WAITING_FLOW_DENIED)
        elif by_us:
            flow_tracker.remove(flow, at)
            self._on_freed(Operation.STOP, at)
            if bearer:
                flow_tracker.note(bearer, bearer.retry_state.stopped())
                if not bearer.wants_air(at.wall):
                    flow_tracker.announce(bearer, Reason.DEACTIVATED, "The bearer is off air.")

    def _failed(self, entry: JournalEntry, problem: Problem | None, at: ClockReading) -> None:
        op, grant, flow, bearer = entry.request.op, entry.request.grant, entry.request.flow, _asker(entry)
        flow_tracker, failures = self._flow_tracker, 0
        if flow and op is Operation.AUDIT:
            self._audit.failed(flow, problem, at)
        elif flow and not flow.bearer:
            flow_tracker.postpone(flow, at)
            failures = flow.failures
        elif bearer:
            retry_state = bearer.retry_state
            if problem and problem not in (retry_state.refusal, retry_state.setback):
                flow_tracker.announce(bearer, problem.reason, problem.message, warning=True)
            if entry.request.for_spec and problem:
                flow_tracker.note(bearer, retry_state.refused(problem, at.now))
            elif entry.request.for_spec:
                flow_tracker.note(
                    bearer, retry_state.not_answered(at.now, was_on_air=entry.request.params == bearer.applied)
                )
            elif problem and problem.final and op is Operation.START:
                flow_tracker.give_up_previous(bearer)
            else:
                flow_tracker.note(
                    bearer, retry_state.set_back(problem or problems.OUTCOME_UNKNOWN, at.now, free_tries=not problem)
                )
                failures = bearer.retry_state.setbacks if flow else 0
        # A BM-SC that does not authorise us now would not release the TMGI either, until it could stop the flow.
        if failures >= MOST_SETBACKS and not is_denial(problem):
            self._tmgi_effects.condemn(
                grant, at, Evidence.NOT_STOPPED if op is Operation.STOP else Evidence.NOT_CHANGED_BACK
            )


def _asker(entry: JournalEntry) -> Bearer | None:
    """Its bearer, unless that has moved on to another spec, of which a failure says nothing."""
    bearer = entry.request.bearer
    return bearer if bearer and not bearer.gone and bearer.resource.version_of_spec == entry.version_of_spec else None
