"""A short memory of the TMGIs and flow identifiers that were given up.

A BM-SC may hand out an identifier again at once, so a late notification may be about its earlier holder. The
`FlowTracker` asks here whether a new flow's identifiers are such recent ones.
"""

from collections import OrderedDict
from collections.abc import Hashable


class RecentlyReleased:
    """The identifiers that were given up a short while ago, each with the time at which it is forgotten."""

    def __init__(self, unknown_until: float) -> None:
        """Count every identifier as recent until that time, because what an earlier pod gave up is not known."""
        self._unknown_until = unknown_until
        self._retired: OrderedDict[Hashable, float] = OrderedDict()

    def retire(self, identifier: Hashable, now: float, seconds: float) -> None:
        """Remember the identifier for so many seconds."""
        while self._retired and next(iter(self._retired.values())) < now:
            self._retired.popitem(last=False)
        self._retired[identifier] = now + seconds
        self._retired.move_to_end(identifier)

    def is_recent(self, identifier: Hashable, now: float) -> bool:
        return now < self._retired.get(identifier, self._unknown_until)
