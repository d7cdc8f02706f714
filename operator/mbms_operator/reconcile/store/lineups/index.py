"""The record of which bearers each lineup lists, and of what it has yet to store.

The `StatusWriter` reports every change of a bearer here, and the `LineupWriter` takes the changed lineups from here.
One bearer's change touches only its own entry, so its cost does not grow with the size of a lineup.
"""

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
from mbms_operator.reconcile.store.lineups.status import LineupMember, lineup_member, port_of
from mbms_operator.reconcile.tmgi.state_machine import TmgiState
from mbms_operator.support import clock


@dataclass(slots=True, eq=False)
class LineupRecord:
    """One MbmsLineup, with its bearers and the changes that it has yet to store."""

    resource: Resource
    is_served: bool = False
    """This is False for a lineup that is over its namespace's limit on lineups."""
    members: dict[Bearer, LineupMember] = field(default_factory=dict)
    unstored: dict[Bearer, None] = field(default_factory=dict)
    """The bearers whose entries have changed since the lineup was last rendered."""
    changed_at: float = math.inf
    shown: dict[str, Json] = field(default_factory=dict)
    """The entries that the stored lineup may have, and whose ports are still valid, by the bearer's name."""
    leaving: PortWithdrawal | None = None
    """The entries that the next write takes out."""
    being_withdrawn: PortWithdrawal | None = None
    """The entries that the write under way takes out."""
    is_recovering: bool = False
    """A pending change comes from a loss in the network, so it does not count against the tenant's write budget."""

    @property
    def withdrawals(self) -> list[PortWithdrawal]:
        return [withdrawal for withdrawal in (self.leaving, self.being_withdrawn) if withdrawal]

    def selects(self, labels: dict[str, str] | None) -> bool:
        spec = self.resource.spec
        return isinstance(spec, LineupSpec) and (not spec.selector or spec.selector.matches(labels or {}))


