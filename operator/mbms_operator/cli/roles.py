"""This module defines `mbms-operator promote`, `demote` and `move`, which are also commands of `kubectl mbms`.

Each reads the Bmsc, says what will happen to the air, and asks. The package `sites` then does the work.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from mbms_operator.cli.common import Context, Kubeconfig, Yes, confirm, fail, parse_duration, run_until_signal
from mbms_operator.cli.completion import bmsc_names
from mbms_operator.support import clock
from mbms_operator.support.tasks import until_stopped
from mbms_operator.support.text import printable

if TYPE_CHECKING:
    from mbms_operator.sites.site import Site

T = TypeVar("T")

_MAX_LINE = 1000
_SMALLEST_CLOCK_OFFSET = 2.0
"""The API server tells its time only to the second, so a smaller difference from our clock is ignored."""

BmscName = Annotated[str, typer.Argument(metavar="BMSC", help="The name of a Bmsc.", autocompletion=bmsc_names)]
Timeout = Annotated[str, typer.Option(metavar="DURATION", help="How long to wait for an operator that does nothing.")]


def promote(
    bmsc: BmscName,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the TMGIs that this site had. No other site may have been promoted.")
    ] = False,
    yes: Yes = False,
    timeout: Timeout = "1m",
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Make a standby Bmsc active.

    Without --resume, this ends every bearer that any site has on air under the same Origin-Host, and starts this
    site's bearers on new TMGIs.
    """
    from mbms_operator.sites import promotion

    sites = _SiteSessions(bmsc, timeout, kubeconfig, context)

    async def effects(site: "Site") -> list[str]:
        stored = await site.read_with_role()
        if not promotion.needs_promotion(site, stored, resume=resume):
            return []
        return promotion.promotion_effects(site, stored, resume=resume)

    async def carry_out(site: "Site") -> None:
        await promotion.promote(site, resume=resume)
        _say(f"{site} is active")

    if _is_confirmed(sites.run(effects), "Resume it?" if resume else "Promote it?", yes=yes):
        sites.run(carry_out)
    else:
        _say(f"Bmsc {sites.bmsc_name} is already active")


def demote(
    bmsc: BmscName, yes: Yes = False, timeout: Timeout = "1m", kubeconfig: Kubeconfig = None, context: Context = None
) -> None:
    """Make a Bmsc a standby.

    The Bmsc disconnects and releases nothing, and its talkers fall silent. To keep the bearers on air, use move.
    """
    from mbms_operator.sites import promotion

    sites = _SiteSessions(bmsc, timeout, kubeconfig, context)

    async def effects(site: "Site") -> list[str]:
        stored = await site.read_with_role()
        return promotion.demotion_effects(site, stored) if promotion.needs_demotion(site, stored) else []

    async def carry_out(site: "Site") -> None:
        await promotion.demote(site)
        _say(f"{site} is a standby")

    if _is_confirmed(sites.run(effects), "Demote it?", yes=yes):
        sites.run(carry_out)
    else:
        _say(f"Bmsc {sites.bmsc_name} is already a standby")


def move(
    bmsc: BmscName,
    to_context: Annotated[str, typer.Option(metavar="NAME", help="The kubeconfig context of the target cluster.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only list what is missing or different in the target.")
    ] = False,
    yes: Yes = False,
    timeout: Timeout = "1m",
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Move a Bmsc to another cluster, with its bearers on air.

    Every TMGI, flow and port stays. Both clusters need the same objects, and the Bmsc with promotion Manual. If the
    move is interrupted, run the command again. If the target cannot reach the BM-SC, the command leads back.
    """
    from mbms_operator.sites.move import Move
    from mbms_operator.sites.move_preview import preview

    sites = _SiteSessions(bmsc, timeout, kubeconfig, context, to_context)

    async def carry_out(source: "Site", target: "Site") -> None:
        await Move(source, target, _say).run()

    if dry_run or not yes:
        found = sites.run(preview)
        for line in (*found.differences, *(found.effects if dry_run else ())):
            _say(line)
        if found.is_prevented:
            fail(f"nothing was moved. Give {to_context} the objects that are listed first, with the same spec")
        if dry_run:
            return
        if found.has_work:
            _is_confirmed(found.effects, "Move it?", yes=False)
    sites.run(carry_out, "If the move had begun, run this command again to finish it")


class _SiteSessions:
    """Runs work on new connections each time, because a connection that idles during a question may be dropped."""

    def __init__(self, bmsc: str, timeout: str, kubeconfig: str | None, *contexts: str | None) -> None:
        from mbms_operator.kube.auth.authenticator import AuthenticationError, Authenticator

        self.bmsc_name = bmsc.rpartition("/")[2]  # As in kubectl, the name may be written as bmsc/NAME.
        self._timeout = parse_duration("--timeout", timeout)
        try:
            self._logins = [(context, Authenticator(kubeconfig, context)) for context in contexts]
        except AuthenticationError as error:
            fail(error)

    def run(self, work: Callable[..., Awaitable[T]], advice: str = "") -> T:
        """Call `work` with a `Site` for each context. `advice` follows an interruption or an API server's failure."""
        from mbms_operator.kube.auth.authenticator import AuthenticationError
        from mbms_operator.reconcile.interfaces import ApiError
        from mbms_operator.sites.site import RoleError

        async def connect_and_work() -> tuple[T]:
            async with contextlib.AsyncExitStack() as stack:
                return (await work(*await self._connect(stack)),)

        async def until_signal(stop: asyncio.Event) -> T:
            try:
                result = await until_stopped(connect_and_work(), stop)
            except ApiError as error:
                raise RoleError(f"{error}\n{advice}") from None
            if result is None:
                raise RoleError(f"interrupted\n{advice}")
            return result[0]

        return run_until_signal(until_signal, AuthenticationError, RoleError)

    async def _connect(self, stack: contextlib.AsyncExitStack) -> list["Site"]:
        from mbms_operator.kube.client.rest import client_for
        from mbms_operator.sites.site import Site

        sites = []
        for context, login in self._logins:
            client = await stack.enter_async_context(client_for(login))
            offset = await client.server_time() - clock.wall()
            offset = offset if abs(offset) > _SMALLEST_CLOCK_OFFSET else 0.0
            sites.append(Site(client, self.bmsc_name, context or login.server, self._timeout, offset))
        return sites


def _is_confirmed(effects: list[str], question: str, *, yes: bool) -> bool:
    """Print the effects and ask. Return False if there are none, and end the command if the answer is no."""
    for line in effects:
        _say(line)
    if effects and not yes and not confirm(question):
        fail("nothing was changed. Answer y, or pass --yes")
    return bool(effects)


def _say(line: str) -> None:
    typer.echo(printable(line, _MAX_LINE))
