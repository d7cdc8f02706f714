"""M3AP's containers of IEs. Each IE says what a receiver must do that does not know it (TS 36.444 4.2)."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from mbms_operator.core_network.wire import per_types
from mbms_operator.core_network.wire.per_bits import BitReader, BitWriter


class Criticality(StrEnum):
    REJECT = "reject"
    IGNORE = "ignore"
    NOTIFY = "notify"


class IeErrorType(StrEnum):
    NOT_UNDERSTOOD = "not understood"
    MISSING = "missing"
    MISPLACED = "repeated or out of order"


class IeError(NamedTuple):
    criticality: Criticality
    id: int
    flaw: IeErrorType


@dataclass(frozen=True, eq=False)
class IeDefinition:
    name: str
    id: int
    kind: per_types.Asn1Type

    def __repr__(self) -> str:
        return self.name


class IeContainerRow(NamedTuple):
    ie: IeDefinition
    is_mandatory: bool
    criticality: Criticality


Ies = dict[IeDefinition, Any]
CRITICALITY = per_types.Enumerated(*Criticality)
FIELD = per_types.Sequence(per_types.Integer(0, 65535), CRITICALITY, per_types.OctetString())
"""An id, a criticality and an open type."""


class IeContainer:
    def __init__(self, *rows: tuple[IeDefinition, bool, Criticality], fewest: int = 0, single: bool = False) -> None:
        """Its value is a dict by IE. One whose value is None is left out."""
        self.rows = [IeContainerRow(*row) for row in rows]
        self._places = {row.ie.id: place for place, row in enumerate(self.rows)}
        self._fields = per_types.SequenceOf(FIELD, 1, 1) if single else per_types.SequenceOf(FIELD, fewest, 65535)

    def write(self, out: BitWriter, value: Ies) -> None:
        if missing := [row.ie.name for row in self.rows if row.is_mandatory and value.get(row.ie) is None]:
            raise ValueError(f"{missing[0]} is mandatory")
        present = (row for row in self.rows if value.get(row.ie) is not None)
        self._fields.write(out, tuple((ie.id, given, per_types.encode(ie.kind, value[ie])) for ie, _, given in present))

    def read(self, source: BitReader, findings: per_types.Findings) -> Ies:
        ies: Ies = {}
        seen: dict[int, None] = {}
        for id, criticality, data in self._fields.read(source, findings):
            place = self._places.get(id)
            try:
                if place is None:
                    raise per_types.NotUnderstoodError
                if place <= max(seen, default=-1):
                    findings.append(IeError(Criticality.REJECT, id, IeErrorType.MISPLACED))
                seen[place], ie = None, self.rows[place].ie
                ies.setdefault(ie, per_types.decode(ie.kind, data, findings))
            except per_types.NotUnderstoodError:
                findings.append(IeError(criticality, id, IeErrorType.NOT_UNDERSTOOD))
        for place, (ie, is_mandatory, criticality) in enumerate(self.rows):
            # A mandatory IE that its sender lets us ignore is missing all the same.
            if is_mandatory and ie not in ies and (place not in seen or not _is_rejected(ie, findings)):
                findings.append(IeError(criticality, ie.id, IeErrorType.MISSING))
        return ies


def _is_rejected(ie: IeDefinition, findings: per_types.Findings) -> bool:
    return IeError(Criticality.REJECT, ie.id, IeErrorType.NOT_UNDERSTOOD) in findings
