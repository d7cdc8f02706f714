"""This module defines M3AP's information elements (IEs), after TS 36.444 9.2 and the ids and markers of its ASN.1.

`m3ap` combines the IEs into messages. Each IE converts its value to the form that MB2 uses, such as `Qos` or `Tmgi`, so
that the MME and the MCEs never handle M3AP's own layout. The table at the end gives each IE's name, id and type.
"""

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
"""M3AP cannot express a higher rate than this, in bit/s."""
MAX_REPORTED_ERRORS = 256
"""Criticality Diagnostics can list this many flawed IEs."""
RESET_ALL = ()
"""A Reset Type is a tuple of `M3ConnectionIds`. This empty tuple resets the whole interface."""
OUTCOMES = ("initiating-message", "successful-outcome", "unsuccessful-outcome")

_MAX_RESET_CONNECTIONS = 256
_NO_PRIORITY_ARP = Arp(15, may_preempt=False, preemptible=False)


class Cause(NamedTuple):
    """A cause tells why a request was refused or sent. `CAUSES` lists the groups and their names."""

    group: str
    name: str


class GlobalMceId(NamedTuple):
    """This identifies an MCE among all networks."""

    plmn: str
    id: int
    extension: int | None = None


class M3ConnectionIds(NamedTuple):
    """A Reset names the logical M3 connection of one session by the MME's id for it, the MCE's id, or both."""

    mme_id: int | None = None
    mce_id: int | None = None


class CriticalityDiagnostics(NamedTuple):
    """This tells the sender of a message which of its parts were missing or not understood."""

    procedure: int | None = None
    trigger: str | None = None
    """The trigger is the outcome of the flawed message, from `OUTCOMES`."""
    criticality: Criticality | None = None
    ies: tuple[IeError, ...] | None = None


_NO_EXTENSIONS = OptionalComponent(IeContainer(min_ies=1))
"""This is the component iE-Extensions of a type for which the lab knows no extension."""


def _record(
    make: Callable[..., Any], *components: Asn1Type | OptionalComponent, extensible: bool = True
) -> ConvertedType:
    """Return a SEQUENCE of the components and iE-Extensions. `make` builds its value, a tuple, from the components."""
    sequence = Sequence(*components, _NO_EXTENSIONS, extensible=extensible)
    return ConvertedType(sequence, lambda record: (*record, None), lambda items: make(*items[:-1]))


def _number(size: int) -> ConvertedType:
    """Return an OCTET STRING of `size` octets whose value is a number."""
    return ConvertedType(OctetString(size), lambda number: number.to_bytes(size), int.from_bytes)


def _write_plmn(plmn: str) -> bytes:
    """Pack a PLMN as 9.2.3.7 says. A three-digit MNC keeps its order, whereas MB2 puts its last digit first."""
    mcc, mnc = plmn.split("-")
    return bytes.fromhex(_swap_digits(mcc + mnc.rjust(3, "f")))


def _read_plmn(data: bytes) -> str:
    digits = _swap_digits(data.hex())
    return f"{digits[:3]}-{digits[3:].removeprefix('f')}"


def _swap_digits(digits: str) -> str:
    """Swap the digits of each pair, because an octet has the earlier digit in its low half."""
    return "".join(digits[index + 1] + digits[index] for index in range(0, len(digits), 2))


def _write_tmgi(tmgi: Tmgi) -> tuple[bytes, bytes, None]:
    """Swap the halves of a TMGI, because M3AP puts the PLMN first and MB2 puts it last."""
    return _write_plmn(values.decode_plmn(bytes.fromhex(tmgi[6:]))), bytes.fromhex(tmgi[:6]), None


def _read_tmgi(value: tuple[bytes, bytes, Ies | None]) -> Tmgi:
    plmn, service_id, _ = value
    return (service_id + values.encode_plmn(_read_plmn(plmn))).hex().upper()


def _write_qos(qos: Qos) -> tuple[int, tuple[int, int], Ies]:
    return qos.qci, (qos.max_bitrate, qos.guaranteed_bitrate), {ARP: qos.arp}


def _read_qos(value: tuple[int, tuple[int, int] | None, Ies | None]) -> Qos:
    """Return the QoS. Without rates a session is guaranteed nothing, and without an ARP it has no priority."""
    qci, rates, extensions = value
    maximum, guaranteed = rates or (0, 0)
    arp = (extensions or {}).get(ARP, _NO_PRIORITY_ARP)
    return Qos(qci, guaranteed, maximum, arp)


def _read_name(data: bytes) -> str:
    if not re.fullmatch(rb"[-A-Za-z0-9 '()+,./:=?]+", data):
        raise ValueError("is no PrintableString")
    return data.decode()


def _connection_list(criticality: Criticality) -> ConvertedType:
    """Return a list of `M3ConnectionIds`. On the wire each item is an IE in a container of its own."""
    item = IeContainer((CONNECTION, True, criticality), single=True)
    return ConvertedType(
        SequenceOf(item, 1, _MAX_RESET_CONNECTIONS),
        lambda connections: tuple({CONNECTION: ids} for ids in connections),
        lambda containers: tuple(ies.get(CONNECTION, M3ConnectionIds()) for ies in containers),
    )


