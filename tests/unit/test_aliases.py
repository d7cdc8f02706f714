"""Old names keep working and warn. `test_released_surface.py` checks that none is missing from the table."""

import importlib
import sys
import warnings

import pytest

from mbms_operator.aliases import ALIASES
from mbms_operator.support.alias_importer import AliasImporter
from tests.released import RELEASES

TABLE = {"old": "new", "new:Old": "New", "new:Left": "other:Arrived", "new:New.go": "run", "new:New.n": "count"}


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "trial").mkdir()
    (tmp_path / "trial/__init__.py").touch()
    (tmp_path / "trial/other.py").write_text("Arrived = 7\n")
    (tmp_path / "trial/new.py").write_text(
        "class New:\n    def __init__(self):\n        self.count = 1\n    def run(self):\n        return self.count\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    AliasImporter("trial", TABLE).install()
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "trial"]:
        del sys.modules[name]


def run_as_user(code):
    """Return the code's variables, and the warnings that are blamed on the code itself."""
    variables = {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        exec(compile(code, "user.py", "exec"), variables)
    assert {(it.category, it.filename) for it in caught} <= {(DeprecationWarning, "user.py")}
    return variables, [str(it.message) for it in caught]


def test_a_moved_module_is_the_new_module_itself(package):
    variables, warned = run_as_user("import trial.old, trial.new")
    assert variables["trial"].old is variables["trial"].new
    assert variables["trial"].old.__spec__.name == "trial.new"
    assert warned == ["trial.old is deprecated: use trial.new"]


def test_an_old_name_gives_the_new_object(package):
    variables, warned = run_as_user("from trial.new import New, Old, Left")
    assert (variables["Old"], variables["Left"]) == (variables["New"], 7)
    assert warned == [
        "trial.new.Old is deprecated: use trial.new.New",
        "trial.new.Left is deprecated: use trial.other.Arrived",
    ]


def test_a_star_import_brings_old_and_new_names(package):
    variables, _ = run_as_user("from trial.old import *")
    assert variables["Old"] is variables["New"]


def test_an_old_member_can_be_called_read_and_written(package):
    variables, warned = run_as_user("from trial.new import New\nit = New()\nit.n += 4\nseen = it.go(), New.go(it)")
    assert variables["seen"] == (5, 5)
    assert set(warned) == {"New.n is deprecated: use count", "New.go is deprecated: use run"}


def test_new_names_do_not_warn_and_unknown_ones_fail(package):
    assert run_as_user("from trial.new import New\nNew().run()")[1] == []
    with pytest.raises(ImportError, match="Typo"):
        run_as_user("from trial.new import Typo")


@pytest.mark.parametrize("old", ALIASES)
def test_each_row_names_something_that_was_released(old, monkeypatch):
    module, _, name = old.partition(":")
    if not name:  # A module warns only when it is first imported.
        monkeypatch.delitem(sys.modules, f"mbms_operator.{module}", raising=False)
    released = "".join((release / "offered.txt").read_text() for release in RELEASES.iterdir())
    old_word = name.rpartition(".")[2] if name else f"python {module}:"
    assert old_word in released
    with pytest.deprecated_call():
        found = importlib.import_module(f"mbms_operator.{module}")
        for part in filter(None, name.split(".")):
            found = getattr(found, part)
