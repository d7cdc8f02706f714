"""Sending what the journal has stored, in shared GARs and the most urgent first, and repeating the unknown."""

import logging
from functools import partial

from mbms_operator.mb2.link import Link
from mbms_operator.mb2.messages import Action, BearerRequest, Reply
from mbms_operator.mb2.outcome import Outcome, Refused, Unknown
from mbms_operator.mb2.values import Indication
from mbms_operator.reconcile import condemn
from mbms_operator.reconcile.answers import Answers
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.notices import Notices
from mbms_operator.reconcile.records import Entry, Fate, Op, Stage
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

log = logging.getLogger(__name__)

_LARGEST_BATCH = 60_000
"""Octets. Relays commonly refuse a message over 65,535."""
_FAILURES_BEFORE_ALONE = 3


class Dispatcher:
    def __init__(self, ledger: Ledger, answers: Answers, notices: Notices) -> None:
        self._ledger = ledger
        self._answers = answers
        self._notices = notices

    def pump(self, link: Link) -> None:
        ledger = self._ledger
        while ledger.may_send and ledger.journal.peek() and link.has_room():
            batch, requests = self._fill_batch()
            if not batch:
                continue
            tmgis = tuple(entry.holding.tmgi for entry in batch)
            action = Action(bearers=tuple(requests)) if requests else Action(release=tmgis)
            link.send(action, partial(self._ended, batch, clock.now()), max(batch[0].priority, 1))

    def withdraw_unsent(self) -> None:
        """Nothing can be sent for now. An entry that was never sent would only cost a successor a quarantine."""
        for entry in list(self._ledger.journal.entries):
            if entry.stage is Stage.QUEUED and not entry.doubted:
                self._withdraw(entry)

    def repeat(self, entry: Entry) -> None:
        """Send an entry of unknown outcome again, or condemn its TMGI where a repeat would settle nothing."""
        if entry.stage is not Stage.WAITING or entry.holding.fate is not Fate.HELD:
            return
        if why := _why_not_repeat(entry):
            condemn.condemn(self._ledger, entry.holding, why)
        else:
            self._ledger.journal.enqueue(entry)
            self._ledger.wake()

    def _fill_batch(self) -> tuple[list[Entry], list[BearerRequest]]:
        ledger = self._ledger
        limits, journal = ledger.spec.limits, ledger.journal
        batch: list[Entry] = []
        requests: list[BearerRequest] = []
        size = 0
        while entry := journal.peek():
            releases = entry.op is Op.RELEASE
            if not releases and not entry.doubted and not self._is_still_due(entry):
                journal.pop()
                self._withdraw(entry)
                continue
            request = None if releases else _request_for(entry)
            size += request.largest_size() if request else 0
            most = limits.tmgis_per_request if releases else limits.bearers_per_request
            if batch and (releases == bool(requests) or len(batch) >= most or size > _LARGEST_BATCH or entry.alone):
                break
            journal.pop()
            entry.stage = Stage.SENT
            ledger.quarantine.sent(entry.holding.tmgi)
            batch.append(entry)
            if request:
                requests.append(request)
            else:
                condemn.release_sent(entry)
            if entry.alone:
                break
        return batch, requests

    def _is_still_due(self, entry: Entry) -> bool:
        holding, flow, bearer = entry.holding, entry.flow, entry.bearer
        if holding.tmgi in self._ledger.quarantine or (flow and holding.flows.get(flow.id) is not flow):
            return False
        return entry.op is not Op.START or bool(bearer and not bearer.gone and bearer.wants_air(clock.wall()))

    def _withdraw(self, entry: Entry) -> None:
        if entry.op is Op.RELEASE:
            entry.stage = Stage.WAITING
            self._ledger.touch_holding(entry.holding)
        else:
            self._ledger.close_entry(entry)

    def _ended(self, batch: list[Entry], sent_at: float, outcome: Outcome) -> None:
        ledger = self._ledger
        if isinstance(outcome, Unknown):
            log.warning("Bmsc %s: the outcome of %d requests is unknown: %s", ledger.name, len(batch), outcome.reason)
        released = dict(outcome.released) if isinstance(outcome, Reply) else {}
        for index, entry in enumerate(batch):
            ledger.quarantine.ended(entry.holding.tmgi)
            if isinstance(outcome, Unknown):
                self._unknown(entry)
            elif isinstance(outcome, Refused):
                self._refused(entry, outcome, shared=len(batch) > 1)
            elif entry.op is Op.RELEASE:
                condemn.release_answered(ledger, entry, released[entry.holding.tmgi])
            else:
                self._answers.answered(entry, outcome.bearers[index], sent_at)
        for entry in batch:
            self._notices.requests_ended(entry.holding.tmgi)
            ledger.touch_holding(entry.holding)

    def _unknown(self, entry: Entry) -> None:
        ledger = self._ledger
        ledger.quarantine.impose(entry.holding.tmgi, ledger.timers.quarantine)
        entry.alone |= entry.failures + 1 >= _FAILURES_BEFORE_ALONE
        if entry.op is Op.RELEASE:
            condemn.release_failed(ledger, entry, None)
            return
        entry.stage, entry.doubted = Stage.WAITING, True
        entry.failures += 1
        if entry.bearer:
            ledger.touch(entry.bearer)
        pause = backoff(entry.failures - 1, 0.5, 30.0) if entry.failures > 1 else 0.0
        ledger.deadlines.set(entry, clock.now() + pause, partial(self.repeat, entry))

    def _refused(self, entry: Entry, refused: Refused, *, shared: bool) -> None:
        if not refused.deferred and not shared:
            if entry.op is Op.RELEASE:
                condemn.release_failed(self._ledger, entry, refused.problem)
            else:
                self._answers.refused(entry, refused.problem)
            return
        # One request may have spoilt the whole GAR, and must not hold up the others.
        entry.alone |= not refused.deferred
        entry.stage = Stage.WAITING
        if entry.op is Op.RELEASE or entry.holding.fate is not Fate.HELD:
            return
        if refused.deferred and not entry.doubted:
            self._withdraw(entry)
        else:
            self._ledger.journal.enqueue(entry)


def _why_not_repeat(entry: Entry) -> str | None:
    if entry.op is not Op.START:
        return None
    bearer, holding = entry.bearer, entry.holding
    if not entry.params:
        return "the outcome of a START is unknown, and its spec has changed since"
    if not entry.params.area.service_areas:
        return "the outcome of a START is unknown, and a BM-SC need not refuse a second one for the same cells"
    if entry.params.starts_after(clock.wall()):
        return "the outcome of a START is unknown, and a BM-SC need not refuse a second one before it is active"
    if (not bearer or bearer.gone or bearer.resource.deleting) and not holding.flows:
        return "the outcome of a START is unknown, and its bearer is being deleted"
    return None


def _request_for(entry: Entry) -> BearerRequest:
    tmgi, flow, params = entry.holding.tmgi, entry.flow, entry.params
    if entry.op is Op.START:
        assert params
        return params.start(tmgi, clock.wall())
    assert flow
    if entry.op is Op.STOP:
        return BearerRequest(Indication.STOP, tmgi, flow.id)
    assert params
    return params.update(tmgi, flow.id, None if flow.unsure and entry.op is Op.UPDATE else flow.params)
