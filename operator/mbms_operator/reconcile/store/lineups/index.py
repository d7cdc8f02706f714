"""Which bearers each lineup lists, and what of that is not stored yet."""

import math
from dataclasses import dataclass, field

from mbms_operator.api.kinds import ObjectKey
from mbms_operator.api.lineup import MAX_LINEUPS_PER_NAMESPACE, LineupSpec
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Operation
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.requests.journal_entry import JournalStage
from mbms_operator.reconcile.store.lineups.port_withdrawal import PortWithdrawal
from mbms_operator.reconcile.store.lineups.status import LineupEntry, listing, port_of
from mbms_operator.reconcile.tmgi.state_machine import TmgiState
from mbms_operator.support import clock


@dataclass(slots=True, eq=False)
class LineupRecord:
    resource: Resource
    is_served: bool = False
    """False for those past the limit of their namespace."""
    members: dict[Bearer, LineupEntry] = field(default_factory=dict)
    unstored: dict[Bearer, None] = field(default_factory=dict)
    """Those whose entries have changed since it was last rendered."""
    changed_at: float = math.inf
    shown: dict[str, Json] = field(default_factory=dict)
    """The entries that may be stored, and whose ports are still their bearers', by name."""
    leaving: PortWithdrawal | None = None
    """What the next write takes out."""
    being_withdrawn: PortWithdrawal | None = None
    """What the write that is under way takes out."""
    is_recovering: bool = False
    """A change is the network's doing, and no tenant's."""

    @property
    def withdrawals(self) -> list[PortWithdrawal]:
        return [it for it in (self.leaving, self.being_withdrawn) if it]

    def selects(self, labels: dict[str, str] | None) -> bool:
        spec = self.resource.spec
        return isinstance(spec, LineupSpec) and (not spec.selector or spec.selector.matches(labels or {}))


