"""What `send` tells about its media, in its log and as metrics."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mbms_operator.mb2.sender import Drop, Sender

log = logging.getLogger(__name__)

_LOOK_EVERY, _LOG_EVERY = 1.0, 10.0


class Report(Collector):
    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._logged: Counter[Drop] = Counter()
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
        for cause in Drop:
            dropped.add_metric([cause.value], sender.drops[cause])
        yield dropped

    async def keep_logging(self) -> None:
        try:
            while True:
                await asyncio.sleep(_LOG_EVERY if self._log_drops() else _LOOK_EVERY)
        finally:
            self._log_drops()

    def _log_drops(self) -> bool:
        news, self._logged = self._sender.drops - self._logged, self._sender.drops.copy()
        if news:
            log.warning("Dropped datagrams: %s", ", ".join(f"{count} {cause}" for cause, count in news.items()))
        return bool(news)
