"""An event loop on virtual time, in which a pod can be frozen or killed between any two callbacks."""

import asyncio
import contextlib
import contextvars
import gc
import heapq
import itertools
from unittest import mock

from mbms_operator.support import clock

POD = contextvars.ContextVar("pod", default=None)
_WALL_AT_START = 1_800_000_000.0
_MOST_CALLBACKS_AT_ONE_TIME = 200_000


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self.now = 0.0
        self.errors = []
        self.before_callback = None
        self.winding_up = False
        self._timers = []
        self._order = itertools.count()
        self._tasks = []
        self._ever_held = {}
        self._callbacks_now = 0
        self.set_exception_handler(lambda _, context: self.errors.append(context.get("exception") or context))

    def time(self):
        return self.now

    def call_at(self, when, callback, *args, context=None):
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        heapq.heappush(self._timers, (when, next(self._order), timer))
        return timer

    def create_task(self, coro, **options):
        # Kept to the end: collecting a killed pod's task would run its `finally` blocks at a random time.
        self._tasks.append(task := super().create_task(coro, **options))
        return task

    def resume(self, handles):
        self._ready.extend(handles)

    def wind_up(self):
        self.winding_up, self.before_callback = True, None
        self._timers.clear()
        errors, self.errors = self.errors, []
        for pod in self._ever_held:
            self.resume(pod.held or ())
        while pending := [task for task in self._tasks if not task.done()]:
            for task in pending:
                task.cancel()
            self.run_until_complete(asyncio.sleep(0.01))
        for task in self._tasks:
            if not task.cancelled():
                task.exception()
        self.errors = errors

    def _timer_handle_cancelled(self, handle):
        pass

    def _write_to_self(self):
        pass

    def _run_once(self):
        if not self._ready:
            when, _, timer = heapq.heappop(self._timers)
            if when > self.now:
                self.now, self._callbacks_now = when, 0
            self._ready.append(timer)
        handle = self._ready.popleft()
        if handle.cancelled():
            return
        self._callbacks_now += 1
        if self._callbacks_now == _MOST_CALLBACKS_AT_ONE_TIME:
            raise AssertionError(f"time stands still at {self.now:.3f}, in {handle} {handle._args}")
        pod = handle._context.get(POD)
        if pod and self.before_callback:
            self.before_callback(pod)
        if pod and pod.held is not None and not self.winding_up:
            pod.held.append(handle)
            self._ever_held[pod] = None
        else:
            handle._run()


@contextlib.contextmanager
def virtual_time():
    loop = VirtualLoop()

    def wall():
        pod = POD.get()
        return _WALL_AT_START + loop.now + (pod.clock_error if pod else 0)

    with mock.patch.object(clock, "wall", wall):
        try:
            yield loop
        finally:
            loop.wind_up()
            loop.close()
            gc.enable()  # The timer that would end a postponement has gone with the loop.
