"""`mbms-operator validate`."""

from typing import Annotated

import typer


def validate(
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, folders, or - for standard input.")],
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", metavar="NAME", help="For objects that name none.")
    ] = "default",
) -> None:
    """Check manifests as the API server would, and as a set. Needs no cluster. Exits 1 on a fault."""
    from mbms_operator.validate.run import validate_paths

    report = validate_paths(paths, namespace)
    for finding in report.findings:
        typer.echo(str(finding))
    typer.echo(
        f"Objects checked: {len(report.manifests)}. Of other kinds: {report.skipped}. Faults: {len(report.faults)}."
    )
    raise typer.Exit(1 if report.faults else 0)
