"""The end of a Bmsc: what its deletion waits for, and what is done after a removal by force."""

import asyncio
import logging
import math
from collections.abc import Callable
from functools import partial

from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action
from mbms_operator.mb2.outcome import Outcome, why_not_all_released
from mbms_operator.mb2.results import Problem, is_denial
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.evidence import Evidence, Harm
from mbms_operator.reconcile.requests.reset import Reset
from mbms_operator.reconcile.wiring import Parts
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.text import name_some

log = logging.getLogger(__name__)


class Deletion:
    def __init__(self, parts: Parts, link: Link, reset: Reset, harm: Harm) -> None:
        self._parts = parts
        self._link = link
        self._reset = reset
        self._harm = harm
        self._expired_at = math.inf

    def obstacle(self, now: float) -> Problem | None:
        """Return what the deletion of the Bmsc waits for."""
        parts, members = self._parts, self._parts.members
        pools = [f"TmgiPool {pool.key}" for pool in members.pools.values() if pool.record]
        if pools or members.bearers:
            return problems.in_use(name_some([*pools, *(f"MbmsBearer {key}" for key in members.bearers)]))
        if parts.review.has_work or any(it.flows or parts.supply.is_being_released(it) for it in members.uses.values()):
            return problems.RELEASING if parts.terms.may_send else problems.DELETION_BLOCKED
        owed = self._owed_release()
        if owed and self._expired_at == math.inf and parts.lives.longest_lifetime:
            # Nothing is renewed from now on, so what that release would end expires by itself.
            self._expired_at = now + parts.lives.longest_lifetime + parts.terms.timers.quarantine
            parts.deadlines.set("deletion", self._expired_at, parts.wake)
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
        parts, link = self._parts, self._link
        if not (parts.members.uses or (self._reset.is_pending and self._reset.clean)):
            return
        give_up, failures = clock.now() + parts.terms.timers.quarantine, 0
        why_not: str | None = "The BM-SC cannot be reached."
        while why_not and link.is_up and clock.now() < give_up and may_release():
            if not failures:
                self._harm.justify(Evidence.BMSC_REMOVED, link.remote.host or "the BM-SC")
            ended: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
            link.send(Action(release_all=True), partial(_resolve, ended))
            if why_not := why_not_all_released(await ended):
                failures += 1
                await asyncio.sleep(backoff(failures, 0.25, 2.0))
        if why_not:
            log.warning("Bmsc %s is gone, and its TMGIs are left to expire. %s", parts.terms.name, why_not)


def _resolve(future: asyncio.Future[Outcome], outcome: Outcome) -> None:
    if not future.done():
        future.set_result(outcome)
