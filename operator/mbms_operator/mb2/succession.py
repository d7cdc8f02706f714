"""When another BM-SC takes over the realm: finding it, and clearing what we left at the one before.

Both go beside the link, so that an answer from these hosts says nothing about ours.
"""

import logging
import math
from collections.abc import Callable
from functools import partial

from mbms_operator.diameter import base
from mbms_operator.diameter.application import same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import NoAnswer, OnAnswer
from mbms_operator.diameter.errors import is_protocol_error
from mbms_operator.diameter.message import Message
from mbms_operator.mb2.authorship import result_of, shows_a_bmsc
from mbms_operator.mb2.messages import Action, Reply
from mbms_operator.mb2.restart import Remote
from mbms_operator.mb2.results import AllocationResult
from mbms_operator.mb2.route import Route
from mbms_operator.mb2.routing import Routes
from mbms_operator.mb2.trials import Trial
from mbms_operator.support import clock
from mbms_operator.support.deadlines import Deadlines

log = logging.getLogger(__name__)

Ask = Callable[[Route, str | None, Action, OnAnswer], None]
"""Sends a GAR to that host, or to the realm."""

_NOT_OURS = AllocationResult.UNKNOWN_TMGI | AllocationResult.AUTHORIZATION_REJECTED


class Search:
    """After a lasting path failure, each failed trial has the realm asked."""

    def __init__(self, remote: Remote, ask: Ask, on_found: Callable[[Fields], None]) -> None:
        self._remote = remote
        self._ask = ask
        self._on_found = on_found
        self._asking = False
        self._found: tuple[Fields, float] | None = None

    def call_off(self) -> None:
        self._found = None

    def trial_failed(self, trial: Trial, harmless: Callable[[], Action]) -> None:
        # The path may just have come back, so ours gets one more chance after another has answered.
        if self._found and trial.sent_at >= self._found[1]:
            (fields, _), self._found = self._found, None
            self._on_found(fields)
        elif not self._found and not self._asking:
            self._asking = True
            self._ask(trial.route, None, harmless(), self._answered)

    def _answered(self, answer: Message | NoAnswer) -> None:
        self._asking = False
        if isinstance(answer, NoAnswer) or same_name(answer.fields[base.ORIGIN_HOST], self._remote.host):
            return
        if shows_a_bmsc(answer.fields, result_of(answer) or 0):
            self._found = answer.fields, clock.now()


class Clearance:
    """The former BM-SC may only have been cut off, and still broadcast for us when it is back."""

    def __init__(
        self,
        remote: Remote,
        routes: Routes,
        timers: Deadlines,
        ask: Ask,
        renewal: Callable[[], Action],
        on_released: Callable[[], None],
    ) -> None:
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
            self._step(self._routes.choose(), host, Action())

    def _step(self, route: Route, host: str, action: Action) -> None:
        if self._allowed and route.is_open:
            self._asking = True
            self._ask(route, host, action, partial(self._answered, route, host, action))

    def _answered(self, route: Route, host: str, action: Action, answer: Message | NoAnswer) -> None:
        self._asking = False
        if isinstance(answer, NoAnswer) or host != self._remote.former_host:
            return
        if not same_name(answer.fields[base.ORIGIN_HOST], host) or is_protocol_error(result_of(answer) or 0):
            return
        allocation = Reply.from_fields(answer.fields).allocation
        if action.release_all:
            log.info("The former BM-SC %s is back, and was told to release all that we left there", host)
            self._done()
            self._on_released()
        elif not action.renew:
            renewal = self._renewal()
            self._step(route, host, renewal if renewal.renew else Action(release_all=True))
        elif allocation and allocation.tmgis:  # It knows a TMGI of its successor's, so the two share their state.
            self._done()
        elif allocation and (allocation.result or 0) & _NOT_OURS:
            self._step(route, host, Action(release_all=True))

    def _done(self) -> None:
        self._remote.former_host = self._since = None
