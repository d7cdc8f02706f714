"""Writing a log line for each bearer that goes off air or comes on air. No line is ever left out.

The runner runs one `AirLog` as a task. A restart of the BM-SC makes two lines for every bearer, and writing them at
once would delay the restoration. So many lines wait until the bearers are back, and are then written in small slices.
Each line carries the time of its change, and not the time at which it was written.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator

from mbms_operator.api.kinds import BEARER
from mbms_operator.reconcile.bearer.off_air import AirChange, CameOnAir, CeasedToBeWanted, OffAirTracker, WentOffAir
from mbms_operator.reconcile.bearer.records import Bearer
from mbms_operator.support import clock
from mbms_operator.support.logs import about_object, record_at

log = logging.getLogger(__name__)

_SLICE = 32
"""This many lines take about a millisecond, and are written without a pause."""
_PAUSE_BETWEEN_SLICES = 0.005
_LONGEST_WAIT = 5.0
"""The most seconds for which lines wait for a restoration. A process that is killed loses the lines that wait."""
_POLL = 0.1


class AirLog:
    """Turns the changes that the `OffAirTracker` has queued into log lines."""

    def __init__(self, tracker: OffAirTracker, bmsc_name: str, is_restoring: Callable[[], bool]) -> None:
        self._tracker = tracker
        self._bmsc_name = bmsc_name
        self._is_restoring = is_restoring
        self._lines_of_change: Iterator[logging.LogRecord] = iter(())
        """These are the unwritten lines of a change that concerns many bearers."""

    async def run(self) -> None:
        while True:
            await self._tracker.has_changes.wait()
            give_up = clock.now() + _LONGEST_WAIT
            await asyncio.sleep(_POLL)  # Even a few lines would be in the way of the most urgent bearer.
            while self._write_slice():
                await asyncio.sleep(_PAUSE_BETWEEN_SLICES)
                while self._is_restoring() and clock.now() < give_up:
                    await asyncio.sleep(_POLL)
            self._tracker.has_changes.clear()

    def flush(self) -> None:
        """Write all lines that wait."""
        while self._write_slice():
            pass

    def _write_slice(self) -> bool:
        """Write some lines, and return whether more may be waiting."""
        for _ in range(_SLICE):
            while not (record := next(self._lines_of_change, None)):
                if not self._tracker.changes:
                    return False
                self._lines_of_change = self._lines(self._tracker.changes.popleft())
            log.handle(record)
        return True

    def _lines(self, change: AirChange) -> Iterator[logging.LogRecord]:
        level = logging.WARNING if isinstance(change, WentOffAir) and change.is_wanted else logging.INFO
        if not log.isEnabledFor(level):
            return
        match change:
            case WentOffAir(wall, bearers, reason, _, unreachable_seconds):
                unreachable = _to_milliseconds(unreachable_seconds)
                note = f", after the BM-SC was out of reach for {unreachable}s" if unreachable else ""
                for bearer, tmgi in bearers.items():
                    text = f"went off air on TMGI {tmgi}: {reason}{note}"
                    fields = {"tmgi": tmgi, "reason": reason, "unreachableSeconds": unreachable}
                    yield self._line(level, wall, bearer, text, event="BearerOffAir", **fields)
            case CameOnAir(wall, bearer, tmgi, cause, off_air_seconds):
                seconds = _to_milliseconds(off_air_seconds)
                text = f"is on air on TMGI {tmgi}" + (f", after {seconds}s off air ({cause})" if cause else "")
                fields = {"tmgi": tmgi, "reason": cause, "offAirSeconds": seconds}
                yield self._line(level, wall, bearer, text, event="BearerOnAir", **fields)
            case CeasedToBeWanted(wall, bearer, reason, off_air_seconds):
                seconds = _to_milliseconds(off_air_seconds)
                text = f"no longer should be on air, after {seconds}s off air: {reason}"
                fields = {"reason": reason, "offAirSeconds": seconds}
                yield self._line(level, wall, bearer, text, event="BearerNoLongerWanted", **fields)

    def _line(
        self, level: int, wall: float, bearer: Bearer, text: str, **fields: str | float | None
    ) -> logging.LogRecord:
        extra = about_object(BEARER.name, bearer.key, bmsc=self._bmsc_name, **fields)
        return record_at(wall, log, level, f"{BEARER.name} {bearer.key} {text}", extra)


def _to_milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(max(seconds, 0.0), 3)
