"""Sm: the MBMS messages of GTPv2-C, and its echo (TS 29.274 7.13)."""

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

GATEWAY_INTERFACE, MME_INTERFACE = 24, 26
REESTABLISHMENT = 1 << 0

_VERSION_2, _HAS_TEID = 0x40, 0x08
_MAY_NOT_PREEMPT, _NOT_PREEMPTIBLE = 0x40, 0x01
_IE_HEADER = struct.Struct("!BHB")


class Cause(IntEnum):
    ACCEPTED = 16
    CONTEXT_NOT_FOUND = 64
    MANDATORY_IE_INCORRECT = 69
    MANDATORY_IE_MISSING = 70
    NO_RESOURCES = 73


class MessageType(IntEnum):
    """A response is one above its request."""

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


class FTeid(NamedTuple):
    interface: int
    teid: int
    address: str


@dataclass(frozen=True, eq=False)
class IeDefinition:
    name: str
    type: int
    content: AvpFormat

    def __repr__(self) -> str:
        return self.name


Ies = dict[IeDefinition, Any]


def _leading(size: int, tail: bytes = b"") -> AvpFormat:
    """A number. A later release may add octets after it."""

    def decode(data: bytes) -> int:
        expect_length(data[:size], size)
        return int.from_bytes(data[:size])

    return AvpFormat(lambda value: value.to_bytes(size) + tail, decode)


