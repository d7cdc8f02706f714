"""Defines the values that MB2-C carries, and their octet layouts (TS 29.061 17.7, 20.5a).

The values are immutable tuples, so the API models, the reconciler and the lab can share, compare and hash them. The
dictionary uses the formats at the end of this module to encode and decode them.
"""

import re
import struct
from enum import IntEnum, IntFlag, StrEnum
from typing import NamedTuple

from mbms_operator.diameter.formats import AvpFormat, LengthError, expect_length

MAX_SERVICE_AREAS = 256
MAX_CELLS = 4096
MAX_ECI = 2**28 - 1
"""An E-UTRAN cell identity has 28 bits."""
_DAY = 86400
MAX_LIFETIME = 19 * _DAY
"""MBMS-Session-Duration can express at most this many seconds: 18 days, and a whole day's worth of seconds."""
_MAX_DURATION_DAYS = 18
_DAYS_BITS = 7
"""The lowest 7 bits of MBMS-Session-Duration count days, and the 17 bits above them count seconds."""
_DAYS_MASK = (1 << _DAYS_BITS) - 1

Tmgi = str
"""A TMGI names a broadcast to handsets. It is twelve upper-case hex digits in wire order: service id, then PLMN."""


class Feature(IntFlag):
    """Lists the optional features, as bits of Feature-List-ID 1 (6.5.2.2). Bits 3 to 5 came after Release 14."""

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
    """Return the names under which status and messages show these features."""
    return [name for feature, name in FEATURE_NAMES.items() if feature & features]


class StartStopIndication(IntEnum):
    """Says whether a bearer request starts, stops or updates a flow."""

    START = 0
    STOP = 1
    UPDATE = 2


class UserPlaneSecurity(StrEnum):
    """Says whether a bearer's media should be protected on MB2-U, and whether it may go on air unprotected."""

    NONE = "None"
    REQUESTED = "Requested"
    REQUIRED = "Required"


class Cell(NamedTuple):
    """Identifies one LTE cell by its network and its E-UTRAN cell identity."""

    plmn: str
    """The network is written as MCC-MNC, such as 001-01."""
    eci: int


class Area(NamedTuple):
    """Says where a bearer is broadcast: in MBMS service areas, in single cells, or both."""

    service_areas: tuple[int, ...] = ()
    cells: tuple[Cell, ...] = ()

    @property
    def places(self) -> tuple[int | Cell, ...]:
        """Return the service area codes and the cells as one tuple."""
        return self.service_areas + self.cells

    def overlaps(self, other: "Area") -> bool:
        """Return whether both areas list the same service area or the same cell.

        They may overlap even if they do not, because only the carrier knows which cells lie in which service area.
        """
        return not set(self.places).isdisjoint(other.places)

    def same_as(self, other: "Area") -> bool:
        """Return whether both areas list the same service areas and cells, in any order."""
        return set(self.service_areas + self.cells) == set(other.service_areas + other.cells)


class Arp(NamedTuple):
    """Holds the allocation and retention priority, which decides who gets scarce radio capacity. 1 is the highest."""

    priority: int
    may_preempt: bool = False
    preemptible: bool = True


class Qos(NamedTuple):
    """Holds the content of QoS-Information. The bitrates are in bit/s."""

    qci: int
    guaranteed_bitrate: int
    max_bitrate: int
    arp: Arp


class RohcFlow(NamedTuple):
    """Holds one ROHC-Request, which asks the BM-SC to compress the headers of the packets that match its filters."""

    descriptions: tuple[str, ...]
    profile: int
    full_header_period: float | None = None
    """A packet with full headers is sent at this interval, in seconds."""


class Rohc(NamedTuple):
    """Holds all of a bearer's requests for robust header compression (RoHC), and the highest context identifier."""

    flows: tuple[RohcFlow, ...]
    max_cid: int | None = None


class LocalUserPlane(NamedTuple):
    """Holds Local-MB2-U-Information and Local-M1-Information (6.4.20, 6.4.21), which offer a local path for media."""

    address: str | None
    port: int | None
    multicast_addresses: tuple[str, ...]
    source_addresses: tuple[str, ...]
    tunnel_id: int | None


