"""Applying the BM-SC's notifications of expired TMGIs and of bearer events (5.2.3, 5.3.5).

The runner passes each GNR here. A notification may overtake an answer, come late or come twice. So it is held until the
requests on its TMGI have ended, and one that may be about an earlier holder of the identifier is checked first.
"""

import math

from mbms_operator.mb2.messages import BearerEventNotification, GcsNotificationRequest
from mbms_operator.mb2.results import TMGI_EXPIRED, BearerEvent, explain_ending
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.bearer.fec_rohc_results import merge_results
from mbms_operator.reconcile.bearer.flows import FlowTracker
from mbms_operator.reconcile.bearer.index import BmscIndex
from mbms_operator.reconcile.bearer.records import Bearer, Flow, TmgiGrant
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.audit import Auditor
from mbms_operator.reconcile.requests.tmgi_effects import TmgiEffectHandler
from mbms_operator.reconcile.tmgi.renewal import RenewalResults
from mbms_operator.reconcile.tmgi.state_machine import TmgiEvent
from mbms_operator.reconcile.tmgi.tracker import TmgiTracker
from mbms_operator.support.clock import ClockReading

_ENDED = BearerEvent.TERMINATED | BearerEvent.ACTIVATION_FAILED


class NotificationHandler:
    """Holds, checks and applies notifications."""

    def __init__(
        self,
        context: BmscContext,
        tmgi_tracker: TmgiTracker,
        index: BmscIndex,
        flow_tracker: FlowTracker,
        tmgi_effects: TmgiEffectHandler,
        auditor: Auditor,
    ) -> None:
        self._context = context
        self._tmgi_tracker = tmgi_tracker
        self._index = index
        self._flow_tracker = flow_tracker
        self._tmgi_effects = tmgi_effects
        self._auditor = auditor
        self._held: dict[TmgiGrant, dict[BearerEventNotification | None, None]] = {}
        """The notifications that wait for the requests on their TMGI to end. None stands for an expiry."""
        self._said_to_have_expired: dict[TmgiGrant, float] = {}
        """The young TMGIs whose notified expiry a renewal is checking, each with the time of the notification."""
        self._read_up_to = -math.inf

    def answer_came(self, sent_at: float) -> None:
        """Note that whatever is read from now on arrived after that time.

        The clock alone would not show this, because the process may have been frozen with old messages unread.
        """
        self._read_up_to = max(self._read_up_to, sent_at)

    def receive(self, notification: GcsNotificationRequest, at: ClockReading) -> None:
        for tmgi in notification.expired:
            if grant := self._index.grants.get(tmgi):
                self._receive(grant, None, at)
            else:  # The expiry may have overtaken the answer that grants the TMGI.
                self._tmgi_tracker.unsettle(tmgi)
        for notice in notification.bearers:
            if grant := self._index.grants.get(notice.tmgi):
                self._receive(grant, notice, at)

    def requests_ended(self, grant: TmgiGrant, at: ClockReading) -> None:
        for notice in self._held.pop(grant, ()):
            self._receive(grant, notice, at)

    def renewal_ended(self, results: RenewalResults, at: ClockReading) -> None:
        """Settle the expiries that were being checked. A renewal that only failed does not confirm one."""
        if not self._said_to_have_expired:
            return
        for tmgi in (*results.denied, *results.failed):
            is_being_checked = self._index.grants.get(tmgi) in self._said_to_have_expired
            if is_being_checked and not self._tmgi_tracker.all[tmgi].may_have_expired:
                self._tmgi_tracker.fire(tmgi, TmgiEvent.MAY_HAVE_EXPIRED, at)
        for grant in filter(None, map(self._index.grants.get, results.renewed)):
            if results.asked_at >= self._said_to_have_expired.get(grant, math.inf):
                del self._said_to_have_expired[grant]
                self.requests_ended(grant, at)

    def is_said_to_have_expired(self, grant: TmgiGrant) -> bool:
        return grant in self._said_to_have_expired

    def forget(self, grant: TmgiGrant) -> None:
        self._held.pop(grant, None)
        self._said_to_have_expired.pop(grant, None)

    def _is_young(self, granted_at: float) -> bool:
        """Return whether the grant is so recent that a notification may still be about its earlier holder."""
        return granted_at > self._read_up_to - self._context.timers.quarantine

    def _receive(self, grant: TmgiGrant, notice: BearerEventNotification | None, at: ClockReading) -> None:
        self._tmgi_tracker.apply_loss(grant.tmgi, at)
        if self._index.grants.get(grant.tmgi) is not grant:
            return
        if self._tmgi_tracker.in_flight(grant.tmgi) or (grant.is_held and grant in self._said_to_have_expired):
            self._held.setdefault(grant, {})[notice] = None
        elif notice:
            self._bearer_event(grant, notice, at)
        else:
            self._expiry(grant, at)

    def _expiry(self, grant: TmgiGrant, at: ClockReading) -> None:
        tmgi = grant.tmgi
        is_in_normal_use = grant.is_held and not self._tmgi_tracker.is_quarantined(tmgi)
        # Every young TMGI is checked, since its earlier holder may have been an allocation whose answer was lost.
        if is_in_normal_use and self._is_young(self._tmgi_tracker.all[tmgi].granted_at):
            self._said_to_have_expired[grant] = at.now
            self._tmgi_tracker.fire(tmgi, TmgiEvent.RENEWAL_DUE, at)
        else:
            self._tmgi_tracker.lose(tmgi, TMGI_EXPIRED, at, surely=grant.is_held)

    def _bearer_event(self, grant: TmgiGrant, notice: BearerEventNotification, at: ClockReading) -> None:
        flow = grant.flows.get(notice.flow_id)
        if not notice.event & _ENDED:
            if flow and flow.bearer:
                self._progressed(flow, flow.bearer, notice)
            return
        if self._tmgi_tracker.is_quarantined(grant.tmgi) and not (flow and flow.stop_in_doubt):
            self._tmgi_effects.condemn(grant, at, Evidence.ENDED_IN_QUARANTINE)
        if not flow:
            return
        cause = explain_ending(notice.event, notice.diagnostic)
        may_concern_earlier_flow = grant.is_held and flow.has_reused_id and self._is_young(flow.granted_at)
        if not may_concern_earlier_flow:
            self._flow_tracker.end(flow, cause, at, notified=True)
        elif self._auditor.can_audit(flow, at):
            self._flow_tracker.request_audit(flow, cause)
        else:
            self._flow_tracker.end_unconfirmed(flow, cause, at)

    def _progressed(self, flow: Flow, bearer: Bearer, notice: BearerEventNotification) -> None:
        activated = bool(notice.event & BearerEvent.ACTIVATED)
        if activated and flow.activating:
            self._flow_tracker.record_event(bearer, Reason.ACTIVATED, "The network has activated the bearer.")
        results = merge_results(flow.results, notice.flow_results)
        if results != flow.results:
            self._flow_tracker.record_event(
                bearer, Reason.USER_PLANE_EVENT, "The BM-SC reports a change: see status.userPlane.flows."
            )
        self._flow_tracker.record_progress(flow, results, activated=activated)
