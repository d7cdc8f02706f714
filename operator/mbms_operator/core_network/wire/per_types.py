"""This module implements the ASN.1 types that M3AP uses, in the aligned Packed Encoding Rules (X.691).

Each type is an object that writes and reads its values, so that the tables in `m3ap_ies` and `m3ap` read like the
ASN.1. The ASN.1 compiler pycrate is large and under the LGPL, so only the tests use it, to check this codec.

An extensible type starts with one bit that tells whether the value uses an extension. The code passes `extensible` as
the number of bits to write or read, so a type that is not extensible has no such bit.

Reading never allocates memory for a length before it has seen the octets that the length announces.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mbms_operator.core_network.wire.per_bits import BitReader, BitWriter, TransferSyntaxError

IeErrors = list[Any]
"""While a message is read, `IeContainer` adds an `IeError` to this list for each flaw that leaves the rest readable."""

_MAX_UNALIGNED_BITS = 16
_MAX_UNALIGNED_OCTETS = 2
_MAX_CONSTRAINED_COUNT = 65535
"""A list that may have more items than this carries an unconstrained length."""


class NotUnderstoodError(Exception):
    """A value is well formed but has no meaning to this codec, for example because a later release added it."""


class Asn1Type(Protocol):
    """An ASN.1 type writes and reads its own values."""

    def write(self, writer: BitWriter, value: Any) -> None: ...
    def read(self, reader: BitReader, errors: IeErrors) -> Any: ...


def encode(asn1_type: Asn1Type, value: Any) -> bytes:
    writer = BitWriter()
    asn1_type.write(writer, value)
    return writer.finish()


def decode(asn1_type: Asn1Type, data: bytes, errors: IeErrors) -> Any:
    """Return the one value that fills `data`, or raise TransferSyntaxError or NotUnderstoodError."""
    reader = BitReader(data)
    value = asn1_type.read(reader, errors)
    reader.finish()
    return value


@dataclass(frozen=True)
class Integer:
    """This is an INTEGER whose range includes both bounds."""

    lowest: int
    highest: int

    def write(self, writer: BitWriter, value: int) -> None:
        writer.number(value - self.lowest, self.highest - self.lowest + 1)

    def read(self, reader: BitReader, errors: IeErrors) -> int:
        return self.lowest + reader.number(self.highest - self.lowest + 1)


class Enumerated:
    """This is an ENUMERATED of any Python values. As in ASN.1, `...` makes it extensible and precedes the additions."""

    def __init__(self, *values: object) -> None:
        self._is_extensible = ... in values
        marker = values.index(...) if self._is_extensible else len(values)
        self.root = values[:marker]
        self.additions = values[marker + 1 :]

    def write(self, writer: BitWriter, value: object) -> None:
        if value in self.additions:
            # The eight bits are the extension bit, and then the index as a normally small number.
            writer.bits(0x80 | self.additions.index(value), 8)
        else:
            writer.bits(0, self._is_extensible)
            writer.number(self.root.index(value), len(self.root))

    def read(self, reader: BitReader, errors: IeErrors) -> object:
        is_addition = reader.bits(self._is_extensible)
        if not is_addition:
            return self.root[reader.number(len(self.root))]
        index = reader.small_number()
        if index >= len(self.additions):
            raise NotUnderstoodError
        return self.additions[index]


@dataclass(frozen=True)
class BitString:
    """This is a BIT STRING of a fixed size. Its value is a number."""

    size: int

    def write(self, writer: BitWriter, value: int) -> None:
        if not 0 <= value < 1 << self.size:
            raise ValueError(f"{value} does not fit {self.size} bits")
        if self.size > _MAX_UNALIGNED_BITS:
            writer.aligned(b"")
        writer.bits(value, self.size)

    def read(self, reader: BitReader, errors: IeErrors) -> int:
        if self.size > _MAX_UNALIGNED_BITS:
            reader.aligned(0)
        return reader.bits(self.size)


@dataclass(frozen=True)
class OctetString:
    """This is an OCTET STRING, or a PrintableString, which has the same layout.

    Without `shortest` the string may have any size. With `shortest` alone it has exactly that size.
    """

    shortest: int = 0
    longest: int = 0
    extensible: bool = False

    def write(self, writer: BitWriter, value: bytes) -> None:
        if not self.shortest:
            writer.length_prefixed(value)
            return
        writer.bits(0, self.extensible)
        writer.number(len(value) - self.shortest, self._possible_sizes)
        if max(self.shortest, self.longest) <= _MAX_UNALIGNED_OCTETS:
            writer.bits(int.from_bytes(value), 8 * len(value))
        else:
            writer.aligned(value)

    def read(self, reader: BitReader, errors: IeErrors) -> bytes:
        if not self.shortest:
            return reader.length_prefixed()
        has_extended_size = reader.bits(self.extensible)
        if has_extended_size:
            raise NotUnderstoodError
        size = self.shortest + reader.number(self._possible_sizes)
        if max(self.shortest, self.longest) <= _MAX_UNALIGNED_OCTETS:
            return reader.bits(8 * size).to_bytes(size)
        return reader.aligned(size)

    @property
    def _possible_sizes(self) -> int:
        return max(self.longest - self.shortest, 0) + 1


class OptionalComponent(NamedTuple):
    """This marks a component of a `Sequence` as OPTIONAL. The value of an absent component is None."""

    asn1_type: Asn1Type


class Sequence:
    """This is a SEQUENCE. Its value is a tuple with one item for each component."""

    def __init__(self, *components: Asn1Type | OptionalComponent, extensible: bool = False) -> None:
        self._components = [
            (component.asn1_type, True) if isinstance(component, OptionalComponent) else (component, False)
            for component in components
        ]
        """Each pair holds a component's type, and whether the component is optional."""
        self._is_extensible = extensible

    def write(self, writer: BitWriter, value: tuple[Any, ...]) -> None:
        writer.bits(0, self._is_extensible)
        pairs = list(zip(self._components, value, strict=True))
        # The presence bits of all optional components come before the first value.
        for (_, is_optional), item in pairs:
            if is_optional:
                writer.bits(item is not None, 1)
        for (asn1_type, is_optional), item in pairs:
            if item is not None or not is_optional:
                asn1_type.write(writer, item)

    def read(self, reader: BitReader, errors: IeErrors) -> tuple[Any, ...]:
        is_extended = reader.bits(self._is_extensible)
        presence = [reader.bits(1) if is_optional else True for _, is_optional in self._components]
        items = [
            asn1_type.read(reader, errors) if is_present else None
            for (asn1_type, _), is_present in zip(self._components, presence, strict=True)
        ]
        if is_extended:
            _skip_additions(reader)
        return tuple(items)


