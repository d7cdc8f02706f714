"""Message headers, and cutting a byte stream into messages (RFC 6733 3)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.diameter.avp import Fields, Grammar
from mbms_operator.diameter.errors import DiameterError, ResultCode

MAX_MESSAGE_SIZE = 1 << 20
HEADER_SIZE = 20

REQUEST_BIT = 0x80
PROXIABLE_BIT = 0x40
ERROR_BIT = 0x20

_HEADER = struct.Struct("!IIIII")
_VERSION = 1


@dataclass(frozen=True, slots=True)
class Command:
    name: str
    code: int
    application: int
    request: Grammar
    answer: Grammar
    proxiable: bool = False


class Header(NamedTuple):
    flags: int
    code: int
    application: int
    hop_by_hop: int
    end_to_end: int

    @classmethod
    def unpack(cls, frame: bytes) -> "Header":
        _, command, application, hop_by_hop, end_to_end = _HEADER.unpack_from(frame)
        return cls(command >> 24, command & 0xFFFFFF, application, hop_by_hop, end_to_end)

    def pack(self, body: bytes) -> bytes:
        length = HEADER_SIZE + len(body)
        if length > MAX_MESSAGE_SIZE:
            raise ValueError(f"a message of {length} octets is over the limit of {MAX_MESSAGE_SIZE}")
        command = self.flags << 24 | self.code
        ids = self.application, self.hop_by_hop, self.end_to_end
        return _HEADER.pack(_VERSION << 24 | length, command, *ids) + body

    @property
    def is_request(self) -> bool:
        return bool(self.flags & REQUEST_BIT)

    def answering(self, *, error: bool) -> "Header":
        return self._replace(flags=self.flags & PROXIABLE_BIT | (ERROR_BIT if error else 0))


@dataclass(frozen=True, slots=True)
class Message:
    header: Header
    command: Command
    fields: Fields
    flaws: tuple[str, ...] = ()
    """What was wrong with an answer that could be read all the same."""


class MessageFramer:
    """Collects octets and yields whole messages. After an error the stream cannot be read on."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[bytes]:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 4:
            length = int.from_bytes(buffer[1:4])
            if buffer[0] != _VERSION:
                raise DiameterError(ResultCode.UNSUPPORTED_VERSION, f"Diameter version {buffer[0]} is unknown")
            if length % 4 or not HEADER_SIZE <= length <= MAX_MESSAGE_SIZE:
                reason = f"message length {length} is no multiple of 4 from 20 to {MAX_MESSAGE_SIZE}"
                raise DiameterError(ResultCode.INVALID_MESSAGE_LENGTH, reason)
            if len(buffer) < length:
                return
            frame = bytes(buffer[:length])
            del buffer[:length]
            yield frame
