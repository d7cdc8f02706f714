"""This module carries Sm's messages over UDP, for the gateway and for the MME.

UDP may lose a message, so the sender repeats an unanswered request with the same sequence number, and the receiver
answers a repeated request with its earlier response. The transport also answers echoes, and it detects a peer's restart
from a change in the peer's Recovery counter.
"""

import asyncio
import random
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from mbms_operator.core_network.next_hop_sync import NextHopUnreachableError
from mbms_operator.core_network.node_context import NodeContext, UdpPort
from mbms_operator.core_network.wire import sm
from mbms_operator.core_network.wire.sm import Ies, Message, MessageType
from mbms_operator.support.address import Address

_T3_RESPONSE = 1.0
"""A request is repeated after this many seconds without a response."""
_N3_REQUESTS = 3
"""A request is sent this many times in all."""
_N3_DELAYED_REQUESTS = 11
"""This outlasts two requests on M3, and ends before `DELAYED_START_TIMEOUT`."""
_SEQUENCE_BITS = 23
_RECOVERY_VALUES = 256
_MAX_CACHE_ENTRIES = 256
"""The transport remembers this many responses, and the Recovery counters of this many peers."""

Respond = Callable[[int, Ies], None]
"""This function sends the response to one request. It takes the requester's TEID and the response's IEs."""

_MessageKey = tuple[Address, MessageType, int]
"""The peer, the type and the sequence number identify a message."""


class SmTransportOwner(Protocol):
    """An `SmTransport` reports to the node that owns it."""

    def peer_restarted(self, peer: Address) -> None:
        """React to a peer's restart. This is called before the message that revealed the restart is handled."""

    def request_received(self, request: Message, peer: Address, respond: Respond) -> None:
        """Carry out a new and well-formed session request. `respond` may be called later."""


class SmTransport:
    """Own one node's Sm socket. Unless it `accepts_requests`, the transport passes no request to its owner."""

    def __init__(self, context: NodeContext, host: str, owner: SmTransportOwner, *, accepts_requests: bool) -> None:
        self.is_on = True
        self.recovery = 0
        """The Recovery counter changes with each restart of this node."""
        self._context = context
        self._owner = owner
        self._accepts_requests = accepts_requests
        self._port = UdpPort(host, self._receive)
        self._sequence = random.getrandbits(_SEQUENCE_BITS)
        self._awaited_responses: dict[_MessageKey, asyncio.Future[Message]] = {}
        self._sent_responses: dict[_MessageKey, bytes | None] = {}
        """This maps each recent request to its response, or to None while the owner is still working on the request."""
        self._peer_recoveries: dict[Address, int] = {}
        self.address = self._port.address

    def close(self) -> None:
        self._port.close()

    def switch_off(self) -> None:
        """Begin a restart: forget all peers, and neither send nor receive until `is_on` is set again."""
        self.is_on = False
        self.recovery = (self.recovery + 1) % _RECOVERY_VALUES
        self._sent_responses = {}
        self._peer_recoveries = {}

    def announce_restart(self, peer: Address) -> None:
        """Send one echo, so that the peer sees the new Recovery counter at once."""
        self._send(self._new_request(MessageType.ECHO_REQUEST, 0, {}).encode(), peer)

    async def request(
        self, peer: Address, kind: MessageType, teid: int, ies: Ies, *, is_delayed: bool = False
    ) -> Message:
        """Send a request and return its response, or raise NextHopUnreachableError after the last repetition.

        Set `is_delayed` if the peer responds only after it has asked the next node.
        """
        request = self._new_request(kind, teid, ies)
        data = request.encode()
        key = (peer, kind.response_type, request.sequence)
        response: asyncio.Future[Message] = asyncio.Future()
        self._awaited_responses[key] = response
        try:
            for _ in range(_N3_DELAYED_REQUESTS if is_delayed else _N3_REQUESTS):
                self._send(data, peer)
                done, _ = await asyncio.wait([response], timeout=_T3_RESPONSE)
                if done:
                    return response.result()
        finally:
            del self._awaited_responses[key]
        raise NextHopUnreachableError

    def _new_request(self, kind: MessageType, teid: int, ies: Ies) -> Message:
        self._sequence = (self._sequence + 1) % 2**_SEQUENCE_BITS
        return Message(kind, teid, self._sequence, ies | {sm.RECOVERY: self.recovery})

    def _send(self, data: bytes, peer: Address) -> None:
        if not self.is_on:
            return
        was_sent = self._port.send(data, peer)
        if was_sent:
            self._context.record("gtpv2", data, self.address, peer, "UDP")

    def _receive(self, data: bytes, peer: Address) -> None:
        message = sm.decode(data) if self.is_on else None
        if not message:
            return
        self._check_recovery(peer, message.ies.get(sm.RECOVERY))
        if message.kind.is_request:
            self._receive_request(message, peer)
            return
        response = self._awaited_responses.get((peer, message.kind, message.sequence))
        if response and not response.done():
            response.set_result(message)

    def _receive_request(self, request: Message, peer: Address) -> None:
        key = (peer, request.kind, request.sequence)
        if request.kind is MessageType.ECHO_REQUEST:
            self._respond(request, peer, 0, {})
        elif key in self._sent_responses:
            if earlier_response := self._sent_responses[key]:
                self._send(earlier_response, peer)
        elif request.fault:
            sender = request.ies.get(sm.SENDER)
            self._respond(request, peer, sender.teid if sender else 0, {sm.CAUSE: request.fault})
        elif self._accepts_requests:
            self._sent_responses[key] = None
            self._owner.request_received(request, peer, partial(self._respond, request, peer))

    def _respond(self, request: Message, peer: Address, teid: int, ies: Ies) -> None:
        response = Message(request.kind.response_type, teid, request.sequence, ies | {sm.RECOVERY: self.recovery})
        data = response.encode()
        self._sent_responses[peer, request.kind, request.sequence] = data
        _drop_oldest_if_full(self._sent_responses)
        self._send(data, peer)

    def _check_recovery(self, peer: Address, seen: int | None) -> None:
        """Store the peer's Recovery counter, and tell the owner if it has changed."""
        if seen is None:
            return
        # Taking the entry out and putting it back makes it the newest, so that an active peer is dropped last.
        known = self._peer_recoveries.pop(peer, seen)
        self._peer_recoveries[peer] = seen
        _drop_oldest_if_full(self._peer_recoveries)
        if seen != known:
            # A restarted peer may use its old sequence numbers for new requests.
            self._sent_responses = {key: data for key, data in self._sent_responses.items() if key[0] != peer}
            self._owner.peer_restarted(peer)


def _drop_oldest_if_full(cache: dict[Any, Any]) -> None:
    if len(cache) > _MAX_CACHE_ENTRIES:
        del cache[next(iter(cache))]
