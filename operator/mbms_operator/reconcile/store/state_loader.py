"""Taking over what statuses and the journal say is held, when a runner starts.

Statuses were written one by one, so they may disagree. The highest grant of a TMGI stands, and
what no rule can decide is condemned.
"""

from dataclasses import dataclass, field
from functools import partial

from mbms_operator.api.kinds import BEARER, POOL
from mbms_operator.api.model import Json
from mbms_operator.mb2.results import TMGI_EXPIRED
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Operation, Pool, TmgiGrant
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.irreversible_acts import Evidence
from mbms_operator.reconcile.requests.journal_entry import PlannedRequest
from mbms_operator.reconcile.requests.journal_format import RELEASE_ALL, JournalLine, bearer_tag, parse
from mbms_operator.reconcile.store.bearer_status import read_claim, read_flow
from mbms_operator.reconcile.store.pool_status import Listed, read_pool, read_unpooled
from mbms_operator.reconcile.store.unreadable_state import UnreadableState
from mbms_operator.support.clock import ClockReading


@dataclass(slots=True)
class _StoredGrant:
    """Everything stored about one grant."""

    grant: TmgiGrant
    bearers: dict[Bearer, Flow | None] = field(default_factory=dict)
    pools: list[Pool] = field(default_factory=list)
    listed: dict[int, str] | None = None
    lines: list[JournalLine] = field(default_factory=list)

    @property
    def last_used(self) -> int:
        return max((it.serial for it in (*self.lines, *self.bearers.values()) if it), default=0)


