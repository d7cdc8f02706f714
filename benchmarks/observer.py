"""The one watch that times every contender."""

import asyncio
from collections import Counter
from collections.abc import Callable

import aiohttp
from pydantic_core import from_json

from mbms_operator.api.kinds import BEARER
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock


class Observer:
    def __init__(self) -> None:
        self.grants: dict[str, int] = {}
        self.existing: set[str] = set()
        self._changed = asyncio.Event()
        self.reset()

    def reset(self) -> None:
        self.first_write: float | None = None
        self.writes: Counter[str] = Counter()
        self.ready_at: dict[str, float] = {}
        """When each bearer first showed Ready with a TMGI that it did not have before."""

    async def watch(self, session: aiohttp.ClientSession, server: str) -> None:
        url = f"{server}{BEARER.collection()}?watch=true&timeoutSeconds=86400"
        async with session.get(url, timeout=aiohttp.ClientTimeout(), read_bufsize=2**22) as response:
            async for line in response.content:
                event = from_json(line)
                name, status = event["object"]["metadata"]["name"], event["object"]["status"]
                if event["type"] == "DELETED":
                    self.existing.discard(name)
                    self.grants.pop(name, None)
                elif event["type"] == "ADDED":
                    self.existing.add(name)
                else:
                    self.first_write = self.first_write or clock.now()
                    self.writes[name] += 1
                    if condition(status, "Ready").get("status") == "True" and status["state"][
                        "grant"
                    ] != self.grants.get(name):
                        self.grants[name], self.ready_at[name] = status["state"]["grant"], clock.now()
                self._changed.set()
        raise RuntimeError("the observer's watch ended")

    async def until(self, holds: Callable[[], object]) -> None:
        async with asyncio.timeout(900):
            while not holds():
                self._changed.clear()
                await self._changed.wait()

    async def all_ready(self, count: int) -> float:
        await self.until(lambda: len(self.ready_at) >= count)
        return max(self.ready_at.values())
