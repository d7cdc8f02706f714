"""`mbms-operator demo`."""

import contextlib
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from mbms_operator.cli.common import fail, run_until_signal
from mbms_operator.support.tasks import until_stopped


def demo(
    keep: Annotated[bool, typer.Option("--keep", help="Stay running afterwards, for kubectl, until Ctrl-C.")] = False,
    existing_cluster: Annotated[
        bool,
        typer.Option(
            "--existing-cluster", help="Use the cluster of KUBECONFIG. This installs the CRDs there, and leaves them."
        ),
    ] = False,
    svg: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a picture of the run.")] = None,
) -> None:
    """Show bearers going on air, being heard and coming back, on a local control plane and the lab's network."""
    from mbms_operator.cli.demo.environment import DemoError
    from mbms_operator.cli.demo.steps import perform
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
        completed: list[bool] = []
        run_until_signal(
            lambda stop: until_stopped(perform(folder, kubeconfig, keep, svg, lambda: completed.append(True)), stop),
            DemoError,
            AuthenticationError,
            ApiError,
        )
    if not completed:
        fail("the demo was interrupted", 130)
