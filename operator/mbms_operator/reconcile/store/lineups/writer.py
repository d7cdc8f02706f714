"""When lineups are written: lost ports before any START, new ones before a bearer's status, and within a budget.

A port is in lineups for one bearer at most. So it leaves before its STOP, and it enters a lineup for its next
bearer only when it has left those of its last. Every such wait is bounded, as a write may never succeed.
"""

import contextlib
import itertools
import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mbms_operator.api.kinds import ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, LeaderLease
from mbms_operator.reconcile.store.lineups.index import LineupIndex, LineupRecord
from mbms_operator.reconcile.store.lineups.port_withdrawal import PortWithdrawal
from mbms_operator.reconcile.store.lineups.status import port_of, write_lineup
from mbms_operator.reconcile.store.write_queue import StatusWriteQueue
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import BackgroundTasks

log = logging.getLogger(__name__)

_AT_ONCE, _AT_ONCE_IN_A_NAMESPACE = 16, 2
_BUDGET, _REFILL, _BASE_COST = 12_000, 500, 50
"""For a namespace, in listed bearers: at once, and in each second. A write also costs for being one."""
_BEHIND_A_BACKLOG = 2.0
_HANGS_AFTER = 1.0
_GATHERING, _GATHERING_FOR_EACH_ENTRY = 0.05, 0.0003
"""How long a lineup waits for changes that are about to follow. A write of it takes a third of the second figure."""
_LOOK_AGAIN = 0.1
_FIRST_AUDITS = 5.0
"""How long a new runner waits for an audit before it lists a port that its predecessor may have withdrawn."""


class _LineupWrite(NamedTuple):
    bearers: dict[Bearer, None]
    """Those whose entries it changes."""
    began: float


