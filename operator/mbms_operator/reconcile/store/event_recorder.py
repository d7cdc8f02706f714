"""Logging and posting Kubernetes Events.

Every Event of a runner passes here. Events are posted after the status writes, so that they never delay those. Many
with one reason are summed up in each namespace, and one that keeps repeating is posted less often.
"""

import asyncio
import logging
from collections import Counter, OrderedDict
from collections.abc import Callable

from mbms_operator.api.kinds import BEARER
from mbms_operator.reconcile.interfaces import ApiError, ClusterClient, KubeEvent, LeaderLease
from mbms_operator.reconcile.store.bmsc_status import BmscStatusInputs
from mbms_operator.support import clock
from mbms_operator.support.logs import LogExtra, about_bmsc, about_object, log_setback

log = logging.getLogger(__name__)

MOST_SINGLE_EVENTS = 20
"""More Events than this with one reason at one time become one Event in each namespace, and a count on the Bmsc."""
BURST = 5
"""One object gets this many Events with one reason at once, and then one every `REFILL_SECONDS`."""
REFILL_SECONDS = 300.0
_LONGEST_WAIT = 3.0
"""The most seconds for which Events wait for status writes."""
_POLL = 0.25
_MOST_REMEMBERED = 4096


class EventRecorder:
    """Queues Events, and posts them in batches while this replica holds the Lease."""

    def __init__(
        self,
        cluster: ClusterClient,
        lease: LeaderLease,
        view: BmscStatusInputs,
        status_is_busy: Callable[[], bool],
    ) -> None:
        self._lease = lease
        self._cluster = cluster
        self._view = view
        self._status_is_busy = status_is_busy
        self._pending: dict[str, list[KubeEvent]] = {}
        self._counts: dict[str, Counter[str]] = {}
        """The number of waiting Events under each key, by namespace."""
        self._totals: Counter[str] = Counter()
        self._acts: set[str] = set()
        """The keys under which an act that cannot be undone is waiting."""
        self._arrived = asyncio.Event()
        self._spent_until: OrderedDict[tuple[str, str], float] = OrderedDict()

    def add(self, event: KubeEvent) -> None:
        """Log the Event, and queue it for posting."""
        about, reason, message, warning = event
        count = self._queue(event)
        level = logging.WARNING if warning else logging.INFO
        if count > MOST_SINGLE_EVENTS:
            level = logging.DEBUG
        if log.isEnabledFor(level):  # A restart makes thousands of debug lines, whose fields would be built in vain.
            log.log(level, "%s %s: %s: %s", about.kind.name, about.key, reason, message, extra=self._log_extra(event))

    def post_act(self, event: KubeEvent) -> None:
        """Post the Event of an act that cannot be undone. Like the act, it waits while we do not hold the Lease."""
        self._acts.add(_key_of(event))
        self._queue(event)

    def _log_extra(self, event: KubeEvent) -> LogExtra:
        return about_object(
            event.about.kind.name, event.about.key, bmsc=self._view.resource.key.name, reason=event.reason
        )

    def _queue(self, event: KubeEvent) -> int:
        """Queue the Event, and return how many with its kind and reason are waiting."""
        about = event.about
        key = _key_of(event)
        self._totals[key] += 1
        count = self._totals[key]
        counts = self._counts.get(key) or self._counts.setdefault(key, Counter())
        counts[about.key.namespace] += 1
        if count <= MOST_SINGLE_EVENTS or counts[about.key.namespace] == 1:
            self._pending.setdefault(key, []).append(event)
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
        pending = self._pending
        counts = self._counts
        self._pending = {}
        self._counts = {}
        self._totals = Counter()
        self._acts = set()
        self._arrived.clear()
        for key, group in pending.items():
            if counts[key].total() > MOST_SINGLE_EVENTS:
                group = self._sum_up(group, counts[key])
            for start in range(0, len(group), MOST_SINGLE_EVENTS):
                batch = group[start : start + MOST_SINGLE_EVENTS]
                await asyncio.gather(*(self._post(event) for event in batch if self._take_token(event)))

    def _drop_all_but_acts(self) -> None:
        """Drop the ordinary Events, because the next leader may know better. The log still has them."""
        for key in self._pending.keys() - self._acts:
            del self._pending[key], self._counts[key], self._totals[key]
        if not self._acts:
            self._arrived.clear()

    def _sum_up(self, some: list[KubeEvent], counts: Counter[str]) -> list[KubeEvent]:
        """Return one Event for each namespace, and one for the Bmsc.

        The Bmsc's Event lands in the namespace `default`, so it gives only a count and names no tenant.
        """
        one_each = {event.about.key.namespace: event for event in reversed(some)}
        first = some[0]
        _, reason, _, warning = first
        plural = first.about.kind.plural
        others = f"{plural} here" if first.about.kind is BEARER else "Events"
        summed = [
            event._replace(message=f"{event.message} This is one of {counts[namespace]} {others} with this reason.")
            if counts[namespace] > 1
            else event
            for namespace, event in one_each.items()
        ]
        if not first.about.key.namespace:
            return summed
        message = f"{counts.total()} {plural}. Each of their namespaces has an Event that says more."
        log.log(
            logging.WARNING if warning else logging.INFO,
            "%s: %d %s",
            reason,
            counts.total(),
            plural,
            extra=about_bmsc(self._view.resource.key.name, reason=reason),
        )
        return [KubeEvent(self._view.resource, reason, message, warning), *summed]

    def _take_token(self, event: KubeEvent) -> bool:
        """Count the Event against the rate limit of its object and reason, and return whether it may be posted."""
        key = (event.about.uid, event.reason)
        now = clock.now()
        spent_until = max(self._spent_until.get(key, now), now) + REFILL_SECONDS
        if spent_until > now + BURST * REFILL_SECONDS + 1:
            return False
        self._spent_until[key] = spent_until
        self._spent_until.move_to_end(key)
        if len(self._spent_until) > _MOST_REMEMBERED:
            self._spent_until.popitem(last=False)
        return True

    async def _post(self, event: KubeEvent) -> None:
        try:
            await self._cluster.announce(event)
        except ApiError as error:  # This happens in a namespace that is being deleted. Status holds the facts.
            log_setback(log, error, "Cannot post an Event for %s", event.about.key, extra=self._log_extra(event))


def _key_of(event: KubeEvent) -> str:
    return f"{event.about.kind.name} {event.reason}"
