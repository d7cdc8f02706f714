"""Feeding a bearer with media, wherever its status says that the BM-SC listens."""

import asyncio
import contextlib
import itertools
import logging
from dataclasses import dataclass, field
from functools import partial

from OpenSSL import SSL

from mbms_operator.api.kinds import BEARER, Key
from mbms_operator.api.model import Json
from mbms_operator.kube.client import Client, connect
from mbms_operator.kube.sidecar_report import Report
from mbms_operator.mb2.intake import Intake
from mbms_operator.mb2.packets import Wrapper
from mbms_operator.mb2.sender import DTLS_RENEWAL, Drop, Sender, Target
from mbms_operator.reconcile.ports import ApiError
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.http import monitoring, serve
from mbms_operator.support.tasks import run_together

log = logging.getLogger(__name__)

_OBSTACLES = {Drop.OFF_AIR: "the bearer is not on air", Drop.NO_CONNECTION: "there is no connection to the BM-SC"}


@dataclass
class Sidecar:
    wrapper: Wrapper
    dtls: SSL.Context | None
    server_name: str | None
    listen: Address | None
    """None sends the test pattern."""
    pattern_rate: float
    http: Address | None = None
    renewal: float = DTLS_RENEWAL
    _has_looked: bool = field(default=False, init=False)

    async def run(self, bearer: str, namespace: str | None, kubeconfig: str | None, context: str | None) -> None:
        sender = Sender(self.dtls, self.renewal)
        report = Report(sender)
        async with connect(kubeconfig, context) as client, contextlib.AsyncExitStack() as stack:
            key = Key(namespace or client.login.namespace, bearer)
            if self.listen:
                intake = stack.enter_context(contextlib.closing(Intake(self.listen, self.wrapper, sender)))
                log.info("Taking datagrams on %s", intake.address)
            if self.http:
                routes = monitoring(self._unhealthy, partial(_unready, sender), report.exposition)
                address = await stack.enter_async_context(serve(routes, self.http))
                log.info("Serving /healthz, /readyz and /metrics on %s", address)
            pattern = [] if self.listen else [self._send_pattern(sender)]
            try:
                await run_together(self._follow(client, key, sender), report.keep_logging(), *pattern)
            finally:
                sender.close()
                log.info("Sent %d packets, and dropped %d", sender.sent, sender.dropped)

    def _unhealthy(self) -> list[str]:
        return [] if self._has_looked else ["the bearer has not been looked up yet"]

    async def _follow(self, client: Client, key: Key, sender: Sender) -> None:
        said = None
        seen_once = False
        while True:
            try:
                async for body in client.follow(BEARER, key):
                    seen_once, target = True, self._target(body.get("status", {})) if body else None
                    news = None if target else "is not on air" if body else "does not exist"
                    if news and news != said:
                        log.warning("MbmsBearer %s %s: waiting for it", key, news)
                    said = news
                    sender.aim(target)
                    self._has_looked = True
            except ApiError as error:
                if error.status in (401, 403) and not seen_once:
                    raise
                self._has_looked = True
                # The bearer does not depend on the API server, so neither does its media.
                if str(error) != said:
                    log.warning("Cannot follow %s, and keeping to its last port: %s", key, said := str(error))
                await asyncio.sleep(1.0)

    def _target(self, status: Json) -> Target | None:
        media = status.get("userPlane", {})
        if "address" not in media or "port" not in media:
            return None
        dtls = media.get("security") == "DTLS"
        flow = (
            status.get("state", {}).get("grant"),
            status.get("flowId"),
            status.get("lastInterruption", {}).get("count"),
        )
        first, *others = (
            Address(it, media["port"]) for it in dict.fromkeys([media["address"], *media.get("addresses", ())])
        )
        return Target(first, dtls, self.server_name or media.get("serverName"), flow, tuple(others))

    async def _send_pattern(self, sender: Sender) -> None:
        due = clock.now()
        for number in itertools.count(1):
            sender.send(self.wrapper.wrap(b"mbms-operator test pattern %d\n" % number))
            due = max(due + 1 / self.pattern_rate, clock.now() - 1)
            await asyncio.sleep(due - clock.now())


def _unready(sender: Sender) -> list[str]:
    return [_OBSTACLES[obstacle]] if (obstacle := sender.obstacle) else []
