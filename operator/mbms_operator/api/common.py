"""Holds the names and models that all the kinds share: annotations, references, label selectors and conditions."""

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
"""When the operator itself sets the reset annotation, after a restore of etcd, the value starts with this."""
BEARER_ANNOTATION = f"{GROUP}/bearer"
"""This names the bearer of a Service, an EndpointSlice or a ConfigMap, even after a restore drops ownerReferences."""
DEFAULT_BMSC = "default"

# These patterns read kubectl's syntax for label selectors.
_COMMA_OUTSIDE_BRACKETS = r",(?![^(]*\))"
_EXISTENCE_TERM = r"(!?)\s*([-\w./]+)"
_EQUALITY_TERM = r"([-\w./]+)\s*(==?|!=)\s*([-\w.]*)"
_SET_TERM = r"([-\w./]+)\s+(in|notin)\s*\(([-\w., ]+)\)"


class ObjectReference(ApiModel):
    """Refers to another object by name."""

    name: ObjectName
    """The name of the object that is referred to."""


class LabelRequirement(ApiModel):
    """Holds one entry of a label selector's matchExpressions."""

    key: Annotated[str, Field(min_length=1, max_length=317)]
    """The label's key."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label must relate to the values."""
    values: Annotated[list[str], Field(max_length=256)] | None = None
    """The values to compare the label with. In and NotIn need them, and the other operators take none."""

    rules: ClassVar = (
        CelRule(
            "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
            "In and NotIn need values, and the other operators take none",
            lambda requirement: (requirement.operator in ("In", "NotIn")) == bool(requirement.values),
        ),
    )

    def matches(self, labels: dict[str, str]) -> bool:
        present = labels.get(self.key) in self.values if self.values else self.key in labels
        return present == (self.operator in ("In", "Exists"))


class LabelSelector(ApiModel):
    """Selects objects by their labels, as Kubernetes' own LabelSelector does. An empty selector matches everything."""

    match_labels: dict[str, str] | None = None
    """Labels that must all be present with these values."""
    match_expressions: Annotated[list[LabelRequirement], Field(max_length=32)] | None = None
    """Requirements that must all hold."""

    @classmethod
    def parse(cls, text: str) -> "LabelSelector":
        """Read a selector in kubectl's syntax. Raise ValueError if it is malformed."""
        terms = [term.strip() for term in re.split(_COMMA_OUTSIDE_BRACKETS, text)] if text.strip() else []
        return cls.model_validate({"matchExpressions": [_requirement(term) for term in terms]})

    def matches(self, labels: dict[str, str]) -> bool:
        has_labels = (self.match_labels or {}).items() <= labels.items()
        return has_labels and all(requirement.matches(labels) for requirement in self.match_expressions or ())


def _requirement(term: str) -> Json:
    """Turn one term of a selector, such as `tier!=gold`, into an entry of matchExpressions."""
    if match := re.fullmatch(_EXISTENCE_TERM, term):
        negation, key = match.groups()
        return {"key": key, "operator": "DoesNotExist" if negation else "Exists"}
    match = re.fullmatch(_EQUALITY_TERM, term) or re.fullmatch(_SET_TERM, term)
    if not match:
        raise ValueError(f"{term!r} is no label selector: write key=value, key!=value, key, !key or key in (a,b)")
    key, operator, listed = match.groups()
    values = [value.strip() for value in listed.split(",")]
    return {"key": key, "operator": "NotIn" if operator in ("!=", "notin") else "In", "values": values}


class Condition(ApiModel):
    """Holds one status condition, in the form of Kubernetes' metav1.Condition."""

    type: str
    """What the condition is about, such as Ready."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition holds."""
    reason: str
    """The cause, as one word."""
    message: str
    """The cause, and what to do about it."""
    observed_generation: int
    """The generation of the spec that this condition describes."""
    last_transition_time: str
    """When the condition's status last changed."""


class Status(ApiModel):
    """Holds the status fields that every kind has."""

    observed_generation: int = -1
    """The generation of the spec that this status describes. It is -1 until the operator has seen the object."""
    conditions: Annotated[list[Condition], UniqueListType("type")] | None = None
    """Ready is always present. Reconciling, Stalled and others are present while they apply. Ready describes the state
    at the BM-SC, the carrier's broadcast server, and not what the radio network transmits.
    """
