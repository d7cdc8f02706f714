"""This module encodes and decodes AVPs according to tables (RFC 6733 4).

The dictionaries (`base`, `mb2.dictionary` and the core network's `sgmb`) define each AVP as an `Avp`, and each command
or grouped AVP as a `Grammar` that lists its members as the specifications do. Decoding checks the grammar and gives a
plain dict from `Avp` to value. A member that may repeat has a list as its value.

This code runs for every AVP of every message. It therefore avoids helper calls, and writes the sizes and masks of the
AVP header (4.1) as literals. The header is 8 octets long, or 12 with a Vendor-ID:

- 4 octets hold the AVP's code.
- 1 octet holds the flags, of which the top bit (V) says that a Vendor-ID follows.
- 3 octets hold the length, which includes the header but not the padding to a multiple of 4.
- 4 octets hold the Vendor-ID, if the V bit is set.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.formats import UNOPENED_GROUP, AvpFormat, LengthError

MAX_NESTING = 8
"""A message may have this many levels of grouped AVPs. MB2-C needs three."""

_VENDOR_BIT = 0x80
_MANDATORY_BIT = 0x40
_HEADER = struct.Struct("!II")
_HEADER_WITH_VENDOR = struct.Struct("!III")
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")
"""The index is the length modulo 4."""

Fields = dict["Avp", Any]
"""The content of a message or of a grouped AVP maps each AVP to its value."""
Known = Mapping[int, "Avp"]
"""An application's dictionary maps `Avp.key` to each AVP that the application knows."""


class Avp:
    """An `Avp` defines one AVP, as a row in a specification's table does. It holds no value.

    `content` is the data format, or the grammar of a grouped AVP. `mandatory` says whether we set the M bit when we
    send the AVP. `key` combines the vendor and the code into one number, by which a decoder looks the AVP up.
    """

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
        """Return the whole AVP with this value, including its header and padding."""
        return self.wrap(self.content.encode(value))

    def wrap(self, data: bytes) -> bytes:
        """Return the whole AVP around data that is already encoded."""
        length = len(data)
        if self.vendor:
            header = _HEADER_WITH_VENDOR.pack(self.code, self._flags | length + 12, self.vendor)
        else:
            header = _HEADER.pack(self.code, self._flags | length + 8)
        return header + data + _PADDING[length & 3]

    def example(self) -> bytes:
        """Return this AVP with zeros as its data, which is how Failed-AVP shows a missing AVP (7.5)."""
        return self.wrap(bytes(self.content.shortest if isinstance(self.content, AvpFormat) else 0))

    def missing(self) -> DiameterError:
        """Return the error for a message that lacks this AVP."""
        return DiameterError(ResultCode.MISSING_AVP, f"{self.name} is missing", self.example())

    def doubled(self, second: bytes) -> DiameterError:
        """Return the error for a message that has this AVP twice. `second` is the whole second occurrence."""
        return DiameterError(ResultCode.AVP_OCCURS_TOO_MANY_TIMES, f"{self.name} occurs twice", _padded(second))


class GrammarMember(NamedTuple):
    """A member says how often an AVP may occur in a command or a group (3.2)."""

    avp: Avp
    required: bool
    repeats: bool


def one(avp: Avp) -> GrammarMember:
    """Declare an AVP that occurs exactly once, which specifications write as `{ AVP }`."""
    return GrammarMember(avp, required=True, repeats=False)


def optional(avp: Avp) -> GrammarMember:
    """Declare an AVP that occurs at most once, which specifications write as `[ AVP ]`."""
    return GrammarMember(avp, required=False, repeats=False)


def many(avp: Avp) -> GrammarMember:
    """Declare an AVP that occurs any number of times, which specifications write as `*[ AVP ]`."""
    return GrammarMember(avp, required=False, repeats=True)


def some(avp: Avp) -> GrammarMember:
    """Declare an AVP that occurs at least once, which specifications write as `1*{ AVP }`."""
    return GrammarMember(avp, required=True, repeats=True)


