"""The newest known state of every object, whether it came from a watch, a list or our own write."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Sequence

from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, NAMESPACE, POOL, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import UNREAD, Resource, key_of
from mbms_operator.kube.client.rest import ApiCaller, find
from mbms_operator.kube.informer.spec_budget import SpecMemoryBudget
from mbms_operator.reconcile.interfaces import ApiError

CACHED_KINDS = (NAMESPACE, BMSC, POOL, BEARER, LINEUP)
_MOST_TOMBSTONES = 20_000
_MOST_SINGLE_READS = 25
_READS_AT_ONCE = 16

OnChange = Callable[[Resource | None, Resource | None], None]
"""Gets the object before and after. The two never differ in UID."""


class ObjectCache:
    def __init__(self, api: ApiCaller, on_change: OnChange, room: SpecMemoryBudget) -> None:
        self.objects: dict[Kind, dict[ObjectKey, Resource]] = {kind: {} for kind in CACHED_KINDS}
        self._api = api
        self._room = room
        self._newest = dict.fromkeys(CACHED_KINDS, 0)
        self._on_change = on_change
        self._listed_version = dict.fromkeys(CACHED_KINDS, 0)
        self._latest_list = dict.fromkeys(CACHED_KINDS, 0)
        self._tombstones: OrderedDict[str, None] = OrderedDict()
        self._list_locks = {kind: asyncio.Lock() for kind in CACHED_KINDS}
        self._changed_while_listing: dict[Kind, set[ObjectKey]] = {}

    def get(self, kind: Kind, key: ObjectKey) -> Resource | None:
        return self.objects[kind].get(key)

    def has_seen(self, kind: Kind, body: Json) -> bool:
        """It only reads, so the watching thread may ask."""
        known = self.get(kind, key_of(body))
        return known is not None and known.version >= int(body["metadata"]["resourceVersion"])

    def watched(self, kind: Kind, body: Json, *, deleted: bool) -> None:
        if deleted:
            self.remove(kind, key_of(body), body["metadata"]["uid"])
        elif int(body["metadata"]["resourceVersion"]) > self._listed_version[kind]:
            self.observe(kind, body)

    def observe(self, kind: Kind, body: Json, *, even_if_older: bool = False) -> None:
        meta, key = body["metadata"], key_of(body)
        known, version = self.get(kind, key), int(meta["resourceVersion"])
        is_wanted = (
            even_if_older and known and (_mark(meta) != (known.version, known.generation) or known.spec is UNREAD)
        )
        if known and version <= known.version and not is_wanted:
            return
        if meta["uid"] in self._tombstones and not even_if_older:
            return
        self._tombstones.pop(meta["uid"], None)
        if known and known.uid != meta["uid"]:
            self.remove(kind, key, known.uid)
            known = None
        resource = Resource.parse(kind, body, None if even_if_older else known, self._room.take)
        if known and known.spec is not resource.spec and known.spec == resource.spec:
            resource.spec = known.spec
        self._newest[kind] = max(self._newest[kind], version)
        self.objects[kind][resource.key] = resource
        self._changed(resource, known, resource)

    def remove(self, kind: Kind, key: ObjectKey, uid: str) -> None:
        self._tombstones[uid] = None
        if len(self._tombstones) > _MOST_TOMBSTONES:
            self._tombstones.popitem(last=False)
        if (known := self.get(kind, key)) and known.uid == uid:
            del self.objects[kind][key]
            if kind is BEARER:
                self._room.leave(key)
            self._changed(known, known, None)

    async def refresh(self, kind: Kind, key: ObjectKey) -> Resource | None:
        """Read one object from the API server."""
        before = self.get(kind, key)
        if body := await find(self._api, kind.path(key)):
            self.observe(kind, body, even_if_older=before is not None and self.get(kind, key) is before)
        elif before:
            self.remove(kind, key, before.uid)
        return self.get(kind, key)

    async def confirm_absence(self, kind: Kind, keys: Sequence[ObjectKey]) -> None:
        """Read each object that a list left out, and remove those that the API server calls not found.

        Raises ApiError if one exists, because that list may then lack objects that we have never seen.
        """
        for start in range(0, len(keys), _READS_AT_ONCE):
            reads = (self.refresh(kind, key) for key in keys[start : start + _READS_AT_ONCE])
            for result in await asyncio.gather(*reads, return_exceptions=True):
                if isinstance(result, BaseException):
                    raise result
                if result:
                    raise ApiError(f"a list of {kind.plural} left out {result.key}, which exists")

    async def resync(self, kind: Kind) -> None:
        """Catch up with a consistent list. A warm cache needs only the objects' versions."""
        async with self._list_locks[kind]:
            newest = max(self._newest[kind], self._listed_version[kind])
            outdated = await self._list(kind, metadata_only=True) if self.objects[kind] else None
            if outdated is None or len(outdated) > _MOST_SINGLE_READS:
                await self._list(kind, metadata_only=False)
            else:
                for key in outdated:
                    await self.refresh(kind, key)
            if self._latest_list[kind] < newest:  # Versions went back, so events that came meanwhile looked stale.
                self._newest[kind] = 0
                await self._list(kind, metadata_only=False)

    async def _list(self, kind: Kind, *, metadata_only: bool) -> list[ObjectKey]:
        """Returns the keys that a list of metadata showed to be out of date."""
        # What we knew before the list began cannot be newer than the list, unless etcd was restored.
        changed = self._changed_while_listing[kind] = set()
        listed: dict[ObjectKey, tuple[int, int]] = {}
        try:
            async for page in self._api.pages(kind.collection(), metadata_only=metadata_only):
                for body in page["items"]:
                    key = key_of(body)
                    listed[key] = _mark(body["metadata"])
                    if key not in changed:  # A restore brings deleted objects back.
                        self._tombstones.pop(body["metadata"]["uid"], None)
                    if not metadata_only:
                        self.observe(kind, body, even_if_older=key not in changed)
                version = self._latest_list[kind] = int(page["metadata"]["resourceVersion"])
        finally:
            del self._changed_while_listing[kind]
        unlisted = [
            key
            for key, known in self.objects[kind].items()
            if key not in listed and (key not in changed or known.version <= version)
        ]
        await self.confirm_absence(kind, unlisted)
        outdated = [
            key
            for key, seen in listed.items()
            if not (cached := self.objects[kind].get(key))
            or cached.version < seen[0]
            or ((cached.version, cached.generation) != seen and key not in changed)
        ]
        if not metadata_only or not outdated:
            self._listed_version[kind] = version
        else:
            self._listed_version[kind] = min(self._listed_version[kind], version)
        return outdated

    def _changed(self, subject: Resource, before: Resource | None, after: Resource | None) -> None:
        if (changed := self._changed_while_listing.get(subject.kind)) is not None:
            changed.add(subject.key)
        self._on_change(before, after)


def _mark(meta: Json) -> tuple[int, int]:
    """Return the version and the generation. After a restore of etcd, one version may stand for two states."""
    return int(meta["resourceVersion"]), meta.get("generation", 0)
