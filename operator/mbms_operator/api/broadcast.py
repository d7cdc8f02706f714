"""Models the part of a bearer's spec that goes to the BM-SC, and converts it to and from `BearerParams`.

`status.applied` has the same form, and holds the values that are on air. A new leader reads them back from there, so
the two conversions must be exact inverses. Both work from the table in `mb2.bearer_fields`, where every field of
`BroadcastSpec` needs a row. A field that only the operator reads belongs in `bearer` instead.
"""

import math
import sys
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.field_binding import Conversion, bind_fields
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
_ROHC_PROFILE_NAMES = {number: name for name, number in _ROHC_PROFILES.items()}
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
    """Identifies one LTE cell."""

    plmn: Annotated[str, Field(max_length=7), form("[0-9]{3}-[0-9]{2,3}", "must be MCC-MNC, such as 001-01")]
    """The mobile network that the cell belongs to, as its country code and network code (MCC-MNC), such as "001-01"."""
    eci: Annotated[int, Field(ge=0, le=MAX_ECI)]
    """The cell's number within that network: its 28-bit E-UTRAN cell identity."""


class AreaSpec(ApiModel):
    """Says where a bearer is broadcast."""

    service_areas: ServiceAreaCodes | None = None
    """The codes of MBMS service areas, which are groups of cells that the carrier defines. If cells are listed too,
    these areas must contain all of those cells.
    """
    cells: (
        Annotated[list[CellSpec], Field(min_length=1, max_length=MAX_CELLS), UniqueListType("plmn", "eci")] | None
    ) = None
    """Single cells to broadcast in. A BM-SC that lacks the CellList feature is sent only the service areas."""

    rules: ClassVar = (
        CelRule(
            "has(self.serviceAreas) || has(self.cells)",
            "needs serviceAreas, cells or both",
            lambda area: area.service_areas or area.cells,
        ),
    )


class ArpSpec(ApiModel):
    """Holds the allocation and retention priority (ARP), which decides who gets scarce radio capacity."""

    priority: ArpPriority
    """The bearer's priority, where 1 is the highest. The operator also starts and restores bearers in this order. A
    bearer of priority 15 neither takes capacity from others nor loses it to them.
    """
    may_preempt: bool = False
    """Whether this bearer may take radio capacity from a bearer of lower priority."""
    preemptible: bool = True
    """Whether a bearer of higher priority may take this bearer's radio capacity. This bearer then falls silent but
    stays Ready, because the network does not report it.
    """


class QosSpec(ApiModel):
    """Holds a bearer's quality of service."""

    qci: Qci
    """The QoS class identifier, which tells the network what kind of traffic this is, such as 65 for mission-critical
    push-to-talk.
    """
    guaranteed_bitrate: Bitrate
    """The bitrate that the network reserves, in bit/s and including IP headers. Write a Kubernetes quantity, such as
    64k.
    """
    max_bitrate: Bitrate | None = None
    """The highest bitrate that the bearer may carry, in bit/s. Default: guaranteedBitrate."""
    arp: ArpSpec
    """The allocation and retention priority (ARP), which decides who gets radio capacity when it is short. A change
    does not interrupt the bearer.
    """

    rules: ClassVar = (
        CelRule(
            f"!has(self.maxBitrate) || !{cel_text('maxBitrate')}.matches('{BITRATE_FORM}') "
            f"|| !{cel_text('guaranteedBitrate')}.matches('{BITRATE_FORM}') "
            f"|| !quantity({cel_text('maxBitrate')}).isLessThan(quantity({cel_text('guaranteedBitrate')}))",
            "maxBitrate must not be below guaranteedBitrate",
            lambda qos: (
                qos.max_bitrate is None or exact_bitrate(qos.max_bitrate) >= exact_bitrate(qos.guaranteed_bitrate)
            ),
            field="maxBitrate",
        ),
    )


class FecSpec(ApiModel):
    """Configures the forward error correction (FEC) that the BM-SC adds."""

    sdp: Annotated[str, Field(min_length=1, max_length=4096)]
    """A session description (SDP) with the media streams and their FEC framework configuration. It is sent to the BM-SC
    as written.
    """