class Grammar:
    """A grammar encodes and decodes the content of one command or grouped AVP.

    The members are sent in the order in which they are listed, and are accepted in any order.
    """

    def __init__(self, *members: GrammarMember) -> None:
        self.members = members
        self._by_key = {member.avp.key: member for member in members}
        self._required = tuple(member.avp for member in members if member.required)

    def avps(self) -> Iterator[Avp]:
        """Yield the AVP of every member, including the members of nested groups."""
        for member in self.members:
            yield member.avp
            if isinstance(member.avp.content, Grammar):
                yield from member.avp.content.avps()

    def encode(self, fields: Fields) -> bytes:
        """Encode the members that have a value. A value of None counts as absent, and other AVPs are ignored."""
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
        """Return the members' values, or raise DiameterError at the first fault.

        An AVP that is no member is skipped, unless it has its M bit set and is not in `known`. `depth` is the level of
        nesting at which `data` lies.
        """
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
                raise _invalid_data_error(avp, error, data[start:end]) from None
            except DiameterError as error:
                # Failed-AVP shows the groups that enclose the faulty AVP (7.5).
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
    """This grammar remembers the last content that it encoded and the last that it decoded.

    That saves work for a small group that has the same content in a long run of requests, as a QoS does. Callers may
    edit their fields, so the cache keeps and returns copies. The members must not repeat, because lists are not copied.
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
    """Return the undecoded data of the `wanted` top-level AVPs of a faulty message, as far as it can be read."""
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
    """Yield each AVP's key and three offsets: its start, the start of its data, and its end without padding.

    Raises DiameterError at an AVP whose length does not fit.
    """
    start = 0
    size = len(data)
    while start < size:
        # One call reads either form of the header. Without the V bit, `vendor` holds other octets and is not used.
        try:
            key, flags_and_length, vendor = _HEADER_WITH_VENDOR.unpack_from(data, start)
        except struct.error:  # Fewer than 12 octets are left. Only an empty AVP without a vendor may be this short.
            key, flags_and_length, vendor = _HEADER_WITH_VENDOR.unpack(data[start:].ljust(12, b"\0"))
        end = start + (flags_and_length & 0xFFFFFF)
        if flags_and_length > 0x7FFFFFFF:  # The V bit is set.
            key = vendor << 32 | key
            data_start = start + 12
        else:
            data_start = start + 8
        if not data_start <= end <= size:
            raise _bad_length_error(data[start:data_start])
        yield key, start, data_start, end
        start = (end + 3) & ~3  # The next AVP starts at a multiple of 4.


def _is_group(avp: Avp | None) -> bool:
    return avp is not None and (isinstance(avp.content, Grammar) or avp.content is UNOPENED_GROUP)


def _check_extension(key: int, whole: bytes, data: bytes, known: Known, depth: int) -> None:
    """Check an AVP that is no member of its grammar, and raise DiameterError unless it may be skipped."""
    avp = known.get(key)
    # Peers disagree on the M bit of known AVPs, so the bit counts only on unknown AVPs (4.1).
    if avp is None and whole[4] & _MANDATORY_BIT:
        reason = f"AVP {key & 0xFFFFFFFF} of vendor {key >> 32} is unknown and has its M bit set"
        raise DiameterError(ResultCode.AVP_UNSUPPORTED, reason, _padded(whole))
    if _is_group(avp):
        _check_nesting(data, known, depth + 1)


def _check_nesting(data: bytes, known: Known, depth: int) -> None:
    """Raise DiameterError if a group that is not decoded nests too deeply, or has an AVP of a bad length."""
    if depth > MAX_NESTING:
        raise DiameterError(ResultCode.UNABLE_TO_COMPLY, f"AVPs nest deeper than {MAX_NESTING} levels")
    for key, _, data_start, end in spans(data):
        if _is_group(known.get(key)):
            _check_nesting(data[data_start:end], known, depth + 1)


def _invalid_data_error(avp: Avp, error: ValueError, whole: bytes) -> DiameterError:
    code = ResultCode.INVALID_AVP_LENGTH if isinstance(error, LengthError) else ResultCode.INVALID_AVP_VALUE
    cause = "is not valid text" if isinstance(error, UnicodeError) else error
    return DiameterError(code, f"{avp.name} {cause}", _padded(whole))


def _bad_length_error(header: bytes) -> DiameterError:
    """Return the error for an AVP whose length does not fit. `header` may be cut short.

    Failed-AVP holds only the header (7.1.5). Its length field is corrected, so that our own answer is well formed.
    """
    has_vendor = header[4:5] >= bytes([_VENDOR_BIT])
    size = _HEADER_WITH_VENDOR.size if has_vendor else _HEADER.size
    header = header.ljust(size, b"\0")
    reason = f"the length of AVP {int.from_bytes(header[:4])} does not fit its message"
    corrected_header = header[:5] + size.to_bytes(3) + header[8:]
    return DiameterError(ResultCode.INVALID_AVP_LENGTH, reason, corrected_header)


def _padded(whole: bytes) -> bytes:
    return whole + _PADDING[len(whole) & 3]
