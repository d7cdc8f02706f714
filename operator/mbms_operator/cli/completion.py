"""This module gives shells the words that can follow: subcommands, flags, and the names of objects in the cluster.

Typer does the completing. `completion` prints its script for a shell. kubectl completes a plugin by running a program
named `kubectl_complete-PLUGIN`, which `complete_for_kubectl` is.
"""

import asyncio
import contextlib
import io
import os
import shlex
from enum import StrEnum
from typing import Annotated

import typer

PROGRAM = "mbms-operator"
_REQUEST_VARIABLE = "_MBMS_OPERATOR_COMPLETE"
"""When this environment variable is set, typer prints candidates and runs no command."""
_PATIENCE = 3.0
"""A person waits for the candidates, so a cluster gets only this many seconds to list its objects."""
# The last line of an answer to kubectl is one of cobra's directives.
_OFFER_FILES = ":0"
_OFFER_NO_FILES = ":4"


class Shell(StrEnum):
    """These are the shells that `completion` has a script for."""

    BASH = "bash"
    ZSH = "zsh"
    FISH = "fish"


def completion(shell: Annotated[Shell, typer.Argument(help="The shell to print a script for.")]) -> None:
    """Print a script that makes a shell complete this command.

    Load it with: source <(mbms-operator completion bash). For kubectl mbms, kubectl's own completion is enough, as long
    as kubectl_complete-mbms is on the PATH.
    """
    from typer.completion import get_completion_script  # type: ignore[attr-defined]

    typer.echo(get_completion_script(prog_name=PROGRAM, complete_var=_REQUEST_VARIABLE, shell=shell.value))


def prepare_if_asked() -> None:
    """Register typer's shells if one asks for candidates. Typer does so itself only along with flags of its own."""
    if _REQUEST_VARIABLE in os.environ:
        from typer.completion import completion_init  # type: ignore[attr-defined]

        completion_init()


def complete_for_kubectl(app: typer.Typer, words: list[str]) -> None:
    """Print the candidates for the last of the words that follow `kubectl mbms`. That word may be empty."""
    words = words or [""]
    os.environ[_REQUEST_VARIABLE] = "complete_bash"
    os.environ["COMP_WORDS"] = shlex.join([PROGRAM, *words])
    os.environ["COMP_CWORD"] = str(len(words))
    prepare_if_asked()
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        app(prog_name=PROGRAM, complete_var=_REQUEST_VARIABLE)
    candidates = output.getvalue().split()
    print(*candidates, _OFFER_NO_FILES if candidates else _OFFER_FILES, sep="\n")


def bearer_names(ctx: typer.Context, incomplete: str) -> list[str]:
    return _names_in_cluster(ctx, "MbmsBearer", incomplete)


def bmsc_names(ctx: typer.Context, incomplete: str) -> list[str]:
    return _names_in_cluster(ctx, "Bmsc", incomplete)


def _names_in_cluster(ctx: typer.Context, kind_name: str, prefix: str) -> list[str]:
    """Return the names with this prefix, by the flags that were typed so far. Any failure gives no names."""
    from mbms_operator.api.kinds import CUSTOM_KINDS
    from mbms_operator.kube.auth.authenticator import AuthenticationError
    from mbms_operator.kube.client.rest import connect
    from mbms_operator.reconcile.interfaces import ApiError

    kind = next(kind for kind in CUSTOM_KINDS if kind.name == kind_name)

    async def list_names() -> list[str]:
        async with (
            asyncio.timeout(_PATIENCE),
            connect(ctx.params.get("kubeconfig"), ctx.params.get("context")) as client,
        ):
            namespace = (ctx.params.get("namespace") or client.login.namespace) if kind.namespaced else ""
            pages = client.pages(kind.collection(namespace), metadata_only=True)
            return [item["metadata"]["name"] async for page in pages for item in page["items"]]

    try:
        return [name for name in asyncio.run(list_names()) if name.startswith(prefix)]
    except (OSError, AuthenticationError, ApiError):
        return []
