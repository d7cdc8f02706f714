"""Writes the files that derive from the package: the CRDs, the JSON schemas, the field reference and version numbers.

`make generate` runs this script. A test calls `generated_files`, and fails while a file in the repository differs.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from mbms_operator import __version__
from mbms_operator.api.crd import definition_yaml, model_schema
from mbms_operator.api.json_schema import schema_files
from mbms_operator.api.kinds import CUSTOM_KINDS
from mbms_operator.api.model import Json
from mbms_operator.lab.settings import LabSettings

ROOT = Path(__file__).parent.parent
_NOT_EXPANDED = ("status.applied", "status.conditions", "status.state")
"""The reference gives each of these fields one row, because their members are described elsewhere."""


def generated_files() -> dict[Path, str]:
    """Return the content that each generated file should have."""
    files = {ROOT / "docs/reference.md": "\n".join(_reference()) + "\n"}
    for kind in CUSTOM_KINDS:
        for folder in ("crds", "charts/mbms-operator/crds"):
            files[ROOT / folder / f"{kind.plural}.yaml"] = definition_yaml(kind)
    for name, schema in schema_files().items():
        files[ROOT / "schemas" / name] = json.dumps(schema, indent=2) + "\n"
    return files | _with_version()


def _with_version() -> dict[Path, str]:
    """Return Chart.yaml, and each file that names the image, with the package's version filled in."""
    chart = ROOT / "charts/mbms-operator/Chart.yaml"
    files = {chart: re.sub(r"(?m)^(version|appVersion): .*", rf"\1: {__version__}", chart.read_text())}
    for path in (*ROOT.glob("examples/**/*.yaml"), ROOT / "docs/installation.md"):
        text, count = re.subn(r"\bmbms-operator:[0-9][-.\w]*", f"mbms-operator:{__version__}", path.read_text())
        if count:
            files[path] = text
    return files


def _reference() -> Iterator[str]:
    """Yield the lines of docs/reference.md."""
    yield "# Field reference\n\nGenerated from the models by `make generate`. `kubectl explain` shows the same."
    header = "\n| Field | Type | Default | Meaning |\n|---|---|---|---|"
    for kind in CUSTOM_KINDS:
        scope = "Namespaced" if kind.namespaced else "Cluster-scoped"
        names = ", ".join(f"`{name}`" for name in kind.short_names)
        yield f"\n## {kind.name}\n\n{kind.description} {scope}. Short names: {names}.\n{header}"
        yield from _rows(model_schema(kind.spec), "spec.")
        yield from _rows(model_schema(kind.status), "status.")
    yield f"\n## Lab settings\n\nFor `mbms-operator lab --set` and `PATCH /settings`.\n{header}"
    yield from _rows(model_schema(LabSettings), "")


def _rows(schema: Json, prefix: str) -> Iterator[str]:
    """Yield a table row for each field of the schema, followed by the rows of its members."""
    for name, field in schema.get("properties", {}).items():
        path = prefix + name
        is_required = name in schema.get("required", ()) and prefix.startswith("spec")
        default = "required" if is_required else _default_text(field)
        yield f"| `{path}` | {_type_text(field)} | {default} | {field['description']} |"
        if path in _NOT_EXPANDED:
            continue
        if "items" in field:
            yield from _rows(field["items"], f"{path}[].")
        else:
            yield from _rows(field, f"{path}.")


def _default_text(field: Json) -> str:
    default = field.get("default", {})
    return "" if default == {} else f"`{json.dumps(default)}`"


def _type_text(field: Json) -> str:
    if "enum" in field:
        return ", ".join(f"`{value}`" for value in field["enum"])
    if "items" in field:
        limit = f" (up to {field['maxItems']})" if field.get("maxItems") else ""
        return f"list{limit} of {_type_text(field['items'])}"
    if "maximum" in field and "minimum" in field:
        return f"{field['minimum']} to {field['maximum']}"
    # Only a quantity has no type in the schema, because it may be an integer or a string.
    return str(field.get("type", "quantity"))


if __name__ == "__main__":
    for path, content in generated_files().items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
