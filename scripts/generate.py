"""Writes what is made from the package: the CRDs, their copy in the chart, the field reference, and the version."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from mbms_operator import __version__
from mbms_operator.api.crd import definition_yaml, model_schema
from mbms_operator.api.kinds import CUSTOM_KINDS
from mbms_operator.api.model import Json
from mbms_operator.lab.settings import LabSettings

ROOT = Path(__file__).parent.parent
_DESCRIBED_ELSEWHERE = ("status.applied", "status.conditions", "status.state")


def generated_files() -> dict[Path, str]:
    files = {ROOT / "docs/reference.md": "\n".join(_reference()) + "\n"}
    for kind in CUSTOM_KINDS:
        for folder in ("crds", "charts/mbms-operator/crds"):
            files[ROOT / folder / f"{kind.plural}.yaml"] = definition_yaml(kind)
    return files | _with_version()


def _with_version() -> dict[Path, str]:
    """Return the chart's description, and each file that names the image, with the package's version."""
    chart = ROOT / "charts/mbms-operator/Chart.yaml"
    files = {chart: re.sub(r"(?m)^(version|appVersion): .*", rf"\1: {__version__}", chart.read_text())}
    for path in (*ROOT.glob("examples/**/*.yaml"), ROOT / "docs/installation.md"):
        text, count = re.subn(r"\bmbms-operator:[0-9][-.\w]*", f"mbms-operator:{__version__}", path.read_text())
        if count:
            files[path] = text
    return files


def _reference() -> Iterator[str]:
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
    for name, field in schema.get("properties", {}).items():
        path, item = prefix + name, field.get("items", field)
        default = f"`{json.dumps(field['default'])}`" if field.get("default", {}) != {} else ""
        required = name in schema.get("required", ()) and prefix.startswith("spec")
        yield f"| `{path}` | {_type(field)} | {'required' if required else default} | {field['description']} |"
        if path not in _DESCRIBED_ELSEWHERE:
            yield from _rows(item, f"{path}{'[]' if item is not field else ''}.")


def _type(field: Json) -> str:
    if "enum" in field:
        return ", ".join(f"`{value}`" for value in field["enum"])
    if "items" in field:
        return f"list{f' (up to {most})' if (most := field.get('maxItems')) else ''} of {_type(field['items'])}"
    if "maximum" in field and "minimum" in field:
        return f"{field['minimum']} to {field['maximum']}"
    return str(field.get("type", "quantity"))


if __name__ == "__main__":
    for path, content in generated_files().items():
        path.write_text(content)
