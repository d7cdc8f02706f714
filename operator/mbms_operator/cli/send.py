"""`mbms-operator send`."""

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
    until_stopped,
)
from mbms_operator.support.logs import LogFormat, LogLevel, configure_logging


def send(
    bearer: Annotated[str, typer.Argument(help="The MbmsBearer's name.")],
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Take UDP datagrams here.")] = None,
    test_pattern: Annotated[bool, typer.Option("--test-pattern", help="Send numbered datagrams instead.")] = False,
    rate: Annotated[float, typer.Option(min=0.01, max=10_000, help="Test datagrams in a second.")] = 10,
    group: Annotated[
        str, typer.Option(metavar="ADDRESS:PORT", help="The inner packet's multicast destination.")
    ] = "233.252.0.1:5004",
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
    """Send media on a bearer over MB2-U, and follow it through restorations."""
    from mbms_operator.diameter.tls import Credentials
    from mbms_operator.kube.login import LoginError
    from mbms_operator.kube.sidecar import Sidecar
    from mbms_operator.mb2.dtls import dtls_context
    from mbms_operator.mb2.packets import Wrapper
    from mbms_operator.reconcile.ports import ApiError
    from mbms_operator.support.address import Address

    if bool(listen) == test_pattern:
        raise typer.BadParameter("give either --listen or --test-pattern")
    inner_group = address("--group", group)
    default_source = Address("2001:db8::1" if ":" in inner_group.host else "192.0.2.1", inner_group.port)
    inner_source = address("--source", source) if source else default_source
    wrapper = parsed("--group", lambda _: Wrapper(inner_source, inner_group), group)
    dtls = None
    if tls_dir:
        dtls = parsed(
            "--tls-dir", lambda it: dtls_context(Credentials.from_folder(Path(it), own_optional=True)), str(tls_dir)
        )
    intake, routes = address("--listen", listen) if listen else None, address("--http", http) if http else None
    sidecar = Sidecar(wrapper, dtls, server_name, intake, rate, routes, duration("--dtls-renewal", dtls_renewal))
    configure_logging(log_format, log_level)
    run_until_signal(
        lambda stop: until_stopped(sidecar.run(bearer, namespace, kubeconfig, context), stop), LoginError, ApiError
    )
