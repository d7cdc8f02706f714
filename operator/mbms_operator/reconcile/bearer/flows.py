"""Every change to a flow, and what that change means for the flow's bearer.

The handlers of answers, notifications and audits decide what has happened, and then call the `FlowTracker`. It is the
one place that assigns to flows, so it can always withdraw a lost port, record the interruption and enqueue the bearer.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from mbms_operator.api.model import Json
from mbms_operator.mb2.messages import BearerResponse
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import BearerResult, Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.fec_rohc_results import merge_results
from mbms_operator.reconcile.bearer.off_air import OffAirTracker
from mbms_operator.reconcile.bearer.port_owners import UdpPortOwners
from mbms_operator.reconcile.bearer.recently_released import RecentlyReleased
from mbms_operator.reconcile.bearer.records import Bearer, Flow, ObjectRecord, SuspectedLoss, TmgiGrant
from mbms_operator.reconcile.bearer.retry_state import UNTRIED, RetryState, pause_until
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.interfaces import KubeEvent
from mbms_operator.support import clock
from mbms_operator.support.clock import ClockReading

_MOST_FREQUENCIES = 32
_CLOCK_MARGIN = 60.0
"""The seconds by which the BM-SC's clock may lag behind ours when it judges a start time."""


class FlowListener(Protocol):
    """The receiver of the Events and the lost ports that changes to flows bring about."""

    def record_event(self, event: KubeEvent) -> None: ...
    def port_lost(self, bearer: Bearer) -> None:
        """Withdraw the bearer's port, which may be another bearer's from now on."""

    def all_ports_lost(self) -> None: ...


