"""What the lab BM-SC holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from mbms_operator.mb2.messages import BearerEventNotification, BearerRequest
from mbms_operator.mb2.values import NO_FEATURES, Area, Feature, Qos, Tmgi


@dataclass(eq=False)
class GcsAsClient:
    """One application server."""

    host: str
    realm: str
    last_heard: float
    restart_counter: int | None = None
    state_id: int | None = None
    features: Feature = NO_FEATURES
    leases: dict[Tmgi, TmgiLease] = field(default_factory=dict)
    expired: list[Tmgi] = field(default_factory=list)
    notices: list[BearerEventNotification] = field(default_factory=list)
    """With `expired`, what it has yet to be told."""


@dataclass(eq=False, slots=True)
class TmgiLease:
    tmgi: Tmgi
    client: GcsAsClient
    expires_at: float
    flows: dict[int, LabFlow] = field(default_factory=dict)
    last_flow_id: int = 0


@dataclass(eq=False, slots=True)
class LabFlow:
    lease: TmgiLease
    id: int
    qos: Qos
    area: Area
    request: BearerRequest
    """The START, with the FEC and RoHC of later UPDATEs."""
    secured: bool
    started_at: float
    port: int = 0
    active: bool = False
    """False until its start time, or while its activation is ongoing."""
    packets: int = 0
    octets: int = 0
    malformed: int = 0
    last_destination: str | None = None


def air_fields(area: Area, qos: Qos) -> dict[str, object]:
    """As the control API shows them."""
    return {
        "serviceAreas": list(area.service_areas),
        "cells": [cell._asdict() for cell in area.cells],
        "qci": qos.qci,
        "guaranteedBitrate": qos.guaranteed_bitrate,
        "maxBitrate": qos.max_bitrate,
        "priority": qos.arp.priority,
        "mayPreempt": qos.arp.may_preempt,
        "preemptible": qos.arp.preemptible,
    }
