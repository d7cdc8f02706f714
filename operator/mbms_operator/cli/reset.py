"""This module defines `mbms-operator reset`, which is also `kubectl mbms reset`.

The command only writes a new value into the Bmsc's reset annotation. The operator sees that value and does the reset.
"""

import asyncio
import contextlib
import signal
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Annotated

import typer

from mbms_operator.cli.common import Context, Kubeconfig, fail, run_until_signal
from mbms_operator.support.text import printable

_MAX_QUESTION = 1000
"""The question is cut after this many characters."""
_PAUSE_AFTER_QUESTION = 0.05
"""In these seconds the event loop notices if the server closed the connection while the question blocked the loop."""


def reset(
    bmsc: Annotated[str, typer.Argument(metavar="[BMSC]", help="The name of a Bmsc.")] = "default",
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")] = False,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Release a Bmsc's TMGIs and restart its bearers.

    Use this after the cluster has been restored from a backup. Every bearer goes off air and gets a new TMGI, so the
    command asks for confirmation first.
    """
    from mbms_operator.api.common import RESET_ANNOTATION
    from mbms_operator.api.kinds import BMSC, ObjectKey
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    key = ObjectKey("", bmsc.rpartition("/")[2])  # As in kubectl, the name may be written as bmsc/NAME.

    async def request_reset(_: asyncio.Event) -> None:
        async with connect(kubeconfig, context) as client:
            await client.call("GET", BMSC.path(key))  # A Bmsc that does not exist fails here, before the question.
            server = client.login.server
            question = f"Take every bearer of Bmsc {key} at {server} off air, and start each again on a new TMGI?"
            if not yes and not await _confirm(printable(question, _MAX_QUESTION)):
                fail("nothing was reset. Answer y, or pass --yes")
            patch = {"metadata": {"annotations": {RESET_ANNOTATION: datetime.now(UTC).isoformat()}}}
            await client.call("PATCH", BMSC.path(key), patch)

    run_until_signal(request_reset, AuthenticationError, ApiError)
    typer.echo(printable(f"Asked for a reset of Bmsc {key}"))


async def _confirm(question: str) -> bool:
    """Return whether the user answers yes. Ctrl-C and the end of the input mean no."""
    try:
        with _default_signal_handlers():
            agrees = typer.confirm(question, err=True)
    except typer.Abort:
        return False
    await asyncio.sleep(_PAUSE_AFTER_QUESTION)
    return agrees


@contextlib.contextmanager
def _default_signal_handlers() -> Iterator[None]:
    """Let SIGINT and SIGTERM interrupt a blocking read, which the event loop's own handlers would not do."""
    on_interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    on_terminate = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
        signal.signal(signal.SIGTERM, on_terminate)
