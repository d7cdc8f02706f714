"""Generates the CustomResourceDefinitions from the models.

scripts/generate.py writes them to `crds/` and to the chart, and the operator compares them with the installed ones.
pydantic's JSON schema has references and unions, which Kubernetes does not accept, so this module rewrites it.
"""

import yaml

from mbms_operator.api.common import GROUP, VERSION
from mbms_operator.api.kinds import CRD, LINEUP, POOL, CustomKind
from mbms_operator.api.model import ApiModel, Json

_SHAPE_KEYS = ("type", "description", "properties", "items", "additionalProperties", "x-kubernetes-int-or-string")
_NEVER_DELETE = {"helm.sh/resource-policy": "keep", "argocd.argoproj.io/sync-options": "Delete=false,Prune=false"}
"""Deleting a CRD deletes its objects, so no tool may do that as part of an uninstall or a rollback."""


def model_schema(model: type[ApiModel]) -> Json:
    """Return the model's JSON schema in Kubernetes' structural form, which has no references and no unions."""
    schema = model.model_json_schema()
    definitions = schema.pop("$defs", {})
    # pydantic takes these descriptions from the docstrings of the classes, which are not written for users.
    for class_schema in (schema, *definitions.values()):
        class_schema.pop("description", None)
    return _structural(schema, definitions)


def _structural(node: Json, definitions: Json) -> Json:
    """Return a node and everything below it in structural form."""
    node = _resolved(node, definitions)
    if "description" in node:
        # A long docstring has line breaks, which would end a row of the reference's tables.
        node["description"] = " ".join(node["description"].split())
    if "properties" in node:
        node["properties"] = {name: _structural(child, definitions) for name, child in node["properties"].items()}
    for key in ("items", "additionalProperties"):
        if isinstance(node.get(key), dict):
            node[key] = _structural(node[key], definitions)
    default = node.get("default")
    if isinstance(default, dict):
        # The API server fills in the members that have defaults of their own.
        node["default"] = {name: value for name, value in default.items() if name in node.get("required", ())}
    return node


def _resolved(node: Json, definitions: Json) -> Json:
    """Return a copy of the node without a title, with `X | None` reduced to X, and with its reference filled in."""
    node = {key: value for key, value in node.items() if key != "title" and value is not None}
    choices = node.pop("anyOf", None)
    if choices:
        (only,) = (choice for choice in choices if choice.get("type") != "null")
        node = only | node
    reference = node.pop("$ref", None)
    if reference:
        node = definitions[reference.rpartition("/")[2]] | node
        node.pop("title", None)
    return node


def _shape_only(node: Json) -> Json:
    """Return a schema without its validation."""
    shape = {key: node[key] for key in _SHAPE_KEYS if key in node}
    if "properties" in shape:
        shape["properties"] = {name: _shape_only(child) for name, child in shape["properties"].items()}
    if "items" in shape:
        shape["items"] = _shape_only(shape["items"])
    return shape


def _status_schema(kind: CustomKind) -> Json:
    # Only the operator writes status, so validating it would just cost the API server time on every write.
    status = _shape_only(model_schema(kind.status))
    fields = status["properties"]
    fields["observedGeneration"]["default"] = -1
    for field in fields.values():
        if field["type"] == "object":
            # Otherwise managedFields lists every member, in each write and each watch event.
            field["x-kubernetes-map-type"] = "atomic"
    if kind is LINEUP:
        # With a schema for the entries, a write takes the API server three times as long, while senders wait for it.
        names = ", ".join(fields["bearers"]["items"]["properties"])
        description = f"{fields['bearers']['description']} Each entry of the list can have these fields: {names}."
        fields["bearers"] = {"description": description, "x-kubernetes-preserve-unknown-fields": True}
    return status | {"description": "The state that the operator last observed.", "default": {"observedGeneration": -1}}


def root_schema(kind: CustomKind) -> Json:
    """Return the openAPIV3Schema of a whole object of this kind."""
    root: Json = {"type": "object", "description": kind.description}
    spec = model_schema(kind.spec) | {"description": "The desired state."}
    if kind is LINEUP:
        # A lineup needs no field, and the API server drops a `spec:` that has nothing under it.
        spec["default"] = {}
    else:
        root["required"] = ["spec"]
    root["properties"] = {
        "apiVersion": {"type": "string", "description": "The group and version of this object."},
        "kind": {"type": "string", "description": "The kind of this object."},
        "metadata": {"type": "object"},
        "spec": spec,
        "status": _status_schema(kind),
    }
    return root


def crd_name(kind: CustomKind) -> str:
    return f"{kind.plural}.{GROUP}"


def field_paths(schema: Json, prefix: str = "") -> set[str]:
    """Return the path of every field that the schema declares, such as `spec.peers.port`."""
    paths = set()
    for name, field in schema.get("items", schema).get("properties", {}).items():
        paths.add(prefix + name)
        paths |= field_paths(field, f"{prefix}{name}.")
    return paths


def definition(kind: CustomKind) -> Json:
    """Return the whole CustomResourceDefinition of a kind."""
    subresources: Json = {"status": {}}
    if kind is POOL:
        subresources["scale"] = {"specReplicasPath": ".spec.size", "statusReplicasPath": ".status.allocated"}
    columns = [
        {"name": column.name, "type": column.type, "jsonPath": column.path} | ({"priority": 1} if column.wide else {})
        for column in kind.columns
    ]
    return {
        "apiVersion": CRD.api_version,
        "kind": CRD.name,
        "metadata": {"name": crd_name(kind), "annotations": _NEVER_DELETE},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced" if kind.namespaced else "Cluster",
            "names": {
                "kind": kind.name,
                "listKind": f"{kind.name}List",
                "plural": kind.plural,
                "singular": kind.name.lower(),
                "shortNames": list(kind.short_names),
                "categories": ["mbms"],
            },
            "versions": [
                {
                    "name": VERSION,
                    "served": True,
                    "storage": True,
                    "subresources": subresources,
                    "additionalPrinterColumns": columns,
                    "schema": {"openAPIV3Schema": root_schema(kind)},
                }
            ],
        },
    }


class _NoAliasDumper(yaml.SafeDumper):
    """Writes a repeated value out in full each time, and not as a YAML anchor and alias."""

    def ignore_aliases(self, data: object) -> bool:
        return True


def definition_yaml(kind: CustomKind) -> str:
    text = yaml.dump(definition(kind), Dumper=_NoAliasDumper, sort_keys=False, width=110)
    return f"# Generated from the models by `make generate`. Do not edit.\n---\n{text}"
