"""Trying a peer step by step, without touching anything that a running operator holds there.

The probe sends no Restart-Counter and no Origin-State-Id, so it cannot look like a restart (5.6.6),
and its one GAR asks for nothing.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator
from typing import NamedTuple

from mbms_operator.diameter import base
from mbms_operator.diameter.application import Node, result_code
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.connection import Connection, NoAnswer
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.peer import Peer, State
from mbms_operator.diameter.transport import Endpoint, Transport, dial
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import envelope, feature_fields, read_features
from mbms_operator.mb2.outcome import refusal
from mbms_operator.mb2.route import admit
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import ALL_FEATURES, NO_FEATURES, feature_names
from mbms_operator.support import clock
from mbms_operator.support.text import describe


class Step(NamedTuple):
    name: str
    passed: bool
    detail: str


class Probe:
    def __init__(self, settings: LinkSettings, endpoint: Endpoint, tls: ssl.SSLContext | None) -> None:
        self._settings = settings
        self._endpoint = endpoint
        self._tls = tls
        self._node = Node(settings.origin_host, settings.origin_realm, avps.MB2C)
        self._exchanged = asyncio.Event()

    async def steps(self) -> AsyncIterator[Step]:
        """Ends with the first that fails."""
        connection, secure = Connection(self), self._endpoint.transport is Transport.TLS
        try:
            async with asyncio.timeout(self._settings.timers.request):
                await dial(self._endpoint, self._tls, lambda: connection)
        except (OSError, UnicodeError) as error:
            for step in await self._blame(error):
                yield step
            return
        try:
            yield Step("connect", True, f"{self._endpoint.transport} to {self._endpoint.address}")
            if secure:
                session = connection.transport.get_extra_info("ssl_object")
                yield Step("TLS", True, f"{session.version()}, with a certificate that our CA has signed")
            await self._exchanged.wait()
            if not (remote := connection.peer.remote):
                advice = "A peer may also refuse a second connection while the operator has one."
                yield Step("capabilities", False, f"{connection.peer.close_reason}. {advice}")
                return
            yield Step(
                "capabilities",
                True,
                f"{remote.host} ({remote.product}) {'relays' if remote.is_relay else 'offers MB2-C'}",
            )
            yield await self._ask_features(connection)
        finally:
            connection.disconnect(DisconnectCause.DO_NOT_WANT_TO_TALK_TO_YOU)
            await connection.closed.wait()

    async def _blame(self, error: Exception) -> list[Step]:
        cause = getattr(error, "verify_message", None) or describe(error)
        reached = isinstance(error, ssl.SSLError | ConnectionResetError)
        if isinstance(error, TimeoutError) and self._tls:
            with contextlib.suppress(OSError):
                (await asyncio.to_thread(socket.create_connection, self._endpoint.address, 2.0)).close()
                reached = True
        if not reached or self._endpoint.transport is not Transport.TLS:
            return [Step("connect", False, f"{cause}. Check the address, the port and any firewall.")]
        advice = "Check ca.crt, and that this is the peer's TLS port."
        return [Step("connect", True, f"TCP to {self._endpoint.address}"), Step("TLS", False, f"{cause}. {advice}")]

    async def _ask_features(self, connection: Connection) -> Step:
        settings = self._settings
        answered: asyncio.Future[Message | NoAnswer] = asyncio.get_running_loop().create_future()
        if not connection.is_open:
            return Step("features", False, connection.peer.close_reason)
        fields = envelope(self._node, settings.destination_realm, settings.destination_host)
        connection.request(
            avps.GCS_ACTION, fields | feature_fields(ALL_FEATURES), settings.timers.request, answered.set_result
        )
        answer = await answered
        if isinstance(answer, NoAnswer):
            return Step("features", False, answer.reason)
        features, code = read_features(answer.fields), result_code(answer.fields) or 0
        # A BM-SC may object to a GAR that asks for nothing, and still list its features (6.5.2.1).
        if code != ResultCode.SUCCESS and (
            features is None or code < 5000 or code == ResultCode.AUTHORIZATION_REJECTED
        ):
            return Step("features", False, refusal(code, answer.fields).problem.message)
        names = ", ".join(feature_names(features or NO_FEATURES)) or "no optional feature"
        return Step("features", True, f"{answer.fields[base.ORIGIN_HOST]} has {names}")

    def make_peer(self, connection: Connection) -> Peer:
        return Peer(
            self._node,
            connection.local_address,
            clock.now(),
            initiator=True,
            patience=self._settings.timers.request,
            admit=lambda remote: admit(self._endpoint, connection, remote),
        )

    def state_changed(self, connection: Connection, state: State) -> None:
        self._exchanged.set()

    def request_received(self, connection: Connection, request: Message) -> None:
        # A notification is the operator's. This answer has it sent another way, and does not swallow it.
        connection.answer(request, ResultCode.UNABLE_TO_DELIVER)
