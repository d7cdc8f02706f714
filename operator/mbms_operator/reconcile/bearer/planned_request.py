"""The description of a START, UPDATE, STOP or release that the reconciler wants sent.

The journal wraps each in a `JournalEntry`. The type lives below both the journal and the scheduler, because the
scheduler counts a bearer's pending request against its quotas.
"""

from typing import NamedTuple

from mbms_operator.mb2.params import BearerParams
from mbms_operator.reconcile.bearer.records import Bearer, Flow, Operation, TmgiGrant


class PlannedRequest(NamedTuple):
    """One request about one TMGI. Several of them can share a GAR."""

    op: Operation
    grant: TmgiGrant
    bearer: Bearer | None = None
    flow: Flow | None = None
    params: BearerParams | None = None
    for_spec: bool = False
    """The request carries the spec's values, and not the previous ones, so a refusal counts against the spec."""
    send_order: tuple[int, int] = (1, 0)
    """The bearer's ARP priority, and then its `PriorHolding`. A lower value is sent first."""
    alone: bool = False
    """The request gets a GAR to itself, because it may be what made a shared GAR fail."""

    @property
    def rank(self) -> tuple[bool, int]:
        """Return the request's rank. A request may displace unsent ones with a higher value, and audits come last."""
        return self.op is Operation.AUDIT, self.send_order[0]

    def digest(self) -> str:
        """Return a value that tells a repeat from another request. A START is never repeated, so it needs none."""
        return self.params.digest() if self.params and self.op is not Operation.START else "-"
