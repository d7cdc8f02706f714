"""Deciding when each lineup is written, and writing it.

Senders take their ports from lineups, so the order matters. A lost port leaves before any START, a port leaves before
its STOP, and a new port is listed before the bearer's own status shows it. A port enters a lineup for its next bearer
only when it has left those of its last one. Every such wait is bounded, because a write may never succeed.

A large lineup is dear to write, so each namespace has a budget for changes that its tenant causes.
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
from mbms_operator.mb2.results import Problem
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

_AT_ONCE = 16
_AT_ONCE_IN_A_NAMESPACE = 2
_BUDGET = 12_000
"""The most tokens that a namespace can save. A write costs `_BASE_COST`, plus one for each bearer that it lists."""
_REFILL = 500
"""The tokens that a namespace regains each second."""
_BASE_COST = 50
_BEHIND_A_BACKLOG = 2.0
"""The seconds that an ordinary change waits while bearers' status has a backlog."""
_HANGS_AFTER = 1.0
"""A write that takes longer than this many seconds no longer counts toward `_AT_ONCE`."""
_GATHERING = 0.05
"""The seconds that a lineup waits for changes that are about to follow."""
_GATHERING_FOR_EACH_ENTRY = 0.0003
"""Each entry adds this much to that wait, which is three times what it adds to the write."""
_LOOK_AGAIN = 0.1
_FIRST_AUDITS = 5.0
"""The seconds that a new leader waits for an audit before it lists a port that the last one may have withdrawn."""


class _LineupWrite(NamedTuple):
    """A write of a lineup that is under way."""

    bearers: dict[Bearer, None]
    """The bearers whose entries the write changes."""
    began: float


