"""Rules that tell the BM-SC's own answers from those of a Diameter agent on the way.

A proxy advertises MB2-C just as a BM-SC does (RFC 6733 2.4), so the capabilities exchange does not say who will answer.
The difference matters: the BM-SC's error means that a request was refused, whereas an agent's error leaves the outcome
unknown. The link, its tracker, the search for another BM-SC and the probe all use these rules.
"""

from mbms_operator.diameter import base
from mbms_operator.diameter.application import base_result, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.errors import ResultCode, is_protocol_error, is_success
from mbms_operator.diameter.message import ERROR_BIT, Message
from mbms_operator.diameter.peer import Capabilities
from mbms_operator.mb2 import dictionary as avps

_BMSC_ONLY_AVPS = (
    avps.SUPPORTED_FEATURES,
    avps.RESTART_COUNTER,
    avps.ALLOCATION_RESPONSE,
    avps.DEALLOCATION_RESPONSE,
    avps.BEARER_RESPONSE,
)


def result_of(answer: Message) -> int | None:
    """Return the answer's result code, or None if it has none and none can be inferred.

    An answer without a result and without the E bit can only mean success if it has an AVP that only a BM-SC sends.
    """
    code = base_result(answer.fields)
    if code is not None or answer.header.flags & ERROR_BIT:
        return code
    return ResultCode.SUCCESS if any(avp in answer.fields for avp in _BMSC_ONLY_AVPS) else None


def shows_a_bmsc(fields: Fields, code: int) -> bool:
    """Return whether the answer proves that its sender is a BM-SC.

    Success proves that. So does an error with Supported-Features, because a BM-SC may object to a GAR that asks for
    nothing and still list its features (6.5.2.1). An error that an agent could send as well proves nothing.
    """
    any_node_may_send = is_protocol_error(code) or code == ResultCode.UNABLE_TO_COMPLY
    return is_success(code) or (avps.SUPPORTED_FEATURES in fields and not any_node_may_send)


def may_be_from_bmsc(fields: Fields, code: int, host: str | None, peer: Capabilities) -> bool:
    """Return whether an answer that came through `peer` may be the BM-SC's own. `host` is its name, if we know that."""
    origin = fields[base.ORIGIN_HOST]
    if code == ResultCode.UNABLE_TO_DELIVER:  # The sender of this error is not the request's destination.
        return False
    if host:
        return same_name(origin, host)
    if same_name(origin, peer.host):  # The peer has answered by itself. A relay's own error is not the BM-SC's.
        return is_success(code) or not peer.is_relay
    return not is_protocol_error(code)  # A protocol error from behind the peer may come from a further agent.