class RohcFlowSpec(ApiModel):
    """Selects packets for header compression, and says how to compress them."""

    descriptions: Annotated[
        list[Annotated[str, Field(max_length=200), _FILTER_RULE]],
        Field(min_length=1, max_length=4),
    ]
    """IP filter rules that select the packets, such as "permit out 17 from any to 233.252.0.1 5004"."""
    profile: Literal["RTP", "UDP"] = "RTP"
    """Which headers to compress. RTP compresses the RTP, UDP and IP headers, and UDP only the UDP and IP headers."""
    full_header_period: Annotated[str, Field(max_length=32), duration_between("1ms", "1h")] | None = None
    """How often a packet is sent with its full headers, as a duration such as 2s."""


class RohcSpec(ApiModel):
    """Configures the robust header compression (RoHC) that the BM-SC applies."""

    flows: Annotated[list[RohcFlowSpec], Field(min_length=1, max_length=16)]
    """The IP flows whose headers are compressed."""
    max_cid: Annotated[int, Field(ge=0, le=16383)] | None = None
    """The highest context identifier that the compressor may use (MAX_CID). Above 15, it uses large context
    identifiers. Default: 15.
    """


class LocalUserPlaneSpec(ApiModel):
    """Describes a local MBMS entity, which takes a bearer's media in place of the BM-SC."""

    address: IpAddress
    """The IP address at which the local MBMS entity receives the media (the MB2-U interface)."""
    port: Port
    """The UDP port at which the local MBMS entity receives the media."""
    multicast_addresses: OnePerFamily
    """The multicast group that base stations (eNodeBs) join to get the media over the M1 interface. Give at most one
    IPv4 and one IPv6 address.
    """
    source_addresses: OnePerFamily
    """The source address of that multicast group on M1. Give at most one IPv4 and one IPv6 address."""
    tunnel_id: Annotated[int, Field(ge=0, le=MAX_UNSIGNED32)]
    """The common tunnel endpoint identifier (C-TEID), which marks the bearer's packets on M1."""


class BroadcastUserPlane(ApiModel):
    """Holds the options for a bearer's media that the BM-SC is told."""

    security: Literal["None", "Requested", "Required"] = "None"
    """Whether to ask for protection of the media on its way to the BM-SC (MB2-U security). The BM-SC decides. If it
    declines, a bearer with Requested stays on air unprotected, and a bearer with Required is stopped.
    """
    fec: FecSpec | None = None
    """Asks the BM-SC to add forward error correction (FEC). Adding or changing this does not interrupt the bearer.
    Removing it stops the bearer and starts it again.
    """
    rohc: RohcSpec | None = None
    """Asks the BM-SC to compress packet headers (RoHC). Adding or changing this does not interrupt the bearer. Removing
    it stops the bearer and starts it again.
    """
    local: LocalUserPlaneSpec | None = None
    """Offers the BM-SC a local MBMS entity that takes the media in its place. This is the localised user plane for
    vehicle communication (V2X).
    """


class BroadcastSpec(ApiModel):
    """Holds the fields of a bearer's spec that the BM-SC is told. It is also the type of `status.applied`."""

    # The area is atomic. Otherwise managedFields would list every cell, and a write could take a second.
    area: Annotated[AreaSpec, Field(json_schema_extra={"x-kubernetes-map-type": "atomic"})]
    """Where to broadcast. A change does not interrupt the bearer."""
    qos: QosSpec
    """The quality of service that the network gives the bearer. A change to anything but arp stops the bearer and
    starts it again.
    """
    start_time: Time | None = None
    """When to start broadcasting. The BM-SC keeps this timer, so the bearer starts even while the operator is down."""
    user_plane: BroadcastUserPlane | None = None
    """Options for the media that the bearer carries."""

    def params(self) -> BearerParams:
        """Convert the spec to the values that the BM-SC is told."""
        values = {}
        for name, attributes, _, _, conversion in _BINDINGS:
            value: Any = self
            for attribute in attributes:
                value = getattr(value, attribute)
                if value is None:
                    break
            else:
                values[name] = conversion.from_spec(value) if conversion else value
        return BearerParams(**values)


