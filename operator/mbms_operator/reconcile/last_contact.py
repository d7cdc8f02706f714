"""Silencing a Bmsc with `promotion: Manual` that has been out of touch with its BM-SC for `timers.pathFailure`.

By then a person may have promoted the other site, and one message with our Restart-Counter could wipe that site's
bearers (TS 29.468 5.6.6). Only an answer of the BM-SC itself is a contact, so a refused connection is none.

The supervisor keeps one `LastContact` for all its runners, and shares it with other replicas on the Lease.
"""

import math
from collections.abc import Callable, Mapping

from mbms_operator.api.common import GROUP
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

LAST_CONTACT_ANNOTATION = f"{GROUP}/last-contact"


class LastContact:
    """The time of the last contact with the BM-SC, on the monotonic clock, so that a step of the wall clock is none."""

    def __init__(self) -> None:
        self.at = -math.inf
        self._annotated: str | None = None

    def note(self, at: float) -> None:
        self.at = max(self.at, at)

    def note_unix_time(self, wall: float) -> None:
        """Take in a time that another process has stored. A time in the future counts as now."""
        self.note(clock.now() - max(0.0, clock.wall() - wall))

    def is_older_than(self, seconds: float) -> bool:
        return clock.now() >= self.at + seconds

    def exchange_on_lease(self, annotations: Mapping[str, str]) -> dict[str, str]:
        """Take in what another replica has left in the Lease's annotations, and return those to write."""
        stored = annotations.get(LAST_CONTACT_ANNOTATION)
        if stored != self._annotated and (wall := clock.parse_rfc3339(stored)) is not None:
            self.note_unix_time(wall)
        if self.at == -math.inf:
            return {}
        self._annotated = clock.rfc3339_ms(clock.wall() - (clock.now() - self.at))
        return {LAST_CONTACT_ANNOTATION: self._annotated}


class OutOfTouchTimer:
    """Tells a runner's link whether it may speak, and calls `on_out_of_touch` when it may not any longer."""

    def __init__(
        self,
        context: BmscContext,
        contact: LastContact,
        deadlines: DeadlineTimers,
        on_out_of_touch: Callable[[], None],
    ) -> None:
        self._context = context
        self._contact = contact
        self._deadlines = deadlines
        self._on_out_of_touch = on_out_of_touch
        self._applies = False

    def configure(self, *, applies: bool) -> None:
        """Start or stop timing. The caller must also call this when `timers.pathFailure` has changed."""
        self._applies = applies
        self._check()

    def may_speak(self) -> bool:
        return not (self._applies and self._contact.is_older_than(self._context.timers.path_failure))

    def _check(self) -> None:
        if not self.may_speak():
            self._on_out_of_touch()
        elif self._applies:
            self._deadlines.set("out of touch", self._contact.at + self._context.timers.path_failure, self._check)
