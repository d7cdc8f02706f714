"""When another BM-SC takes over the realm: finding it, and clearing what we left at the one before.

Both go beside the link, so that an answer from these hosts says nothing about ours.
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
from mbms_operator.mb2.outcome import read_outcome, why_not_all_released
from mbms_operator.mb2.results import AllocationResult
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

log = logging.getLogger(__name__)

Ask = Callable[[PeerEntry, str | None, GcsActionRequest, OnAnswer], None]
"""Sends a GAR to that host, or to the realm."""

_NO_ROOM = AllocationResult.TOO_MANY_TMGIS | AllocationResult.RESOURCES_EXCEEDED


class SuccessorBmsc(NamedTuple):
    """Another BM-SC of the realm that serves us."""

    answer: Fields
    granted: TmgiAllocationResponse
    """The new TMGI. It is empty if our quota there is full, as at a mate that has our state."""
    asked_at: float
    answered_at: float
    leaves_nothing: bool = False
    """We hold nothing at our present BM-SC, which does not authorise us."""

    @property
    def host(self) -> str:
        host: str = self.answer[base.ORIGIN_HOST]
        return host


class RealmSearch:
    """After a lasting path failure, each failed trial has the realm asked.

    A host that answers may still refuse to serve us, so it counts only once it has granted us a TMGI.
    """

    def __init__(
        self,
        remote: KnownBmsc,
        ask: Ask,
        on_found: Callable[[Fields], None],
        renewal: Callable[[], GcsActionRequest] = GcsActionRequest,
    ) -> None:
        self.successor: SuccessorBmsc | None = None
        self._remote = remote
        self._ask = ask
        self._on_found = on_found
        self._renewal = renewal
        self._asking = self._is_called_off = self._has_nothing_to_lose = False

    def call_off(self) -> None:
        self.successor = None
        self._is_called_off = True

    def trial_failed(self, trial: PathCheck, harmless: Callable[[], GcsActionRequest]) -> None:
        # The path may just have come back, so ours gets one more chance after another has served us.
        if self.successor and trial.sent_at >= self.successor.answered_at:
            self._change_over(self.successor)
        elif not self.successor and not self._asking:
            self._is_called_off = self._has_nothing_to_lose = False
            self._send(trial.route, None, harmless())

    def not_served(self, route: PeerEntry) -> None:
        """Our BM-SC answers, but we hold nothing there and it grants us nothing. Any host that does will do."""
        if not self._asking:
            self._is_called_off, self._has_nothing_to_lose = False, True
            self._send(route, None, GcsActionRequest())

    def _change_over(self, successor: SuccessorBmsc) -> None:
        self.successor = successor
        self._on_found(successor.answer)
        self.successor = None

    def _send(self, route: PeerEntry, host: str | None, action: GcsActionRequest) -> None:
        self._asking = True
        self._ask(route, host, action, partial(self._answered, route, host, action, clock.now()))

    def _answered(
        self, route: PeerEntry, host: str | None, action: GcsActionRequest, asked_at: float, answer: Message | NoAnswer
    ) -> None:
        self._asking = False
        if isinstance(answer, NoAnswer) or self._is_called_off:
            return
        origin = answer.fields[base.ORIGIN_HOST]
        if same_name(origin, self._remote.host) or not shows_a_bmsc(answer.fields, result_of(answer) or 0):
            return
        allocation = GcsActionAnswer.from_fields(answer.fields).allocation or TmgiAllocationResponse()
        if not host:
            self._send(route, origin, GcsActionRequest(allocate=1))
            return
        # A mate that has our state may count it against our quota. If we have no TMGI to renew, we have none to lose.
        is_full = bool(action.allocate and not allocation.tmgis and (allocation.result or 0) & _NO_ROOM)
        if is_full and (renewal := self._renewal()).renew:
            self._send(route, host, renewal)
        elif allocation.tmgis or is_full:
            granted = allocation if action.allocate else TmgiAllocationResponse()
            self.successor = SuccessorBmsc(answer.fields, granted, asked_at, clock.now(), self._has_nothing_to_lose)
            if self._has_nothing_to_lose:
                self._change_over(self.successor)


class FormerBmscCleanup:
    """The former BM-SC may only have been cut off, and still broadcast for us when it is back."""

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
        self._on_releasing = on_releasing
        self._remote = remote
        self._ask = ask
        self._routes = routes
        self._timers = timers
        self._renewal = renewal
        self._on_released = on_released
        self._allowed = self._asking = False
        self._lifetime = math.inf
        self._since: tuple[str, float] | None = None

    def allow(self, allowed: bool, lifetime: float | None) -> None:
        """`lifetime` is the longest that a TMGI can outlive our last renewal."""
        self._allowed, self._lifetime = allowed, lifetime or math.inf

    def keep_trying(self, period: float) -> None:
        self._timers.set(self, clock.now() + period, partial(self.keep_trying, period))
        if not (host := self._remote.former_host) or self._asking or not self._routes.any_usable:
            return
        if not self._since or self._since[0] != host:
            self._since = host, clock.now()
        if clock.now() > self._since[1] + self._lifetime:
            self._done()
        else:
            self._step(self._routes.choose(), host, GcsActionRequest())

    def _step(self, route: PeerEntry, host: str, action: GcsActionRequest, *, is_authorized: bool = False) -> None:
        if self._allowed and route.is_open:
            self._asking = True
            if action.release_all:
                self._on_releasing(host)
            self._ask(route, host, action, partial(self._answered, route, host, action, is_authorized))

    def _answered(
        self, route: PeerEntry, host: str, action: GcsActionRequest, is_authorized: bool, answer: Message | NoAnswer
    ) -> None:
        """Take the next step: from a heartbeat, by way of a renewal of a current TMGI, to the release of all."""
        self._asking = False
        if isinstance(answer, NoAnswer) or host != self._remote.former_host:
            return
        code = result_of(answer) or 0
        if not same_name(answer.fields[base.ORIGIN_HOST], host) or is_protocol_error(code):
            return
        allocation = GcsActionAnswer.from_fields(answer.fields).allocation or TmgiAllocationResponse()
        result = allocation.result or 0
        if action.release_all:
            if not why_not_all_released(read_outcome(action, code, answer.fields)):
                log.info("The former BM-SC %s is back, and has released all that we left there", host)
                self._done()
                self._on_released()
        elif not action.renew:
            if allocation.tmgis or not action.allocate:
                renewal = self._renewal()
                following = renewal if renewal.renew else GcsActionRequest(release_all=True)
                self._step(route, host, following, is_authorized=bool(allocation.tmgis))
        elif allocation.tmgis:  # It knows a TMGI of its successor's, so the two share their state.
            self._done()
        elif result & AllocationResult.UNKNOWN_TMGI:
            self._step(route, host, GcsActionRequest(release_all=True))
        elif result & AllocationResult.AUTHORIZATION_REJECTED:
            # That says "another client's" only at a host that authorises us now, which a grant shows.
            self._step(
                route, host, GcsActionRequest(release_all=True) if is_authorized else GcsActionRequest(allocate=1)
            )

    def _done(self) -> None:
        self._remote.former_host = self._since = None
