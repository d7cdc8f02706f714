"""The rule for refusing a notification, and the follow-up of the notifications that we have refused.

What a malformed or misdirected notification says is not believed. But it may be true, so the TMGIs that it names are
audited. `IncomingRequestHandler` and the connections report each refusal here, and `Link` tells its owner.
"""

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

_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 30.0
"""The pause between two reports doubles from the first to the longest, in seconds."""
_MOST_NAMED = 20_000
"""Beyond this many TMGIs in one report, the list is dropped and everything is audited."""
_LONGEST_CAUSE = 400
"""The message shows at most this many characters of the cause, which may quote the peer."""

OnRefused = Callable[[Problem, Collection[Tmgi] | None], None]
"""This callback gets the TMGIs that refused notifications have named, or None if they could have named any."""


def rejection(request: Message, node: LocalNode, bmsc_host: str | None) -> tuple[ResultCode, str] | None:
    """Return the result code and the Error-Message with which to refuse the request, or None to accept it."""
    if request.command is not avps.GCS_NOTIFICATION:
        return ResultCode.COMMAND_UNSUPPORTED, "a GCS AS takes notifications only"
    destination = request.fields[base.DESTINATION_HOST]
    if not same_name(destination, node.host):
        return ResultCode.UNABLE_TO_DELIVER, f"it is for {destination}, and this is {node.host}"
    origin = request.fields[base.ORIGIN_HOST]
    # Until a BM-SC has answered us, we hold nothing that a notification could take away.
    if bmsc_host and not same_name(origin, bmsc_host):
        return ResultCode.AUTHORIZATION_REJECTED, f"{origin} is not our BM-SC"
    return None


class RejectedNotifications:
    """Collect the TMGIs that refused notifications name, and report them in batches.

    The pause between two reports doubles while more refusals keep coming, so that a flood of bad notifications does
    not cause an audit for each.
    """

    def __init__(self, timers: DeadlineTimers, on_refused: OnRefused) -> None:
        self.count = 0
        """This many notifications have been refused. The number is exported as a metric."""
        self._timers = timers
        self._on_refused = on_refused
        self._named: dict[Tmgi, None] | None = {}
        """These TMGIs go into the next report. None means that any TMGI may be concerned."""
        self._pause = 0.0
        self._last_report_at = -math.inf
        self._last_cause = ""

    def rejected(self, request: Message, cause: str) -> None:
        """Record a readable request that we have refused, if it is a notification."""
        if request.command is avps.GCS_NOTIFICATION:
            notification = GcsNotificationRequest.from_fields(request.fields)
            self._add(cause, [*notification.expired, *(event.tmgi for event in notification.bearers)])

    def unreadable(self, request: UnreadableRequest) -> None:
        """Record a request that could not be decoded, if it is a notification."""
        if Header.unpack(request.frame).code == avps.GCS_NOTIFICATION.code:
            # The AVPs behind a wrong length cannot be found, so they may name any TMGI.
            has_wrong_length = request.error.code == ResultCode.INVALID_AVP_LENGTH
            named = None if has_wrong_length else _salvage_tmgis(request.frame[HEADER_SIZE:])
            self._add(str(request.error), named)

    def _add(self, cause: str, named: list[Tmgi] | None) -> None:
        self.count += 1
        self._last_cause = cause
        if named is None or self._named is None or len(self._named) > _MOST_NAMED:
            self._named = None
        else:
            self._named |= dict.fromkeys(named)
        self._timers.set_if_sooner(self, max(clock.now(), self._last_report_at + self._pause), self._report)

    def _report(self) -> None:
        refusals_go_on = clock.now() < self._last_report_at + 2 * _LONGEST_PAUSE
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if refusals_go_on else _FIRST_PAUSE
        self._last_report_at = clock.now()
        named = self._named
        self._named = {}
        cause = printable(self._last_cause, _LONGEST_CAUSE)
        message = f"A notification was refused: {cause}. What it may be about is being audited."
        self._on_refused(Problem.of(Reason.NOTIFICATION_REFUSED, message), named)


def _salvage_tmgis(body: bytes) -> list[Tmgi] | None:
    """Return the TMGIs in a malformed notification, or None if any of its expiries or events has no readable TMGI."""
    named: list[Tmgi] = []
    try:
        for groups in salvage(body, (avps.TMGI_EXPIRY, avps.EVENT_NOTIFICATION)).values():
            for group in groups:
                named += [values.TMGI.decode(octets) for octets in salvage(group, [avps.TMGI])[avps.TMGI]]
    except (ValueError, KeyError):
        return None
    return named
