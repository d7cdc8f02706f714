"""Serving a small HTTP application for as long as a block runs."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web

from mbms_operator.support.address import Address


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
