"""When lineups are written: lost ports before any START, new ones before a bearer's status, and within a budget."""

import contextlib
import itertools
import logging
import math
from collections import Counter
from collections.abc import Callable

from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import LOWEST_PRIORITY, Bearer, Record
from mbms_operator.reconcile.ports import Announcement, ApiError, Cluster, Lease
from mbms_operator.reconcile.store.lineup_status import write_lineup
from mbms_operator.reconcile.store.roster import Lineup, Roster
from mbms_operator.reconcile.store.write_queue import WriteQueue
from mbms_operator.reconcile.wiring import Parts
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.logs import log_setback
from mbms_operator.support.tasks import Tasks

log = logging.getLogger(__name__)

_AT_ONCE, _AT_ONCE_IN_A_NAMESPACE = 16, 2
_BUDGET, _REFILL, _BASE_COST = 12_000, 500, 50
"""For a namespace, in listed bearers: at once, and in each second. A write also costs for being one."""
_LONGEST_HOLD_ON_STARTS, _LONGEST_HOLD_ON_STATUS, _BEHIND_A_BACKLOG = 1.0, 3.0, 2.0
_FOR_EACH_LOST = 0.0001
"""A hold on STARTs lasts so much longer for each bearer, and one on status ten times that."""
_MASS_LOSS = 64


