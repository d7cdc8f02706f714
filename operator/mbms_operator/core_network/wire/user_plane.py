"""What wraps a packet behind the BM-SC: a SYNC frame of type 1 (TS 25.446), and on M1 also GTP-U (TS 29.281)."""

import struct
from typing import NamedTuple

M1_PORT = 2152

_SYNC, _USER_DATA = struct.Struct("!BHHI"), 0x10
_SYNC_SIZE, _TICKS = _SYNC.size + 2, 60_000
_GTP, _VERSION_1, _G_PDU = struct.Struct("!BBHI"), 0x30, 0xFF


class _Crc:
    def __init__(self, polynomial: int) -> None:
        width = polynomial.bit_length() - 1
        self._shift = 16 - width
        self._table = []
        for octet in range(256):
            register = octet << 8
            for _ in range(8):
                register = register << 1 ^ (polynomial << self._shift if register & 0x8000 else 0)
            self._table.append(register)

    def of(self, data: bytes) -> int:
        register, table = 0, self._table
        for octet in data:
            register = table[register >> 8 ^ octet] ^ (register & 0xFF) << 8
        return register >> self._shift


_HEADER_CRC, _PAYLOAD_CRC = _Crc(0x6F), _Crc(0x633)


class SyncFrame(NamedTuple):
    time: int
    """In 10 ms, within a period of ten minutes."""
    number: int
    octets_before: int
    packet: bytes

    def encode(self) -> bytes:
        header = _SYNC.pack(_USER_DATA, self.time % _TICKS, self.number % 2**16, self.octets_before % 2**32)
        return header + _checks(header, self.packet) + self.packet

    @classmethod
    def decode(cls, data: bytes) -> "SyncFrame | None":
        header, packet = data[: _SYNC.size], data[_SYNC_SIZE:]
        if not packet or header[0] & 0xF0 != _USER_DATA or data[_SYNC.size : _SYNC_SIZE] != _checks(header, packet):
            return None
        _, time, number, octets_before = _SYNC.unpack(header)
        return cls(time, number, octets_before, packet)


def _checks(header: bytes, packet: bytes) -> bytes:
    return (_HEADER_CRC.of(header) << 10 | _PAYLOAD_CRC.of(packet)).to_bytes(2)


def tunnelled(teid: int, frame: bytes) -> bytes:
    return _GTP.pack(_VERSION_1, _G_PDU, len(frame), teid) + frame


def untunnelled(data: bytes) -> tuple[int, bytes] | None:
    """The TEID and the frame of a plain G-PDU."""
    if len(data) < _GTP.size:
        return None
    *header, teid = _GTP.unpack_from(data)
    return (teid, data[_GTP.size :]) if header == [_VERSION_1, _G_PDU, len(data) - _GTP.size] else None
