"""Audits, which find out whether the BM-SC still has a flow.

MB2-C has no query, so an audit is an UPDATE with the unchanged QoS. That UPDATE may reach the radio network, so audits
are paced, and a Bmsc can switch them off. The restoration asks for audits after a gap or a suspected loss. This module
marks them as due, and the `RequestOpener` then opens each in its bearer's pass.
"""

import math
from collections.abc import Iterable
from functools import partial

from mbms_operator.mb2.results import Problem, is_denial
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.records import Flow, SuspectedLoss, TmgiGrant
from mbms_operator.reconcile.bearer.retry_state import MOST_SETBACKS
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers

_SHORTEST_TICK = 0.25
"""Audits are handed out in batches that are at least this many seconds apart, so that each batch shares a GAR."""
_ACTIVATION_PATIENCE = 30.0
"""A BM-SC need not announce that an activation has finished (TS 23.468 5.1.2.3.2), so after this long we ask."""
_CLOCK_MARGIN = 2.0
"""The seconds after a flow's start time until its first audit, in case the BM-SC's clock lags."""
_MOST_REFUSALS = 3
"""A flow whose port is withheld is silent meanwhile, so a BM-SC that refuses its audit is asked only this often."""


class Auditor:
    """Paces audits, and decides what becomes of a suspected flow when no audit can be had."""

    def __init__(
        self,
        context: BmscContext,
        flow_tracker: FlowTracker,
        tmgi_effects: TmgiEffectHandler,
        deadlines: DeadlineTimers,
    ) -> None:
        self._tmgi_effects = tmgi_effects
        self._context = context
        self._flow_tracker = flow_tracker
        self._deadlines = deadlines
        self._queue: dict[Flow, None] = {}
        self._is_sorted = True
        self._after_requests: set[TmgiGrant] = set()

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    def can_audit(self, flow: Flow, at: ClockReading) -> bool:
        """Return whether the flow can be audited now, or as soon as its back-off ends."""
        if not self._context.spec.audit.flows or flow.outcome_unknown:
            return False
        return self.due_at(flow, at) <= max(at.now, flow.not_before)

    def due_at(self, flow: Flow, at: ClockReading) -> float:
        """Return the earliest time for an audit of the flow.

        That is after its start time, because until then a BM-SC may rightly say that the TMGI is not in use.
        """
        if not flow.bearer or not flow.params or (flow.bearer.desired and flow.bearer.desired.suspend):
            return math.inf
        return max(flow.not_before, at.now + (flow.params.start_time or 0) + _CLOCK_MARGIN - at.wall)

    def audit_flows_of(self, grants: Iterable[TmgiGrant]) -> None:
        """Queue audits of all flows on these TMGIs. They go out at the Bmsc's pace, the highest priority first."""
        self._ask(flow for grant in grants for flow in grant.flows.values())

    def tmgis_confirmed(self, grants: list[TmgiGrant]) -> None:
        """Queue audits of the suspected flows on TMGIs that were in doubt, and that the BM-SC has now renewed."""
        for grant in grants:
            self._flow_tracker.tmgi_confirmed(grant)
        self._ask(
            flow for grant in grants for flow in grant.flows.values() if flow.suspected_loss and not flow.audit_is_due
        )

    def _ask(self, flows: Iterable[Flow]) -> None:
        self._queue.update(dict.fromkeys(flows))
        self._is_sorted = False
        if "audit" not in self._deadlines:
            self._tick()

    def audit_after_requests(self, grants: Iterable[TmgiGrant]) -> None:
        """Audit these TMGIs again when their requests have ended, as an answer may show a flow that has ended since."""
        self._after_requests.update(grants)

    def requests_ended(self, grants: Iterable[TmgiGrant]) -> None:
        if due := [grant for grant in grants if grant in self._after_requests]:
            self._after_requests.difference_update(due)
            self.audit_flows_of(due)

    def failed(self, flow: Flow, problem: Problem | None, at: ClockReading) -> None:
        """Apply a refused or unanswered audit.

        Neither says that the flow is gone, so in the end the flow is kept, unless another sign speaks against it.
        """
        is_refused = problem is not None and not is_denial(problem)
        needs_audit = flow.suspected_loss is not None and flow.suspected_loss.needs_audit
        most_tries = _MOST_REFUSALS if is_refused and needs_audit else MOST_SETBACKS
        gives_up = (problem and problem.final) or flow.failures + 1 >= most_tries
        if flow.reported_end and (is_refused or gives_up):
            self._flow_tracker.end_unconfirmed(flow, flow.reported_end, at)
        elif flow.grant.is_in_doubt or not gives_up:
            self._retry_later(flow, at, is_refused=is_refused)
        elif needs_audit:
            self._decide_without_audit(flow, at)
        else:
            self._flow_tracker.confirm(flow, at, ongoing=False)

    def _retry_later(self, flow: Flow, at: ClockReading, *, is_refused: bool) -> None:
        # The TMGI's renewal has shown that the BM-SC kept our state, which is enough to clear a mild suspicion.
        if is_refused and flow.suspected_loss and not (flow.suspected_loss.needs_audit or flow.grant.is_in_doubt):
            self._flow_tracker.restore_port(flow)
        self._flow_tracker.back_off(flow, at)

    def decide_if_unauditable(self, flow: Flow, at: ClockReading) -> None:
        """Decide about a suspected flow whose TMGI lives, if no audit of the flow can be had."""
        # An UPDATE or a STOP of unknown outcome is repeated, and tells as much as an audit.
        if flow.grant.is_in_doubt or flow.outcome_unknown or self.can_audit(flow, at):
            return
        is_suspended = flow.bearer and flow.bearer.desired and flow.bearer.desired.suspend
        if is_suspended and flow.suspected_loss is SuspectedLoss.PORT_REASSIGNED:
            return  # The flow is audited when its bearer is resumed.
        self._decide_without_audit(flow, at)

    def _decide_without_audit(self, flow: Flow, at: ClockReading) -> None:
        if flow.suspected_loss is SuspectedLoss.RESTART:
            # The TMGI's renewal may have worked only because an allocation in flight got the same number.
            self._tmgi_effects.condemn(flow.grant, at, Evidence.SURVIVOR_NOT_AUDITED)
        elif flow.suspected_loss is SuspectedLoss.PORT_REASSIGNED:
            self._flow_tracker.end_unconfirmed(flow, problems.PORT_REASSIGNED, at)
        else:
            self._flow_tracker.restore_port(flow)

    def await_activation(self, flow: Flow, at: ClockReading) -> None:
        """Audit the flow later, if its activation is ongoing and no notification has ended that by then."""
        if flow.activating:
            start_time = (flow.params and flow.params.start_time) or 0
            wait = max(0.0, start_time - at.wall) + _ACTIVATION_PATIENCE
            self._deadlines.set(flow, at.now + wait, partial(self._activation_overdue, flow))

    def _activation_overdue(self, flow: Flow) -> None:
        if flow.activating and self._context.spec.audit.flows and self.due_at(flow, clock.moment()) < math.inf:
            self._flow_tracker.request_audit(flow)
        elif flow.activating:
            self._flow_tracker.record_progress(flow, flow.results, activated=True)

    def _tick(self) -> None:
        if not self._queue:
            return
        pace = self._context.spec.audit.flows_per_second
        count = math.ceil(pace * _SHORTEST_TICK)
        if self._context.may_send:  # Audits that became due while the link is down would later all go at once.
            self._mark_next_as_due(count)
        self._deadlines.set("audit", clock.now() + count / pace, self._tick)

    def _mark_next_as_due(self, count: int) -> None:
        if not self._is_sorted:  # The most urgent flow goes to the end, where `popitem` takes it first.
            self._queue = dict.fromkeys(
                sorted(self._queue, key=lambda flow: -(flow.bearer.priority if flow.bearer else 0))
            )
            self._is_sorted = True
        for _ in range(min(count, len(self._queue))):
            flow, _ = self._queue.popitem()
            if self._context.spec.audit.flows:
                self._flow_tracker.request_audit(flow)
