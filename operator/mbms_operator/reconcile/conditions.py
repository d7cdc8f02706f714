"""Building status conditions in the way that kstatus, and so Flux, Helm and kubectl, read them.

Every kind's status starts from `base_status`. `Ready` is always there, and `Stalled` or `Reconciling` only while it
applies.
"""

from collections.abc import Iterable
from typing import NamedTuple

from mbms_operator.api.model import Json
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.support import clock

_LONGEST_MESSAGE = 2048


class StatusCondition(NamedTuple):
    """A condition before it is rendered, and so without its generation and its transition time."""

    type: str
    holds: bool
    reason: str
    message: str


def summary(problem: Problem | None, reason: str = "", message: str = "") -> list[StatusCondition]:
    """Return `Ready`, with `Stalled` or `Reconciling` while there is a problem.

    `reason` and `message` are for success.
    """
    if problem is None:
        return [StatusCondition("Ready", True, reason, message)]
    facts = [StatusCondition("Ready", False, problem.reason, problem.message)]
    if problem is not problems.SUSPENDED:  # A suspended bearer is neither making progress nor stuck.
        facts.append(
            StatusCondition("Stalled" if problem.final else "Reconciling", True, problem.reason, problem.message)
        )
    return facts


def shortfall(type: str, problem: Problem | None) -> list[StatusCondition]:
    """Return a false condition for the problem, or none at all if there is no problem."""
    return [StatusCondition(type, False, problem.reason, problem.message)] if problem else []


def condition(status: Json, type: str) -> Json:
    """Return the stored condition of that type, or an empty dict if there is none."""
    return next((entry for entry in status.get("conditions", ()) if entry.get("type") == type), {})


def base_status(generation: int, facts: Iterable[StatusCondition], stored: Json) -> Json:
    """Render the conditions. One whose truth has not changed keeps its transition time from `stored`."""
    since = {
        (entry.get("type"), entry.get("status")): entry.get("lastTransitionTime")
        for entry in stored.get("conditions", ())
    }
    conditions = [
        {
            "type": fact.type,
            "status": str(fact.holds),
            "reason": fact.reason,
            "message": fact.message[:_LONGEST_MESSAGE],
            "observedGeneration": generation,
            "lastTransitionTime": since.get((fact.type, str(fact.holds))) or clock.rfc3339(clock.wall()),
        }
        for fact in facts
    ]
    return {"observedGeneration": generation, "conditions": conditions}
