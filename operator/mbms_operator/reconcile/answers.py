"""What the answer to a START, UPDATE or STOP means for the ledger (5.3.2 to 5.3.4)."""

from mbms_operator.mb2.messages import BearerResponse
from mbms_operator.mb2.params import Security
from mbms_operator.mb2.results import BEARER_PROBLEMS, BearerResult, Problem, explain
from mbms_operator.mb2.values import NO_FEATURES
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.audit import Audit
from mbms_operator.reconcile.condemn import abandon, condemn, lose
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.notices import merge_results
from mbms_operator.reconcile.plan import wanted_params
from mbms_operator.reconcile.records import Bearer, Entry, Fate, Flow, Op, Stage
from mbms_operator.reconcile.renewal import Renewal
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

_FLOW_IS_GONE = BearerResult.UNKNOWN_FLOW | BearerResult.TMGI_NOT_IN_USE
_LONGEST_RETRY = 60.0
_REPLACEMENT_RETRY = 60.0, 3600.0
"""Each try to replace a bearer takes it off air for a moment, so these are far apart."""
_MOST_FREQUENCIES = 32


class Answers:
    def __init__(self, ledger: Ledger, renewal: Renewal, audit: Audit) -> None:
        self._ledger = ledger
        self._renewal = renewal
        self._audit = audit

    def answered(self, entry: Entry, response: BearerResponse, sent_at: float) -> None:
        ledger, holding = self._ledger, entry.holding
        if holding.fate is not Fate.HELD:
            entry.stage = Stage.WAITING
            if entry.op is Op.START and response.succeeded and holding.fate is Fate.CONDEMNED:
                condemn(ledger, holding)
        elif response.has(BearerResult.UNKNOWN_TMGI) and not response.succeeded:
            self._settle(entry)
            lose(ledger, holding, BEARER_PROBLEMS[BearerResult.UNKNOWN_TMGI])
            self._slow_down(entry.bearer, BearerResult.UNKNOWN_TMGI)
        elif response.succeeded and entry.op is Op.START:
            self._started(entry, response, sent_at)
        elif response.succeeded and entry.op is not Op.STOP:
            self._updated(entry, response)
        elif entry.flow and (response.succeeded or response.has(_FLOW_IS_GONE)):
            self._flow_gone(entry, entry.flow)
        elif response.has(BearerResult.OVERLAPPING_AREA) and self._may_be_an_orphan(entry):
            if entry.bearer and not entry.doubted:
                entry.bearer.overlaps += 1
                self._slow_down(entry.bearer, BearerResult.OVERLAPPING_AREA)
            self._condemn(entry, "the BM-SC reports a flow on it that we do not know")
        else:
            if response.has(BearerResult.AUTHORIZATION_REJECTED):
                self._renewal.renew_now([holding])  # It may have expired and gone to someone else.
            self.refused(entry, explain(response.result or 0, BEARER_PROBLEMS))

    def refused(self, entry: Entry, problem: Problem) -> None:
        bearer, flow = entry.bearer, entry.flow
        if entry.holding.fate is not Fate.HELD:
            entry.stage = Stage.WAITING
        elif entry.op is Op.START and entry.doubted:
            self._condemn(entry, "a repeated START was refused, which says nothing about its first copy")
        elif not bearer or bearer.gone:
            if entry.op is Op.STOP:
                self._condemn(entry, "the BM-SC refused to stop the flow of a removed bearer")
            else:
                self._settle(entry)
        elif entry.op is Op.AUDIT and flow:
            self._audit_refused(entry, flow, problem)
        else:
            if entry.doubted and flow:
                flow.unsure |= entry.op is Op.UPDATE
                flow.audit_due |= self._audit.may_ask_about(flow)
            self._note_refusal(entry, bearer, problem)
            self._settle(entry)

    def _started(self, entry: Entry, response: BearerResponse, sent_at: float) -> None:
        ledger, holding, params = self._ledger, entry.holding, entry.params
        assert params and response.flow_id is not None
        if earlier := holding.flows.get(response.flow_id):
            if earlier.granted_at > sent_at or holding.tmgi in ledger.quarantine:
                self._condemn(entry, "the BM-SC gave out one flow identifier twice")
                return
            ledger.end_flow(earlier, problems.FLOW_MISSING)
        bearer = entry.bearer if entry.bearer and not entry.bearer.gone else None
        flow = Flow(
            holding,
            response.flow_id,
            entry.serial,
            bearer,
            entry.bearer.key.name if entry.bearer else "",
            params,
            addresses=response.addresses[:2],
            port=response.port,
            secured=response.security,
            granted_at=clock.now(),
            ambiguous_until=max(
                holding.ambiguous_until, ledger.history.ambiguous_until((holding.tmgi, response.flow_id))
            ),
        )
        ledger.add_flow(flow)
        self._absorb(flow, response)
        self._settle(entry)
        if not bearer:
            return
        if params.security is Security.REQUIRED and not flow.secured:
            self._note_refusal(entry, bearer, problems.SECURITY_REFUSED)
            return
        state = "Scheduled" if params.starts_after(clock.wall()) else "Accepted" if flow.activating else "Activated"
        ledger.announce(
            bearer,
            "Restored" if bearer.outage else state,
            f"{state} on TMGI {holding.tmgi} as flow {flow.id}.",
        )
        bearer.outage = None
        self._accepted(entry, bearer)

    def _updated(self, entry: Entry, response: BearerResponse) -> None:
        flow, bearer = entry.flow, entry.bearer
        assert flow
        flow.assumed_lost = flow.audit_due = False
        flow.reported_end = None
        if entry.op is Op.AUDIT:
            flow.activating &= response.has(BearerResult.ACTIVATION_ONGOING)
            if flow.activating:
                self._audit.await_activation(flow)
        else:
            if entry.params and flow.params and entry.params.rohc != flow.params.rohc:
                flow.results = [item for item in flow.results or () if "fec" in item] or None
            flow.params, flow.serial, flow.unsure = entry.params, entry.serial, False
            self._absorb(flow, response)
            if bearer:
                self._ledger.announce(bearer, "Modified", "The bearer was changed in place.")
                self._accepted(entry, bearer)
        self._settle(entry)

    def _absorb(self, flow: Flow, response: BearerResponse) -> None:
        flow.radio_frequencies = response.radio_frequencies[:_MOST_FREQUENCIES] or flow.radio_frequencies
        if response.flow_results:
            flow.results = merge_results(flow.results, response.flow_results)
        if response.has(BearerResult.ACTIVATION_ONGOING):
            flow.activating = True
            self._audit.await_activation(flow)

    def _accepted(self, entry: Entry, bearer: Bearer) -> None:
        bearer.applied, bearer.setback = entry.params, None
        if self._is_for_the_spec(entry, bearer):
            bearer.refusal, bearer.refusals, bearer.overlaps = None, 0, 0

    def _flow_gone(self, entry: Entry, flow: Flow) -> None:
        ledger = self._ledger
        if entry.op is not Op.STOP:
            ledger.end_flow(flow, flow.reported_end or problems.FLOW_MISSING)
        else:
            ledger.remove_flow(flow)
            ledger.capacity_freed()
            if bearer := entry.bearer:
                bearer.setback, bearer.not_before = None, 0.0
                if not bearer.wants_air(clock.wall()):
                    ledger.announce(bearer, "Deactivated", "The bearer is off air.")
        self._settle(entry)

    def _may_be_an_orphan(self, entry: Entry) -> bool:
        """An overlap that returns on a TMGI with a clean past is the spec's fault."""
        return entry.doubted or entry.holding.tainted or not (entry.bearer and entry.bearer.overlaps)

    def _audit_refused(self, entry: Entry, flow: Flow, problem: Problem) -> None:
        flow.audit_due = False
        if flow.reported_end:
            entry.holding.tainted = True
            self._ledger.end_flow(flow, flow.reported_end)
        elif problem.final:  # This BM-SC takes no audit, and did not deny the flow.
            flow.assumed_lost = flow.activating = False
        else:
            self._audit.ask_later(flow)
        self._settle(entry)

    def _is_for_the_spec(self, entry: Entry, bearer: Bearer) -> bool:
        features = self._ledger.remote.features or NO_FEATURES
        return bool(entry.params and bearer.intent and entry.params == wanted_params(bearer, features))

    def _note_refusal(self, entry: Entry, bearer: Bearer, problem: Problem) -> None:
        ledger, now = self._ledger, clock.now()
        bearer.refusals += 1
        if problem not in (bearer.refusal, bearer.setback):
            ledger.announce(bearer, problem.reason, problem.message, warning=True)
        if self._is_for_the_spec(entry, bearer):
            assert entry.params
            replaces = bearer.applied and entry.params.needs_restart_from(bearer.applied, clock.wall())
            bearer.refusal = problem
            bearer.retry_at = now + backoff(
                bearer.refusals, *(_REPLACEMENT_RETRY if replaces else (1.0, _LONGEST_RETRY))
            )
            if problem.reason == "ResourcesExceeded" and not replaces:
                ledger.starved[bearer] = None
        elif entry.op is Op.STOP or entry.params == bearer.applied:
            if problem.final and entry.op is Op.START:
                bearer.applied = None  # The previous values are no way back either.
            else:
                bearer.setback = problem._replace(final=False)
                bearer.not_before = now + backoff(bearer.refusals, 1.0, _LONGEST_RETRY)

    def _slow_down(self, bearer: Bearer | None, result: BearerResult) -> None:
        """These answers lead straight to a new TMGI, and a BM-SC may give them for every one."""
        if bearer:
            bearer.refusals += 1
            if bearer.refusals > 2:
                bearer.setback = BEARER_PROBLEMS[result]._replace(final=False)
                bearer.not_before = clock.now() + backoff(bearer.refusals - 2, 1.0, _LONGEST_RETRY)

    def _condemn(self, entry: Entry, why: str) -> None:
        entry.stage = Stage.WAITING
        abandon(self._ledger, entry)
        condemn(self._ledger, entry.holding, why)

    def _settle(self, entry: Entry) -> None:
        pool = entry.holding.pool
        self._ledger.settle(entry, (entry.bearer, pool.record if pool else None))
