"""Bringing the next node's sessions in line with ours.

Changes go one at a time and in order, so that the capacity which one frees is there for the next.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.support.tasks import BackgroundTasks

K = TypeVar("K")
L = TypeVar("L")


class NextHopUnreachableError(Exception):
    """The next node did not answer."""


class NextHopSync(Generic[K, L]):
    def __init__(
        self,
        tasks: BackgroundTasks,
        deliver: Callable[[K, MbmsSession | None], Awaitable[None]],
        on_unreachable: Callable[[], None],
    ) -> None:
        self.wanted: dict[K, MbmsSession] = {}
        self.legs: dict[K, L] = {}
        """What the next node may hold. `deliver` keeps it."""
        self.started_before: set[K] = set()
        """Those whose next start is a re-establishment."""
        self.is_running = False
        self._tasks = tasks
        self._deliver = deliver
        self._on_unreachable = on_unreachable
        self._queue: deque[tuple[K, MbmsSession | None, Callable[[], None] | None]] = deque()
        self._worker: asyncio.Task[None] | None = None

    def put(
        self, key: K, session: MbmsSession | None, then: Callable[[], None] | None = None, *, is_again: bool = False
    ) -> None:
        """None ends it. `then` is called when that has been delivered, or cannot be for now."""
        if session:
            self.wanted[key] = session
            if is_again:
                self.started_before.add(key)
        else:
            self.wanted.pop(key, None)
            self.started_before.discard(key)
        if self.is_running:
            self._queue.append((key, session, then))
            self._worker = self._worker or self._tasks.spawn("courier", self._work())
        elif then:
            then()

    def resume(self) -> None:
        """The oldest goes first, so that those who were pre-empted are so again, and are not refused."""
        self.pause()
        self.is_running = True
        for key in [it for it in self.legs if it not in self.wanted]:
            self.put(key, None)
        for key, session in list(self.wanted.items()):
            self.put(key, session)

    def pause(self) -> None:
        if self._worker:
            self._worker.cancel()
        dropped, self._queue, self._worker, self.is_running = self._queue, deque(), None, False
        for _, _, then in dropped:
            if then:
                then()

    def note_loss(self) -> list[K]:
        """The next node has restarted. Returns those that it held, and that are still wanted."""
        lost, self.legs = [it for it in self.legs if it in self.wanted], {}
        self.started_before.update(lost)
        return lost

    def forget(self) -> None:
        """This node has restarted."""
        self._queue.clear()
        self.pause()
        self.wanted, self.legs, self.started_before = {}, {}, set()

    async def _work(self) -> None:
        queue = self._queue
        try:
            while queue and queue is self._queue:
                key, session, then = queue[0]
                await self._deliver(key, session)
                if queue is self._queue:
                    queue.popleft()
                    if then:
                        then()
        except NextHopUnreachableError:
            self.pause()
            self._on_unreachable()
        finally:
            if queue is self._queue:
                self._worker = None
