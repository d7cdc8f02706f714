"""M3AP's containers of IEs. Each IE says what a receiver must do that does not know it (TS 36.444 4.2)."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from mbms_operator.chain.wire import per
from mbms_operator.chain.wire.bits import Reader, Writer


class Criticality(StrEnum):
    REJECT = "reject"
    IGNORE = "ignore"
    NOTIFY = "notify"


class Flaw(StrEnum):
    NOT_UNDERSTOOD = "not understood"
    MISSING = "missing"
    MISPLACED = "repeated or out of order"


class Finding(NamedTuple):
    criticality: Criticality
    id: int
    flaw: Flaw


@dataclass(frozen=True, eq=False)
class Ie:
    name: str
    id: int
    kind: per.Type

    def __repr__(self) -> str:
        return self.name


class Row(NamedTuple):
    ie: Ie
    is_mandatory: bool
    criticality: Criticality


Ies = dict[Ie, Any]
CRITICALITY = per.Enumerated(*Criticality)
FIELD = per.Sequence(per.Integer(0, 65535), CRITICALITY, per.Octets())
"""An id, a criticality and an open type."""


class Container:
    def __init__(self, *rows: tuple[Ie, bool, Criticality], fewest: int = 0, single: bool = False) -> None:
        """Its value is a dict by IE. One whose value is None is left out."""
        self.rows = [Row(*row) for row in rows]
        self._places = {row.ie.id: place for place, row in enumerate(self.rows)}
        self._fields = per.SequenceOf(FIELD, 1, 1) if single else per.SequenceOf(FIELD, fewest, 65535)

    def write(self, out: Writer, value: Ies) -> None:
        if missing := [row.ie.name for row in self.rows if row.is_mandatory and value.get(row.ie) is None]:
            raise ValueError(f"{missing[0]} is mandatory")
        present = (row for row in self.rows if value.get(row.ie) is not None)
        self._fields.write(out, tuple((ie.id, given, per.encode(ie.kind, value[ie])) for ie, _, given in present))

    def read(self, source: Reader, findings: per.Findings) -> Ies:
        ies: Ies = {}
        seen: dict[int, None] = {}
        for id, criticality, data in self._fields.read(source, findings):
            place = self._places.get(id)
            try:
                if place is None:
                    raise per.NotUnderstoodError
                if place <= max(seen, default=-1):
                    findings.append(Finding(Criticality.REJECT, id, Flaw.MISPLACED))
                seen[place], ie = None, self.rows[place].ie
                ies.setdefault(ie, per.decode(ie.kind, data, findings))
            except per.NotUnderstoodError:
                findings.append(Finding(criticality, id, Flaw.NOT_UNDERSTOOD))
        for place, (ie, is_mandatory, criticality) in enumerate(self.rows):
            # A mandatory IE that its sender lets us ignore is missing all the same.
            if is_mandatory and ie not in ies and (place not in seen or not _is_rejected(ie, findings)):
                findings.append(Finding(criticality, ie.id, Flaw.MISSING))
        return ies


def _is_rejected(ie: Ie, findings: per.Findings) -> bool:
    return Finding(Criticality.REJECT, ie.id, Flaw.NOT_UNDERSTOOD) in findings
