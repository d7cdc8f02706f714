"""This module reports the sidecar's sent and dropped packets and the dates of its certificates.

`Sidecar` runs the reporter beside its forwarder. The reporter reads the counters only at a scrape and on a timer, so it
adds no work for each packet.
"""

import asyncio
import contextlib
import logging
import socket
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from mbms_operator.diameter.validity import CredentialValidity, first_renewal_due, first_to_expire
from mbms_operator.mb2.userplane.buffers import kernel_limit
from mbms_operator.mb2.userplane.forwarder import StreamForwarder
from mbms_operator.mb2.userplane.limits import Limit
from mbms_operator.mb2.userplane.sender import DropReason
from mbms_operator.sidecar.followed import FollowedObject
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.http import Faults, monitoring, serve

log = logging.getLogger(__name__)

_CHECK_INTERVAL = 1.0
"""The reporter looks for new drops after this many seconds."""
_PAUSE_AFTER_WARNING = 10.0
"""The reporter waits this many seconds after a warning, so that lasting drops do not flood the log."""
_BUFFERS = {DropReason.OVERRUN: socket.SO_RCVBUF, DropReason.SEND_FAILED: socket.SO_SNDBUF}
"""A buffer that is too small leads to drops with these causes."""


class MediaReporter(Collector):
    """Expose the counters of a forwarder to Prometheus, and warn of new drops and of certificates out of date."""

    def __init__(
        self, forwarder: StreamForwarder, followed: Sequence[FollowedObject], validity: Callable[[], CredentialValidity]
    ) -> None:
        """`validity` returns the dates of the certificates that are in use."""
        self._followed = followed
        self._validity = validity
        self._log_extra = followed[0].log_extra
        self._kernel_limits = {cause: kernel_limit(option) for cause, option in _BUFFERS.items()}
        self._logged_date_fault: str | None = None
        self._forwarder = forwarder
        self._logged_drops: Counter[DropReason] = Counter()
        self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self._registry)
        self._registry.register(self)

    @property
    def is_standby(self) -> bool:
        return all(each.is_standby for each in self._followed)

    def exposition(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        forwarder = self._forwarder
        yield GaugeMetricFamily("mbms_send_ready", "Whether a datagram would be sent now.", not forwarder.obstacle)
        yield GaugeMetricFamily("mbms_send_standby", "Whether the Bmsc is a standby in this cluster.", self.is_standby)
        yield CounterMetricFamily("mbms_send_packets", "Packets sent to the BM-SC.", forwarder.sent)
        dropped = CounterMetricFamily("mbms_send_dropped", "Datagrams that were not sent.", labels=("cause",))
        drops = forwarder.drops
        for cause in DropReason:
            dropped.add_metric([cause.value], drops[cause])
        yield dropped
        unbound = len(forwarder.unbound)
        yield GaugeMetricFamily("mbms_send_ports_unbound", "Ports of streams that cannot be listened on.", unbound)
        over_limit = CounterMetricFamily(
            "mbms_send_over_limit", "Packets that were sent over a limit.", labels=("limit",)
        )
        for limit in Limit:
            over_limit.add_metric([limit.value], forwarder.limits.counts[limit])
        yield over_limit
        is_following = all(each.is_watched for each in self._followed)
        yield GaugeMetricFamily("mbms_send_following", "Whether the watch of each object works.", is_following)
        info = InfoMetricFamily("mbms_send", "A lineup or a bearer that this sidecar follows.")
        for each in self._followed:
            info.add_metric(
                [], {"kind": each.kind.name, "object_namespace": each.key.namespace, "object": each.key.name}
            )
        yield info
        yield from self._certificate_metrics()

    def _certificate_metrics(self) -> Iterator[Metric]:
        expiry = GaugeMetricFamily(
            "mbms_certificate_expiry_timestamp_seconds",
            "When the first certificate of a kind expires.",
            labels=("certificate",),
        )
        renewal_due = GaugeMetricFamily(
            "mbms_certificate_renewal_due_timestamp_seconds",
            "When the first certificate of a kind needs a person.",
            labels=("certificate",),
        )
        for role, certificates in self._validity().by_role().items():
            expiry.add_metric([role], first_to_expire(certificates).not_after)
            renewal_due.add_metric([role], first_renewal_due(certificates))
        yield expiry
        yield renewal_due

    async def run(self, http: Address | None, unhealthy: Faults, unready: Faults) -> None:
        """Log drops until this is cancelled, and then the totals. Serve health checks and metrics at any `http`."""
        async with contextlib.AsyncExitStack() as stack:
            if http:
                address = await stack.enter_async_context(serve(monitoring(unhealthy, unready, self.exposition), http))
                log.info("Serving /healthz, /readyz and /metrics on %s", address)
            if limit := self._kernel_limits[DropReason.OVERRUN]:
                log.info("%s. That is enough for speech, but maybe not for video", limit)
            try:
                while True:
                    self._log_date_fault()
                    has_warned = self._log_new_drops()
                    await asyncio.sleep(_PAUSE_AFTER_WARNING if has_warned else _CHECK_INTERVAL)
            finally:
                self._log_new_drops()
                log.info("Sent %d packets, and dropped %d", self._forwarder.sent, self._forwarder.drops.total())

    def _log_date_fault(self) -> None:
        fault = self._validity().fault(clock.wall())
        if fault and fault != self._logged_date_fault:
            log.warning("No DTLS association can be made, because %s. See --tls-dir", fault, extra=self._log_extra)
        self._logged_date_fault = fault

    def _log_new_drops(self) -> bool:
        """Warn of the drops since the last call, and return whether there were any."""
        drops = self._forwarder.drops.copy()
        new_drops = drops - self._logged_drops
        self._logged_drops = drops
        if self.is_standby:
            del new_drops[DropReason.OFF_AIR]
        if new_drops:
            counts = ", ".join(f"{count} {cause}" for cause, count in new_drops.items())
            limits = filter(None, map(self._kernel_limits.get, new_drops))
            log.warning("Dropped datagrams: %s", ". ".join([counts, *limits]), extra=self._log_extra)
        return bool(new_drops)
