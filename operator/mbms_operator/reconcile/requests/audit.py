"""Finding out what happened unseen. MB2-C has no query, so we ask by requests that change nothing.

A renewal tells which TMGIs live, and an UPDATE with the unchanged QoS tells which flows do.
"""

import math
from collections.abc import Iterable
from functools import partial

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.attempts import MOST_SETBACKS
from mbms_operator.reconcile.bearer.records import Flow, Use
from mbms_operator.reconcile.terms import Terms
from mbms_operator.support import clock
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines

_SHORTEST_TICK = 0.25
_ACTIVATION_PATIENCE = 30.0
"""A BM-SC need not announce that an ongoing activation has ended (TS 23.468 5.1.2.3.2), so we then ask."""
_CLOCK_MARGIN = 2.0


class Audit:
    def __init__(self, terms: Terms, air: Air, deadlines: Deadlines) -> None:
        self._terms = terms
        self._air = air
        self._deadlines = deadlines
        self._queue: list[Flow] = []
        self._after_requests: set[Use] = set()

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    def may_ask_about(self, flow: Flow, at: Moment) -> bool:
        return (
            self._terms.spec.audit.flows and not flow.unsure and self.due_at(flow, at) <= max(at.now, flow.not_before)
        )

    def due_at(self, flow: Flow, at: Moment) -> float:
        """Before its start time, a BM-SC may rightly say that the TMGI is not in use."""
        if not flow.bearer or not flow.params or (flow.bearer.intent and flow.bearer.intent.suspend):
            return math.inf
        return max(flow.not_before, at.now + (flow.params.start_time or 0) + _CLOCK_MARGIN - at.wall)

    def ask_about(self, uses: Iterable[Use]) -> None:
        """Queue their flows, to be asked about at the Bmsc's pace and the most important first."""
        flows = dict.fromkeys([*self._queue, *(flow for use in uses for flow in use.flows.values())])
        self._queue = sorted(flows, key=lambda flow: -(flow.bearer.priority if flow.bearer else 0))
        if "audit" not in self._deadlines:
            self._tick()

    def ask_after_requests(self, uses: Iterable[Use]) -> None:
        """An answer that is on its way may show a flow that has ended since."""
        self._after_requests.update(uses)

    def requests_ended(self, uses: Iterable[Use]) -> None:
        if due := [use for use in uses if use in self._after_requests]:
            self._after_requests.difference_update(due)
            self.ask_about(due)

    def failed(self, flow: Flow, problem: Problem | None, at: Moment) -> None:
        """Neither a refusal nor silence denies the flow, and its TMGI's renewal says that the BM-SC kept our state."""
        gives_up = (problem and problem.final) or flow.failures + 1 >= MOST_SETBACKS
        if flow.reported_end and (problem or gives_up):
            self._air.end_on_hearsay(flow, flow.reported_end, at)
        elif gives_up:
            self._air.confirm(flow, at, ongoing=False)
        else:
            self._air.assume_lost(flow, flow.assumed_lost and not problem)
            self._air.postpone(flow, at)

    def tmgi_confirmed(self, use: Use, at: Moment) -> None:
        """Where a flow cannot be asked about, that its TMGI lives is the best that we will learn."""
        for flow in use.flows.values():
            if flow.assumed_lost and not self.may_ask_about(flow, at):
                self._air.assume_lost(flow, False)

    def await_activation(self, flow: Flow, at: Moment) -> None:
        if flow.activating:
            wait = max(0.0, ((flow.params and flow.params.start_time) or 0) - at.wall) + _ACTIVATION_PATIENCE
            self._deadlines.set(flow, at.now + wait, partial(self._overdue, flow))

    def _overdue(self, flow: Flow) -> None:
        if flow.activating and self._terms.spec.audit.flows and self.due_at(flow, clock.moment()) < math.inf:
            self._air.question(flow)
        elif flow.activating:
            self._air.progress(flow, flow.results, activated=True)

    def _tick(self) -> None:
        if not self._queue:
            return
        pace = self._terms.spec.audit.flows_per_second
        count = math.ceil(pace * _SHORTEST_TICK)
        if self._terms.may_send:  # Flows that gathered otherwise would all go at once later.
            batch, self._queue[-count:] = self._queue[-count:], []
            for flow in reversed(batch) if self._terms.spec.audit.flows else ():
                self._air.question(flow)
        self._deadlines.set("audit", clock.now() + count / pace, self._tick)
