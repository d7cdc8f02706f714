"""The one task that writes the Bmsc's own status, which holds the journal.

The runner calls `check_for_changes` after each step. One version-checked write covers a whole batch of requests, and it
also shuts out a leader that has been deposed. Requests wait for this write, so it is delayed only to gather more of
them. A write that only removes finished entries can take its time.
"""

import asyncio
import contextlib
import logging
import ssl
from dataclasses import replace
from typing import Protocol

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.common import FINALIZER
from mbms_operator.api.model import Json
from mbms_operator.api.role import Role
from mbms_operator.diameter.tls import validity_of
from mbms_operator.diameter.validity import Validity, first_to_expire
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import PeerEntry
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import feature_names
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.conditions import StatusCondition, base_status, shortfall, summary
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, LeaderLease
from mbms_operator.reconcile.requests.journal_format import RELEASED_ALL
from mbms_operator.reconcile.store.bmsc_status import BmscStatusInputs, own_state
from mbms_operator.reconcile.store.pool_status import write_unpooled
from mbms_operator.reconcile.store.role_state import ROLE_FIELDS, RoleState
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import about_bmsc, log_setback
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)

_LOAD_STEP = 15
"""Load is written again only when it has moved by this many points, so that steady state stays silent."""
_CLEAN_UP_PER_ENTRY = 0.004
"""A long journal is dear to write, so a write that only removes entries waits this many seconds for each entry."""
_LONGEST_CLEAN_UP = 3.0
_GATHERING = 0.02
"""In a burst, a write waits this many seconds for more requests."""
_GATHERING_PER_ENTRY = 0.0002
"""Each entry of the journal adds this much to that wait."""
_LONGEST_GATHERING = 0.25
_CONNECTING_GRACE = 2.0
"""The seconds for which a new leader leaves the stored conditions as they are while it connects."""
_BMSC_LOAD = ""
"""The key of the BM-SC's own load among those of the peers, which are kept by address."""


class BmscStatusOwner(Protocol):
    """What the writer of the Bmsc's status needs from the runner."""

    def catch_up(self) -> None: ...
    def warn(self, problem: Problem) -> None: ...


