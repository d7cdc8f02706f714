"""This module defines `mbms-operator report`, which writes one archive for a carrier's or this project's support."""

import io
import os
import tarfile
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, OperatorNamespace, fail, run_until_signal
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

_FOLDER = "mbms-report"
_PRIVATE = 0o600


def report(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The new archive. Default: mbms-report-TIME.tar.gz in this folder."
        ),
    ] = None,
    operator_namespace: OperatorNamespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Write an archive for support, without any Secret.

    It holds the versions, the objects and their Events, and the operator's logs and metrics. Whatever you may not read
    is left out, and is listed in the archive's missing.txt.
    """
    from mbms_operator.cli.report.collector import ReportCollector
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    path = output or Path(f"{_FOLDER}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.tar.gz")

    async def collect() -> ReportCollector:
        async with connect(kubeconfig, context) as client:
            collector = ReportCollector(client, operator_namespace)
            await collector.collect()
            return collector

    if path.exists():
        fail(f"--output: {path} exists already")
    collector = run_until_signal(lambda stop: until_stopped(collect(), stop), AuthenticationError, ApiError)
    if not collector:
        fail("interrupted, so nothing was written")
    try:
        _write_archive(path, collector.files)
    except OSError as error:
        fail(f"--output: cannot write {path}: {error.strerror}")
    for line in collector.missing:
        typer.echo(printable(f"warning: {line}"), err=True)
    typer.echo(printable(f"Wrote {path}. It names your namespaces, bearers and areas, so read it before you share it."))


def _write_archive(path: Path, files: Mapping[str, bytes]) -> None:
    """Create the archive, readable only by its owner. A failure leaves no part of it behind."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _PRIVATE)
    try:
        with os.fdopen(descriptor, "wb") as stream, tarfile.open(fileobj=stream, mode="w:gz") as archive:
            for name, content in files.items():
                member = tarfile.TarInfo(f"{_FOLDER}/{name}")
                member.size = len(content)
                member.mtime = int(time.time())
                archive.addfile(member, io.BytesIO(content))
    except BaseException:
        path.unlink()
        raise
