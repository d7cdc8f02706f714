"""This module serves lineups as JSON, for an application that has no Kubernetes client.

`Sidecar` passes on each version of the lineups that it watches. /lineup/NAME gives one of them, and /lineup gives all
as if they were one. The application reads the current version, or asks with `?watch=true` for a line after each change.
"""

import asyncio
import contextlib
from collections.abc import Iterable

from aiohttp import web
from pydantic_core import to_json

from mbms_operator.api.model import Json
from mbms_operator.api.streams import read_streams
from mbms_operator.mb2.userplane.packets import source_for
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support.address import Address

_Names = tuple[str, ...]


class LineupFeed:
    """Keep the newest version of each lineup, and serve it. Its JSON is built only when a client asks."""

    def __init__(self, names: Iterable[str], source: Address | None) -> None:
        """`source` is the inner source that the user has chosen, if any."""
        self._names = tuple(names)
        self._ipv4_source = source_for(Address("0.0.0.0", 0), source).host
        self._ipv6_source = source_for(Address("::", 0), source).host
        self._lineups: dict[str, Json | None] = {}
        """These lineups have been read. The one that changed last comes last."""
        self._cached_lines: dict[_Names, bytes] = {}
        self._changed = asyncio.Event()
        """Each change sets this event and replaces it, so that no client has to clear it."""

    def update(self, name: str, lineup: Json | None) -> None:
        """Store a new version and wake the clients that watch. None means that the lineup does not exist."""
        self._lineups.pop(name, None)
        self._lineups[name] = lineup
        self._cached_lines = {names: line for names, line in self._cached_lines.items() if name not in names}
        self._changed.set()
        self._changed = asyncio.Event()

    def application(self) -> web.Application:
        application = web.Application()
        application.add_routes([web.get("/lineup", self._get), web.get("/lineup/{name}", self._get)])
        return application

    async def _get(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info.get("name")
        if name and name not in self._names:
            raise web.HTTPNotFound(text=f"this sidecar follows only {', '.join(self._names)}\n")
        names = (name,) if name else self._names
        if request.query.get("watch", "false") not in ("false", "0"):
            return await self._stream_changes(request, names)
        if not (line := self._json_line(names)):
            raise web.HTTPServiceUnavailable(text="the lineup has not been read yet\n")
        return web.Response(body=line, content_type="application/json")

    async def _stream_changes(self, request: web.Request, names: _Names) -> web.StreamResponse:
        """Write a line now and after each change. A slow client skips to the newest version."""
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        last_line = None
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            while True:
                changed = self._changed  # This is taken first, so that a change during the write is not missed.
                line = self._json_line(names)
                if line and line != last_line:
                    last_line = line
                    await response.write(line)
                await changed.wait()
        return response

    def _json_line(self, names: _Names) -> bytes | None:
        """Return the line for these lineups, or None if one of them has not been read yet."""
        if names not in self._cached_lines and all(name in self._lineups for name in names):
            self._cached_lines[names] = to_json(self._summary(names)) + b"\n"
        return self._cached_lines.get(names)

    def _summary(self, names: _Names) -> Json:
        statuses = [(lineup or {}).get("status", {}) for name, lineup in self._lineups.items() if name in names]
        entries = {entry.get("name"): entry for status in statuses for entry in status.get("bearers", ())}
        repeated = sum(len(status.get("bearers", ())) for status in statuses) - len(entries)
        readiness = [_readiness(self._lineups[name]) for name in names]
        is_ready, reason = next((each for each in readiness if not each[0]), readiness[0])
        return {
            "ready": is_ready,
            "reason": reason,
            "selected": sum(status.get("selected", 0) for status in statuses) - repeated,
            "bearers": [self._with_lists(entries[name]) for name in sorted(entries, key=str)],
        }

    def _with_lists(self, entry: Json) -> Json:
        """Turn an entry's comma-separated fields into lists. Status keeps them flat, which makes writes cheaper."""

        def items(field: str) -> list[str]:
            return [item for item in entry.get(field, "").split(",") if item]

        streams = list(read_streams(entry.get("streams", "")))
        cells = (item.partition(":") for item in items("cells"))
        return entry | {
            "serviceAreas": list(map(_number, items("serviceAreas"))),
            "serviceAreasHex": items("serviceAreasHex"),
            "cells": [{"plmn": plmn, "eci": _number(eci)} for plmn, _, eci in cells],
            "radioFrequencies": list(map(_number, items("radioFrequencies"))),
            "streams": [{"port": _number(port), "group": group} for port, group in streams],
            "sources": {group: self._ipv6_source if "[" in group else self._ipv4_source for _, group in streams},
        }


def _readiness(lineup: Json | None) -> tuple[bool, str]:
    ready = condition((lineup or {}).get("status", {}), "Ready")
    return ready.get("status") == "True", ready.get("reason", "NotObserved" if lineup else "NotFound")


def _number(text: str) -> int | str:
    """Return the text as a number, or unchanged if it is not one."""
    return int(text) if text.isdecimal() else text
