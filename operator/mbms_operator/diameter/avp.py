"""The table-driven AVP codec (RFC 6733 4).

A grammar lists its members as the specifications do. Decoding gives a plain dict from AVP
definition to value, with a list for a member that may repeat, and checks the grammar on the way.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.formats import UNOPENED_GROUP, AvpFormat, LengthError

MAX_NESTING = 8
"""Levels of grouped AVPs in one message. MB2-C needs three."""

_VENDOR_BIT = 0x80
_MANDATORY_BIT = 0x40
_CODE_AND_LENGTH = struct.Struct("!II")
_WITH_VENDOR = struct.Struct("!III")
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")

Fields = dict["Avp", Any]
Known = Mapping[int, "Avp"]


class Avp:
    """The definition of one AVP."""

    __slots__ = ("_flags", "code", "content", "key", "mandatory", "name", "vendor")

    def __init__(
        self, name: str, code: int, content: "AvpFormat | Grammar", *, vendor: int = 0, mandatory: bool = True
    ) -> None:
        self.name = name
        self.code = code
        self.content = content
        self.vendor = vendor
        self.mandatory = mandatory
        self.key = vendor << 32 | code
        self._flags = ((_VENDOR_BIT if vendor else 0) | (_MANDATORY_BIT if mandatory else 0)) << 24

    def __repr__(self) -> str:
        return self.name

    def encode(self, value: Any) -> bytes:
        return self.wrap(self.content.encode(value))

    def wrap(self, data: bytes) -> bytes:
        length = len(data)
        if self.vendor:
            header = _WITH_VENDOR.pack(self.code, self._flags | length + 12, self.vendor)
        else:
            header = _CODE_AND_LENGTH.pack(self.code, self._flags | length + 8)
        return header + data + _PADDING[length & 3]

    def example(self) -> bytes:
        """This AVP with zeros for data, as Failed-AVP shows one that is missing (7.5)."""
        return self.wrap(bytes(self.content.shortest if isinstance(self.content, AvpFormat) else 0))

    def missing(self) -> DiameterError:
        return DiameterError(ResultCode.MISSING_AVP, f"{self.name} is missing", self.example())

    def doubled(self, second: bytes) -> DiameterError:
        return DiameterError(ResultCode.AVP_OCCURS_TOO_MANY_TIMES, f"{self.name} occurs twice", _padded(second))


class GrammarMember(NamedTuple):
    avp: Avp
    required: bool
    repeats: bool


def one(avp: Avp) -> GrammarMember:
    return GrammarMember(avp, required=True, repeats=False)


def optional(avp: Avp) -> GrammarMember:
    return GrammarMember(avp, required=False, repeats=False)


def many(avp: Avp) -> GrammarMember:
    return GrammarMember(avp, required=False, repeats=True)


def some(avp: Avp) -> GrammarMember:
    return GrammarMember(avp, required=True, repeats=True)


class Grammar:
    """The members of a command or a grouped AVP, in the order in which they are sent."""

    def __init__(self, *members: GrammarMember) -> None:
        self.members = members
        self._by_key = {member.avp.key: member for member in members}
        self._required = tuple(member.avp for member in members if member.required)

    def avps(self) -> Iterator[Avp]:
        for member in self.members:
            yield member.avp
            if isinstance(member.avp.content, Grammar):
                yield from member.avp.content.avps()

    def encode(self, fields: Fields) -> bytes:
        """A member whose value is None is left out."""
        parts: list[bytes] = []
        for avp, required, repeats in self.members:
            value = fields.get(avp)
            if value is None:
                if required:
                    raise ValueError(f"{avp.name} is required")
            elif repeats:
                parts += map(avp.encode, value)
            else:
                parts.append(avp.wrap(avp.content.encode(value)))
        return b"".join(parts)

    def decode(self, data: bytes, known: Known, depth: int = 1) -> Fields:
        fields: Fields = {}
        members = self._by_key
        for key, start, data_start, end in spans(data):
            member = members.get(key)
            if member is None:
                _check_extension(key, data[start:end], data[data_start:end], known, depth)
                continue
            avp, _, repeats = member
            content = avp.content
            try:
                if isinstance(content, Grammar):
                    value = content.decode(data[data_start:end], known, depth + 1)
                else:
                    value = content.decode(data[data_start:end])
                    if content is UNOPENED_GROUP:
                        _check_nesting(value, known, depth + 1)
            except ValueError as error:
                raise _invalid(avp, error, data[start:end]) from None
            except DiameterError as error:
                # Failed-AVP shows the groups around the culprit (7.5).
                error.failed_avp = error.failed_avp and avp.wrap(error.failed_avp)
                raise
            if repeats:
                fields.setdefault(avp, []).append(value)
            elif avp in fields:
                raise avp.doubled(data[start:end])
            else:
                fields[avp] = value
        for avp in self._required:
            if avp not in fields:
                raise avp.missing()
        return fields


class CachingGrammar(Grammar):
    """The grammar of a small group that has the same content in a long run of requests, as a QoS does.

    It remembers the last content in each direction. Its members must not repeat.
    """

    def __init__(self, *members: GrammarMember) -> None:
        super().__init__(*members)
        self._last_encoded: tuple[Fields | None, bytes] = None, b""
        self._last_decoded: tuple[object, Fields] = None, {}

    def encode(self, fields: Fields) -> bytes:
        last_fields, data = self._last_encoded
        if fields != last_fields:
            data = super().encode(fields)
            self._last_encoded = _copy_of(fields), data
        return data

    def decode(self, data: bytes, known: Known, depth: int = 1) -> Fields:
        last_arguments, fields = self._last_decoded
        if (data, known, depth) != last_arguments:
            fields = super().decode(data, known, depth)
            self._last_decoded = (bytes(data), known, depth), fields
        return _copy_of(fields)


def _copy_of(fields: Fields) -> Fields:
    return {avp: _copy_of(value) if type(value) is dict else value for avp, value in fields.items()}


def salvage(data: bytes, wanted: Iterable[Avp]) -> dict[Avp, list[bytes]]:
    """The data of some top-level AVPs of a faulty message, as far as it can be read."""
    by_key = {avp.key: avp for avp in wanted}
    found: dict[Avp, list[bytes]] = {}
    try:
        for key, _, data_start, end in spans(data):
            if key in by_key:
                found.setdefault(by_key[key], []).append(data[data_start:end])
    except DiameterError:
        pass
    return found


def spans(data: bytes) -> Iterator[tuple[int, int, int, int]]:
    """Each AVP's key, and where it starts, where its data starts, and where it ends."""
    start, size = 0, len(data)
    while start < size:
        try:
            key, word, vendor = _WITH_VENDOR.unpack_from(data, start)
        except struct.error:  # Only an empty AVP without a vendor may be this short.
            key, word, vendor = _WITH_VENDOR.unpack(data[start:].ljust(12, b"\0"))
        end = start + (word & 0xFFFFFF)
        if word > 0x7FFFFFFF:
            key, data_start = vendor << 32 | key, start + 12
        else:
            data_start = start + 8
        if not data_start <= end <= size:
            raise _bad_length(data[start:data_start])
        yield key, start, data_start, end
        start = end + 3 & ~3


