"""Names and models that the kinds share."""

import re
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.model import ApiModel, CelRule, Json, UniqueListType
from mbms_operator.api.scalars import ObjectName

GROUP = "mbms-operator.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
FINALIZER = f"{GROUP}/off-air"
MANAGED_BY = ("app.kubernetes.io/managed-by", "mbms-operator")
RETRY_ANNOTATION = f"{GROUP}/retry"
RESET_ANNOTATION = f"{GROUP}/reset"
RESET_AFTER_RESTORE = "restored-"
"""The start of a value that the operator itself gives that annotation."""
BEARER_ANNOTATION = f"{GROUP}/bearer"
"""On a Service, an EndpointSlice or a ConfigMap. It outlasts a restore that drops ownerReferences."""
DEFAULT_BMSC = "default"


class ObjectReference(ApiModel):
    name: ObjectName
    """The object's name."""


class LabelRequirement(ApiModel):
    key: Annotated[str, Field(min_length=1, max_length=317)]
    """The label's key."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label relates to the values."""
    values: Annotated[list[str], Field(max_length=256)] | None = None
    """For In and NotIn."""

    rules: ClassVar = (
        CelRule(
            "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
            "In and NotIn need values, and the other operators take none",
            lambda it: (it.operator in ("In", "NotIn")) == bool(it.values),
        ),
    )

    def matches(self, labels: dict[str, str]) -> bool:
        present = labels.get(self.key) in self.values if self.values else self.key in labels
        return present == (self.operator in ("In", "Exists"))


class LabelSelector(ApiModel):
    match_labels: dict[str, str] | None = None
    """Labels that must all be present with these values."""
    match_expressions: Annotated[list[LabelRequirement], Field(max_length=32)] | None = None
    """Requirements that must all hold."""

    @classmethod
    def parse(cls, text: str) -> "LabelSelector":
        """Read kubectl's syntax. Raises ValueError."""
        terms = [term.strip() for term in re.split(r",(?![^(]*\))", text)] if text.strip() else []
        return cls.model_validate({"matchExpressions": [_requirement(term) for term in terms]})

    def matches(self, labels: dict[str, str]) -> bool:
        exact = (self.match_labels or {}).items() <= labels.items()
        return exact and all(requirement.matches(labels) for requirement in self.match_expressions or ())


def _requirement(term: str) -> Json:
    if match := re.fullmatch(r"(!?)\s*([-\w./]+)", term):
        return {"key": match[2], "operator": "DoesNotExist" if match[1] else "Exists"}
    match = re.fullmatch(r"([-\w./]+)\s*(==?|!=)\s*([-\w.]*)", term) or re.fullmatch(
        r"([-\w./]+)\s+(in|notin)\s*\(([-\w., ]+)\)", term
    )
    if not match:
        raise ValueError(f"{term!r} is no label selector: write key=value, key!=value, key, !key or key in (a,b)")
    values = [value.strip() for value in match[3].split(",")]
    return {"key": match[1], "operator": "NotIn" if match[2] in ("!=", "notin") else "In", "values": values}


class Condition(ApiModel):
    type: str
    """What the condition is about."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """The cause, as one word."""
    message: str
    """The cause, and what to do about it."""
    observed_generation: int
    """The generation of the spec that this describes."""
    last_transition_time: str
    """When the status last changed."""


class Status(ApiModel):
    observed_generation: int = -1
    """The generation of the spec that this status describes. -1 until the operator has seen the object."""
    conditions: Annotated[list[Condition], UniqueListType("type")] | None = None
    """Ready always; Reconciling, Stalled and others while they apply. Ready speaks of the BM-SC, not of the radio."""
