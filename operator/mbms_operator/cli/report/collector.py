"""This module gathers the files of a support archive through the API server, with the user's own rights.

It never asks for a Secret. It also leaves out the places where one can be copied: a pod's environment and arguments,
and the annotations of other tools. A report is needed when things are broken, so a part that fails is only noted.
"""

import contextlib
import platform
from collections.abc import Iterator
from urllib.parse import urlencode

import yaml

from mbms_operator import __version__
from mbms_operator.api.common import GROUP
from mbms_operator.api.kinds import BMSC, CUSTOM_KINDS, EVENT, CustomKind, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import key_of
from mbms_operator.cli.status.lease_holder import find_leases
from mbms_operator.cli.status.overview import Scope, read_overview
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.kube.lease import lease_name
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock

_POD = Kind("Pod", "pods", "v1")
_EVERYWHERE = Scope("", may_narrow=True)
_REPLICA_LABELS = ("app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component")
_CHART_LABELS = "app.kubernetes.io/name=mbms-operator,app.kubernetes.io/component=operator"
_CONTAINER_PORT_NAME = "http"
_DEFAULT_PORT = 8080
_LOG_TIMEOUT = 120.0
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class ReportCollector:
    """Fill `files` with the archive's content, and `missing` with a line for each part that could not be read."""

    def __init__(self, client: RestClient, operator_namespace: str | None) -> None:
        self.files: dict[str, bytes] = {}
        self.missing: list[str] = []
        self._client = client
        self._operator_namespace = operator_namespace

    async def collect(self) -> None:
        """Gather all parts. Raises ApiError only if the API server cannot be reached at all."""
        server = await self._client.call("GET", "/version")
        with self._part("the status"):
            self._add_yaml("status.yaml", await read_overview(self._client, _EVERYWHERE, self._operator_namespace))
        objects = {kind: await self._add_objects(kind) for kind in CUSTOM_KINDS}
        await self._add_events()
        leases = await self._add_leases([bmsc["metadata"]["name"] for bmsc in objects[BMSC]])
        pods = await self._find_replicas(leases)
        for pod in pods:
            await self._add_replica(pod)
        versions = {
            "time": clock.rfc3339(clock.wall()),
            "client": {"mbms-operator": __version__, "python": platform.python_version()},
            "kubernetes": server.get("gitVersion"),
            "operator": {str(key_of(pod)): _operator_container(pod).get("image") for pod in pods},
        }
        self._add_yaml("versions.yaml", versions)
        if self.missing:
            self.files["missing.txt"] = "".join(f"{line}\n" for line in self.missing).encode()

    @contextlib.contextmanager
    def _part(self, what: str) -> Iterator[None]:
        try:
            yield
        except ApiError as error:
            self.missing.append(f"cannot read {what}: {error}")

    def _add_yaml(self, name: str, value: object) -> None:
        self.files[name] = yaml.dump(value, Dumper=_DUMPER, sort_keys=False).encode()

    def _add_list(self, name: str, bodies: list[Json]) -> None:
        self._add_yaml(name, {"apiVersion": "v1", "kind": "List", "items": list(map(_without_foreign_notes, bodies))})

    async def _add_objects(self, kind: CustomKind) -> list[Json]:
        bodies: list[Json] = []
        with self._part(kind.plural):
            bodies = await (_EVERYWHERE if kind.namespaced else Scope("")).items(self._client, kind)
            self._add_list(f"objects/{kind.plural}.yaml", bodies)
        return bodies

    async def _add_events(self) -> None:
        with self._part("the Events"):
            query = urlencode({"fieldSelector": "source=mbms-operator"})
            events = await _EVERYWHERE.items(self._client, EVENT, f"?{query}")
            self._add_list("events.yaml", sorted(events, key=lambda event: event.get("lastTimestamp") or ""))

    async def _add_leases(self, bmsc_names: list[str]) -> list[Json]:
        leases = []
        for name in map(lease_name, bmsc_names):
            with self._part(f"the Lease {name}"):
                leases += await find_leases(self._client, name, self._operator_namespace)
        self._add_list("leases.yaml", leases)
        return leases

    async def _find_replicas(self, leases: list[Json]) -> list[Json]:
        """Return the leaders' pods and their fellow replicas, one of which may have led when the trouble began."""
        pods: dict[ObjectKey, Json] = {}
        with self._part("the operator's pods"):
            selectors = {(self._operator_namespace or "", _CHART_LABELS)}
            for leader in await self._find_leaders(leases):
                pods[key_of(leader)] = leader
                labels = leader["metadata"].get("labels", {})
                if all(name in labels for name in _REPLICA_LABELS):
                    selectors.discard((self._operator_namespace or "", _CHART_LABELS))
                    selectors.add(
                        (key_of(leader).namespace, ",".join(f"{name}={labels[name]}" for name in _REPLICA_LABELS))
                    )
            for namespace, selector in sorted(selectors):
                query = urlencode({"labelSelector": selector})
                pods |= {key_of(pod): pod for pod in await self._client.items(f"{_POD.collection(namespace)}?{query}")}
        if not pods:
            self.missing.append("found no pod of the operator, so its log and its metrics are left out")
        return list(pods.values())

    async def _find_leaders(self, leases: list[Json]) -> list[Json]:
        # A replica's identity is its host name, which is its pod's name, and a random suffix.
        holders = ((key_of(lease).namespace, lease.get("spec", {}).get("holderIdentity") or "") for lease in leases)
        keys = {ObjectKey(namespace, identity.rpartition("_")[0]) for namespace, identity in holders}
        return [pod for key in sorted(keys) if key.name and (pod := await find(self._client, _POD.path(key)))]

    async def _add_replica(self, pod: Json) -> None:
        key = key_of(pod)
        folder = f"pods/{key.namespace}/{key.name}"
        container = _operator_container(pod)
        statuses = pod.get("status", {}).get("containerStatuses", ())
        self._add_yaml(f"{folder}/status.yaml", {"node": pod["spec"].get("nodeName"), "status": pod.get("status")})
        log_path = f"{_POD.path(key)}/log?container={container['name']}"
        with self._part(f"the log of pod {key}"):
            self.files[f"{folder}/log.txt"] = await self._client.read(log_path, timeout=_LOG_TIMEOUT)
        if any(status["name"] == container["name"] and status.get("restartCount") for status in statuses):
            with self._part(f"the log of pod {key} before its last restart"):
                previous = await self._client.read(f"{log_path}&previous=true", timeout=_LOG_TIMEOUT)
                self.files[f"{folder}/previous-log.txt"] = previous
        ports = {port.get("name"): port["containerPort"] for port in container.get("ports", ())}
        with self._part(f"the metrics of pod {key}"):
            proxy = f"{_POD.path(key)}:{ports.get(_CONTAINER_PORT_NAME, _DEFAULT_PORT)}/proxy"
            self.files[f"{folder}/metrics.txt"] = await self._client.read(f"{proxy}/metrics")


def _operator_container(pod: Json) -> Json:
    """Return the operator's container, which a service mesh may have put behind one of its own."""
    containers: list[Json] = pod["spec"]["containers"]
    return next((container for container in containers if "run" in container.get("args", ())), containers[0])


def _without_foreign_notes(body: Json) -> Json:
    """Return the object without managedFields, and with only the operator's own annotations."""
    meta = {name: value for name, value in body["metadata"].items() if name not in ("managedFields", "annotations")}
    annotations = body["metadata"].get("annotations", {})
    if own := {name: value for name, value in annotations.items() if name.startswith(f"{GROUP}/")}:
        meta["annotations"] = own
    return body | {"metadata": meta}
