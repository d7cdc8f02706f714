"""Finding out what happened unseen. MB2-C has no query, so we ask by requests that change nothing.

A renewal tells which TMGIs live, and an UPDATE with the unchanged QoS tells which flows do.
"""

import math
from collections.abc import Iterable
from functools import partial

from mbms_operator.mb2.results import Problem, is_denial
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.attempts import MOST_SETBACKS
from mbms_operator.reconcile.bearer.records import Doubt, Flow, Use
from mbms_operator.reconcile.evidence import Evidence
from mbms_operator.reconcile.requests.condemn import Condemner
from mbms_operator.reconcile.terms import Terms
from mbms_operator.support import clock
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines

_SHORTEST_TICK = 0.25
_ACTIVATION_PATIENCE = 30.0
"""A BM-SC need not announce that an ongoing activation has ended (TS 23.468 5.1.2.3.2), so we then ask."""
_CLOCK_MARGIN = 2.0
_MOST_REFUSALS = 3
"""A flow whose port is withheld is silent meanwhile, so a BM-SC that refuses its audit is asked only so often."""


class Audit:
    def __init__(self, terms: Terms, air: Air, condemner: Condemner, deadlines: Deadlines) -> None:
        self._condemner = condemner
        self._terms = terms
        self._air = air
        self._deadlines = deadlines
        self._queue: dict[Flow, None] = {}
        self._is_sorted = True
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
        self._ask(flow for use in uses for flow in use.flows.values())

    def tmgis_confirmed(self, uses: list[Use]) -> None:
        """These TMGIs were in doubt and have been renewed, so the next question is whether their flows live."""
        for use in uses:
            self._air.tmgi_confirmed(use)
        self._ask(flow for use in uses for flow in use.flows.values() if flow.doubt and not flow.in_question)

    def _ask(self, flows: Iterable[Flow]) -> None:
        self._queue.update(dict.fromkeys(flows))
        self._is_sorted = False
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
        is_refused = problem is not None and not is_denial(problem)
        most_tries = _MOST_REFUSALS if is_refused and flow.doubt and flow.doubt.needs_audit else MOST_SETBACKS
        gives_up = (problem and problem.final) or flow.failures + 1 >= most_tries
        if flow.reported_end and (is_refused or gives_up):
            self._air.end_on_hearsay(flow, flow.reported_end, at)
        elif flow.use.is_in_doubt or not gives_up:
            if is_refused and flow.doubt and not (flow.doubt.needs_audit or flow.use.is_in_doubt):
                self._air.show_again(flow)
            self._air.postpone(flow, at)
        elif flow.doubt and flow.doubt.needs_audit:
            self._decide_unasked(flow, at)
        else:
            self._air.confirm(flow, at, ongoing=False)

    def decide_if_unaskable(self, flow: Flow, at: Moment) -> None:
        """End the doubt about a flow whose TMGI lives, if no audit of it can be had."""
        # An UPDATE or a STOP of unknown outcome is repeated, and tells as much as an audit.
        if flow.use.is_in_doubt or flow.unsure or self.may_ask_about(flow, at):
            return
        is_suspended = flow.bearer and flow.bearer.intent and flow.bearer.intent.suspend
        if not (is_suspended and flow.doubt is Doubt.PORT_REASSIGNED):  # That one is audited when it is resumed.
            self._decide_unasked(flow, at)

    def _decide_unasked(self, flow: Flow, at: Moment) -> None:
        if flow.doubt is Doubt.RESTART:  # Its renewal may have worked only because an allocation got that number.
            self._condemner.condemn(flow.use, at, Evidence.SURVIVOR_NOT_AUDITED)
        elif flow.doubt is Doubt.PORT_REASSIGNED:
            self._air.end_on_hearsay(flow, problems.PORT_REASSIGNED, at)
        else:
            self._air.show_again(flow)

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
            if not self._is_sorted:
                self._queue = dict.fromkeys(
                    sorted(self._queue, key=lambda it: -(it.bearer.priority if it.bearer else 0))
                )
                self._is_sorted = True
            for _ in range(min(count, len(self._queue))):
                flow, _ = self._queue.popitem()
                if self._terms.spec.audit.flows:
                    self._air.question(flow)
        self._deadlines.set("audit", clock.now() + count / pace, self._tick)
