"""Sending the requests that the journal has stored, in shared GARs and the most urgent first.

The runner calls `send_due` in each step. Time passes between the plan and the sending, so each request is checked once
more just before it leaves. When a GAR ends, each of its requests goes to the `AnswerHandler`.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mbms_operator.api.kinds import ObjectKey
from mbms_operator.mb2.link.congestion_window import CongestionWindow, RequestLoad
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.messages import BearerRequest, GcsActionAnswer, GcsActionRequest
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome, UnknownOutcome
from mbms_operator.mb2.values import StartStopIndication
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer, Operation, TmgiGrant
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.requests.answers import AnswerHandler
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.requests.journal_entry import JournalEntry
from mbms_operator.reconcile.scheduling.capacity_queue import CapacityQueue
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading
from mbms_operator.support.logs import about_bmsc

log = logging.getLogger(__name__)

_LARGEST_BATCH = 60_000
"""The most octets of requests in one GAR. Relays commonly refuse a message over 65,535."""
_WORK = dict.fromkeys(Operation, RequestLoad.CHANGE) | {
    Operation.START: RequestLoad.START,
    Operation.RELEASE: RequestLoad.RELEASE,
}


class LineupWriteBarrier(Protocol):
    """The lineup writes that a request must wait for. Each such wait is bounded."""

    def shows_lost_ports(self, now: float) -> bool:
        """Return whether a lineup may still list a port that the BM-SC can give to the next START."""

    def is_withdrawing(self, bearer: ObjectKey, now: float) -> bool:
        """Return whether a lineup may still list a port that the bearer is about to give up."""


@dataclass
class RequestDispatcher:
    """Packs stored requests into GARs, sends them, and hands on their outcomes."""

    _context: BmscContext
    _tmgi_tracker: TmgiTracker
    _journal: RequestJournal
    _capacity: CapacityQueue
    _answers: AnswerHandler
    _on_ended: Callable[[list[TmgiGrant], ClockReading], None]

    def fill_journal(self, link: Link) -> None:
        self._journal.fill(lambda op: link.room_ahead(_WORK[op]))

    def send_due(self, link: Link, lineups: LineupWriteBarrier, at: ClockReading) -> None:
        """Send as many GARs as the link has room for."""
        self._journal.ready.take_back()
        if not self._journal.peek() or lineups.shows_lost_ports(at.now):
            return
        peek = partial(self._peek, lineups, at)
        while (entry := peek()) and link.has_room():
            room = link.room_for(_WORK[entry.request.op])
            if not room:
                return
            batch, requests = self._fill_batch(peek, link.window, room, at)
            if batch:
                self._send(link, batch, requests, at)

    def _send(self, link: Link, batch: list[JournalEntry], requests: list[BearerRequest], at: ClockReading) -> None:
        if requests:
            action = GcsActionRequest(bearers=tuple(requests))
        else:
            action = GcsActionRequest(release=tuple(entry.request.grant.tmgi for entry in batch))
        first = batch[0].request
        arp_priority = max(first.send_order[0], 1)  # A release has the order 0, which is no ARP priority.
        link.send(action, partial(self._ended, batch, at), arp_priority, suspect=first.alone)

    def _peek(self, lineups: LineupWriteBarrier, at: ClockReading) -> JournalEntry | None:
        """Return the next entry to send. Withdraw outdated ones, and pass over those that wait for a lineup."""
        while entry := self._journal.peek():
            if entry.request.op is not Operation.RELEASE and not self._is_still_due(entry, at):
                self._journal.withdraw(entry)
            elif any(lineups.is_withdrawing(bearer, at.now) for bearer in _giving_up_ports(entry.request)):
                self._journal.ready.pass_over_first()
            else:
                break
        return entry

    def _fill_batch(
        self, peek: Callable[[], JournalEntry | None], window: CongestionWindow, room: float, at: ClockReading
    ) -> tuple[list[JournalEntry], list[BearerRequest]]:
        """Mark the entries of one GAR as sent, and return them. A GAR holds either releases or bearer requests."""
        limits = self._context.spec.limits
        batch: list[JournalEntry] = []
        requests: list[BearerRequest] = []
        size = 0
        while entry := peek():
            is_release = entry.request.op is Operation.RELEASE
            room -= window.cost(_WORK[entry.request.op])
            request = None if is_release else _on_the_wire(entry.request, at.wall)
            if request:
                size += request.largest_size()
            most = limits.tmgis_per_request if is_release else limits.bearers_per_request
            is_other_kind = is_release == bool(requests)
            is_full = len(batch) >= most or size > _LARGEST_BATCH or room < 0
            if batch and (is_other_kind or is_full or entry.request.alone):
                break
            self._journal.sent(entry)
            batch.append(entry)
            if request:
                requests.append(request)
            if entry.request.alone:
                break
        return batch, requests

    def _is_still_due(self, entry: JournalEntry, at: ClockReading) -> bool:
        op, grant, bearer, flow, params, *_ = entry.request
        is_barred_by_quarantine = self._tmgi_tracker.is_quarantined(grant.tmgi) and not entry.doubted
        has_flow_ended = flow and grant.flows.get(flow.id) is not flow
        if is_barred_by_quarantine or has_flow_ended or grant.tmgi in self._tmgi_tracker.lost:
            return False
        if not bearer:
            return True
        if bearer.gone or entry.version_of_spec != bearer.resource.version_of_spec:
            return False
        if op is Operation.START and params:
            return not self._capacity.must_wait(bearer, params.area, at.now, is_sending=True)
        return True

    def _ended(self, batch: list[JournalEntry], sent: ClockReading, outcome: Outcome) -> None:
        answers = self._answers
        at = clock.moment()
        if isinstance(outcome, UnknownOutcome):
            log.warning(
                "Bmsc %s: the outcome of %d requests is unknown: %s",
                self._context.name,
                len(batch),
                outcome.reason,
                extra=about_bmsc(self._context.name),
            )
        released = dict(outcome.released) if isinstance(outcome, GcsActionAnswer) else {}
        for index, entry in enumerate(batch):
            op, grant, *_ = entry.request
            self._tmgi_tracker.apply_loss(grant.tmgi, at)
            self._tmgi_tracker.request_ended(grant.tmgi)
            if isinstance(outcome, UnknownOutcome):
                answers.unknown(entry, at)
            elif isinstance(outcome, RefusedOutcome):
                self._refused(entry, outcome, at, shared=len(batch) > 1)
            elif op is Operation.RELEASE:
                answers.released(entry, released[grant.tmgi], sent, at)
            else:
                answers.answered(entry, outcome.bearers[index], sent, at)
        self._on_ended([entry.request.grant for entry in batch], at)

    def _refused(self, entry: JournalEntry, refused: RefusedOutcome, at: ClockReading, *, shared: bool) -> None:
        if not refused.deferred and not shared:
            self._answers.refused(entry, refused.problem, at)
        elif entry.request.op is Operation.RELEASE or (entry.request.grant.is_held and not refused.deferred):
            # One request may have made the whole GAR fail, so each is sent again by itself.
            self._journal.enqueue(entry, alone=not refused.deferred)
        else:
            self._journal.withdraw(entry)


def _giving_up_ports(request: PlannedRequest) -> list[ObjectKey]:
    """Return the bearers whose ports the BM-SC may hand on once it has carried out the request."""
    if request.op is Operation.RELEASE:
        return [holder.key for holder in request.grant.former_holders if isinstance(holder, Bearer)]
    if request.op is Operation.STOP and request.flow:
        return [ObjectKey(request.grant.namespace, request.flow.bearer_name)]
    return []


def _on_the_wire(request: PlannedRequest, wall: float) -> BearerRequest:
    op, grant, _, flow, params, *_ = request
    if not flow:
        assert params
        return params.start(grant.tmgi, wall)
    if not params:
        return BearerRequest(StartStopIndication.STOP, grant.tmgi, flow.id)
    # After an UPDATE of unknown outcome, the values on air are not known, so the next one carries them all.
    on_air = None if flow.outcome_unknown and op is Operation.UPDATE else flow.params
    return params.update(grant.tmgi, flow.id, on_air)
