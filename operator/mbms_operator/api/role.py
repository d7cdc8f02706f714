"""Models what is stored about a Bmsc's role: why it is a standby, what a command asks for, and a move.

`promote`, `demote` and `move` write a request into the Bmsc's status, and the operator carries it out. Status is out of
reach for tenants and for a sync of Git, and state that was restored from a backup is discarded with any request in it.

The stored values are plain text in the CRD, so that an API server does not refuse those of a later release.
"""

from enum import StrEnum

from mbms_operator.api.model import ApiModel


class Role(StrEnum):
    """Lists the values of a Bmsc's `status.role`."""

    ACTIVE = "Active"
    STANDBY = "Standby"


class StandbyCause(StrEnum):
    """Lists the ways in which a Bmsc becomes a standby."""

    CREATED = "Created"
    DEMOTED = "Demoted"
    OUT_OF_TOUCH = "OutOfTouch"
    MOVED = "Moved"


class RoleAction(StrEnum):
    """Lists what a command can ask of the operator."""

    PROMOTE = "Promote"
    RESUME = "Resume"
    DEMOTE = "Demote"
    RECEIVE = "Receive"
    """The target of a move is to leave the status of its pools and bearers to the command."""
    LEAVE = "Leave"
    """The source of a move is to settle its requests and disconnect."""
    ARRIVE = "Arrive"
    """The target is to become active with the state that the command has stored together with this request."""
    TURN_BACK = "TurnBack"
    """The target is to stop, and to drop what it has received."""
    FORGET = "Forget"
    """The source is to drop its state, because the target has taken over."""


class MovePhase(StrEnum):
    """Lists the phases of a move at its target, and then those at its source."""

    RECEIVING = "Receiving"
    INTERRUPTED = "Interrupted"
    """The command has been silent for so long that the target has dropped its copies."""
    ARRIVING = "Arriving"
    """The target is active, but changes nothing at the BM-SC before it has stored that the BM-SC serves it."""
    LEFT = "Left"
    RETURNING = "Returning"
    """The move is being led back, so no command may hand the source's state to the target any longer."""


class StandbyRecord(ApiModel):
    """Stores why a Bmsc is a standby."""

    cause: str
    """Created, Demoted, OutOfTouch or Moved."""
    since: str
    """When the Bmsc became a standby."""
    keeps_state: bool | None = None
    """Whether the standby still knows its TMGIs and flows, so that it can be resumed."""
    is_shown: bool | None = None
    """Whether the status of every pool, bearer and lineup has been written since."""


class MoveRecord(ApiModel):
    """Stores one end's part in a move."""

    id: str
    """A random identifier. The source's stays for the whole move, and the target's changes with each attempt."""
    peer: str
    """The UID of the Bmsc at the other end."""
    phase: str | None = None
    """Receiving, Interrupted or Arriving at the target, and Left or Returning at the source."""
    time: str | None = None
    """When the phase began. While the target is receiving, the command keeps this up to date."""


class RoleRequest(ApiModel):
    """Stores what a command has asked for."""

    action: str
    """Promote, Resume, Demote, or a step of a move."""
    time: str
    """When the command asked, by the API server's clock."""
    move: MoveRecord | None = None
    """The move that this step belongs to."""


class KeptStatus(ApiModel):
    """Stores the status that a pool or a bearer had before its Bmsc became a standby."""

    own_restart_counter: int
    """The operator's Restart-Counter at that time. The kept status is void under any other."""
    status: str
    """The status, as JSON."""
