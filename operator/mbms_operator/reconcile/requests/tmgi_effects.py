"""Carrying out the effects in a TMGI's table, on its users and in the journal."""

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.records import SuspectedLoss, TmgiGrant
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.irreversible_acts import Evidence, IrreversibleActRecorder
from mbms_operator.reconcile.requests.journal import RequestJournal
from mbms_operator.reconcile.tmgi.state_machine import TmgiEffect, TmgiEvent
from mbms_operator.reconcile.tmgi.tracker import TmgiEventCause, TmgiTracker
from mbms_operator.support.clock import ClockReading


class TmgiEffectHandler:
    def __init__(
        self,
        tmgi_tracker: TmgiTracker,
        index: BmscIndex,
        flow_tracker: FlowTracker,
        journal: RequestJournal,
        work_queue: WorkQueue,
        irreversible_acts: IrreversibleActRecorder,
    ) -> None:
        self._irreversible_acts = irreversible_acts
        self._tmgi_tracker = tmgi_tracker
        self._index = index
        self._flow_tracker = flow_tracker
        self._journal = journal
        self._work_queue = work_queue

    def condemn(self, grant: TmgiGrant, at: ClockReading, evidence: Evidence) -> None:
        if grant.is_held:
            self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.CONDEMN, at, cause=TmgiEventCause(evidence=evidence))

    def carry_out(self, tmgi: Tmgi, effect: TmgiEffect, cause: TmgiEventCause, at: ClockReading) -> None:
        index, grant = self._index, self._index.grants[tmgi]
        match effect:
            case TmgiEffect.DOUBT:
                self._flow_tracker.suspect(grant, SuspectedLoss.EXPIRY)
            case TmgiEffect.RESUME:
                self._journal.quarantine_over(grant)
                self._work_queue.add(grant)
            case TmgiEffect.MARK:
                self._mark(grant, cause.evidence)
            case TmgiEffect.EVICT:
                index.evict(grant)
            case TmgiEffect.END_FLOWS:
                for flow in list(grant.flows.values()):
                    self._flow_tracker.end(flow, cause.problem, at)
            case TmgiEffect.RELEASE:
                self._journal.release(grant)
                for flow in grant.flows.values():  # Their ports leave the lineups first.
                    self._work_queue.add(flow.bearer)
            case TmgiEffect.OFF_AIR:
                index.off_air(grant)
            case TmgiEffect.FORGET:
                self._journal.forget(grant)
                self._flow_tracker.retire(grant, at)
                index.forget(grant)

    def _mark(self, grant: TmgiGrant, evidence: Evidence) -> None:
        """Every release of a TMGI begins here."""
        holders = grant.users or [grant.pool and grant.pool.record]
        self._irreversible_acts.justify(evidence, grant.tmgi, [it.resource for it in holders if it and not it.gone])
        for starter in self._journal.mark(grant):
            self._index.await_release(starter, grant, on_air=True)
        for flow in grant.flows.values():
            if record := flow.bearer or (grant.pool and grant.pool.record):
                self._index.await_release(record, grant, on_air=True)
            if flow.bearer:  # No pause may hold up its move.
                self._flow_tracker.note(flow.bearer, flow.bearer.retry_state.stopped())
