"""What kopf gets to see of a watch: no echoes of our own writes, no bulk that we never read, and not too fast.

A write's answer is in the cache before its watch event comes, and kopf spends more on that event than the write cost.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiohttp
from pydantic_core import from_json, to_json

from mbms_operator.api.common import GROUP
from mbms_operator.api.model import Json
from mbms_operator.api.resource import SIZE

_PAUSE = 0.01
"""More echoes are likely to follow one, and they are cheaper by the dozen."""
_WORTH_TRIMMING = 8192


class WatchFilter:
    """Stands in for a watch's content. Only `iter_chunked`, which kopf reads by, differs."""

    def __init__(
        self, content: aiohttp.StreamReader, is_known: Callable[[Json], bool], is_congested: Callable[[], bool]
    ) -> None:
        self._content = content
        self._is_known = is_known
        self._is_congested = is_congested

    def __getattr__(self, name: str) -> Any:
        return getattr(self._content, name)

    async def iter_chunked(self, size: int) -> AsyncIterator[bytes]:
        unfinished = b""
        async for chunk in self._content.iter_chunked(size):
            *lines, unfinished = (unfinished + chunk).split(b"\n")
            passed_on: list[bytes] = []
            skipped_to = None
            for line in filter(None, lines):
                event = from_json(line, cache_strings="keys")
                is_echo = event["type"] == "MODIFIED" and self._is_known(event["object"])
                skipped_to = event["object"]["metadata"]["resourceVersion"] if is_echo else None
                if not is_echo:
                    passed_on.append(_trimmed(event, len(line)) if len(line) > _WORTH_TRIMMING else line)
            if skipped_to:  # A bookmark still tells kopf that the watch lives, and where to resume it.
                passed_on.append(to_json({"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": skipped_to}}}))
            yield b"\n".join([*passed_on, b""])
            await asyncio.sleep(_PAUSE if skipped_to else 0)
            while self._is_congested():
                await asyncio.sleep(_PAUSE)
        yield unfinished


def _trimmed(event: Json, size: int) -> bytes:
    body = event["object"]
    meta = body.get("metadata", {})
    meta.pop("managedFields", None)
    meta["annotations"] = {key: it[:256] for key, it in meta.get("annotations", {}).items() if key.startswith(GROUP)}
    if not body.get("apiVersion", "").startswith(GROUP) and event["type"] != "ERROR":
        body = {key: body[key] for key in ("apiVersion", "kind", "metadata") if key in body}
    return to_json(event | {"object": body | {SIZE: size}})
