"""Rendering a lineup's status, and each bearer's entry in it.

A lineup is derived from memory, and never tells a new leader what is held. Entries are flat, because a write costs the
API server by the number of its values.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from pydantic_core import to_json

from mbms_operator.api.lineup import MAX_LISTED_BEARERS, MAX_LISTED_BYTES, area_texts
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.api.streams import PortUse, streams_text, unmarked_shared_ports
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Flow
from mbms_operator.reconcile.conditions import base_status, shortfall, summary
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.store.bearer_status import is_withheld
from mbms_operator.support import clock


@dataclass(slots=True, eq=False)
class LineupMember:
    """All that lineups know of one bearer. They share this object, so one assignment withdraws a port from all."""

    entry: Json | None
    """The bearer's entry in `status.bearers`, or None while senders must not use its port."""
    streams: tuple[tuple[int, str], ...]
    labels: dict[str, str] | None
    shared_ports: tuple[int, ...] = ()
    was_lost: bool = False
    """The network ended the bearer's flow, and the bearer is not back yet."""

    def says_the_same_as(self, other: "LineupMember") -> bool:
        return (
            self.entry == other.entry
            and self.streams == other.streams
            and self.labels == other.labels
            and self.shared_ports == other.shared_ports
        )


def port_of(entry: Json | None) -> tuple[object, object] | None:
    return (entry.get("address"), entry.get("port")) if entry else None


def lineup_member(bearer: Bearer, context: BmscContext, *, is_stopping: bool) -> LineupMember:
    """Return what lineups are to say about the bearer now."""
    flow = bearer.flow
    streams = bearer.desired.streams if bearer.desired else bearer.resource.unread_streams
    shared_ports = bearer.desired.shared_ports if bearer.desired else ()
    if not flow or is_stopping or flow.suspected_loss or flow.stop_in_doubt or is_withheld(bearer, flow):
        return LineupMember(None, streams, bearer.resource.labels, shared_ports)
    params = flow.params
    entry = {
        "name": bearer.key.name,
        "tmgi": flow.grant.tmgi,
        "previousTmgi": bearer.previous_tmgi,
        "flowId": flow.id,
        **dict(zip(("address", "otherAddress"), flow.addresses, strict=False)),
        "port": flow.port,
        **(_security_fields(bearer, flow, context) if flow.secured else {}),
        "qci": params and params.qos.qci,
        "maxBitrate": params and params.qos.max_bitrate,
        **(area_texts(*params.area) if params else {}),
        "radioFrequencies": ",".join(map(str, flow.radio_frequencies)),
        "streams": streams_text(streams),
        "startTime": clock.rfc3339(params.start_time) if params and params.start_time else None,
    }
    filled = {key: value for key, value in entry.items() if value not in (None, "")}
    return LineupMember(filled, streams, bearer.resource.labels, shared_ports)


def _security_fields(bearer: Bearer, flow: Flow, context: BmscContext) -> Json:
    protocol = context.spec.user_plane.security_protocol
    if protocol != "DTLS":
        return {"security": protocol}
    # This value changes with every new flow, even one on the same port, so that senders make a new handshake.
    interruptions = (bearer.last_interruption or {}).get("count", 0)
    association = f"{flow.grant.grant_number}-{flow.id}-{interruptions}"
    return {"security": protocol, "serverName": context.remote.host, "association": association}


def write_lineup(
    resource: Resource,
    members: Mapping[Bearer, LineupMember],
    problem: Problem | None,
    stored: Json,
    left_out: Container[Bearer] = (),
) -> Json:
    """Return the lineup's whole status. The bearers in `left_out` are selected, but must not be listed yet."""
    on_air = {bearer: member.entry for bearer, member in members.items() if member.entry and bearer not in left_out}
    listed = list(on_air.values())
    if len(listed) > MAX_LISTED_BEARERS or len(to_json(listed)) > MAX_LISTED_BYTES:
        problem = problems.LINEUP_TOO_LARGE
        listed = _most_urgent(on_air)
    conditions = summary(problem, Reason.LISTED, "It lists its bearers that are on air.")
    conditions += shortfall("StreamPortsDistinct", _shared_port_problem(members))
    status = base_status(resource.generation, conditions, stored)
    status["selected"] = len(members)
    status["onAir"] = len(on_air)
    if ports := sorted({port for member in members.values() for port, _ in member.streams}):
        status["streamPorts"] = ",".join(map(str, ports))
    if listed:
        status["bearers"] = sorted(listed, key=lambda entry: entry["name"])
    return status


def _shared_port_problem(members: Mapping[Bearer, LineupMember]) -> Problem | None:
    """Return a problem if the sidecar would copy one port's media to bearers that may not be meant to share it."""
    ports = [port for member in members.values() for port, _ in member.streams]
    if len(set(ports)) == len(ports):  # This is the usual case, and a restoration waits for the lineup.
        return None
    shared = unmarked_shared_ports(
        PortUse(port, bearer.key.name, _audience(bearer), port in member.shared_ports)
        for bearer, member in members.items()
        for port, _ in member.streams
    )
    names_by_port = {port: {use.bearer for use in uses} for port, uses in shared.items()}
    return problems.stream_ports_shared(names_by_port) if shared else None


def _audience(bearer: Bearer) -> object:
    resource = bearer.resource
    return (resource.pool_name, resource.group) if resource.group else bearer


def _most_urgent(on_air: dict[Bearer, Json]) -> list[Json]:
    """Return as many entries as fit into a lineup, the highest priority first."""
    listed = []
    room = MAX_LISTED_BYTES
    by_priority = sorted(on_air, key=lambda bearer: (bearer.priority, bearer.resource.created, bearer.key))
    for bearer in by_priority[:MAX_LISTED_BEARERS]:
        room -= len(to_json(on_air[bearer])) + 1  # The comma takes one byte.
        if room < 0:
            break
        listed.append(on_air[bearer])
    return listed
