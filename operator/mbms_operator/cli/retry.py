"""This module defines `mbms-operator retry`, which is also `kubectl mbms retry`.

The command only writes a new value into each bearer's retry annotation. The operator sees that value and tries again.
"""

import asyncio
from datetime import UTC, datetime
from typing import Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, Namespace, run_until_signal
from mbms_operator.cli.completion import bearer_names


def retry(
    bearers: Annotated[
        list[str], typer.Argument(metavar="BEARER...", help="The names of MbmsBearers.", autocompletion=bearer_names)
    ],
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Ask the operator to try bearers again now.

    This also works for a bearer that is Stalled, is backing off, or is down with restorePolicy Never.
    """
    from mbms_operator.api.bearer import BearerPhase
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
                bearer = await client.call("PATCH", BEARER.path(key), patch)
                if bearer.get("status", {}).get("phase") == BearerPhase.STANDBY:
                    typer.echo(f"{key} is not tried, because its Bmsc is a standby in this cluster")
                else:
                    typer.echo(f"Asked for a retry of {key}")

    run_until_signal(request_retries, AuthenticationError, ApiError)
