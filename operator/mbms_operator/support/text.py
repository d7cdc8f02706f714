"""Making text from users and peers safe for logs, Events and terminals."""

from collections.abc import Collection


def printable(text: object, limit: int = 400) -> str:
    """One bounded line, with control and direction characters shown as escapes."""
    whole = str(text)
    line = whole[:limit]
    if not line.isprintable():
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    return line + "..." if len(whole) > limit else line


def describe(error: BaseException) -> str:
    return printable(str(error) or type(error).__name__)


def name_some(names: Collection[str], most: int = 5) -> str:
    shown = ", ".join(sorted(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
