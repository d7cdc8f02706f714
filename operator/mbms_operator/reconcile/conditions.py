"""Conditions in the way that kstatus, and so Flux, Helm and kubectl, read them."""

from collections.abc import Iterable
from typing import NamedTuple

from mbms_operator.api.model import Json
from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.support import clock

_LONGEST_MESSAGE = 2048


class StatusCondition(NamedTuple):
    type: str
    holds: bool
    reason: str
    message: str


def summary(problem: Problem | None, reason: str = "", message: str = "") -> list[StatusCondition]:
    """Ready, with Stalled or Reconciling while there is a problem. `reason` and `message` are for success."""
    if problem is None:
        return [StatusCondition("Ready", True, reason, message)]
    facts = [StatusCondition("Ready", False, problem.reason, problem.message)]
    if problem is not problems.SUSPENDED:
        facts.append(
            StatusCondition("Stalled" if problem.final else "Reconciling", True, problem.reason, problem.message)
        )
    return facts


def shortfall(type: str, problem: Problem | None) -> list[StatusCondition]:
    """A condition that is there only while it is false."""
    return [StatusCondition(type, False, problem.reason, problem.message)] if problem else []


def condition(status: Json, type: str) -> Json:
    """Empty if there is none of that type."""
    return next((it for it in status.get("conditions", ()) if it.get("type") == type), {})


def base_status(generation: int, facts: Iterable[StatusCondition], stored: Json) -> Json:
    since = {(it.get("type"), it.get("status")): it.get("lastTransitionTime") for it in stored.get("conditions", ())}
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
