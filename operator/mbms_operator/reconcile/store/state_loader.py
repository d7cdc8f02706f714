"""Loading what the statuses and the journal say is held at the BM-SC, when a runner starts.

The last leader wrote those statuses one by one and may have died between two, so they can disagree. The highest grant
of a TMGI stands, and a TMGI about which no rule can decide is condemned.
"""

from dataclasses import dataclass, field
from functools import partial

from mbms_operator.api.kinds import BEARER, POOL
from mbms_operator.api.model import Json
from mbms_operator.mb2.results import TMGI_EXPIRED
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Operation, Pool, TmgiGrant
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.journal_format import RELEASE_ALL, JournalLine, bearer_tag, parse
from mbms_operator.reconcile.store.bearer_status import read_claim, read_flow
from mbms_operator.reconcile.store.pool_status import Listed, read_pool, read_unpooled
from mbms_operator.reconcile.store.unknown_fields import UnknownStoredFields
from mbms_operator.support.clock import ClockReading


@dataclass(slots=True)
class _StoredGrant:
    """Everything that bearers, pools and the journal have stored about one grant."""

    grant: TmgiGrant
    bearers: dict[Bearer, Flow | None] = field(default_factory=dict)
    pools: list[Pool] = field(default_factory=list)
    listed: dict[int, str] | None = None
    """The flows that a pool lists, with their bearers' names. This is None if no pool lists the grant."""
    lines: list[JournalLine] = field(default_factory=list)

    @property
    def last_used(self) -> int:
        """Return the serial number of the latest request that is known to have used the grant."""
        return max((item.serial for item in (*self.lines, *self.bearers.values()) if item), default=0)


