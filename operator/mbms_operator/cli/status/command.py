"""This module defines `mbms-operator status`, which is also `kubectl mbms status`.

It works through the API server with the user's own rights, and never talks to the operator or the BM-SC.
"""

import asyncio
import json
from collections.abc import Awaitable, Callable
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, OperatorNamespace, blaming_flag, run_until_signal
from mbms_operator.cli.completion import bearer_names
from mbms_operator.support.backoff import backoff
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.api.model import Json
    from mbms_operator.kube.client.rest import RestClient

_WATCH_INTERVAL = 1.0
"""`status --watch` reads the cluster again after this many seconds."""
_LONGEST_PAUSE = 30.0
"""While the API server fails, the pause between two attempts grows to this many seconds."""


class OutputFormat(StrEnum):
    """These are the values of `status --output`."""

    TREE = "tree"
    JSON = "json"
    YAML = "yaml"


def status(
    bearers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[BEARER]...",
            help="Show only these bearers, each as NAME or NAMESPACE/NAME.",
            autocompletion=bearer_names,
            show_default=False,
        ),
    ] = None,
    selector: Annotated[
        str | None,
        typer.Option("--selector", "-l", metavar="SELECTOR", help="Show only the bearers with these labels."),
    ] = None,
    problems_only: Annotated[
        bool, typer.Option("--problems", help="Show all that is wrong, and nothing else.")
    ] = False,
    unfolded: Annotated[bool, typer.Option("--all", help="Name every bearer, even if there are many.")] = False,
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace",
            "-n",
            metavar="NAME",
            help="Show only this namespace. Default: all namespaces, or that of the context if you may not read all.",
        ),
    ] = None,
    all_namespaces: Annotated[
        bool, typer.Option("--all-namespaces", "-A", help="Show all namespaces, and fail if you may not read all.")
    ] = False,
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Show the status again whenever it changes.")] = False,
    output: Annotated[
        OutputFormat,
        typer.Option("--output", "-o", help="The output format. With --watch, JSON has one line for each change."),
    ] = OutputFormat.TREE,
    operator_namespace: OperatorNamespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Show what is wrong, and the state of each object.

    The output begins with a summary and the problems. The interruptions of the last day follow, and then the BM-SCs
    with their pools, bearers and lineups.
    """
    from mbms_operator.api.common import LabelSelector
    from mbms_operator.cli.status.overview import BearerFilter, Scope, read_overview
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    with blaming_flag("--selector"):
        LabelSelector.parse(selector or "")
    only = BearerFilter.of(bearers or [], selector)
    scope = Scope("" if all_namespaces else namespace or "", may_narrow=not (namespace or all_namespaces))
    show = partial(_print, output=output, watch=watch, problems_only=problems_only, unfolded=unfolded)

    async def read(client: "RestClient") -> "Json":
        overview = await read_overview(client, scope, operator_namespace, only)
        return {"problems": overview["problems"]} if problems_only else overview

    async def read_and_show() -> None:
        async with connect(kubeconfig, context) as client:
            shown = await read(client)
            show(shown)
            while watch:
                current = await _read_after_pause(partial(read, client))
                if current != shown:
                    show(current)
                shown = current

    run_until_signal(lambda stop: until_stopped(read_and_show(), stop), AuthenticationError, ApiError)


async def _read_after_pause(read: Callable[[], Awaitable["Json"]]) -> "Json":
    """Wait for the next reading. While the API server fails, warn and try again with a back-off."""
    from mbms_operator.reconcile.interfaces import ApiError

    failures = 0
    while True:
        await asyncio.sleep(backoff(failures, 2 * _WATCH_INTERVAL, _LONGEST_PAUSE) if failures else _WATCH_INTERVAL)
        try:
            overview = await read()
            break
        except ApiError as error:
            failures += 1
            typer.echo(printable(f"warning: what is shown may be out of date: {error}"), err=True)
    if failures:
        typer.echo("The API server answers again.", err=True)
    return overview


def _print(overview: "Json", output: OutputFormat, *, watch: bool, problems_only: bool, unfolded: bool) -> None:
    import yaml

    from mbms_operator.cli.status.printer import print_status

    if output is OutputFormat.TREE:
        print_status(overview, redraw=watch, problems_only=problems_only, unfolded=unfolded)
    elif output is OutputFormat.JSON:
        print(json.dumps(overview, indent=None if watch else 2), flush=True)
    else:
        print(yaml.safe_dump(overview, sort_keys=False, explicit_start=watch), end="", flush=True)
