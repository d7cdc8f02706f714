"""Provide the operator's Prometheus metrics, which `run_operator` serves on /metrics.

The runners report requests and activations as those end. All other values are read from the runners at each scrape.
Only a bearer that is off air has a series of its own, so the number of series does not grow with healthy bearers.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mbms_operator import __version__
from mbms_operator.api.resource import Resource
from mbms_operator.manager.off_air_series import off_air_exposition
from mbms_operator.manager.runner_samples import COUNTERS, GAUGES, runner_counters, runner_gauges, standby_reason
from mbms_operator.manager.supervisor import BmscSupervisor
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome

_TIME_TO_READY_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_FAILURE_BITS = ~1
"""In the result of an allocation or a deallocation, bit 0 means success and each other bit names a failure."""


class OperatorMetrics(Collector):
    """Record what the runners report, as their `MetricsRecorder`, and collect the state of each Bmsc for a scrape."""

    def __init__(
        self,
        supervisors: Callable[[], Mapping[str, BmscSupervisor]],
        is_ready: Callable[[], bool] = lambda: False,
        unassigned_bearers: Callable[[], Iterable[Resource]] = tuple,
    ) -> None:
        """`unassigned_bearers` returns the bearers whose Bmsc or pool does not exist, and which so have no runner."""
        self._unassigned_bearers = unassigned_bearers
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
        runners = {name: supervisor.runner for name, supervisor in self._supervisors().items() if supervisor.runner}
        return prometheus.generate_latest(self._registry) + off_air_exposition(runners, self._unassigned_bearers())

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics that are read from the supervisors and runners. The registry calls this for each scrape."""
        gauges = {
            name: GaugeMetricFamily(f"mbms_{name}", text, labels=("bmsc", *labels))
            for name, (text, *labels) in GAUGES.items()
        }
        counters = {
            name: CounterMetricFamily(f"mbms_{name}", text, labels=("bmsc", *labels))
            for name, (text, *labels) in COUNTERS.items()
        }
        for bmsc, supervisor in self._supervisors().items():
            gauges["leader"].add_metric([bmsc], supervisor.elector.is_held)
            if runner := supervisor.runner:
                for name, labels, value in runner_counters(runner):
                    counters[name].add_metric([bmsc, *labels], value)
                for name, labels, value in runner_gauges(runner):
                    gauges[name].add_metric([bmsc, *labels], value)
            elif supervisor.elector.is_held and (role := supervisor.role).is_standby:
                gauges["standby"].add_metric([bmsc, standby_reason(role)], 1)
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
