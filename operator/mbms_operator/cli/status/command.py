"""This module defines `mbms-operator status` and `retry`, which `kubectl mbms` offers too.

Both work through the API server with the user's own rights, and never talk to the operator or the BM-SC.
"""

import asyncio
import json
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, Namespace, run_until_signal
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


def status(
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
    operator_namespace: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The namespace of the operator's Leases. Default: any, or mbms-system if you may not read all.",
        ),
    ] = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Show BM-SCs, pools, bearers and their problems."""
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    async def show() -> None:
        async with connect(kubeconfig, context) as client:
            read = partial(_read, client, namespace, all_namespaces, operator_namespace)
            shown = await read()
            _print(shown, output, watch=watch)
            while watch:
                current = await _read_after_pause(read)
                if current != shown:
                    _print(current, output, watch=watch)
                shown = current

    run_until_signal(lambda stop: until_stopped(show(), stop), AuthenticationError, ApiError)


async def _read(
    client: "RestClient", namespace: str | None, all_namespaces: bool, operator_namespace: str | None
) -> "Json":
    """Read the overview. If no flag chose the namespaces and not all may be read, read that of the context."""
    from mbms_operator.cli.status.overview import read_overview
    from mbms_operator.reconcile.interfaces import ApiError

    try:
        return await read_overview(client, "" if all_namespaces else namespace or "", operator_namespace)
    except ApiError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            raise ApiError("this cluster has no mbms-operator CRDs") from None
        if error.status != HTTPStatus.FORBIDDEN or namespace or all_namespaces:
            raise
        return await read_overview(client, client.login.namespace, operator_namespace)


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


def _print(overview: "Json", output: OutputFormat, *, watch: bool) -> None:
    from mbms_operator.cli.status.tree_printer import print_tree

    if output is OutputFormat.JSON:
        print(json.dumps(overview, indent=None if watch else 2), flush=True)
    else:
        print_tree(overview, redraw=watch)


def retry(
    bearers: Annotated[list[str], typer.Argument(metavar="BEARER...", help="The names of MbmsBearers.")],
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Ask the operator to try bearers again now.

    This also works for a bearer that is Stalled, is backing off, or is down with restorePolicy Never.
    """
    from mbms_operator.api.common import RETRY_ANNOTATION
    from mbms_operator.api.kinds import BEARER, ObjectKey
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    async def request_retries(_: asyncio.Event) -> None:
        patch = {"metadata": {"annotations": {RETRY_ANNOTATION: datetime.now(UTC).isoformat()}}}
        async with connect(kubeconfig, context) as client:
            for argument in bearers:
                name = argument.rpartition("/")[2]  # As in kubectl, the name may be written as mbmsbearer/NAME.
                key = ObjectKey(namespace or client.login.namespace, name)
                await client.call("PATCH", BEARER.path(key), patch)
                typer.echo(f"Asked for a retry of {key}")

    run_until_signal(request_retries, AuthenticationError, ApiError)
