"""A command's copy of one cluster's pools, bearers and lineups, which it can bring up to date cheaply."""

from dataclasses import dataclass
from functools import partial

from mbms_operator.api.common import DEFAULT_BMSC, RETRY_ANNOTATION
from mbms_operator.api.kinds import BEARER, LINEUP, POOL, CustomKind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import MAX_ANNOTATION_LENGTH, key_of
from mbms_operator.kube.client.rest import find
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.sites.site import Site
from mbms_operator.support.tasks import for_each

_MOST_SINGLE_READS = 500
"""If more objects than this have changed, one list is quicker than reading each."""

MemberRef = tuple[CustomKind, ObjectKey]


@dataclass(frozen=True, slots=True)
class Member:
    """A pool, a bearer or a lineup. Spec and status stay as JSON, so that a later release's fields are carried too."""

    kind: CustomKind
    key: ObjectKey
    uid: str
    version: int
    generation: int
    deleting: bool
    retry: str | None
    spec: Json
    status: Json

    def __str__(self) -> str:
        return f"{self.kind.name} {self.key}"


class Inventory:
    """Holds the objects of all Bmscs, because only a bearer's pool may tell which Bmsc it belongs to."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.objects: dict[CustomKind, dict[ObjectKey, Member]] = {POOL: {}, BEARER: {}, LINEUP: {}}

    def members(self) -> dict[MemberRef, Member]:
        """Return the objects of the site's Bmsc."""
        return {
            (kind, key): member
            for kind, by_key in self.objects.items()
            for key, member in by_key.items()
            if self._bmsc_of(member) == self.site.bmsc_name
        }

    def observe(self, kind: CustomKind, body: Json) -> Member:
        meta = body["metadata"]
        retry = meta.get("annotations", {}).get(RETRY_ANNOTATION)
        member = Member(
            kind,
            key_of(body),
            meta["uid"],
            version=int(meta["resourceVersion"]),
            generation=meta["generation"],
            deleting="deletionTimestamp" in meta,
            retry=retry and retry[:MAX_ANNOTATION_LENGTH],
            spec=body.get("spec", {}),
            status=body.get("status", {}),
        )
        self.objects[kind][member.key] = member
        return member

    async def refresh(self, *kinds: CustomKind) -> None:
        """Read what has changed, of these kinds or of all."""
        for kind in kinds or self.objects:
            await self.site.persist(partial(self._refresh, kind))

    async def _refresh(self, kind: CustomKind) -> None:
        known = self.objects[kind]
        versions = await self._list(kind, metadata_only=bool(known))
        outdated = [key for key, version in versions.items() if key not in known or known[key].version != version]
        if len(outdated) > _MOST_SINGLE_READS:
            versions = await self._list(kind, metadata_only=False)
            outdated = []
        await for_each(outdated, partial(self._read, kind))
        # A proxy without its route may answer with an empty list, so only the API server's own word removes an object.
        unlisted = [key for key in known if key not in versions]
        await for_each(unlisted, partial(self._read, kind))
        if left_out := [key for key in unlisted if key in known]:
            raise ApiError(f"a list of {kind.plural} left out {left_out[0]}, which exists")

    async def _list(self, kind: CustomKind, *, metadata_only: bool) -> dict[ObjectKey, int]:
        versions = {}
        async for page in self.site.api.pages(kind.collection(), metadata_only=metadata_only):
            for body in page["items"]:
                versions[key_of(body)] = int(body["metadata"]["resourceVersion"])
                if not metadata_only:
                    self.observe(kind, body)
        return versions

    async def _read(self, kind: CustomKind, key: ObjectKey) -> None:
        if body := await find(self.site.api, kind.path(key)):
            self.observe(kind, body)
        else:
            self.objects[kind].pop(key, None)

    def _bmsc_of(self, member: Member) -> str | None:
        granted_by: str | None = member.status.get("state", {}).get("bmsc")
        if granted_by:
            return granted_by
        spec = member.spec
        if pool_ref := spec.get("poolRef"):
            if not (pool := self.objects[POOL].get(ObjectKey(member.key.namespace, pool_ref["name"]))):
                return None
            spec = pool.spec
        name: str = spec.get("bmscRef", {}).get("name", DEFAULT_BMSC)
        return name
