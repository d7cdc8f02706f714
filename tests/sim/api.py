"""As much of an API server as the controller relies on, with its failures. End-to-end tests use a real one."""

import asyncio
import json
import uuid

from mbms_operator.api.kinds import (
    BEARER,
    BMSC,
    CONFIG_MAP,
    ENDPOINT_SLICE,
    EVENT,
    LEASE,
    LINEUP,
    NAMESPACE,
    POOL,
    SECRET,
    SERVICE,
)
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock

OWNED_KINDS = (SERVICE, ENDPOINT_SLICE, CONFIG_MAP)
KINDS = {kind.plural: kind for kind in (BMSC, POOL, BEARER, LINEUP, NAMESPACE, LEASE, EVENT, SECRET, *OWNED_KINDS)}
_FAULTS = ("refused", "unanswered", "late") * 2 + ("too many requests", "bare 404", "empty list")


def copy(value):
    return json.loads(json.dumps(value))


def merged(base, patch):
    if not isinstance(patch, dict):
        return patch
    base = base if isinstance(base, dict) else {}
    return {k: v for k, v in (base | {k: merged(base.get(k), v) for k, v in patch.items()}).items() if v is not None}


class Store:
    def __init__(self, rng):
        self.objects = {kind: {} for kind in KINDS.values()}
        self.version = 0
        self.listeners = []
        self.list_listeners = []
        self.writes = []
        self.events = []
        self.down = False
        self.is_unrouted = False
        """A proxy in front of it answers 404 to everything."""
        self.lineup_trouble_until = 0.0
        """Until then, a write of a lineup may be failing or late."""
        self.slowness = lambda path: 0
        self.refuses = lambda method, path, body: False
        self.prunes = lambda kind, status: status
        """Gives what an outdated CRD leaves of a status."""
        self._rng = rng

    def get(self, kind, name, namespace="a"):
        return self.objects[kind].get(("" if kind is BMSC else namespace, name))

    def create(self, kind, namespace, body):
        meta = body["metadata"]
        if (namespace, meta["name"]) in self.objects[kind]:
            raise ApiError("exists", 409)
        meta = meta | {"uid": str(uuid.UUID(int=self._rng.getrandbits(128))), "generation": 1}
        meta |= {"creationTimestamp": clock.rfc3339(clock.wall())} | ({"namespace": namespace} if namespace else {})
        return self.save(kind, body | {"metadata": meta})

    def edit(self, kind, body, spec):
        changed = merged(body["spec"], spec)
        if changed != body["spec"]:
            meta = body["metadata"] | {"generation": body["metadata"]["generation"] + 1}
            self.save(kind, body | {"spec": changed, "metadata": meta})

    def delete(self, kind, body, force=False):
        meta = {"deletionTimestamp": "now"} | body["metadata"] | ({"finalizers": []} if force else {})
        if meta != body["metadata"]:
            self.save(kind, body | {"metadata": meta | {"generation": meta["generation"] + 1}})

    def save(self, kind, body):
        self.version += 1
        meta = body["metadata"] | {"resourceVersion": str(self.version)}
        body, key = copy(body | {"metadata": meta}), (meta.get("namespace", ""), meta["name"])
        deleted = "deletionTimestamp" in meta and not meta.get("finalizers")
        if deleted:
            del self.objects[kind][key]
        else:
            self.objects[kind][key] = body
        for listener in self.listeners if kind is not LEASE and kind not in OWNED_KINDS else ():
            listener(kind, body, deleted)
        return body

    def snapshot(self):
        """Returns the function that restores it."""
        objects, version = {kind: dict(found) for kind, found in self.objects.items()}, self.version

        def restore(bump=0):
            self.objects, self.version = objects, version + bump

        return restore

    def renumber(self, first_version):
        """Copy every object, as a move to another etcd does."""
        self.version = first_version
        for objects in self.objects.values():
            for key, body in objects.items():
                self.version += 1
                objects[key] = body | {"metadata": body["metadata"] | {"resourceVersion": str(self.version)}}

    def handle(self, method, path, body):
        if method != "GET" and self.refuses(method, path, body):
            raise ApiError("denied by a policy", 403)
        parts = path.split("/")[3 if path.startswith("/api/") else 4 :]
        namespace = parts[1] if parts[0] == "namespaces" and len(parts) > 2 else ""
        plural, name, subresource = [*parts[2 if namespace else 0 :], None, None][:3]
        kind = KINDS[plural]
        if kind is EVENT:
            self.events.append(body)
            return body
        if method == "POST":
            return self.create(kind, namespace, body)
        if name is None:
            for listener in self.list_listeners:
                listener(kind)
            return {"items": list(self.objects[kind].values()), "metadata": {"resourceVersion": str(self.version)}}
        stored = self.objects[kind].get((namespace, name))
        if not stored:
            raise ApiError("not found", 404)
        if method == "GET":
            return stored
        condition = "uid" if "uid" in body.get("preconditions", ()) else "resourceVersion"
        if (body.get("metadata") or body["preconditions"])[condition] != stored["metadata"][condition]:
            raise ApiError("conflict", 409)
        if method == "DELETE":
            return self.delete(kind, stored) or {}
        if kind is not LEASE and kind not in OWNED_KINDS:
            self.writes.append((clock.now(), kind, name))
        changed = stored | {"status": self.prunes(kind, body["status"])} if subresource else merged(stored, body)
        return stored if changed == stored else self.save(kind, changed)


class FlakyClient:
    """One pod's way to the store."""

    def __init__(self, store, faults, rng, knows_one=lambda bodies: True):
        self.cut_off = False
        self._knows_one = knows_one
        self._listed = set()
        self._store = store
        self._faults = faults
        self._rng = rng

    async def call(self, method, path, body=None, *, timeout=10.0):
        loop, rng = asyncio.get_running_loop(), self._rng
        answer = loop.create_future()
        fault = rng.choice(_FAULTS) if rng.random() < self._faults.api else None

        def arrive():
            try:
                if self._store.down or self.cut_off or fault == "refused":
                    raise ApiError("unreachable")
                if self._store.is_unrouted or fault == "bare 404":
                    raise ApiError("404 page not found", 404, names_object=False)
                if fault == "too many requests":
                    raise ApiError("too many requests", 429)
                result = self._store.handle(method, path, copy(body))
                # Nothing can tell what a first list has left out, so that is beyond the promises.
                if fault == "empty list" and "items" in result and path in self._listed:
                    result = result | {"items": []} if self._knows_one(result["items"]) else result
                self._listed.add(path)
            except ApiError as error:
                result = error
                self._note_trouble(path, timeout)
            if fault != "unanswered":
                loop.call_later(self._latency(), lambda: answer.done() or answer.set_result(result))

        if fault:
            self._note_trouble(path, timeout)
        # It travels outside the pod, so it arrives even if the pod dies meanwhile.
        delay = rng.uniform(0, 1.5 * timeout) if fault == "late" else self._latency()
        delay += self._store.slowness(path) if method != "GET" else 0
        loop.call_later(delay, arrive, context=self._faults.outside)
        await asyncio.wait([answer], timeout=timeout)
        result = answer.result() if answer.done() else ApiError("timed out")
        if isinstance(result, ApiError):
            raise result
        return result

    async def pages(self, path, *, metadata_only=False):
        yield await self.call("GET", path)

    def _note_trouble(self, path, timeout):
        if LINEUP.plural in path:
            self._store.lineup_trouble_until = clock.now() + 2 * timeout + 5

    def _latency(self):
        return self._rng.uniform(0.001, self._faults.api_latency)
