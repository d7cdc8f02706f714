"""The end of a Bmsc: what its deletion waits for, and what is done after a removal by force."""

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
from mbms_operator.support.text import name_some

log = logging.getLogger(__name__)


class BmscDeletion:
    def __init__(
        self,
        components: RunnerComponents,
        link: Link,
        reset: ReleaseAllTmgis,
        irreversible_acts: IrreversibleActRecorder,
    ) -> None:
        self._components = components
        self._link = link
        self._reset = reset
        self._irreversible_acts = irreversible_acts
        self._expired_at = math.inf

    def obstacle(self, now: float) -> Problem | None:
        """Return what the deletion of the Bmsc waits for."""
        components, index = self._components, self._components.index
        pools = [f"TmgiPool {pool.key}" for pool in index.pools.values() if pool.record]
        if pools or index.bearers:
            return problems.in_use(name_some([*pools, *(f"MbmsBearer {key}" for key in index.bearers)]))
        if components.review.has_work or any(
            it.flows or components.assigner.is_being_released(it) for it in index.grants.values()
        ):
            return problems.RELEASING if components.context.may_send else problems.DELETION_BLOCKED
        owed = self._owed_release()
        if owed and self._expired_at == math.inf and components.tmgi_tracker.longest_lifetime:
            # Nothing is renewed from now on, so what that release would end expires by itself.
            self._expired_at = now + components.tmgi_tracker.longest_lifetime + components.context.timers.quarantine
            components.deadlines.set("deletion", self._expired_at, components.wake)
        return problems.deletion_awaits(owed) if owed and now < self._expired_at else None

    def _owed_release(self) -> Problem | None:
        reset, link = self._reset, self._link
        # A Bmsc that was never served may have a wrong address or name, and is then deleted to correct that.
        is_served = reset.clean or (link.remote.features is not None and not is_denial(link.trouble))
        if reset.is_pending and is_served:
            return problems.releasing_all("the BM-SC", reset.last_failure)
        if former := link.remote.former_host:
            return problems.releasing_all(f"the former BM-SC {former}", None)
        return None

    async def release_after_removal(self, may_release: Callable[[], bool]) -> None:
        """Nobody will renew or show the bearers of a Bmsc that is gone, so try to end them for timers.quarantine."""
        components, link = self._components, self._link
        if not (components.index.grants or (self._reset.is_pending and self._reset.clean)):
            return
        give_up, failures = clock.now() + components.context.timers.quarantine, 0
        why_not: str | None = "The BM-SC cannot be reached."
        while why_not and link.is_up and clock.now() < give_up and may_release():
            if not failures:
                self._irreversible_acts.justify(Evidence.BMSC_REMOVED, link.remote.host or "the BM-SC")
            ended: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
            link.send(GcsActionRequest(release_all=True), partial(_resolve, ended))
            if why_not := why_not_all_released(await ended):
                failures += 1
                await asyncio.sleep(backoff(failures, 0.25, 2.0))
        if why_not:
            log.warning("Bmsc %s is gone, and its TMGIs are left to expire. %s", components.context.name, why_not)


def _resolve(future: asyncio.Future[Outcome], outcome: Outcome) -> None:
    if not future.done():
        future.set_result(outcome)
