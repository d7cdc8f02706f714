"""One GAR on its way, and what its time says about the BM-SC."""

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
    action: GcsActionRequest
    drmp: int | None
    on_outcome: Callable[[Outcome], None]
    route: PeerEntry
    """The one that it first took."""
    sent_at: float
    restarts_before: int
    confirms_counter: bool
    suspect: bool = False
    on_overdue: Callable[[], None] | None = None
    trial: PathCheck | None = None
    flight: InFlightLoad | None = None
    redirects: int = 0
    is_routine: bool = False

    def time(
        self,
        outcome: Outcome,
        window: CongestionWindow,
        slowness: SlowAnswerDetector,
        settings: LinkSettings,
        now: float,
    ) -> None:
        action, flight, seconds, worked = self.action, self.flight, now - self.sent_at, None
        if isinstance(outcome, GcsActionAnswer):
            worked = not action.bearers or any(response.succeeded for response in outcome.bearers)
            window.answered(seconds)
        fits = window.ended(flight, settings.timers, now, worked=worked) if flight else None
        if isinstance(outcome, GcsActionAnswer):
            slowness.answered(
                action.procedure, seconds, fits if flight and RequestLoad.START in flight.own else None, settings
            )
        elif seconds >= settings.timers.patience and self.route.is_usable and not self.trial:
            slowness.never_answered(action.procedure)