class FlowResult(NamedTuple):
    """Holds one Userplane-Protocol-Result, which tells what became of RoHC and FEC for some IP flows.

    A result without descriptions covers every IP flow of the bearer.
    """

    descriptions: tuple[str, ...]
    rohc: int | None
    fec: int | None


def encode_plmn(plmn: str) -> bytes:
    """Pack MCC-MNC into three octets of swapped digits. F stands for the third digit of a two-digit MNC."""
    mcc, mnc = plmn.split("-")
    return bytes.fromhex(mcc[1] + mcc[0] + (mnc[2:] or "F") + mcc[2] + mnc[1] + mnc[0])


def decode_plmn(data: bytes) -> str:
    """Unpack three octets into MCC-MNC."""
    digits = data.hex()
    third_mnc_digit = digits[2].replace("f", "")
    return f"{digits[1]}{digits[0]}{digits[3]}-{digits[5]}{digits[4]}{third_mnc_digit}"


def make_tmgi(service_id: int, plmn: str) -> Tmgi:
    return (service_id.to_bytes(3) + encode_plmn(plmn)).hex().upper()


def tmgi_in(text: str) -> Tmgi | None:
    """Return the TMGI that a person wrote in upper or lower case, or None if the text is not twelve hex digits."""
    return text.upper() if re.fullmatch("[0-9A-Fa-f]{12}", text) else None


def _decode_tmgi(data: bytes) -> Tmgi:
    expect_length(data, 6)
    return data.hex().upper()


def _encode_service_areas(codes: tuple[int, ...]) -> bytes:
    """Write the count minus one, and then the codes."""
    return struct.pack(f"!B{len(codes)}H", len(codes) - 1, *codes)


def _decode_service_areas(data: bytes) -> tuple[int, ...]:
    count = int.from_bytes(data[:1]) + 1
    expect_length(data, 1 + 2 * count)
    return struct.unpack_from(f"!{count}H", data, 1)


def _encode_cells(cells: tuple[Cell, ...]) -> bytes:
    """Write the count minus one, and then seven octets for each cell."""
    return (len(cells) - 1).to_bytes(2) + b"".join(encode_plmn(plmn) + eci.to_bytes(4) for plmn, eci in cells)


def _decode_cells(data: bytes) -> tuple[Cell, ...]:
    count = int.from_bytes(data[:2]) + 1
    expect_length(data, 2 + 7 * count)
    if count > MAX_CELLS:
        raise ValueError(f"lists more than {MAX_CELLS} cells")
    return tuple(Cell(decode_plmn(plmn), eci & MAX_ECI) for plmn, eci in struct.iter_unpack("!3sI", data[2:]))


def _encode_duration(seconds: int | bytes) -> bytes:
    """Encode MBMS-Session-Duration. Octets pass unchanged, so that the lab can send the older form."""
    if isinstance(seconds, bytes):
        return seconds
    if not 0 <= seconds <= MAX_LIFETIME:
        raise ValueError("a duration is at most 19 days")
    days = min(seconds // _DAY, _MAX_DURATION_DAYS)
    return ((seconds - days * _DAY) << _DAYS_BITS | days).to_bytes(3)


def _decode_duration(data: bytes) -> int:
    value = int.from_bytes(data[:4])
    if len(data) == 4:  # Early drafts of TS 29.061 had plain seconds.
        return value
    if len(data) != 3:
        raise LengthError(f"has {len(data)} octets, not 3 or 4")
    return (value >> _DAYS_BITS) + (value & _DAYS_MASK) * _DAY


TMGI = AvpFormat(bytes.fromhex, _decode_tmgi, 6)
SERVICE_AREAS = AvpFormat(_encode_service_areas, _decode_service_areas, 3)
CELLS = AvpFormat(_encode_cells, _decode_cells, 9)
DURATION = AvpFormat(_encode_duration, _decode_duration, 3)
