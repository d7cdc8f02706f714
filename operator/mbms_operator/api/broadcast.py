"""The part of a bearer's spec that goes to the BM-SC. Status repeats it, as the values now on air."""

import math
import sys
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.model import ApiModel, CelRule, Json, UniqueListType, cel_text, form
from mbms_operator.api.scalars import (
    BITRATE_FORM,
    MAX_UNSIGNED32,
    ArpPriority,
    Bitrate,
    IpAddress,
    Port,
    Qci,
    ServiceAreaCodes,
    Time,
    bits_per_second,
    duration_between,
    exact_bitrate,
    seconds,
    unix_time,
)
from mbms_operator.mb2.params import BearerParams, UserPlaneSecurity
from mbms_operator.mb2.values import MAX_CELLS, MAX_ECI, Area, Arp, Cell, LocalUserPlane, Qos, Rohc, RohcFlow
from mbms_operator.support.clock import rfc3339

_ROHC_PROFILES = {"RTP": 1, "UDP": 2}
_FILTER_RULE = form(
    "permit out [ -~]+", "must be an IP filter rule, such as permit out 17 from any to 233.252.0.1 5004"
)

OnePerFamily = Annotated[
    list[IpAddress],
    Field(min_length=1, max_length=2),
    CelRule(
        "size(self) < 2 || self[0].contains(':') != self[1].contains(':')",
        "takes at most one IPv4 and one IPv6 address",
        lambda addresses: len({":" in address for address in addresses}) == len(addresses),
    ),
]


class CellSpec(ApiModel):
    plmn: Annotated[str, Field(max_length=7), form("[0-9]{3}-[0-9]{2,3}", "must be MCC-MNC, such as 001-01")]
    """MCC-MNC, such as "001-01"."""
    eci: Annotated[int, Field(ge=0, le=MAX_ECI)]
    """The 28-bit E-UTRAN cell identity."""


class AreaSpec(ApiModel):
    service_areas: ServiceAreaCodes | None = None
    """MBMS service area codes from the carrier. Beside cells, they must contain all of those cells."""
    cells: (
        Annotated[list[CellSpec], Field(min_length=1, max_length=MAX_CELLS), UniqueListType("plmn", "eci")] | None
    ) = None
    """Single cells. A BM-SC without the CellList feature gets the service areas alone."""

    rules: ClassVar = (
        CelRule(
            "has(self.serviceAreas) || has(self.cells)",
            "needs serviceAreas, cells or both",
            lambda it: it.service_areas or it.cells,
        ),
    )


class ArpSpec(ApiModel):
    priority: ArpPriority
    """1 is the highest. It also orders activation and restoration. 15 neither pre-empts nor is pre-empted."""
    may_preempt: bool = False
    """Whether this bearer may take radio capacity from one of lower priority."""
    preemptible: bool = True
    """Whether one of higher priority may take this bearer's capacity. It is then silent, and stays Ready."""


class QosSpec(ApiModel):
    qci: Qci
    """The QoS class, such as 65 for mission-critical push-to-talk."""
    guaranteed_bitrate: Bitrate
    """Bit/s as a quantity, counting IP headers."""
    max_bitrate: Bitrate | None = None
    """Default: guaranteedBitrate."""
    arp: ArpSpec
    """Allocation and retention priority. Changes in place."""

    rules: ClassVar = (
        CelRule(
            f"!has(self.maxBitrate) || !{cel_text('maxBitrate')}.matches('{BITRATE_FORM}') "
            f"|| !{cel_text('guaranteedBitrate')}.matches('{BITRATE_FORM}') "
            f"|| !quantity({cel_text('maxBitrate')}).isLessThan(quantity({cel_text('guaranteedBitrate')}))",
            "maxBitrate must not be below guaranteedBitrate",
            lambda it: it.max_bitrate is None or exact_bitrate(it.max_bitrate) >= exact_bitrate(it.guaranteed_bitrate),
            field="maxBitrate",
        ),
    )


class FecSpec(ApiModel):
    sdp: Annotated[str, Field(min_length=1, max_length=4096)]
    """SDP with the media streams and their FEC framework configuration. It is sent as written."""


class RohcFlowSpec(ApiModel):
    descriptions: Annotated[
        list[Annotated[str, Field(max_length=200), _FILTER_RULE]],
        Field(min_length=1, max_length=4),
    ]
    """IP filter rules, such as "permit out 17 from any to 233.252.0.1 5004"."""
    profile: Literal["RTP", "UDP"] = "RTP"
    """RTP compresses RTP/UDP/IP, and UDP compresses UDP/IP."""
    full_header_period: Annotated[str, Field(max_length=32), duration_between("1ms", "1h")] | None = None
    """How often a packet with full headers is sent."""


class RohcSpec(ApiModel):
    flows: Annotated[list[RohcFlowSpec], Field(min_length=1, max_length=16)]
    """The IP flows to compress."""
    max_cid: Annotated[int, Field(ge=0, le=16383)] | None = None
    """The highest context identifier. Above 15, large ones are used. Default: 15."""