class LineupIndex:
    def __init__(self, components: RunnerComponents) -> None:
        self.all: dict[ObjectKey, LineupRecord] = {}
        self.changed: dict[LineupRecord, None] = {}
        self.turned_away: dict[LineupRecord, None] = {}
        """In place of `changed`, for those that are not served. There may be any number of them."""
        self._components = components
        self._served: dict[str, list[LineupRecord]] = {}
        self._listings: dict[Bearer, LineupEntry] = {}
        self.withdrawing: dict[LineupRecord, None] = {}
        """The lineups that have a withdrawal."""

    def of(self, bearer: Bearer) -> list[LineupRecord]:
        return [
            it for it in self._served.get(bearer.key.namespace, ()) if bearer in it.members or bearer in it.unstored
        ]

    def observe(self, resource: Resource) -> LineupRecord:
        lineup = self.all.get(resource.key) or self.all.setdefault(resource.key, LineupRecord(resource))
        before, lineup.resource = lineup.resource, resource
        served = self._served.get(resource.key.namespace, ())
        if lineup.is_served and resource.asks_anew(before):
            self._fill(lineup)
        elif not lineup.is_served and len(served) < MAX_LINEUPS_PER_NAMESPACE:
            self._serve(lineup)
        return lineup

    def remove(self, lineup: LineupRecord) -> None:
        del self.all[key := lineup.resource.key]
        self.changed.pop(lineup, None)
        self.withdrawing.pop(lineup, None)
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

    def problem(self, lineup: LineupRecord) -> Problem | None:
        if not isinstance(spec := lineup.resource.spec, LineupSpec):
            return problems.invalid_spec(spec.message)
        barred = self._components.context.policy(lineup.resource.key.namespace).violation()
        return barred or (None if lineup.is_served else problems.TOO_MANY_LINEUPS)

    def mark(self, lineup: LineupRecord) -> None:
        if lineup not in self.changed and self.all.get(lineup.resource.key) is lineup:
            (self.changed if lineup.is_served else self.turned_away)[lineup], lineup.changed_at = None, clock.now()
            self._components.wake()

    def rendered(self, lineup: LineupRecord) -> None:
        del (self.changed if lineup.is_served else self.turned_away)[lineup]
        lineup.being_withdrawn, lineup.leaving = lineup.leaving, None
        lineup.unstored = {}
        lineup.is_recovering = False

    def stored(self, lineup: LineupRecord, status: Json) -> None:
        """The lineup now lists only what that status does."""
        names = {entry["name"] for entry in status.get("bearers", ())}
        lineup.shown = {name: entry for name, entry in lineup.shown.items() if name in names}
        lineup.being_withdrawn = None
        if not lineup.leaving:
            self.withdrawing.pop(lineup, None)

    def not_stored(self, lineup: LineupRecord) -> None:
        """A write has failed, so what it was to take out is still to be taken out."""
        if failed := lineup.being_withdrawn:
            lineup.being_withdrawn = None
            self._leaving(lineup).absorb(failed)
            lineup.is_recovering |= failed.is_loss
        self.mark(lineup)

    def withdraw_stale_ports(self) -> None:
        """Find what a predecessor listed for bearers that have since lost it."""
        current = {bearer.key: port_of(it.entry) for bearer, it in self._listings.items()}
        for lineup in [lineup for served in self._served.values() for lineup in served]:
            for name, entry in list(lineup.shown.items()):
                if current.get(ObjectKey(lineup.resource.key.namespace, name)) != port_of(entry):
                    self._withdraw(lineup, name, is_loss=True)

    def lose(self, bearer: Bearer) -> None:
        """The network has taken its flow."""
        if (before := self._listings.get(bearer)) and before.entry:
            before.was_lost = True
            self._update(bearer, LineupEntry(None, before.streams, before.labels))

    def lose_all(self) -> None:
        """Withdraw every port. This is the first thing after a restart, so it does little for each bearer."""
        for it in self._listings.values():
            if it.entry:
                it.entry = None
                it.was_lost = True
        for lineup in [lineup for served in self._served.values() for lineup in served]:
            if lineup.shown or lineup.leaving:
                self._leaving(lineup).absorb(PortWithdrawal(lineup.shown, is_loss=True))
                lineup.shown = {}
                lineup.is_recovering = True
                self.mark(lineup)

    def review(self, bearer: Bearer) -> None:
        if self._served and bearer.key.namespace in self._served:
            self._update(bearer, None if bearer.gone else self._listing(bearer))

    def _listing(self, bearer: Bearer) -> LineupEntry:
        # Its port may be another's as soon as a STOP or a release is done, so it leaves first.
        pending, flow = self._components.journal.pending.get(bearer), bearer.flow
        is_stopping = pending and pending.request.op is Operation.STOP and pending.stage is not JournalStage.WAITING
        is_releasing = (
            flow
            and not flow.grant.is_held
            and self._components.tmgi_tracker.all[flow.grant.tmgi].state is TmgiState.RELEASING
        )
        return listing(bearer, self._components.context, is_stopping=bool(is_stopping or is_releasing))

    def _update(self, bearer: Bearer, now: LineupEntry | None) -> None:
        """Take a bearer's new listing into every lineup of its namespace. None is for a bearer that is gone."""
        before = self._listings.get(bearer)
        if before and now and (before.entry, before.streams, before.labels) == (now.entry, now.streams, now.labels):
            return
        entry, was_lost = now.entry if now else None, bool(before and before.was_lost)
        if now:
            now.was_lost = was_lost and not entry
            self._listings[bearer] = now
        else:
            self._listings.pop(bearer, None)
        for lineup in self._served[bearer.key.namespace]:
            was = lineup.members.pop(bearer, None)
            if now and (was if before and before.labels is now.labels else lineup.selects(now.labels)):
                lineup.members[bearer] = now
            if (shown := lineup.shown.get(bearer.key.name)) and port_of(shown) != port_of(entry):
                self._withdraw(lineup, bearer.key.name, is_loss=was_lost)
            if was or bearer in lineup.members:
                self.mark(lineup)
                lineup.is_recovering |= was_lost and bool(entry)
                if (was and was.entry) != (entry if bearer in lineup.members else None):
                    lineup.unstored[bearer] = None

    def _withdraw(self, lineup: LineupRecord, name: str, *, is_loss: bool) -> None:
        leaving = self._leaving(lineup)
        leaving.entries[name] = lineup.shown.pop(name)
        leaving.is_loss |= is_loss
        lineup.is_recovering |= is_loss
        self.mark(lineup)

    def _leaving(self, lineup: LineupRecord) -> PortWithdrawal:
        lineup.leaving = lineup.leaving or PortWithdrawal()
        self.withdrawing[lineup] = None
        return lineup.leaving

    def _serve(self, lineup: LineupRecord) -> None:
        namespace, lineup.is_served = lineup.resource.key.namespace, True
        self.turned_away.pop(lineup, None)
        lineup.shown = {entry.get("name", ""): entry for entry in lineup.resource.status.get("bearers", ())}
        if namespace not in self._served:
            ours = (it for it in self._components.index.bearers.values() if it.key.namespace == namespace)
            self._listings |= {bearer: self._listing(bearer) for bearer in ours}
        self._served.setdefault(namespace, []).append(lineup)
        self._fill(lineup)

    def _fill(self, lineup: LineupRecord) -> None:
        namespace = lineup.resource.key.namespace
        ours = ((bearer, it) for bearer, it in self._listings.items() if bearer.key.namespace == namespace)
        lineup.members = {bearer: it for bearer, it in ours if lineup.selects(it.labels)}
        self.mark(lineup)
