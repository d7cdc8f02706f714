"""This module serves small HTTP applications with aiohttp.

The manager and the sidecar serve their health checks and metrics with it, and the lab serves its control API.
"""

import contextlib
import json
from collections.abc import AsyncIterator, Callable

from aiohttp import web

from mbms_operator.support.address import Address

Faults = Callable[[], list[str]]
"""A health check returns one line for each fault, and an empty list if all is well."""
_SHUTDOWN_TIMEOUT = 1.0
"""Requests in progress get this many seconds to finish when the server stops."""
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def monitoring(unhealthy: Faults, unready: Faults, exposition: Callable[[], bytes]) -> web.Application:
    """Return an application with /healthz, /readyz and /metrics. `exposition` gives the metrics as Prometheus text."""

    def health_response(faults: list[str]) -> web.Response:
        return web.Response(status=503 if faults else 200, text="\n".join(faults or ["ok"]) + "\n")

    async def healthz(_: web.Request) -> web.Response:
        return health_response(unhealthy())

    async def readyz(_: web.Request) -> web.Response:
        return health_response(unready())

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=exposition(), headers={"Content-Type": _PROMETHEUS_TEXT})

    application = web.Application()
    application.add_routes([web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)])
    return application


def json_error(kind: type[web.HTTPException], message: str) -> web.HTTPException:
    """Return an HTTP error for a handler to raise, with the body `{"error": message}`."""
    return kind(text=json.dumps({"error": message}), content_type="application/json")


@contextlib.asynccontextmanager
async def serve(application: web.Application, listen: Address) -> AsyncIterator[Address]:
    """Serve the application while the block runs. Yield the bound address, which gives the real port for port 0."""
    # Without the cancellation, a handler that waits for news would outlive its client.
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=_SHUTDOWN_TIMEOUT, handler_cancellation=True)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, listen.host or None, listen.port).start()
        except OSError as error:
            raise OSError(f"cannot listen on {listen}: {error.strerror}") from None
        yield Address(*runner.addresses[0][:2])
    finally:
        await runner.cleanup()
