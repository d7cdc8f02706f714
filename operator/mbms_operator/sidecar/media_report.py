"""What `send` tells about its media, in its log and as metrics."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Iterator

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mbms_operator.mb2.userplane.forwarder import StreamForwarder
from mbms_operator.mb2.userplane.sender import DropReason, MediaSender
from mbms_operator.support.address import Address
from mbms_operator.support.http import Faults, monitoring, serve

log = logging.getLogger(__name__)

_LOOK_EVERY, _LOG_EVERY = 1.0, 10.0


class MediaReporter(Collector):
    def __init__(self, sender: MediaSender | StreamForwarder) -> None:
        self._sender = sender
        self._logged: Counter[DropReason] = Counter()
        self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def exposition(self) -> bytes:
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        sender = self._sender
        yield GaugeMetricFamily("mbms_send_ready", "Whether a datagram would be sent now.", not sender.obstacle)
        yield CounterMetricFamily("mbms_send_packets", "Packets sent to the BM-SC.", sender.sent)
        dropped = CounterMetricFamily("mbms_send_dropped", "Datagrams that were not sent.", labels=("cause",))
        drops = sender.drops
        for cause in DropReason:
            dropped.add_metric([cause.value], drops[cause])
        yield dropped
        taken = len(sender.unbound) if isinstance(sender, StreamForwarder) else 0
        yield GaugeMetricFamily("mbms_send_ports_unbound", "Ports of streams that cannot be listened on.", taken)

    async def run(self, http: Address | None, unhealthy: Faults, unready: Faults) -> None:
        async with contextlib.AsyncExitStack() as stack:
            if http:
                address = await stack.enter_async_context(serve(monitoring(unhealthy, unready, self.exposition), http))
                log.info("Serving /healthz, /readyz and /metrics on %s", address)
            try:
                while True:
                    await asyncio.sleep(_LOG_EVERY if self._log_drops() else _LOOK_EVERY)
            finally:
                self._log_drops()
                log.info("Sent %d packets, and dropped %d", self._sender.sent, self._sender.drops.total())

    def _log_drops(self) -> bool:
        drops = self._sender.drops.copy()
        news, self._logged = drops - self._logged, drops
        if news:
            log.warning("Dropped datagrams: %s", ", ".join(f"{count} {cause}" for cause, count in news.items()))
        return bool(news)
