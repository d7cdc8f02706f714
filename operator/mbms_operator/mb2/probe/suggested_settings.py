"""The Bmsc settings that follow from an exercise."""

import math
from collections.abc import Iterator

from mbms_operator.mb2.probe.lifecycle_check import LifecycleFindings
from mbms_operator.mb2.settings import LinkSettings

_MARGIN = 3
"""One quiet moment was measured, and a BM-SC is slower when all its clients restore at once."""


def advise(findings: LifecycleFindings, settings: LinkSettings) -> Iterator[str]:
    """Lines of YAML. The manifest's own values stand where they are the more careful."""
    timers, seconds, slowest = settings.timers, findings.seconds, max(findings.seconds.values())
    request = math.ceil(max(timers.request, _MARGIN * slowest))
    quarantine = math.ceil(max(timers.quarantine, 2 * _MARGIN * slowest))
    start = max(seconds["start"] - min(seconds.values()), 1e-3)
    per_request = max(1, min(settings.bearers_per_request, int(request / 2 / start)))
    yield "spec:"
    if not settings.destination_host:
        yield f"  # {findings.host} answered. Without destination.host, another BM-SC of the realm may take over."
    yield "  timers:"
    yield f"    request: {request}s  # The slowest answer took {slowest:.3f} s."
    yield f"    quarantine: {quarantine}s  # More, if its agents may queue a request for longer."
    if lifetime := findings.lifetime:
        yield f"    # TMGIs live for {lifetime} s, so they are sure to outlast a gap of {lifetime // 2} s."
    yield "  limits:"
    yield f"    bearersPerRequest: {per_request}  # A START took {seconds['start']:.3f} s."
    yield "  audit:"
    if findings.refuses_audits:
        yield "    flows: false  # It refuses them, so a bearer that ends during a gap goes unnoticed."
    else:
        pace = max(1, min(200, int(0.5 / max(seconds["audit"] - min(seconds.values()), 1e-3))))
        yield "    flows: true"
        yield f"    flowsPerSecond: {pace}  # An audit took {seconds['audit']:.3f} s."
