"""M3AP's information elements: TS 36.444 9.2, with the ids and extension markers of its ASN.1."""

import ipaddress
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from mbms_operator.chain.wire.containers import CRITICALITY, Container, Criticality, Finding, Flaw, Ie, Ies
from mbms_operator.chain.wire.per import (
    Bits,
    Choice,
    Enumerated,
    Integer,
    Maybe,
    Meaning,
    Octets,
    Sequence,
    SequenceOf,
    Type,
)
from mbms_operator.chain.wire.session import Tunnel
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


class Connection(NamedTuple):
    mme_id: int | None = None
    mce_id: int | None = None


class Diagnostics(NamedTuple):
    procedure: int | None = None
    trigger: str | None = None
    criticality: Criticality | None = None
    ies: tuple[Finding, ...] | None = None


_NO_EXTENSIONS = Maybe(Container(fewest=1))


def _record(make: Callable[..., Any], *members: Type | Maybe, extensible: bool = True) -> Meaning:
    """A SEQUENCE that ends in iE-Extensions, of which we know none, as a named tuple."""
    kind = Sequence(*members, _NO_EXTENSIONS, extensible=extensible)
    return Meaning(kind, lambda it: (*it, None), lambda it: make(*it[:-1]))


def _number(size: int) -> Meaning:
    return Meaning(Octets(size), lambda it: it.to_bytes(size), int.from_bytes)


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


def _connections(criticality: Criticality) -> Meaning:
    items = SequenceOf(Container((CONNECTION, True, criticality), single=True), 1, 256)
    return Meaning(
        items,
        lambda connections: tuple({CONNECTION: it} for it in connections),
        lambda listed: tuple(it.get(CONNECTION, Connection()) for it in listed),
    )


# fmt: off
CAUSES = {
    "radioNetwork": Enumerated(
        "unknown-or-already-allocated-MME-MBMS-M3AP-ID",  # 9.2.1.2 swaps the first two, and the ASN.1 wins (9.2.0).
        "unknown-or-already-allocated-MCE-MBMS-M3AP-ID", "unknown-or-inconsistent-pair-of-MBMS-M3AP-IDs",
        "radio-resources-not-available", "invalid-QoS-combination", "interaction-with-other-procedure",
        "not-supported-QCI-value", "unspecified", ..., "uninvolved-MCE",
    ),
    "transport": Enumerated("transport-resource-unavailable", "unspecified", ...),
    "nAS": Enumerated("unspecified", ...),
    "protocol": Enumerated(
        "transfer-syntax-error", "abstract-syntax-error-reject", "abstract-syntax-error-ignore-and-notify",
        "message-not-compatible-with-receiver-state", "semantic-error",
        "abstract-syntax-error-falsely-constructed-message", "unspecified", ...,
    ),
    "misc": Enumerated(
        "control-processing-overload", "not-enough-user-plane-processing-resources", "hardware-failure",
        "om-intervention", "unspecified", ...,
    ),
}
OUTCOMES = ("initiating-message", "successful-outcome", "unsuccessful-outcome")

_ID       = Integer(0, 65535)
_FLAG     = Enumerated(False, True)  # 1 enables here, and 0 does on MB2, SGmb and Sm.
_BIT_RATE = Integer(0, MAX_BITRATE)
_PLMN     = Meaning(Octets(3), values.encode_plmn, values.decode_plmn)
_ADDRESS  = Meaning(
    Octets(4, 16, extensible=True), lambda it: ipaddress.ip_address(it).packed, lambda it: str(ipaddress.ip_address(it))
)
_TUNNEL   = _record(Tunnel, _ADDRESS, _ADDRESS, _number(4))

MME_ID          = Ie("MME MBMS M3AP ID",                    0, _ID)
MCE_ID          = Ie("MCE MBMS M3AP ID",                    1, _ID)
TMGI            = Ie("TMGI",                                2, Meaning(
    Sequence(Octets(3), Octets(3), _NO_EXTENSIONS), _write_tmgi, lambda it: (it[1] + it[0]).hex().upper(),
))
SESSION_ID      = Ie("MBMS Session Identity",               3, _number(1))
ARP             = Ie("Allocation and Retention Priority",  17, _record(
    Arp, Integer(0, 15), _FLAG, _FLAG, extensible=False,
))
QOS             = Ie("MBMS E-RAB QoS parameters",           4, Meaning(Sequence(
    Integer(0, 255),
    Maybe(_record(lambda *rates: rates, _BIT_RATE, _BIT_RATE)),
    Maybe(Container((ARP, True, Criticality.IGNORE), fewest=1)),
    extensible=True,
), _write_qos, _read_qos))
DURATION        = Ie("MBMS Session Duration",               5, Meaning(
    Octets(3), values.DURATION.encode, values.DURATION.decode,
))
SERVICE_AREA    = Ie("MBMS Service Area",                   6, Meaning(
    Octets(), values.SERVICE_AREAS.encode, values.SERVICE_AREAS.decode,
))
TNL             = Ie("TNL Information",                     7, _TUNNEL)
DIAGNOSTICS     = Ie("Criticality Diagnostics",             8, _record(
    Diagnostics, Maybe(Integer(0, 255)), Maybe(Enumerated(*OUTCOMES)), Maybe(CRITICALITY),
    Maybe(SequenceOf(_record(Finding, CRITICALITY, _ID, Enumerated(Flaw.NOT_UNDERSTOOD, Flaw.MISSING, ...)), 1, 256)),
))
CAUSE           = Ie("Cause",                               9, Meaning(Choice(**CAUSES), tuple, Cause._make))
TIME_TO_WAIT    = Ie("Time To Wait",                       12, Enumerated(1, 2, 5, 10, 20, 60, ...))
CONNECTION      = Ie("Logical M3-connection Item",         14, _record(Connection, Maybe(_ID), Maybe(_ID)))
RESET_TYPE      = Ie("Reset Type",                         13, Meaning(
    Choice(whole=Enumerated(ALL, ...), part=_connections(Criticality.REJECT)),
    lambda it: ("part" if it else "whole", it), lambda it: it[1],
))
CONNECTIONS     = Ie("Logical M3-connection list",         15, _connections(Criticality.IGNORE))
MINIMUM_TIME    = Ie("Minimum Time to MBMS Data Transfer", 16, Meaning(
    _number(1), lambda seconds: seconds - 1, lambda octet: octet + 1,
))
GLOBAL_MCE_ID   = Ie("Global MCE ID",                      18, _record(
    GlobalMceId, _PLMN, _number(2), Maybe(_number(1)),
))
MCE_NAME        = Ie("MCE Name",                           19, Meaning(
    Octets(1, 150, extensible=True), str.encode, _read_name,
))
SERVED_AREAS    = Ie("MBMS Service Area List",             20, SequenceOf(_number(2), 1, 65536))
TRANSFER_TIME   = Ie("Time of MBMS Data Transfer",         21, Bits(64))
STOP_TIME       = Ie("Time of MBMS Data Stop",             22, Bits(64))
REESTABLISHMENT = Ie("Re-establishment",                   23, Enumerated(True, ...))
ALTERNATIVE_TNL = Ie("Alternative TNL Information",        24, _TUNNEL)
CELL_LIST       = Ie("MBMS Cell List",                     25, SequenceOf(
    _record(Cell, _PLMN, Bits(28)), 1, values.MAX_CELLS,
))
# fmt: on
