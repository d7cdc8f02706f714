"""This module assembles the `mbms-operator` command, which is also installed as the plugin `kubectl mbms`.

Every subcommand's module is imported here. So each of them imports the packages that do its work only when it runs,
which keeps the start fast and each process small.
"""

import inspect
import sys

import typer

from mbms_operator import __version__
from mbms_operator.cli import apply_crds, completion, lab, listen, probe, reset, retry, roles, run, send, validate
from mbms_operator.cli.demo.command import demo
from mbms_operator.cli.report.command import report
from mbms_operator.cli.status.command import status

app = typer.Typer(
    help="Declarative LTE broadcast bearers: a Kubernetes operator for MB2 (3GPP TS 29.468).",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# `--help` lists the subcommands in this order.
_COMMANDS = (
    run.run,
    status,
    retry.retry,
    reset.reset,
    roles.promote,
    roles.demote,
    roles.move,
    report,
    apply_crds.apply_crds,
    validate.validate,
    probe.probe,
    send.send,
    lab.lab,
    listen.listen,
    demo,
    completion.completion,
)
for command in _COMMANDS:
    # A summary that is given is wrapped, whereas one that typer takes from the docstring is cut to fit its line.
    app.command(short_help=inspect.cleandoc(command.__doc__ or "").partition("\n")[0])(command)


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
    completion.prepare_if_asked()
    app()


def complete_for_kubectl() -> None:
    completion.complete_for_kubectl(app, sys.argv[1:])
