"""This module encodes and decodes Sm, the interface between the MBMS gateway and the MME.

Sm consists of the MBMS messages of GTPv2-C (TS 29.274 7.13) and its echo. `SmTransport` sends and receives the
messages, and the gateway and the MME convert them to and from sessions. Several information elements (IEs) have the
same octets as an AVP of MB2, so they use that AVP's format.
"""

import ipaddress
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.diameter.formats import AvpFormat, expect_length
from mbms_operator.mb2 import values
from mbms_operator.mb2.values import Area, Arp, Cell, Qos

# An F-TEID names the kind of node that it belongs to with one of these interface types.
GATEWAY_INTERFACE = 24
MME_INTERFACE = 26

REESTABLISHMENT = 1 << 0
"""This bit of MBMS Flags marks the start of a session that the receiver has lost."""

_PREFIX = struct.Struct("!BBH")
"""Every message starts with its flags, its type, and the length of all that follows these fields."""
_VERSION_BITS = 0xE0
_VERSION_2 = 0x40
_HAS_TEID = 0x08
_HEADER_SIZE_WITH_TEID = 12
_HEADER_SIZE_WITHOUT_TEID = 8

_IE_HEADER = struct.Struct("!BHB")
"""Every IE starts with its type, the length of its value, and its instance."""
_INSTANCE_BITS = 0x0F

# The first octet of Bearer QoS holds these flags, with the priority between them.
_MAY_NOT_PREEMPT = 0x40
_NOT_PREEMPTIBLE = 0x01

# The first octet of an F-TEID holds these flags and the interface type.
_FTEID_HAS_IPV4 = 0x80
_FTEID_HAS_IPV6 = 0x40
_FTEID_INTERFACE_BITS = 0x3F

# In MBMS IP Multicast Distribution, one octet in front of each address gives its family and its length.
_IPV4_PREFIX = b"\x04"
_IPV6_PREFIX = b"\x50"
_ADDRESS_LENGTH_BITS = 0x3F
_UNCOMPRESSED_HEADERS = b"\0"


class Cause(IntEnum):
    """A response tells with its cause whether the request was accepted."""

    ACCEPTED = 16
    CONTEXT_NOT_FOUND = 64
    MANDATORY_IE_INCORRECT = 69
    MANDATORY_IE_MISSING = 70
    NO_RESOURCES = 73


class MessageType(IntEnum):
    """Sm uses these GTPv2-C messages. The type of a response is one above that of its request."""

    ECHO_REQUEST = 1
    ECHO_RESPONSE = 2
    START_REQUEST = 231
    START_RESPONSE = 232
    UPDATE_REQUEST = 233
    UPDATE_RESPONSE = 234
    STOP_REQUEST = 235
    STOP_RESPONSE = 236

    @property
    def is_request(self) -> bool:
        return self % 2 == 1

    @property
    def response_type(self) -> "MessageType":
        return MessageType(self + 1)


class FTeid(NamedTuple):
    """A fully qualified tunnel endpoint identifier (TEID) tells a peer how to address one session at its sender."""

    interface: int
    teid: int
    address: str


@dataclass(frozen=True, eq=False)
class IeDefinition:
    """This defines one IE. The definition is also the key of the IE's value in `Ies`."""

    name: str
    type: int
    content: AvpFormat

    def __repr__(self) -> str:
        return self.name


Ies = dict[IeDefinition, Any]


def _number(size: int, tail: bytes = b"") -> AvpFormat:
    """Return the format of a number of `size` octets. Decoding ignores further octets, as a later release adds some."""

    def decode(data: bytes) -> int:
        expect_length(data[:size], size)
        return int.from_bytes(data[:size])

    return AvpFormat(lambda value: value.to_bytes(size) + tail, decode)


