"""Route each pool, bearer and lineup to the runner of its Bmsc, and keep a supervisor for each Bmsc that we serve.

`run_operator` makes one `Manager` and feeds it with watch events, and the simulation does the same without kopf.
Every replica caches every object, so a waiting replica's cache is warm when it takes a Lease.
"""

import asyncio
import logging
from collections.abc import Iterable, Iterator
from functools import partial

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.common import LabelSelector
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, NAMESPACE, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource, key_of
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.cluster import KubeCluster
from mbms_operator.kube.crd_comparison import MissingCrdFields
from mbms_operator.kube.informer.cache import CACHED_KINDS, ObjectCache
from mbms_operator.kube.informer.spec_budget import SpecMemoryBudget
from mbms_operator.kube.services import owning_bearer
from mbms_operator.manager.deletion_check import confirm_deletion, is_unexpected_deletion
from mbms_operator.manager.etcd_restore import EtcdRestoreDetector
from mbms_operator.manager.missing_refs import MissingRefReconciler, ObjectRef
from mbms_operator.manager.supervisor import BmscSupervisor, ManagerOptions, SupervisorDependencies
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.reconcile.interfaces import ApiError, MetricsRecorder
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.reconcile.runner import BmscRunner
from mbms_operator.reconcile.standby.runner import StandbyRunner
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_REQUIRED_KINDS = tuple(kind for kind in CACHED_KINDS if kind is not LINEUP)
"""No Bmsc is served until these kinds have been listed. An upgrade that has not brought the lineup's CRD or role yet
must not stop the renewals."""
_EMPTY_LIST_RETRY_SECONDS = (5.0, 25.0, 120.0)
"""An empty list is repeated after each of these pauses, because no watch would bring the objects that it left out."""
_FIRST_LIST_RETRY_SECONDS = 0.25
_MAX_LIST_RETRY_SECONDS = 5.0
_LARGE_SPEC_PAUSE_SECONDS = 0.5
_HANDOVER_TIMEOUT_SECONDS = 15.0


