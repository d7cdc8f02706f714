"""This module defines `mbms-operator apply-crds`, which the Helm chart runs before an upgrade."""

import asyncio
from typing import Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, fail, run_until_signal
from mbms_operator.support.tasks import until_stopped


def apply_crds(
    field_manager: Annotated[
        str, typer.Option(metavar="NAME", help="The field manager for server-side apply.")
    ] = "mbms",
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Install or upgrade the CRDs.

    A CRD from a later release is left as it is.
    """
    from mbms_operator.kube import crd_installer
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    async def apply(stop: asyncio.Event) -> dict[str, bool] | None:
        async with connect(kubeconfig, context) as client:
            return await until_stopped(crd_installer.apply_crds(client, field_manager), stop)

    applied = run_until_signal(apply, AuthenticationError, ApiError)
    if applied is None:
        fail("stopped before the CRDs were served. Run this again")
    for name, was_applied in applied.items():
        typer.echo(f"{name}: {'applied' if was_applied else 'left as it is, because it is newer'}")