CAUSES = {
    "radioNetwork": Enumerated(
        # The table in 9.2.1.2 has the first two the other way round. The ASN.1 takes precedence (9.2.0).
        "unknown-or-already-allocated-MME-MBMS-M3AP-ID",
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

_ID = Integer(0, 65535)
_OPTIONAL_ID = OptionalComponent(_ID)
_PLMN = ConvertedType(OctetString(3), _write_plmn, _read_plmn)
_TMGI = ConvertedType(Sequence(OctetString(3), OctetString(3), _NO_EXTENSIONS), _write_tmgi, _read_tmgi)
_FLAG = Enumerated(False, True)  # M3AP enables a pre-emption flag with 1, whereas MB2, SGmb and Sm do so with 0.
_ARP = _record(Arp, Integer(0, 15), _FLAG, _FLAG, extensible=False)
_BIT_RATE = Integer(0, MAX_BITRATE)
_DURATION = ConvertedType(OctetString(3), values.DURATION.encode, values.DURATION.decode)
_SERVICE_AREA = ConvertedType(OctetString(), values.SERVICE_AREAS.encode, values.SERVICE_AREAS.decode)
_ADDRESS = ConvertedType(
    OctetString(4, 16, extensible=True),
    lambda text: ipaddress.ip_address(text).packed,
    lambda packed: str(ipaddress.ip_address(packed)),
)
_TUNNEL = _record(M1Tunnel, _ADDRESS, _ADDRESS, _number(4))
_IE_ERROR = _record(IeError, CRITICALITY, _ID, Enumerated(IeErrorType.NOT_UNDERSTOOD, IeErrorType.MISSING, ...))
_DIAGNOSTICS = _record(
    CriticalityDiagnostics,
    OptionalComponent(Integer(0, 255)),
    OptionalComponent(Enumerated(*OUTCOMES)),
    OptionalComponent(CRITICALITY),
    OptionalComponent(SequenceOf(_IE_ERROR, 1, MAX_REPORTED_ERRORS)),
)
_CAUSE = ConvertedType(Choice(**CAUSES), tuple, Cause._make)
_CONNECTION = _record(M3ConnectionIds, _OPTIONAL_ID, _OPTIONAL_ID)
_SECONDS_LESS_ONE = ConvertedType(_number(1), lambda seconds: seconds - 1, lambda octet: octet + 1)
_GLOBAL_MCE_ID = _record(GlobalMceId, _PLMN, _number(2), OptionalComponent(_number(1)))
_MCE_NAME = ConvertedType(OctetString(1, 150, extensible=True), str.encode, _read_name)
_CELL = _record(Cell, _PLMN, BitString(28))

# These two IEs occur only inside other IEs.
# fmt: off
CONNECTION      = IeDefinition("Logical M3-connection Item",         14, _CONNECTION)
ARP             = IeDefinition("Allocation and Retention Priority",  17, _ARP)
# fmt: on

_QOS = ConvertedType(
    Sequence(
        Integer(0, 255),
        OptionalComponent(_record(lambda *rates: rates, _BIT_RATE, _BIT_RATE)),
        OptionalComponent(IeContainer((ARP, True, Criticality.IGNORE), min_ies=1)),
        extensible=True,
    ),
    _write_qos,
    _read_qos,
)
_RESET_TYPE = ConvertedType(
    Choice(whole=Enumerated(RESET_ALL, ...), part=_connection_list(Criticality.REJECT)),
    lambda connections: ("part" if connections else "whole", connections),
    lambda choice: choice[1],
)

# fmt: off
MME_ID          = IeDefinition("MME MBMS M3AP ID",                    0, _ID)
MCE_ID          = IeDefinition("MCE MBMS M3AP ID",                    1, _ID)
TMGI            = IeDefinition("TMGI",                                2, _TMGI)
SESSION_ID      = IeDefinition("MBMS Session Identity",               3, _number(1))
QOS             = IeDefinition("MBMS E-RAB QoS parameters",           4, _QOS)
DURATION        = IeDefinition("MBMS Session Duration",               5, _DURATION)
SERVICE_AREA    = IeDefinition("MBMS Service Area",                   6, _SERVICE_AREA)
TNL             = IeDefinition("TNL Information",                     7, _TUNNEL)
DIAGNOSTICS     = IeDefinition("Criticality Diagnostics",             8, _DIAGNOSTICS)
CAUSE           = IeDefinition("Cause",                               9, _CAUSE)
TIME_TO_WAIT    = IeDefinition("Time To Wait",                       12, Enumerated(1, 2, 5, 10, 20, 60, ...))
RESET_TYPE      = IeDefinition("Reset Type",                         13, _RESET_TYPE)
CONNECTIONS     = IeDefinition("Logical M3-connection list",         15, _connection_list(Criticality.IGNORE))
MINIMUM_TIME    = IeDefinition("Minimum Time to MBMS Data Transfer", 16, _SECONDS_LESS_ONE)
GLOBAL_MCE_ID   = IeDefinition("Global MCE ID",                      18, _GLOBAL_MCE_ID)
MCE_NAME        = IeDefinition("MCE Name",                           19, _MCE_NAME)
SERVED_AREAS    = IeDefinition("MBMS Service Area List",             20, SequenceOf(_number(2), 1, 65536))
TRANSFER_TIME   = IeDefinition("Time of MBMS Data Transfer",         21, BitString(64))
STOP_TIME       = IeDefinition("Time of MBMS Data Stop",             22, BitString(64))
REESTABLISHMENT = IeDefinition("Re-establishment",                   23, Enumerated(True, ...))
ALTERNATIVE_TNL = IeDefinition("Alternative TNL Information",        24, _TUNNEL)
CELL_LIST       = IeDefinition("MBMS Cell List",                     25, SequenceOf(_CELL, 1, values.MAX_CELLS))
# fmt: on
