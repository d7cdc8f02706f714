"""The Bmsc's own status, which holds the journal, and the one task that writes it."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.common import FINALIZER
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import FEATURE_NAMES, Feature, feature_names
from mbms_operator.reasons import Reason
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.conditions import base_status, shortfall, summary
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, LeaderLease
from mbms_operator.reconcile.requests.journal_format import RELEASED_ALL
from mbms_operator.reconcile.store.pool_status import write_unpooled
from mbms_operator.reconcile.store.state_writer_field import StateWriterField
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)

_LOAD_STEP = 15
"""Load is written again only when it has moved this far, so that steady state stays silent."""
_CLEAN_UP_PER_ENTRY, _LONGEST_CLEAN_UP = 0.004, 3.0
_GATHERING = 0.02
"""In a burst, a write waits this many seconds for more requests."""
_GATHERING_PER_ENTRY = 0.0002
"""A longer journal is dearer to write, so each of its entries adds to that wait."""
_LONGEST_GATHERING = 0.25
_CONNECTING_GRACE = 2.0


def own_state(resource: Resource) -> Json:
    """The stored state, unless it was copied from another object, as by a restore from backup."""
    state: Json = resource.status.get("state", {})
    return state if state.get("uid") == resource.uid and "epoch" in state and "ownRestartCounter" in state else {}


def stored_writer(resource: Resource) -> StateWriterField:
    """Return the writer of the object's own state. Its `runner` is empty if there is none."""
    return StateWriterField.parse(own_state(resource).get("writer", ""))


def stored_remote(status: Json, state: Json) -> KnownBmsc:
    if not state:
        return KnownBmsc()
    features = None
    if "features" in status:
        features = Feature(sum(feature for feature, name in FEATURE_NAMES.items() if name in status["features"]))
    return KnownBmsc(
        status.get("host"), features, status.get("restartCounter"), state.get("originStateId"), state.get("formerHost")
    )


@dataclass(slots=True)
class BmscStatusInputs:
    """What the runner has to say about the Bmsc, beyond its parts and the link."""

    resource: Resource
    writer: str
    own_counter: int
    restarts: int
    last_restart_time: str | None
    clean: bool = False
    serves: bool = True
    """False while it must keep off the BM-SC, and so has no state to store."""
    problem: Problem | None = None
    tls_problem: Problem | None = None
    crd_problem: Problem | None = None
    finished: bool = False
    handled_reset: str | None = None
    records: StateWriterField = field(init=False)
    was_reset: bool = False
    remote: KnownBmsc = field(default_factory=KnownBmsc)
    """What is stored of the BM-SC. A new counter or host is taken in only with the fate of the TMGIs of the old one."""

    def __post_init__(self) -> None:
        state = own_state(self.resource)
        asked = self.resource.reset
        self.records = replace(stored_writer(self.resource), runner=self.writer)
        # New state begins with a release of everything anyway. The first release's CRD prunes lastHandledReset.
        is_handled = not state or (asked and self.records.is_latest_reset(asked))
        self.handled_reset = asked if is_handled else self.resource.status.get("lastHandledReset")
        self.records = self.records.with_reset(self.handled_reset)
        self.was_reset = state.get("wasReset", False)

    @property
    def reset_has_changed(self) -> bool:
        return bool(self.resource.reset and self.resource.reset != self.handled_reset)

    def take_reset(self) -> bool:
        """Note the annotation's value as handled, and return whether it asks for a reset.

        A value that was handled before asks for none. A rollback in Git, or a sync after `reset`, can bring it back.
        """
        assert self.resource.reset
        is_new = not self.records.knows_reset(self.resource.reset)
        self.handled_reset = self.resource.reset
        self.records = self.records.with_reset(self.handled_reset)
        self.was_reset |= is_new
        return is_new

    def note_crds(self, problem: Problem | None) -> None:
        self.crd_problem = problem

    def observe(self, resource: Resource) -> Resource:
        """Returns the one before."""
        before, self.resource = self.resource, resource
        return before

    def take_in(self, remote: KnownBmsc) -> None:
        if remote != self.remote:
            self.remote = replace(remote)

    def count_restart(self, wall: float) -> None:
        self.restarts, self.last_restart_time = self.restarts + 1, clock.rfc3339(wall)
        self.was_reset = False

    def conclude(self, problem: Problem | None, tls_problem: Problem | None, *, clean: bool, finished: bool) -> None:
        self.problem, self.tls_problem, self.clean, self.finished = problem, tls_problem, clean, finished


