"""A lineup as JSON over HTTP, once or after each change, for an application that has no Kubernetes client."""

import asyncio

from aiohttp import web
from pydantic_core import to_json

from mbms_operator.api.model import Json
from mbms_operator.api.streams import read_streams
from mbms_operator.reconcile.conditions import condition


class LineupFeed:
    def __init__(self) -> None:
        self._body: Json | None = None
        self._text: bytes | None = None
        self._is_known = False
        self._changed = asyncio.Event()

    def take(self, body: Json | None) -> None:
        self._body, self._text, self._is_known = body, None, True
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    def application(self) -> web.Application:
        application = web.Application()
        application.router.add_get("/lineup", self._get)
        return application

    async def _get(self, request: web.Request) -> web.StreamResponse:
        if request.query.get("watch", "false") in ("false", "0"):
            if not self._is_known:
                raise web.HTTPServiceUnavailable(text="the lineup has not been read yet\n")
            return web.Response(body=self._line(), content_type="application/json")
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        await response.prepare(request)
        sent = None
        while True:  # A slow reader skips to the newest.
            changed = self._changed
            try:
                if self._is_known and (line := self._line()) != sent:
                    await response.write(sent := line)
            except ConnectionError:
                return response
            await changed.wait()

    def _line(self) -> bytes:
        if self._text is None:
            status = (self._body or {}).get("status", {})
            ready = condition(status, "Ready")
            summary = {
                "ready": ready.get("status") == "True",
                "reason": ready.get("reason", "NotObserved" if self._body else "NotFound"),
                "selected": status.get("selected", 0),
                "bearers": list(map(_unpacked, status.get("bearers", ()))),
            }
            self._text = to_json(summary) + b"\n"
        return self._text


def _unpacked(entry: Json) -> Json:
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
    return int(text) if text.isdecimal() else text