def _is_group(avp: Avp | None) -> bool:
    return avp is not None and (isinstance(avp.content, Grammar) or avp.content is UNOPENED_GROUP)


def _check_extension(key: int, whole: bytes, data: bytes, known: Known, depth: int) -> None:
    avp = known.get(key)
    # Peers disagree on the M bit of known AVPs, so it is judged on unknown ones alone (4.1).
    if avp is None and whole[4] & _MANDATORY_BIT:
        reason = f"AVP {key & 0xFFFFFFFF} of vendor {key >> 32} is unknown and has its M bit set"
        raise DiameterError(ResultCode.AVP_UNSUPPORTED, reason, _padded(whole))
    if _is_group(avp):
        _check_nesting(data, known, depth + 1)


def _check_nesting(data: bytes, known: Known, depth: int) -> None:
    if depth > MAX_NESTING:
        raise DiameterError(ResultCode.UNABLE_TO_COMPLY, f"AVPs nest deeper than {MAX_NESTING} levels")
    for key, _, data_start, end in spans(data):
        if _is_group(known.get(key)):
            _check_nesting(data[data_start:end], known, depth + 1)


def _invalid(avp: Avp, error: ValueError, whole: bytes) -> DiameterError:
    code = ResultCode.INVALID_AVP_LENGTH if isinstance(error, LengthError) else ResultCode.INVALID_AVP_VALUE
    cause = "is not valid text" if isinstance(error, UnicodeError) else error
    return DiameterError(code, f"{avp.name} {cause}", _padded(whole))


def _bad_length(header: bytes) -> DiameterError:
    # The header alone is blamed (7.1.5), with a length that keeps our own answer well formed.
    size = 12 if header[4:5] >= bytes([_VENDOR_BIT]) else 8
    header = header.ljust(size, b"\0")
    reason = f"the length of AVP {int.from_bytes(header[:4])} does not fit its message"
    return DiameterError(ResultCode.INVALID_AVP_LENGTH, reason, header[:5] + size.to_bytes(3) + header[8:])


def _padded(whole: bytes) -> bytes:
    return whole + _PADDING[len(whole) & 3]
