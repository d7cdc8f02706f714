"""This module reads from a lineup or a bearer which streams to carry, and where the BM-SC takes them.

`Sidecar` calls one of the three `streams_*` functions after each change of its object, and gives the result to the
forwarder. A missing object is passed as an empty one.
"""

from collections.abc import Iterable
from typing import NamedTuple

from mbms_operator.api.model import Json
from mbms_operator.api.scalars import bits_per_second
from mbms_operator.api.streams import read_streams
from mbms_operator.mb2.userplane.forwarder import NO_PORT, ForwardedBearer
from mbms_operator.mb2.userplane.sender import MediaDestination
from mbms_operator.support.address import Address


class WantedStreams(NamedTuple):
    """This says what the forwarder must do."""

    bearers: dict[str, ForwardedBearer]
    """These are the bearers that are on air, by name."""
    ports: list[int]
    """These are the local ports of all streams, including the streams of bearers that are off air."""


def streams_of_lineup(lineup: Json, server_name: str | None) -> WantedStreams:
    """Return the streams that a lineup's status lists."""
    status = lineup.get("status", {})
    bearers = {}
    for entry in status.get("bearers", ()):
        destination = _destination_in_lineup(entry, server_name)
        if destination:
            streams = tuple(read_streams(entry.get("streams", "")))
            bearers[entry.get("name", "")] = ForwardedBearer(destination, streams, _bitrate(entry.get("maxBitrate")))
    ports = [int(port) for port in status.get("streamPorts", "").split(",") if port.isdecimal()]
    return WantedStreams(bearers, ports)


def streams_of_bearer(bearer: Json, server_name: str | None) -> WantedStreams:
    """Return the streams that a bearer's spec lists."""
    streams = bearer.get("spec", {}).get("userPlane", {}).get("streams", ())
    return streams_on_bearer(bearer, server_name, [(stream["port"], stream["group"]) for stream in streams])


def streams_on_bearer(bearer: Json, server_name: str | None, streams: list[tuple[int, str]]) -> WantedStreams:
    """Put these streams on a bearer, whatever its spec lists. Each stream is a local port and a group."""
    bearers = {}
    destination = _destination_in_status(bearer.get("status", {}), server_name)
    if destination:
        as_text = tuple((str(port), group) for port, group in streams)
        bearers[bearer["metadata"]["name"]] = ForwardedBearer(destination, as_text, _max_bitrate_of(bearer))
    return WantedStreams(bearers, [port for port, _ in streams if port != NO_PORT])


def merged(all_wanted: Iterable[WantedStreams]) -> WantedStreams:
    """Return the streams of several lineups. A bearer in several lineups is carried once, by its last entry."""
    bearers: dict[str, ForwardedBearer] = {}
    ports: set[int] = set()
    for wanted in all_wanted:
        bearers |= wanted.bearers
        ports.update(wanted.ports)
    return WantedStreams(bearers, list(ports))


def _max_bitrate_of(bearer: Json) -> int | None:
    qos = bearer.get("status", {}).get("applied", bearer.get("spec", {})).get("qos", {})
    return _bitrate(qos.get("maxBitrate", qos.get("guaranteedBitrate")))


def _bitrate(quantity: object) -> int | None:
    try:
        return bits_per_second(quantity) if isinstance(quantity, int | str) else None
    except (ArithmeticError, KeyError):
        return None


def _destination_in_status(status: Json, server_name: str | None) -> MediaDestination | None:
    """Return where a bearer's status says that its media goes, or None if the bearer is off air."""
    user_plane = status.get("userPlane", {})
    if "address" not in user_plane or "port" not in user_plane:
        return None
    hosts = dict.fromkeys([user_plane["address"], *user_plane.get("addresses", ())])  # This removes duplicates.
    first, *alternatives = (Address(host, user_plane["port"]) for host in hosts)
    # The BM-SC may give a new flow the port and the flow identifier of an old one.
    flow = (status.get("state", {}).get("grant"), status.get("flowId"), status.get("lastInterruption", {}).get("count"))
    return MediaDestination(
        address=first,
        dtls=user_plane.get("security") == "DTLS",
        server_name=server_name or user_plane.get("serverName"),
        flow=flow,
        alternatives=tuple(alternatives),
    )


def _destination_in_lineup(entry: Json, server_name: str | None) -> MediaDestination | None:
    """Return where an entry of a lineup says that its bearer's media goes, or None if the entry has no port."""
    if "address" not in entry or "port" not in entry:
        return None
    return MediaDestination(
        address=Address(entry["address"], entry["port"]),
        dtls=entry.get("security") == "DTLS",
        server_name=server_name or entry.get("serverName"),
        flow=entry.get("association"),
        alternatives=(Address(entry["otherAddress"], entry["port"]),) if "otherAddress" in entry else (),
    )
