"""Deciding a Bmsc's next role, and the status that stores it.

The supervisor asks `due_role_change` after one runner has stopped and before the next starts. So a role that is stored
as Standby is this replica's word that it has disconnected, and an active role is stored before anything is dialled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.api.role import MovePhase, Role, RoleAction, StandbyCause
from mbms_operator.mb2.results import Problem
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.conditions import base_status, summary
from mbms_operator.reconcile.requests.journal_format import STANDBY
from mbms_operator.reconcile.standby.bmsc_status import OUT_OF_TOUCH, as_standby, standby_conditions, with_reset_handled
from mbms_operator.reconcile.store.bmsc_status import stored_role
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.reconcile.store.state_writer_field import StateWriterField
from mbms_operator.support import clock
from mbms_operator.support.text import printable

REQUEST_LIFE = 300.0
"""A request that needs its command to be watching is void after this many seconds, as when no operator ran."""
RECEIVING_PATIENCE = 60.0
"""A target drops its copies when the command has been silent for this many seconds, because they go out of date."""
_EXPIRING = (RoleAction.PROMOTE, RoleAction.RESUME, RoleAction.RECEIVE, RoleAction.LEAVE)
_OF_THE_BMSC = ("host", "restartCounter", "features", "restarts", "lastRestartTime")
_CONNECTING = Problem.of(Reason.CONNECTING, "Connecting to the peers.")


class RoleChange(NamedTuple):
    """The status to store, and the Event that tells of it."""

    status: Json
    news: Problem
    is_warning: bool = False


@dataclass(frozen=True)
class RoleFacts:
    """What the decision needs to know beyond the Bmsc itself."""

    wall: float
    writer_id: str
    is_out_of_touch: bool
    duplicate_identity: Problem | None
    highest_grant: Callable[[], int]
    """This returns the highest grant number that any of the Bmsc's objects shows."""


def due_role_change(bmsc: Resource, facts: RoleFacts) -> RoleChange | None:
    """Return the change that a request, the spec or the time calls for, if there is one. The spec must be valid."""
    return _RoleChanger(bmsc, facts).due()


