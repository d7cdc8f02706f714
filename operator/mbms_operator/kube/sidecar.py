"""Feeding a bearer with media, wherever its status says that the BM-SC listens."""

import asyncio
import itertools
import logging
from dataclasses import dataclass

from OpenSSL import SSL

from mbms_operator.api.kinds import BEARER, Key
from mbms_operator.api.model import Json
from mbms_operator.kube.client import Client, connect
from mbms_operator.kube.login import current_namespace
from mbms_operator.mb2.packets import Wrapper
from mbms_operator.mb2.sender import Sender, Target
from mbms_operator.reconcile.ports import ApiError
from mbms_operator.support import clock
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sidecar:
    wrapper: Wrapper
    dtls: SSL.Context | None
    server_name: str | None
    listen: Address | None
    """None sends the test pattern."""
    pattern_rate: float

    async def run(self, bearer: str, namespace: str | None, kubeconfig: str | None, context: str | None) -> None:
        sender = Sender(self.dtls)
        async with connect(kubeconfig, context) as client:
            key = Key(namespace or current_namespace(kubeconfig, context), bearer)
            source = await self._open_port(sender) if self.listen else asyncio.create_task(self._send_pattern(sender))
            try:
                await self._follow(client, key, sender)
            finally:
                source.cancel() if isinstance(source, asyncio.Task) else source.close()
                sender.close()
                log.info("Sent %d packets, and dropped %d", sender.sent, sender.dropped)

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
            except ApiError as error:
                if error.status in (401, 403) and not seen_once:
                    raise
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
        return Target(Address(media["address"], media["port"]), dtls, self.server_name or media.get("serverName"), flow)

    async def _open_port(self, sender: Sender) -> asyncio.BaseTransport:
        assert self.listen
        local = self.listen.host or "0.0.0.0", self.listen.port
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: _Intake(self.wrapper, sender), local
            )
        except OSError as error:
            raise OSError(f"cannot listen on {self.listen}: {error.strerror}") from None
        log.info("Taking datagrams on %s", Address(*transport.get_extra_info("sockname")[:2]))
        return transport

    async def _send_pattern(self, sender: Sender) -> None:
        due = clock.now()
        for number in itertools.count(1):
            sender.send(self.wrapper.wrap(b"mbms-operator test pattern %d\n" % number))
            due = max(due + 1 / self.pattern_rate, clock.now() - 1)
            await asyncio.sleep(due - clock.now())


class _Intake(asyncio.DatagramProtocol):
    def __init__(self, wrapper: Wrapper, sender: Sender) -> None:
        self._wrapper = wrapper
        self._sender = sender

    def datagram_received(self, data: bytes, addr: object) -> None:
        if len(data) > self._wrapper.largest_payload:
            self._sender.dropped += 1
        else:
            self._sender.send(self._wrapper.wrap(data))
