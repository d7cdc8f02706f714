"""Filter a watch before kopf reads it: drop the echoes of our own writes, trim large objects, and limit the pace.

`KopfWatcher` puts a `WatchFilter` on each watch response. An echo is the watch event for a state that the cache already
holds, because the answer to our write came first. kopf would spend more on that event than the write cost.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiohttp
from pydantic_core import from_json, to_json

from mbms_operator.api.common import GROUP
from mbms_operator.api.model import Json
from mbms_operator.api.resource import SIZE

_PAUSE_AFTER_ECHO_SECONDS = 0.01
"""More echoes are likely to follow an echo, and they are cheaper to read in one chunk."""
_CONGESTION_POLL_SECONDS = 0.01
_TRIM_ABOVE_BYTES = 8192
_MAX_ANNOTATION_CHARACTERS = 256


class WatchFilter:
    """Stand in for the content of a watch response. Only `iter_chunked`, by which kopf reads, differs.

    `is_known` tells whether the cache holds an object's state. Nothing more is read while `is_congested` returns true.
    """

    def __init__(
        self, content: aiohttp.StreamReader, is_known: Callable[[Json], bool], is_congested: Callable[[], bool]
    ) -> None:
        self._content = content
        self._is_known = is_known
        self._is_congested = is_congested

    def __getattr__(self, name: str) -> Any:
        return getattr(self._content, name)

    async def iter_chunked(self, size: int) -> AsyncIterator[bytes]:
        """Yield the events that kopf needs, as lines of JSON."""
        partial_line = b""
        async for chunk in self._content.iter_chunked(size):
            *lines, partial_line = (partial_line + chunk).split(b"\n")
            forwarded: list[bytes] = []
            final_echo_version = None  # This is set if the chunk's last event is an echo.
            for line in filter(None, lines):
                event = from_json(line, cache_strings="keys")
                if event["type"] == "MODIFIED" and self._is_known(event["object"]):
                    final_echo_version = event["object"]["metadata"]["resourceVersion"]
                else:
                    final_echo_version = None
                    forwarded.append(_trim(event, len(line)) if len(line) > _TRIM_ABOVE_BYTES else line)
            if final_echo_version:  # A bookmark still tells kopf that the watch lives, and where to resume it.
                bookmark = {"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": final_echo_version}}}
                forwarded.append(to_json(bookmark))
            yield b"\n".join([*forwarded, b""])
            await asyncio.sleep(_PAUSE_AFTER_ECHO_SECONDS if final_echo_version else 0)
            while self._is_congested():
                await asyncio.sleep(_CONGESTION_POLL_SECONDS)
        yield partial_line


def _trim(event: Json, size: int) -> bytes:
    """Return the event without the parts that we never read, and with its original size under the key `SIZE`.

    Objects of other API groups keep only their metadata. The Status in an ERROR event stays whole.
    """
    body = event["object"]
    meta = body.get("metadata", {})
    meta.pop("managedFields", None)
    meta["annotations"] = {
        key: value[:_MAX_ANNOTATION_CHARACTERS]
        for key, value in meta.get("annotations", {}).items()
        if key.startswith(GROUP)
    }
    if not body.get("apiVersion", "").startswith(GROUP) and event["type"] != "ERROR":
        body = {key: body[key] for key in ("apiVersion", "kind", "metadata") if key in body}
    return to_json(event | {"object": body | {SIZE: size}})