class LineupWriter:
    """Schedules and makes the writes of all lineups of a Bmsc. It is the dispatcher's `LineupWriteBarrier`."""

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
        self.refused: set[LineupRecord] = set()
        """The API server has refused the last write of these lineups."""
        self._components = components
        self._cluster = cluster
        self._lease = lease
        self._tasks = tasks
        self._queue = queue
        self._on_written = on_written
        self._record_event = announce
        self._writing: dict[LineupRecord, _LineupWrite] = {}
        self._failures: dict[LineupRecord, int] = {}
        self._not_before: dict[LineupRecord, float] = {}
        self._spent_until: dict[str, float] = {}
        """The time at which each namespace's budget is full again."""
        self._audits_until = clock.now() + _FIRST_AUDITS

    @property
    def is_busy(self) -> bool:
        return bool(self._writing or self.index.changed.keys() - self._failures.keys())

    @property
    def is_recovering(self) -> bool:
        """Return whether lineups may still be catching up with a loss."""
        return bool(self._writing) or self._is_asking() or any(lineup.is_recovering for lineup in self.index.changed)

    def observe(self, resource: Resource) -> None:
        lineup = self.index.observe(resource)
        if lineup not in self._writing:
            self.index.mark_changed(lineup)  # Someone else may have written its status.

    def remove(self, resource: Resource) -> None:
        if lineup := self.index.all.get(resource.key):
            self._failures.pop(lineup, None)
            self.refused.discard(lineup)
            self._not_before.pop(lineup, None)
            self.index.remove(lineup)
        self._on_written()

    def mark_all_changed(self) -> None:
        for lineup in self.index.all.values():
            self.index.mark_changed(lineup)

    def shows_lost_ports(self, now: float) -> bool:
        """Return whether STARTs must wait.

        A BM-SC may give a lost port to the next START, and a sender would then speak on another's bearer.
        """
        return bool(self._holding(now, lambda _, withdrawal: withdrawal.is_loss))

    def is_withdrawing(self, bearer: ObjectKey, now: float) -> bool:
        def has_it(lineup: LineupRecord, withdrawal: PortWithdrawal) -> bool:
            return lineup.resource.key.namespace == bearer.namespace and bearer.name in withdrawal.entries

        record = self._components.index.bearers.get(bearer)
        if record and self._components.work_queue.has(record):  # The index has yet to hear of the request.
            self.index.update_bearer(record)
        return bool(self._holding(now, has_it))

    def has_yet_to_store(self, bearer: Bearer) -> bool:
        """Return whether a change of the bearer's entry is on its way into a lineup that can be written."""
        if not (self.index.changed or self._writing):
            return False
        unwritten = (bearer in lineup.unstored and lineup not in self._failures for lineup in self.index.of(bearer))
        return any(bearer in write.bearers for write in self._writing.values()) or any(unwritten)

    def write_due(self, now: float) -> None:
        """Start the writes that are due.

        Without the Lease none can be made, so the waits for withdrawals start anew.
        """
        if not self._lease.is_held:
            for lineup in self.index.withdrawing:
                for withdrawal in lineup.withdrawals:
                    withdrawal.holds_until = math.inf
            return
        if self.index.changed:
            self._begin_writes(now)
        if self.index.over_limit and "lineups over the limit" not in self._components.deadlines:
            self._write_one_over_limit(now)

    def _holding(self, now: float, concerns: Callable[[LineupRecord, PortWithdrawal], bool]) -> list[PortWithdrawal]:
        """Return the withdrawals that the caller must still wait for, and wake the runner when that wait is over."""
        holding = []
        for lineup in self.index.withdrawing:
            for withdrawal in (each for each in lineup.withdrawals if concerns(lineup, each)):
                if withdrawal.holds_until == math.inf and lineup in self._failures:  # Retry during the wait.
                    self._failures[lineup] = 0
                    self._not_before.pop(lineup, None)
                if withdrawal.holds(now, len(self._components.index.bearers)):
                    self._components.deadlines.set_if_sooner(
                        "withdrawal", withdrawal.holds_until, self._components.wake
                    )
                    holding.append(withdrawal)
        return holding

    def _is_asking(self) -> bool:
        """Return whether requests are under way or about to be, so that more changes will follow."""
        components = self._components
        is_under_way = (
            components.allocator.in_flight or components.journal.pending or components.restoration.is_checking
        )
        return components.context.may_send and bool(is_under_way or components.work_queue.is_busy)

    def _begin_writes(self, now: float) -> None:
        in_namespace = Counter(lineup.resource.key.namespace for lineup in self._writing)
        under_way = sum(now < write.began + _HANGS_AFTER for write in self._writing.values())
        soonest = math.inf
        for lineup in sorted(self.index.changed, key=_write_order):
            namespace = lineup.resource.key.namespace
            has_turn = lineup.is_recovering or lineup.leaving or in_namespace[namespace] < _AT_ONCE_IN_A_NAMESPACE
            if lineup in self._writing or not has_turn:
                continue
            due = self._due_at(lineup) if under_way < _AT_ONCE else now + _LOOK_AGAIN
            if due > now:
                soonest = min(soonest, due)
            elif self._begin(lineup, now):
                in_namespace[namespace] += 1
                under_way += 1
        self._components.deadlines.set("lineups", soonest, self._components.wake)

    def _write_one_over_limit(self, now: float) -> None:
        """Write the status of one lineup that is over the limit, at the pace of one namespace's budget."""
        self._components.deadlines.set("lineups over the limit", now + _BASE_COST / _REFILL, self._components.wake)
        for lineup in list(itertools.islice(self.index.over_limit, 64)):
            if lineup not in self._writing and self._not_before.get(lineup, 0.0) <= now and self._begin(lineup, now):
                return

    def _due_at(self, lineup: LineupRecord) -> float:
        """Return the time at which the lineup's changes are to be written."""
        due = self._not_before.get(lineup, 0.0)
        if lineup.leaving:  # Requests wait for a withdrawal, so only a back-off can delay it.
            return due if lineup in self._failures else 0.0
        if lineup.is_recovering:
            return max(due, self._recovery_gathered_at(lineup))
        if self._queue.has_backlog():  # In a burst, the budget is saved for the burst's end.
            spent_until = self._spent_until.get(lineup.resource.key.namespace, 0.0)
            return max(due, spent_until, lineup.changed_at + _BEHIND_A_BACKLOG)
        due = max(due, self._affordable_at(lineup))
        if self._is_asking():
            return max(due, lineup.changed_at + _GATHERING + _GATHERING_FOR_EACH_ENTRY * len(lineup.members))
        return due

    def _recovery_gathered_at(self, lineup: LineupRecord) -> float:
        """Return the time until which a lineup waits for more of its lost bearers to return."""
        if not self._is_asking() or not any(member.was_lost for member in lineup.members.values()):
            return 0.0
        # The first entries are the most urgent and the cheapest to write, so they wait the least.
        entries = max(3 * len(lineup.shown) * len(self.index.changed), len(lineup.members)) if lineup.shown else 0
        return lineup.changed_at + _GATHERING + _GATHERING_FOR_EACH_ENTRY * entries

    def _affordable_at(self, lineup: LineupRecord) -> float:
        return self._spent_until.get(lineup.resource.key.namespace, -math.inf) - _BUDGET / _REFILL

    def _not_yet_listed(self, lineup: LineupRecord, now: float) -> dict[Bearer, None]:
        """Return the bearers whose new entries must wait for a later write."""
        new_ports = {
            bearer: port_of(member.entry)
            for bearer, member in lineup.members.items()
            if member.entry and bearer.key.name not in lineup.shown
        }
        if not new_ports:
            return {}
        # A withdrawal never waits for the budget, so it must not carry other changes past the budget.
        if lineup.leaving and not lineup.is_recovering and now < self._affordable_at(lineup):
            return dict.fromkeys(new_ports)
        taken = self._ports_leaving_others(lineup, set(new_ports.values()), now)
        return {bearer: None for bearer, port in new_ports.items() if port in taken or self._awaits_audit(bearer, now)}

    def _ports_leaving_others(self, lineup: LineupRecord, wanted: set[object], now: float) -> set[object]:
        """Return the ports in those withdrawals of other lineups that hold a wanted port, and must still be awaited."""

        def holds_wanted_port(other: LineupRecord, withdrawal: PortWithdrawal) -> bool:
            return other is not lineup and not wanted.isdisjoint(map(port_of, withdrawal.entries.values()))

        withdrawals = self._holding(now, holds_wanted_port)
        return {port_of(entry) for withdrawal in withdrawals for entry in withdrawal.entries.values()}

    def _awaits_audit(self, bearer: Bearer, now: float) -> bool:
        is_inherited = bearer.flow is not None and bearer.flow.is_inherited
        return is_inherited and now < self._audits_until and self._components.context.spec.audit.flows

    def _begin(self, lineup: LineupRecord, now: float) -> bool:
        """Render the lineup, start a write if its status has changed, and return whether one was started."""
        resource = lineup.resource
        stored = resource.status
        left_out = self._not_yet_listed(lineup, now)
        status = write_lineup(resource, lineup.members, self.index.problem(lineup), stored, left_out)
        write = _LineupWrite(lineup.unstored, now)
        is_recovering = lineup.is_recovering
        self.index.rendered(lineup)
        self._not_before.pop(lineup, None)
        lineup.shown |= {entry["name"]: entry for entry in status.get("bearers", ())}
        if left_out:
            self.index.mark_changed(lineup)
            lineup.unstored = left_out
            lineup.is_recovering = is_recovering
            self._not_before[lineup] = now + _LOOK_AGAIN
        if status == stored and lineup not in self._failures:
            self.index.stored(lineup, status)
            self._on_written()
            return False
        if lineup.is_served and not is_recovering:
            entries = max(len(status.get("bearers", ())), len(stored.get("bearers", ())))
            self._spend(resource.key.namespace, _BASE_COST + entries, now)
        self._writing[lineup] = write
        self._tasks.spawn("lineup writer", self._write(lineup, status))
        return True

    def _spend(self, namespace: str, tokens: int, now: float) -> None:
        self._spent_until = {other: until for other, until in self._spent_until.items() if until > now}
        self._spent_until[namespace] = self._spent_until.get(namespace, now) + tokens / _REFILL

    async def _write(self, lineup: LineupRecord, status: Json) -> None:
        resource = lineup.resource
        began = clock.now()
        try:
            version = await self._cluster.write_status(resource, status)
            log.debug(
                "MbmsLineup %s lists %d bearers, after %.3fs",
                resource.key,
                status["onAir"],
                clock.now() - began,
                extra=self._components.context.about(resource),
            )
            self._failures.pop(lineup, None)
            self.refused.discard(lineup)
            self.index.stored(lineup, status)
            if version != lineup.resource.version:
                self.index.mark_changed(lineup)
        except ApiError as error:
            await self._failed(lineup, error)
        finally:
            del self._writing[lineup]
            self._on_written()

    async def _failed(self, lineup: LineupRecord, error: ApiError) -> None:
        resource = lineup.resource
        if error.is_refusal:
            await self._write_empty(lineup, problems.write_refused("status", error))
        if self.index.all.get(resource.key) is not lineup:
            return
        if error.is_refusal:
            self.refused.add(lineup)
        self.index.not_stored(lineup)
        lineup.unstored |= self._writing[lineup].bearers
        if error.is_stale and lineup not in self._failures:
            return
        failures = self._failures.get(lineup, 0) + 1
        self._failures[lineup] = failures
        # Requests wait for a withdrawal, so several tries must fit into that wait.
        self._not_before[lineup] = clock.now() + backoff(failures, 0.03 if lineup.leaving else 0.25, 10.0)
        log_setback(
            log, error, "Cannot write MbmsLineup %s", resource.key, extra=self._components.context.about(resource)
        )

    async def _write_empty(self, lineup: LineupRecord, problem: Problem) -> None:
        """Try to empty a lineup whose write was refused.

        No list is better than one with ports that may be another's.
        """
        resource = lineup.resource
        stored = resource.status
        if lineup not in self._failures:
            self._record_event(KubeEvent(resource, problem.reason, problem.message, warning=True))
        empty = write_lineup(resource, {}, problem, stored)
        with contextlib.suppress(ApiError):
            if empty != stored:
                await self._cluster.write_status(resource, empty)
            self.index.stored(lineup, empty)


def _write_order(lineup: LineupRecord) -> tuple[bool, int]:
    """Withdrawals go first. Where many wait, as after a restart, the lineup with the most urgent bearer leads."""
    bearers = itertools.islice(lineup.unstored or lineup.members, 64)
    return not lineup.leaving, min((bearer.priority for bearer in bearers), default=LOWEST_PRIORITY)
