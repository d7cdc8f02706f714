"""The tally of one round of renewals that asks which TMGIs the BM-SC still has.

`BearerRestoration` starts a round after a sign of loss, and holds back new requests until it is answered.
"""

from collections.abc import Iterable

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.tmgi.renewal import RenewalResults


class TmgiSurvivalCheck:
    """Counts the TMGIs that were renewed, called unknown or denied, and knows which have no answer yet."""

    def __init__(self, tmgis: Iterable[Tmgi], *, ends_epoch: bool, is_unexplained: bool) -> None:
        self.ends_epoch = ends_epoch
        """The sign was a restart, or a change of BM-SC."""
        self.is_unexplained = is_unexplained
        """The sign was only that one TMGI is gone."""
        self.unanswered = dict.fromkeys(tmgis)
        """The TMGIs that were neither renewed nor called unknown."""
        self.denied: set[Tmgi] = set()
        self.asked = len(self.unanswered)
        self.survivors = 0
        self.found_loss = False

    @property
    def is_answered(self) -> bool:
        """Return whether no further answer is worth waiting for."""
        # A denial after a restart may come from a database that is not back yet, unless the state is plainly lost.
        awaits_denied = self.ends_epoch and (self.survivors > 0 or not self.found_loss)
        return len(self.unanswered) <= (0 if awaits_denied else len(self.denied))

    def note(self, results: RenewalResults) -> None:
        self.survivors += sum(tmgi in self.unanswered for tmgi in results.renewed)
        self.found_loss |= bool(results.unknown)
        for tmgi in (*results.renewed, *results.unknown):
            self.unanswered.pop(tmgi, None)
        if self.denied:
            self.denied.difference_update(results.renewed, results.unknown)
        self.denied.update(tmgi for tmgi in results.denied if tmgi in self.unanswered)

    def forget(self, tmgi: Tmgi) -> None:
        """Stop waiting for a TMGI that was given up for another cause."""
        self.unanswered.pop(tmgi, None)
        self.denied.discard(tmgi)
