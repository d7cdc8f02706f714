"""This module makes text from users and peers safe to show in logs, Events and terminals.

Such text can be of any length, and can hold line breaks or a terminal's escape sequences.
"""

from collections.abc import Collection


def printable(text: object, limit: int = 400) -> str:
    """Return the first `limit` characters as one line, with control and direction characters shown as escapes."""
    whole = str(text)
    line = whole[:limit]
    if not line.isprintable():
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    return line + "..." if len(whole) > limit else line


def describe(error: BaseException) -> str:
    """Return the error's message as a printable line, or the name of its type if it has no message."""
    return printable(str(error) or type(error).__name__)


def name_some(names: Collection[str], most: int = 5) -> str:
    """List the first `most` names in sorted order and count the rest, as in "a, b and 3 more"."""
    shown = ", ".join(sorted(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
