"""This module defines `mbms-operator reset`, which is also `kubectl mbms reset`.

The command only writes a new value into the Bmsc's reset annotation. The operator sees that value and does the reset.
"""

import asyncio
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from mbms_operator.cli.common import Context, Kubeconfig, Yes, confirm, fail, run_until_signal
from mbms_operator.cli.completion import bmsc_names
from mbms_operator.support.text import printable


def reset(
    bmsc: Annotated[
        str, typer.Argument(metavar="[BMSC]", help="The name of a Bmsc.", autocompletion=bmsc_names)
    ] = "default",
    yes: Yes = False,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Release a Bmsc's TMGIs and restart its bearers.

    Use this after the cluster has been restored from a backup. Every bearer goes off air and gets a new TMGI, so the
    command asks for confirmation first.
    """
    from mbms_operator.api.common import RESET_ANNOTATION
    from mbms_operator.api.kinds import BMSC, ObjectKey
    from mbms_operator.api.role import Role
    from mbms_operator.kube.auth.authenticator import AuthenticationError, Authenticator
    from mbms_operator.kube.client.rest import client_for
    from mbms_operator.reconcile.interfaces import ApiError

    key = ObjectKey("", bmsc.rpartition("/")[2])  # As in kubectl, the name may be written as bmsc/NAME.
    try:
        login = Authenticator(kubeconfig, context)
    except AuthenticationError as error:
        fail(error)

    def call(method: str, body: dict[str, object] | None = None) -> dict[str, Any]:
        """Make one request on a new connection. A connection that idles during the question may be dropped silently."""

        async def request(_: asyncio.Event) -> dict[str, Any]:
            async with client_for(login) as client:
                return await client.call(method, BMSC.path(key), body)

        return run_until_signal(request, AuthenticationError, ApiError)

    stored = call("GET")  # A Bmsc that does not exist fails here, before the question.
    if stored.get("status", {}).get("role") == Role.STANDBY:
        fail(f"Bmsc {key} is a standby, so it has nothing to reset. Reset the active site, or promote this one")
    question = f"Take every bearer of Bmsc {key} at {login.server} off air, and start each again on a new TMGI?"
    if not yes and not confirm(question):
        fail("nothing was reset. Answer y, or pass --yes")
    call("PATCH", {"metadata": {"annotations": {RESET_ANNOTATION: datetime.now(UTC).isoformat()}}})
    typer.echo(printable(f"Asked for a reset of Bmsc {key}"))
