"""What a runner needs from the cluster. `kube` provides it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mbms_operator.api.bearer import ServiceSpec
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.diameter.tls import TlsCredentials
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.outcome import Outcome
from mbms_operator.mb2.results import Problem


class ApiError(Exception):
    """A call failed. Without an HTTP status, or with one of 500 or more, a write may still have landed."""

    def __init__(self, message: str, status: int | None = None, *, names_object: bool = True) -> None:
        """`names_object` says whether the answer was the API server's own Status about the object of the call."""
        super().__init__(message)
        self.status = status
        self._names_object = names_object

    @property
    def is_not_found(self) -> bool:
        """The object does not exist. Any other 404 may come from a proxy that has lost its route."""
        return self.status == 404 and self._names_object

    @property
    def is_stale(self) -> bool:
        """The object has changed or gone."""
        return self.status == 409 or self.is_not_found

    @property
    def is_refusal(self) -> bool:
        """By a role, a quota, a policy or a webhook, or for its size. Trying again at once would not help."""
        is_lasting = "webhook" in str(self) or "too large" in str(self) or "larger than max" in str(self)
        return self.status in (400, 403, 413, 422) or (self.status == 500 and is_lasting)


class KubeEvent(NamedTuple):
    """An Event."""

    about: Resource
    reason: str
    message: str
    warning: bool


class ClusterClient(Protocol):
    """Writes are version-checked. The runner has observed what they return, or what made them stale."""

    async def write_status(self, resource: Resource, status: Json) -> int:
        """Returns the new version."""

    async def write_finalizers(self, resource: Resource, finalizers: Sequence[str]) -> None: ...
    async def announce(self, announcement: KubeEvent) -> None: ...
    async def read_credentials(self, secret_name: str) -> TlsCredentials:
        """Raises ValueError, with a message for the user, if the Secret is missing or incomplete."""

    async def expose(self, bearer: Resource, name: str, service: ServiceSpec, status: Json) -> Problem | None:
        """Bring a bearer's Service, EndpointSlices and ConfigMap in line with its status."""

    async def withdraw(self, bearer: Resource, name: str) -> None: ...
    def namespace_labels(self, namespace: str) -> dict[str, str] | None: ...


class LeaderLease(Protocol):
    @property
    def is_held(self) -> bool: ...


class MetricsRecorder(Protocol):
    def request_ended(self, bmsc: str, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None: ...
    def bearer_ready(self, bmsc: str, seconds: float, *, restored: bool) -> None: ...
