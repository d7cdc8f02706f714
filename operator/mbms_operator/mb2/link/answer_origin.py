"""Telling the BM-SC's own answers from an agent's. A proxy advertises MB2-C just as a BM-SC does (RFC 6733 2.4)."""

from mbms_operator.diameter import base
from mbms_operator.diameter.application import base_result, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.errors import ResultCode, is_protocol_error, is_success
from mbms_operator.diameter.message import ERROR_BIT, Message
from mbms_operator.diameter.peer import Capabilities
from mbms_operator.mb2 import dictionary as avps

_BMSC_ONLY = (
    avps.SUPPORTED_FEATURES,
    avps.RESTART_COUNTER,
    avps.ALLOCATION_RESPONSE,
    avps.DEALLOCATION_RESPONSE,
    avps.BEARER_RESPONSE,
)


def result_of(answer: Message) -> int | None:
    """An answer with no result, and with what only a BM-SC says, can only mean success."""
    code = base_result(answer.fields)
    if code is None and not answer.header.flags & ERROR_BIT and any(avp in answer.fields for avp in _BMSC_ONLY):
        return ResultCode.SUCCESS
    return code


def shows_a_bmsc(fields: Fields, code: int) -> bool:
    """A BM-SC may object to a GAR that asks for nothing, and still list its features (6.5.2.1)."""
    is_any_nodes = is_protocol_error(code) or code == ResultCode.UNABLE_TO_COMPLY
    return is_success(code) or (avps.SUPPORTED_FEATURES in fields and not is_any_nodes)


def may_be_from_bmsc(fields: Fields, code: int, host: str | None, peer: Capabilities) -> bool:
    """`host` is the BM-SC's name, where we know it."""
    origin = fields[base.ORIGIN_HOST]
    if code == ResultCode.UNABLE_TO_DELIVER:  # Whoever says this is not where the request was going.
        return False
    if host:
        return same_name(origin, host)
    if same_name(origin, peer.host):
        return is_success(code) or not peer.is_relay
    return not is_protocol_error(code)
