"""Which TMGIs have a request that may yet take effect.

This goes by a TMGI's value, not by its grant: a late copy acts on whoever has that value when it arrives.
"""

from collections.abc import Callable
from functools import partial

from mbms_operator.mb2.values import Tmgi
from mbms_operator.support import clock
from mbms_operator.support.deadlines import Deadlines


class Quarantine:
    def __init__(self, deadlines: Deadlines, on_lifted: Callable[[Tmgi], None]) -> None:
        self._deadlines = deadlines
        self._on_lifted = on_lifted
        self._quarantined: set[Tmgi] = set()
        self._in_flight: dict[Tmgi, int] = {}
        self._ended_during_allocation: set[Tmgi] | None = None

    def __contains__(self, tmgi: Tmgi) -> bool:
        return tmgi in self._quarantined

    @property
    def any_in_flight(self) -> bool:
        return bool(self._in_flight)

    def in_flight(self, tmgi: Tmgi) -> bool:
        return tmgi in self._in_flight

    def sent(self, tmgi: Tmgi) -> None:
        self._in_flight[tmgi] = self._in_flight.get(tmgi, 0) + 1

    def ended(self, tmgi: Tmgi) -> None:
        self._in_flight[tmgi] -= 1
        if not self._in_flight[tmgi]:
            del self._in_flight[tmgi]
        self._note(tmgi)

    def impose(self, tmgi: Tmgi, seconds: float) -> None:
        self._quarantined.add(tmgi)
        self._deadlines.set(("quarantine", tmgi), clock.now() + seconds, partial(self._lift, tmgi))

    def allocation_began(self) -> None:
        self._ended_during_allocation = set()

    def allocation_ended(self) -> set[Tmgi]:
        """The values that were unsettled at any time during it. A request may have hit their new grant."""
        unsettled = (self._ended_during_allocation or set()) | self._quarantined | self._in_flight.keys()
        self._ended_during_allocation = None
        return unsettled

    def _note(self, tmgi: Tmgi) -> None:
        if self._ended_during_allocation is not None:
            self._ended_during_allocation.add(tmgi)

    def _lift(self, tmgi: Tmgi) -> None:
        self._quarantined.discard(tmgi)
        self._note(tmgi)
        self._on_lifted(tmgi)
