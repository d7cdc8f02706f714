"""Serving a small HTTP application for as long as a block runs, and the routes that monitors ask for."""

import contextlib
import json
from collections.abc import AsyncIterator, Callable

from aiohttp import web

from mbms_operator.support.address import Address

Faults = Callable[[], list[str]]
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def monitoring(unhealthy: Faults, unready: Faults, exposition: Callable[[], bytes]) -> web.Application:
    def verdict(faults: list[str]) -> web.Response:
        return web.Response(status=503 if faults else 200, text="\n".join(faults or ["ok"]) + "\n")

    async def healthz(_: web.Request) -> web.Response:
        return verdict(unhealthy())

    async def readyz(_: web.Request) -> web.Response:
        return verdict(unready())

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=exposition(), headers={"Content-Type": _PROMETHEUS_TEXT})

    application = web.Application()
    application.add_routes([web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)])
    return application


def json_error(kind: type[web.HTTPException], message: str) -> web.HTTPException:
    return kind(text=json.dumps({"error": message}), content_type="application/json")


@contextlib.asynccontextmanager
async def serve(application: web.Application, listen: Address) -> AsyncIterator[Address]:
    """Yields the address that was bound."""
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, listen.host or None, listen.port).start()
        except OSError as error:
            raise OSError(f"cannot listen on {listen}: {error.strerror}") from None
        yield Address(*runner.addresses[0][:2])
    finally:
        await runner.cleanup()
