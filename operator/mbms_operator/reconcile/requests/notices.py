"""Taking in notifications (5.2.3, 5.3.5), which may overtake an answer, come late or come twice."""

import math

from mbms_operator.mb2.messages import BearerNotice, Notification
from mbms_operator.mb2.results import TMGI_EXPIRED, BearerEvent, explain_ending
from mbms_operator.reconcile.bearer.air import Air
from mbms_operator.reconcile.bearer.members import Members
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Use
from mbms_operator.reconcile.bearer.results import merge_results
from mbms_operator.reconcile.evidence import Evidence
from mbms_operator.reconcile.requests.audit import Audit
from mbms_operator.reconcile.requests.condemn import Condemner
from mbms_operator.reconcile.terms import Terms
from mbms_operator.reconcile.tmgi.life import Event
from mbms_operator.reconcile.tmgi.lives import Lives
from mbms_operator.reconcile.tmgi.renewal import Verdicts
from mbms_operator.support.clock import Moment

_ENDED = BearerEvent.TERMINATED | BearerEvent.ACTIVATION_FAILED


class Notices:
    def __init__(
        self, terms: Terms, lives: Lives, members: Members, air: Air, condemner: Condemner, audit: Audit
    ) -> None:
        self._terms = terms
        self._lives = lives
        self._members = members
        self._air = air
        self._condemner = condemner
        self._audit = audit
        self._held: dict[Use, dict[BearerNotice | None, None]] = {}
        """Notices that wait for the requests on their TMGI to end. None stands for an expiry."""
        self._said_to_have_expired: dict[Use, float] = {}
        self._read_up_to = -math.inf

    def answer_came(self, sent_at: float) -> None:
        """Whatever we read from now on reached us after that. Our own clock would not tell, had we been frozen."""
        self._read_up_to = max(self._read_up_to, sent_at)

    def receive(self, notification: Notification, at: Moment) -> None:
        expiries = [(tmgi, None) for tmgi in notification.expired]
        for tmgi, notice in (*expiries, *((it.tmgi, it) for it in notification.bearers)):
            if use := self._members.uses.get(tmgi):
                self._receive(use, notice, at)
            elif not notice:  # It may have overtaken the answer that grants the TMGI.
                self._lives.unsettle(tmgi)

    def requests_ended(self, use: Use, at: Moment) -> None:
        for notice in self._held.pop(use, ()):
            self._receive(use, notice, at)

    def renewal_ended(self, verdicts: Verdicts, at: Moment) -> None:
        """Settle the expiries that were being checked. A renewal that only failed does not confirm one."""
        if not self._said_to_have_expired:
            return
        for tmgi in (*verdicts.denied, *verdicts.failed):
            if (
                self._members.uses.get(tmgi) in self._said_to_have_expired
                and not self._lives.all[tmgi].may_have_expired
            ):
                self._lives.fire(tmgi, Event.MAY_HAVE_EXPIRED, at)
        for use in filter(None, map(self._members.uses.get, verdicts.renewed)):
            if verdicts.asked_at >= self._said_to_have_expired.get(use, math.inf):
                del self._said_to_have_expired[use]
                self.requests_ended(use, at)

    def is_said_to_have_expired(self, use: Use) -> bool:
        return use in self._said_to_have_expired

    def forget(self, use: Use) -> None:
        self._held.pop(use, None)
        self._said_to_have_expired.pop(use, None)

    def _is_young(self, granted_at: float) -> bool:
        return granted_at > self._read_up_to - self._terms.timers.quarantine

    def _receive(self, use: Use, notice: BearerNotice | None, at: Moment) -> None:
        lives, tmgi = self._lives, use.tmgi
        lives.apply_loss(tmgi, at)
        if self._members.uses.get(tmgi) is not use:
            return
        if lives.in_flight(tmgi) or (use.is_held and use in self._said_to_have_expired):
            self._held.setdefault(use, {})[notice] = None
        elif notice:
            self._bearer_event(use, notice, at)
        elif use.is_held and not lives.is_resting(tmgi) and self._is_young(lives.all[tmgi].granted_at):
            # Its last holder may have been an allocation of ours whose answer was lost, so no history can tell.
            self._said_to_have_expired[use] = at.now
            lives.fire(tmgi, Event.RENEWAL_DUE, at)
        else:
            lives.lose(tmgi, TMGI_EXPIRED, at, surely=use.is_held)

    def _bearer_event(self, use: Use, notice: BearerNotice, at: Moment) -> None:
        flow = use.flows.get(notice.flow_id)
        if not notice.event & _ENDED:
            if flow and flow.bearer:
                self._progressed(flow, flow.bearer, notice)
            return
        if self._lives.is_resting(use.tmgi) and not (flow and flow.stop_in_doubt):
            self._condemner.condemn(use, at, Evidence.ENDED_IN_QUARANTINE)
        if not flow:
            return
        cause = explain_ending(notice.event, notice.diagnostic)
        if not (use.is_held and flow.reused and self._is_young(flow.granted_at)):
            self._air.end(flow, cause, at, notified=True)
        elif self._audit.may_ask_about(flow, at):
            self._air.question(flow, cause)
        else:
            self._air.end_on_hearsay(flow, cause, at)

    def _progressed(self, flow: Flow, bearer: Bearer, notice: BearerNotice) -> None:
        activated = bool(notice.event & BearerEvent.ACTIVATED)
        if activated and flow.activating:
            self._air.announce(bearer, "Activated", "The network has activated the bearer.")
        if (results := merge_results(flow.results, notice.flow_results)) != flow.results:
            self._air.announce(bearer, "UserPlaneEvent", "The BM-SC reports a change: see status.userPlane.flows.")
        self._air.progress(flow, results, activated=activated)
