"""The kinds of object that the operator reads, and where the API server keeps them."""

from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from mbms_operator.api.bearer import BearerSpec, BearerStatus
from mbms_operator.api.bmsc import BmscSpec, BmscStatus
from mbms_operator.api.common import API_VERSION
from mbms_operator.api.lineup import LineupSpec, LineupStatus
from mbms_operator.api.model import Model
from mbms_operator.api.pool import PoolSpec, PoolStatus


class Key(NamedTuple):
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

    def path(self, key: Key) -> str:
        return f"{self.collection(key.namespace)}/{quote(key.name, safe='')}"


class Column(NamedTuple):
    name: str
    type: str
    path: str
    wide: bool = False


@dataclass(frozen=True, eq=False)
class CustomKind(Kind):
    description: str
    namespaced: bool
    short_names: tuple[str, ...]
    spec: type[Model]
    status: type[Model]
    columns: tuple[Column, ...]


_READY = '.status.conditions[?(@.type=="Ready")]'
_HEALTH = (
    Column("Ready", "string", f"{_READY}.status"),
    Column("Reason", "string", f"{_READY}.reason"),
    Column("Age", "date", ".metadata.creationTimestamp"),
    Column("Message", "string", f"{_READY}.message", wide=True),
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
        Column("Host", "string", ".status.host"),
        Column("Restart-Counter", "integer", ".status.restartCounter"),
        *_HEALTH,
        Column("Features", "string", ".status.features", wide=True),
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
        Column("Size", "integer", ".spec.size"),
        Column("Allocated", "integer", ".status.allocated"),
        Column("In-Use", "integer", ".status.inUse"),
        Column("Available", "integer", ".status.available"),
        *_HEALTH,
        Column("Bmsc", "string", ".spec.bmscRef.name", wide=True),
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
        Column("Phase", "string", ".status.phase"),
        Column("TMGI", "string", ".status.tmgi"),
        Column("Flow", "integer", ".status.flowId"),
        Column("ARP", "integer", ".spec.qos.arp.priority"),
        *_HEALTH,
        Column("Address", "string", ".status.userPlane.address", wide=True),
        Column("Port", "integer", ".status.userPlane.port", wide=True),
        Column("Pool", "string", ".spec.poolRef.name", wide=True),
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
        Column("Selected", "integer", ".status.selected"),
        Column("On-Air", "integer", ".status.onAir"),
        *_HEALTH,
        Column("Bmsc", "string", ".spec.bmscRef.name", wide=True),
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
