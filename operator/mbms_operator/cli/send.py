"""`mbms-operator send`."""

import ipaddress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from mbms_operator.cli.common import (
    Context,
    Format,
    Kubeconfig,
    Level,
    Namespace,
    address,
    duration,
    parsed,
    run_until_signal,
)
from mbms_operator.support.logs import LogFormat, LogLevel, configure_logging
from mbms_operator.support.tasks import until_stopped


def send(
    bearer: Annotated[
        str | None, typer.Argument(help="An MbmsBearer. Without --listen or --test-pattern, its streams are carried.")
    ] = None,
    lineup: Annotated[str | None, typer.Option(metavar="NAME", help="Carry all streams of this MbmsLineup.")] = None,
    intake_address: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where the ports of streams take datagrams.")
    ] = "127.0.0.1",
    feed: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve the lineup as JSON at /lineup. Default: 127.0.0.1:8468."),
    ] = None,
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Take UDP datagrams here.")] = None,
    test_pattern: Annotated[bool, typer.Option("--test-pattern", help="Send numbered datagrams instead.")] = False,
    rate: Annotated[float, typer.Option(min=0.01, max=10_000, help="Test datagrams in a second.")] = 10,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT", help="The inner packet's multicast destination. Default: 233.252.0.1:5004."
        ),
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="ADDRESS:PORT", help="Its source. Default: 192.0.2.1 or 2001:db8::1.")
    ] = None,
    tls_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="For DTLS: ca.crt, and our tls.crt and tls.key.")
    ] = None,
    server_name: Annotated[
        str | None, typer.Option(metavar="NAME", help="For DTLS: the BM-SC's name. Default: its Origin-Host.")
    ] = None,
    dtls_renewal: Annotated[
        str, typer.Option(metavar="DURATION", help="For DTLS: how long an association is used before the next is made.")
    ] = "10s",
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /healthz, /readyz and /metrics here.")
    ] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    log_format: Format = LogFormat.TEXT,
    log_level: Level = LogLevel.INFO,
) -> None:
    """Send media over MB2-U, on a bearer or on all of a lineup, and follow it through restorations."""
    from mbms_operator.api.kinds import BEARER, LINEUP
    from mbms_operator.diameter.tls import TlsCredentials
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.mb2.userplane.dtls import dtls_context
    from mbms_operator.mb2.userplane.packets import Encapsulator, default_source
    from mbms_operator.reconcile.interfaces import ApiError
    from mbms_operator.sidecar.main import NoStreamsError, StreamSidecar
    from mbms_operator.sidecar.single_stream import Sidecar

    if bool(bearer) == bool(lineup):
        raise typer.BadParameter("give either BEARER or --lineup")
    if lineup and (listen or test_pattern or group):
        raise typer.BadParameter("--lineup takes its streams from the bearers: drop --listen, --test-pattern, --group")
    if (listen and test_pattern) or (group and not (listen or test_pattern)):
        raise typer.BadParameter("give either --listen or --test-pattern")
    dtls = None
    if tls_dir:
        dtls = parsed(
            "--tls-dir", lambda it: dtls_context(TlsCredentials.from_folder(Path(it), own_optional=True)), str(tls_dir)
        )
    inner_source, routes = address("--source", source) if source else None, address("--http", http) if http else None
    renewal, where = duration("--dtls-renewal", dtls_renewal), (namespace, kubeconfig, context)
    if listen or test_pattern:
        inner_group = address("--group", group or "233.252.0.1:5004")
        wrapper = parsed(
            "--group", lambda _: Encapsulator(inner_source or default_source(inner_group), inner_group), ""
        )
        intake = address("--listen", listen) if listen else None
        work = partial(Sidecar(wrapper, dtls, server_name, intake, rate, routes, renewal).run, bearer or "", *where)
    else:
        for flag, host in (("--intake-address", intake_address), ("--source", inner_source and inner_source.host)):
            parsed(flag, ipaddress.ip_address, host or "::")
        listing = address("--feed", feed) if feed else None
        sidecar = StreamSidecar(dtls, server_name, renewal, inner_source, intake_address, routes, listing)
        work = partial(sidecar.run, LINEUP if lineup else BEARER, lineup or bearer or "", *where)
    configure_logging(log_format, log_level)
    run_until_signal(lambda stop: until_stopped(work(), stop), AuthenticationError, ApiError, NoStreamsError)
