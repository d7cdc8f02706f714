"""What the Bmsc's own status is made from, and how a new leader reads it back.

The runner keeps a `BmscStatusInputs` up to date, and the `BmscStatusWriter` renders and stores it.
"""

from dataclasses import dataclass, field, replace

from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import FEATURE_NAMES, Feature
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.reconcile.store.state_writer_field import StateWriterField
from mbms_operator.support import clock


def own_state(resource: Resource) -> Json:
    """Return the Bmsc's stored state. It is empty if it was copied from another object, as by a restore from backup."""
    state: Json = resource.status.get("state", {})
    return state if state.get("uid") == resource.uid and "epoch" in state and "ownRestartCounter" in state else {}


def stored_role(resource: Resource) -> RoleState:
    return RoleState(own_state(resource))


def stored_writer(resource: Resource) -> StateWriterField:
    """Return the writer of the object's own state. Its `runner` is empty if there is none."""
    return StateWriterField.parse(own_state(resource).get("writer", ""))


def stored_remote(status: Json, state: Json) -> KnownBmsc:
    """Return what the last leader knew about the BM-SC."""
    if not state:
        return KnownBmsc()
    features = None
    if "features" in status:
        features = Feature(sum(feature for feature, name in FEATURE_NAMES.items() if name in status["features"]))
    return KnownBmsc(
        status.get("host"), features, status.get("restartCounter"), state.get("originStateId"), state.get("formerHost")
    )


@dataclass(slots=True)
class BmscStatusInputs:
    """The values of a Bmsc's status that neither the components nor the link hold."""

    resource: Resource
    writer: str
    """The identifier of this runner. A stored state with another one shows that a successor has taken over."""
    own_counter: int
    """Our own Restart-Counter."""
    restarts: int
    last_restart_time: str | None
    clean: bool = False
    """The first release of all TMGIs is done."""
    serves: bool = True
    """This is False for a runner that must not connect, and so has no state to store."""
    problem: Problem | None = None
    tls_problem: Problem | None = None
    crd_problem: Problem | None = None
    finished: bool = False
    handled_reset: str | None = None
    records: StateWriterField = field(init=False)
    was_reset: bool = False
    """The present epoch began with a reset, and not with a restart of the BM-SC."""
    remote: KnownBmsc = field(default_factory=KnownBmsc)
    """What is stored of the BM-SC. A new counter or host is taken in only when the fate of all old TMGIs is known."""
    is_arriving: bool = field(init=False)
    """The state has come from another cluster, which may still take it back. So nothing may change at the BM-SC."""

    def __post_init__(self) -> None:
        state = own_state(self.resource)
        self.is_arriving = RoleState(state).is_arriving
        asked = self.resource.reset
        self.records = replace(stored_writer(self.resource), runner=self.writer)
        # New state begins with a release of everything anyway. The first release's CRD prunes lastHandledReset.
        is_handled = not state or (asked and self.records.is_latest_reset(asked))
        self.handled_reset = asked if is_handled else self.resource.status.get("lastHandledReset")
        self.records = self.records.with_reset(self.handled_reset)
        self.was_reset = state.get("wasReset", False)

    @property
    def reset_has_changed(self) -> bool:
        return bool(self.resource.reset and self.resource.reset != self.handled_reset)

    def take_reset(self) -> bool:
        """Note the annotation's value as handled, and return whether it asks for a reset.

        A value that was handled before asks for none. A rollback in Git, or a sync after `reset`, can bring it back.
        """
        assert self.resource.reset
        is_new = not self.records.knows_reset(self.resource.reset)
        self.handled_reset = self.resource.reset
        self.records = self.records.with_reset(self.handled_reset)
        self.was_reset |= is_new
        return is_new

    def note_crds(self, problem: Problem | None) -> None:
        self.crd_problem = problem

    def observe(self, resource: Resource) -> Resource:
        """Take in a new version of the Bmsc, and return the version before it."""
        before, self.resource = self.resource, resource
        self.is_arriving = self.is_arriving and stored_role(resource).is_arriving
        return before

    def set_manual_since(self, wall: float | None) -> None:
        self.records = replace(self.records, manual_since=wall)

    def set_remote(self, remote: KnownBmsc) -> None:
        if remote != self.remote:
            self.remote = replace(remote)

    def count_restart(self, wall: float) -> None:
        self.restarts += 1
        self.last_restart_time = clock.rfc3339(wall)
        self.was_reset = False

    def set_conditions(
        self, problem: Problem | None, tls_problem: Problem | None, *, clean: bool, finished: bool
    ) -> None:
        self.problem = problem
        self.tls_problem = tls_problem
        self.clean = clean
        self.finished = finished
