"""Provide the operator's Prometheus metrics, which `run_operator` serves on /metrics.

The runners report requests and activations as those end. All other values are read from the runners at each scrape.
Labels name a Bmsc, a peer or a pool, and never a single bearer.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mbms_operator import __version__
from mbms_operator.api.bearer import BearerPhase
from mbms_operator.manager.supervisor import BmscSupervisor
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome
from mbms_operator.reconcile.runner import BmscRunner
from mbms_operator.reconcile.store.bearer_status import phase
from mbms_operator.support import clock

_GAUGES = {
    "leader": ("Whether this replica holds the Bmsc's Lease.",),
    "link_up": ("Whether the BM-SC is reachable.",),
    "peer_up": ("Whether a peer is connected.", "peer"),
    "bmsc_load_ratio": ("The load that the BM-SC reports, from 0 to 1.",),
    "bearers": ("Bearers by phase.", "phase"),
    "bearers_not_ready": ("Bearers whose air does not match their spec.", "stalled"),
    "pool_tmgis": ("A pool's TMGIs by use.", "pool_namespace", "pool", "state"),
    "pool_waiting_bearers": ("Bearers that wait for a TMGI of a pool.", "pool_namespace", "pool"),
    "tmgi_earliest_expiry_seconds": ("Time until the first TMGI lapses, unless it is renewed.",),
    "tmgis_overdue": ("TMGIs with less than a third of their lifetime left.",),
    "journal_entries": ("Requests whose outcome is not yet stored.",),
}
"""Each gauge has its help text here, followed by its labels other than `bmsc`."""
_COUNTERS = {
    "bmsc_restarts": "Restarts of the BM-SC.",
    "slow_answers": "Answers that came late or never, or so slowly that GARs were made smaller.",
    "notifications_refused": "Notifications that were malformed, or from another host.",
}
_TIME_TO_READY_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_FAILURE_BITS = ~1
"""In the result of an allocation or a deallocation, bit 0 means success and each other bit names a failure."""

_Sample = tuple[str, tuple[str, ...], float]
"""A sample consists of a gauge's name, the values of its labels other than `bmsc`, and its value."""


