"""Deciding when a bearer's Service and ConfigMap are written. `kube.services` makes the writes.

The `StatusWriter` reports each bearer here when its turn comes. These writes have a queue of their own, in which
namespaces take turns. So no status waits for them, and a webhook that hangs in one namespace holds up no other.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address

from pydantic_core import to_json

from mbms_operator.api.model import Json
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, LeaderLease
from mbms_operator.reconcile.store.bearer_status import ServiceStatus, write_bearer
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.tasks import BackgroundTasks

_PUBLISHED_FIELDS = ("tmgi", "flowId", "userPlane", "radioFrequencies", "applied", "previousTmgi")
_AT_ONCE = 16
"""The most writes at once, except that a namespace with no write under way may always begin one."""
_AT_ONCE_IN_A_NAMESPACE = 8
_PATIENCE = 2.0
"""The seconds for which `ServiceReady` stays true while an update is under way."""


@dataclass(slots=True)
class _ServiceSyncState:
    """What is known of one bearer's Service and ConfigMap."""

    service: ServiceStatus
    fingerprint: object = None
    """A fingerprint of the content that was last written."""
    failures: int = 0
    withdrawal_failed: bool = False
    warned_of: str | None = None
    """The reason of the last Warning, for as long as that problem lasts."""


class ServiceSync:
    """Keeps the Service and the ConfigMap of each bearer that asks for them in line with its flow."""

    def __init__(
        self,
        components: RunnerComponents,
        cluster: ClusterClient,
        lease: LeaderLease,
        tasks: BackgroundTasks,
        on_change: Callable[[Bearer], None],
    ) -> None:
        self._components = components
        self._context = components.context
        self._cluster = cluster
        self._lease = lease
        self._tasks = tasks
        self._on_change = on_change
        self._all: dict[ObjectRecord, _ServiceSyncState] = {}
        self._due: dict[str, dict[Bearer, None]] = {}
        """The bearers that wait for a write, by namespace."""
        self._writing: set[Bearer] = set()
        self._writes: Counter[str] = Counter()

    @property
    def is_busy(self) -> bool:
        return bool(self._due or self._writing)

    def service_of(self, bearer: Bearer) -> ServiceStatus | None:
        return self._all[bearer].service if bearer in self._all else None

    def holds_finalizer(self, record: ObjectRecord) -> bool:
        """Return whether a bearer that is being deleted has a Service whose withdrawal is yet to be tried."""
        return record in self._all and not self._all[record].withdrawal_failed

    def take_over(self, bearer: Bearer, service: ServiceStatus | None) -> None:
        """Note the Service that the bearer's stored status names."""
        if service:
            self._all[bearer] = _ServiceSyncState(
                service, warned_of=service.problem.reason if service.problem else None
            )

    def forget(self, record: ObjectRecord) -> None:
        self._all.pop(record, None)

    def check_again(self, bearer: Bearer) -> None:
        """Forget what was last written, so that the bearer's next pass compares and writes it again."""
        if state := self._all.get(bearer):
            state.fingerprint = None
            state.withdrawal_failed = False
            self._components.work_queue.add(bearer)

    def sync_if_outdated(self, bearer: Bearer) -> None:
        """Have the bearer's Service and ConfigMap written, if they may not match what it holds."""
        name = _wanted_name(bearer)
        if name and bearer not in self._all and not bearer.resource.deleting:
            self._all[bearer] = _ServiceSyncState(ServiceStatus(name, problems.PUBLISHING))
        if bearer in self._writing or not self._is_outdated(bearer):
            return
        self._due.setdefault(bearer.key.namespace, {})[bearer] = None
        if self._all[bearer].fingerprint:
            self._components.deadlines.set_if_sooner(
                (bearer, "slow"), clock.now() + _PATIENCE, partial(self._lags, bearer)
            )
        self.write_due()

    def write_due(self) -> None:
        """Start as many of the due writes as there is room for."""
        if not self._due or not self._lease.is_held:
            return
        for namespace, bearers in list(self._due.items()):
            while bearers and self._has_room(namespace):
                bearer = next(iter(bearers))
                del bearers[bearer]
                self._writing.add(bearer)
                self._writes[namespace] += 1
                self._tasks.spawn("Service writer", self._work(bearer))
            if not bearers:
                del self._due[namespace]

    def _has_room(self, namespace: str) -> bool:
        under_way = self._writes[namespace]
        return not under_way or (under_way < _AT_ONCE_IN_A_NAMESPACE and len(self._writing) < _AT_ONCE)

    def _is_outdated(self, bearer: Bearer) -> bool:
        state = self._all.get(bearer)
        # What an unreadable spec asks for is not known, so what the bearer has stays.
        if not state or not (bearer.desired or bearer.resource.deleting):
            return False
        if state.service.name != _wanted_name(bearer):
            return not state.withdrawal_failed
        return not bearer.resource.deleting and self._content(bearer)[1] != state.fingerprint

    def _content(self, bearer: Bearer) -> tuple[Json, object]:
        """Return the status to publish, and a value that changes with all that is published."""
        assert bearer.desired
        status = write_bearer(bearer, self._context, None, {}, clock.wall())
        if barred := self._barred_address(bearer):
            status.pop("userPlane", None)
        published = [bearer.desired.streams, *map(status.get, _PUBLISHED_FIELDS)]
        return status, (bearer.desired.service, barred, _digest(published))

    def _lags(self, bearer: Bearer) -> None:
        """Show in status that an update is taking long."""
        if (state := self._all.get(bearer)) and not state.service.problem:
            state.service = state.service._replace(problem=problems.PUBLISHING)
            self._on_change(bearer)

    async def _work(self, bearer: Bearer) -> None:
        try:
            if self._is_outdated(bearer):
                await self._write(bearer, self._all[bearer])
        finally:
            self._writing.remove(bearer)
            self._writes -= {bearer.key.namespace: 1}
        self._components.deadlines.cancel((bearer, "slow"))
        self._on_change(bearer)
        self.write_due()

    async def _write(self, bearer: Bearer, state: _ServiceSyncState) -> None:
        name = state.service.name
        is_wanted = name == _wanted_name(bearer)
        try:
            if not is_wanted:
                await self._cluster.withdraw(bearer.resource, name)
                self.forget(bearer)
                return
            assert bearer.desired and bearer.desired.service
            status, state.fingerprint = self._content(bearer)
            barred = self._barred_address(bearer)
            problem = await self._cluster.expose(bearer.resource, name, bearer.desired.service, status) or barred
            self._warn_if_new(bearer, state, problem)
        except ApiError as error:
            problem = Problem.of(Reason.SERVICE_FAILED, f"The API server did not take it: {error}")
            state.withdrawal_failed = not is_wanted
        state.service = ServiceStatus(name, problem)
        if problem and not problem.final:
            state.failures += 1
            retry_at = clock.now() + backoff(state.failures, 1.0, 30.0)
            self._components.deadlines.set((bearer, "service retry"), retry_at, partial(self.check_again, bearer))

    def _warn_if_new(self, bearer: Bearer, state: _ServiceSyncState, problem: Problem | None) -> None:
        """Post a Warning, because the bearer stays `Ready` while media that is sent to its Service may go nowhere."""
        if problem and problem.reason != state.warned_of:
            message = f"Service {state.service.name} is not ready. {problem.message}"
            self._components.flow_tracker.record_event(bearer, problem.reason, message, warning=True)
        state.warned_of = problem.reason if problem else None

    def _barred_address(self, bearer: Bearer) -> Problem | None:
        """Return a problem if the flow's address is one that the tenant chose and may not use.

        The operator must not write such an address into an EndpointSlice (CVE-2021-25740).
        """
        if not (flow := bearer.flow):
            return None
        params = flow.params or (bearer.desired and bearer.desired.params)
        offered = params.local.address if params and params.local else None
        if not offered or self._context.spec.user_plane.allows_local(offered):
            return None
        is_taken_up = ip_address(offered) in map(ip_address, flow.addresses)
        return problems.local_address_barred(offered) if is_taken_up else None


def _wanted_name(bearer: Bearer) -> str | None:
    spec = bearer.desired.service if bearer.desired and not bearer.finished else None
    return (spec.name or bearer.key.name) if spec else None


def _digest(value: object) -> int:
    """Return a hash to keep in place of the value, because a copy of 4,096 cells would take a megabyte."""
    return hash(to_json(value))
