"""The bit level of the aligned Packed Encoding Rules: whole numbers and lengths (X.691)."""

from collections.abc import Iterator

_FRAGMENT = 16384


class TransferSyntaxError(Exception):
    """The octets are no encoding of the type."""


class BitWriter:
    def __init__(self) -> None:
        self._octets = bytearray()
        self._spare = 0
        """The bits of the last octet that are still free."""

    def bits(self, value: int, count: int) -> None:
        if self._spare:
            value |= self._octets.pop() >> self._spare << count
            count += 8 - self._spare
        self._spare = -count % 8
        self._octets += (value << self._spare).to_bytes((count + self._spare) // 8)

    def aligned(self, data: bytes) -> None:
        self._spare = 0
        self._octets += data

    def number(self, offset: int, choices: int) -> None:
        """A constrained whole number, as its distance from the lower bound."""
        if not 0 <= offset < choices:
            raise ValueError(f"{offset} is not among the {choices} values that fit")
        if choices < 256:
            self.bits(offset, (choices - 1).bit_length())
        elif choices <= 65536:
            self.aligned(offset.to_bytes(_octets_for(choices - 1)))
        else:
            self.number(_octets_for(offset) - 1, _octets_for(choices - 1))
            self.aligned(offset.to_bytes(_octets_for(offset)))

    def lengths(self, total: int) -> Iterator[slice]:
        """An unconstrained length. After each piece of it, the caller writes those items."""
        start = 0
        while fragments := min((total - start) // _FRAGMENT, 4):
            self.aligned(bytes([0xC0 | fragments]))
            yield slice(start, start := start + fragments * _FRAGMENT)
        rest = total - start
        self.aligned(bytes([rest]) if rest < 128 else (0x8000 | rest).to_bytes(2))
        yield slice(start, total)

    def sized(self, data: bytes) -> None:
        for piece in self.lengths(len(data)):
            self.aligned(data[piece])

    def finish(self) -> bytes:
        return bytes(self._octets) or b"\0"


class BitReader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def bits(self, count: int) -> int:
        start, end = self._position, self._position + count
        self._advance_to(end)
        return int.from_bytes(self._data[start // 8 : -(-end // 8)]) >> -end % 8 & (1 << count) - 1

    def aligned(self, count: int) -> bytes:
        start = -(-self._position // 8)
        self._advance_to(8 * (start + count))
        return self._data[start : start + count]

    def number(self, choices: int) -> int:
        if choices < 256:
            offset = self.bits((choices - 1).bit_length())
        elif choices <= 65536:
            offset = int.from_bytes(self.aligned(_octets_for(choices - 1)))
        else:
            offset = int.from_bytes(self.aligned(self.number(_octets_for(choices - 1)) + 1))
        if offset >= choices:
            raise TransferSyntaxError(f"{offset} is not among the {choices} values that fit")
        return offset

    def small_number(self) -> int:
        """A normally small one, as extensions are counted."""
        return int.from_bytes(self.sized()) if self.bits(1) else self.bits(6)

    def lengths(self) -> Iterator[int]:
        while (first := self.aligned(1)[0]) >= 0xC0:
            if not 1 <= first & 0x3F <= 4:
                raise TransferSyntaxError(f"no length begins with {first:#x}")
            yield (first & 0x3F) * _FRAGMENT
        yield first if first < 0x80 else (first & 0x3F) << 8 | self.aligned(1)[0]

    def sized(self) -> bytes:
        return b"".join([self.aligned(length) for length in self.lengths()])

    def finish(self) -> None:
        if len(self._data) > max(-(-self._position // 8), 1):
            raise TransferSyntaxError("octets follow the end of a value")

    def _advance_to(self, position: int) -> None:
        if position > 8 * len(self._data):
            raise TransferSyntaxError("it ends too early")
        self._position = position


def _octets_for(value: int) -> int:
    return max(-(-value.bit_length() // 8), 1)
