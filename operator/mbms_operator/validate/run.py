"""This module reads the files at the given paths, runs all checks on them, and collects the findings in a report.

The `validate` command prints that report, and `probe` takes its Bmsc from one. A file that cannot be read is a finding
too, so that one run shows the problems of every file.
"""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mbms_operator.validate.cross_object_checks import check_relations
from mbms_operator.validate.object_checks import Manifest, ValidationFinding, check, objects_in, recognise
from mbms_operator.validate.yaml_reader import MAX_FILE_SIZE, UnreadableYamlError, YamlNode, advice_on, read_documents

_SUFFIXES = (".yaml", ".yml", ".json")
_STDIN = "-"
_NAMESPACE_NAME_LABEL = "kubernetes.io/metadata.name"
"""The API server adds this label to every Namespace, so a selector may rely on it."""


@dataclass
class ValidationReport:
    """A report holds the objects of our kinds that were read, and all findings, sorted by file and line."""

    manifests: list[Manifest] = field(default_factory=list)
    findings: list[ValidationFinding] = field(default_factory=list)
    skipped: int = 0
    """This many objects were of other kinds, and were not checked."""
    namespace_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """This holds the labels of each Namespace in the files, which a Bmsc's selectors are matched against."""

    @property
    def faults(self) -> list[ValidationFinding]:
        """Return the findings that are not mere warnings."""
        return [finding for finding in self.findings if finding.is_fault]


def validate_paths(paths: Sequence[str], default_namespace: str = "default") -> ValidationReport:
    """Check all manifests in these files and folders as one set. The path `-` is standard input.

    A file that several paths lead to is read once. `default_namespace` applies to objects that name no namespace.
    """
    report = ValidationReport()
    seen = set()
    for path in paths:
        for file in _find_files(path, report):
            real_path = os.path.realpath(file)
            if real_path not in seen:
                seen.add(real_path)
                _check_file(report, file, default_namespace)
    report.findings += check_relations(report.manifests, report.namespace_labels)
    report.findings.sort(key=lambda finding: (finding.file, finding.line, finding.subject))
    return report


def _find_files(path: str, report: ValidationReport) -> Iterator[str]:
    """Yield the path itself, or the manifest files under it if it is a folder. Add skipped folders to the report."""

    def report_unreadable(error: OSError) -> None:
        report.findings.append(ValidationFinding(error.filename, 1, "", f"cannot be read: {error.strerror}"))

    if path == _STDIN or not Path(path).is_dir():
        yield path
        return
    # `os.walk` descends only into the subfolders that are left in its list.
    for folder, subfolders, names in os.walk(path, onerror=report_unreadable):
        if _is_helm_templates_folder(Path(folder).absolute()):
            command = f"helm template {Path(folder).parent} | mbms-operator validate -"
            message = f"Helm templates are skipped: check them with {command}"
            report.findings.append(ValidationFinding(folder, 1, "", message, is_fault=False))
            subfolders.clear()
            continue
        subfolders[:] = _visible(subfolders)
        for name in _visible(names):
            file = Path(folder, name)
            if file.suffix.lower() in _SUFFIXES and not file.is_fifo():  # Reading a named pipe could block for ever.
                yield str(file)


def _visible(names: list[str]) -> list[str]:
    """Return the names that are not hidden, in sorted order."""
    return sorted(name for name in names if not name.startswith("."))


def _is_helm_templates_folder(folder: Path) -> bool:
    return folder.name == "templates" and (folder.parent / "Chart.yaml").is_file()


def _check_file(report: ValidationReport, file: str, default_namespace: str) -> None:
    """Add a file's objects and findings to the report. The objects before an unreadable document still count."""
    shown_name = "<stdin>" if file == _STDIN else file
    try:
        for document in read_documents(_read(file)):
            if isinstance(document.value, str):
                message = f"this is plain text, not a manifest: {advice_on(document.value)}"
                raise UnreadableYamlError(document.line, message)
            for node in objects_in(document):
                _check_object(report, node, shown_name, default_namespace)
    except OSError as error:
        report.findings.append(ValidationFinding(shown_name, 1, "", f"cannot be read: {error.strerror}"))
    except UnreadableYamlError as error:
        report.findings.append(ValidationFinding(shown_name, error.line, "", str(error)))


def _read(file: str) -> bytes:
    """Read at most one octet more than the limit, which is enough to tell that a file is too large."""
    if file == _STDIN:
        return sys.stdin.buffer.read(MAX_FILE_SIZE + 1)
    with Path(file).open("rb") as stream:
        return stream.read(MAX_FILE_SIZE + 1)


def _check_object(report: ValidationReport, node: YamlNode, file: str, default_namespace: str) -> None:
    recognised = recognise(node, file, default_namespace)
    if isinstance(recognised, Manifest):
        report.manifests.append(recognised)
        report.findings += check(recognised)
    elif isinstance(recognised, ValidationFinding):
        report.findings.append(recognised)
    else:
        report.skipped += 1
        if node.value.get("kind") == "Namespace":
            _record_namespace_labels(report, node.value.get("metadata"))


def _record_namespace_labels(report: ValidationReport, metadata: object) -> None:
    """Record a Namespace's labels. Malformed metadata is ignored, because other kinds are not checked."""
    if not isinstance(metadata, dict):
        return
    written_labels = metadata.get("labels", {})
    if not isinstance(written_labels, dict):
        return
    name = str(metadata.get("name"))
    labels = {key: str(value) for key, value in written_labels.items()}
    report.namespace_labels[name] = labels | {_NAMESPACE_NAME_LABEL: name}
