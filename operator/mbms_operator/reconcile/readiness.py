"""Deciding whether a Bmsc is Ready, and announcing when that changes."""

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
    _view: BmscStatusInputs
    _link: Link
    _credentials: CertWatcher
    _reset: ReleaseAllTmgis
    _deletion: BmscDeletion
    _lease: LeaderLease
    _announce: Callable[[KubeEvent], None]
    _blocker: Problem | None
    """Why this Bmsc is not served at all."""

    def review(self, now: float, *, is_stopping: bool) -> None:
        """A runner that is stopping leaves the condition as it is, since its link goes down by its own doing."""
        view = self._view
        is_deleting = view.resource.deleting
        problem = self._deletion.obstacle(now) if is_deleting else self._problem()
        if not is_deleting and not is_stopping:
            self._announce_change(problem)
        shown = view.problem if is_stopping else problem or (problems.RELEASING if is_deleting else None)
        view.conclude(shown, self._credentials.problem, clean=self._reset.clean, finished=is_deleting and not problem)

    def _problem(self) -> Problem | None:
        spec = self._view.resource.spec
        link = self._link
        if not isinstance(spec, BmscSpec):
            return problems.invalid_spec(spec.message)
        without_credentials = None if link.routes.any_open or link.tls else self._credentials.problem
        return self._blocker or without_credentials or link.problem or self._reset.problem

    def _announce_change(self, problem: Problem | None) -> None:
        bmsc = self._view.resource
        was_ready = self._view.problem is None
        if not was_ready and not problem and self._lease.is_held:
            self._announce(KubeEvent(bmsc, Reason.CONNECTED, f"Connected to {self._link.remote.host}.", False))
        elif was_ready and problem and problem.reason != Reason.CONNECTING:
            self._announce(KubeEvent(bmsc, problem.reason, problem.message, True))
