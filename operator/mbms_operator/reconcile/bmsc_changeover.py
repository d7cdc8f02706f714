"""The runner's part in a change to another BM-SC of the realm.

The link finds another host that serves us, but a change ends every bearer. So the link asks here whether it may
change, and each step that cannot be undone is recorded here with its evidence.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from mbms_operator.api.crd import crd_name
from mbms_operator.api.kinds import BMSC
from mbms_operator.mb2.link.bmsc_takeover import SuccessorBmsc
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.irreversible_acts import Evidence, IrreversibleActRecorder
from mbms_operator.support import clock


@dataclass
class BmscChangeoverApprover:
    """Allows or forbids a change of BM-SC, and takes over the TMGI that the new BM-SC has granted."""

    _components: RunnerComponents
    _irreversible_acts: IrreversibleActRecorder
    _may_act_in_realm: Callable[[], bool]
    _lacking_fields: Callable[[], Mapping[str, Collection[str]]]

    def may_look_for_another(self) -> bool:
        # Without `formerHost`, the next leader would not know that the BM-SC that we left may still hold our bearers.
        is_pruned = "status.state.formerHost" in self._lacking_fields().get(crd_name(BMSC), ())
        return self._may_act_in_realm() and not is_pruned

    def may_change_host(self) -> bool:
        return self._components.context.path_lost and self.may_look_for_another()

    def host_changing(self, successor: SuccessorBmsc) -> None:
        evidence = Evidence.ONLY_OTHER_BMSC_SERVES if successor.leaves_nothing else Evidence.OTHER_BMSC_SERVES
        self._irreversible_acts.justify(evidence, successor.host)

    def host_changed(self, successor: SuccessorBmsc) -> None:
        self._components.allocator.accept_grants(successor.granted, successor.asked_at, clock.moment())

    def clearing_former_host(self, host: str) -> None:
        self._irreversible_acts.justify(Evidence.FORMER_BMSC_IS_BACK, host)
