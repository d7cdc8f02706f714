"""This module keeps the sessions of the next node in line with those of this node.

Each hop has one `NextHopSync`: the BM-SC toward the gateway, the gateway toward the MME, and the MME toward each MCE.
Like a Kubernetes controller it keeps the desired state apart from what the other side holds, so that it can catch up
after a lost connection or a restart. The hop's owner speaks the protocol.

Changes are delivered one at a time and in order, so that the radio capacity which one change frees is there for the
next.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.support.tasks import BackgroundTasks

Key = TypeVar("Key")
Key_contra = TypeVar("Key_contra", contravariant=True)
RemoteSession = TypeVar("RemoteSession")

OnDone = Callable[[], None]


class NextHopUnreachableError(Exception):
    """The next node did not answer, or there is no connection to it."""


class NextHopSyncOwner(Protocol[Key_contra]):
    """The owner of a `NextHopSync` sends the requests of its hop's protocol."""

    async def deliver(self, key: Key_contra, session: MbmsSession | None, /) -> None:
        """Make the next node hold this session, or none, and record the result in `NextHopSync.remote`.

        Raise NextHopUnreachableError if the next node cannot be asked.
        """

    def next_hop_unreachable(self) -> None:
        """React to a failed delivery. The sync has paused, and the owner must resume it when the path is back."""


class NextHopSync(Generic[Key, RemoteSession]):
    """Queue the changes of a node's sessions, and have the owner deliver them to the next node.

    While the sync is paused it only records the desired state, and `resume` later delivers the difference.
    """

    def __init__(self, tasks: BackgroundTasks, owner: NextHopSyncOwner[Key]) -> None:
        self.desired: dict[Key, MbmsSession] = {}
        """The next node should hold these sessions. The oldest comes first."""
        self.remote: dict[Key, RemoteSession] = {}
        """The owner records here what the next node holds, may hold, or has refused."""
        self.to_reestablish: set[Key] = set()
        """The next start of these sessions must be marked as a re-establishment."""
        self.is_running = False
        self._tasks = tasks
        self._owner = owner
        self._queue: deque[tuple[Key, MbmsSession | None, OnDone | None]] = deque()
        self._worker: asyncio.Task[None] | None = None

    def set_session(
        self, key: Key, session: MbmsSession | None, on_done: OnDone | None = None, *, is_reestablishment: bool = False
    ) -> None:
        """Start or update a session, or stop it if `session` is None.

        `on_done` is called when the change has been delivered, or when it turns out that it cannot be delivered yet.
        """
        if session:
            self.desired[key] = session
            if is_reestablishment:
                self.to_reestablish.add(key)
        else:
            self.desired.pop(key, None)
            self.to_reestablish.discard(key)
        if self.is_running:
            self._queue.append((key, session, on_done))
            if not self._worker:
                self._worker = self._tasks.spawn("next hop sync", self._deliver_queued())
        elif on_done:
            on_done()

    def resume(self) -> None:
        """Queue the stops that the next node has missed, and then every desired session.

        The oldest session goes first, so that a session that was pre-empted is admitted and pre-empted again. If it
        came after the session that displaced it, the MCE would refuse it.
        """
        self.pause()
        self.is_running = True
        obsolete = [key for key in self.remote if key not in self.desired]
        for key in obsolete:
            self.set_session(key, None)
        for key, session in list(self.desired.items()):
            self.set_session(key, session)

    def pause(self) -> None:
        """Cancel the current delivery, drop the queue, and call the `on_done` of every dropped change."""
        if self._worker:
            self._worker.cancel()
        dropped = self._queue
        self._queue = deque()
        self._worker = None
        self.is_running = False
        for _, _, on_done in dropped:
            if on_done:
                on_done()

    def next_hop_restarted(self) -> list[Key]:
        """Record that the next node holds nothing, and return the lost sessions that are still desired."""
        lost = [key for key in self.remote if key in self.desired]
        self.remote = {}
        self.to_reestablish.update(lost)
        return lost

    def clear(self) -> None:
        """Pause and forget everything, because this node restarts. No `on_done` is called."""
        self._queue.clear()
        self.pause()
        self.desired = {}
        self.remote = {}
        self.to_reestablish = set()

    async def _deliver_queued(self) -> None:
        # `pause` replaces the queue. A worker whose queue was replaced must leave its successor's state alone.
        queue = self._queue
        try:
            while queue and queue is self._queue:
                # The change stays queued during its delivery, so that `pause` calls its `on_done` too.
                key, session, on_done = queue[0]
                await self._owner.deliver(key, session)
                if queue is self._queue:
                    queue.popleft()
                    if on_done:
                        on_done()
        except NextHopUnreachableError:
            self.pause()
            self._owner.next_hop_unreachable()
        finally:
            if queue is self._queue:
                self._worker = None
