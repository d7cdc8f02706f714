"""The record of one GAR that awaits its answer.

`Link` creates the record when it sends the GAR, and keeps it across redirects. When the request has ended, the record
passes its duration on to the congestion window and to the detector of slow answers.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mbms_operator.mb2.link.congestion_window import CongestionWindow, InFlightLoad, RequestLoad
from mbms_operator.mb2.link.path_check import PathCheck
from mbms_operator.mb2.link.peer_entry import PeerEntry
from mbms_operator.mb2.link.slow_answers import SlowAnswerDetector
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest
from mbms_operator.mb2.outcome import Outcome
from mbms_operator.mb2.settings import LinkSettings


@dataclass(slots=True)
class PendingRequest:
    """Hold what the link needs in order to send a GAR again after a redirect, and to interpret its answer."""

    action: GcsActionRequest
    drmp: int | None
    on_outcome: Callable[[Outcome], None]
    route: PeerEntry
    """This is the peer through which the request first left. A redirect does not change it."""
    sent_at: float
    restarts_before: int
    """This many restarts of the BM-SC had been noticed when the request left."""
    confirms_counter: bool
    """The request left after a lower Restart-Counter was seen, and its answer decides whether that was a reinstall."""
    suspect: bool = False
    """The request has failed before, so another failure says nothing about the path."""
    on_overdue: Callable[[], None] | None = None
    trial: PathCheck | None = None
    """This is set if the request is a path check."""
    flight: InFlightLoad | None = None
    """This is the request's load in the congestion window, if it has any."""
    redirects: int = 0
    is_routine: bool = False
    """The request is sent as often as the heartbeat, so its answer does not put the heartbeat off."""

    def time(
        self,
        outcome: Outcome,
        window: CongestionWindow,
        slowness: SlowAnswerDetector,
        settings: LinkSettings,
        now: float,
    ) -> None:
        """Report the end of the request and its duration to the congestion window and the detector of slow answers."""
        seconds = now - self.sent_at
        if isinstance(outcome, GcsActionAnswer):
            window.answered(seconds)
            timely_starts = self._leave_window(outcome, window, settings, now)
            slowness.answered(self.action.procedure, seconds, timely_starts, settings)
            return
        if self.flight:
            window.ended(self.flight, settings.timers, now, worked=None)
        # Only a request that has used all its time on a working path shows a slow BM-SC.
        if seconds >= settings.timers.patience and self.route.is_usable and not self.trial:
            slowness.never_answered(self.action.procedure)

    def _leave_window(
        self, answer: GcsActionAnswer, window: CongestionWindow, settings: LinkSettings, now: float
    ) -> float | None:
        """Free the answered request's load. Return how many STARTs would be answered in time, if the answer tells."""
        if not self.flight:
            return None
        worked = not self.action.bearers or any(response.succeeded for response in answer.bearers)
        timely_requests = window.ended(self.flight, settings.timers, now, worked=worked)
        return timely_requests if RequestLoad.START in self.flight.own else None
