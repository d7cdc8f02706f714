"""How a TMGI ends. Releasing it is the one way to be sure that nothing is on air on it.

Store the mark, let its users move, release it, and release it again when its quarantine ends.
An ordinary release is the same thing with no users and no quarantine.
"""

import logging
from functools import partial

from mbms_operator.mb2.results import (
    DEALLOCATION_PROBLEMS,
    TMGI_EXPIRED,
    DeallocationResult,
    Problem,
    explain,
)
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Entry, Fate, Holding, Op, Record, Sentence, Stage
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

log = logging.getLogger(__name__)

_NOT_OURS = DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI


def condemn(ledger: Ledger, holding: Holding, why: str | None = None, *, owed: bool = True) -> Sentence:
    """`why` is for users who lose the TMGI. Without `owed`, it is released only if a quarantine asks for it."""
    if holding.sentence:
        holding.sentence.owed |= owed
        ledger.touch_holding(holding)
        return holding.sentence
    entry = Entry(ledger.epoch.next_serial(), Op.RELEASE, holding, priority=0)
    sentence = holding.sentence = Sentence(entry, owed, mentions=dict.fromkeys(holding.users))
    if holding.pool and holding.pool.record:
        sentence.mentions[holding.pool.record] = None
        if holding.strays:
            await_release(holding.pool.record, holding, on_air=True)
    if why:
        log.warning("Replacing TMGI %s of Bmsc %s: %s", holding.tmgi, ledger.name, why)
        for bearer in holding.users:
            ledger.announce(bearer, "TmgiReplaced", f"TMGI {holding.tmgi} is being replaced: {why}.", warning=True)
    for flow in holding.flows.values():
        if flow.bearer:
            await_release(flow.bearer, holding, on_air=True)
    for request in list(holding.entries):
        if request.stage is Stage.QUEUED and not request.doubted:
            ledger.close_entry(request)
        elif request.stage is not Stage.SETTLED:
            abandon(ledger, request)
    if ledger.holdings.get(holding.tmgi) is holding:
        ledger.unhold(holding)
    holding.fate = Fate.CONDEMNED
    ledger.holdings[holding.tmgi] = holding
    ledger.journal.record(entry)
    ledger.touch_holding(holding)
    return sentence


def abandon(ledger: Ledger, request: Entry) -> None:
    """Leave a request's effect to the release of its TMGI."""
    if request.stage is not Stage.SENT:
        request.stage = Stage.WAITING
    if request.op is Op.START and request.bearer:
        await_release(request.bearer, request.holding, on_air=True)
    ledger.detach(request)


def await_release(record: Record, holding: Holding, *, on_air: bool) -> None:
    awaited = record.awaited = record.awaited or {}
    awaited[holding] = on_air or awaited.get(holding, False)
    if holding.sentence:
        holding.sentence.mentions[record] = None


def lose(ledger: Ledger, holding: Holding, cause: Problem, *, surely: bool = True) -> None:
    """The BM-SC has taken the TMGI back, or, unless `surely`, may have."""
    if holding.fate is Fate.GONE:
        return
    restarted = cause is problems.BMSC_RESTARTED
    unsettled = ledger.quarantine.in_flight(holding.tmgi) or holding.tmgi in ledger.quarantine
    if unsettled or holding.unvouched or not surely or holding.sentence:
        # An allocation whose answer was lost may have made it ours again, for a late START to land on.
        owed = holding.unvouched or not restarted
        sentence = condemn(ledger, holding, owed=owed)
        sentence.owed &= owed
        if not sentence.owed and sentence.entry.stage is Stage.QUEUED:
            sentence.entry.stage = Stage.WAITING
    else:
        ledger.unhold(holding)
        _forget(ledger, holding)
    for flow in list(holding.flows.values()):
        ledger.end_flow(flow, cause)
    if restarted:
        _off_air(ledger, holding)


