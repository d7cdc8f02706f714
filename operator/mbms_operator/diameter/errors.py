"""This module defines Diameter's result codes (RFC 6733 7.1) and the only error that decoding raises.

The error carries its own result code and Failed-AVP, so `peer` can answer a faulty request without knowing which check
found the fault.
"""

from enum import IntEnum


class ResultCode(IntEnum):
    """These are the Result-Code values that the project sends or recognises, without the prefix `DIAMETER_`."""

    SUCCESS = 2001
    LIMITED_SUCCESS = 2002
    COMMAND_UNSUPPORTED = 3001
    UNABLE_TO_DELIVER = 3002
    REALM_NOT_SERVED = 3003
    TOO_BUSY = 3004
    LOOP_DETECTED = 3005
    REDIRECT_INDICATION = 3006
    APPLICATION_UNSUPPORTED = 3007
    INVALID_HDR_BITS = 3008
    INVALID_AVP_BITS = 3009
    UNKNOWN_PEER = 3010
    AUTHENTICATION_REJECTED = 4001
    ELECTION_LOST = 4003
    AVP_UNSUPPORTED = 5001
    AUTHORIZATION_REJECTED = 5003
    INVALID_AVP_VALUE = 5004
    MISSING_AVP = 5005
    RESOURCES_EXCEEDED = 5006
    AVP_NOT_ALLOWED = 5008
    AVP_OCCURS_TOO_MANY_TIMES = 5009
    NO_COMMON_APPLICATION = 5010
    UNSUPPORTED_VERSION = 5011
    UNABLE_TO_COMPLY = 5012
    INVALID_AVP_LENGTH = 5014
    INVALID_MESSAGE_LENGTH = 5015
    NO_COMMON_SECURITY = 5017


def is_success(code: int) -> bool:
    """Return whether the code is in the success class, 2xxx (7.1.2)."""
    return code // 1000 == 2


def is_protocol_error(code: int) -> bool:
    """Return whether the code is in the class 3xxx, whose answers have the E bit set (7.1.3)."""
    return code // 1000 == 3


def result_name(code: int) -> str:
    """Return the code as messages show it, such as `DIAMETER_TOO_BUSY (3004)`."""
    try:
        return f"DIAMETER_{ResultCode(code).name} ({code})"
    except ValueError:
        return f"result code {code}"


class DiameterError(Exception):
    """A peer sent something faulty.

    `code` is the result code to answer with. `failed_avp` is the encoded AVP that caused the fault, if there is one,
    and becomes the content of the answer's Failed-AVP (7.5).
    """

    def __init__(self, code: ResultCode, reason: str, failed_avp: bytes | None = None) -> None:
        super().__init__(reason)
        self.code = code
        self.failed_avp = failed_avp
