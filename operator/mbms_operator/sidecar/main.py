"""This module runs the `send` sidecar, which watches lineups or one bearer and forwards media as their status says.

`cli/send.py` turns the flags into `SidecarOptions` and calls `run_sidecar`. The streams come from the lineups, from the
bearer's spec, or from the flags. All three go through the same forwarder, health checks and metrics.
"""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mbms_operator.api.kinds import LINEUP, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.diameter.validity import CredentialValidity
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.client.rest import RestClient, client_for
from mbms_operator.mb2.userplane.forwarder import NO_PORT, StreamForwarder
from mbms_operator.mb2.userplane.sender import DropReason
from mbms_operator.mb2.userplane.sender_pool import DedicatedSenderPool, SenderPool
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.conditions import condition
from mbms_operator.sidecar.credentials import DtlsCredentials
from mbms_operator.sidecar.followed import FollowedObject
from mbms_operator.sidecar.lineup_feed import LineupFeed
from mbms_operator.sidecar.media_report import MediaReporter
from mbms_operator.sidecar.streams import WantedStreams, merged, streams_of_bearer, streams_of_lineup, streams_on_bearer
from mbms_operator.sidecar.watch import keep_following
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.http import serve
from mbms_operator.support.tasks import run_together
from mbms_operator.support.udp import allow_many_sockets

log = logging.getLogger(__name__)

_DEFAULT_FEED_ADDRESS = Address("127.0.0.1", 8468)
_BIND_RETRY_INTERVAL = 1.0
"""A stream's port that is taken is tried again after this many seconds."""
_MAX_PATTERN_BACKLOG = 1.0
"""After a stall, the test pattern catches up on at most this many seconds."""
_FIXED_STREAM_OBSTACLES = {
    DropReason.OFF_AIR: "the bearer is not on air",
    DropReason.NO_CONNECTION: "there is no connection to the BM-SC",
}


class NoStreamsError(Exception):
    """The bearer has no streams when the sidecar starts, and the flags define none either."""


@dataclass(frozen=True)
class FixedStream:
    """This is the one stream that `--listen` or `--test-pattern` defines, in place of those in a bearer's spec."""

    listen: Address | None
    """The sidecar binds this address at start, and fails if it is taken. With None, it sends the test pattern."""
    group: Address
    largest_payload: int
    """A datagram of more bytes does not fit into a packet for the group."""
    pattern_rate: float
    """The test pattern has this many datagrams in a second."""


@dataclass(frozen=True)
class SidecarOptions:
    """These are the checked flags of `send`."""

    intake_host: str
    """The ports of the streams in a lineup or a spec are bound on this host."""
    fixed_stream: FixedStream | None
    source: Address | None
    """This is the source address of the inner packets. None takes the default."""
    credentials: DtlsCredentials | None
    server_name: str | None
    """The BM-SC's certificate must have this name. None takes the name from status."""
    dtls_renewal: float
    """A DTLS association is replaced after this many seconds."""
    dscp: int
    mtu: int
    """The path to the BM-SC is taken to have this MTU, unless the kernel knows a smaller one."""
    http: Address | None
    """The health checks and metrics are served here, if at all."""
    feed: Address | None
    """A lineup is served here. None takes the default address, or any port if the default port is taken."""


async def run_sidecar(
    options: SidecarOptions,
    kind: Kind,
    names: Sequence[str],
    namespace: str | None,
    kubeconfig: str | None,
    context: str | None,
) -> None:
    """Log in to the cluster, and forward media for the named lineups or bearer until this is cancelled."""
    allow_many_sockets()
    login = Authenticator(kubeconfig, context)
    async with contextlib.AsyncExitStack() as stack:
        # Each object has a client of its own, so that one silent connection does not disturb the other watches.
        clients = [await stack.enter_async_context(client_for(login)) for _ in names]
        followed = [FollowedObject(kind, ObjectKey(namespace or login.namespace, name)) for name in names]
        with contextlib.closing(Sidecar(options, followed)) as sidecar:
            await sidecar.run(clients)


