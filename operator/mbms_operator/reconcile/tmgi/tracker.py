"""The lives of a Bmsc's TMGIs: it runs the table, keeps their timers, and hands on the effects.

They go by value and not by grant, as a late request acts on whoever has that value when it arrives.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import NamedTuple

from mbms_operator.mb2.results import TMGI_EXPIRED, Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.tmgi.epoch import Epoch
from mbms_operator.reconcile.tmgi.state_machine import (
    TmgiEffect,
    TmgiEvent,
    TmgiEventDetail,
    TmgiLifecycle,
    TmgiState,
    granted,
    next_event,
    step,
)
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers


class TmgiEventCause(NamedTuple):
    """Why an event comes about."""

    problem: Problem = problems.TMGI_REPLACED
    """What users who lose their flows are told."""
    evidence: Evidence = Evidence.LOST_IN_DOUBT
    """The ground for a release, if the event leads to one."""


OnEffect = Callable[[Tmgi, TmgiEffect, TmgiEventCause, ClockReading], None]
_NO_DETAIL = TmgiEventDetail()
_REPLACED = TmgiEventCause()
_EXPIRED = TmgiEventCause(TMGI_EXPIRED)


class TmgiTracker:
    def __init__(
        self,
        context: BmscContext,
        epoch: Epoch,
        deadlines: DeadlineTimers,
        on_effect: OnEffect,
        on_unexpected_loss: Callable[[Tmgi, ClockReading], None],
    ) -> None:
        self.all: dict[Tmgi, TmgiLifecycle] = {}
        self.longest_lifetime: int | None = None
        self.lost: dict[Tmgi, Problem] = {}
        """TMGIs that the BM-SC no longer has, and that have yet to be taken from their users.

        Taking thousands at once would keep the most urgent bearers waiting, so each goes when it is next looked at.
        """
        self._context = context
        self._epoch = epoch
        self._deadlines = deadlines
        self._on_effect = on_effect
        self._on_unexpected_loss = on_unexpected_loss
        self._in_flight: dict[Tmgi, int] = {}
        self._slots: dict[float, list[Tmgi]] = {}
        self._unsettled: set[Tmgi] | None = None

    @property
    def any_in_flight(self) -> bool:
        return bool(self._in_flight)

    def in_flight(self, tmgi: Tmgi) -> bool:
        return tmgi in self._in_flight

    def is_quarantined(self, tmgi: Tmgi) -> bool:
        return self.all[tmgi].state is TmgiState.QUARANTINED

    def request_sent(self, tmgi: Tmgi) -> None:
        self._in_flight[tmgi] = self._in_flight.get(tmgi, 0) + 1

    def request_ended(self, tmgi: Tmgi) -> None:
        if count := self._in_flight.pop(tmgi) - 1:
            self._in_flight[tmgi] = count
        self.unsettle(tmgi)

    def unsettle(self, tmgi: Tmgi) -> None:
        if self._unsettled is not None:
            self._unsettled.add(tmgi)

    def allocation_began(self) -> None:
        self._unsettled = set()

    def allocation_ended(self) -> set[Tmgi]:
        """The values that had a request unsettled at any time during it, which may have hit their new grant."""
        unsettled, self._unsettled = self._unsettled or set(), None
        return unsettled

    def begin(self, tmgi: Tmgi, lifetime: int | None, sent_at: float, at: ClockReading) -> int | None:
        """Returns the number of the grant, or None for a condemned TMGI, which stays unused."""
        self.apply_loss(tmgi, at)
        if tmgi in self.all and self.all[tmgi].is_ours:  # It must have been lost unseen, and its flows with it.
            self.lose_unexpectedly(tmgi, TMGI_EXPIRED, at)
        detail = self._granted(lifetime, sent_at)
        if tmgi in self.all:
            self.fire(tmgi, TmgiEvent.GRANTED_AGAIN, at, detail, _EXPIRED)
            return None
        self._keep(tmgi, granted(grant_number := self._epoch.next_serial(), at.now, at.now, detail), at)
        return grant_number

    def adopt(self, tmgi: Tmgi, grant_number: int, at: ClockReading) -> None:
        """No expiry is stored, so its renewal may be due now, and it lives for one more lifetime at most."""
        lifetime = self.longest_lifetime or math.inf
        lapses_at = at.now + lifetime
        alive_until = lapses_at + self._context.timers.quarantine
        self._keep(
            tmgi, TmgiLifecycle(grant_number, at.now, TmgiState.HELD, lifetime, at.now, lapses_at, alive_until), at
        )

    def renewed(self, tmgi: Tmgi, lifetime: int | None, sent_at: float, at: ClockReading) -> None:
        self.fire(tmgi, TmgiEvent.RENEWED, at, self._granted(lifetime, sent_at))

    def quarantine(self, tmgi: Tmgi, at: ClockReading) -> None:
        self.fire(tmgi, TmgiEvent.OUTCOME_UNKNOWN, at, TmgiEventDetail(quarantine=self._context.timers.quarantine))

    def may_be_renewed(self, tmgi: Tmgi, at: ClockReading) -> None:
        self.fire(tmgi, TmgiEvent.MAY_BE_RENEWED, at, TmgiEventDetail(quarantine=self._context.timers.quarantine))

    def lose(self, tmgi: Tmgi, cause: Problem, at: ClockReading, *, surely: bool = True) -> None:
        is_sure = surely and tmgi not in self._in_flight
        self.fire(tmgi, TmgiEvent.LOST if is_sure else TmgiEvent.LOST_IN_DOUBT, at, cause=TmgiEventCause(cause))

    def lose_unexpectedly(self, tmgi: Tmgi, cause: Problem, at: ClockReading) -> None:
        """Lose a TMGI of whose end nothing had told us, so that others may be gone too."""
        if tmgi not in self.lost:
            self._on_unexpected_loss(tmgi, at)
        self.lose(tmgi, cause, at)

    def note_lost(self, tmgis: Iterable[Tmgi], cause: Problem) -> None:
        self.lost.update(dict.fromkeys(tmgis, cause))

    def apply_loss(self, tmgi: Tmgi, at: ClockReading) -> None:
        if cause := self.lost.pop(tmgi, None):
            self.lose(tmgi, cause, at)

    def apply_losses(self, most: int, at: ClockReading) -> None:
        for tmgi in list(islice(self.lost, most)):
            self.apply_loss(tmgi, at)

    def fire(
        self,
        tmgi: Tmgi,
        event: TmgiEvent,
        at: ClockReading,
        detail: TmgiEventDetail = _NO_DETAIL,
        cause: TmgiEventCause = _REPLACED,
    ) -> None:
        if tmgi in self.lost:
            self.apply_loss(tmgi, at)
        if not (before := self.all.get(tmgi)):
            return
        lifecycle, effects = step(before, event, at.now, detail)
        if lifecycle is not before:
            self._keep(tmgi, lifecycle, at)
        for effect in effects:
            self._on_effect(tmgi, effect, cause, at)

    def note_lifetime(self, lifetime: int | None) -> None:
        if lifetime and lifetime > (self.longest_lifetime or 0):
            self.longest_lifetime = lifetime

    def _granted(self, lifetime: int | None, sent_at: float) -> TmgiEventDetail:
        self.note_lifetime(lifetime)
        return TmgiEventDetail(sent_at, lifetime or math.inf)

    def _keep(self, tmgi: Tmgi, lifecycle: TmgiLifecycle, at: ClockReading) -> None:
        if lifecycle.state is TmgiState.GONE:
            del self.all[tmgi]
            return
        self.all[tmgi] = lifecycle
        # Slots hold values, so a TMGI that is given up does not stay in memory until its time.
        if (when := max(next_event(lifecycle)[0], at.now)) < math.inf:
            if when not in self._slots:
                self._slots[when] = []
                self._deadlines.set(("lives", when), when, partial(self._reached, when))
            self._slots[when].append(tmgi)

    def _reached(self, slot: float) -> None:
        at = clock.moment()
        for tmgi in self._slots.pop(slot):
            if tmgi not in self.all or (due := next_event(self.all[tmgi]))[0] > slot:
                continue
            if due[1] is TmgiEvent.MAY_HAVE_EXPIRED and self._context.is_locked_out:
                self.fire(tmgi, TmgiEvent.LOCKED_OUT, at, TmgiEventDetail(quarantine=self._context.timers.quarantine))
            else:
                self.fire(tmgi, due[1], at, cause=_EXPIRED)
