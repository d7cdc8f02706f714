"""The kinds of object that the operator reads, and where the API server keeps them."""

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
    namespace: str
    """Empty for a cluster-scoped object."""
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}" if self.namespace else self.name


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    plural: str
    api_version: str

    def collection(self, namespace: str = "") -> str:
        root = "apis" if "/" in self.api_version else "api"
        scope = f"namespaces/{quote(namespace, safe='')}/" if namespace else ""
        return f"/{root}/{self.api_version}/{scope}{self.plural}"

    def path(self, key: ObjectKey) -> str:
        return f"{self.collection(key.namespace)}/{quote(key.name, safe='')}"


class PrinterColumn(NamedTuple):
    name: str
    type: str
    path: str
    wide: bool = False


@dataclass(frozen=True, eq=False)
class CustomKind(Kind):
    description: str
    namespaced: bool
    short_names: tuple[str, ...]
    spec: type[ApiModel]
    status: type[ApiModel]
    columns: tuple[PrinterColumn, ...]


_READY = '.status.conditions[?(@.type=="Ready")]'
_HEALTH = (
    PrinterColumn("Ready", "string", f"{_READY}.status"),
    PrinterColumn("Reason", "string", f"{_READY}.reason"),
    PrinterColumn("Age", "date", ".metadata.creationTimestamp"),
    PrinterColumn("Message", "string", f"{_READY}.message", wide=True),
)

BMSC = CustomKind(
    "Bmsc",
    "bmscs",
    API_VERSION,
    description="One MB2-C interface to a carrier's BM-SC.",
    namespaced=False,
    short_names=("bm",),
    spec=BmscSpec,
    status=BmscStatus,
    columns=(
        PrinterColumn("Host", "string", ".status.host"),
        PrinterColumn("Restart-Counter", "integer", ".status.restartCounter"),
        *_HEALTH,
        PrinterColumn("Features", "string", ".status.features", wide=True),
    ),
)
POOL = CustomKind(
    "TmgiPool",
    "tmgipools",
    API_VERSION,
    description="TMGIs that are reserved ahead of need and kept renewed.",
    namespaced=True,
    short_names=("tmgis", "tp"),
    spec=PoolSpec,
    status=PoolStatus,
    columns=(
        PrinterColumn("Size", "integer", ".spec.size"),
        PrinterColumn("Allocated", "integer", ".status.allocated"),
        PrinterColumn("In-Use", "integer", ".status.inUse"),
        PrinterColumn("Available", "integer", ".status.available"),
        *_HEALTH,
        PrinterColumn("Bmsc", "string", ".spec.bmscRef.name", wide=True),
    ),
)
BEARER = CustomKind(
    "MbmsBearer",
    "mbmsbearers",
    API_VERSION,
    description="One LTE broadcast bearer.",
    namespaced=True,
    short_names=("bearer", "bearers", "mb"),
    spec=BearerSpec,
    status=BearerStatus,
    columns=(
        PrinterColumn("Phase", "string", ".status.phase"),
        PrinterColumn("TMGI", "string", ".status.tmgi"),
        PrinterColumn("Flow", "integer", ".status.flowId"),
        PrinterColumn("ARP", "integer", ".spec.qos.arp.priority"),
        *_HEALTH,
        PrinterColumn("Address", "string", ".status.userPlane.address", wide=True),
        PrinterColumn("Port", "integer", ".status.userPlane.port", wide=True),
        PrinterColumn("Pool", "string", ".spec.poolRef.name", wide=True),
    ),
)
LINEUP = CustomKind(
    "MbmsLineup",
    "mbmslineups",
    API_VERSION,
    description="What an application has on air, in one object that is written ahead of the bearers' own status.",
    namespaced=True,
    short_names=("lineup", "lineups"),
    spec=LineupSpec,
    status=LineupStatus,
    columns=(
        PrinterColumn("Selected", "integer", ".status.selected"),
        PrinterColumn("On-Air", "integer", ".status.onAir"),
        *_HEALTH,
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
