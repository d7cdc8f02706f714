"""The table of reasons agrees with docs/troubleshooting.md, and the code takes its reasons from the table."""

import ast
import re

from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason, Trait, reasons_with
from tests.tools import ROOT

PACKAGE = ROOT / "operator/mbms_operator"
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}


def first_cells():
    """Return the first cell of each row, in those tables of the page whose first column is `Reason`."""
    page = (ROOT / "docs/troubleshooting.md").read_text()
    tables = re.findall(r"^\| Reason \|.*\n\|[-|]+\n((?:\|.*\n)+)", page, re.MULTILINE)
    return " ".join(row.split("|")[1] for table in tables for row in table.splitlines())


def test_the_page_explains_exactly_the_reasons_that_are_not_healthy():
    assert set(re.findall(r"`(\w+)`", first_cells())) == set(Reason) - reasons_with(Trait.HEALTHY)


def test_the_page_shows_exactly_the_reasons_that_stall_in_bold():
    stalling = reasons_with(Trait.FINAL) - reasons_with(Trait.SERVICE_ONLY)
    assert set(re.findall(r"\*\*`(\w+)`\*\*", first_cells())) == stalling


def test_every_reason_is_used():
    used = set(re.findall(r"\bReason\.([A-Z_]+)", "".join(SOURCES.values())))
    assert used == set(Reason.__members__)


def is_text(node):
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str))


def spells_a_reason(node):
    """Return whether the node makes a problem from a literal, or compares a reason or a message with one."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        holder = ast.unparse(node.func.value)
        return node.func.attr in ("startswith", "endswith") and holder.endswith(("reason", ".message"))
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "Problem" and any(is_text(it) for it in node.args[:1])
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return any(map(is_text, sides)) and any(ast.unparse(it).endswith(("reason", ".message")) for it in sides)
    return False


def test_no_code_depends_on_the_spelling_of_a_reason_or_a_message():
    nodes = [(path, node) for path, source in SOURCES.items() for node in ast.walk(ast.parse(source))]
    assert [f"{path}:{node.lineno}" for path, node in nodes if spells_a_reason(node)] == []


def test_a_problem_holds_plain_text_and_takes_its_finality_from_the_table():
    problem = Problem.of(Reason.QOS_REJECTED, "No.")
    assert (problem, type(problem.reason)) == (("QosRejected", "No.", True), str)
    assert not Problem.of(Reason.RESOURCES_EXCEEDED, "Not now.").final
