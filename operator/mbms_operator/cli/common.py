"""This module holds what the subcommands share: common options, the parsing of flags, and running until a signal.

Every subcommand loads this module, so it imports larger packages only inside the functions that need them.
"""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn, TypeVar

import typer

from mbms_operator.support.address import Address
from mbms_operator.support.logs import LogFormat, LogLevel
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.diameter.pcap import PcapTrace

T = TypeVar("T")

_MAX_ERROR_LINE = 2000
"""Each line of an error is cut after this many characters."""
_MEBIBYTE = 1 << 20

Format = Annotated[LogFormat, typer.Option("--log-format", help="The format of log lines.")]
Level = Annotated[LogLevel, typer.Option("--log-level", help="The lowest level that is logged.")]
Kubeconfig = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="The kubeconfig to use. Default: KUBECONFIG, or the pod's service account."),
]
Context = Annotated[str | None, typer.Option(metavar="NAME", help="The kubeconfig context to use.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]
Namespace = Annotated[
    str | None,
    typer.Option(
        "--namespace", "-n", metavar="NAME", help="The namespace to use. Default: that of the context or of the pod."
    ),
]
OperatorNamespace = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The namespace of the operator's Leases. Default: any, or mbms-system if you may not read all.",
    ),
]


def fail(message: object, code: int = 1) -> NoReturn:
    """Print an error with its control characters escaped, and end the command with this exit code."""
    first, *rest = str(message).splitlines() or [""]
    typer.echo("\n".join(printable(line, _MAX_ERROR_LINE) for line in (f"error: {first}", *rest)), err=True)
    raise typer.Exit(code)


def confirm(question: str) -> bool:
    """Return whether the user answers yes. Ctrl-C and the end of the input mean no."""
    try:
        return typer.confirm(printable(question, _MAX_ERROR_LINE), err=True)
    except typer.Abort:
        return False


@contextlib.contextmanager
def blaming_flag(flag: str) -> Iterator[None]:
    """Turn a ValueError in the block into a usage error that names the flag."""
    try:
        yield
    except ValueError as error:
        raise typer.BadParameter(printable(error), param_hint=flag) from None


def parse_address(flag: str, text: str) -> Address:
    """Return the value of a HOST:PORT flag, or raise a usage error."""
    with blaming_flag(flag):
        return Address.parse(text)


def parse_duration(flag: str, text: str, shortest: float = 1.0) -> float:
    """Return the seconds in a duration such as 15s. Raise a usage error if it is malformed or under `shortest`."""
    from mbms_operator.api.scalars import seconds

    try:
        value = seconds(text)
    except (ValueError, OverflowError):
        value = None
    if value is None or value < shortest:
        message = f"{text!r} is no duration of {shortest:g}s or more, such as 15s or 2m"
        raise typer.BadParameter(printable(message), param_hint=flag)
    return value


def open_trace(path: Path | None, mebibytes: int) -> "PcapTrace | None":
    """Open the file of --pcap, if that flag was given. End the command if the file cannot be written."""
    from mbms_operator.diameter.pcap import PcapTrace

    try:
        return PcapTrace(path, mebibytes * _MEBIBYTE) if path else None
    except OSError as error:
        fail(f"--pcap: cannot write {path}: {error.strerror}")


def end_after_closed_pipe() -> NoReturn:
    """End the command quietly, because a reader such as `head` has all that it wants."""
    # Python flushes the standard output at exit, and would complain of the closed pipe.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    raise typer.Exit


def run_until_signal(work: Callable[[asyncio.Event], Awaitable[T]], *expected: type[Exception]) -> T:
    """Run `work` in a new event loop, and return its result.

    SIGINT and SIGTERM only set the event that `work` is given, so `work` decides how to stop. An OSError or one of the
    `expected` errors ends the command with its message and without a traceback.
    """

    async def main() -> T:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        return await work(stop)

    errors: tuple[type[Exception], ...] = (OSError, *expected)
    try:
        return asyncio.run(main())
    except BrokenPipeError:
        end_after_closed_pipe()
    except errors as error:
        fail(error)