class LocalUserPlaneSpec(ApiModel):
    address: IpAddress
    """Where the local MBMS entity takes MB2-U."""
    port: Port
    """Its UDP port."""
    multicast_addresses: OnePerFamily
    """The M1 multicast group that eNodeBs join."""
    source_addresses: OnePerFamily
    """The M1 source for that group."""
    tunnel_id: Annotated[int, Field(ge=0, le=MAX_UNSIGNED32)]
    """The common tunnel endpoint identifier on M1."""


class BroadcastUserPlane(ApiModel):
    security: Literal["None", "Requested", "Required"] = "None"
    """MB2-U security, which the BM-SC decides. With Required, a bearer that it leaves unprotected is stopped."""
    fec: FecSpec | None = None
    """Have the BM-SC add forward error correction. Changes in place."""
    rohc: RohcSpec | None = None
    """Have the BM-SC compress headers. Changes in place."""
    local: LocalUserPlaneSpec | None = None
    """Offer a localised user plane for V2X."""


class BroadcastSpec(ApiModel):
    # Atomic, or managedFields would list every cell, which costs the API server a second on each write.
    area: Annotated[AreaSpec, Field(json_schema_extra={"x-kubernetes-map-type": "atomic"})]
    """Where to broadcast. Changes in place."""
    qos: QosSpec
    """Quality of service. A change other than to arp stops the bearer and starts it again."""
    start_time: Time | None = None
    """When to go on air. The BM-SC keeps this timer, so it holds while the operator is down."""
    user_plane: BroadcastUserPlane | None = None
    """Options for the media."""

    def params(self) -> BearerParams:
        qos, options = self.qos, self.user_plane or _NO_OPTIONS
        guaranteed = bits_per_second(qos.guaranteed_bitrate)
        arp = Arp(qos.arp.priority, qos.arp.may_preempt, qos.arp.preemptible)
        cells = tuple(Cell(sys.intern(cell.plmn), cell.eci) for cell in self.area.cells or ())
        return BearerParams(
            Qos(qos.qci, guaranteed, bits_per_second(qos.max_bitrate) if qos.max_bitrate else guaranteed, arp),
            Area(tuple(self.area.service_areas or ()), cells),
            start_time=math.floor(unix_time(self.start_time)) if self.start_time else None,
            security=UserPlaneSecurity(options.security),
            local=_local(options.local) if options.local else None,
            fec=options.fec.sdp.encode() if options.fec else None,
            rohc=_rohc(options.rohc) if options.rohc else None,
        )


_NO_OPTIONS = BroadcastUserPlane()


def _local(spec: LocalUserPlaneSpec) -> LocalUserPlane:
    m1 = tuple(spec.multicast_addresses), tuple(spec.source_addresses)
    return LocalUserPlane(spec.address, spec.port, *m1, spec.tunnel_id)


def _rohc(spec: RohcSpec) -> Rohc:
    def flow(it: RohcFlowSpec) -> RohcFlow:
        period = round(seconds(it.full_header_period), 3) if it.full_header_period else None
        return RohcFlow(tuple(it.descriptions), _ROHC_PROFILES[it.profile], period)

    return Rohc(tuple(map(flow, spec.flows)), spec.max_cid)


def without_empty(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value is not None and value != [] and value != {}}


def air_json(params: BearerParams) -> Json:
    """The inverse of `BroadcastSpec.params`. Defaults are left out, to keep status small."""
    qos, arp = params.qos, params.qos.arp
    arp_json = {"mayPreempt": arp.may_preempt or None, "preemptible": None if arp.preemptible else False}
    return without_empty(
        {
            "area": without_empty(
                {
                    "serviceAreas": list(params.area.service_areas),
                    "cells": [cell._asdict() for cell in params.area.cells],
                }
            ),
            "qos": without_empty(
                {
                    "qci": qos.qci,
                    "guaranteedBitrate": qos.guaranteed_bitrate,
                    "maxBitrate": None if qos.max_bitrate == qos.guaranteed_bitrate else qos.max_bitrate,
                    "arp": {"priority": arp.priority} | without_empty(arp_json),
                }
            ),
            "startTime": None if params.start_time is None else rfc3339(params.start_time),
            "userPlane": without_empty(
                {
                    "security": None if params.security is UserPlaneSecurity.NONE else params.security.value,
                    "fec": params.fec and {"sdp": params.fec.decode()},
                    "rohc": params.rohc and _rohc_json(params.rohc),
                    "local": params.local and _local_json(params.local),
                }
            ),
        }
    )


def _rohc_json(rohc: Rohc) -> Json:
    names = {number: name for name, number in _ROHC_PROFILES.items()}
    flows = [
        {"descriptions": list(flow.descriptions), "profile": names[flow.profile]}
        | ({"fullHeaderPeriod": f"{flow.full_header_period:.3f}s"} if flow.full_header_period else {})
        for flow in rohc.flows
    ]
    return without_empty({"flows": flows, "maxCid": rohc.max_cid})


def _local_json(local: LocalUserPlane) -> Json:
    return {
        "address": local.address,
        "port": local.port,
        "multicastAddresses": list(local.multicast_addresses),
        "sourceAddresses": list(local.source_addresses),
        "tunnelId": local.tunnel_id,
    }
