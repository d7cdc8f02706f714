"""Converts each field of a bearer to and from its AVPs in an MBMS-Bearer-Request.

The table in `bearer_fields` gives every field one `AvpMapping`. A value that travels unchanged in one AVP needs only
`single_avp`. This module also holds the mappings that take more work, with both directions side by side.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mbms_operator.diameter.avp import Avp, Fields
from mbms_operator.diameter.formats import OCTETS, UTF8
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.values import Area, Arp, LocalUserPlane, Qos, Rohc, RohcFlow

# These are the values of Pre-emption-Capability and Pre-emption-Vulnerability (TS 29.212 5.3.46, 5.3.47).
_ENABLED = 0
_DISABLED = 1
_LOWEST_ARP_PRIORITY = 15
_DEFAULT_MAX_CID = 15
"""Handsets must be told the same MAX_CID as the compressor has, so the choice is never left to the BM-SC."""

# Each pair has the AVP for an IPv4 address, and then the AVP for an IPv6 address.
_MULTICAST_AVPS = (avps.ENB_MULTICAST_IPV4, avps.ENB_MULTICAST_IPV6)
_SOURCE_AVPS = (avps.GW_SOURCE_IPV4, avps.GW_SOURCE_IPV6)


class AvpMapping(NamedTuple):
    """Says how one value of a `BearerRequest` travels in an MBMS-Bearer-Request."""

    members: tuple[Avp, ...]
    """These members of MBMS-Bearer-Request carry the value."""
    write: Callable[[Fields, Any], None]
    """This function adds a value, which is never None, to the AVPs of a request."""
    read: Callable[[Fields], Any]
    """This function returns the value from the AVPs of a request, or the attribute's default if it is absent."""
    variable_size: Callable[[Any], int] | None = None
    """This function bounds the octets that grow with the value. A value of fixed size needs none."""


def single_avp(avp: Avp) -> AvpMapping:
    """Return the mapping for a value that travels unchanged in one AVP."""

    def write(fields: Fields, value: object) -> None:
        fields[avp] = value

    def read(fields: Fields) -> object:
        return fields.get(avp)

    if avp.content is OCTETS:
        return AvpMapping((avp,), write, read, len)
    if avp.content is UTF8:
        return AvpMapping((avp,), write, read, lambda text: len(text.encode()))
    return AvpMapping((avp,), write, read)


def _write_qos(fields: Fields, qos: Qos) -> None:
    arp = qos.arp
    fields[avps.QOS_INFORMATION] = {
        avps.QCI: qos.qci,
        avps.MAX_BITRATE: qos.max_bitrate,
        avps.GUARANTEED_BITRATE: qos.guaranteed_bitrate,
        avps.ARP: {
            avps.PRIORITY_LEVEL: arp.priority,
            avps.PREEMPT_CAPABILITY: _ENABLED if arp.may_preempt else _DISABLED,
            avps.PREEMPT_VULNERABILITY: _ENABLED if arp.preemptible else _DISABLED,
        },
    }


def _read_qos(fields: Fields) -> Qos | None:
    qos_group = fields.get(avps.QOS_INFORMATION)
    if qos_group is None:
        return None
    arp_group = qos_group.get(avps.ARP, {})
    priority = arp_group.get(avps.PRIORITY_LEVEL, _LOWEST_ARP_PRIORITY)
    may_preempt = arp_group.get(avps.PREEMPT_CAPABILITY, _DISABLED) == _ENABLED
    preemptible = arp_group.get(avps.PREEMPT_VULNERABILITY, _ENABLED) == _ENABLED
    guaranteed = qos_group.get(avps.GUARANTEED_BITRATE, 0)
    maximum = qos_group.get(avps.MAX_BITRATE, guaranteed)
    return Qos(qos_group.get(avps.QCI, 0), guaranteed, maximum, Arp(priority, may_preempt, preemptible))


QOS = AvpMapping((avps.QOS_INFORMATION,), _write_qos, _read_qos)


