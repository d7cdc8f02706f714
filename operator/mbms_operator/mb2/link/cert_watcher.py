"""The watcher that keeps the link's TLS credentials in step with their Secret.

Each Bmsc's runner runs one `CertWatcher` as a task. When the Secret changes, the watcher tries a handshake with the new
credentials before it replaces a connection, so that a bad certificate does not cost the connection that works.
"""

import asyncio
import dataclasses
import logging
import ssl
from collections.abc import Awaitable, Callable

from mbms_operator.diameter.handshake import tls_failure
from mbms_operator.diameter.tls import TlsCredentials, validity_of
from mbms_operator.diameter.transport import Transport
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import PeerEntry
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.logs import about_bmsc, log_setback
from mbms_operator.support.tasks import wait_for_event
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

POLL_SECONDS = 5.0
"""The Secret is read by name at this interval, because a watch would need permission to list every Secret."""
_POLL_SECONDS_WITHOUT_CREDENTIALS = 1.0
"""The interval is shorter until the Secret has first been usable, because no TLS peer can be dialled without it."""
_REFUSAL_WAIT_SECONDS = 0.5
"""A peer that keeps a test connection open for this long counts as having accepted our certificate."""


ReadSecret = Callable[[str], Awaitable[TlsCredentials]]
"""This function reads the Secret of the given name. It raises ValueError if the Secret is missing or incomplete."""


def date_problem(secret_name: str, tls: ssl.SSLContext | None) -> Problem | None:
    """Return a problem while the credentials are out of date. TLS checks dates only when a connection is made."""
    validity = validity_of(tls)
    if not (fault := validity.fault(clock.wall())):
        return None
    has_expired = any(clock.wall() > each.not_after for each in (*validity.own_chain, *validity.authorities))
    reason = Reason.CERTIFICATE_EXPIRED if has_expired else Reason.CERTIFICATE_NOT_YET_VALID
    return Problem.of(reason, f"Secret {secret_name}: {fault}, so no new connection can be made.")


class CertWatcher:
    """Poll the Secret, give its credentials to the link, and reconnect each TLS peer that accepts new credentials.

    `outage` is the exception that `read` raises when it cannot tell what the Secret holds. `on_change` is called
    whenever `problem` or the credentials change.
    """

    def __init__(self, link: Link, read: ReadSecret, outage: type[Exception], on_change: Callable[[], None]) -> None:
        self.problem: Problem | None = None
        """This says why the Secret's credentials cannot be used."""
        self._link = link
        self._read = read
        self._outage = outage
        self._on_change = on_change
        self._secret_name: str | None = None
        self._credentials: TlsCredentials | None = None
        self._outdated_peers: list[PeerEntry] = []
        """The connections to these peers were made with earlier credentials."""
        self._secret_name_changed = asyncio.Event()

    def follow(self, secret_name: str | None) -> None:
        """Set which Secret to read, or None for no Secret. Another name is read at once."""
        if secret_name != self._secret_name:
            self._secret_name = secret_name
            self._secret_name_changed.set()

    async def run(self) -> None:
        """Poll the Secret until the task is cancelled."""
        while True:
            self._secret_name_changed.clear()
            problem = await self._poll()
            if problem != self.problem:
                self.problem = problem
                self._on_change()
            interval = POLL_SECONDS if self._credentials else _POLL_SECONDS_WITHOUT_CREDENTIALS
            await wait_for_event(self._secret_name_changed, interval)

    async def _poll(self) -> Problem | None:
        """Read the Secret once and act on any change. Return the problem to show."""
        if not self._secret_name:
            return None
        try:
            credentials = await self._read(self._secret_name)
            if credentials != self._credentials:
                self._adopt(credentials)
            return await self._reconnect_outdated_peers() or date_problem(self._secret_name, self._link.tls)
        except ValueError as error:
            return Problem.of(Reason.TLS_SECRET_INVALID, f"Secret {self._secret_name}: {error}.")
        except self._outage as error:
            log_setback(
                log, error, "Cannot read Secret %s", self._secret_name, extra=about_bmsc(self._link.settings.name)
            )
            if self._credentials:  # The credentials that we have stay in use through an outage of the API server.
                return self.problem
            return Problem.of(Reason.TLS_SECRET_INVALID, f"Secret {self._secret_name} cannot be read: {error}")

    def _adopt(self, credentials: TlsCredentials) -> None:
        """Use the credentials for every new connection. Raise ValueError, and change nothing, if they are unusable."""
        self._link.tls = credentials.context()
        self._credentials = credentials
        self._on_change()
        tls_peers = [entry for entry in self._link.peer_table if entry.endpoint.transport is Transport.TLS]
        for entry in tls_peers:
            entry.retry_now()
        self._outdated_peers = [entry for entry in tls_peers if entry.is_open]

    async def _reconnect_outdated_peers(self) -> Problem | None:
        """Replace the old connections one by one. Stop at a peer that refuses, which the next poll tries again."""
        while self._outdated_peers:
            entry = self._outdated_peers[-1]
            if entry.is_open:
                failure = await self._try_handshake(entry)
                if failure:
                    own_fault = validity_of(self._link.tls).fault(clock.wall())
                    if own_fault and own_fault not in failure:
                        failure = f"{own_fault}; {failure}"
                    message = f"The new credentials fail at {entry.endpoint.address}, so the old connection stays"
                    return Problem.of(Reason.TLS_ROTATION_FAILED, f"{message}: {failure}.")
                log.info(
                    "Connecting to %s again, with new TLS credentials", entry.endpoint.address, extra=entry.log_extra
                )
                await entry.reconnect()
            self._outdated_peers.pop()
        return None

    async def _try_handshake(self, entry: PeerEntry) -> str | None:
        """Try the new credentials on a second connection to the peer. Return why that failed, or None."""
        handshake = _HandshakeTest()
        source = entry.endpoint.source
        # The open connection occupies any configured source port, so the test comes from another port.
        endpoint = dataclasses.replace(entry.endpoint, source=source._replace(port=0))
        try:
            async with asyncio.timeout(self._link.settings.timers.request):
                await self._link.network.dial(endpoint, self._link.tls, lambda: handshake)
            # TLS 1.3 lets the client finish before the server has judged its certificate.
            was_closed = await wait_for_event(handshake.closed, _REFUSAL_WAIT_SECONDS)
            return handshake.close_reason if was_closed else None
        except OSError as error:
            # A carrier that lets only the configured port in leaves no way to test first, so the test is skipped.
            failure = tls_failure(error, self._link.tls, clock.wall())
            port_may_be_blocked = source.port and not failure
            return None if port_may_be_blocked else failure or describe(error)
        finally:
            handshake.close()


class _HandshakeTest(asyncio.Protocol):
    """This protocol sends nothing after the TLS handshake, and only notes whether the peer hangs up."""

    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self.close_reason = "the connection ended just after the TLS handshake"
        self._transport: asyncio.BaseTransport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, ssl.SSLError):
            self.close_reason = describe(exc)
        self.closed.set()

    def close(self) -> None:
        if self._transport:
            self._transport.close()
