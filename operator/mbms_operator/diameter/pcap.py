"""A size-bounded trace of whole messages, as pcap.

Each record is a Wireshark "exported PDU" that names its dissector, so the trace opens as Diameter
whatever the port, and whether or not TLS carried it.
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

_UPPER_PDU = 252
_LONGEST_RECORD = 262144  # Wireshark refuses a file with a longer one.
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _LONGEST_RECORD, _UPPER_PDU)
_DISSECTOR, _IPV4_SOURCE, _IPV6_SOURCE, _PORT_TYPE, _SOURCE_PORT = 12, 20, 22, 24, 25
_PORT_TYPES = {"SCTP": 1, "TCP": 2, "UDP": 3}


class PcapTrace:
    """Writes `path`. At half of `limit` that becomes `path.1`, so the two hold the newest messages."""

    def __init__(self, path: Path, limit: int) -> None:
        self._path = path
        self._limit = limit // 2
        self._file = self._open()

    def tap(self, transport: asyncio.BaseTransport) -> TrafficTap:
        ours, theirs = (transport.get_extra_info(end) or ("0.0.0.0", 0) for end in ("sockname", "peername"))
        tags = {True: _tags("diameter", ours, theirs, "TCP"), False: _tags("diameter", theirs, ours, "TCP")}
        framers = {True: MessageFramer(), False: MessageFramer()}

        def record(data: bytes, *, sent: bool) -> None:
            try:
                for frame in framers[sent].feed(data):
                    self._write(tags[sent] + frame)
            except DiameterError:
                self._write(tags[sent] + data)

        return record

    def record(
        self, dissector: str, message: bytes, source: tuple[str, int], destination: tuple[str, int], transport: str
    ) -> None:
        """A message of another protocol, by Wireshark's name for it."""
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
        kept = packet[: min(_LONGEST_RECORD, self._limit - 64)]
        seconds, micros = divmod(int(clock.wall() * 1e6), 10**6)
        record = struct.pack("<IIII", seconds, micros, len(kept), len(packet)) + kept
        try:
            if self._file.tell() + len(record) > self._limit:
                self._file.close()
                self._path.replace(f"{self._path}.1")
                self._file = self._open()
            self._file.write(record)
        except OSError as error:
            log.error("The trace %s ends here: %s", self._path, error)
            self._file.close()


@functools.lru_cache(maxsize=256)
def _tags(dissector: str, source: tuple[str, int], destination: tuple[str, int], transport: str) -> bytes:
    name = dissector.encode() + bytes(-len(dissector) % 4)
    tags = [(_DISSECTOR, name), (_PORT_TYPE, _PORT_TYPES[transport].to_bytes(4))]
    for offset, end in enumerate((source, destination)):
        address = ipaddress.ip_address(end[0])
        tags.append(((_IPV4_SOURCE if address.version == 4 else _IPV6_SOURCE) + offset, address.packed))
        tags.append((_SOURCE_PORT + offset, end[1].to_bytes(4)))
    return b"".join(struct.pack("!HH", tag, len(value)) + value for tag, value in [*tags, (0, b"")])
