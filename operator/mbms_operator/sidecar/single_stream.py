"""Feeding a bearer with media, wherever its status says that the BM-SC listens."""

import asyncio
import contextlib
import itertools
import logging
from dataclasses import dataclass, field
from functools import partial

from OpenSSL import SSL

from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import RestClient, connect
from mbms_operator.mb2.userplane.packets import Encapsulator
from mbms_operator.mb2.userplane.sender import DTLS_RENEWAL, DropReason, MediaSender
from mbms_operator.mb2.userplane.udp_listener import UdpListener
from mbms_operator.sidecar.media_report import MediaReporter
from mbms_operator.sidecar.watch import bearer_target, keep_following
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import run_together

log = logging.getLogger(__name__)

_OBSTACLES = {
    DropReason.OFF_AIR: "the bearer is not on air",
    DropReason.NO_CONNECTION: "there is no connection to the BM-SC",
}


@dataclass
class Sidecar:
    wrapper: Encapsulator
    dtls: SSL.Context | None
    server_name: str | None
    listen: Address | None
    """None sends the test pattern."""
    pattern_rate: float
    http: Address | None = None
    renewal: float = DTLS_RENEWAL
    _looked: asyncio.Event = field(default_factory=asyncio.Event, init=False)

    async def run(self, bearer: str, namespace: str | None, kubeconfig: str | None, context: str | None) -> None:
        sender = MediaSender(self.dtls, self.renewal)
        async with connect(kubeconfig, context) as client, contextlib.AsyncExitStack() as stack:
            key = ObjectKey(namespace or client.login.namespace, bearer)
            if self.listen:
                intake = stack.enter_context(contextlib.closing(UdpListener(self.listen, self.wrapper, sender)))
                log.info("Taking datagrams on %s", intake.address)
            stack.callback(sender.close)
            reporting = MediaReporter(sender).run(self.http, self._unhealthy, partial(_unready, sender))
            pattern = [] if self.listen else [self._send_pattern(sender)]
            await run_together(self._follow(client, key, sender), reporting, *pattern)

    def _unhealthy(self) -> list[str]:
        return [] if self._looked.is_set() else ["the bearer has not been looked up yet"]

    async def _follow(self, client: RestClient, key: ObjectKey, sender: MediaSender) -> None:
        said = None

        def take(body: Json | None) -> None:
            nonlocal said
            target = bearer_target(body.get("status", {}), self.server_name) if body else None
            if body and not target and not said:
                log.warning("MbmsBearer %s is not on air: waiting for it", key)
            said = body and not target
            sender.aim(target)

        await keep_following(client, BEARER, key, take, self._looked)

    async def _send_pattern(self, sender: MediaSender) -> None:
        due = clock.now()
        for number in itertools.count(1):
            sender.send(self.wrapper.wrap(b"mbms-operator test pattern %d\n" % number))
            due = max(due + 1 / self.pattern_rate, clock.now() - 1)
            await asyncio.sleep(due - clock.now())


def _unready(sender: MediaSender) -> list[str]:
    return [_OBSTACLES[obstacle]] if (obstacle := sender.obstacle) else []