def granted_again(ledger: Ledger, holding: Holding) -> None:
    """A condemned TMGI has come back in an allocation. It stays unused, and is released once more."""
    sentence = holding.sentence
    assert sentence
    for flow in list(holding.flows.values()):
        ledger.end_flow(flow, TMGI_EXPIRED)
    if holding.tmgi in ledger.quarantine:
        sentence.again = True
    else:
        sentence.owed = sentence.granted_meanwhile = True
    ledger.touch_holding(holding)


def review(ledger: Ledger, holding: Holding) -> None:
    sentence, now = holding.sentence, clock.now()
    if not sentence or holding.fate is Fate.GONE or ledger.quarantine.in_flight(holding.tmgi):
        return
    quarantined = holding.tmgi in ledger.quarantine
    if quarantined:
        sentence.again = True
    elif sentence.again:
        sentence.again, sentence.owed = False, True
    if now >= holding.alive_until:
        _off_air(ledger, holding)
        if not quarantined and (not ledger.may_send or sentence.entry.failures):
            sentence.owed = False
    elif holding.flows or sentence.owed:
        ledger.deadlines.set_if_sooner((holding, "expiry"), holding.alive_until, partial(ledger.touch_holding, holding))

    if not sentence.owed:
        if not quarantined:
            _forget(ledger, holding)
            ledger.settle(sentence.entry, sentence.mentions)
    elif sentence.entry.stage is Stage.WAITING and ledger.may_send and (holding, "retry") not in ledger.deadlines:
        moving = any(flow.bearer and not flow.abandoned for flow in holding.flows.values())
        if not moving:
            ledger.journal.enqueue(sentence.entry)


def release_sent(entry: Entry) -> None:
    assert entry.holding.sentence
    entry.holding.sentence.granted_meanwhile = False


def release_answered(ledger: Ledger, entry: Entry, result: int | None) -> None:
    if result and not result & _NOT_OURS:
        release_failed(ledger, entry, explain(result, DEALLOCATION_PROBLEMS))
        return
    holding = entry.holding
    assert holding.sentence
    entry.stage, entry.failures = Stage.WAITING, 0
    holding.sentence.owed = holding.sentence.granted_meanwhile
    ledger.freed_tmgis = True
    if holding.flows:
        ledger.capacity_freed()
    _off_air(ledger, holding)
    ledger.touch_holding(holding)


def release_failed(ledger: Ledger, entry: Entry, cause: Problem | None) -> None:
    holding = entry.holding
    assert holding.sentence
    if cause and not entry.failures:
        log.warning("Bmsc %s did not release TMGI %s: %s", ledger.name, holding.tmgi, cause.message)
    entry.stage = Stage.WAITING
    entry.failures += 1
    retry_at = clock.now() + backoff(entry.failures, 0.5, 30.0)
    ledger.deadlines.set((holding, "retry"), retry_at, partial(ledger.touch_holding, holding))
    ledger.touch_each(holding.sentence.mentions)
    ledger.touch_holding(holding)


def still_awaits(ledger: Ledger, record: Record) -> bool:
    """Whether a deletion must wait. For an idle TMGI it waits only while a release is plain sailing."""
    for holding, on_air in (record.awaited or {}).items():
        if on_air or (ledger.may_send and holding.sentence and not holding.sentence.entry.failures):
            return True
    return False


def _off_air(ledger: Ledger, holding: Holding) -> None:
    for flow in list(holding.flows.values()):
        ledger.end_flow(flow, problems.TMGI_REPLACED)
    for record in holding.sentence.mentions if holding.sentence else ():
        if record.awaited and record.awaited.pop(holding, None) is not None:
            record.awaited = record.awaited or None
            ledger.touch(record)


def _forget(ledger: Ledger, holding: Holding) -> None:
    holding.fate = Fate.GONE
    del ledger.holdings[holding.tmgi]
    ledger.history.retire(holding.tmgi, ledger.timers.quarantine)
    ledger.deadlines.cancel((holding, "expiry"))
    for request in list(holding.entries):
        ledger.close_entry(request)
    if holding.sentence:
        _off_air(ledger, holding)
