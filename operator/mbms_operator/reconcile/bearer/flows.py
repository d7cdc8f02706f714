"""What is on air: every change to a flow, and what it means for that flow's bearer."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from mbms_operator.api.model import Json
from mbms_operator.mb2.messages import BearerResponse
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.results import BearerResult, Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.fec_rohc_results import merge_results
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


class FlowListener(Protocol):
    """What the changes to flows are reported to."""

    def announce(self, announcement: KubeEvent) -> None: ...
    def port_lost(self, bearer: Bearer) -> None:
        """The bearer's port may be another's from now on."""

    def all_ports_lost(self) -> None: ...


@dataclass
class FlowTracker:
    _context: BmscContext
    _work_queue: WorkQueue
    _recently_released: RecentlyReleased
    _listener: FlowListener
    _ports: UdpPortOwners = field(default_factory=UdpPortOwners)

    def announce(self, record: ObjectRecord, reason: str, message: str, *, warning: bool = False) -> None:
        if not record.gone:
            self._listener.announce(KubeEvent(record.resource, reason, message, warning))

    def note(self, bearer: Bearer, retry_state: RetryState) -> None:
        if retry_state is not bearer.retry_state:
            bearer.retry_state = retry_state
            self._work_queue.add(bearer)

    def accept(self, bearer: Bearer, params: BearerParams | None, *, for_spec: bool) -> None:
        bearer.applied, bearer.retry_state = params, bearer.retry_state.accepted(for_spec=for_spec)

    def give_up_previous(self, bearer: Bearer) -> None:
        bearer.applied = None
        self._work_queue.add(bearer)

    def planned(self, bearer: Bearer, *, makes_do: bool, progressing: bool) -> None:
        if progressing != bearer.progressing:
            if bearer.is_moving:  # Its old TMGI, and newcomers to its new one, may be waiting for it.
                self._work_queue.add(bearer.flow.grant if bearer.flow else None)
                self._work_queue.changed(bearer.grant)
            elif bearer.pool and bearer.pool.waiting and not progressing:  # Another may have more use for its TMGI.
                self._work_queue.add(bearer.pool)
        bearer.progressing = progressing
        bearer.rank_by((makes_do and bearer.applied) or (bearer.desired.params if bearer.desired else None))

    def reviewed(self, bearer: Bearer, at: ClockReading) -> float | None:
        """Returns how long it took, if the bearer has just got on air."""
        if not bearer.flow and not bearer.wants_air(at.wall):
            bearer.applied, bearer.retry_state = None, UNTRIED
        elif not bearer.problem and (bearer.retry_state.refusal or bearer.retry_state.setback):
            bearer.retry_state = bearer.retry_state.accepted(for_spec=True)
        if (
            (grant := bearer.shown_grant)
            and grant.tmgi != bearer.told[0]
            and (bearer.flow or not bearer.wants_air(at.wall))
        ):
            bearer.told = grant.tmgi, bearer.told[0]
        since = bearer.unready_since
        bearer.unready_since = (since or (None if bearer.flow else at.now)) if bearer.problem else None
        return at.now - since if since and bearer.flow and not bearer.problem else None

    def inherit(self, flow: Flow, at: ClockReading) -> None:
        """Take over a flow from status. Statuses were stored one by one, so two may show one port."""
        self.add(flow, at)
        flow.grant.is_in_doubt |= flow.doubt is not None
        for other in self._ports.take(flow):
            self._doubt_port(min(flow, other, key=lambda it: it.serial), SuspectedLoss.SHARED_PORT)

    def add(self, flow: Flow, at: ClockReading) -> None:
        flow.grant.flows[flow.id] = flow
        if bearer := flow.bearer:
            if bearer.flow:  # It has moved. The old flow ends with its TMGI.
                self.remove(bearer.flow, at)
            bearer.flow = flow
        else:
            flow.grant.unowned_flows += 1
        self._changed(flow)

    def start(self, flow: Flow, response: BearerResponse, asked_at: float, at: ClockReading) -> None:
        flow.addresses, flow.port, flow.secured = response.addresses[:2], response.port, response.security
        flow.granted_at, name, recently_released = at.now, (flow.grant.tmgi, flow.id), self._recently_released
        flow.notice_is_owed = recently_released.is_recent(flow.grant.tmgi, at.now) or recently_released.is_recent(
            (*name, "owed"), at.now
        )
        flow.reused = flow.notice_is_owed or recently_released.is_recent(name, at.now)
        self._absorb(flow, response)
        flow.deferred = flow.activating or bool(flow.params and flow.params.start_time)
        self.add(flow, at)
        for earlier in self._ports.take(flow):
            self._port_granted_again(flow, earlier, asked_at)

    def _port_granted_again(self, flow: Flow, earlier: Flow, asked_at: float) -> None:
        # Two bearers must not keep ending each other at a BM-SC that gives one port to several flows.
        was_displaced = flow.bearer is not None and flow.bearer.retry_state.outage == problems.PORT_REASSIGNED
        if earlier.granted_at > asked_at:  # Answers can overtake each other, so either may be the later grant.
            self._doubt_port(earlier, SuspectedLoss.SHARED_PORT)
            self._doubt_port(flow, SuspectedLoss.SHARED_PORT)
        else:
            self._doubt_port(earlier, SuspectedLoss.SHARED_PORT if was_displaced else SuspectedLoss.PORT_REASSIGNED)

    def _doubt_port(self, flow: Flow, doubt: SuspectedLoss) -> None:
        self.withhold(flow, doubt)
        self.question(flow)

    def modify(self, flow: Flow, params: BearerParams, serial: int, response: BearerResponse, at: ClockReading) -> None:
        assert flow.params
        if params.rohc != flow.params.rohc:
            flow.results = [item for item in flow.results or () if "fec" in item] or None
        flow.params, flow.serial, flow.unsure = params._replace(start_time=flow.params.start_time), serial, False
        flow.stop_in_doubt = False
        self._absorb(flow, response)
        self.confirm(flow, at, ongoing=flow.activating)

    def confirm(self, flow: Flow, at: ClockReading, *, ongoing: bool) -> None:
        """The BM-SC has the flow, or at least does not deny it."""
        flow.doubt = None
        flow.in_question = flow.is_inherited = False
        flow.reported_end, flow.failures, flow.activating = None, 0, flow.activating and ongoing
        flow.deferred &= flow.activating or bool(flow.params and flow.params.starts_after(at.wall - _CLOCK_MARGIN))
        self._work_queue.add(flow.bearer)

    def progress(self, flow: Flow, results: list[Json] | None, *, activated: bool) -> None:
        flow.results, flow.activating = results, flow.activating and not activated
        self._work_queue.add(flow.bearer)

    def question(self, flow: Flow, reported_end: Problem | None = None) -> None:
        flow.in_question, flow.reported_end = True, reported_end or flow.reported_end
        self._work_queue.add(flow.bearer)

    def postpone(self, flow: Flow, at: ClockReading) -> None:
        flow.failures += 1
        flow.not_before = pause_until(flow.failures, at.now)
        self._work_queue.add(flow.bearer or flow.grant)

    def doubt(self, flow: Flow, *, stopped: bool) -> None:
        flow.unsure, flow.stop_in_doubt = True, flow.stop_in_doubt or stopped
        self._work_queue.add(flow.bearer)

    def withhold(self, flow: Flow, doubt: SuspectedLoss) -> None:
        """Take the flow's port out of lineups and status. Unlike a release, that can be undone."""
        if flow.bearer and not flow.doubt:
            self._listener.port_lost(flow.bearer)
        if not (flow.doubt and flow.doubt.needs_audit):
            flow.doubt = doubt
        self._work_queue.add(flow.bearer)

    def suspect(self, grant: TmgiGrant, doubt: SuspectedLoss) -> None:
        """Withhold the ports of a TMGI until it has been renewed and its flows have been audited."""
        grant.is_in_doubt = True
        for flow in grant.flows.values():
            self.withhold(flow, doubt)

    def suspect_all(self, grants: Iterable[TmgiGrant], doubt: SuspectedLoss) -> None:
        """Do the same for every TMGI, at the least cost for each. The caller has the bearers reviewed."""
        overrides = doubt.needs_audit
        for grant in grants:
            grant.is_in_doubt = True
            for flow in grant.flows.values():
                if overrides or not flow.doubt:
                    flow.doubt = doubt
        self._listener.all_ports_lost()

    def tmgi_confirmed(self, grant: TmgiGrant) -> None:
        grant.is_in_doubt = False
        for flow in grant.flows.values():
            self._work_queue.add(flow.bearer)

    def show_again(self, flow: Flow) -> None:
        flow.doubt = None
        self._work_queue.add(flow.bearer)

    def disown(self, flow: Flow) -> None:
        """It becomes a stray."""
        self._changed(flow)
        if bearer := flow.bearer:
            bearer.flow = flow.bearer = None
            flow.failures, flow.not_before = 0, 0.0
            flow.grant.unowned_flows += 1
            self._work_queue.add(flow.grant)

    def remove(self, flow: Flow, at: ClockReading, *, notified: bool = False) -> None:
        grant = flow.grant
        if grant.flows.get(flow.id) is flow:
            del grant.flows[flow.id]
            self._ports.give_up(flow)
            if grant.is_held:
                name = (grant.tmgi, flow.id) if notified else (grant.tmgi, flow.id, "owed")
                self._recently_released.retire(name, at.now, self._context.timers.quarantine)
            if flow.bearer:
                flow.bearer.flow = None
            else:
                grant.unowned_flows -= 1
            self._changed(flow)

    def retire(self, grant: TmgiGrant, at: ClockReading) -> None:
        self._recently_released.retire(grant.tmgi, at.now, self._context.timers.quarantine)

    def end(self, flow: Flow, cause: Problem, at: ClockReading, *, notified: bool = False) -> None:
        """The flow is gone, and not because its bearer asked."""
        if flow.doubt is SuspectedLoss.RESTART and cause is not problems.RESET:
            cause = problems.BMSC_RESTARTED
        if flow.bearer and flow.bearer.flow is flow and not flow.stop_in_doubt:
            self.interrupt(flow.bearer, cause, at, at.now - flow.granted_at)
        self.remove(flow, at, notified=notified)

    def end_on_hearsay(self, flow: Flow, cause: Problem, at: ClockReading) -> None:
        """It may still be on air, so it is stopped as a stray."""
        if flow.bearer:
            self.interrupt(flow.bearer, cause, at, at.now - flow.granted_at)
            self.disown(flow)

    def interrupt(self, bearer: Bearer, cause: Problem, at: ClockReading, lasted: float | None = None) -> None:
        if not (bearer.flow and bearer.flow.doubt):
            self._listener.port_lost(bearer)
        if not bearer.wants_air(at.wall):
            return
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
        self.announce(bearer, cause.reason, outage.message, warning=True)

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
