"""Telling a BM-SC's restart from a late message (5.6.2)."""

from dataclasses import dataclass
from enum import Enum, auto

from mbms_operator.mb2.values import Feature


class RestartVerdict(Enum):
    CURRENT = auto()
    RESTARTED = auto()
    LATE = auto()


@dataclass(slots=True)
class KnownBmsc:
    """What we know of the BM-SC. It is stored, so that a restart between two of our pods is noticed."""

    host: str | None = None
    features: Feature | None = None
    restart_counter: int | None = None
    state_id: int | None = None
    former_host: str | None = None
    """The one that we left for this, while it may still hold TMGIs of ours."""

    @property
    def has_heartbeat(self) -> bool:
        return self.features is not None and Feature.HEARTBEAT in self.features

    def succeed(self, host: str, features: Feature) -> None:
        """Another BM-SC serves the realm, and its counters have nothing to do with those of the last."""
        self.former_host, self.host, self.features = self.host, host, features
        self.restart_counter = self.state_id = None

    def judge(self, counter: int | None, state_id: int | None, *, surely_fresh: bool) -> RestartVerdict:
        """Judge a message from the BM-SC. In one that is surely fresh, a lower value means a reinstall."""
        if counter is not None:
            verdict = _compare(self.restart_counter, counter, surely_fresh)
        elif state_id and not self.has_heartbeat:  # RFC 6733 8.16: zero says nothing.
            verdict = _compare(self.state_id, state_id, surely_fresh)
        else:
            verdict = RestartVerdict.CURRENT
        if verdict is not RestartVerdict.LATE:
            self.restart_counter = self.restart_counter if counter is None else counter
            if state_id and not self.has_heartbeat:
                self.state_id = state_id
        return verdict


def _compare(known: int | None, seen: int, surely_fresh: bool) -> RestartVerdict:
    if known is None or seen == known:
        return RestartVerdict.CURRENT
    return RestartVerdict.RESTARTED if seen > known or surely_fresh else RestartVerdict.LATE
