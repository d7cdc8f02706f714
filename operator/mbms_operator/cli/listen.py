"""This module defines `mbms-operator listen`, which checks its flags and runs a handset with `listen_report`."""

import asyncio
import re
from functools import partial
from typing import Annotated

import typer

from mbms_operator.cli.common import (
    Context,
    Kubeconfig,
    Namespace,
    blaming_flag,
    parse_address,
    parse_duration,
    run_until_signal,
)
from mbms_operator.cli.completion import bearer_names
from mbms_operator.mb2.values import MAX_ECI, tmgi_in
from mbms_operator.support.logs import configure_logging
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

_SHORTEST_RUN = 0.1
"""`--for` takes no duration under this many seconds."""


def listen(
    tmgi: Annotated[
        str,
        typer.Argument(
            metavar="BEARER|TMGI",
            help="The name of an MbmsBearer to follow, or a TMGI of twelve hex digits to stay on.",
            autocompletion=bearer_names,
        ),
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
        typer.Option(
            metavar="HOST:PORT", help="Send each UDP payload here. The totals are then printed only at the end."
        ),
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT", help="With --to: send only this multicast group's payloads. Default: all."
        ),
    ] = None,
    length: Annotated[
        str | None,
        typer.Option(
            "--for",
            metavar="DURATION",
            help="Stop after this time. The exit code is 1 if no packet came, or if --to got none.",
        ),
    ] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Receive a bearer as a handset in the lab.

    The lab must run with --core.
    """
    from mbms_operator.cli.listen_handover import PayloadHandover
    from mbms_operator.cli.listen_report import ReceptionReporter, parse_group, print_with_time
    from mbms_operator.cli.listen_tuning import follow_bearer, stay_on
    from mbms_operator.core_network.radio.air_interface import HandsetLocation
    from mbms_operator.core_network.radio.handset import Handset, LabUnreachableError
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.reconcile.interfaces import ApiError

    if fixed_tmgi := tmgi_in(tmgi):
        tuner = partial(stay_on, fixed_tmgi)
    else:
        tuner = partial(follow_bearer, _bearer_name(tmgi), namespace, kubeconfig, context)
    if group and not to:
        raise typer.BadParameter("it picks what --to hands over, so it needs --to", param_hint="--group")
    target = parse_address("--to", to) if to else None
    if target and not target.port:
        raise typer.BadParameter("needs a port from 1 to 65535", param_hint="--to")
    handset = Handset(parse_address("--control", control), HandsetLocation(area, cell))
    with blaming_flag("--group"):
        group_address = parse_group(group) if group else None
    seconds = parse_duration("--for", length, _SHORTEST_RUN) if length else None

    async def has_delivered(stop: asyncio.Event) -> bool:
        handover = PayloadHandover(target, group_address, print_with_time) if target else None
        reporter = ReceptionReporter(handset, area, handover)
        await until_stopped(reporter.run(tuner, seconds), stop)
        return reporter.has_delivered

    configure_logging()
    if not run_until_signal(has_delivered, LabUnreachableError, AuthenticationError, ApiError) and seconds:
        raise typer.Exit(1)


def _bearer_name(text: str) -> str:
    """Return the name in NAME or bearer/NAME. A name that could be a TMGI needs the second form."""
    name = text.rpartition("/")[2]
    is_mistyped_tmgi = name == text and re.fullmatch("[0-9][0-9A-Fa-f]*", text)
    if is_mistyped_tmgi or not re.fullmatch("[a-z0-9]([-.a-z0-9]*[a-z0-9])?", name):
        message = f"{text!r} is not 12 hex digits, such as 00000100F110, nor the name of a bearer, such as bearer/fire"
        raise typer.BadParameter(printable(message), param_hint="TMGI")
    return name
