"""This module has the breakages for the table of TS 23.468 clause 5.1."""

from tests.mutant import Mutant

ROWS = {
    "5.1.1, 5.1.2.1 General": {
        "every operator serves every Bmsc": Mutant(
            "manager/manager.py", "not self._selector or self._selector.matches(bmsc.labels or {})", "True"
        ),
        "an operator serves only one Bmsc": Mutant(
            "manager/manager.py",
            "return not self._selector or self._selector.matches(",
            "return set(self.supervisors) <= {bmsc.key.name} if not self._selector else self._selector.matches(",
        ),
        "senders get no address for the user plane": Mutant(
            "reconcile/bearer/flows.py", "response.addresses[:2]", "()"
        ),
    },
    "5.1.2.2.1, 5.1.2.2.2 Allocation": {
        "a pool allocates only on demand": Mutant(
            "reconcile/tmgi_assignment.py",
            "max(size - len(pool.grants), movers)",
            "max(min(size - len(pool.grants), len(pool.waiting)), movers)",
        ),
        "a bearer without a pool gets no TMGI": Mutant(
            "reconcile/tmgi_assignment.py", "self._set_demand(bearer, int(wanted))", "self._set_demand(bearer, 0)"
        ),
    },
    "5.1.2.2.3 Deallocation": {
        "a pool that shrinks keeps its TMGIs": Mutant(
            "reconcile/tmgi_assignment.py",
            "if surplus <= 0:",
            "if surplus <= 0 or (pool.record and not pool.record.resource.deleting):",
        ),
        "a deleted pool keeps its TMGIs": Mutant(
            "reconcile/tmgi_assignment.py",
            "if surplus <= 0:",
            "if surplus <= 0 or not pool.record or pool.record.resource.deleting:",
        ),
        "a deleted bearer keeps its TMGI": Mutant(
            "reconcile/requests/tmgi_effects.py",
            "if grant.is_held:",
            "if grant.is_held and (grant.pool or evidence not in (Evidence.NOT_NEEDED, Evidence.BEARER_REMOVED)):",
        ),
    },
    "5.1.2.2.4 Expiry": {
        "the renewal comes near the end of the lifetime": Mutant(
            "reconcile/tmgi/state_machine.py", "(sent_at + span / 2)", "(sent_at + span * 0.9)"
        ),
        "the lifetime is counted from the answer": Mutant(
            "reconcile/tmgi/state_machine.py", "(sent_at + span / 2)", "(now + span / 2)"
        ),
    },
    "5.1.2.3.1, 5.1.2.3.2 Activation": {
        "an ongoing activation is shown as on air": Mutant(
            "reconcile/bearer/flows.py", "flow.activating |= response.has(BearerResult.ACTIVATION_ONGOING)", "pass"
        ),
        "a START has no start time": Mutant(
            "mb2/bearer_fields.py", "value_in_start=future_time", "value_in_start=lambda time, wall: None"
        ),
        "a START has no FEC": Mutant(
            "mb2/params.py", "tmgi, None, *values)", "tmgi, None, *values)._replace(fec=None)"
        ),
        "a START has no RoHC": Mutant(
            "mb2/params.py", "tmgi, None, *values)", "tmgi, None, *values)._replace(rohc=None)"
        ),
    },
    "5.1.2.3.3 Deactivation": {
        "an inactive bearer gives up its TMGI": Mutant(
            "reconcile/tmgi_assignment.py",
            "is_off_air and bearer.is_completed(at.wall)",
            "is_off_air and not bearer.wants_air(at.wall)",
        ),
    },
    "5.1.2.4 Modification": {
        "new FEC restarts the bearer": Mutant(
            "mb2/bearer_fields.py", "ChangedBy.UPDATE, Feature.FEC", "ChangedBy.REPLACEMENT, Feature.FEC"
        ),
        "new RoHC restarts the bearer": Mutant(
            "mb2/bearer_fields.py", "ChangedBy.UPDATE, Feature.ROHC", "ChangedBy.REPLACEMENT, Feature.ROHC"
        ),
        "the results of the IP flows are not shown": Mutant(
            "reconcile/store/bearer_status.py", '"flows": flow.results,', ""
        ),
    },
    "5.1.2.5 Status indication": {
        "the diagnostic cause is not read": Mutant(
            "reconcile/requests/notifications.py",
            "explain_ending(notice.event, notice.diagnostic)",
            "explain_ending(notice.event, None)",
        ),
        "no Event is posted": Mutant(
            "reconcile/bearer/flows.py", "self.record_event(bearer, cause.reason, outage.message, warning=True)", "pass"
        ),
    },
}
