"""The runner of a Bmsc that is a standby. It has no link, so it cannot reach the BM-SC.

The `BmscSupervisor` starts it in place of a `BmscRunner`, and replaces it whenever the role or the phase of a move
changes. It checks the Secret, writes the Bmsc's status, and leaves the other objects to a `StandbyMemberWriter`.
"""

import asyncio
import logging
import math
import ssl
from collections.abc import Callable, Iterable

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import BMSC, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.api.role import MovePhase
from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.mb2.link.cert_watcher import POLL_SECONDS, date_problem
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.conditions import base_status, shortfall
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.runner import RunnerDependencies
from mbms_operator.reconcile.standby.bmsc_status import as_standby, standby_conditions, with_reset_handled
from mbms_operator.reconcile.standby.kept_status import with_lines
from mbms_operator.reconcile.standby.member_writer import RecordHandling, StandbyMemberWriter
from mbms_operator.reconcile.standby.role_changes import RECEIVING_PATIENCE, ports_kept_until
from mbms_operator.reconcile.store.bmsc_status import stored_role, stored_writer
from mbms_operator.reconcile.store.bmsc_status_writer import credentials_status
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.logs import about_bmsc, log_setback
from mbms_operator.support.tasks import BackgroundTasks, wait_for_event

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.25
"""The Bmsc's status is looked at this often while it is not yet stored, or while its objects are being written."""