class StateLoader:
    """Rebuilds the grants, flows and journal entries of a runner whose index already has all bearers and pools."""

    def __init__(self, components: RunnerComponents, unreadable: UnknownStoredFields) -> None:
        self._components = components
        self._unreadable = unreadable
        self._by_tag = {bearer_tag(bearer.resource.uid): bearer for bearer in components.index.bearers.values()}
        self._stored: dict[tuple[Tmgi, int], _StoredGrant] = {}

    def load(self, state: Json, at: ClockReading) -> None:
        self._read_bearers(at)
        self._read_pools(state)
        self._read_journal(state)
        epoch = self._components.epoch
        if not state or RELEASE_ALL in state.get("journal", "").splitlines():
            epoch.advance()
        for stored in sorted(self._stored.values(), key=lambda stored: -stored.grant.grant_number):
            is_latest = stored.grant.tmgi not in self._components.tmgi_tracker.all
            if is_latest and epoch.includes(stored.grant.grant_number):
                self._adopt(stored, at)
            else:
                self._interrupt_users(stored, state, at)
                self._condemn_if_unsafe(stored, at, is_latest=is_latest)

    def _stored_grant(self, tmgi: Tmgi, grant_number: int) -> _StoredGrant:
        self._components.epoch.saw(grant_number)
        if (tmgi, grant_number) not in self._stored:
            self._stored[tmgi, grant_number] = _StoredGrant(TmgiGrant(tmgi, grant_number))
        return self._stored[tmgi, grant_number]

    def _read_bearers(self, at: ClockReading) -> None:
        context = self._components.context
        for bearer in self._components.index.bearers.values():
            status = bearer.resource.status
            self._unreadable.check_fields(BEARER, status)
            if "applied" in status and not bearer.applied:
                self._unreadable.note_field(BEARER, "applied")
            if claim := read_claim(status, context):
                stored = self._stored_grant(*claim)
                flow = read_flow(bearer, stored.grant, status, context, at)
                stored.bearers[bearer] = flow
                self._components.epoch.saw(flow.serial if flow else 0)

    def _read_pools(self, state: Json) -> None:
        for pool in self._components.index.pools.values():
            status = pool.record.resource.status if pool.record else {}
            self._unreadable.check_fields(POOL, status)
            for listed in read_pool(status):
                self._note_listed(listed, pool)
        for listed in read_unpooled(state.get("unpooled", ""), partial(self._unreadable.note_line, "unpooled")):
            self._note_listed(listed, None)

    def _note_listed(self, listed: Listed, pool: Pool | None) -> None:
        tmgi, grant_number, flows = listed
        stored = self._stored_grant(tmgi, grant_number)
        stored.listed = (stored.listed or {}) | flows
        if pool:
            stored.pools.append(pool)

    def _read_journal(self, state: Json) -> None:
        skip = partial(self._unreadable.note_line, "journal")
        for line in parse(state.get("journal", ""), self._components.epoch.start, skip):
            self._components.epoch.saw(line.serial)
            self._stored_grant(line.tmgi, line.grant_number).lines.append(line)

    def _interrupt_users(self, stored: _StoredGrant, state: Json, at: ClockReading) -> None:
        """Record the loss for the bearers of a grant that is void, because of a newer grant or a new epoch."""
        flow_tracker = self._components.flow_tracker
        is_of_this_epoch = self._components.epoch.includes(stored.grant.grant_number)
        if not state:
            cause = problems.STATE_LOST
        elif is_of_this_epoch:
            cause = TMGI_EXPIRED
        else:
            cause = problems.RESET if state.get("wasReset") else problems.BMSC_RESTARTED
        for bearer, flow in stored.bearers.items():
            if flow:
                flow_tracker.interrupt(bearer, cause, at)
            if not is_of_this_epoch:
                flow_tracker.set_retry_state(bearer, bearer.retry_state.for_new_epoch())

    def _condemn_if_unsafe(self, stored: _StoredGrant, at: ClockReading, *, is_latest: bool) -> None:
        """Condemn the TMGI of a void grant, if a request under that grant may have reached a newer one."""
        components = self._components
        grant = stored.grant
        latest = components.index.grants.get(grant.tmgi)
        if is_latest and stored.lines:  # A late request may have hit a new grant, so the release is still owed.
            components.tmgi_tracker.adopt(grant.tmgi, grant.grant_number, at)
            components.tmgi_tracker.quarantine(grant.tmgi, at)
            components.tmgi_effects.condemn(components.index.hold(grant), at, Evidence.JOURNALLED)
        elif latest and stored.last_used > latest.grant_number:
            # A deposed leader's write of the newer grant landed after its successor had read the older one.
            components.tmgi_tracker.quarantine(grant.tmgi, at)
            components.tmgi_effects.condemn(latest, at, Evidence.RECORDS_DISAGREE)

    def _adopt(self, stored: _StoredGrant, at: ClockReading) -> None:
        """Take over a live grant with its users, flows and requests, and condemn it if their records leave a doubt."""
        grant = stored.grant
        starters = [self._by_tag.get(line.bearer) for line in stored.lines if line.op is Operation.START]
        active = [*(bearer for bearer, flow in stored.bearers.items() if flow), *filter(None, starters)]
        users = _users_of(stored, active)
        self._components.tmgi_tracker.adopt(grant.tmgi, grant.grant_number, at)
        has_one_owner = self._hold(stored, users)
        self._add_flows(stored, at)
        in_doubt = []
        for line in stored.lines:
            may_still_arrive = self._resume(grant, line, at)
            if may_still_arrive:
                in_doubt.append(line.op)
        evidence = _evidence_in_journal(in_doubt)
        if not evidence and (not has_one_owner or any(bearer.grant is not grant for bearer in active)):
            evidence = Evidence.RECORDS_DISAGREE if users else Evidence.NOT_NEEDED
        if evidence := evidence or _evidence_of_unlisted_flows(stored, len(starters)):
            self._components.tmgi_effects.condemn(grant, at, evidence)

    def _hold(self, stored: _StoredGrant, users: list[Bearer]) -> bool:
        """Put the grant and its users into the index. Return whether the records agree on who owns the grant."""
        index = self._components.index
        pools = list(dict.fromkeys([*stored.pools, *(bearer.pool for bearer in users)]))
        has_one_owner = len(pools) == 1 and len(set(map(_sharing_key, users))) <= 1
        if has_one_owner:
            owner = pools[0] or users[0]
            index.hold(stored.grant, owner.key.namespace, pools[0])
        else:
            index.hold(stored.grant)
        for bearer in users:
            index.claim(bearer, stored.grant)
        return has_one_owner

    def _add_flows(self, stored: _StoredGrant, at: ClockReading) -> None:
        grant = stored.grant
        flow_tracker = self._components.flow_tracker
        for flow in sorted(filter(None, stored.bearers.values()), key=lambda flow: -flow.serial):
            if flow.bearer and flow.id in grant.flows:  # A later START got the same identifier.
                flow_tracker.interrupt(flow.bearer, problems.FLOW_MISSING, at)
            else:
                flow_tracker.inherit(flow, at)
                self._components.auditor.await_activation(flow, at)
        # A flow that is listed or being stopped, and that no bearer shows, was left by a bearer removed by force.
        stopping = {
            line.flow_id: "" for line in stored.lines if line.op is Operation.STOP and line.bearer not in self._by_tag
        }
        for flow_id, name in (stopping | (stored.listed or {})).items():
            if flow_id is not None and flow_id not in grant.flows:
                flow_tracker.add(Flow(grant, flow_id, bearer_name=name, may_not_have_started=True), at)

    def _resume(self, grant: TmgiGrant, line: JournalLine, at: ClockReading) -> bool:
        """Put an entry back in the journal, and return whether a copy of its request may still arrive."""
        bearer = self._by_tag.get(line.bearer)
        flow = grant.flows.get(line.flow_id) if line.flow_id is not None else None
        is_shown = _status_shows_outcome(line, grant, bearer, flow)
        doubted = line.doubted or not is_shown
        if doubted:
            self._components.tmgi_tracker.quarantine(grant.tmgi, at)
        if flow and not is_shown and line.op is not Operation.AUDIT:
            self._components.flow_tracker.mark_outcome_unknown(flow, stopped=line.op is Operation.STOP)
        if line.op is not Operation.RELEASE:
            self._components.journal.resume(line, PlannedRequest(line.op, grant, bearer, flow), doubted=doubted)
        return doubted


