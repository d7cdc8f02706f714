"""Telling from the two Bmscs how far a move has come, and refusing one that must not be made."""

from enum import Enum, auto

from mbms_operator.api.role import MovePhase, RoleAction
from mbms_operator.diameter.application import same_name
from mbms_operator.reconcile.conditions import condition
from mbms_operator.sites.site import RoleError, Site, StoredBmsc


class MoveSituation(Enum):
    """How far a move has come."""

    READY = auto()
    """The target has not been handed the state. The source is active, or has left for this target."""
    ARRIVING = auto()
    ARRIVED = auto()
    """The BM-SC has served the target, and the source still has its state."""
    FORGETTING = auto()
    """The source has been asked to forget, which its operator does whenever it runs."""
    FINISHED = auto()
    RETURNING = auto()
    """An earlier run began to lead back."""
    OPPOSITE_UNFINISHED = auto()
    """A move in the other direction is unfinished, so this one leads it back."""


def situation_of(source_site: Site, source: StoredBmsc, target_site: Site, target: StoredBmsc) -> MoveSituation:
    """Raises RoleError if the Bmscs are no pair, or if their roles allow no move."""
    _check_pair(source_site, source, target_site, target)
    if _has_left_for(target, source) or (_is_receiving_from(source, target) and not target.role.is_standby):
        return MoveSituation.OPPOSITE_UNFINISHED
    for site, bmsc, other in ((source_site, source, target), (target_site, target, source)):
        if bmsc.role.move and bmsc.role.move["peer"] != other.resource.uid:
            advice = "Finish that move, or run demote there to give it up"
            raise RoleError(f"{site} is in a move with another Bmsc than this command's. {advice}")
    if source.role.is_source:
        situation = _situation_after_leaving(source, target)
    elif not target.role.is_standby:
        if not source.role.is_standby:
            raise RoleError(f"{source_site} and {target_site} are both active. Demote one of them")
        situation = MoveSituation.FINISHED
    elif source.role.is_standby:
        raise RoleError(f"{source_site} is a standby, so it has nothing on air to move. Promote one of the sites")
    else:
        situation = MoveSituation.READY
    if situation is MoveSituation.READY:
        _check_target(target_site, target)
    return situation


def _situation_after_leaving(source: StoredBmsc, target: StoredBmsc) -> MoveSituation:
    is_arriving = target.role.is_arriving or target.role.action == RoleAction.ARRIVE
    has_arrived = target.role.state.get("arrivedBy") == source.role.move["id"]
    if has_arrived or not (target.role.is_standby or is_arriving):
        return MoveSituation.FORGETTING if source.role.action == RoleAction.FORGET else MoveSituation.ARRIVED
    if source.role.phase == MovePhase.RETURNING:
        return MoveSituation.RETURNING
    return MoveSituation.ARRIVING if is_arriving else MoveSituation.READY


def _has_left_for(bmsc: StoredBmsc, other: StoredBmsc) -> bool:
    role = bmsc.role
    return role.is_source and role.move["peer"] == other.resource.uid


def _is_receiving_from(bmsc: StoredBmsc, other: StoredBmsc) -> bool:
    role = bmsc.role
    if role.action == RoleAction.RECEIVE:
        return bool(role.request["move"]["peer"] == other.resource.uid)
    return role.is_target and role.move["peer"] == other.resource.uid and role.action != RoleAction.TURN_BACK


def _check_pair(source_site: Site, source: StoredBmsc, target_site: Site, target: StoredBmsc) -> None:
    if source.resource.uid == target.resource.uid:
        raise RoleError(f"{source_site.name} and {target_site.name} are the same cluster, or one is a copy of its etcd")
    names = {
        "origin.host": (source.spec.origin.host, target.spec.origin.host),
        "origin.realm": (source.spec.origin.realm, target.spec.origin.realm),
        "destination.realm": (source.spec.destination.realm, target.spec.destination.realm),
        "destination.host": (source.spec.destination.host or "", target.spec.destination.host or ""),
    }
    for field, (ours, theirs) in names.items():
        if ours != theirs and not same_name(ours, theirs):
            values = f"{ours or 'unset'} in {source_site.name}, and {theirs or 'unset'} in {target_site.name}"
            raise RoleError(f"a move needs one Diameter identity at both sites, but spec.{field} is {values}")
    for site, bmsc in ((source_site, source), (target_site, target)):
        if not bmsc.spec.is_manual:
            raise RoleError(f"{site} needs spec.promotion: Manual for a move")


def _check_target(site: Site, target: StoredBmsc) -> None:
    if target.resource.deleting:
        raise RoleError(f"{site} is being deleted")
    for kind in ("Ready", "CrdsCurrent"):
        shown = condition(target.status, kind)
        if shown.get("status") == "False":
            raise RoleError(f"{site} cannot take over: {shown.get('message')}")
