"""The ASN.1 types that M3AP uses, in aligned PER. Each is an object, so a table of them reads like the ASN.1.

Reading never allocates by a length that it has not seen the octets for.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mbms_operator.core_network.wire.per_bits import BitReader, BitWriter, TransferSyntaxError

Findings = list[Any]
"""Flaws that leave the rest of a message readable. Containers of IEs add to it."""


class NotUnderstoodError(Exception):
    """A well-formed value without a meaning to us, as one from a later release."""


class Asn1Type(Protocol):
    def write(self, out: BitWriter, value: Any) -> None: ...
    def read(self, source: BitReader, findings: Findings) -> Any: ...


def encode(kind: Asn1Type, value: Any) -> bytes:
    kind.write(out := BitWriter(), value)
    return out.finish()


def decode(kind: Asn1Type, data: bytes, findings: Findings) -> Any:
    value = kind.read(source := BitReader(data), findings)
    source.finish()
    return value


@dataclass(frozen=True)
class Integer:
    lowest: int
    highest: int

    def write(self, out: BitWriter, value: int) -> None:
        out.number(value - self.lowest, self.highest - self.lowest + 1)

    def read(self, source: BitReader, findings: Findings) -> int:
        return self.lowest + source.number(self.highest - self.lowest + 1)


class Enumerated:
    def __init__(self, *values: object) -> None:
        """Any after `...` are extensions."""
        self._is_extensible = ... in values
        split = values.index(...) if self._is_extensible else len(values)
        self.root, self.additions = values[:split], values[split + 1 :]

    def write(self, out: BitWriter, value: object) -> None:
        if value in self.additions:
            out.bits(0x80 | self.additions.index(value), 8)
        else:
            out.bits(0, self._is_extensible)
            out.number(self.root.index(value), len(self.root))

    def read(self, source: BitReader, findings: Findings) -> object:
        if not source.bits(self._is_extensible):
            return self.root[source.number(len(self.root))]
        if (index := source.small_number()) >= len(self.additions):
            raise NotUnderstoodError
        return self.additions[index]


@dataclass(frozen=True)
class BitString:
    """A BIT STRING of one size, as a number."""

    size: int

    def write(self, out: BitWriter, value: int) -> None:
        if not 0 <= value < 1 << self.size:
            raise ValueError(f"{value} does not fit {self.size} bits")
        if self.size > 16:
            out.aligned(b"")
        out.bits(value, self.size)

    def read(self, source: BitReader, findings: Findings) -> int:
        if self.size > 16:
            source.aligned(0)
        return source.bits(self.size)


@dataclass(frozen=True)
class OctetString:
    """An OCTET STRING, or a PrintableString, which is laid out alike. With no size it has any."""

    shortest: int = 0
    longest: int = 0
    extensible: bool = False

    def write(self, out: BitWriter, value: bytes) -> None:
        if not self.shortest:
            out.sized(value)
            return
        out.bits(0, self.extensible)
        out.number(len(value) - self.shortest, self._sizes)
        if max(self.shortest, self.longest) <= 2:
            out.bits(int.from_bytes(value), 8 * len(value))
        else:
            out.aligned(value)

    def read(self, source: BitReader, findings: Findings) -> bytes:
        if not self.shortest:
            return source.sized()
        if source.bits(self.extensible):
            raise NotUnderstoodError
        size = self.shortest + source.number(self._sizes)
        return source.bits(8 * size).to_bytes(size) if max(self.shortest, self.longest) <= 2 else source.aligned(size)

    @property
    def _sizes(self) -> int:
        return max(self.longest - self.shortest, 0) + 1


class OptionalComponent(NamedTuple):
    """OPTIONAL. It is absent as None."""

    kind: Asn1Type


class Sequence:
    def __init__(self, *members: Asn1Type | OptionalComponent, extensible: bool = False) -> None:
        """Its value is a tuple."""
        self._members = [(it.kind, True) if isinstance(it, OptionalComponent) else (it, False) for it in members]
        self._is_extensible = extensible

    def write(self, out: BitWriter, value: tuple[Any, ...]) -> None:
        out.bits(0, self._is_extensible)
        pairs = list(zip(self._members, value, strict=True))
        for (_, is_optional), item in pairs:
            if is_optional:
                out.bits(item is not None, 1)
        for (kind, is_optional), item in pairs:
            if item is not None or not is_optional:
                kind.write(out, item)

    def read(self, source: BitReader, findings: Findings) -> tuple[Any, ...]:
        is_extended = source.bits(self._is_extensible)
        present = [not is_optional or source.bits(1) for _, is_optional in self._members]
        value = tuple(
            [kind.read(source, findings) if it else None for (kind, _), it in zip(self._members, present, strict=True)]
        )
        for _ in range(source.bits(source.small_number() + 1).bit_count() if is_extended else 0):
            source.sized()  # A later release's member.
        return value


class Choice:
    def __init__(self, **alternatives: Asn1Type) -> None:
        """An extensible one. Its value is the name of an alternative, and the value of that."""
        self._alternatives = alternatives
        self._names = list(alternatives)

    def write(self, out: BitWriter, value: tuple[str, Any]) -> None:
        out.bits(0, 1)
        out.number(self._names.index(value[0]), len(self._names))
        self._alternatives[value[0]].write(out, value[1])

    def read(self, source: BitReader, findings: Findings) -> tuple[str, Any]:
        if source.bits(1):
            raise NotUnderstoodError
        name = self._names[source.number(len(self._names))]
        return name, self._alternatives[name].read(source, findings)


@dataclass(frozen=True)
class SequenceOf:
    kind: Asn1Type
    fewest: int
    most: int

    def write(self, out: BitWriter, value: tuple[Any, ...]) -> None:
        if not self.fewest <= len(value) <= self.most:
            raise ValueError(f"{len(value)} items are not from {self.fewest} to {self.most}")
        pieces: Iterable[slice] = [slice(None)]
        if self.most < 65536:
            out.number(len(value) - self.fewest, self.most - self.fewest + 1)
        else:
            pieces = out.lengths(len(value))
        for piece in pieces:
            for item in value[piece]:
                self.kind.write(out, item)

    def read(self, source: BitReader, findings: Findings) -> tuple[Any, ...]:
        counts = [self.fewest + source.number(self.most - self.fewest + 1)] if self.most < 65536 else source.lengths()
        items = tuple([self.kind.read(source, findings) for count in counts for _ in range(count)])
        if not self.fewest <= len(items) <= self.most:
            raise TransferSyntaxError(f"{len(items)} items are not from {self.fewest} to {self.most}")
        return items


@dataclass(frozen=True)
class ConvertedType:
    """A type whose value we keep in another form. Where `reading` raises ValueError, that was not understood."""

    kind: Asn1Type
    writing: Callable[[Any], Any]
    reading: Callable[[Any], Any]

    def write(self, out: BitWriter, value: Any) -> None:
        self.kind.write(out, self.writing(value))

    def read(self, source: BitReader, findings: Findings) -> Any:
        value = self.kind.read(source, findings)
        try:
            return self.reading(value)
        except ValueError:
            raise NotUnderstoodError from None
