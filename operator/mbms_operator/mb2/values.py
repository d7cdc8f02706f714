"""The values that MB2-C carries, with their octet layouts (TS 29.061 17.7, 20.5a)."""

import re
import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

from mbms_operator.diameter.formats import AvpFormat, LengthError, expect_length

MAX_SERVICE_AREAS = 256
MAX_CELLS = 4096
MAX_ECI = 2**28 - 1
MAX_LIFETIME = 19 * 86400

Tmgi = str
"""Twelve upper-case hex digits in wire order: service id, then PLMN."""


class Feature(IntFlag):
    """Feature-List-ID 1 (6.5.2.2). Bits 3 to 5 came after Release 14."""

    HEARTBEAT = 1 << 0
    CELL_LIST = 1 << 1
    LOCALIZED_USER_PLANE = 1 << 2
    FEC = 1 << 3
    ROHC = 1 << 4
    DUAL_STACK = 1 << 5


NO_FEATURES = Feature(0)
ALL_FEATURES = ~NO_FEATURES
FEATURE_NAMES = {
    Feature.HEARTBEAT: "Heartbeat",
    Feature.CELL_LIST: "CellList",
    Feature.LOCALIZED_USER_PLANE: "V2XLocalizedUserPlane",
    Feature.FEC: "FEC",
    Feature.ROHC: "ROHC",
    Feature.DUAL_STACK: "IPv4v6",
}


def feature_names(features: Feature) -> list[str]:
    return [name for feature, name in FEATURE_NAMES.items() if feature & features]


class StartStopIndication(IntEnum):
    START = 0
    STOP = 1
    UPDATE = 2


class Cell(NamedTuple):
    plmn: str
    """MCC-MNC, as in 001-01."""
    eci: int


class Area(NamedTuple):
    service_areas: tuple[int, ...] = ()
    cells: tuple[Cell, ...] = ()

    @property
    def places(self) -> tuple[int | Cell, ...]:
        return self.service_areas + self.cells

    def overlaps(self, other: "Area") -> bool:
        """As far as we can tell: only the carrier knows which cells lie in which service area."""
        return not set(self.places).isdisjoint(other.places)

    def same_as(self, other: "Area") -> bool:
        return set(self.places) == set(other.places)


class Arp(NamedTuple):
    priority: int
    may_preempt: bool = False
    preemptible: bool = True


class Qos(NamedTuple):
    qci: int
    guaranteed_bitrate: int
    max_bitrate: int
    arp: Arp


class RohcFlow(NamedTuple):
    descriptions: tuple[str, ...]
    profile: int
    full_header_period: float | None = None


class Rohc(NamedTuple):
    flows: tuple[RohcFlow, ...]
    max_cid: int | None = None


class LocalUserPlane(NamedTuple):
    """Local-MB2-U-Information and Local-M1-Information (6.4.20, 6.4.21)."""

    address: str | None
    port: int | None
    multicast_addresses: tuple[str, ...]
    source_addresses: tuple[str, ...]
    tunnel_id: int | None


class FlowResult(NamedTuple):
    """Userplane-Protocol-Result. With no description it covers every stream."""

    descriptions: tuple[str, ...]
    rohc: int | None
    fec: int | None


def encode_plmn(plmn: str) -> bytes:
    mcc, mnc = plmn.split("-")
    return bytes.fromhex(mcc[1] + mcc[0] + (mnc[2:] or "F") + mcc[2] + mnc[1] + mnc[0])


def decode_plmn(data: bytes) -> str:
    digits = data.hex()
    return f"{digits[1]}{digits[0]}{digits[3]}-{digits[5]}{digits[4]}{digits[2].replace('f', '')}"


def make_tmgi(service_id: int, plmn: str) -> Tmgi:
    return (service_id.to_bytes(3) + encode_plmn(plmn)).hex().upper()


def tmgi_in(text: str) -> Tmgi | None:
    """From what a person wrote, in either case."""
    return text.upper() if re.fullmatch("[0-9A-Fa-f]{12}", text) else None


def _decode_tmgi(data: bytes) -> Tmgi:
    expect_length(data, 6)
    return data.hex().upper()


def _encode_service_areas(codes: tuple[int, ...]) -> bytes:
    return struct.pack(f"!B{len(codes)}H", len(codes) - 1, *codes)


def _decode_service_areas(data: bytes) -> tuple[int, ...]:
    count = int.from_bytes(data[:1]) + 1
    expect_length(data, 1 + 2 * count)
    return struct.unpack_from(f"!{count}H", data, 1)


def _encode_cells(cells: tuple[Cell, ...]) -> bytes:
    return (len(cells) - 1).to_bytes(2) + b"".join(encode_plmn(plmn) + eci.to_bytes(4) for plmn, eci in cells)


def _decode_cells(data: bytes) -> tuple[Cell, ...]:
    count = int.from_bytes(data[:2]) + 1
    expect_length(data, 2 + 7 * count)
    if count > MAX_CELLS:
        raise ValueError(f"lists more than {MAX_CELLS} cells")
    return tuple(Cell(decode_plmn(plmn), eci & MAX_ECI) for plmn, eci in struct.iter_unpack("!3sI", data[2:]))


def _encode_duration(seconds: int | bytes) -> bytes:
    """Octets pass as they are, so that the lab can send the older form."""
    if isinstance(seconds, bytes):
        return seconds
    if not 0 <= seconds <= MAX_LIFETIME:
        raise ValueError("a duration is at most 19 days")
    days = min(seconds // 86400, 18)
    return ((seconds - days * 86400) << 7 | days).to_bytes(3)


def _decode_duration(data: bytes) -> int:
    value = int.from_bytes(data[:4])
    if len(data) == 4:  # Early drafts of TS 29.061 had plain seconds.
        return value
    if len(data) != 3:
        raise LengthError(f"has {len(data)} octets, not 3 or 4")
    return (value >> 7) + (value & 0x7F) * 86400


TMGI = AvpFormat(bytes.fromhex, _decode_tmgi, 6)
SERVICE_AREAS = AvpFormat(_encode_service_areas, _decode_service_areas, 3)
CELLS = AvpFormat(_encode_cells, _decode_cells, 9)
DURATION = AvpFormat(_encode_duration, _decode_duration, 3)
