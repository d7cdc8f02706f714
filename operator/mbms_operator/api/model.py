"""Provides the base of all models, and validation rules that are stated once for the API server and for Python.

The API server checks a rule in CEL when an object is applied. `mbms-operator validate` has no API server, and an older
or edited CRD may let a bad spec through to the operator, so both check the same rule in Python.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler, GetJsonSchemaHandler, model_validator
from pydantic.alias_generators import to_camel
from pydantic_core import CoreSchema, PydanticCustomError, core_schema

Json = dict[str, Any]


@dataclass(frozen=True)
class CelRule:
    """Pairs a CEL rule with the same check in Python. Put it in a field's `Annotated`, or in a model's `rules`."""

    cel: str
    message: str
    holds: Callable[[Any], object] | None = None
    """This is the check in Python. A rule about changes has none, because only the API server has the old value."""
    field: str | None = None
    """A rule on a whole object reports its failure at this field."""

    def check(self, value: Any) -> Any:
        """Return the value if the rule holds, and otherwise raise pydantic's error with the rule's message."""
        if self.holds and not self.holds(value):
            raise PydanticCustomError("rule", "{message}", {"message": self.message, "field": self.field})
        return value

    def add_to(self, schema: Json) -> Json:
        """Return a copy of the schema with this rule among its validations."""
        rule = {"rule": self.cel, "message": self.message}
        if self.field:
            rule["fieldPath"] = f".{self.field}"
        return schema | {"x-kubernetes-validations": [*schema.get("x-kubernetes-validations", ()), rule]}

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self.check, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> Json:
        return self.add_to(handler(schema))


def form(pattern: str, message: str) -> CelRule:
    """Return a rule that a whole string matches the pattern.

    It takes the place of a schema's `pattern`, whose error shows the user the regular expression and no example.
    """
    return CelRule(f"self.matches('^({pattern})$')", message, re.compile(pattern).fullmatch)


def cel_text(field: str) -> str:
    """Return the CEL for the text of a field of `self` that holds an integer or a string.

    Kubernetes 1.31 to 1.33 ignore the maxLength of such a field. They estimate a rule's cost as if it held 3 MB, and
    refuse the CRD. They do not follow the value through a map literal. The true cost is small either way, because the
    API server checks maxLength before it runs any rule.
    """
    return f"string({{'value': self.{field}}}.value)"


def unchangeable(field: str) -> CelRule:
    """Return a rule that a field cannot be changed, added or removed once the object exists."""
    cel = f"has(self.{field}) == has(oldSelf.{field}) && (!has(self.{field}) || self.{field} == oldSelf.{field})"
    return CelRule(cel, f"{field} cannot be changed: create a new object instead", field=field)


class UniqueListType:
    """Forbids duplicates in a list, by making it a Kubernetes list of type `set`, or of type `map` with these keys.

    The same check in CEL would be far over the API server's cost budget.
    """

    def __init__(self, *keys: str) -> None:
        self._keys = keys

    def _check(self, items: list[Any]) -> list[Any]:
        seen = set()
        for item in items:
            identity = tuple(getattr(item, key) for key in self._keys) or (item,)
            if identity in seen:
                twice = " ".join(map(str, identity))
                raise PydanticCustomError("duplicate", "lists {twice} twice: remove one", {"twice": twice})
            seen.add(identity)
        return items

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self._check, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> Json:
        if not self._keys:
            return handler(schema) | {"x-kubernetes-list-type": "set"}
        return handler(schema) | {
            "x-kubernetes-list-type": "map",
            "x-kubernetes-list-map-keys": list(self._keys),
        }


def _add_rules(schema: Json, model: "type[ApiModel]") -> None:
    """Complete a model's JSON schema with the rules that belong on the object itself."""
    for name, field in schema.get("properties", {}).items():
        for choice in field.get("anyOf", [field]):
            if choice.get("x-kubernetes-int-or-string"):
                _move_rules_to_parent(schema, name, choice)
    for rule in model.rules:
        schema.update(rule.add_to(schema))


def _move_rules_to_parent(parent: Json, name: str, field: Json) -> None:
    """Move the rules of an integer or string to its parent, which is the only place where `cel_text` works."""
    for rule in field.pop("x-kubernetes-validations", ()):
        cel = rule["rule"].replace("string(self)", cel_text(name))
        parent.update(CelRule(f"!has(self.{name}) || {cel}", rule["message"], field=name).add_to(parent))


class ApiModel(BaseModel):
    """Every model derives from this class. Its fields are camelCase in JSON, frozen, and never coerced."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        frozen=True,
        strict=True,
        use_attribute_docstrings=True,
        json_schema_extra=_add_rules,
    )
    rules: ClassVar[tuple[CelRule, ...]] = ()
    """These rules concern several fields of the object, or a change to one of them."""

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        for rule in self.rules:
            rule.check(self)
        return self
