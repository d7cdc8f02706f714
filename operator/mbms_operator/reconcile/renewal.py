"""Keeping TMGIs alive (5.2.1). Renewal needs no journal and no Lease, and writes nothing."""

import math
from collections.abc import Callable, Iterable
from functools import partial

from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action, Allocation, Reply
from mbms_operator.mb2.outcome import Outcome, Unknown
from mbms_operator.mb2.results import ALLOCATION_PROBLEMS, TMGI_EXPIRED, AllocationResult, explain
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.condemn import lose
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Fate, Holding
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

_WITHOUT_LIFETIME = 60.0
"""How often to renew a TMGI whose lifetime is absent or zero, which the specification leaves open."""
_GONE = AllocationResult.UNKNOWN_TMGI | AllocationResult.AUTHORIZATION_REJECTED


class Renewal:
    def __init__(self, ledger: Ledger, on_renewed: Callable[[Holding], None]) -> None:
        self._ledger = ledger
        self._on_renewed = on_renewed
        self._due: dict[Holding, None] = {}
        self._urgent = False
        self._slots: dict[float, list[Tmgi]] = {}
        """By value, so that a TMGI that is given up does not stay in memory until its time."""

    @property
    def is_busy(self) -> bool:
        return bool(self._due) or any(holding.renewing for holding in self._ledger.holdings.values())

    def granted(self, holding: Holding, lifetime: int | None, sent_at: float) -> None:
        holding.lifetime = lifetime or math.inf
        holding.lapses_at = sent_at + holding.lifetime
        holding.alive_until = clock.now() + holding.lifetime
        holding.renewal_failures, holding.renew_alone, holding.unvouched = 0, False, False
        if lifetime and lifetime > (self._ledger.longest_lifetime or 0):
            self._ledger.longest_lifetime = lifetime
            self._ledger.journal.demand_write()
        # At half the lifetime (TS 23.468 5.1.2.2.4), rounded down so that neighbours share a GAR.
        span = lifetime or 2 * _WITHOUT_LIFETIME
        grid = span / 16
        holding.renew_at = (sent_at + span / 2) // grid * grid
        self._look_at(holding, holding.renew_at)

    def loaded(self, holding: Holding) -> None:
        """No expiry is stored, so it may be due now, and lives for one more lifetime at most."""
        holding.lifetime = self._ledger.longest_lifetime or math.inf
        holding.lapses_at = clock.now() + holding.lifetime
        holding.alive_until = holding.lapses_at + self._ledger.timers.quarantine

    def renew_now(self, holdings: Iterable[Holding]) -> None:
        now = clock.now()
        for holding in list(holdings):
            holding.renew_at = now
            self._check(holding, now)

    def pump(self, link: Link) -> None:
        while self._due and link.has_room(urgent=self._urgent):
            if batch := self._take_batch():
                action = Action(renew=tuple(holding.tmgi for holding in batch))
                link.send(action, partial(self._ended, batch, clock.now()), arp_priority=1)
        self._urgent &= bool(self._due)

    def _take_batch(self) -> list[Holding]:
        batch: list[Holding] = []
        for holding in list(self._due):
            if len(batch) == self._ledger.spec.limits.tmgis_per_request or (batch and holding.renew_alone):
                break
            del self._due[holding]
            if _is_wanted(holding):
                holding.renewing = True
                batch.append(holding)
                if holding.renew_alone:
                    break
        return batch

    def _look_at(self, holding: Holding, when: float) -> None:
        if when == math.inf:
            return
        if when not in self._slots:
            self._slots[when] = []
            self._ledger.deadlines.set(("renewal", when), when, partial(self._slot_reached, when))
        self._slots[when].append(holding.tmgi)

    def _slot_reached(self, when: float) -> None:
        for holding in filter(None, map(self._ledger.holdings.get, self._slots.pop(when))):
            self._check(holding, max(when, clock.now()))

    def _check(self, holding: Holding, now: float) -> None:
        if holding.renewing or not _is_wanted(holding):
            return
        if now >= holding.lapses_at:
            lose(self._ledger, holding, TMGI_EXPIRED, surely=False)
            return
        if now < holding.renew_at:
            return
        self._due[holding] = None
        self._ledger.wake()
        # 5.5 asks for silence toward a busy BM-SC, but a lapse would cost it far more requests.
        urgent_at = holding.lapses_at - holding.lifetime / 3
        self._urgent |= now >= urgent_at
        self._ledger.deadlines.set_if_sooner(
            "overdue", urgent_at if now < urgent_at else holding.lapses_at, self._overdue
        )

    def _overdue(self) -> None:
        now = clock.now()
        for holding in list(self._due):
            self._check(holding, now)

    def _ended(self, batch: list[Holding], sent_at: float, outcome: Outcome) -> None:
        allocation = (outcome.allocation if isinstance(outcome, Reply) else None) or Allocation()
        renewed, result = set(allocation.tmgis), allocation.result or 0
        missing = [holding for holding in batch if holding.tmgi not in renewed]
        # One result covers them all, so with mixed causes only a request for each can tell which is which.
        mixed = len(missing) > 1 and bool(result & ~(_GONE | AllocationResult.SUCCESS))
        all_or_nothing = len(missing) > 1 and not renewed
        now = clock.now()
        jitter = backoff(1, 1.0, 1.0)
        for holding in batch:
            holding.renewing = False
            if holding.fate is Fate.GONE:
                continue
            if holding.tmgi in renewed:
                self.granted(holding, allocation.lifetime, sent_at)
                self._on_renewed(holding)
            elif result & _GONE and not (mixed or all_or_nothing):
                unknown = bool(result & AllocationResult.UNKNOWN_TMGI)
                cause = TMGI_EXPIRED if unknown else explain(result, ALLOCATION_PROBLEMS)
                lose(self._ledger, holding, cause, surely=unknown)
            else:
                if isinstance(outcome, Unknown):
                    holding.alive_until = now + self._ledger.timers.quarantine + holding.lifetime
                holding.renew_alone = bool(result & (_GONE | AllocationResult.TOO_MANY_TMGIS))
                holding.renewal_failures += 1
                pause = min(0.25 * 2 ** min(holding.renewal_failures, 8), holding.lifetime / 12, 30.0) * jitter
                holding.renew_at = now if holding.renew_alone and len(batch) > 1 else now + pause
                self._look_at(holding, min(holding.renew_at, holding.lapses_at))


def _is_wanted(holding: Holding) -> bool:
    return holding.fate is Fate.HELD or (holding.fate is Fate.CONDEMNED and bool(holding.flows))
