"""Finding out what happened unseen. MB2-C has no query, so we ask by requests that change nothing.

A renewal tells which TMGIs live, and an UPDATE with the unchanged QoS tells which flows do.
"""

import math
from collections.abc import Iterable
from functools import partial

from mbms_operator.api.scalars import seconds
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Flow, Holding
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

_SHORTEST_TICK = 0.25
ACTIVATION_PATIENCE = 30.0
"""A BM-SC need not announce that an ongoing activation has ended (TS 23.468 5.1.2.3.2), so we then ask."""


class Audit:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._queue: list[Flow] = []

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    def may_ask_about(self, flow: Flow) -> bool:
        intent = flow.bearer.intent if flow.bearer else None
        if not self._ledger.spec.audit.flows or not intent or intent.suspend or not flow.params:
            return False
        # Before its start time, a BM-SC may rightly say that the TMGI is not in use.
        return not flow.params.starts_after(clock.wall())

    def ask_now(self, flow: Flow) -> None:
        """For a suspended bearer, the question waits until it is resumed."""
        if flow.bearer and flow.bearer.flow is flow and self._ledger.spec.audit.flows:
            flow.audit_due = True
            self._ledger.touch(flow.bearer)

    def ask_later(self, flow: Flow) -> None:
        flow.audit_failures += 1
        when = clock.now() + backoff(flow.audit_failures, 2.0, 3600.0)
        self._ledger.deadlines.set((flow, "ask"), when, partial(self.ask_now, flow))

    def ask_about(self, holdings: Iterable[Holding]) -> None:
        """Queue their flows, to be asked about at the Bmsc's pace and the most important first."""
        flows = dict.fromkeys([*self._queue, *(flow for holding in holdings for flow in holding.flows.values())])
        self._queue = sorted(flows, key=lambda flow: -(flow.bearer.priority if flow.bearer else 0))
        if "audit" not in self._ledger.deadlines:
            self._tick()

    def tmgi_confirmed(self, holding: Holding) -> None:
        """Where a flow cannot be asked about, that its TMGI lives is the best that we will learn."""
        for flow in holding.flows.values():
            if flow.assumed_lost and flow.bearer and not self.may_ask_about(flow):
                flow.assumed_lost = False
                self._ledger.touch(flow.bearer)

    def await_activation(self, flow: Flow) -> None:
        self._ledger.deadlines.set(
            (flow, "ask"), self._start_of(flow) + ACTIVATION_PATIENCE, partial(self._overdue, flow)
        )

    def period(self) -> float:
        period = self._ledger.spec.audit.period
        return seconds(period) if period else math.inf

    def _overdue(self, flow: Flow) -> None:
        if flow.activating and flow.bearer:
            flow.activating = self.may_ask_about(flow)
            self._ledger.touch(flow.bearer)
            if flow.activating:
                self.ask_now(flow)

    def _tick(self) -> None:
        if not self._queue:
            return
        if not self._ledger.may_send:  # Flows that gathered now would all go at once later.
            self._ledger.deadlines.set("audit", clock.now() + _SHORTEST_TICK, self._tick)
            return
        pace = self._ledger.spec.audit.flows_per_second
        count = math.ceil(pace * _SHORTEST_TICK)
        batch, self._queue[-count:] = self._queue[-count:], []
        for flow in reversed(batch):
            if flow.params and flow.params.starts_after(clock.wall()):
                self._ledger.deadlines.set((flow, "start"), self._start_of(flow) + 2.0, partial(self.ask_now, flow))
            else:
                self.ask_now(flow)
        self._ledger.deadlines.set("audit", clock.now() + count / pace, self._tick)

    @staticmethod
    def _start_of(flow: Flow) -> float:
        start_time = flow.params.start_time if flow.params else None
        return clock.now() + max(0.0, (start_time or 0) - clock.wall())
