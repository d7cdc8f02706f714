"""The choice of reason and words for a connection that ended before the peers had accepted each other.

`PeerEntry` and the probe both ask here. Only what was seen is named. A firewall, a load balancer without a backend and
a peer that does not know us can all end a connection without a word, so such an end is never called a refusal.
"""

import ssl
from typing import NamedTuple

from mbms_operator.diameter.handshake import tls_failure
from mbms_operator.diameter.peer import CloseCause, Peer
from mbms_operator.diameter.sctp import SctpUnavailableError
from mbms_operator.diameter.tls import validity_of
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.text import describe

_REASON_BY_CLOSE_CAUSE = {
    CloseCause.LOCAL: Reason.CONNECTION_LOST,
    CloseCause.DISCONNECT_REQUESTED: Reason.CONNECTION_LOST,
    CloseCause.WATCHDOG_EXPIRED: Reason.CONNECTION_LOST,
    CloseCause.TLS_ERROR: Reason.TLS_FAILED,
    CloseCause.WRONG_CERTIFICATE_NAME: Reason.TLS_FAILED,
    CloseCause.PEER_BUSY: Reason.BMSC_BUSY,
    CloseCause.REFUSED_BY_PEER: Reason.CAPABILITIES_REJECTED,
    CloseCause.PEER_NOT_ADMITTED: Reason.CAPABILITIES_REJECTED,
    CloseCause.PROTOCOL_ERROR: Reason.CAPABILITIES_REJECTED,
    CloseCause.CAPABILITIES_TIMEOUT: Reason.CONNECTION_FAILED,
    CloseCause.TRANSPORT_CLOSED: Reason.CONNECTION_FAILED,
    CloseCause.CLOSED_AFTER_TLS_HANDSHAKE: Reason.CONNECTION_FAILED,
}


class ConnectProblem(NamedTuple):
    """The reason for a Bmsc's condition, and a clause that says what happened."""

    reason: Reason
    text: str


def dial_problem(error: Exception, tls: ssl.SSLContext | None, *, began_handshake: bool) -> ConnectProblem:
    """Explain an error of `dial`. `tls` is None for a peer that does not use TLS."""
    if isinstance(error, SctpUnavailableError):
        return ConnectProblem(Reason.SCTP_UNAVAILABLE, str(error))
    if failure := tls_failure(error, tls, clock.wall()):
        return _with_own_dates(ConnectProblem(Reason.TLS_FAILED, f"TLS failed: {failure}"), tls)
    if not began_handshake:
        return ConnectProblem(Reason.CONNECTION_FAILED, f"cannot connect: {describe(error)}")
    end = "time ran out" if isinstance(error, TimeoutError) else "the connection ended"
    text = f"{end} before the peer answered the TLS handshake; check that this is the peer's TLS port"
    return _with_own_dates(ConnectProblem(Reason.CONNECTION_FAILED, text), tls)


def close_problem(peer: Peer, tls: ssl.SSLContext | None) -> ConnectProblem:
    """Explain why a connection has closed. `tls` is None for a peer that does not use TLS."""
    assert peer.close_cause
    if peer.remote:  # Both sides had accepted each other.
        return ConnectProblem(Reason.CONNECTION_LOST, peer.close_reason)
    reason = _REASON_BY_CLOSE_CAUSE[peer.close_cause]
    text = peer.close_reason
    if peer.close_cause in (CloseCause.TRANSPORT_CLOSED, CloseCause.CLOSED_AFTER_TLS_HANDSHAKE):
        text = f"the connection ended before the peer answered our CER ({text})"
    if reason is Reason.TLS_FAILED:
        text += "; check both sides' certificates"
    # TLS 1.3 lets our handshake finish before the peer judges our certificate, and no peer accepts one out of date.
    if peer.close_cause is CloseCause.CLOSED_AFTER_TLS_HANDSHAKE and validity_of(tls).fault(clock.wall()):
        reason = Reason.TLS_FAILED
    return _with_own_dates(ConnectProblem(reason, text), tls)


def _with_own_dates(problem: ConnectProblem, tls: ssl.SSLContext | None) -> ConnectProblem:
    """Put any fault in the dates of our credentials first, because that needs mending whatever else is wrong."""
    fault = validity_of(tls).fault(clock.wall())
    return problem._replace(text=f"{fault}; {problem.text}") if fault and fault not in problem.text else problem
