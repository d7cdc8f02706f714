"""Keeping TMGIs alive by renewing them (5.2.1).

A renewal can do no harm, so it needs no journal and no Lease, and writes nothing. It is also the harmless question
whether the BM-SC still has a TMGI. The state machine asks for renewals on time, the restoration asks for them after a
sign of loss, and the runner calls `send_due` in each step.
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
    """Gathers due renewals into GARs, and works out from each answer what happened to each TMGI."""

    def __init__(
        self,
        context: BmscContext,
        tmgi_tracker: TmgiTracker,
        denials: AuthorizationDenials,
        deadlines: DeadlineTimers,
        wake: Callable[[], None],
        on_results: Callable[[RenewalResults, ClockReading], None],
    ) -> None:
        self._context = context
        self._tmgi_tracker = tmgi_tracker
        self._denials = denials
        self._deadlines = deadlines
        self._wake = wake
        self._on_results = on_results
        self._due: OrderedDict[Tmgi, bool] = OrderedDict()
        """The TMGIs to renew, in order. The value is True for one that gets a GAR to itself."""
        self._routine: Tmgi | None = None
        """The TMGI of the heartbeat's renewal, until that is sent."""
        self._oldest: tuple[Tmgi, int] | None = None
        """The oldest TMGI that we hold, with its grant number."""
        self._is_after_restart = False
        self._state_was_kept: bool | None = None
        """What the answers since the latest restart have shown. It is None before the first clear one."""
        self._urgent_at = math.inf
        """The time from which renewals are sent even to a BM-SC that has said that it is busy."""
        self._in_flight = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._due or self._in_flight)

    def renew_soon(self, tmgi: Tmgi, *, alone: bool = False) -> None:
        self._due[tmgi] = alone or self._due.get(tmgi, False)
        lifecycle = self._tmgi_tracker.all[tmgi]
        if lifecycle.lifetime < math.inf:
            # 5.5 asks for silence toward a busy BM-SC, but an expiry would cost it far more requests.
            urgent_at = lifecycle.earliest_expiry - lifecycle.lifetime / 3
            if urgent_at < self._urgent_at:
                self._urgent_at = urgent_at
                self._deadlines.set("urgent renewal", urgent_at, self._wake)
        self._wake()

    def renew_all(self, tmgis: Iterable[Tmgi], *, after_restart: bool) -> None:
        """Renew these TMGIs now, in their order and before those that are already due."""
        self._due = OrderedDict(dict.fromkeys(tmgis, False) | self._due)
        self._is_after_restart = after_restart
        if after_restart and self._due:  # The first goes alone, to show whether the BM-SC has kept its state.
            self._state_was_kept = None
            self._due[next(iter(self._due))] = True
        self._wake()

    def stop_presuming_loss(self) -> None:
        self._is_after_restart = False

    def schedule_oldest_renewal(self, now: float) -> None:
        """Renew the oldest grant every heartbeat.

        Nothing else would tell us that another client with our Origin-Host has released all TMGIs.
        """
        self._deadlines.set_if_sooner("oldest TMGI", now + self._context.timers.heartbeat, self._renew_oldest)

    def served(self, asked_at: float, now: float) -> None:
        """Note that the BM-SC has granted or renewed a TMGI, and repeat the renewals that it denied."""
        if self._denials.served(asked_at, now):
            for tmgi in self._denials.denied:
                self.renew_soon(tmgi)

    def send_due(self, link: Link, now: float) -> None:
        if self._denials.needs_proof and (other := self._any_unsuspected()):
            self._denials.proof_was_asked_for()
            self.renew_soon(other)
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

    def harmless_request(self) -> GcsActionRequest:
        """Return a renewal that the link can send to check a path.

        Its answer does not come here, so it counts as unknown.
        """
        if tmgi := self._any_unsuspected():
            self._tmgi_tracker.may_be_renewed(tmgi, clock.moment())
        return GcsActionRequest(renew=(tmgi,) if tmgi else ())

    def _any_unsuspected(self) -> Tmgi | None:
        """Return a TMGI of ours that is under no suspicion."""
        for tmgi, lifecycle in self._tmgi_tracker.all.items():
            is_suspect = lifecycle.may_have_expired or tmgi in self._tmgi_tracker.lost or tmgi in self._denials.denied
            if lifecycle.is_ours and not is_suspect:
                return tmgi
        return None

    def _renew_oldest(self) -> None:
        self.schedule_oldest_renewal(clock.now())
        if self._context.spec.audit.oldest_tmgi is False:
            return
        tmgi = self._oldest_tmgi()
        if tmgi and not self._tmgi_tracker.all[tmgi].failures:  # After a failure, its own back-off sets the time.
            self._routine = tmgi
            self.renew_soon(tmgi)

    def _oldest_tmgi(self) -> Tmgi | None:
        """Return the TMGI with the oldest grant. The search reads all TMGIs, so its result is kept while it is ours."""
        lifecycles = self._tmgi_tracker.all
        if self._oldest:
            tmgi, grant_number = self._oldest
            lifecycle = lifecycles.get(tmgi)
            if lifecycle and lifecycle.is_ours and lifecycle.grant_number == grant_number:
                return tmgi
        grants = ((tmgi, lifecycle.grant_number) for tmgi, lifecycle in lifecycles.items() if lifecycle.is_ours)
        self._oldest = min(grants, key=lambda grant: grant[1], default=None)
        return self._oldest[0] if self._oldest else None

    def _overdue(self, batch: dict[Tmgi, int], sent_at: float) -> None:
        """Repeat an unanswered renewal. The late answer still counts, but a TMGI may not live long enough for it."""
        at = clock.moment()
        for tmgi in self._still_held(batch):
            if self._tmgi_tracker.all[tmgi].renewed_at < sent_at:
                self._tmgi_tracker.may_be_renewed(tmgi, at)
                self.renew_soon(tmgi)

    def _take_batch(self) -> dict[Tmgi, int]:
        """Return the TMGIs for the next GAR. Each has its grant number, to tell it from a later grant of that TMGI."""
        batch: dict[Tmgi, int] = {}
        tmgi_tracker = self._tmgi_tracker
        most = self._context.spec.limits.tmgis_per_request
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
        lifecycles = self._tmgi_tracker.all
        lost = self._tmgi_tracker.lost
        return [
            tmgi
            for tmgi, grant_number in batch.items()
            if tmgi in lifecycles and lifecycles[tmgi].grant_number == grant_number and tmgi not in lost
        ]

    def _ended(self, batch: dict[Tmgi, int], sent_at: float, is_after_restart: bool, outcome: Outcome) -> None:
        self._in_flight -= 1
        at = clock.moment()
        allocation = (outcome.allocation if isinstance(outcome, GcsActionAnswer) else None) or TmgiAllocationResponse()
        if is_after_restart:
            self._learn_whether_state_was_kept(batch, allocation)
        results = self._read(batch, sent_at, allocation, at, is_after_restart=is_after_restart)
        for tmgi in results.renewed:
            self._tmgi_tracker.renewed(tmgi, allocation.lifetime, sent_at, at)
            self._denials.forget(tmgi)
        if results.renewed:
            self.served(sent_at, at.now)
        may_arrive_for = self._context.timers.quarantine if isinstance(outcome, UnknownOutcome) else 0.0
        detail = TmgiEventDetail(quarantine=may_arrive_for)
        for tmgi in (*results.denied, *results.failed):
            self._tmgi_tracker.fire(tmgi, TmgiEvent.RENEWAL_FAILED, at, detail, TmgiEventCause(TMGI_EXPIRED))
        self._on_results(results, at)

    def _learn_whether_state_was_kept(self, batch: dict[Tmgi, int], allocation: TmgiAllocationResponse) -> None:
        if allocation.tmgis:
            self._state_was_kept = True
        elif self._state_was_kept is None and len(batch) == 1 and (allocation.result or 0) & (_UNKNOWN | _DENIED):
            self._state_was_kept = False

    def _read(
        self,
        batch: dict[Tmgi, int],
        sent_at: float,
        allocation: TmgiAllocationResponse,
        at: ClockReading,
        *,
        is_after_restart: bool,
    ) -> RenewalResults:
        """Sort the TMGIs by what the answer says. Where the answer is ambiguous, renew each TMGI again by itself."""
        listed = set(allocation.tmgis)
        held = self._still_held(batch)
        results = RenewalResults(sent_at, renewed=[tmgi for tmgi in held if tmgi in listed])
        missing = [tmgi for tmgi in held if tmgi not in listed]
        causes = (allocation.result or 0) & ~AllocationResult.SUCCESS.value
        # One result covers all TMGIs, and a BM-SC may refuse a whole request for the sake of one TMGI in it.
        is_clear = len(batch.keys() - listed) == 1 or (bool(listed) and causes in (_UNKNOWN, _DENIED))
        if causes & _UNKNOWN and (is_clear or (is_after_restart and self._fits_a_total_loss(causes))):
            results.unknown = missing
        elif causes == _DENIED or (causes & _DENIED and is_clear):
            results.denied = self._note_denials(missing, sent_at, at, is_clear=is_clear)
        elif len(batch) > 1 and causes & (_UNKNOWN | _DENIED | AllocationResult.TOO_MANY_TMGIS):
            self._ask_again_singly(missing, is_after_restart=is_after_restart)
        else:
            results.failed = missing
        return results

    def _fits_a_total_loss(self, causes: int) -> bool:
        """After a restart, loss is the rule (5.6.5), and other clients may have taken some of the numbers since."""
        return self._state_was_kept is False and not causes & ~(_UNKNOWN | _DENIED).value

    def _note_denials(self, tmgis: list[Tmgi], sent_at: float, at: ClockReading, *, is_clear: bool) -> list[Tmgi]:
        """Give up the TMGIs whose denial is conclusive, and return those whose denial is not."""
        inconclusive = []
        for tmgi in tmgis:
            if not self._denials.means_gone(tmgi, sent_at, at.now):
                inconclusive.append(tmgi)
            elif is_clear:
                self._tmgi_tracker.fire(tmgi, TmgiEvent.LOST_IN_DOUBT, at, cause=_TAKEN_BY_ANOTHER)
            else:
                self.renew_soon(tmgi, alone=True)
        return inconclusive

    def _ask_again_singly(self, tmgis: list[Tmgi], *, is_after_restart: bool) -> None:
        # After a restart, this answer may have overtaken that for the first TMGI. One single renewal then settles all.
        one_will_do = is_after_restart and self._state_was_kept is None
        for position, tmgi in enumerate(tmgis):
            self.renew_soon(tmgi, alone=position == 0 or not one_will_do)
