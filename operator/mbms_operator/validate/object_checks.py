"""The API server's verdict on one object, in words that say how to fix it."""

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
_TOP_LEVEL = ("apiVersion", "kind", "metadata", "spec", "status")
_WORD = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_QUALIFIED_NAME = f"([a-z0-9]([-a-z0-9.]{{0,251}}[a-z0-9])?/)?{_WORD}"
_KEY_ADVICE = "must be a key of up to 63 characters, such as team or example.org/team"
_NAMESPACE = form(
    "([a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)?", "must be up to 63 lower-case letters, digits and hyphens, such as fire-1"
)
_LABEL_VALUE = form(f"({_WORD})?", "must be up to 63 letters, digits, hyphens, underscores and dots, such as fire-1")
_TYPES = {
    "int": "a whole number, without quotes",
    "string": "text: put it in quotes",
    "bool": "true or false, without quotes",
}
_TYPES |= {"list": "a list, such as [1, 2]", "dict": "a mapping", "model": "a mapping of fields"}
_MOST_FAULTS_IN_ONE_OBJECT = 20


class ValidationFinding(NamedTuple):
    file: str
    line: int
    subject: str
    message: str
    is_fault: bool = True

    def __str__(self) -> str:
        parts = (f"{self.file}:{self.line}", "" if self.is_fault else "warning", self.subject, self.message)
        return printable(": ".join(filter(None, parts)), 1000)


class Metadata(ApiModel):
    name: ObjectName | None = None
    generate_name: str | None = None
    namespace: Annotated[str, _NAMESPACE] | None = None
    labels: dict[Annotated[str, form(_QUALIFIED_NAME, _KEY_ADVICE)], Annotated[str, _LABEL_VALUE]] | None = None
    annotations: dict[Annotated[str, form(f"(?i){_QUALIFIED_NAME}", _KEY_ADVICE)], str] | None = None
    finalizers: list[str] | None = None
    # What the API server adds, and `kubectl get -o yaml` shows.
    uid: Any = None
    resource_version: Any = None
    generation: Any = None
    creation_timestamp: Any = None
    deletion_timestamp: Any = None
    deletion_grace_period_seconds: Any = None
    owner_references: Any = None
    managed_fields: Any = None
    self_link: Any = None

    rules: ClassVar = (CelRule("", "is missing: add it", lambda it: it.name or it.generate_name, field="name"),)


@dataclass
class Manifest:
    kind: CustomKind
    key: ObjectKey
    file: str
    node: YamlNode
    spec: Any = None
    """None if it is faulty."""

    @property
    def place(self) -> str:
        return f"{self.file}:{self.node.line}"

    def finding(
        self, path: FieldPath, message: str, *, is_fault: bool = True, line: int | None = None
    ) -> ValidationFinding:
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")
        subject = f"{self.kind.name} {self.key.name or '(unnamed)'}: {field}"
        return ValidationFinding(self.file, line or self.node.nearest(path).line, subject, message, is_fault)


def objects_in(document: YamlNode) -> Iterator[YamlNode]:
    """The document, or the items of a List."""
    value = document.value
    if isinstance(value, dict) and not str(value.get("kind")).endswith("List"):
        yield document
    elif isinstance(value, dict | list):
        items = document if isinstance(value, list) else document.children.get("items")
        for item in items.children.values() if items else ():
            yield from objects_in(item)


def recognise(node: YamlNode, file: str, default_namespace: str) -> Manifest | ValidationFinding | None:
    """None for an object of another kind."""
    api_version, name = str(node.value.get("apiVersion", "")), str(node.value.get("kind", ""))
    in_our_group = api_version.partition("/")[0] == GROUP
    if name not in _KINDS and in_our_group:
        return ValidationFinding(
            file, node.nearest(["kind"]).line, "kind", f"{name!r} is unknown: write {_one_of(list(_KINDS))}"
        )
    if name not in _KINDS or (api_version and "mbms" not in api_version.lower() and "." in api_version):
        return None
    if api_version != API_VERSION:
        return ValidationFinding(file, node.nearest(["apiVersion"]).line, "apiVersion", f"a {name} needs {API_VERSION}")
    meta = node.value.get("metadata")
    meta = meta if isinstance(meta, dict) else {}
    namespace = str(meta.get("namespace") or default_namespace) if _KINDS[name].namespaced else ""
    return Manifest(_KINDS[name], ObjectKey(namespace, str(meta.get("name", ""))), file, node)