class _RoleChanger:
    """Has one method for each change of role."""

    def __init__(self, bmsc: Resource, facts: RoleFacts) -> None:
        self._bmsc = bmsc
        self._facts = facts
        self._role = stored_role(bmsc)
        self._now = clock.rfc3339_ms(facts.wall)

    def due(self) -> RoleChange | None:
        role = self._role
        is_manual = self._bmsc.spec.is_manual
        if not role.state:
            return self._forget(StandbyCause.CREATED, "promotion is Manual") if is_manual else None
        if role.request:
            return self._carry_out_request()
        if role.phase == MovePhase.RECEIVING and self._facts.wall >= role.phase_began + RECEIVING_PATIENCE:
            move = role.move | {"phase": MovePhase.INTERRUPTED.value}
            return self._forget(role.cause, "the command that was moving bearers here has fallen silent", move)
        if is_manual and not role.is_standby and not role.is_arriving and self._facts.is_out_of_touch:
            return self._keep(StandbyCause.OUT_OF_TOUCH, "")._replace(news=OUT_OF_TOUCH, is_warning=True)
        return None

    def _carry_out_request(self) -> RoleChange:
        role = self._role
        action = role.action
        asked_at = clock.parse_rfc3339(role.request.get("time")) or 0.0
        if action in _EXPIRING and abs(self._facts.wall - asked_at) > REQUEST_LIFE:
            return self._ignore(f"it was made at {role.request.get('time')}, which is too far from the present")
        may_activate = role.is_standby and not self._facts.duplicate_identity
        move = role.request.get("move", {}) | {"time": self._now}
        is_about_a_move = "id" in move and "peer" in move
        match action:
            case RoleAction.PROMOTE if may_activate and not role.move:
                return self._start_anew()
            case RoleAction.RESUME if may_activate and role.keeps_state and role.phase in (None, MovePhase.RETURNING):
                return self._resume()
            case RoleAction.DEMOTE if role.is_standby and not role.keeps_state:
                return self._forget(StandbyCause.DEMOTED, "a person has demoted it")
            case RoleAction.DEMOTE:
                return self._keep(StandbyCause.DEMOTED, "a person has demoted it")
            case RoleAction.RECEIVE if is_about_a_move and may_activate and not role.is_source:
                return self._forget(
                    StandbyCause.CREATED, "a move to it has begun", move | {"phase": MovePhase.RECEIVING.value}
                )
            case RoleAction.LEAVE if is_about_a_move and not role.is_standby and not role.move:
                return self._keep(StandbyCause.MOVED, "its bearers are moving", move | {"phase": MovePhase.LEFT.value})
            case RoleAction.ARRIVE if is_about_a_move and may_activate and role.phase == MovePhase.RECEIVING:
                state = role.state | {"move": move | {"phase": MovePhase.ARRIVING.value}}
                return self._activate(state, "it has taken over the bearers of another cluster")
            case RoleAction.TURN_BACK if role.is_target:
                return self._forget(StandbyCause.CREATED, "the move to it was led back")
            case RoleAction.FORGET if role.is_source:
                return self._forget(StandbyCause.MOVED, "its bearers have moved")
        duplicate = self._facts.duplicate_identity
        return self._ignore(duplicate.message.rstrip(".") if duplicate else "it does not fit the Bmsc's role")

    def _ignore(self, why: str) -> RoleChange:
        state = without_empty(self._role.state | {"request": None})
        message = printable(f"The request {self._role.action} is ignored, because {why}.")
        news = Problem.of(Reason.ROLE_REQUEST_IGNORED, message)
        return RoleChange(self._bmsc.status | {"state": self._owned(state)}, news, is_warning=True)

    def _start_anew(self) -> RoleChange:
        """Become active with a Restart-Counter that makes the BM-SC drop whatever either site held (5.6.6)."""
        state = self._empty_state()
        wall = self._facts.wall
        state["ownRestartCounter"] = max(int(wall), state["ownRestartCounter"] + 1) % 2**32
        state["epoch"] = max(int(wall * 1000), state["epoch"], self._facts.highest_grant()) + 1
        state["wasReset"] = True
        change = self._activate(state, "a person has promoted it")
        return change._replace(status=_without_the_bmsc(change.status))

    def _resume(self) -> RoleChange:
        """Become active with the kept state. Ports that were withdrawn stay so until an audit has confirmed them."""
        role = self._role
        kept_its_ports = role.is_source and self._facts.wall < ports_kept_until(self._bmsc, role)
        state = role.state | {"move": None} | ({} if kept_its_ports else {"pathLost": True})
        return self._activate(state, "the move was led back" if role.is_source else "a person has resumed it")

    def _activate(self, state: Json, why: str) -> RoleChange:
        bmsc = self._bmsc
        status = with_reset_handled(bmsc, bmsc.status | {"state": state})
        state = status["state"] | {"standby": None, "request": None, "journal": RoleState(state).journal or None}
        manual_since = self._facts.wall if bmsc.spec.is_manual else None
        status |= base_status(bmsc.generation, summary(_CONNECTING), status)
        status |= {"role": Role.ACTIVE.value, "state": self._owned(without_empty(state), manual_since)}
        return RoleChange(status, Problem.of(Reason.ROLE_CHANGED, f"The Bmsc is active, because {why}."))

    def _keep(self, cause: str, why: str, move: Json | None = None) -> RoleChange:
        """Become a standby that keeps its state."""
        role = self._role
        standby = {"cause": str(cause), "since": role.since or self._now, "keepsState": True}
        journal = "\n".join(filter(None, [STANDBY, role.journal]))
        state = role.state | {"standby": standby, "journal": journal, "request": None, "move": move}
        return self._stand_by(self._bmsc.status, state, why)

    def _forget(self, cause: str | None, why: str, move: Json | None = None) -> RoleChange:
        """Become a standby that holds nothing."""
        standby = {"cause": str(cause or StandbyCause.CREATED), "since": self._role.since or self._now}
        state = self._empty_state() | {"standby": standby, "journal": STANDBY, "move": move}
        return self._stand_by(_without_the_bmsc(self._bmsc.status), state, why)

    def _stand_by(self, status: Json, state: Json, why: str) -> RoleChange:
        state = self._owned(without_empty(state))
        status = with_reset_handled(self._bmsc, as_standby(status, state))
        status |= base_status(self._bmsc.generation, standby_conditions(RoleState(state)), status)
        return RoleChange(status, Problem.of(Reason.ROLE_CHANGED, f"The Bmsc is a standby, because {why}."))

    def _empty_state(self) -> Json:
        """Return state that holds nothing. It has all that release 0.1.0 needs to read the standby's journal line."""
        stored = self._role.state
        writer = replace(StateWriterField.parse(stored.get("writer", "")), release_in_doubt=False)
        return {
            "uid": self._bmsc.uid,
            "epoch": stored.get("epoch", 1),
            "ownRestartCounter": stored.get("ownRestartCounter", 1),
            "writer": str(writer),
            "clean": False,
            "serial": stored.get("serial"),
            "arrivedBy": stored.get("arrivedBy"),
        }

    def _owned(self, state: Json, manual_since: float | None = None) -> Json:
        """Return the state with this runner as its writer, and with a serial that shows it to be the newer one."""
        writer = replace(StateWriterField.parse(state.get("writer", "")), runner=self._facts.writer_id)
        if manual_since is not None or RoleState(state).is_standby:
            writer = replace(writer, manual_since=manual_since)
        serial = state.get("serial") or int(self._facts.wall * 1000)
        return state | {"writer": str(writer), "serial": serial + 1}


def ports_kept_until(bmsc: Resource, role: RoleState) -> float:
    """Return the Unix time until which the source of a move lets senders use its ports."""
    path_failure: float = bmsc.spec.link_settings().timers.path_failure
    return role.phase_began + path_failure


def _without_the_bmsc(status: Json) -> Json:
    return {name: value for name, value in status.items() if name not in _OF_THE_BMSC}