class BmscStatusWriter:
    def __init__(
        self,
        view: BmscStatusInputs,
        components: RunnerComponents,
        link: Link,
        cluster: ClusterClient,
        lease: LeaderLease,
        catch_up: Callable[[], None],
        warn: Callable[[Problem], None],
    ) -> None:
        self._warn = warn
        self._refusal: Problem | None = None
        self._view = view
        self._components = components
        self._link = link
        self._cluster = cluster
        self._lease = lease
        self._catch_up = catch_up
        self._changed = asyncio.Event()
        self._urgent = asyncio.Event()
        self._gathered = asyncio.Event()
        self._loads: dict[str, int] = {}
        self._seen: object = None
        self._began = clock.now()
        # It starts from the clock, because a release that stores no serial may have had the state in between.
        self._serial: int = own_state(view.resource).get("serial") or int(clock.wall() * 1000)
        self._serial_revision = 0

    def look(self, *, force: bool = False) -> None:
        """Called after every step, so it only compares a few values."""
        journal, view, link = self._components.journal, self._view, self._link
        remote = view.remote
        seen = (
            (view.resource.generation, view.resource.is_protected, view.problem, view.tls_problem, view.finished),
            (view.crd_problem, view.handled_reset),
            (self._components.tmgi_tracker.longest_lifetime, len(self._components.index.unlisted)),
            (remote.host, remote.features, remote.restart_counter, remote.state_id),
            (self._components.context.path_lost, link.slowness.problem),
            (self._rough("", link.load_percent), self._peers(), self._lease.is_held),
        )
        if force or seen != self._seen or journal.needed_revision > journal.stored_revision:
            self._seen = seen
            self._urgent.set()
        if self._urgent.is_set() or journal.revision > journal.stored_revision:
            self._changed.set()
        if self._components.review.more_is_coming and not journal.has_waiting:
            self._gathered.clear()
        else:
            self._gathered.set()

    async def run(self) -> None:
        failures = 0
        while True:
            await self._changed.wait()
            # A long journal is dear to write, so its clean-up waits for more to gather.
            entries = len(self._components.journal.entries)
            await wait_for_event(self._urgent, min(_CLEAN_UP_PER_ENTRY * entries, _LONGEST_CLEAN_UP))
            await wait_for_event(self._gathered, min(_GATHERING + _GATHERING_PER_ENTRY * entries, _LONGEST_GATHERING))
            self._catch_up()
            self._changed.clear()
            self._urgent.clear()
            if not self._lease.is_held:
                continue
            try:
                await self._write(must=failures > 0)
                failures, self._refusal = 0, None
            except ApiError as error:
                failures += 1
                if error.is_refusal:
                    await self._say_refused(error)
                if not error.is_stale or failures > 3:
                    log_setback(log, error, "Cannot write Bmsc %s", self._components.context.name)
                    await asyncio.sleep(backoff(failures, 0.25, 2.0))
                self.look(force=True)
            self._components.wake()

    async def _say_refused(self, error: ApiError) -> None:
        resource = self._view.resource
        is_finalizer = self._view.finished or not (resource.is_protected or resource.deleting)
        problem, stored = problems.write_refused("finalizer" if is_finalizer else "status", error), resource.status
        if problem != self._refusal:
            self._warn(problem)
        self._refusal = problem
        if (status := stored | base_status(resource.generation, summary(problem), stored)) != stored:
            with contextlib.suppress(ApiError):
                await self._cluster.write_status(resource, status)

    async def _write(self, *, must: bool) -> None:
        view, journal = self._view, self._components.journal
        resource = view.resource
        if not resource.is_protected and not resource.deleting:
            await self._cluster.write_finalizers(resource, [*resource.finalizers, FINALIZER])
            return
        revision, finished, stored = journal.revision, view.finished, resource.status
        if revision != self._serial_revision:
            self._serial += 1
            self._serial_revision = revision
        status = self._render(stored)
        if must or status != stored:
            await self._cluster.write_status(resource, status)
        journal.confirm(revision)
        if journal.needed_revision <= revision:
            self._urgent.clear()
            self.look(force=status["observedGeneration"] != view.resource.generation or self._differs(status))
        if finished and view.resource.is_protected:
            await self._cluster.write_finalizers(
                view.resource, [it for it in view.resource.finalizers if it != FINALIZER]
            )

    def _differs(self, written: Json) -> bool:
        """Whether more than the journal changed while that was being written."""
        now = self._render(written, with_journal=False)
        state = {key: value for key, value in written.get("state", {}).items() if key != "journal"}
        return now != (written | {"state": state} if state else written)

    def _render(self, stored: Json, *, with_journal: bool = True) -> Json:
        view, components, remote = self._view, self._components, self._view.remote
        generation = view.resource.generation
        facts = summary(
            (view.finished and self._refusal) or view.problem,
            Reason.CONNECTED,
            f"Connected to {remote.host or 'the BM-SC'}.",
        )
        facts += shortfall("CredentialsValid", view.tls_problem) + shortfall("Responsive", self._link.slowness.problem)
        facts += shortfall("CrdsCurrent", view.crd_problem)
        status = base_status(generation, facts, stored)
        if not view.serves:
            return stored | status
        status["peers"] = self._peers()
        # A hand-over is no outage, so the last word stands while we connect.
        grace_ends = self._began + _CONNECTING_GRACE
        connecting = view.problem and view.problem.reason == Reason.CONNECTING and clock.now() < grace_ends
        if connecting and view.clean and stored.get("observedGeneration") == generation:
            status |= {key: stored[key] for key in ("conditions", "peers") if key in stored}
            components.deadlines.set("grace", grace_ends, lambda: self.look(force=True))
        state = {
            "uid": view.resource.uid,
            "epoch": components.epoch.start,
            "ownRestartCounter": view.own_counter,
            "writer": str(replace(view.records, release_in_doubt=components.journal.line_for_all == RELEASED_ALL)),
            "clean": view.clean,
            "serial": self._serial,
            "originStateId": remote.state_id,
            "tmgiLifetime": components.tmgi_tracker.longest_lifetime,
            "pathLost": components.context.path_lost or None,
            "wasReset": view.was_reset or None,
            "formerHost": remote.former_host,
            "unpooled": write_unpooled(components.index.unlisted) or None,
            "journal": (components.journal.dump() or None) if with_journal else None,
        }
        fields = {
            "host": remote.host,
            "restartCounter": remote.restart_counter,
            "restarts": view.restarts,
            "lastRestartTime": view.last_restart_time,
            "loadPercent": self._loads.get(""),
            "lastHandledReset": view.handled_reset,
            "state": without_empty(state),
        }
        features = {} if remote.features is None else {"features": feature_names(remote.features)}
        return status | without_empty(fields) | features

    def _peers(self) -> list[Json]:
        return [
            without_empty(
                {
                    "address": str(route.endpoint.address),
                    "connected": route.is_open,
                    "host": route.remote and route.remote.host,
                    "message": route.problem and route.problem.message,
                    "loadPercent": self._rough(str(route.endpoint.address), route.load_percent),
                }
            )
            for route in self._link.routes
        ]

    def _rough(self, key: str, percent: int | None) -> int | None:
        if percent is not None and abs(percent - self._loads.get(key, -_LOAD_STEP)) >= _LOAD_STEP:
            self._loads[key] = percent
        return self._loads.get(key)
