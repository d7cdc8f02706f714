"""Rewriting the source's stored status for the target's objects, which have other UIDs and generations.

Only what names an object of one cluster is rewritten. Every other field is carried as it is, so a move works between
releases for the same reason as an upgrade or a rollback does.
"""

from dataclasses import replace

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.kinds import BEARER
from mbms_operator.api.model import Json
from mbms_operator.reconcile.requests.journal_format import STANDBY, bearer_tag, with_tags_replaced
from mbms_operator.reconcile.standby.kept_status import has_records, revealed, with_lines
from mbms_operator.reconcile.store.bmsc_status import stored_writer
from mbms_operator.reconcile.store.role_state import ROLE_FIELDS
from mbms_operator.sites.comparison import Comparison
from mbms_operator.sites.inventory import Member
from mbms_operator.sites.site import StoredBmsc

_TARGETS_OWN = ("observedGeneration", "conditions", "role", "certificates", "lastHandledReset")


def member_status(source: Member | None, target: Member, own_counter: int) -> Json:
    """Return the status that the target's pool or bearer must have when the target becomes active."""
    status = revealed(source.status, own_counter) if source else {}
    service = target.status.get("state", {}).get("service")
    if not source or not has_records(status):
        if not has_records(target.status):
            return target.status
        return without_empty({"state": without_empty({"service": service})})
    # A refusal stands only for the spec that it was given for, so the target must see the same lag as the source.
    has_handled_retry = source.kind is not BEARER or status.get("lastHandledRetry") == source.retry
    is_current = status.get("observedGeneration") == source.generation and has_handled_retry
    generation = target.generation if is_current else target.generation - 1
    rewritten: Json = {
        "observedGeneration": generation,
        "conditions": [each | {"observedGeneration": generation} for each in status.get("conditions", ())],
    }
    if source.kind is BEARER:
        state = status.get("state", {})
        rewritten["lastHandledRetry"] = target.retry
        rewritten["state"] = without_empty(state | {"service": service or state.get("service")})
    return without_empty(status | rewritten)


def bmsc_status(source: StoredBmsc, target: StoredBmsc, comparison: Comparison, *, is_path_lost: bool) -> Json:
    """Return the target's status with the source's state. The target stays a standby until its operator acts."""
    own = target.role.state
    tags = {bearer_tag(member.uid): bearer_tag(counterpart.uid) for member, counterpart in comparison.pairs if member}
    journal = with_tags_replaced(source.role.journal, tags)
    source_writer = stored_writer(source.resource)
    writer = stored_writer(target.resource).with_resets_of(source_writer)
    state = with_lines(source.role.state, comparison.orphans) | {name: own.get(name) for name in ROLE_FIELDS}
    state |= {
        "uid": own["uid"],
        "writer": str(replace(writer, release_in_doubt=source_writer.release_in_doubt)),
        "journal": "\n".join(filter(None, [STANDBY, journal])),
        # The target's replicas take a serial that falls for a restore of etcd.
        "serial": max(own.get("serial", 0), state.get("serial", 0)) + 1,
        "pathLost": is_path_lost or state.get("pathLost"),
    }
    carried = {name: value for name, value in source.status.items() if name not in _TARGETS_OWN}
    kept = {name: value for name, value in target.status.items() if name in _TARGETS_OWN}
    return carried | kept | {"state": without_empty(state)}
