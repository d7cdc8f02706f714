"""Keeping TMGIs alive (5.2.1). Renewal needs no journal and no Lease, and writes nothing."""

import math
from collections.abc import Callable
from functools import partial

from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action, Allocation, Reply
from mbms_operator.mb2.outcome import Outcome, Unknown
from mbms_operator.mb2.results import ALLOCATION_PROBLEMS, TMGI_EXPIRED, AllocationResult, explain
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.life import Detail, Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support import clock
from mbms_operator.support.clock import Moment
from mbms_operator.support.deadlines import Deadlines

_GONE = AllocationResult.UNKNOWN_TMGI | AllocationResult.AUTHORIZATION_REJECTED

OnEnded = Callable[[Tmgi, bool, float, Moment], None]
"""Gets whether the TMGI was renewed, and when that was asked for."""


class Renewal:
    def __init__(
        self, terms: Terms, lives: Lives, deadlines: Deadlines, wake: Callable[[], None], on_ended: OnEnded
    ) -> None:
        self._terms = terms
        self._lives = lives
        self._deadlines = deadlines
        self._wake = wake
        self._on_ended = on_ended
        self._due: dict[Tmgi, bool] = {}
        """True for one that gets a GAR to itself."""
        self._urgent_at = math.inf
        self._in_flight = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._due or self._in_flight)

    def ask(self, tmgi: Tmgi, *, alone: bool = False) -> None:
        self._due[tmgi] = alone or self._due.get(tmgi, False)
        # 5.5 asks for silence toward a busy BM-SC, but a lapse would cost it far more requests.
        life = self._lives.all[tmgi]
        if life.lifetime < math.inf and (urgent_at := life.lapses_at - life.lifetime / 3) < self._urgent_at:
            self._urgent_at = urgent_at
            self._deadlines.set("urgent renewal", urgent_at, self._wake)
        self._wake()

    def pump(self, link: Link, now: float) -> None:
        while self._due and link.has_room(urgent=now >= self._urgent_at):
            if batch := self._take_batch():
                self._in_flight += 1
                overdue = partial(self._overdue, batch, now)
                link.send(Action(renew=tuple(batch)), partial(self._ended, batch, now), 1, on_overdue=overdue)
        if not self._due:
            self._urgent_at = math.inf

    def of_any_one(self) -> Action:
        """For the link's own use. We will not hear its outcome, so it counts as unknown."""
        tmgi = next((tmgi for tmgi, life in self._lives.all.items() if life.is_ours), None)
        if tmgi:
            self._lives.fire(
                tmgi, Event.RENEWAL_FAILED, clock.moment(), Detail(quarantine=self._terms.timers.quarantine)
            )
        return Action(renew=(tmgi,) if tmgi else ())

    def _overdue(self, batch: dict[Tmgi, int], sent_at: float) -> None:
        """Its answer still counts, but a TMGI may not last that long, and a second renewal does no harm."""
        for tmgi in batch:
            if tmgi in self._lives.all and self._lives.all[tmgi].renewed_at < sent_at:
                self.ask(tmgi)

    def _take_batch(self) -> dict[Tmgi, int]:
        """Each with its grant, which tells it from a later one of the same value."""
        batch: dict[Tmgi, int] = {}
        for tmgi, alone in list(self._due.items()):
            if len(batch) == self._terms.spec.limits.tmgis_per_request or (batch and alone):
                break
            del self._due[tmgi]
            if (life := self._lives.all.get(tmgi)) and life.is_renewed:
                batch[tmgi] = life.grant
                if alone:
                    break
        return batch

    def _ended(self, batch: dict[Tmgi, int], sent_at: float, outcome: Outcome) -> None:
        self._in_flight -= 1
        lives, at = self._lives, clock.moment()
        allocation = (outcome.allocation if isinstance(outcome, Reply) else None) or Allocation()
        renewed, result = set(allocation.tmgis), allocation.result or 0
        # One result covers them all, so with mixed causes only a request for each can tell which is which.
        mixed = bool(result & ~(_GONE | AllocationResult.SUCCESS))
        is_clear = len(batch.keys() - renewed) == 1 or bool(renewed and not mixed)
        may_yet_work = Detail(quarantine=self._terms.timers.quarantine if isinstance(outcome, Unknown) else 0.0)
        for tmgi, grant in batch.items():
            if tmgi not in lives.all or lives.all[tmgi].grant != grant:
                continue
            if tmgi in renewed:
                lives.renewed(tmgi, allocation.lifetime, sent_at, at)
            elif result & _GONE and is_clear:
                unknown = bool(result & AllocationResult.UNKNOWN_TMGI)
                lives.lose(tmgi, TMGI_EXPIRED if unknown else explain(result, ALLOCATION_PROBLEMS), at, surely=unknown)
            elif len(batch) > 1 and result & (_GONE | AllocationResult.TOO_MANY_TMGIS):
                self.ask(tmgi, alone=True)
                continue
            else:
                lives.fire(tmgi, Event.RENEWAL_FAILED, at, may_yet_work)
            self._on_ended(tmgi, tmgi in renewed, sent_at, at)
