"""Models the MbmsLineup kind, which lists an application's bearers that are on air in one object.

After a BM-SC restart, every bearer has a new port. Writing one lineup is far quicker than writing each bearer's status,
so senders that follow a lineup resume sooner. The operator derives a lineup from its bearers, and never loads one.
"""

from collections.abc import Collection, Iterable
from typing import ClassVar

from mbms_operator.api.common import DEFAULT_BMSC, LabelSelector, ObjectReference, Status
from mbms_operator.api.model import ApiModel, unchangeable

MAX_LISTED_BEARERS = 1000
"""Writing a lineup with this many bearers takes the API server a tenth of a second."""
MAX_LISTED_BYTES = 768 << 10
"""This keeps a lineup well within the 1.5 MB that etcd allows for an object."""
MAX_LINEUPS_PER_NAMESPACE = 32


class LineupSpec(ApiModel):
    """Holds the spec of an MbmsLineup."""

    selector: LabelSelector | None = None
    """Selects, by their labels, the bearers of this namespace to list. Default: all of them on this Bmsc."""
    bmsc_ref: ObjectReference = ObjectReference(name=DEFAULT_BMSC)
    """The Bmsc whose bearers the lineup lists. Cannot be changed."""

    rules: ClassVar = (unchangeable("bmscRef"),)


class ListedBearer(ApiModel):
    """Holds what senders and handsets need to know about one bearer.

    Its lists are comma-separated text, because the cost of a write at the API server grows with the number of JSON
    values.
    """

    name: str
    """The name of the MbmsBearer."""
    tmgi: str
    """The TMGI, by which handsets find the broadcast, as twelve hex digits in wire order."""
    previous_tmgi: str | None = None
    """The TMGI that the bearer had before. The application must cancel its announcement of that TMGI to handsets."""
    flow_id: int
    """The identifier that the BM-SC gave the bearer's flow."""
    address: str | None = None
    """The IP address at which the BM-SC receives the bearer's media."""
    other_address: str | None = None
    """The address of the other IP family, if the BM-SC gave both an IPv4 and an IPv6 address."""
    port: int | None = None
    """The UDP port at which the BM-SC receives the bearer's media."""
    security: str | None = None
    """The protection that senders must use, DTLS or IPsec, if the BM-SC decided on any."""
    server_name: str | None = None
    """With DTLS, the name that senders must find in the BM-SC's certificate."""
    association: str | None = None
    """With DTLS, a value that changes whenever senders must make a new handshake."""
    qci: int | None = None
    """The QoS class that the bearer has on air."""
    max_bitrate: int | None = None
    """The maximum bitrate that the bearer has on air, in bit/s."""
    service_areas: str | None = None
    """The bearer's service area codes, separated by commas, such as 101,102."""
    service_areas_hex: str | None = None
    """The same codes in hex, as mission-critical push-to-talk (MCPTT) announces them, such as 0065,0066."""
    cells: str | None = None
    """The bearer's cells, each as plmn:eci, such as 001-01:4097,001-01:4098."""
    radio_frequencies: str | None = None
    """The radio frequencies that carry the bearer, separated by commas."""
    streams: str | None = None
    """The bearer's streams, each as port=group, such as 5004=233.252.0.1:5004,5006=233.252.0.1:5006."""
    start_time: str | None = None
    """When the bearer goes or went on air, if it was scheduled."""


class LineupStatus(Status):
    """Holds the status of an MbmsLineup."""

    selected: int | None = None
    """How many bearers the selector matches."""
    on_air: int | None = None
    """How many of the selected bearers the BM-SC holds a flow for."""
    stream_ports: str | None = None
    """The ports of the streams of all selected bearers, whether they are on air or not."""
    bearers: list[ListedBearer] | None = None
    """The selected bearers that are on air, sorted by name."""


def area_texts(service_areas: Collection[int], cells: Iterable[tuple[str, int]]) -> dict[str, str]:
    """Return an area as the text fields that a lineup and a bearer's ConfigMap show."""
    return {
        "serviceAreas": ",".join(map(str, service_areas)),
        "serviceAreasHex": ",".join([f"{code:04X}" for code in service_areas]),
        "cells": ",".join([f"{plmn}:{eci}" for plmn, eci in cells]),
    }
