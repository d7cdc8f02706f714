"""Trying a peer step by step, without touching anything that a running operator holds there.

The probe sends no Restart-Counter and no Origin-State-Id, so it cannot look like a restart (5.6.6),
and its one GAR asks for nothing.
"""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.connection import Connection, NoAnswer
from mbms_operator.diameter.errors import ResultCode, is_success
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.peer import Capabilities, Peer, PeerState
from mbms_operator.diameter.transport import Endpoint, Transport, connect_socket, dial
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.answer_origin import result_of
from mbms_operator.mb2.link.peer_entry import admit, host_ip_addresses
from mbms_operator.mb2.messages import GcsActionRequest, envelope, feature_fields, read_features
from mbms_operator.mb2.outcome import refusal
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import ALL_FEATURES, NO_FEATURES, feature_names
from mbms_operator.support import clock
from mbms_operator.support.text import describe


class ProbeStep(NamedTuple):
    name: str
    passed: bool
    detail: str


class PeerProbe:
    def __init__(self, settings: LinkSettings, endpoint: Endpoint, tls: ssl.SSLContext | None) -> None:
        self.settings = settings
        self.greeting: Fields | None = None
        """The BM-SC's answer, once all steps have passed."""
        self.takes: Callable[[Message], bool] = lambda _: False
        """Whether a notification is meant for us."""
        self._endpoint = endpoint
        self._tls = tls
        self._node = LocalNode(settings.origin_host, settings.origin_realm, avps.MB2C)
        self._connection: Connection | None = None
        self._exchanged = asyncio.Event()

    @property
    def is_connected(self) -> bool:
        return bool(self._connection and self._connection.is_open)

    @property
    def peer(self) -> Capabilities | None:
        return self._connection.peer.remote if self._connection else None

    async def steps(self, *, stay: bool = False) -> AsyncIterator[ProbeStep]:
        """Ends with the first that fails. With `stay`, the connection lasts until `close`."""
        try:
            connection = await self._dial()
        except (OSError, UnicodeError) as error:
            for step in await self._blame(error):
                yield step
            return
        try:
            yield ProbeStep("connect", True, f"{self._endpoint.transport} to {self._endpoint.address}")
            if session := connection.transport.get_extra_info("ssl_object"):
                yield ProbeStep("TLS", True, f"{session.version()}, with a certificate that our CA has signed")
            await self._exchanged.wait()
            if not (remote := connection.peer.remote):
                advice = "A peer may also refuse a second connection while the operator has one."
                yield ProbeStep("capabilities", False, f"{connection.peer.close_reason}. {advice}")
                return
            role = "relays" if remote.is_relay else "offers MB2-C"
            yield ProbeStep("capabilities", True, f"{remote.host} ({remote.product}) {role}")
            yield await self._ask_features()
        finally:
            if not stay:
                await self.close()

    async def ask(self, action: GcsActionRequest, host: str | None) -> Message | NoAnswer:
        if not (connection := self._connection) or not connection.is_open:
            return NoAnswer((connection and connection.peer.close_reason) or "the peer is not connected")
        answered: asyncio.Future[Message | NoAnswer] = asyncio.get_running_loop().create_future()
        fields = envelope(self._node, self.settings.destination_realm, host) | feature_fields(ALL_FEATURES)
        timers = self.settings.timers
        connection.request(
            avps.GCS_ACTION, fields | action.to_fields(), timers.request, answered.set_result, patience=timers.patience
        )
        return await asyncio.shield(answered)

    async def reconnect(self) -> bool:
        if not self.is_connected:
            await self.close()
            with contextlib.suppress(OSError):
                await self._dial()
                await self._exchanged.wait()
        return self.is_connected

    async def close(self) -> None:
        if self._connection:
            self._connection.disconnect(DisconnectCause.DO_NOT_WANT_TO_TALK_TO_YOU)
            await self._connection.closed.wait()

    async def _dial(self) -> Connection:
        connection = Connection(self)
        self._exchanged.clear()
        async with asyncio.timeout(self.settings.timers.request):
            await dial(self._endpoint, self._tls, lambda: connection)
        self._connection = connection
        return connection

    async def _blame(self, error: Exception) -> list[ProbeStep]:
        cause = getattr(error, "verify_message", None) or describe(error)
        reached = isinstance(error, ssl.SSLError | ConnectionResetError)
        if isinstance(error, TimeoutError) and self._tls:
            with contextlib.suppress(OSError):
                (await asyncio.wait_for(connect_socket(self._endpoint), 2.0)).close()
                reached = True
        if not reached or self._endpoint.transport is not Transport.TLS:
            return [ProbeStep("connect", False, f"{cause}. Check the address, the port and any firewall.")]
        if isinstance(error, ssl.SSLCertVerificationError):
            advice = "Check ca.crt, and the peer's certificate."
        else:
            advice = "Check that this is the peer's TLS port, and ask the carrier why its side ended the handshake."
        return [
            ProbeStep("connect", True, f"TCP to {self._endpoint.address}"),
            ProbeStep("TLS", False, f"{cause}. {advice}"),
        ]

    async def _ask_features(self) -> ProbeStep:
        expected = self.settings.destination_host
        answer = await self.ask(GcsActionRequest(), expected)
        if isinstance(answer, NoAnswer):
            return ProbeStep("features", False, answer.reason)
        fields, code = answer.fields, result_of(answer) or 0
        # A BM-SC may object to a GAR that asks for nothing, and still list its features (6.5.2.1).
        objects = code >= 5000 and code != ResultCode.AUTHORIZATION_REJECTED and avps.SUPPORTED_FEATURES in fields
        if not is_success(code) and not objects:
            return ProbeStep("features", False, refusal(code, fields).problem.message)
        if expected and not same_name(host := fields[base.ORIGIN_HOST], expected):
            advice = "The operator would not believe it. Ask the carrier which name is right."
            return ProbeStep("features", False, f"{host} answered, and spec.destination.host is {expected}. {advice}")
        self.greeting = fields
        names = ", ".join(feature_names(read_features(fields) or NO_FEATURES)) or "no optional feature"
        flaws = f". Its answer has a harmless flaw: {'; '.join(answer.flaws)}" if answer.flaws else ""
        return ProbeStep("features", True, f"{fields[base.ORIGIN_HOST]} has {names}{flaws}")

    def make_peer(self, connection: Connection) -> Peer:
        address, *other_addresses = host_ip_addresses(self._endpoint, connection)
        return Peer(
            self._node,
            address,
            clock.now(),
            initiator=True,
            patience=self.settings.timers.request,
            admit=lambda remote: admit(self._endpoint, connection, remote),
            other_addresses=other_addresses,
        )

    def state_changed(self, connection: Connection, state: PeerState) -> None:
        self._exchanged.set()

    def request_received(self, connection: Connection, request: Message) -> None:
        # Any other notification is the operator's. The error has it sent another way, and does not swallow it.
        connection.answer(request, ResultCode.SUCCESS if self.takes(request) else ResultCode.UNABLE_TO_DELIVER)
