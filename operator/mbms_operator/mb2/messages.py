"""What GAR, GAA and GNR say, as typed values, and their mapping to AVPs in both directions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.avp import Avp, Fields
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.results import BearerResult
from mbms_operator.mb2.values import (
    ALL_FEATURES,
    Area,
    Arp,
    Feature,
    FlowResult,
    LocalUserPlane,
    Qos,
    Rohc,
    RohcFlow,
    Tmgi,
)

_ENABLED, _DISABLED = 0, 1  # TS 29.212 5.3.46, 5.3.47
_SMALL_CIDS = 15
"""Handsets must be told the same MAX_CID as the compressor has, so it is not left to the BM-SC."""
_NO_ERROR = int(BearerResult.SUCCESS | BearerResult.ACTIVATION_ONGOING)


class BearerRequest(NamedTuple):
    indication: int
    tmgi: Tmgi | None = None
    flow_id: int | None = None
    qos: Qos | None = None
    area: Area | None = None
    start_time: int | None = None
    security: bool = False
    local: LocalUserPlane | None = None
    fec: bytes | None = None
    rohc: Rohc | None = None

    def to_fields(self) -> Fields:
        fields: Fields = {
            avps.INDICATION: self.indication,
            avps.TMGI: self.tmgi,
            avps.FLOW_ID: self.flow_id,
            avps.QOS_INFORMATION: self.qos and _qos_fields(self.qos),
            avps.START_TIME: self.start_time,
            avps.MB2U_SECURITY: 1 if self.security else None,
            avps.FEC_REQUEST: self.fec,
        }
        if self.area:
            fields[avps.SERVICE_AREA] = self.area.service_areas or None
            fields[avps.CELL_LIST] = self.area.cells or None
        if self.local:
            fields |= _local_fields(self.local)
        if self.rohc:
            members = (avps.FLOW_DESCRIPTION, avps.ROHC_PROFILE, avps.ROHC_PERIODICITY)
            fields[avps.ROHC_REQUEST] = [dict(zip(members, flow, strict=True)) for flow in self.rohc.flows]
            fields[avps.ROHC_MAX_CID] = _SMALL_CIDS if self.rohc.max_cid is None else self.rohc.max_cid
        return fields

    @classmethod
    def from_fields(cls, fields: Fields) -> "BearerRequest":
        service_areas, cells = fields.get(avps.SERVICE_AREA, ()), fields.get(avps.CELL_LIST, ())
        return cls(
            indication=fields[avps.INDICATION],
            tmgi=fields.get(avps.TMGI),
            flow_id=fields.get(avps.FLOW_ID),
            qos=_read_qos(fields.get(avps.QOS_INFORMATION)),
            area=Area(service_areas, cells) if service_areas or cells else None,
            start_time=fields.get(avps.START_TIME),
            security=fields.get(avps.MB2U_SECURITY) == 1,
            local=_read_local(fields),
            fec=fields.get(avps.FEC_REQUEST),
            rohc=_read_rohc(fields) if fields.get(avps.ROHC_REQUEST) else None,
        )

    def largest_size(self) -> int:
        """An upper bound on its octets, cheap enough to ask while filling a GAR."""
        size = 512 + len(self.fec or b"")
        if self.area:
            size += 2 * len(self.area.service_areas) + 7 * len(self.area.cells)
        for flow in self.rohc.flows if self.rohc else ():
            size += 48 + sum(16 + len(description) for description in flow.descriptions)
        return size


class BearerResponse(NamedTuple):
    result: int | None = None
    tmgi: Tmgi | None = None
    flow_id: int | None = None
    lifetime: int | None = None
    addresses: tuple[str, ...] = ()
    port: int | None = None
    security: bool = False
    radio_frequencies: tuple[int, ...] = ()
    flow_results: tuple[FlowResult, ...] = ()

    @property
    def succeeded(self) -> bool:
        """Success may come with no result at all (6.4.7), or as bit 0 beside other bits."""
        result = self.result or 0
        return bool(result & 1) or not result & ~_NO_ERROR

    def has(self, bits: BearerResult) -> bool:
        return bool((self.result or 0) & bits.value)

    def to_fields(self) -> Fields:
        return {
            avps.BEARER_RESULT: self.result,
            avps.TMGI: self.tmgi,
            avps.FLOW_ID: self.flow_id,
            avps.SESSION_DURATION: self.lifetime,
            avps.BMSC_ADDRESS: self.addresses,
            avps.BMSC_PORT: self.port,
            avps.MB2U_SECURITY: 1 if self.security else None,
            avps.RADIO_FREQUENCY: self.radio_frequencies,
            avps.USERPLANE_RESULT: _flow_result_fields(self.flow_results),
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "BearerResponse":
        return cls(
            result=fields.get(avps.BEARER_RESULT),
            tmgi=fields.get(avps.TMGI),
            flow_id=fields.get(avps.FLOW_ID),
            lifetime=fields.get(avps.SESSION_DURATION),
            addresses=tuple(fields.get(avps.BMSC_ADDRESS, ())),
            port=fields.get(avps.BMSC_PORT),
            security=fields.get(avps.MB2U_SECURITY) == 1,
            radio_frequencies=tuple(fields.get(avps.RADIO_FREQUENCY, ())),
            flow_results=_read_flow_results(fields),
        )


@dataclass(frozen=True, slots=True)
class GcsActionRequest:
    """The content of a GAR. With nothing in it, it is a heartbeat (5.6.3)."""

    allocate: int = 0
    renew: tuple[Tmgi, ...] = ()
    release: tuple[Tmgi, ...] = ()
    release_all: bool = False
    """On the wire this is an empty release (5.2.2), which an empty `release` therefore never sends."""
    bearers: tuple[BearerRequest, ...] = ()

    @property
    def procedure(self) -> str:
        if self.bearers:
            return "bearer"
        if self.release or self.release_all:
            return "release"
        return "allocate" if self.allocate else "renew" if self.renew else "heartbeat"

    def to_fields(self) -> Fields:
        fields: Fields = {avps.BEARER_REQUEST: [request.to_fields() for request in self.bearers]}
        if self.allocate or self.renew:
            fields[avps.ALLOCATION_REQUEST] = {avps.TMGI_NUMBER: self.allocate, avps.TMGI: self.renew}
        if self.release or self.release_all:
            fields[avps.DEALLOCATION_REQUEST] = {avps.TMGI: self.release}
        return fields

    @classmethod
    def from_fields(cls, fields: Fields) -> "GcsActionRequest":
        allocation = fields.get(avps.ALLOCATION_REQUEST, {})
        deallocation = fields.get(avps.DEALLOCATION_REQUEST)
        return cls(
            allocate=allocation.get(avps.TMGI_NUMBER, 0),
            renew=tuple(allocation.get(avps.TMGI, ())),
            release=tuple((deallocation or {}).get(avps.TMGI, ())),
            release_all=deallocation == {},
            bearers=tuple(map(BearerRequest.from_fields, fields.get(avps.BEARER_REQUEST, ()))),
        )


@dataclass(frozen=True, slots=True)
class TmgiAllocationResponse:
    tmgis: tuple[Tmgi, ...] = ()
    lifetime: int | None = None
    result: int | None = None


@dataclass(frozen=True, slots=True)
class GcsActionAnswer:
    """The content of a GAA."""

    allocation: TmgiAllocationResponse | None = None
    released: tuple[tuple[Tmgi, int | None], ...] = ()
    bearers: tuple[BearerResponse, ...] = ()

    def to_fields(self) -> Fields:
        return {
            avps.ALLOCATION_RESPONSE: self.allocation
            and {
                avps.TMGI: self.allocation.tmgis,
                avps.SESSION_DURATION: self.allocation.lifetime,
                avps.ALLOCATION_RESULT: self.allocation.result,
            },
            avps.DEALLOCATION_RESPONSE: [
                {avps.TMGI: tmgi, avps.DEALLOCATION_RESULT: result} for tmgi, result in self.released
            ],
            avps.BEARER_RESPONSE: [response.to_fields() for response in self.bearers],
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "GcsActionAnswer":
        allocation = None
        if (group := fields.get(avps.ALLOCATION_RESPONSE)) is not None:
            tmgis = tuple(dict.fromkeys(group.get(avps.TMGI, ())))
            allocation = TmgiAllocationResponse(
                tmgis, group.get(avps.SESSION_DURATION), group.get(avps.ALLOCATION_RESULT)
            )
        released = tuple(
            (group[avps.TMGI], group.get(avps.DEALLOCATION_RESULT))
            for group in fields.get(avps.DEALLOCATION_RESPONSE, ())
        )
        return cls(allocation, released, tuple(map(BearerResponse.from_fields, fields.get(avps.BEARER_RESPONSE, ()))))


@dataclass(frozen=True, slots=True)
class BearerEventNotification:
    tmgi: Tmgi
    flow_id: int
    event: int
    diagnostic: int | None = None
    flow_results: tuple[FlowResult, ...] = ()


@dataclass(frozen=True, slots=True)
class GcsNotificationRequest:
    """The content of a GNR. With nothing in it, it is a heartbeat (5.6.4)."""

    expired: tuple[Tmgi, ...] = ()
    bearers: tuple[BearerEventNotification, ...] = ()

    def to_fields(self) -> Fields:
        return {
            avps.TMGI_EXPIRY: {avps.TMGI: self.expired} if self.expired else None,
            avps.EVENT_NOTIFICATION: [
                {
                    avps.TMGI: notice.tmgi,
                    avps.FLOW_ID: notice.flow_id,
                    avps.BEARER_EVENT: notice.event,
                    avps.EVENT_DIAGNOSTIC: notice.diagnostic,
                    avps.USERPLANE_RESULT: _flow_result_fields(notice.flow_results),
                }
                for notice in self.bearers
            ],
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "GcsNotificationRequest":
        notices = tuple(
            BearerEventNotification(
                group[avps.TMGI],
                group[avps.FLOW_ID],
                group[avps.BEARER_EVENT],
                group.get(avps.EVENT_DIAGNOSTIC),
                _read_flow_results(group),
            )
            for group in fields.get(avps.EVENT_NOTIFICATION, ())
        )
        return cls(tuple(fields.get(avps.TMGI_EXPIRY, {}).get(avps.TMGI, ())), notices)


def envelope(node: LocalNode, realm: str, host: str | None) -> Fields:
    """What every request starts with: each is a session of its own (6.2)."""
    return {
        base.SESSION_ID: node.new_session(),
        base.AUTH_APPLICATION_ID: avps.APPLICATION_ID,
        base.AUTH_SESSION_STATE: base.NO_STATE_MAINTAINED,
        base.DESTINATION_REALM: realm,
        base.DESTINATION_HOST: host,
    }


def feature_fields(features: Feature) -> Fields:
    group = {base.VENDOR_ID: avps.VENDOR_3GPP, avps.FEATURE_LIST_ID: 1, avps.FEATURE_LIST: features}
    return {avps.SUPPORTED_FEATURES: [group]}


def read_features(fields: Fields) -> Feature | None:
    for group in fields.get(avps.SUPPORTED_FEATURES, ()):
        # MB2-C has one list, so a group that does not say whose or which it is can only be that one.
        if (group.get(base.VENDOR_ID, avps.VENDOR_3GPP), group.get(avps.FEATURE_LIST_ID, 1)) == (avps.VENDOR_3GPP, 1):
            return Feature(group[avps.FEATURE_LIST] & ALL_FEATURES.value)
    return None


def _qos_fields(qos: Qos) -> Fields:
    return {
        avps.QCI: qos.qci,
        avps.MAX_BITRATE: qos.max_bitrate,
        avps.GUARANTEED_BITRATE: qos.guaranteed_bitrate,
        avps.ARP: {
            avps.PRIORITY_LEVEL: qos.arp.priority,
            avps.PREEMPT_CAPABILITY: _ENABLED if qos.arp.may_preempt else _DISABLED,
            avps.PREEMPT_VULNERABILITY: _ENABLED if qos.arp.preemptible else _DISABLED,
        },
    }


def _read_rohc(fields: Fields) -> Rohc:
    flows = tuple(
        RohcFlow(tuple(flow[avps.FLOW_DESCRIPTION]), flow[avps.ROHC_PROFILE], flow.get(avps.ROHC_PERIODICITY))
        for flow in fields[avps.ROHC_REQUEST]
    )
    return Rohc(flows, fields.get(avps.ROHC_MAX_CID))


def _read_qos(fields: Fields | None) -> Qos | None:
    if fields is None:
        return None
    group = fields.get(avps.ARP, {})
    arp = Arp(
        group.get(avps.PRIORITY_LEVEL, 15),
        may_preempt=group.get(avps.PREEMPT_CAPABILITY, _DISABLED) == _ENABLED,
        preemptible=group.get(avps.PREEMPT_VULNERABILITY, _ENABLED) == _ENABLED,
    )
    guaranteed: int = fields.get(avps.GUARANTEED_BITRATE, 0)
    maximum: int = fields.get(avps.MAX_BITRATE, guaranteed)
    return Qos(fields.get(avps.QCI, 0), guaranteed, maximum, arp)


_MULTICAST = (avps.ENB_MULTICAST_IPV4, avps.ENB_MULTICAST_IPV6)
_SOURCE = (avps.GW_SOURCE_IPV4, avps.GW_SOURCE_IPV6)


def _local_fields(local: LocalUserPlane) -> Fields:
    def by_family(family: tuple[Avp, Avp], addresses: Iterable[str]) -> Fields:
        return {family[":" in address]: address for address in addresses}

    m1 = by_family(_MULTICAST, local.multicast_addresses) | by_family(_SOURCE, local.source_addresses)
    return {
        avps.LOCAL_M1: m1 | {avps.COMMON_TUNNEL_ID: local.tunnel_id},
        avps.LOCAL_MB2U: {
            avps.BMSC_ADDRESS: [local.address] if local.address else None,
            avps.BMSC_PORT: local.port,
        },
    }


def _read_local(fields: Fields) -> LocalUserPlane | None:
    m1, mb2u = fields.get(avps.LOCAL_M1), fields.get(avps.LOCAL_MB2U)
    if m1 is None or mb2u is None:
        return None
    return LocalUserPlane(
        address=mb2u.get(avps.BMSC_ADDRESS, [None])[0],
        port=mb2u.get(avps.BMSC_PORT),
        multicast_addresses=tuple(m1[avp] for avp in _MULTICAST if avp in m1),
        source_addresses=tuple(m1[avp] for avp in _SOURCE if avp in m1),
        tunnel_id=m1.get(avps.COMMON_TUNNEL_ID),
    )


def _flow_result_fields(results: Iterable[FlowResult]) -> list[Fields]:
    members = (avps.FLOW_DESCRIPTION, avps.ROHC_RESULT, avps.FEC_RESULT)
    return [dict(zip(members, result, strict=True)) for result in results]


def _read_flow_results(fields: Fields) -> tuple[FlowResult, ...]:
    if avps.USERPLANE_RESULT not in fields:
        return ()
    return tuple(
        FlowResult(
            tuple(group.get(avps.FLOW_DESCRIPTION, ())),
            group.get(avps.ROHC_RESULT),
            group.get(avps.FEC_RESULT),
        )
        for group in fields.get(avps.USERPLANE_RESULT, ())
    )
