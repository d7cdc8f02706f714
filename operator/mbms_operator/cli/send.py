"""This module defines `mbms-operator send`, which checks its flags and runs the sidecar in `sidecar.main`."""

import ipaddress
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import (
    Context,
    Format,
    Kubeconfig,
    Level,
    Namespace,
    blaming_flag,
    parse_address,
    parse_duration,
    run_until_signal,
)
from mbms_operator.support.address import Address
from mbms_operator.support.logs import LogFormat, LogLevel, configure_logging
from mbms_operator.support.tasks import until_stopped

if TYPE_CHECKING:
    from mbms_operator.sidecar.main import FixedStream

_DEFAULT_GROUP = "233.252.0.1:5004"
_MAX_DSCP = 63
_DSCP_NAMES = (
    {"DF": 0, "BE": 0, "EF": 46}
    | {f"CS{precedence}": 8 * precedence for precedence in range(8)}
    | {f"AF{forwarding}{drop}": 8 * forwarding + 2 * drop for forwarding in range(1, 5) for drop in range(1, 4)}
)


def send(
    bearer: Annotated[
        str | None,
        typer.Argument(
            help="The name of an MbmsBearer. Without --listen or --test-pattern, its spec gives the streams."
        ),
    ] = None,
    lineup: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Carry all streams of this MbmsLineup. May be repeated.")
    ] = None,
    intake_address: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="Listen on this IP address or multicast group for the streams of a spec or a lineup.",
        ),
    ] = "127.0.0.1",
    feed: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve the lineup here, as JSON at /lineup. Default: 127.0.0.1:8468."),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Take one stream of UDP datagrams here, in place of the spec's streams."
        ),
    ] = None,
    test_pattern: Annotated[
        bool, typer.Option("--test-pattern", help="Send numbered datagrams, in place of the spec's streams.")
    ] = False,
    rate: Annotated[
        float, typer.Option(min=0.01, max=10_000, help="With --test-pattern: how many datagrams to send in a second.")
    ] = 10,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT",
            help="With --listen or --test-pattern: the multicast destination of the packets that handsets get. "
            f"Default: {_DEFAULT_GROUP}.",
        ),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT",
            help="The source of the packets that handsets get. Default: 192.0.2.1 or 2001:db8::1.",
        ),
    ] = None,
    tls_dir: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For DTLS: a folder with ca.crt, and with your tls.crt and tls.key."),
    ] = None,
    server_name: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For DTLS: the name in the BM-SC's certificate. Default: its Origin-Host."),
    ] = None,
    dtls_renewal: Annotated[
        str, typer.Option(metavar="DURATION", help="For DTLS: how long an association is used before the next is made.")
    ] = "10s",
    dscp: Annotated[
        str, typer.Option(metavar="VALUE", help="Mark the packets to the BM-SC: 0 to 63, or a name such as EF or AF41.")
    ] = "0",
    mtu: Annotated[
        int,
        typer.Option(
            min=576,
            max=65535,
            metavar="OCTETS",
            help="Report packets that do not fit a path with this MTU, or the route's if less.",
        ),
    ] = 1500,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /healthz, /readyz and /metrics here.")
    ] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    log_format: Format = LogFormat.TEXT,
    log_level: Level = LogLevel.INFO,
) -> None:
    """Send media to the BM-SC over MB2-U.

    This carries the streams of one bearer, or of all bearers in some lineups. When a bearer is restored, its media
    follows it to the new port.
    """
    from mbms_operator.api.kinds import BEARER, LINEUP
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.reconcile.interfaces import ApiError
    from mbms_operator.sidecar.credentials import DtlsCredentials
    from mbms_operator.sidecar.main import NoStreamsError, SidecarOptions, run_sidecar

    _check_combination(bearer, lineup, listen, test_pattern, group)
    with blaming_flag("--tls-dir"):
        credentials = DtlsCredentials(tls_dir) if tls_dir else None
    with blaming_flag("--dscp"):
        dscp_value = _parse_dscp(dscp)
    inner_source = parse_address("--source", source) if source else None
    monitoring_address = parse_address("--http", http) if http else None
    renewal_seconds = parse_duration("--dtls-renewal", dtls_renewal)
    if listen or test_pattern:
        fixed_stream = _fixed_stream(listen, group or _DEFAULT_GROUP, inner_source, rate)
        feed_address = None
    else:
        _check_ip_addresses(intake_address, inner_source)
        fixed_stream = None
        feed_address = parse_address("--feed", feed) if feed else None
    options = SidecarOptions(
        intake_host=intake_address,
        fixed_stream=fixed_stream,
        source=inner_source,
        credentials=credentials,
        dscp=dscp_value,
        mtu=mtu,
        server_name=server_name,
        dtls_renewal=renewal_seconds,
        http=monitoring_address,
        feed=feed_address,
    )
    kind = LINEUP if lineup else BEARER
    names = [bearer] if bearer else list(dict.fromkeys(lineup or ()))
    configure_logging(log_format, log_level)
    run_until_signal(
        lambda stop: until_stopped(run_sidecar(options, kind, names, namespace, kubeconfig, context), stop),
        AuthenticationError,
        ApiError,
        NoStreamsError,
    )


def _check_combination(
    bearer: str | None, lineup: list[str] | None, listen: str | None, test_pattern: bool, group: str | None
) -> None:
    """Refuse flags that contradict each other."""
    if bool(bearer) == bool(lineup) or "" in (lineup or ()):
        raise typer.BadParameter("give either BEARER or --lineup")
    has_fixed_stream = listen or test_pattern
    if lineup and (has_fixed_stream or group):
        raise typer.BadParameter("--lineup takes its streams from the bearers: drop --listen, --test-pattern, --group")
    if (listen and test_pattern) or (group and not has_fixed_stream):
        raise typer.BadParameter("give either --listen or --test-pattern")


def _check_ip_addresses(intake_host: str, source: Address | None) -> None:
    """Refuse a host in --intake-address or --source that is neither empty nor an IP address."""
    with blaming_flag("--intake-address"):
        if intake_host:
            ipaddress.ip_address(intake_host)
    with blaming_flag("--source"):
        if source and source.host:
            ipaddress.ip_address(source.host)


def _parse_dscp(text: str) -> int:
    value = _DSCP_NAMES.get(text.upper(), int(text) if re.fullmatch("[0-9]{1,2}", text) else None)
    if value is None or value > _MAX_DSCP:
        raise ValueError(f"{text!r} is neither a number from 0 to {_MAX_DSCP} nor a name such as EF, AF41 or CS5")
    return value


def _fixed_stream(listen: str | None, group: str, source: Address | None, pattern_rate: float) -> "FixedStream":
    """Return the stream that the flags define. Refuse a group that is not multicast or does not suit the source."""
    from mbms_operator.mb2.userplane.packets import Encapsulator, default_source
    from mbms_operator.sidecar.main import FixedStream

    with blaming_flag("--group"):
        group_address = Address.parse(group)
        encapsulator = Encapsulator(source or default_source(group_address), group_address)
    listen_address = parse_address("--listen", listen) if listen else None
    return FixedStream(listen_address, group_address, encapsulator.largest_payload, pattern_rate)
