"""The Bmsc settings that follow from the findings of a lifecycle check.

`cli.probe` prints them after `probe --exercise`, as YAML with comments that the user can merge into the manifest.
"""

import math
from collections.abc import Iterator

from mbms_operator.mb2.probe.lifecycle_check import LifecycleFindings, LifecycleStep
from mbms_operator.mb2.settings import LinkSettings

_MARGIN = 3
"""Timers allow for this multiple of the measured times. A BM-SC is slower when all its clients restore at once."""
_SHORTEST_WORK_SECONDS = 1e-3
"""A step's work counts as taking at least this long, because it is used as a divisor."""
_AUDIT_SHARE = 0.5
"""Audits may take this share of the BM-SC's time."""
_MOST_AUDITS_PER_SECOND = 200


def advise(findings: LifecycleFindings, settings: LinkSettings) -> Iterator[str]:
    """Yield the lines of YAML. The manifest's own timers and limits stand where they are the more careful.

    The check must have got as far as its audit.
    """
    seconds = findings.seconds
    slowest = max(seconds.values())
    request = math.ceil(max(settings.timers.request, _MARGIN * slowest))
    quarantine = math.ceil(max(settings.timers.quarantine, 2 * _MARGIN * slowest))
    # A full GAR should be answered within half of the request timer, which is also the congestion window's aim.
    timely_starts = int(request / 2 / _work_seconds(findings, LifecycleStep.START))
    per_request = max(1, min(settings.bearers_per_request, timely_starts))
    yield "spec:"
    if not settings.destination_host:
        yield f"  # {findings.host} answered. Without destination.host, another BM-SC of the realm may take over."
    yield "  timers:"
    yield f"    request: {request}s  # The slowest answer took {slowest:.3f} s."
    yield f"    quarantine: {quarantine}s  # More, if its agents may queue a request for longer."
    if lifetime := findings.lifetime:
        yield f"    # TMGIs live for {lifetime} s, so they are sure to outlast a gap of {lifetime // 2} s."
    yield "  limits:"
    yield f"    bearersPerRequest: {per_request}  # A START took {seconds[LifecycleStep.START]:.3f} s."
    yield "  audit:"
    if findings.refuses_audits:
        yield "    flows: false  # It refuses them, so a bearer that ends during a gap goes unnoticed."
    else:
        affordable = int(_AUDIT_SHARE / _work_seconds(findings, LifecycleStep.AUDIT))
        per_second = max(1, min(_MOST_AUDITS_PER_SECOND, affordable))
        yield "    flows: true"
        yield f"    flowsPerSecond: {per_second}  # An audit took {seconds[LifecycleStep.AUDIT]:.3f} s."


def _work_seconds(findings: LifecycleFindings, step: LifecycleStep) -> float:
    """Return how long the BM-SC worked on a step. The quickest of all answers counts as the network's round trip."""
    round_trip = min(findings.seconds.values())
    return max(findings.seconds[step] - round_trip, _SHORTEST_WORK_SECONDS)