class LineupWriter:
    def __init__(
        self,
        components: RunnerComponents,
        cluster: ClusterClient,
        lease: LeaderLease,
        tasks: BackgroundTasks,
        queue: StatusWriteQueue,
        on_written: Callable[[], None],
        announce: Callable[[KubeEvent], None],
    ) -> None:
        self.index = LineupIndex(components)
        self._components = components
        self._cluster = cluster
        self._lease = lease
        self._tasks = tasks
        self._queue = queue
        self._on_written = on_written
        self._announce = announce
        self._writing: dict[LineupRecord, _LineupWrite] = {}
        self._failures: dict[LineupRecord, int] = {}
        self._not_before: dict[LineupRecord, float] = {}
        self._spent_until: dict[str, float] = {}
        self._audits_until = clock.now() + _FIRST_AUDITS

    @property
    def is_busy(self) -> bool:
        return bool(self._writing or self.index.changed.keys() - self._failures.keys())

    @property
    def is_recovering(self) -> bool:
        return bool(self._writing) or self._is_asking() or any(it.is_recovering for it in self.index.changed)

    def observe(self, resource: Resource) -> None:
        if (lineup := self.index.observe(resource)) not in self._writing:
            self.index.mark(lineup)  # Someone else may have written its status.

    def remove(self, resource: Resource) -> None:
        if lineup := self.index.all.get(resource.key):
            self._failures.pop(lineup, None)
            self._not_before.pop(lineup, None)
            self.index.remove(lineup)
        self._on_written()

    def review_all(self) -> None:
        for lineup in self.index.all.values():
            self.index.mark(lineup)

    def shows_lost_ports(self, now: float) -> bool:
        """A BM-SC may give a lost port to the next START, and a sender would then speak on another's bearer."""
        return bool(self._holding(now, lambda _, withdrawal: withdrawal.is_loss))

    def is_withdrawing(self, bearer: ObjectKey, now: float) -> bool:
        def has_it(lineup: LineupRecord, withdrawal: PortWithdrawal) -> bool:
            return lineup.resource.key.namespace == bearer.namespace and bearer.name in withdrawal.entries

        record = self._components.index.bearers.get(bearer)
        if record and self._components.work_queue.has(record):  # The roster has yet to hear of the request.
            self.index.review(record)
        return bool(self._holding(now, has_it))

    def has_yet_to_store(self, bearer: Bearer) -> bool:
        """Return whether a change of the bearer's entry is on its way into a lineup that can be written."""
        if not (self.index.changed or self._writing):
            return False
        unwritten = (bearer in it.unstored and it not in self._failures for it in self.index.of(bearer))
        return any(bearer in write.bearers for write in self._writing.values()) or any(unwritten)

    def pump(self, now: float) -> None:
        if not self._lease.is_held:
            for lineup in self.index.withdrawing:
                for withdrawal in lineup.withdrawals:
                    withdrawal.holds_until = math.inf
            return
        if self.index.changed:
            self._begin_writes(now)
        if self.index.turned_away and "turned away" not in self._components.deadlines:
            self._tell_one_turned_away(now)

    def _holding(self, now: float, concerns: Callable[[LineupRecord, PortWithdrawal], bool]) -> list[PortWithdrawal]:
        """Return the withdrawals that the caller must still wait for, and wake the runner when that wait is over."""
        holding = []
        for lineup in self.index.withdrawing:
            for withdrawal in (it for it in lineup.withdrawals if concerns(lineup, it)):
                if withdrawal.holds_until == math.inf and lineup in self._failures:  # It gets new tries in that time.
                    self._failures[lineup] = 0
                    self._not_before.pop(lineup, None)
                if withdrawal.holds(now, len(self._components.index.bearers)):
                    self._components.deadlines.set_if_sooner(
                        "withdrawal", withdrawal.holds_until, self._components.wake
                    )
                    holding.append(withdrawal)
        return holding

    def _is_asking(self) -> bool:
        components = self._components
        is_under_way = components.allocator.in_flight or components.journal.pending or components.restoration.is_asking
        return components.context.may_send and bool(is_under_way or components.work_queue.is_busy)

    def _begin_writes(self, now: float) -> None:
        busy, soonest = Counter(it.resource.key.namespace for it in self._writing), math.inf
        under_way = sum(now < write.began + _HANGS_AFTER for write in self._writing.values())
        for lineup in sorted(self.index.changed, key=_turn):
            namespace = lineup.resource.key.namespace
            has_turn = lineup.is_recovering or lineup.leaving or busy[namespace] < _AT_ONCE_IN_A_NAMESPACE
            if lineup in self._writing or not has_turn:
                continue
            if (due := self._due_at(lineup) if under_way < _AT_ONCE else now + _LOOK_AGAIN) > now:
                soonest = min(soonest, due)
            elif self._begin(lineup, now):
                busy[namespace] += 1
                under_way += 1
        self._components.deadlines.set("lineups", soonest, self._components.wake)

    def _tell_one_turned_away(self, now: float) -> None:
        self._components.deadlines.set("turned away", now + _BASE_COST / _REFILL, self._components.wake)
        for lineup in list(itertools.islice(self.index.turned_away, 64)):
            if lineup not in self._writing and self._not_before.get(lineup, 0.0) <= now and self._begin(lineup, now):
                return

    def _due_at(self, lineup: LineupRecord) -> float:
        due = self._not_before.get(lineup, 0.0)
        if lineup.leaving:
            return due if lineup in self._failures else 0.0
        # Changes that are about to follow are worth a wait, and in a burst the budget is saved for its end.
        if lineup.is_recovering:
            if not self._is_asking() or not any(it.was_lost for it in lineup.members.values()):
                return due
            # The first entries are the most urgent and the cheapest to write, so they wait the least.
            entries = max(3 * len(lineup.shown) * len(self.index.changed), len(lineup.members)) if lineup.shown else 0
            return max(due, lineup.changed_at + _GATHERING + _GATHERING_FOR_EACH_ENTRY * entries)
        if self._queue.has_backlog():
            spent_until = self._spent_until.get(lineup.resource.key.namespace, 0.0)
            return max(due, spent_until, lineup.changed_at + _BEHIND_A_BACKLOG)
        due = max(due, self._affordable_at(lineup))
        if self._is_asking():
            return max(due, lineup.changed_at + _GATHERING + _GATHERING_FOR_EACH_ENTRY * len(lineup.members))
        return due

    def _affordable_at(self, lineup: LineupRecord) -> float:
        return self._spent_until.get(lineup.resource.key.namespace, -math.inf) - _BUDGET / _REFILL

    def _not_yet_listed(self, lineup: LineupRecord, now: float) -> dict[Bearer, None]:
        """Return the bearers whose new entries must wait for a later write."""
        new = {
            bearer: port
            for bearer, it in lineup.members.items()
            if it.entry and (port := port_of(it.entry)) and bearer.key.name not in lineup.shown
        }
        if not new:
            return {}
        # A withdrawal never waits for the budget, so it must not carry other changes past it.
        if lineup.leaving and not lineup.is_recovering and now < self._affordable_at(lineup):
            return dict.fromkeys(new)
        ports = set(new.values())

        def has_one(other: LineupRecord, withdrawal: PortWithdrawal) -> bool:
            return other is not lineup and not ports.isdisjoint(map(port_of, withdrawal.entries.values()))

        taken = {port_of(entry) for it in self._holding(now, has_one) for entry in it.entries.values()}
        awaits_audits = now < self._audits_until and self._components.context.spec.audit.flows
        return {
            bearer: None
            for bearer, port in new.items()
            if port in taken or (awaits_audits and bearer.flow and bearer.flow.is_inherited)
        }

    def _begin(self, lineup: LineupRecord, now: float) -> bool:
        resource, stored = lineup.resource, lineup.resource.status
        left_out = self._not_yet_listed(lineup, now)
        status = write_lineup(resource, lineup.members, self.index.problem(lineup), stored, left_out)
        write, is_free = _LineupWrite(lineup.unstored, now), lineup.is_recovering
        self.index.rendered(lineup)
        self._not_before.pop(lineup, None)
        lineup.shown |= {entry["name"]: entry for entry in status.get("bearers", ())}
        if left_out:
            self.index.mark(lineup)
            lineup.unstored, lineup.is_recovering = left_out, is_free
            self._not_before[lineup] = now + _LOOK_AGAIN
        if status == stored and lineup not in self._failures:
            self.index.stored(lineup, status)
            self._on_written()
            return False
        if lineup.is_served and not is_free:
            cost = _BASE_COST + max(len(it.get("bearers", ())) for it in (status, stored))
            self._spent_until = {key: until for key, until in self._spent_until.items() if until > now}
            self._spent_until[resource.key.namespace] = (
                self._spent_until.get(resource.key.namespace, now) + cost / _REFILL
            )
        self._writing[lineup] = write
        self._tasks.spawn("lineup writer", self._write(lineup, status))
        return True

    async def _write(self, lineup: LineupRecord, status: Json) -> None:
        resource, began = lineup.resource, clock.now()
        try:
            version = await self._cluster.write_status(resource, status)
            log.debug("MbmsLineup %s lists %d bearers, after %.3fs", resource.key, status["onAir"], clock.now() - began)
            self._failures.pop(lineup, None)
            self.index.stored(lineup, status)
            if version != lineup.resource.version:
                self.index.mark(lineup)
        except ApiError as error:
            await self._failed(lineup, error)
        finally:
            del self._writing[lineup]
            self._on_written()

    async def _failed(self, lineup: LineupRecord, error: ApiError) -> None:
        resource = lineup.resource
        if error.is_refusal:  # Better no list than one with ports that may be another's.
            problem, stored = problems.write_refused("status", error), resource.status
            if lineup not in self._failures:
                self._announce(KubeEvent(resource, problem.reason, problem.message, True))
            with contextlib.suppress(ApiError):
                if (empty := write_lineup(resource, {}, problem, stored)) != stored:
                    await self._cluster.write_status(resource, empty)
                self.index.stored(lineup, empty)
        if self.index.all.get(resource.key) is not lineup:
            return
        self.index.not_stored(lineup)
        lineup.unstored |= self._writing[lineup].bearers
        if error.is_stale and lineup not in self._failures:
            return
        count = self._failures[lineup] = self._failures.get(lineup, 0) + 1
        # Requests wait for a withdrawal, so several tries must fit into that wait.
        self._not_before[lineup] = clock.now() + backoff(count, 0.03 if lineup.leaving else 0.25, 10.0)
        log_setback(log, error, "Cannot write MbmsLineup %s", resource.key)


def _turn(lineup: LineupRecord) -> tuple[bool, int]:
    """Withdrawals go first. Where many wait, as after a restart, the lineup with the most urgent bearer leads."""
    bearers = itertools.islice(lineup.unstored or lineup.members, 64)
    return not lineup.leaving, min((bearer.priority for bearer in bearers), default=LOWEST_PRIORITY)
