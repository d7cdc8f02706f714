"""This module reads the Bmscs with their pools, bearers and lineups into a tree of plain values.

The `status` command prints that tree as JSON or YAML, or has `printer` show it. Tenants use the command too, so the
tree shows whatever the user may read.
"""

from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlencode

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.common import DEFAULT_BMSC, GROUP
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import DesiredBearer, Resource, key_of
from mbms_operator.cli.status.findings import count_objects, find_problems
from mbms_operator.cli.status.lease_holder import describe_lease
from mbms_operator.kube.client.rest import RestClient
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.store.bearer_status import off_air_since
from mbms_operator.support import clock

_SHOWN_STATUS_FIELDS: dict[Kind, tuple[str, ...]] = {
    BMSC: ("role", "host", "restartCounter", "restarts", "lastRestartTime", "features", "peers", "certificates"),
    POOL: ("allocated", "inUse", "available"),
    LINEUP: ("selected", "onAir"),
    BEARER: ("phase", "tmgi", "previousTmgi", "flowId", "userPlane", "offAirSince", "lastInterruption"),
}
_NAMES_OF_THE_KIND = (BEARER.name.lower(), BEARER.plural, *BEARER.short_names)

# The command itself gives these reasons, where an object has no `Ready` condition that it could show.
_NOT_FOUND = "NotFound"
_NOT_VISIBLE = "NotVisible"
_NOT_OBSERVED = "NotObserved"


class Scope(NamedTuple):
    """This says which namespaces to read."""

    namespace: str
    """This is empty for all namespaces."""
    may_narrow: bool = False
    """If the user may not read all namespaces, that of the context is read instead."""

    async def items(self, client: RestClient, kind: Kind, query: str = "") -> list[Json]:
        """List a namespaced kind. Raises ApiError."""
        try:
            return await client.items(kind.collection(self.namespace) + query)
        except ApiError as error:
            if error.status != HTTPStatus.FORBIDDEN or not self.may_narrow:
                raise
        return await client.items(kind.collection(client.login.namespace) + query)


class BearerFilter(NamedTuple):
    """This says which bearers the user has asked for."""

    keys: tuple[ObjectKey, ...]
    """A key without a namespace stands for that name in any namespace."""
    selector: str | None

    @classmethod
    def of(cls, arguments: list[str], selector: str | None) -> "BearerFilter | None":
        """Return None if the user has asked for all. As in kubectl, a name may be written as mbmsbearer/NAME."""
        keys = []
        for argument in arguments:
            prefix, _, name = argument.rpartition("/")
            is_kind = prefix.lower().removesuffix(f".{GROUP}") in _NAMES_OF_THE_KIND
            keys.append(ObjectKey("" if is_kind else prefix, name))
        return cls(tuple(keys), selector) if keys or selector else None

    async def read(self, client: RestClient, scope: Scope) -> list[Json]:
        """Return the bearers. Raises ApiError, also for a name that no bearer has."""
        by_labels = {"labelSelector": self.selector} if self.selector else {}
        if not self.keys:
            return await scope.items(client, BEARER, f"?{urlencode(by_labels)}")
        bodies: dict[ObjectKey, Json] = {}
        for key in self.keys:
            query = urlencode(by_labels | {"fieldSelector": f"metadata.name={key.name}"})
            found = await (Scope(key.namespace) if key.namespace else scope).items(client, BEARER, f"?{query}")
            if not found:
                raise ApiError(f"there is no MbmsBearer {key}" + (" with these labels" if self.selector else ""))
            bodies |= {key_of(body): body for body in found}
        return list(bodies.values())


async def read_overview(
    client: RestClient, scope: Scope, operator_namespace: str | None = None, only: BearerFilter | None = None
) -> Json:
    """Return the summary, the problems and the tree. With `only`, the tree has just what those bearers depend on.

    A tenant who may not read Bmscs gets only their names, which come from the references of the tenant's objects.
    """
    try:
        tree = await _read_tree(client, scope, only)
    except ApiError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            raise ApiError("this cluster has no mbms-operator CRDs") from None
        raise
    existing = [bmsc["name"] for bmsc in tree["bmscs"] if bmsc.get("reason") != _NOT_FOUND]
    tree = {"leases": [await describe_lease(client, name, operator_namespace) for name in existing]} | tree
    return {"summary": count_objects(tree), "problems": find_problems(tree, clock.wall())} | tree


async def _read_tree(client: RestClient, scope: Scope, only: BearerFilter | None) -> Json:
    bmscs, placeholder = await _read_bmscs(client)

    def bmsc_of(body: Json) -> Json:
        name = body["spec"].get("bmscRef", {}).get("name", DEFAULT_BMSC)
        return bmscs.setdefault(name, {"name": name, **placeholder, "pools": [], "bearers": []})

    bearers = await only.read(client, scope) if only else await scope.items(client, BEARER)
    used_pools = set(map(_pool_key, bearers))
    pools: dict[ObjectKey, Json] = {}
    for body in await scope.items(client, POOL):
        if not only or key_of(body) in used_pools:
            pool = _summary(POOL, body) | {"size": body["spec"]["size"], "bearers": []}
            pools[key_of(body)] = pool
            bmsc_of(body)["pools"].append(pool)

    bearers_without_pool: list[Json] = []
    for body in bearers:
        pool_key = _pool_key(body)
        parent = pools.get(pool_key) if pool_key else bmsc_of(body)
        siblings = parent["bearers"] if parent else bearers_without_pool
        siblings.append(_summary(BEARER, body))

    for body in [] if only else await _read_lineups(client, scope):
        selector = without_empty({"selector": _selector_text(body["spec"].get("selector", {})) or None})
        bmsc_of(body).setdefault("lineups", []).append(_summary(LINEUP, body) | selector)

    shown = [bmsc for bmsc in bmscs.values() if not only or bmsc["pools"] or bmsc["bearers"]]
    return {"bmscs": shown, "bearersWithoutPool": bearers_without_pool}


def _pool_key(bearer: Json) -> ObjectKey | None:
    reference = bearer["spec"].get("poolRef")
    return ObjectKey(key_of(bearer).namespace, reference["name"]) if reference else None


def _selector_text(selector: Json) -> str:
    """Return a label selector as the flag -l takes it."""
    terms = [f"{key}={value}" for key, value in selector.get("matchLabels", {}).items()]
    for requirement in selector.get("matchExpressions", ()):
        key = requirement["key"]
        operator = requirement["operator"]
        if values := requirement.get("values"):
            terms.append(f"{key} {operator.lower()} ({','.join(values)})")
        else:
            terms.append(key if operator == "Exists" else f"!{key}")
    return ",".join(terms)


async def _read_bmscs(client: RestClient) -> tuple[dict[str, Json], Json]:
    """Return the summaries of the Bmscs by name, and the fields to show for a Bmsc that is not among them."""
    try:
        bodies = await client.items(BMSC.collection())
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return {}, {"reason": _NOT_VISIBLE}
    bmscs = {body["metadata"]["name"]: _summary(BMSC, body) | {"pools": [], "bearers": []} for body in bodies}
    return bmscs, {"ready": False, "reason": _NOT_FOUND}


async def _read_lineups(client: RestClient, scope: Scope) -> list[Json]:
    try:
        return await scope.items(client, LINEUP)
    except ApiError as error:
        # An older installation has neither the CRD of lineups nor a role for them.
        if error.status not in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
            raise
        return []


def _summary(kind: Kind, body: Json) -> Json:
    """Return an object's name, its readiness, its other false conditions as warnings, and its main status fields."""
    status = body.get("status", {})
    key = key_of(body)
    ready = condition(status, "Ready")
    if status.get("observedGeneration") != body["metadata"]["generation"]:
        ready = {"reason": _NOT_OBSERVED, "message": "No operator has acted on this spec yet. Check that one runs."}
    warnings = [
        {"reason": other["reason"], "message": other["message"]}
        for other in status.get("conditions", ())
        if other["status"] == "False" and other["type"] != "Ready"
    ]
    summary = {
        "namespace": key.namespace or None,
        "name": key.name,
        "ready": ready.get("status") == "True",
        "reason": ready.get("reason"),
        "message": ready.get("message"),
        "warnings": warnings,
    }
    if kind is BEARER and "offAirSince" not in status and _is_missed(body):  # No runner serves it, or an older release.
        status = status | {"offAirSince": ready.get("lastTransitionTime")}
    return without_empty(summary | {field: status.get(field) for field in _SHOWN_STATUS_FIELDS[kind]})


def _is_missed(bearer: Json) -> bool:
    """Return whether a bearer's phase says that it is off air, although its spec asks for a broadcast now."""
    spec = Resource.parse(BEARER, bearer).spec if off_air_since(bearer.get("status", {})) is not None else None
    return isinstance(spec, DesiredBearer) and not spec.suspend and spec.is_due(clock.wall())
