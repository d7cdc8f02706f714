"""Sending what the journal has stored, in shared GARs and the most urgent first."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mbms_operator.api.kinds import Key
from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action, BearerRequest, Reply
from mbms_operator.mb2.outcome import Outcome, Refused, Unknown
from mbms_operator.mb2.values import Indication
from mbms_operator.mb2.window import Window, Work
from mbms_operator.reconcile.admission import Capacity
from mbms_operator.reconcile.bearer.records import Bearer, Op, Use
from mbms_operator.reconcile.requests.answers import Answers
from mbms_operator.reconcile.requests.entry import Entry, Request
from mbms_operator.reconcile.requests.journal import Journal
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.support import clock
from mbms_operator.support.clock import Moment

log = logging.getLogger(__name__)

_LARGEST_BATCH = 60_000
"""Octets. Relays commonly refuse a message over 65,535."""
_WORK = dict.fromkeys(Op, Work.CHANGE) | {Op.START: Work.START, Op.RELEASE: Work.RELEASE}


class Lineups(Protocol):
    """The lineups, as far as requests wait for them. Each wait is bounded."""

    def shows_lost_ports(self, now: float) -> bool:
        """Return whether a lineup may still list a port that the BM-SC can give to the next START."""

    def is_withdrawing(self, bearer: Key, now: float) -> bool:
        """Return whether a lineup may still list a port that the bearer is about to give up."""


@dataclass
class Dispatcher:
    _terms: Terms
    _lives: Lives
    _journal: Journal
    _capacity: Capacity
    _answers: Answers
    _on_ended: Callable[[list[Use], Moment], None]

    def fill_journal(self, link: Link) -> None:
        self._journal.fill(lambda op: link.room_ahead(_WORK[op]))

    def pump(self, link: Link, lineups: Lineups, at: Moment) -> None:
        self._journal.ready.take_back()
        if not self._journal.peek() or lineups.shows_lost_ports(at.now):
            return
        peek = partial(self._peek, lineups, at)
        while (entry := peek()) and link.has_room() and (room := link.room_for(_WORK[entry.request.op])):
            batch, requests = self._fill_batch(peek, link.window, room, at)
            if batch:
                first, tmgis = batch[0].request, tuple(entry.request.use.tmgi for entry in batch)
                action = Action(bearers=tuple(requests)) if requests else Action(release=tmgis)
                link.send(action, partial(self._ended, batch, at), max(first.turn[0], 1), suspect=first.alone)

    def _peek(self, lineups: Lineups, at: Moment) -> Entry | None:
        while entry := self._journal.peek():
            if entry.request.op is not Op.RELEASE and not self._is_still_due(entry, at):
                self._journal.withdraw(entry)
            elif any(lineups.is_withdrawing(bearer, at.now) for bearer in _giving_up_ports(entry.request)):
                self._journal.ready.pass_over_first()
            else:
                break
        return entry

    def _fill_batch(
        self, peek: Callable[[], Entry | None], window: Window, room: float, at: Moment
    ) -> tuple[list[Entry], list[BearerRequest]]:
        limits, journal = self._terms.spec.limits, self._journal
        batch: list[Entry] = []
        requests: list[BearerRequest] = []
        size = 0
        while entry := peek():
            releases, alone = entry.request.op is Op.RELEASE, entry.request.alone
            room -= window.cost(_WORK[entry.request.op])
            request = None if releases else _on_the_wire(entry.request, at.wall)
            size += request.largest_size() if request else 0
            most = limits.tmgis_per_request if releases else limits.bearers_per_request
            if batch and (
                releases == bool(requests) or len(batch) >= most or size > _LARGEST_BATCH or room < 0 or alone
            ):
                break
            journal.sent(entry)
            batch.append(entry)
            requests += [request] if request else []
            if alone:
                break
        return batch, requests

    def _is_still_due(self, entry: Entry, at: Moment) -> bool:
        op, use, bearer, flow, params, *_ = entry.request
        if (self._lives.is_resting(use.tmgi) and not entry.doubted) or (flow and use.flows.get(flow.id) is not flow):
            return False
        if use.tmgi in self._lives.lost:
            return False
        if not bearer:
            return True
        if bearer.gone or entry.version_of_spec != bearer.resource.version_of_spec:
            return False
        return not (
            op is Op.START and params and self._capacity.must_wait(bearer, params.area, at.now, is_sending=True)
        )

    def _ended(self, batch: list[Entry], sent: Moment, outcome: Outcome) -> None:
        answers, at = self._answers, clock.moment()
        if isinstance(outcome, Unknown):
            log.warning(
                "Bmsc %s: the outcome of %d requests is unknown: %s", self._terms.name, len(batch), outcome.reason
            )
        released = dict(outcome.released) if isinstance(outcome, Reply) else {}
        for index, entry in enumerate(batch):
            op, use, *_ = entry.request
            self._lives.apply_loss(use.tmgi, at)
            self._lives.request_ended(use.tmgi)
            if isinstance(outcome, Unknown):
                answers.unknown(entry, at)
            elif isinstance(outcome, Refused):
                self._refused(entry, outcome, at, shared=len(batch) > 1)
            elif op is Op.RELEASE:
                answers.released(entry, released[use.tmgi], sent, at)
            else:
                answers.answered(entry, outcome.bearers[index], sent, at)
        self._on_ended([entry.request.use for entry in batch], at)

    def _refused(self, entry: Entry, refused: Refused, at: Moment, *, shared: bool) -> None:
        if not refused.deferred and not shared:
            self._answers.refused(entry, refused.problem, at)
        elif entry.request.op is Op.RELEASE or (entry.request.use.is_held and not refused.deferred):
            # One request may have spoilt the whole GAR, and must not hold up the others.
            self._journal.enqueue(entry, alone=not refused.deferred)
        else:
            self._journal.withdraw(entry)


def _giving_up_ports(request: Request) -> list[Key]:
    """Return the bearers whose ports the BM-SC may hand on once it has carried out the request."""
    if request.op is Op.RELEASE:
        return [it.key for it in request.use.mentions if isinstance(it, Bearer)]
    return [Key(request.use.namespace, request.flow.bearer_name)] if request.op is Op.STOP and request.flow else []


def _on_the_wire(request: Request, wall: float) -> BearerRequest:
    op, use, _, flow, params, *_ = request
    if not flow:
        assert params
        return params.start(use.tmgi, wall)
    if not params:
        return BearerRequest(Indication.STOP, use.tmgi, flow.id)
    return params.update(use.tmgi, flow.id, None if flow.unsure and op is Op.UPDATE else flow.params)
