"""Keeping TMGIs alive (5.2.1). Renewal needs no journal and no Lease, and writes nothing.

A renewal is also the harmless question whether the BM-SC still has a TMGI, so each answer goes to a listener.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest, TmgiAllocationResponse
from mbms_operator.mb2.outcome import Outcome, UnknownOutcome
from mbms_operator.mb2.results import ALLOCATION_PROBLEMS, TMGI_EXPIRED, AllocationResult
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.tmgi.authorization_denials import AuthorizationDenials
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent, TmgiEventDetail
from mbms_operator.reconcile.tmgi.tracker import TmgiEventCause, TmgiTracker
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.deadlines import DeadlineTimers

_UNKNOWN = AllocationResult.UNKNOWN_TMGI
_DENIED = AllocationResult.AUTHORIZATION_REJECTED
_TAKEN_BY_ANOTHER = TmgiEventCause(ALLOCATION_PROBLEMS[_DENIED], Evidence.NOT_AUTHORIZED)


@dataclass(slots=True)
class RenewalResults:
    """What one answer says of the TMGIs that were to be renewed."""

    asked_at: float
    renewed: list[Tmgi] = field(default_factory=list)
    unknown: list[Tmgi] = field(default_factory=list)
    denied: list[Tmgi] = field(default_factory=list)
    failed: list[Tmgi] = field(default_factory=list)
    """The answer, or the lack of one, says nothing about these."""


class TmgiRenewer:
    def __init__(
        self,
        context: BmscContext,
        tmgi_tracker: TmgiTracker,
        denials: AuthorizationDenials,
        deadlines: DeadlineTimers,
        wake: Callable[[], None],
        on_verdicts: Callable[[RenewalResults, ClockReading], None],
    ) -> None:
        self._context = context
        self._tmgi_tracker = tmgi_tracker
        self._denials = denials
        self._deadlines = deadlines
        self._wake = wake
        self._on_verdicts = on_verdicts
        self._due: OrderedDict[Tmgi, bool] = OrderedDict()
        """True for one that gets a GAR to itself."""
        self._routine: Tmgi | None = None
        self._oldest: tuple[Tmgi, int] | None = None
        self._is_after_restart = False
        self._state_was_kept: bool | None = None
        """What the answers since the latest restart have shown. It is None before the first clear one."""
        self._urgent_at = math.inf
        self._in_flight = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._due or self._in_flight)

    def ask(self, tmgi: Tmgi, *, alone: bool = False) -> None:
        self._due[tmgi] = alone or self._due.get(tmgi, False)
        # 5.5 asks for silence toward a busy BM-SC, but a lapse would cost it far more requests.
        lifecycle = self._tmgi_tracker.all[tmgi]
        if (
            lifecycle.lifetime < math.inf
            and (urgent_at := lifecycle.lapses_at - lifecycle.lifetime / 3) < self._urgent_at
        ):
            self._urgent_at = urgent_at
            self._deadlines.set("urgent renewal", urgent_at, self._wake)
        self._wake()

    def ask_about_all(self, tmgis: Iterable[Tmgi], *, after_restart: bool) -> None:
        """Renew these in their order, ahead of their time."""
        self._due = OrderedDict(dict.fromkeys(tmgis, False) | self._due)
        self._is_after_restart = after_restart
        if after_restart and self._due:  # One by itself shows first whether the BM-SC has kept its state.
            self._state_was_kept = None
            self._due[next(iter(self._due))] = True
        self._wake()

    def stop_presuming_loss(self) -> None:
        self._is_after_restart = False

    def watch_oldest(self, now: float) -> None:
        """Renew the oldest grant every heartbeat, as nothing tells us when a namesake releases all TMGIs."""
        self._deadlines.set_if_sooner("oldest TMGI", now + self._context.timers.heartbeat, self._renew_oldest)

    def served(self, asked_at: float, now: float) -> None:
        """The BM-SC has granted or renewed a TMGI, so this is the moment to repeat what it denied."""
        if self._denials.served(asked_at, now):
            for tmgi in self._denials.denied:
                self.ask(tmgi)

    def pump(self, link: Link, now: float) -> None:
        if self._denials.needs_proof and (other := self._any_sound()):
            self._denials.proof_was_asked_for()
            self.ask(other)
        while self._due and link.has_room(urgent=now >= self._urgent_at):
            if batch := self._take_batch():
                self._in_flight += 1
                is_routine = len(batch) == 1 and self._routine in batch
                self._routine = None
                ended = partial(self._ended, batch, now, self._is_after_restart)
                overdue = partial(self._overdue, batch, now)
                link.send(GcsActionRequest(renew=tuple(batch)), ended, 1, on_overdue=overdue, is_routine=is_routine)
        if not self._due:
            self._urgent_at = math.inf

    def of_any_one(self) -> GcsActionRequest:
        """For the link's own use. We will not hear its outcome, so it counts as unknown."""
        if tmgi := self._any_sound():
            self._tmgi_tracker.may_be_renewed(tmgi, clock.moment())
        return GcsActionRequest(renew=(tmgi,) if tmgi else ())

    def _any_sound(self) -> Tmgi | None:
        """Return a TMGI of ours against which nothing speaks."""
        tmgi_tracker = self._tmgi_tracker
        held = (
            tmgi for tmgi, lifecycle in tmgi_tracker.all.items() if lifecycle.is_ours and not lifecycle.may_have_expired
        )
        return next((tmgi for tmgi in held if tmgi not in tmgi_tracker.lost and tmgi not in self._denials.denied), None)

    def _renew_oldest(self) -> None:
        self.watch_oldest(clock.now())
        if self._context.spec.audit.oldest_tmgi is False:
            return
        tmgi_tracker = self._tmgi_tracker.all
        lifecycle = tmgi_tracker.get(self._oldest[0]) if self._oldest else None
        if not (self._oldest and lifecycle and lifecycle.is_ours and lifecycle.grant_number == self._oldest[1]):
            grants = ((tmgi, lifecycle.grant_number) for tmgi, lifecycle in tmgi_tracker.items() if lifecycle.is_ours)
            self._oldest = min(grants, key=lambda it: it[1], default=None)
        if self._oldest and not tmgi_tracker[self._oldest[0]].failures:  # After a failure, its own back-off rules.
            self._routine = self._oldest[0]
            self.ask(self._routine)

    def _overdue(self, batch: dict[Tmgi, int], sent_at: float) -> None:
        """Its answer still counts, but a TMGI may not last that long, and a second renewal does no harm."""
        at = clock.moment()
        for tmgi in self._still_held(batch):
            if self._tmgi_tracker.all[tmgi].renewed_at < sent_at:
                self._tmgi_tracker.may_be_renewed(tmgi, at)
                self.ask(tmgi)

    def _take_batch(self) -> dict[Tmgi, int]:
        """Each with its grant, which tells it from a later one of the same value."""
        batch: dict[Tmgi, int] = {}
        tmgi_tracker, most = self._tmgi_tracker, self._context.spec.limits.tmgis_per_request
        while self._due and len(batch) < most:
            tmgi, alone = self._due.popitem(last=False)
            if not (lifecycle := tmgi_tracker.all.get(tmgi)) or not lifecycle.is_renewed or tmgi in tmgi_tracker.lost:
                continue
            if alone and batch:
                self._due[tmgi] = True
                self._due.move_to_end(tmgi, last=False)
                break
            batch[tmgi] = lifecycle.grant_number
            if alone:
                break
        return batch

    def _still_held(self, batch: dict[Tmgi, int]) -> list[Tmgi]:
        tmgi_tracker, lost = self._tmgi_tracker.all, self._tmgi_tracker.lost
        return [
            it
            for it, grant_number in batch.items()
            if it in tmgi_tracker and tmgi_tracker[it].grant_number == grant_number and it not in lost
        ]

    def _ended(self, batch: dict[Tmgi, int], sent_at: float, is_after_restart: bool, outcome: Outcome) -> None:
        self._in_flight -= 1
        tmgi_tracker, at = self._tmgi_tracker, clock.moment()
        allocation = (outcome.allocation if isinstance(outcome, GcsActionAnswer) else None) or TmgiAllocationResponse()
        if is_after_restart and allocation.tmgis:
            self._state_was_kept = True
        elif is_after_restart and len(batch) == 1 and (allocation.result or 0) & (_UNKNOWN | _DENIED):
            self._state_was_kept = bool(self._state_was_kept)
        verdicts = self._read(batch, sent_at, allocation, at, is_after_restart=is_after_restart)
        for tmgi in verdicts.renewed:
            tmgi_tracker.renewed(tmgi, allocation.lifetime, sent_at, at)
            self._denials.forget(tmgi)
        if verdicts.renewed:
            self.served(sent_at, at.now)
        may_yet_work = TmgiEventDetail(
            quarantine=self._context.timers.quarantine if isinstance(outcome, UnknownOutcome) else 0.0
        )
        for tmgi in (*verdicts.denied, *verdicts.failed):
            tmgi_tracker.fire(tmgi, TmgiEvent.RENEWAL_FAILED, at, may_yet_work, TmgiEventCause(TMGI_EXPIRED))
        self._on_verdicts(verdicts, at)

    def _read(
        self,
        batch: dict[Tmgi, int],
        sent_at: float,
        allocation: TmgiAllocationResponse,
        at: ClockReading,
        *,
        is_after_restart: bool,
    ) -> RenewalResults:
        """Sort the TMGIs by what the answer says. Those of which it could mean several things are asked for alone."""
        listed, held = set(allocation.tmgis), self._still_held(batch)
        verdicts = RenewalResults(sent_at, renewed=[tmgi for tmgi in held if tmgi in listed])
        missing = [tmgi for tmgi in held if tmgi not in listed]
        causes = (allocation.result or 0) & ~AllocationResult.SUCCESS.value
        # One result covers them all, and a BM-SC may refuse a whole request for the sake of one TMGI in it.
        is_clear = len(batch.keys() - listed) == 1 or (bool(listed) and causes in (_UNKNOWN, _DENIED))
        # After a restart loss is the rule (5.6.5), and other clients may have taken some of the numbers since.
        presumes_loss = is_after_restart and self._state_was_kept is False
        is_plausible = presumes_loss and not causes & ~(_UNKNOWN | _DENIED).value
        if causes & _UNKNOWN and (is_clear or is_plausible):
            verdicts.unknown = missing
        elif causes == _DENIED or (causes & _DENIED and is_clear):
            for tmgi in missing:
                if not self._denials.means_gone(tmgi, sent_at, at.now):
                    verdicts.denied.append(tmgi)
                elif is_clear:
                    self._tmgi_tracker.fire(tmgi, TmgiEvent.LOST_IN_DOUBT, at, cause=_TAKEN_BY_ANOTHER)
                else:
                    self.ask(tmgi, alone=True)
        elif len(batch) > 1 and causes & (_UNKNOWN | _DENIED | AllocationResult.TOO_MANY_TMGIS):
            # If this answer has overtaken that for the lone TMGI, another lone one will do.
            is_early = is_after_restart and self._state_was_kept is None
            for position, tmgi in enumerate(missing):
                self.ask(tmgi, alone=not (is_early and position))
        else:
            verdicts.failed = missing
        return verdicts
