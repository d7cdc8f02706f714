"""The inner IP and UDP headers of MB2-U (7.1). The BM-SC forwards the whole packet to the handsets."""

import ipaddress
import struct

from mbms_operator.support.address import Address

_UDP = 17
_HOP_LIMIT = 64
_DONT_FRAGMENT = 0x4000
_LARGEST_DATAGRAM = 65507


class Wrapper:
    def __init__(self, source: Address, group: Address) -> None:
        """Raises ValueError unless both are addresses of one family, and the group is a multicast one."""
        self._source, self._group = ipaddress.ip_address(source.host), ipaddress.ip_address(group.host)
        self._ports = source.port, group.port
        if not self._group.is_multicast or not group.port:
            raise ValueError(f"{group} is no multicast address with a port, such as 233.252.0.1:5004")
        if self._source.version != self._group.version:
            raise ValueError(f"the source {source.host} and the group {group.host} are of different IP versions")
        self.largest_payload = _LARGEST_DATAGRAM - (28 if self._group.version == 4 else 48)

    def wrap(self, payload: bytes) -> bytes:
        addresses, length = self._source.packed + self._group.packed, 8 + len(payload)
        udp = struct.pack("!HHH", *self._ports, length)
        # Zero would mean no checksum (RFC 768).
        checksum = _checksum(addresses + struct.pack("!HH", _UDP, length) + udp + payload) or 0xFFFF
        datagram = udp + checksum.to_bytes(2) + payload
        if self._group.version == 6:
            return struct.pack("!IHBB", 6 << 28, length, _UDP, _HOP_LIMIT) + addresses + datagram
        header = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, _DONT_FRAGMENT, _HOP_LIMIT, _UDP)
        return header + _checksum(header + addresses).to_bytes(2) + addresses + datagram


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


def _checksum(data: bytes) -> int:
    # A sum of 16-bit words with end-around carry is the remainder by 65535 (RFC 1071).
    return -int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF
