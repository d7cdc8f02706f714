"""M3AP's information elements: TS 36.444 9.2, with the ids and extension markers of its ASN.1."""

import ipaddress
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from mbms_operator.core_network.wire.m3ap_containers import (
    CRITICALITY,
    Criticality,
    IeContainer,
    IeDefinition,
    IeError,
    IeErrorType,
    Ies,
)
from mbms_operator.core_network.wire.per_types import (
    Asn1Type,
    BitString,
    Choice,
    ConvertedType,
    Enumerated,
    Integer,
    OctetString,
    OptionalComponent,
    Sequence,
    SequenceOf,
)
from mbms_operator.core_network.wire.session import M1Tunnel
from mbms_operator.mb2 import values
from mbms_operator.mb2.values import Arp, Cell, Qos, Tmgi

MAX_BITRATE = 10_000_000_000
ALL = ()
"""The Reset Type that names no connection."""


class Cause(NamedTuple):
    group: str
    name: str


class GlobalMceId(NamedTuple):
    plmn: str
    id: int
    extension: int | None = None


class M3ConnectionIds(NamedTuple):
    mme_id: int | None = None
    mce_id: int | None = None


class CriticalityDiagnostics(NamedTuple):
    procedure: int | None = None
    trigger: str | None = None
    criticality: Criticality | None = None
    ies: tuple[IeError, ...] | None = None


_NO_EXTENSIONS = OptionalComponent(IeContainer(fewest=1))


def _record(make: Callable[..., Any], *members: Asn1Type | OptionalComponent, extensible: bool = True) -> ConvertedType:
    """A SEQUENCE that ends in iE-Extensions, of which we know none, as a named tuple."""
    kind = Sequence(*members, _NO_EXTENSIONS, extensible=extensible)
    return ConvertedType(kind, lambda it: (*it, None), lambda it: make(*it[:-1]))


def _number(size: int) -> ConvertedType:
    return ConvertedType(OctetString(size), lambda it: it.to_bytes(size), int.from_bytes)


def _write_tmgi(tmgi: Tmgi) -> tuple[bytes, bytes, None]:
    """The PLMN comes first here, and last on MB2."""
    return bytes.fromhex(tmgi[6:]), bytes.fromhex(tmgi[:6]), None


def _write_qos(qos: Qos) -> tuple[int, tuple[int, int], Ies]:
    return qos.qci, (qos.max_bitrate, qos.guaranteed_bitrate), {ARP: qos.arp}


def _read_qos(value: tuple[int, tuple[int, int] | None, Ies | None]) -> Qos:
    """Without rates it guarantees none, and without an ARP it has no priority."""
    qci, rates, extensions = value
    maximum, guaranteed = rates or (0, 0)
    return Qos(qci, guaranteed, maximum, (extensions or {}).get(ARP, Arp(15, False, False)))


def _read_name(data: bytes) -> str:
    if not re.fullmatch(rb"[-A-Za-z0-9 '()+,./:=?]+", data):
        raise ValueError("is no PrintableString")
    return data.decode()


def _connections(criticality: Criticality) -> ConvertedType:
    items = SequenceOf(IeContainer((CONNECTION, True, criticality), single=True), 1, 256)
    return ConvertedType(
        items,
        lambda connections: tuple({CONNECTION: it} for it in connections),
        lambda listed: tuple(it.get(CONNECTION, M3ConnectionIds()) for it in listed),
    )


CAUSES = {
    "radioNetwork": Enumerated(
        "unknown-or-already-allocated-MME-MBMS-M3AP-ID",  # 9.2.1.2 swaps the first two, and the ASN.1 wins (9.2.0).
        "unknown-or-already-allocated-MCE-MBMS-M3AP-ID",
        "unknown-or-inconsistent-pair-of-MBMS-M3AP-IDs",
        "radio-resources-not-available",
        "invalid-QoS-combination",
        "interaction-with-other-procedure",
        "not-supported-QCI-value",
        "unspecified",
        ...,
        "uninvolved-MCE",
    ),
    "transport": Enumerated("transport-resource-unavailable", "unspecified", ...),
    "nAS": Enumerated("unspecified", ...),
    "protocol": Enumerated(
        "transfer-syntax-error",
        "abstract-syntax-error-reject",
        "abstract-syntax-error-ignore-and-notify",
        "message-not-compatible-with-receiver-state",
        "semantic-error",
        "abstract-syntax-error-falsely-constructed-message",
        "unspecified",
        ...,
    ),
    "misc": Enumerated(
        "control-processing-overload",
        "not-enough-user-plane-processing-resources",
        "hardware-failure",
        "om-intervention",
        "unspecified",
        ...,
    ),
}
OUTCOMES = ("initiating-message", "successful-outcome", "unsuccessful-outcome")

_ID = Integer(0, 65535)
_FLAG = Enumerated(False, True)  # 1 enables here, and 0 does on MB2, SGmb and Sm.
_BIT_RATE = Integer(0, MAX_BITRATE)
_PLMN = ConvertedType(OctetString(3), values.encode_plmn, values.decode_plmn)
_ADDRESS = ConvertedType(
    OctetString(4, 16, extensible=True),
    lambda it: ipaddress.ip_address(it).packed,
    lambda it: str(ipaddress.ip_address(it)),
)
_TUNNEL = _record(M1Tunnel, _ADDRESS, _ADDRESS, _number(4))

MME_ID = IeDefinition("MME MBMS M3AP ID", 0, _ID)
MCE_ID = IeDefinition("MCE MBMS M3AP ID", 1, _ID)
TMGI = IeDefinition(
    "TMGI",
    2,
    ConvertedType(
        Sequence(OctetString(3), OctetString(3), _NO_EXTENSIONS),
        _write_tmgi,
        lambda it: (it[1] + it[0]).hex().upper(),
    ),
)
SESSION_ID = IeDefinition("MBMS Session Identity", 3, _number(1))
ARP = IeDefinition(
    "Allocation and Retention Priority",
    17,
    _record(
        Arp,
        Integer(0, 15),
        _FLAG,
        _FLAG,
        extensible=False,
    ),
)
QOS = IeDefinition(
    "MBMS E-RAB QoS parameters",
    4,
    ConvertedType(
        Sequence(
            Integer(0, 255),
            OptionalComponent(_record(lambda *rates: rates, _BIT_RATE, _BIT_RATE)),
            OptionalComponent(IeContainer((ARP, True, Criticality.IGNORE), fewest=1)),
            extensible=True,
        ),
        _write_qos,
        _read_qos,
    ),
)
DURATION = IeDefinition(
    "MBMS Session Duration",
    5,
    ConvertedType(
        OctetString(3),
        values.DURATION.encode,
        values.DURATION.decode,
    ),
)
SERVICE_AREA = IeDefinition(
    "MBMS Service Area",
    6,
    ConvertedType(
        OctetString(),
        values.SERVICE_AREAS.encode,
        values.SERVICE_AREAS.decode,
    ),
)
TNL = IeDefinition("TNL Information", 7, _TUNNEL)
DIAGNOSTICS = IeDefinition(
    "Criticality Diagnostics",
    8,
    _record(
        CriticalityDiagnostics,
        OptionalComponent(Integer(0, 255)),
        OptionalComponent(Enumerated(*OUTCOMES)),
        OptionalComponent(CRITICALITY),
        OptionalComponent(
            SequenceOf(
                _record(IeError, CRITICALITY, _ID, Enumerated(IeErrorType.NOT_UNDERSTOOD, IeErrorType.MISSING, ...)),
                1,
                256,
            )
        ),
    ),
)
CAUSE = IeDefinition("Cause", 9, ConvertedType(Choice(**CAUSES), tuple, Cause._make))
TIME_TO_WAIT = IeDefinition("Time To Wait", 12, Enumerated(1, 2, 5, 10, 20, 60, ...))
CONNECTION = IeDefinition(
    "Logical M3-connection Item", 14, _record(M3ConnectionIds, OptionalComponent(_ID), OptionalComponent(_ID))
)
RESET_TYPE = IeDefinition(
    "Reset Type",
    13,
    ConvertedType(
        Choice(whole=Enumerated(ALL, ...), part=_connections(Criticality.REJECT)),
        lambda it: ("part" if it else "whole", it),
        lambda it: it[1],
    ),
)
CONNECTIONS = IeDefinition("Logical M3-connection list", 15, _connections(Criticality.IGNORE))
MINIMUM_TIME = IeDefinition(
    "Minimum Time to MBMS Data Transfer",
    16,
    ConvertedType(
        _number(1),
        lambda seconds: seconds - 1,
        lambda octet: octet + 1,
    ),
)
GLOBAL_MCE_ID = IeDefinition(
    "Global MCE ID",
    18,
    _record(
        GlobalMceId,
        _PLMN,
        _number(2),
        OptionalComponent(_number(1)),
    ),
)
MCE_NAME = IeDefinition(
    "MCE Name",
    19,
    ConvertedType(
        OctetString(1, 150, extensible=True),
        str.encode,
        _read_name,
    ),
)
SERVED_AREAS = IeDefinition("MBMS Service Area List", 20, SequenceOf(_number(2), 1, 65536))
TRANSFER_TIME = IeDefinition("Time of MBMS Data Transfer", 21, BitString(64))
STOP_TIME = IeDefinition("Time of MBMS Data Stop", 22, BitString(64))
REESTABLISHMENT = IeDefinition("Re-establishment", 23, Enumerated(True, ...))
ALTERNATIVE_TNL = IeDefinition("Alternative TNL Information", 24, _TUNNEL)
CELL_LIST = IeDefinition(
    "MBMS Cell List",
    25,
    SequenceOf(
        _record(Cell, _PLMN, BitString(28)),
        1,
        values.MAX_CELLS,
    ),
)
