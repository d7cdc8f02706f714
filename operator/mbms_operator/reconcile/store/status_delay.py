"""When a bearer's status waits: for its lineups, and after a mass loss for the air.

Senders follow lineups, and a restoration needs the API server for those and for the journal. Thousands of status
writes would stand in their way, so they follow. Each wait is bounded.
"""

import math
from collections.abc import Callable

from mbms_operator.reconcile.bearer.records import Bearer
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.store.lineups.writer import LineupWriter
from mbms_operator.support import clock

_LONGEST_HOLD_FOR_A_LINEUP = 3.0
_MASS_LOSS = 64
_MASS_HOLD, _MASS_HOLD_FOR_EACH = 1.0, 0.001
_LET_THROUGH = 16
"""So many statuses pass in a mass loss. They are the most urgent, and their senders may follow no lineup."""
_LET_THROUGH_AFTER = 0.5
"""Those statuses would slow the journal's writes, so they wait this long unless the agenda favours their bearers."""
_LOOK_AGAIN = 0.25


class StatusWriteDelay:
    def __init__(
        self, components: RunnerComponents, lineups: LineupWriter, on_released: Callable[[Bearer], None]
    ) -> None:
        self._components = components
        self._lineups = lineups
        self._on_released = on_released
        self._waiting: dict[Bearer, None] = {}
        self._waiting_since: dict[Bearer, float] = {}
        """It outlasts the wait, so that a stream of changes cannot put a status off for ever."""
        self._lost = 0
        self._lost_at = -math.inf
        self._let_through: dict[Bearer, float] = {}
        """When each may pass."""
        self._is_due = False

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def count_losses(self, count: int) -> None:
        now = clock.now()
        if not self._lost or now > self._lost_at + _MASS_HOLD:
            self._lost, self._lost_at = 0, now
            self._let_through.clear()
        self._lost += count

    def holds(self, bearer: Bearer) -> bool:
        """If so, the status is asked for again when its wait is over."""
        if not self._must_wait(bearer):
            return False
        now = clock.now()
        self._waiting[bearer] = None
        self._waiting_since.setdefault(bearer, now)
        self._components.deadlines.set_if_sooner("status hold", now + _LOOK_AGAIN, self.look_again)
        return True

    def waits_for_the_air(self, bearer: Bearer) -> bool:
        """Return whether the status waits until a mass loss has healed. The first few to ask are let through."""
        if self._lost <= _MASS_LOSS or bearer in self._let_through:
            return False
        if len(self._let_through) >= _LET_THROUGH:
            return True
        self._let_through[bearer] = self._lost_at + (
            0 if self._components.work_queue.is_favouring else _LET_THROUGH_AFTER
        )
        return False

    def status_written(self, bearer: Bearer) -> None:
        self._waiting_since.pop(bearer, None)

    def look_again(self) -> None:
        self._is_due = True
        self._components.wake()

    def pump(self, now: float) -> None:
        is_overdue = now >= self._lost_at + _MASS_HOLD + _MASS_HOLD_FOR_EACH * self._lost
        if self._lost and (is_overdue or not self._lineups.is_recovering):
            self._lost = 0
            self._is_due = True
        if not self._is_due:
            return
        self._is_due = False
        candidates = (
            [it for it in self._let_through if it in self._waiting] if self._lost > _MASS_LOSS else self._waiting
        )
        for bearer in [it for it in candidates if not self._must_wait(it)]:
            del self._waiting[bearer]
            self._on_released(bearer)
        if self._waiting:
            self._components.deadlines.set_if_sooner("status hold", now + _LOOK_AGAIN, self.look_again)

    def _must_wait(self, bearer: Bearer) -> bool:
        if self.waits_for_the_air(bearer):
            return True
        if self._lost > _MASS_LOSS and clock.now() < self._let_through[bearer]:
            return True
        if bearer.gone or not self._lineups.has_yet_to_store(bearer):
            return False
        return clock.now() < self._waiting_since.get(bearer, math.inf) + _LONGEST_HOLD_FOR_A_LINEUP
