"""The end of a Bmsc: what its deletion waits for, and what is done after it was removed by force.

`BmscReadiness` shows the obstacle in status, and the finalizer is removed once there is none. The wait for a BM-SC that
does not answer is bounded, because TMGIs that nobody renews expire.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from functools import partial

from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.outcome import Outcome, why_not_all_released
from mbms_operator.mb2.results import Problem, is_denial
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.irreversible_acts import Evidence, IrreversibleActRecorder
from mbms_operator.reconcile.requests.release_all import ReleaseAllTmgis
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import about_bmsc
from mbms_operator.support.text import name_some

log = logging.getLogger(__name__)


class BmscDeletion:
    """Decides when a Bmsc may go, and releases the TMGIs of one that went without waiting."""

    def __init__(
        self,
        components: RunnerComponents,
        link: Link,
        release_all: ReleaseAllTmgis,
        irreversible_acts: IrreversibleActRecorder,
    ) -> None:
        self._components = components
        self._link = link
        self._release_all = release_all
        self._irreversible_acts = irreversible_acts
        self._expired_at = math.inf

    def obstacle(self, now: float) -> Problem | None:
        """Return what the deletion of the Bmsc waits for."""
        components = self._components
        if users := self._users():
            return problems.in_use(name_some(users))
        if components.reconciler.has_work or self._has_tmgis_to_release():
            return problems.RELEASING if components.context.may_send else problems.DELETION_BLOCKED
        owed = self._owed_release()
        if not owed:
            return None
        lifetime = components.tmgi_tracker.longest_lifetime
        if lifetime and self._expired_at == math.inf:
            # Nothing is renewed from now on, so what that release would end expires by itself.
            self._expired_at = now + lifetime + components.context.timers.quarantine
            components.deadlines.set("deletion", self._expired_at, components.wake)
        return problems.deletion_awaits(owed) if now < self._expired_at else None

    def _users(self) -> list[str]:
        index = self._components.index
        pools = [f"TmgiPool {pool.key}" for pool in index.pools.values() if pool.record]
        return [*pools, *(f"MbmsBearer {key}" for key in index.bearers)]

    def _has_tmgis_to_release(self) -> bool:
        grants = self._components.index.grants.values()
        return any(grant.flows or self._components.assigner.is_being_released(grant) for grant in grants)

    def _owed_release(self) -> Problem | None:
        """Return a problem while a BM-SC has yet to confirm a release of all TMGIs."""
        release_all = self._release_all
        link = self._link
        # A Bmsc that was never served may have a wrong address or name, and is then deleted to correct that.
        is_served = release_all.clean or (link.remote.features is not None and not is_denial(link.trouble))
        if release_all.is_pending and is_served:
            return problems.releasing_all("the BM-SC", release_all.last_failure)
        if former := link.remote.former_host:
            return problems.releasing_all(f"the former BM-SC {former}", None)
        return None

    async def release_after_removal(self, may_release: Callable[[], bool]) -> None:
        """Try for `timers.quarantine` to release all TMGIs, as nobody will renew or show them any longer."""
        components = self._components
        link = self._link
        if not (components.index.grants or (self._release_all.is_pending and self._release_all.clean)):
            return
        give_up = clock.now() + components.context.timers.quarantine
        failures = 0
        why_not: str | None = "The BM-SC cannot be reached."
        while why_not and link.is_up and clock.now() < give_up and may_release():
            if not failures:
                self._irreversible_acts.justify(Evidence.BMSC_REMOVED, link.remote.host or "the BM-SC")
            ended: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
            link.send(GcsActionRequest(release_all=True), partial(_resolve, ended))
            why_not = why_not_all_released(await ended)
            if why_not:
                failures += 1
                await asyncio.sleep(backoff(failures, 0.25, 2.0))
        if why_not:
            log.warning(
                "Bmsc %s is gone, and its TMGIs are left to expire. %s",
                components.context.name,
                why_not,
                extra=about_bmsc(components.context.name),
            )


def _resolve(future: asyncio.Future[Outcome], outcome: Outcome) -> None:
    if not future.done():
        future.set_result(outcome)
