"""This module gathers the breakages of all rows, and pairs each with the tests that its row names.

A breakage makes the product do something else than its row claims, as a plausible mistake would. If the row's tests
miss it, strengthen them or name another test in the row. Do not weaken the breakage.
"""

from tests.conformance import annexes, architecture, core_network, mb2c, procedures
from tests.conformance.page import PAGE, node_ids, read_rows

BY_ROW = procedures.ROWS | mb2c.ROWS | annexes.ROWS | architecture.ROWS | core_network.ROWS
"""The key is the first cell of a row. The value maps a description of each breakage to its mutant."""


def _name(row, description):
    return f"conformance: {row}: {description}"


FOR_CONFORMANCE = {
    _name(row, description): mutant for row, mutants in BY_ROW.items() for description, mutant in mutants.items()
}


def with_their_tests():
    """Map the name of each breakage to its mutant and to the tests that the page names in its row."""
    named = read_rows(PAGE.read_text())
    return {
        _name(row, description): (mutant, node_ids(named[row]))
        for row, mutants in BY_ROW.items()
        for description, mutant in mutants.items()
    }