class Sidecar:
    """Keep a forwarder in line with some lineups or with one bearer, and report on its health."""

    def __init__(self, options: SidecarOptions, followed: Sequence[FollowedObject]) -> None:
        self._options = options
        self._followed = followed
        fixed = options.fixed_stream
        self._host = fixed.listen.host if fixed and fixed.listen else options.intake_host
        # A fixed stream has one bearer, so it can afford the socket that makes its readiness and its log more exact.
        pool_class = DedicatedSenderPool if fixed else SenderPool
        dtls = options.credentials.context if options.credentials else None
        self._pool = pool_class(dtls, options.dtls_renewal, followed[0].key.namespace, options.dscp)
        self._forwarder = StreamForwarder(self._host, options.source, self._pool, options.mtu)
        self._fixed_port = NO_PORT
        """This is the port that `--listen` has bound. The test pattern has no port."""
        self._reporter = MediaReporter(self._forwarder, followed, self._validity)
        self._feed = LineupFeed((each.key.name for each in followed), options.source)
        self._wanted: dict[FollowedObject, WantedStreams] = {}
        """The objects are in the order of their changes, so the newest entry wins if several lineups list a bearer."""
        self._warned_off_air = False

    async def run(self, clients: Sequence[RestClient]) -> None:
        """Forward media until this is cancelled. Raise OSError, ApiError or NoStreamsError if the start fails."""
        options = self._options
        fixed = options.fixed_stream
        if fixed and fixed.listen:
            address = self._forwarder.bind(fixed.listen.port, fixed.largest_payload)
            self._fixed_port = address.port
            log.info("Taking datagrams on %s", address)
        async with contextlib.AsyncExitStack() as stack:
            if self._followed[0].kind is LINEUP:
                feed_address = await self._serve_feed(stack)
                log.info("Serving /lineup on %s", feed_address)
            tasks = [self._follow(client, each) for client, each in zip(clients, self._followed, strict=True)]
            tasks.append(self._reporter.run(options.http, self._health_faults, self._readiness_faults))
            tasks.append(self._retry_taken_ports())
            if options.credentials:
                tasks.append(options.credentials.follow(self._pool.use_context))
            if fixed and not fixed.listen:
                tasks.append(self._send_test_pattern(fixed.pattern_rate))
            await run_together(*tasks)

    def close(self) -> None:
        self._forwarder.close()

    async def _follow(self, client: RestClient, followed: FollowedObject) -> None:
        on_change = partial(self._on_change, followed)
        await keep_following(client, followed.kind, followed.key, on_change, followed.looked_up, followed.note_contact)

    def _on_change(self, followed: FollowedObject, body: Json | None) -> None:
        """Apply a new version of a watched object. None means that the object does not exist."""
        wanted = self._wanted_streams(followed, body or {})
        self._wanted.pop(followed, None)
        self._wanted[followed] = wanted
        self._forwarder.connect(*merged(self._wanted.values()))
        self._feed.update(followed.key.name, body)
        ready = condition((body or {}).get("status", {}), "Ready")
        followed.is_standby = ready.get("reason") == Reason.STANDBY
        self._log_summary(followed, ready, wanted)
        if self._options.fixed_stream:
            self._warn_if_off_air(followed, is_off_air=bool(body) and not wanted.bearers and not followed.is_standby)

    def _wanted_streams(self, followed: FollowedObject, body: Json) -> WantedStreams:
        server_name = self._options.server_name
        fixed = self._options.fixed_stream
        if fixed:
            return streams_on_bearer(body, server_name, [(self._fixed_port, str(fixed.group))])
        if followed.kind is LINEUP:
            return streams_of_lineup(body, server_name)
        wanted = streams_of_bearer(body, server_name)
        is_first_lookup = not followed.looked_up.is_set()
        if body and not wanted.ports and is_first_lookup:
            raise NoStreamsError(f"{followed.key} has no spec.userPlane.streams: add some, or give --listen")
        return wanted

    def _log_summary(self, followed: FollowedObject, ready: Json, wanted: WantedStreams) -> None:
        """Log what is being carried and why the object is not ready, unless the last summary said the same."""
        summary = f"{len(wanted.bearers)} bearers on air"
        is_test_pattern = self._options.fixed_stream and self._fixed_port == NO_PORT
        if not is_test_pattern:
            summary += f", and {len(wanted.ports)} ports on {self._host or 'every address'}"
        if ready.get("status") == "False" or followed.is_standby:
            summary += f". {followed.kind.name} {followed.key}: {ready.get('message')}"
        elif len(self._followed) > 1:
            summary += f", for {followed.kind.name} {followed.key}"
        if summary != followed.logged_summary:
            followed.logged_summary = summary
            log.info("Carrying %s", summary, extra=followed.log_extra)

    def _warn_if_off_air(self, followed: FollowedObject, *, is_off_air: bool) -> None:
        """Warn once for each time that the bearer goes off air. The watch warns if the bearer does not exist."""
        if is_off_air and not self._warned_off_air:
            log.warning("MbmsBearer %s is not on air: waiting for it", followed.key, extra=followed.log_extra)
        self._warned_off_air = is_off_air

    def _validity(self) -> CredentialValidity:
        return self._options.credentials.validity if self._options.credentials else CredentialValidity()

    def _health_faults(self) -> list[str]:
        if all(each.looked_up.is_set() for each in self._followed):
            return []
        return [f"the {self._followed[0].kind.name} has not been looked up yet"]

    def _readiness_faults(self) -> list[str]:
        obstacle = self._forwarder.obstacle
        if not obstacle or self._reporter.is_standby:  # A rollout at a standby must not wait for the air.
            return []
        if self._options.fixed_stream:
            return [_FIXED_STREAM_OBSTACLES[obstacle]]
        return [f"no stream can go out: {obstacle}"]

    async def _serve_feed(self, stack: contextlib.AsyncExitStack) -> Address:
        """Serve /lineup until `stack` closes, and return the bound address."""
        address = self._options.feed or _DEFAULT_FEED_ADDRESS
        try:
            return await stack.enter_async_context(serve(self._feed.application(), address))
        except OSError as error:
            if self._options.feed:
                raise
            log.warning("Taking another port for /lineup: %s", error)
            return await stack.enter_async_context(serve(self._feed.application(), address._replace(port=0)))

    async def _retry_taken_ports(self) -> None:
        while True:
            await asyncio.sleep(_BIND_RETRY_INTERVAL)
            self._forwarder.try_taken_ports()

    async def _send_test_pattern(self, rate: float) -> None:
        due = clock.now()
        for number in itertools.count(1):
            self._forwarder.inject(b"mbms-operator test pattern %d\n" % number)
            due = max(due + 1 / rate, clock.now() - _MAX_PATTERN_BACKLOG)
            await asyncio.sleep(due - clock.now())
