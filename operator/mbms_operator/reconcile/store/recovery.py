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
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Op, Pool, Use
from mbms_operator.reconcile.evidence import Evidence
from mbms_operator.reconcile.requests.entry import Request
from mbms_operator.reconcile.requests.lines import RELEASE_ALL, Line, bearer_tag, parse
from mbms_operator.reconcile.store.bearer_status import read_claim, read_flow
from mbms_operator.reconcile.store.pool_status import Listed, read_pool, read_unpooled
from mbms_operator.reconcile.store.unknown import UnknownState
from mbms_operator.reconcile.wiring import Parts
from mbms_operator.support.clock import Moment


@dataclass(slots=True)
class _Claims:
    """Everything stored about one grant."""

    use: Use
    bearers: dict[Bearer, Flow | None] = field(default_factory=dict)
    pools: list[Pool] = field(default_factory=list)
    listed: dict[int, str] | None = None
    lines: list[Line] = field(default_factory=list)

    @property
    def last_used(self) -> int:
        return max((it.serial for it in (*self.lines, *self.bearers.values()) if it), default=0)


class Recovery:
    def __init__(self, parts: Parts, unknown: UnknownState) -> None:
        self._parts = parts
        self._unknown = unknown
        self._by_tag = {bearer_tag(bearer.resource.uid): bearer for bearer in parts.members.bearers.values()}

    def load(self, state: Json, at: Moment) -> None:
        stored, lives, epoch = self._gather(state, at), self._parts.lives, self._parts.epoch
        if not state or RELEASE_ALL in state.get("journal", "").splitlines():
            epoch.advance()
        wiped_by = problems.RESET if state.get("wasReset") else problems.BMSC_RESTARTED
        for claims in sorted(stored, key=lambda claims: -claims.use.grant):
            use, is_latest = claims.use, claims.use.tmgi not in lives.all
            if is_latest and epoch.includes(use.grant):
                self._adopt(claims, at)
                continue
            cause = TMGI_EXPIRED if epoch.includes(use.grant) else wiped_by
            for bearer, flow in claims.bearers.items():
                if flow:
                    self._parts.air.interrupt(bearer, cause if state else problems.STATE_LOST, at)
                if not epoch.includes(use.grant):
                    self._parts.air.note(bearer, bearer.attempts.without_verdicts())
            if is_latest and claims.lines:  # A late request may have hit a new grant, so its release is still owed.
                lives.adopt(use.tmgi, use.grant, at)
                lives.quarantine(use.tmgi, at)
                self._parts.condemner.condemn(self._parts.members.hold(use), at, Evidence.JOURNALLED)
            elif (latest := self._parts.members.uses.get(use.tmgi)) and claims.last_used > latest.grant:
                # A deposed leader's write of the newer grant landed after its successor had read the older one.
                lives.quarantine(use.tmgi, at)
                self._parts.condemner.condemn(latest, at, Evidence.RECORDS_DISAGREE)

    def _gather(self, state: Json, at: Moment) -> list[_Claims]:
        found: dict[tuple[Tmgi, int], _Claims] = {}
        terms = self._parts.terms

        def claims_on(tmgi: Tmgi, grant: int) -> _Claims:
            self._parts.epoch.saw(grant)
            return found.get((tmgi, grant)) or found.setdefault((tmgi, grant), _Claims(Use(tmgi, grant)))

        def note(listed: Listed, pools: list[Pool]) -> None:
            claims = claims_on(*listed[:2])
            claims.pools, claims.listed = claims.pools + pools, (claims.listed or {}) | listed[2]

        for bearer in self._parts.members.bearers.values():
            self._unknown.check_fields(BEARER, status := bearer.resource.status)
            if "applied" in status and not bearer.applied:
                self._unknown.note_field(BEARER, "applied")
            if claim := read_claim(status, terms):
                claims = claims_on(*claim)
                flow = claims.bearers[bearer] = read_flow(bearer, claims.use, status, terms, at)
                self._parts.epoch.saw(flow.serial if flow else 0)
        for pool in self._parts.members.pools.values():
            self._unknown.check_fields(POOL, status := pool.record.resource.status if pool.record else {})
            for listed in read_pool(status):
                note(listed, [pool])
        for listed in read_unpooled(state.get("unpooled", ""), partial(self._unknown.note_line, "unpooled")):
            note(listed, [])
        skip = partial(self._unknown.note_line, "journal")
        for line in parse(state.get("journal", ""), self._parts.epoch.start, skip):
            self._parts.epoch.saw(line.serial)
            claims_on(line.tmgi, line.grant).lines.append(line)
        return list(found.values())

    def _adopt(self, claims: _Claims, at: Moment) -> None:
        use, members, condemn = claims.use, self._parts.members, self._parts.condemner.condemn
        starters = [self._by_tag.get(line.bearer) for line in claims.lines if line.op is Op.START]
        active = [*(bearer for bearer, flow in claims.bearers.items() if flow), *filter(None, starters)]
        # A pool hands a TMGI on without waiting for the status of an idle bearer that has done with it.
        heir = next(iter(active or claims.bearers), None)
        idle = [
            it
            for it in claims.bearers
            if heir and not (it.pool and it.pool is heir.pool and _share(it) != _share(heir))
        ]
        # Grants are adopted newest first, so a bearer that already has one has moved on from this.
        users = [bearer for bearer in dict.fromkeys([*active, *idle]) if not bearer.use]
        pools = list(dict.fromkeys([*claims.pools, *(bearer.pool for bearer in users)]))
        is_clear = len(pools) == 1 and len(set(map(_share, users))) <= 1
        self._parts.lives.adopt(use.tmgi, use.grant, at)
        members.hold(use, *(((pools[0] or users[0]).key.namespace, pools[0]) if is_clear else ()))
        for bearer in users:
            members.claim(bearer, use)
        self._add_flows(claims, at)
        in_doubt = [line.op for line in claims.lines if self._resume(use, line, at)]
        # A pool lists every flow, or has yet to, and then its START is still in the journal.
        is_listed = claims.listed is not None or len(use.flows) <= (
            len(starters) if use.pool and use.pool.record else 0
        )

        if Op.RELEASE in in_doubt:
            condemn(use, at, Evidence.JOURNALLED)
        elif Op.START in in_doubt:
            condemn(use, at, Evidence.START_UNKNOWN)
        elif not is_clear or any(bearer.use is not use for bearer in active):
            condemn(use, at, Evidence.RECORDS_DISAGREE if users else Evidence.NOT_NEEDED)
        elif use.group and not is_listed:
            condemn(use, at, Evidence.POOL_REMOVED)

    def _add_flows(self, claims: _Claims, at: Moment) -> None:
        use, air = claims.use, self._parts.air
        for flow in sorted(filter(None, claims.bearers.values()), key=lambda flow: -flow.serial):
            if flow.bearer and flow.id in use.flows:
                air.interrupt(flow.bearer, problems.FLOW_MISSING, at)
            else:
                air.inherit(flow, at)
                self._parts.audit.await_activation(flow, at)
        # What is listed or being stopped, and no bearer shows, was left by one that was removed by force.
        stopping = {line.flow_id: "" for line in claims.lines if line.op is Op.STOP and line.bearer not in self._by_tag}
        for flow_id, name in (stopping | (claims.listed or {})).items():
            if flow_id is not None and flow_id not in use.flows:
                air.add(Flow(use, flow_id, bearer_name=name, deferred=True), at)

    def _resume(self, use: Use, line: Line, at: Moment) -> bool:
        """Put an entry back in the journal. Returns whether a copy of it may still arrive."""
        bearer = self._by_tag.get(line.bearer)
        flow = use.flows.get(line.flow_id) if line.flow_id is not None else None
        if line.op is Op.START:
            shown = bool(bearer and bearer.flow and bearer.flow.use is use and bearer.flow.serial >= line.serial)
        else:
            # A flow that was started or changed after the request may only have its identifier in common with it.
            shown = line.op is not Op.RELEASE and (not flow or flow.serial >= line.serial)
        if doubted := line.doubted or not shown:
            self._parts.lives.quarantine(use.tmgi, at)
        if flow and not shown and line.op is not Op.AUDIT:
            self._parts.air.doubt(flow, stopped=line.op is Op.STOP)
        if line.op is not Op.RELEASE:
            self._parts.journal.resume(line, Request(line.op, use, bearer, flow), doubted=doubted)
        return doubted


def _share(bearer: Bearer) -> object:
    """Those with the same may share a TMGI."""
    return (bearer.pool, bearer.resource.group) if bearer.resource.group else bearer