@dataclass
class FlowTracker:
    """Applies every change to a flow and to the retry state of a bearer."""

    _context: BmscContext
    _work_queue: WorkQueue
    _recently_released: RecentlyReleased
    _listener: FlowListener
    _off_air: OffAirTracker
    _ports: UdpPortOwners = field(default_factory=UdpPortOwners)

    def record_event(self, record: ObjectRecord, reason: str, message: str, *, warning: bool = False) -> None:
        if not record.gone:
            self._listener.record_event(KubeEvent(record.resource, reason, message, warning))

    def set_retry_state(self, bearer: Bearer, retry_state: RetryState) -> None:
        if retry_state is not bearer.retry_state:
            bearer.retry_state = retry_state
            self._work_queue.add(bearer)

    def accept_params(self, bearer: Bearer, params: BearerParams | None, *, for_spec: bool) -> None:
        """Record that the BM-SC has accepted these values for the bearer."""
        bearer.applied = params
        bearer.retry_state = bearer.retry_state.accepted(for_spec=for_spec)

    def give_up_previous(self, bearer: Bearer) -> None:
        """Forget the previous values, because the BM-SC refuses them for good."""
        bearer.applied = None
        self._work_queue.add(bearer)

    def record_plan(self, bearer: Bearer, *, uses_previous_values: bool, progressing: bool) -> None:
        """Record what the plan says about the bearer, and wake whatever waited for it to make progress."""
        if progressing != bearer.progressing:
            if bearer.is_moving:  # Its old TMGI, and newcomers to its new one, may be waiting for it.
                self._work_queue.add(bearer.flow.grant if bearer.flow else None)
                self._work_queue.wake_waiters(bearer.grant)
            elif bearer.pool and bearer.pool.waiting and not progressing:  # Another bearer may now get its TMGI.
                self._work_queue.add(bearer.pool)
        bearer.progressing = progressing
        if uses_previous_values and bearer.applied:
            bearer.rank_by(bearer.applied)
        else:
            bearer.rank_by(bearer.desired.params if bearer.desired else None)

    def finish_pass(self, bearer: Bearer, at: ClockReading) -> float | None:
        """Update the bearer's history at the end of its pass.

        Return how many seconds it took to get on air, if it just has.
        """
        is_off_by_choice = not bearer.flow and not bearer.wants_air(at.wall)
        if is_off_by_choice:
            bearer.applied = None
            bearer.retry_state = UNTRIED
        elif not bearer.problem and (bearer.retry_state.refusal or bearer.retry_state.setback):
            bearer.retry_state = bearer.retry_state.accepted(for_spec=True)
        # Handsets may be told of a TMGI that is on air, and of one that an inactive bearer holds for later.
        grant = bearer.shown_grant
        if grant and grant.tmgi != bearer.published_tmgis[0] and (bearer.flow or is_off_by_choice):
            bearer.published_tmgis = grant.tmgi, bearer.published_tmgis[0]
        self._off_air.update(bearer, at)
        return _track_time_to_ready(bearer, at.now)

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        """Forget a bearer whose object is gone. The reconciler stops any flow that it has left."""
        if bearer.flow:
            self.disown(bearer.flow)
        self._off_air.forget(bearer, at)

    def inherit(self, flow: Flow, at: ClockReading) -> None:
        """Take over a flow from status. Statuses were stored one by one, so two may show one port."""
        self.add(flow, at)
        flow.grant.is_in_doubt |= flow.suspected_loss is not None
        for other in self._ports.take(flow):
            older = min(flow, other, key=lambda claimant: claimant.serial)
            self._suspect_port(older, SuspectedLoss.SHARED_PORT)

    def add(self, flow: Flow, at: ClockReading) -> None:
        flow.grant.flows[flow.id] = flow
        if bearer := flow.bearer:
            if bearer.flow:  # The bearer has moved. Its old flow ends with the old TMGI.
                self.remove(bearer.flow, at)
            bearer.flow = flow
        else:
            flow.grant.unowned_flows += 1
        self._changed(flow)

    def start(self, flow: Flow, response: BearerResponse, asked_at: float, at: ClockReading) -> None:
        """Add a flow that the BM-SC has just started."""
        flow.addresses = response.addresses[:2]
        flow.port = response.port
        flow.secured = response.security
        flow.granted_at = at.now
        tmgi = flow.grant.tmgi
        is_recent = self._recently_released.is_recent
        flow.earlier_end_unreported = is_recent(tmgi, at.now) or is_recent((tmgi, flow.id, "unreported"), at.now)
        flow.has_reused_id = flow.earlier_end_unreported or is_recent((tmgi, flow.id), at.now)
        self._absorb(flow, response)
        flow.may_not_have_started = flow.activating or bool(flow.params and flow.params.start_time)
        self.add(flow, at)
        for earlier in self._ports.take(flow):
            self._port_granted_again(flow, earlier, asked_at)
        if flow.bearer:  # The bearer's next pass may be seconds away.
            self._off_air.update(flow.bearer, at)

    def _port_granted_again(self, flow: Flow, earlier: Flow, asked_at: float) -> None:
        # Two bearers must not keep ending each other at a BM-SC that gives one port to several flows.
        was_displaced = flow.bearer is not None and flow.bearer.retry_state.outage == problems.PORT_REASSIGNED
        if earlier.granted_at > asked_at:  # Answers can overtake each other, so either may be the later grant.
            self._suspect_port(earlier, SuspectedLoss.SHARED_PORT)
            self._suspect_port(flow, SuspectedLoss.SHARED_PORT)
        else:
            self._suspect_port(earlier, SuspectedLoss.SHARED_PORT if was_displaced else SuspectedLoss.PORT_REASSIGNED)

    def _suspect_port(self, flow: Flow, doubt: SuspectedLoss) -> None:
        self.withhold_port(flow, doubt)
        self.request_audit(flow)

    def modify(self, flow: Flow, params: BearerParams, serial: int, response: BearerResponse, at: ClockReading) -> None:
        """Record that an UPDATE has succeeded."""
        assert flow.params
        if params.rohc != flow.params.rohc:  # The RoHC results were about the old configuration.
            flow.results = [item for item in flow.results or () if "fec" in item] or None
        flow.params = params._replace(start_time=flow.params.start_time)  # An UPDATE carries no start time.
        flow.serial = serial
        flow.outcome_unknown = False
        flow.stop_in_doubt = False
        self._absorb(flow, response)
        self.confirm(flow, at, ongoing=flow.activating)

    def confirm(self, flow: Flow, at: ClockReading, *, ongoing: bool) -> None:
        """Clear every suspicion about the flow, because the BM-SC has it, or at least does not deny it."""
        flow.suspected_loss = None
        flow.audit_is_due = False
        flow.is_inherited = False
        flow.reported_end = None
        flow.failures = 0
        flow.activating = flow.activating and ongoing
        starts_later = bool(flow.params and flow.params.starts_after(at.wall - _CLOCK_MARGIN))
        flow.may_not_have_started &= flow.activating or starts_later
        self._work_queue.add(flow.bearer)

    def record_progress(self, flow: Flow, results: list[Json] | None, *, activated: bool) -> None:
        """Record new FEC and RoHC results, or the end of an ongoing activation."""
        flow.results = results
        flow.activating = flow.activating and not activated
        self._work_queue.add(flow.bearer)

    def request_audit(self, flow: Flow, reported_end: Problem | None = None) -> None:
        flow.audit_is_due = True
        flow.reported_end = reported_end or flow.reported_end
        self._work_queue.add(flow.bearer)

    def back_off(self, flow: Flow, at: ClockReading) -> None:
        """Back off after a failed audit, or after a failed STOP of an unowned flow."""
        flow.failures += 1
        flow.not_before = pause_until(flow.failures, at.now)
        self._work_queue.add(flow.bearer or flow.grant)

    def mark_outcome_unknown(self, flow: Flow, *, stopped: bool) -> None:
        """Record that an UPDATE or a STOP of the flow has ended without a known outcome."""
        flow.outcome_unknown = True
        flow.stop_in_doubt = flow.stop_in_doubt or stopped
        self._work_queue.add(flow.bearer)

    def withhold_port(self, flow: Flow, doubt: SuspectedLoss) -> None:
        """Take the flow's port out of lineups and status. Unlike a release, that can be undone."""
        if flow.bearer and not flow.suspected_loss:
            self._listener.port_lost(flow.bearer)
            self._off_air.lost([flow.bearer], doubt.value.reason, clock.moment())
        if not (flow.suspected_loss and flow.suspected_loss.needs_audit):
            flow.suspected_loss = doubt
        self._work_queue.add(flow.bearer)

    def suspect(self, grant: TmgiGrant, doubt: SuspectedLoss) -> None:
        """Withhold the ports of a TMGI until it has been renewed and its flows have been audited."""
        grant.is_in_doubt = True
        for flow in grant.flows.values():
            self.withhold_port(flow, doubt)

    def suspect_all(self, grants: Iterable[TmgiGrant], doubt: SuspectedLoss, cause: Problem | None = None) -> None:
        """Withhold the ports of all these TMGIs, at the least cost for each. The caller must enqueue the bearers.

        `cause` is logged as the reason in place of the doubt's own.
        """
        overrides = doubt.needs_audit
        bearers = []
        for grant in grants:
            grant.is_in_doubt = True
            for flow in grant.flows.values():
                if overrides or not flow.suspected_loss:
                    flow.suspected_loss = doubt
                if flow.bearer:
                    bearers.append(flow.bearer)
        self._listener.all_ports_lost()
        self._off_air.lost(bearers, (cause or doubt.value).reason, clock.moment())

    def tmgi_confirmed(self, grant: TmgiGrant) -> None:
        """Record that the BM-SC has renewed a TMGI that was in doubt."""
        grant.is_in_doubt = False
        for flow in grant.flows.values():
            self._work_queue.add(flow.bearer)

    def restore_port(self, flow: Flow) -> None:
        flow.suspected_loss = None
        self._work_queue.add(flow.bearer)

    def disown(self, flow: Flow) -> None:
        """Separate the flow from its bearer. The reconciler then stops the flow."""
        self._changed(flow)
        if bearer := flow.bearer:
            bearer.flow = flow.bearer = None
            flow.failures = 0
            flow.not_before = 0.0
            flow.grant.unowned_flows += 1
            self._work_queue.add(flow.grant)

    def remove(self, flow: Flow, at: ClockReading, *, notified: bool = False) -> None:
        """Forget a flow that has ended. `notified` says whether the BM-SC has sent its notification of that end."""
        grant = flow.grant
        if grant.flows.get(flow.id) is flow:
            del grant.flows[flow.id]
            self._ports.give_up(flow)
            if grant.is_held:
                name = (grant.tmgi, flow.id) if notified else (grant.tmgi, flow.id, "unreported")
                self._recently_released.retire(name, at.now, self._context.timers.quarantine)
            if flow.bearer:
                flow.bearer.flow = None
            else:
                grant.unowned_flows -= 1
            self._changed(flow)

    def retire(self, grant: TmgiGrant, at: ClockReading) -> None:
        """Remember that the TMGI was given up just now."""
        self._recently_released.retire(grant.tmgi, at.now, self._context.timers.quarantine)

    def end(self, flow: Flow, cause: Problem, at: ClockReading, *, notified: bool = False) -> None:
        """Record that the flow is gone, although its bearer did not ask for that."""
        if flow.suspected_loss is SuspectedLoss.RESTART and cause is not problems.RESET:
            cause = problems.BMSC_RESTARTED
        if flow.bearer and flow.bearer.flow is flow and not flow.stop_in_doubt:
            self.interrupt(flow.bearer, cause, at, at.now - flow.granted_at)
        self.remove(flow, at, notified=notified)

    def end_unconfirmed(self, flow: Flow, cause: Problem, at: ClockReading) -> None:
        """Treat the flow as gone without proof. It may still be on air, so it is stopped as an unowned flow."""
        if flow.bearer:
            self.interrupt(flow.bearer, cause, at, at.now - flow.granted_at)
            self.disown(flow)

    def interrupt(self, bearer: Bearer, cause: Problem, at: ClockReading, lasted: float | None = None) -> None:
        """Record that the bearer has lost a flow that was `lasted` seconds old, and post a warning."""
        is_already_withheld = bearer.flow and bearer.flow.suspected_loss
        if not is_already_withheld:
            self._listener.port_lost(bearer)
            self._off_air.lost([bearer], cause.reason, at)
        if not bearer.wants_air(at.wall):
            return
        # `restorePolicy: Never` covers only what the network does.
        is_our_doing = cause is problems.TMGI_REPLACED or cause is problems.RESET
        stays_down = bearer.desired and not bearer.desired.restores and not is_our_doing
        outage = problems.stays_down(cause) if stays_down else cause
        may_recur = cause is not problems.BMSC_RESTARTED and not is_our_doing
        bearer.retry_state = bearer.retry_state.interrupted(outage, at.now, lasted if may_recur else None)
        bearer.last_interruption = {
            "reason": cause.reason,
            "message": cause.message,
            "time": clock.rfc3339(at.wall),
            "count": (bearer.last_interruption or {}).get("count", 0) + 1,
        }
        self.record_event(bearer, cause.reason, outage.message, warning=True)

    def _absorb(self, flow: Flow, response: BearerResponse) -> None:
        flow.radio_frequencies = response.radio_frequencies[:_MOST_FREQUENCIES] or flow.radio_frequencies
        if response.flow_results:
            flow.results = merge_results(flow.results, response.flow_results)
        flow.activating |= response.has(BearerResult.ACTIVATION_ONGOING)

    def _changed(self, flow: Flow) -> None:
        self._work_queue.add(flow.bearer)
        self._work_queue.add(flow.grant)
        if flow.grant.pool:
            self._work_queue.add(flow.grant.pool)


def _track_time_to_ready(bearer: Bearer, now: float) -> float | None:
    """Time a bearer from when it is off air with a problem, and return the seconds once it is ready on air."""
    since = bearer.unready_since
    if not bearer.problem:
        bearer.unready_since = None
        return now - since if since and bearer.flow else None
    if not since:
        bearer.unready_since = None if bearer.flow else now
    return None
