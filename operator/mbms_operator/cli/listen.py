"""This module defines `mbms-operator listen`, which checks its flags and runs a handset with `listen_report`."""

from typing import Annotated

import typer

from mbms_operator.cli.common import blaming_flag, parse_address, parse_duration, run_until_signal
from mbms_operator.mb2.values import MAX_ECI, tmgi_in
from mbms_operator.support.tasks import until_stopped

_SHORTEST_RUN = 0.1
"""`--for` takes no duration under this many seconds."""


def listen(
    tmgi: Annotated[
        str, typer.Argument(metavar="TMGI", help="The TMGI to receive: twelve hex digits, as in status.tmgi.")
    ],
    area: Annotated[
        int, typer.Option(min=0, max=65535, metavar="CODE", help="The service area that the handset is in.")
    ],
    cell: Annotated[
        int | None,
        typer.Option(
            min=0, max=MAX_ECI, metavar="ECI", help="The cell that the handset is in. Default: any cell of the bearer."
        ),
    ] = None,
    control: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="The address of the lab's control API.")
    ] = "127.0.0.1:8868",
    to: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Send each payload to this UDP address, instead of printing counts."),
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT", help="With --to: send only this multicast group's payloads. Default: all."
        ),
    ] = None,
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="DURATION", help="Stop after this time. The exit code is 1 if no packet came."),
    ] = None,
) -> None:
    """Receive a bearer as a handset in the lab.

    The lab must run with --core.
    """
    from mbms_operator.cli.listen_report import ReceptionReporter, parse_group
    from mbms_operator.core_network.radio.air_interface import HandsetLocation
    from mbms_operator.core_network.radio.handset import Handset, LabUnreachableError

    with blaming_flag("TMGI"):
        tmgi = _parse_tmgi(tmgi)
    if group and not to:
        raise typer.BadParameter("it picks what --to hands over, so it needs --to", param_hint="--group")
    target = parse_address("--to", to) if to else None
    if target and not target.port:
        raise typer.BadParameter("needs a port from 1 to 65535", param_hint="--to")
    handset = Handset(parse_address("--control", control), HandsetLocation(area, cell))
    with blaming_flag("--group"):
        group_address = parse_group(group) if group else None
    reporter = ReceptionReporter(handset, tmgi, area, target, group_address)
    seconds = parse_duration("--for", length, _SHORTEST_RUN) if length else None
    run_until_signal(lambda stop: until_stopped(reporter.run(seconds), stop), LabUnreachableError)
    if seconds and not handset.packets:
        raise typer.Exit(1)


def _parse_tmgi(text: str) -> str:
    tmgi = tmgi_in(text)
    if not tmgi:
        raise ValueError(f"{text!r} is not 12 hex digits, such as 00000100F110")
    return tmgi
