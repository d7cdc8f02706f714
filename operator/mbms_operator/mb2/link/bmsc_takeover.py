"""The takeover by another BM-SC of the realm: finding that BM-SC, and releasing what we left at the former one.

`Link` owns both parts. They send their GARs past the link's own reading of answers, because an answer from one of
these hosts says nothing about the path to our BM-SC, or about its restarts.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mbms_operator.diameter import base
from mbms_operator.diameter.application import same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import NoAnswer, OnAnswer
from mbms_operator.diameter.errors import is_protocol_error
from mbms_operator.diameter.message import Message
from mbms_operator.mb2.link.answer_origin import result_of, shows_a_bmsc
from mbms_operator.mb2.link.path_check import PathCheck
from mbms_operator.mb2.link.peer_entry import PeerEntry
from mbms_operator.mb2.link.peer_table import PeerTable
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest, TmgiAllocationResponse
from mbms_operator.mb2.outcome import Outcome, read_outcome, why_not_all_released
from mbms_operator.mb2.results import AllocationResult
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.logs import about_bmsc

log = logging.getLogger(__name__)

Ask = Callable[[PeerEntry, str | None, GcsActionRequest, OnAnswer], None]
"""This function sends a GAR through a peer to the named host, or to any host of the realm if it gets None."""

_NO_ROOM = AllocationResult.TOO_MANY_TMGIS | AllocationResult.RESOURCES_EXCEEDED


class SuccessorBmsc(NamedTuple):
    """Another BM-SC of the realm that has shown that it serves us."""

    answer: Fields
    granted: TmgiAllocationResponse
    """This holds the new TMGI. It is empty if our quota is full there, as at a BM-SC that shares our state."""
    asked_at: float
    answered_at: float
    leaves_nothing: bool = False
    """We hold nothing at our present BM-SC, which does not authorise us."""

    @property
    def host(self) -> str:
        host: str = self.answer[base.ORIGIN_HOST]
        return host


class RealmSearch:
    """Look for another BM-SC in the realm, after a lasting path failure or when ours does not authorise us.

    A harmless GAR without a Destination-Host shows which host answers for the realm. That host may still refuse to
    serve us, so it counts only once it has granted us a TMGI, or has renewed one where our quota is full. `on_found`
    gets the host's last answer, and can read `successor` during the call.
    """

    def __init__(
        self,
        remote: KnownBmsc,
        ask: Ask,
        on_found: Callable[[Fields], None],
        renewal: Callable[[], GcsActionRequest] = GcsActionRequest,
    ) -> None:
        self.successor: SuccessorBmsc | None = None
        """This BM-SC has served us, and takes over unless ours answers first."""
        self._remote = remote
        self._ask = ask
        self._on_found = on_found
        self._renewal = renewal
        self._is_asking = False
        self._is_cancelled = False
        self._has_nothing_to_lose = False

    def cancel(self) -> None:
        """Cancel the search and forget any successor, because our own BM-SC has answered."""
        self.successor = None
        self._is_cancelled = True

    def path_check_failed(self, trial: PathCheck, harmless: Callable[[], GcsActionRequest]) -> None:
        """Handle a failed path check during a lasting path failure: begin a search, or change over to its result."""
        if self.successor:
            # The path may just have come back, so our BM-SC gets one more check after the other has served us.
            if trial.sent_at >= self.successor.answered_at:
                self._change_over(self.successor)
        elif not self._is_asking:
            self._begin(trial.route, harmless(), has_nothing_to_lose=False)

    def not_served(self, route: PeerEntry) -> None:
        """Begin a search because our BM-SC grants us nothing. We hold nothing there, so we change over at once."""
        if not self._is_asking:
            self._begin(route, GcsActionRequest(), has_nothing_to_lose=True)

    def _begin(self, entry: PeerEntry, action: GcsActionRequest, *, has_nothing_to_lose: bool) -> None:
        self._is_cancelled = False
        self._has_nothing_to_lose = has_nothing_to_lose
        self._send(entry, None, action)

    def _change_over(self, successor: SuccessorBmsc) -> None:
        self.successor = successor
        self._on_found(successor.answer)
        self.successor = None

    def _send(self, entry: PeerEntry, host: str | None, action: GcsActionRequest) -> None:
        self._is_asking = True
        self._ask(entry, host, action, partial(self._answered, entry, host, action, clock.now()))

    def _answered(
        self, entry: PeerEntry, host: str | None, action: GcsActionRequest, asked_at: float, answer: Message | NoAnswer
    ) -> None:
        """Take the next step if another BM-SC has answered. `host` is None if the request went to the realm."""
        self._is_asking = False
        if isinstance(answer, NoAnswer) or self._is_cancelled:
            return
        origin = answer.fields[base.ORIGIN_HOST]
        if same_name(origin, self._remote.host) or not shows_a_bmsc(answer.fields, result_of(answer) or 0):
            return
        if host:
            self._candidate_answered(entry, host, action, asked_at, answer.fields)
        else:
            self._send(entry, origin, GcsActionRequest(allocate=1))

    def _candidate_answered(
        self, entry: PeerEntry, host: str, action: GcsActionRequest, asked_at: float, answer: Fields
    ) -> None:
        """Accept the host as the successor if its answer to an allocation or a renewal shows that it serves us."""
        allocation = _allocation_in(answer)
        is_full = bool(action.allocate and not allocation.tmgis and (allocation.result or 0) & _NO_ROOM)
        if is_full:
            # A BM-SC that shares our state may count our TMGIs against our quota, and a renewal shows whether it does.
            # If we have no TMGI to renew, we have none to lose.
            renewal = self._renewal()
            if renewal.renew:
                self._send(entry, host, renewal)
                return
        if allocation.tmgis or is_full:
            granted = allocation if action.allocate else TmgiAllocationResponse()
            self.successor = SuccessorBmsc(answer, granted, asked_at, clock.now(), self._has_nothing_to_lose)
            if self._has_nothing_to_lose:
                self._change_over(self.successor)


class FormerBmscCleanup:
    """Release all our TMGIs at the BM-SC that we have left. It may only have been cut off, and still broadcast for us.

    The release would end our current bearers if the two BM-SCs shared their state. So each attempt has these steps:

    1. A heartbeat shows whether the former BM-SC is back.
    2. The renewal of a current TMGI shows whether it shares its successor's state. If it does, nothing is released.
    3. Otherwise it is told to release all our TMGIs, and `on_released` is called once it has confirmed that.
    """

    def __init__(
        self,
        remote: KnownBmsc,
        routes: PeerTable,
        timers: DeadlineTimers,
        ask: Ask,
        renewal: Callable[[], GcsActionRequest],
        on_released: Callable[[], None],
        on_releasing: Callable[[str], None] = lambda host: None,
    ) -> None:
        self._remote = remote
        self._peers = routes
        self._timers = timers
        self._ask = ask
        self._renewal = renewal
        self._on_released = on_released
        self._on_releasing = on_releasing
        self._allowed = False
        self._is_asking = False
        self._tmgi_lifetime = math.inf
        self._tried_host: str | None = None
        self._first_tried_at = 0.0
        """The attempts to reach `_tried_host` began at this time."""

    def allow(self, allowed: bool, lifetime: float | None) -> None:
        """Set whether requests may be sent. `lifetime` is the longest that a TMGI can outlive our last renewal."""
        self._allowed = allowed
        self._tmgi_lifetime = lifetime or math.inf

    def keep_trying(self, period: float) -> None:
        """Make an attempt now and every `period` seconds, until the TMGIs that we left are released or expired."""
        self._timers.set(self, clock.now() + period, partial(self.keep_trying, period))
        host = self._remote.former_host
        if not host or self._is_asking or not self._peers.any_usable:
            return
        if host != self._tried_host:
            self._tried_host = host
            self._first_tried_at = clock.now()
        if clock.now() > self._first_tried_at + self._tmgi_lifetime:
            self._forget_former_host()
        else:
            self._send(self._peers.choose(), host, GcsActionRequest())

    def _send(self, entry: PeerEntry, host: str, action: GcsActionRequest, *, is_authorized: bool = False) -> None:
        """Send one step's request. `is_authorized` says that the host has just granted us a TMGI."""
        if self._allowed and entry.is_open:
            self._is_asking = True
            if action.release_all:
                self._on_releasing(host)
            self._ask(entry, host, action, partial(self._answered, entry, host, action, is_authorized))

    def _answered(
        self, entry: PeerEntry, host: str, action: GcsActionRequest, is_authorized: bool, answer: Message | NoAnswer
    ) -> None:
        """Take the next step if the former BM-SC itself has answered. Otherwise this attempt is over."""
        self._is_asking = False
        if isinstance(answer, NoAnswer) or host != self._remote.former_host:
            return
        code = result_of(answer) or 0
        if not same_name(answer.fields[base.ORIGIN_HOST], host) or is_protocol_error(code):
            return
        allocation = _allocation_in(answer.fields)
        if action.release_all:
            self._release_answered(host, read_outcome(action, code, answer.fields))
        elif action.renew:
            self._renewal_answered(entry, host, allocation, is_authorized=is_authorized)
        elif allocation.tmgis or not action.allocate:  # The host has granted a TMGI, or has answered the heartbeat.
            renewal = self._renewal()
            next_action = renewal if renewal.renew else GcsActionRequest(release_all=True)
            self._send(entry, host, next_action, is_authorized=bool(allocation.tmgis))

    def _renewal_answered(
        self, entry: PeerEntry, host: str, allocation: TmgiAllocationResponse, *, is_authorized: bool
    ) -> None:
        result = allocation.result or 0
        if allocation.tmgis:  # The former BM-SC knows a TMGI of its successor's, so the two share their state.
            self._forget_former_host()
        elif result & AllocationResult.UNKNOWN_TMGI:
            self._send(entry, host, GcsActionRequest(release_all=True))
        elif result & AllocationResult.AUTHORIZATION_REJECTED:
            # This result means "another client's TMGI" only at a host that authorises us, and a grant shows that.
            next_action = GcsActionRequest(release_all=True) if is_authorized else GcsActionRequest(allocate=1)
            self._send(entry, host, next_action)

    def _release_answered(self, host: str, outcome: Outcome) -> None:
        if not why_not_all_released(outcome):
            log.info(
                "The former BM-SC %s is back, and has released all that we left there",
                host,
                extra=about_bmsc(self._peers.bmsc_name, peer=host),
            )
            self._forget_former_host()
            self._on_released()

    def _forget_former_host(self) -> None:
        self._remote.former_host = None
        self._tried_host = None


def _allocation_in(answer: Fields) -> TmgiAllocationResponse:
    """Return the answer's TMGI-Allocation-Response, or an empty one if it has none."""
    return GcsActionAnswer.from_fields(answer).allocation or TmgiAllocationResponse()