class StandbyRunner:
    """Serves one standby. `on_phase_over` is called when a phase of a move has run out, and a new runner is needed."""

    def __init__(
        self,
        bmsc: Resource,
        writer_id: str,
        around: RunnerDependencies,
        blocker: Problem | None,
        on_phase_over: Callable[[], None],
    ) -> None:
        self.role = stored_role(bmsc)
        self.has_caught_up = False
        """Every status has been brought up to date once."""
        self._bmsc = bmsc
        self._writer_id = writer_id
        self._around = around
        self._blocker = blocker
        self._on_phase_over = on_phase_over
        self._tasks = BackgroundTasks(around.on_error)
        self._deadlines = DeadlineTimers(around.on_error)
        self._context = BmscContext(bmsc.key.name, bmsc.spec, KnownBmsc(), around.cluster.namespace_labels)
        self._changed = asyncio.Event()
        self._write_lock = asyncio.Lock()
        self._orphans: list[str] = []
        """These lines for `state.unpooled` wait to be stored."""
        self._credentials: TlsCredentials | None = None
        self._tls: ssl.SSLContext | None = None
        self._tls_problem: Problem | None = None
        self._handling = RecordHandling(
            kept_under=self.role.state["ownRestartCounter"] if self.role.keeps_state else None,
            is_source=self.role.is_source and clock.wall() < ports_kept_until(bmsc, self.role),
            is_target=self.role.phase == MovePhase.RECEIVING,
        )
        self._members = StandbyMemberWriter(
            self._context, self._handling, around.cluster, around.lease, self._deadlines, self._record_orphans
        )

    def start(self, members: Iterable[Resource]) -> None:
        for member in members:
            self._members.observe(member)
        self._members.start(self._tasks)
        self._tasks.spawn("standby's Bmsc status", self._keep_status())
        self._time_the_phase()

    def halt(self) -> None:
        """Write nothing more, from this moment."""
        self._deadlines.close()
        self._tasks.cancel()

    async def stop(self) -> None:
        self.halt()
        await self._tasks.close()

    def observe(self, resource: Resource) -> None:
        """Take in a new version of the Bmsc, or of one of its pools, bearers or lineups."""
        if resource.kind is not BMSC:
            self._members.observe(resource)
            return
        before = self._bmsc
        self._bmsc = resource
        role = stored_role(resource)
        if not self._has_gone_back(role):
            if stored_writer(resource).runner != self._writer_id or not role.is_standby:
                self._around.on_fenced()
                return
            self.role = role
        if before.spec is not resource.spec and isinstance(resource.spec, BmscSpec):
            self._context.configure(resource.spec)
            self._members.enqueue_all()
        self._time_the_phase()
        self._changed.set()

    def remove(self, resource: Resource) -> None:
        self._members.remove(resource)

    def namespace_changed(self, namespace: str) -> None:
        if self._context.forget_policy(namespace):
            self._members.enqueue_all(namespace)

    def crds_changed(self) -> None:
        self._members.enqueue_all()
        self._changed.set()

    def exposure_changed(self, key: ObjectKey) -> None:
        self._members.check_service(key)

    def all_exposures_changed(self) -> None:
        self._members.check_all_services()

    def _has_gone_back(self, stored: RoleState) -> bool:
        """Return whether the state was wiped, or replaced by an older and active one, as in a restore of etcd."""
        return not stored.is_standby and stored.state.get("serial", 0) < self.role.state.get("serial", 0)

    def _time_the_phase(self) -> None:
        ends = math.inf
        if self._handling.is_target:
            ends = self.role.phase_began + RECEIVING_PATIENCE
        elif self._handling.is_source and isinstance(self._bmsc.spec, BmscSpec):
            ends = ports_kept_until(self._bmsc, self.role)
        self._deadlines.set("phase", clock.now() + ends - clock.wall(), self._on_phase_over)

    async def _keep_status(self) -> None:
        secret_is_due_at = -math.inf
        while True:
            if self._changed.is_set() or clock.now() >= secret_is_due_at:
                self._changed.clear()
                await self._check_secret()
                secret_is_due_at = clock.now() + POLL_SECONDS
            members_are_shown = not self._members.is_busy
            is_stored = await self._try_to_write(members_are_shown=members_are_shown)
            self.has_caught_up |= is_stored and members_are_shown
            is_at_rest = is_stored and self.has_caught_up
            await wait_for_event(self._changed, secret_is_due_at - clock.now() if is_at_rest else _RETRY_SECONDS)

    async def _check_secret(self) -> None:
        if not (tls := self._context.spec.tls):
            self._credentials = self._tls = self._tls_problem = None
            return
        try:
            credentials = await self._around.cluster.read_credentials(tls.secret_name)
            if credentials != self._credentials:
                self._tls = credentials.context()
                self._credentials = credentials
            self._tls_problem = date_problem(tls.secret_name, self._tls)
        except ValueError as error:
            self._credentials = self._tls = None
            self._tls_problem = Problem.of(Reason.TLS_SECRET_INVALID, f"Secret {tls.secret_name}: {error}.")
        except ApiError as error:
            log_setback(log, error, "Cannot read Secret %s", tls.secret_name, extra=about_bmsc(self._context.name))
            if error.is_refusal:
                message = f"Secret {tls.secret_name} cannot be read: {error}"
                self._tls_problem = Problem.of(Reason.TLS_SECRET_INVALID, message)

    async def _try_to_write(self, *, members_are_shown: bool) -> bool:
        """Store the Bmsc's status or let the Bmsc be deleted, and return whether that has worked."""
        if not self._around.lease.is_held:
            return False
        bmsc = self._bmsc
        try:
            if bmsc.deleting and bmsc.is_protected:
                await self._around.cluster.write_finalizers(
                    bmsc, [name for name in bmsc.finalizers if name != FINALIZER]
                )
            else:
                await self._write_status(members_are_shown=members_are_shown)
        except ApiError as error:
            if not error.is_stale:
                log_setback(log, error, "Cannot write Bmsc %s", bmsc.key, extra=about_bmsc(bmsc.key.name))
            return False
        return True

    async def _record_orphans(self, lines: list[str]) -> None:
        """Store the lines. Those of all deletions that wait meanwhile share one write. Raises ApiError."""
        self._orphans += lines
        await self._write_status(members_are_shown=False)

    async def _write_status(self, *, members_are_shown: bool) -> None:
        async with self._write_lock:
            bmsc = self._bmsc
            orphans = list(self._orphans)
            state = with_lines(self.role.state, orphans)
            if members_are_shown and "standby" in state:
                state["standby"] = state["standby"] | {"isShown": True}
            status = self._render(bmsc, state)
            if status != bmsc.status:
                await self._around.cluster.write_status(bmsc, status)
            del self._orphans[: len(orphans)]

    def _render(self, bmsc: Resource, state: Json) -> Json:
        invalid = None if isinstance(bmsc.spec, BmscSpec) else problems.invalid_spec(bmsc.spec.message)
        conditions = [
            *standby_conditions(self.role, invalid or self._blocker or self._tls_problem),
            *shortfall("CredentialsValid", self._tls_problem),
            *shortfall("CrdsCurrent", problems.crds_outdated(self._around.lacking_fields())),
        ]
        stored = bmsc.status
        status = with_reset_handled(bmsc, as_standby(stored, state)) | base_status(bmsc.generation, conditions, stored)
        status.pop("certificates", None)
        return status | without_empty({"certificates": credentials_status(self._tls)})
