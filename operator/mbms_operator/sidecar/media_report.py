"""This module reports the sidecar's sent and dropped packets, as metrics and in the log.

`Sidecar` runs the reporter beside its forwarder. The reporter reads the counters only at a scrape and on a timer, so it
adds no work for each packet.
"""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Iterator

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mbms_operator.mb2.userplane.forwarder import StreamForwarder
from mbms_operator.mb2.userplane.sender import DropReason
from mbms_operator.support.address import Address
from mbms_operator.support.http import Faults, monitoring, serve

log = logging.getLogger(__name__)

_CHECK_INTERVAL = 1.0
"""The reporter looks for new drops after this many seconds."""
_PAUSE_AFTER_WARNING = 10.0
"""The reporter waits this many seconds after a warning, so that lasting drops do not flood the log."""


class MediaReporter(Collector):
    """Expose the counters of a forwarder to Prometheus, and warn of new drops."""

    def __init__(self, forwarder: StreamForwarder) -> None:
        self._forwarder = forwarder
        self._logged_drops: Counter[DropReason] = Counter()
        self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def exposition(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        forwarder = self._forwarder
        yield GaugeMetricFamily("mbms_send_ready", "Whether a datagram would be sent now.", not forwarder.obstacle)
        yield CounterMetricFamily("mbms_send_packets", "Packets sent to the BM-SC.", forwarder.sent)
        dropped = CounterMetricFamily("mbms_send_dropped", "Datagrams that were not sent.", labels=("cause",))
        drops = forwarder.drops
        for cause in DropReason:
            dropped.add_metric([cause.value], drops[cause])
        yield dropped
        unbound = len(forwarder.unbound)
        yield GaugeMetricFamily("mbms_send_ports_unbound", "Ports of streams that cannot be listened on.", unbound)

    async def run(self, http: Address | None, unhealthy: Faults, unready: Faults) -> None:
        """Log drops until this is cancelled, and then the totals. Serve health checks and metrics at any `http`."""
        async with contextlib.AsyncExitStack() as stack:
            if http:
                address = await stack.enter_async_context(serve(monitoring(unhealthy, unready, self.exposition), http))
                log.info("Serving /healthz, /readyz and /metrics on %s", address)
            try:
                while True:
                    has_warned = self._log_new_drops()
                    await asyncio.sleep(_PAUSE_AFTER_WARNING if has_warned else _CHECK_INTERVAL)
            finally:
                self._log_new_drops()
                log.info("Sent %d packets, and dropped %d", self._forwarder.sent, self._forwarder.drops.total())

    def _log_new_drops(self) -> bool:
        """Warn of the drops since the last call, and return whether there were any."""
        drops = self._forwarder.drops.copy()
        new_drops = drops - self._logged_drops
        self._logged_drops = drops
        if new_drops:
            log.warning("Dropped datagrams: %s", ", ".join(f"{count} {cause}" for cause, count in new_drops.items()))
        return bool(new_drops)
