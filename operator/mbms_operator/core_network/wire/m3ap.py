"""This module defines M3AP's procedures and messages, after TS 36.444 tables 8-1 and 8-2 and clause 9.1.

M3AP is the protocol between the MME and an MCE. The nodes build a `Pdu` and `M3Association` encodes it, whereas
decoding goes through `m3ap_errors.receive`. The tables below have the layout of the specification's own, so that they
can be compared line by line. Each row gives an IE, whether it is mandatory (M) or optional (O), and its criticality.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire import per_types
from mbms_operator.core_network.wire.m3ap_containers import CRITICALITY, Criticality, IeContainer, Ies

MAX_PDU_OCTETS = 1 << 18
"""Longer messages are refused. Without extensions, the longest is an M3 Setup with every service area, at 128 KiB."""

REQUEST, RESPONSE, FAILURE = ie.OUTCOMES
M = True
O = False  # noqa: E741
REJECT = Criticality.REJECT
IGNORE = Criticality.IGNORE


@dataclass(frozen=True, eq=False)
class Procedure:
    """An elementary procedure consists of a request and, for most procedures, the messages that answer it."""

    name: str
    code: int
    criticality: Criticality
    request: IeContainer
    response: IeContainer | None = None
    failure: IeContainer | None = None

    def __repr__(self) -> str:
        return self.name

    def message(self, outcome: str) -> IeContainer | None:
        """Return the IEs of the request, the response or the failure, or None if the procedure has no such message."""
        return {REQUEST: self.request, RESPONSE: self.response, FAILURE: self.failure}[outcome]


class Pdu(NamedTuple):
    """This is one M3AP message."""

    procedure: Procedure
    outcome: str
    """The outcome is REQUEST, RESPONSE or FAILURE."""
    ies: Ies

    def encode(self) -> bytes:
        container = self.procedure.message(self.outcome)
        if not container:
            raise ValueError(f"{self.procedure} has no {self.outcome}")
        body = per_types.encode(body_of(container), (self.ies,))
        return per_types.encode(ENVELOPE, (self.outcome, (self.procedure.code, self.procedure.criticality, body)))


def body_of(container: IeContainer) -> per_types.Asn1Type:
    """Return the type of a message's body, which is a SEQUENCE with the container as its only component."""
    return per_types.Sequence(container, extensible=True)


_CODE_CRITICALITY_AND_BODY = per_types.Sequence(per_types.Integer(0, 255), CRITICALITY, per_types.OctetString())
ENVELOPE = per_types.Choice(**dict.fromkeys(ie.OUTCOMES, _CODE_CRITICALITY_AND_BODY))
"""This is the ASN.1 type M3AP-PDU. It leaves the body encoded, because the procedure code decides the body's type."""

# fmt: off
_DIAGNOSTICS = (ie.DIAGNOSTICS, O, IGNORE)
_SESSION_RESPONSE = IeContainer(
    (ie.MME_ID,          M, IGNORE),
    (ie.MCE_ID,          M, IGNORE),
    _DIAGNOSTICS,
)
_CONFIGURATION_FAILURE = IeContainer(
    (ie.CAUSE,           M, IGNORE),
    (ie.TIME_TO_WAIT,    O, IGNORE),
    _DIAGNOSTICS,
)

START = Procedure("MBMS Session Start", 0, REJECT, request=IeContainer(  # 9.1.3
    (ie.MME_ID,          M, REJECT),
    (ie.TMGI,            M, REJECT),
    (ie.SESSION_ID,      O, IGNORE),
    (ie.QOS,             M, REJECT),
    (ie.DURATION,        M, REJECT),
    (ie.SERVICE_AREA,    M, REJECT),
    (ie.MINIMUM_TIME,    M, REJECT),
    (ie.TNL,             M, REJECT),
    (ie.TRANSFER_TIME,   O, IGNORE),
    (ie.REESTABLISHMENT, O, IGNORE),
    (ie.ALTERNATIVE_TNL, O, IGNORE),
    (ie.CELL_LIST,       O, REJECT),
), response=_SESSION_RESPONSE, failure=IeContainer(  # 9.1.4, 9.1.5
    (ie.MME_ID,          M, IGNORE),
    (ie.CAUSE,           M, IGNORE),
    _DIAGNOSTICS,
))
STOP = Procedure("MBMS Session Stop", 1, REJECT, request=IeContainer(  # 9.1.6
    (ie.MME_ID,          M, REJECT),
    (ie.MCE_ID,          M, REJECT),
    (ie.STOP_TIME,       O, IGNORE),
), response=_SESSION_RESPONSE)  # 9.1.7
ERROR_INDICATION = Procedure("Error Indication", 2, IGNORE, request=IeContainer(  # 9.1.8
    (ie.MME_ID,          O, IGNORE),
    (ie.MCE_ID,          O, IGNORE),
    (ie.CAUSE,           O, IGNORE),
    _DIAGNOSTICS,
))
RESET = Procedure("Reset", 4, REJECT, request=IeContainer(  # 9.1.9
    (ie.CAUSE,           M, IGNORE),
    (ie.RESET_TYPE,      M, REJECT),
), response=IeContainer(  # 9.1.10
    (ie.CONNECTIONS,     O, IGNORE),
    _DIAGNOSTICS,
))
UPDATE = Procedure("MBMS Session Update", 5, REJECT, request=IeContainer(  # 9.1.11
    (ie.MME_ID,          M, REJECT),
    (ie.MCE_ID,          M, REJECT),
    (ie.TMGI,            M, REJECT),
    (ie.SESSION_ID,      O, IGNORE),
    (ie.QOS,             M, REJECT),
    (ie.DURATION,        M, REJECT),
    (ie.SERVICE_AREA,    O, IGNORE),
    (ie.MINIMUM_TIME,    M, REJECT),
    (ie.TNL,             O, IGNORE),
    (ie.TRANSFER_TIME,   O, IGNORE),
    (ie.CELL_LIST,       O, REJECT),
), response=_SESSION_RESPONSE, failure=IeContainer(  # 9.1.12, 9.1.13
    (ie.MME_ID,          M, IGNORE),
    (ie.MCE_ID,          M, IGNORE),
    (ie.CAUSE,           M, IGNORE),
    _DIAGNOSTICS,
))
CONFIGURATION_UPDATE = Procedure("MCE Configuration Update", 6, REJECT, request=IeContainer(  # 9.1.17
    (ie.GLOBAL_MCE_ID,   O, REJECT),
    (ie.MCE_NAME,        O, IGNORE),
    (ie.SERVED_AREAS,    O, REJECT),
), response=IeContainer(_DIAGNOSTICS), failure=_CONFIGURATION_FAILURE)  # 9.1.18, 9.1.19
SETUP = Procedure("M3 Setup", 7, REJECT, request=IeContainer(  # 9.1.14
    (ie.GLOBAL_MCE_ID,   M, REJECT),
    (ie.MCE_NAME,        O, IGNORE),
    (ie.SERVED_AREAS,    M, REJECT),
), response=IeContainer(_DIAGNOSTICS), failure=_CONFIGURATION_FAILURE)  # 9.1.15, 9.1.16
# fmt: on

PROCEDURES = {
    procedure.code: procedure
    for procedure in (START, STOP, ERROR_INDICATION, RESET, UPDATE, CONFIGURATION_UPDATE, SETUP)
}
