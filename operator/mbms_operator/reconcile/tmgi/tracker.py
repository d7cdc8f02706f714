"""Running the state machine for every TMGI of a Bmsc: keeping the states and the timers, and handing on the effects.

Every component reports what happens to a TMGI here. States are kept by the TMGI's value and not by its grant, because a
late request acts on whoever has that value when it arrives.
"""

import math
from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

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
    """The reason for an event, as users and the log are told it."""

    problem: Problem = problems.TMGI_REPLACED
    """The problem that bearers show if they lose their flows."""
    evidence: Evidence = Evidence.LOST_IN_DOUBT
    """The ground for a release, if the event leads to one."""


class TmgiListener(Protocol):
    """The receiver of what follows from the TMGIs' transitions."""

    def carry_out(self, tmgi: Tmgi, effect: TmgiEffect, cause: TmgiEventCause, at: ClockReading) -> None: ...
    def lost_unexpectedly(self, tmgi: Tmgi, at: ClockReading) -> None: ...


_NO_DETAIL = TmgiEventDetail()
_REPLACED = TmgiEventCause()
_EXPIRED = TmgiEventCause(TMGI_EXPIRED)


class TmgiTracker:
    """Holds the `TmgiLifecycle` of each TMGI, and fires its events."""

    def __init__(self, context: BmscContext, epoch: Epoch, deadlines: DeadlineTimers, listener: TmgiListener) -> None:
        self.all: dict[Tmgi, TmgiLifecycle] = {}
        self.longest_lifetime: int | None = None
        self.lost: dict[Tmgi, Problem] = {}
        """The TMGIs that the BM-SC no longer has, and that have yet to be taken from their users.

        Taking thousands at once would keep the most urgent bearers waiting, so each goes when it is next looked at.
        """
        self._context = context
        self._epoch = epoch
        self._deadlines = deadlines
        self._listener = listener
        self._in_flight: dict[Tmgi, int] = {}
        self._due_at: dict[float, list[Tmgi]] = {}
        """The TMGIs whose next event is at each time. They share one timer."""
        self._unsettled: set[Tmgi] | None = None
        """The TMGIs that a request may have reached during the present allocation. It is None between allocations."""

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
        remaining = self._in_flight.pop(tmgi) - 1
        if remaining:
            self._in_flight[tmgi] = remaining
        self.unsettle(tmgi)

    def unsettle(self, tmgi: Tmgi) -> None:
        """Note that the TMGI must not be used if the allocation that is in flight grants it."""
        if self._unsettled is not None:
            self._unsettled.add(tmgi)

    def allocation_began(self) -> None:
        self._unsettled = set()

    def allocation_ended(self) -> set[Tmgi]:
        """Return the TMGIs that had a request unsettled during the allocation, which may have hit a new grant."""
        unsettled, self._unsettled = self._unsettled or set(), None
        return unsettled

    def begin(self, tmgi: Tmgi, lifetime: int | None, sent_at: float, at: ClockReading) -> int | None:
        """Track a newly granted TMGI, and return its grant number.

        Return None if it is condemned, and so stays unused.
        """
        self.apply_loss(tmgi, at)
        if tmgi in self.all and self.all[tmgi].is_ours:  # The earlier grant must have been lost unseen, with its flows.
            self.lose_unexpectedly(tmgi, TMGI_EXPIRED, at)
        detail = self._granted(lifetime, sent_at)
        if tmgi in self.all:
            self.fire(tmgi, TmgiEvent.GRANTED_AGAIN, at, detail, _EXPIRED)
            return None
        grant_number = self._epoch.next_serial()
        self._keep(tmgi, granted(grant_number, at.now, at.now, detail), at)
        return grant_number

    def adopt(self, tmgi: Tmgi, grant_number: int, at: ClockReading) -> None:
        """Track a TMGI from status. No expiry is stored, so it is renewed at once and has one lifetime left at most."""
        lifetime = self.longest_lifetime or math.inf
        earliest_expiry = at.now + lifetime
        latest_expiry = earliest_expiry + self._context.timers.quarantine
        lifecycle = TmgiLifecycle(
            grant_number, at.now, TmgiState.HELD, lifetime, at.now, earliest_expiry, latest_expiry
        )
        self._keep(tmgi, lifecycle, at)

    def renewed(self, tmgi: Tmgi, lifetime: int | None, sent_at: float, at: ClockReading) -> None:
        self.fire(tmgi, TmgiEvent.RENEWED, at, self._granted(lifetime, sent_at))

    def quarantine(self, tmgi: Tmgi, at: ClockReading) -> None:
        self.fire(tmgi, TmgiEvent.OUTCOME_UNKNOWN, at, TmgiEventDetail(quarantine=self._context.timers.quarantine))

    def may_be_renewed(self, tmgi: Tmgi, at: ClockReading) -> None:
        self.fire(tmgi, TmgiEvent.MAY_BE_RENEWED, at, TmgiEventDetail(quarantine=self._context.timers.quarantine))

    def lose(self, tmgi: Tmgi, cause: Problem, at: ClockReading, *, surely: bool = True) -> None:
        """Give up a lost TMGI. If the loss is not sure, or a request on it is in flight, it is released as well."""
        is_sure = surely and tmgi not in self._in_flight
        self.fire(tmgi, TmgiEvent.LOST if is_sure else TmgiEvent.LOST_IN_DOUBT, at, cause=TmgiEventCause(cause))

    def lose_unexpectedly(self, tmgi: Tmgi, cause: Problem, at: ClockReading) -> None:
        """Give up a TMGI whose end nothing had announced, and report that others may be gone too."""
        if tmgi not in self.lost:
            self._listener.lost_unexpectedly(tmgi, at)
        self.lose(tmgi, cause, at)

    def note_lost(self, tmgis: Iterable[Tmgi], cause: Problem) -> None:
        """Mark the TMGIs as lost, and leave the consequences for `apply_loss`."""
        self.lost.update(dict.fromkeys(tmgis, cause))

    def apply_loss(self, tmgi: Tmgi, at: ClockReading) -> None:
        """Give up the TMGI now, if it is marked as lost."""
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
        """Take the TMGI through the event, and have the effects carried out. An unknown TMGI is ignored."""
        if tmgi in self.lost:
            self.apply_loss(tmgi, at)
        if not (before := self.all.get(tmgi)):
            return
        lifecycle, effects = step(before, event, at.now, detail)
        if lifecycle is not before:
            self._keep(tmgi, lifecycle, at)
        for effect in effects:
            self._listener.carry_out(tmgi, effect, cause, at)

    def note_lifetime(self, lifetime: int | None) -> None:
        if lifetime and lifetime > (self.longest_lifetime or 0):
            self.longest_lifetime = lifetime

    def _granted(self, lifetime: int | None, sent_at: float) -> TmgiEventDetail:
        self.note_lifetime(lifetime)
        return TmgiEventDetail(sent_at, lifetime or math.inf)

    def _keep(self, tmgi: Tmgi, lifecycle: TmgiLifecycle, at: ClockReading) -> None:
        """Store the new state, and set a timer for its next event."""
        if lifecycle.state is TmgiState.GONE:
            del self.all[tmgi]
            return
        self.all[tmgi] = lifecycle
        when = max(next_event(lifecycle)[0], at.now)
        if when == math.inf:
            return
        if when not in self._due_at:
            self._due_at[when] = []
            self._deadlines.set(("TMGI events", when), when, partial(self._fire_due, when))
        # The timer holds only the value, so the records of a TMGI that is given up do not stay in memory.
        self._due_at[when].append(tmgi)

    def _fire_due(self, when: float) -> None:
        at = clock.moment()
        for tmgi in self._due_at.pop(when):
            if tmgi not in self.all:
                continue
            due_at, event = next_event(self.all[tmgi])
            if due_at > when:  # Its state has changed since the timer was set.
                continue
            if event is TmgiEvent.MAY_HAVE_EXPIRED and self._context.is_locked_out:
                self.fire(tmgi, TmgiEvent.LOCKED_OUT, at, TmgiEventDetail(quarantine=self._context.timers.quarantine))
            else:
                self.fire(tmgi, event, at, cause=_EXPIRED)
