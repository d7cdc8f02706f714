"""Read the gauges and counters of one Bmsc from its runner. `OperatorMetrics` calls this at each scrape."""

import math
from collections import Counter
from collections.abc import Iterator

from mbms_operator.api.bearer import BearerPhase
from mbms_operator.api.role import StandbyCause
from mbms_operator.diameter.tls import validity_of
from mbms_operator.diameter.validity import first_renewal_due, first_to_expire
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.runner import BmscRunner
from mbms_operator.reconcile.store.bearer_status import phase
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.support import clock

GAUGES = {
    "leader": ("Whether this replica holds the Bmsc's Lease.",),
    "standby": ("Present while the Bmsc is a standby, with the reason Standby, OutOfTouch or Moving.", "reason"),
    "link_up": ("Whether the BM-SC is reachable.",),
    "peer_up": ("Whether a peer is connected.", "peer"),
    "peer_usable": ("Whether a peer is connected, and nothing keeps requests from going through it.", "peer"),
    "bmsc_problem": ("A condition of the Bmsc that is false.", "condition", "reason"),
    "bmsc_last_restart_timestamp_seconds": ("When a restart of the BM-SC was last seen, by any replica.",),
    "certificate_expiry_timestamp_seconds": ("When the first certificate of a kind expires.", "certificate"),
    "certificate_renewal_due_timestamp_seconds": (
        "When the first certificate of a kind needs a person.",
        "certificate",
    ),
    "peer_certificate_expiry_timestamp_seconds": ("When the certificate that a peer last showed expires.", "peer"),
    "refused_writes": ("Objects whose status or finalizer the API server refuses.",),
    "bmsc_load_ratio": ("The load that the BM-SC reports, from 0 to 1.",),
    "bearers": ("Bearers by phase.", "phase"),
    "bearers_not_ready": ("Bearers whose air does not match their spec.", "stalled"),
    "bearers_wanted": ("Bearers that should be on air, whether they are or not.", "bearer_namespace"),
    "pool_tmgis": ("A pool's TMGIs by use.", "pool_namespace", "pool", "state"),
    "pool_waiting_bearers": ("Bearers that wait for a TMGI of a pool.", "pool_namespace", "pool"),
    "tmgi_earliest_expiry_seconds": ("Time until the first TMGI lapses, unless it is renewed.",),
    "tmgis_overdue": ("TMGIs with less than a third of their lifetime left.",),
    "journal_entries": ("Requests whose outcome is not yet stored.",),
}
"""Each gauge has its help text here, followed by its labels other than `bmsc`."""
COUNTERS = {
    "bmsc_restarts": ("Restarts of the BM-SC.",),
    "slow_answers": ("Answers that came late or never, or so slowly that GARs were made smaller.",),
    "notifications_refused": ("Notifications that were malformed, or from another host.",),
    "origin_host_clashes": ("Repeated losses of all TMGIs without a restart of the BM-SC.",),
    "bearer_off_air_seconds": ("Time for which bearers should have been on air and were not.", "bearer_namespace"),
}

Sample = tuple[str, tuple[str, ...], float]
"""A sample consists of a metric's name, the values of its labels other than `bmsc`, and its value."""


def standby_reason(role: RoleState) -> str:
    """Return the label that tells whether a standby has left its bearers without any active site."""
    if role.is_source:
        return Reason.MOVING
    return Reason.OUT_OF_TOUCH if role.cause == StandbyCause.OUT_OF_TOUCH and not role.move else Reason.STANDBY


def runner_counters(runner: BmscRunner) -> Iterator[Sample]:
    components = runner.components
    yield "bmsc_restarts", (), runner.view.restarts
    yield "slow_answers", (), runner.link.slow_answers.count
    yield "notifications_refused", (), runner.link.rejected_notifications.count
    yield "origin_host_clashes", (), components.restoration.identity_clashes
    off_air_seconds = components.off_air.seconds_by_namespace(runner.index.bearers.values(), clock.now())
    for namespace, seconds in off_air_seconds.items():
        yield "bearer_off_air_seconds", (namespace,), round(seconds, 3)


