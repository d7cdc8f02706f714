"""Holds everything that describes one bearer on air, and builds the request that leads to such a description.

The reconciler compares the `BearerParams` of a spec with those that the BM-SC last accepted, and then asks for a START
or an UPDATE. The methods work from the table in `bearer_fields`, so a new field needs only its attribute here.
"""

from typing import Any, NamedTuple

from mbms_operator.mb2.bearer_fields import BEARER_FIELDS, ChangedBy, check_attributes, future_time
from mbms_operator.mb2.digest import params_digest
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.values import (
    NO_FEATURES,
    Area,
    Feature,
    LocalUserPlane,
    Qos,
    Rohc,
    StartStopIndication,
    Tmgi,
    UserPlaneSecurity,
)

__all__ = ["BearerParams", "UserPlaneSecurity"]

# These views of the table give each field's position in `BearerParams`. They are made once, because the methods run
# for every bearer.
_FIELDS = tuple(enumerate(BEARER_FIELDS))
_UPDATABLE = tuple((position, field) for position, field in _FIELDS if field.changed_by is ChangedBy.UPDATE)
_FEATURES = tuple((position, field.feature, field.uses_feature) for position, field in _FIELDS if field.feature)
_CONVERTED_FOR_START = tuple((position, field.value_in_start) for position, field in _FIELDS if field.value_in_start)


class BearerParams(NamedTuple):
    """Holds the values of a bearer that the BM-SC is told, with one attribute for each row of `BEARER_FIELDS`.

    The argument `wall` of the methods is the current Unix time, which decides whether `start_time` still matters.
    """

    qos: Qos
    area: Area
    start_time: int | None = None
    security: UserPlaneSecurity = UserPlaneSecurity.NONE
    local: LocalUserPlane | None = None
    fec: bytes | None = None
    rohc: Rohc | None = None

    def digest(self) -> str:
        """Return a short hash of the values, which is the same in every release."""
        return params_digest(self)

    def starts_after(self, wall: float) -> int | None:
        """Return the start time if it is still to come, and otherwise None."""
        return None if self.start_time is None else future_time(self.start_time, wall)

    def fitted_to(self, features: Feature) -> "BearerParams":
        """Leave out the cells for a BM-SC without the cell list. It gets the service areas around them (5.3.2)."""
        if self.area.cells and self.area.service_areas and Feature.CELL_LIST not in features:
            return self._replace(area=Area(self.area.service_areas))
        return self

    def features_needed(self) -> Feature:
        """Return the features that a BM-SC must support to take these values."""
        needed = NO_FEATURES
        for position, feature, uses_feature in _FEATURES:
            value = self[position]
            if value is not None and (uses_feature is None or uses_feature(value)):
                needed |= feature
        return needed

    def needs_restart_from(self, old: "BearerParams", wall: float) -> list[str]:
        """Return the spec paths of the changes that no UPDATE can carry (5.3.4). These take a STOP and a START."""
        paths: list[str] = []
        for position, field in _FIELDS:
            if self[position] != old[position]:
                paths += field.paths_needing_replacement(self[position], old[position], wall)
        return paths

    def same_on_air(self, other: "BearerParams", wall: float) -> bool:
        """Return whether both describe the same broadcast, so that no request is needed to go between them."""
        if self is other or self == other:
            return True
        for position, field in _FIELDS:
            if self[position] != other[position] and field.differs_on_air(self[position], other[position], wall):
                return False
        return True

    def start(self, tmgi: Tmgi, wall: float) -> BearerRequest:
        """Return the START that puts these values on air."""
        values: list[Any] = list(self)
        for position, value_in_start in _CONVERTED_FOR_START:
            if values[position] is not None:
                values[position] = value_in_start(values[position], wall)
        return BearerRequest(StartStopIndication.START, tmgi, None, *values)

    def update(self, tmgi: Tmgi, flow_id: int, old: "BearerParams | None") -> BearerRequest:
        """Return an UPDATE with the values that differ from `old`, or with all that it can carry if `old` is unknown.

        An UPDATE without an area always has the QoS. If nothing differs, that makes it an audit: it changes nothing,
        and its answer tells whether the flow exists.
        """
        carried: dict[str, Any] = {}
        for position, field in _UPDATABLE:
            value = self[position]
            if old is not None:
                old_value = old[position]
                if value == old_value or (field.is_equivalent and field.is_equivalent(value, old_value)):
                    continue
            carried[field.name] = field.removal_value if value is None else value
        if "area" not in carried:
            carried["qos"] = self.qos
        return BearerRequest(StartStopIndication.UPDATE, tmgi, flow_id, **carried)


check_attributes("BearerParams in mb2/params.py", BearerParams._fields)
