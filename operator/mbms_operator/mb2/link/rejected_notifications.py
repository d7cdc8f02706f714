"""Notifications that we refuse. What they say is not believed, but it may be true, so it is looked into."""

import contextlib
import math
from collections.abc import Callable, Collection

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode, same_name
from mbms_operator.diameter.avp import salvage
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import HEADER_SIZE, Header, Message
from mbms_operator.diameter.peer import UnreadableRequest
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2 import values
from mbms_operator.mb2.messages import GcsNotificationRequest
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers
from mbms_operator.support.text import printable

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_MOST_NAMED = 20_000

OnRefused = Callable[[Problem, Collection[Tmgi] | None], None]
"""Gets the TMGIs that they named, or None if those could be any."""


def rejection(request: Message, node: LocalNode, bmsc_host: str | None) -> tuple[ResultCode, str] | None:
    fields = request.fields
    if request.command is not avps.GCS_NOTIFICATION:
        return ResultCode.COMMAND_UNSUPPORTED, "a GCS AS takes notifications only"
    if not same_name(destination := fields[base.DESTINATION_HOST], node.host):
        return ResultCode.UNABLE_TO_DELIVER, f"it is for {destination}, and this is {node.host}"
    # Until a host has answered we hold nothing that a notification could take away.
    if bmsc_host and not same_name(origin := fields[base.ORIGIN_HOST], bmsc_host):
        return ResultCode.AUTHORIZATION_REJECTED, f"{origin} is not our BM-SC"
    return None


class RejectedNotifications:
    """Hands them on together, with a pause that doubles while more keep coming."""

    def __init__(self, timers: DeadlineTimers, on_refused: OnRefused) -> None:
        self.count = 0
        self._timers = timers
        self._on_refused = on_refused
        self._named: dict[Tmgi, None] | None = {}
        self._pause, self._last_at = 0.0, -math.inf
        self._cause = ""

    def rejected(self, request: Message, cause: str) -> None:
        if request.command is avps.GCS_NOTIFICATION:
            said = GcsNotificationRequest.from_fields(request.fields)
            self._add(cause, [*said.expired, *(notice.tmgi for notice in said.bearers)])

    def unreadable(self, request: UnreadableRequest) -> None:
        if Header.unpack(request.frame).code == avps.GCS_NOTIFICATION.code:
            is_cut = request.error.code == ResultCode.INVALID_AVP_LENGTH
            self._add(str(request.error), None if is_cut else _named_in(request.frame[HEADER_SIZE:]))

    def _add(self, cause: str, named: list[Tmgi] | None) -> None:
        self.count, self._cause = self.count + 1, cause
        if named is None or self._named is None or len(self._named) > _MOST_NAMED:
            self._named = None
        else:
            self._named |= dict.fromkeys(named)
        self._timers.set_if_sooner(self, max(clock.now(), self._last_at + self._pause), self._hand_on)

    def _hand_on(self) -> None:
        goes_on = clock.now() < self._last_at + 2 * _LONGEST_PAUSE
        self._pause, self._last_at = min(2 * self._pause, _LONGEST_PAUSE) if goes_on else _FIRST_PAUSE, clock.now()
        named, self._named = self._named, {}
        message = f"A notification was refused: {printable(self._cause, 400)}. What it may be about is being audited."
        self._on_refused(Problem.of(Reason.NOTIFICATION_REFUSED, message), named)


def _named_in(body: bytes) -> list[Tmgi] | None:
    named: list[Tmgi] = []
    with contextlib.suppress(ValueError, KeyError):
        for groups in salvage(body, (avps.TMGI_EXPIRY, avps.EVENT_NOTIFICATION)).values():
            named += [values.TMGI.decode(it) for group in groups for it in salvage(group, [avps.TMGI])[avps.TMGI]]
        return named
    return None
