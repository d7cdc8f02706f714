"""A runner's memory, and the small changes to it that keep its indexes in step."""

from collections import Counter
from collections.abc import Callable, Iterable

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.kinds import Key
from mbms_operator.mb2.restart import Remote
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import Timers
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.epoch import Epoch
from mbms_operator.reconcile.history import History
from mbms_operator.reconcile.journal import Journal
from mbms_operator.reconcile.ports import Announcement
from mbms_operator.reconcile.quarantine import Quarantine
from mbms_operator.reconcile.records import (
    Bearer,
    Entry,
    Fate,
    Flow,
    Holding,
    Op,
    Place,
    Pool,
    PoolRecord,
    Record,
    Sharing,
    Stage,
)
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import Deadlines

_STABLE_AFTER = 60.0
"""A flow that lasted this long starts the back-off for endings afresh."""
_LONGEST_PAUSE_AFTER_ENDING = 60.0


class Ledger:
    def __init__(
        self,
        name: str,
        spec: BmscSpec,
        epoch: Epoch,
        remote: Remote,
        deadlines: Deadlines,
        wake: Callable[[], None],
        announce: Callable[[Announcement], None],
    ) -> None:
        self.name = name
        self.spec = spec
        self.timers: Timers = spec.link_settings().timers
        self.epoch = epoch
        self.remote = remote
        self.deadlines = deadlines
        self.wake = wake
        self.journal = Journal(epoch, wake)
        self.quarantine = Quarantine(deadlines, self._quarantine_lifted)
        self.history = History()
        self.bearers: dict[Key, Bearer] = {}
        self.pools: dict[Key, Pool] = {}
        self.holdings: dict[Tmgi, Holding] = {}
        self.usage: Counter[str] = Counter()
        """TMGIs held, by namespace."""
        self.longest_lifetime: int | None = None
        self.path_lost = False
        self.may_send = False
        """The link is up, we hold the Lease, and nothing stands in the way of a journalled request."""
        self.held_up: dict[Record, None] = {}
        """To be looked at again when `may_send` changes, or the journal has room."""
        self.starved: dict[Bearer, None] = {}
        """Refused for capacity, and worth trying again when we give some up."""
        self.freed_tmgis = False
        self.dirty_bearers: dict[Bearer, None] = {}
        self.dirty_pools: dict[Pool, None] = {}
        self.dirty_holdings: dict[Holding, None] = {}
        self._announce = announce

    def touch(self, record: Record) -> None:
        if isinstance(record, PoolRecord):
            self.touch_pool(record.pool)
        elif isinstance(record, Bearer) and not record.gone:
            self.dirty_bearers[record] = None
            self.wake()

    def touch_each(self, records: Iterable[Record]) -> None:
        for record in records:
            self.touch(record)

    def touch_pool(self, pool: Pool | None) -> None:
        if pool:
            self.dirty_pools[pool] = None
            self.wake()

    def touch_holding(self, holding: Holding) -> None:
        if holding.blocked:
            self.touch_each(holding.blocked)
            holding.blocked = {}
        if holding.fate is Fate.CONDEMNED or holding.strays:
            self.dirty_holdings[holding] = None
            self.wake()

    def touch_everything(self) -> None:
        self.touch_each(self.bearers.values())
        for pool in self.pools.values():
            self.touch_pool(pool)

    def announce(self, record: Record, reason: str, message: str, *, warning: bool = False) -> None:
        if not record.gone:
            self._announce(Announcement(record.resource, reason, message, warning))

    def pool(self, key: Key) -> Pool:
        return self.pools.get(key) or self.pools.setdefault(key, Pool(key))

    def hold(self, holding: Holding, namespace: str, pool: Pool | None) -> None:
        holding.namespace, holding.pool = namespace, pool
        holding.ambiguous_until = self.history.ambiguous_until(holding.tmgi)
        self.holdings[holding.tmgi] = holding
        self.usage[namespace] += 1
        if pool:
            pool.holdings[holding] = pool.free[holding] = None
            self.touch_pool(pool)

    def unhold(self, holding: Holding) -> None:
        """Take a TMGI away from its users and its pool. Its flows stay."""
        for bearer in list(holding.users):
            self.unclaim(bearer)
            bearer.displaced = True
        self.usage[holding.namespace] -= 1
        self.freed_tmgis = True
        if pool := holding.pool:
            del pool.holdings[holding], pool.free[holding]
            self.touch_pool(pool)

    def claim(self, bearer: Bearer, holding: Holding) -> None:
        bearer.holding, bearer.displaced, bearer.shortage = holding, False, None
        holding.users[bearer] = None
        if pool := holding.pool:
            pool.free.pop(holding, None)
            pool.waiting.pop(bearer, None)
            if not holding.sharing and bearer.intent and bearer.intent.group:
                holding.sharing = Sharing(bearer.intent.group)
                pool.groups[bearer.intent.group] = holding
            self.touch_pool(pool)
        self.touch(bearer)

    def unclaim(self, bearer: Bearer) -> None:
        if not (holding := bearer.holding):
            return
        self._occupy(bearer, ())
        bearer.holding = None
        del holding.users[bearer]
        if (pool := holding.pool) and not holding.users:
            if holding.sharing and pool.groups.get(holding.sharing.group) is holding:
                del pool.groups[holding.sharing.group]
            holding.sharing = None
            pool.free[holding] = None
            self.touch_pool(pool)
        self.touch(bearer)
        self.touch_holding(holding)

    def add_flow(self, flow: Flow) -> None:
        flow.holding.flows[flow.id] = flow
        if bearer := flow.bearer:
            if bearer.flow:
                self.remove_flow(bearer.flow)
            bearer.flow = flow
            self.refresh(bearer)
        else:
            flow.holding.strays += 1
        self.touch_pool(flow.holding.pool)
        self.touch_holding(flow.holding)

    def remove_flow(self, flow: Flow) -> None:
        holding = flow.holding
        if holding.flows.get(flow.id) is not flow:
            return
        del holding.flows[flow.id]
        self.history.retire((holding.tmgi, flow.id), self.timers.quarantine)
        if bearer := flow.bearer:
            bearer.flow = None
            self.refresh(bearer)
        else:
            holding.strays -= 1
        self.touch_pool(holding.pool)
        self.touch_holding(holding)

    def end_flow(self, flow: Flow, cause: Problem) -> None:
        """The flow is gone, and not because its bearer asked."""
        bearer = flow.bearer
        if bearer and bearer.flow is flow and bearer.wants_air(clock.wall()):
            self.interrupt(bearer, cause)
            if cause not in (problems.BMSC_RESTARTED, problems.TMGI_REPLACED):
                now = clock.now()
                bearer.endings = 1 if now - flow.granted_at > _STABLE_AFTER else bearer.endings + 1
                if bearer.endings > 1:
                    bearer.not_before = now + backoff(bearer.endings - 1, 1.0, _LONGEST_PAUSE_AFTER_ENDING)
        self.remove_flow(flow)

    def interrupt(self, bearer: Bearer, cause: Problem) -> None:
        stays_down = bearer.intent and not bearer.intent.restores and cause is not problems.TMGI_REPLACED
        bearer.outage = problems.stays_down(cause) if stays_down else cause
        bearer.last_interruption = {
            "reason": cause.reason,
            "message": cause.message,
            "time": clock.rfc3339(clock.wall()),
            "count": (bearer.last_interruption or {}).get("count", 0) + 1,
        }
        self.announce(bearer, cause.reason, bearer.outage.message, warning=True)

    def capacity_freed(self) -> None:
        soon = clock.now() + 0.5
        for bearer in self.starved:
            bearer.retry_at = min(bearer.retry_at, soon)
            self.touch(bearer)
        self.starved = {}

    def refresh(self, bearer: Bearer) -> None:
        """Its flow or its pending request has changed."""
        if bearer.holding and bearer.holding.sharing:
            sources = (bearer.flow, bearer.pending)
            areas = [it.params.area for it in sources if it and it.params and it.holding is bearer.holding]
            self._occupy(bearer, tuple(place for area in areas for place in area.places))
        self.touch(bearer)

    def _occupy(self, bearer: Bearer, places: tuple[Place, ...]) -> None:
        if not (bearer.holding and bearer.holding.sharing):
            return
        occupied = bearer.holding.sharing.occupied
        for place in bearer.places:
            if occupied.get(place) is bearer:
                del occupied[place]
        occupied.update(dict.fromkeys(places, bearer))
        bearer.places = places

    def open_entry(self, entry: Entry) -> None:
        entry.holding.entries[entry] = None
        if entry.bearer:
            entry.bearer.pending, entry.priority = entry, entry.bearer.priority
            self.refresh(entry.bearer)
        self.journal.enqueue(entry)

    def detach(self, entry: Entry) -> None:
        """Its bearer no longer waits for it."""
        if entry.bearer and entry.bearer.pending is entry:
            entry.bearer.pending = None
            self.refresh(entry.bearer)

    def settle(self, entry: Entry, mentions: Iterable[Record | None] = ()) -> None:
        """The outcome is in memory. The entry goes once it is in every status that mentions it."""
        entry.stage = Stage.SETTLED
        self.detach(entry)
        for record in mentions:
            if record and not record.gone:
                record.waiters += (entry,)
                entry.awaited_writes += 1
                self.touch(record)
        self._close_if_done(entry)

    def status_stored(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            entry.awaited_writes -= 1
            self._close_if_done(entry)

    def close_entry(self, entry: Entry) -> None:
        entry.stage = Stage.SETTLED
        self.detach(entry)
        if self.journal.is_full:
            self.touch_each(self.held_up)
        self.journal.remove(entry)
        entry.holding.entries.pop(entry, None)
        self.touch_holding(entry.holding)

    def _close_if_done(self, entry: Entry) -> None:
        # A doubted entry is what carries its quarantine across a crash.
        carries_quarantine = entry.doubted and entry.op is not Op.RELEASE and entry.holding.tmgi in self.quarantine
        if entry.stage is Stage.SETTLED and not entry.awaited_writes and not carries_quarantine:
            self.close_entry(entry)

    def _quarantine_lifted(self, tmgi: Tmgi) -> None:
        if holding := self.holdings.get(tmgi):
            holding.unvouched |= not self.may_send
            for entry in list(holding.entries):
                self._close_if_done(entry)
            self.touch_holding(holding)
