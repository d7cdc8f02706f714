"""The interfaces through which a runner reaches the cluster, the Lease and the metrics.

`kube` and `manager` implement them. The reconciler therefore imports no Kubernetes client, and the simulation can run
it unchanged on virtual time.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mbms_operator.api.bearer import ServiceSpec
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.outcome import Outcome
from mbms_operator.mb2.results import Problem

_LASTING_SERVER_ERRORS = ("webhook", "too large", "larger than max")
"""The API server answers 500 when a webhook fails or etcd refuses an object's size, and only its text tells."""


class ApiError(Exception):
    """A call to the API server failed. With no HTTP status, or one of 500 or more, a write may still have landed."""

    def __init__(self, message: str, status: int | None = None, *, names_object: bool = True) -> None:
        """`names_object` says whether the answer was the API server's own Status about the object of the call."""
        super().__init__(message)
        self.status = status
        self._names_object = names_object

    @property
    def is_not_found(self) -> bool:
        """Return whether the object does not exist. Any other 404 may come from a proxy that has lost its route."""
        return self.status == 404 and self._names_object

    @property
    def is_stale(self) -> bool:
        """Return whether the object has changed or gone since it was read."""
        return self.status == 409 or self.is_not_found

    @property
    def is_refusal(self) -> bool:
        """Return whether a role, a quota, a policy, a webhook or a size limit refused it, so that a retry would not
        help.
        """
        if self.status == 500:
            return any(phrase in str(self) for phrase in _LASTING_SERVER_ERRORS)
        return self.status in (400, 403, 413, 422)


class KubeEvent(NamedTuple):
    """A Kubernetes Event that is to be posted about an object."""

    about: Resource
    reason: str
    message: str
    warning: bool


class ClusterClient(Protocol):
    """The reads and writes that a runner makes.

    Every write is version-checked. Before a write returns or fails as stale, the runner has been shown the object's new
    state.
    """

    async def write_status(self, resource: Resource, status: Json) -> int:
        """Replace the object's status, and return its new resourceVersion."""

    async def write_finalizers(self, resource: Resource, finalizers: Sequence[str]) -> None: ...
    async def announce(self, announcement: KubeEvent) -> None:
        """Post the Event."""

    async def read_credentials(self, secret_name: str) -> TlsCredentials:
        """Read a TLS Secret. Raise ValueError, with a message for the user, if it is missing or incomplete."""

    async def expose(self, bearer: Resource, name: str, service: ServiceSpec, status: Json) -> Problem | None:
        """Bring a bearer's Service, EndpointSlices and ConfigMap in line with its status."""

    async def withdraw(self, bearer: Resource, name: str) -> None:
        """Delete the Service, EndpointSlices and ConfigMap of that name, if they are the bearer's."""

    def namespace_labels(self, namespace: str) -> dict[str, str] | None:
        """Return the namespace's labels, or None if the namespace has not been seen yet."""


class LeaderLease(Protocol):
    """Tells whether this replica holds the Bmsc's Lease at this moment."""

    @property
    def is_held(self) -> bool: ...


class MetricsRecorder(Protocol):
    """The receiver of the durations that go into histograms."""

    def request_ended(self, bmsc: str, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None: ...
    def bearer_ready(self, bmsc: str, seconds: float, *, restored: bool) -> None: ...
