"""Sharing the BM-SC's peers between a replica that has lost its Lease and a successor.

A replica that cannot reach the API server goes on renewing, because all replicas may be cut off. But it may be the
only one, and a peer takes one connection from each Origin-Host (RFC 6733 5.6). So it leaves the peers free now and
then, and learns of a successor from being turned away when it comes back. The successor, for its part, dials each
second until it gets in.
"""

import logging
import math
from collections.abc import Callable

from mbms_operator.diameter.errors import ResultCode
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import DuplicateConnectionSign
from mbms_operator.reconcile.components import RunnerComponents

log = logging.getLogger(__name__)

_FIRST_STAY, _LONGEST_STAY = 5.0, 20.0
"""How long the connection is kept between two absences. A successor must get in within 30 s of taking the Lease."""
_ABSENCE, _SHORTEST_ABSENCE = 3.0, 1.25
"""A successor dials each second, so a shorter absence would be of no use to it."""
_REBUFFS_FOR_A_SUCCESSOR = 3
_LONG_ABSENCE = {DuplicateConnectionSign.REFUSED: 60.0, DuplicateConnectionSign.DROPPED: 240.0}
"""It doubles each time. Where the newer connection wins, each return costs the successor its connection."""
_EAGER_FOR = 60.0


class ConnectionHandover:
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
        self._rebuffs_counted = 0

    def update(self, now: float, *, holds_lease: bool) -> None:
        for route in self._link.routes:
            is_duplicate = route.refusal is not None and route.refusal[0] == ResultCode.ELECTION_LOST
            route.dial_eagerly(holds_lease and (is_duplicate or now < self._eager_until))
        if holds_lease:
            self._come_back()
            self._stay, self._leave_at, self._long_absences = _FIRST_STAY, None, 0
        elif self._back_at is not None:
            if now >= self._back_at:
                self._come_back()
        elif rebuff := self._sign_of_successor():
            seconds = _LONG_ABSENCE[rebuff] * 2.0 ** min(self._long_absences, 16)
            self._long_absences += 1
            self._stay = _FIRST_STAY
            log.warning(
                "Another replica seems to serve Bmsc %s: staying away for %gs", self._components.context.name, seconds
            )
            self._leave(now + seconds)
        elif self._leave_at is None:
            self._leave_at = now + self._stay
            self._components.deadlines.set("handover", self._leave_at, self._components.wake)
        elif now >= self._leave_at and (seconds := self._safe_absence(now)):
            log.info(
                "Without the Lease of Bmsc %s, leaving its peers free for %.1fs", self._components.context.name, seconds
            )
            self._stay = min(2 * self._stay, _LONGEST_STAY)
            self._leave(now + seconds)

    def _sign_of_successor(self) -> DuplicateConnectionSign | None:
        route = max(self._link.routes, key=lambda it: it.rebuffs, default=None)
        rebuffs = route.rebuffs if route else 0
        is_new = rebuffs > self._rebuffs_counted
        self._rebuffs_counted = rebuffs
        # One peer may refuse everybody. While another serves us and has never done so, there is no successor.
        is_served = any(it.is_usable and not it.rebuffs for it in self._link.routes)
        return route.rebuff if route and is_new and rebuffs >= _REBUFFS_FOR_A_SUCCESSOR and not is_served else None

    def _safe_absence(self, now: float) -> float:
        """Return how long we can be away without risk to a TMGI or a request, or 0. Each answer has this asked anew."""
        components = self._components
        if not self._link.reaches_bmsc or not self._is_idle():
            return 0.0
        lapses_at = min(
            (lifecycle.lapses_at for lifecycle in components.tmgi_tracker.all.values() if lifecycle.is_ours),
            default=math.inf,
        )
        seconds = min(_ABSENCE, 0.33 * (lapses_at - now), 0.33 * components.context.timers.path_failure)
        return seconds if seconds >= _SHORTEST_ABSENCE else 0.0

    def _leave(self, until: float) -> None:
        self._back_at, self._leave_at = until, None
        self._components.deadlines.set("handover", until, self._components.wake)
        for route in self._link.routes:
            route.leave()

    def _come_back(self) -> None:
        if self._back_at is not None:
            self._back_at = None
            for route in self._link.routes:
                route.come_back()
