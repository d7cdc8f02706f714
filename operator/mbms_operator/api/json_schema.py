"""Generates JSON schemas from the models, for editors and for validators such as kubeconform.

scripts/generate.py writes them to `schemas/`. They follow the CRDs, but they also refuse unknown fields, as kubectl
does. JSON Schema cannot express the CRDs' CEL rules, so `validate` finds more faults than these schemas do.
"""

from mbms_operator.api.common import API_VERSION, GROUP, VERSION
from mbms_operator.api.crd import root_schema
from mbms_operator.api.kinds import CUSTOM_KINDS, CustomKind
from mbms_operator.api.model import Json

_DIALECT = {"$schema": "http://json-schema.org/draft-07/schema#"}


def schema_files() -> dict[str, Json]:
    """Return each schema by its path. A kind's path is the one that kubeconform builds from its template."""
    by_kind = {kind: _kind_schema(kind) for kind in CUSTOM_KINDS}
    files = {f"{GROUP}/{kind.name.lower()}_{VERSION}.json": _DIALECT | schema for kind, schema in by_kind.items()}
    choices = [
        {
            "if": {"properties": {"kind": {"const": kind.name}}, "required": ["kind"]},
            "then": {"$ref": path},
        }
        for kind, path in zip(by_kind, files, strict=True)
    ]
    description = "Checks the objects of mbms-operator in a file, and accepts objects of any other kind."
    return files | {"all.json": _DIALECT | {"description": description, "allOf": choices}}


def _kind_schema(kind: CustomKind) -> Json:
    root = root_schema(kind)
    fields = root["properties"]
    fields["apiVersion"]["enum"] = [API_VERSION]
    fields["kind"]["enum"] = [kind.name]
    # People do not write status, but a manifest may have been saved from a cluster.
    fields["status"] = {"type": "object", "description": fields["status"]["description"]}
    root["required"] = ["apiVersion", "kind", "metadata", *root.get("required", ())]
    return _converted(root)


def _converted(node: Json, *, may_be_null: bool = False) -> Json:
    """Return a node of a CRD's schema, and everything below it, in JSON Schema's own terms."""
    schema = {key: value for key, value in node.items() if not key.startswith("x-kubernetes-") and key != "format"}
    types = ["integer", "string"] if node.get("x-kubernetes-int-or-string") else [node["type"]]
    if may_be_null:  # The API server drops a null, as in `bmscRef:` with nothing after it.
        types.append("null")
        if "enum" in node:
            schema["enum"] = [*node["enum"], None]
    schema["type"] = types if len(types) > 1 else types[0]
    if node.get("x-kubernetes-list-type") in ("set", "map"):
        schema["uniqueItems"] = True
    if "properties" in node:
        required = node.get("required", ())
        fields = node["properties"].items()
        schema["properties"] = {name: _converted(field, may_be_null=name not in required) for name, field in fields}
        schema["additionalProperties"] = False
    for key in ("items", "additionalProperties"):
        if isinstance(node.get(key), dict):
            schema[key] = _converted(node[key])
    return schema