class LineupWriter:
    def __init__(
        self,
        parts: Parts,
        cluster: Cluster,
        lease: Lease,
        tasks: Tasks,
        queue: WriteQueue,
        on_released: Callable[[Record], None],
        announce: Callable[[Announcement], None],
    ) -> None:
        self.roster = Roster(parts)
        self._parts = parts
        self._cluster = cluster
        self._lease = lease
        self._tasks = tasks
        self._queue = queue
        self._on_released = on_released
        self._announce = announce
        self._writing: dict[Lineup, tuple[dict[Bearer, None], bool]] = {}
        """Whose entries are on their way, and whether lost ports leave with them."""
        self._failures: dict[Lineup, tuple[int, float]] = {}
        self._spent_until: dict[str, float] = {}
        self._waiting: dict[Bearer, None] = {}
        self._waiting_since: dict[Bearer, float] = {}
        """It outlasts the wait, so that a stream of changes cannot put a status off for ever."""
        self._lost, self._lost_at = 0, -math.inf
        self._review_waiting = self._is_loss_new = False
        self._has_pumped = False
        """Until then the bearers have not been reviewed, so the roster lacks what is on air."""

    @property
    def is_busy(self) -> bool:
        return bool(self._writing or self._waiting or self.roster.changed.keys() - self._failures.keys())

    def observe(self, resource: Resource) -> None:
        if (lineup := self.roster.observe(resource)) not in self._writing:
            self.roster.mark(lineup)  # Someone else may have written its status.

    def remove(self, resource: Resource) -> None:
        if lineup := self.roster.all.get(resource.key):
            self._failures.pop(lineup, None)
            self.roster.remove(lineup)
        self._release_soon()

    def review_all(self) -> None:
        for lineup in self.roster.all.values():
            self.roster.mark(lineup)

    def lose(self, bearer: Bearer) -> None:
        if self.roster.lose(bearer):
            now = clock.now()
            if not self._lost or now > self._lost_at + _LONGEST_HOLD_ON_STARTS:
                self._lost, self._lost_at = 0, now
            self._lost, self._is_loss_new = self._lost + 1, True

    def withdraw_lost_ports(self, now: float) -> bool:
        """Returns whether a write has begun. Only after a mass loss is the haste worth it."""
        is_due, self._is_loss_new = self._is_loss_new and self._lost > _MASS_LOSS and self._has_pumped, False
        if is_due and self._lease.is_held:
            self._begin_writes(now)
        return is_due and bool(self._writing)

    def holds_back_requests(self, now: float) -> bool:
        """A BM-SC may give a lost port to the next START, and a sender would then speak on another's bearer."""
        if not self._lost or now >= (until := self._lost_at + _LONGEST_HOLD_ON_STARTS + _FOR_EACH_LOST * self._lost):
            return False
        unwritten = (it.shows_lost_ports and it not in self._failures for it in self.roster.changed)
        if is_held := any(unwritten) or any(withdraws for _, withdraws in self._writing.values()):
            self._parts.deadlines.set("lost ports", until, self._parts.wake)
        return is_held

    def holds_back(self, bearer: Bearer) -> bool:
        """If so, its status is asked for again when its lineups have been stored."""
        if not (self._lost or self.roster.changed or self._writing):
            return False
        now = clock.now()
        if self._is_behind(bearer, now):
            self._waiting[bearer] = None
            self._waiting_since.setdefault(bearer, now)
            self._parts.deadlines.set_if_sooner("lineup patience", now + 0.5, self._release_soon)
            return True
        return False

    def status_written(self, bearer: Bearer) -> None:
        self._waiting_since.pop(bearer, None)

    def pump(self, now: float) -> None:
        self._has_pumped = True
        if self.roster.changed and self._lease.is_held:
            self._begin_writes(now)
        if self.roster.turned_away and self._lease.is_held and "turned away" not in self._parts.deadlines:
            self._tell_one_turned_away(now)
        if self._lost and (now >= self._mass_loss_ends() or not self._is_recovering()):
            self._lost, self._review_waiting = 0, True
        if self._review_waiting:
            self._review_waiting = False
            for bearer in [it for it in self._waiting if not self._is_behind(it, now)]:
                del self._waiting[bearer]
                self._on_released(bearer)
            if self._waiting:
                self._parts.deadlines.set_if_sooner("lineup patience", now + 0.5, self._release_soon)

    def _release_soon(self) -> None:
        self._review_waiting = True
        self._parts.wake()

    def _mass_loss_ends(self) -> float:
        return self._lost_at + _LONGEST_HOLD_ON_STARTS + 10 * _FOR_EACH_LOST * self._lost

    def _is_behind(self, bearer: Bearer, now: float) -> bool:
        if self._lost > _MASS_LOSS and now < self._mass_loss_ends():  # The API server is needed for the lineups.
            return True
        if bearer.gone or now >= self._waiting_since.get(bearer, now) + _LONGEST_HOLD_ON_STATUS:
            return False
        unwritten = (bearer in it.unstored and it not in self._failures for it in self.roster.of(bearer))
        return any(bearer in entries for entries, _ in self._writing.values()) or any(unwritten)

    def _is_recovering(self) -> bool:
        return bool(self._writing) or self._is_asking() or any(it.is_recovering for it in self.roster.changed)

    def _is_asking(self) -> bool:
        parts = self._parts
        return parts.terms.may_send and (
            parts.allocator.in_flight or bool(parts.journal.pending) or parts.agenda.is_busy
        )

    def _begin_writes(self, now: float) -> None:
        busy, soonest = Counter(it.resource.key.namespace for it in self._writing), math.inf
        for lineup in sorted(self.roster.changed, key=_turn):
            namespace = lineup.resource.key.namespace
            has_turn = lineup.is_recovering or busy[namespace] < _AT_ONCE_IN_A_NAMESPACE
            if lineup in self._writing or not has_turn or len(self._writing) >= _AT_ONCE:
                continue
            if (due := self._due_at(lineup)) > now:
                soonest = min(soonest, due)
            else:
                busy[namespace] += self._begin(lineup, now)
        self._parts.deadlines.set("lineups", soonest, self._parts.wake)

    def _tell_one_turned_away(self, now: float) -> None:
        self._parts.deadlines.set("turned away", now + _BASE_COST / _REFILL, self._parts.wake)
        for lineup in list(itertools.islice(self.roster.turned_away, 64)):
            if (
                lineup not in self._writing
                and self._failures.get(lineup, (0, 0.0))[1] <= now
                and self._begin(lineup, now)
            ):
                return

    def _due_at(self, lineup: Lineup) -> float:
        due = self._failures.get(lineup, (0, 0.0))[1]
        if lineup.shows_lost_ports:
            return due
        # Changes that are about to follow are worth a wait, and in a burst the budget is saved for its end.
        if not lineup.is_recovering:
            spent_until = self._spent_until.get(lineup.resource.key.namespace, 0.0)
            if self._queue.has_backlog():
                return max(due, spent_until, lineup.changed_at + _BEHIND_A_BACKLOG)
            due = max(due, spent_until - _BUDGET / _REFILL)
        if self._is_asking():
            return max(due, lineup.changed_at + 0.05 + 0.0003 * len(lineup.members) + 2 * _FOR_EACH_LOST * self._lost)
        return due

    def _begin(self, lineup: Lineup, now: float) -> bool:
        resource, stored = lineup.resource, lineup.resource.status
        status = write_lineup(resource, lineup.members, self.roster.problem(lineup), stored)
        entries, withdraws, is_free = lineup.unstored, lineup.shows_lost_ports, lineup.is_recovering
        self.roster.rendered(lineup)
        if status == stored and lineup not in self._failures:
            self._release_soon()
            return False
        if lineup.is_served and not is_free:
            cost = _BASE_COST + max(len(it.get("bearers", ())) for it in (status, stored))
            self._spent_until = {key: until for key, until in self._spent_until.items() if until > now}
            self._spent_until[resource.key.namespace] = (
                self._spent_until.get(resource.key.namespace, now) + cost / _REFILL
            )
        self._writing[lineup] = entries, withdraws
        self._tasks.spawn("lineup writer", self._write(lineup, status))
        return True

    async def _write(self, lineup: Lineup, status: Json) -> None:
        resource, began = lineup.resource, clock.now()
        try:
            version = await self._cluster.write_status(resource, status)
            log.debug("MbmsLineup %s lists %d bearers, after %.3fs", resource.key, status["onAir"], clock.now() - began)
            self._failures.pop(lineup, None)
            if version != lineup.resource.version:
                self.roster.mark(lineup)
        except ApiError as error:
            await self._failed(lineup, error)
        finally:
            del self._writing[lineup]
            self._release_soon()

    async def _failed(self, lineup: Lineup, error: ApiError) -> None:
        resource, (entries, withdraws) = lineup.resource, self._writing[lineup]
        if self.roster.all.get(resource.key) is not lineup:
            return
        self.roster.mark(lineup)
        lineup.unstored |= entries
        lineup.shows_lost_ports |= withdraws
        lineup.is_recovering |= withdraws
        if error.is_stale and lineup not in self._failures:
            return
        count = self._failures.get(lineup, (0, 0.0))[0] + 1
        self._failures[lineup] = count, clock.now() + backoff(count, 0.25, 10.0)
        log_setback(log, error, "Cannot write MbmsLineup %s", resource.key)
        if error.is_refusal:  # Better no list than one with ports that may be another's.
            problem, stored = problems.write_refused("status", error), resource.status
            if count == 1:
                self._announce(Announcement(resource, problem.reason, problem.message, True))
            if (empty := write_lineup(resource, {}, problem, stored)) != stored:
                with contextlib.suppress(ApiError):
                    await self._cluster.write_status(resource, empty)


def _turn(lineup: Lineup) -> tuple[bool, int]:
    """Where many wait, as after a restart, that with the most urgent bearer leads."""
    urgent = min((bearer.priority for bearer in itertools.islice(lineup.unstored, 64)), default=LOWEST_PRIORITY)
    return not lineup.shows_lost_ports, urgent
