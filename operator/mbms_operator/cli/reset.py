"""`mbms-operator reset`, which is also `kubectl mbms reset`."""

import asyncio
from datetime import UTC, datetime
from typing import Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, fail, run_until_signal
from mbms_operator.support.text import printable


def reset(
    bmsc: Annotated[str, typer.Argument(metavar="[BMSC]", help="The name of a Bmsc.")] = "default",
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Release all TMGIs of a Bmsc, and start its bearers again. For after a restore of the cluster. It asks first."""
    from mbms_operator.api.common import RESET_ANNOTATION
    from mbms_operator.api.kinds import BMSC, ObjectKey
    from mbms_operator.kube.auth.authenticator import AuthenticationError, Authenticator
    from mbms_operator.kube.client.rest import client_for
    from mbms_operator.reconcile.interfaces import ApiError

    key = ObjectKey("", bmsc.rpartition("/")[2])
    try:
        login = Authenticator(kubeconfig, context)
    except AuthenticationError as error:
        fail(error)

    def call(method: str, body: dict[str, object] | None = None) -> None:
        async def request(_: asyncio.Event) -> None:
            async with client_for(login) as client:
                await client.call(method, BMSC.path(key), body)

        run_until_signal(request, AuthenticationError, ApiError)

    call("GET")
    question = f"Take every bearer of Bmsc {key} at {login.server} off air, and start each again on a new TMGI?"
    if not (yes or _agrees(printable(question, 1000))):
        fail("nothing was reset. Answer y, or pass --yes")
    call("PATCH", {"metadata": {"annotations": {RESET_ANNOTATION: datetime.now(UTC).isoformat()}}})
    typer.echo(printable(f"Asked for a reset of Bmsc {key}"))


def _agrees(question: str) -> bool:
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        return False
