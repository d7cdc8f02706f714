"""This module defines `mbms-operator probe`, which tries a Bmsc manifest against the carrier without an operator.

The checks themselves are in `mb2.probe`. This module reads the manifest and the credentials, asks before anything goes
on air, and prints the results.
"""

import asyncio
import dataclasses
import ssl
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, fail, run_until_signal
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.api.bmsc import BmscSpec
    from mbms_operator.api.kinds import ObjectKey
    from mbms_operator.mb2.params import BearerParams
    from mbms_operator.mb2.probe.peer_probe import PeerProbe, ProbeStep

_MAX_DETAIL = 600
"""The detail of a step is cut after this many characters."""


def probe(
    manifest: Annotated[
        str, typer.Argument(metavar="FILE", help="A manifest with one or more Bmscs, or - for standard input.")
    ],
    tls_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="A folder with tls.crt, tls.key and ca.crt. Default: the Secret in the cluster."
        ),
    ] = None,
    origin_host: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use this Origin-Host instead of the one in the manifest.")
    ] = None,
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", metavar="NAME", help="The operator's namespace, which holds the Secret.")
    ] = "default",
    exercise: Annotated[
        int | None,
        typer.Option(
            metavar="AREA",
            min=0,
            max=65535,
            help="Also take one TMGI and one real bearer in this service area through every procedure. "
            "This asks for confirmation first.",
        ),
    ] = None,
    qci: Annotated[int, typer.Option(min=1, max=254, help="With --exercise: the bearer's QCI.")] = 65,
    bitrate: Annotated[
        str, typer.Option(metavar="QUANTITY", help="With --exercise: the bearer's guaranteed bitrate, in bit/s.")
    ] = "64k",
    priority: Annotated[int, typer.Option(min=1, max=15, help="With --exercise: the bearer's ARP priority.")] = 15,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")] = False,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Try a Bmsc manifest against the carrier.

    This checks each peer's connection, TLS, capabilities and features. It is harmless without --exercise.
    """
    bmscs = _read_bmscs(manifest)
    test_bearer = None if exercise is None else _test_bearer(exercise, qci, bitrate, priority)
    if test_bearer and not yes:
        realms = " and ".join(spec.destination.realm for _, spec in bmscs)
        _confirm(test_bearer, realms, can_ask=manifest != "-")
    tls_source = _TlsSource(tls_dir, namespace, kubeconfig, context)
    passed = run_until_signal(lambda stop: _ProbeRun(tls_source, origin_host, test_bearer, stop).run(bmscs))
    raise typer.Exit(0 if passed else 1)


@dataclasses.dataclass(frozen=True)
class _TlsSource:
    """Load the TLS credentials from --tls-dir, or else from the Secret that the Bmsc names."""

    folder: Path | None
    namespace: str
    kubeconfig: str | None
    kube_context: str | None

    async def context_for(self, spec: "BmscSpec") -> ssl.SSLContext | None:
        """Return None if no peer uses TLS. Raise OSError if the credentials cannot be loaded."""
        from mbms_operator.diameter.tls import TlsCredentials
        from mbms_operator.kube.auth.authenticator import AuthenticationError
        from mbms_operator.kube.client.rest import connect
        from mbms_operator.kube.cluster import read_credentials
        from mbms_operator.reconcile.interfaces import ApiError

        if not spec.tls or all(peer.transport != "TLS" for peer in spec.peers):
            return None
        try:
            if self.folder:
                return TlsCredentials.from_folder(self.folder).context()
            async with connect(self.kubeconfig, self.kube_context) as client:
                return (await read_credentials(client, self.namespace, spec.tls.secret_name)).context()
        except (ValueError, AuthenticationError, ApiError) as error:
            source = "--tls-dir" if self.folder else f"Secret {spec.tls.secret_name} (or give --tls-dir)"
            raise OSError(f"{source}: {error}") from None


class _ProbeRun:
    """Probe every peer of some Bmscs in turn, and print each step, until `stop` is set."""

    def __init__(
        self, tls_source: _TlsSource, origin_host: str | None, test_bearer: "BearerParams | None", stop: asyncio.Event
    ) -> None:
        self._tls_source = tls_source
        self._origin_host = origin_host
        self._test_bearer = test_bearer
        self._stop = stop
        self._has_failed = False

    async def run(self, bmscs: "list[tuple[ObjectKey, BmscSpec]]") -> bool:
        """Return whether every step passed and no signal came."""
        for key, spec in bmscs:
            await self._probe_bmsc(key, spec)
            if self._stop.is_set():
                return False
        return not self._has_failed

    async def _probe_bmsc(self, key: "ObjectKey", spec: "BmscSpec") -> None:
        from mbms_operator.mb2.probe.peer_probe import PeerProbe

        settings = spec.link_settings()
        settings = dataclasses.replace(settings, origin_host=self._origin_host or settings.origin_host)
        tls = await until_stopped(self._tls_source.context_for(spec), self._stop)
        untried_bearer = self._test_bearer
        for endpoint in settings.peers:
            if self._stop.is_set():
                return
            typer.echo(f"Bmsc {key}, peer {endpoint.address}")
            peer_probe = PeerProbe(settings, endpoint, tls)
            try:
                await until_stopped(self._check_connection(peer_probe), self._stop)
                # All peers lead to one BM-SC, so the bearer is tried only through the first peer that works.
                if untried_bearer and peer_probe.greeting:
                    await self._check_lifecycle(peer_probe, untried_bearer)
                    untried_bearer = None
            finally:
                await peer_probe.close()

    async def _check_connection(self, peer_probe: "PeerProbe") -> None:
        async for step in peer_probe.steps(stay=True):
            self._report(step)

    async def _check_lifecycle(self, peer_probe: "PeerProbe", params: "BearerParams") -> None:
        """Take the test bearer through every procedure, and print the Bmsc settings that the results suggest."""
        from mbms_operator.mb2.probe.lifecycle_check import LifecycleCheck, LifecycleStep
        from mbms_operator.mb2.probe.suggested_settings import advise

        check = LifecycleCheck(peer_probe, params, self._report, self._stop)
        stop_notice = asyncio.create_task(self._explain_slow_stop())
        try:
            await check.run()
        finally:
            stop_notice.cancel()
        if LifecycleStep.AUDIT in check.findings.seconds:
            typer.echo("\n".join(["", "These settings follow:", "", *advise(check.findings, peer_probe.settings), ""]))

    async def _explain_slow_stop(self) -> None:
        await self._stop.wait()
        typer.echo("  Stopping, once the answer that is due has come and the TMGI is given back.", err=True)

    def _report(self, step: "ProbeStep") -> None:
        if not step.passed:
            self._has_failed = True
        typer.echo(f"  {'ok' if step.passed else 'FAILED':<6} {step.name:<12} {printable(step.detail, _MAX_DETAIL)}")


def _read_bmscs(manifest: str) -> "list[tuple[ObjectKey, BmscSpec]]":
    """Return the Bmscs in a manifest. End the command if there is none, or if one of them is invalid."""
    from mbms_operator.api.kinds import BMSC
    from mbms_operator.validate.run import validate_paths

    report = validate_paths([manifest])
    bmscs = [found for found in report.manifests if found.kind is BMSC]
    if not bmscs or not all(bmsc.spec for bmsc in bmscs):
        fail("\n".join(map(str, report.faults)) or f"{manifest} holds no Bmsc")
    return [(bmsc.key, bmsc.spec) for bmsc in bmscs]


def _test_bearer(area: int, qci: int, bitrate: str, priority: int) -> "BearerParams":
    from pydantic import ValidationError

    from mbms_operator.api.broadcast import BroadcastSpec

    qos = {"qci": qci, "guaranteedBitrate": bitrate, "arp": {"priority": priority}}
    try:
        return BroadcastSpec.model_validate({"area": {"serviceAreas": [area]}, "qos": qos}).params()
    except ValidationError as error:
        # Typer has already checked the ranges of the other flags.
        raise typer.BadParameter(printable(error.errors()[0]["msg"]), param_hint="--bitrate") from None


def _confirm(params: "BearerParams", realms: str, *, can_ask: bool) -> None:
    """Say what --exercise puts on air, and end the command unless the user agrees."""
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
