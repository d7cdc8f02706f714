"""This module assembles the `mbms-operator` command, which is also installed as the plugin `kubectl mbms`.

Every subcommand's module is imported here. So each of them imports the packages that do its work only when it runs,
which keeps the start fast and each process small.
"""

import typer

from mbms_operator import __version__
from mbms_operator.cli import apply_crds, lab, listen, probe, reset, run, send, validate
from mbms_operator.cli.demo.command import demo
from mbms_operator.cli.status.command import retry, status

app = typer.Typer(
    help="Declarative LTE broadcast bearers: a Kubernetes operator for MB2 (3GPP TS 29.468).",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# `--help` lists the subcommands in this order.
_COMMANDS = (
    run.run,
    status,
    retry,
    reset.reset,
    apply_crds.apply_crds,
    validate.validate,
    probe.probe,
    send.send,
    lab.lab,
    listen.listen,
    demo,
)
for command in _COMMANDS:
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Print the version."),
) -> None:
    pass  # This function exists only to declare the options that come before a subcommand.


def main() -> None:
    app()