class Manager:
    """Own the cache, start and end the supervisors, and pass each change in the cache to the runner that it concerns.

    A pool, a bearer or a lineup is called a member of the Bmsc that it belongs to. A member whose Bmsc or pool does not
    exist goes to the `MissingRefReconciler`. With a `selector`, only the Bmscs with matching labels get a supervisor.
    """

    def __init__(
        self,
        api: ApiCaller,
        options: ManagerOptions,
        dialer: PeerDialer,
        metrics: MetricsRecorder,
        selector: LabelSelector | None = None,
    ) -> None:
        self._spec_budget = SpecMemoryBudget(self)
        self._large_specs_may_fit = asyncio.Event()
        self.cache = ObjectCache(api, self._object_changed, self._spec_budget)
        self.supervisors: dict[str, BmscSupervisor] = {}
        """Each Bmsc that this replica leads or stands by for has its supervisor here, under the Bmsc's name."""
        self._selector = selector
        self._cluster = KubeCluster(api, self.cache, options.namespace, options.identity, services=options.services)
        self._dependencies = SupervisorDependencies(options, api, self.cache, self._cluster, dialer, metrics, self)
        self._tasks = BackgroundTasks(self._task_failed)
        self._supervisor_tasks: dict[str, asyncio.Task[None]] = {}
        self._missing_refs = MissingRefReconciler(self.cache, self._cluster, self._missing_ref)
        self._restore_detector = EtcdRestoreDetector(api, self.cache, self._tasks)
        self._missing_crd_fields: MissingCrdFields = {}
        self._assignments: dict[Kind, dict[ObjectKey, str | None]] = {POOL: {}, BEARER: {}, LINEUP: {}}
        """Each member has the name of its Bmsc here, or None if its Bmsc or pool does not exist."""
        self._bearers_by_pool: dict[ObjectKey, dict[ObjectKey, None]] = {}
        self._never_listed = set(_REQUIRED_KINDS)
        self._list_is_due: dict[Kind, bool] = {}
        """A kind is in this mapping while a task lists it. The value says whether that task must list once more."""
        self._is_stopping = False
        self._was_ready = False
        self._has_failed_task = False

    def unready(self) -> list[str]:
        """Return why this replica is not ready, or an empty list.

        `helm --wait` reads status once the pods are ready, so by then status must not be left over from an earlier
        installation. The supervisors therefore count until all have been ready once.
        """
        if self._is_stopping:
            return ["handing over"]
        if self._never_listed:
            return ["the caches are not filled"]
        if self._was_ready:
            return []
        waiting = [
            f"Bmsc {name} is not served yet"
            for name, supervisor in self.supervisors.items()
            if not supervisor.is_served
        ]
        self._was_ready = not waiting
        return waiting

    def unhealthy(self) -> list[str]:
        """Return why this replica should be restarted, or an empty list."""
        faults = [
            f"the runner of Bmsc {name} failed"
            for name, supervisor in self.supervisors.items()
            if not supervisor.is_healthy
        ]
        if self._has_failed_task:
            faults.append("a background task failed")
        return faults

    def unassigned_bearers(self) -> Iterator[Resource]:
        """Yield the bearers whose Bmsc or pool does not exist."""
        return (self.cache.objects[BEARER][key] for key, name in self._assignments[BEARER].items() if name is None)

    def start(self) -> None:
        """Start the background tasks. The supervisors start later, when the required kinds have been listed."""
        self._tasks.spawn("unbound objects", self._missing_refs.run())
        self._tasks.spawn("large specs", self._read_large_specs())
        self._tasks.spawn("empty lists", self._repeat_empty_lists())

    async def stop(self) -> None:
        """Give the supervisors a limited time to hand over their Bmscs, and then cancel all tasks."""
        self._is_stopping = True
        for supervisor in self.supervisors.values():
            supervisor.request_stop()
        if self._supervisor_tasks:
            await asyncio.wait(list(self._supervisor_tasks.values()), timeout=_HANDOVER_TIMEOUT_SECONDS)
        await self._tasks.close()

    def watched(self, kind: Kind, body: Json, deleted: bool) -> None:
        """Handle one watch event. An error in doing so fails the liveness probe, and is not raised."""
        try:
            if kind not in CACHED_KINDS:
                self._owned_object_changed(body)
                return
            known = self.cache.get(kind, key_of(body)) if deleted else None
            if known and known.uid == body["metadata"]["uid"] and is_unexpected_deletion(known):
                self._tasks.spawn("confirm a deletion", confirm_deletion(self.cache, known))
            else:
                self.cache.apply_event(kind, body, deleted=deleted)
        except Exception as error:
            self._task_failed(error)

    def gap(self, kind: Kind) -> None:
        """Catch up on a kind whose watch starts from a new version, and so does not bring what happened before."""
        if kind not in CACHED_KINDS:
            # Services, EndpointSlices and ConfigMaps are not cached, so those of any bearer may have changed.
            for runner in self._runners():
                runner.all_exposures_changed()
            return
        if kind not in self._list_is_due and not self._is_stopping:
            self._tasks.spawn(f"list {kind.plural}", self._list_while_due(kind))
        self._list_is_due[kind] = True

    def crds_changed(self, missing_fields: MissingCrdFields) -> None:
        """Tell the runners that the installed CRDs lack these fields."""
        self._missing_crd_fields = missing_fields
        for runner in self._runners():
            runner.crds_changed()

    # The supervisors call the next two methods, as their `SupervisorOwner`.

    def missing_crd_fields(self) -> MissingCrdFields:
        return self._missing_crd_fields

    def members_of(self, bmsc_name: str) -> Iterable[Resource]:
        """Yield a Bmsc's pools, then its bearers, and then its lineups."""
        for kind, assignments in self._assignments.items():
            yield from (self.cache.objects[kind][key] for key, name in assignments.items() if name == bmsc_name)

    # The budget for large specs calls the next two methods, as its `SpecBudgetOwner`.

    def is_namespace_served(self, namespace: str) -> bool:
        """Return whether any Bmsc allows the namespace."""
        labels = self._cluster.namespace_labels(namespace)
        specs = (bmsc.spec for bmsc in self.cache.objects[BMSC].values())
        return any(isinstance(spec, BmscSpec) and NamespacePolicy(spec, labels).allowed for spec in specs)

    def spec_budget_freed(self) -> None:
        self._large_specs_may_fit.set()

    async def _list_while_due(self, kind: Kind) -> None:
        """List a kind until a list has succeeded and no other is due. Start the supervisors once the cache is full."""
        failures = 0
        while self._list_is_due[kind]:
            self._list_is_due[kind] = False
            try:
                await self.cache.resync(kind)
            except ApiError as error:
                failures += 1
                self._list_is_due[kind] = True
                log.warning("Cannot list %s: %s", kind.plural, error)
                await asyncio.sleep(backoff(failures, _FIRST_LIST_RETRY_SECONDS, _MAX_LIST_RETRY_SECONDS))
        del self._list_is_due[kind]
        if kind in self._never_listed:
            self._never_listed.remove(kind)
            if not self._never_listed:
                log.info("Watching %d bearers", len(self.cache.objects[BEARER]))
                for bmsc in list(self.cache.objects[BMSC].values()):
                    self._start_or_stop_supervisor(bmsc.key.name, bmsc)

    async def _repeat_empty_lists(self) -> None:
        """List the kinds without objects a few more times, as a proxy without its route may have sent an empty list."""
        for pause in _EMPTY_LIST_RETRY_SECONDS:
            await asyncio.sleep(pause)
            for kind in _REQUIRED_KINDS:
                if not self.cache.objects[kind] and kind not in self._never_listed:
                    self.gap(kind)

    async def _read_large_specs(self) -> None:
        """Read the bearers again whose large spec did not fit into the budget, whenever it may fit."""
        while True:
            await self._large_specs_may_fit.wait()
            self._large_specs_may_fit.clear()
            try:
                for key in self._spec_budget.newly_fitting():
                    await self.cache.refresh(BEARER, key)
            except ApiError as error:
                log_setback(log, error, "Cannot read a large spec")
                self._large_specs_may_fit.set()
            await asyncio.sleep(_LARGE_SPEC_PAUSE_SECONDS)

    def _task_failed(self, error: BaseException) -> None:
        log.error("A background task failed", exc_info=error)
        self._has_failed_task = True

    def _runner(self, bmsc_name: str | None) -> BmscRunner | StandbyRunner | None:
        """Return the Bmsc's runner, which exists only while this replica leads that Bmsc."""
        supervisor = self.supervisors.get(bmsc_name) if bmsc_name else None
        return supervisor.any_runner if supervisor else None

    def _runners(self) -> Iterator[BmscRunner | StandbyRunner]:
        return (supervisor.any_runner for supervisor in self.supervisors.values() if supervisor.any_runner)

    def _owned_object_changed(self, body: Json) -> None:
        """Tell a bearer's runner that the bearer's Service, EndpointSlice or ConfigMap has changed."""
        bearer_key = owning_bearer(body)
        if not bearer_key:
            return
        if runner := self._runner(self._assignments[BEARER].get(bearer_key)):
            runner.exposure_changed(bearer_key)

    def _object_changed(self, before: Resource | None, after: Resource | None) -> None:
        """Handle a change in the cache. `before` is None for a new object, and `after` is None for a deleted one."""
        subject = after or before
        assert subject
        if subject.kind is NAMESPACE:
            self._namespace_changed(subject.key.name, before, after)
        elif subject.kind is BMSC:
            self._bmsc_changed(subject.key.name, before, after)
        else:
            self._member_changed(subject, exists=after is not None, is_new=before is None)

    def _namespace_changed(self, name: str, before: Resource | None, after: Resource | None) -> None:
        labels_before = before.labels if before else None
        labels_after = after.labels if after else None
        if labels_before != labels_after:  # The labels decide which Bmscs allow the namespace, and with which limits.
            self._large_specs_may_fit.set()
            for runner in self._runners():
                runner.namespace_changed(name)

    def _bmsc_changed(self, name: str, before: Resource | None, after: Resource | None) -> None:
        self._start_or_stop_supervisor(name, after)
        self._restore_detector.observe(before, after, is_ours=name in self.supervisors)
        spec_before = before.spec if before else None
        spec_after = after.spec if after else None
        if spec_before is not spec_after:  # The Bmsc may allow other namespaces.
            self._large_specs_may_fit.set()
        runner = self._runner(name)
        if after and runner:
            runner.observe(after)
            self.supervisors[name].check_role_request()
        for supervisor in self.supervisors.values():
            supervisor.check_duplicate_identity()
        if before is None or after is None:
            self._reassign([member for kind in self._assignments for member in self.cache.objects[kind].values()])

    def _member_changed(self, member: Resource, *, exists: bool, is_new: bool) -> None:
        if pool_key := member.pool_key:
            if exists:
                self._bearers_by_pool.setdefault(pool_key, {})[member.key] = None
            else:
                self._remove_from_pool(pool_key, member.key)
        if is_new and member.granted_by in self.supervisors:
            # The bearer already holds a TMGI, but the runner did not load it and would start a second flow for it.
            self.supervisors[member.granted_by].load_again()
        if exists:
            self._assign(member)
        else:
            bmsc_name = self._assignments[member.kind].pop(member.key, None)
            if runner := self._runner(bmsc_name):
                runner.remove(member)
        if member.kind is POOL and (is_new or not exists):
            self._reassign([self.cache.objects[BEARER][key] for key in self._bearers_by_pool.get(member.key, ())])

    def _remove_from_pool(self, pool_key: ObjectKey, bearer_key: ObjectKey) -> None:
        bearers = self._bearers_by_pool.get(pool_key, {})
        bearers.pop(bearer_key, None)
        if not bearers:
            self._bearers_by_pool.pop(pool_key, None)

    def _reassign(self, members: list[Resource]) -> None:
        """Assign those members again that have another Bmsc or none, after a Bmsc or a pool has come or gone."""
        for member in members:
            bmsc_name = self._existing_bmsc_name(member)
            if bmsc_name is None or bmsc_name != self._assignments[member.kind].get(member.key):
                self._assign(member)

    def _assign(self, member: Resource) -> None:
        """Give a member to the runner of its Bmsc, and take it from the runner of any earlier Bmsc."""
        assignments = self._assignments[member.kind]
        earlier_name = assignments.get(member.key)
        bmsc_name = self._existing_bmsc_name(member)
        assignments[member.key] = bmsc_name
        if earlier_name != bmsc_name and (earlier_runner := self._runner(earlier_name)):
            earlier_runner.remove(member)
        if bmsc_name is None:
            self._missing_refs.enqueue(member)
        elif runner := self._runner(bmsc_name):
            runner.observe(member)

    def _referenced_bmsc_name(self, member: Resource) -> str | None:
        """Return the name of a member's Bmsc, which need not exist, or None if the member's pool does not exist."""
        # A bearer stays with the Bmsc whose TMGI it holds, even if its pool was removed by force.
        if member.granted_by and self.cache.get(BMSC, ObjectKey("", member.granted_by)):
            return member.granted_by
        pool = self.cache.get(POOL, member.pool_key) if member.pool_key else None
        return pool.bmsc_name if pool else member.bmsc_name

    def _existing_bmsc_name(self, member: Resource) -> str | None:
        """Return the name of a member's Bmsc, or None if that Bmsc or the member's pool does not exist."""
        name = self._referenced_bmsc_name(member)
        return name if name and self.cache.get(BMSC, ObjectKey("", name)) else None

    def _missing_ref(self, member: Resource) -> ObjectRef | None:
        """Return the Bmsc or the pool whose absence leaves a member without a runner, or None if there is none."""
        if self._existing_bmsc_name(member):
            return None
        if name := member.granted_by or self._referenced_bmsc_name(member):
            return ObjectRef(BMSC, ObjectKey("", name))
        assert member.pool_key
        return ObjectRef(POOL, member.pool_key)

    def _start_or_stop_supervisor(self, name: str, bmsc: Resource | None) -> None:
        """See that a Bmsc has a supervisor exactly if it exists and matches the selector."""
        if bmsc and self._is_selected(bmsc):
            may_start = not self._never_listed and not self._is_stopping
            if may_start and name not in self.supervisors:
                self._start_supervisor(bmsc)
        elif name in self.supervisors:
            supervisor = self.supervisors.pop(name)
            supervisor.request_stop()
            if bmsc and (runner := supervisor.any_runner):
                runner.halt()  # The runner hears of no more changes, and another deployment takes over.

    def _is_selected(self, bmsc: Resource) -> bool:
        return not self._selector or self._selector.matches(bmsc.labels or {})

    def _start_supervisor(self, bmsc: Resource) -> None:
        name = bmsc.key.name
        supervisor = BmscSupervisor(bmsc, self._dependencies)
        self.supervisors[name] = supervisor
        predecessor = self._supervisor_tasks.get(name)
        task = self._tasks.spawn(f"Bmsc {name}", supervisor.run(predecessor))
        self._supervisor_tasks[name] = task
        task.add_done_callback(partial(self._forget_supervisor_task, name))

    def _forget_supervisor_task(self, name: str, task: asyncio.Task[None]) -> None:
        if self._supervisor_tasks.get(name) is task:  # A successor's task may have taken its place.
            del self._supervisor_tasks[name]