class BmscStatusWriter:
    """Stores the Bmsc's finalizer and status whenever they change, and tells the journal which revision is stored."""

    def __init__(
        self,
        view: BmscStatusInputs,
        components: RunnerComponents,
        link: Link,
        cluster: ClusterClient,
        lease: LeaderLease,
        owner: BmscStatusOwner,
    ) -> None:
        self._view = view
        self._components = components
        self._link = link
        self._cluster = cluster
        self._lease = lease
        self._owner = owner
        self._refusal: Problem | None = None
        self._changed = asyncio.Event()
        self._urgent = asyncio.Event()
        self._gathered = asyncio.Event()
        self._loads: dict[str, int] = {}
        self._seen: object = None
        self._began = clock.now()
        # The serial starts from the clock, because a release that stores none may have had the state in between.
        self._serial: int = own_state(view.resource).get("serial") or int(clock.wall() * 1000)
        self._serial_revision = 0

    @property
    def is_refused(self) -> bool:
        return self._refusal is not None

    def check_for_changes(self, *, force: bool = False) -> None:
        """Wake the task if the status may have changed.

        This runs after every step, so it compares only a few values.
        """
        journal = self._components.journal
        view = self._view
        remote = view.remote
        seen = (
            (view.resource.generation, view.resource.is_protected, view.problem, view.tls_problem, view.finished),
            (view.crd_problem, view.handled_reset, self._link.tls, view.is_arriving and view.resource.version),
            (self._components.tmgi_tracker.longest_lifetime, len(self._components.index.unlisted)),
            (remote.host, remote.features, remote.restart_counter, remote.state_id),
            (self._components.context.path_lost, self._link.slow_answers.problem),
            (self._rough_load(_BMSC_LOAD, self._link.load_percent), self._peers(), self._lease.is_held),
        )
        if force or seen != self._seen or journal.needed_revision > journal.stored_revision:
            self._seen = seen
            self._urgent.set()
        if self._urgent.is_set() or journal.revision > journal.stored_revision:
            self._changed.set()
        if self._components.reconciler.more_is_coming and not journal.has_waiting:
            self._gathered.clear()
        else:
            self._gathered.set()

    async def run(self) -> None:
        failures = 0
        while True:
            await self._changed.wait()
            entries = len(self._components.journal.entries)
            await wait_for_event(self._urgent, min(_CLEAN_UP_PER_ENTRY * entries, _LONGEST_CLEAN_UP))
            await wait_for_event(self._gathered, min(_GATHERING + _GATHERING_PER_ENTRY * entries, _LONGEST_GATHERING))
            self._owner.catch_up()
            self._changed.clear()
            self._urgent.clear()
            if not self._lease.is_held:
                continue
            try:
                # A failed write may still land, so the next one is made even if it seems to change nothing.
                await self._write(even_if_unchanged=failures > 0)
                failures = 0
                self._refusal = None
            except ApiError as error:
                failures += 1
                await self._failed(error, failures)
            self._components.wake()

    async def _failed(self, error: ApiError, failures: int) -> None:
        if error.is_refusal:
            await self._report_refusal(error)
        if not error.is_stale or failures > 3:  # A conflict is normal, and is first retried at once.
            log_setback(
                log,
                error,
                "Cannot write Bmsc %s",
                self._components.context.name,
                extra=about_bmsc(self._components.context.name),
            )
            await asyncio.sleep(backoff(failures, 0.25, 2.0))
        self.check_for_changes(force=True)

    async def _report_refusal(self, error: ApiError) -> None:
        """Post a warning, and try to store at least a condition that names the refusal."""
        resource = self._view.resource
        is_finalizer = self._view.finished or not (resource.is_protected or resource.deleting)
        problem = problems.write_refused("finalizer" if is_finalizer else "status", error)
        if problem != self._refusal:
            self._owner.warn(problem)
        self._refusal = problem
        stored = resource.status
        status = stored | base_status(resource.generation, summary(problem), stored)
        if status != stored:
            with contextlib.suppress(ApiError):
                await self._cluster.write_status(resource, status)

    async def _write(self, *, even_if_unchanged: bool) -> None:
        view = self._view
        journal = self._components.journal
        resource = view.resource
        if not resource.is_protected and not resource.deleting:
            await self._cluster.write_finalizers(resource, [*resource.finalizers, FINALIZER])
            return
        # These may change during the write, and what counts afterwards is what was written.
        revision = journal.revision
        finished = view.finished
        if revision != self._serial_revision:
            self._serial += 1
            self._serial_revision = revision
        stored = resource.status
        status = self._render(stored)
        if even_if_unchanged or status != stored:
            await self._cluster.write_status(resource, status)
        journal.confirm_stored(revision)
        if journal.needed_revision <= revision:
            self._urgent.clear()
            self.check_for_changes(
                force=status["observedGeneration"] != view.resource.generation or self._differs(status)
            )
        if finished and view.resource.is_protected:
            others = [finalizer for finalizer in view.resource.finalizers if finalizer != FINALIZER]
            await self._cluster.write_finalizers(view.resource, others)

    def _differs(self, written: Json) -> bool:
        """Return whether anything but the journal has changed since that status was rendered."""
        current = self._render(written, with_journal=False)
        state = {key: value for key, value in written.get("state", {}).items() if key != "journal"}
        return current != (written | {"state": state} if state else written)

    def _render(self, stored: Json, *, with_journal: bool = True) -> Json:
        view = self._view
        remote = view.remote
        status = base_status(view.resource.generation, self._conditions(), stored)
        if not view.serves:
            return stored | status
        status["role"] = Role.ACTIVE.value
        status["peers"] = self._peers()
        if self._components.context.spec.tls and (certificates := credentials_status(self._link.tls)):
            status["certificates"] = certificates
        if self._is_in_connecting_grace(stored):
            status |= {key: stored[key] for key in ("conditions", "peers", "certificates") if key in stored}
            self._components.deadlines.set(
                "grace", self._began + _CONNECTING_GRACE, lambda: self.check_for_changes(force=True)
            )
        fields = {
            "host": remote.host,
            "restartCounter": remote.restart_counter,
            "restarts": view.restarts,
            "lastRestartTime": view.last_restart_time,
            "loadPercent": self._loads.get(_BMSC_LOAD),
            "lastHandledReset": view.handled_reset,
            "state": self._state(with_journal=with_journal) | self._role_fields(stored),
        }
        features = {} if remote.features is None else {"features": feature_names(remote.features)}
        return status | without_empty(fields) | features

    def _conditions(self) -> list[StatusCondition]:
        view = self._view
        problem = self._refusal if view.finished and self._refusal else view.problem
        return [
            *summary(problem, Reason.CONNECTED, f"Connected to {view.remote.host or 'the BM-SC'}."),
            *shortfall("CredentialsValid", view.tls_problem),
            *shortfall("Responsive", self._link.slow_answers.problem),
            *shortfall("CrdsCurrent", view.crd_problem),
        ]

    def _is_in_connecting_grace(self, stored: Json) -> bool:
        """A change of leader is no outage, so the last leader's conditions stand while the new one connects."""
        view = self._view
        is_connecting = view.problem is not None and view.problem.reason == Reason.CONNECTING
        is_stored_current = view.clean and stored.get("observedGeneration") == view.resource.generation
        return is_connecting and is_stored_current and clock.now() < self._began + _CONNECTING_GRACE

    def _state(self, *, with_journal: bool) -> Json:
        view = self._view
        components = self._components
        state = {
            "uid": view.resource.uid,
            "epoch": components.epoch.start,
            "ownRestartCounter": view.own_counter,
            "writer": str(replace(view.records, release_in_doubt=components.journal.release_all_line == RELEASED_ALL)),
            "clean": view.clean,
            "serial": self._serial,
            "originStateId": view.remote.state_id,
            "tmgiLifetime": components.tmgi_tracker.longest_lifetime,
            "pathLost": components.context.path_lost or None,
            "wasReset": view.was_reset or None,
            "formerHost": view.remote.former_host,
            "unpooled": write_unpooled(components.index.unlisted) or None,
            "journal": (components.journal.dump() or None) if with_journal else None,
        }
        return without_empty(state)

    def _role_fields(self, stored: Json) -> Json:
        """Return what the commands have stored about the role. A move ends here, once the BM-SC serves its target."""
        state = stored.get("state", {})
        if state.get("uid") != self._view.resource.uid:
            return {}
        role = RoleState(state)
        fields = {name: state[name] for name in ROLE_FIELDS if name in state and name != "standby"}
        if role.is_arriving and not role.request and self._link.is_up and not self._link.problem:
            fields["arrivedBy"] = fields.pop("move")["id"]
        return fields

    def _peers(self) -> list[Json]:
        return [self._peer_status(peer) for peer in self._link.peer_table]

    def _peer_status(self, peer: PeerEntry) -> Json:
        address = str(peer.endpoint.address)
        status = {
            "address": address,
            "connected": peer.is_open,
            "host": peer.remote and peer.remote.host,
            "message": peer.problem and peer.problem.message,
            "loadPercent": self._rough_load(address, peer.load_percent),
            "certificate": _certificate_status(peer.certificates) if peer.certificates else None,
        }
        return without_empty(status)

    def _rough_load(self, key: str, percent: int | None) -> int | None:
        """Return the load to show, which follows the real one only in steps."""
        if percent is not None and abs(percent - self._loads.get(key, -_LOAD_STEP)) >= _LOAD_STEP:
            self._loads[key] = percent
        return self._loads.get(key)


def credentials_status(tls: ssl.SSLContext | None) -> Json:
    """Return the Bmsc's `status.certificates`."""
    return {role: _certificate_status(chain) for role, chain in validity_of(tls).by_role().items()}


def _certificate_status(chain: tuple[Validity, ...]) -> Json:
    first = first_to_expire(chain)
    return {"notBefore": clock.rfc3339(first.not_before), "notAfter": clock.rfc3339(first.not_after)}