def _users_of(stored: _StoredGrant, active: list[Bearer]) -> list[Bearer]:
    """Return the bearers that use the grant. `active` has those with a flow or a START on it."""
    current = next(iter(active or stored.bearers), None)
    idle = [bearer for bearer in stored.bearers if current and not _has_passed_it_on(bearer, current)]
    # Grants are adopted newest first, so a bearer that already has a grant has moved on from this one.
    return [bearer for bearer in dict.fromkeys([*active, *idle]) if not bearer.grant]


def _has_passed_it_on(bearer: Bearer, current: Bearer) -> bool:
    """A pool hands a TMGI on without waiting for the status of an idle bearer that has done with it."""
    return bool(bearer.pool and bearer.pool is current.pool and _sharing_key(bearer) != _sharing_key(current))


def _sharing_key(bearer: Bearer) -> object:
    """Return a value that is equal for bearers that may share a TMGI."""
    return (bearer.pool, bearer.resource.group) if bearer.resource.group else bearer


def _status_shows_outcome(line: JournalLine, grant: TmgiGrant, bearer: Bearer | None, flow: Flow | None) -> bool:
    if line.op is Operation.START:
        return bool(bearer and bearer.flow and bearer.flow.grant is grant and bearer.flow.serial >= line.serial)
    # A flow that was started or changed after the request may have only its identifier in common with the request's.
    return line.op is not Operation.RELEASE and (not flow or flow.serial >= line.serial)


def _evidence_in_journal(in_doubt: list[Operation]) -> Evidence | None:
    if Operation.RELEASE in in_doubt:
        return Evidence.JOURNALLED
    return Evidence.START_UNKNOWN if Operation.START in in_doubt else None


def _evidence_of_unlisted_flows(stored: _StoredGrant, starts: int) -> Evidence | None:
    """Return evidence if the pool's list of a group's flows is missing, because an unknown flow may then be on air."""
    grant = stored.grant
    if not grant.group or stored.listed is not None:
        return None
    # A pool that exists may not have listed a flow yet, but that flow's START is then still in the journal.
    explained = starts if grant.pool and grant.pool.record else 0
    return Evidence.POOL_REMOVED if len(grant.flows) > explained else None
