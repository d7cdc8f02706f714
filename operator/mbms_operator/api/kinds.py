"""Lists the kinds of object that the operator reads or writes, and builds their paths at the API server.

Each kind is one constant, which is compared by identity. The operator's own kinds also carry what `crd` needs to
generate their definitions.
"""

from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from mbms_operator.api.bearer import BearerSpec, BearerStatus
from mbms_operator.api.bmsc import BmscSpec, BmscStatus
from mbms_operator.api.common import API_VERSION
from mbms_operator.api.lineup import LineupSpec, LineupStatus
from mbms_operator.api.model import ApiModel
from mbms_operator.api.pool import PoolSpec, PoolStatus


class ObjectKey(NamedTuple):
    """Identifies an object among those of its kind."""

    namespace: str
    """The namespace is empty for a cluster-scoped object."""
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}" if self.namespace else self.name


@dataclass(frozen=True, eq=False)
class Kind:
    """Names a Kubernetes kind, and builds the URL paths of its objects."""

    name: str
    plural: str
    api_version: str

    def collection(self, namespace: str = "") -> str:
        """Return the path that lists this kind in one namespace, or in the whole cluster."""
        root = "apis" if "/" in self.api_version else "api"
        scope = f"namespaces/{quote(namespace, safe='')}/" if namespace else ""
        return f"/{root}/{self.api_version}/{scope}{self.plural}"

    def path(self, key: ObjectKey) -> str:
        """Return the path of one object."""
        return f"{self.collection(key.namespace)}/{quote(key.name, safe='')}"


class PrinterColumn(NamedTuple):
    """Describes one column of `kubectl get`. A wide column is shown only with `-o wide`."""

    name: str
    type: str
    path: str
    wide: bool = False


@dataclass(frozen=True, eq=False)
class CustomKind(Kind):
    """Describes one of the operator's own kinds, with all that its CRD needs."""

    description: str
    namespaced: bool
    short_names: tuple[str, ...]
    spec: type[ApiModel]
    status: type[ApiModel]
    columns: tuple[PrinterColumn, ...]


_READY = '.status.conditions[?(@.type=="Ready")]'
_COMMON_COLUMNS = (
    PrinterColumn("Ready", "string", f"{_READY}.status"),
    PrinterColumn("Reason", "string", f"{_READY}.reason"),
    PrinterColumn("Age", "date", ".metadata.creationTimestamp"),
    PrinterColumn("Message", "string", f"{_READY}.message", wide=True),
)

BMSC = CustomKind(
    "Bmsc",
    "bmscs",
    API_VERSION,
    description=(
        "The connection to a carrier's BM-SC, the server that provides LTE broadcast, over one MB2-C interface."
    ),
    namespaced=False,
    short_names=("bm",),
    spec=BmscSpec,
    status=BmscStatus,
    columns=(
        PrinterColumn("Role", "string", ".status.role"),
        PrinterColumn("Host", "string", ".status.host"),
        PrinterColumn("Restart-Counter", "integer", ".status.restartCounter"),
        *_COMMON_COLUMNS,
        PrinterColumn("Features", "string", ".status.features", wide=True),
    ),
)
POOL = CustomKind(
    "TmgiPool",
    "tmgipools",
    API_VERSION,
    description=(
        "A set of TMGIs, the identifiers by which handsets find a broadcast. "
        "The operator reserves them ahead of need and keeps them renewed."
    ),
    namespaced=True,
    short_names=("tmgis", "tp"),
    spec=PoolSpec,
    status=PoolStatus,
    columns=(
        PrinterColumn("Size", "integer", ".spec.size"),
        PrinterColumn("Allocated", "integer", ".status.allocated"),
        PrinterColumn("In-Use", "integer", ".status.inUse"),
        PrinterColumn("Available", "integer", ".status.available"),
        *_COMMON_COLUMNS,
        PrinterColumn("Bmsc", "string", ".spec.bmscRef.name", wide=True),
    ),
)
BEARER = CustomKind(
    "MbmsBearer",
    "mbmsbearers",
    API_VERSION,
    description="One LTE broadcast bearer: a channel that carries the same packets to every handset in an area.",
    namespaced=True,
    short_names=("bearer", "bearers", "mb"),
    spec=BearerSpec,
    status=BearerStatus,
    columns=(
        PrinterColumn("Phase", "string", ".status.phase"),
        PrinterColumn("TMGI", "string", ".status.tmgi"),
        PrinterColumn("Flow", "integer", ".status.flowId"),
        PrinterColumn("ARP", "integer", ".spec.qos.arp.priority"),
        *_COMMON_COLUMNS,
        PrinterColumn("Address", "string", ".status.userPlane.address", wide=True),
        PrinterColumn("Port", "integer", ".status.userPlane.port", wide=True),
        PrinterColumn("Pool", "string", ".spec.poolRef.name", wide=True),
    ),
)
LINEUP = CustomKind(
    "MbmsLineup",
    "mbmslineups",
    API_VERSION,
    description=(
        "A list of an application's bearers that are on air, in one object. "
        "The operator writes it ahead of the bearers' own status."
    ),
    namespaced=True,
    short_names=("lineup", "lineups"),
    spec=LineupSpec,
    status=LineupStatus,
    columns=(
        PrinterColumn("Selected", "integer", ".status.selected"),
        PrinterColumn("On-Air", "integer", ".status.onAir"),
        *_COMMON_COLUMNS,
        PrinterColumn("Bmsc", "string", ".spec.bmscRef.name", wide=True),
    ),
)
CUSTOM_KINDS = (BMSC, POOL, BEARER, LINEUP)

NAMESPACE = Kind("Namespace", "namespaces", "v1")
SECRET = Kind("Secret", "secrets", "v1")
EVENT = Kind("Event", "events", "v1")
SERVICE = Kind("Service", "services", "v1")
CONFIG_MAP = Kind("ConfigMap", "configmaps", "v1")
ENDPOINT_SLICE = Kind("EndpointSlice", "endpointslices", "discovery.k8s.io/v1")
LEASE = Kind("Lease", "leases", "coordination.k8s.io/v1")
CRD = Kind("CustomResourceDefinition", "customresourcedefinitions", "apiextensions.k8s.io/v1")