def air_json(params: BearerParams) -> Json:
    """Return the JSON for `status.applied`, from which `BroadcastSpec.params` gives the same values again.

    Defaults are left out, to keep status small.
    """
    applied: Json = {}
    for name, _, keys, default, conversion in _BINDINGS:
        value = getattr(params, name)
        if value == default:
            continue
        parent = applied
        for key in keys[:-1]:
            parent = parent.setdefault(key, {})
        parent[keys[-1]] = conversion.to_json(value) if conversion else value
    return applied


def without_empty(fields: Json) -> Json:
    """Return the fields without those that are None, an empty list or an empty dict. Zero and False stay."""
    return {name: value for name, value in fields.items() if value is not None and value != [] and value != {}}


def _area_from_spec(spec: AreaSpec) -> Area:
    cells = tuple(Cell(sys.intern(cell.plmn), cell.eci) for cell in spec.cells or ())
    return Area(tuple(spec.service_areas or ()), cells)


def _area_json(area: Area) -> Json:
    return without_empty({"serviceAreas": list(area.service_areas), "cells": [cell._asdict() for cell in area.cells]})


def _qos_from_spec(spec: QosSpec) -> Qos:
    guaranteed = bits_per_second(spec.guaranteed_bitrate)
    maximum = bits_per_second(spec.max_bitrate) if spec.max_bitrate else guaranteed
    return Qos(spec.qci, guaranteed, maximum, Arp(spec.arp.priority, spec.arp.may_preempt, spec.arp.preemptible))


def _qos_json(qos: Qos) -> Json:
    arp: Json = {"priority": qos.arp.priority}
    if qos.arp.may_preempt:
        arp["mayPreempt"] = True
    if not qos.arp.preemptible:
        arp["preemptible"] = False
    maximum = None if qos.max_bitrate == qos.guaranteed_bitrate else qos.max_bitrate
    return without_empty(
        {"qci": qos.qci, "guaranteedBitrate": qos.guaranteed_bitrate, "maxBitrate": maximum, "arp": arp}
    )


def _local_from_spec(spec: LocalUserPlaneSpec) -> LocalUserPlane:
    return LocalUserPlane(
        spec.address, spec.port, tuple(spec.multicast_addresses), tuple(spec.source_addresses), spec.tunnel_id
    )


def _local_json(local: LocalUserPlane) -> Json:
    return {
        "address": local.address,
        "port": local.port,
        "multicastAddresses": list(local.multicast_addresses),
        "sourceAddresses": list(local.source_addresses),
        "tunnelId": local.tunnel_id,
    }


def _rohc_from_spec(spec: RohcSpec) -> Rohc:
    return Rohc(tuple(map(_rohc_flow_from_spec, spec.flows)), spec.max_cid)


def _rohc_json(rohc: Rohc) -> Json:
    return without_empty({"flows": [_rohc_flow_json(flow) for flow in rohc.flows], "maxCid": rohc.max_cid})


def _rohc_flow_from_spec(spec: RohcFlowSpec) -> RohcFlow:
    # Status gives the period to the millisecond, and must read back as the same value.
    period = round(seconds(spec.full_header_period), 3) if spec.full_header_period else None
    return RohcFlow(tuple(spec.descriptions), _ROHC_PROFILES[spec.profile], period)


def _rohc_flow_json(flow: RohcFlow) -> Json:
    fields: Json = {"descriptions": list(flow.descriptions), "profile": _ROHC_PROFILE_NAMES[flow.profile]}
    if flow.full_header_period:
        fields["fullHeaderPeriod"] = f"{flow.full_header_period:.3f}s"
    return fields


_CONVERSIONS = {
    "area": Conversion(_area_from_spec, _area_json),
    "qos": Conversion(_qos_from_spec, _qos_json),
    "start_time": Conversion(lambda text: math.floor(unix_time(text)), rfc3339),
    "security": Conversion(UserPlaneSecurity, lambda security: security.value),
    "fec": Conversion(lambda spec: spec.sdp.encode(), lambda sdp: {"sdp": sdp.decode()}),
    "rohc": Conversion(_rohc_from_spec, _rohc_json),
    "local": Conversion(_local_from_spec, _local_json),
}
"""A field needs an entry, under its name in `BEARER_FIELDS`, if `BearerParams` holds another type than the spec does.

A number, a string or a boolean that is the same in both needs none.
"""
_BINDINGS = bind_fields(BroadcastSpec, _CONVERSIONS)
