"""The `mbms-operator` command. Each subcommand imports what it needs only when it runs."""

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
_FOR_A_CLUSTER = run.run, status, retry, reset.reset, apply_crds.apply_crds
for command in (*_FOR_A_CLUSTER, validate.validate, probe.probe, send.send, lab.lab, listen.listen, demo):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Print the version."),
) -> None:
    pass


def main() -> None:
    app()
