"""The one entry to the quotas and queues of this folder, for the `Reconciler`.

A bearer's pass must read what is scarce before it plans, and update it afterwards. `reserve` does the first and
`commit` the second, which keeps that bookkeeping out of the pass itself.
"""

from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.bearer.plan import PlanInputs, PlannedStep
from mbms_operator.reconcile.bearer.planned_request import PlannedRequest
from mbms_operator.reconcile.bearer.records import Bearer, Operation
from mbms_operator.reconcile.bearer.workqueue import WorkQueue
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.scheduling.bearer_count_quota import BearerCountQuota
from mbms_operator.reconcile.scheduling.bitrate_quota import BitrateQuota
from mbms_operator.reconcile.scheduling.capacity_queue import CapacityQueue
from mbms_operator.reconcile.scheduling.sibling_areas import SiblingAreas
from mbms_operator.support.clock import ClockReading


class Scheduler:
    """Keeps each bearer's slot, bitrate, area and place in the queue for capacity in step with its plan."""

    def __init__(self, context: BmscContext, work_queue: WorkQueue, capacity: CapacityQueue) -> None:
        self._context = context
        self._work_queue = work_queue
        self._capacity = capacity
        self._slots = BearerCountQuota(context, work_queue)
        self._bitrates = BitrateQuota(context, work_queue)
        self._areas = SiblingAreas(work_queue)

    @property
    def is_capacity_contended(self) -> bool:
        return self._capacity.is_contended

    def reserve(self, bearer: Bearer, at: ClockReading) -> PlanInputs:
        """Take a slot for the bearer if there is one, and return what its plan must know about the limits."""
        policy = self._context.policy(bearer.resource.key.namespace)
        candidates = bearer.desired and bearer.desired.params, bearer.applied
        is_allowed = bool(bearer.grant) or any(params and not policy.violation(params) for params in candidates)
        count_problem = self._slots.take_slot(bearer, is_allowed=is_allowed)
        return PlanInputs(
            at.now,
            at.wall,
            self._context.features,
            policy,
            count_problem,
            self._bitrates.problem_with,
            self._areas.overlapping_siblings,
        )

    def commit(self, bearer: Bearer, step: PlannedStep, pending: PlannedRequest | None, at: ClockReading) -> None:
        """Record what the bearer holds or waits for, given its plan and its request in the journal."""
        reserves = bearer.progressing or step.paused
        self._bitrates.claim(bearer, step.params, pending, reserves=reserves, is_starting=step.op is Operation.START)
        if step.problem and step.problem.reason == Reason.BITRATE_QUOTA_EXCEEDED:
            self._bitrates.wait(bearer)
        if group := bearer.resource.group:
            self._areas.set_yielding(bearer, step.yields_area)
            self.claim_area(bearer, pending, at)
            if step.problem and not step.op:
                self._work_queue.wait_for(bearer, (bearer.pool, group))
        area = step.params.area if step.params and _waits_for_capacity(bearer, step, pending) else None
        self._capacity.set_waiting(bearer, area, at.now, is_paused=step.paused)
        self._slots.set_idle(bearer, is_idle=not (bearer.grant or bearer.is_moving or bearer.progressing))

    def claim_area(self, bearer: Bearer, pending: PlannedRequest | None, at: ClockReading) -> None:
        returns = bearer.wants_air(at.wall) and not bearer.retry_state.stays_down
        self._areas.update(bearer, pending.params if pending else None, returns=returns)

    def reserve_bitrate(self, bearer: Bearer, pending: PlannedRequest | None) -> None:
        """Keep the share of a bearer that has lost its flow, and is not planned for yet."""
        self._bitrates.claim(bearer, None, pending)

    def count_holdings(self, bearer: Bearer, pending: PlannedRequest | None) -> None:
        """Count what the bearer already has, whatever the limits say."""
        if bearer.grant or bearer.is_moving:
            self._slots.take_slot(bearer, is_allowed=True)
            self._bitrates.claim(bearer, bearer.applied if bearer.is_moving else None, pending)
        elif bearer.applied:
            self._slots.take_slot(bearer, is_allowed=True)

    def excess(self, bearer: Bearer, tmgi_count: int) -> Problem | None:
        """Return a problem if the bearer's namespace, which holds `tmgi_count` TMGIs, is over one of its quotas."""
        namespace = bearer.key.namespace
        if bitrate_excess := self._bitrates.excess(namespace):
            self._bitrates.wait(bearer)
        return self._context.policy(namespace).tmgi_excess(tmgi_count) or self._slots.excess(bearer) or bitrate_excess

    def fill_vacancies(self, wall: float) -> None:
        """Give the slots that have become free to the bearers that wait for one."""
        self._slots.fill_vacancies(wall)

    def forget(self, bearer: Bearer, at: ClockReading) -> None:
        self._slots.release_slot(bearer)
        self._bitrates.release(bearer)
        self._slots.fill_vacancies(at.wall)
        self._capacity.set_waiting(bearer, None, at.now)
        self._areas.forget(bearer)


def _waits_for_capacity(bearer: Bearer, step: PlannedStep, pending: PlannedRequest | None) -> bool:
    """Return whether the bearer will ask for capacity later, so that lower priorities must let it go first."""
    lacks_capacity = bearer.retry_state.lacks_capacity
    if step.paused:
        return lacks_capacity
    if not bearer.progressing or _has_made_last_request(bearer, step, pending):
        return False
    is_behind_a_sibling = bearer.grant and not (step.op or bearer.flow)
    is_returning = bearer.applied and step.op is not Operation.UPDATE
    return bool(lacks_capacity or is_behind_a_sibling or is_returning)


def _has_made_last_request(bearer: Bearer, step: PlannedStep, pending: PlannedRequest | None) -> bool:
    """A request in the journal is ahead of others already, but a START may follow a STOP or a refusal of the spec."""
    if not pending or pending.op is Operation.STOP:
        return False
    may_fall_back = step.for_spec and not bearer.flow and bearer.applied not in (None, step.params)
    return not may_fall_back
