"""This module defines the records that the lab BM-SC keeps: clients, their TMGIs, and the flows on each TMGI.

`BmscModel` and `GarProcessor` change them, and the control API and the core network read them. The records refer to
each other and serve as dict keys, so they compare by identity.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from mbms_operator.mb2.messages import BearerEventNotification, BearerRequest
from mbms_operator.mb2.values import NO_FEATURES, Area, Feature, Qos, Tmgi


@dataclass(eq=False)
class GcsAsClient:
    """A client is one application server (GCS AS), such as the operator, with all that the BM-SC knows about it.

    `restart_counter` and `state_id` are the highest Restart-Counter and Origin-State-Id that the client has sent.
    `features` are those that its last GAR offered.
    """

    host: str
    realm: str
    last_heard: float
    restart_counter: int | None = None
    state_id: int | None = None
    features: Feature = NO_FEATURES
    leases: dict[Tmgi, TmgiLease] = field(default_factory=dict)
    expired: list[Tmgi] = field(default_factory=list)
    """These TMGIs have expired, and `LabServer.flush` has yet to tell the client."""
    notices: list[BearerEventNotification] = field(default_factory=list)
    """These bearer events have happened, and `LabServer.flush` has yet to tell the client."""


@dataclass(eq=False, slots=True)
class TmgiLease:
    """A lease is the allocation of one TMGI to one client, with its flows by flow identifier."""

    tmgi: Tmgi
    client: GcsAsClient
    expires_at: float
    flows: dict[int, LabFlow] = field(default_factory=dict)
    last_flow_id: int = 0


@dataclass(eq=False, slots=True)
class LabFlow:
    """A flow is one MBMS bearer, as the BM-SC holds it. From `packets` to `overruns`, the fields describe its media."""

    lease: TmgiLease
    id: int
    qos: Qos
    area: Area
    request: BearerRequest
    """This is the START that made the flow, with the FEC and RoHC of later UPDATEs merged in."""
    secured: bool
    started_at: float
    port: int = 0
    active: bool = False
    """A flow is not active before its start time, or while its activation is ongoing."""
    packets: int = 0
    octets: int = 0
    malformed: int = 0
    last_destination: str | None = None
    overruns: int = 0
    """The kernel has dropped this many datagrams at the flow's port."""
    awaits_gateway: bool = False
    """The activation is to be announced when the gateway has confirmed it (TS 23.468 5.1.2.3.2, steps 4 and 5)."""


def air_fields(area: Area, qos: Qos) -> dict[str, object]:
    """Return an area and a QoS as the JSON fields that the control API shows for a flow or a session."""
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
