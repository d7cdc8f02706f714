"""This module defines `mbms-operator lab`, which checks its flags and runs the BM-SC in `lab.bmsc`."""

import asyncio
import ipaddress
import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbms_operator.cli.common import Format, Level, blaming_flag, open_trace, parse_address, run_until_signal
from mbms_operator.diameter.transport import Transport
from mbms_operator.support.logs import LogFormat, LogLevel, configure_logging
from mbms_operator.support.udp import allow_many_sockets

if TYPE_CHECKING:
    from mbms_operator.lab.bmsc import Behind
    from mbms_operator.lab.settings import LabSettings

log = logging.getLogger(__name__)


def lab(
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT",
            help="Listen for Diameter here. MB2-U uses the same host. An empty host means every IPv4 and IPv6 address.",
        ),
    ] = "127.0.0.1:3868",
    control: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Serve the HTTP control API here. It has no authentication.")
    ] = "127.0.0.1:8868",
    transport: Annotated[
        Transport, typer.Option(case_sensitive=False, help="The transport for Diameter. TLS needs --tls-dir.")
    ] = Transport.TCP,
    tls_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A folder with tls.crt, tls.key and ca.crt, for TLS and DTLS.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="Change a setting, such as release=14 or serviceAreas=[101,102]."
        ),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS[,ADDRESS]",
            help="The MB2-U addresses that senders are told to use. Default: the host of --listen.",
        ),
    ] = None,
    media: Annotated[
        bool, typer.Option(help="Listen on each bearer's MB2-U port. This takes one socket for each bearer.")
    ] = True,
    core: Annotated[
        bool, typer.Option("--core", help="Also run a gateway, an MME and MCEs, which broadcast to `listen`.")
    ] = False,
    m3: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS:PORT", help="With --core: where the MME listens for MCEs. Default: a free port."),
    ] = None,
    pcap: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write every hop's messages and the media to this file, unencrypted, for Wireshark."
        ),
    ] = None,
    pcap_size: Annotated[
        int,
        typer.Option(
            min=1,
            metavar="MIB",
            help="With --pcap: the largest size of FILE and FILE.1 together. "
            "At half of this size, FILE becomes FILE.1 and a new FILE begins.",
        ),
    ] = 1024,
    log_format: Format = LogFormat.TEXT,
    log_level: Level = LogLevel.INFO,
) -> None:
    """Run a BM-SC to test against.

    With --core, this also runs the network behind the BM-SC.
    """
    from mbms_operator.diameter.tls import TlsCredentials
    from mbms_operator.lab.bmsc import run_lab

    diameter_address = parse_address("--listen", listen)
    control_address = parse_address("--control", control)
    with blaming_flag("--advertise"):
        advertised = _parse_ip_addresses(advertise) if advertise else _default_advertised(diameter_address.host)
    with blaming_flag("--set"):
        lab_settings = _parse_settings(settings or [], advertised)
    with blaming_flag("--tls-dir"):
        credentials = TlsCredentials.from_folder(tls_dir) if tls_dir else None
    if transport is Transport.TLS and not credentials:
        raise typer.BadParameter("TLS needs --tls-dir", param_hint="--transport")
    if not core:
        _refuse_core_options(lab_settings, m3)
    core_network = _core_network(m3) if core else None
    configure_logging(log_format, log_level)
    trace = open_trace(pcap, pcap_size)

    async def serve(stop: asyncio.Event) -> None:
        async with run_lab(
            lab_settings,
            diameter_address,
            control_address,
            transport=transport,
            credentials=credentials,
            media=media,
            trace=trace,
            behind=core_network,
        ) as running:
            message = "BM-SC %s is on %s (%s), with its control API on %s"
            log.info(message, lab_settings.host, running.address, transport, running.control)
            await stop.wait()

    run_until_signal(serve, ValueError)


def _refuse_core_options(settings: "LabSettings", m3: str | None) -> None:
    """Raise a usage error for a setting or a flag that would do nothing without --core."""
    complaint = settings.needs_core()
    if complaint:
        raise typer.BadParameter(complaint, param_hint="--set")
    if m3:
        raise typer.BadParameter("needs --core", param_hint="--m3")


def _core_network(m3: str | None) -> "Behind":
    """Return the function that starts the network behind the BM-SC, and raise the limit on open sockets for it."""
    from mbms_operator.core_network.network import run_network

    m3_address = parse_address("--m3", m3) if m3 else None
    allow_many_sockets()
    return partial(run_network, m3_address=m3_address)


def _parse_ip_addresses(text: str) -> list[str]:
    return [str(ipaddress.ip_address(part.strip())) for part in text.split(",")]


def _default_advertised(host: str) -> list[str]:
    """Return the host of --listen if it is a specific IP address, because only that can be given to senders."""
    try:
        return [] if ipaddress.ip_address(host).is_unspecified else [host]
    except ValueError:
        return []


def _parse_settings(assignments: list[str], advertised: list[str]) -> "LabSettings":
    """Build the settings from NAME=VALUE texts, whose values are YAML. Raise ValueError if one is invalid."""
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
