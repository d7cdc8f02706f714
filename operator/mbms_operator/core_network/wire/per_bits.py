"""This module reads and writes the bit fields, numbers and lengths of the aligned Packed Encoding Rules (X.691).

`per_types` builds the ASN.1 types from these operations. A field starts at the next free bit, unless it is "aligned":
an aligned field starts at the next octet, and zero bits pad the gap.
"""

from collections.abc import Iterator

_FRAGMENT = 16384
"""A value with this many items or more is sent in pieces, each with its own length."""
_MAX_FRAGMENTS_IN_A_PIECE = 4

# The two leading bits of an unconstrained length give its form. A length below 128 is a single octet.
_TWO_OCTET_LENGTH = 0x80
_FRAGMENTED_LENGTH = 0xC0
_LENGTH_BITS = 0x3F

# The number of values that a constrained number can take decides its form.
_ONE_OCTET_RANGE = 256
_TWO_OCTET_RANGE = 65536


class TransferSyntaxError(Exception):
    """The octets are not a valid encoding of the expected type."""


class BitWriter:
    """Collect the encoding of one value, field by field."""

    def __init__(self) -> None:
        self._octets = bytearray()
        self._spare = 0
        """This many bits of the last octet are still free."""

    def bits(self, value: int, count: int) -> None:
        """Write `value` in `count` bits, without alignment. A count of 0 writes nothing."""
        if self._spare:
            # Take the unfinished octet back, and put its used bits in front of the value.
            used_bits = self._octets.pop() >> self._spare
            value |= used_bits << count
            count += 8 - self._spare
        self._spare = -count % 8
        self._octets += (value << self._spare).to_bytes((count + self._spare) // 8)

    def aligned(self, data: bytes) -> None:
        """Pad to the next octet, and write `data`."""
        self._spare = 0
        self._octets += data

    def number(self, offset: int, choices: int) -> None:
        """Write a constrained whole number that can take `choices` values, as its offset from the lower bound."""
        if not 0 <= offset < choices:
            raise ValueError(f"{offset} is not among the {choices} values that fit")
        if choices < _ONE_OCTET_RANGE:
            self.bits(offset, (choices - 1).bit_length())
        elif choices <= _TWO_OCTET_RANGE:
            self.aligned(offset.to_bytes(_octets_for(choices - 1)))
        else:
            # A number from a larger range takes the fewest octets, and their count goes first.
            size = _octets_for(offset)
            self.number(size - 1, _octets_for(choices - 1))
            self.aligned(offset.to_bytes(size))

    def lengths(self, total: int) -> Iterator[slice]:
        """Write an unconstrained length piece by piece, and yield the items that the caller must write after each."""
        start = 0
        while fragments := min((total - start) // _FRAGMENT, _MAX_FRAGMENTS_IN_A_PIECE):
            self.aligned(bytes([_FRAGMENTED_LENGTH | fragments]))
            end = start + fragments * _FRAGMENT
            yield slice(start, end)
            start = end
        rest = total - start
        if rest < _TWO_OCTET_LENGTH:
            self.aligned(bytes([rest]))
        else:
            self.aligned((_TWO_OCTET_LENGTH << 8 | rest).to_bytes(2))
        yield slice(start, total)

    def length_prefixed(self, data: bytes) -> None:
        """Write `data` with an unconstrained length in front."""
        for piece in self.lengths(len(data)):
            self.aligned(data[piece])

    def finish(self) -> bytes:
        """Return the encoding. PER writes an empty encoding as one zero octet."""
        return bytes(self._octets) or b"\0"


class BitReader:
    """Read the fields that `BitWriter` writes. Every method raises TransferSyntaxError if the octets run out."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0
        """This many bits have been read."""

    def bits(self, count: int) -> int:
        """Read `count` bits, without alignment. A count of 0 reads nothing and returns 0."""
        start = self._position
        end = start + count
        self._advance_to(end)
        covering_octets = int.from_bytes(self._data[start // 8 : (end + 7) // 8])
        bits_after_end = -end % 8
        return (covering_octets >> bits_after_end) & ((1 << count) - 1)

    def aligned(self, count: int) -> bytes:
        """Skip the padding up to the next octet, and read `count` octets."""
        start = (self._position + 7) // 8
        self._advance_to(8 * (start + count))
        return self._data[start : start + count]

    def number(self, choices: int) -> int:
        """Read a constrained whole number that can take `choices` values, as its offset from the lower bound."""
        if choices < _ONE_OCTET_RANGE:
            offset = self.bits((choices - 1).bit_length())
        elif choices <= _TWO_OCTET_RANGE:
            offset = int.from_bytes(self.aligned(_octets_for(choices - 1)))
        else:
            size = self.number(_octets_for(choices - 1)) + 1
            offset = int.from_bytes(self.aligned(size))
        if offset >= choices:
            raise TransferSyntaxError(f"{offset} is not among the {choices} values that fit")
        return offset

    def small_number(self) -> int:
        """Read a "normally small" number, which is the form in which PER counts extensions."""
        is_large = self.bits(1)
        return int.from_bytes(self.length_prefixed()) if is_large else self.bits(6)

    def lengths(self) -> Iterator[int]:
        """Read an unconstrained length piece by piece, and yield how many items the caller must read after each."""
        first = self.aligned(1)[0]
        while first >= _FRAGMENTED_LENGTH:
            fragments = first & _LENGTH_BITS
            if not 1 <= fragments <= _MAX_FRAGMENTS_IN_A_PIECE:
                raise TransferSyntaxError(f"no length begins with {first:#x}")
            yield fragments * _FRAGMENT
            first = self.aligned(1)[0]
        if first < _TWO_OCTET_LENGTH:
            yield first
        else:
            yield (first & _LENGTH_BITS) << 8 | self.aligned(1)[0]

    def length_prefixed(self) -> bytes:
        """Read octets that have an unconstrained length in front."""
        return b"".join([self.aligned(length) for length in self.lengths()])

    def finish(self) -> None:
        """Raise TransferSyntaxError if octets remain unread. An empty encoding may consist of one octet."""
        octets_read = (self._position + 7) // 8
        if len(self._data) > max(octets_read, 1):
            raise TransferSyntaxError("octets follow the end of a value")

    def _advance_to(self, position: int) -> None:
        if position > 8 * len(self._data):
            raise TransferSyntaxError("it ends too early")
        self._position = position


def _octets_for(value: int) -> int:
    """Return how many octets the value needs, which is at least one."""
    return max((value.bit_length() + 7) // 8, 1)
