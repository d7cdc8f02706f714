"""This module encodes and decodes the two wrappers that a media packet gets behind the BM-SC.

The BM-SC puts each packet in a SYNC frame of type 1 (TS 25.446) and sends it to the gateway. The gateway puts the frame
in GTP-U (TS 29.281) and sends it over M1. An MCE's base station removes both wrappers. This code runs for every packet.
"""

import struct
from typing import NamedTuple

M1_PORT = 2152
SYNC_TICKS_PER_SECOND = 100
SYNC_PACKET_NUMBERS = 2**16
"""A SYNC frame's packet number wraps round at this value."""

_SYNC_HEADER = struct.Struct("!BHHI")
"""The fields are the frame's type, the time stamp, the packet number and the count of earlier octets."""
_SYNC_PAYLOAD_OFFSET = _SYNC_HEADER.size + 2  # Two octets of checksums follow the header.
_SYNC_TYPE_BITS = 0xF0
_SYNC_USER_DATA = 0x10
_SYNC_PERIOD_TICKS = 60_000

_GTP_HEADER = struct.Struct("!BBHI")
"""The fields are the flags, the message type, the length of the payload and the TEID."""
_GTP_VERSION_1 = 0x30
_GTP_G_PDU = 0xFF


class _Crc:
    """Compute a CRC of up to 16 bits, with one table look-up for each octet.

    A narrower CRC sits in the high bits of the 16-bit register, so that both of SYNC's widths share this code.
    """

    def __init__(self, polynomial: int) -> None:
        width = polynomial.bit_length() - 1
        self._shift = 16 - width
        self._table = []
        for octet in range(256):
            register = octet << 8
            for _ in range(8):
                overflows = register & 0x8000
                register <<= 1
                if overflows:
                    register ^= polynomial << self._shift
            self._table.append(register)
        self._period = _period_of(polynomial)

    def of(self, data: bytes) -> int:
        if 8 * len(data) > self._period:
            data = self._folded(data)
        register = 0
        table = self._table
        for octet in data:
            register = table[(register >> 8) ^ octet] ^ ((register & 0xFF) << 8)
        return register >> self._shift

    def _folded(self, data: bytes) -> bytes:
        """Return a short message with the same CRC, in which bits that lie whole periods apart are added up.

        The table alone takes so long for a packet of video that the lab would fall behind a key frame.
        """
        bits = int.from_bytes(data)
        while (length := bits.bit_length()) > self._period:
            cut = self._period * max(length // (2 * self._period), 1)
            bits = (bits >> cut) ^ (bits & ((1 << cut) - 1))
        return bits.to_bytes((length + 7) // 8)


def _period_of(polynomial: int) -> int:
    """Return the lowest n for which x to the power of n leaves the remainder 1."""
    top_bit = 1 << (polynomial.bit_length() - 1)
    remainder = 2
    period = 1
    while remainder != 1:
        remainder <<= 1
        if remainder & top_bit:
            remainder ^= polynomial
        period += 1
    return period


_HEADER_CRC = _Crc(0x6F)  # This CRC has 6 bits.
_PAYLOAD_CRC = _Crc(0x633)  # This CRC has 10 bits.


class SyncFrame(NamedTuple):
    """A SYNC frame carries one IP packet, with the counters from which a base station can tell what it has missed."""

    time: int
    """The time stamp counts ticks of 10 ms, within a period of ten minutes."""
    number: int
    octets_before: int
    packet: bytes

    def encode(self) -> bytes:
        """Return the frame's octets. The time stamp and the counters wrap round to fit their fields."""
        header = _SYNC_HEADER.pack(
            _SYNC_USER_DATA,
            self.time % _SYNC_PERIOD_TICKS,
            self.number % SYNC_PACKET_NUMBERS,
            self.octets_before % 2**32,
        )
        return header + _checksums(header, self.packet) + self.packet

    @classmethod
    def decode(cls, data: bytes) -> "SyncFrame | None":
        """Return the frame, or None if it has no packet, another type or a wrong checksum."""
        header = data[: _SYNC_HEADER.size]
        packet = data[_SYNC_PAYLOAD_OFFSET:]
        if not packet or header[0] & _SYNC_TYPE_BITS != _SYNC_USER_DATA:
            return None
        if data[_SYNC_HEADER.size : _SYNC_PAYLOAD_OFFSET] != _checksums(header, packet):
            return None
        _, time, number, octets_before = _SYNC_HEADER.unpack(header)
        return cls(time, number, octets_before, packet)


def _checksums(header: bytes, packet: bytes) -> bytes:
    return (_HEADER_CRC.of(header) << 10 | _PAYLOAD_CRC.of(packet)).to_bytes(2)


def encode_gtpu(teid: int, frame: bytes) -> bytes:
    """Return a GTP-U G-PDU that carries the frame."""
    return _GTP_HEADER.pack(_GTP_VERSION_1, _GTP_G_PDU, len(frame), teid) + frame


def decode_gtpu(data: bytes) -> tuple[int, bytes] | None:
    """Return the TEID and the frame of a G-PDU without optional fields, or None for any other datagram."""
    if len(data) < _GTP_HEADER.size:
        return None
    flags, message_type, length, teid = _GTP_HEADER.unpack_from(data)
    if flags != _GTP_VERSION_1 or message_type != _GTP_G_PDU or length != len(data) - _GTP_HEADER.size:
        return None
    return teid, data[_GTP_HEADER.size :]
