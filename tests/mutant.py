"""This module has the type of a deliberate bug, which the lists of bugs and their runner all need."""

from typing import NamedTuple


class Mutant(NamedTuple):
    """In `file`, which is relative to the operator's package, the text `right` is replaced with `wrong`."""

    file: str
    right: str
    wrong: str
