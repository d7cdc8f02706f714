"""This module checks one object as the API server would, and words each fault so that it says how to fix it.

`run` calls `objects_in`, `recognise` and `check` for each document. A spec is validated by the same pydantic model from
which its CRD is generated, so its rules are not repeated here. Most of this module turns pydantic's errors into advice.
"""

import difflib
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from mbms_operator.api.common import API_VERSION, GROUP
from mbms_operator.api.crd import model_schema
from mbms_operator.api.kinds import CUSTOM_KINDS, LINEUP, CustomKind, ObjectKey
from mbms_operator.api.model import ApiModel, CelRule, Json, form
from mbms_operator.api.scalars import ObjectName
from mbms_operator.support.text import printable
from mbms_operator.validate.ambiguous_numbers import as_hex, doubt_about
from mbms_operator.validate.yaml_reader import FieldPath, YamlNode

_KINDS = {kind.name: kind for kind in CUSTOM_KINDS}
_TOP_LEVEL_FIELDS = ("apiVersion", "kind", "metadata", "spec", "status")
# These patterns are Kubernetes' rules for the keys and values of labels, and for the name of a namespace.
_NAME_PART = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_QUALIFIED_NAME = f"([a-z0-9]([-a-z0-9.]{{0,251}}[a-z0-9])?/)?{_NAME_PART}"
_KEY_ADVICE = "must be a key of up to 63 characters, such as team or example.org/team"
_NAMESPACE = form(
    "([a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)?", "must be up to 63 lower-case letters, digits and hyphens, such as fire-1"
)
_LABEL_VALUE = form(
    f"({_NAME_PART})?", "must be up to 63 letters, digits, hyphens, underscores and dots, such as fire-1"
)
_TYPE_ADVICE = {
    "int": "a whole number, without quotes",
    "string": "text: put it in quotes",
    "bool": "true or false, without quotes",
    "list": "a list, such as [1, 2]",
    "dict": "a mapping",
    "model": "a mapping of fields",
}
"""The keys are pydantic's error types, such as `int_type`, without their suffix."""
_MAX_FAULTS_PER_SECTION = 20
_MAX_FINDING_LENGTH = 1000
_MAX_QUOTED_VALUE_LENGTH = 80
_MAX_COMPARED_NAME_LENGTH = 100


class ValidationFinding(NamedTuple):
    """A finding is one fault or warning, and prints as `file:line: subject: message`.

    `subject` names the object and its field, and is empty if the finding is about the whole file.
    """

    file: str
    line: int
    subject: str
    message: str
    is_fault: bool = True

    def __str__(self) -> str:
        parts = (f"{self.file}:{self.line}", "" if self.is_fault else "warning", self.subject, self.message)
        return printable(": ".join(filter(None, parts)), _MAX_FINDING_LENGTH)


class Metadata(ApiModel):
    """This model holds the API server's rules for `metadata`, which a CRD's schema does not describe."""

    name: ObjectName | None = None
    generate_name: str | None = None
    namespace: Annotated[str, _NAMESPACE] | None = None
    labels: dict[Annotated[str, form(_QUALIFIED_NAME, _KEY_ADVICE)], Annotated[str, _LABEL_VALUE]] | None = None
    annotations: dict[Annotated[str, form(f"(?i){_QUALIFIED_NAME}", _KEY_ADVICE)], str] | None = None
    finalizers: list[str] | None = None
    # The API server adds these fields. They are accepted unchecked, so that the output of `kubectl get -o yaml` passes.
    uid: Any = None
    resource_version: Any = None
    generation: Any = None
    creation_timestamp: Any = None
    deletion_timestamp: Any = None
    deletion_grace_period_seconds: Any = None
    owner_references: Any = None
    managed_fields: Any = None
    self_link: Any = None

    rules: ClassVar = (CelRule("", "is missing: add it", lambda meta: meta.name or meta.generate_name, field="name"),)