def runner_gauges(runner: BmscRunner) -> Iterator[Sample]:
    now, wall = clock.moment()
    yield from _link_samples(runner)
    yield from _condition_samples(runner)
    yield from _certificate_samples(runner)
    yield from _bearer_samples(runner, wall)
    yield from _pool_samples(runner)
    yield from _tmgi_samples(runner, now)
    yield "journal_entries", (), len(runner.components.journal.entries)
    yield "refused_writes", (), runner.refused_writes


def _link_samples(runner: BmscRunner) -> Iterator[Sample]:
    link = runner.link
    yield "link_up", (), link.reaches_bmsc
    # Peers with the same address would have the same labels, so they give only one sample.
    for address, peer in {str(peer.endpoint.address): peer for peer in link.peer_table}.items():
        yield "peer_up", (address,), peer.is_open
        yield "peer_usable", (address,), peer.is_open and not peer.problem
        if peer.certificates:
            yield "peer_certificate_expiry_timestamp_seconds", (address,), first_to_expire(peer.certificates).not_after
    if (restarted_at := clock.parse_rfc3339(runner.view.last_restart_time)) is not None:
        yield "bmsc_last_restart_timestamp_seconds", (), restarted_at
    if link.load_percent is not None:
        yield "bmsc_load_ratio", (), link.load_percent / 100


def _condition_samples(runner: BmscRunner) -> Iterator[Sample]:
    view = runner.view
    problems = {
        "Ready": view.problem,
        "CredentialsValid": view.tls_problem,
        "Responsive": runner.link.slow_answers.problem,
        "CrdsCurrent": view.crd_problem,
    }
    for condition, problem in problems.items():
        if problem:
            yield "bmsc_problem", (condition, problem.reason), 1


def _certificate_samples(runner: BmscRunner) -> Iterator[Sample]:
    by_role = validity_of(runner.link.tls).by_role()
    if of_peers := tuple(validity for peer in runner.link.peer_table for validity in peer.certificates):
        by_role["peer"] = of_peers
    for role, certificates in by_role.items():
        yield "certificate_expiry_timestamp_seconds", (role,), first_to_expire(certificates).not_after
        yield "certificate_renewal_due_timestamp_seconds", (role,), first_renewal_due(certificates)


def _bearer_samples(runner: BmscRunner, wall: float) -> Iterator[Sample]:
    bearers = runner.index.bearers.values()
    by_phase = Counter(phase(bearer, wall) for bearer in bearers)
    for bearer_phase in BearerPhase:
        if bearer_phase is not BearerPhase.STANDBY:
            yield "bearers", (bearer_phase.value,), by_phase[bearer_phase]
    by_is_stalled = Counter(bearer.problem.final for bearer in bearers if bearer.problem)
    yield "bearers_not_ready", ("false",), by_is_stalled[False]
    yield "bearers_not_ready", ("true",), by_is_stalled[True]
    wanted = Counter(bearer.key.namespace for bearer in bearers if bearer.tmgi_on_air or bearer.off_air)
    for namespace, count in wanted.items():
        yield "bearers_wanted", (namespace,), count


def _pool_samples(runner: BmscRunner) -> Iterator[Sample]:
    for key, pool in runner.index.pools.items():
        yield "pool_tmgis", (*key, "in_use"), len(pool.grants) - len(pool.free)
        yield "pool_tmgis", (*key, "available"), len(pool.free)
        yield "pool_waiting_bearers", key, len(pool.waiting)


def _tmgi_samples(runner: BmscRunner, now: float) -> Iterator[Sample]:
    tmgis = runner.components.tmgi_tracker.all.values()
    held = [lifecycle for lifecycle in tmgis if lifecycle.is_ours and lifecycle.earliest_expiry < math.inf]
    if held:
        yield "tmgi_earliest_expiry_seconds", (), min(lifecycle.earliest_expiry for lifecycle in held) - now
    yield "tmgis_overdue", (), sum(lifecycle.earliest_expiry - now < lifecycle.lifetime / 3 for lifecycle in held)
