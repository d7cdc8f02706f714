"""The MbmsLineup kind: what an application has on air, in one object."""

from collections.abc import Collection, Iterable
from typing import ClassVar

from mbms_operator.api.common import DEFAULT_BMSC, LabelSelector, ObjectReference, Status
from mbms_operator.api.model import ApiModel, unchangeable

MAX_LISTED_BEARERS, MAX_LISTED_BYTES = 1000, 768 << 10
"""A write of so many takes the API server a tenth of a second, and etcd takes 1.5 MB an object."""
MAX_LINEUPS_PER_NAMESPACE = 32


class LineupSpec(ApiModel):
    selector: LabelSelector | None = None
    """The bearers of this namespace to list. Default: all of them on this Bmsc."""
    bmsc_ref: ObjectReference = ObjectReference(name=DEFAULT_BMSC)
    """The Bmsc whose bearers it lists. Cannot be changed."""

    rules: ClassVar = (unchangeable("bmscRef"),)


class ListedBearer(ApiModel):
    """Lists are text with commas, as a write costs the API server by the number of its values."""

    name: str
    """The MbmsBearer."""
    tmgi: str
    """Twelve hex digits in wire order."""
    previous_tmgi: str | None = None
    """The TMGI that it had before, whose announcement must be cancelled."""
    flow_id: int
    """The flow identifier."""
    address: str | None = None
    """The BM-SC's address for its media."""
    other_address: str | None = None
    """The one of the other family, where the BM-SC gave both."""
    port: int | None = None
    """The BM-SC's UDP port."""
    security: str | None = None
    """DTLS or IPsec, if the BM-SC decided on any."""
    server_name: str | None = None
    """With DTLS, the name that the BM-SC's certificate must bear."""
    association: str | None = None
    """With DTLS, a value that changes when a new association is needed."""
    qci: int | None = None
    """The QoS class on air."""
    service_areas: str | None = None
    """Such as 101,102."""
    service_areas_hex: str | None = None
    """The same as MCPTT writes them, such as 0065,0066."""
    cells: str | None = None
    """Such as 001-01:4097,001-01:4098."""
    radio_frequencies: str | None = None
    """The frequencies that carry it."""
    streams: str | None = None
    """Such as 5004=233.252.0.1:5004,5006=233.252.0.1:5006."""
    start_time: str | None = None
    """When it goes or went on air, if it was scheduled."""


class LineupStatus(Status):
    selected: int | None = None
    """Bearers that the selector matches."""
    on_air: int | None = None
    """Those for which the BM-SC holds a flow."""
    stream_ports: str | None = None
    """The ports of all selected bearers' streams, on air or not."""
    bearers: list[ListedBearer] | None = None
    """Those on air, by name."""


def area_texts(service_areas: Collection[int], cells: Iterable[tuple[str, int]]) -> dict[str, str]:
    """An area as a lineup and a bearer's ConfigMap give it."""
    return {
        "serviceAreas": ",".join(map(str, service_areas)),
        "serviceAreasHex": ",".join([f"{code:04X}" for code in service_areas]),
        "cells": ",".join([f"{plmn}:{eci}" for plmn, eci in cells]),
    }
