"""Collecting what a later release has stored and this one cannot read.

After a rollback, the runner must serve what it understands. The `StateLoader` notes the rest here, the runner posts one
warning about it, and the next write drops it.
"""

from mbms_operator.api.bearer import BearerState, BearerStatus
from mbms_operator.api.bmsc import BmscState, BmscStatus
from mbms_operator.api.kinds import BEARER, BMSC, POOL, Kind
from mbms_operator.api.model import ApiModel, Json
from mbms_operator.api.pool import PoolState, PoolStatus
from mbms_operator.support.text import printable


def _names(model: type[ApiModel]) -> frozenset[str]:
    return frozenset(field.alias or name for name, field in model.model_fields.items())


_STATUS_FIELDS: dict[Kind, frozenset[str]] = {
    BMSC: _names(BmscStatus),
    POOL: _names(PoolStatus),
    BEARER: _names(BearerStatus),
}
_STATE_FIELDS: dict[Kind, frozenset[str]] = {
    BMSC: _names(BmscState),
    POOL: _names(PoolState),
    BEARER: _names(BearerState),
}


class UnknownStoredFields:
    """The stored fields and journal lines that this release does not know."""

    def __init__(self) -> None:
        self.found: set[str] = set()
        """A description of each, safe to show. None names a tenant's object, because the Event is on the Bmsc."""

    def check_fields(self, kind: Kind, status: Json) -> None:
        for name in status.keys() - _STATUS_FIELDS[kind]:
            self.note_field(kind, name)
        for name in status.get("state", {}).keys() - _STATE_FIELDS[kind]:
            self.note_field(kind, f"state.{name}")

    def note_field(self, kind: Kind, path: str) -> None:
        self.found.add(f"{kind.name} status.{printable(path, 80)}")

    def note_line(self, field: str, line: str) -> None:
        self.found.add(f"the {field} line '{printable(line, 80)}'")
