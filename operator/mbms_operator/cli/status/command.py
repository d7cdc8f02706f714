"""`mbms-operator status` and `retry`, which are also `kubectl mbms status` and `kubectl mbms retry`."""

import asyncio
import json
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Any

import typer

from mbms_operator.cli.common import Context, Kubeconfig, Namespace, run_until_signal
from mbms_operator.support.backoff import backoff
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

_WATCH_INTERVAL = 1.0
_LONGEST_PAUSE = 30.0


class OutputFormat(StrEnum):
    TREE = "tree"
    JSON = "json"


def status(
    namespace: Annotated[
        str | None,
        typer.Option("--namespace", "-n", metavar="NAME", help="Default: all, or the context's if all are forbidden."),
    ] = None,
    all_namespaces: Annotated[bool, typer.Option("--all-namespaces", "-A", help="All, or else an error.")] = False,
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Show it again whenever it changes.")] = False,
    output: Annotated[
        OutputFormat, typer.Option("--output", "-o", help="With --watch, JSON is one line a change.")
    ] = OutputFormat.TREE,
    operator_namespace: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Holds the Leases. Default: any, or mbms-system if all are forbidden."),
    ] = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Show BM-SCs, pools and bearers, and what is wrong with them."""
    from mbms_operator.cli.status.overview import overview
    from mbms_operator.cli.status.tree_printer import print_tree
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import RestClient, connect
    from mbms_operator.reconcile.interfaces import ApiError

    async def read(client: RestClient) -> dict[str, Any]:
        try:
            return await overview(client, "" if all_namespaces else namespace or "", operator_namespace)
        except ApiError as error:
            if error.status == 404:
                raise ApiError("this cluster has no mbms-operator CRDs") from None
            if error.status != 403 or namespace or all_namespaces:
                raise
            return await overview(client, client.login.namespace, operator_namespace)

    async def read_again(client: RestClient) -> dict[str, Any]:
        """Wait for the next reading. While the API server fails, warn and try again with a back-off."""
        failures = 0
        while True:
            await asyncio.sleep(backoff(failures, 2 * _WATCH_INTERVAL, _LONGEST_PAUSE) if failures else _WATCH_INTERVAL)
            try:
                current = await read(client)
                break
            except ApiError as error:
                failures += 1
                typer.echo(printable(f"warning: what is shown may be out of date: {error}"), err=True)
        if failures:
            typer.echo("The API server answers again.", err=True)
        return current

    async def show() -> None:
        async with connect(kubeconfig, context) as client:
            shown = None
            current = await read(client)
            while True:
                if current != shown and output is OutputFormat.JSON:
                    print(json.dumps(current, indent=None if watch else 2), flush=True)
                elif current != shown:
                    print_tree(current, redraw=watch)
                if not watch:
                    return
                shown = current
                current = await read_again(client)

    run_until_signal(lambda stop: until_stopped(show(), stop), AuthenticationError, ApiError)


def retry(
    bearers: Annotated[list[str], typer.Argument(metavar="BEARER...", help="The names of MbmsBearers.")],
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Try bearers again now, though they are Stalled, backing off, or down with restorePolicy Never."""

    from mbms_operator.api.common import RETRY_ANNOTATION
    from mbms_operator.api.kinds import BEARER, ObjectKey
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    async def ask(_: asyncio.Event) -> None:
        patch = {"metadata": {"annotations": {RETRY_ANNOTATION: datetime.now(UTC).isoformat()}}}
        async with connect(kubeconfig, context) as client:
            for name in bearers:
                key = ObjectKey(namespace or client.login.namespace, name.rpartition("/")[2])
                await client.call("PATCH", BEARER.path(key), patch)
                typer.echo(f"Asked for a retry of {key}")

    run_until_signal(ask, AuthenticationError, ApiError)
