"""Delaying a bearer's status until its lineups are stored, and after a mass loss until the bearers are back on air.

The `StatusWriter` asks here before it enqueues a bearer. Senders follow lineups, and a restoration needs the API server
for those and for the journal. Thousands of status writes would stand in their way, so they come afterwards. Each delay
is bounded.
"""

import math
from collections.abc import Callable, Iterable

from mbms_operator.reconcile.bearer.records import Bearer
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.store.lineups.writer import LineupWriter
from mbms_operator.support import clock

_LONGEST_DELAY_FOR_A_LINEUP = 3.0
_MASS_LOSS = 64
"""More lost ports than this at one time are a mass loss."""
_MASS_DELAY = 1.0
_MASS_DELAY_PER_LOSS = 0.001
"""After a mass loss, status waits for `_MASS_DELAY` at most, plus this many seconds for each lost port."""
_LET_THROUGH = 16
"""This many statuses pass in a mass loss. They are the most urgent, and their senders may follow no lineup."""
_LET_THROUGH_AFTER = 0.5
"""Those statuses would slow the journal's writes, so they wait this long unless the queue favours their bearers."""
_LOOK_AGAIN = 0.25


class StatusWriteDelay:
    """Holds back the status of bearers, and hands each back through `on_released` when its wait is over."""

    def __init__(
        self, components: RunnerComponents, lineups: LineupWriter, on_released: Callable[[Bearer], None]
    ) -> None:
        self._components = components
        self._lineups = lineups
        self._on_released = on_released
        self._waiting: dict[Bearer, None] = {}
        self._waiting_since: dict[Bearer, float] = {}
        """This is kept until the status is written, so that a stream of changes cannot delay a status for ever."""
        self._lost = 0
        self._lost_at = -math.inf
        self._let_through: dict[Bearer, float] = {}
        """The bearers whose status may pass in this mass loss, each with the time from which it may."""
        self._is_due = False

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def count_losses(self, count: int) -> None:
        now = clock.now()
        if not self._lost or now > self._lost_at + _MASS_DELAY:
            self._lost = 0
            self._lost_at = now
            self._let_through.clear()
        self._lost += count

    def holds(self, bearer: Bearer) -> bool:
        """Return whether the bearer's status must wait. If so, the bearer is released later."""
        if not self._must_wait(bearer):
            return False
        now = clock.now()
        self._waiting[bearer] = None
        self._waiting_since.setdefault(bearer, now)
        self._components.deadlines.set_if_sooner("status delay", now + _LOOK_AGAIN, self.look_again)
        return True

    def waits_for_the_air(self, bearer: Bearer) -> bool:
        """Return whether the status waits until a mass loss has healed. The first few to ask are let through."""
        if self._lost <= _MASS_LOSS or bearer in self._let_through:
            return False
        if len(self._let_through) >= _LET_THROUGH:
            return True
        delay = 0 if self._components.work_queue.is_favouring else _LET_THROUGH_AFTER
        self._let_through[bearer] = self._lost_at + delay
        return False

    def status_written(self, bearer: Bearer) -> None:
        self._waiting_since.pop(bearer, None)

    def look_again(self) -> None:
        self._is_due = True
        self._components.wake()

    def release_due(self, now: float) -> None:
        """Release the bearers whose wait is over."""
        is_overdue = now >= self._lost_at + _MASS_DELAY + _MASS_DELAY_PER_LOSS * self._lost
        if self._lost and (is_overdue or not self._lineups.is_recovering):
            self._lost = 0
            self._is_due = True
        if not self._is_due:
            return
        self._is_due = False
        candidates: Iterable[Bearer] = self._waiting
        if self._lost > _MASS_LOSS:  # No others can pass, so looking at thousands of them would be wasted.
            candidates = [bearer for bearer in self._let_through if bearer in self._waiting]
        for bearer in [bearer for bearer in candidates if not self._must_wait(bearer)]:
            del self._waiting[bearer]
            self._on_released(bearer)
        if self._waiting:
            self._components.deadlines.set_if_sooner("status delay", now + _LOOK_AGAIN, self.look_again)

    def _must_wait(self, bearer: Bearer) -> bool:
        if self.waits_for_the_air(bearer):
            return True
        if self._lost > _MASS_LOSS and clock.now() < self._let_through[bearer]:
            return True
        if bearer.gone or not self._lineups.has_yet_to_store(bearer):
            return False
        return clock.now() < self._waiting_since.get(bearer, math.inf) + _LONGEST_DELAY_FOR_A_LINEUP
