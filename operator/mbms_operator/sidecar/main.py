"""Carrying the streams that a lineup's bearers, or one bearer, name in their spec."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass

from OpenSSL import SSL

from mbms_operator.api.kinds import LINEUP, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.streams import read_streams
from mbms_operator.kube.client.rest import connect
from mbms_operator.mb2.userplane.forwarder import ForwardedBearer, StreamForwarder
from mbms_operator.mb2.userplane.sender_pool import SenderPool
from mbms_operator.reconcile.conditions import condition
from mbms_operator.sidecar.lineup_feed import LineupFeed
from mbms_operator.sidecar.media_report import MediaReporter
from mbms_operator.sidecar.watch import bearer_target, keep_following, listed_target
from mbms_operator.support.address import Address
from mbms_operator.support.http import serve
from mbms_operator.support.tasks import run_together
from mbms_operator.support.udp import allow_many_sockets

log = logging.getLogger(__name__)

USUAL_FEED = Address("127.0.0.1", 8468)


class NoStreamsError(Exception):
    pass


@dataclass
class StreamSidecar:
    dtls: SSL.Context | None
    server_name: str | None
    renewal: float
    source: Address | None
    host: str
    http: Address | None
    feed: Address | None
    """None is the usual place, or any port if that is taken."""

    async def run(
        self, kind: Kind, name: str, namespace: str | None, kubeconfig: str | None, context: str | None
    ) -> None:
        allow_many_sockets()
        async with connect(kubeconfig, context) as client, contextlib.AsyncExitStack() as stack:
            key, looked, feed = ObjectKey(namespace or client.login.namespace, name), asyncio.Event(), LineupFeed()
            board = StreamForwarder(self.host, self.source, SenderPool(self.dtls, self.renewal))
            stack.callback(board.close)
            said = ""

            def take(body: Json | None) -> None:
                nonlocal said
                bearers, ports = self._of_lineup(body or {}) if kind is LINEUP else self._of_bearer(body or {})
                if body and not ports and kind is not LINEUP and not looked.is_set():
                    raise NoStreamsError(f"{key} has no spec.userPlane.streams: add some, or give --listen")
                board.connect(bearers, ports)
                feed.take(body)
                ready = condition((body or {}).get("status", {}), "Ready")
                news = f"{len(bearers)} bearers on air, and {len(ports)} ports on {self.host}"
                news += f". {kind.name} {key}: {ready.get('message')}" if ready.get("status") == "False" else ""
                if news != said:
                    log.info("Carrying %s", said := news)

            if kind is LINEUP:
                log.info("Serving /lineup on %s", await self._serve_feed(stack, feed))
            reporting = MediaReporter(board).run(
                self.http,
                lambda: [] if looked.is_set() else [f"the {kind.name} has not been looked up yet"],
                lambda: [f"no stream can go out: {cause}" for cause in [board.obstacle] if cause],
            )
            await run_together(keep_following(client, kind, key, take, looked), reporting, _retry(board))

    async def _serve_feed(self, stack: contextlib.AsyncExitStack, feed: LineupFeed) -> Address:
        try:
            return await stack.enter_async_context(serve(feed.application(), self.feed or USUAL_FEED))
        except OSError as error:
            if self.feed:
                raise
            log.warning("Taking another port for /lineup: %s", error)
            return await stack.enter_async_context(serve(feed.application(), USUAL_FEED._replace(port=0)))

    def _of_lineup(self, body: Json) -> tuple[dict[str, ForwardedBearer], list[int]]:
        status = body.get("status", {})
        bearers = {
            entry.get("name", ""): ForwardedBearer(target, tuple(read_streams(entry.get("streams", ""))))
            for entry in status.get("bearers", ())
            if (target := listed_target(entry, self.server_name))
        }
        return bearers, [int(port) for port in status.get("streamPorts", "").split(",") if port.isdecimal()]

    def _of_bearer(self, body: Json) -> tuple[dict[str, ForwardedBearer], list[int]]:
        streams = body.get("spec", {}).get("userPlane", {}).get("streams", ())
        target = bearer_target(body.get("status", {}), self.server_name)
        written = tuple((str(it["port"]), it["group"]) for it in streams)
        return {body["metadata"]["name"]: ForwardedBearer(target, written)} if target else {}, [
            it["port"] for it in streams
        ]


async def _retry(board: StreamForwarder) -> None:
    while True:
        await asyncio.sleep(1.0)
        board.try_taken_ports()