def _skip_additions(reader: BitReader) -> None:
    """Skip the components that a later release has added to a SEQUENCE."""
    addition_count = reader.small_number() + 1
    presence_bits = reader.bits(addition_count)
    for _ in range(presence_bits.bit_count()):
        reader.length_prefixed()


class Choice:
    """This is an extensible CHOICE. Its value is a pair of an alternative's name and that alternative's value."""

    def __init__(self, **alternatives: Asn1Type) -> None:
        self._alternatives = alternatives
        self._names = list(alternatives)

    def write(self, writer: BitWriter, value: tuple[str, Any]) -> None:
        name, chosen_value = value
        writer.bits(0, 1)
        writer.number(self._names.index(name), len(self._names))
        self._alternatives[name].write(writer, chosen_value)

    def read(self, reader: BitReader, errors: IeErrors) -> tuple[str, Any]:
        is_addition = reader.bits(1)
        if is_addition:
            raise NotUnderstoodError
        name = self._names[reader.number(len(self._names))]
        return name, self._alternatives[name].read(reader, errors)


@dataclass(frozen=True)
class SequenceOf:
    """This is a SEQUENCE OF with a limited number of items. Its value is a tuple."""

    item_type: Asn1Type
    min_items: int
    max_items: int

    def write(self, writer: BitWriter, value: tuple[Any, ...]) -> None:
        if not self.min_items <= len(value) <= self.max_items:
            raise ValueError(f"{len(value)} items are not from {self.min_items} to {self.max_items}")
        pieces: Iterable[slice]
        if self.max_items <= _MAX_CONSTRAINED_COUNT:
            writer.number(len(value) - self.min_items, self.max_items - self.min_items + 1)
            pieces = [slice(None)]
        else:
            pieces = writer.lengths(len(value))
        for piece in pieces:
            for item in value[piece]:
                self.item_type.write(writer, item)

    def read(self, reader: BitReader, errors: IeErrors) -> tuple[Any, ...]:
        counts: Iterable[int]
        if self.max_items <= _MAX_CONSTRAINED_COUNT:
            counts = [self.min_items + reader.number(self.max_items - self.min_items + 1)]
        else:
            counts = reader.lengths()
        items = [self.item_type.read(reader, errors) for count in counts for _ in range(count)]
        if not self.min_items <= len(items) <= self.max_items:
            raise TransferSyntaxError(f"{len(items)} items are not from {self.min_items} to {self.max_items}")
        return tuple(items)


@dataclass(frozen=True)
class ConvertedType:
    """Wrap a type whose values the lab keeps in another form, such as an address that it keeps as text.

    If `from_wire` raises ValueError, the value counts as not understood.
    """

    asn1_type: Asn1Type
    to_wire: Callable[[Any], Any]
    from_wire: Callable[[Any], Any]

    def write(self, writer: BitWriter, value: Any) -> None:
        self.asn1_type.write(writer, self.to_wire(value))

    def read(self, reader: BitReader, errors: IeErrors) -> Any:
        value = self.asn1_type.read(reader, errors)
        try:
            return self.from_wire(value)
        except ValueError:
            raise NotUnderstoodError from None
