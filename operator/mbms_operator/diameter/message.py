"""This module defines commands and message headers, and cuts a byte stream into messages (RFC 6733 3).

`peer` feeds what it receives to a `MessageFramer`, and gives each frame to `Application.decode`. A frame is the octets
of one whole message. The header is read separately from the AVPs, so that a request with faulty AVPs can be answered.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.diameter.avp import Fields, Grammar
from mbms_operator.diameter.errors import DiameterError, ResultCode

MAX_MESSAGE_SIZE = 1 << 20
"""No message of more octets than this is sent or accepted, although the length field would allow 16 MiB."""
HEADER_SIZE = 20

REQUEST_BIT = 0x80
PROXIABLE_BIT = 0x40
ERROR_BIT = 0x20

_HEADER = struct.Struct("!IIIII")
_VERSION = 1


@dataclass(frozen=True, slots=True)
class Command:
    """A command defines a request and its answer, which share a code. `application` is 0 for a base command."""

    name: str
    code: int
    application: int
    request: Grammar
    answer: Grammar
    proxiable: bool = False


class Header(NamedTuple):
    """A header holds the fields of a message's first 20 octets, apart from the version and the length."""

    flags: int
    code: int
    application: int
    hop_by_hop: int
    end_to_end: int

    @classmethod
    def unpack(cls, frame: bytes) -> "Header":
        """Read the header of a frame whose version and length `MessageFramer` has checked."""
        _, command, application, hop_by_hop, end_to_end = _HEADER.unpack_from(frame)
        return cls(command >> 24, command & 0xFFFFFF, application, hop_by_hop, end_to_end)

    def pack(self, body: bytes) -> bytes:
        """Return the whole message with these encoded AVPs. Raises ValueError if it would be too long."""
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
        """Return the header for the answer to this request, with the same identifiers and P bit (6.2)."""
        return self._replace(flags=self.flags & PROXIABLE_BIT | (ERROR_BIT if error else 0))


@dataclass(frozen=True, slots=True)
class Message:
    """A message is a decoded request or answer."""

    header: Header
    command: Command
    fields: Fields
    flaws: tuple[str, ...] = ()
    """Each text describes a flaw that `lenient_decoding` tolerated in this answer."""


class MessageFramer:
    """A framer collects the octets of one stream and yields whole messages.

    Only the length field says where the next message starts, so the stream cannot be read any further after an error.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield each frame that `data` completes. Raises DiameterError for a bad version or length."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 4:  # A message starts with one octet for the version and three for the length.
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
