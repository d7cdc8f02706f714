"""This module writes whole messages to a pcap file of bounded size, for the `--pcap` flag of the commands.

Each record is a Wireshark "exported PDU" that names its dissector. The trace therefore opens as Diameter whatever the
port, and whether or not TLS carried the messages. The lab records its other protocols in the same way.
"""

import asyncio
import functools
import ipaddress
import logging
import os
import struct
from pathlib import Path
from typing import BinaryIO

from mbms_operator.diameter.connection import TrafficTap
from mbms_operator.diameter.errors import DiameterError
from mbms_operator.diameter.message import MessageFramer
from mbms_operator.support import clock

log = logging.getLogger(__name__)

_LINKTYPE_WIRESHARK_UPPER_PDU = 252
_MAX_RECORD_SIZE = 262144
"""Wireshark refuses a file with a record of more octets than this."""
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _MAX_RECORD_SIZE, _LINKTYPE_WIRESHARK_UPPER_PDU)
"""The header holds pcap's magic number, version 2.4, two unused fields, the snapshot length and the link type."""
_HEADER_ALLOWANCE = 64
"""A packet is cut to leave this many octets of a file for the file's header and the record's."""

# These are the tags of an exported PDU. The tag for a destination is one higher than the tag for the source.
_END_OF_TAGS = 0
_DISSECTOR = 12
_IPV4_SOURCE = 20
_IPV6_SOURCE = 22
_PORT_TYPE = 24
_SOURCE_PORT = 25
_PORT_TYPES = {"SCTP": 1, "TCP": 2, "UDP": 3}


class PcapTrace:
    """A trace writes messages to `path`, and keeps the newest within `limit` octets.

    When the file reaches half of `limit`, it replaces `path.1` and a new file begins. A failed write ends the trace
    with a logged error, and does not disturb the connection.
    """

    def __init__(self, path: Path, limit: int) -> None:
        self._path = path
        self._max_file_size = limit // 2
        self._file = self._open()

    def tap(self, transport: asyncio.BaseTransport) -> TrafficTap:
        """Return a tap for one Diameter connection, which cuts each direction into messages and records them."""
        unknown = ("0.0.0.0", 0)
        local = transport.get_extra_info("sockname") or unknown
        remote = transport.get_extra_info("peername") or unknown
        # Both tables are indexed by `sent`.
        tags = {True: _tags("diameter", local, remote, "TCP"), False: _tags("diameter", remote, local, "TCP")}
        framers = {True: MessageFramer(), False: MessageFramer()}

        def record(data: bytes, *, sent: bool) -> None:
            try:
                for frame in framers[sent].feed(data):
                    self._write(tags[sent] + frame)
            except DiameterError:  # Octets that cannot be cut into messages are recorded as they came.
                self._write(tags[sent] + data)

        return record

    def record(
        self, dissector: str, message: bytes, source: tuple[str, int], destination: tuple[str, int], transport: str
    ) -> None:
        """Record one message of any protocol. `dissector` is Wireshark's name for that protocol."""
        self._write(_tags(dissector, source, destination, transport) + message)

    def close(self) -> None:
        self._file.close()

    def _open(self) -> BinaryIO:
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        file = os.fdopen(descriptor, "wb", buffering=0)
        file.write(_FILE_HEADER)
        return file

    def _write(self, packet: bytes) -> None:
        if self._file.closed:
            return
        kept = packet[: min(_MAX_RECORD_SIZE, self._max_file_size - _HEADER_ALLOWANCE)]
        seconds, micros = divmod(int(clock.wall() * 1e6), 10**6)
        record = struct.pack("<IIII", seconds, micros, len(kept), len(packet)) + kept
        try:
            if self._file.tell() + len(record) > self._max_file_size:
                self._file.close()
                self._path.replace(f"{self._path}.1")
                self._file = self._open()
            self._file.write(record)
        except OSError as error:
            log.error("The trace %s ends here: %s", self._path, error)
            self._file.close()


@functools.lru_cache(maxsize=256)
def _tags(dissector: str, source: tuple[str, int], destination: tuple[str, int], transport: str) -> bytes:
    """Return the tags that precede a message in an exported PDU, and name its protocol and both its ends."""
    padded_name = dissector.encode() + bytes(-len(dissector) % 4)
    tags = [(_DISSECTOR, padded_name), (_PORT_TYPE, _PORT_TYPES[transport].to_bytes(4))]
    for offset, end in enumerate((source, destination)):
        address = ipaddress.ip_address(end[0])
        address_tag = _IPV4_SOURCE if address.version == 4 else _IPV6_SOURCE
        tags.append((address_tag + offset, address.packed))
        tags.append((_SOURCE_PORT + offset, end[1].to_bytes(4)))
    tags.append((_END_OF_TAGS, b""))
    return b"".join(struct.pack("!HH", tag, len(value)) + value for tag, value in tags)
