"""Comparing the source's objects with the target's, before a move and again after the source has stopped.

A bearer on air that the target lacks would be left as an orphan, and one with another spec would be changed or stopped.
So each object that holds something must exist in the target with the same spec.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import ValidationError

from mbms_operator.api.bearer import BearerSpec
from mbms_operator.api.common import DEFAULT_BMSC
from mbms_operator.api.kinds import BEARER, LINEUP
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.requests.journal_format import bearer_tag, tags_in
from mbms_operator.reconcile.standby.kept_status import held_lines, revealed
from mbms_operator.sites.inventory import Inventory, Member, MemberRef
from mbms_operator.sites.site import StoredBmsc
from mbms_operator.support.text import name_some

_REFUSED_BY_POLICY = (
    Reason.NAMESPACE_NOT_ALLOWED,
    Reason.TMGI_QUOTA_EXCEEDED,
    Reason.PRIORITY_NOT_ALLOWED,
    Reason.PREEMPTION_NOT_ALLOWED,
    Reason.QCI_NOT_ALLOWED,
    Reason.BITRATE_NOT_ALLOWED,
    Reason.AREA_NOT_ALLOWED,
    Reason.NO_ROOM_FOR_SPEC,
)


@dataclass
class Comparison:
    """The result of comparing two sites."""

    obstacles: list[str] = field(default_factory=list)
    """These differences prevent the move."""
    notes: list[str] = field(default_factory=list)
    """These differences concern objects that hold nothing."""
    pairs: list[tuple[Member | None, Member]] = field(default_factory=list)
    """Each pool and bearer of the target comes with the source's object whose status it is to get, if there is one."""
    orphans: list[str] = field(default_factory=list)
    """These lines tell the target what is held by objects that are being deleted, and that it has deleted already."""
    holders: int = 0
    """This many of the source's objects hold something."""


def compare(source_bmsc: StoredBmsc, source: Inventory, target: Inventory) -> Comparison:
    result = Comparison()
    own_counter = source_bmsc.role.state["ownRestartCounter"]
    journalled = tags_in(source_bmsc.role.journal)
    unpaired: dict[MemberRef, Member] = target.members()
    source_members = source.members()
    for ref, member in source_members.items():
        status = revealed(member.status, own_counter)
        lines = held_lines(status)
        holds = bool(lines) or bearer_tag(member.uid) in journalled
        result.holders += holds
        counterpart = unpaired.get(ref)
        difference = _difference(member, status, counterpart, target, holds=holds)
        if counterpart and not difference:
            result.pairs.append((member, unpaired.pop(ref)))
        elif member.deleting:
            result.orphans += lines
        else:
            findings = result.obstacles if holds else result.notes
            findings.append(f"{member} {difference}")
    result.pairs += ((None, member) for member in unpaired.values())
    result.pairs = [(member, counterpart) for member, counterpart in result.pairs if counterpart.kind is not LINEUP]
    new = (member for ref, member in unpaired.items() if ref not in source_members and member.kind is not LINEUP)
    result.notes += (f"{member} exists only in {target.site.name}, and is served after the move" for member in new)
    return result


def _difference(member: Member, status: Json, counterpart: Member | None, target: Inventory, *, holds: bool) -> str:
    """Return why the counterpart cannot take the object's place, or an empty text if it can."""
    where = target.site.name
    namesake = counterpart or target.objects[member.kind].get(member.key)
    if not namesake:
        return f"is missing in {where}"
    if member.spec != namesake.spec and not _mean_the_same(member, namesake):
        return f"differs in {where}: {name_some(list(_differing_fields(member.spec, namesake.spec, 'spec')))}"
    if not counterpart:
        return f"does not belong to this Bmsc in {where}, because its pool is missing or differs"
    if counterpart.deleting and not member.deleting:
        return f"is being deleted in {where}"
    ready = condition(counterpart.status, "Ready")
    is_refused = ready.get("reason") in _REFUSED_BY_POLICY
    reasons_in_source = {each.get("reason") for each in status.get("conditions", ())}
    if holds and is_refused and ready["reason"] not in reasons_in_source and not held_lines(counterpart.status):
        return f"is refused in {where}: {ready.get('message')}"
    return ""


def _mean_the_same(member: Member, other: Member) -> bool:
    """Return whether two specs differ only in how they are written, as with 64k and 64000."""
    try:
        specs = [each.kind.spec.model_validate(each.spec) for each in (member, other)]
    except ValidationError:
        return False
    if member.kind is not BEARER:
        return specs[0] == specs[1]
    meanings = [_meaning(spec) for spec in specs if isinstance(spec, BearerSpec)]
    return meanings[0] == meanings[1]


def _meaning(spec: BearerSpec) -> object:
    return DesiredBearer.of(spec), spec.pool_ref, spec.bmsc_ref.name if spec.bmsc_ref else DEFAULT_BMSC


def _differing_fields(value: object, other: object, path: str) -> Iterator[str]:
    if isinstance(value, dict) and isinstance(other, dict):
        for name in value | other:
            yield from _differing_fields(value.get(name), other.get(name), f"{path}.{name}")
    elif value != other:
        yield path
