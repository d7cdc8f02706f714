"""Identifiers that were given up a short while ago. A notification about one may be about its last holder."""

import math
from collections import OrderedDict
from collections.abc import Hashable

from mbms_operator.support import clock


class History:
    def __init__(self) -> None:
        self.unknown_until = -math.inf
        """What an earlier pod gave up is not known, so until then every identifier counts as reused."""
        self._retired: OrderedDict[Hashable, float] = OrderedDict()

    def retire(self, identifier: Hashable, seconds: float) -> None:
        now = clock.now()
        while self._retired and next(iter(self._retired.values())) < now:
            self._retired.popitem(last=False)
        self._retired[identifier] = now + seconds
        self._retired.move_to_end(identifier)

    def ambiguous_until(self, identifier: Hashable) -> float:
        return max(self._retired.get(identifier, -math.inf), self.unknown_until)
