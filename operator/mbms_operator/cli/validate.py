"""This module defines `mbms-operator validate`, which prints what the `validate` package finds in manifests."""

from typing import Annotated

import typer


def validate(
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, folders, or - for standard input.")],
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", metavar="NAME", help="The namespace of objects that name none.")
    ] = "default",
    strict: Annotated[bool, typer.Option("--strict", help="Fail on a warning too.")] = False,
) -> None:
    """Check manifests without a cluster.

    Each object is checked as the API server would check it, and then the objects are checked against each other. The
    exit code is 1 if there is a fault. A warning is about something that is legal but seldom meant.
    """
    from mbms_operator.validate.run import validate_paths

    report = validate_paths(paths, namespace)
    for finding in report.findings:
        typer.echo(str(finding))
    warnings = len(report.findings) - len(report.faults)
    summary = (
        f"Objects checked: {len(report.manifests)}. Of other kinds: {report.skipped}. Faults: {len(report.faults)}."
    )
    typer.echo(f"{summary} Warnings: {warnings}." if warnings else summary)
    raise typer.Exit(1 if report.faults or (strict and warnings) else 0)
