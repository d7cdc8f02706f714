"""`mbms-operator probe`."""

import asyncio
import contextlib
import dataclasses
import ssl
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, fail, run_until_signal
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.api.bmsc import BmscSpec
    from mbms_operator.mb2.params import BearerParams
    from mbms_operator.mb2.probe.peer_probe import PeerProbe, ProbeStep


def probe(
    manifest: Annotated[str, typer.Argument(metavar="FILE", help="With one or more Bmscs, or - for standard input.")],
    tls_dir: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="With tls.crt, tls.key and ca.crt. Default: the Secret in the cluster."),
    ] = None,
    origin_host: Annotated[
        str | None, typer.Option(metavar="NAME", help="PeerProbe under another identity than the manifest's.")
    ] = None,
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", metavar="NAME", help="The operator's, which holds the Secret.")
    ] = "default",
    exercise: Annotated[
        int | None,
        typer.Option(
            metavar="AREA",
            min=0,
            max=65535,
            help="Also take one TMGI and one real bearer in this service area through every procedure. Asks first.",
        ),
    ] = None,
    qci: Annotated[int, typer.Option(min=1, max=254, help="That bearer's QCI.")] = 65,
    bitrate: Annotated[str, typer.Option(metavar="QUANTITY", help="Its guaranteed bit/s.")] = "64k",
    priority: Annotated[int, typer.Option(min=1, max=15, help="Its ARP priority.")] = 15,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Try a Bmsc manifest at the carrier: connect, TLS, capabilities, features. Harmless without --exercise."""
    from mbms_operator.api.kinds import BMSC
    from mbms_operator.diameter.tls import TlsCredentials
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.kube.cluster import read_credentials
    from mbms_operator.mb2.probe.peer_probe import PeerProbe
    from mbms_operator.reconcile.interfaces import ApiError
    from mbms_operator.validate.run import validate_paths

    checked = validate_paths([manifest])
    bmscs = [found for found in checked.manifests if found.kind is BMSC]
    if not bmscs or not all(found.spec for found in bmscs):
        fail("\n".join(map(str, checked.faults)) or f"{manifest} holds no Bmsc")
    params = None if exercise is None else _test_bearer(exercise, qci, bitrate, priority)
    if params and not yes:
        _confirm(params, " and ".join(bmsc.spec.destination.realm for bmsc in bmscs), can_ask=manifest != "-")

    async def tls_context(spec: "BmscSpec") -> ssl.SSLContext | None:
        if not spec.tls or all(peer.transport != "TLS" for peer in spec.peers):
            return None
        try:
            if tls_dir:
                return TlsCredentials.from_folder(tls_dir).context()
            async with connect(kubeconfig, context) as client:
                return (await read_credentials(client, namespace, spec.tls.secret_name)).context()
        except (ValueError, AuthenticationError, ApiError) as error:
            source = "--tls-dir" if tls_dir else f"Secret {spec.tls.secret_name} (or give --tls-dir)"
            raise OSError(f"{source}: {error}") from None

    failures = 0

    def report(step: "ProbeStep") -> None:
        nonlocal failures
        failures += not step.passed
        typer.echo(f"  {'ok' if step.passed else 'FAILED':<6} {step.name:<12} {printable(step.detail, 600)}")

    async def greet(probe: PeerProbe) -> None:
        async for step in probe.steps(stay=True):
            report(step)

    async def work(stop: asyncio.Event) -> bool:
        for bmsc in bmscs:
            settings, tls = bmsc.spec.link_settings(), await until_stopped(tls_context(bmsc.spec), stop)
            settings, due = dataclasses.replace(settings, origin_host=origin_host or settings.origin_host), params
            for endpoint in settings.peers:
                if stop.is_set():
                    return False
                typer.echo(f"Bmsc {bmsc.key}, peer {endpoint.address}")
                async with _closing(PeerProbe(settings, endpoint, tls)) as probe:
                    await until_stopped(greet(probe), stop)
                    if due and probe.greeting:  # All peers lead to one BM-SC, so the first that works serves.
                        await _exercise(probe, due, report, stop)
                        due = None
        return not failures and not stop.is_set()

    raise typer.Exit(0 if run_until_signal(work) else 1)


@contextlib.asynccontextmanager
async def _closing(probe: "PeerProbe") -> AsyncIterator["PeerProbe"]:
    try:
        yield probe
    finally:
        await probe.close()


def _test_bearer(area: int, qci: int, bitrate: str, priority: int) -> "BearerParams":
    from pydantic import ValidationError

    from mbms_operator.api.broadcast import BroadcastSpec

    qos = {"qci": qci, "guaranteedBitrate": bitrate, "arp": {"priority": priority}}
    try:
        return BroadcastSpec.model_validate({"area": {"serviceAreas": [area]}, "qos": qos}).params()
    except ValidationError as error:
        raise typer.BadParameter(printable(error.errors()[0]["msg"]), param_hint="--bitrate") from None


def _confirm(params: "BearerParams", realms: str, *, can_ask: bool) -> None:
    qos = params.qos
    typer.echo(
        f"This puts a real bearer on air in service area {params.area.service_areas[0]} of {realms}, for some seconds "
        f"and without media:\nQCI {qos.qci}, {qos.guaranteed_bitrate} bit/s, ARP priority {qos.arp.priority}. "
        "It pre-empts nothing, and is started twice to see whether an overlap is refused.",
        err=True,
    )
    if not can_ask:
        fail("the manifest is on standard input, so there is no way to ask: give --yes")
    typer.confirm("Go on?", abort=True, err=True)


async def _exercise(
    probe: "PeerProbe", params: "BearerParams", report: Callable[["ProbeStep"], None], stop: asyncio.Event
) -> None:
    from mbms_operator.mb2.probe.lifecycle_check import LifecycleCheck
    from mbms_operator.mb2.probe.suggested_settings import advise

    async def say_when_stopped() -> None:
        await stop.wait()
        typer.echo("  Stopping, once the answer that is due has come and the TMGI is given back.", err=True)

    exercise, saying = LifecycleCheck(probe, params, report, stop), asyncio.create_task(say_when_stopped())
    try:
        await exercise.run()
    finally:
        saying.cancel()
    if "audit" in exercise.findings.seconds:
        typer.echo("\n".join(["", "These settings follow:", "", *advise(exercise.findings, probe.settings), ""]))
