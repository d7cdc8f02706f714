"""This module serves a lineup as JSON at /lineup, for an application that has no Kubernetes client.

`Sidecar` passes on each version of the lineup that it watches. The application reads the current version, or asks with
`?watch=true` for a line after each change.
"""

import asyncio

from aiohttp import web
from pydantic_core import to_json

from mbms_operator.api.model import Json
from mbms_operator.api.streams import read_streams
from mbms_operator.reconcile.conditions import condition


class LineupFeed:
    """Keep the newest version of a lineup, and serve it. Its JSON is built only when a client asks."""

    def __init__(self) -> None:
        self._lineup: Json | None = None
        self._cached_line: bytes | None = None
        self._has_been_read = False
        self._changed = asyncio.Event()
        """Each change sets this event and replaces it, so that no client has to clear it."""

    def update(self, lineup: Json | None) -> None:
        """Store a new version and wake the clients that watch. None means that the lineup does not exist."""
        self._lineup = lineup
        self._cached_line = None
        self._has_been_read = True
        self._changed.set()
        self._changed = asyncio.Event()

    def application(self) -> web.Application:
        application = web.Application()
        application.router.add_get("/lineup", self._get)
        return application

    async def _get(self, request: web.Request) -> web.StreamResponse:
        if request.query.get("watch", "false") not in ("false", "0"):
            return await self._stream_changes(request)
        if not self._has_been_read:
            raise web.HTTPServiceUnavailable(text="the lineup has not been read yet\n")
        return web.Response(body=self._json_line(), content_type="application/json")

    async def _stream_changes(self, request: web.Request) -> web.StreamResponse:
        """Write a line now and after each change. A slow client skips to the newest version."""
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        await response.prepare(request)
        last_line = None
        while True:
            changed = self._changed  # This is taken before the write, so that a change during the write is not missed.
            if self._has_been_read and self._json_line() != last_line:
                last_line = self._json_line()
                try:
                    await response.write(last_line)
                except ConnectionError:
                    return response
            await changed.wait()

    def _json_line(self) -> bytes:
        if self._cached_line is None:
            status = (self._lineup or {}).get("status", {})
            ready = condition(status, "Ready")
            summary = {
                "ready": ready.get("status") == "True",
                "reason": ready.get("reason", "NotObserved" if self._lineup else "NotFound"),
                "selected": status.get("selected", 0),
                "bearers": list(map(_with_lists, status.get("bearers", ()))),
            }
            self._cached_line = to_json(summary) + b"\n"
        return self._cached_line


def _with_lists(entry: Json) -> Json:
    """Turn the comma-separated fields of an entry into lists. Status keeps them flat, which makes writes cheaper."""

    def items(field: str) -> list[str]:
        return [item for item in entry.get(field, "").split(",") if item]

    cells = (item.partition(":") for item in items("cells"))
    return entry | {
        "serviceAreas": list(map(_number, items("serviceAreas"))),
        "serviceAreasHex": items("serviceAreasHex"),
        "cells": [{"plmn": plmn, "eci": _number(eci)} for plmn, _, eci in cells],
        "radioFrequencies": list(map(_number, items("radioFrequencies"))),
        "streams": [{"port": _number(port), "group": group} for port, group in read_streams(entry.get("streams", ""))],
    }


def _number(text: str) -> int | str:
    """Return the text as a number, or unchanged if it is not one."""
    return int(text) if text.isdecimal() else text
