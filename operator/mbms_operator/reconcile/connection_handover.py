"""Sharing the BM-SC's peers between a replica that has lost its Lease and the next leader.

A replica that cannot reach the API server goes on renewing, because all replicas may be cut off. But it may be the only
one, and a peer takes one connection from each Origin-Host (RFC 6733 5.6). So it disconnects now and then, and learns of
a successor from being refused when it comes back. The successor, for its part, dials each second until it gets in. The
runner calls `update` in each step.
"""

import logging
import math
from collections.abc import Callable

from mbms_operator.diameter.errors import ResultCode
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import DuplicateConnectionSign
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.support.logs import about_bmsc

log = logging.getLogger(__name__)

_FIRST_STAY = 5.0
_LONGEST_STAY = 20.0
"""The most seconds between two absences. A successor must get in within 30 s of taking the Lease."""
_ABSENCE = 3.0
_SHORTEST_ABSENCE = 1.25
"""A successor dials each second, so a shorter absence would be of no use to it."""
_SIGNS_FOR_A_SUCCESSOR = 3
"""A successor is assumed when this many connections in a row were refused or dropped."""
_LONG_ABSENCE = {DuplicateConnectionSign.REFUSED: 60.0, DuplicateConnectionSign.DROPPED: 240.0}
"""The seconds to stay away then, which double each time.

Where the newer connection wins, each return costs the successor its connection.
"""
_EAGER_FOR = 60.0
"""The seconds for which a new leader dials each second."""


class ConnectionHandover:
    """Disconnects at intervals while this replica lacks the Lease, and dials eagerly once it has taken it."""

    def __init__(
        self, link: Link, components: RunnerComponents, is_idle: Callable[[], bool], now: float, *, inherits: bool
    ) -> None:
        """`inherits` says whether another replica served this Bmsc before, and so may still be connected."""
        self._link = link
        self._components = components
        self._is_idle = is_idle
        self._eager_until = now + _EAGER_FOR if inherits else -math.inf
        self._stay = _FIRST_STAY
        self._leave_at: float | None = None
        self._back_at: float | None = None
        self._long_absences = 0
        self._signs_counted = 0

    def update(self, now: float, *, holds_lease: bool) -> None:
        for peer in self._link.peer_table:
            is_duplicate = peer.refusal is not None and peer.refusal[0] == ResultCode.ELECTION_LOST
            peer.dial_eagerly(holds_lease and (is_duplicate or now < self._eager_until))
        if holds_lease:
            self._come_back()
            self._stay = _FIRST_STAY
            self._leave_at = None
            self._long_absences = 0
        elif self._back_at is None:
            self._leave_if_due(now)
        elif now >= self._back_at:
            self._come_back()

    def _leave_if_due(self, now: float) -> None:
        name = self._components.context.name
        if sign := self._sign_of_successor():
            seconds = _LONG_ABSENCE[sign] * 2.0 ** min(self._long_absences, 16)
            self._long_absences += 1
            self._stay = _FIRST_STAY
            log.warning(
                "Another replica seems to serve Bmsc %s: staying away for %gs", name, seconds, extra=about_bmsc(name)
            )
            self._leave(now + seconds)
        elif self._leave_at is None:
            self._leave_at = now + self._stay
            self._components.deadlines.set("handover", self._leave_at, self._components.wake)
        elif now >= self._leave_at and (seconds := self._safe_absence(now)):
            log.info(
                "Without the Lease of Bmsc %s, leaving its peers free for %.1fs", name, seconds, extra=about_bmsc(name)
            )
            self._stay = min(2 * self._stay, _LONGEST_STAY)
            self._leave(now + seconds)

    def _sign_of_successor(self) -> DuplicateConnectionSign | None:
        peer = max(self._link.peer_table, key=lambda entry: entry.duplicate_sign_count, default=None)
        signs = peer.duplicate_sign_count if peer else 0
        is_new = signs > self._signs_counted
        self._signs_counted = signs
        # One peer may refuse everybody. While another serves us and has never done so, there is no successor.
        is_served = any(entry.is_usable and not entry.duplicate_sign_count for entry in self._link.peer_table)
        return peer.duplicate_sign if peer and is_new and signs >= _SIGNS_FOR_A_SUCCESSOR and not is_served else None

    def _safe_absence(self, now: float) -> float:
        """Return how long we can be away without risk to a TMGI or a request. With 0, we stay connected for now."""
        if not self._link.reaches_bmsc or not self._is_idle():
            return 0.0
        lifecycles = self._components.tmgi_tracker.all.values()
        first_expiry = min(
            (lifecycle.earliest_expiry for lifecycle in lifecycles if lifecycle.is_ours), default=math.inf
        )
        seconds = min(_ABSENCE, 0.33 * (first_expiry - now), 0.33 * self._components.context.timers.path_failure)
        return seconds if seconds >= _SHORTEST_ABSENCE else 0.0

    def _leave(self, until: float) -> None:
        self._back_at = until
        self._leave_at = None
        self._components.deadlines.set("handover", until, self._components.wake)
        for peer in self._link.peer_table:
            peer.leave()

    def _come_back(self) -> None:
        if self._back_at is not None:
            self._back_at = None
            for peer in self._link.peer_table:
                peer.come_back()
