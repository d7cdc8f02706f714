"""What the end of a START, UPDATE, STOP or release means (5.2.2, 5.3.2 to 5.3.4): done, refused or unknown."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from mbms_operator.mb2.messages import BearerResponse
from mbms_operator.mb2.params import Security
from mbms_operator.mb2.results import (
    BEARER_PROBLEMS,
    DEALLOCATION_PROBLEMS,
    BearerResult,
    DeallocationResult,
    Problem,
    explain,
    is_denial,
)
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.attempts import MOST_SETBACKS
from mbms_operator.reconcile.bearer.records import Bearer, Doubt, Flow, Op
from mbms_operator.reconcile.evidence import Evidence
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.condemn import Condemner
from mbms_operator.reconcile.requests.entry import Entry
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.tmgi.denials import Denials
from mbms_operator.reconcile.tmgi.life import Detail, Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support.clock import Moment

log = logging.getLogger(__name__)

_FLOW_IS_GONE = BearerResult.UNKNOWN_FLOW | BearerResult.TMGI_NOT_IN_USE
_NOT_OURS = DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI


@dataclass
class Answers:
    _lives: Lives
    _denials: Denials
    _air: Air
    _journal: Journal
    _condemner: Condemner
    _audit: Audit
    _on_freed: Callable[[Op, Moment], None]

    def answered(self, entry: Entry, response: BearerResponse, sent: Moment, at: Moment) -> None:
        op, use, flow, bearer = entry.request.op, entry.request.use, entry.request.flow, _asker(entry)
        overlaps = response.has(BearerResult.OVERLAPPING_AREA) and op is not Op.AUDIT
        if not use.is_held:
            pass  # Its release settles whatever this did.
        elif response.succeeded and op is Op.START:
            self._started(entry, response, sent, at)
        elif response.succeeded and flow and op is not Op.STOP:
            self._updated(entry, flow, response, at)
        elif response.has(BearerResult.UNKNOWN_TMGI) and not response.succeeded:
            self._lives.lose_unexpectedly(use.tmgi, cause := BEARER_PROBLEMS[BearerResult.UNKNOWN_TMGI], at)
            if bearer and op is Op.START:  # This leads straight to a new TMGI, and a BM-SC may say it of every one.
                self._air.note(bearer, bearer.attempts.set_back(cause, at.now, free_tries=2))
        elif flow and (response.succeeded or response.has(_FLOW_IS_GONE)):
            # A stray's start time is not on record. Where others are on air, a denial of it must not move them.
            may_yet_start = flow.deferred and (flow.params or response.has(BearerResult.TMGI_NOT_IN_USE))
            self._flow_gone(op, flow, at, surely=response.succeeded or not may_yet_start)
        elif overlaps and bearer and not bearer.attempts.overlaps:  # If it returns on a new TMGI, the spec is at fault.
            self._air.note(bearer, bearer.attempts.overlapped())
            self._condemner.condemn(use, at, Evidence.UNKNOWN_FLOW)
        else:
            if response.has(BearerResult.AUTHORIZATION_REJECTED):  # It may have expired and gone to someone else.
                self._lives.fire(use.tmgi, Event.RENEWAL_DUE, at)
            self._failed(entry, explain(response.result or 0, BEARER_PROBLEMS), at)
        self._journal.settle(entry)

    def released(self, entry: Entry, result: int | None, sent: Moment, at: Moment) -> None:
        tmgi = entry.request.use.tmgi
        is_denied = result == DeallocationResult.AUTHORIZATION_REJECTED
        is_anothers = is_denied and self._denials.means_gone(tmgi, sent.now, at.now)
        if result and not result & _NOT_OURS and not is_anothers:
            self.refused(entry, explain(result, DEALLOCATION_PROBLEMS), at)
        else:
            self._lives.fire(tmgi, Event.RELEASE_DONE, at, Detail(sent.now))
            self._on_freed(Op.RELEASE, at)

    def refused(self, entry: Entry, problem: Problem | None, at: Moment) -> None:
        """No problem means no answer."""
        op, use = entry.request.op, entry.request.use
        if op is Op.RELEASE:
            if problem and not self._lives.all[use.tmgi].failures:
                log.warning("The BM-SC did not release TMGI %s: %s", use.tmgi, problem.message)
            self._lives.fire(use.tmgi, Event.RELEASE_FAILED, at)
            return
        self._journal.settle(entry, doubted=problem is None)
        if use.is_held or (op is Op.START and not problem):
            self._failed(entry, problem, at)

    def unknown(self, entry: Entry, at: Moment) -> None:
        op, use, flow = entry.request.op, entry.request.use, entry.request.flow
        self._lives.quarantine(use.tmgi, at)
        if flow and op is not Op.AUDIT and use.is_held:
            self._air.doubt(flow, stopped=op is Op.STOP)
        for left in use.flows.values() if op is Op.RELEASE else ():
            self._air.withhold(left, Doubt.RELEASE)
        self.refused(entry, None, at)
        if op is Op.START:  # A BM-SC need not refuse an overlap (5.3.2), so a repeat would prove nothing.
            self._condemner.condemn(use, at, Evidence.START_UNKNOWN)

    def _started(self, entry: Entry, response: BearerResponse, sent: Moment, at: Moment) -> None:
        air, use, starter, params = self._air, entry.request.use, entry.request.bearer, entry.request.params
        assert params and starter and response.flow_id is not None
        if earlier := use.flows.get(response.flow_id):
            if earlier.granted_at > sent.now:
                self._journal.settle(entry, doubted=True)
                self._condemner.condemn(use, at, Evidence.FLOW_ID_TWICE)
                return
            air.end(earlier, earlier.reported_end or problems.FLOW_MISSING, at)
        if params.start_time and not params.starts_after(sent.wall):  # It was not sent, so it is not what is on air.
            params = params._replace(start_time=None)
        flow = Flow(use, response.flow_id, entry.serial, None if starter.gone else starter, starter.key.name, params)
        air.start(flow, response, sent.now, at)
        if response.lifetime:
            self._lives.fire(use.tmgi, Event.LIFETIME_TOLD, at, Detail(sent.now, response.lifetime))
        self._audit.await_activation(flow, at)
        if params.security is Security.REQUIRED and not flow.secured:
            self._failed(entry, problems.SECURITY_REFUSED, at)
        else:
            state = "Scheduled" if params.starts_after(at.wall) else "Accepted" if flow.activating else "Activated"
            reason = "Restored" if starter.attempts.outage else state
            air.announce(starter, reason, f"{state} on TMGI {use.tmgi} as flow {flow.id}.")
            air.accept(starter, params, for_spec=entry.request.for_spec)

    def _updated(self, entry: Entry, flow: Flow, response: BearerResponse, at: Moment) -> None:
        if entry.request.op is Op.AUDIT or not (params := entry.request.params):
            self._air.confirm(flow, at, ongoing=response.has(BearerResult.ACTIVATION_ONGOING))
        else:
            self._air.modify(flow, params, entry.serial, response, at)
            if flow.bearer:
                self._air.announce(flow.bearer, "Modified", "The bearer was changed in place.")
                self._air.accept(flow.bearer, flow.params, for_spec=entry.request.for_spec)
        self._audit.await_activation(flow, at)

    def _flow_gone(self, op: Op, flow: Flow, at: Moment, *, surely: bool) -> None:
        air, bearer, by_us = self._air, flow.bearer, op is Op.STOP or flow.stop_in_doubt
        surely |= bool(flow.reported_end and not flow.notice_is_owed)
        if not by_us and (surely or flow.reported_end):
            air.end(flow, flow.reported_end or problems.FLOW_MISSING, at, notified=bool(flow.reported_end))
        if not surely:
            self._condemner.condemn(flow.use, at, Evidence.WAITING_FLOW_DENIED)
        elif by_us:
            air.remove(flow, at)
            self._on_freed(Op.STOP, at)
            if bearer:
                air.note(bearer, bearer.attempts.stopped())
                if not bearer.wants_air(at.wall):
                    air.announce(bearer, "Deactivated", "The bearer is off air.")

    def _failed(self, entry: Entry, problem: Problem | None, at: Moment) -> None:
        op, use, flow, bearer = entry.request.op, entry.request.use, entry.request.flow, _asker(entry)
        air, failures = self._air, 0
        if flow and op is Op.AUDIT:
            self._audit.failed(flow, problem, at)
        elif flow and not flow.bearer:
            air.postpone(flow, at)
            failures = flow.failures
        elif bearer:
            attempts = bearer.attempts
            if problem and problem not in (attempts.refusal, attempts.setback):
                air.announce(bearer, problem.reason, problem.message, warning=True)
            if entry.request.for_spec and problem:
                air.note(bearer, attempts.refused(problem, at.now))
            elif entry.request.for_spec:
                air.note(bearer, attempts.not_answered(at.now, was_on_air=entry.request.params == bearer.applied))
            elif problem and problem.final and op is Op.START:
                air.give_up_previous(bearer)
            else:
                air.note(bearer, attempts.set_back(problem or problems.OUTCOME_UNKNOWN, at.now, free_tries=not problem))
                failures = bearer.attempts.setbacks if flow else 0
        # A BM-SC that does not authorise us now would not release the TMGI either, until it could stop the flow.
        if failures >= MOST_SETBACKS and not is_denial(problem):
            self._condemner.condemn(use, at, Evidence.NOT_STOPPED if op is Op.STOP else Evidence.NOT_CHANGED_BACK)


def _asker(entry: Entry) -> Bearer | None:
    """Its bearer, unless that has moved on to another spec, of which a failure says nothing."""
    bearer = entry.request.bearer
    return bearer if bearer and not bearer.gone and bearer.resource.version_of_spec == entry.version_of_spec else None
