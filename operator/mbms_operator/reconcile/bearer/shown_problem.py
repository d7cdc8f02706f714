"""The choice of the problem that a bearer's `Ready` condition shows.

The `Reconciler` calls this at the end of each pass. The plan's own problem is often only "Starting". A person needs to
see the cause, such as the last refusal or the loss, for as long as the bearer is being retried.
"""

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import Bearer, Flow


def problem_to_show(bearer: Bearer, planned: Problem | None, wall: float, *, may_send: bool) -> Problem | None:
    flow = bearer.flow
    if bearer.resource.deleting:
        return (planned or problems.RELEASING) if may_send else problems.DELETION_BLOCKED
    if flow and flow.suspected_loss:
        suspected_loss: Problem = flow.suspected_loss.value
        return suspected_loss
    if planned is None:
        return problems.ACTIVATION_ONGOING if flow and _is_being_activated(flow, wall) else None
    if planned not in problems.IN_PROGRESS:
        return planned
    return _cause_of_retry(bearer, planned, may_send=may_send)


def _is_being_activated(flow: Flow, wall: float) -> bool:
    """A flow that waits for its start time is as ready as it can be."""
    return flow.activating and not (flow.params and flow.params.starts_after(wall))


def _cause_of_retry(bearer: Bearer, in_progress: Problem, *, may_send: bool) -> Problem:
    retry_state = bearer.retry_state
    if not may_send:
        return retry_state.outage or problems.BMSC_NOT_READY
    if retry_state.refusal and not retry_state.refusal.final:
        return problems.previous_values_kept(retry_state.refusal) if bearer.flow else retry_state.refusal
    if retry_state.setback:
        return retry_state.setback
    return retry_state.outage if retry_state.outage and in_progress is problems.STARTING else in_progress
