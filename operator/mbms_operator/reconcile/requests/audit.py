"""Finding out what happened unseen. MB2-C has no query, so we ask by requests that change nothing.

A renewal tells which TMGIs live, and an UPDATE with the unchanged QoS tells which flows do.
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
_ACTIVATION_PATIENCE = 30.0
"""A BM-SC need not announce that an ongoing activation has ended (TS 23.468 5.1.2.3.2), so we then ask."""
_CLOCK_MARGIN = 2.0
_MOST_REFUSALS = 3
"""A flow whose port is withheld is silent meanwhile, so a BM-SC that refuses its audit is asked only so often."""


class Auditor:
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

    def may_ask_about(self, flow: Flow, at: ClockReading) -> bool:
        return (
            self._context.spec.audit.flows and not flow.unsure and self.due_at(flow, at) <= max(at.now, flow.not_before)
        )

    def due_at(self, flow: Flow, at: ClockReading) -> float:
        """Before its start time, a BM-SC may rightly say that the TMGI is not in use."""
        if not flow.bearer or not flow.params or (flow.bearer.desired and flow.bearer.desired.suspend):
            return math.inf
        return max(flow.not_before, at.now + (flow.params.start_time or 0) + _CLOCK_MARGIN - at.wall)

    def ask_about(self, grants: Iterable[TmgiGrant]) -> None:
        """Queue their flows, to be asked about at the Bmsc's pace and the most important first."""
        self._ask(flow for grant in grants for flow in grant.flows.values())

    def tmgis_confirmed(self, grants: list[TmgiGrant]) -> None:
        """These TMGIs were in doubt and have been renewed, so the next question is whether their flows live."""
        for grant in grants:
            self._flow_tracker.tmgi_confirmed(grant)
        self._ask(flow for grant in grants for flow in grant.flows.values() if flow.doubt and not flow.in_question)

    def _ask(self, flows: Iterable[Flow]) -> None:
        self._queue.update(dict.fromkeys(flows))
        self._is_sorted = False
        if "audit" not in self._deadlines:
            self._tick()

    def ask_after_requests(self, grants: Iterable[TmgiGrant]) -> None:
        """An answer that is on its way may show a flow that has ended since."""
        self._after_requests.update(grants)

    def requests_ended(self, grants: Iterable[TmgiGrant]) -> None:
        if due := [grant for grant in grants if grant in self._after_requests]:
            self._after_requests.difference_update(due)
            self.ask_about(due)

    def failed(self, flow: Flow, problem: Problem | None, at: ClockReading) -> None:
        """Neither a refusal nor silence denies the flow, and its TMGI's renewal says that the BM-SC kept our state."""
        is_refused = problem is not None and not is_denial(problem)
        most_tries = _MOST_REFUSALS if is_refused and flow.doubt and flow.doubt.needs_audit else MOST_SETBACKS
        gives_up = (problem and problem.final) or flow.failures + 1 >= most_tries
        if flow.reported_end and (is_refused or gives_up):
            self._flow_tracker.end_on_hearsay(flow, flow.reported_end, at)
        elif flow.grant.is_in_doubt or not gives_up:
            if is_refused and flow.doubt and not (flow.doubt.needs_audit or flow.grant.is_in_doubt):
                self._flow_tracker.show_again(flow)
            self._flow_tracker.postpone(flow, at)
        elif flow.doubt and flow.doubt.needs_audit:
            self._decide_unasked(flow, at)
        else:
            self._flow_tracker.confirm(flow, at, ongoing=False)

    def decide_if_unaskable(self, flow: Flow, at: ClockReading) -> None:
        """End the doubt about a flow whose TMGI lives, if no audit of it can be had."""
        # An UPDATE or a STOP of unknown outcome is repeated, and tells as much as an audit.
        if flow.grant.is_in_doubt or flow.unsure or self.may_ask_about(flow, at):
            return
        is_suspended = flow.bearer and flow.bearer.desired and flow.bearer.desired.suspend
        if not (
            is_suspended and flow.doubt is SuspectedLoss.PORT_REASSIGNED
        ):  # That one is audited when it is resumed.
            self._decide_unasked(flow, at)

    def _decide_unasked(self, flow: Flow, at: ClockReading) -> None:
        if (
            flow.doubt is SuspectedLoss.RESTART
        ):  # Its renewal may have worked only because an allocation got that number.
            self._tmgi_effects.condemn(flow.grant, at, Evidence.SURVIVOR_NOT_AUDITED)
        elif flow.doubt is SuspectedLoss.PORT_REASSIGNED:
            self._flow_tracker.end_on_hearsay(flow, problems.PORT_REASSIGNED, at)
        else:
            self._flow_tracker.show_again(flow)

    def await_activation(self, flow: Flow, at: ClockReading) -> None:
        if flow.activating:
            wait = max(0.0, ((flow.params and flow.params.start_time) or 0) - at.wall) + _ACTIVATION_PATIENCE
            self._deadlines.set(flow, at.now + wait, partial(self._overdue, flow))

    def _overdue(self, flow: Flow) -> None:
        if flow.activating and self._context.spec.audit.flows and self.due_at(flow, clock.moment()) < math.inf:
            self._flow_tracker.question(flow)
        elif flow.activating:
            self._flow_tracker.progress(flow, flow.results, activated=True)

    def _tick(self) -> None:
        if not self._queue:
            return
        pace = self._context.spec.audit.flows_per_second
        count = math.ceil(pace * _SHORTEST_TICK)
        if self._context.may_send:  # Flows that gathered otherwise would all go at once later.
            if not self._is_sorted:
                self._queue = dict.fromkeys(
                    sorted(self._queue, key=lambda it: -(it.bearer.priority if it.bearer else 0))
                )
                self._is_sorted = True
            for _ in range(min(count, len(self._queue))):
                flow, _ = self._queue.popitem()
                if self._context.spec.audit.flows:
                    self._flow_tracker.question(flow)
        self._deadlines.set("audit", clock.now() + count / pace, self._tick)
