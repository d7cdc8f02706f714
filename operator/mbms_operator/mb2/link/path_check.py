"""Path checks, which find out whether the BM-SC can be reached through each peer (TS 29.468 5.6.3).

An open connection does not tell. An agent may have lost the BM-SC, and a peer that keeps to RFC 3539's REOPEN discards
our requests for a minute while it answers our watchdogs. So a harmless GAR is sent through the peer: a heartbeat, or
the renewal of one TMGI if the BM-SC lacks the Heartbeat feature.

`Link` sends the checks and reports what became of them. This module decides when a check is due and what it proves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakSet

from mbms_operator.mb2.link.peer_entry import PeerEntry, PeerEntryOwner
from mbms_operator.mb2.link.peer_table import PeerTable
from mbms_operator.mb2.results import Problem
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import DeadlineTimers

MISSES_UNTIL_DOWN = 2
"""A path is down after this many failed checks in a row, because 5.6.3 has a heartbeat repeated first."""
_MISSES_FOR_A_REFUSAL = 3
"""A check that the BM-SC has answered with a refusal is repeated after the same pause as this many misses cause."""
_LONGEST_PAUSE = 8
"""The pause between two checks grows to this multiple of `timers.reconnect`, and never beyond `timers.heartbeat`."""


@dataclass(slots=True, eq=False)
class PathCheck:
    """One harmless request that tests the path through the peer `route`."""

    route: PeerEntry
    sent_at: float


class PathChecker:
    """Schedule path checks, one at a time for each peer, and record their results in the peer's entry.

    `send` transmits a check, and `paused_until` returns the time before which none may leave. `on_gap` is called when
    notifications may have been lost, because the BM-SC may have sent them over a path that did not work.
    """

    def __init__(
        self,
        link: PeerEntryOwner,
        routes: PeerTable,
        timers: DeadlineTimers,
        send: Callable[[PathCheck], None],
        paused_until: Callable[[], float],
        on_gap: Callable[[], None],
    ) -> None:
        self._link = link
        self._peers = routes
        self._timers = timers
        """The timer for a peer's next check has the peer's entry as its key."""
        self._send = send
        self._paused_until = paused_until
        self._on_gap = on_gap
        self._awaited: dict[PeerEntry, PathCheck] = {}
        """These checks have been sent, and have neither ended nor counted as a miss."""
        self._overdue: dict[PathCheck, None] = {}
        """These checks have counted as a miss, but may still get a late answer."""
        self._interrupted: WeakSet[PeerEntry] = WeakSet()
        """These peers had a working path that was reset, and the BM-SC has not answered through them since."""

    def start_over(self, route: PeerEntry, *, trusted: bool) -> None:
        """Forget the peer's checks, because its connection has opened or closed, or another BM-SC has taken over.

        A `trusted` peer gets requests without a check.
        """
        if route.passes:
            self._interrupted.add(route)
        route.note_path_checks(passes=trusted, misses=0)
        self._awaited.pop(route, None)
        self._overdue = {check: None for check in self._overdue if check.route is not route}
        self._timers.cancel(route)

    def schedule_check(self, route: PeerEntry, seconds: float = 0.0) -> None:
        """Schedule a path check through this peer within `seconds`.

        Do nothing if the connection is closed, if a check still awaits its answer, or if the peer is backing off after
        a missed check.
        """
        is_backing_off = route.misses and route in self._timers
        if route.is_open and route not in self._awaited and not is_backing_off:
            self._timers.set_if_sooner(route, clock.now() + seconds, partial(self._send_check, route))

    def heard(self, route: PeerEntry, sent_at: float) -> None:
        """Record that the BM-SC has answered a request that left through this peer at `sent_at`."""
        # A check that is older than the answered request, and still has no answer, was probably lost.
        overtaken = [check for check in self._overdue if check.route is route and check.sent_at < sent_at]
        for check in overtaken:
            del self._overdue[check]
        was_down = route.misses and not route.passes
        # The BM-SC may have gone on sending its notifications over this path while the path did not work.
        if overtaken or was_down or route in self._interrupted:
            self._on_gap()
        self._interrupted.discard(route)
        route.note_path_checks(passes=True, misses=0)

    def missed(self, trial: PathCheck, problem: Problem, *, may_yet_pass: bool = False) -> bool:
        """Record that a check has failed, and return whether that counts as a new miss.

        With `may_yet_pass` the check is only overdue. It may then be reported again when it fails for good, but each
        check counts once.
        """
        entry = trial.route
        is_new_miss = self._awaited.get(entry) is trial
        is_lost = not may_yet_pass and (is_new_miss or trial in self._overdue)
        misses = entry.misses + 1 if is_new_miss else entry.misses
        if entry.passes and (is_lost or misses >= MISSES_UNTIL_DOWN):
            self._on_gap()
        if not is_new_miss:
            return False
        self._count_miss(entry, problem)
        self.ended(trial, again=True)
        if may_yet_pass:
            self._overdue[trial] = None
        return True

    def ended(self, trial: PathCheck, *, again: bool) -> None:
        """Stop waiting for a check. With `again`, schedule the peer's next check after a back-off."""
        entry = trial.route
        self._overdue.pop(trial, None)
        if self._awaited.get(entry) is not trial:
            return
        del self._awaited[entry]
        timers = self._link.settings.timers
        longest_pause = min(timers.heartbeat, _LONGEST_PAUSE * timers.reconnect)
        pause = backoff(entry.misses or _MISSES_FOR_A_REFUSAL, timers.reconnect / 2, longest_pause)
        if again:
            self._timers.set(entry, trial.sent_at + pause, partial(self._send_check, entry))

    def _count_miss(self, entry: PeerEntry, problem: Problem) -> None:
        if entry.passes:  # All peers lead to the same BM-SC, so the other paths may have failed too.
            for other in self._peers:
                if other is not entry:
                    self.schedule_check(other)
        misses = entry.misses + 1
        entry.note_path_checks(passes=entry.passes and misses < MISSES_UNTIL_DOWN, misses=misses)
        if not entry.passes:
            entry.note_path_problem(problem)

    def _send_check(self, entry: PeerEntry) -> None:
        """Send the check that is due, or put it off until the link's pause has ended."""
        paused_until = self._paused_until()
        if clock.now() < paused_until:
            self._timers.set(entry, paused_until, partial(self._send_check, entry))
        elif entry.is_open and entry not in self._awaited and entry in self._peers:
            check = PathCheck(entry, clock.now())
            self._awaited[entry] = check
            self._send(check)
