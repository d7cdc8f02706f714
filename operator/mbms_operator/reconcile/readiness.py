"""Deciding whether a Bmsc is `Ready`, and posting an Event when that changes.

The runner calls `update` in each step. The result goes into the `BmscStatusInputs`, from which status is rendered.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.mb2.link.cert_watcher import CertWatcher
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bmsc_deletion import BmscDeletion
from mbms_operator.reconcile.interfaces import KubeEvent, LeaderLease
from mbms_operator.reconcile.requests.release_all import ReleaseAllTmgis
from mbms_operator.reconcile.store.bmsc_status import BmscStatusInputs


@dataclass
class BmscReadiness:
    """Picks the one problem that the Bmsc shows, from its spec, its credentials, its link and its deletion."""

    _view: BmscStatusInputs
    _link: Link
    _credentials: CertWatcher
    _release_all: ReleaseAllTmgis
    _deletion: BmscDeletion
    _lease: LeaderLease
    _record_event: Callable[[KubeEvent], None]
    _blocker: Problem | None
    """The reason why this Bmsc is not served at all, such as a duplicate identity."""

    def update(self, now: float, *, is_stopping: bool) -> None:
        view = self._view
        is_deleting = view.resource.deleting
        problem = self._deletion.obstacle(now) if is_deleting else self._problem()
        if is_stopping:  # The runner takes the link down itself, so the condition stays as it is.
            shown = view.problem
        elif is_deleting:
            shown = problem or problems.RELEASING
        else:
            self._record_change(problem)
            shown = problem
        view.set_conditions(
            shown, self._credentials.problem, clean=self._release_all.clean, finished=is_deleting and not problem
        )

    def _problem(self) -> Problem | None:
        spec = self._view.resource.spec
        link = self._link
        if not isinstance(spec, BmscSpec):
            return problems.invalid_spec(spec.message)
        without_credentials = None if link.peer_table.any_open or link.tls else self._credentials.problem
        return self._blocker or without_credentials or link.problem or self._release_all.problem

    def _record_change(self, problem: Problem | None) -> None:
        bmsc = self._view.resource
        was_ready = self._view.problem is None
        if not was_ready and not problem and self._lease.is_held:
            self._record_event(KubeEvent(bmsc, Reason.CONNECTED, f"Connected to {self._link.remote.host}.", False))
        elif was_ready and problem and problem.reason != Reason.CONNECTING:
            self._record_event(KubeEvent(bmsc, problem.reason, problem.message, True))
