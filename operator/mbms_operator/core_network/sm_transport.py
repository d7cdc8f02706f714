"""One end of Sm: repeating requests, answering a repeated one alike, echoes, and noticing a peer's restart."""

import asyncio
import random
from collections.abc import Callable
from functools import partial
from typing import Any

from mbms_operator.core_network.next_hop_sync import NextHopUnreachableError
from mbms_operator.core_network.node_context import NodeContext, UdpPort
from mbms_operator.core_network.wire import sm
from mbms_operator.core_network.wire.sm import Ies, Message, MessageType
from mbms_operator.support.address import Address

_T3, _N3 = 1.0, 3
_MOST_REMEMBERED = 256

Respond = Callable[[int, Ies], None]
"""Takes the requester's TEID, and the IEs."""


class SmTransport:
    def __init__(
        self,
        site: NodeContext,
        host: str,
        on_restart: Callable[[Address], None],
        on_request: Callable[[Message, Address, Respond], None] | None = None,
    ) -> None:
        self.is_on = True
        self.recovery = 0
        self._site = site
        self._on_restart = on_restart
        self._on_request = on_request
        self._port = UdpPort(host, self._receive)
        self._sequence = random.getrandbits(23)
        self._pending: dict[tuple[Address, int, int], asyncio.Future[Message]] = {}
        self._responses: dict[tuple[Address, int, int], bytes | None] = {}
        """None while it is being worked on."""
        self._recoveries: dict[Address, int] = {}
        self.address = self._port.address

    def close(self) -> None:
        self._port.close()

    def switch_off(self) -> None:
        self.is_on, self.recovery = False, (self.recovery + 1) % 256
        self._responses, self._recoveries = {}, {}

    def greet(self, peer: Address) -> None:
        """An echo, so that it learns of our restart at once."""
        self._send(self._numbered(MessageType.ECHO_REQUEST, 0, {}).encode(), peer)

    async def request(self, peer: Address, kind: MessageType, teid: int, ies: Ies) -> Message:
        request = self._numbered(kind, teid, ies)
        key, data = (peer, kind + 1, request.sequence), request.encode()
        response = self._pending[key] = asyncio.Future()
        try:
            for _ in range(_N3):
                self._send(data, peer)
                if (await asyncio.wait([response], timeout=_T3))[0]:
                    return response.result()
        finally:
            del self._pending[key]
        raise NextHopUnreachableError

    def _numbered(self, kind: MessageType, teid: int, ies: Ies) -> Message:
        self._sequence = (self._sequence + 1) % 2**23
        return Message(kind, teid, self._sequence, ies | {sm.RECOVERY: self.recovery})

    def _send(self, data: bytes, peer: Address) -> None:
        if self.is_on and self._port.send(data, peer):
            self._site.record("gtpv2", data, self.address, peer, "UDP")

    def _receive(self, data: bytes, peer: Address) -> None:
        if not self.is_on or not (message := sm.decode(data)):
            return
        self._note_recovery(peer, message.ies.get(sm.RECOVERY))
        key = peer, message.kind, message.sequence
        if not message.kind.is_request:
            if (response := self._pending.get(key)) and not response.done():
                response.set_result(message)
        elif message.kind is MessageType.ECHO_REQUEST:
            self._respond(message, peer, 0, {})
        elif key in self._responses:
            if earlier := self._responses[key]:
                self._send(earlier, peer)
        elif message.fault:
            sender = message.ies.get(sm.SENDER)
            self._respond(message, peer, sender.teid if sender else 0, {sm.CAUSE: message.fault})
        elif self._on_request:
            self._responses[key] = None
            self._on_request(message, peer, partial(self._respond, message, peer))

    def _respond(self, request: Message, peer: Address, teid: int, ies: Ies) -> None:
        data = Message(
            MessageType(request.kind + 1), teid, request.sequence, ies | {sm.RECOVERY: self.recovery}
        ).encode()
        self._responses[peer, request.kind, request.sequence] = data
        _trim(self._responses)
        self._send(data, peer)

    def _note_recovery(self, peer: Address, seen: int | None) -> None:
        if seen is not None:
            known, self._recoveries[peer] = self._recoveries.pop(peer, seen), seen
            _trim(self._recoveries)
            if seen != known:
                self._responses = {key: it for key, it in self._responses.items() if key[0] != peer}
                self._on_restart(peer)


def _trim(remembered: dict[Any, Any]) -> None:
    if len(remembered) > _MOST_REMEMBERED:
        del remembered[next(iter(remembered))]
