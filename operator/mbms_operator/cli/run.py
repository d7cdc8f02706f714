"""`mbms-operator run`."""

import secrets
import socket
from pathlib import Path
from typing import Annotated

import typer

from mbms_operator.cli.common import Format, Level, address, duration, open_trace, parsed, run_until_signal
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
        str, typer.Option(metavar="DURATION", help="How long a standby waits for a silent leader.")
    ] = "15s",
    hold_time: Annotated[
        str, typer.Option(metavar="DURATION", help="How long to keep TMGIs renewed while the Lease cannot be.")
    ] = "15m",
    bmsc_selector: Annotated[
        str | None, typer.Option(metavar="SELECTOR", help="Serve only the Bmscs with these labels.")
    ] = None,
    namespace: Annotated[
        str | None, typer.Option(metavar="NAME", help="Holds Leases and Secrets. Default: the pod's, else default.")
    ] = None,
    services: Annotated[
        bool, typer.Option(help="Keep Services and ConfigMaps for bearers that ask, which takes cluster-wide rights.")
    ] = True,
    pcap: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Trace all Diameter messages, in the clear, for Wireshark.")
    ] = None,
    pcap_size: Annotated[int, typer.Option(metavar="MIB", min=1, help="The bound on FILE and FILE.1 together.")] = 64,
    log_format: Format = LogFormat.TEXT,
    log_level: Level = LogLevel.INFO,
) -> None:
    """Run the operator, with the pod's credentials or KUBECONFIG."""
    from mbms_operator.api.common import LabelSelector
    from mbms_operator.kube.auth.authenticator import AuthenticationError, in_pod, own_namespace
    from mbms_operator.manager.main import run_operator
    from mbms_operator.manager.supervisor import ManagerOptions
    from mbms_operator.mb2.link.peer_entry import PeerDialer

    where = address("--listen", listen or (":8080" if in_pod() else "127.0.0.1:0"))
    selector = parsed("--bmsc-selector", LabelSelector.parse, bmsc_selector) if bmsc_selector else None
    options = ManagerOptions(
        namespace=namespace or own_namespace(),
        identity=f"{socket.gethostname()}_{secrets.token_hex(4)}",
        lease_duration=duration("--lease-duration", lease_duration),
        hold_time=duration("--hold-time", hold_time),
        services=services,
    )
    configure_logging(log_format, log_level)
    network = PeerDialer(trace=open_trace(pcap, pcap_size))
    run_until_signal(lambda stop: run_operator(options, where, selector, network, stop), AuthenticationError)
