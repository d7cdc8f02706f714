"""This module encodes and decodes M3AP's containers of information elements (IEs).

`m3ap` defines one container for each message, and `m3ap_ies` uses containers for extensions and lists. On the wire each
IE carries a criticality, which tells a receiver what to do if it does not understand that IE (TS 36.444 4.2). A flawed
IE therefore does not end the decoding. The container records the flaw, and `m3ap_errors` decides on the reaction.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from mbms_operator.core_network.wire import per_types
from mbms_operator.core_network.wire.per_bits import BitReader, BitWriter

_MAX_IES = 65535


class Criticality(StrEnum):
    """A criticality tells a receiver what to do about an IE or a procedure that it does not understand."""

    REJECT = "reject"
    IGNORE = "ignore"
    NOTIFY = "notify"


class IeErrorType(StrEnum):
    """An IE can be flawed in these ways. Criticality Diagnostics can report the first two."""

    NOT_UNDERSTOOD = "not understood"
    MISSING = "missing"
    MISPLACED = "repeated or out of order"


class IeError(NamedTuple):
    """This records one flawed IE of a received message."""

    criticality: Criticality
    id: int
    error_type: IeErrorType


@dataclass(frozen=True, eq=False)
class IeDefinition:
    """This defines one IE. The definition is also the key of the IE's value in `Ies`."""

    name: str
    id: int
    asn1_type: per_types.Asn1Type

    def __repr__(self) -> str:
        return self.name


class IeContainerRow(NamedTuple):
    """This is one row of a message's table in TS 36.444 9.1."""

    ie: IeDefinition
    is_mandatory: bool
    criticality: Criticality


Ies = dict[IeDefinition, Any]
CRITICALITY = per_types.Enumerated(*Criticality)
FIELD = per_types.Sequence(per_types.Integer(0, 65535), CRITICALITY, per_types.OctetString())
"""On the wire an IE consists of its id, its criticality and its encoded value (an ASN.1 open type)."""


class IeContainer:
    """This ASN.1 type holds the IEs that its rows allow, in the order of the rows. Its value is an `Ies`.

    A `single` container holds exactly one IE.
    """

    def __init__(self, *rows: tuple[IeDefinition, bool, Criticality], min_ies: int = 0, single: bool = False) -> None:
        self.rows = [IeContainerRow(*row) for row in rows]
        self._position_by_id = {row.ie.id: position for position, row in enumerate(self.rows)}
        self._fields = per_types.SequenceOf(FIELD, 1, 1) if single else per_types.SequenceOf(FIELD, min_ies, _MAX_IES)

    def write(self, writer: BitWriter, value: Ies) -> None:
        """Write the IEs. An IE is left out if its value is None, or if the container has no row for it."""
        for row in self.rows:
            if row.is_mandatory and value.get(row.ie) is None:
                raise ValueError(f"{row.ie.name} is mandatory")
        fields = tuple(
            (ie.id, criticality, per_types.encode(ie.asn1_type, value[ie]))
            for ie, _, criticality in self.rows
            if value.get(ie) is not None
        )
        self._fields.write(writer, fields)

    def read(self, reader: BitReader, errors: per_types.IeErrors) -> Ies:
        """Return the IEs that were understood, and add each flaw to `errors`. Of a repeated IE the first counts."""
        ies: Ies = {}
        seen_positions: set[int] = set()
        for ie_id, criticality, data in self._fields.read(reader, errors):
            position = self._position_by_id.get(ie_id)
            if position is None:
                errors.append(IeError(criticality, ie_id, IeErrorType.NOT_UNDERSTOOD))
                continue
            if position <= max(seen_positions, default=-1):
                errors.append(IeError(Criticality.REJECT, ie_id, IeErrorType.MISPLACED))
            seen_positions.add(position)
            ie = self.rows[position].ie
            try:
                ies.setdefault(ie, per_types.decode(ie.asn1_type, data, errors))
            except per_types.NotUnderstoodError:
                errors.append(IeError(criticality, ie_id, IeErrorType.NOT_UNDERSTOOD))
        for position, (ie, is_mandatory, criticality) in enumerate(self.rows):
            if not is_mandatory or ie in ies:
                continue
            # A mandatory IE that was not understood counts as missing too, if its sender allows us to ignore it.
            is_already_rejected = position in seen_positions and _is_rejected(ie, errors)
            if not is_already_rejected:
                errors.append(IeError(criticality, ie.id, IeErrorType.MISSING))
        return ies


def _is_rejected(ie: IeDefinition, errors: per_types.IeErrors) -> bool:
    return IeError(Criticality.REJECT, ie.id, IeErrorType.NOT_UNDERSTOOD) in errors
