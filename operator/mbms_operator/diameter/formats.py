"""This module converts between Python values and the data formats of AVPs (RFC 6733 4.2, 4.3).

The dictionaries, such as `base` and `mb2.dictionary`, give each AVP a format. A decoder does not know which AVP it
reads, so it raises ValueError with a text such as "has 2 octets, not 4". `avp.Grammar` puts the AVP's name in front and
chooses the result code.
"""

import functools
import ipaddress
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


class LengthError(ValueError):
    """The data has too many or too few octets for its format. A request with this fault is answered with 5014."""


@dataclass(frozen=True, slots=True)
class AvpFormat:
    """An AVP format is a pair of functions that encode and decode an AVP's data, without its header or padding."""

    encode: Callable[[Any], bytes]
    decode: Callable[[bytes], Any]
    shortest: int = 0
    """Failed-AVP shows a missing AVP with this many zero octets as its data (7.5)."""


def expect_length(data: bytes, length: int) -> None:
    """Raise LengthError unless `data` has exactly `length` octets."""
    if len(data) != length:
        raise LengthError(f"has {len(data)} octets, not {length}")


def number(layout: str) -> AvpFormat:
    """Return the format of a fixed-size number. `layout` is a format string of the `struct` module."""
    packing = struct.Struct(layout)

    def decode(data: bytes) -> Any:
        try:
            return packing.unpack(data)[0]
        except struct.error:
            raise LengthError(f"has {len(data)} octets, not {packing.size}") from None

    return AvpFormat(packing.pack, decode, packing.size)


def _decode_identity(data: bytes) -> str:
    name = data.decode("ascii")
    if not (0 < len(name) <= 255 and name.isprintable()) or " " in name:
        raise ValueError("is not a host or realm name")
    return name


_ADDRESS_LENGTHS = {1: 4, 2: 16}
"""An Address starts with two octets for its IANA family. Family 1 (IPv4) has 4 more octets, and 2 (IPv6) has 16."""


@functools.lru_cache(maxsize=64)  # Parsing is slow, and every bearer of a BM-SC has the same few addresses.
def _encode_address(text: str) -> bytes:
    address = ipaddress.ip_address(text)
    return (b"\0\1" if address.version == 4 else b"\0\2") + address.packed


@functools.lru_cache(maxsize=64)
def _decode_address(data: bytes) -> str:
    length = _ADDRESS_LENGTHS.get(int.from_bytes(data[:2]))
    if length is None:
        raise ValueError("is neither an IPv4 nor an IPv6 address")
    expect_length(data, 2 + length)
    return str(ipaddress.ip_address(data[2:]))


# A Time counts seconds since 1900 in 32 bits, and wraps in 2036 (4.3.1). The two limits are in Unix seconds.
_SECONDS_1900_TO_1970 = 2208988800
EARLIEST_TIME = 2**31 - _SECONDS_1900_TO_1970
LATEST_TIME = EARLIEST_TIME + 2**32 - 1


def _encode_time(unix_time: int) -> bytes:
    if not EARLIEST_TIME <= unix_time <= LATEST_TIME:
        raise ValueError("a Diameter time lies between 1968 and 2104")
    return ((unix_time + _SECONDS_1900_TO_1970) % 2**32).to_bytes(4)


def _decode_time(data: bytes) -> int:
    expect_length(data, 4)
    # A value whose top bit is clear counts from the wrap in 2036 (4.3.1).
    return (int.from_bytes(data) - 2**31) % 2**32 + EARLIEST_TIME


OCTETS = AvpFormat(bytes, bytes)
UTF8 = AvpFormat(str.encode, bytes.decode)
IDENTITY = AvpFormat(str.encode, _decode_identity)
UNSIGNED32 = number("!I")
UNSIGNED64 = number("!Q")
ENUMERATED = number("!i")
FLOAT32 = number("!f")
ADDRESS = AvpFormat(_encode_address, _decode_address, 6)
TIME = AvpFormat(_encode_time, _decode_time, 4)

UNOPENED_GROUP = AvpFormat(bytes, bytes)
"""This format keeps a grouped AVP as octets, for groups that are only echoed or shown. Nesting is still checked."""
