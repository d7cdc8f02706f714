"""`mbms-operator probe`."""

import asyncio
import dataclasses
import ssl
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, fail, run_until_signal, until_stopped
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.api.bmsc import BmscSpec


def probe(
    manifest: Annotated[str, typer.Argument(metavar="FILE", help="With one or more Bmscs, or - for standard input.")],
    tls_dir: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="With tls.crt, tls.key and ca.crt. Default: the Secret in the cluster."),
    ] = None,
    origin_host: Annotated[
        str | None, typer.Option(metavar="NAME", help="Probe under another identity than the manifest's.")
    ] = None,
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", metavar="NAME", help="The operator's, which holds the Secret.")
    ] = "default",
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Try a Bmsc manifest against the carrier: connect, TLS, capabilities, features. Changes nothing there."""
    from mbms_operator.api.kinds import BMSC
    from mbms_operator.diameter.tls import Credentials
    from mbms_operator.kube.client import connect
    from mbms_operator.kube.cluster import read_credentials
    from mbms_operator.kube.login import LoginError
    from mbms_operator.mb2.probe import Probe
    from mbms_operator.reconcile.ports import ApiError
    from mbms_operator.validate.run import validate_paths

    report = validate_paths([manifest])
    bmscs = [found for found in report.manifests if found.kind is BMSC]
    if not bmscs or not all(found.spec for found in bmscs):
        fail("\n".join(map(str, report.faults)) or f"{manifest} holds no Bmsc")

    async def tls_context(spec: "BmscSpec") -> ssl.SSLContext | None:
        if not spec.tls or all(peer.transport != "TLS" for peer in spec.peers):
            return None
        try:
            if tls_dir:
                return Credentials.from_folder(tls_dir).context()
            async with connect(kubeconfig, context) as client:
                return (await read_credentials(client, namespace, spec.tls.secret_name)).context()
        except (ValueError, LoginError, ApiError) as error:
            source = "--tls-dir" if tls_dir else f"Secret {spec.tls.secret_name} (or give --tls-dir)"
            raise OSError(f"{source}: {error}") from None

    async def try_all() -> bool:
        passed = True
        for bmsc in bmscs:
            settings, tls = bmsc.spec.link_settings(), await tls_context(bmsc.spec)
            settings = dataclasses.replace(settings, origin_host=origin_host or settings.origin_host)
            for endpoint in settings.peers:
                typer.echo(f"Bmsc {bmsc.key}, peer {endpoint.address}")
                async for step in Probe(settings, endpoint, tls).steps():
                    typer.echo(f"  {'ok' if step.passed else 'FAILED':<6} {step.name:<12} {printable(step.detail)}")
                    passed &= step.passed
        return passed

    async def work(stop: asyncio.Event) -> bool | None:
        return await until_stopped(try_all(), stop)

    raise typer.Exit(0 if run_until_signal(work) else 1)
