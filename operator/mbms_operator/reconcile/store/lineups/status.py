"""A lineup's status. It is derived from memory, and never read back."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from pydantic_core import to_json

from mbms_operator.api.lineup import MAX_LISTED_BEARERS, MAX_LISTED_BYTES, area_texts
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.api.streams import streams_text
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer
from mbms_operator.reconcile.conditions import base_status, summary
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.store.bearer_status import is_withheld
from mbms_operator.support import clock


@dataclass(slots=True, eq=False)
class LineupEntry:
    """All that lineups take from one bearer. They share this object, so one assignment withdraws a port from all."""

    entry: Json | None
    streams: tuple[tuple[int, str], ...]
    labels: dict[str, str] | None
    was_lost: bool = False
    """The network took its flow, and it is not back yet."""


def port_of(entry: Json | None) -> tuple[object, object] | None:
    return (entry.get("address"), entry.get("port")) if entry else None


def listing(bearer: Bearer, context: BmscContext, *, is_stopping: bool) -> LineupEntry:
    flow, streams = bearer.flow, bearer.desired.streams if bearer.desired else bearer.resource.unread_streams
    if not flow or is_stopping or flow.doubt or flow.stop_in_doubt or is_withheld(bearer, flow):
        return LineupEntry(None, streams, bearer.resource.labels)
    params, security = flow.params, context.spec.user_plane.security_protocol if flow.secured else None
    interruptions = (bearer.last_interruption or {}).get("count", 0)
    entry = {
        "name": bearer.key.name,
        "tmgi": flow.grant.tmgi,
        "previousTmgi": bearer.previous_tmgi,
        "flowId": flow.id,
        **dict(zip(("address", "otherAddress"), flow.addresses, strict=False)),
        "port": flow.port,
        "security": security,
        "serverName": context.remote.host if security == "DTLS" else None,
        "association": f"{flow.grant.grant_number}-{flow.id}-{interruptions}" if security == "DTLS" else None,
        "qci": params and params.qos.qci,
        **(area_texts(*params.area) if params else {}),
        "radioFrequencies": ",".join(map(str, flow.radio_frequencies)),
        "streams": streams_text(streams),
        "startTime": clock.rfc3339(params.start_time) if params and params.start_time else None,
    }
    return LineupEntry({key: it for key, it in entry.items() if it not in (None, "")}, streams, bearer.resource.labels)


def write_lineup(
    resource: Resource,
    members: Mapping[Bearer, LineupEntry],
    problem: Problem | None,
    stored: Json,
    left_out: Container[Bearer] = (),
) -> Json:
    on_air = {bearer: it.entry for bearer, it in members.items() if it.entry and bearer not in left_out}
    listed = list(on_air.values())
    if len(listed) > MAX_LISTED_BEARERS or len(to_json(listed)) > MAX_LISTED_BYTES:
        problem, listed = problems.LINEUP_TOO_LARGE, _most_urgent(on_air)
    ports = sorted({port for it in members.values() for port, _ in it.streams})
    status = base_status(
        resource.generation, summary(problem, Reason.LISTED, "It lists its bearers that are on air."), stored
    )
    status |= {"selected": len(members), "onAir": len(on_air)}
    status |= {"streamPorts": ",".join(map(str, ports))} if ports else {}
    return status | ({"bearers": sorted(listed, key=lambda it: it["name"])} if listed else {})


def _most_urgent(on_air: dict[Bearer, Json]) -> list[Json]:
    listed, room = [], MAX_LISTED_BYTES
    for bearer in sorted(on_air, key=lambda it: (it.priority, it.resource.created, it.key))[:MAX_LISTED_BEARERS]:
        if (room := room - len(to_json(on_air[bearer])) - 1) < 0:
            break
        listed.append(on_air[bearer])
    return listed