@dataclass
class Manifest:
    """A manifest is one object of our kinds, together with where it was read."""

    kind: CustomKind
    key: ObjectKey
    file: str
    node: YamlNode
    spec: Any = None
    """`check` sets this to the parsed spec. It stays None if the spec is missing or invalid."""

    @property
    def place(self) -> str:
        """Return `file:line` of the object's beginning."""
        return f"{self.file}:{self.node.line}"

    def finding(
        self, path: FieldPath, message: str, *, is_fault: bool = True, line: int | None = None
    ) -> ValidationFinding:
        """Return a finding about the field at `path`. By default it has the line of the field or its nearest parent."""
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")
        subject = f"{self.kind.name} {self.key.name or '(unnamed)'}: {field}"
        return ValidationFinding(self.file, line or self.node.nearest(path).line, subject, message, is_fault)


def objects_in(document: YamlNode) -> Iterator[YamlNode]:
    """Yield the document if it is one object, or else the objects in a plain list or in the `items` of a List kind."""
    if isinstance(document.value, list):
        for item in document.children.values():
            yield from objects_in(item)
    elif isinstance(document.value, dict):
        is_list_kind = str(document.value.get("kind")).endswith("List")
        if not is_list_kind:
            yield document
        elif items := document.children.get("items"):
            for item in items.children.values():
                yield from objects_in(item)


def recognise(node: YamlNode, file: str, default_namespace: str) -> Manifest | ValidationFinding | None:
    """Return a manifest for an object of our kinds, and None for any other object.

    Return a finding if the object seems to be meant as ours, but has a wrong `kind` or `apiVersion`.
    """
    api_version = str(node.value.get("apiVersion", ""))
    kind_name = str(node.value.get("kind", ""))
    kind = _KINDS.get(kind_name)
    if kind is None:
        if api_version.partition("/")[0] != GROUP:
            return None
        message = f"{kind_name!r} is unknown: write {_one_of(list(_KINDS))}"
        return ValidationFinding(file, node.nearest(["kind"]).line, "kind", message)
    # Another project may have a kind of the same name. A group with "mbms" in it is taken for a misspelling of ours.
    is_foreign_group = "." in api_version and "mbms" not in api_version.lower()
    if is_foreign_group:
        return None
    if api_version != API_VERSION:
        message = f"a {kind_name} needs {API_VERSION}"
        return ValidationFinding(file, node.nearest(["apiVersion"]).line, "apiVersion", message)
    metadata = node.value.get("metadata")
    if not isinstance(metadata, dict):
        metadata = {}
    namespace = str(metadata.get("namespace") or default_namespace) if kind.namespaced else ""
    return Manifest(kind, ObjectKey(namespace, str(metadata.get("name", ""))), file, node)


def check(manifest: Manifest) -> list[ValidationFinding]:
    """Return the faults and warnings of one object, and set `manifest.spec` if the spec is valid."""
    defaults: Json = {"spec": {}} if manifest.kind is LINEUP else {}  # Only a lineup may leave out its spec.
    body = defaults | manifest.node.value
    findings = []
    for name in body.keys() - set(_TOP_LEVEL_FIELDS):
        findings.append(manifest.finding([name], _unknown_field_advice(name, list(_TOP_LEVEL_FIELDS))))
    for section, model in (("metadata", Metadata), ("spec", manifest.kind.spec)):
        try:
            parsed = model.model_validate(body[section], extra="forbid")
            manifest.spec = parsed if section == "spec" else None
        except KeyError:
            findings.append(manifest.finding([section], "is missing: add it"))
        except ValidationError as invalid:
            errors = invalid.errors(include_url=False)[:_MAX_FAULTS_PER_SECTION]
            findings += [_explain(manifest, section, model, error) for error in errors]
    findings += _check_spelling(manifest)
    return findings


def _check_spelling(manifest: Manifest) -> Iterator[ValidationFinding]:
    """Yield what only the text shows, and the parsed values do not: repeated keys and ambiguous numbers."""
    for path, node in manifest.node.walk():
        for name, line in node.repeated_keys:
            yield manifest.finding([*path, name], "is given twice: remove one", line=line)
        # A PLMN that YAML reads as a number is already a fault, with advice of its own.
        if path[:1] == ("spec",) and path[-1] != "plmn" and (warning := doubt_about(path, node)):
            yield manifest.finding(path, warning, is_fault=False)


