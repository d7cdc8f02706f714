"""The inner IP and UDP headers of MB2-U (7.1). The BM-SC forwards the whole packet to the handsets."""

import ipaddress
import struct

from mbms_operator.support.address import Address

_UDP = 17
_HOP_LIMIT = 64
_DONT_FRAGMENT = 0x4000
_LARGEST_DATAGRAM = 65507
_MOST_LENGTHS = 16
_number = int.from_bytes


class Encapsulator:
    def __init__(self, source: Address, group: Address) -> None:
        """Raises ValueError unless both are addresses of one family, and the group is a multicast one."""
        self._source, self._group = ipaddress.ip_address(source.host), ipaddress.ip_address(group.host)
        self._ports = source.port, group.port
        if not self._group.is_multicast or not group.port:
            raise ValueError(f"{group} is no multicast address with a port, such as 233.252.0.1:5004")
        if self._source.version != self._group.version:
            raise ValueError(f"the source {source.host} and the group {group.host} are of different IP versions")
        self.largest_payload = _LARGEST_DATAGRAM - (28 if self._group.version == 4 else 48)
        self._by_length: dict[int, tuple[bytes, int, int]] = {}

    def wrap(self, payload: bytes) -> bytes:
        try:
            headers, rest, padding = self._by_length[len(payload)]
        except KeyError:
            headers, rest, padding = self._prepare(len(payload))
        # Zero would mean no checksum (RFC 768).
        checksum = (rest - (_number(payload) << padding)) % 0xFFFF or 0xFFFF
        return headers + checksum.to_bytes(2) + payload

    def _prepare(self, size: int) -> tuple[bytes, int, int]:
        """All that depends only on the length: the headers up to the UDP checksum, and their share of it."""
        addresses, length = self._source.packed + self._group.packed, 8 + size
        udp = struct.pack("!HHH", *self._ports, length)
        if self._group.version == 6:
            header = struct.pack("!IHBB", 6 << 28, length, _UDP, _HOP_LIMIT)
        else:
            header = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, _DONT_FRAGMENT, _HOP_LIMIT, _UDP)
            header += _checksum(header + addresses).to_bytes(2)
        if len(self._by_length) >= _MOST_LENGTHS:
            self._by_length.clear()
        rest = _checksum(addresses + struct.pack("!HH", _UDP, length) + udp)
        self._by_length[size] = prepared = header + addresses + udp, rest, 8 * (size % 2)
        return prepared


def default_source(group: Address) -> Address:
    return Address("2001:db8::1" if ":" in group.host else "192.0.2.1", group.port)


def destination_of(packet: bytes) -> Address | None:
    """Where a whole IP/UDP packet is going. None for anything else."""
    if len(packet) >= 28 and packet[0] >> 4 == 4:
        start, protocol, address, length = (packet[0] & 15) * 4, packet[9], packet[16:20], int.from_bytes(packet[2:4])
    elif len(packet) >= 48 and packet[0] >> 4 == 6:
        start, protocol, address, length = 40, packet[6], packet[24:40], 40 + int.from_bytes(packet[4:6])
    else:
        return None
    if protocol != _UDP or length != len(packet) or length < start + 8:
        return None
    return Address(str(ipaddress.ip_address(address)), int.from_bytes(packet[start + 2 : start + 4]))


def payload_of(packet: bytes) -> bytes:
    """Of one that has a destination."""
    return packet[8 + ((packet[0] & 15) * 4 if packet[0] >> 4 == 4 else 40) :]


def _checksum(data: bytes) -> int:
    # A sum of 16-bit words with end-around carry is the remainder by 65535 (RFC 1071).
    return -int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF
