"""Rendering the status of a Bmsc that is a standby, from the state that is stored with it."""

from mbms_operator.api.common import RESET_AFTER_RESTORE
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.api.role import MovePhase, Role, StandbyCause
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.conditions import StatusCondition, shortfall, summary
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.reconcile.store.state_writer_field import StateWriterField

_HOW_IT_BECAME_A_STANDBY: dict[str | None, str] = {
    StandbyCause.DEMOTED: "It was demoted. ",
    StandbyCause.OUT_OF_TOUCH: "It has demoted itself. ",
    StandbyCause.MOVED: "Its bearers have moved to another cluster. ",
}
OUT_OF_TOUCH = Problem.of(
    Reason.OUT_OF_TOUCH,
    "The BM-SC was out of touch for timers.pathFailure, so this site has made itself a standby. If no other site was "
    "promoted, run promote --resume. Otherwise run demote.",
)
_LEAVING = Problem.of(
    Reason.MOVING, "A move to another cluster is not finished. If no move command is running, run it again."
)
_RECEIVING = Problem.of(Reason.MOVING, "A move from another cluster is under way.")
_INTERRUPTED = Problem.of(
    Reason.MOVING, "A move from another cluster was interrupted. Run move again, or run demote to give the move up."
)


def open_decision(role: RoleState) -> Problem | None:
    """Return why the standby's role is not yet what a person has chosen, if it is not."""
    if role.is_source:
        return _LEAVING
    if role.is_target:
        return _INTERRUPTED if role.phase == MovePhase.INTERRUPTED else _RECEIVING
    return OUT_OF_TOUCH if role.cause == StandbyCause.OUT_OF_TOUCH else None


def standby_conditions(role: RoleState, problem: Problem | None = None) -> list[StatusCondition]:
    history = "" if role.move else _HOW_IT_BECAME_A_STANDBY.get(role.cause, "")
    message = f"This Bmsc is a standby, and does not connect to the BM-SC. {history}".strip()
    return [*summary(problem, Reason.STANDBY, message), *shortfall("RoleSettled", open_decision(role))]


def with_reset_handled(bmsc: Resource, status: Json) -> Json:
    """Return the status with the reset annotation's value as handled, so that it ends no bearer later.

    Git gives both sites the same annotation, and the active site acts on it. But state that has gone back in time must
    still be reset if it is resumed.
    """
    state = status["state"]
    if not bmsc.reset or (bmsc.reset.startswith(RESET_AFTER_RESTORE) and RoleState(state).keeps_state):
        return status
    writer = StateWriterField.parse(state.get("writer", "")).with_reset(bmsc.reset)
    return status | {"lastHandledReset": bmsc.reset, "state": state | {"writer": str(writer)}}


def as_standby(status: Json, state: Json) -> Json:
    """Return the status with that state, and without what only a connected Bmsc can know."""
    lasting = {name: value for name, value in status.items() if name not in ("peers", "loadPercent")}
    return lasting | {"role": Role.STANDBY.value, "state": state}
