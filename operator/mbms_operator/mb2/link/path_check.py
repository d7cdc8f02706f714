"""Finding out, by harmless requests, whether the BM-SC can be reached through each peer (5.6.3).

An open connection does not tell. An agent may have lost the BM-SC, and a peer that keeps RFC 3539's REOPEN
discards our requests for a minute while it answers our watchdogs.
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

MISSES_UNTIL_DOWN = 2  # 5.6.3: a heartbeat is repeated before the path counts as down.


@dataclass(slots=True, eq=False)
class PathCheck:
    route: PeerEntry
    sent_at: float


class PathChecker:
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
        self._routes = routes
        self._timers = timers
        self._send = send
        self._paused_until = paused_until
        self._on_gap = on_gap
        self._awaited: dict[PeerEntry, PathCheck] = {}
        self._overdue: dict[PathCheck, None] = {}
        self._interrupted: WeakSet[PeerEntry] = WeakSet()

    def start_over(self, route: PeerEntry, *, trusted: bool) -> None:
        """Its connection has opened or closed."""
        if route.passes:
            self._interrupted.add(route)
        route.note_trials(passes=trusted, misses=0)
        self._awaited.pop(route, None)
        self._overdue = {trial: None for trial in self._overdue if trial.route is not route}
        self._timers.cancel(route)

    def soon(self, route: PeerEntry, seconds: float = 0.0) -> None:
        """Unless one is on its way, or is pausing after a miss."""
        if route.is_open and route not in self._awaited and not (route.misses and route in self._timers):
            self._timers.set_if_sooner(route, clock.now() + seconds, partial(self._try, route))

    def heard(self, route: PeerEntry, sent_at: float) -> None:
        """The BM-SC has answered a request that left through that route at that time."""
        overtaken = [trial for trial in self._overdue if trial.route is route and trial.sent_at < sent_at]
        for trial in overtaken:
            del self._overdue[trial]
        # The BM-SC may have gone on sending its notifications that way.
        if overtaken or (route.misses and not route.passes) or route in self._interrupted:
            self._on_gap()
        self._interrupted.discard(route)
        route.note_trials(passes=True, misses=0)

    def missed(self, trial: PathCheck, problem: Problem, *, may_yet_pass: bool = False) -> bool:
        """Returns whether it counted, as each does once."""
        route, is_news = trial.route, self._awaited.get(trial.route) is trial
        is_lost = not may_yet_pass and (is_news or trial in self._overdue)
        if route.passes and (is_lost or route.misses + is_news >= MISSES_UNTIL_DOWN):
            self._on_gap()
        if not is_news:
            return False
        for other in self._routes if route.passes else ():
            if other is not route:
                self.soon(other)
        route.note_trials(passes=route.passes and route.misses + 1 < MISSES_UNTIL_DOWN, misses=route.misses + 1)
        if not route.passes:
            route.note_impasse(problem)
        self.ended(trial, again=True)
        if may_yet_pass:
            self._overdue[trial] = None
        return True

    def ended(self, trial: PathCheck, *, again: bool) -> None:
        route, timers = trial.route, self._link.settings.timers
        self._overdue.pop(trial, None)
        if self._awaited.get(route) is trial:
            del self._awaited[route]
            pause = backoff(route.misses or 3, timers.reconnect / 2, min(timers.heartbeat, 8 * timers.reconnect))
            if again:
                self._timers.set(route, trial.sent_at + pause, partial(self._try, route))

    def _try(self, route: PeerEntry) -> None:
        if clock.now() < self._paused_until():
            self._timers.set(route, self._paused_until(), partial(self._try, route))
        elif route.is_open and route not in self._awaited and route in self._routes:
            self._awaited[route] = PathCheck(route, clock.now())
            self._send(self._awaited[route])
