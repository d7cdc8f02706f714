"""Reading YAML and JSON as kubectl reads them, with line numbers, and within bounds."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml

MAX_FILE_SIZE = 8 << 20
MAX_DEPTH = 64
MAX_ALIASED_VALUES = 500_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# kubectl reads YAML 1.1, but not its base-60 numbers or its timestamps.
_WORDS: dict[str, bool | None] = {
    form: value
    for words, value in (("y yes true on", True), ("n no false off", False), ("null ~", None))
    for word in words.split()
    for form in (word, word.title(), word.upper())
}
_OCTAL = re.compile(r"[-+]?0[0-7]+")
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[bB][01]+|0[oO][0-7]+|0|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_SURROGATES = re.compile(r"\\\\|((?:\\u[dD][89a-fA-F][0-9a-fA-F]{2})+)")

_TEMPLATE_ADVICE = "this looks like a template that was not rendered: try helm template . | mbms-operator validate -"

FieldPath = Sequence[str | int]


class UnreadableYamlError(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class YamlNode:
    """A value with its place in the file."""

    value: Any
    line: int
    children: dict[str | int, "YamlNode"] = field(default_factory=dict)
    written: str | None = None
    """An unquoted scalar, as it was typed."""
    size: int = 1
    repeated_keys: list[tuple[str, int]] = field(default_factory=list)

    def nearest(self, path: FieldPath) -> "YamlNode":
        node = self
        for step in path:
            if step not in node.children:
                break
            node = node.children[step]
        return node

    def walk(self, path: tuple[str | int, ...] = ()) -> Iterator[tuple[FieldPath, "YamlNode"]]:
        yield path, self
        for step, child in self.children.items():
            yield from child.walk((*path, step))

    @property
    def is_octal(self) -> bool:
        return bool(self.written and _OCTAL.fullmatch(self.written)) and self.value != int(self.written or 0)


def read_documents(data: bytes) -> Iterator[YamlNode]:
    """Raises UnreadableError."""
    if len(data) > MAX_FILE_SIZE:
        raise UnreadableYamlError(1, f"the file is larger than {MAX_FILE_SIZE >> 20} MiB: split it")
    text = _decode(data)
    for first_line, part in _json_values(text) or [(0, text)]:
        try:
            yield from _YamlComposer(part, first_line).documents()
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            advice = advice_on("".join(text.splitlines()[max(line - 2, 0) : line]))
            raise UnreadableYamlError(first_line + line, f"not valid YAML ({error.problem}): {advice}") from None
        except yaml.YAMLError:
            control = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]", text)
            line = text.count("\n", 0, control.start()) + 1 if control else 1
            raise UnreadableYamlError(line, "the file holds a control character: save it as plain UTF-8 text") from None


def advice_on(text: str) -> str:
    """For text that does not parse. What cannot be seen in an editor comes first."""
    if "{{" in text:
        return _TEMPLATE_ADVICE
    if "\xa0" in text:
        return "replace the no-break spaces, which come from copying, with plain ones"
    return "indent with spaces, not tabs" if "\t" in text else "check the indentation and the quotes near here"


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        # Files that were joined with cat may each bring a mark.
        return data.decode(encoding).replace("\n\ufeff", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UnreadableYamlError(line, "the file is not UTF-8 text: save it as UTF-8") from None


def _json_values(text: str) -> list[tuple[int, str]]:
    """JSON values in a row, each as YAML with the line before its first. Empty if the text is not JSON."""
    values, position, line, decoder = [], 0, 0, json.JSONDecoder()
    while start := re.compile(r"\S").search(text, position):
        try:
            end = decoder.raw_decode(text, start.start())[1] if start[0] in "{[" else 0
        except (ValueError, RecursionError):
            end = 0
        if not end:
            return []
        # YAML has no surrogate pairs, and only spaces for indentation.
        part = _SURROGATES.sub(_as_characters, text[position:end].replace("\t", " "))
        values.append((line, part))
        position, line = end, line + part.count("\n")
    return values


def _as_characters(match: re.Match[str]) -> str:
    return str(json.loads(f'"{match[1]}"')).encode(errors="replace").decode() if match[1] else match[0]


class _YamlComposer:
    """Builds values from parser events. An alias is counted and shared, never expanded."""

    def __init__(self, text: str, first_line: int) -> None:
        self._events = yaml.parse(text, _LOADER)
        self._first_line = first_line
        self._anchors: dict[str, YamlNode] = {}
        self._aliased = 0

    def documents(self) -> Iterator[YamlNode]:
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                self._anchors = {}
                yield self._node(event, 1)

    def _node(self, event: Any, depth: int) -> YamlNode:
        line = self._first_line + event.start_mark.line + 1
        if depth > MAX_DEPTH:
            raise UnreadableYamlError(line, f"values nest deeper than {MAX_DEPTH} levels")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event.anchor or "", line)
        if isinstance(event, yaml.ScalarEvent):
            is_plain = not event.style and not (event.tag or "").endswith("str")
            node = (
                YamlNode(_resolve(event.value), line, written=event.value) if is_plain else YamlNode(event.value, line)
            )
        elif isinstance(event, yaml.SequenceStartEvent):
            children: dict[str | int, YamlNode] = dict(enumerate(self._members(depth)))
            node = YamlNode([child.value for child in children.values()], line, children)
        else:
            node = self._mapping(list(self._members(depth)), line)
        node.size += sum(child.size for child in node.children.values())
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _members(self, depth: int) -> Iterator[YamlNode]:
        for event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield self._node(event, depth + 1)

    def _alias(self, anchor: str, line: int) -> YamlNode:
        if anchor not in self._anchors:
            raise UnreadableYamlError(line, f"the alias *{anchor} has no complete anchor before it in this document")
        self._aliased += self._anchors[anchor].size
        if self._aliased > MAX_ALIASED_VALUES:
            raise UnreadableYamlError(line, f"aliases expand to more than {MAX_ALIASED_VALUES} values: write fewer")
        return self._anchors[anchor]

    @staticmethod
    def _mapping(members: list[YamlNode], line: int) -> YamlNode:
        node, merged = YamlNode({}, line), dict[str | int, YamlNode]()
        for key, child in zip(members[::2], members[1::2], strict=True):
            if key.children or isinstance(key.value, dict | list):
                raise UnreadableYamlError(key.line, f"a key must be text: {_TEMPLATE_ADVICE}")
            name = key.written or str(key.value)
            if key.written == "<<":
                for source in child.children.values() if isinstance(child.value, list) else [child]:
                    merged = source.children | merged
                continue
            if name in node.children:
                node.repeated_keys.append((name, key.line))
            node.children[name] = YamlNode(
                child.value, key.line, child.children, child.written, child.size, child.repeated_keys
            )
        node.children = merged | node.children
        # The API server drops a field that is null.
        node.value = {name: child.value for name, child in node.children.items() if child.value is not None}
        return node


def _resolve(text: str) -> Any:
    if not text or text in _WORDS:
        return _WORDS.get(text)
    digits = text.replace("_", "") if len(text) < 64 and text[0] != "_" else ""
    if _OCTAL.fullmatch(digits):
        return int(digits, 8)
    if _INTEGER.fullmatch(digits):
        return int(digits, 0)
    if _FLOAT.fullmatch(digits):
        return int(number) if (number := float(digits)).is_integer() and abs(number) < 2**63 else number
    return text
