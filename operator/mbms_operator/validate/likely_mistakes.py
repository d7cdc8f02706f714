"""This module warns of manifests that are legal, and that the operator would serve, but that are seldom meant.

`cross_object_checks` calls it for each namespace. These findings fail `validate` only with --strict.
"""

from collections.abc import Iterator

from mbms_operator.api.streams import PortUse, unmarked_shared_ports
from mbms_operator.validate.object_checks import Manifest, ValidationFinding

_LOWEST_LIKELY_BITRATE = 1000
"""No media fits into fewer bits a second, so a lower number has most likely lost its suffix."""


def check_stream_ports(bearers: list[Manifest], selections: list[list[Manifest]]) -> Iterator[ValidationFinding]:
    """Warn of each stream port that would carry one bearer's media to another.

    `bearers` are those of one namespace, and `selections` has the bearers of each of its lineups. Every lineup has a
    sidecar of its own, so bearers in different lineups may well use one port. A bearer that is in no lineup here may
    meet any other.
    """
    lineups_of = {id(bearer): set[int]() for bearer in bearers}
    for number, selection in enumerate(selections):
        for bearer in selection:
            lineups_of[id(bearer)].add(number)

    def conflict(first: PortUse[Manifest], second: PortUse[Manifest]) -> bool:
        first_lineups = lineups_of[id(first.bearer)]
        second_lineups = lineups_of[id(second.bearer)]
        may_meet = not first_lineups or not second_lineups or not first_lineups.isdisjoint(second_lineups)
        return (
            may_meet and first.audience != second.audience and not (first.is_marked_shared and second.is_marked_shared)
        )

    for uses in unmarked_shared_ports(use for bearer in bearers for use in _port_uses(bearer)).values():
        for position, later in enumerate(uses):
            earlier_uses = (uses[index] for index in range(position))
            if earlier := next((use for use in earlier_uses if conflict(use, later)), None):
                yield _shared_port_finding(later, earlier.bearer)


def _port_uses(bearer: Manifest) -> Iterator[PortUse[Manifest]]:
    spec = bearer.spec
    streams = (spec.user_plane and spec.user_plane.streams) or ()
    audience = (spec.pool_ref.name, spec.tmgi_group) if spec.tmgi_group else id(bearer)
    marked = {stream.port for stream in streams if stream.shared}
    for port in dict.fromkeys(stream.port for stream in streams):
        yield PortUse(port, bearer, audience, port in marked)


def _shared_port_finding(use: PortUse[Manifest], other: Manifest) -> ValidationFinding:
    index = [stream.port for stream in use.bearer.spec.user_plane.streams].index(use.port)
    message = (
        f"{other.key.name} ({other.place}) has port {use.port} too, so both bearers would carry the same media: "
        "choose another port, or set shared: true on both streams"
    )
    return use.bearer.finding(["spec", "userPlane", "streams", index, "port"], message, is_fault=False)


def check_bitrate(bearer: Manifest) -> Iterator[ValidationFinding]:
    bitrate = bearer.spec.params().qos.guaranteed_bitrate
    if bitrate < _LOWEST_LIKELY_BITRATE:
        message = f"this is {bitrate} bit/s, which carries no media: for kbit/s, write {bitrate}k"
        yield bearer.finding(["spec", "qos", "guaranteedBitrate"], message, is_fault=False)
