"""The one watch that times every contender."""

import asyncio
from collections.abc import Callable

import aiohttp
from pydantic_core import from_json

from mbms_operator.api.kinds import BEARER
from mbms_operator.api.model import Json
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock


class Observer:
    def __init__(self, session: aiohttp.ClientSession, server: str, tasks: asyncio.TaskGroup) -> None:
        self._session = session
        self._url = server + BEARER.collection()
        self._tasks = tasks
        self._watching: asyncio.Task[None] | None = None
        self._grants: dict[str, int] = {}
        self._changed = asyncio.Event()
        self.reset()

    def reset(self) -> None:
        self.first_write: float | None = None
        self.writes = 0
        self.ready_at: dict[str, float] = {}
        """When each bearer first showed Ready with a TMGI that it did not have before."""

    def stop(self) -> None:
        if self._watching:
            self._watching.cancel()

    def follow(self, version: str) -> None:
        """Watch from this resourceVersion on, as if nothing had been seen."""
        self.reset()
        self._grants = {}
        self._watching = self._tasks.create_task(self._watch(version))

    async def _watch(self, version: str) -> None:
        while True:  # The API server ends a watch that falls behind.
            query = {"watch": "true", "resourceVersion": version}
            limits = aiohttp.ClientTimeout()
            async with self._session.get(self._url, params=query, timeout=limits, read_bufsize=2**22) as response:
                response.raise_for_status()
                async for line in response.content:
                    event = from_json(line)
                    meta, status = event["object"]["metadata"], event["object"]["status"]
                    version = meta["resourceVersion"]
                    if event["type"] == "MODIFIED":
                        self._written(meta["name"], status)

    def _written(self, name: str, status: Json) -> None:
        self.first_write = self.first_write or clock.now()
        self.writes += 1
        if condition(status, "Ready").get("status") == "True" and status["state"]["grant"] != self._grants.get(name):
            self._grants[name], self.ready_at[name] = status["state"]["grant"], clock.now()
        self._changed.set()

    async def until(self, holds: Callable[[], object]) -> None:
        async with asyncio.timeout(900):
            while not holds():
                self._changed.clear()
                await self._changed.wait()

    async def all_ready(self, count: int) -> float:
        await self.until(lambda: len(self.ready_at) >= count)
        return max(self.ready_at.values())
