"""Computes the digest of a bearer's parameters, which the journal stores with each UPDATE and STOP.

After an upgrade or a rollback, another release compares the stored digest with its own to see whether it may repeat
the request. So the text that is hashed is a stored format, and must never change. It looks like a `repr`, because
that is what release c1872a7 hashed. The names in it are literals, and must not follow a rename in the code.

A member that is added to the end of one of these tuples needs nothing here. While it has its default, the digest stays
the same. Otherwise the text gains its position and its value.
"""

import hashlib
from enum import Enum
from typing import Any

from mbms_operator.mb2.values import Area, LocalUserPlane, Qos, Rohc, RohcFlow, UserPlaneSecurity

_DIGEST_OCTETS = 4
_SECURITY_TEXTS = {
    UserPlaneSecurity.NONE: "<Security.NONE: 'None'>",
    UserPlaneSecurity.REQUESTED: "<Security.REQUESTED: 'Requested'>",
    UserPlaneSecurity.REQUIRED: "<Security.REQUIRED: 'Required'>",
}


def params_digest(params: tuple[Any, ...]) -> str:
    """Return eight hex digits that stand for a `BearerParams`."""
    qos, area, start_time, security, local, fec, rohc = params[:7]
    text = (
        f"Params(qos={_qos_text(qos)}, area={_area_text(area)}, start_time={start_time}, "
        f"security={_SECURITY_TEXTS[security]}, local={local and _local_text(local)}, fec={fec!r}, "
        f"rohc={rohc and _rohc_text(rohc)}{_members_after(7, params)})"
    )
    return hashlib.blake2s(text.encode(), digest_size=_DIGEST_OCTETS).hexdigest()


def _qos_text(qos: Qos) -> str:
    arp = qos.arp
    return (
        f"Qos(qci={qos.qci}, guaranteed_bitrate={qos.guaranteed_bitrate}, max_bitrate={qos.max_bitrate}, "
        f"arp=Arp(priority={arp.priority}, may_preempt={arp.may_preempt}, preemptible={arp.preemptible}"
        f"{_members_after(3, arp)}){_members_after(4, qos)})"
    )


def _area_text(area: Area) -> str:
    cells = [f"Cell(plmn={cell.plmn!r}, eci={cell.eci}{_members_after(2, cell)})" for cell in area.cells]
    return f"Area(service_areas={area.service_areas}, cells={_tuple_text(cells)}{_members_after(2, area)})"


def _local_text(local: LocalUserPlane) -> str:
    return (
        f"LocalUserPlane(address={local.address!r}, port={local.port}, "
        f"multicast_addresses={local.multicast_addresses}, source_addresses={local.source_addresses}, "
        f"tunnel_id={local.tunnel_id}{_members_after(5, local)})"
    )


def _rohc_text(rohc: Rohc) -> str:
    flows = [_rohc_flow_text(flow) for flow in rohc.flows]
    return f"Rohc(flows={_tuple_text(flows)}, max_cid={rohc.max_cid}{_members_after(2, rohc)})"


def _rohc_flow_text(flow: RohcFlow) -> str:
    return (
        f"RohcFlow(descriptions={flow.descriptions}, profile={flow.profile}, "
        f"full_header_period={flow.full_header_period}{_members_after(3, flow)})"
    )


def _tuple_text(items: list[str]) -> str:
    return f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"


def _members_after(released_count: int, record: Any) -> str:
    """Return the text for those members of a NamedTuple that release c1872a7 lacked, and that are set."""
    if len(record) == released_count:
        return ""
    text = ""
    for position in range(released_count, len(record)):
        default = record._field_defaults.get(record._fields[position])
        if record[position] != default:
            text += f", {position}={_without_names(record[position])!r}"
    return text


def _without_names(value: object) -> object:
    """Reduce enums and NamedTuples to built-in values, whose `repr` shows no name of ours."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, tuple):
        return tuple(map(_without_names, value))
    return value
