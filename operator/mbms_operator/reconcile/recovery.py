"""Rebuilding the ledger from stored status and the journal, when a runner starts.

Statuses were written one by one, so they may disagree. The highest grant of a TMGI stands, and
what no rule can decide is condemned.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from pydantic import ValidationError

from mbms_operator.api.air import AirSpec
from mbms_operator.api.model import Json
from mbms_operator.mb2.params import Params
from mbms_operator.mb2.results import TMGI_EXPIRED, Problem
from mbms_operator.mb2.values import NO_FEATURES, Tmgi
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.condemn import await_release, condemn
from mbms_operator.reconcile.journal import StoredEntry, bearer_tag
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.plan import wanted_params
from mbms_operator.reconcile.records import Bearer, Entry, Exposure, Flow, Holding, Op, PoolRecord
from mbms_operator.support import clock

_HEX_DIGITS = frozenset("0123456789ABCDEF")


@dataclass(slots=True)
class _Claims:
    """Everything stored about one grant."""

    holding: Holding
    bearers: list[Bearer] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    pools: list[PoolRecord] = field(default_factory=list)
    pool_flows: list[Json] = field(default_factory=list)
    entries: list[StoredEntry] = field(default_factory=list)


def restore_bearer(bearer: Bearer, status: Json) -> None:
    """What a status says that is not about a TMGI."""
    state = status.get("state", {})
    bearer.applied = _applied(bearer, status.get("applied"))
    bearer.last_interruption = status.get("lastInterruption")
    bearer.handled_retry = status.get("lastHandledRetry")
    bearer.exposure = Exposure(state["service"]) if "service" in state else None
    unchanged = status.get("observedGeneration") == bearer.resource.generation
    if unchanged and bearer.handled_retry == bearer.resource.retry:
        bearer.refusal, bearer.outage = _problem(state.get("refusal")), _problem(state.get("outage"))
        if bearer.refusal and bearer.applied and bearer.intent and "flowId" in status:
            # Trying a replacement again takes the bearer off air, which our own restart is no reason for.
            replaces = bearer.intent.params.needs_restart_from(bearer.applied, clock.wall())
            bearer.retry_at, bearer.refusals = (clock.now() + 3600.0, 7) if replaces else (0.0, 0)
    bearer.handled_retry = bearer.resource.retry


class Recovery:
    def __init__(self, ledger: Ledger, *, new_state: bool) -> None:
        self._ledger = ledger
        self._new_state = new_state
        self._claims: dict[tuple[Tmgi, int], _Claims] = {}
        self._by_tag = {bearer_tag(bearer.resource.uid): bearer for bearer in ledger.bearers.values()}

    def load(self, journal: Iterable[StoredEntry]) -> list[Entry]:
        """Returns the entries whose outcome is unknown."""
        ledger = self._ledger
        for bearer in ledger.bearers.values():
            self._read_bearer(bearer)
        for pool in ledger.pools.values():
            if pool.record:
                self._read_pool(pool.record)
        for stored in journal:
            ledger.epoch.saw(stored.serial)
            self._claims_on(stored.tmgi, stored.grant).entries.append(stored)
        if self._new_state:
            ledger.epoch.advance()
        else:
            ledger.history.unknown_until = clock.now() + ledger.timers.quarantine

        unknown: list[Entry] = []
        newest: set[Tmgi] = set()
        for claims in sorted(self._claims.values(), key=lambda claims: -claims.holding.grant):
            holding = claims.holding
            if not ledger.epoch.includes(holding.grant):
                self._void(claims, problems.STATE_LOST if self._new_state else problems.BMSC_RESTARTED)
                if holding.tmgi not in newest and any(stored.op is Op.RELEASE for stored in claims.entries):
                    self._condemn(claims, None, owed=False)
            elif holding.tmgi in newest:
                self._void(claims, TMGI_EXPIRED)
            else:
                unknown += self._adopt(claims)
            newest.add(holding.tmgi)
        return unknown

    def _claims_on(self, tmgi: Tmgi, grant: int) -> _Claims:
        self._ledger.epoch.saw(grant)
        return self._claims.get((tmgi, grant)) or self._claims.setdefault((tmgi, grant), _Claims(Holding(tmgi, grant)))

    def _read_bearer(self, bearer: Bearer) -> None:
        status = bearer.resource.status
        state = status.get("state", {})
        if state.get("bmsc") != self._ledger.name or not _is_claim(status.get("tmgi"), state.get("grant")):
            return
        claims = self._claims_on(status["tmgi"], state["grant"])
        claims.bearers.append(bearer)
        shown = state.get("assumedLost", status)
        if not 0 <= shown.get("flowId", -1) <= 0xFFFF:
            return
        media = shown.get("userPlane", {})
        flow = Flow(
            claims.holding,
            shown["flowId"],
            state.get("request", 0),
            bearer,
            bearer.key.name,
            bearer.applied,
            addresses=tuple(media.get("addresses") or ([media["address"]] if "address" in media else ())),
            port=media.get("port"),
            secured="security" in media,
            radio_frequencies=tuple(shown.get("radioFrequencies", ())),
            results=media.get("flows"),
            activating=state.get("activating", False),
            unsure=state.get("unsure", False),
            assumed_lost="assumedLost" in state or self._ledger.path_lost,
        )
        self._ledger.epoch.saw(flow.serial)
        claims.flows.append(flow)

    def _read_pool(self, record: PoolRecord) -> None:
        for item in record.resource.status.get("tmgis", ()):
            if _is_claim(item.get("tmgi"), item.get("grant")):
                claims = self._claims_on(item["tmgi"], item["grant"])
                claims.pools.append(record)
                claims.pool_flows += item.get("flows", ())

    def _void(self, claims: _Claims, cause: Problem) -> None:
        for bearer in claims.bearers:
            bearer.displaced = True
        for flow in claims.flows:
            if flow.bearer and not flow.bearer.holding and flow.bearer.wants_air(clock.wall()):
                self._ledger.interrupt(flow.bearer, cause)

    def _adopt(self, claims: _Claims) -> list[Entry]:
        ledger, holding = self._ledger, claims.holding
        starters = [self._by_tag.get(stored.bearer) for stored in claims.entries if stored.op is Op.START]
        users = list(dict.fromkeys([*claims.bearers, *filter(None, starters)]))
        # Grants are adopted newest first, so a bearer that already has one has moved on from this.
        stayers = [bearer for bearer in users if not bearer.holding]
        pools = list(dict.fromkeys([*(record.pool for record in claims.pools), *(bearer.pool for bearer in users)]))
        groups = {(bearer.intent and bearer.intent.group) or bearer for bearer in stayers}

        for flow in sorted(claims.flows, key=lambda flow: -flow.serial):
            assert flow.bearer
            if flow.id in holding.flows:
                ledger.interrupt(flow.bearer, problems.FLOW_MISSING)
            elif not flow.bearer.flow:
                ledger.add_flow(flow)
        if any(stored.op is Op.RELEASE for stored in claims.entries):
            self._condemn(claims, None)
        elif len(pools) != 1 or len(groups) > 1 or len(stayers) < len(users):
            self._condemn(claims, "the stored records about it contradict each other")
        else:
            ledger.hold(holding, (pools[0].key if pools[0] else users[0].key).namespace, pools[0])
            for bearer in stayers:
                ledger.claim(bearer, holding)
                ledger.refresh(bearer)
            self._add_strays(claims)
            entries = (self._resume(holding, stored) for stored in claims.entries)
            return [entry for entry in entries if entry]
        return []

    def _add_strays(self, claims: _Claims) -> None:
        """Flows that the pool recorded and no bearer shows. Their bearers were removed by force."""
        holding = claims.holding
        pooled = {item["id"]: item.get("bearer", "") for item in claims.pool_flows if 0 <= item.get("id", -1) <= 0xFFFF}
        # A STOP that may not have been answered is repeated even if the pool has yet to record its flow.
        stopping = {it.flow_id: "" for it in claims.entries if it.op is Op.STOP and it.bearer not in self._by_tag}
        for flow_id, name in (stopping | pooled).items():
            if flow_id is not None and flow_id not in holding.flows:
                self._ledger.add_flow(Flow(holding, flow_id, 0, None, name, None))

    def _condemn(self, claims: _Claims, why: str | None, *, owed: bool = True) -> None:
        ledger, holding = self._ledger, claims.holding
        if claims.entries:
            ledger.quarantine.impose(holding.tmgi, ledger.timers.quarantine)
        sentence = condemn(ledger, holding, why, owed=owed)
        sentence.mentions |= dict.fromkeys([*claims.bearers, *claims.pools])
        for bearer in claims.bearers:
            bearer.displaced = not bearer.holding
        for stored in claims.entries if owed else ():
            if stored.op is Op.START and (starter := self._by_tag.get(stored.bearer)):
                await_release(starter, holding, on_air=True)
                holding.entries[entry := Entry(stored.serial, Op.START, holding, starter, doubted=True)] = None
                ledger.journal.record(entry)

    def _resume(self, holding: Holding, stored: StoredEntry) -> Entry | None:
        """Put an entry back in the journal. None if status already shows its outcome."""
        ledger = self._ledger
        bearer = self._by_tag.get(stored.bearer)
        bearer = bearer if bearer and bearer.holding is holding else None
        flow = holding.flows.get(stored.flow_id) if stored.flow_id is not None else None
        if stored.op is Op.START:
            shown = bool(
                bearer and bearer.flow and bearer.flow.holding is holding and bearer.flow.serial >= stored.serial
            )
        else:
            shown = not flow or flow.bearer is not bearer or flow.serial >= stored.serial
        entry = Entry(stored.serial, stored.op, holding, bearer, flow, self._params(bearer, stored.digest))
        if not shown and flow and stored.op is not Op.STOP and not entry.params:
            # We cannot say it again, so whatever it did is overwritten after the quarantine.
            flow.unsure |= stored.op is Op.UPDATE
            shown, stored = True, stored._replace(doubted=True)
        entry.doubted = stored.doubted or not shown
        if entry.doubted:
            ledger.quarantine.impose(holding.tmgi, ledger.timers.quarantine)
        holding.entries[entry] = None
        ledger.journal.record(entry)
        if shown:
            ledger.settle(entry, (bearer, holding.pool.record if holding.pool else None))
            return None
        if bearer:
            bearer.pending, entry.priority = entry, bearer.priority
            ledger.refresh(bearer)
        return entry

    def _params(self, bearer: Bearer | None, digest: str) -> Params | None:
        if not bearer:
            return None
        wanted = wanted_params(bearer, self._ledger.remote.features or NO_FEATURES) if bearer.intent else None
        return next((params for params in (wanted, bearer.applied) if params and params.digest() == digest), None)


def _is_claim(tmgi: object, grant: object) -> bool:
    return isinstance(tmgi, str) and len(tmgi) == 12 and _HEX_DIGITS.issuperset(tmgi) and isinstance(grant, int)


def _applied(bearer: Bearer, stored: Json | None) -> Params | None:
    try:
        params = AirSpec.model_validate(stored).params() if stored else None
    except ValidationError:
        return None
    # Nearly always equal, and then one copy serves both.
    return bearer.intent.params if bearer.intent and bearer.intent.params == params else params


def _problem(stored: Json | None) -> Problem | None:
    return Problem(stored.get("reason", ""), stored.get("message", ""), stored.get("final", False)) if stored else None