class StateLoader:
    def __init__(self, components: RunnerComponents, unknown: UnreadableState) -> None:
        self._components = components
        self._unknown = unknown
        self._by_tag = {bearer_tag(bearer.resource.uid): bearer for bearer in components.index.bearers.values()}

    def load(self, state: Json, at: ClockReading) -> None:
        stored, tmgi_tracker, epoch = self._gather(state, at), self._components.tmgi_tracker, self._components.epoch
        if not state or RELEASE_ALL in state.get("journal", "").splitlines():
            epoch.advance()
        wiped_by = problems.RESET if state.get("wasReset") else problems.BMSC_RESTARTED
        for claims in sorted(stored, key=lambda claims: -claims.grant.grant_number):
            grant, is_latest = claims.grant, claims.grant.tmgi not in tmgi_tracker.all
            if is_latest and epoch.includes(grant.grant_number):
                self._adopt(claims, at)
                continue
            cause = TMGI_EXPIRED if epoch.includes(grant.grant_number) else wiped_by
            for bearer, flow in claims.bearers.items():
                if flow:
                    self._components.flow_tracker.interrupt(bearer, cause if state else problems.STATE_LOST, at)
                if not epoch.includes(grant.grant_number):
                    self._components.flow_tracker.note(bearer, bearer.retry_state.without_verdicts())
            if is_latest and claims.lines:  # A late request may have hit a new grant, so its release is still owed.
                tmgi_tracker.adopt(grant.tmgi, grant.grant_number, at)
                tmgi_tracker.quarantine(grant.tmgi, at)
                self._components.tmgi_effects.condemn(self._components.index.hold(grant), at, Evidence.JOURNALLED)
            elif (latest := self._components.index.grants.get(grant.tmgi)) and claims.last_used > latest.grant_number:
                # A deposed leader's write of the newer grant landed after its successor had read the older one.
                tmgi_tracker.quarantine(grant.tmgi, at)
                self._components.tmgi_effects.condemn(latest, at, Evidence.RECORDS_DISAGREE)

    def _gather(self, state: Json, at: ClockReading) -> list[_StoredGrant]:
        found: dict[tuple[Tmgi, int], _StoredGrant] = {}
        context = self._components.context

        def claims_on(tmgi: Tmgi, grant_number: int) -> _StoredGrant:
            self._components.epoch.saw(grant_number)
            return found.get((tmgi, grant_number)) or found.setdefault(
                (tmgi, grant_number), _StoredGrant(TmgiGrant(tmgi, grant_number))
            )

        def note(listed: Listed, pools: list[Pool]) -> None:
            claims = claims_on(*listed[:2])
            claims.pools, claims.listed = claims.pools + pools, (claims.listed or {}) | listed[2]

        for bearer in self._components.index.bearers.values():
            self._unknown.check_fields(BEARER, status := bearer.resource.status)
            if "applied" in status and not bearer.applied:
                self._unknown.note_field(BEARER, "applied")
            if claim := read_claim(status, context):
                claims = claims_on(*claim)
                flow = claims.bearers[bearer] = read_flow(bearer, claims.grant, status, context, at)
                self._components.epoch.saw(flow.serial if flow else 0)
        for pool in self._components.index.pools.values():
            self._unknown.check_fields(POOL, status := pool.record.resource.status if pool.record else {})
            for listed in read_pool(status):
                note(listed, [pool])
        for listed in read_unpooled(state.get("unpooled", ""), partial(self._unknown.note_line, "unpooled")):
            note(listed, [])
        skip = partial(self._unknown.note_line, "journal")
        for line in parse(state.get("journal", ""), self._components.epoch.start, skip):
            self._components.epoch.saw(line.serial)
            claims_on(line.tmgi, line.grant_number).lines.append(line)
        return list(found.values())

    def _adopt(self, claims: _StoredGrant, at: ClockReading) -> None:
        grant, index, condemn = claims.grant, self._components.index, self._components.tmgi_effects.condemn
        starters = [self._by_tag.get(line.bearer) for line in claims.lines if line.op is Operation.START]
        active = [*(bearer for bearer, flow in claims.bearers.items() if flow), *filter(None, starters)]
        # A pool hands a TMGI on without waiting for the status of an idle bearer that has done with it.
        heir = next(iter(active or claims.bearers), None)
        idle = [
            it
            for it in claims.bearers
            if heir and not (it.pool and it.pool is heir.pool and _share(it) != _share(heir))
        ]
        # Grants are adopted newest first, so a bearer that already has one has moved on from this.
        users = [bearer for bearer in dict.fromkeys([*active, *idle]) if not bearer.grant]
        pools = list(dict.fromkeys([*claims.pools, *(bearer.pool for bearer in users)]))
        is_clear = len(pools) == 1 and len(set(map(_share, users))) <= 1
        self._components.tmgi_tracker.adopt(grant.tmgi, grant.grant_number, at)
        index.hold(grant, *(((pools[0] or users[0]).key.namespace, pools[0]) if is_clear else ()))
        for bearer in users:
            index.claim(bearer, grant)
        self._add_flows(claims, at)
        in_doubt = [line.op for line in claims.lines if self._resume(grant, line, at)]
        # A pool lists every flow, or has yet to, and then its START is still in the journal.
        is_listed = claims.listed is not None or len(grant.flows) <= (
            len(starters) if grant.pool and grant.pool.record else 0
        )

        if Operation.RELEASE in in_doubt:
            condemn(grant, at, Evidence.JOURNALLED)
        elif Operation.START in in_doubt:
            condemn(grant, at, Evidence.START_UNKNOWN)
        elif not is_clear or any(bearer.grant is not grant for bearer in active):
            condemn(grant, at, Evidence.RECORDS_DISAGREE if users else Evidence.NOT_NEEDED)
        elif grant.group and not is_listed:
            condemn(grant, at, Evidence.POOL_REMOVED)

    def _add_flows(self, claims: _StoredGrant, at: ClockReading) -> None:
        grant, flow_tracker = claims.grant, self._components.flow_tracker
        for flow in sorted(filter(None, claims.bearers.values()), key=lambda flow: -flow.serial):
            if flow.bearer and flow.id in grant.flows:
                flow_tracker.interrupt(flow.bearer, problems.FLOW_MISSING, at)
            else:
                flow_tracker.inherit(flow, at)
                self._components.audit.await_activation(flow, at)
        # What is listed or being stopped, and no bearer shows, was left by one that was removed by force.
        stopping = {
            line.flow_id: "" for line in claims.lines if line.op is Operation.STOP and line.bearer not in self._by_tag
        }
        for flow_id, name in (stopping | (claims.listed or {})).items():
            if flow_id is not None and flow_id not in grant.flows:
                flow_tracker.add(Flow(grant, flow_id, bearer_name=name, deferred=True), at)

    def _resume(self, grant: TmgiGrant, line: JournalLine, at: ClockReading) -> bool:
        """Put an entry back in the journal. Returns whether a copy of it may still arrive."""
        bearer = self._by_tag.get(line.bearer)
        flow = grant.flows.get(line.flow_id) if line.flow_id is not None else None
        if line.op is Operation.START:
            shown = bool(bearer and bearer.flow and bearer.flow.grant is grant and bearer.flow.serial >= line.serial)
        else:
            # A flow that was started or changed after the request may only have its identifier in common with it.
            shown = line.op is not Operation.RELEASE and (not flow or flow.serial >= line.serial)
        if doubted := line.doubted or not shown:
            self._components.tmgi_tracker.quarantine(grant.tmgi, at)
        if flow and not shown and line.op is not Operation.AUDIT:
            self._components.flow_tracker.doubt(flow, stopped=line.op is Operation.STOP)
        if line.op is not Operation.RELEASE:
            self._components.journal.resume(line, PlannedRequest(line.op, grant, bearer, flow), doubted=doubted)
        return doubted


def _share(bearer: Bearer) -> object:
    """Those with the same may share a TMGI."""
    return (bearer.pool, bearer.resource.group) if bearer.resource.group else bearer