def _encode_qos(qos: Qos) -> bytes:
    flags = qos.arp.priority << 2
    if not qos.arp.may_preempt:
        flags |= _MAY_NOT_PREEMPT
    if not qos.arp.preemptible:
        flags |= _NOT_PREEMPTIBLE
    # Each downlink rate follows an uplink rate, which is 0. Sm counts in kbit/s, and the rates are rounded up.
    rates = (0, qos.max_bitrate, 0, qos.guaranteed_bitrate)
    return bytes([flags, qos.qci]) + b"".join(((rate + 999) // 1000).to_bytes(5) for rate in rates)


def _decode_qos(data: bytes) -> Qos:
    flags, qci, _, maximum, _, guaranteed = struct.unpack_from("!BB5s5s5s5s", data)
    priority = (flags >> 2) & 0x0F
    arp = Arp(priority, may_preempt=not flags & _MAY_NOT_PREEMPT, preemptible=not flags & _NOT_PREEMPTIBLE)
    return Qos(qci, 1000 * int.from_bytes(guaranteed), 1000 * int.from_bytes(maximum), arp)


def _encode_fteid(fteid: FTeid) -> bytes:
    address = ipaddress.ip_address(fteid.address)
    family = _FTEID_HAS_IPV4 if address.version == 4 else _FTEID_HAS_IPV6
    return struct.pack("!BI", family | fteid.interface, fteid.teid) + address.packed


def _decode_fteid(data: bytes) -> FTeid:
    flags, teid = struct.unpack_from("!BI", data)
    address_size = 4 if flags & _FTEID_HAS_IPV4 else 16
    address = ipaddress.ip_address(data[5 : 5 + address_size])
    return FTeid(flags & _FTEID_INTERFACE_BITS, teid, str(address))


def _encode_tunnel(tunnel: M1Tunnel) -> bytes:
    data = tunnel.teid.to_bytes(4)
    for host in (tunnel.group, tunnel.source):
        address = ipaddress.ip_address(host)
        prefix = _IPV4_PREFIX if address.version == 4 else _IPV6_PREFIX
        data += prefix + address.packed
    return data + _UNCOMPRESSED_HEADERS


def _decode_tunnel(data: bytes) -> M1Tunnel:
    group, rest = _split_prefixed_address(data[4:])
    source, _ = _split_prefixed_address(rest)
    return M1Tunnel(group, source, int.from_bytes(data[:4]))


def _split_prefixed_address(data: bytes) -> tuple[str, bytes]:
    """Return the address at the start of `data`, and the octets that follow it."""
    end = 1 + (data[0] & _ADDRESS_LENGTH_BITS)
    return str(ipaddress.ip_address(data[1:end])), data[end:]


def _decode_duration(data: bytes) -> int:
    seconds: int = values.DURATION.decode(data[:3])
    return min(seconds, values.MAX_LIFETIME)


def _add_to_cell_count(change: int, data: bytes) -> bytes:
    """Convert a cell list between MB2, where it starts with the count less one, and Sm, where the count is plain."""
    count = (int.from_bytes(data[:2]) + change) % 2**16
    return count.to_bytes(2) + data[2:]


def _encode_cells(cells: tuple[Cell, ...]) -> bytes:
    return _add_to_cell_count(1, values.CELLS.encode(cells))


def _decode_cells(data: bytes) -> tuple[Cell, ...]:
    cells: tuple[Cell, ...] = values.CELLS.decode(_add_to_cell_count(-1, data))
    return cells


class _MessageIes(NamedTuple):
    """These are the IEs that one type of message has, in the order in which they are sent."""

    mandatory: tuple[IeDefinition, ...] = ()
    optional: tuple[IeDefinition, ...] = ()


# fmt: off
CAUSE        = IeDefinition("Cause",                            2, _number(1, tail=b"\0"))
RECOVERY     = IeDefinition("Recovery",                         3, _number(1))
QOS          = IeDefinition("Bearer QoS",                      80, AvpFormat(_encode_qos, _decode_qos))
SENDER       = IeDefinition("Sender F-TEID",                   87, AvpFormat(_encode_fteid, _decode_fteid))
DURATION     = IeDefinition("MBMS Session Duration",          138, AvpFormat(values.DURATION.encode, _decode_duration))
SERVICE_AREA = IeDefinition("MBMS Service Area",              139, values.SERVICE_AREAS)
FLOW_ID      = IeDefinition("MBMS Flow Identifier",           141, _number(2))
DISTRIBUTION = IeDefinition("MBMS IP Multicast Distribution", 142, AvpFormat(_encode_tunnel, _decode_tunnel))
TIME_TO_DATA = IeDefinition("MBMS Time to Data Transfer",     153, _number(1))
TMGI         = IeDefinition("TMGI",                           158, values.TMGI)
FLAGS        = IeDefinition("MBMS Flags",                     171, _number(1))
CELLS        = IeDefinition("ECGI List",                      190, AvpFormat(_encode_cells, _decode_cells))

_MESSAGE_IES = {
    MessageType.ECHO_REQUEST:    _MessageIes(mandatory=(RECOVERY,)),
    MessageType.ECHO_RESPONSE:   _MessageIes(mandatory=(RECOVERY,)),
    MessageType.START_REQUEST:   _MessageIes(mandatory=(SENDER, TMGI, DURATION, SERVICE_AREA, QOS, DISTRIBUTION),
                                             optional=(FLOW_ID, RECOVERY, TIME_TO_DATA, FLAGS, CELLS)),
    MessageType.START_RESPONSE:  _MessageIes(mandatory=(CAUSE,), optional=(SENDER, RECOVERY)),
    MessageType.UPDATE_REQUEST:  _MessageIes(mandatory=(TMGI, DURATION, QOS),
                                             optional=(SERVICE_AREA, SENDER, FLOW_ID, TIME_TO_DATA, CELLS)),
    MessageType.UPDATE_RESPONSE: _MessageIes(mandatory=(CAUSE,), optional=(RECOVERY,)),
    MessageType.STOP_REQUEST:    _MessageIes(optional=(FLOW_ID, FLAGS)),
    MessageType.STOP_RESPONSE:   _MessageIes(mandatory=(CAUSE,), optional=(RECOVERY,)),
}
# fmt: on


class Message(NamedTuple):
    """This is one GTPv2-C message on Sm."""

    kind: MessageType
    teid: int
    """This is the receiver's TEID for the session, or 0 if the sender knows none."""
    sequence: int
    ies: Ies
    fault: Cause | None = None
    """`decode` sets this cause if a mandatory IE is missing or unreadable, so that the request must be refused."""

    def encode(self) -> bytes:
        """Return the message's octets. An IE is left out if this type of message does not have it."""
        flags = _VERSION_2
        rest = b""
        if self.kind not in (MessageType.ECHO_REQUEST, MessageType.ECHO_RESPONSE):
            flags |= _HAS_TEID
            rest += self.teid.to_bytes(4)
        rest += self.sequence.to_bytes(3) + b"\0"
        mandatory, optional = _MESSAGE_IES[self.kind]
        present_optional = [ie for ie in optional if self.ies.get(ie) is not None]
        for ie in (*mandatory, *present_optional):
            value = ie.content.encode(self.ies[ie])
            rest += _IE_HEADER.pack(ie.type, len(value), 0) + value
        return _PREFIX.pack(flags, self.kind, len(rest)) + rest


def decode(data: bytes) -> Message | None:
    """Return the message, or None for a datagram that must be discarded without a response."""
    has_teid = bool(data) and data[0] & _HAS_TEID
    header_size = _HEADER_SIZE_WITH_TEID if has_teid else _HEADER_SIZE_WITHOUT_TEID
    if len(data) < header_size:
        return None
    flags, message_type, length = _PREFIX.unpack_from(data)
    if flags & _VERSION_BITS != _VERSION_2 or message_type not in _MESSAGE_IES or length != len(data) - _PREFIX.size:
        return None
    # The header ends with three octets of sequence number and a spare one. The TEID, if any, comes before them.
    sequence_offset = header_size - 4
    teid = int.from_bytes(data[_PREFIX.size : sequence_offset])
    sequence = int.from_bytes(data[sequence_offset : sequence_offset + 3])
    kind = MessageType(message_type)
    ies, fault = _decode_ies(_MESSAGE_IES[kind], _split_ies(data, header_size))
    return Message(kind, teid, sequence, ies, fault)


def _split_ies(data: bytes, offset: int) -> dict[int, bytes]:
    """Return the octets of each IE by its type. Of each type, only the first complete IE of instance 0 counts."""
    encoded: dict[int, bytes] = {}
    while offset + _IE_HEADER.size <= len(data):
        ie_type, length, instance = _IE_HEADER.unpack_from(data, offset)
        start = offset + _IE_HEADER.size
        offset = start + length
        if instance & _INSTANCE_BITS == 0 and offset <= len(data):
            encoded.setdefault(ie_type, data[start:offset])
    return encoded


def _decode_ies(expected: _MessageIes, encoded: dict[int, bytes]) -> tuple[Ies, Cause | None]:
    """Return the IEs that can be read, and the cause for the first mandatory IE that is not among them."""
    ies: Ies = {}
    for ie in (*expected.mandatory, *expected.optional):
        if ie.type in encoded:
            value = _decode_or_none(ie.content.decode, encoded[ie.type])
            if value is not None:
                ies[ie] = value
    for ie in expected.mandatory:
        if ie not in ies:
            return ies, Cause.MANDATORY_IE_INCORRECT if ie.type in encoded else Cause.MANDATORY_IE_MISSING
    return ies, None


def _decode_or_none(decoder: Callable[[bytes], Any], data: bytes) -> Any:
    try:
        return decoder(data)
    except (ValueError, IndexError, struct.error):
        return None


def session_ies(session: MbmsSession) -> Ies:
    """Return all the IEs that describe a session. `Message.encode` picks those that a type of request carries."""
    return {
        TMGI: session.tmgi,
        FLOW_ID: session.flow_id,
        DURATION: session.duration,
        SERVICE_AREA: session.area.service_areas,
        CELLS: session.area.cells or None,
        QOS: session.qos,
        DISTRIBUTION: session.tunnel,
        TIME_TO_DATA: 0,
    }


def read_session(ies: Ies, earlier: MbmsSession | None = None) -> MbmsSession:
    """Return the session that a start describes, or the session that an update makes of `earlier`."""
    if earlier:
        area = _read_area(ies) if SERVICE_AREA in ies else earlier.area
        return earlier._replace(qos=ies[QOS], area=area, duration=ies[DURATION])
    return MbmsSession(ies[TMGI], ies.get(FLOW_ID), ies[QOS], _read_area(ies), ies[DISTRIBUTION], ies[DURATION])


def _read_area(ies: Ies) -> Area:
    return Area(ies[SERVICE_AREA], ies.get(CELLS, ()))
