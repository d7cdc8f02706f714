"""From paths to findings."""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mbms_operator.validate.cross_object_checks import check_relations
from mbms_operator.validate.object_checks import Manifest, ValidationFinding, check, objects_in, recognise
from mbms_operator.validate.yaml_reader import MAX_FILE_SIZE, UnreadableYamlError, YamlNode, advice_on, read_documents

_SUFFIXES = (".yaml", ".yml", ".json")
_FROM_STDIN = "mbms-operator validate -"


@dataclass
class ValidationReport:
    manifests: list[Manifest] = field(default_factory=list)
    findings: list[ValidationFinding] = field(default_factory=list)
    skipped: int = 0
    namespace_labels: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def faults(self) -> list[ValidationFinding]:
        return [finding for finding in self.findings if finding.is_fault]


def validate_paths(paths: Sequence[str], default_namespace: str = "default") -> ValidationReport:
    """`-` is standard input."""
    report, seen = ValidationReport(), set()
    for name in (file for path in paths for file in _files(path, report)):
        if (identity := os.path.realpath(name)) in seen:
            continue
        seen.add(identity)
        shown = "<stdin>" if name == "-" else name
        try:
            for document in read_documents(_read(name)):
                if isinstance(document.value, str):
                    raise UnreadableYamlError(
                        document.line, f"this is plain text, not a manifest: {advice_on(document.value)}"
                    )
                for node in objects_in(document):
                    _take(report, node, shown, default_namespace)
        except OSError as error:
            report.findings.append(ValidationFinding(shown, 1, "", f"cannot be read: {error.strerror}"))
        except UnreadableYamlError as error:
            report.findings.append(ValidationFinding(shown, error.line, "", str(error)))
    report.findings += check_relations(report.manifests, report.namespace_labels)
    report.findings.sort(key=lambda finding: finding[:3])
    return report


def _files(path: str, report: ValidationReport) -> Iterator[str]:
    def unreadable(error: OSError) -> None:
        report.findings.append(ValidationFinding(error.filename, 1, "", f"cannot be read: {error.strerror}"))

    if path == "-" or not Path(path).is_dir():
        yield path
        return
    for folder, subfolders, names in os.walk(path, onerror=unreadable):
        if _holds_templates(Path(folder).absolute()):
            message = f"Helm templates are skipped: check them with helm template {Path(folder).parent} | {_FROM_STDIN}"
            report.findings.append(ValidationFinding(folder, 1, "", message, is_fault=False))
            subfolders.clear()
            continue
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        files = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        yield from (str(file) for file in files if file.suffix.lower() in _SUFFIXES and not file.is_fifo())


def _holds_templates(folder: Path) -> bool:
    return folder.name == "templates" and (folder.parent / "Chart.yaml").is_file()


def _read(name: str) -> bytes:
    if name == "-":
        return sys.stdin.buffer.read(MAX_FILE_SIZE + 1)
    with Path(name).open("rb") as file:
        return file.read(MAX_FILE_SIZE + 1)


def _take(report: ValidationReport, node: YamlNode, file: str, default_namespace: str) -> None:
    found = recognise(node, file, default_namespace)
    if isinstance(found, Manifest):
        report.manifests.append(found)
        report.findings += check(found)
    elif found:
        report.findings.append(found)
    else:
        report.skipped += 1
        meta = node.value.get("metadata")
        if (
            node.value.get("kind") == "Namespace"
            and isinstance(meta, dict)
            and isinstance(meta.get("labels", {}), dict)
        ):
            name = str(meta.get("name"))
            labels = {key: str(value) for key, value in meta.get("labels", {}).items()}
            report.namespace_labels[name] = labels | {"kubernetes.io/metadata.name": name}
