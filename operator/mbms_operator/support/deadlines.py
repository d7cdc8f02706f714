"""Keyed timers on the event loop's own heap."""

import asyncio
import math
from collections.abc import Callable, Hashable

_TICK = 1e-6


class DeadlineTimers:
    """At most one timer for each key, all of which end together on `close`."""

    def __init__(self, on_error: Callable[[Exception], None] | None = None) -> None:
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Hashable, asyncio.TimerHandle] = {}
        self._on_error = on_error
        self._closed = False

    def __contains__(self, key: Hashable) -> bool:
        return key in self._timers

    def set(self, key: Hashable, when: float, action: Callable[[], object]) -> None:
        self.cancel(key)
        if when < math.inf and not self._closed:
            # The loop may fire a clock tick early, and actions compare the time with their deadline.
            self._timers[key] = self._loop.call_at(when + _TICK, self._fire, key, action)

    def set_if_sooner(self, key: Hashable, when: float, action: Callable[[], object]) -> None:
        timer = self._timers.get(key)
        if timer is None or when + _TICK < timer.when():
            self.set(key, when, action)

    def soon(self, action: Callable[[], object]) -> None:
        self._loop.call_soon(self._run, action)

    def cancel(self, key: Hashable) -> None:
        if timer := self._timers.pop(key, None):
            timer.cancel()

    def close(self) -> None:
        self._closed = True
        while self._timers:
            self._timers.popitem()[1].cancel()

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
