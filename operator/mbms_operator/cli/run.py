"""This module defines `mbms-operator run`, which checks its flags and starts the operator in `manager.main`."""

import secrets
import socket
from pathlib import Path
from typing import Annotated

import typer

from mbms_operator.cli.common import (
    Format,
    Level,
    blaming_flag,
    open_trace,
    parse_address,
    parse_duration,
    run_until_signal,
)
from mbms_operator.support.logs import LogFormat, LogLevel, configure_logging


def run(
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where /healthz, /readyz and /metrics are served. Port 0 takes a free one. "
            "Default: :8080 in a pod, otherwise a free port on 127.0.0.1.",
        ),
    ] = None,
    lease_duration: Annotated[
        str,
        typer.Option(
            metavar="DURATION", help="How long a standby replica waits for a leader that stops renewing its Lease."
        ),
    ] = "15s",
    hold_time: Annotated[
        str, typer.Option(metavar="DURATION", help="How long to keep renewing TMGIs while the Lease cannot be renewed.")
    ] = "15m",
    bmsc_selector: Annotated[
        str | None, typer.Option(metavar="SELECTOR", help="Serve only the Bmscs with these labels.")
    ] = None,
    namespace: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The namespace of the Leases and Secrets. Default: that of the pod, or else 'default'."
        ),
    ] = None,
    services: Annotated[
        bool,
        typer.Option(
            help="Keep Services and ConfigMaps for bearers that ask for them. This needs cluster-wide rights."
        ),
    ] = True,
    pcap: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write all Diameter messages to this file, unencrypted, for Wireshark."),
    ] = None,
    pcap_size: Annotated[
        int, typer.Option(metavar="MIB", min=1, help="With --pcap: the largest size of FILE and FILE.1 together.")
    ] = 64,
    log_format: Format = LogFormat.TEXT,
    log_level: Level = LogLevel.INFO,
) -> None:
    """Run the operator.

    It logs in to the cluster with the pod's service account, or with KUBECONFIG.
    """
    from mbms_operator.api.common import LabelSelector
    from mbms_operator.kube.auth.authenticator import AuthenticationError, in_pod, own_namespace
    from mbms_operator.manager.main import run_operator
    from mbms_operator.manager.supervisor import ManagerOptions
    from mbms_operator.mb2.link.peer_entry import PeerDialer

    default_listen = ":8080" if in_pod() else "127.0.0.1:0"
    monitoring_address = parse_address("--listen", listen or default_listen)
    with blaming_flag("--bmsc-selector"):
        selector = LabelSelector.parse(bmsc_selector) if bmsc_selector else None
    options = ManagerOptions(
        namespace=namespace or own_namespace(),
        identity=f"{socket.gethostname()}_{secrets.token_hex(4)}",
        lease_duration=parse_duration("--lease-duration", lease_duration),
        hold_time=parse_duration("--hold-time", hold_time),
        services=services,
    )
    configure_logging(log_format, log_level)
    dialer = PeerDialer(trace=open_trace(pcap, pcap_size))
    run_until_signal(
        lambda stop: run_operator(options, monitoring_address, selector, dialer, stop), AuthenticationError
    )
