"""This module defines `mbms-operator demo`, which provides a cluster and runs the demo's steps in it.

Unless the user offers a cluster, it starts etcd and kube-apiserver in a temporary folder.
"""

import asyncio
import contextlib
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from mbms_operator.cli.common import fail, run_until_signal
from mbms_operator.support.tasks import until_stopped

_EXIT_INTERRUPTED = 130
"""Shells use this exit code for a command that Ctrl-C has ended."""


def demo(
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep running after the last step until Ctrl-C, so that you can try kubectl.")
    ] = False,
    existing_cluster: Annotated[
        bool,
        typer.Option(
            "--existing-cluster", help="Use the cluster of KUBECONFIG. This installs the CRDs there, and leaves them."
        ),
    ] = False,
    svg: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the output as an SVG picture.")] = None,
) -> None:
    """Show the operator at work in a local lab.

    Bearers go on air, handsets hear them, and they come back after failures. The demo starts its own control plane, and
    the lab's BM-SC and network.
    """
    from mbms_operator.cli.demo.objects import DemoError
    from mbms_operator.cli.demo.steps import run_demo
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.lab.controlplane.binaries import ToolError, say
    from mbms_operator.lab.controlplane.cluster import ControlPlane
    from mbms_operator.reconcile.interfaces import ApiError

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mbms-demo-")))
        kubeconfig = None
        if not existing_cluster:
            try:
                plane = ControlPlane(folder)
                say("Starting etcd and kube-apiserver")
                kubeconfig = str(stack.enter_context(plane).kubeconfig)
            except ToolError as error:
                fail(error)
        completed = asyncio.Event()  # With --keep, a signal also ends a demo that has succeeded.
        run_until_signal(
            lambda stop: until_stopped(run_demo(folder, kubeconfig, keep, svg, completed.set), stop),
            DemoError,
            AuthenticationError,
            ApiError,
        )
    if not completed.is_set():
        fail("the demo was interrupted", _EXIT_INTERRUPTED)
