"""The probe of one peer, which tries in turn the connection, TLS, the capabilities exchange and the BM-SC's features.

`cli.probe` prints each step, and `LifecycleCheck` goes on to use the probe's connection.

The probe must not touch anything that a running operator holds under the same identity. So it does not use `Link`: it
sends no Restart-Counter and no Origin-State-Id, and therefore cannot look like a restart (5.6.6). Its one GAR asks for
nothing.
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
from mbms_operator.diameter.handshake import verified_chain
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.peer import Capabilities, Peer, PeerState
from mbms_operator.diameter.tls import validity_of
from mbms_operator.diameter.transport import Endpoint, Transport, connect_socket, dial
from mbms_operator.diameter.validity import Validity, first_to_expire
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.answer_origin import result_of
from mbms_operator.mb2.link.connect_problems import close_problem, dial_problem
from mbms_operator.mb2.link.peer_entry import admit, host_ip_addresses
from mbms_operator.mb2.messages import GcsActionRequest, envelope, feature_fields, read_features
from mbms_operator.mb2.outcome import refusal
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import ALL_FEATURES, NO_FEATURES, feature_names
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.text import describe

# These are the names of the steps, as they are printed.
_CONNECT = "connect"
_TLS = "TLS"
_CAPABILITIES = "capabilities"
_FEATURES = "features"

_ONE_CONNECTION = "Some peers take no second connection while the operator has one."
_TLS_UNCONFIRMED = "Under TLS 1.3, only an answer shows that the peer accepts our certificate."

_PLAIN_CONNECT_SECONDS = 2.0
"""After a timeout under TLS, a plain TCP connection has this long to show that the port can be reached."""
_FIRST_PERMANENT_FAILURE = 5000
"""Result codes from this one on are permanent failures (RFC 6733 7.1.5)."""


class ProbeStep(NamedTuple):
    """The result of one step, with a text for the user that says what was found or what to check."""

    name: str
    passed: bool
    detail: str


class PeerProbe:
    """Connect to one peer and report each step, so that a user sees exactly where the way to the BM-SC ends.

    The probe is the `ConnectionOwner` of its connection.
    """

    def __init__(self, settings: LinkSettings, endpoint: Endpoint, tls: ssl.SSLContext | None) -> None:
        self.settings = settings
        self.greeting: Fields | None = None
        """This is the BM-SC's answer to the probe's GAR. It is set once all steps have passed."""
        self.takes: Callable[[Message], bool] = lambda _: False
        """This callback returns whether a notification is meant for the probe. All others are refused."""
        self._endpoint = endpoint
        self._tls = tls if endpoint.transport is Transport.TLS else None
        self._tls_version: str | None = None
        self._peer_chain: tuple[Validity, ...] = ()
        self._node = LocalNode(settings.origin_host, settings.origin_realm, avps.MB2C)
        self._connection: Connection | None = None
        self._capabilities_exchange_ended = asyncio.Event()

    @property
    def is_connected(self) -> bool:
        return bool(self._connection and self._connection.is_open)

    @property
    def peer(self) -> Capabilities | None:
        """Return the capabilities that the peer has shown on the latest connection."""
        return self._connection.peer.remote if self._connection else None

    async def steps(self, *, stay: bool = False) -> AsyncIterator[ProbeStep]:
        """Yield each step's result, up to the first failure. With `stay`, the connection lasts until `close`."""
        try:
            connection = await self._dial()
        except (OSError, UnicodeError) as error:
            for step in await self._explain_dial_failure(error):
                yield step
            return
        try:
            yield ProbeStep(_CONNECT, True, f"{self._endpoint.transport} to {self._endpoint.address}")
            await self._capabilities_exchange_ended.wait()
            if self._tls:
                tls_step = self._judge_tls(connection)
                yield tls_step
                if not tls_step.passed:
                    return
            remote = connection.peer.remote
            if not remote:
                problem = close_problem(connection.peer, self._tls)
                yield ProbeStep(_CAPABILITIES, False, f"{problem.text}. {_ONE_CONNECTION}")
                return
            role = "relays" if remote.is_relay else "offers MB2-C"
            yield ProbeStep(_CAPABILITIES, True, f"{remote.host} ({remote.product}) {role}")
            yield await self._ask_features()
        finally:
            if not stay:
                await self.close()

    async def ask(self, action: GcsActionRequest, host: str | None) -> Message | NoAnswer:
        """Send a GAR to `host`, or to the realm if that is None, and return the answer."""
        connection = self._connection
        if not connection or not connection.is_open:
            close_reason = connection.peer.close_reason if connection else ""
            return NoAnswer(close_reason or "the peer is not connected")
        answered: asyncio.Future[Message | NoAnswer] = asyncio.get_running_loop().create_future()
        fields = envelope(self._node, self.settings.destination_realm, host) | feature_fields(ALL_FEATURES)
        timers = self.settings.timers
        connection.request(
            avps.GCS_ACTION, fields | action.to_fields(), timers.request, answered.set_result, patience=timers.patience
        )
        # The connection sets the result even if our caller is cancelled, which a cancelled future would not allow.
        return await asyncio.shield(answered)

    async def reconnect(self) -> bool:
        """Dial once more unless the connection is open, and return whether it is open afterwards."""
        if not self.is_connected:
            await self.close()
            with contextlib.suppress(OSError):
                await self._dial()
                await self._capabilities_exchange_ended.wait()
        return self.is_connected

    async def close(self) -> None:
        """Disconnect with a DPR, and wait until the connection has closed."""
        if self._connection:
            self._connection.disconnect(DisconnectCause.DO_NOT_WANT_TO_TALK_TO_YOU)
            await self._connection.closed.wait()

    async def _dial(self) -> Connection:
        connection = Connection(self)
        self._capabilities_exchange_ended.clear()
        async with asyncio.timeout(self.settings.timers.request):
            await dial(self._endpoint, self._tls, lambda: connection)
        self._connection = connection
        return connection

    def _judge_tls(self, connection: Connection) -> ProbeStep:
        """Return the TLS step, once the capabilities exchange has ended.

        Under TLS 1.3, our handshake is over before the peer judges our certificate. Only its first message shows that
        it has accepted it.
        """
        own_validity = validity_of(self._tls)
        own_fault = own_validity.fault(clock.wall())
        is_accepted = connection.has_received or self._tls_version != "TLSv1.3"
        if not is_accepted:
            problem = close_problem(connection.peer, self._tls)
            doubt = "" if problem.reason is Reason.TLS_FAILED else f". {_TLS_UNCONFIRMED} {_ONE_CONNECTION}"
            return ProbeStep(_TLS, False, problem.text + doubt)
        if own_fault:
            return ProbeStep(_TLS, False, f"{own_fault}, although this peer let it pass")
        chains = {"ours": own_validity.own_chain, "our CA's": own_validity.authorities, "the peer's": self._peer_chain}
        expiries = [
            f"{name} {clock.rfc3339(first_to_expire(chain).not_after)}" for name, chain in chains.items() if chain
        ]
        detail = f"{self._tls_version}, with a certificate that our CA has signed. Expiry: {', '.join(expiries)}"
        return ProbeStep(_TLS, True, detail)

    async def _explain_dial_failure(self, error: Exception) -> list[ProbeStep]:
        """Return the steps for a failed dial. One error covers both TCP and TLS, so work out which of them failed."""
        port_was_reached = isinstance(error, ssl.SSLError | ConnectionResetError)
        if isinstance(error, TimeoutError) and self._tls:
            port_was_reached = await self._can_connect_without_tls()
        if not port_was_reached or not self._tls:
            return [ProbeStep(_CONNECT, False, f"{describe(error)}. Check the address, the port and any firewall.")]
        problem = dial_problem(error, self._tls, began_handshake=True)
        if isinstance(error, ssl.SSLCertVerificationError):
            advice = "Check ca.crt, and the peer's certificate."
        else:
            advice = "Ask the carrier what its side has logged."
        return [
            ProbeStep(_CONNECT, True, f"TCP to {self._endpoint.address}"),
            ProbeStep(_TLS, False, f"{problem.text}. {advice}"),
        ]

    async def _can_connect_without_tls(self) -> bool:
        try:
            sock = await asyncio.wait_for(connect_socket(self._endpoint), _PLAIN_CONNECT_SECONDS)
            sock.close()
        except OSError:
            return False
        return True

    async def _ask_features(self) -> ProbeStep:
        """Send a GAR that asks for nothing, and check who answers it and with which features."""
        expected_host = self.settings.destination_host
        answer = await self.ask(GcsActionRequest(), expected_host)
        if isinstance(answer, NoAnswer):
            return ProbeStep(_FEATURES, False, answer.reason)
        fields = answer.fields
        code = result_of(answer) or 0
        if not is_success(code) and not _only_objects_to_empty_gar(code, fields):
            return ProbeStep(_FEATURES, False, refusal(code, fields).problem.message)
        host = fields[base.ORIGIN_HOST]
        if expected_host and not same_name(host, expected_host):
            mismatch = f"{host} answered, and spec.destination.host is {expected_host}."
            advice = "The operator would not believe it. Ask the carrier which name is right."
            return ProbeStep(_FEATURES, False, f"{mismatch} {advice}")
        self.greeting = fields
        names = ", ".join(feature_names(read_features(fields) or NO_FEATURES)) or "no optional feature"
        flaws = f". Its answer has a harmless flaw: {'; '.join(answer.flaws)}" if answer.flaws else ""
        return ProbeStep(_FEATURES, True, f"{host} has {names}{flaws}")

    def make_peer(self, connection: Connection) -> Peer:
        # A transport forgets its TLS session when it closes, so the session is read now.
        if session := connection.transport.get_extra_info("ssl_object"):
            self._tls_version = session.version()
            self._peer_chain = verified_chain(connection.transport)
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
        # A connection's first change of state ends the capabilities exchange, whether it opens or closes.
        self._capabilities_exchange_ended.set()

    def request_received(self, connection: Connection, request: Message) -> None:
        # Any other notification is meant for a running operator. Success would swallow it, whereas this error has it
        # sent another way.
        code = ResultCode.SUCCESS if self.takes(request) else ResultCode.UNABLE_TO_DELIVER
        connection.answer(request, code)


def _only_objects_to_empty_gar(code: int, fields: Fields) -> bool:
    """Return whether an error comes from a BM-SC that objects to a GAR that asks for nothing, and not to us.

    Such a BM-SC still lists its features (6.5.2.1).
    """
    is_objection = code >= _FIRST_PERMANENT_FAILURE and code != ResultCode.AUTHORIZATION_REJECTED
    return is_objection and avps.SUPPORTED_FEATURES in fields
