"""Keep the newest known state of every object, whether it came from a watch, a list or our own write.

The `Manager` owns the cache, feeds it with watch events and is told of each change. `KubeCluster` adds the answers to
our writes. Those sources overtake each other, so the cache orders an object's states by resourceVersion. Only a read or
a list may replace a state with an older one, which is needed after a restore of etcd.
"""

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
_MAX_TOMBSTONES = 20_000
_MAX_SINGLE_READS = 25
"""If more objects than this are out of date, a resync lists them all and does not read each."""
_CONCURRENT_READS = 16

OnChange = Callable[[Resource | None, Resource | None], None]
"""The callback gets an object before and after a change, with None where it does not exist. Both have the same UID."""

_Revision = tuple[int, int]
"""This is a resourceVersion with the generation. After a restore of etcd, one version may stand for two states."""


class ObjectCache:
    """Hold each object of the cached kinds as a `Resource`, and report every change.

    An object leaves the cache only on a deletion or on the API server's own "not found". Absence from a list is not
    enough, because a proxy that has lost its route may answer with an empty list.
    """

    def __init__(self, api: ApiCaller, on_change: OnChange, spec_budget: SpecMemoryBudget) -> None:
        self.objects: dict[Kind, dict[ObjectKey, Resource]] = {kind: {} for kind in CACHED_KINDS}
        self._api = api
        self._on_change = on_change
        self._spec_budget = spec_budget
        self._highest_object_version = dict.fromkeys(CACHED_KINDS, 0)
        self._last_list_version = dict.fromkeys(CACHED_KINDS, 0)
        self._synced_version = dict.fromkeys(CACHED_KINDS, 0)
        """A list has brought each kind up to this version, so watch events up to this version are stale."""
        self._tombstones: OrderedDict[str, None] = OrderedDict()
        """The UIDs of deleted objects are kept, so that a late event or answer cannot bring an object back."""
        self._list_locks = {kind: asyncio.Lock() for kind in CACHED_KINDS}
        self._changed_while_listing: dict[Kind, set[ObjectKey]] = {}

    def get(self, kind: Kind, key: ObjectKey) -> Resource | None:
        return self.objects[kind].get(key)

    def has_seen(self, kind: Kind, body: Json) -> bool:
        """Return whether the cache holds this state or a newer one. This only reads, so kopf's thread may call it."""
        known = self.get(kind, key_of(body))
        return known is not None and known.version >= int(body["metadata"]["resourceVersion"])

    def apply_event(self, kind: Kind, body: Json, *, deleted: bool) -> None:
        """Apply a watch event. An addition or a change is skipped if a list has overtaken it."""
        if deleted:
            self.remove(kind, key_of(body), body["metadata"]["uid"])
        elif int(body["metadata"]["resourceVersion"]) > self._synced_version[kind]:
            self.observe(kind, body)

    def observe(self, kind: Kind, body: Json, *, even_if_older: bool = False) -> None:
        """Store a state of an object, unless the cache holds a newer one or has seen the object's deletion.

        `even_if_older` says that the body was read after the cached state arrived, so it counts whatever its version.
        """
        meta = body["metadata"]
        key = key_of(body)
        known = self.get(kind, key)
        version = int(meta["resourceVersion"])
        is_newer = not known or version > known.version
        if even_if_older:
            if known and not is_newer and _is_fully_cached(known, meta):
                return
            self._tombstones.pop(meta["uid"], None)
        elif not is_newer or meta["uid"] in self._tombstones:
            return
        if known and known.uid != meta["uid"]:  # The object was deleted and created again under the same name.
            self.remove(kind, key, known.uid)
            known = None
        resource = Resource.parse(kind, body, None if even_if_older else known, self._spec_budget.reserve)
        if known and known.spec is not resource.spec and known.spec == resource.spec:
            resource.spec = known.spec  # Listeners compare specs by identity, so an equal spec must be the same object.
        self._highest_object_version[kind] = max(self._highest_object_version[kind], version)
        self.objects[kind][resource.key] = resource
        self._report_change(resource, known, resource)

    def remove(self, kind: Kind, key: ObjectKey, uid: str) -> None:
        """Record the deletion of the object with this UID. Another object of the same name stays."""
        self._tombstones[uid] = None
        if len(self._tombstones) > _MAX_TOMBSTONES:
            self._tombstones.popitem(last=False)
        known = self.get(kind, key)
        if known and known.uid == uid:
            del self.objects[kind][key]
            if kind is BEARER:
                self._spec_budget.release(key)
            self._report_change(known, known, None)

    async def refresh(self, kind: Kind, key: ObjectKey) -> Resource | None:
        """Read one object from the API server, and return what the cache then holds. Raises ApiError."""
        before = self.get(kind, key)
        body = await find(self._api, kind.path(key))
        if body:
            was_cached_before_read = before is not None and self.get(kind, key) is before
            self.observe(kind, body, even_if_older=was_cached_before_read)
        elif before:
            self.remove(kind, key, before.uid)
        return self.get(kind, key)

    async def confirm_absence(self, kind: Kind, keys: Sequence[ObjectKey]) -> None:
        """Read each object that a list left out, and remove those that the API server calls not found.

        Raises ApiError if one of the objects exists, because that list may then lack objects that we have never seen.
        """
        for start in range(0, len(keys), _CONCURRENT_READS):
            reads = (self.refresh(kind, key) for key in keys[start : start + _CONCURRENT_READS])
            for result in await asyncio.gather(*reads, return_exceptions=True):
                if isinstance(result, BaseException):
                    raise result
                if result:
                    raise ApiError(f"a list of {kind.plural} left out {result.key}, which exists")

    async def resync(self, kind: Kind) -> None:
        """Bring all objects of a kind up to date with a consistent list. Raises ApiError."""
        async with self._list_locks[kind]:
            highest_version = max(self._highest_object_version[kind], self._synced_version[kind])
            # A warm cache lists only the metadata, and then reads the few objects that are out of date.
            outdated = await self._list(kind, metadata_only=True) if self.objects[kind] else None
            if outdated is None or len(outdated) > _MAX_SINGLE_READS:
                await self._list(kind, metadata_only=False)
            else:
                for key in outdated:
                    await self.refresh(kind, key)
            if self._last_list_version[kind] < highest_version:
                # The versions have gone back, so the events that came during the list were dropped as stale.
                self._highest_object_version[kind] = 0
                await self._list(kind, metadata_only=False)

    async def _list(self, kind: Kind, *, metadata_only: bool) -> list[ObjectKey]:
        """List a kind, remove the objects that are gone, and return the keys of those that are still out of date.

        What the cache held before the list began cannot be newer than the list, unless etcd was restored. So the list
        overrules the cache, except for the objects that changed while it was read.
        """
        changed: set[ObjectKey] = set()
        self._changed_while_listing[kind] = changed
        try:
            listed = await self._read_pages(kind, changed, metadata_only=metadata_only)
        finally:
            del self._changed_while_listing[kind]
        version = self._last_list_version[kind]
        unlisted = [
            key
            for key, known in self.objects[kind].items()
            if key not in listed and (key not in changed or known.version <= version)
        ]
        await self.confirm_absence(kind, unlisted)
        outdated = self._outdated_keys(kind, listed, changed)
        if metadata_only and outdated:  # The cache has not caught up with this list, so events up to it still count.
            self._synced_version[kind] = min(self._synced_version[kind], version)
        else:
            self._synced_version[kind] = version
        return outdated

    async def _read_pages(
        self, kind: Kind, changed: set[ObjectKey], *, metadata_only: bool
    ) -> dict[ObjectKey, _Revision]:
        """Read a list, store its objects unless it has only their metadata, and return the revision of each."""
        listed: dict[ObjectKey, _Revision] = {}
        async for page in self._api.pages(kind.collection(), metadata_only=metadata_only):
            for body in page["items"]:
                key = key_of(body)
                listed[key] = _revision(body["metadata"])
                if key not in changed:  # A restore brings deleted objects back.
                    self._tombstones.pop(body["metadata"]["uid"], None)
                if not metadata_only:
                    self.observe(kind, body, even_if_older=key not in changed)
            self._last_list_version[kind] = int(page["metadata"]["resourceVersion"])
        return listed

    def _outdated_keys(
        self, kind: Kind, listed: dict[ObjectKey, _Revision], changed: set[ObjectKey]
    ) -> list[ObjectKey]:
        """Return the listed objects that the cache lacks or holds in another state, unless that state came later."""
        outdated = []
        for key, revision in listed.items():
            cached = self.objects[kind].get(key)
            listed_version, _ = revision
            if not cached or cached.version < listed_version:
                outdated.append(key)
            elif key not in changed and (cached.version, cached.generation) != revision:
                outdated.append(key)  # The object has gone back to an earlier state.
        return outdated

    def _report_change(self, subject: Resource, before: Resource | None, after: Resource | None) -> None:
        changed = self._changed_while_listing.get(subject.kind)
        if changed is not None:
            changed.add(subject.key)
        self._on_change(before, after)


def _revision(meta: Json) -> _Revision:
    return int(meta["resourceVersion"]), meta.get("generation", 0)


def _is_fully_cached(known: Resource, meta: Json) -> bool:
    """Return whether the cache holds exactly this state, including a spec that may be large."""
    return _revision(meta) == (known.version, known.generation) and known.spec is not UNREAD
