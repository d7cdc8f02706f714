"""The Bmsc's `status.state.writer`: the runner that owns the state, and the records that must never be pruned.

Every release's CRD has this field, and release 0.1.0 only compares it with its own name. So what is stored here
survives an outdated CRD, and cannot disturb a rollback. The form is
`RUNNER resets=DIGEST,... [release-in-doubt] [manual-since=MILLISECONDS]`.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Self

_RESETS = " resets="
_RELEASE_IN_DOUBT = "release-in-doubt"
_MANUAL_SINCE = "manual-since="
_MOST_RESETS = 8


@dataclass(frozen=True, slots=True)
class StateWriterField:
    """The parsed content of `status.state.writer`."""

    runner: str
    resets: tuple[str, ...] = ()
    """Digests of the latest values of the reset annotation that need no more action, the newest last."""
    release_in_doubt: bool = False
    """A release of all TMGIs is done, but a copy of it may still arrive."""
    has_records: bool = True
    """This is False if release 0.1.0 wrote the field."""
    manual_since: float | None = None
    """The Bmsc has been active with `promotion: Manual` since this Unix time. Release 0.1.0 drops it, which is right,
    because that release does not keep the time of the last contact."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read the field, and skip any words that a later release has added."""
        runner, marker, records = text.partition(_RESETS)
        digests, *words = records.split(" ")
        resets = tuple(filter(None, digests.split(",")))
        times = (word.removeprefix(_MANUAL_SINCE) for word in words if word.startswith(_MANUAL_SINCE))
        manual_since = next((int(time) / 1000 for time in times if time.isdecimal()), None)
        return cls(runner, resets, _RELEASE_IN_DOUBT in words, bool(marker), manual_since)

    def __str__(self) -> str:
        words = [f"{self.runner}{_RESETS}{','.join(self.resets)}"]
        if self.release_in_doubt:
            words.append(_RELEASE_IN_DOUBT)
        if self.manual_since is not None:
            words.append(f"{_MANUAL_SINCE}{round(self.manual_since * 1000)}")
        return " ".join(words)

    def knows_reset(self, value: str) -> bool:
        return _digest(value) in self.resets

    def is_latest_reset(self, value: str) -> bool:
        return self.resets[-1:] == (_digest(value),)

    def with_resets_of(self, other: "StateWriterField") -> Self:
        """Return a copy that also knows the values that another cluster has handled. Our own stay the latest."""
        theirs = (digest for digest in other.resets if digest not in self.resets)
        return replace(self, resets=(*theirs, *self.resets)[-_MOST_RESETS:])

    def with_reset(self, value: str | None) -> Self:
        """Return a copy in which that value is the latest."""
        if not value:
            return self
        others = (handled for handled in self.resets if handled != _digest(value))
        return replace(self, resets=(*others, _digest(value))[-_MOST_RESETS:])


def _digest(value: str) -> str:
    return hashlib.sha256(value.encode()).hexdigest()[:10]
