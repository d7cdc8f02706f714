"""This module reads the rows of docs/conformance.md, and finds the tests that they name.

`make mutants` takes the tests of a row from the page itself, so that the page and the check cannot drift apart.
"""

import functools
import re
from collections import defaultdict

from tests.tools import ROOT

PAGE = ROOT / "docs/conformance.md"
_SUITES = ("unit", "sim", "e2e")


def read_rows(page):
    """Map the first cell of each row that has something under "Tests" to the names of the tests in that cell."""
    rows = {}
    for table in re.findall(r"(?:^\|.*\n?)+", page, re.MULTILINE):
        header, _, *body = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        if header[-1] != "Tests":
            continue
        for title, *_, tests in body:
            assert title not in rows, f"two rows begin with {title!r}"
            if tests:
                rows[title] = re.findall(r"`(test_\w+)`", tests)
    return rows


def node_ids(names):
    """Return pytest's identifiers of these tests. The end-to-end tests come last, because they are the slowest."""
    found = []
    for name in names:
        files = _files_by_test()[name]
        assert len(files) == 1, f"{name} must be defined once, and is defined in {files}"
        found.append(f"{files[0]}::{name}")
    return tuple(sorted(found, key=lambda node_id: node_id.startswith("tests/e2e/")))


@functools.cache
def _files_by_test():
    files = defaultdict(list)
    for suite in _SUITES:
        for path in (ROOT / "tests" / suite).rglob("test_*.py"):
            for name in re.findall(r"^(?:async )?def (test_\w+)", path.read_text(), re.MULTILINE):
                files[name].append(path.relative_to(ROOT).as_posix())
    return files