def _write_area(fields: Fields, area: Area) -> None:
    fields[avps.SERVICE_AREA] = area.service_areas or None
    fields[avps.CELL_LIST] = area.cells or None


def _read_area(fields: Fields) -> Area | None:
    service_areas = fields.get(avps.SERVICE_AREA, ())
    cells = fields.get(avps.CELL_LIST, ())
    return Area(service_areas, cells) if service_areas or cells else None


def _area_size(area: Area) -> int:
    """Count two octets for each service area code, and seven for each cell."""
    return 2 * len(area.service_areas) + 7 * len(area.cells)


AREA = AvpMapping((avps.SERVICE_AREA, avps.CELL_LIST), _write_area, _read_area, _area_size)


def _write_security(fields: Fields, is_requested: bool) -> None:
    fields[avps.MB2U_SECURITY] = 1 if is_requested else None


def _read_security(fields: Fields) -> bool:
    return fields.get(avps.MB2U_SECURITY) == 1


SECURITY = AvpMapping((avps.MB2U_SECURITY,), _write_security, _read_security)


def _write_local(fields: Fields, local: LocalUserPlane) -> None:
    fields[avps.LOCAL_M1] = {
        **_by_ip_family(_MULTICAST_AVPS, local.multicast_addresses),
        **_by_ip_family(_SOURCE_AVPS, local.source_addresses),
        avps.COMMON_TUNNEL_ID: local.tunnel_id,
    }
    fields[avps.LOCAL_MB2U] = {
        avps.BMSC_ADDRESS: [local.address] if local.address else None,
        avps.BMSC_PORT: local.port,
    }


def _by_ip_family(pair: tuple[Avp, Avp], addresses: Iterable[str]) -> Fields:
    ipv4_avp, ipv6_avp = pair
    return {ipv6_avp if ":" in address else ipv4_avp: address for address in addresses}


def _read_local(fields: Fields) -> LocalUserPlane | None:
    m1 = fields.get(avps.LOCAL_M1)
    mb2u = fields.get(avps.LOCAL_MB2U)
    if m1 is None or mb2u is None:
        return None
    return LocalUserPlane(
        address=mb2u.get(avps.BMSC_ADDRESS, [None])[0],
        port=mb2u.get(avps.BMSC_PORT),
        multicast_addresses=tuple(m1[avp] for avp in _MULTICAST_AVPS if avp in m1),
        source_addresses=tuple(m1[avp] for avp in _SOURCE_AVPS if avp in m1),
        tunnel_id=m1.get(avps.COMMON_TUNNEL_ID),
    )


LOCAL_USER_PLANE = AvpMapping((avps.LOCAL_M1, avps.LOCAL_MB2U), _write_local, _read_local)


def _write_rohc(fields: Fields, rohc: Rohc) -> None:
    fields[avps.ROHC_REQUEST] = [
        {
            avps.FLOW_DESCRIPTION: flow.descriptions,
            avps.ROHC_PROFILE: flow.profile,
            avps.ROHC_PERIODICITY: flow.full_header_period,
        }
        for flow in rohc.flows
    ]
    fields[avps.ROHC_MAX_CID] = _DEFAULT_MAX_CID if rohc.max_cid is None else rohc.max_cid


def _read_rohc(fields: Fields) -> Rohc | None:
    groups = fields.get(avps.ROHC_REQUEST)
    if not groups:
        return None
    flows = tuple(
        RohcFlow(tuple(group[avps.FLOW_DESCRIPTION]), group[avps.ROHC_PROFILE], group.get(avps.ROHC_PERIODICITY))
        for group in groups
    )
    return Rohc(flows, fields.get(avps.ROHC_MAX_CID))


def _rohc_size(rohc: Rohc) -> int:
    """Count 48 octets for the fixed AVPs of each flow, and 16 for the header and padding of each description."""
    size = 0
    for flow in rohc.flows:
        size += 48
        for description in flow.descriptions:
            size += 16 + len(description)
    return size


ROHC = AvpMapping((avps.ROHC_REQUEST, avps.ROHC_MAX_CID), _write_rohc, _read_rohc, _rohc_size)
