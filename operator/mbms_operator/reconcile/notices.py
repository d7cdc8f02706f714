"""Taking in notifications (5.2.3, 5.3.5), which may overtake an answer, come late or come twice."""

from mbms_operator.api.air import without_empty
from mbms_operator.api.model import Json
from mbms_operator.mb2.messages import BearerNotice, Notification
from mbms_operator.mb2.results import (
    FEC_OUTCOMES,
    ROHC_OUTCOMES,
    TMGI_EXPIRED,
    BearerEvent,
    explain_ending,
    outcome_names,
)
from mbms_operator.mb2.values import FlowResult, Tmgi
from mbms_operator.reconcile.audit import Audit
from mbms_operator.reconcile.condemn import condemn, lose
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.records import Flow, Holding
from mbms_operator.reconcile.renewal import Renewal
from mbms_operator.support import clock
from mbms_operator.support.text import printable

_ENDED = BearerEvent.TERMINATED | BearerEvent.ACTIVATION_FAILED
_MOST_RESULTS = 32


class Notices:
    def __init__(self, ledger: Ledger, renewal: Renewal, audit: Audit) -> None:
        self._ledger = ledger
        self._renewal = renewal
        self._audit = audit
        self._held: dict[Tmgi, dict[BearerNotice | None, None]] = {}
        """Notices that wait for the requests on their TMGI to end. None stands for an expiry."""

    def receive(self, notification: Notification) -> None:
        for tmgi in notification.expired:
            self._receive(tmgi, None)
        for notice in notification.bearers:
            self._receive(notice.tmgi, notice)

    def requests_ended(self, tmgi: Tmgi) -> None:
        if tmgi in self._held and not self._ledger.quarantine.in_flight(tmgi):
            for notice in self._held.pop(tmgi):
                self._receive(tmgi, notice)

    def _receive(self, tmgi: Tmgi, notice: BearerNotice | None) -> None:
        holding = self._ledger.holdings.get(tmgi)
        if not holding:
            return
        if self._ledger.quarantine.in_flight(tmgi):
            self._held.setdefault(tmgi, {})[notice] = None
        elif notice is None:
            self._expired(holding)
        else:
            self._bearer_event(holding, notice)

    def _expired(self, holding: Holding) -> None:
        if clock.now() < holding.ambiguous_until and holding.tmgi not in self._ledger.quarantine:
            self._renewal.renew_now([holding])
            self._audit.ask_about([holding])
        else:
            lose(self._ledger, holding, TMGI_EXPIRED)

    def _bearer_event(self, holding: Holding, notice: BearerNotice) -> None:
        ledger, flow = self._ledger, holding.flows.get(notice.flow_id)
        if not notice.event & _ENDED:
            if flow and flow.bearer:
                self._progressed(flow, notice)
            return
        if holding.tmgi in ledger.quarantine and not holding.sentence:
            # The area is free again, so a late START would no longer be refused as an overlap.
            condemn(ledger, holding, "a flow on it ended while a request may still arrive")
        if not flow:
            return
        cause = explain_ending(notice.event, notice.diagnostic)
        if clock.now() < flow.ambiguous_until and not holding.sentence and self._audit.may_ask_about(flow):
            flow.reported_end = cause
            self._audit.ask_now(flow)
        else:
            holding.tainted = True
            ledger.end_flow(flow, cause)

    def _progressed(self, flow: Flow, notice: BearerNotice) -> None:
        assert flow.bearer
        if notice.event & BearerEvent.ACTIVATED and flow.activating:
            flow.activating = False
            self._ledger.announce(flow.bearer, "Activated", "The network has activated the bearer.")
        if notice.flow_results and (results := merge_results(flow.results, notice.flow_results)) != flow.results:
            flow.results = results
            self._ledger.announce(
                flow.bearer, "UserPlaneEvent", "The BM-SC reports a change: see status.userPlane.flows."
            )
        self._ledger.touch(flow.bearer)


def merge_results(earlier: list[Json] | None, results: tuple[FlowResult, ...]) -> list[Json] | None:
    """FEC and RoHC results as status shows them. A newer one for the same flows replaces the older."""
    merged = {tuple(item.get("descriptions", ())): item for item in earlier or ()}
    for result in results:
        descriptions = [printable(description, 200) for description in result.descriptions[:4]]
        item = {
            "descriptions": descriptions,
            "rohc": None if result.rohc is None else outcome_names(result.rohc, ROHC_OUTCOMES),
            "fec": None if result.fec is None else outcome_names(result.fec, FEC_OUTCOMES),
        }
        key = tuple(descriptions)
        if not key:  # It covers every stream.
            merged = {other: older | without_empty(item) for other, older in merged.items()}
        merged[key] = merged.get(key, {}) | without_empty(item)
    return list(merged.values())[-_MOST_RESULTS:] or None
