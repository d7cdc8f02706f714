"""`mbms-operator listen`."""

from typing import Annotated

import typer

from mbms_operator.cli.common import address, duration, parsed, run_until_signal
from mbms_operator.mb2.values import MAX_ECI, tmgi_in
from mbms_operator.support.tasks import until_stopped


def listen(
    tmgi: Annotated[str, typer.Argument(metavar="TMGI", help="Twelve hex digits, as in status.tmgi.")],
    area: Annotated[int, typer.Option(min=0, max=65535, metavar="CODE", help="The service area where it stands.")],
    cell: Annotated[
        int | None, typer.Option(min=0, max=MAX_ECI, metavar="ECI", help="Its cell. Default: any of the bearer's.")
    ] = None,
    control: Annotated[str, typer.Option(metavar="HOST:PORT", help="The lab's control API.")] = "127.0.0.1:8868",
    to: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Hand each payload to this UDP port, and print no counts.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="ADDRESS:PORT", help="With --to: only this stream. Default: all.")
    ] = None,
    length: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="End after so long, and with 1 if nothing came.")
    ] = None,
) -> None:
    """Be a handset in the network of `lab --core`."""
    from mbms_operator.cli.listen_report import ReceptionReporter, stream_of
    from mbms_operator.core_network.radio.air_interface import HandsetLocation
    from mbms_operator.core_network.radio.handset import Handset, LabUnreachableError

    tmgi = parsed("TMGI", _read_tmgi, tmgi)
    if group and not to:
        raise typer.BadParameter("it picks what --to hands over, so it needs --to", param_hint="--group")
    target = address("--to", to) if to else None
    if target and not target.port:
        raise typer.BadParameter("needs a port from 1 to 65535", param_hint="--to")
    handset = Handset(address("--control", control), HandsetLocation(area, cell))
    listener = ReceptionReporter(handset, tmgi, area, target, parsed("--group", stream_of, group) if group else None)
    seconds = duration("--for", length, 0.1) if length else None
    run_until_signal(lambda stop: until_stopped(listener.run(seconds), stop), LabUnreachableError)
    if seconds and not handset.packets:
        raise typer.Exit(1)


def _read_tmgi(text: str) -> str:
    if not (tmgi := tmgi_in(text)):
        raise ValueError(f"{text!r} is not 12 hex digits, such as 00000100F110")
    return tmgi
