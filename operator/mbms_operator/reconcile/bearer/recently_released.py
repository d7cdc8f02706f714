"""Identifiers that were given up a short while ago. A notification about one may be about its last holder."""

from collections import OrderedDict
from collections.abc import Hashable


class RecentlyReleased:
    def __init__(self, unknown_until: float) -> None:
        """What an earlier pod gave up is not known, so until then every identifier counts as reused."""
        self._unknown_until = unknown_until
        self._retired: OrderedDict[Hashable, float] = OrderedDict()

    def retire(self, identifier: Hashable, now: float, seconds: float) -> None:
        while self._retired and next(iter(self._retired.values())) < now:
            self._retired.popitem(last=False)
        self._retired[identifier] = now + seconds
        self._retired.move_to_end(identifier)

    def is_recent(self, identifier: Hashable, now: float) -> bool:
        return now < self._retired.get(identifier, self._unknown_until)