class OperatorMetrics(Collector):
    """Record what the runners report, as their `MetricsRecorder`, and collect the state of each Bmsc for a scrape."""

    def __init__(
        self, supervisors: Callable[[], Mapping[str, BmscSupervisor]], is_ready: Callable[[], bool] = lambda: False
    ) -> None:
        self._supervisors = supervisors
        registry = prometheus.CollectorRegistry()
        self._registry = registry
        prometheus.ProcessCollector(registry=registry)
        prometheus.Info("mbms_operator", "The running operator.", registry=registry).info({"version": __version__})
        ready = prometheus.Gauge("mbms_operator_ready", "Whether this replica passes /readyz.", registry=registry)
        ready.set_function(is_ready)
        registry.register(self)
        self._requests = prometheus.Counter(
            "mbms_requests", "GARs by how they ended.", ("bmsc", "procedure", "result"), registry=registry
        )
        self._request_duration = prometheus.Histogram(
            "mbms_request_duration_seconds", "Time to a GAR's end.", ("bmsc", "procedure"), registry=registry
        )
        self._time_to_ready = prometheus.Histogram(
            "mbms_time_to_ready_seconds",
            "Time from needing a flow to having it on air.",
            ("bmsc", "cause"),
            buckets=_TIME_TO_READY_BUCKETS,
            registry=registry,
        )

    def request_ended(self, bmsc: str, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None:
        """Count a GAR that has ended, and record how long it took."""
        self._requests.labels(bmsc, action.procedure, _result_label(outcome)).inc()
        self._request_duration.labels(bmsc, action.procedure).observe(seconds)

    def bearer_ready(self, bmsc: str, seconds: float, *, restored: bool) -> None:
        """Record how long a bearer took to get on air, at first or after a loss."""
        self._time_to_ready.labels(bmsc, "restoration" if restored else "activation").observe(seconds)

    def exposition(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics that are read from the supervisors and runners. The registry calls this for each scrape."""
        gauges = {
            name: GaugeMetricFamily(f"mbms_{name}", text, labels=("bmsc", *labels))
            for name, (text, *labels) in _GAUGES.items()
        }
        counters = {
            name: CounterMetricFamily(f"mbms_{name}", text, labels=("bmsc",)) for name, text in _COUNTERS.items()
        }
        for bmsc, supervisor in self._supervisors().items():
            gauges["leader"].add_metric([bmsc], supervisor.elector.is_held)
            if runner := supervisor.runner:
                counters["bmsc_restarts"].add_metric([bmsc], runner.view.restarts)
                counters["slow_answers"].add_metric([bmsc], runner.link.slow_answers.count)
                counters["notifications_refused"].add_metric([bmsc], runner.link.rejected_notifications.count)
                for name, labels, value in _runner_samples(runner):
                    gauges[name].add_metric([bmsc, *labels], value)
            elif supervisor.elector.is_held:  # The runner cannot start, and no other replica will try.
                gauges["link_up"].add_metric([bmsc], 0)
        yield from gauges.values()
        yield from counters.values()


def _result_label(outcome: Outcome) -> str:
    """Return the value of the label `result` for a GAR that ended with this outcome."""
    if isinstance(outcome, GcsActionAnswer):
        results = [result for _, result in outcome.released]
        if outcome.allocation:
            results.append(outcome.allocation.result)
        tmgis_succeeded = not any(result and result & _FAILURE_BITS for result in results)
        all_succeeded = tmgis_succeeded and all(response.succeeded for response in outcome.bearers)
        return "done" if all_succeeded else "some_refused"
    if isinstance(outcome, RefusedOutcome):
        return "busy" if outcome.deferred else "refused"
    return "unknown"


def _runner_samples(runner: BmscRunner) -> Iterator[_Sample]:
    now, wall = clock.moment()
    yield from _link_samples(runner)
    yield from _bearer_samples(runner, wall)
    yield from _pool_samples(runner)
    yield from _tmgi_samples(runner, now)
    yield "journal_entries", (), len(runner.components.journal.entries)


def _link_samples(runner: BmscRunner) -> Iterator[_Sample]:
    link = runner.link
    yield "link_up", (), link.reaches_bmsc
    # Peers with the same address would have the same labels, so they give only one sample.
    is_open_by_address = {str(peer.endpoint.address): peer.is_open for peer in link.peer_table}
    for address, is_open in is_open_by_address.items():
        yield "peer_up", (address,), is_open
    if link.load_percent is not None:
        yield "bmsc_load_ratio", (), link.load_percent / 100


def _bearer_samples(runner: BmscRunner, wall: float) -> Iterator[_Sample]:
    bearers = runner.index.bearers.values()
    by_phase = Counter(phase(bearer, wall) for bearer in bearers)
    for bearer_phase in BearerPhase:
        yield "bearers", (bearer_phase.value,), by_phase[bearer_phase]
    by_is_stalled = Counter(bearer.problem.final for bearer in bearers if bearer.problem)
    yield "bearers_not_ready", ("false",), by_is_stalled[False]
    yield "bearers_not_ready", ("true",), by_is_stalled[True]


def _pool_samples(runner: BmscRunner) -> Iterator[_Sample]:
    for key, pool in runner.index.pools.items():
        yield "pool_tmgis", (*key, "in_use"), len(pool.grants) - len(pool.free)
        yield "pool_tmgis", (*key, "available"), len(pool.free)
        yield "pool_waiting_bearers", key, len(pool.waiting)


def _tmgi_samples(runner: BmscRunner, now: float) -> Iterator[_Sample]:
    tmgis = runner.components.tmgi_tracker.all.values()
    held = [lifecycle for lifecycle in tmgis if lifecycle.is_ours and lifecycle.earliest_expiry < math.inf]
    if held:
        yield "tmgi_earliest_expiry_seconds", (), min(lifecycle.earliest_expiry for lifecycle in held) - now
    yield "tmgis_overdue", (), sum(lifecycle.earliest_expiry - now < lifecycle.lifetime / 3 for lifecycle in held)
