"""What the subcommands share: options, parsing, and running until a signal."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn, TypeVar

import typer

from mbms_operator.support.address import Address
from mbms_operator.support.logs import LogFormat, LogLevel
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.diameter.pcap import PcapTrace

T = TypeVar("T")

Format = Annotated[LogFormat, typer.Option("--log-format", help="How to write logs.")]
Level = Annotated[LogLevel, typer.Option("--log-level", help="The least that is logged.")]
Kubeconfig = Annotated[str | None, typer.Option(metavar="FILE", help="Default: KUBECONFIG, or the pod's account.")]
Context = Annotated[str | None, typer.Option(metavar="NAME", help="The kubeconfig's context.")]
Namespace = Annotated[
    str | None, typer.Option("--namespace", "-n", metavar="NAME", help="Default: the context's, or the pod's.")
]


def fail(message: object, code: int = 1) -> NoReturn:
    first, *rest = str(message).splitlines() or [""]
    typer.echo("\n".join(printable(line, 2000) for line in (f"error: {first}", *rest)), err=True)
    raise typer.Exit(code)


def parsed(flag: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise typer.BadParameter(printable(error), param_hint=flag) from None


def address(flag: str, text: str) -> Address:
    return parsed(flag, Address.parse, text)


def duration(flag: str, text: str, shortest: float = 1.0) -> float:
    def parse(text: str) -> float:
        from mbms_operator.api.scalars import seconds

        try:
            value = seconds(text)
        except (ValueError, OverflowError):
            value = -1.0
        if value < shortest:
            raise ValueError(f"{text!r} is no duration of {shortest:g}s or more, such as 15s or 2m")
        return value

    return parsed(flag, parse, text)


def open_trace(path: Path | None, mebibytes: int) -> "PcapTrace | None":
    from mbms_operator.diameter.pcap import PcapTrace

    try:
        return PcapTrace(path, mebibytes << 20) if path else None
    except OSError as error:
        fail(f"--pcap: cannot write {path}: {error.strerror}")


def run_until_signal(work: Callable[[asyncio.Event], Awaitable[T]], *expected: type[Exception]) -> T:
    """The event is set on SIGINT and SIGTERM. Expected errors end the command with their message alone."""

    async def main() -> T:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        return await work(stop)

    errors: tuple[type[Exception], ...] = (OSError, *expected)
    try:
        return asyncio.run(main())
    except errors as error:
        fail(error)
