"""Keeping the link's TLS credentials in step with their Secret."""

import asyncio
import dataclasses
import logging
import ssl
from collections.abc import Awaitable, Callable

from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.diameter.transport import Transport
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import PeerEntry
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import wait_for_event
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

POLL_SECONDS = 5.0
"""The Secret is read by name, because a watch would need leave to list every Secret."""


ReadSecret = Callable[[str], Awaitable[TlsCredentials]]
"""Raises ValueError for a Secret that is missing or incomplete."""


class CertWatcher:
    def __init__(self, link: Link, read: ReadSecret, outage: type[Exception], on_change: Callable[[], None]) -> None:
        """`outage` is what `read` raises when it cannot tell."""
        self.problem: Problem | None = None
        self._link = link
        self._read = read
        self._outage = outage
        self._on_change = on_change
        self._secret_name: str | None = None
        self._current: TlsCredentials | None = None
        self._outdated: list[PeerEntry] = []
        self._renamed = asyncio.Event()

    def follow(self, secret_name: str | None) -> None:
        if secret_name != self._secret_name:
            self._secret_name = secret_name
            self._renamed.set()

    async def run(self) -> None:
        while True:
            self._renamed.clear()
            try:
                problem = await self._refresh(self._secret_name) if self._secret_name else None
            except ValueError as error:
                problem = Problem.of(Reason.TLS_SECRET_INVALID, f"Secret {self._secret_name}: {error}.")
            except self._outage as error:
                log_setback(log, error, "Cannot read Secret %s", self._secret_name)
                # What we have stays in use through an outage of the API server.
                unreadable = Problem.of(
                    Reason.TLS_SECRET_INVALID, f"Secret {self._secret_name} cannot be read: {error}"
                )
                problem = self.problem if self._current else unreadable
            if problem != self.problem:
                self.problem = problem
                self._on_change()
            await wait_for_event(self._renamed, POLL_SECONDS if self._current else 1.0)

    async def _refresh(self, secret_name: str) -> Problem | None:
        credentials = await self._read(secret_name)
        if credentials != self._current:
            self._link.tls, self._current = credentials.context(), credentials
            self._outdated = [route for route in self._link.routes if route.endpoint.transport is Transport.TLS]
            for route in self._outdated:
                route.retry_now()
            self._outdated = [route for route in self._outdated if route.is_open]
        while self._outdated:
            route = self._outdated[-1]
            if route.is_open:
                if failure := await self._try_handshake(route):
                    message = f"{route.endpoint.address} does not take the new credentials, so the old connection stays"
                    return Problem.of(Reason.TLS_ROTATION_FAILED, f"{message}: {failure}.")
                log.info("Connecting to %s again, with new TLS credentials", route.endpoint.address)
                await route.reconnect()
            self._outdated.pop()
        return None

    async def _try_handshake(self, route: PeerEntry) -> str | None:
        """Make before break: a bad certificate must not cost the connection that works."""
        trial, source = _HandshakeTest(), route.endpoint.source
        endpoint = dataclasses.replace(route.endpoint, source=source._replace(port=0))  # That connection has the port.
        try:
            async with asyncio.timeout(self._link.settings.timers.request):
                await self._link.network.dial(endpoint, self._link.tls, lambda: trial)
            # TLS 1.3 lets the client finish before the server has judged its certificate.
            return "the peer refused our certificate" if await wait_for_event(trial.closed, 0.5) else None
        except OSError as error:
            # A carrier that lets only that port in leaves no way to try first.
            return None if source.port and not isinstance(error, ssl.SSLError) else describe(error)
        finally:
            trial.close()


class _HandshakeTest(asyncio.Protocol):
    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self._transport: asyncio.BaseTransport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()

    def close(self) -> None:
        if self._transport:
            self._transport.close()
