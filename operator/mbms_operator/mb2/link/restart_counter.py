"""The stored identity of the BM-SC, and the rule that tells its restart from a late message (TS 29.468 5.6.2).

A higher Restart-Counter means a restart. A lower one means a late message, unless the answer to a fresh request repeats
it: then the BM-SC was reinstalled. Without the Heartbeat feature, the Origin-State-Id serves in the same way.

`BmscTracker` and the probe's lifecycle check apply the rule. The runner stores `KnownBmsc` in the Bmsc's status.
"""

from dataclasses import dataclass
from enum import Enum, auto

from mbms_operator.mb2.values import Feature


class RestartVerdict(Enum):
    """What the counter in a message says about the BM-SC."""

    CURRENT = auto()
    """The message shows no restart."""
    RESTARTED = auto()
    """The BM-SC has restarted since its last message."""
    LATE = auto()
    """The message seems to come from before a restart that we already know of."""


@dataclass(slots=True)
class KnownBmsc:
    """What we know of the BM-SC. It is stored, so that a restart between two of our pods is noticed."""

    host: str | None = None
    features: Feature | None = None
    restart_counter: int | None = None
    state_id: int | None = None
    former_host: str | None = None
    """This names the BM-SC that we have left for `host`, for as long as it may still hold TMGIs of ours."""

    @property
    def has_heartbeat(self) -> bool:
        return self.features is not None and Feature.HEARTBEAT in self.features

    @property
    def may_have_heartbeat(self) -> bool:
        """Return whether the BM-SC has the Heartbeat feature, or has yet to tell us its features."""
        return self.features is None or self.has_heartbeat

    def succeed(self, host: str, features: Feature) -> None:
        """Change over to another BM-SC of the realm. Its counters have nothing to do with those of the former one."""
        self.former_host = self.host
        self.host = host
        self.features = features
        self.restart_counter = None
        self.state_id = None

    def judge(self, counter: int | None, state_id: int | None, *, surely_fresh: bool) -> RestartVerdict:
        """Compare a message's Restart-Counter or Origin-State-Id with the known one, and keep it unless it is late.

        A `surely_fresh` message cannot be late, so a lower value in it means a reinstall, which counts as a restart.
        """
        if counter is not None:
            verdict = _compare(self.restart_counter, counter, surely_fresh)
        elif state_id and not self.has_heartbeat:  # RFC 6733 8.16: an Origin-State-Id of zero says nothing.
            verdict = _compare(self.state_id, state_id, surely_fresh)
        else:
            verdict = RestartVerdict.CURRENT
        if verdict is not RestartVerdict.LATE:
            if counter is not None:
                self.restart_counter = counter
            if state_id and not self.has_heartbeat:
                self.state_id = state_id
        return verdict


def _compare(known: int | None, seen: int, surely_fresh: bool) -> RestartVerdict:
    if known is None or seen == known:
        return RestartVerdict.CURRENT
    return RestartVerdict.RESTARTED if seen > known or surely_fresh else RestartVerdict.LATE