def check(manifest: Manifest) -> list[ValidationFinding]:
    """Sets `manifest.spec` if that is sound."""
    body, findings = ({"spec": {}} if manifest.kind is LINEUP else {}) | manifest.node.value, []
    for name in body.keys() - set(_TOP_LEVEL):
        findings.append(manifest.finding([name], _unknown_field(name, list(_TOP_LEVEL))))
    for section, model in (("metadata", Metadata), ("spec", manifest.kind.spec)):
        try:
            parsed = model.model_validate(body[section], extra="forbid")
            manifest.spec = parsed if section == "spec" else None
        except KeyError:
            findings.append(manifest.finding([section], "is missing: add it"))
        except ValidationError as invalid:
            errors = invalid.errors(include_url=False)[:_MOST_FAULTS_IN_ONE_OBJECT]
            findings += [_explain(manifest, section, model, error) for error in errors]
    for path, node in manifest.node.walk():
        for name, line in node.repeated_keys:
            findings.append(manifest.finding([*path, name], "is given twice: remove one", line=line))
        if path[:1] == ("spec",) and path[-1] != "plmn" and (doubt := doubt_about(path, node)):
            findings.append(manifest.finding(path, doubt, is_fault=False))
    return findings


def _explain(manifest: Manifest, section: str, model: type[ApiModel], error: ErrorDetails) -> ValidationFinding:
    context, kind, value = error.get("ctx", {}), error["type"], error["input"]
    path = [section, *(step for step in error["loc"] if step != "[key]"), *filter(None, [context.get("field")])]
    written = manifest.node.nearest(path).written
    if kind == "missing":
        description = _schema_at(model, path[1:]).get("description", "")
        return manifest.finding(path, f"is missing: add it. {description}".strip())
    if kind == "extra_forbidden":
        return manifest.finding(
            path, _unknown_field(str(path[-1]), list(_schema_at(model, path[1:-1]).get("properties", ())))
        )
    shown = "" if isinstance(value, dict | list) else f"{written or repr(value)[:80]} "
    return manifest.finding(path, _known_slip(path, value, written) or shown + _requirement(error))


def _known_slip(path: FieldPath, value: object, written: str | None) -> str | None:
    if path[-1] == "plmn" and not isinstance(value, str):
        digits = re.sub(r"\D", "", written or "")
        example = f"{digits[:3]}-{digits[3:]}" if len(digits) in (5, 6) else "001-01"
        return f'{written or value} is unquoted, so YAML reads it as {value}: write MCC-MNC in quotes, as "{example}"'
    if path[-1] == "plmn":
        return f'{value!r} is not MCC-MNC: write three digits, a hyphen and two or three digits, as "001-01"'
    if str(path[-1]).endswith("Bitrate") and (match := re.fullmatch(r"([0-9.]+) ?(m|K|k?bps|kbit/s)", str(value))):
        if match[2] == "m":
            return f"{value} means thousandths of a bit/s: for megabits write {match[1]}M"
        return f"{value} is no Kubernetes quantity: write {match[1]}{'' if match[2] == 'bps' else 'k'}"
    if isinstance(value, str | float) and (advice := as_hex(path, written or str(value))):
        return f"{written or repr(value)} must be a whole number, without quotes: {advice}"
    return None


def _requirement(error: ErrorDetails) -> str:
    context, kind = error.get("ctx", {}), error["type"]
    if kind.endswith("_type"):
        return f"must be {_TYPES.get(kind.removesuffix('_type'), error['msg'])}"
    if kind == "too_short":
        return "is empty: add an item, or remove the field"
    if kind == "too_long":
        return f"has {context['actual_length']} items: keep it to {context['max_length']}"
    return re.sub("^(Input|String) should", "must", error["msg"])


def _unknown_field(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name[:100], known, n=1)
    return f"is an unknown field: did you mean {close[0]}?" if close else f"is an unknown field: use {_one_of(known)}"


def _one_of(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


_schema_of = functools.cache(model_schema)


def _schema_at(model: type[ApiModel], path: FieldPath) -> Json:
    if model is Metadata:
        return {"properties": dict.fromkeys(field.alias for field in Metadata.model_fields.values())}
    schema = _schema_of(model)
    for step in path:
        schema = schema.get("items", {}) if isinstance(step, int) else schema.get("properties", {}).get(step, {})
    return schema