def _explain(manifest: Manifest, section: str, model: type[ApiModel], error: ErrorDetails) -> ValidationFinding:
    """Turn one of pydantic's errors in `metadata` or `spec` into a finding."""
    path = _path_of(section, error)
    if error["type"] == "missing":
        description = _schema_at(model, path[1:]).get("description", "")
        return manifest.finding(path, f"is missing: add it. {description}".strip())
    if error["type"] == "extra_forbidden":
        known_fields = list(_schema_at(model, path[1:-1]).get("properties", ()))
        return manifest.finding(path, _unknown_field_advice(str(path[-1]), known_fields))
    value = error["input"]
    written = manifest.node.nearest(path).written
    if advice := _common_mistake_advice(path, value, written):
        return manifest.finding(path, advice)
    if isinstance(value, dict | list):
        return manifest.finding(path, _requirement(error))
    shown_value = written or repr(value)[:_MAX_QUOTED_VALUE_LENGTH]
    return manifest.finding(path, f"{shown_value} {_requirement(error)}")


def _path_of(section: str, error: ErrorDetails) -> list[str | int]:
    """Return the path of the field that an error is about."""
    # pydantic adds the step "[key]" when a mapping's key is at fault.
    path = [section, *(step for step in error["loc"] if step != "[key]")]
    # A `CelRule` is checked on a whole model, and may name the field to blame.
    if blamed_field := error.get("ctx", {}).get("field"):
        path.append(blamed_field)
    return path


def _common_mistake_advice(path: FieldPath, value: object, written: str | None) -> str | None:
    """Return specific advice for a usual mistake in a PLMN, a bitrate, a service area or a cell."""
    if path[-1] == "plmn":
        return _plmn_advice(value, written)
    if str(path[-1]).endswith("Bitrate") and (advice := _bitrate_unit_advice(value)):
        return advice
    if isinstance(value, str | float) and (advice := as_hex(path, written or str(value))):
        return f"{written or repr(value)} must be a whole number, without quotes: {advice}"
    return None


def _plmn_advice(value: object, written: str | None) -> str:
    if isinstance(value, str):
        return f'{value!r} is not MCC-MNC: write three digits, a hyphen and two or three digits, as "001-01"'
    digits = re.sub(r"\D", "", written or "")
    example = f"{digits[:3]}-{digits[3:]}" if len(digits) in (5, 6) else "001-01"
    return f'{written or value} is unquoted, so YAML reads it as {value}: write MCC-MNC in quotes, as "{example}"'


def _bitrate_unit_advice(value: object) -> str | None:
    match = re.fullmatch(r"([0-9.]+) ?(m|K|k?bps|kbit/s)", str(value))
    if not match:
        return None
    number, unit = match.groups()
    if unit == "m":
        return f"{value} means thousandths of a bit/s: for megabits write {number}M"
    suffix = "" if unit == "bps" else "k"
    return f"{value} is no Kubernetes quantity: write {number}{suffix}"


def _requirement(error: ErrorDetails) -> str:
    """Return the rule that the value broke, as words that can follow the value."""
    error_type = error["type"]
    if error_type.endswith("_type"):
        return f"must be {_TYPE_ADVICE.get(error_type.removesuffix('_type'), error['msg'])}"
    if error_type == "too_short":
        return "is empty: add an item, or remove the field"
    if error_type == "too_long":
        context = error.get("ctx", {})
        return f"has {context['actual_length']} items: keep it to {context['max_length']}"
    return re.sub("^(Input|String) should", "must", error["msg"])


def _unknown_field_advice(name: str, known_fields: list[str]) -> str:
    similar = difflib.get_close_matches(name[:_MAX_COMPARED_NAME_LENGTH], known_fields, n=1)
    if similar:
        return f"is an unknown field: did you mean {similar[0]}?"
    return f"is an unknown field: use {_one_of(known_fields)}"


def _one_of(names: list[str]) -> str:
    """Join the names as in "a, b or c"."""
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


_schema_of = functools.cache(model_schema)


def _schema_at(model: type[ApiModel], path: FieldPath) -> Json:
    """Return the OpenAPI schema of the model's field at `path`, or an empty one. `Metadata` gives only its names."""
    if model is Metadata:
        return {"properties": dict.fromkeys(field.alias for field in Metadata.model_fields.values())}
    schema = _schema_of(model)
    for step in path:
        schema = schema.get("items", {}) if isinstance(step, int) else schema.get("properties", {}).get(step, {})
    return schema
