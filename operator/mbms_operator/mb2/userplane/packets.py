"""This module writes and reads the inner IP and UDP headers of MB2-U (TS 29.468 clause 7.1).

Each datagram on MB2-U holds one whole IP packet, which the BM-SC forwards unchanged to the handsets. The forwarder
builds such packets, and the lab's BM-SC and handsets take them apart.
"""

import ipaddress
import struct

from mbms_operator.support.address import Address

LARGEST_DATAGRAM = 65507
"""A UDP datagram over IPv4 holds at most this many bytes, and the whole inner packet must fit into one."""

# These are the sizes of the headers in bytes, without options or extension headers.
_IPV4_HEADER = 20
_IPV6_HEADER = 40
_UDP_HEADER = 8

_UDP = 17
"""This is UDP's protocol number in an IP header."""
_IPV4_VERSION_AND_LENGTH = 0x45
_IPV6_VERSION = 6 << 28
_HOP_LIMIT = 64
_DONT_FRAGMENT = 0x4000
_MAX_CACHED_LENGTHS = 16
"""An encapsulator keeps the headers for this many payload lengths, which bounds its memory."""

_int_from_bytes = int.from_bytes  # This saves an attribute lookup for each packet.


class Encapsulator:
    """Put IP and UDP headers around the payloads of one stream.

    Only the UDP checksum depends on a payload's content. The rest of the headers is cached for each payload length.
    """

    def __init__(self, source: Address, group: Address) -> None:
        """Raise ValueError unless both addresses have one IP version, and `group` is multicast and has a port."""
        self._source = ipaddress.ip_address(source.host)
        self._group = ipaddress.ip_address(group.host)
        self._source_port = source.port
        self._group_port = group.port
        if not self._group.is_multicast or not group.port:
            raise ValueError(f"{group} is no multicast address with a port, such as 233.252.0.1:5004")
        if self._source.version != self._group.version:
            raise ValueError(f"the source {source.host} and the group {group.host} are of different IP versions")
        ip_header_size = _IPV4_HEADER if self._group.version == 4 else _IPV6_HEADER
        self.largest_payload = LARGEST_DATAGRAM - ip_header_size - _UDP_HEADER
        """A payload of more bytes gives a packet that is too large for MB2-U."""
        self._headers_by_length: dict[int, tuple[bytes, int, int]] = {}

    def wrap(self, payload: bytes) -> bytes:
        """Return the whole IP packet that carries `payload` to the group."""
        try:
            headers, headers_checksum, padding_bits = self._headers_by_length[len(payload)]
        except KeyError:
            headers, headers_checksum, padding_bits = self._cache_headers(len(payload))
        # This continues `_checksum` over the payload. Zero would mean "no checksum", so 0xFFFF replaces it (RFC 768).
        checksum = (headers_checksum - (_int_from_bytes(payload) << padding_bits)) % 0xFFFF or 0xFFFF
        return headers + checksum.to_bytes(2) + payload

    def _cache_headers(self, payload_length: int) -> tuple[bytes, int, int]:
        """Compute, cache and return all that depends only on the length of a payload.

        The result holds the headers up to the UDP checksum, their share of that checksum, and the number of bits that
        pad the payload to whole 16-bit words.
        """
        addresses = self._source.packed + self._group.packed
        udp_length = _UDP_HEADER + payload_length
        udp_header = struct.pack("!HHH", self._source_port, self._group_port, udp_length)
        if self._group.version == 6:
            ip_header = struct.pack("!IHBB", _IPV6_VERSION, udp_length, _UDP, _HOP_LIMIT)
        else:
            length = _IPV4_HEADER + udp_length
            ip_header = struct.pack(
                "!BBHHHBB", _IPV4_VERSION_AND_LENGTH, 0, length, 0, _DONT_FRAGMENT, _HOP_LIMIT, _UDP
            )
            ip_header += _checksum(ip_header + addresses).to_bytes(2)
        if len(self._headers_by_length) >= _MAX_CACHED_LENGTHS:
            self._headers_by_length.clear()
        pseudo_header = addresses + struct.pack("!HH", _UDP, udp_length)
        padding_bits = 8 * (payload_length % 2)
        entry = (ip_header + addresses + udp_header, _checksum(pseudo_header + udp_header), padding_bits)
        self._headers_by_length[payload_length] = entry
        return entry


def default_source(group: Address) -> Address:
    """Return the inner source to use if none is given: a documentation address, with the group's port."""
    return Address("2001:db8::1" if ":" in group.host else "192.0.2.1", group.port)


def destination_of(packet: bytes) -> Address | None:
    """Return the destination of a whole IP/UDP packet, or None if `packet` is anything else."""
    if len(packet) >= _IPV4_HEADER + _UDP_HEADER and packet[0] >> 4 == 4:
        udp_start = (packet[0] & 15) * 4
        protocol = packet[9]
        address = packet[16:20]
        length = int.from_bytes(packet[2:4])
    elif len(packet) >= _IPV6_HEADER + _UDP_HEADER and packet[0] >> 4 == 6:
        udp_start = _IPV6_HEADER
        protocol = packet[6]
        address = packet[24:40]
        length = _IPV6_HEADER + int.from_bytes(packet[4:6])
    else:
        return None
    if protocol != _UDP or length != len(packet) or length < udp_start + _UDP_HEADER:
        return None
    port = int.from_bytes(packet[udp_start + 2 : udp_start + 4])
    return Address(str(ipaddress.ip_address(address)), port)


def payload_of(packet: bytes) -> bytes:
    """Return the UDP payload of a packet that `destination_of` has accepted."""
    udp_start = (packet[0] & 15) * 4 if packet[0] >> 4 == 4 else _IPV6_HEADER
    return packet[udp_start + _UDP_HEADER :]


def _checksum(data: bytes) -> int:
    """Return the Internet checksum (RFC 1071)."""
    # A sum of 16-bit words with end-around carry is the remainder of a division by 65535.
    return -int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF
