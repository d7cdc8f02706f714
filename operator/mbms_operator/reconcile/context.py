"""What all components of one runner need to know: the Bmsc's spec, the BM-SC, and each namespace's limits.

The runner and the `PathFailureTimer` update this, and every other component only reads it. So a new spec or a lost link
takes effect everywhere at once.
"""

from collections.abc import Callable

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.values import ALL_FEATURES, Feature
from mbms_operator.reconcile.namespace_policy import NamespacePolicy
from mbms_operator.support.logs import LogExtra, about_object


class BmscContext:
    """The settings of one Bmsc, and whether requests may be sent to its BM-SC now."""

    def __init__(
        self, name: str, spec: BmscSpec, remote: KnownBmsc, labels_of: Callable[[str], dict[str, str] | None]
    ) -> None:
        self.name = name
        self.remote = remote
        self.may_send = False
        """The link is up, this replica holds the Lease, and nothing else holds back a journalled request."""
        self.path_lost = False
        """The BM-SC has been unreachable for longer than `timers.pathFailure`."""
        self.unreachable_since: float | None = None
        """The BM-SC has been out of reach since this time."""
        self.is_locked_out = False
        """A peer refuses our connection. Most likely the last leader is still connected, and renews the TMGIs."""
        self._labels_of = labels_of
        self.configure(spec)

    @property
    def features(self) -> Feature:
        """Return the BM-SC's features. Until the BM-SC has named them, none is ruled out."""
        return ALL_FEATURES if self.remote.features is None else self.remote.features

    def configure(self, spec: BmscSpec) -> None:
        self.spec = spec
        self.timers = spec.link_settings().timers
        self._policies: dict[str, NamespacePolicy] = {}

    def allow_sending(self, allowed: bool) -> None:
        self.may_send = allowed

    def lose_path(self, lost: bool) -> None:
        self.path_lost = lost

    def note_unreachable(self, since: float | None) -> None:
        self.unreachable_since = since

    def lock_out(self, is_locked_out: bool) -> None:
        self.is_locked_out = is_locked_out

    def about(self, resource: Resource) -> LogExtra:
        """Return the fields for a log line about one of the Bmsc's objects."""
        return about_object(resource.kind.name, resource.key, bmsc=self.name)

    def policy(self, namespace: str) -> NamespacePolicy:
        if namespace not in self._policies:
            self._policies[namespace] = NamespacePolicy(self.spec, self._labels_of(namespace))
        return self._policies[namespace]

    def forget_policy(self, namespace: str) -> bool:
        """Drop the namespace's cached policy, and return whether there was one."""
        return self._policies.pop(namespace, None) is not None
