"""These tests check that docs/conformance.md and the breakages of its rows agree."""

import pytest

from tests.conformance.breakages import BY_ROW
from tests.conformance.page import PAGE, node_ids, read_rows

ROWS = read_rows(PAGE.read_text())


def test_each_row_with_tests_has_a_breakage():
    assert [row for row in ROWS if not BY_ROW.get(row)] == []


def test_each_breakage_has_a_row():
    assert [row for row in BY_ROW if row not in ROWS] == []


def test_each_row_names_a_test_that_pytest_can_run():
    assert [row for row, names in ROWS.items() if not node_ids(names)] == []


def test_only_rows_with_tests_are_read_and_none_may_repeat():
    other_table = "| Term | Meaning |\n|---|---|\n| AVP | `test_no` |\n\n"
    table = "| Clause | Tests |\n|---|---|\n| 1 | `test_a`, `test_b` |\n| 2 | |\n| 3 | `make sctp` |\n"
    assert read_rows(other_table + table) == {"1": ["test_a", "test_b"], "3": []}
    with pytest.raises(AssertionError, match="two rows"):
        read_rows(f"{table}\n{table}")
