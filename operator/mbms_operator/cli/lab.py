"""`mbms-operator lab`."""

import asyncio
import ipaddress
import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Format, Level, address, open_trace, parsed, run_until_signal
from mbms_operator.diameter.transport import Transport
from mbms_operator.support.address import Address
from mbms_operator.support.logs import LogFormat, LogLevel, configure_logging
from mbms_operator.support.udp import allow_many_sockets

if TYPE_CHECKING:
    from mbms_operator.lab.bmsc import Behind
    from mbms_operator.lab.settings import LabSettings

log = logging.getLogger(__name__)


def lab(
    listen: Annotated[
        str,
        typer.Option(metavar="HOST:PORT", help="For Diameter. MB2-U uses the same host. No host means IPv4 and IPv6."),
    ] = "127.0.0.1:3868",
    control: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For the HTTP control API, which has no authentication.")
    ] = "127.0.0.1:8868",
    transport: Annotated[Transport, typer.Option(case_sensitive=False, help="TLS needs --tls-dir.")] = Transport.TCP,
    tls_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="With tls.crt, tls.key and ca.crt, for TLS and DTLS.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A setting, such as release=14 or serviceAreas=[101,102]."),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS[,ADDRESS]", help="Where senders reach MB2-U. Default: the host of --listen."),
    ] = None,
    media: Annotated[bool, typer.Option(help="Listen on each bearer's MB2-U port, which takes a socket each.")] = True,
    core: Annotated[
        bool, typer.Option("--core", help="Run a gateway, an MME and MCEs behind it, and broadcast to `listen`.")
    ] = False,
    m3: Annotated[
        str | None, typer.Option(metavar="ADDRESS:PORT", help="With --core: where the MME takes MCEs. Default: any.")
    ] = None,
    pcap: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Trace every hop and the media, in the clear, for Wireshark.")
    ] = None,
    pcap_size: Annotated[
        int, typer.Option(min=1, metavar="MIB", help="At half of this, FILE becomes FILE.1 and begins anew.")
    ] = 1024,
    log_format: Format = LogFormat.TEXT,
    log_level: Level = LogLevel.INFO,
) -> None:
    """Run a BM-SC to test against, and with --core the network behind it."""
    from mbms_operator.diameter.tls import TlsCredentials
    from mbms_operator.lab.bmsc import run_lab

    addresses = address("--listen", listen), address("--control", control)
    advertised = parsed("--advertise", _ip_addresses, advertise) if advertise else _usable(addresses[0].host)
    behaviour = parsed("--set", lambda _: _read_settings(settings or [], advertised), "")
    credentials = (
        parsed("--tls-dir", lambda it: TlsCredentials.from_folder(Path(it)), str(tls_dir)) if tls_dir else None
    )
    if transport is Transport.TLS and not credentials:
        raise typer.BadParameter("TLS needs --tls-dir", param_hint="--transport")
    if not core and (idle := behaviour.needs_core()):
        raise typer.BadParameter(idle, param_hint="--set")
    if m3 and not core:
        raise typer.BadParameter("needs --core", param_hint="--m3")
    behind = _network(address("--m3", m3) if m3 else None) if core else None
    configure_logging(log_format, log_level)
    trace = open_trace(pcap, pcap_size)

    async def serve(stop: asyncio.Event) -> None:
        async with run_lab(
            behaviour, *addresses, transport=transport, credentials=credentials, media=media, trace=trace, behind=behind
        ) as it:
            log.info(
                "BM-SC %s is on %s (%s), with its control API on %s", behaviour.host, it.address, transport, it.control
            )
            await stop.wait()

    run_until_signal(serve, ValueError)


def _network(m3: Address | None) -> "Behind":
    from mbms_operator.core_network.network import run_network

    allow_many_sockets()
    return partial(run_network, m3_address=m3)


def _ip_addresses(text: str) -> list[str]:
    return [str(ipaddress.ip_address(part.strip())) for part in text.split(",")]


def _usable(host: str) -> list[str]:
    try:
        return [] if ipaddress.ip_address(host).is_unspecified else [host]
    except ValueError:
        return []


def _read_settings(assignments: list[str], advertised: list[str]) -> "LabSettings":
    import yaml
    from pydantic import ValidationError

    from mbms_operator.lab.settings import LabSettings

    values: dict[str, object] = {"advertisedAddresses": advertised} if advertised else {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"{assignment!r} is not NAME=VALUE")
        try:
            values[name] = yaml.safe_load(text)
        except yaml.YAMLError:
            raise ValueError(f"{name}: {text!r} is no number, word or [list]") from None
    try:
        return LabSettings.model_validate(values)
    except ValidationError as error:
        raise ValueError(LabSettings.explain(error)) from None
