"""Reading a Bmsc's role from its stored state, for the operator and for the commands that change the role."""

from dataclasses import dataclass

from mbms_operator.api.model import Json
from mbms_operator.api.role import MovePhase, Role
from mbms_operator.reconcile.requests.journal_format import STANDBY
from mbms_operator.support import clock

ROLE_FIELDS = ("standby", "request", "move", "arrivedBy")
"""These fields of the Bmsc's state concern its role."""


@dataclass(frozen=True, slots=True)
class RoleState:
    """A view of the Bmsc's own state, which is empty for a Bmsc that has none yet."""

    state: Json

    @property
    def is_standby(self) -> bool:
        """Return whether the journal has the standby's line. That line decides, because no CRD prunes it."""
        journal: str = self.state.get("journal", "")
        return journal == STANDBY or journal.startswith(f"{STANDBY}\n")

    @property
    def role(self) -> Role | None:
        if not self.state:
            return None
        return Role.STANDBY if self.is_standby else Role.ACTIVE

    @property
    def journal(self) -> str:
        """Return the journal without the standby's line."""
        journal: str = self.state.get("journal", "")
        return journal.partition("\n")[2] if self.is_standby else journal

    @property
    def cause(self) -> str | None:
        return self.state.get("standby", {}).get("cause") if self.is_standby else None

    @property
    def since(self) -> str | None:
        return self.state.get("standby", {}).get("since") if self.is_standby else None

    @property
    def keeps_state(self) -> bool:
        """Return whether this is a standby that still knows what it held."""
        return self.is_standby and bool(self.state.get("standby", {}).get("keepsState"))

    @property
    def request(self) -> Json:
        request: Json = self.state.get("request", {})
        return request

    @property
    def action(self) -> str | None:
        return self.request.get("action")

    @property
    def move(self) -> Json:
        move: Json = self.state.get("move", {})
        return move

    @property
    def phase(self) -> str | None:
        return self.move.get("phase")

    @property
    def phase_began(self) -> float:
        """Return the Unix time of the move's record, or 0 if it has none."""
        return clock.parse_rfc3339(self.move.get("time")) or 0.0

    @property
    def is_source(self) -> bool:
        """Return whether the Bmsc has stopped for a move that is neither finished nor led back."""
        return self.phase in (MovePhase.LEFT, MovePhase.RETURNING)

    @property
    def is_target(self) -> bool:
        return self.phase in (MovePhase.RECEIVING, MovePhase.INTERRUPTED, MovePhase.ARRIVING)

    @property
    def is_arriving(self) -> bool:
        return self.phase == MovePhase.ARRIVING
