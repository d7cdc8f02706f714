"""Prometheus metrics. Labels name a Bmsc, a peer or a pool, and never a single bearer."""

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
_COUNTERS = {
    "bmsc_restarts": "Restarts of the BM-SC.",
    "slow_answers": "Answers that came late or never, or so slowly that GARs were made smaller.",
    "notifications_refused": "Notifications that were malformed, or from another host.",
}


class OperatorMetrics(Collector):
    def __init__(
        self, tenures: Callable[[], Mapping[str, BmscSupervisor]], is_ready: Callable[[], bool] = lambda: False
    ) -> None:
        self._tenures = tenures
        self._registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        prometheus.Info("mbms_operator", "The running operator.", registry=registry).info({"version": __version__})
        ready = prometheus.Gauge("mbms_operator_ready", "Whether this replica passes /readyz.", registry=registry)
        ready.set_function(is_ready)
        registry.register(self)
        self._requests = prometheus.Counter(
            "mbms_requests", "GARs by how they ended.", ("bmsc", "procedure", "result"), registry=registry
        )
        self._latency = prometheus.Histogram(
            "mbms_request_duration_seconds", "Time to a GAR's end.", ("bmsc", "procedure"), registry=registry
        )
        self._readiness = prometheus.Histogram(
            "mbms_time_to_ready_seconds",
            "Time from needing a flow to having it on air.",
            ("bmsc", "cause"),
            buckets=(0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300),
            registry=registry,
        )

    def request_ended(self, bmsc: str, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None:
        self._requests.labels(bmsc, action.procedure, _result(outcome)).inc()
        self._latency.labels(bmsc, action.procedure).observe(seconds)

    def bearer_ready(self, bmsc: str, seconds: float, *, restored: bool) -> None:
        self._readiness.labels(bmsc, "restoration" if restored else "activation").observe(seconds)

    def exposition(self) -> bytes:
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        gauges = {
            name: GaugeMetricFamily(f"mbms_{name}", text, labels=("bmsc", *labels))
            for name, (text, *labels) in _GAUGES.items()
        }
        counters = [CounterMetricFamily(f"mbms_{name}", text, labels=("bmsc",)) for name, text in _COUNTERS.items()]
        for bmsc, tenure in self._tenures().items():
            gauges["leader"].add_metric([bmsc], tenure.elector.is_held)
            if tenure.runner:
                link = tenure.runner.link
                counts = tenure.runner.view.restarts, link.slowness.count, link.refusals.count
                for counter, count in zip(counters, counts, strict=True):
                    counter.add_metric([bmsc], count)
                for name, labels, value in _samples(tenure.runner):
                    gauges[name].add_metric([bmsc, *labels], value)
            elif tenure.elector.is_held:  # Its runner cannot start, and no other replica will try.
                gauges["link_up"].add_metric([bmsc], 0)
        yield from (*gauges.values(), *counters)


def _result(outcome: Outcome) -> str:
    if not isinstance(outcome, GcsActionAnswer):
        return "unknown" if not isinstance(outcome, RefusedOutcome) else "busy" if outcome.deferred else "refused"
    results = [result for _, result in outcome.released] + [outcome.allocation and outcome.allocation.result]
    failed = any(result and result & ~1 for result in results) or not all(it.succeeded for it in outcome.bearers)
    return "some_refused" if failed else "done"


def _samples(runner: BmscRunner) -> Iterator[tuple[str, tuple[str, ...], float]]:
    link, index, (now, wall) = runner.link, runner.index, clock.moment()
    yield "link_up", (), link.reaches_bmsc
    for address, is_open in {str(route.endpoint.address): route.is_open for route in link.routes}.items():
        yield "peer_up", (address,), is_open
    if link.load_percent is not None:
        yield "bmsc_load_ratio", (), link.load_percent / 100
    phases = Counter(phase(bearer, wall) for bearer in index.bearers.values())
    yield from (("bearers", (name.value,), phases[name]) for name in BearerPhase)
    stalled = Counter(bearer.problem.final for bearer in index.bearers.values() if bearer.problem)
    yield from (("bearers_not_ready", (str(final).lower(),), stalled[final]) for final in (False, True))
    for key, pool in index.pools.items():
        yield "pool_tmgis", (*key, "in_use"), len(pool.grants) - len(pool.free)
        yield "pool_tmgis", (*key, "available"), len(pool.free)
        yield "pool_waiting_bearers", key, len(pool.waiting)
    held = [it for it in runner.components.tmgi_tracker.all.values() if it.is_ours and it.earliest_expiry < math.inf]
    if held:
        yield "tmgi_earliest_expiry_seconds", (), min(lifecycle.earliest_expiry for lifecycle in held) - now
    yield "tmgis_overdue", (), sum(lifecycle.earliest_expiry - now < lifecycle.lifetime / 3 for lifecycle in held)
    yield "journal_entries", (), len(runner.components.journal.entries)
