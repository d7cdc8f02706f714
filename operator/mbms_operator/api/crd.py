"""CustomResourceDefinitions, generated from the models."""

import yaml

from mbms_operator.api.common import GROUP, VERSION
from mbms_operator.api.kinds import CRD, LINEUP, POOL, CustomKind
from mbms_operator.api.model import ApiModel, Json

_SHAPE = ("type", "description", "properties", "items", "additionalProperties", "x-kubernetes-int-or-string")
_KEEP = {"helm.sh/resource-policy": "keep", "argocd.argoproj.io/sync-options": "Delete=false,Prune=false"}
"""Deleting a CRD deletes its objects, so no tool may do that as part of an uninstall or a rollback."""


def model_schema(model: type[ApiModel]) -> Json:
    """The model's JSON schema in Kubernetes' structural form: no references and no unions."""
    schema = model.model_json_schema()
    return _structural(schema, schema.pop("$defs", {}))


def _structural(node: Json, definitions: Json) -> Json:
    node = {key: value for key, value in node.items() if key != "title" and value is not None}
    if choices := node.pop("anyOf", None):
        (only,) = (choice for choice in choices if choice.get("type") != "null")
        node = only | node
    if reference := node.pop("$ref", None):
        node = definitions[reference.rpartition("/")[2]] | node
        node.pop("title", None)
    if "properties" in node:
        node["properties"] = {name: _structural(child, definitions) for name, child in node["properties"].items()}
    for key in ("items", "additionalProperties"):
        if isinstance(node.get(key), dict):
            node[key] = _structural(node[key], definitions)
    if isinstance(default := node.get("default"), dict):
        # Members with defaults of their own are filled in by the API server.
        node["default"] = {name: value for name, value in default.items() if name in node.get("required", ())}
    return node


def _shape_only(node: Json) -> Json:
    """Status is ours, so checking it would only cost the API server time on every write."""
    shape = {key: node[key] for key in _SHAPE if key in node}
    if "properties" in shape:
        shape["properties"] = {name: _shape_only(child) for name, child in shape["properties"].items()}
    if "items" in shape:
        shape["items"] = _shape_only(shape["items"])
    return shape


def root_schema(kind: CustomKind) -> Json:
    status = _shape_only(model_schema(kind.status))
    status["properties"]["observedGeneration"]["default"] = -1
    for field in status["properties"].values():
        if field["type"] == "object":  # Else managedFields lists every member, in each write and each watch event.
            field["x-kubernetes-map-type"] = "atomic"
    if kind is LINEUP:  # With a schema for its entries, the API server takes three times as long, and crews wait.
        fields = ", ".join(status["properties"]["bearers"]["items"]["properties"])
        description = f"{status['properties']['bearers']['description']} A list, whose entries have: {fields}."
        status["properties"]["bearers"] = {"description": description, "x-kubernetes-preserve-unknown-fields": True}
    # A lineup needs no field, and `spec:` with nothing under it is dropped.
    is_needed: Json = {} if kind is LINEUP else {"required": ["spec"]}
    default: Json = {"default": {}} if kind is LINEUP else {}
    return {
        "type": "object",
        "description": kind.description,
        **is_needed,
        "properties": {
            "apiVersion": {"type": "string", "description": "The group and version of this object."},
            "kind": {"type": "string", "description": "The kind of this object."},
            "metadata": {"type": "object"},
            "spec": model_schema(kind.spec) | {"description": "What is wanted."} | default,
            "status": status | {"description": "What is so.", "default": {"observedGeneration": -1}},
        },
    }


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
        "metadata": {"name": crd_name(kind), "annotations": _KEEP},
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


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def definition_yaml(kind: CustomKind) -> str:
    text = yaml.dump(definition(kind), Dumper=_Dumper, sort_keys=False, width=110)
    return f"# Generated from the models by `make generate`. Do not edit.\n---\n{text}"
