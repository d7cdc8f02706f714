"""The restoration procedures (5.6): what a restart, a gap and a lasting path failure mean for the ledger."""

from collections.abc import Callable

from mbms_operator.reconcile import problems
from mbms_operator.reconcile.audit import Audit
from mbms_operator.reconcile.bmsc_status import BmscView
from mbms_operator.reconcile.condemn import lose
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.ports import Announcement
from mbms_operator.reconcile.renewal import Renewal
from mbms_operator.support import clock


class Restoration:
    def __init__(
        self,
        ledger: Ledger,
        view: BmscView,
        renewal: Renewal,
        audit: Audit,
        announce: Callable[[Announcement], None],
    ) -> None:
        self._ledger = ledger
        self._view = view
        self._renewal = renewal
        self._audit = audit
        self._announce = announce

    def loaded(self) -> None:
        for holding in self._ledger.holdings.values():
            self._renewal.loaded(holding)
            for flow in holding.flows.values():
                if flow.activating:
                    self._audit.await_activation(flow)
        self._renewal.renew_now(self._ledger.holdings.values())

    def audit_everything(self) -> None:
        self._renewal.renew_now(self._ledger.holdings.values())
        self._audit.ask_about(self._ledger.holdings.values())
        self.schedule_periodic_audit()

    def schedule_periodic_audit(self) -> None:
        self._ledger.deadlines.set("periodic audit", clock.now() + self._audit.period(), self.audit_everything)

    def bmsc_restarted(self) -> None:
        """5.6.5. The new epoch is stored in one write with the new counter, and before any request."""
        ledger, view = self._ledger, self._view
        view.restarts += 1
        view.last_restart_time = clock.rfc3339(clock.wall())
        message = f"The BM-SC restarted and lost {len(ledger.holdings)} TMGIs. Bearers are being restored."
        self._announce(Announcement(view.resource, problems.BMSC_RESTARTED.reason, message, True))
        for holding in list(ledger.holdings.values()):
            lose(ledger, holding, problems.BMSC_RESTARTED)
        ledger.epoch.advance()
        ledger.journal.rebase()
        for pool in ledger.pools.values():
            pool.why_waiting = problems.ALLOCATING  # Known now, it spares every member a second pass.
            ledger.touch_pool(pool)
        for bearer in ledger.bearers.values():
            # What the old BM-SC refused for now, or kept ending, says nothing about the new one.
            bearer.retry_at = bearer.not_before = 0.0
            ledger.touch(bearer)

    def path_changed(self, *, reachable: bool) -> None:
        ledger = self._ledger
        if reachable:
            ledger.deadlines.cancel("path failure")
            if ledger.path_lost:
                ledger.path_lost = False
                ledger.touch_everything()
        elif not ledger.path_lost and "path failure" not in ledger.deadlines:
            ledger.deadlines.set("path failure", clock.now() + ledger.timers.path_failure, self._path_failed)

    def _path_failed(self) -> None:
        """Deviation from 5.6.7: status says lost, but we keep what we knew, as the BM-SC may have too."""
        ledger = self._ledger
        ledger.path_lost = True
        if ledger.holdings:
            self._announce(Announcement(self._view.resource, *problems.PATH_FAILURE[:2], True))
        for holding in ledger.holdings.values():
            for flow in holding.flows.values():
                flow.assumed_lost = True
                if flow.bearer:
                    ledger.announce(flow.bearer, *problems.PATH_FAILURE[:2], warning=True)
        ledger.touch_everything()
        ledger.wake()
