"""The reconciler's structure: who may assign what, and that the kept breakages still apply to it."""

import ast
from collections import defaultdict

import pytest

from tests.conformance.breakages import FOR_CONFORMANCE
from tests.sim.media_mutants import FOR_MEDIA
from tests.sim.mutants import (
    FOR_HISTORIES,
    FOR_RECOVERIES,
    FOR_STORIES,
    FOR_THE_CORE_NETWORK,
    FOR_TWO_CLUSTERS,
    PACKAGE,
)

MUTANTS = FOR_HISTORIES | FOR_RECOVERIES | FOR_STORIES | FOR_THE_CORE_NETWORK | FOR_TWO_CLUSTERS | FOR_CONFORMANCE
MUTANTS |= {name: mutant for name, (mutant, _) in FOR_MEDIA.items()}
RECONCILE = PACKAGE / "reconcile"
TREES = {path.relative_to(RECONCILE): ast.parse(path.read_text()) for path in RECONCILE.rglob("*.py")}


def targets(tree):
    """Each attribute that is assigned or deleted, whole or by item, as its holder and its name."""
    for node in ast.walk(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            while isinstance(node, ast.Subscript):
                node = node.value
            if isinstance(node, ast.Attribute):
                yield ast.unparse(node.value), node.attr


def test_only_the_room_that_declares_a_piece_of_state_assigns_it():
    owners = defaultdict(set)
    for path, tree in TREES.items():
        fields = [it for node in ast.walk(tree) if isinstance(node, ast.ClassDef) for it in node.body]
        declared = [it.target.id for it in fields if isinstance(it, ast.AnnAssign)]
        for name in (*declared, *(name for holder, name in targets(tree) if holder == "self")):
            owners[name].add(path.parts[0])
    assigned = [
        (path, holder, name) for path, tree in TREES.items() for holder, name in targets(tree) if holder != "self"
    ]
    assert len(assigned) > 50
    assert [it for it in assigned if it[0].parts[0] not in owners[it[2]]] == []
    assert {str(path) for path, _, name in assigned if name == "stage"} == {"requests/journal.py"}


@pytest.mark.parametrize("name", MUTANTS)
def test_a_kept_breakage_still_applies_in_one_place(name):
    mutant = MUTANTS[name]
    source = (PACKAGE / mutant.file).read_text()
    assert source.count(mutant.right) == 1
    ast.parse(source.replace(mutant.right, mutant.wrong))
