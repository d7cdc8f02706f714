"""One Diameter application with the base commands under it, and the node that speaks it."""

import itertools
import random
from dataclasses import dataclass, field

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Avp, Fields
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.lenient_decoding import INCIDENTAL, read_flawed
from mbms_operator.diameter.message import ERROR_BIT, HEADER_SIZE, Command, Header, Message
from mbms_operator.support import clock


class Application:
    def __init__(
        self,
        id: int,
        vendor: int,
        *commands: Command,
        in_capabilities: tuple[Avp, ...] = (),
        incidental: tuple[Avp, ...] = (),
    ) -> None:
        """An answer keeps its meaning without the `incidental` AVPs."""
        self.id = id
        self.vendor = vendor
        self.capabilities_exchange = base.capabilities_exchange(*in_capabilities)
        every = (self.capabilities_exchange, base.DEVICE_WATCHDOG, base.DISCONNECT_PEER, *commands)
        self._commands = {command.code: command for command in every}
        grammars = [base.ERROR_ANSWER, *(c.request for c in every), *(c.answer for c in every)]
        avps = itertools.chain(base.UNUSED_AVPS, *(grammar.avps() for grammar in grammars))
        self.known = {avp.key: avp for avp in avps}
        self._incidental = frozenset((*INCIDENTAL, *incidental))

    def command(self, header: Header) -> Command:
        if header.application not in (0, self.id):
            reason = f"application {header.application} is not served here"
            raise DiameterError(ResultCode.APPLICATION_UNSUPPORTED, reason)
        command = self._commands.get(header.code)
        # TS 29.468 6.6.1 can be read as putting the application's id on base commands too.
        if command is None or command.application not in (0, header.application):
            raise DiameterError(ResultCode.COMMAND_UNSUPPORTED, f"command {header.code} is not served here")
        return command

    def decode(self, frame: bytes, *, tolerant: bool = False) -> Message:
        """Read one whole message, as `Framer` yields it. `tolerant` lets an answer have harmless flaws."""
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
    """Our own end: its identity, and the identifiers that must be unique across its connections."""

    host: str
    realm: str
    application: Application
    state_id: int | None = None
    product: str = "mbms-operator"
    is_relay: bool = False
    _sequence: int = field(init=False)
    _run: str = field(init=False)

    def __post_init__(self) -> None:
        started = int(clock.wall())
        self._sequence = (started & 0xFFF) << 20 | random.getrandbits(20)  # RFC 6733 3
        # Pods share one host name and may start in the same second, hence the random tail (8.8).
        self._run = f"{self.host};{started % 2**32};{{}};{random.getrandbits(32):08x}"

    def next_identifier(self) -> int:
        self._sequence = (self._sequence + 1) % 2**32
        return self._sequence

    def new_session(self) -> str:
        return self._run.format(self.next_identifier())

    def origin(self) -> Fields:
        return {
            base.ORIGIN_HOST: self.host,
            base.ORIGIN_REALM: self.realm,
            base.ORIGIN_STATE_ID: self.state_id,
        }


def same_name(left: str | None, right: str | None) -> bool:
    """Host and realm names compare without case, as in DNS."""
    return left is not None and right is not None and left.lower() == right.lower()


def result_code(fields: Fields) -> int | None:
    experimental = fields.get(base.EXPERIMENTAL_RESULT, {})
    code: int | None = fields.get(base.RESULT_CODE, experimental.get(base.EXPERIMENTAL_RESULT_CODE))
    return code


def base_result(fields: Fields) -> int | None:
    """A vendor numbers its own results, so of an Experimental-Result only the class carries over (7.7)."""
    code = result_code(fields)
    return code if code is None or base.RESULT_CODE in fields else code // 1000 * 1000