class LineupIndex:
    """Keeps the members of each lineup up to date, and notes which lineups need a write."""

    def __init__(self, components: RunnerComponents) -> None:
        self.all: dict[ObjectKey, LineupRecord] = {}
        self.changed: dict[LineupRecord, None] = {}
        self.over_limit: dict[LineupRecord, None] = {}
        """The lineups over the limit that need a write. They are kept apart because there may be any number."""
        self._components = components
        self._served: dict[str, list[LineupRecord]] = {}
        self._members: dict[Bearer, LineupMember] = {}
        """The latest state of each bearer in a namespace that has a lineup."""
        self.withdrawing: dict[LineupRecord, None] = {}
        """The lineups that have a withdrawal."""

    def of(self, bearer: Bearer) -> list[LineupRecord]:
        """Return the lineups that select the bearer, or have yet to drop it."""
        return [
            lineup
            for lineup in self._served.get(bearer.key.namespace, ())
            if bearer in lineup.members or bearer in lineup.unstored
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
        namespace = lineup.resource.key.namespace
        del self.all[lineup.resource.key]
        self.changed.pop(lineup, None)
        self.withdrawing.pop(lineup, None)
        self.over_limit.pop(lineup, None)
        if not lineup.is_served:
            return
        self._served[namespace].remove(lineup)
        waiting = (other for key, other in self.all.items() if key.namespace == namespace and not other.is_served)
        if next_lineup := next(waiting, None):
            self._serve(next_lineup)
        elif not self._served[namespace]:
            del self._served[namespace]
            self._members = {
                bearer: member for bearer, member in self._members.items() if bearer.key.namespace != namespace
            }

    def problem(self, lineup: LineupRecord) -> Problem | None:
        if not isinstance(spec := lineup.resource.spec, LineupSpec):
            return problems.invalid_spec(spec.message)
        barred = self._components.context.policy(lineup.resource.key.namespace).violation()
        return barred or (None if lineup.is_served else problems.TOO_MANY_LINEUPS)

    def mark_changed(self, lineup: LineupRecord) -> None:
        if lineup not in self.changed and self.all.get(lineup.resource.key) is lineup:
            self._changed_among(lineup)[lineup] = None
            lineup.changed_at = clock.now()
            self._components.wake()

    def rendered(self, lineup: LineupRecord) -> None:
        """Note that all of the lineup's changes are in a status that is about to be written."""
        del self._changed_among(lineup)[lineup]
        lineup.being_withdrawn = lineup.leaving
        lineup.leaving = None
        lineup.unstored = {}
        lineup.is_recovering = False

    def stored(self, lineup: LineupRecord, status: Json) -> None:
        """Note that the lineup now lists only what that status does."""
        names = {entry["name"] for entry in status.get("bearers", ())}
        lineup.shown = {name: entry for name, entry in lineup.shown.items() if name in names}
        lineup.being_withdrawn = None
        if not lineup.leaving:
            self.withdrawing.pop(lineup, None)

    def not_stored(self, lineup: LineupRecord) -> None:
        """Note that a write has failed, so that the next one takes out what this one was to take out."""
        if failed := lineup.being_withdrawn:
            lineup.being_withdrawn = None
            self._leaving(lineup).absorb(failed)
            lineup.is_recovering |= failed.is_loss
        self.mark_changed(lineup)

    def withdraw_stale_ports(self) -> None:
        """Withdraw the ports that the last leader listed, and that their bearers no longer have."""
        current = {bearer.key: port_of(member.entry) for bearer, member in self._members.items()}
        for lineup in [lineup for served in self._served.values() for lineup in served]:
            for name, entry in list(lineup.shown.items()):
                if current.get(ObjectKey(lineup.resource.key.namespace, name)) != port_of(entry):
                    self._withdraw(lineup, name, is_loss=True)

    def lose(self, bearer: Bearer) -> None:
        """Withdraw the port of a bearer whose flow the network may have ended."""
        if (before := self._members.get(bearer)) and before.entry:
            before.was_lost = True
            self._update(bearer, LineupMember(None, before.streams, before.labels, before.shared_ports))

    def lose_all(self) -> None:
        """Withdraw every port. This is the first thing after a restart, so it does little for each bearer."""
        for member in self._members.values():
            if member.entry:
                member.entry = None
                member.was_lost = True
        for lineup in [lineup for served in self._served.values() for lineup in served]:
            if lineup.shown or lineup.leaving:
                self._leaving(lineup).absorb(PortWithdrawal(lineup.shown, is_loss=True))
                lineup.shown = {}
                lineup.is_recovering = True
                self.mark_changed(lineup)

    def update_bearer(self, bearer: Bearer) -> None:
        if self._served and bearer.key.namespace in self._served:
            self._update(bearer, None if bearer.gone else self._current_state(bearer))

    def _changed_among(self, lineup: LineupRecord) -> dict[LineupRecord, None]:
        return self.changed if lineup.is_served else self.over_limit

    def _current_state(self, bearer: Bearer) -> LineupMember:
        return lineup_member(bearer, self._components.context, is_stopping=self._is_stopping(bearer))

    def _is_stopping(self, bearer: Bearer) -> bool:
        """The port may be another bearer's as soon as a STOP or a release is done, so it must leave lineups before."""
        pending = self._components.journal.pending.get(bearer)
        if pending and pending.request.op is Operation.STOP and pending.stage is not JournalStage.WAITING:
            return True
        flow = bearer.flow
        if not flow or flow.grant.is_held:
            return False
        return self._components.tmgi_tracker.all[flow.grant.tmgi].state is TmgiState.RELEASING

    def _update(self, bearer: Bearer, new: LineupMember | None) -> None:
        """Take a bearer's new state into every lineup of its namespace. `new` is None for a bearer that is gone."""
        old = self._members.get(bearer)
        if old and new and old.says_the_same_as(new):
            return
        was_lost = bool(old and old.was_lost)
        if new:
            new.was_lost = was_lost and not new.entry
            self._members[bearer] = new
        else:
            self._members.pop(bearer, None)
        has_same_labels = bool(old and new and old.labels is new.labels)
        for lineup in self._served[bearer.key.namespace]:
            is_selected = bearer in lineup.members if has_same_labels else bool(new and lineup.selects(new.labels))
            self._update_lineup(lineup, bearer, new, is_selected=is_selected, was_lost=was_lost)

    def _update_lineup(
        self, lineup: LineupRecord, bearer: Bearer, new: LineupMember | None, *, is_selected: bool, was_lost: bool
    ) -> None:
        entry = new.entry if new else None
        old = lineup.members.pop(bearer, None)
        if new and is_selected:
            lineup.members[bearer] = new
        shown = lineup.shown.get(bearer.key.name)
        if shown and port_of(shown) != port_of(entry):
            self._withdraw(lineup, bearer.key.name, is_loss=was_lost)
        if not old and not is_selected:
            return
        self.mark_changed(lineup)
        lineup.is_recovering |= was_lost and bool(entry)
        if (old and old.entry) != (entry if is_selected else None):
            lineup.unstored[bearer] = None

    def _withdraw(self, lineup: LineupRecord, name: str, *, is_loss: bool) -> None:
        leaving = self._leaving(lineup)
        leaving.entries[name] = lineup.shown.pop(name)
        leaving.is_loss |= is_loss
        lineup.is_recovering |= is_loss
        self.mark_changed(lineup)

    def _leaving(self, lineup: LineupRecord) -> PortWithdrawal:
        lineup.leaving = lineup.leaving or PortWithdrawal()
        self.withdrawing[lineup] = None
        return lineup.leaving

    def _serve(self, lineup: LineupRecord) -> None:
        namespace = lineup.resource.key.namespace
        lineup.is_served = True
        self.over_limit.pop(lineup, None)
        lineup.shown = {entry.get("name", ""): entry for entry in lineup.resource.status.get("bearers", ())}
        if namespace not in self._served:
            ours = (bearer for bearer in self._components.index.bearers.values() if bearer.key.namespace == namespace)
            self._members |= {bearer: self._current_state(bearer) for bearer in ours}
        self._served.setdefault(namespace, []).append(lineup)
        self._fill(lineup)

    def _fill(self, lineup: LineupRecord) -> None:
        """Select the lineup's members afresh from all bearers of its namespace."""
        namespace = lineup.resource.key.namespace
        ours = ((bearer, member) for bearer, member in self._members.items() if bearer.key.namespace == namespace)
        lineup.members = {bearer: member for bearer, member in ours if lineup.selects(member.labels)}
        self.mark_changed(lineup)
