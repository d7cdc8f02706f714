"""One GAR on its way, and what its time says about the BM-SC."""

from collections.abc import Callable
from dataclasses import dataclass

from mbms_operator.mb2.messages import Action, Reply
from mbms_operator.mb2.outcome import Outcome
from mbms_operator.mb2.route import Route
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.slowness import Slowness
from mbms_operator.mb2.trials import Trial
from mbms_operator.mb2.window import Flight, Window, Work


@dataclass(slots=True)
class Exchange:
    action: Action
    drmp: int | None
    on_outcome: Callable[[Outcome], None]
    route: Route
    """The one that it first took."""
    sent_at: float
    restarts_before: int
    confirms_counter: bool
    suspect: bool = False
    on_overdue: Callable[[], None] | None = None
    trial: Trial | None = None
    flight: Flight | None = None
    redirects: int = 0
    is_routine: bool = False

    def time(self, outcome: Outcome, window: Window, slowness: Slowness, settings: LinkSettings, now: float) -> None:
        action, flight, seconds, worked = self.action, self.flight, now - self.sent_at, None
        if isinstance(outcome, Reply):
            worked = not action.bearers or any(response.succeeded for response in outcome.bearers)
            window.answered(seconds)
        fits = window.ended(flight, settings.timers, now, worked=worked) if flight else None
        if isinstance(outcome, Reply):
            slowness.answered(
                action.procedure, seconds, fits if flight and Work.START in flight.own else None, settings
            )
        elif seconds >= settings.timers.patience and self.route.is_usable and not self.trial:
            slowness.never_answered(action.procedure)
