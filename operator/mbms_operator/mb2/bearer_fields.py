"""Declares, in one table, every field of a bearer's spec that goes to the BM-SC.

Three modules work from `BEARER_FIELDS`, so that none of them can leave a field out:

- `params` detects changes, chooses between an UPDATE and a replacement, and fills in START and UPDATE.
- `messages` converts a request to and from AVPs.
- `api.broadcast` converts a spec to `BearerParams`, and `BearerParams` to `status.applied`.

Static types need a few declarations beside a row: an attribute in `BearerParams` and in `BearerRequest`, a pydantic
field, and the AVP in the dictionary. If one is missing, the import fails and names the place.
CONTRIBUTING.md has the steps for adding a field.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from operator import attrgetter
from typing import Any

from mbms_operator.diameter.avp import Grammar
from mbms_operator.mb2 import bearer_avps
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.bearer_avps import AvpMapping, single_avp
from mbms_operator.mb2.values import Area, Feature, Qos, UserPlaneSecurity


class ChangedBy(Enum):
    """Says how a new value of a field reaches a bearer that is on air (5.3.4)."""

    UPDATE = auto()
    """An UPDATE carries the new value, and the bearer stays on air."""
    REPLACEMENT = auto()
    """No UPDATE can carry the value, so the bearer gets a STOP and then a START."""


@dataclass(frozen=True, slots=True)
class BearerField:
    """Describes one field of a bearer. A field whose value is None is unset, and is not sent."""

    name: str
    """`BearerParams` and `BearerRequest` hold the value in the attribute of this name."""
    spec_path: str
    """A user writes the value at this path below an MbmsBearer's `spec`."""
    mapping: AvpMapping
    changed_by: ChangedBy
    feature: Feature | None = None
    """The BM-SC must support this feature before the field may be sent."""
    removal_value: object = None
    """An UPDATE removes the field by sending this value.

    Without such a value, removing the field takes a replacement, because an UPDATE that leaves a field out keeps it.
    """

    # Only a field with a rule of its own needs any of the following functions.
    uses_feature: Callable[[Any], object] | None = None
    """This function tells whether a value needs `feature`. By default every value does."""
    value_in_start: Callable[[Any, float], object] | None = None
    """This function gets the value and the wall time, and returns what a START carries in place of the value."""
    is_equivalent: Callable[[Any, Any], bool] | None = None
    """This function tells whether two unequal values mean the same, so that no UPDATE is needed."""
    replacement_rule: Callable[[Any, Any, float], Sequence[str]] | None = None
    """This function takes the place of the default rule in `paths_needing_replacement`."""

    def paths_needing_replacement(self, new: object, old: object, wall: float) -> Sequence[str]:
        """Given two unequal values, return the spec paths of the changes that no UPDATE can make."""
        if self.replacement_rule:
            return self.replacement_rule(new, old, wall)
        cannot_remove = new is None and self.removal_value is None
        if cannot_remove or self.changed_by is ChangedBy.REPLACEMENT:
            return (self.spec_path,)
        return ()

    def differs_on_air(self, new: object, old: object, wall: float) -> bool:
        """Given two unequal values, return whether going from one to the other takes any request."""
        if self.is_equivalent:
            return not self.is_equivalent(new, old)
        return self.changed_by is ChangedBy.UPDATE or bool(self.paths_needing_replacement(new, old, wall))


def future_time(time: int | None, wall: float) -> int | None:
    """Return a Unix time if it is still to come, and otherwise None."""
    return time if time is not None and time > wall else None


def _start_time_changes(new: int | None, old: int | None, wall: float) -> Sequence[str]:
    """Treat a start time that has passed like none at all, because neither is sent."""
    return () if future_time(new, wall) == future_time(old, wall) else ("startTime",)


def _qos_changes(new: Qos, old: Qos, wall: float) -> Sequence[str]:
    """Name the changed members other than the ARP, which is the only one that an UPDATE may change (5.3.4)."""
    paths = []
    if new.qci != old.qci:
        paths.append("qos.qci")
    if new.guaranteed_bitrate != old.guaranteed_bitrate:
        paths.append("qos.guaranteedBitrate")
    if new.max_bitrate != old.max_bitrate:
        paths.append("qos.maxBitrate")
    return paths


def _asks_for_security(security: UserPlaneSecurity, wall: float) -> bool:
    """Send Required as a mere request. The BM-SC decides, and the operator stops a bearer that it left unprotected."""
    return security is not UserPlaneSecurity.NONE


BEARER_FIELDS = (
    BearerField("qos", "qos", bearer_avps.QOS, ChangedBy.UPDATE, replacement_rule=_qos_changes),
    BearerField(
        "area",
        "area",
        bearer_avps.AREA,
        ChangedBy.UPDATE,
        Feature.CELL_LIST,
        uses_feature=attrgetter("cells"),
        is_equivalent=Area.same_as,
    ),
    BearerField(
        "start_time",
        "startTime",
        single_avp(avps.START_TIME),
        ChangedBy.REPLACEMENT,
        value_in_start=future_time,
        replacement_rule=_start_time_changes,
    ),
    BearerField(
        "security", "userPlane.security", bearer_avps.SECURITY, ChangedBy.REPLACEMENT, value_in_start=_asks_for_security
    ),
    BearerField(
        "local", "userPlane.local", bearer_avps.LOCAL_USER_PLANE, ChangedBy.REPLACEMENT, Feature.LOCALIZED_USER_PLANE
    ),
    BearerField("fec", "userPlane.fec", single_avp(avps.FEC_REQUEST), ChangedBy.UPDATE, Feature.FEC),
    BearerField("rohc", "userPlane.rohc", bearer_avps.ROHC, ChangedBy.UPDATE, Feature.ROHC),
    # A new row goes here, at the end. Positional arguments and stored digests depend on the order.
)


def check_attributes(place: str, attributes: Sequence[str]) -> None:
    """Raise TypeError unless the attributes of the class at `place` match the table, in the same order."""
    names = [field.name for field in BEARER_FIELDS]
    for name in names:
        if name not in attributes:
            raise TypeError(f"BEARER_FIELDS has a row for {name}: add that attribute at the end of {place}")
    for name in attributes:
        if name not in names:
            raise TypeError(f"{place} has the attribute {name}: add its row to BEARER_FIELDS in mb2/bearer_fields.py")
    if list(attributes) != names:
        raise TypeError(f"{place} must have its attributes in the order of BEARER_FIELDS: {', '.join(names)}")


def _check_grammar() -> None:
    """Raise TypeError if a field has an AVP that the grammar lacks. The encoder would silently leave that AVP out."""
    grammar = avps.BEARER_REQUEST.content
    assert isinstance(grammar, Grammar)
    listed = {member.avp for member in grammar.members}
    for field in BEARER_FIELDS:
        for avp in field.mapping.members:
            if avp not in listed:
                raise TypeError(f"{field.name} is sent as {avp.name}: add it to BEARER_REQUEST in mb2/dictionary.py")


_check_grammar()
