"""This module defines a Diameter application and the local node that speaks it.

MB2-C and the lab's SGmb each create one `Application`, which `peer` uses to decode frames. A `LocalNode` is shared by
all connections of one node, because its identifiers must be unique across them.
"""

import itertools
import random
from dataclasses import dataclass, field

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Avp, Fields
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.lenient_decoding import INCIDENTAL, read_flawed
from mbms_operator.diameter.message import ERROR_BIT, HEADER_SIZE, Command, Header, Message
from mbms_operator.support import clock

_BASE_APPLICATION = 0
"""The commands of the base protocol have this application id (2.4)."""


class Application:
    """An application knows its own commands and the base commands, and decodes the messages of both."""

    def __init__(
        self,
        id: int,
        vendor: int,
        *commands: Command,
        in_capabilities: tuple[Avp, ...] = (),
        incidental: tuple[Avp, ...] = (),
    ) -> None:
        """Collect the commands, and index all their AVPs in `known`.

        `in_capabilities` are the AVPs that the application adds to the CER and CEA. `incidental` are the application's
        AVPs without which an answer keeps its meaning.
        """
        self.id = id
        self.vendor = vendor
        self.capabilities_exchange = base.capabilities_exchange(*in_capabilities)
        all_commands = (self.capabilities_exchange, base.DEVICE_WATCHDOG, base.DISCONNECT_PEER, *commands)
        self._commands = {command.code: command for command in all_commands}
        grammars = [base.ERROR_ANSWER]
        grammars += [command.request for command in all_commands]
        grammars += [command.answer for command in all_commands]
        avps = itertools.chain(base.UNUSED_AVPS, *(grammar.avps() for grammar in grammars))
        self.known = {avp.key: avp for avp in avps}
        self._incidental = frozenset((*INCIDENTAL, *incidental))

    def command(self, header: Header) -> Command:
        """Return the command that the header names. Raises DiameterError if we do not serve it."""
        if header.application not in (_BASE_APPLICATION, self.id):
            reason = f"application {header.application} is not served here"
            raise DiameterError(ResultCode.APPLICATION_UNSUPPORTED, reason)
        command = self._commands.get(header.code)
        # TS 29.468 6.6.1 can be read as putting the application's id on base commands too.
        if command is None or command.application not in (_BASE_APPLICATION, header.application):
            raise DiameterError(ResultCode.COMMAND_UNSUPPORTED, f"command {header.code} is not served here")
        return command

    def decode(self, frame: bytes, *, tolerant: bool = False) -> Message:
        """Decode one whole message, as `MessageFramer` yields it. Raises DiameterError.

        With `tolerant`, an answer may have flaws that leave its meaning clear. `Message.flaws` then lists each flaw
        once.
        """
        header = Header.unpack(frame)
        command = self.command(header)
        if not header.flags & ERROR_BIT:
            grammar = command.request if header.is_request else command.answer
        elif header.is_request:
            raise DiameterError(ResultCode.INVALID_HDR_BITS, "a request has its E bit set")
        else:
            grammar = base.ERROR_ANSWER
        try:
            return Message(header, command, grammar.decode(frame[HEADER_SIZE:], self.known))
        except DiameterError:
            if header.is_request or not tolerant:
                raise
        flaws: list[str] = []
        fields = read_flawed(grammar, frame[HEADER_SIZE:], self.known, self._incidental, flaws)
        return Message(header, command, fields, tuple(dict.fromkeys(flaws)))


@dataclass
class LocalNode:
    """A local node holds our own Diameter identity, and gives out identifiers that are unique across connections.

    `state_id` is sent as Origin-State-Id and `product` as Product-Name. With `is_relay`, the node advertises the relay
    application, which the lab uses to play an agent.
    """

    host: str
    realm: str
    application: Application
    state_id: int | None = None
    product: str = "mbms-operator"
    is_relay: bool = False
    _sequence: int = field(init=False)
    _session_id_template: str = field(init=False)

    def __post_init__(self) -> None:
        started = int(clock.wall())
        # The first identifier has the low 12 bits of the time, and then 20 random bits (RFC 6733 3).
        self._sequence = (started & 0xFFF) << 20 | random.getrandbits(20)
        # Pods share one host name and may start in the same second, so a Session-Id ends in a random part (8.8).
        self._session_id_template = f"{self.host};{started % 2**32};{{}};{random.getrandbits(32):08x}"

    def next_identifier(self) -> int:
        """Return a new 32-bit number, for the identifiers in a request's header or for a Session-Id."""
        self._sequence = (self._sequence + 1) % 2**32
        return self._sequence

    def new_session(self) -> str:
        """Return a new Session-Id."""
        return self._session_id_template.format(self.next_identifier())

    def origin(self) -> Fields:
        """Return the AVPs that name this node as the origin of a message."""
        return {
            base.ORIGIN_HOST: self.host,
            base.ORIGIN_REALM: self.realm,
            base.ORIGIN_STATE_ID: self.state_id,
        }


def same_name(left: str | None, right: str | None) -> bool:
    """Return whether two host or realm names are equal. Case is ignored, as in DNS, and None equals nothing."""
    return left is not None and right is not None and left.lower() == right.lower()


def result_code(fields: Fields) -> int | None:
    """Return an answer's Result-Code, or else its Experimental-Result-Code, or None if it has neither."""
    experimental = fields.get(base.EXPERIMENTAL_RESULT, {})
    code: int | None = fields.get(base.RESULT_CODE, experimental.get(base.EXPERIMENTAL_RESULT_CODE))
    return code


def base_result(fields: Fields) -> int | None:
    """Return an answer's result in a form that may be compared with the base protocol's codes.

    A vendor numbers its own results, so an Experimental-Result is reduced to its class, such as 5000 (7.7).
    """
    code = result_code(fields)
    return code if code is None or base.RESULT_CODE in fields else code // 1000 * 1000
