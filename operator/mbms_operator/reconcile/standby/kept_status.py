"""Keeping a pool's or a bearer's status out of sight while its Bmsc is a standby, and bringing it back.

A standby shows no TMGI and no port, because the other site may hold the same numbers by now. To be resumed, it must
still know them. So the whole earlier status is stored as text under `state.kept`, and a new runner loads from that.
"""

from dataclasses import replace

from pydantic_core import from_json, to_json

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile.store.bearer_status import is_claim
from mbms_operator.reconcile.store.pool_status import read_pool, unpooled_line

_KEPT_KEY = b'"kept":'
_RECORDS = ("tmgi", "tmgis", "applied", "lastInterruption")
_RECORDS_IN_STATE = ("bmsc", "refusal", "outage", "kept")


def has_records(status: Json) -> bool:
    """Return whether the status tells a runner anything that the spec does not."""
    state = status.get("state", {})
    return any(name in status for name in _RECORDS) or any(name in state for name in _RECORDS_IN_STATE)


def to_keep(status: Json, own_counter: int) -> Json | None:
    """Return the value for `state.kept`, or None if there is nothing to keep."""
    if kept := status.get("state", {}).get("kept"):
        return kept if kept.get("ownRestartCounter") == own_counter else None
    return {"ownRestartCounter": own_counter, "status": to_json(status).decode()} if has_records(status) else None


def revealed(status: Json, own_counter: int) -> Json:
    """Return the kept status in place of a standby's, and any other status as it is."""
    state = status.get("state", {})
    if not (kept := state.get("kept")):
        return status
    earlier = _parse(kept.get("status", "")) if kept.get("ownRestartCounter") == own_counter else {}
    # The standby has gone on looking after the Service, so it knows better which one exists.
    earlier_state = without_empty(earlier.get("state", {}) | {"service": state.get("service")})
    return without_empty(earlier | {"state": earlier_state})


def revealed_resource(member: Resource, own_counter: int) -> Resource:
    """Return a copy of the object with its kept status, or the object itself if it has none."""
    if _KEPT_KEY not in member.stored_status:  # This spares each new leader the parsing of every status.
        return member
    return replace(member, stored_status=to_json(revealed(member.status, own_counter)))


def held_lines(status: Json) -> list[str]:
    """Return what a pool's or a bearer's status shows as held, in the form of the Bmsc's `state.unpooled`.

    A runner that loads such a line stops the flows and releases the TMGI, unless an object still claims them.
    """
    lines = [unpooled_line(*listed) for listed in read_pool(status)]
    state = status.get("state", {})
    if is_claim(status.get("tmgi"), state.get("grant")):
        flow_id = state.get("assumedLost", status).get("flowId")
        lines.append(unpooled_line(status["tmgi"], state["grant"], [] if flow_id is None else [flow_id]))
    return lines


def with_lines(state: Json, lines: list[str]) -> Json:
    """Return the Bmsc's state with these lines added to `unpooled`."""
    all_lines = dict.fromkeys([*state.get("unpooled", "").splitlines(), *lines])
    return without_empty(state | {"unpooled": "\n".join(all_lines) or None})


def _parse(text: str) -> Json:
    try:
        status = from_json(text)
    except ValueError:
        return {}
    return status if isinstance(status, dict) else {}
