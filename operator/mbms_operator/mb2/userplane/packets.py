"""This module writes and reads the inner IP and UDP headers of MB2-U (TS 29.468 clause 7.1).

Each datagram on MB2-U holds one whole IP packet, which the BM-SC forwards unchanged to the handsets. The forwarder
builds such packets, and the lab's BM-SC and handsets take them apart.
"""

import ipaddress
import socket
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
_FRAGMENT_BITS = 0x3FFF
"""These are the flag for more fragments and the fragment's offset."""
CACHED_LENGTHS = 16

_int_from_bytes = int.from_bytes  # This saves an attribute lookup for each packet.


class Encapsulator:
    """Put IP and UDP headers around the payloads of one stream.

    Only the UDP checksum depends on a payload's content. The rest of the headers is cached for each payload length.
    """

    def __init__(self, source: Address, group: Address, cached_lengths: int = CACHED_LENGTHS) -> None:
        """Raise ValueError unless both addresses have one IP version, and `group` is multicast and has a port.

        The headers are kept for `cached_lengths` payload lengths, which bounds the memory.
        """
        self._cached_lengths = cached_lengths
        source_ip = ipaddress.ip_address(source.host)
        group_ip = ipaddress.ip_address(group.host)
        self._addresses = source_ip.packed + group_ip.packed
        self._is_ipv6 = group_ip.version == 6
        self._source_port = source.port
        self._group_port = group.port
        if not group_ip.is_multicast or not group.port:
            raise ValueError(f"{group} is no multicast address with a port, such as 233.252.0.1:5004")
        if source_ip.version != group_ip.version:
            raise ValueError(f"the source {source.host} and the group {group.host} are of different IP versions")
        self.header_size = headers_to(group.host)
        self.largest_payload = LARGEST_DATAGRAM - self.header_size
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
        addresses = self._addresses
        udp_length = _UDP_HEADER + payload_length
        udp_header = struct.pack("!HHH", self._source_port, self._group_port, udp_length)
        if self._is_ipv6:
            ip_header = struct.pack("!IHBB", _IPV6_VERSION, udp_length, _UDP, _HOP_LIMIT)
        else:
            length = _IPV4_HEADER + udp_length
            ip_header = struct.pack(
                "!BBHHHBB", _IPV4_VERSION_AND_LENGTH, 0, length, 0, _DONT_FRAGMENT, _HOP_LIMIT, _UDP
            )
            ip_header += _checksum(ip_header + addresses).to_bytes(2)
        if len(self._headers_by_length) >= self._cached_lengths:
            self._headers_by_length.clear()
        pseudo_header = addresses + struct.pack("!HH", _UDP, udp_length)
        padding_bits = 8 * (payload_length % 2)
        entry = (ip_header + addresses + udp_header, _checksum(pseudo_header + udp_header), padding_bits)
        self._headers_by_length[payload_length] = entry
        return entry


def default_source(group: Address) -> Address:
    """Return the inner source to use if none is given: a documentation address, with the group's port."""
    return Address("2001:db8::1" if ":" in group.host else "192.0.2.1", group.port)


def source_for(group: Address, chosen: Address | None) -> Address:
    """Return the inner source for a group. A chosen source applies only to the groups of its own IP version."""
    default = default_source(group)
    if not chosen or not chosen.host:
        return default._replace(port=chosen.port) if chosen else default
    return chosen if (":" in chosen.host) == (":" in group.host) else default


def headers_to(host: str) -> int:
    """Return the bytes of the IP and UDP headers of a datagram to this IP address."""
    return (_IPV6_HEADER if ":" in host else _IPV4_HEADER) + _UDP_HEADER


def destination_host_of(packet: bytes) -> str | None:
    """Return the destination of an IP packet of any protocol, or None if `packet` is not one whole IP packet."""
    if len(packet) >= _IPV4_HEADER and packet[0] >> 4 == 4:
        is_whole = _IPV4_HEADER <= _ipv4_header_size(packet) <= len(packet) == int.from_bytes(packet[2:4])
        return socket.inet_ntop(socket.AF_INET, packet[16:20]) if is_whole else None
    if len(packet) >= _IPV6_HEADER and packet[0] >> 4 == 6:
        is_whole = len(packet) == _IPV6_HEADER + int.from_bytes(packet[4:6])
        return str(ipaddress.IPv6Address(packet[24:40])) if is_whole else None
    return None


def destination_of(packet: bytes) -> Address | None:
    """Return the destination of a whole IP/UDP packet, or None if `packet` is anything else, such as a fragment."""
    host = destination_host_of(packet)
    if not host:
        return None
    if ":" in host:
        udp_start = _IPV6_HEADER
        is_udp = packet[6] == _UDP
    else:
        udp_start = _ipv4_header_size(packet)
        is_udp = packet[9] == _UDP and not int.from_bytes(packet[6:8]) & _FRAGMENT_BITS
    if not is_udp or len(packet) < udp_start + _UDP_HEADER:
        return None
    return Address(host, int.from_bytes(packet[udp_start + 2 : udp_start + 4]))


def _ipv4_header_size(packet: bytes) -> int:
    return (packet[0] & 15) * 4


def payload_of(packet: bytes) -> bytes:
    """Return the UDP payload of a packet that `destination_of` has accepted."""
    udp_start = _ipv4_header_size(packet) if packet[0] >> 4 == 4 else _IPV6_HEADER
    return packet[udp_start + _UDP_HEADER :]


def _checksum(data: bytes) -> int:
    """Return the Internet checksum (RFC 1071)."""
    # A sum of 16-bit words with end-around carry is the remainder of a division by 65535.
    return -int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF
