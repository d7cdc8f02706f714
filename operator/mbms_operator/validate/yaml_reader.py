"""This module reads YAML and JSON as kubectl does, and keeps each value's line and original spelling.

`run` calls `read_documents` for each file. Only PyYAML's parser is used, and the values are built here, for three
reasons. Findings need line numbers and the text as it was typed. Unquoted scalars must get the types that kubectl gives
them, which differ from PyYAML's. And a file's size, depth and aliases must be bounded.
"""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import yaml

MAX_FILE_SIZE = 8 << 20
MAX_DEPTH = 64
MAX_ALIASED_VALUES = 500_000
"""A file's aliases may stand for this many values in all. Nested aliases let a tiny file expand to billions."""
_MAX_NUMBER_LENGTH = 63
"""A longer scalar is text, whatever it looks like."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # This mark begins with that of UTF-16, so it must be tried first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# kubectl reads YAML 1.1, but not its base-60 numbers or its timestamps.
_KEYWORDS: dict[str, bool | None] = {
    form: value
    for words, value in (("y yes true on", True), ("n no false off", False), ("null ~", None))
    for word in words.split()
    for form in (word, word.title(), word.upper())
}
_OCTAL = re.compile(r"[-+]?0[0-7]+")
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[bB][01]+|0[oO][0-7]+|0|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_SURROGATES = re.compile(r"\\\\|((?:\\u[dD][89a-fA-F][0-9a-fA-F]{2})+)")
"""Group 1 is a run of escaped surrogates. An escaped backslash matches too, so that it cannot begin such a run."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_NOT_WHITESPACE = re.compile(r"\S")
_MERGE_KEY = "<<"

_TOO_DEEP = f"values nest deeper than {MAX_DEPTH} levels"
_TEMPLATE_ADVICE = "this looks like a template that was not rendered: try helm template . | mbms-operator validate -"

FieldPath = Sequence[str | int]
"""A path leads to a value through mapping keys and list indexes, as in `("spec", "area", "cells", 0)`."""


class UnreadableYamlError(Exception):
    """A file cannot be read beyond `line`. The message tells the user how to fix it."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class YamlNode:
    """A node is one value of a document, with its line in the file.

    `value` is the plain Python value, including all that it contains. `children` holds the nodes of a list's items by
    index, or of a mapping's values by key. A mapping's value has the line of its key.
    """

    value: Any
    line: int
    children: dict[str | int, "YamlNode"] = field(default_factory=dict)
    written: str | None = None
    """For an unquoted scalar, this is the text as it was typed."""
    size: int = 1
    """The node holds this many values, counting itself, and with aliases expanded."""
    repeated_keys: list[tuple[str, int]] = field(default_factory=list)
    """This lists each key that a mapping repeats, with the line of the repeat."""
    height: int = 1
    """The node has this many levels, counting its own, and with aliases expanded."""

    def nearest(self, path: FieldPath) -> "YamlNode":
        """Return the node at `path`, or its closest ancestor if there is no such node."""
        node = self
        for step in path:
            if step not in node.children:
                break
            node = node.children[step]
        return node

    def walk(self, path: tuple[str | int, ...] = ()) -> Iterator[tuple[FieldPath, "YamlNode"]]:
        """Yield this node and every node below it, each with its path."""
        yield path, self
        for step, child in self.children.items():
            yield from child.walk((*path, step))

    @property
    def is_octal(self) -> bool:
        """Return whether a leading zero has changed the number's value, as in 010 but not in 007."""
        return bool(self.written and _OCTAL.fullmatch(self.written)) and self.value != int(self.written or 0)


def read_documents(data: bytes) -> Iterator[YamlNode]:
    """Yield each document of a YAML or JSON file. Raises UnreadableYamlError at the first that cannot be read."""
    if len(data) > MAX_FILE_SIZE:
        raise UnreadableYamlError(1, f"the file is larger than {MAX_FILE_SIZE >> 20} MiB: split it")
    text = _decode(data)
    parts = _split_json_values(text) or [(0, text)]
    for line_offset, part in parts:
        try:
            yield from _YamlComposer(part, line_offset).documents()
        except yaml.MarkedYAMLError as error:
            raise _syntax_error(error, part, line_offset) from None
        except yaml.YAMLError:  # The parser's only error without a line is for a character that YAML forbids.
            raise _control_character_error(text) from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str, line_offset: int) -> UnreadableYamlError:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    line_and_previous = text.splitlines()[max(line - 2, 0) : line]
    advice = advice_on("".join(line_and_previous))
    return UnreadableYamlError(line_offset + line, f"not valid YAML ({error.problem}): {advice}")


def _control_character_error(text: str) -> UnreadableYamlError:
    match = _CONTROL_CHARACTER.search(text)
    line = text.count("\n", 0, match.start()) + 1 if match else 1
    return UnreadableYamlError(line, "the file holds a control character: save it as plain UTF-8 text")


def advice_on(text: str) -> str:
    """Return the likeliest fix for text that does not parse. Causes that an editor hides come before general advice."""
    if "{{" in text:
        return _TEMPLATE_ADVICE
    if "\xa0" in text:
        return "replace the no-break spaces, which come from copying, with plain ones"
    return "indent with spaces, not tabs" if "\t" in text else "check the indentation and the quotes near here"


def _decode(data: bytes) -> str:
    """Return the file's text, which is UTF-8 unless a byte-order mark says otherwise."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        # Files that were joined with cat may each bring a mark.
        return data.decode(encoding).replace("\n\ufeff", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UnreadableYamlError(line, "the file is not UTF-8 text: save it as UTF-8") from None


def _split_json_values(text: str) -> list[tuple[int, str]]:
    """Split a run of JSON objects or arrays, which kubectl accepts but which is not valid YAML.

    Return each value as YAML text, with the number of lines before it. The list is empty if the text is not JSON.
    """
    decoder = json.JSONDecoder()
    values = []
    position = 0
    line_offset = 0
    while first_character := _NOT_WHITESPACE.search(text, position):
        if first_character[0] not in "{[":
            return []
        try:
            _, end = decoder.raw_decode(text, first_character.start())
        except (ValueError, RecursionError):
            return []
        # YAML has no surrogate pairs, and allows only spaces for indentation.
        part = _SURROGATES.sub(_unescape_surrogates, text[position:end].replace("\t", " "))
        values.append((line_offset, part))
        position = end
        line_offset += part.count("\n")
    return values


def _unescape_surrogates(match: re.Match[str]) -> str:
    """Return the characters for a run of escaped surrogates. A surrogate without its partner becomes `?`."""
    escapes = match[1]
    if not escapes:
        return match[0]
    characters: str = json.loads(f'"{escapes}"')
    return characters.encode(errors="replace").decode()


class _YamlComposer:
    """The composer builds nodes from the parser's events.

    An alias shares the node of its anchor and is never copied. Its size is still counted, because the checks later walk
    through every alias.
    """

    def __init__(self, text: str, line_offset: int) -> None:
        self._events = yaml.parse(text, _LOADER)
        self._line_offset = line_offset
        self._anchors: dict[str, YamlNode] = {}
        self._aliased_values = 0

    def documents(self) -> Iterator[YamlNode]:
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                self._anchors = {}  # An anchor holds only within its document.
                yield self._compose(event, 1)

    def _compose(self, event: Any, depth: int) -> YamlNode:
        """Return the node that begins with `event`, and consume the events of all that it contains."""
        line = self._line_offset + event.start_mark.line + 1
        if depth > MAX_DEPTH:
            raise UnreadableYamlError(line, _TOO_DEEP)
        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(event.anchor or "", line)
        if isinstance(event, yaml.ScalarEvent):
            node = _scalar_node(event, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            children: dict[str | int, YamlNode] = dict(enumerate(self._compose_members(depth)))
            node = YamlNode([child.value for child in children.values()], line, children)
        else:
            node = _mapping_node(list(self._compose_members(depth)), line)
        node.size += sum(child.size for child in node.children.values())
        node.height += max((child.height for child in node.children.values()), default=0)
        if node.height > MAX_DEPTH:  # Aliases can stack levels that the text does not show.
            raise UnreadableYamlError(line, _TOO_DEEP)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _compose_members(self, depth: int) -> Iterator[YamlNode]:
        """Yield the items of the open list, or the keys and values of the open mapping in turn."""
        for event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield self._compose(event, depth + 1)

    def _resolve_alias(self, anchor: str, line: int) -> YamlNode:
        if anchor not in self._anchors:
            raise UnreadableYamlError(line, f"the alias *{anchor} has no complete anchor before it in this document")
        self._aliased_values += self._anchors[anchor].size
        if self._aliased_values > MAX_ALIASED_VALUES:
            raise UnreadableYamlError(line, f"aliases expand to more than {MAX_ALIASED_VALUES} values: write fewer")
        return self._anchors[anchor]


def _scalar_node(event: yaml.ScalarEvent, line: int) -> YamlNode:
    is_tagged_as_text = (event.tag or "").endswith("str")
    if event.style or is_tagged_as_text:  # Quotes and block scalars have a style.
        return YamlNode(event.value, line)
    return YamlNode(_resolve_scalar(event.value), line, written=event.value)


def _mapping_node(members: list[YamlNode], line: int) -> YamlNode:
    """Return a mapping from alternating keys and values. Its own keys win over those that `<<` merges in."""
    node = YamlNode({}, line)
    merged: dict[str | int, YamlNode] = {}
    for key, child in zip(members[::2], members[1::2], strict=True):
        if key.children or isinstance(key.value, dict | list):  # YAML reads {{ x }} as a mapping with such a key.
            raise UnreadableYamlError(key.line, f"a key must be text: {_TEMPLATE_ADVICE}")
        if key.written == _MERGE_KEY:
            merged = _merged_children(child) | merged
            continue
        name = key.written or str(key.value)
        if name in node.children:
            node.repeated_keys.append((name, key.line))
        # The child is copied to give it the line of its key, because an alias may share it.
        node.children[name] = replace(child, line=key.line)
    node.children = merged | node.children
    # The API server drops a field that is null.
    node.value = {name: child.value for name, child in node.children.items() if child.value is not None}
    return node


def _merged_children(merge_value: YamlNode) -> dict[str | int, YamlNode]:
    """Return what a merge key brings in: one mapping, or a list of mappings of which the earlier ones win."""
    sources = merge_value.children.values() if isinstance(merge_value.value, list) else [merge_value]
    merged: dict[str | int, YamlNode] = {}
    for source in sources:
        merged = source.children | merged
    return merged


def _resolve_scalar(text: str) -> Any:
    """Return the null, boolean, number or text that kubectl makes of an unquoted scalar."""
    if not text or text in _KEYWORDS:
        return _KEYWORDS.get(text)
    if len(text) > _MAX_NUMBER_LENGTH or text.startswith("_"):
        return text
    digits = text.replace("_", "")
    if _OCTAL.fullmatch(digits):
        return int(digits, 8)
    if _INTEGER.fullmatch(digits):
        return int(digits, 0)
    if _FLOAT.fullmatch(digits):
        number = float(digits)
        # kubectl sends JSON, in which a whole number such as 1e3 cannot be told from an integer.
        fits_int64 = number.is_integer() and abs(number) < 2**63
        return int(number) if fits_int64 else number
    return text
