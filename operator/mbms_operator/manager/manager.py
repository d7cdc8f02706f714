"""The whole process's view: which Bmsc each object belongs to, and a tenure for each Bmsc that we serve."""

import asyncio
import logging
from collections.abc import Collection, Iterable, Mapping

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.common import LabelSelector
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, NAMESPACE, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource, key_of
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.cluster import KubeCluster
from mbms_operator.kube.informer.cache import CACHED_KINDS, ObjectCache
from mbms_operator.kube.informer.spec_budget import SpecMemoryBudget
from mbms_operator.kube.services import owning_bearer
from mbms_operator.manager.deletion_check import look_again, needs_second_look
from mbms_operator.manager.etcd_restore import EtcdRestoreDetector
from mbms_operator.manager.missing_refs import Identity, MissingRefReconciler
from mbms_operator.manager.supervisor import BmscSupervisor, ManagerOptions, SupervisorDependencies
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.reconcile.interfaces import ApiError, MetricsRecorder
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.reconcile.runner import BmscRunner
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_EMPTY_LIST_PAUSES = (5.0, 25.0, 120.0)
"""An empty list is asked for again after each of these, as no watch would bring the objects that it left out."""


class Manager:
    def __init__(
        self,
        api: ApiCaller,
        options: ManagerOptions,
        network: PeerDialer,
        meter: MetricsRecorder,
        selector: LabelSelector | None = None,
    ) -> None:
        self._room_changed = asyncio.Event()
        self._room = SpecMemoryBudget(self._is_served, self._room_changed.set)
        self.cache = ObjectCache(api, self._changed, self._room)
        self.tenures: dict[str, BmscSupervisor] = {}
        self.failure: BaseException | None = None
        cluster = KubeCluster(api, self.cache, options.namespace, options.identity, services=options.services)
        self._lacking_fields: Mapping[str, Collection[str]] = {}
        self._shared = SupervisorDependencies(
            options, api, self.cache, cluster, network, meter, self._members, lambda: self._lacking_fields
        )
        self._selector = selector
        self._unbound = MissingRefReconciler(self.cache, cluster, self._missing)
        self._assigned: dict[Kind, dict[ObjectKey, str | None]] = {POOL: {}, BEARER: {}, LINEUP: {}}
        self._pool_members: dict[ObjectKey, dict[ObjectKey, None]] = {}
        self._tenure_tasks: dict[str, asyncio.Task[None]] = {}
        self._tasks = BackgroundTasks(self._failed)
        self._rewinds = EtcdRestoreDetector(api, self.cache, self._tasks)
        # An upgrade that has not brought the lineup's CRD or role yet must not stop the renewals.
        self._unlisted = dict.fromkeys(kind for kind in CACHED_KINDS if kind is not LINEUP)
        self._gaps: dict[Kind, bool] = {}
        self._stopping = self._was_ready = False

    def unready(self) -> list[str]:
        """`helm --wait` reads status once the pods are ready, so by then it must not be left over from others."""
        if self._stopping:
            return ["handing over"]
        if self._unlisted:
            return ["the caches are not filled"]
        if self._was_ready:
            return []
        waiting = [f"Bmsc {name} is not served yet" for name, it in self.tenures.items() if not it.is_served]
        self._was_ready = not waiting
        return waiting

    def unhealthy(self) -> list[str]:
        failed = [f"the runner of Bmsc {name} failed" for name, it in self.tenures.items() if not it.is_healthy]
        return failed + (["a background task failed"] if self.failure else [])

    def start(self) -> None:
        self._tasks.spawn("unbound objects", self._unbound.run())
        self._tasks.spawn("large specs", self._read_large_specs())
        self._tasks.spawn("empty lists", self._repeat_empty_lists())

    async def stop(self) -> None:
        self._stopping = True
        for tenure in self.tenures.values():
            tenure.end()
        if self._tenure_tasks:
            await asyncio.wait(list(self._tenure_tasks.values()), timeout=15.0)
        await self._tasks.close()

    def watched(self, kind: Kind, body: Json, deleted: bool) -> None:
        try:
            if kind in CACHED_KINDS:
                known = self.cache.get(kind, key_of(body)) if deleted else None
                if known and known.uid == body["metadata"]["uid"] and needs_second_look(known):
                    self._tasks.spawn("confirm a deletion", look_again(self.cache, known))
                else:
                    self.cache.watched(kind, body, deleted=deleted)
            elif (key := owning_bearer(body)) and (runner := self._runner(self._assigned[BEARER].get(key))):
                runner.exposure_changed(key)
        except Exception as error:
            self._failed(error)

    def crds_changed(self, lacking_fields: Mapping[str, Collection[str]]) -> None:
        self._lacking_fields = lacking_fields
        for runner in filter(None, map(self._runner, self.tenures)):
            runner.crds_changed()

    def gap(self, kind: Kind) -> None:
        """A watch starts from a new version, so what came before must be listed."""
        if kind not in CACHED_KINDS:
            for name in self.tenures:
                if runner := self._runner(name):
                    for key in runner.index.bearers:
                        runner.exposure_changed(key)
            return
        if kind not in self._gaps and not self._stopping:
            self._tasks.spawn(f"list {kind.plural}", self._close_gaps(kind))
        self._gaps[kind] = True

    async def _close_gaps(self, kind: Kind) -> None:
        failures = 0
        while self._gaps[kind]:
            self._gaps[kind] = False
            try:
                await self.cache.resync(kind)
            except ApiError as error:
                failures += 1
                self._gaps[kind] = True
                log.warning("Cannot list %s: %s", kind.plural, error)
                await asyncio.sleep(backoff(failures, 0.25, 5.0))
        del self._gaps[kind]
        if kind in self._unlisted:
            del self._unlisted[kind]
            if not self._unlisted:
                log.info("Watching %d bearers", len(self.cache.objects[BEARER]))
                for bmsc in list(self.cache.objects[BMSC].values()):
                    self._review_tenure(bmsc.key.name, bmsc)

    async def _repeat_empty_lists(self) -> None:
        for pause in _EMPTY_LIST_PAUSES:
            await asyncio.sleep(pause)
            for kind in (NAMESPACE, BMSC, POOL, BEARER):
                if not self.cache.objects[kind] and kind not in self._unlisted:
                    self.gap(kind)

    async def _read_large_specs(self) -> None:
        while await self._room_changed.wait():
            self._room_changed.clear()
            try:
                for key in self._room.newly_fitting():
                    await self.cache.refresh(BEARER, key)
            except ApiError as error:
                log_setback(log, error, "Cannot read a large spec")
                self._room_changed.set()
            await asyncio.sleep(0.5)

    def _is_served(self, namespace: str) -> bool:
        labels = self._shared.cluster.namespace_labels(namespace)
        specs = (bmsc.spec for bmsc in self.cache.objects[BMSC].values())
        return any(isinstance(spec, BmscSpec) and NamespacePolicy(spec, labels).allowed for spec in specs)

    def _failed(self, error: BaseException) -> None:
        log.error("A background task failed", exc_info=error)
        self.failure = error

    def _runner(self, name: str | None) -> BmscRunner | None:
        tenure = self.tenures.get(name) if name else None
        return tenure.runner if tenure else None

    def _members(self, bmsc: str) -> Iterable[Resource]:
        for kind, assigned in self._assigned.items():
            yield from (self.cache.objects[kind][key] for key, name in assigned.items() if name == bmsc)

    def _changed(self, before: Resource | None, after: Resource | None) -> None:
        subject = after or before
        assert subject
        if subject.kind is NAMESPACE:
            if (before and before.labels) != (after and after.labels):
                self._room_changed.set()
                for running in filter(None, map(self._runner, self.tenures)):
                    running.namespace_changed(subject.key.name)
        elif subject.kind is BMSC:
            self._review_tenure(subject.key.name, after)
            self._rewinds.note(before, after, is_ours=subject.key.name in self.tenures)
            if (before and before.spec) is not (after and after.spec):
                self._room_changed.set()
            if after and (runner := self._runner(subject.key.name)):
                runner.observe(after)
            for tenure in self.tenures.values():
                tenure.check_rivals()
            if not (before and after):
                self._assign_again([it for kind in self._assigned for it in self.cache.objects[kind].values()])
        else:
            self._member_changed(subject, exists=after is not None, is_new=before is None)

    def _member_changed(self, resource: Resource, *, exists: bool, is_new: bool) -> None:
        if pool_key := resource.pool_key:
            members = self._pool_members.setdefault(pool_key, {})
            members[resource.key] = None
            if not exists:
                del members[resource.key]
                if not members:
                    del self._pool_members[pool_key]
        if is_new and resource.granted_by and (tenure := self.tenures.get(resource.granted_by)):
            tenure.load_again()  # Its runner did not see this bearer, and would start a second flow for it.
        if exists:
            self._assign(resource)
        elif runner := self._runner(self._assigned[resource.kind].pop(resource.key, None)):
            runner.remove(resource)
        if resource.kind is POOL and (is_new or not exists):
            self._assign_again([self.cache.objects[BEARER][key] for key in self._pool_members.get(resource.key, ())])

    def _assign_again(self, resources: list[Resource]) -> None:
        for resource in resources:
            name = self._bmsc_of(resource)
            if name is None or name != self._assigned[resource.kind].get(resource.key):
                self._assign(resource)

    def _assign(self, resource: Resource) -> None:
        assigned = self._assigned[resource.kind]
        earlier, name = assigned.get(resource.key), self._bmsc_of(resource)
        assigned[resource.key] = name
        if earlier != name and (runner := self._runner(earlier)):
            runner.remove(resource)
        if name is None:
            self._unbound.consider(resource)
        elif runner := self._runner(name):
            runner.observe(resource)

    def _named_bmsc(self, resource: Resource) -> str | None:
        # A bearer stays with the Bmsc whose TMGI it holds, even if its pool was removed by force.
        if resource.granted_by and self.cache.get(BMSC, ObjectKey("", resource.granted_by)):
            return resource.granted_by
        pool = self.cache.get(POOL, resource.pool_key) if resource.pool_key else None
        return pool.bmsc_name if pool else resource.bmsc_name

    def _bmsc_of(self, resource: Resource) -> str | None:
        name = self._named_bmsc(resource)
        return name if name and self.cache.get(BMSC, ObjectKey("", name)) else None

    def _missing(self, resource: Resource) -> Identity | None:
        if self._bmsc_of(resource):
            return None
        if name := resource.granted_by or self._named_bmsc(resource):
            return BMSC, ObjectKey("", name)
        assert resource.pool_key
        return POOL, resource.pool_key

    def _review_tenure(self, name: str, bmsc: Resource | None) -> None:
        ours = bmsc and (not self._selector or self._selector.matches(bmsc.labels or {}))
        tenure = self.tenures.get(name)
        if tenure and not ours:
            self.tenures.pop(name).end()
            if bmsc and tenure.runner:
                tenure.runner.halt()  # It no longer hears of changes, and another deployment takes over.
        elif bmsc and ours and not (tenure or self._unlisted or self._stopping):
            tenure = self.tenures[name] = BmscSupervisor(bmsc, self._shared)
            task = self._tasks.spawn(f"Bmsc {name}", tenure.run(self._tenure_tasks.get(name)))
            self._tenure_tasks[name] = task
            task.add_done_callback(lambda _: self._tenure_tasks.get(name) is task and self._tenure_tasks.pop(name))
