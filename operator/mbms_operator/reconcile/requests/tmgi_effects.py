"""Carrying out the effects of the TMGI state machine on bearers, pools, flows and the journal.

The `tmgi` folder does not know who uses a TMGI, so it only names effects, and they arrive here. Every decision to
condemn a TMGI comes here too, with its evidence.
"""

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
    """Condemns TMGIs, and carries out each `TmgiEffect` except the renewal."""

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
        """Move the TMGI's users to another one, and then release it."""
        if grant.is_held:
            self._tmgi_tracker.fire(grant.tmgi, TmgiEvent.CONDEMN, at, cause=TmgiEventCause(evidence=evidence))

    def carry_out(self, tmgi: Tmgi, effect: TmgiEffect, cause: TmgiEventCause, at: ClockReading) -> None:
        index = self._index
        grant = self._index.grants[tmgi]
        match effect:
            case TmgiEffect.WITHHOLD_PORTS:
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
                index.end_release_wait(grant)
            case TmgiEffect.FORGET:
                self._journal.forget(grant)
                self._flow_tracker.retire(grant, at)
                index.forget(grant)

    def _mark(self, grant: TmgiGrant, evidence: Evidence) -> None:
        """Log and journal that the TMGI is condemned. Every release of a single TMGI begins here."""
        holders = grant.users or [grant.pool and grant.pool.record]
        affected = [holder.resource for holder in holders if holder and not holder.gone]
        self._irreversible_acts.justify(evidence, grant.tmgi, affected)
        for starter in self._journal.mark_condemned(grant):
            self._index.await_release(starter, grant, on_air=True)
        for flow in grant.flows.values():
            if record := flow.bearer or (grant.pool and grant.pool.record):
                self._index.await_release(record, grant, on_air=True)
            if flow.bearer:  # No back-off may hold up the bearer's move.
                self._flow_tracker.set_retry_state(flow.bearer, flow.bearer.retry_state.stopped())
