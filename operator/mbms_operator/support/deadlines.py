"""This module provides timers that are identified by a key, on the event loop's own heap.

The runner, the link, Diameter connections and the lab each own a `DeadlineTimers`. Setting a key again replaces its
timer, so an owner keeps no handles, and one `close` ensures that nothing fires after the owner has stopped.
"""

import asyncio
import math
from collections.abc import Callable, Hashable

_TICK = 1e-6
"""Timers are set this many seconds late. The loop may fire a tick early, and actions compare the time with `when`."""


class DeadlineTimers:
    """This class keeps at most one timer for each key. Times are those of `clock.now()`.

    An action's exception goes to `on_error`, or to the event loop's exception handler if there is no `on_error`.
    """

    def __init__(self, on_error: Callable[[Exception], None] | None = None) -> None:
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Hashable, asyncio.TimerHandle] = {}
        self._on_error = on_error
        self._closed = False

    def __contains__(self, key: Hashable) -> bool:
        return key in self._timers

    def set(self, key: Hashable, when: float, action: Callable[[], object]) -> None:
        """Run `action` at `when`, in place of the key's earlier timer. A `when` of infinity only cancels that timer."""
        self.cancel(key)
        if when < math.inf and not self._closed:
            self._timers[key] = self._loop.call_at(when + _TICK, self._fire, key, action)

    def set_if_sooner(self, key: Hashable, when: float, action: Callable[[], object]) -> None:
        """Set the key's timer, unless it is already set for the same time or an earlier one."""
        timer = self._timers.get(key)
        if timer is None or when + _TICK < timer.when():
            self.set(key, when, action)

    def soon(self, action: Callable[[], object]) -> None:
        """Run `action` in the loop's next iteration, unless `close` is called first."""
        self._loop.call_soon(self._run, action)

    def cancel(self, key: Hashable) -> None:
        if timer := self._timers.pop(key, None):
            timer.cancel()

    def close(self) -> None:
        """Cancel every timer, and ignore all that are set later."""
        self._closed = True
        while self._timers:
            _, timer = self._timers.popitem()
            timer.cancel()

    def _fire(self, key: Hashable, action: Callable[[], object]) -> None:
        del self._timers[key]
        self._run(action)

    def _run(self, action: Callable[[], object]) -> None:
        if self._closed:
            return
        try:
            action()
        except Exception as error:
            if self._on_error is None:
                raise
            self._on_error(error)
