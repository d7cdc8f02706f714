"""Deciding what "not authorised" means as the answer to a renewal or a release (5.2.1, 5.2.2).

The BM-SC's subscriber database may be away for a moment, and the TMGI is then still ours. Or we have lost the TMGI, and
another client holds its number by now (5.6.8). Only a request about another TMGI tells the two apart. So a denial means
that the TMGI is gone when it is repeated after a "proof", which is a grant or a renewal of another TMGI.

The renewer and the handler of release answers report denials here. The renewer or the allocator then asks for the
proof.
"""

import math
from typing import NamedTuple

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.context import BmscContext


class _DenialTimes(NamedTuple):
    """The times of the first and of the latest denial of one TMGI."""

    first_at: float
    last_at: float


class AuthorizationDenials:
    """Remembers the TMGIs that the BM-SC has denied, and judges when a denial is conclusive."""

    def __init__(self, context: BmscContext) -> None:
        self.denied: dict[Tmgi, _DenialTimes] = {}
        self._context = context
        self._needs_proof = False
        self._proof_asked_at = self._proof_answered_at = -math.inf

    @property
    def needs_proof(self) -> bool:
        """Return whether a denial has lasted, and nothing shows whether the BM-SC serves us otherwise."""
        return self._needs_proof and bool(self.denied)

    def proof_was_asked_for(self) -> None:
        self._needs_proof = False

    def served(self, asked_at: float, now: float) -> bool:
        """Note a grant or a renewal, and return whether a repeat of some denial would now be conclusive."""
        is_news = any(self._proof_asked_at < denial.last_at <= asked_at for denial in self.denied.values())
        if is_news:
            self._proof_asked_at = asked_at
            self._proof_answered_at = now
            self._needs_proof = False
        return is_news

    def means_gone(self, tmgi: Tmgi, asked_at: float, now: float) -> bool:
        """Note a denial of that TMGI, and return whether it is conclusive."""
        earlier = self.denied.get(tmgi)
        # A database may also fail for some requests only, so a denial must last for a while in any case.
        has_lasted = earlier is not None and now >= earlier.first_at + self._context.timers.request
        has_proof = earlier is not None and earlier.last_at <= self._proof_asked_at
        if has_lasted and has_proof:
            return asked_at >= self._proof_answered_at
        self.denied[tmgi] = _DenialTimes(earlier.first_at if earlier else now, now)
        self._needs_proof |= has_lasted
        return False

    def forget(self, tmgi: Tmgi) -> None:
        self.denied.pop(tmgi, None)