def _encode_qos(qos: Qos) -> bytes:
    arp = qos.arp
    flags = _MAY_NOT_PREEMPT * (not arp.may_preempt) | arp.priority << 2 | _NOT_PREEMPTIBLE * (not arp.preemptible)
    rates = 0, qos.max_bitrate, 0, qos.guaranteed_bitrate  # Up and down, in kbit/s that are rounded up.
    return bytes([flags, qos.qci]) + b"".join((-(-rate // 1000)).to_bytes(5) for rate in rates)


def _decode_qos(data: bytes) -> Qos:
    flags, qci, _, maximum, _, guaranteed = struct.unpack_from("!BB5s5s5s5s", data)
    arp = Arp(flags >> 2 & 15, not flags & _MAY_NOT_PREEMPT, not flags & _NOT_PREEMPTIBLE)
    return Qos(qci, 1000 * int.from_bytes(guaranteed), 1000 * int.from_bytes(maximum), arp)


def _encode_fteid(fteid: FTeid) -> bytes:
    address = ipaddress.ip_address(fteid.address)
    return struct.pack("!BI", (0x80 if address.version == 4 else 0x40) | fteid.interface, fteid.teid) + address.packed


def _decode_fteid(data: bytes) -> FTeid:
    flags, teid = struct.unpack_from("!BI", data)
    return FTeid(flags & 0x3F, teid, str(ipaddress.ip_address(data[5 : 9 if flags & 0x80 else 21])))


def _encode_tunnel(tunnel: M1Tunnel) -> bytes:
    addresses = (ipaddress.ip_address(it).packed for it in (tunnel.group, tunnel.source))
    return tunnel.teid.to_bytes(4) + b"".join((b"\x04" if len(it) == 4 else b"\x50") + it for it in addresses) + b"\0"


def _decode_tunnel(data: bytes) -> M1Tunnel:
    middle = 5 + (data[4] & 0x3F)
    group, source = data[5:middle], data[middle + 1 : middle + 1 + (data[middle] & 0x3F)]
    return M1Tunnel(str(ipaddress.ip_address(group)), str(ipaddress.ip_address(source)), int.from_bytes(data[:4]))


def _recounted(by: int, data: bytes) -> bytes:
    return ((int.from_bytes(data[:2]) + by) % 65536).to_bytes(2) + data[2:]


def _encode_cells(cells: tuple[Cell, ...]) -> bytes:
    """As on MB2, but the count is not one less."""
    return _recounted(1, values.CELLS.encode(cells))


def _decode_cells(data: bytes) -> tuple[Cell, ...]:
    cells: tuple[Cell, ...] = values.CELLS.decode(_recounted(-1, data))
    return cells


# fmt: off
CAUSE        = IeDefinition("Cause",                             2, _leading(1, b"\0"))
RECOVERY     = IeDefinition("Recovery",                          3, _leading(1))
QOS          = IeDefinition("Bearer QoS",                       80, AvpFormat(_encode_qos, _decode_qos))
SENDER       = IeDefinition("Sender F-TEID",                    87, AvpFormat(_encode_fteid, _decode_fteid))
DURATION     = IeDefinition("MBMS Session Duration",           138, AvpFormat(
    values.DURATION.encode, lambda data: min(values.DURATION.decode(data[:3]), values.MAX_LIFETIME),
))
SERVICE_AREA = IeDefinition("MBMS Service Area",               139, values.SERVICE_AREAS)
FLOW_ID      = IeDefinition("MBMS Flow Identifier",            141, _leading(2))
DISTRIBUTION = IeDefinition("MBMS IP Multicast Distribution",  142, AvpFormat(_encode_tunnel, _decode_tunnel))
TIME_TO_DATA = IeDefinition("MBMS Time to Data Transfer",      153, _leading(1))
TMGI         = IeDefinition("TMGI",                            158, values.TMGI)
FLAGS        = IeDefinition("MBMS Flags",                      171, _leading(1))
CELLS        = IeDefinition("ECGI List",                       190, AvpFormat(_encode_cells, _decode_cells))

_TABLES: dict[MessageType, tuple[tuple[IeDefinition, ...], tuple[IeDefinition, ...]]] = {  # Mandatory, and optional.
    MessageType.ECHO_REQUEST:    ((RECOVERY,), ()),
    MessageType.ECHO_RESPONSE:   ((RECOVERY,), ()),
    MessageType.START_REQUEST:   (
        (SENDER, TMGI, DURATION, SERVICE_AREA, QOS, DISTRIBUTION), (FLOW_ID, RECOVERY, TIME_TO_DATA, FLAGS, CELLS),
    ),
    MessageType.START_RESPONSE:  ((CAUSE,), (SENDER, RECOVERY)),
    MessageType.UPDATE_REQUEST:  ((TMGI, DURATION, QOS), (SERVICE_AREA, SENDER, FLOW_ID, TIME_TO_DATA, CELLS)),
    MessageType.UPDATE_RESPONSE: ((CAUSE,), (RECOVERY,)),
    MessageType.STOP_REQUEST:    ((), (FLOW_ID, FLAGS)),
    MessageType.STOP_RESPONSE:   ((CAUSE,), (RECOVERY,)),
}
# fmt: on


class Message(NamedTuple):
    kind: MessageType
    teid: int
    """The receiver's, or 0."""
    sequence: int
    ies: Ies
    fault: Cause | None = None
    """Why one that was received must be refused."""

    def encode(self) -> bytes:
        """IEs that its kind does not have are left out."""
        has_teid = self.kind > MessageType.ECHO_RESPONSE
        rest = (self.teid.to_bytes(4) if has_teid else b"") + (self.sequence << 8).to_bytes(4)
        mandatory, optional = _TABLES[self.kind]
        for ie in (*mandatory, *(it for it in optional if self.ies.get(it) is not None)):
            value = ie.content.encode(self.ies[ie])
            rest += _IE_HEADER.pack(ie.type, len(value), 0) + value
        return struct.pack("!BBH", _VERSION_2 | _HAS_TEID * has_teid, self.kind, len(rest)) + rest


def decode(data: bytes) -> Message | None:
    """None for what must be discarded without a word."""
    start = 12 if data and data[0] & _HAS_TEID else 8
    if len(data) < start or data[0] >> 5 != 2 or data[1] not in _TABLES or int.from_bytes(data[2:4]) != len(data) - 4:
        return None
    kind, teid, sequence = MessageType(data[1]), data[4 : start - 4], data[start - 4 : start - 1]
    found: dict[int, bytes] = {}
    while start + _IE_HEADER.size <= len(data):
        type, length, instance = _IE_HEADER.unpack_from(data, start)
        start += _IE_HEADER.size + length
        if not instance & 15 and start <= len(data):
            found.setdefault(type, data[start - length : start])
    mandatory, optional = _TABLES[kind]
    read = ((ie, _read(ie.content.decode, found[ie.type])) for ie in (*mandatory, *optional) if ie.type in found)
    ies = {ie: value for ie, value in read if value is not None}
    lacking = (ie for ie in mandatory if ie not in ies)
    faults = (Cause.MANDATORY_IE_INCORRECT if ie.type in found else Cause.MANDATORY_IE_MISSING for ie in lacking)
    return Message(kind, int.from_bytes(teid), int.from_bytes(sequence), ies, next(faults, None))


def _read(decoder: Callable[[bytes], Any], data: bytes) -> Any:
    try:
        return decoder(data)
    except (ValueError, IndexError, struct.error):
        return None


def session_ies(session: MbmsSession) -> Ies:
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
    """From a start, or from an update and what it changes."""
    area = Area(ies[SERVICE_AREA], ies.get(CELLS, ())) if SERVICE_AREA in ies or not earlier else earlier.area
    if earlier:
        return earlier._replace(qos=ies[QOS], area=area, duration=ies[DURATION])
    return MbmsSession(ies[TMGI], ies.get(FLOW_ID), ies[QOS], area, ies[DISTRIBUTION], ies[DURATION])
