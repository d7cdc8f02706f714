"""This module starts, watches and stops asyncio tasks.

The event loop holds a task only weakly, and reports its exception late or never. Long-lived objects, such as the
manager and the link's peers, therefore start their tasks through `BackgroundTasks`, so that no task dies unseen.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


class BackgroundTasks:
    """This class holds one owner's running tasks, and passes the exception of each task that fails to `on_error`.

    A failure does not cancel the other tasks. The owner decides what follows.
    """

    def __init__(self, on_error: Callable[[BaseException], None]) -> None:
        self._on_error = on_error
        self._running: dict[asyncio.Task[None], None] = {}  # The dict serves as an ordered set.

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work, name=name)
        self._running[task] = None
        task.add_done_callback(self._on_task_done)
        return task

    async def join(self) -> None:
        """Wait for the tasks that are running now. Their exceptions go to `on_error`, and are not raised here."""
        await asyncio.gather(*self._running, return_exceptions=True)

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    async def close(self) -> None:
        """Cancel all tasks, and wait until they have ended."""
        self.cancel()
        await self.join()

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()):
            error.add_note(f"In the task: {task.get_name()}")
            self._on_error(error)


async def run_together(*work: Coroutine[Any, Any, None]) -> None:
    """Run the coroutines until the first one ends, and then cancel the others and wait for them.

    If the first one failed, its exception is raised as it is, whereas a TaskGroup would wrap it.
    """
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def for_each(items: Iterable[T], action: Callable[[T], Awaitable[object]], at_once: int = 16) -> None:
    """Await the action for every item, with several under way at once. The first exception ends all, and is raised."""
    remaining = iter(items)

    async def work() -> None:
        for item in remaining:
            await action(item)

    workers = [asyncio.create_task(work()) for _ in range(at_once)]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()
        await asyncio.gather(*workers, return_exceptions=True)


async def wait_for_event(event: asyncio.Event, seconds: float) -> bool:
    """Wait up to `seconds` for the event, and return whether it is set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


async def until_stopped(work: Awaitable[T], stop: asyncio.Event) -> T | None:
    """Return the result of `work`. If `stop` is set first, cancel the work, wait for it to end, and return None."""
    task = asyncio.ensure_future(work)
    stopping = asyncio.ensure_future(stop.wait())
    await asyncio.wait([task, stopping], return_when=asyncio.FIRST_COMPLETED)
    stopping.cancel()
    if task.done():
        return task.result()
    task.cancel()
    await asyncio.wait([task])
    return None
