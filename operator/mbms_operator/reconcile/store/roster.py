"""Which bearers each lineup lists, and what of that is not stored yet."""

import math
from dataclasses import dataclass, field

from mbms_operator.api.kinds import Key
from mbms_operator.api.lineup import MAX_LINEUPS_PER_NAMESPACE, LineupSpec
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Op
from mbms_operator.reconcile.store.lineup_status import Listing, listing
from mbms_operator.reconcile.wiring import Parts
from mbms_operator.support import clock


@dataclass(slots=True, eq=False)
class Lineup:
    resource: Resource
    is_served: bool = False
    """False for those past the limit of their namespace."""
    members: dict[Bearer, Listing] = field(default_factory=dict)
    unstored: dict[Bearer, None] = field(default_factory=dict)
    """Those whose entries have changed since it was last rendered."""
    changed_at: float = math.inf
    shows_lost_ports: bool = False
    is_recovering: bool = False
    """A change is the network's doing, and no tenant's."""

    def selects(self, labels: dict[str, str] | None) -> bool:
        spec = self.resource.spec
        return isinstance(spec, LineupSpec) and (not spec.selector or spec.selector.matches(labels or {}))


class Roster:
    def __init__(self, parts: Parts) -> None:
        self.all: dict[Key, Lineup] = {}
        self.changed: dict[Lineup, None] = {}
        self.turned_away: dict[Lineup, None] = {}
        """In place of `changed`, for those that are not served. There may be any number of them."""
        self._parts = parts
        self._served: dict[str, list[Lineup]] = {}
        self._listings: dict[Bearer, Listing] = {}
        self._lost: set[Bearer] = set()

    def of(self, bearer: Bearer) -> list[Lineup]:
        return [
            it for it in self._served.get(bearer.key.namespace, ()) if bearer in it.members or bearer in it.unstored
        ]

    def observe(self, resource: Resource) -> Lineup:
        lineup = self.all.get(resource.key) or self.all.setdefault(resource.key, Lineup(resource))
        before, lineup.resource = lineup.resource, resource
        served = self._served.get(resource.key.namespace, ())
        if lineup.is_served and resource.asks_anew(before):
            self._fill(lineup)
        elif not lineup.is_served and len(served) < MAX_LINEUPS_PER_NAMESPACE:
            self._serve(lineup)
        return lineup

    def remove(self, lineup: Lineup) -> None:
        del self.all[key := lineup.resource.key]
        self.changed.pop(lineup, None)
        self.turned_away.pop(lineup, None)
        if lineup.is_served:
            self._served[key.namespace].remove(lineup)
            waiting = (
                it for it in self.all.values() if it.resource.key.namespace == key.namespace and not it.is_served
            )
            if heir := next(waiting, None):
                self._serve(heir)
            elif not self._served[key.namespace]:
                del self._served[key.namespace]
                self._listings = {it: rest for it, rest in self._listings.items() if it.key.namespace != key.namespace}
                self._lost &= self._listings.keys()

    def problem(self, lineup: Lineup) -> Problem | None:
        if not isinstance(spec := lineup.resource.spec, LineupSpec):
            return problems.invalid_spec(spec.message)
        barred = self._parts.terms.policy(lineup.resource.key.namespace).violation()
        return barred or (None if lineup.is_served else problems.TOO_MANY_LINEUPS)

    def mark(self, lineup: Lineup) -> None:
        if lineup not in self.changed and self.all.get(lineup.resource.key) is lineup:
            (self.changed if lineup.is_served else self.turned_away)[lineup], lineup.changed_at = None, clock.now()
            self._parts.wake()

    def rendered(self, lineup: Lineup) -> None:
        del (self.changed if lineup.is_served else self.turned_away)[lineup]
        lineup.unstored, lineup.shows_lost_ports, lineup.is_recovering = {}, False, False

    def lose(self, bearer: Bearer) -> bool:
        """The network has taken its flow. Returns whether a lineup may still show that."""
        if not (lineups := self.of(bearer) if self._served else ()):
            return False
        self._lost.add(bearer)
        before = self._listings[bearer]
        self._update(bearer, before._replace(entry=None))
        shown = [it for it in lineups if bearer in it.unstored or it in self.changed]
        for lineup in shown:
            lineup.shows_lost_ports = lineup.is_recovering = True
        return bool(shown)

    def review(self, bearer: Bearer) -> None:
        if self._served and bearer.key.namespace in self._served:
            self._update(bearer, None if bearer.gone else self._listing(bearer))

    def _listing(self, bearer: Bearer) -> Listing:
        # Its port may be another's as soon as the STOP is done, so it leaves first.
        pending = self._parts.journal.pending.get(bearer)
        return listing(bearer, self._parts.terms, is_stopping=bool(pending and pending.request.op is Op.STOP))

    def _update(self, bearer: Bearer, now: Listing | None) -> None:
        if (before := self._listings.get(bearer)) == now:
            return
        is_back = bearer in self._lost and bool(now and now.entry)
        if now:
            self._listings[bearer] = now
        else:
            del self._listings[bearer]
        if is_back or not now:
            self._lost.discard(bearer)
        for lineup in self._served[bearer.key.namespace]:
            was = lineup.members.pop(bearer, None)
            if now and (was if before and before.labels is now.labels else lineup.selects(now.labels)):
                lineup.members[bearer] = now
            if was or bearer in lineup.members:
                self.mark(lineup)
                lineup.is_recovering |= is_back
                if (was and was.entry) != (now.entry if now and bearer in lineup.members else None):
                    lineup.unstored[bearer] = None

    def _serve(self, lineup: Lineup) -> None:
        namespace, lineup.is_served = lineup.resource.key.namespace, True
        self.turned_away.pop(lineup, None)
        if namespace not in self._served:
            ours = (it for it in self._parts.members.bearers.values() if it.key.namespace == namespace)
            self._listings |= {bearer: self._listing(bearer) for bearer in ours}
        self._served.setdefault(namespace, []).append(lineup)
        self._fill(lineup)

    def _fill(self, lineup: Lineup) -> None:
        namespace = lineup.resource.key.namespace
        ours = ((bearer, it) for bearer, it in self._listings.items() if bearer.key.namespace == namespace)
        lineup.members = {bearer: it for bearer, it in ours if lineup.selects(it.labels)}
        self.mark(lineup)
