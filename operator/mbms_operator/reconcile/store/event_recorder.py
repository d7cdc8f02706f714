"""Events. They follow status, a mass event is summed up in each namespace, and a repeating one is thinned out."""

import asyncio
import logging
from collections import Counter, OrderedDict
from collections.abc import Callable

from mbms_operator.api.kinds import BEARER
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, LeaderLease
from mbms_operator.support import clock
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

MOST_SINGLE_EVENTS = 20
"""More than this with one reason at one time become one Event in each namespace, and a count on the Bmsc."""
BURST, REFILL_SECONDS = 5, 300.0
"""For one object and reason: so many Events at once, and then one in so many seconds."""
_LONGEST_WAIT, _POLL = 3.0, 0.25
_MOST_REMEMBERED = 4096


class EventRecorder:
    def __init__(
        self,
        cluster: ClusterClient,
        lease: LeaderLease,
        bmsc: Callable[[], Resource],
        status_is_busy: Callable[[], bool],
    ) -> None:
        self._lease = lease
        self._cluster = cluster
        self._bmsc = bmsc
        self._status_is_busy = status_is_busy
        self._pending: dict[str, list[KubeEvent]] = {}
        self._counts: dict[str, Counter[str]] = {}
        """By namespace."""
        self._totals: Counter[str] = Counter()
        self._acts: set[str] = set()
        """The keys under which an act that cannot be undone is waiting."""
        self._arrived = asyncio.Event()
        self._spent_until: OrderedDict[tuple[str, str], float] = OrderedDict()

    def add(self, announcement: KubeEvent) -> None:
        """Log it, and post it."""
        about, reason, message, warning = announcement
        count = self._queue(announcement)
        level = logging.DEBUG if count > MOST_SINGLE_EVENTS else logging.WARNING if warning else logging.INFO
        log.log(level, "%s %s: %s: %s", about.kind.name, about.key, reason, message)

    def post_act(self, announcement: KubeEvent) -> None:
        """Post the Event of an act that cannot be undone. Like the act, it waits while we do not hold the Lease."""
        self._acts.add(_key_of(announcement))
        self._queue(announcement)

    def _queue(self, announcement: KubeEvent) -> int:
        """Queue the Event, and return how many with its kind and reason are waiting."""
        about = announcement.about
        key = _key_of(announcement)
        count = self._totals[key] = self._totals[key] + 1
        counts = self._counts.get(key) or self._counts.setdefault(key, Counter())
        counts[about.key.namespace] += 1
        if count <= MOST_SINGLE_EVENTS or counts[about.key.namespace] == 1:
            self._pending.setdefault(key, []).append(announcement)
        self._arrived.set()
        return count

    async def run(self) -> None:
        while True:
            await self._arrived.wait()
            give_up = clock.now() + _LONGEST_WAIT
            await asyncio.sleep(_POLL)
            while self._status_is_busy() and clock.now() < give_up:
                await asyncio.sleep(_POLL)
            await self.flush()

    async def flush(self) -> None:
        if not self._lease.is_held:
            self._drop_all_but_acts()
            return
        pending, counts = self._pending, self._counts
        self._pending = {}
        self._counts = {}
        self._totals = Counter()
        self._acts = set()
        self._arrived.clear()
        for key, group in pending.items():
            if counts[key].total() > MOST_SINGLE_EVENTS:
                group = self._sum_up(group, counts[key])
            for start in range(0, len(group), MOST_SINGLE_EVENTS):
                await asyncio.gather(
                    *map(self._post, filter(self._may_post, group[start : start + MOST_SINGLE_EVENTS]))
                )

    def _drop_all_but_acts(self) -> None:
        """Without the Lease, a successor may know better. The log has what we saw."""
        for key in self._pending.keys() - self._acts:
            del self._pending[key], self._counts[key], self._totals[key]
        if not self._acts:
            self._arrived.clear()

    def _sum_up(self, some: list[KubeEvent], counts: Counter[str]) -> list[KubeEvent]:
        """An Event on the Bmsc lands in the namespace default, so it tells nothing of any tenant."""
        one_each = {it.about.key.namespace: it for it in reversed(some)}
        _, reason, _, warning = first = some[0]
        plural = first.about.kind.plural
        others = f"{plural} here" if first.about.kind is BEARER else "Events"
        summed = [
            it._replace(message=f"{it.message} This is one of {counts[namespace]} {others} with this reason.")
            if counts[namespace] > 1
            else it
            for namespace, it in one_each.items()
        ]
        if not first.about.key.namespace:
            return summed
        message = f"{counts.total()} {plural}. Each of their namespaces has an Event that says more."
        log.log(logging.WARNING if warning else logging.INFO, "%s: %d %s", reason, counts.total(), plural)
        return [KubeEvent(self._bmsc(), reason, message, warning), *summed]

    def _may_post(self, announcement: KubeEvent) -> bool:
        key, now = (announcement.about.uid, announcement.reason), clock.now()
        spent_until = max(self._spent_until.get(key, now), now) + REFILL_SECONDS
        if spent_until > now + BURST * REFILL_SECONDS + 1:
            return False
        self._spent_until[key] = spent_until
        self._spent_until.move_to_end(key)
        if len(self._spent_until) > _MOST_REMEMBERED:
            self._spent_until.popitem(last=False)
        return True

    async def _post(self, announcement: KubeEvent) -> None:
        try:
            await self._cluster.announce(announcement)
        except ApiError as error:  # As in a namespace that is being deleted. Status holds the facts.
            log_setback(log, error, "Cannot post an Event for %s", announcement.about.key)


def _key_of(announcement: KubeEvent) -> str:
    return f"{announcement.about.kind.name} {announcement.reason}"
